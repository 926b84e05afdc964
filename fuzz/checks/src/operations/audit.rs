// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What must hold of the NAT's state between any two steps, and after the last.

use std::collections::BTreeSet;
use std::net::SocketAddrV4;

use sdaftr_engine::nat::{
    listing, lists, BlockReport, Filter, Kind, List, MappingReport, Notice, Walk,
};
use sdaftr_engine::ports::Run;
use sdaftr_engine::settings::Pair;
use sdaftr_engine::table::row::Selector;
use sdaftr_engine::table::Key;

use super::Node;

/// More than any option allows a timer.
const LONG_TIME: u32 = 31 * 86_400;

impl Node {
    /// Returns the mappings.
    pub(crate) fn audit(&self) -> Vec<MappingReport> {
        let (rig, mut ends) = (&self.device.rig, BTreeSet::new());
        let mappings = rig.mappings();
        for mapping in &mappings {
            let outside = mapping.outside;
            assert!(ends.insert((mapping.protocol, outside)), "{mapping:?}");
            let owner = self.device.owner(*outside.ip(), Some(outside.port()));
            assert_eq!(owner, Some(mapping.subscriber), "{mapping:?}");
            assert!(mapping.b4.is_none_or(|b4| mapping.subscriber.contains(b4)));
        }
        let dynamic = mappings
            .iter()
            .filter(|mapping| mapping.kind != Kind::Reserved);
        assert_eq!(rig.nat.mappings() as usize, dynamic.count());
        assert_eq!(
            rig.nat.sessions(),
            mappings.iter().map(|mapping| mapping.sessions).sum::<u32>()
        );
        rig.with_context(|cx| {
            for entry in cx.table.rows_from(Key::default()) {
                let row = entry.row();
                let inside = ends
                    .iter()
                    .filter(|(_, end)| row.holds(*end.ip(), end.port()));
                assert_eq!(
                    listing::report_row(cx, entry).mappings as usize,
                    inside.count()
                );
            }
        });
        self.audit_blocks();
        mappings
    }

    /// A log of the notices must name the holder of every block.
    fn audit_blocks(&self) {
        let rig = &self.device.rig;
        let mut logged = BTreeSet::new();
        for notice in rig.notices.borrow().iter() {
            match notice {
                Notice::BlockAssigned(new) => {
                    let is_apart = |&(ipv4, ports, _): &(_, Run, _)| {
                        ipv4 != new.ipv4
                            || ports.last < new.ports.first
                            || new.ports.last < ports.first
                    };
                    assert!(logged.iter().all(is_apart));
                    logged.insert((new.ipv4, new.ports, new.subscriber));
                }
                Notice::BlockReleased(old) => {
                    assert!(logged.remove(&(old.ipv4, old.ports, old.subscriber)))
                }
                _ => {}
            }
        }
        // A node of a pair keeps a block out of the pool until its partner has given that up too.
        let lent = rig.nat.pool.blocks() as usize;
        assert!(lent == logged.len() || (lent > logged.len() && rig.settings.pair != Pair::None));
        if logged.is_empty() {
            return;
        }
        let mut take = |report: &BlockReport| {
            let block = report.block;
            let end = SocketAddrV4::new(block.ipv4, block.ports.last);
            assert_eq!(self.device.borrower(end), Some(block.subscriber));
            logged
                .take(&(block.ipv4, block.ports, block.subscriber))
                .map(drop)
                .ok_or(block)
        };
        rig.walk(|walk, cx| walk.list_blocks(cx, None, &mut take).unwrap());
        assert!(logged.is_empty());
    }

    /// Time must end all but reservations and leases, and the operator must be able to end those.
    pub(crate) fn dismantle(mut self) {
        if !self.audit().is_empty() {
            let rig = &self.device.rig;
            rig.wait(LONG_TIME);
            let is_kept = |mapping: &MappingReport| {
                mapping.kind == Kind::Reserved || mapping.lifetime.is_some()
            };
            let left = rig.mappings();
            assert!(left.iter().all(is_kept), "{left:?}");
            if !left.is_empty() {
                rig.walk(|walk, cx| _ = walk.flush(cx, &Filter::default()));
            }
            assert_eq!(rig.nat.mappings(), 0);
        }
        let selectors: Vec<_> = self
            .rows
            .iter()
            .map(|(row, _)| Selector::from(row))
            .collect();
        self.remove_rows(&selectors).unwrap();
        let rig = &self.device.rig;
        for prefix in self.list(List::Pool) {
            lists::remove(&rig.nat, List::Pool, prefix, true).unwrap();
        }
        rig.walk(Walk::reconcile);
        assert_eq!(self.device.totals(), [0; 3]);
        self.audit_blocks();
    }
}
