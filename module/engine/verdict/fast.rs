// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets for the fast path, which forwards ordinary TCP and UDP of stateless rows.
//!
//! The fast path refuses nothing and answers nothing. Where these functions give `None`, the
//! general path gets the packet as it came. Otherwise the general path would have forwarded the
//! same bytes.

use core::net::Ipv4Addr;

use super::identifiers::{may_collide, SAFE_SIZE};
use super::{downstream, upstream};
use crate::engine::nat::Context;
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::{ecn, Packet};
use crate::engine::ports::PortSet;
use crate::engine::table::RowRef;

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
    /// DSCP and ECN after decapsulation.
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
    is_ordinary.then_some(Rewrite { tos, identifiers })
}

/// The tunnel of a packet from the Internet whose destination `row` holds.
#[inline(always)]
pub fn downstream(cx: &Context<'_>, candidate: &Candidate, row: RowRef<'_>) -> Option<Tunnel> {
    downstream::stateless_tunnel(cx, &candidate.packet, row).filter(|_| candidate.packet.ip.ttl > 1)
}
