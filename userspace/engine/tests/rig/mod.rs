// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device on the host, with a clock that the test moves.

#![allow(dead_code, reason = "each test file uses a part")]

pub mod packets;

use std::cell::{Cell, RefCell};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::collections::rate_limit::{Instant, SECOND};
use sdaftr_engine::counters::{Event, Reason};
use sdaftr_engine::nat::{
    lists, Context, Environment, Filter, List, MappingReport, Nat, Notice, Resize, Walk,
};
use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::packet::rewrite::{self, End};
use sdaftr_engine::packet::{Packet, View};
use sdaftr_engine::platform::{seed_random, ReadGuard};
use sdaftr_engine::ports::PortSet;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::{Mode, Settings};
use sdaftr_engine::table::row::Row;
use sdaftr_engine::table::{Editor, Key, Lookup, RowBatch, Table};
use sdaftr_engine::verdict::{downstream, upstream};

pub use packets::Content;

pub const AFTR: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xaaaa, 0, 0, 0, 0, 1);
pub const SHARED: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(203, 0, 113, 9), 443);

/// An address in the /56 of a subscriber.
pub fn b4(subscriber: u16, host: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, subscriber, 0, 0, 0, 0, host)
}

pub fn private(port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, 2), port)
}

pub fn row(subscriber: u16, ipv4: Ipv4Addr, ports: PortSet) -> Row {
    Row {
        b4: b4(subscriber, 1),
        prefix_len: 56,
        ipv4,
        ports,
        mode: None,
        aftr: None,
        is_dynamic: false,
    }
}

pub struct Rig {
    pub table: Table,
    pub editor: Editor,
    pub nat: Nat,
    pub settings: Settings,
    pub seconds: Cell<u64>,
    pub notices: RefCell<Vec<Notice>>,
    /// Whether even the packets of established flows take their subscriber's lock.
    pub always_locks: bool,
}

impl Environment for Rig {
    fn now(&self) -> Instant {
        self.seconds.get() * SECOND
    }

    fn count(&self, _: Event) {}

    fn notify(&self, notice: &Notice) {
        self.notices.borrow_mut().push(*notice);
    }
}

impl Rig {
    pub fn new(seed: u64, rows: &[Row]) -> Self {
        seed_random(seed);
        let mut rig = Self {
            table: Table::new().unwrap(),
            editor: Editor::default(),
            nat: Nat::new().unwrap(),
            settings: Settings {
                local: Some(AFTR),
                mode: Mode::Compat,
                max_mappings: 3 << 16,
                mapping_rate: 100_000_000,
                ..Settings::DEFAULT
            },
            seconds: Cell::new(1000),
            notices: RefCell::default(),
            always_locks: false,
        };
        rig.load(rows.iter().map(|&row| (row, String::new())));
        rig
    }

    pub fn load(&mut self, rows: impl Iterator<Item = (Row, String)>) {
        let mut batch = RowBatch::default();
        rows.for_each(|(row, label)| batch.push(row, &label).unwrap());
        self.editor.load(&self.table, &batch, |_| {}).unwrap();
    }

    /// Lets every subscriber use these addresses.
    pub fn add_pool(&self, address: Ipv4Addr, len: u8) {
        let add = |list, prefix| lists::add(&self.nat, list, prefix, None, &self.table).unwrap();
        add(List::Allowed, Prefix::new(b4(0, 0), 32));
        add(List::Pool, Prefix::of_ipv4(address, len));
    }

    pub fn with_context<R>(&self, f: impl FnOnce(&Context<'_>) -> R) -> R {
        f(&Context {
            table: self.table.read(&ReadGuard::new()),
            settings: &self.settings,
            nat: &self.nat,
            environment: self,
            dry_run: false,
        })
    }

    /// The packet as it leaves for the Internet.
    pub fn up(&self, b4: Ipv6Addr, bytes: Vec<u8>) -> Result<Vec<u8>, Reason> {
        use upstream::Verdict::*;
        let (packet, tunnel) = (parse(&bytes), Tunnel { b4, aftr: AFTR });
        self.with_context(|cx| {
            let verdict = match self.always_locks {
                true => upstream::judge_in_full(cx, tunnel, &packet),
                false => upstream::judge(cx, tunnel, &packet, Lookup::default()),
            };
            match verdict {
                Forward(_) => Ok(bytes),
                Translate(to) => translated(bytes, End::Source, to.source),
                Refuse(reason, _) => Err(reason),
                UnknownB4 => Err(Reason::UnknownB4),
                _ => panic!("the packet is not for the Internet"),
            }
        })
    }

    /// The B4 that gets a packet, and what it gets.
    pub fn down(&self, bytes: Vec<u8>) -> Result<(Ipv6Addr, Vec<u8>), Reason> {
        use downstream::Verdict::*;
        let packet = parse(&bytes);
        self.with_context(|cx| {
            let verdict = match self.always_locks {
                true => downstream::judge_in_full(cx, &packet),
                false => downstream::judge(cx, &packet, Lookup::default()),
            };
            match verdict {
                Forward(to) => match to.inside {
                    Some(inside) => {
                        Ok((to.tunnel.b4, translated(bytes, End::Destination, inside)?))
                    }
                    None => Ok((to.tunnel.b4, bytes)),
                },
                Refuse(reason, _) => Err(reason),
                Reassemble => panic!("the packet is no fragment"),
            }
        })
    }

    /// Sends to the server, and returns the source that it sees.
    pub fn send(
        &self,
        b4: Ipv6Addr,
        content: &Content,
        from: SocketAddrV4,
    ) -> Result<SocketAddrV4, Reason> {
        self.up(b4, content.up(from, SERVER))
            .map(|bytes| source_of(&bytes))
    }

    pub fn walk(&self, mut step: impl FnMut(&mut Walk, &Context<'_>)) {
        let mut walk = Walk::default();
        while !walk.is_done() {
            self.with_context(|cx| step(&mut walk, cx));
        }
    }

    /// Lets time pass. A mapping can go one walk after its last peer.
    pub fn wait(&self, seconds: u32) {
        self.seconds.set(self.seconds.get() + u64::from(seconds));
        (0..2).for_each(|_| self.walk(Walk::expire));
        self.resize();
    }

    /// Fits the table of hints to the mappings, as the module's ticker does.
    pub fn resize(&self) {
        let mut resize = Resize::default();
        while self.nat.resize(&mut resize) {}
    }

    pub fn mappings(&self) -> Vec<MappingReport> {
        let mut found = Vec::new();
        self.walk(|walk, cx| {
            let collect = |mapping: &MappingReport| {
                found.push(*mapping);
                Ok::<(), ()>(())
            };
            walk.list_mappings(cx, &Filter::default(), collect).unwrap();
        });
        found
    }

    pub fn assert_no_state(&self) {
        assert_eq!(self.mappings(), []);
        assert_eq!(
            (
                self.nat.mappings(),
                self.nat.sessions(),
                self.nat.pool.blocks()
            ),
            (0, 0, 0)
        );
        self.with_context(|cx| {
            assert!(cx
                .table
                .rows_from(Key::default())
                .all(|row| !row.has_state()))
        });
    }
}

pub fn parse(bytes: &[u8]) -> Packet {
    Packet::parse(View::new(bytes, bytes.len()), false).unwrap()
}

pub fn source_of(bytes: &[u8]) -> SocketAddrV4 {
    let packet = parse(bytes);
    SocketAddrV4::new(packet.ip.source, packet.payload.source_port().unwrap())
}

fn translated(mut bytes: Vec<u8>, end: End, to: SocketAddrV4) -> Result<Vec<u8>, Reason> {
    let mut packet = parse(&bytes);
    let reach = rewrite::reach(&packet);
    rewrite::translate(&mut bytes[..reach], &mut packet, end, to, true).map(|()| bytes)
}
