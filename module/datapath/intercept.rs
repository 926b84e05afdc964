// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes tunnel packets from IPv6, and gathers the IPv4 packets in them into batches.

use core::iter::once;

use super::batch::{CpuBatches, Peek, Queued};
use super::buffer::parse;
use super::{fragments, tunnel_error, upstream, vrf, Path};
use crate::engine::counters::Reason;
use crate::engine::packet::ipv6::{self, Content};
use crate::engine::packet::{ipv4, View};
use crate::engine::table::Lookup;
use crate::sys::netfilter::Incoming;
use crate::sys::skb::{Readable, SkBuff};

/// The outer header of a packet for one of the device's addresses, and what follows that header.
#[inline(never)]
pub(super) fn inspect(
    path: &Path<'_>,
    incoming: &mut Incoming<'_>,
) -> Option<(ipv6::Header, Result<Content, Reason>)> {
    let outer = ipv6::Header::parse(View::new(incoming.head(), incoming.size())).ok()?;
    path.table
        .terminates(outer.destination, &path.settings.local)
        .then(|| {
            let find =
                |view: View<'_>| Content::find(outer.next_header, view.skip(ipv6::HEADER_LEN)?);
            (outer, parse(incoming, find))
        })
}

/// Whether the packet is a fragment that [`intercept`] will take.
pub(super) fn reassembles(path: &Path<'_>, incoming: &mut Incoming<'_>) -> bool {
    !ipv6::carries_ipv4_directly(incoming.head())
        && matches!(
            inspect(path, incoming),
            Some((_, Ok(Content::Fragment(..))))
        )
}

/// A packet that has been taken out of the tunnel.
pub(super) struct Tunnelled {
    outer: ipv6::Header,
}

impl Queued for Tunnelled {
    type Cache = ();

    fn handle_all(
        path: &Path<'_>,
        (): &mut (),
        packets: impl Iterator<Item = (SkBuff, Self, Lookup)>,
    ) {
        path.device.receive_together(|device| {
            let path = &Path { device, ..*path };
            packets.for_each(|(skb, Tunnelled { outer }, lookup)| {
                upstream::handle(path, skb, &outer, lookup)
            });
        });
    }
}

/// Takes the tunnel packets for the device's addresses, and leaves all others to the host.
pub(super) fn intercept(path: &Path<'_>, mut incoming: Incoming<'_>) {
    let outer = ipv6::Header::parse(View::new(incoming.head(), incoming.size()));
    match outer {
        Ok(outer)
            if !path
                .table
                .terminates(outer.destination, &path.settings.local) => {}
        Ok(outer) if outer.next_header == ipv4::IPIP && path.device.is_running() => {
            match admit(path, &mut incoming, &outer) {
                Ok(()) => decapsulate(path, incoming.steal(), outer, ipv6::HEADER_LEN),
                Err(reason) => path.discard(incoming.steal(), reason, None),
            }
        }
        _ => intercept_any(path, incoming),
    }
}

#[inline(never)]
fn intercept_any(path: &Path<'_>, mut incoming: Incoming<'_>) {
    let Some((outer, content)) = inspect(path, &mut incoming) else {
        return;
    };
    let carried = match content {
        Ok(Content::Other) => return,
        Ok(Content::Icmpv6(offset)) => {
            return tunnel_error::intercept(path, incoming, &outer, offset)
        }
        _ if !path.device.is_running() => {
            return path.discard(incoming.steal(), Reason::DeviceDown, None)
        }
        Err(reason) => return path.discard_from(outer.source, incoming.steal(), reason),
        Ok(content) => match (admit(path, &mut incoming, &outer), content) {
            (Err(reason), _) => return path.discard(incoming.steal(), reason, None),
            (Ok(()), Content::Fragment(offset, header)) => {
                fragments::gather_ipv6(path, incoming.steal(), &outer, offset, header)
            }
            (Ok(()), Content::Ipv4(offset)) => Some((incoming.steal(), outer, offset)),
            (Ok(()), _) => None,
        },
    };
    if let Some((skb, outer, offset)) = carried {
        decapsulate(path, skb, outer, offset);
    }
}

/// Checks that a tunnel packet has come by the underlay, and as IPsec policy demands.
fn admit(path: &Path<'_>, incoming: &mut Incoming<'_>, outer: &ipv6::Header) -> Result<(), Reason> {
    let interface = incoming.interface();
    if !vrf::is_in_underlay(path, interface) && !vrf::is_leaked_to(path, interface, outer.tunnel())
    {
        return Err(Reason::WrongUnderlay);
    }
    match path.device.net().has_ipsec() {
        true => check_ipsec(incoming),
        false => Ok(()),
    }
}

#[inline(never)]
fn check_ipsec(incoming: &mut Incoming<'_>) -> Result<(), Reason> {
    // A fragment may hide its protocol behind other headers, and a policy for tunnels must not miss it.
    if !ipv6::carries_ipv4_directly(incoming.head()) {
        ipv6::mark_as_carrying_ipv4(incoming.writable(ipv6::HEADER_LEN)?);
    }
    incoming
        .satisfies_ipsec()
        .then_some(())
        .ok_or(Reason::IpsecPolicy)
}

/// Takes the IPv4 packet at `offset` out of the tunnel, and adds it to the batch.
fn decapsulate(path: &Path<'_>, mut skb: SkBuff, outer: ipv6::Header, offset: usize) {
    let decapsulated = match skb.has_unfinished_checksum_within(offset) {
        true => Err(Reason::Malformed),
        false => skb.decapsulate(offset).map_err(Reason::from),
    };
    if let Err(reason) = decapsulated {
        return path.discard_from(outer.source, skb, reason);
    }
    let peek = Peek::upstream(skb.head(), outer.source);
    match CpuBatches::enter(&path.aftr.per_cpu.upstream, path) {
        Some(mut locked) => {
            locked
                .batches
                .general
                .add(path, locked.cpu, skb, Tunnelled { outer }, peek)
        }
        None => handle_alone(path, skb, outer),
    }
}

#[inline(never)]
fn handle_alone(path: &Path<'_>, skb: SkBuff, outer: ipv6::Header) {
    Tunnelled::handle_all(
        path,
        &mut (),
        once((skb, Tunnelled { outer }, Lookup::default())),
    );
}
