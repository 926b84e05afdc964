// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The flows of a busy household.
//!
//! Every number here is an assumption, and none was measured in a real home. `docs/sizing.md` lists them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;

use fastrand::Rng;

const PEOPLE: u8 = 4;
const MEAN_SECONDS_BETWEEN_PAGES: f64 = 30.0;
const SERVERS: f64 = 2000.0;
const SERVERS_PER_PAGE: RangeInclusive<u32> = 1..=15;
const PAGE_LOAD_SECONDS: RangeInclusive<u32> = 0..=2;

const DNS_MISS_PERCENT: u32 = 50;
const QUERIES_PER_MISS: u32 = 2;
const RESOLVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(203, 0, 113, 53), 53);

const QUIC_PERCENT: u32 = 30;
const CONNECTIONS_PER_SERVER: RangeInclusive<u32> = 1..=3;
const KEPT_ALIVE_PERCENT: u32 = 30;
const KEPT_ALIVE_SECONDS: RangeInclusive<u32> = 30..=120;
const SHORT_SECONDS: RangeInclusive<u32> = 1..=5;
const RESET_PERCENT: u32 = 10;

const STANDING_CONNECTIONS: u32 = 20;
const STANDING_SECONDS: RangeInclusive<u32> = 600..=1800;
const MATCH_SECONDS: RangeInclusive<u32> = 300..=900;

const MEAN_SECONDS_BETWEEN_PEERS: f64 = 1.0;
const SILENT_PEER_PERCENT: u32 = 50;
const USEFUL_PEER_PERCENT: u32 = 30;
const USEFUL_PEER_SECONDS: RangeInclusive<u32> = 60..=600;
const USELESS_PEER_SECONDS: RangeInclusive<u32> = 5..=30;

/// The last bytes of the hosts' addresses. Each person's host has the person's number.
const GADGETS: u8 = 100;
const CONSOLE: u8 = 101;
const PEER_TO_PEER_HOST: u8 = 102;

/// The ephemeral ports of Linux.
const PORTS: RangeInclusive<u16> = 32768..=60999;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Udp,
    /// TCP with a handshake, and a FIN from each side.
    Closed,
    /// TCP with a handshake, which the host ends with a reset.
    Reset,
    /// TCP whose SYNs get no answer.
    Unanswered,
}

/// A TCP connection, or a UDP socket.
pub struct Flow {
    pub home: u16,
    pub kind: Kind,
    pub inside: SocketAddrV4,
    pub remote: SocketAddrV4,
    pub start: u32,
    pub end: u32,
}

/// The flows that one home starts in `seconds`. The peer-to-peer host changes none of the others.
pub fn flows(seed: u64, home: u16, seconds: u32, has_peer_to_peer: bool) -> Vec<Flow> {
    let mut household = Household {
        rng: Rng::with_seed((seed << 16) | u64::from(home)),
        home,
        seconds,
        sockets: [0; 256],
        flows: Vec::new(),
    };
    (1..=PEOPLE).for_each(|person| household.browse(person));
    for _ in 0..STANDING_CONNECTIONS {
        household.stay_connected(GADGETS, Kind::Closed, STANDING_SECONDS);
    }
    household.stay_connected(CONSOLE, Kind::Udp, MATCH_SECONDS);
    if has_peer_to_peer {
        household.share_files();
    }
    household.flows
}

struct Household {
    rng: Rng,
    home: u16,
    seconds: u32,
    /// How many sockets each host has opened.
    sockets: [usize; 256],
    flows: Vec<Flow>,
}

impl Household {
    fn browse(&mut self, host: u8) {
        for page in self.arrivals(MEAN_SECONDS_BETWEEN_PAGES) {
            for _ in 0..self.rng.u32(SERVERS_PER_PAGE) {
                let start = page + self.rng.u32(PAGE_LOAD_SECONDS);
                self.fetch(host, start);
            }
        }
    }

    /// Fetches a page's objects from one server.
    fn fetch(&mut self, host: u8, start: u32) {
        if self.chance(DNS_MISS_PERCENT) {
            (0..QUERIES_PER_MISS).for_each(|_| self.open(host, Kind::Udp, RESOLVER, start, 0));
        }
        let (server, is_quic) = (self.server(), self.chance(QUIC_PERCENT));
        let connections = match is_quic {
            true => 1,
            false => self.rng.u32(CONNECTIONS_PER_SERVER),
        };
        for _ in 0..connections {
            let kind = match is_quic {
                true => Kind::Udp,
                false if self.chance(RESET_PERCENT) => Kind::Reset,
                false => Kind::Closed,
            };
            let seconds = match self.chance(KEPT_ALIVE_PERCENT) {
                true => self.rng.u32(KEPT_ALIVE_SECONDS),
                false => self.rng.u32(SHORT_SECONDS),
            };
            self.open(host, kind, server, start, seconds);
        }
    }

    /// Opens one flow after another.
    fn stay_connected(&mut self, host: u8, kind: Kind, seconds: RangeInclusive<u32>) {
        let mut start = 0;
        while start < self.seconds {
            let (server, seconds) = (self.server(), self.rng.u32(seconds.clone()));
            self.open(host, kind, server, start, seconds);
            start += seconds;
        }
    }

    fn share_files(&mut self) {
        // One UDP socket serves all peers, and so needs one mapping.
        let peer = self.peer();
        self.open(PEER_TO_PEER_HOST, Kind::Udp, peer, 0, self.seconds);
        for start in self.arrivals(MEAN_SECONDS_BETWEEN_PEERS) {
            let (kind, seconds) = if self.chance(SILENT_PEER_PERCENT) {
                (Kind::Unanswered, 7)
            } else if self.chance(USEFUL_PEER_PERCENT) {
                (Kind::Closed, self.rng.u32(USEFUL_PEER_SECONDS))
            } else {
                (Kind::Closed, self.rng.u32(USELESS_PEER_SECONDS))
            };
            let peer = self.peer();
            self.open(PEER_TO_PEER_HOST, kind, peer, start, seconds);
        }
    }

    fn open(&mut self, host: u8, kind: Kind, remote: SocketAddrV4, start: u32, seconds: u32) {
        let sockets = &mut self.sockets[usize::from(host)];
        let port = PORTS.start() + (*sockets % PORTS.len()) as u16;
        *sockets += 1;
        self.flows.push(Flow {
            home: self.home,
            kind,
            inside: SocketAddrV4::new(Ipv4Addr::new(192, 168, 1, host), port),
            remote,
            start,
            end: start + seconds,
        });
    }

    /// The seconds of a Poisson process.
    fn arrivals(&mut self, mean_gap: f64) -> Vec<u32> {
        let mut time = 0.0;
        let next = || {
            time -= mean_gap * (1.0 - self.rng.f64()).ln();
            (time < self.seconds.into()).then_some(time as u32)
        };
        std::iter::from_fn(next).collect()
    }

    /// A web server, whose popularity falls with its rank as in Zipf's law.
    fn server(&mut self) -> SocketAddrV4 {
        let rank = (SERVERS + 1.0).powf(self.rng.f64()) as u32;
        SocketAddrV4::new((u32::from(Ipv4Addr::new(198, 18, 0, 0)) + rank).into(), 443)
    }

    fn peer(&mut self) -> SocketAddrV4 {
        let address = Ipv4Addr::new(198, 19, self.rng.u8(..), self.rng.u8(1..255));
        SocketAddrV4::new(address, self.rng.u16(PORTS))
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }
}
