// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The B4's ip6tnl device.

use std::net::{Ipv4Addr, Ipv6Addr};

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{Ifla, IflaInfo, RtScope, RtTable, Rta, Rtm, Rtn, Rtprot};
use neli::types::Buffer;
use nix::errno::Errno;

use super::placement::PROTOCOL;
use super::route::{attribute, link_message, name_attribute, octets, route_message, Rtnetlink};
use crate::error::{Error, Result};

/// The link group that marks a tunnel as ours. Unlike an alias, it is set with the device's creation.
pub const TUNNEL_GROUP: u32 = 157;

/// Attributes of `if_tunnel.h`, for which neli has no names.
const LOCAL: u16 = 2;
const REMOTE: u16 = 3;
const HOP_LIMIT: u16 = 4;
const FLAGS: u16 = 8;
const PROTO: u16 = 9;

/// The attribute of `rtnetlink.h` for the MTU among a route's metrics.
const RTAX_MTU: u16 = 2;

/// The tunnel sends no encapsulation limit, which many AFTRs refuse, and copies the inner traffic
/// class.
const TUNNEL_FLAGS: u32 = 0x1 | 0x2;
const IPIP: u8 = 4;

/// The two addresses of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub local: Ipv6Addr,
    pub remote: Ipv6Addr,
}

impl Rtnetlink {
    /// Makes a tunnel, or changes the ends of one that exists.
    pub fn set_tunnel(&mut self, name: &str, ends: Ends, is_new: bool) -> Result<()> {
        let options = [
            (LOCAL, octets(ends.local.into())),
            (REMOTE, octets(ends.remote.into())),
            (HOP_LIMIT, vec![64].into()),
            (FLAGS, TUNNEL_FLAGS.to_ne_bytes().to_vec().into()),
            (PROTO, vec![IPIP].into()),
        ];
        let mut data = attribute(IflaInfo::Data, Buffer::new())?;
        for (kind, value) in options {
            data = data
                .nest(&attribute(Ifla::from(kind), value)?)
                .map_err(Error::netlink)?;
        }
        let kind = attribute(IflaInfo::Kind, "ip6tnl")?;
        let info = attribute(Ifla::Linkinfo, Buffer::new())?
            .nest(&kind)
            .and_then(|info| info.nest(&data));
        let attrs = [
            name_attribute(name)?,
            attribute(Ifla::Group, TUNNEL_GROUP)?,
            info.map_err(Error::netlink)?,
        ];
        let flags = if is_new {
            NlmF::CREATE | NlmF::EXCL
        } else {
            NlmF::empty()
        };
        let cause =
            match self
                .0
                .exchange(Rtm::Newlink.into(), flags, link_message(0, attrs)?, |_| {
                    Ok(())
                }) {
                Err(error) if error.is_errno(Errno::EOPNOTSUPP) => {
                    "the kernel has no ip6_tunnel".into()
                }
                Err(error) if error.is_errno(Errno::EEXIST) => {
                    format!("another tunnel joins {} and {}", ends.local, ends.remote)
                }
                result => return result,
            };
        Err(Error::NotApplied(format!("cannot make {name}: {cause}")))
    }

    pub fn set_mtu(&mut self, ifindex: u32, mtu: u32) -> Result<()> {
        let request = link_message(ifindex, [attribute(Ifla::Mtu, mtu)?])?;
        self.0
            .exchange(Rtm::Setlink.into(), NlmF::empty(), request, |_| Ok(()))
    }

    /// Adds an IPv4 route behind any with the same metric, or removes it. With an `mtu`, the route
    /// takes longer packets than its device does.
    pub fn set_tunnel_route(
        &mut self,
        ifindex: u32,
        (address, len): (Ipv4Addr, u8),
        metric: u32,
        mtu: Option<u32>,
        is_present: bool,
    ) -> Result<()> {
        let mut attrs = vec![
            attribute(Rta::Dst, &address.octets()[..])?,
            attribute(Rta::Oif, ifindex)?,
            attribute(Rta::Priority, metric)?,
        ];
        if let Some(mtu) = mtu {
            let metrics =
                attribute(Rta::Metrics, Buffer::new())?.nest(&attribute(Rta::from(RTAX_MTU), mtu)?);
            attrs.push(metrics.map_err(Error::netlink)?);
        }
        let request = route_message(address.into(), len)
            .rtm_table(RtTable::Main)
            .rtm_protocol(Rtprot::from(PROTOCOL))
            .rtm_scope(RtScope::Link)
            .rtm_type(Rtn::Unicast)
            .rtattrs(attrs.into_iter().collect());
        self.change_route(request, is_present.then_some(NlmF::APPEND))
    }
}
