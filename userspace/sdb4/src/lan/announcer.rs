// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the LAN's clients of PCP and NAT-PMP that their mappings may have changed
//! (RFC 7785, section 4).

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use sdaftr_engine::packet::transport::PCP_PORT;
use sdaftr_engine::ports::PortSet;
use sdaftr_protocols::{natpmp, pcp, udp4};

use crate::plan::Plan;
use crate::underlay::Underlay;
use sdaftr_common::sockets::send_raw;

const ALL_HOSTS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 1), pcp::CLIENT_PORT);

/// The pause before each announcement. Every announcement makes the clients ask again, so there are
/// fewer than the ten that RFC 6887 allows.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_millis(250),
    Duration::from_millis(500),
];

/// What the clients' mappings depend on: the tunnel's IPv6 address, and the public address with its
/// ports.
type Identity = (Ipv6Addr, Option<(Ipv4Addr, [Option<PortSet>; 2])>);

#[derive(Default)]
pub(crate) struct Announcer {
    announced: Option<Identity>,
    sent: usize,
    pub(crate) next: Option<Instant>,
}

impl Announcer {
    pub(crate) fn follow(&mut self, plan: &Plan, underlay: &Underlay) {
        let identity = Some((
            plan.ends.local,
            plan.nat.map(|nat| (nat.address, nat.ports)),
        ));
        if identity != self.announced {
            *self = Self {
                announced: identity,
                sent: 0,
                next: Some(Instant::now() + PAUSES[0]),
            };
        }
        if self.next.take_if(|time| *time <= Instant::now()).is_none() {
            return;
        }
        // An epoch of 0 says that all state is lost.
        let old = plan
            .nat
            .map(|nat| natpmp::address_response(Some(nat.address), 0));
        for message in [pcp::announcement(0)].into_iter().chain(old) {
            for (link, address, _) in &underlay.lan {
                let packet =
                    udp4::write(SocketAddrV4::new(*address, PCP_PORT), ALL_HOSTS, &message);
                // A link that is down has no clients.
                let _ = send_raw(&packet.unwrap_or_default(), *ALL_HOSTS.ip(), link.ifindex);
            }
        }
        self.sent += 1;
        self.next = PAUSES.get(self.sent).map(|&pause| Instant::now() + pause);
    }
}
