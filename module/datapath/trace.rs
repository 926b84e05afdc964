// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells `trace` what the network around the device would do with a packet.

use core::net::Ipv4Addr;

use super::tunnel::{self, TunnelRoute};
use super::{fast, routes, vrf, Path};
use crate::device::Aftr;
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{Context, Holder, Translation};
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::{ipv4, set_field, Packet};
use crate::engine::table::Lookup;
use crate::engine::verdict::downstream::Delivery;
use crate::engine::verdict::fast::{self as judge, Candidate};
use crate::engine::verdict::trace::Network;
use crate::engine::verdict::upstream::try_to_translate;
use crate::interfaces::Indexes;
use crate::sys::interface::Interface;
use crate::sys::net::Device;
use crate::sys::route4;
use crate::sys::skb::SkBuff;

/// The routes and interfaces around a device.
pub struct KernelNetwork<'a> {
    /// The device's state.
    pub aftr: &'a Aftr,
    /// The device.
    pub device: &'a Device<'a>,
    /// Whether the device's options switch the fast path on.
    pub has_fast_path: bool,
}

impl KernelNetwork<'_> {
    fn path(&self, direction: Direction) -> Path<'_> {
        Path {
            dry_run: true,
            ..Path::new(self.aftr, self.device, direction)
        }
    }

    /// `translation` is what the NAT would make of the packet under its subscriber's lock. The caller finds
    /// that, so that the NAT's deep calls do not run on top of this function's large frame.
    #[inline(never)]
    fn is_fast_upstream(
        &self,
        tunnel: Tunnel,
        candidate: &Candidate,
        translation: Option<Translation<'_>>,
    ) -> Option<()> {
        let path = self.path(Direction::Upstream);
        let to_b4 = ipv6::Header::toward(tunnel, 0);
        // A trace does not say where a packet arrives. The way back to its B4 is the best guess.
        let arrival = routes::find(&path, &to_b4, || 0)?.interface();
        is_hooked(&self.aftr.interfaces.fast_access, arrival).then_some(())?;
        let outer = ipv6::Header {
            source: tunnel.b4,
            destination: tunnel.aftr,
            ..to_b4
        };
        let (cx, packet) = (&path.context(), &candidate.packet);
        let row = path.table.owner_from(Lookup::default(), packet.source()?);
        let leaves_with = match row.filter(|row| !row.has_state()) {
            Some(row) => (None, judge::upstream(cx, &outer, candidate, row)?.tos),
            None => {
                let (rewrite, to) =
                    judge::upstream_translated(cx, &outer, candidate, Lookup::default(), || {
                        translation
                    })?;
                (Some(to.source), rewrite.tos)
            }
        };
        let mut cache = fast::upstream::Cache::default();
        let mut planner = fast::upstream::Planner::new(&path, &mut cache);
        (planner.plan(candidate, leaves_with, &mut headers_of(packet)?, 0)).map(drop)
    }

    #[inline(never)]
    fn is_fast_downstream(&self, candidate: &Candidate) -> Option<()> {
        let (path, ip, own) = (
            self.path(Direction::Downstream),
            &candidate.packet.ip,
            self.device.interface(),
        );
        let way_back = route4::look_up(self.device, Some(own), ip.destination, ip.source)?;
        let arrival = way_back
            .interfaces()
            .find(|&arrival| is_hooked(&self.aftr.interfaces.fast_internet, arrival))?;
        let route = route4::look_up(self.device, Some(arrival), ip.source, ip.destination)?;
        route.interfaces().find(|&interface| interface == own)?;
        let cx = &path.context();
        let row = (path.table).owner_from(Lookup::default(), candidate.packet.destination()?);
        let delivery = match row.filter(|row| !row.has_state()) {
            Some(row) => Delivery {
                holder: Holder::Row(row),
                tunnel: judge::downstream(cx, candidate, row)?,
                inside: None,
            },
            None => judge::downstream_translated(cx, candidate, Lookup::default())?,
        };
        let mut planner = fast::downstream::Planner::new(&path);
        planner.plan(candidate, &delivery, 0).map(drop)
    }
}

fn is_hooked(list: &Indexes, interface: Interface<'_>) -> bool {
    list.contains(interface) && !interface.has_rx_handler()
}

/// A buffer with the header and the ports of a packet, by which the kernel routes it.
fn headers_of(packet: &Packet) -> Option<SkBuff> {
    const LEN: usize = ipv4::HEADER_LEN + 4;
    let mut skb = SkBuff::zeroed(LEN as u16).ok()?;
    let bytes = skb.writable(LEN).ok()?.first_chunk_mut()?;
    packet.ip.write(bytes)?;
    set_field::<20, 2, LEN>(bytes, packet.source()?.port().to_be_bytes());
    set_field::<22, 2, LEN>(bytes, packet.destination()?.port().to_be_bytes());
    Some(skb)
}

impl Network for KernelNetwork<'_> {
    fn path_to(
        &self,
        _: &Context<'_>,
        packet: &Packet,
        delivery: &Delivery<'_>,
    ) -> Result<u16, Reason> {
        let path = self.path(Direction::Downstream);
        let route = TunnelRoute::find(
            &path,
            &tunnel::header(&path, delivery.holder, delivery.tunnel, packet),
            || 0,
        )?;
        Ok(route.mtu(&path, delivery.holder))
    }

    fn check_exit(&self, packet: &Packet, source: Ipv4Addr) -> Result<(), Reason> {
        match vrf::would_leak(
            &self.path(Direction::Upstream),
            source,
            packet.ip.destination,
        ) {
            true => Err(Reason::NoRoute),
            false => Ok(()),
        }
    }

    fn is_fast(&self, cx: &Context<'_>, tunnel: Option<Tunnel>, packet: &Packet) -> bool {
        let candidate = Candidate {
            packet: *packet,
            segment_size: 0,
        };
        let is_open = |direction| self.has_fast_path && fast::is_open(self.device, direction);
        match tunnel {
            Some(tunnel) => {
                is_open(Direction::Upstream)
                    && self
                        .is_fast_upstream(tunnel, &candidate, try_to_translate(cx, tunnel, packet))
                        .is_some()
            }
            None => is_open(Direction::Downstream) && self.is_fast_downstream(&candidate).is_some(),
        }
    }
}
