// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A control connection through the device, between two ends that keep to TCP's rules.

use std::net::{Ipv6Addr, SocketAddrV4};
use std::ops::Range;

use sdaftr_engine::packet::tcp::{ACK, SYN};

use super::stream::Stream;
use crate::device::Device;
use crate::rig::{private, source_of, Content};
use crate::samples::with_tcp_options;
use crate::wire::long;

pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;

const HOST_PORT: u16 = 40_000;

pub struct Connection {
    pub device: Device,
    pub b4: Ipv6Addr,
    pub server: SocketAddrV4,
    pub public: SocketAddrV4,
    /// What the client sends, and what the server does.
    pub streams: [Stream; 2],
}

impl Connection {
    pub fn open(
        device: Device,
        b4: Ipv6Addr,
        server: SocketAddrV4,
        starts: [u32; 2],
    ) -> Option<Self> {
        let syn = segment(SYN, starts[CLIENT], 0, &[]).up(private(HOST_PORT), server);
        let connection = Self {
            public: source_of(&device.up(b4, syn)?),
            streams: starts.map(Stream::new),
            device,
            b4,
            server,
        };
        let syn_ack = segment(
            SYN | ACK,
            starts[SERVER],
            starts[CLIENT].wrapping_add(1),
            &[],
        );
        connection.pass(SERVER, &syn_ack, &[]).unwrap();
        Some(connection)
    }

    /// The TCP header and the data, as they arrive.
    pub fn pass(&self, from: usize, content: &Content, options: &[u8]) -> Option<Vec<u8>> {
        let packet = match from {
            CLIENT => content.up(private(HOST_PORT), self.server),
            _ => content.down(self.server, self.public),
        };
        let packet = with_tcp_options(packet, options);
        let mut arrived = match from {
            CLIENT => self.device.up(self.b4, packet)?,
            _ => self.device.down(packet)?.1,
        };
        Some(arrived.split_off(20))
    }

    /// Sends a part of a stream, for the first time or again.
    pub fn transmit(&mut self, from: usize, part: Range<usize>) {
        let (own, other) = (&self.streams[from], &self.streams[from ^ 1]);
        let (number, acknowledged) = (own.number(part.start), other.number(other.acknowledged));
        let content = segment(ACK, number, acknowledged, &own.sent[part]);
        let arrived = self.pass(from, &content, &[]).unwrap();
        self.streams[from].receive(long(&arrived, 4), &arrived[20..]);
    }

    /// Acknowledges so much of what `from` has sent, with a SACK. Returns what `from` is told.
    pub fn acknowledge(&mut self, from: usize, offset: usize, edge: usize) -> usize {
        self.streams[from].acknowledged = offset;
        let (stream, own) = (&self.streams[from], &self.streams[from ^ 1]);
        let edges = [offset, edge].map(|edge| stream.number(edge).to_be_bytes());
        let sack = [&[1, 1, 5, 10], edges.as_flattened()].concat();
        let content = segment(ACK, own.number(own.sent.len()), stream.number(offset), &[]);
        let arrived = self.pass(from ^ 1, &content, &sack).unwrap();

        let [told, left, right] = [8, 24, 28].map(|at| stream.offset(long(&arrived, at)));
        assert_eq!(told, left);
        assert!(0 <= left && left <= right && right <= stream.sent.len() as isize);
        told as usize
    }

    /// Sends again what is not acknowledged, as a sender would. Returns the stream as it arrived.
    pub fn drain(&mut self, from: usize) -> Vec<u8> {
        let (offset, len) = (
            self.streams[from].acknowledged,
            self.streams[from].sent.len(),
        );
        let told = self.acknowledge(from, offset, offset);
        self.transmit(from, told..len);
        let received = self.streams[from].in_order();
        assert_eq!(received.len(), self.streams[from].highest());
        assert_eq!(self.acknowledge(from, received.len(), received.len()), len);
        received
    }
}

pub fn segment(flags: u8, sequence: u32, acknowledged: u32, data: &[u8]) -> Content {
    Content {
        data: data.into(),
        ..Content::segment(flags, sequence, acknowledged)
    }
}
