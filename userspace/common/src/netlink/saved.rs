// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Saves an interface's addresses and routes and puts them back, as `ip route save` and `restore` do.

use std::net::IpAddr;

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{RtAddrFamily, Rta, Rtm};
use neli::types::Buffer;
use neli::{Size, ToBytes};
use nix::errno::Errno;
use nix::libc::{RTA_GATEWAY, RTA_MULTIPATH, RTA_VIA, RTPROT_KERNEL};
use sdaftr_engine::netlink::attr::Attrs;

use super::placement::address_message;
use super::route::{attribute, route_message, Rtnetlink};
use crate::error::{Error, Result};
use crate::netlink::socket::until_whole;

/// Offsets in `struct rtmsg`.
const ROUTE_PROTOCOL: usize = 5;
const ROUTE_FLAGS: std::ops::Range<usize> = 8..12;

/// The one flag of a next hop that a request may carry. The others report the next hop's state.
const RTNH_F_ONLINK: u8 = 4;

const RTA_NH_ID: u16 = 30;

/// An interface's addresses and routes, as the kernel's own messages, which it takes again as
/// requests.
pub(super) struct Saved {
    ifindex: u32,
    addresses: Vec<Vec<u8>>,
    routes: Vec<Vec<u8>>,
}

impl Rtnetlink {
    /// Saves what a change of the interface's master would flush. That leaves out IPv4 addresses,
    /// and the routes that the kernel makes for addresses. Routes by next-hop objects or several
    /// next hops are left to their daemon.
    pub(super) fn save(&mut self, ifindex: u32) -> Result<Saved> {
        let addresses = until_whole(|| {
            let request = address_message(RtAddrFamily::Inet6, ifindex, 0).build();
            self.dump(Rtm::Getaddr, request.map_err(Error::netlink)?)
        })?;
        let mut routes = Vec::new();
        for any in [IpAddr::from([0; 4]), IpAddr::from([0; 16])] {
            routes.extend(until_whole(|| {
                let request = route_message(any, 0)
                    .rtattrs([attribute(Rta::Oif, ifindex)?].into_iter().collect());
                self.dump(Rtm::Getroute, request.build().map_err(Error::netlink)?)
            })?);
        }
        routes.retain(|route| {
            route.len() >= ROUTE_FLAGS.end
                && route[ROUTE_PROTOCOL] != RTPROT_KERNEL
                && !has_any(route, [RTA_NH_ID, RTA_MULTIPATH])
        });
        // A gateway must be reachable before a route can name it.
        routes.sort_by_key(|route| has_any(route, [RTA_GATEWAY, RTA_VIA]));
        for route in &mut routes {
            let kept = u32::from(RTNH_F_ONLINK).to_ne_bytes();
            for (byte, kept) in route[ROUTE_FLAGS].iter_mut().zip(kept) {
                *byte &= kept;
            }
        }
        Ok(Saved {
            ifindex,
            addresses,
            routes,
        })
    }

    /// Adds the saved addresses and routes that are missing.
    pub(super) fn restore(&mut self, saved: &Saved) -> Result<()> {
        for address in &saved.addresses {
            self.add_again(Rtm::Newaddr, address)?;
        }
        for (address, _) in self.addresses(saved.ifindex)? {
            self.wait_until_local(saved.ifindex, address)?;
        }
        let mut routes = saved.routes.iter();
        routes.try_for_each(|route| self.add_again(Rtm::Newroute, route))
    }

    fn dump(&mut self, kind: Rtm, request: impl Size + ToBytes) -> Result<Vec<Vec<u8>>> {
        let mut messages = Vec::new();
        self.0.exchange(kind.into(), NlmF::DUMP, request, |reply| {
            messages.push(reply.to_vec());
            Ok(())
        })?;
        Ok(messages)
    }

    fn add_again(&mut self, kind: Rtm, message: &[u8]) -> Result<()> {
        let request = Buffer::from(message);
        match self
            .0
            .exchange(kind.into(), NlmF::CREATE, request, |_| Ok(()))
        {
            Err(error) if error.is_errno(Errno::EEXIST) => Ok(()),
            Err(Error::Refused { errno, message }) => Err(Error::Refused {
                errno,
                message: format!("an address or route of the device cannot move: {message}"),
            }),
            result => result,
        }
    }
}

fn has_any(route: &[u8], kinds: [u16; 2]) -> bool {
    let mut attrs = Attrs(&route[ROUTE_FLAGS.end..]).iter();
    attrs.any(|(kind, _)| kinds.contains(&kind))
}
