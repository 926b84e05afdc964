// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes packets through the engine in the order of `module/datapath`, and checks every step.

mod answers;
mod fragments;
mod parsing;
mod rewriting;
mod tunnel;
mod verdicts;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::nat::{lists, Holder, List};
use sdaftr_engine::ports::{Form, PortSet, Run};
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::{Mode, Settings};
use sdaftr_engine::table::row::Row;
use sdaftr_engine::table::Key;

use crate::input::bits;
use crate::rig::{b4, row, Rig, SHARED};
use fragments::Fragments;

pub use parsing::parse_ipv4;

pub const WHOLE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
pub const POOL: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 0);
pub const EXEMPT: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 77);

/// The subscribers of [`Device::furnished`].
pub mod subscriber {
    /// Has a PSID.
    pub const COMPAT: u16 = 0;
    pub const STRICT: u16 = 1;
    pub const WHOLE: u16 = 2;
    /// Has four ports.
    pub const NARROW: u16 = 3;
    pub const POOLED: u16 = 4;
    pub const BLOCKED: u16 = 5;
}

/// One of two addresses of one of those, or of two more subscribers without a row.
pub fn pick_b4(byte: u8) -> Ipv6Addr {
    b4((byte & 7).into(), 1 + u16::from(byte >> 3 & 1))
}

pub struct Device {
    pub rig: Rig,
    fragments: Fragments,
}

impl Device {
    /// One with a subscriber of each kind. Each bit of `options` changes one option.
    pub fn furnished(options: u8) -> Self {
        use subscriber::*;
        let range = |first, last| PortSet::from(Run { first, last });
        let psid = Form::Psid {
            psid: 2,
            length: 6,
            offset: 0,
        };
        let rows = [
            row(COMPAT, SHARED, PortSet::new(psid).unwrap()),
            Row {
                prefix_len: 128,
                mode: Some(Mode::Strict),
                ..row(STRICT, SHARED, range(1024, 2047))
            },
            row(WHOLE, self::WHOLE, PortSet::ALL),
            row(NARROW, SHARED, range(4000, 4003)),
        ];
        let mut rig = Rig::new(1, &rows);
        rig.add_pool(POOL, 31);
        for (list, prefix) in [
            (List::Blocked, Prefix::new(b4(BLOCKED, 0), 56)),
            (List::Exempt, Prefix::of_ipv4(EXEMPT, 32)),
        ] {
            lists::add(&rig.nat, list, prefix, None, &rig.table).unwrap();
        }
        let [filters, no_hairpin, no_type, no_algs, few, moves, ..] = bits(options);
        rig.settings = Settings {
            filter_by_address: filters,
            hairpin: !no_hairpin,
            icmp_type: rig.settings.icmp_type.filter(|_| !no_type),
            alg_rtsp: !no_algs,
            alg_pptp: !no_algs,
            alg_esp: !no_algs,
            max_mappings: if few { 3 } else { 4096 },
            max_softwires: if moves { 2 } else { 1 },
            block_size: 8,
            ..rig.settings
        };
        let fragments = Fragments::default();
        Self { rig, fragments }
    }

    /// The subscriber who has a port, or without one the whole address. It asks no index of ports.
    pub fn owner(&self, address: Ipv4Addr, port: Option<u16>) -> Option<Prefix> {
        let holds = |row: &Row| match port {
            Some(port) => row.holds(address, port),
            None => row.ipv4 == address && row.ports.shape().size() == 1 << 16,
        };
        let row = self.rig.with_context(|cx| {
            let rows = cx.table.rows_from(Key::default());
            rows.map(|entry| entry.row()).find(holds)
        });
        let borrower = || self.borrower(SocketAddrV4::new(address, port?));
        row.map(|row| row.subscriber()).or_else(borrower)
    }

    /// The subscriber whose block of the pool has a port.
    pub fn borrower(&self, end: SocketAddrV4) -> Option<Prefix> {
        self.rig
            .with_context(|cx| cx.borrower_of(end).map(Holder::subscriber))
    }

    pub fn assert_owns(&self, b4: Ipv6Addr, address: Ipv4Addr, port: Option<u16>) {
        let owner = self.owner(address, port);
        let is_its_own = owner.is_some_and(|owner| owner.contains(b4));
        assert!(
            is_its_own,
            "{address} {port:?} is {owner:?}'s, and not {b4}'s"
        );
    }

    /// Checks that time ends all that packets have started.
    pub fn finish(self) {
        self.fragments.finish(&self.rig);
        let nat = &self.rig.nat;
        if (nat.mappings(), nat.sessions(), nat.pool.blocks()) != (0, 0, 0) {
            self.rig.wait(100_000);
        }
        // A block rests after its last mapping.
        if nat.pool.blocks() != 0 {
            self.rig.wait(100_000);
        }
        assert_eq!(
            (nat.mappings(), nat.sessions(), nat.pool.blocks()),
            (0, 0, 0)
        );
    }
}
