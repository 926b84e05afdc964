// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merges a piece into its subscriber's state.

use core::net::SocketAddrV4;

use super::export::owner_of;
use super::record::{
    AlgRecord, BlockRecord, GreEspRecord, MappingRecord, Piece, SessionRecord, SoftwireRecord, Tag,
};
use super::tally::{Count, Tally};
use super::{blocks, merge};
use crate::engine::collections::fields::{Decoder, Field};
use crate::engine::nat::session::{
    expiry, reuse, sessions, ConnectionKey, Ends, GreEspKey, Mapping, Seconds, Session, SessionKey,
    Softwire, Softwires,
};
use crate::engine::nat::state::{admission, Context, Holder, Subscriber, MAX_ROWS_FOR_NAT};
use crate::engine::packet::Protocol;
use crate::engine::table::Editor;

/// Older state counts as this old. No timer lasts so long, and the NAT's clock reaches further back.
const MAX_AGE: u32 = 1 << 29;

/// Where state comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// A file that was saved this many seconds ago. What the device has meanwhile wins.
    File(u32),
    /// The other node of a pair, just now.
    Partner,
}

/// Merges a piece, and counts what became of it.
pub fn import(
    cx: &Context<'_>,
    editor: &Editor,
    piece: &Piece<'_>,
    sender: Sender,
    tally: &mut Tally,
) {
    let age = match sender {
        Sender::File(age) => age.min(MAX_AGE),
        Sender::Partner => 0,
    };
    let holder = holder_of(cx, editor, piece);
    if holder.is_some() {
        blocks::make_way(cx, piece, sender, tally);
    }
    let mut merge = |subscriber: &mut Subscriber<'_, '_>| {
        subscriber.state.mappings.log.is_importing = true;
        let is_current = |holder| admission::check_current(subscriber, holder).is_ok();
        let mut importer = Importer {
            is_served: holder.is_some_and(is_current),
            exported_at: subscriber.now.saturating_sub(age),
            room: (cx.settings.device_max_mappings).saturating_sub(cx.nat.mappings()),
            subscriber,
            piece,
            sender,
            tally,
        };
        importer.run(holder);
    };
    let merged = match holder {
        Some(holder) => cx.nat.with_or_create(cx, holder, &mut merge).ok(),
        // A subscriber that is no longer served may still have state that the piece ends.
        None => cx.nat.with(cx, piece.subscriber.prefix, &mut merge),
    };
    if sender != Sender::Partner {
        // Restored mappings are copies, which no round of changes would send.
        cx.nat.partner.resend_all();
    }
    if merged.is_none() {
        let reason = holder.map_or(reason_unserved(piece), |_| Count::NoRoom);
        count_all_as_left_out(piece, reason, tally);
    }
}

/// The piece's subscriber, if this device serves the same one in the same way.
fn holder_of<'a>(cx: &Context<'a>, editor: &Editor, piece: &Piece<'_>) -> Option<Holder<'a>> {
    let prefix = piece.subscriber.prefix;
    if let Some(owner) = piece.subscriber.owner {
        let mut rows = cx.table.rows_of(prefix, None).take(MAX_ROWS_FOR_NAT);
        return rows
            .find(|&row| owner_of(editor.label(row)) == owner)
            .map(Holder::Row);
    }
    let b4s = piece.header::<SoftwireRecord>(Tag::Softwire);
    b4s.map(|softwire| softwire.address)
        .chain([prefix.address()])
        .filter_map(|b4| cx.identify(b4))
        .find(|holder| holder.row().is_none() && holder.subscriber() == prefix)
}

fn reason_unserved(piece: &Piece<'_>) -> Count {
    match piece.subscriber.owner {
        Some(_) => Count::NotInTable,
        None => Count::NotInPool,
    }
}

fn count_all_as_left_out(piece: &Piece<'_>, reason: Count, tally: &mut Tally) {
    tally.add(reason, piece.count(Tag::Mapping) as u32);
    if piece.subscriber.is_first_piece {
        let blocks = piece.header::<BlockRecord>(Tag::Block);
        let lent = blocks.filter(|block| !block.is_returned);
        tally.add(Count::BlocksLeftOut, lent.count() as u32);
        tally.add(Count::B4AddressesLeftOut, has_learned_b4(piece).into());
    }
}

/// Whether the subscriber has a row, and a B4 address that the row does not tell.
fn has_learned_b4(piece: &Piece<'_>) -> bool {
    let record = &piece.subscriber;
    record.owner.is_some() && (record.softwires).is_some_and(|softwires| softwires.latest.is_some())
}

/// The import of one piece, under its subscriber's lock.
pub(super) struct Importer<'i, 's, 'a> {
    pub(super) subscriber: &'i mut Subscriber<'s, 'a>,
    pub(super) piece: &'i Piece<'i>,
    pub(super) sender: Sender,
    /// Whether the table or the pool serves the subscriber. If not, the piece can only end state.
    pub(super) is_served: bool,
    /// The time of the export, on this node's clock.
    pub(super) exported_at: Seconds,
    /// How many mappings may be added. The device's own count changes only when the lock is released.
    pub(super) room: u32,
    pub(super) tally: &'i mut Tally,
}

impl Importer<'_, '_, '_> {
    fn run(&mut self, holder: Option<Holder<'_>>) {
        let is_first = self.piece.subscriber.is_first_piece;
        match holder.filter(|_| self.is_served) {
            Some(holder) => drop(self.merge_softwires(holder)),
            None => self.tally.add(
                Count::B4AddressesLeftOut,
                (is_first && has_learned_b4(self.piece)).into(),
            ),
        }
        for (tag, mut input) in self.piece.records() {
            self.merge_record(tag, &mut input);
        }
        self.subscriber.note_lost_leases();
    }

    fn merge_record(&mut self, tag: Tag, input: &mut Decoder<'_>) -> Option<()> {
        match tag {
            Tag::Block => {
                let is_left_out = blocks::import(self, &BlockRecord::read(input)?).is_none();
                let counts = is_left_out && self.piece.subscriber.is_first_piece;
                self.tally.add(Count::BlocksLeftOut, counts.into());
            }
            Tag::Tombstone if self.sender == Sender::Partner => self.end(Ends::read(input)?)?,
            Tag::Mapping => {
                let count = match self.is_served {
                    true => merge::mapping(self, &MappingRecord::read(input)?),
                    false => reason_unserved(self.piece),
                };
                self.tally.add(count, 1);
            }
            Tag::Session => self.merge_session(&SessionRecord::read(input)?)?,
            Tag::TimeWait => self.merge_time_wait(&SessionRecord::read(input)?)?,
            Tag::Alg => self.merge_alg_session(input)?,
            Tag::GreEsp => self.merge_gre_esp_flow(&GreEspRecord::read(input)?)?,
            _ => {}
        }
        Some(())
    }

    /// The softwires go as a whole. A node's own change wins over a copy, and then the later change.
    #[inline(never)]
    fn merge_softwires(&mut self, holder: Holder<'_>) -> Option<()> {
        let (record, at) = (self.piece.subscriber.softwires?, self.exported_at);
        let changed_at = record.changed_at.past(at);
        let is_own = record.is_own && self.sender == Sender::Partner;
        let state = &mut *self.subscriber.state;
        let wins = |(own_at, is_ours): (Seconds, bool)| (is_own, changed_at) >= (is_ours, own_at);
        state
            .mappings
            .changes
            .softwires
            .map_or(true, wins)
            .then_some(())?;

        let records = || self.piece.header::<SoftwireRecord>(Tag::Softwire);
        let present = state.softwires.iter().map(|(id, old)| (id, old.address));
        let is_same = present.eq(records().map(|new| (new.id, new.address)))
            && record.latest.unwrap_or(0) == state.softwires.latest();
        if !is_same {
            let places = records().map(|record| {
                let softwire = Softwire {
                    address: record.address,
                    is_configured: record.is_configured,
                    last_used: record.last_used.past(at),
                };
                (record.id, softwire)
            });
            let last_change = record.last_change.map(|change| change.past(at));
            let softwires = Softwires::restore(places, record.latest, last_change)?;
            admission::replace_softwires(self.subscriber, holder, softwires);
            (self.tally).add(Count::B4Addresses, has_learned_b4(self.piece).into());
        }
        self.subscriber.state.mappings.changes.softwires = Some((changed_at, false));
        Some(())
    }

    fn end(&mut self, ends: Ends) -> Option<()> {
        let mappings = &mut self.subscriber.state.mappings;
        let (position, mapping) =
            mappings.by_outside(&mappings.outside(ends.protocol, ends.outside)?)?;
        (Ends::of(&mapping) == ends).then_some(())?;
        mappings.remove_with_sessions(position, &mapping, self.subscriber.now);
        Some(())
    }

    /// The mapping at a public end, if it is the sender's version. Sessions must not join another.
    fn copy_at(&self, protocol: Protocol, end: SocketAddrV4) -> Option<(u32, Mapping)> {
        let mappings = &self.subscriber.state.mappings;
        let found = mappings.by_outside(&mappings.outside(protocol, end)?);
        found.filter(|&(position, _)| self.is_served && mappings.slots.marks(position).is_copy)
    }

    fn merge_session(&mut self, record: &SessionRecord) -> Option<()> {
        let (position, old) = self.copy_at(record.protocol, record.outside)?;
        let key = key_of(record, &old);
        let session = Session {
            connection: record.connection.unwrap_or_default().1,
            ..Session::since(record.last_used.past(self.exported_at))
        };
        let (settings, now) = (self.subscriber.cx.settings, self.subscriber.now);
        let mappings = &mut self.subscriber.state.mappings;
        (!expiry::is_over(mappings, &old, key, session, settings, now)).then_some(())?;
        let mut new = old;
        let outcome = sessions::set(mappings, &mut new, key, session);
        mappings.update(position, &old, &new);
        outcome.ok()
    }

    fn merge_time_wait(&mut self, record: &SessionRecord) -> Option<()> {
        let mappings = &mut self.subscriber.state.mappings;
        let outside = mappings.outside(Protocol::Tcp, record.outside)?;
        let server = SocketAddrV4::new(record.remote, record.connection?.0);
        let key = SessionKey::connection(outside, server);
        reuse::remember(mappings, key, record.last_used.past(self.exported_at)).ok()
    }

    /// Not inlined, because the record is large.
    #[inline(never)]
    fn merge_alg_session(&mut self, input: &mut Decoder<'_>) -> Option<()> {
        let record = AlgRecord::read(input)?;
        let (_, mapping) = self.copy_at(Protocol::Tcp, record.outside)?;
        let key = ConnectionKey::new(mapping.outside, record.server);
        self.subscriber.state.alg_sessions.remove(key);
        (self.subscriber.state.alg_sessions).insert(key, record.session);
        Some(())
    }

    fn merge_gre_esp_flow(&mut self, record: &GreEspRecord) -> Option<()> {
        let (_, mapping) = self.copy_at(record.protocol, record.outside)?;
        let host = mapping.inside.with_port(record.protocol, 0);
        let key = GreEspKey::new(host, record.remote, record.id);
        (self.subscriber.state.gre_esp_flows).insert(key, mapping.outside)
    }
}

fn key_of(record: &SessionRecord, mapping: &Mapping) -> SessionKey {
    match record.connection {
        Some((port, _)) => {
            SessionKey::connection(mapping.outside, SocketAddrV4::new(record.remote, port))
        }
        None => SessionKey::filter_entry(mapping.outside, record.remote),
    }
}
