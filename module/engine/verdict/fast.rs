// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets for the fast path, which forwards ordinary TCP and UDP: that of stateless rows, and
//! that of the NAT.
//!
//! The fast path refuses nothing and answers nothing. Where these functions give `None`, the
//! general path gets the packet as it came. Otherwise the general path would have forwarded the
//! same bytes.

use core::net::Ipv4Addr;

use super::downstream::{self, Delivery};
use super::identifiers::{may_collide, SAFE_SIZE};
use super::upstream;
use crate::engine::alg::Alg;
use crate::engine::counters::Direction;
use crate::engine::nat::{Context, Holder, Translation};
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::{ecn, Packet};
use crate::engine::ports::PortSet;
use crate::engine::table::{Lookup, RowRef};

/// A packet that [`Packet::parse_padded`] has accepted, or an aggregate of such packets.
#[derive(Clone, Copy)]
pub struct Candidate {
    /// The headers.
    pub packet: Packet,
    /// The length of the payload in each packet of an aggregate. 0 for a single packet.
    pub segment_size: u16,
}

impl Candidate {
    /// Whether each packet on the wire has at most `mtu` bytes.
    #[inline(always)]
    pub fn fits(&self, mtu: u32) -> bool {
        let Packet { ip, payload } = &self.packet;
        let longest = match self.segment_size {
            0 => ip.total_len,
            size => ip
                .header_len
                .wrapping_add(payload.header_len())
                .wrapping_add(size.into()),
        };
        longest <= mtu as usize
    }
}

/// What changes in the header of an upstream packet, besides its TTL.
#[derive(Clone, Copy)]
pub struct Rewrite {
    /// DSCP and ECN after decapsulation and marking.
    pub tos: u8,
    /// The set from which the packet gets a new identifier, if it needs one.
    pub identifiers: Option<PortSet>,
}

/// Whether the address belongs to a network that only the operator's firewall may open to
/// subscribers: private, shared (RFC 6598) or link-local.
#[inline(always)]
fn is_internal(address: Ipv4Addr) -> bool {
    address.is_private()
        || address.is_link_local()
        || matches!(address.octets(), [100, 64..=127, ..])
}

/// Judges a packet that came under `outer`, and whose source `row` holds.
#[inline(always)]
pub fn upstream(
    cx: &Context<'_>,
    outer: &ipv6::Header,
    candidate: &Candidate,
    row: RowRef<'_>,
) -> Option<Rewrite> {
    let ip = &candidate.packet.ip;
    let tos = ecn::decapsulated(outer.traffic_class, ip.tos)?;
    let is_at_risk = !ip.dont_fragment && !candidate.fits(SAFE_SIZE.into());
    let identifiers = is_at_risk
        .then(|| row.ports())
        .filter(|&ports| may_collide(ip, ports));
    let is_ordinary = !is_internal(ip.destination)
        // The segments of an aggregate would need an identifier each.
        && (identifiers.is_none() || candidate.segment_size == 0)
        // The kernel refuses this source on any real interface.
        && !outer.source.is_loopback()
        && upstream::is_stateless(cx, outer.tunnel(), &candidate.packet, row);
    let tos = cx.marked(Holder::Row(row), tos);
    is_ordinary.then_some(Rewrite { tos, identifiers })
}

/// The tunnel of a packet from the Internet whose destination `row` holds.
#[inline(always)]
pub fn downstream(cx: &Context<'_>, candidate: &Candidate, row: RowRef<'_>) -> Option<Tunnel> {
    downstream::stateless_tunnel(cx, &candidate.packet, row).filter(|_| candidate.packet.ip.ttl > 1)
}

/// Judges a packet of the NAT that came under `outer`. `lookup` may have found its mapping's row.
///
/// Unless the flow is established, `under_the_lock` is asked, and must call [`upstream::try_to_translate`].
#[inline(always)]
pub fn upstream_translated<'a>(
    cx: &Context<'a>,
    outer: &ipv6::Header,
    candidate: &Candidate,
    lookup: Lookup,
    under_the_lock: impl FnOnce() -> Option<Translation<'a>>,
) -> Option<(Rewrite, Translation<'a>)> {
    let (packet, ip) = (&candidate.packet, &candidate.packet.ip);
    let tos = ecn::decapsulated(outer.traffic_class, ip.tos)?;
    let is_ordinary = !is_internal(ip.destination)
        && (ip.dont_fragment || candidate.segment_size == 0)
        && !outer.source.is_loopback()
        && Alg::of(packet, Direction::Upstream).is_none();
    is_ordinary.then_some(())?;
    let to = upstream::translate_established(cx, outer.tunnel(), packet, lookup)
        .or_else(under_the_lock)?;
    let (tos, identifiers) = (cx.marked(to.holder, tos), to.identifiers(ip));
    Some((Rewrite { tos, identifiers }, to))
}

/// Judges a packet from the Internet for the NAT. `lookup` may have found its row.
#[inline(always)]
pub fn downstream_translated<'a>(
    cx: &Context<'a>,
    candidate: &Candidate,
    lookup: Lookup,
) -> Option<Delivery<'a>> {
    let packet = &candidate.packet;
    (packet.ip.ttl > 1 && Alg::of(packet, Direction::Downstream).is_none()).then_some(())?;
    downstream::deliver_established(cx, packet, lookup)
}
