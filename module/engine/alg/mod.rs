// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The parsers of the ALGs (application-level gateways), and their edits of a TCP stream.
//!
//! FTP, RTSP and PPTP name an inside address or port in their control connection. An [`AlgSession`]
//! follows one such connection, with a `Stream` for each direction. It gives each segment's new data to
//! the protocol's parser, which asks the NAT for a port through [`Pinholes`], and replaces the text.
//! The stream remembers the edit, and a [`Rewrite`] applies it to that segment, to its retransmissions,
//! and to the sequence numbers of all later ones.
//!
//! The parsers read only data that comes in order and for the first time, and only whole lines or
//! messages within one segment. All else passes as it is.

mod ftp;
mod pptp;
mod rtsp;
mod segment;
mod stream;
mod text;

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::engine::collections::fields::{field_as, fields};
use crate::engine::counters::Direction;
use crate::engine::packet::tcp::{self, Segment};
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{ipv4, Packet, Protocol};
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
    /// The ALG for the packet's server port, whether it is switched on or not.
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
        [Self::Ftp, Self::Rtsp, Self::Pptp]
            .into_iter()
            .find(|alg| alg.port() == port)
    }

    fn port(self) -> u16 {
        match self {
            Self::Ftp => 21,
            Self::Rtsp => 554,
            Self::Pptp => 1723,
        }
    }

    /// Whether the ALG is switched on.
    pub fn is_on(self, settings: &Settings) -> bool {
        match self {
            Self::Ftp => settings.alg_ftp,
            Self::Rtsp => settings.alg_rtsp,
            Self::Pptp => settings.alg_pptp,
        }
    }
}

/// What an ALG may ask of the NAT. All of it concerns the host and the server of one control
/// connection.
pub trait Pinholes {
    /// The inside host's address.
    fn host(&self) -> Ipv4Addr;
    /// The public address, which the server sees.
    fn public(&self) -> Ipv4Addr;
    /// Lets the server reach a port of the host, and returns that port's public end.
    fn open(&mut self, protocol: Protocol, port: u16) -> Option<SocketAddrV4>;
    /// Lets the server reach the host's ports for RTP and RTCP, and returns their public ports.
    fn open_pair(&mut self, ports: [u16; 2]) -> Option<[u16; 2]>;
    /// The host's port behind a public port that has been opened.
    fn inside_port(&self, protocol: Protocol, public: u16) -> Option<u16>;
    /// Lets the host send GRE to the server's side of a PPTP call.
    fn join_call(&mut self, public_id: u16, server_id: u16);
}

/// What is known of one control connection.
#[derive(Clone, Copy, Default)]
pub struct AlgSession {
    alg: Alg,
    /// The sequence number of the host's SYN.
    pub start: u32,
    upstream: Stream,
    downstream: Stream,
    /// Whether the host's lines are those of an RTSP SETUP.
    is_in_setup: bool,
}

fields!(AlgSession {
    alg,
    start,
    upstream,
    downstream,
    is_in_setup
});

field_as! {
    Alg: u16, Alg::port, Alg::at;
}

impl AlgSession {
    /// The session of a connection whose SYN has the sequence number `start`.
    pub fn new(alg: Alg, start: u32) -> Self {
        Self {
            alg,
            start,
            ..Self::default()
        }
    }

    /// Whether the connection has been edited. If so, `rewrite` gets the edits for the segments of
    /// `direction`.
    pub fn needs_rewrite(&self, direction: Direction, rewrite: &mut Rewrite) -> bool {
        let (own, other) = match direction {
            Direction::Upstream => (&self.upstream, &self.downstream),
            Direction::Downstream => (&self.downstream, &self.upstream),
        };
        rewrite.own = *own;
        rewrite.other = *other;
        own.is_edited() || other.is_edited()
    }

    /// Reads a segment. Without `pinholes`, the ALG is off, and only earlier edits still apply.
    pub fn follow(
        &mut self,
        direction: Direction,
        segment: Segment,
        data: &[u8],
        pinholes: Option<&mut impl Pinholes>,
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
