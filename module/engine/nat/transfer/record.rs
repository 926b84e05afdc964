// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The records of a piece. Saved files hold them, so their tags and fields never change.
//!
//! A record is a tag, a length, and its fields as `collections::fields` writes them. A reader skips a
//! record whose tag it does not know, and any bytes after the fields that it knows. So a pair goes on
//! working while one node is newer.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::alg::AlgSession;
use crate::engine::collections::fields::{field_as, fields, Decoder, Encoder, Field};
use crate::engine::nat::session::{Connection, Ends, Kind, RemoteFilters, Seconds};
use crate::engine::packet::Protocol;
use crate::engine::ports::{Form, PortSet, Run};
use crate::engine::prefix::Prefix;
use crate::engine::profiles::ProfileName;
use crate::engine::table::row::{Row, MAX_LABEL_LEN};

/// A time, as the seconds by which it lies after the export. No two nodes need agree on a clock.
#[derive(Clone, Copy, Default)]
pub struct Offset(i32);

impl Offset {
    pub(super) fn of(time: Seconds, exported_at: Seconds) -> Self {
        Self(time.wrapping_sub(exported_at) as i32)
    }

    pub(super) fn time(self, exported_at: Seconds) -> Seconds {
        exported_at.saturating_add_signed(self.0)
    }

    /// The time of something that has happened, and so cannot lie after the export.
    pub(super) fn past(self, exported_at: Seconds) -> Seconds {
        self.time(exported_at).min(exported_at)
    }
}

/// Opens a piece.
#[derive(Clone, Copy)]
pub struct SubscriberRecord {
    pub(super) prefix: Prefix,
    /// A hash of the `id` of the subscriber's row. `None` for a subscriber of the pool.
    pub(super) owner: Option<u64>,
    pub(super) is_first_piece: bool,
    /// Whether the sender has used any of the subscriber's mappings itself.
    pub(super) is_own: bool,
    pub(super) has_public_source: bool,
    pub(super) softwires: Option<SoftwiresRecord>,
}

impl SubscriberRecord {
    /// Whether the sender has used any of the subscriber's mappings itself.
    #[allow(dead_code, reason = "for the tools")]
    pub fn is_own(&self) -> bool {
        self.is_own
    }
}

/// How the softwires came to be. Each is a [`SoftwireRecord`].
#[derive(Clone, Copy)]
pub(super) struct SoftwiresRecord {
    pub(super) changed_at: Offset,
    pub(super) is_own: bool,
    pub(super) latest: Option<u8>,
    /// When an address last displaced another, for `migrate-interval`.
    pub(super) last_change: Option<Offset>,
}

/// A learned B4 address.
#[derive(Clone, Copy)]
pub struct SoftwireRecord {
    pub(super) id: u8,
    pub(super) address: Ipv6Addr,
    pub(super) is_configured: bool,
    pub(super) last_used: Offset,
}

/// A block of the pool.
#[derive(Clone, Copy)]
pub struct BlockRecord {
    pub(super) address: Ipv4Addr,
    pub(super) ports: Run,
    pub(super) is_retired: bool,
    /// Whether the sender has given the block up, and waits for its partner to do so.
    pub(super) is_returned: bool,
    /// Since when the block has had no mapping.
    pub(super) idle_since: Option<Offset>,
}

/// A row that came from RADIUS. The importing tool adds it, since no table file has it.
#[derive(Clone, Copy)]
pub struct RowRecord {
    pub(super) b4: Ipv6Addr,
    pub(super) prefix_len: u8,
    pub(super) ipv4: Ipv4Addr,
    pub(super) ports: PortSet,
    pub(super) label: Label,
    /// The row's profile.
    pub profile: Option<ProfileName>,
}

#[allow(dead_code, reason = "for the tools")]
impl RowRecord {
    /// The row, which is not checked yet.
    pub fn row(&self) -> Row {
        Row {
            b4: self.b4,
            prefix_len: self.prefix_len,
            ipv4: self.ipv4,
            ports: self.ports,
            mode: None,
            aftr: None,
            is_dynamic: true,
        }
    }

    /// The row's `id`.
    pub fn label(&self) -> &[u8] {
        self.label.bytes()
    }
}

/// A row's `id`, written as its length and its bytes.
#[derive(Clone, Copy)]
pub(super) struct Label([u8; MAX_LABEL_LEN], u8);

impl Label {
    pub(super) fn new(text: &[u8]) -> Self {
        let mut bytes = [0; MAX_LABEL_LEN];
        (bytes.iter_mut().zip(text)).for_each(|(to, &from)| *to = from);
        Self(bytes, text.len().min(MAX_LABEL_LEN) as u8)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.get(..self.1.into()).unwrap_or_default()
    }
}

impl Field for Label {
    fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
        self.1.write(out)?;
        self.bytes().iter().try_for_each(|byte| byte.write(out))
    }

    fn read(input: &mut Decoder<'_>) -> Option<Self> {
        let mut label = Self([0; MAX_LABEL_LEN], u8::read(input)?);
        for byte in label.0.get_mut(..label.1.into())? {
            *byte = u8::read(input)?;
        }
        Some(label)
    }
}

/// A mapping, with its own sessions and its lease.
#[derive(Clone, Copy)]
pub struct MappingRecord {
    pub(super) ends: Ends,
    pub(super) softwire: u8,
    pub(super) kind: Kind,
    pub(super) origin: u8,
    pub(super) flags: u8,
    pub(super) last_used: Offset,
    pub(super) connection: Option<(SocketAddrV4, (Connection, Offset))>,
    pub(super) filter_entry: Option<(Ipv4Addr, Offset)>,
    pub(super) lease: Option<LeaseRecord>,
}

impl MappingRecord {
    /// The mapping is the sender's own, and no copy.
    pub(super) const OWN: u8 = 1;
    /// The mapping has changed since the last round.
    pub(super) const CHANGED: u8 = 2;
    pub(super) const DNS_ONLY: u8 = 4;
    /// [`SessionRecord`]s of the mapping follow, perhaps in a later piece.
    pub(super) const FURTHER_SESSIONS: u8 = 8;
    /// The sender is answering a round, so it has read every tombstone that it was sent.
    pub(super) const IN_ANSWER: u8 = 16;

    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

#[derive(Clone, Copy)]
pub(super) struct LeaseRecord {
    pub(super) nonce: [u8; 12],
    pub(super) filters: RemoteFilters,
    pub(super) open_until: Offset,
    pub(super) held_until: Offset,
    pub(super) pinhole_timeout: u32,
    pub(super) run: (u16, u16),
    pub(super) made_at: Option<Offset>,
}

/// A further session of a mapping, or a closed connection whose port has gone to another mapping.
#[derive(Clone, Copy)]
pub struct SessionRecord {
    pub(super) protocol: Protocol,
    pub(super) outside: SocketAddrV4,
    pub(super) remote: Ipv4Addr,
    /// The remote port and the state of a connection. `None` in a filter entry.
    pub(super) connection: Option<(u16, Connection)>,
    pub(super) last_used: Offset,
}

/// A control connection that an ALG follows.
#[derive(Clone, Copy)]
pub struct AlgRecord {
    pub(super) outside: SocketAddrV4,
    pub(super) server: SocketAddrV4,
    pub(super) session: AlgSession,
}

/// An outbound flow of GRE or ESP.
#[derive(Clone, Copy)]
pub struct GreEspRecord {
    pub(super) protocol: Protocol,
    pub(super) outside: SocketAddrV4,
    pub(super) remote: Ipv4Addr,
    pub(super) id: u32,
}

fields! {
    SubscriberRecord { prefix, owner, is_first_piece, is_own, has_public_source, softwires }
    SoftwiresRecord { changed_at, is_own, latest, last_change }
    SoftwireRecord { id, address, is_configured, last_used }
    BlockRecord { address, ports, is_retired, is_returned, idle_since }
    RowRecord { b4, prefix_len, ipv4, ports, label, profile }
    Ends { protocol, inside, outside }
    MappingRecord { ends, softwire, kind, origin, flags, last_used, connection, filter_entry, lease }
    LeaseRecord { nonce, filters, open_until, held_until, pinhole_timeout, run, made_at }
    SessionRecord { protocol, outside, remote, connection, last_used }
    AlgRecord { outside, server, session }
    GreEspRecord { protocol, outside, remote, id }
}

field_as! {
    Offset: i32, |offset| offset.0, |seconds| Some(Offset(seconds));
    Run: (u16, u16), |run| (run.first, run.last),
        |(first, last)| (first <= last).then_some(Run { first, last });
    Kind: u8, |kind| kind.number() as u8, |number| Kind::from_number(number.into());
    Protocol: u8, Protocol::number, Protocol::of_mapping;
    Connection: (u8, u32), Connection::to_bits,
        |(state, expected)| Some(Connection::from_bits(state, expected));
    PortSet: (u8, (u16, u16)), write_ports, read_ports;
}

/// A number for the set's form, and two for its ports.
fn write_ports(ports: PortSet) -> (u8, (u16, u16)) {
    match ports.form() {
        Form::All => (0, (0, 0)),
        Form::Range(Run { first, last }) => (1, (first, last)),
        Form::Psid {
            psid,
            length,
            offset,
        } => (2, (psid, u16::from_be_bytes([length, offset]))),
        Form::Mask { mask, value } => (3, (mask, value)),
    }
}

fn read_ports((form, (first, last)): (u8, (u16, u16))) -> Option<PortSet> {
    let [length, offset] = last.to_be_bytes();
    let form = match form {
        0 => Form::All,
        1 => Form::Range(Run { first, last }),
        2 => Form::Psid {
            psid: first,
            length,
            offset,
        },
        3 => Form::Mask {
            mask: first,
            value: last,
        },
        _ => return None,
    };
    PortSet::new(form).ok()
}

numbered! {
    /// The kinds of record, in the order in which a piece has them.
    pub enum Tag: u8 {
        /// A [`SubscriberRecord`].
        Subscriber = 1, "subscriber";
        /// A [`SoftwireRecord`].
        Softwire = 2, "softwire";
        /// A [`BlockRecord`].
        Block = 3, "block";
        /// A [`RowRecord`].
        Row = 4, "row";
        /// The ends of a mapping that a command has ended.
        Tombstone = 5, "tombstone";
        /// A [`MappingRecord`].
        Mapping = 6, "mapping";
        /// A [`SessionRecord`] of a further session.
        Session = 7, "session";
        /// A [`SessionRecord`] of a closed connection.
        TimeWait = 8, "time-wait";
        /// An [`AlgRecord`].
        Alg = 9, "alg";
        /// A [`GreEspRecord`].
        GreEsp = 10, "gre-esp";
    }
}

/// A piece whose records can all be read.
#[derive(Clone, Copy)]
pub struct Piece<'a> {
    /// The first record.
    pub subscriber: SubscriberRecord,
    rest: Decoder<'a>,
}

impl<'a> Piece<'a> {
    /// Checks every record, so that a damaged piece changes nothing.
    #[inline(never)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = Decoder(bytes);
        let (tag, mut first) = rest.tagged()?;
        (tag == Tag::Subscriber.number()).then_some(())?;
        let subscriber = SubscriberRecord::read(&mut first)?;
        let mut unread = rest;
        while !unread.0.is_empty() {
            let (tag, mut record) = unread.tagged()?;
            let input = &mut record;
            match Tag::from_number(tag) {
                Some(Tag::Subscriber) => None,
                Some(Tag::Softwire) => SoftwireRecord::read(input)
                    .filter(|softwire| subscriber.prefix.contains(softwire.address))
                    .map(drop),
                Some(Tag::Block) => BlockRecord::read(input).map(drop),
                Some(Tag::Row) => RowRecord::read(input).map(drop),
                Some(Tag::Tombstone) => Ends::read(input).map(drop),
                Some(Tag::Mapping) => MappingRecord::read(input).map(drop),
                Some(Tag::Session | Tag::TimeWait) => SessionRecord::read(input).map(drop),
                Some(Tag::Alg) => AlgRecord::read(input).map(drop),
                Some(Tag::GreEsp) => GreEspRecord::read(input).map(drop),
                None => Some(()),
            }?;
        }
        Some(Self { subscriber, rest })
    }

    /// The tag and the bytes of each record after the first.
    pub(super) fn records(&self) -> impl Iterator<Item = (Tag, Decoder<'a>)> {
        let mut rest = self.rest;
        core::iter::from_fn(move || rest.tagged())
            .filter_map(|(tag, record)| Some((Tag::from_number(tag)?, record)))
    }

    /// The header's records of one kind.
    pub(super) fn header<T: Field>(&self, wanted: Tag) -> impl Iterator<Item = T> + 'a {
        self.records()
            .take_while(|(tag, _)| tag.number() < Tag::Tombstone.number())
            .filter(move |&(tag, _)| tag == wanted)
            .filter_map(|(_, mut record)| T::read(&mut record))
    }

    /// The subscriber's rows that came from RADIUS.
    #[allow(dead_code, reason = "for the tools")]
    pub fn rows(&self) -> impl Iterator<Item = RowRecord> + 'a {
        self.header(Tag::Row)
    }

    /// The number of records of one kind.
    pub fn count(&self, wanted: Tag) -> usize {
        self.records().filter(|&(tag, _)| tag == wanted).count()
    }
}
