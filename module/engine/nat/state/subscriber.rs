// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's state, and how it is kept true to the table and the options.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::context::{Context, Holder};
use super::notice::{Notice, PortBlock};
use crate::engine::collections::rate_limit::Limiter;
use crate::engine::counters::Direction;
use crate::engine::nat::pool::Block;
use crate::engine::nat::session::{
    expiry, has_lapsed, AlgSessions, GreEspFlows, Kind, Mapping, Mappings, Outside, Part,
    PortSetId, PortSetUsage, Seconds, Sharing, Softwires, Source,
};
use crate::engine::packet::Protocol;
use crate::engine::ports::Run;
use crate::engine::prefix::Prefix;
use crate::engine::profiles::{ProfileId, Quotas};
use crate::engine::settings::FlowLogging;
use crate::engine::table::RowRef;
use crate::platform::NoMemory;

#[derive(Default)]
pub struct State {
    pub mappings: Mappings,
    pub softwires: Softwires,
    pub alg_sessions: AlgSessions,
    pub gre_esp_flows: GreEspFlows,
    /// Enforces `mapping-rate` for each protocol.
    pub new_mappings: [Limiter; Protocol::MAPPED.len()],
    /// The version of the table and the options that the state was last checked against.
    pub(super) checked: Option<u64>,
    /// The profile of the subscriber's rows, or of its allowed prefix.
    pub profile: Option<ProfileId>,
    /// Whether the subscriber has rows, as opposed to using the pool.
    pub has_rows: bool,
    /// Whether the subscriber has exactly one row, which spares a search of the table for others.
    pub has_one_row: bool,
}

impl State {
    /// Whether the state can be dropped without losing anything.
    pub(super) fn is_blank(&self) -> bool {
        self.mappings.count() == 0
            && self.mappings.port_sets.iter().next().is_none()
            && !(self.has_rows && self.softwires.has_learned())
            && !self.mappings.changes.must_stay()
            && self.mappings.log.count() == 0
    }
}

/// A subscriber whose lock is held.
pub struct Subscriber<'s, 'a> {
    pub cx: &'s Context<'a>,
    pub prefix: Prefix,
    pub state: &'s mut State,
    pub now: Seconds,
}

impl<'s, 'a> Subscriber<'s, 'a> {
    pub(super) fn new(cx: &'s Context<'a>, prefix: Prefix, state: &'s mut State) -> Self {
        let now = cx.seconds();
        Self {
            cx,
            prefix,
            state,
            now,
        }
    }

    /// The subscriber's quotas.
    #[inline(always)]
    pub fn quotas(&self) -> Quotas {
        Quotas::of(self.cx.profile(self.state.profile), self.cx.settings)
    }

    /// The B4 address that sent last, or else the configured one.
    pub fn latest_b4(&self, configured: Option<Ipv6Addr>) -> Option<Ipv6Addr> {
        let softwires = &self.state.softwires;
        softwires.address(softwires.latest(), configured)
    }

    /// The row that a port set comes from, if the table still has that row.
    pub fn row_of(&self, set: &PortSetUsage) -> Option<RowRef<'a>> {
        let row = self
            .cx
            .table
            .owner(set.address, set.ports.shape().first())?;
        (set.source == Source::Row(row.id()) && row.subscriber() == self.prefix).then_some(row)
    }

    /// A port set as the operator sees it, if it is a block that the subscriber has.
    pub fn block_of(&self, set: &PortSetUsage) -> Option<PortBlock> {
        (!set.is_returned()).then_some(())?;
        Some(PortBlock {
            subscriber: self.prefix,
            b4: self.latest_b4(None),
            ipv4: set.address,
            ports: set.block()?,
        })
    }

    /// The block of the pool that a port set is.
    pub fn lent_block(&self, set: &PortSetUsage) -> Option<&'a Block> {
        let end = SocketAddrV4::new(set.address, set.block()?.first);
        self.cx.nat.pool.block(end, self.cx.table.guard())
    }

    /// Adds a mapping between two free ends, and returns its position.
    pub fn insert(&mut self, mapping: &mut Mapping) -> Result<u32, NoMemory> {
        let position = self.state.mappings.insert(mapping)?;
        self.state.mappings.log.note_mapping(mapping, false);
        let set = self.state.mappings.port_sets.get(mapping.outside.port_set);
        if let Some(block) = set.and_then(|set| self.lent_block(set)) {
            block.note_mapped(mapping.outside.protocol, mapping.outside.port);
            block.set_profile(self.state.profile);
        }
        Ok(position)
    }

    /// Lets the later packets of a mapping pass without the lock, if it is an ordinary one. A packet
    /// between the mapping and `b4` has just passed in this direction.
    pub fn publish(
        &mut self,
        position: u32,
        mapping: &Mapping,
        b4: Ipv6Addr,
        direction: Direction,
    ) {
        // With several B4 addresses, each packet must note which of them was used last.
        if !self.cx.dry_run
            && self.state.mappings.is_ordinary(mapping)
            && !self.state.softwires.has_several()
        {
            self.state.mappings.slots.publish(position, b4, direction);
        }
    }

    /// Lets the pool's blocks know which of their ports have lost their mappings.
    pub fn review_blocks(&self) {
        let mappings = &self.state.mappings;
        for (id, set) in mappings.port_sets.iter() {
            self.lent_block(set).inspect(|block| {
                block.review_mapped(|protocol, first| {
                    mappings.taken(Outside::new(id, protocol, first))
                })
            });
        }
    }

    /// Does what [`Self::forget`] does for a command, which the partner follows.
    pub fn forget_everywhere(&mut self) {
        self.state.mappings.end_where(self.now, |_| true);
        self.forget();
        self.state.mappings.changes.note_softwires(self.now);
        self.state.mappings.changes.is_awaited = self.cx.has_partner();
    }

    /// Ends all mappings, reservations and learned addresses. Blocks go back after `block-rest`.
    pub fn forget(&mut self) {
        let mappings = &mut self.state.mappings;
        mappings.remove_where(self.now, |_, _| true);
        mappings.slots.withdraw_all();
        for id in mappings.port_sets.ids() {
            if let Some(set) = mappings.port_sets.get_mut(id) {
                set.source = set.block().map_or(set.source, Source::RetiredBlock);
            }
        }
        self.state.softwires = Softwires::default();
        self.state.mappings.changes.softwires = None;
        self.state.new_mappings = Default::default();
        self.tidy();
    }

    /// Drops what no mapping needs any more: claims, port sets, learned addresses and ALG state.
    pub fn tidy(&mut self) {
        let (rest, now) = (self.cx.settings.block_rest, self.now);
        let has_partner = self.cx.has_partner();
        let is_unused = |set: &PortSetUsage| {
            let has_rested = rest == 0 || has_lapsed(set.idle_since, rest, now);
            set.mappings == 0 && (has_rested || set.block().is_none())
        };
        self.state.mappings.remove_needless_claims(now);
        for id in self.state.mappings.port_sets.ids() {
            let set = self.state.mappings.port_sets.get(id);
            match set.map(|set| (set.sharing, is_unused(set))) {
                Some((Sharing::Private, true)) => self.release(id),
                Some((Sharing::Shared, true) | (Sharing::Returned(_), _)) if !has_partner => {
                    self.release(id);
                }
                // Out of touch, a returned block could serve nobody, so the subscriber keeps it.
                Some((Sharing::Shared, true)) if self.cx.nat.partner.is_in_touch(now) => {
                    self.return_block(id);
                }
                _ => {}
            }
        }
        let state = &mut *self.state;
        if !has_partner && state.mappings.changes.must_stay() {
            state.mappings.changes.abandon();
        }
        while self.cx.settings.flow_log == FlowLogging::Off && state.mappings.log.count() != 0 {
            state.mappings.log.remove_oldest();
        }
        let had_learned = state.softwires.has_learned();
        state.softwires.settle(self.cx.settings, now);
        if had_learned != state.softwires.has_learned() {
            state.mappings.slots.withdraw_all();
        }
        state.alg_sessions.remove_ended(&state.mappings);
        state.gre_esp_flows.remove_ended(&state.mappings, now);
        self.note_lost_leases();
    }

    /// Borrows a certain block, in whichever share it lies, and announces that.
    pub fn borrow_exactly(&mut self, address: Ipv4Addr, ports: Run) -> Option<PortSetId> {
        let (cx, prefix, now) = (self.cx, self.prefix, self.now);
        let id = self.state.mappings.port_sets.insert_with(|| {
            (cx.nat.pool).lend_exactly(address, ports, prefix, cx.table.guard())?;
            Ok(PortSetUsage::of_block(address, ports, now))
        });
        self.announce_block(id.ok()?)
    }

    /// Announces that the subscriber has a block from now on.
    pub fn announce_block(&self, id: PortSetId) -> Option<PortSetId> {
        let block = self.block_of(self.state.mappings.port_sets.get(id)?)?;
        self.cx.environment.notify(&Notice::BlockAssigned(block));
        Some(id)
    }

    /// Gives up a port set with all its mappings. A block goes back to the pool at once.
    pub fn release(&mut self, id: PortSetId) {
        self.vacate(id);
        let set = self.state.mappings.port_sets.remove(id);
        if let Some((address, ports)) = set.and_then(|set| Some((set.address, set.block()?))) {
            (self.cx.nat.pool).take_back(address, ports, self.cx.table.guard());
        }
    }

    /// Takes a block from the subscriber, and keeps it out of the pool until the partner agrees.
    pub fn return_block(&mut self, id: PortSetId) {
        self.vacate(id);
        let mappings = &mut self.state.mappings;
        if let Some(set) = (mappings.port_sets.get_mut(id)).filter(|set| !set.is_returned()) {
            set.source = set.block().map_or(set.source, Source::RetiredBlock);
            set.sharing = Sharing::Returned(None);
            mappings.changes.note(Part::Header);
        }
    }

    /// Ends a port set's mappings, and announces that the subscriber loses a block. That notice comes
    /// before the block is free, so that no log shows its next holder earlier.
    fn vacate(&mut self, id: PortSetId) -> Option<()> {
        let mappings = &mut self.state.mappings;
        if mappings.port_sets.get(id)?.mappings != 0 {
            mappings.remove_where(self.now, |_, mapping| mapping.outside.port_set == id);
        }
        self.note_lost_leases();
        let port_sets = &self.state.mappings.port_sets;
        let set = port_sets.get(id)?;
        let block = self.block_of(set)?;
        let mut others =
            (port_sets.iter()).filter(|&(other, set)| other != id && !set.is_returned());
        let heir = others.find_map(|(_, other)| self.lent_block(other));
        (heir.zip(self.lent_block(set))).inspect(|(heir, released)| heir.inherit(released));
        self.cx.environment.notify(&Notice::BlockReleased(block));
        Some(())
    }

    /// Marks the subscriber's rows as having state, which a packet of `holder` has just created.
    #[cold]
    pub(super) fn flag_rows(&mut self, holder: Holder<'_>) {
        self.set_row_flags(true);
        if holder.row().is_some_and(|row| !self.cx.is_current(row)) {
            // The packet's row was replaced meanwhile, and the new owner must inherit nothing.
            self.forget();
        }
    }

    /// Marks the subscriber's rows as stateless again.
    #[cold]
    pub(super) fn unflag_rows(&self) {
        self.set_row_flags(false);
    }

    /// Drops the state that a change of the table, the pool or the options has made void.
    ///
    /// A new row lacks the flag for state. That tells it from the row that it replaces, even in the
    /// same slot, so a new owner of the prefix inherits nothing.
    #[cold]
    pub(super) fn reconcile(&mut self) {
        for id in self.state.mappings.port_sets.ids() {
            self.reconcile_port_set(id);
        }
        let (rows, kept_a_row) = self.set_row_flags(true);
        let is_same_subscriber = match self.state.has_rows {
            true => kept_a_row,
            false => rows == 0 && self.may_use_the_pool(),
        };
        if !is_same_subscriber {
            self.forget();
        }
        (self.state.has_rows, self.state.has_one_row) = (rows != 0, rows == 1);
        self.reconcile_profile();
        if rows > 1 {
            // Another row may have become the one that decides about the subscriber's packets.
            self.state.mappings.slots.withdraw_all();
        }
        expiry::reschedule(&mut self.state.mappings);

        while let Some(closed) = self.state.softwires.close_surplus(self.cx.settings) {
            let heir = self.state.softwires.latest();
            self.state.mappings.close_softwire(closed, heir, self.now);
        }
        self.note_lost_leases();
    }

    #[inline(never)]
    fn reconcile_profile(&mut self) {
        let cx = self.cx;
        let present = || {
            let row = cx.table.rows_of(self.prefix, None).next();
            cx.profile_id(row.map_or(Holder::Pool(self.prefix), Holder::Row))
        };
        let has_profiles = !cx.nat.profiles.is_empty(cx.table.guard());
        self.state.profile = has_profiles.then(present).flatten();
        for (_, set) in self.state.mappings.port_sets.iter() {
            (self.lent_block(set)).inspect(|block| block.set_profile(self.state.profile));
        }
    }

    fn reconcile_port_set(&mut self, id: PortSetId) {
        let Some(set) = self.state.mappings.port_sets.get(id) else {
            return;
        };
        match self.row_of(set).filter(|row| row.has_state()) {
            Some(row) if !Holder::Row(row).translates(self.cx.settings) => {
                self.state.mappings.remove_where(self.now, |_, mapping| {
                    mapping.outside.port_set == id && mapping.kind != Kind::Reserved
                });
            }
            Some(_) => {}
            None if set.block().is_some() && self.cx.is_pooled(set.address) => {}
            None => self.release(id),
        }
    }

    /// Returns the number of the subscriber's rows, and whether any of them had the flag before.
    #[inline(never)]
    fn set_row_flags(&self, has_state: bool) -> (u32, bool) {
        let (mut rows, mut was_flagged, mut first) = (0u32, false, None);
        for row in self.cx.table.rows_of(self.prefix, None) {
            rows = rows.saturating_add(1);
            was_flagged |= row.set_has_state(has_state);
            match first {
                None => first = Some(row),
                Some(_) => row.set_only_row(false),
            }
        }
        first.inspect(|first| first.set_only_row(rows == 1));
        (rows, was_flagged)
    }

    fn may_use_the_pool(&self) -> bool {
        let is_ours =
            |b4| matches!(self.cx.identify(b4), Some(Holder::Pool(p)) if p == self.prefix);
        self.state.softwires.addresses().any(is_ours)
    }

    /// Tells PCP's epoch of any lease that has ended early.
    pub fn note_lost_leases(&mut self) {
        if core::mem::take(&mut self.state.mappings.has_lost_leases) {
            self.cx.nat.epochs.note_loss(self.prefix, self.now);
        }
    }
}
