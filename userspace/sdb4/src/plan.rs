// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the kernel is to be set up for.

use std::net::{Ipv4Addr, SocketAddrV4};

use sdaftr_engine::address::B4_IPV4;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::PortSet;
use sdaftr_engine::settings::reservation::Reservation;

use sdaftr_common::netlink::tunnel::Ends;

#[derive(Clone, PartialEq)]
pub(crate) struct Plan {
    pub(crate) wan: u32,
    pub(crate) ends: Ends,
    /// Whether we must add our end's address to the WAN.
    pub(crate) adds_local: bool,
    pub(crate) mtu: u32,
    pub(crate) metric: u32,
    pub(crate) is_router: bool,
    /// Without it, the AFTR translates.
    pub(crate) nat: Option<Nat>,
    pub(crate) forwards: Vec<Reservation>,
    /// The addresses, each with its interface, at which PCP and NAT-PMP go on to the AFTR.
    pub(crate) relays: Vec<(u32, Ipv4Addr)>,
    /// Whether miniupnpd has chains.
    pub(crate) has_upnp: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Nat {
    pub(crate) address: Ipv4Addr,
    /// Those of TCP and UDP, if they are restricted.
    pub(crate) ports: [Option<PortSet>; 2],
    /// The protocol of the latest news.
    pub(crate) echoes_follow: Protocol,
}

impl Nat {
    /// No message names the identifiers of pings, and an AFTR has one set for all protocols.
    pub(crate) fn ports_of(&self, protocol: Protocol) -> Option<PortSet> {
        let [tcp, udp] = self.ports;
        match protocol {
            Protocol::Tcp => tcp,
            Protocol::Udp => udp,
            _ if self.echoes_follow == Protocol::Tcp => tcp,
            _ => udp,
        }
    }

    pub(crate) fn holds(&self, protocol: u8, end: SocketAddrV4) -> bool {
        let ports = Protocol::from_number(protocol).and_then(|protocol| self.ports_of(protocol));
        *end.ip() == self.address && ports.is_none_or(|ports| ports.shape().contains(end.port()))
    }
}

impl Plan {
    /// The tunnel's address, with its prefix length.
    pub(crate) fn address(&self) -> (Ipv4Addr, u8) {
        self.nat.map_or((B4_IPV4, 29), |nat| (nat.address, 32))
    }

    /// The forwards that can work, each as its protocol, its outer end and its inner one.
    pub(crate) fn forwards(
        &self,
    ) -> impl Iterator<Item = (Protocol, SocketAddrV4, SocketAddrV4)> + '_ {
        let is_ours = |forward: &&Reservation| {
            self.nat
                .is_none_or(|nat| nat.holds(forward.protocol.number(), forward.outside))
        };
        self.forwards.iter().filter(is_ours).map(|forward| {
            let here = SocketAddrV4::new(self.address().0, forward.outside.port());
            (
                forward.protocol,
                forward.outside,
                forward.inside.unwrap_or(here),
            )
        })
    }

    /// Whether a connection may go on that has these ends in the LAN and in the tunnel.
    pub(crate) fn permits(
        &self,
        protocol: u8,
        inside: SocketAddrV4,
        outside: SocketAddrV4,
    ) -> bool {
        match self.nat {
            Some(nat) => nat.holds(protocol, outside),
            None if inside == outside => sdaftr_engine::address::is_private(*inside.ip()),
            None => self.forwards().any(|(its, outer, inner)| {
                (its.number(), outer, inner) == (protocol, outside, inside)
            }),
        }
    }
}
