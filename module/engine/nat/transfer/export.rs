// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes the next piece of a subscriber's state.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::blocks;
use super::record::{
    AlgRecord, GreEspRecord, Label, LeaseRecord, MappingRecord, Offset, RowRecord, SessionRecord,
    SoftwireRecord, SoftwiresRecord, SubscriberRecord, Tag,
};
use crate::engine::collections::fields::{Encoder, Field};
use crate::engine::nat::session::{
    Ends, Lease, Mapping, Mappings, Marks, Outside, Part, Seconds, Selection, Session, SessionKey,
};
use crate::engine::nat::state::{Context, Nat, State, Subscriber};
use crate::engine::table::{Editor, RowRef};

/// The most items that one piece looks at, which bounds the time under the lock.
const ITEMS_PER_PIECE: u32 = 256;

/// The most rows from RADIUS in a header, which must leave room for the items in the smallest page.
const MAX_ROWS: usize = 4;

/// An item's number has its position in these bits, and above them its table's place in [`TABLES`].
const POSITION_BITS: u32 = 24;

/// The tables of a subscriber. An export goes through them from the last to the first.
const TABLES: [Tag; 6] = [
    Tag::GreEsp,
    Tag::Alg,
    Tag::TimeWait,
    Tag::Session,
    Tag::Mapping,
    Tag::Tombstone,
];

numbered! {
    /// What an export is for.
    pub enum Scope: u32 {
        /// All state, for a file. This changes nothing.
        Save = 0, "save";
        /// All state, as the first round with a partner.
        Whole = 1, "whole";
        /// What the partner has yet to learn, as a later round.
        Changes = 2, "changes";
        /// All state, as the answer to the partner's first round.
        Answer = 3, "answer";
    }
}

/// The buffer has no room for a piece.
pub struct NoRoom;

/// The export of one shard.
#[derive(Clone, Copy)]
pub struct Export<'e> {
    /// Has the rows' labels, and keeps the rows as they are.
    editor: &'e Editor,
    scope: Scope,
    selection: Selection,
    round: u32,
}

impl<'e> Export<'e> {
    /// The export of the shard with this number.
    pub(in crate::engine::nat) fn new(
        nat: &Nat,
        editor: &'e Editor,
        scope: Scope,
        shard: u32,
    ) -> Self {
        let selection = match scope {
            Scope::Save | Scope::Whole | Scope::Answer => Selection::All,
            Scope::Changes => nat.partner.selection(shard),
        };
        Self {
            editor,
            scope,
            selection,
            round: nat.partner.round(),
        }
    }

    /// Whether a subscriber may have anything to send.
    pub fn picks(self, state: &State) -> bool {
        self.selection != Selection::Changed || !state.mappings.changes.is_empty()
    }

    /// Writes a piece with the items below `remaining`, which is `u32::MAX` for a subscriber's first.
    ///
    /// Returns the piece's length, which is 0 if it would say nothing, and the next `remaining`.
    pub fn write(
        self,
        subscriber: &mut Subscriber<'_, '_>,
        remaining: u32,
        buffer: &mut [u8],
    ) -> Result<(usize, u32), NoRoom> {
        let is_first = remaining == u32::MAX;
        if is_first && self.scope != Scope::Save {
            self.begin(subscriber);
        }
        let mut out = Encoder::new(buffer);
        self.write_header(subscriber, is_first, &mut out)
            .ok_or(NoRoom)?;
        let header_len = out.written();
        let (remaining, had_room) = self.write_items(subscriber, remaining, &mut out);
        let has_items = out.written() != header_len;
        if !has_items && !had_room {
            return Err(NoRoom);
        }
        let changes = &mut subscriber.state.mappings.changes;
        let has_own_softwires = matches!(changes.softwires, Some((_, true)));
        let header_is_news = match self.selection {
            Selection::All => true,
            Selection::Own if has_own_softwires => true,
            _ => changes.is_exporting(Part::Header),
        };
        if remaining == 0 && self.scope != Scope::Save {
            changes.end_export();
        }
        let is_needed = has_items || (is_first && header_is_news);
        Ok((if is_needed { out.written() } else { 0 }, remaining))
    }

    /// Drops what the partner has confirmed. What stays must be looked at in the next round too.
    fn begin(self, subscriber: &mut Subscriber<'_, '_>) {
        let is_confirmed = |sent_in: Option<u32>| {
            self.scope == Scope::Changes && sent_in.is_some_and(|round| round != self.round)
        };
        let has_returned = blocks::release_confirmed(subscriber, is_confirmed);
        let changes = &mut subscriber.state.mappings.changes;
        (changes.tombstones).retain(|_, &sent_in| !is_confirmed(sent_in));
        changes.begin_export();
        if has_returned || changes.tombstones.count() != 0 {
            changes.note(Part::Header);
        }
    }

    #[inline(never)]
    fn write_header(
        self,
        subscriber: &mut Subscriber<'_, '_>,
        is_first_piece: bool,
        out: &mut Encoder<'_>,
    ) -> Option<()> {
        let (now, state) = (subscriber.now, &*subscriber.state);
        let rows = || subscriber.cx.table.rows_of(subscriber.prefix, None);
        // A port set leads to its row without a search of the table.
        let used_row = || subscriber.row_of(state.mappings.port_sets.iter().next()?.1);
        let row = (state.has_rows)
            .then(|| used_row().or_else(|| rows().next()))
            .flatten();
        let softwires = &state.softwires;
        let record = SubscriberRecord {
            prefix: subscriber.prefix,
            owner: row.map(|row| owner_of(self.editor.label(row))),
            is_first_piece,
            is_own: state.mappings.slots.has_own(),
            has_public_source: row.is_some_and(RowRef::has_public_source),
            softwires: (state.mappings.changes.softwires).map(|(changed_at, is_own)| {
                SoftwiresRecord {
                    changed_at: Offset::of(changed_at, now),
                    is_own,
                    latest: softwires.has_learned().then(|| softwires.latest()),
                    last_change: softwires.last_change().map(|at| Offset::of(at, now)),
                }
            }),
        };
        put(out, Tag::Subscriber, &record)?;
        for (id, softwire) in softwires.iter() {
            let record = SoftwireRecord {
                id,
                address: softwire.address,
                is_configured: softwire.is_configured,
                last_used: Offset::of(softwire.last_used, now),
            };
            put(out, Tag::Softwire, &record)?;
        }
        if is_first_piece && row.is_some_and(|row| row.row().is_dynamic) {
            rows()
                .take(MAX_ROWS)
                .try_for_each(|row| write_row(subscriber.cx, row, self.editor.label(row), out))?;
        }
        let round = (self.scope != Scope::Save).then_some(self.round);
        blocks::write(subscriber, round, is_first_piece, out)
    }

    /// Returns how many items remain, and whether there was room for all that were tried.
    fn write_items(
        self,
        subscriber: &mut Subscriber<'_, '_>,
        mut remaining: u32,
        out: &mut Encoder<'_>,
    ) -> (u32, bool) {
        for _ in 0..ITEMS_PER_PIECE {
            let Some((table, item)) = self.item_below(subscriber.state, remaining) else {
                return (0, true);
            };
            let position = item & !(u32::MAX << POSITION_BITS);
            if let Some(Err(NoRoom)) = self.write_item(subscriber, table, position, out) {
                return (item.saturating_add(1), false);
            }
            remaining = item;
        }
        (remaining, true)
    }

    /// The highest item below `limit` that may have to be sent, and its table.
    fn item_below(self, state: &State, limit: u32) -> Option<(Tag, u32)> {
        let mappings = &state.mappings;
        let is_due =
            |part| self.selection != Selection::Changed || mappings.changes.is_exporting(part);
        TABLES.iter().enumerate().rev().find_map(|(place, &table)| {
            let base = (place as u32) << POSITION_BITS;
            let limit = limit.checked_sub(base)?;
            let count = match table {
                Tag::Tombstone if self.scope != Scope::Save => mappings.changes.tombstones.count(),
                Tag::Mapping if is_due(Part::Mappings) => {
                    let position = mappings.slots.last_below(limit, self.selection)?;
                    return Some((table, base | position));
                }
                Tag::Session if is_due(Part::Sessions) => mappings.further_sessions.count(),
                Tag::TimeWait if self.selection == Selection::All => mappings.time_wait.count(),
                Tag::Alg if is_due(Part::Algs) => state.alg_sessions.count(),
                Tag::GreEsp if is_due(Part::Algs) => state.gre_esp_flows.count(),
                _ => 0,
            };
            Some((table, base | count.min(limit).checked_sub(1)?))
        })
    }

    /// `None` says that the item need not be sent.
    fn write_item(
        self,
        subscriber: &mut Subscriber<'_, '_>,
        table: Tag,
        position: u32,
        out: &mut Encoder<'_>,
    ) -> Option<Result<(), NoRoom>> {
        let (state, now) = (&mut *subscriber.state, subscriber.now);
        let mappings = &mut state.mappings;
        let is_for_partner = self.scope != Scope::Save;
        let written = match table {
            Tag::Tombstone => {
                let (ends, sent_in) = mappings.changes.tombstones.at_mut(position)?;
                put(out, table, &ends).map(|()| *sent_in = Some(self.round))
            }
            Tag::Mapping => {
                let (mapping, marks) = (mappings.at(position)?, mappings.slots.marks(position));
                let lease = mappings.leases.get(&mapping.outside);
                let mut record = describe_mapping(&mapping, marks, lease, now);
                if matches!(self.scope, Scope::Answer | Scope::Changes) {
                    record.flags |= MappingRecord::IN_ANSWER;
                }
                let written = put(out, table, &record);
                if written.is_some() && is_for_partner {
                    let sent = Marks {
                        is_changed: false,
                        is_shared: true,
                        ..marks
                    };
                    mappings.slots.set_marks(position, sent);
                }
                written
            }
            Tag::Session => {
                let (key, &session) = mappings.further_sessions.at(position)?;
                (self.selection != Selection::Changed || session.is_changed).then_some(())?;
                let record =
                    describe_session(self.end_of(mappings, key.outside)?, key, session, now);
                let written = put(out, table, &record);
                if written.is_some() && is_for_partner {
                    mappings.further_sessions.at_mut(position)?.1.is_changed = false;
                }
                written
            }
            Tag::TimeWait => {
                let (key, &since) = mappings.time_wait.at(position)?;
                let outside = mappings.public_end(key.outside)?;
                put(
                    out,
                    table,
                    &describe_session(outside, key, Session::since(since), now),
                )
            }
            Tag::Alg => return self.write_alg_session(state, position, out),
            _ => {
                let (outside, remote, id) = state.gre_esp_flows.at(position)?;
                let record = GreEspRecord {
                    protocol: outside.protocol,
                    outside: self.end_of(mappings, outside)?,
                    remote,
                    id,
                };
                put(out, table, &record)
            }
        };
        Some(written.ok_or(NoRoom))
    }

    /// Not inlined, because the record is large.
    #[inline(never)]
    fn write_alg_session(
        self,
        state: &State,
        position: u32,
        out: &mut Encoder<'_>,
    ) -> Option<Result<(), NoRoom>> {
        let (key, &session) = state.alg_sessions.at(position)?;
        let record = AlgRecord {
            outside: self.end_of(&state.mappings, key.outside())?,
            server: key.server(),
            session,
        };
        Some(put(out, Tag::Alg, &record).ok_or(NoRoom))
    }

    /// A mapping's public end, if what belongs to the mapping is to be sent. A mapping that is newer
    /// than this round's pass over the mappings comes in the next round, with all that belongs to it.
    fn end_of(self, mappings: &Mappings, outside: Outside) -> Option<SocketAddrV4> {
        let (position, mapping) = mappings.by_outside(&outside)?;
        let marks = mappings.slots.marks(position);
        let is_sent = self.scope == Scope::Save
            || (marks.is_shared && (self.selection == Selection::All || !marks.is_copy));
        is_sent.then(|| mapping.public_end())
    }
}

pub(super) fn put(out: &mut Encoder<'_>, tag: Tag, record: &impl Field) -> Option<()> {
    out.tagged(tag.number(), record)
}

/// A hash of a row's `id`, which tells a prefix's next owner from its last. It is part of the format.
pub(super) fn owner_of(label: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    (label.iter()).fold(0, |hash, &byte| {
        (hash.rotate_left(29) ^ u64::from(byte)).wrapping_mul(MULTIPLIER)
    })
}

#[inline(never)]
fn write_row(
    cx: &Context<'_>,
    stored: RowRef<'_>,
    label: &[u8],
    out: &mut Encoder<'_>,
) -> Option<()> {
    let row = stored.row();
    let record = RowRecord {
        b4: row.b4,
        prefix_len: row.prefix_len,
        ipv4: row.ipv4,
        ports: row.ports,
        label: Label::new(label),
        profile: cx.profile_name(stored.profile()),
    };
    match row.is_dynamic {
        true => put(out, Tag::Row, &record),
        false => Some(()),
    }
}

fn describe_mapping(
    mapping: &Mapping,
    marks: Marks,
    lease: Option<&Lease>,
    now: Seconds,
) -> MappingRecord {
    let offset = |time| Offset::of(time, now);
    let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
    let remote: Ipv4Addr = *mapping.remote.ip();
    MappingRecord {
        ends: Ends::of(mapping),
        softwire: mapping.inside.softwire,
        kind: mapping.kind,
        origin: mapping.origin,
        flags: flag(!marks.is_copy, MappingRecord::OWN)
            | flag(marks.is_changed, MappingRecord::CHANGED)
            | flag(mapping.is_dns_only, MappingRecord::DNS_ONLY)
            | flag(
                mapping.further_sessions != 0,
                MappingRecord::FURTHER_SESSIONS,
            ),
        last_used: offset(mapping.last_used),
        connection: (mapping.connection)
            .map(|own| (mapping.remote, (own.connection, offset(own.last_used)))),
        filter_entry: mapping.filter_entry.map(|since| (remote, offset(since))),
        lease: lease.map(|lease| LeaseRecord {
            nonce: lease.nonce,
            filters: lease.filters,
            open_until: offset(lease.open_until),
            held_until: offset(lease.held_until),
            pinhole_timeout: lease.pinhole_timeout,
            run: lease.run,
            made_at: lease.made_at.map(offset),
        }),
    }
}

fn describe_session(
    outside: SocketAddrV4,
    key: SessionKey,
    session: Session,
    now: Seconds,
) -> SessionRecord {
    let (remote, port) = key.remote();
    SessionRecord {
        protocol: key.outside.protocol,
        outside,
        remote,
        connection: port.map(|port| (port, session.connection)),
        last_used: Offset::of(session.last_used, now),
    }
}
