// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the kernel is to be set up for.

use crate::config::{Config, Mode};
use crate::ports::Learner;
use crate::provisioning::Provisioned;
use crate::status::Source;
use crate::underlay::Underlay;
use std::net::{Ipv4Addr, SocketAddrV4};

use sdaftr_engine::address::B4_IPV4;
use sdaftr_engine::packet::ipv6::HEADER_LEN;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::PortSet;
use sdaftr_engine::settings::reservation::Reservation;

use sdaftr_common::netlink::tunnel::Ends;

/// The length of the longest packets that hosts send on Ethernet.
pub(crate) const FULL_SIZE: u32 = 1500;

#[derive(Clone, PartialEq)]
pub(crate) struct Plan {
    pub(crate) wan: u32,
    pub(crate) ends: Ends,
    /// Whether the agent must add the tunnel's local address to the WAN.
    pub(crate) adds_local: bool,
    pub(crate) mtu: u32,
    pub(crate) metric: u32,
    pub(crate) is_router: bool,
    /// The CPE's own NAT. Without one, the AFTR translates.
    pub(crate) nat: Option<Nat>,
    pub(crate) forwards: Vec<Reservation>,
    /// The addresses, each with its interface, at which PCP and NAT-PMP go on to the AFTR.
    pub(crate) relays: Vec<(u32, Ipv4Addr)>,
    /// Whether the rule set has chains for miniupnpd.
    pub(crate) has_upnp: bool,
    /// The LAN's addresses, each with its interface.
    pub(crate) lan: Vec<(u32, Ipv4Addr)>,
    /// The port of the proxy for active FTP, if that runs.
    pub(crate) ftp_port: Option<u16>,
    /// The device that takes the packets which are too long for the tunnel, with the tunnel's name.
    pub(crate) overflow: Option<(u32, String)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Nat {
    pub(crate) address: Ipv4Addr,
    /// The port sets of TCP and of UDP. `None` stands for all ports.
    pub(crate) ports: [Option<PortSet>; 2],
    /// The protocol whose ports changed last. Pings take their identifiers from its set.
    pub(crate) echoes_follow: Protocol,
}

impl Nat {
    /// A protocol's port set. No message names the identifiers of pings, but an AFTR has one set
    /// for all protocols.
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
    /// The plan for what is known, or `None` while there is no WAN. Only a B4 with a public address has a
    /// `learner`.
    pub(crate) fn new(
        config: &Config,
        known: &Provisioned,
        underlay: &Underlay,
        learner: Option<&Learner>,
        has_miniupnpd: impl Fn() -> bool,
    ) -> Option<Self> {
        let wan = underlay.wan.as_ref()?;
        let is_restricted =
            |ports: &PortSet| !ports.is_whole_address() && ports.shape().last() != 0;
        let has_lan = config.port_mapping && !underlay.lan.is_empty();
        let knows_ports = learner.is_some_and(|learner| learner.sets().iter().all(Option::is_some));
        let lan: Vec<_> = underlay
            .lan
            .iter()
            .map(|(link, address, _)| (link.ifindex, *address))
            .collect();
        Some(Self {
            relays: if has_lan && learner.is_none() {
                lan.clone()
            } else {
                Vec::new()
            },
            lan,
            ftp_port: None,
            overflow: None,
            has_upnp: has_lan && knows_ports && has_miniupnpd(),
            wan: wan.ifindex,
            ends: Ends {
                local: known.ipv6.value,
                remote: known.aftr.value,
            },
            adds_local: matches!(known.ipv6.source, Source::Option94 | Source::Option96)
                && !underlay.has(known.ipv6.value),
            mtu: config
                .mtu
                .unwrap_or(wan.mtu.clamp(1280, 65_000) - HEADER_LEN as u32),
            metric: config.metric,
            is_router: config.mode != Mode::Host,
            nat: learner.map(|learner| Nat {
                address: learner.address,
                echoes_follow: learner.last_told,
                ports: learner
                    .sets()
                    .map(|set| set.map(|fact| fact.value).filter(is_restricted)),
            }),
            forwards: config.forwards.clone(),
        })
    }

    /// The tunnel's address, with its prefix length.
    pub(crate) fn address(&self) -> (Ipv4Addr, u8) {
        self.nat.map_or((B4_IPV4, 29), |nat| (nat.address, 32))
    }

    /// The MTU of the default route, if it is not the tunnel's.
    pub(crate) fn route_mtu(&self) -> Option<u32> {
        self.overflow.as_ref().map(|_| FULL_SIZE)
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

    /// Whether a connection may go on, given its source in the LAN and its source in the tunnel.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{plan, LAN, PUBLIC};

    const TCP: u8 = 6;

    fn end(text: &str) -> SocketAddrV4 {
        text.parse().unwrap()
    }

    #[test]
    fn regular_ds_lite_relays_requests_and_a_port_set_serves_them_itself() {
        let (regular, stateless) = (plan("", None), plan("", Some("1024-2047")));
        assert_eq!(
            (regular.address(), regular.has_upnp),
            ((B4_IPV4, 29), false)
        );
        assert_eq!(regular.relays, [(LAN, Ipv4Addr::new(10, 0, 0, 1))]);
        assert_eq!(
            (stateless.address(), stateless.has_upnp),
            ((PUBLIC, 32), true)
        );
        assert_eq!(stateless.relays, []);
        assert_eq!(plan("port-mapping = false", None).relays, []);
    }

    #[test]
    fn the_mtu_leaves_room_for_the_outer_header() {
        assert_eq!(plan("", None).mtu, 1460);
        assert_eq!(plan("mtu = 1400", None).mtu, 1400);
    }

    #[test]
    fn only_connections_and_forwards_inside_the_set_stay() {
        let forwards =
            r#"forward = ["tcp 192.0.2.1 1080 to 10.0.0.2:80", "tcp 192.0.2.1 80 to 10.0.0.2"]"#;
        let (plan, host) = (plan(forwards, Some("1024-2047")), end("10.0.0.2:80"));
        assert_eq!(
            plan.forwards().collect::<Vec<_>>(),
            [(Protocol::Tcp, end("192.0.2.1:1080"), host)]
        );
        assert!(plan.permits(TCP, host, end("192.0.2.1:2047")));
        assert!(!plan.permits(TCP, host, end("192.0.2.1:2048")));
        assert!(!plan.permits(TCP, host, end("192.0.2.2:2047")));
    }
}
