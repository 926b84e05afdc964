// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Application-level gateways: what they find in a control connection, and how they edit it.
//!
//! They read only data that comes in order and for the first time, and only whole lines or messages
//! within one segment. All else passes as it is.

mod ftp;
mod pptp;
mod rtsp;
mod segment;
mod stream;
mod text;

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::engine::counters::Direction;
use crate::engine::nat::Protocol;
use crate::engine::packet::tcp::{self, Segment};
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{ipv4, Packet};
use crate::engine::settings::Settings;
pub use segment::{split, Rewrite};
use stream::Stream;

/// The most bytes of a segment that are read.
const MAX_READ: usize = 2048;

/// A protocol with a control connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Alg {
    /// RFC 959 and RFC 2428.
    #[default]
    Ftp,
    /// RFC 2326.
    Rtsp,
    /// RFC 2637.
    Pptp,
}

impl Alg {
    /// That of the packet's server port, whether it is switched on or not.
    #[inline(always)]
    pub fn of(packet: &Packet, direction: Direction) -> Option<Self> {
        let Payload::Transport { ports, .. } = packet.payload else {
            return None;
        };
        match (packet.ip.protocol, direction) {
            (ipv4::TCP, Direction::Upstream) => Self::at(ports.destination),
            (ipv4::TCP, Direction::Downstream) => Self::at(ports.source),
            _ => None,
        }
    }

    #[inline(always)]
    fn at(port: u16) -> Option<Self> {
        match port {
            21 => Some(Self::Ftp),
            554 => Some(Self::Rtsp),
            1723 => Some(Self::Pptp),
            _ => None,
        }
    }

    /// Whether it is switched on.
    pub fn is_on(self, settings: &Settings) -> bool {
        match self {
            Self::Ftp => settings.alg_ftp,
            Self::Rtsp => settings.alg_rtsp,
            Self::Pptp => settings.alg_pptp,
        }
    }
}

/// The NAT, as far as one control connection may use it: for its own host, and its own server.
pub trait Pinholes {
    /// The host's address.
    fn host(&self) -> Ipv4Addr;
    /// The address that the server sees.
    fn public(&self) -> Ipv4Addr;
    /// Lets the server reach a port of the host. Returns its public end.
    fn open(&mut self, protocol: Protocol, port: u16) -> Option<SocketAddrV4>;
    /// The same for RTP's port and RTCP's. Returns their public ports.
    fn open_pair(&mut self, ports: [u16; 2]) -> Option<[u16; 2]>;
    /// The host's port behind a public one that was opened.
    fn inside_port(&self, protocol: Protocol, public: u16) -> Option<u16>;
    /// Lets the host send to the server's side of the call that has this public identifier.
    fn join_call(&mut self, public: u16, servers: u16);
}

/// What is known of one control connection.
#[derive(Clone, Copy, Default)]
pub struct AlgSession {
    alg: Alg,
    /// The number of the host's SYN.
    pub start: u32,
    upstream: Stream,
    downstream: Stream,
    /// Whether the host's lines are those of an RTSP SETUP.
    is_in_setup: bool,
}

impl AlgSession {
    /// One that this SYN starts.
    pub fn new(alg: Alg, start: u32) -> Self {
        Self {
            alg,
            start,
            ..Self::default()
        }
    }

    /// How the segments of a direction must change, if anything has been edited.
    pub fn rewrite(&self, direction: Direction) -> Option<Rewrite> {
        let (own, other) = match direction {
            Direction::Upstream => (self.upstream, self.downstream),
            Direction::Downstream => (self.downstream, self.upstream),
        };
        (own.is_edited() || other.is_edited()).then_some(Rewrite { own, other })
    }

    /// Follows a segment. Without a gateway, it makes no new edit.
    pub fn follow(
        &mut self,
        direction: Direction,
        segment: Segment,
        data: &[u8],
        pinholes: Option<&mut dyn Pinholes>,
    ) {
        let (own, other) = match direction {
            Direction::Upstream => (&mut self.upstream, &mut self.downstream),
            Direction::Downstream => (&mut self.downstream, &mut self.upstream),
        };
        if segment.has(tcp::RST) {
            return;
        } else if segment.has(tcp::ACK) {
            other.note_acknowledged(segment.acknowledged);
        }
        let (Some(mut fresh), Some(pinholes)) = (own.advance(segment, data), pinholes) else {
            return;
        };
        fresh.data = fresh.data.get(..MAX_READ).unwrap_or(fresh.data);
        match (self.alg, direction) {
            (Alg::Ftp, Direction::Upstream) => ftp::edit_commands(fresh, pinholes),
            (Alg::Ftp, Direction::Downstream) => {}
            (Alg::Rtsp, Direction::Upstream) => {
                rtsp::edit_requests(fresh, pinholes, &mut self.is_in_setup)
            }
            (Alg::Rtsp, Direction::Downstream) => rtsp::edit_replies(fresh, pinholes),
            (Alg::Pptp, _) => pptp::edit_messages(fresh, pinholes, direction),
        }
    }
}
