// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The NAT under random traffic, time and changes, against a list of mappings.

mod model;
mod rig;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use fastrand::Rng;
use rig::packets::error;
use rig::{b4, row, source_of, Content, Rig, SHARED};
use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::{Filter, Notice, PortBlock};
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::platform::fail_allocation;
use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::table::row::Row;

const SUBSCRIBERS: u16 = 7;
const QUOTA: usize = 15;
const TIMEOUT: u32 = 100;
const POOL: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 0);

/// Subscribers 4 and up have no row.
fn rows() -> Vec<Row> {
    let set = |form| PortSet::new(form).unwrap();
    vec![
        row(0, SHARED, model::range(0, 9)),
        row(1, SHARED, model::range(1020, 1027)),
        row(1, SHARED, model::range(1100, 1104)),
        row(
            2,
            SHARED,
            set(Form::Mask {
                mask: 0xbf7d,
                value: 0x8001,
            }),
        ),
        row(3, Ipv4Addr::new(192, 0, 2, 3), set(Form::All)),
    ]
}

type Inside = (u16, Protocol, SocketAddrV4);

struct Mapping {
    outside: SocketAddrV4,
    last_used: u64,
    /// When it last sent to each address.
    remotes: BTreeMap<Ipv4Addr, u64>,
}

struct Trial {
    rig: Rig,
    rng: Rng,
    mappings: BTreeMap<Inside, Mapping>,
    blocks: Vec<PortBlock>,
    b4s: Vec<Ipv6Addr>,
    labels: Vec<u32>,
    outcomes: BTreeMap<&'static str, usize>,
    has_memory: bool,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut rig = Rig::new(seed, &rows());
        let settings = &mut rig.settings;
        settings.filter_by_address = seed % 2 == 1;
        (
            settings.max_mappings,
            settings.block_size,
            settings.max_blocks,
        ) = (QUOTA as u32, 8, 2);
        (settings.udp_timeout, settings.icmp_timeout) = (TIMEOUT, TIMEOUT);
        (settings.tcp_opening_timeout, settings.migrate_interval) = (TIMEOUT, 0);
        rig.add_pool(POOL, 31);
        let mut trial = Self {
            rig,
            rng: Rng::with_seed(seed),
            mappings: BTreeMap::new(),
            blocks: Vec::new(),
            b4s: (0..SUBSCRIBERS).map(|n| b4(n, 1)).collect(),
            labels: vec![0; SUBSCRIBERS.into()],
            outcomes: BTreeMap::new(),
            has_memory: true,
        };
        trial.reload(None);
        trial
    }

    fn content(&mut self, protocol: Protocol) -> Content {
        Content {
            options: vec![1; 4 * self.rng.usize(..3)],
            data: (0..self.rng.usize(..9)).map(|_| self.rng.u8(..)).collect(),
            ..Content::new(protocol)
        }
    }

    fn remote(&mut self) -> SocketAddrV4 {
        SocketAddrV4::new(Ipv4Addr::new(203, 0, 113, self.rng.u8(1..3)), 443)
    }

    fn ports_of(&self, subscriber: u16) -> BTreeSet<SocketAddrV4> {
        let prefix = Prefix::new(b4(subscriber, 0), 56);
        let rows = rows().into_iter().filter(|row| row.subscriber() == prefix);
        let blocks = self
            .blocks
            .iter()
            .filter(|block| block.subscriber == prefix);
        let sets =
            (rows.map(|row| (row.ipv4, row.ports))).chain(blocks.map(|b| (b.ipv4, b.ports.into())));
        sets.flat_map(|(ipv4, set)| {
            model::members(set)
                .into_iter()
                .map(move |port| SocketAddrV4::new(ipv4, port))
        })
        .filter(|end| end.port() != 0)
        .collect()
    }

    /// Keeps the list of blocks from the notices alone, as a log would.
    fn read_notices(&mut self) {
        for notice in self.rig.notices.take() {
            let same = |a: &PortBlock, b: &PortBlock| (a.ipv4, a.ports) == (b.ipv4, b.ports);
            match notice {
                Notice::BlockAssigned(new) => {
                    let clashes = |old: &PortBlock| {
                        same(old, &new)
                            || (old.subscriber == new.subscriber && old.ipv4 != new.ipv4)
                    };
                    assert!(
                        !self.blocks.iter().any(clashes) || !self.has_memory,
                        "{new:?}"
                    );
                    self.blocks.push(new);
                }
                Notice::BlockReleased(old) => {
                    let at = self
                        .blocks
                        .iter()
                        .position(|block| same(block, &old))
                        .unwrap();
                    assert_eq!(self.blocks.remove(at).subscriber, old.subscriber);
                }
                _ => {}
            }
        }
    }

    fn send(&mut self) {
        let (subscriber, protocol) = (
            self.rng.u16(..SUBSCRIBERS),
            self.rng.choice(Protocol::ALL).unwrap(),
        );
        let host = Ipv4Addr::new(10, 0, 0, self.rng.u8(2..4));
        let near = SocketAddrV4::new(host, self.rng.u16(1018..1030));
        let (far, content, key) = (
            self.remote(),
            self.content(protocol),
            (subscriber, protocol, near),
        );
        let from = match self.rng.u8(..50) {
            0 => b4(subscriber, self.rng.u16(1..4)),
            _ => self.b4s[usize::from(subscriber)],
        };

        let sent = self.rig.up(from, content.up(near, far));
        self.read_notices();
        *self
            .outcomes
            .entry(
                sent.as_ref()
                    .map_or_else(|reason| reason.name(), |_| "sent"),
            )
            .or_default() += 1;
        let is_alike = |key: &&Inside| (key.0, key.1) == (subscriber, protocol);
        let used = self.mappings.keys().filter(is_alike).count();
        let bytes = match sent {
            Ok(bytes) => bytes,
            Err(Reason::MappingQuota) => return assert_eq!(used, QUOTA),
            Err(Reason::NoFreePort) => return assert_eq!(used, self.ports_of(subscriber).len()),
            Err(reason) => panic!("{reason:?}"),
        };
        let outside = source_of(&bytes);
        assert_eq!(bytes, content.up(outside, far));
        if !self.mappings.contains_key(&key) {
            assert!(
                used < QUOTA && (subscriber == 3 || self.ports_of(subscriber).contains(&outside))
            );
            assert!(!self
                .mappings
                .iter()
                .any(|(key, m)| (key.1, m.outside) == (protocol, outside)));
        }
        let (last_used, remotes) = (self.rig.seconds.get(), BTreeMap::new());
        let mapping = self.mappings.entry(key).or_insert(Mapping {
            outside,
            last_used,
            remotes,
        });
        assert_eq!(mapping.outside, outside);
        mapping.last_used = last_used;
        mapping.remotes.insert(*far.ip(), last_used);
        self.b4s[usize::from(subscriber)] = from;
    }

    /// Sends a reply and errors through a mapping. None of them keeps it alive.
    fn reply(&mut self) {
        let Some(&key) = self.rng.choice(self.mappings.keys()) else {
            return;
        };
        let ((subscriber, protocol, near), far) = (key, self.remote());
        let mut content = self.content(protocol);
        content.tcp.flags = 0;
        let (
            Mapping {
                outside, remotes, ..
            },
            b4,
        ) = (&self.mappings[&key], self.b4s[usize::from(subscriber)]);
        let is_let_in = !self.rig.settings.filter_by_address || remotes.contains_key(far.ip());
        let arriving = |bytes| {
            if is_let_in {
                Ok((b4, bytes))
            } else {
                Err(Reason::Filtered)
            }
        };
        assert_eq!(
            self.rig.down(content.down(far, *outside)),
            arriving(content.down(far, near))
        );

        // A quote of 17 bytes would end inside the checksum of TCP.
        let quoted = self.rng.choice([8, 9, 16, 18, 19, 40]).unwrap();
        let router = Ipv4Addr::new(198, 18, 0, 1);
        let inward = |to: SocketAddrV4| error(&router, to.ip(), &content.up(to, far), quoted);
        assert_eq!(self.rig.down(inward(*outside)), arriving(inward(near)));
        let outward = |from: &Ipv4Addr, to| error(from, far.ip(), &content.down(far, to), quoted);
        let cpe = Ipv4Addr::new(192, 0, 0, 2);
        assert_eq!(
            self.rig.up(b4, outward(&cpe, near)),
            Ok(outward(outside.ip(), *outside))
        );
    }

    fn wait(&mut self, seconds: u32) {
        self.rig.wait(seconds);
        let is_live = |at: u64| self.rig.seconds.get() - at <= TIMEOUT.into();
        self.mappings.retain(|_, mapping| {
            mapping.remotes.retain(|_, &mut at| is_live(at));
            is_live(mapping.last_used)
        });
    }

    /// Loads the table again, with a new owner for one subscriber.
    fn reload(&mut self, sold: Option<u16>) {
        if let Some(sold) = sold {
            self.labels[usize::from(sold)] += 1;
            self.b4s[usize::from(sold)] = b4(sold, 1);
            self.mappings.retain(|key, _| key.0 != sold);
        }
        let label = |row: &Row| self.labels[usize::from(row.b4.segments()[2])].to_string();
        self.rig
            .load(rows().into_iter().map(|row| (row, label(&row))));
    }

    fn flush(&mut self) {
        let (subscriber, protocol) = (self.rng.u16(..SUBSCRIBERS), self.rng.choice(Protocol::ALL));
        let filter = Filter {
            subscriber: Some(Prefix::new(b4(subscriber, 0), 56)),
            protocol,
            ..Filter::default()
        };
        let (before, mut flushed) = (self.mappings.len(), 0);
        self.rig
            .walk(|walk, cx| flushed += walk.flush(cx, &filter) as usize);
        self.mappings
            .retain(|key, _| (key.0, Some(key.1)) != (subscriber, protocol));
        assert_eq!(flushed, before - self.mappings.len());
    }

    fn compare(&mut self) {
        let listed = self.rig.mappings().into_iter();
        let listed = listed.map(|m| {
            (
                (m.subscriber.address().segments()[2], m.protocol, m.inside),
                m.outside,
            )
        });
        let wanted = self
            .mappings
            .iter()
            .map(|(&key, mapping)| (key, mapping.outside));
        assert_eq!(listed.collect::<BTreeMap<_, _>>(), wanted.collect());
        assert_eq!(self.rig.nat.mappings() as usize, self.mappings.len());
    }

    fn finish(mut self) {
        for subscriber in 0..4 {
            self.rig
                .send(
                    b4(subscriber, 1),
                    &Content::new(Protocol::Udp),
                    rig::private(9),
                )
                .ok();
            // Its ports may all be taken, and then that packet did not bring the softwire home.
            self.reload(Some(subscriber).filter(|&n| self.b4s[usize::from(n)] != b4(n, 1)));
        }
        self.wait(TIMEOUT + 1);
        self.wait(self.rig.settings.block_rest + 1);
        self.read_notices();
        self.rig.assert_no_state();
        assert_eq!(self.blocks, []);
    }
}

#[test]
fn random_traffic_matches_the_model() {
    for seed in 0..6 {
        let mut trial = Trial::new(seed);
        for step in 0..20_000 {
            let (seconds, sold) = (trial.rng.u32(..90), trial.rng.u16(..6));
            match trial.rng.u16(..1000) {
                0..=2 => trial.wait(seconds),
                3 => trial.reload(Some(sold).filter(|&sold| sold < 4)),
                4 => trial.flush(),
                5..=600 => trial.send(),
                _ => trial.reply(),
            }
            if step % 200 == 0 {
                trial.compare();
            }
        }
        for outcome in ["sent", "mapping-quota", "no-free-port"] {
            assert!(trial.outcomes[outcome] > 20, "{:?}", trial.outcomes);
        }
        trial.finish();
    }
}

#[test]
fn a_lack_of_memory_leaks_nothing() {
    let mut trial = Trial::new(7);
    trial.has_memory = false;
    let mut refused = 0;
    for step in 0..20_000 {
        let content = Content::new(trial.rng.choice(Protocol::ALL).unwrap());
        let from = b4(trial.rng.u16(..SUBSCRIBERS), 1);
        fail_allocation(Some(trial.rng.usize(..12)));
        let sent = trial
            .rig
            .send(from, &content, rig::private(trial.rng.u16(..)));
        fail_allocation(None);
        refused += usize::from(sent == Err(Reason::NoMemory));
        if step % 50 == 0 {
            assert_eq!(
                trial.rig.mappings().len(),
                trial.rig.nat.mappings() as usize
            );
            trial.rig.wait(trial.rng.u32(..300));
        }
    }
    assert!(refused > 100, "{refused}");
    trial.finish();
}
