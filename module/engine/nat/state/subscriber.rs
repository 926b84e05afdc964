// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's state, and how it is kept true to the table and the options.

use core::net::Ipv6Addr;

use crate::engine::collections::rate_limit::Limiter;
use crate::engine::nat::pinhole::control::AlgSessions;
use crate::engine::nat::pinhole::gre_esp::Passages;
use crate::engine::nat::session::mappings::{Kind, Mappings};
use crate::engine::nat::session::port_sets::{PortSetId, PortSetUsage, Source};
use crate::engine::nat::session::softwires::Softwires;
use crate::engine::nat::{has_lapsed, Context, Holder, Notice, PortBlock, Seconds};
use crate::engine::prefix::Prefix;
use crate::engine::table::RowRef;

#[derive(Default)]
pub(crate) struct State {
    pub(crate) mappings: Mappings,
    pub(crate) softwires: Softwires,
    pub(crate) alg_sessions: AlgSessions,
    pub(crate) passages: Passages,
    pub(crate) new_mappings: Limiter,
    /// The table's and the options' version when the state was last checked against them.
    pub(crate) checked: Option<u64>,
    pub(crate) has_rows: bool,
    /// Whether it has exactly one, so that the table need not be searched for others.
    pub(crate) has_one_row: bool,
}

impl State {
    /// Whether nothing would be lost with it.
    #[inline(always)]
    pub(crate) fn is_blank(&self) -> bool {
        self.mappings.count() == 0
            && self.mappings.shares.iter().next().is_none()
            && !(self.has_rows && self.softwires.has_learned())
    }
}

/// A subscriber whose lock is held.
pub(crate) struct Subscriber<'s, 'a> {
    pub(crate) cx: &'s Context<'a>,
    pub(crate) prefix: Prefix,
    pub(crate) state: &'s mut State,
    pub(crate) now: Seconds,
}

impl<'s, 'a> Subscriber<'s, 'a> {
    #[inline(always)]
    pub(crate) fn new(cx: &'s Context<'a>, prefix: Prefix, state: &'s mut State) -> Self {
        Self {
            cx,
            prefix,
            state,
            now: cx.environment.seconds(),
        }
    }

    /// Drops what a change of the table, the pool or the options has made void.
    ///
    /// A new row is not tracked. That tells it from the row that it replaces, even in the same
    /// slot, so that a new owner inherits nothing.
    #[cold]
    pub(crate) fn reconcile(&mut self) {
        for id in self.state.mappings.shares.ids() {
            self.reconcile_share(id);
        }
        let (mut rows, mut kept_a_row) = (0u32, false);
        for row in self.cx.table.rows_of(self.prefix, None) {
            rows = rows.saturating_add(1);
            kept_a_row |= row.set_has_state(true);
        }
        let is_the_same = match self.state.has_rows {
            true => kept_a_row,
            false => rows == 0 && self.may_use_the_pool(),
        };
        if !is_the_same {
            self.forget();
        }
        (self.state.has_rows, self.state.has_one_row) = (rows != 0, rows == 1);

        while let Some(shed) = self.state.softwires.shed(self.cx.settings) {
            let heir = self.state.softwires.latest();
            self.state.mappings.close_softwire(shed, heir, self.now);
        }
        self.note_losses();
    }

    fn note_losses(&mut self) {
        if core::mem::take(&mut self.state.mappings.has_lost_leases) {
            self.cx.nat.epochs.note_loss(self.prefix, self.now);
        }
    }

    /// Ends all mappings, reservations and learned addresses. Blocks rest, and then go back.
    pub(crate) fn forget(&mut self) {
        let mappings = &mut self.state.mappings;
        mappings.remove_where(self.now, |_, _, _| true);
        for id in mappings.shares.ids() {
            if let Some(share) = mappings.shares.get_mut(id) {
                share.source = share.block().map_or(share.source, Source::RetiredBlock);
            }
        }
        self.state.softwires = Softwires::default();
        self.state.new_mappings = Limiter::default();
        self.tidy();
    }

    /// Lets go of the claims, shares and history that are not needed any more.
    pub(crate) fn tidy(&mut self) {
        self.state.mappings.remove_needless_claims(self.now);
        for id in self.state.mappings.shares.ids() {
            let rest = self.cx.settings.block_rest;
            let is_done = |share: &PortSetUsage| {
                let has_rested = rest == 0 || has_lapsed(share.idle_since, rest, self.now);
                share.mappings == 0 && (has_rested || share.block().is_none())
            };
            if self.state.mappings.shares.get(id).is_some_and(is_done) {
                self.release(id);
            }
        }
        self.state.softwires.settle(self.cx.settings, self.now);
        self.tidy_conversations();
        self.tidy_passages();
        self.note_losses();
    }

    /// Ends a share with all its mappings.
    pub(crate) fn release(&mut self, id: PortSetId) {
        let mappings = &mut self.state.mappings;
        if mappings
            .shares
            .get(id)
            .is_some_and(|share| share.mappings != 0)
        {
            mappings.remove_where(self.now, |_, _, mapping| mapping.outside.share == id);
        }
        if let Some(block) = mappings
            .shares
            .remove(id)
            .and_then(|share| self.block_of(&share))
        {
            // First, so that no log has the block's next holder before this one's end.
            self.cx.environment.notify(&Notice::BlockReleased(block));
            self.cx.nat.pool.take_back(block.ipv4, block.ports);
        }
        self.note_losses();
    }

    pub(crate) fn block_of(&self, share: &PortSetUsage) -> Option<PortBlock> {
        Some(PortBlock {
            subscriber: self.prefix,
            b4: self.latest_b4(None),
            ipv4: share.address,
            ports: share.block()?,
        })
    }

    pub(crate) fn latest_b4(&self, home: Option<Ipv6Addr>) -> Option<Ipv6Addr> {
        let softwires = &self.state.softwires;
        softwires.address(softwires.latest(), home)
    }

    /// The row of a share, if the table still has it.
    pub(crate) fn row_of(&self, share: &PortSetUsage) -> Option<RowRef<'a>> {
        let row = self
            .cx
            .table
            .owner(share.address, share.ports.shape().first())?;
        (share.source == Source::Row(row.id()) && row.subscriber() == self.prefix).then_some(row)
    }

    fn reconcile_share(&mut self, id: PortSetId) {
        let Some(share) = self.state.mappings.shares.get(id) else {
            return;
        };
        match self.row_of(share).filter(|row| row.has_state()) {
            Some(row) if !Holder::Row(row).translates(self.cx.settings) => {
                self.state.mappings.remove_where(self.now, |_, _, mapping| {
                    mapping.outside.share == id && mapping.kind != Kind::Reserved
                });
            }
            Some(_) => {}
            None if share.block().is_some() && self.cx.is_pooled(share.address) => {}
            None => self.release(id),
        }
    }

    fn may_use_the_pool(&self) -> bool {
        let is_ours =
            |b4| matches!(self.cx.identify(b4), Some(Holder::Pool(p)) if p == self.prefix);
        self.state.softwires.addresses().any(is_ours)
    }
}
