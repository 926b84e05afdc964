// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The addresses and routes that sdaftr's programs add. These carry the project's protocol number,
//! which marks them as "ours".

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{Ifa, IfaF, Iff, RtAddrFamily, RtScope, RtTable, Rta, Rtm, Rtn, Rtprot};
use neli::rtnl::{Ifaddrmsg, IfaddrmsgBuilder, IfinfomsgBuilder, Rtmsg, RtmsgBuilder};
use nix::errno::Errno;

use super::route::{attribute, octets, route_message, Destination, Rtnetlink};
use super::socket::parse;
use crate::error::{Error, Result};
use crate::netlink::socket::until_whole;
use crate::prefix::Prefix;

/// The project's protocol number for routes and addresses. The kernel's `rtnetlink.h` leaves it
/// unassigned.
pub(super) const PROTOCOL: u8 = 157;

/// neli has no name for `IFA_PROTO`.
const ADDRESS_PROTOCOL: Ifa = Ifa::UnrecognizedConst(11);

const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);

pub const MAIN_TABLE: u32 = 254;

/// A route to a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub table: u32,
    pub prefix: Prefix,
}

/// An address of a device.
pub struct Address {
    pub ifindex: u32,
    pub address: IpAddr,
    pub len: u8,
    pub is_ours: bool,
    pub is_tentative: bool,
    pub is_deprecated: bool,
    pub is_temporary: bool,
}

impl Rtnetlink {
    pub fn set_up(&mut self, ifindex: u32, is_up: bool) -> Result<()> {
        let request = IfinfomsgBuilder::default()
            .ifi_family(RtAddrFamily::Unspecified)
            .ifi_index(ifindex as i32)
            .ifi_flags(if is_up { Iff::UP } else { Iff::empty() })
            .ifi_change(Iff::UP)
            .build();
        self.0.exchange(
            Rtm::Setlink.into(),
            NlmF::empty(),
            request.map_err(Error::netlink)?,
            |_| Ok(()),
        )
    }

    /// A device's IPv6 addresses, and whether each is ours.
    pub fn addresses(&mut self, ifindex: u32) -> Result<Vec<(Ipv6Addr, bool)>> {
        let found = self.dump_addresses(address_message(RtAddrFamily::Inet6, ifindex, 0))?;
        let found = found.into_iter().filter_map(|found| match found.address {
            IpAddr::V6(address) => Some((address, found.is_ours)),
            IpAddr::V4(_) => None,
        });
        Ok(found.collect())
    }

    /// The addresses of every device, in both families.
    pub fn all_addresses(&mut self) -> Result<Vec<Address>> {
        until_whole(|| self.dump_addresses(address_message(RtAddrFamily::Unspecified, 0, 0)))
    }

    fn dump_addresses(&mut self, request: IfaddrmsgBuilder) -> Result<Vec<Address>> {
        let (request, mut found) = (request.build().map_err(Error::netlink)?, Vec::new());
        self.0
            .exchange(Rtm::Getaddr.into(), NlmF::DUMP, request, |reply| {
                let reply: Ifaddrmsg = parse(reply)?;
                let attrs = reply.rtattrs().get_attr_handle();
                let payload = |kind| {
                    attrs
                        .get_attribute(kind)
                        .map(|attr| attr.rta_payload().as_ref())
                };
                let address = payload(Ifa::Local)
                    .or(payload(Ifa::Address))
                    .and_then(read_address);
                found.extend(address.map(|address| Address {
                    ifindex: *reply.ifa_index(),
                    address,
                    len: *reply.ifa_prefixlen(),
                    is_ours: payload(ADDRESS_PROTOCOL) == Some(&[PROTOCOL]),
                    is_tentative: reply.ifa_flags().contains(IfaF::TENTATIVE),
                    is_deprecated: reply.ifa_flags().contains(IfaF::DEPRECATED),
                    is_temporary: reply.ifa_flags().contains(IfaF::TEMPORARY),
                }));
                Ok(())
            })?;
        Ok(found)
    }

    pub fn set_address(&mut self, ifindex: u32, address: Ipv6Addr, is_present: bool) -> Result<()> {
        self.set_prefixed_address(ifindex, address.into(), 128, is_present)
    }

    pub fn set_prefixed_address(
        &mut self,
        ifindex: u32,
        address: IpAddr,
        len: u8,
        is_present: bool,
    ) -> Result<()> {
        let attrs = [
            attribute(Ifa::Local, octets(address))?,
            attribute(ADDRESS_PROTOCOL, PROTOCOL)?,
        ];
        let (family, flags) = match address {
            IpAddr::V4(_) => (RtAddrFamily::Inet, IfaF::empty()),
            IpAddr::V6(_) => (RtAddrFamily::Inet6, IfaF::NODAD),
        };
        let request = address_message(family, ifindex, len)
            .ifa_flags(flags)
            .rtattrs(attrs.into_iter().collect())
            .build();
        let (kind, flags) = match is_present {
            true => (Rtm::Newaddr, NlmF::CREATE | NlmF::EXCL),
            false => (Rtm::Deladdr, NlmF::empty()),
        };
        self.0
            .exchange(kind.into(), flags, request.map_err(Error::netlink)?, |_| {
                Ok(())
            })
    }

    /// Waits until a new address is routed as local, which the kernel does a moment after it has
    /// acknowledged the address.
    pub fn wait_until_local(&mut self, ifindex: u32, address: Ipv6Addr) -> Result<()> {
        let link = self.link_at(ifindex)?;
        let Some(link) = link.filter(|link| link.up && !address.is_unicast_link_local()) else {
            return Ok(());
        };
        let (vrf, start) = (self.vrf_of(&link)?, Instant::now());
        while self.destination_in(vrf.as_ref(), address.into())? != Destination::Local
            && start.elapsed() < ADDRESS_TIMEOUT
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Our routes to a device, in every table.
    pub fn routes(&mut self, ifindex: u32) -> Result<Vec<Route>> {
        let mut found = Vec::new();
        for any in [IpAddr::from([0; 4]), IpAddr::from([0; 16])] {
            let request = route_message(any, 0)
                .rtm_protocol(Rtprot::from(PROTOCOL))
                .rtattrs([attribute(Rta::Oif, ifindex)?].into_iter().collect());
            found.extend(self.dump_routes(any, request)?);
        }
        Ok(found)
    }

    /// The IPv6 prefixes that routes reject, in every table.
    pub fn rejected_prefixes(&mut self) -> Result<Vec<Prefix>> {
        let (any, mut found) = (IpAddr::from([0; 16]), Vec::new());
        for kind in [Rtn::Unreachable, Rtn::Blackhole, Rtn::Prohibit] {
            let routes =
                until_whole(|| self.dump_routes(any, route_message(any, 0).rtm_type(kind)))?;
            found.extend(routes.into_iter().map(|route| route.prefix));
        }
        Ok(found)
    }

    /// The routes that a request picks. `any` is the unspecified address of their family.
    fn dump_routes(&mut self, any: IpAddr, request: RtmsgBuilder) -> Result<Vec<Route>> {
        let (request, mut found) = (request.build().map_err(Error::netlink)?, Vec::new());
        self.0
            .exchange(Rtm::Getroute.into(), NlmF::DUMP, request, |reply| {
                let reply: Rtmsg = parse(reply)?;
                let attrs = reply.rtattrs().get_attr_handle();
                let bytes = attrs
                    .get_attribute(Rta::Dst)
                    .map_or(&[][..], |attr| attr.rta_payload().as_ref());
                found.push(Route {
                    table: attrs
                        .get_attr_payload_as(Rta::Table)
                        .map_err(Error::netlink)?,
                    prefix: Prefix::new(read_address(bytes).unwrap_or(any), *reply.rtm_dst_len()),
                });
                Ok(())
            })?;
        Ok(found)
    }

    /// Adds or removes a route. A new IPv4 route goes before any other for its prefix, so it takes
    /// over without a break.
    pub fn set_route(&mut self, ifindex: u32, route: Route, is_present: bool) -> Result<()> {
        let address = route.prefix.address();
        let attrs = [
            attribute(Rta::Dst, octets(address))?,
            attribute(Rta::Oif, ifindex)?,
            attribute(Rta::Table, route.table)?,
        ];
        let request = route_message(address, route.prefix.length())
            .rtm_table(RtTable::Unspec)
            .rtm_protocol(Rtprot::from(PROTOCOL))
            .rtm_scope(RtScope::Link)
            .rtm_type(Rtn::Unicast)
            .rtattrs(attrs.into_iter().collect());
        self.change_route(request, is_present.then_some(NlmF::empty()))
    }

    /// Adds a route with these flags, or without any removes it. It is no error if that is done
    /// already.
    pub(super) fn change_route(
        &mut self,
        request: RtmsgBuilder,
        adding: Option<NlmF>,
    ) -> Result<()> {
        let request = request.build();
        let (kind, flags, already) = match adding {
            Some(flags) => (Rtm::Newroute, flags | NlmF::CREATE, Errno::EEXIST),
            None => (Rtm::Delroute, NlmF::empty(), Errno::ESRCH),
        };
        match self
            .0
            .exchange(kind.into(), flags, request.map_err(Error::netlink)?, |_| {
                Ok(())
            }) {
            Err(error) if error.is_errno(already) => Ok(()),
            result => result,
        }
    }
}

fn read_address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(super) fn address_message(family: RtAddrFamily, ifindex: u32, len: u8) -> IfaddrmsgBuilder {
    IfaddrmsgBuilder::default()
        .ifa_family(family)
        .ifa_prefixlen(len)
        .ifa_scope(RtScope::Universe)
        .ifa_index(ifindex)
}
