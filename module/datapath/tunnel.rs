// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends packets to a B4.

use core::net::Ipv6Addr;

use super::{routes, Path};
use crate::engine::counters::Reason;
use crate::engine::nat::Holder;
use crate::engine::packet::{ipv6, Packet};
use crate::sys::route6::{Route, SendError};
use crate::sys::skb::{Readable, SkBuff};

/// The deepest nesting of transmissions, which allows one tunnel above the device. Each takes its
/// share of the kernel's stack.
const MAX_TRANSMIT_DEPTH: i32 = 3;

#[inline(always)]
pub(super) fn is_nested_too_deep(path: &Path<'_>) -> bool {
    path.device.transmit_depth() > MAX_TRANSMIT_DEPTH
}

/// The outer header for a subscriber's packet.
#[inline(always)]
pub(super) fn header(
    path: &Path<'_>,
    holder: Holder<'_>,
    tunnel: ipv6::Tunnel,
    packet: &Packet,
) -> ipv6::Header {
    ipv6::Header {
        flow_label: packet.flow_label(path.aftr.flow_key),
        ..ipv6::Header::toward(tunnel, path.context().marked(holder, packet.ip.tos))
    }
}

/// The longest tunnel packet that reaches a B4 of `holder` in one piece.
#[inline(always)]
pub(super) fn mtu(path: &Path<'_>, route_mtu: u32, holder: Holder<'_>, b4: Ipv6Addr) -> u16 {
    let learned = path.aftr.path_mtus.get(&path.context(), holder, b4);
    path.settings
        .mtu_along(route_mtu)
        .min(learned.unwrap_or(u16::MAX))
}

impl From<SendError> for Reason {
    fn from(error: SendError) -> Self {
        match error {
            SendError::NoMemory => Self::NoMemory,
            SendError::Refused => Self::OutputFailed,
        }
    }
}

/// The route to a B4, for packets with one outer header.
#[derive(Clone)]
pub(super) struct TunnelRoute<'a> {
    outer: ipv6::Header,
    route: Route<'a>,
}

impl<'a> TunnelRoute<'a> {
    /// Finds the route for the header `outer`. `mark` gives the packet's firewall mark.
    #[inline(always)]
    pub(super) fn find(
        path: &Path<'a>,
        outer: &ipv6::Header,
        mark: impl FnOnce() -> u32,
    ) -> Result<Self, Reason> {
        let route = routes::find(path, outer, mark).ok_or(Reason::NoRoute)?;
        if route.is_circular() || is_nested_too_deep(path) {
            return Err(Reason::Loop);
        }
        Ok(Self {
            outer: *outer,
            route,
        })
    }

    /// The longest tunnel packet that reaches the B4, which is one of `holder`, in one piece.
    pub(super) fn mtu(&self, path: &Path<'_>, holder: Holder<'_>) -> u16 {
        mtu(path, self.route.mtu(), holder, self.outer.destination)
    }

    /// Whether a driver would get this packet whole, though it is too long for IPv6's length field.
    ///
    /// Drivers that take BIG TCP need not expect it inside a tunnel.
    #[inline(always)]
    pub(super) fn would_offload_big_tcp(&self, packet: &Packet) -> bool {
        let len = packet.ip.total_len;
        len > u16::MAX.into() && len < self.route.interface().gso_max_size() as usize
    }

    /// Puts the outer header in front of a packet, and sends it. With an MTU, the packet is
    /// fragmented to fit. Without one, it must fit.
    #[inline(always)]
    pub(super) fn send(
        self,
        skb: SkBuff,
        transport_offset: usize,
        mtu: Option<u16>,
    ) -> Result<(), Reason> {
        let header = self.outer.to_bytes(skb.size());
        self.route
            .send(&header, skb, transport_offset, mtu.unwrap_or(0))
            .map_err(Reason::from)
    }
}
