// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps tunnel packets in the underlay, and IPv4 in the device's VRF.
//!
//! Where a VRF's table has no route, Linux goes on to the main table. These checks refuse a route
//! that is found there. A route that the operator has leaked into the VRF's table counts as the
//! VRF's own.

use core::net::{Ipv4Addr, Ipv6Addr};

use super::{routes, Path};
use crate::engine::packet::ipv6;
use crate::sys::interface::Interface;
use crate::sys::route4;
use crate::sys::route6::{Flow, Route};

fn is_in(interface: Interface<'_>, underlay: u32) -> bool {
    interface.ifindex() == underlay || interface.vrf() == Some(underlay)
}

/// Whether the route of a flow to a B4 is one of the underlay's.
pub(super) fn is_of_underlay(
    path: &Path<'_>,
    b4: Ipv6Addr,
    flow: &Flow,
    route: &Route<'_>,
) -> bool {
    let Some(underlay) = flow
        .underlay
        .filter(|&underlay| !is_in(route.interface(), underlay))
    else {
        return true;
    };
    // The route leaves the underlay, which is allowed only if it was leaked into the VRF's table.
    // A route does not tell its table, since routes of several tables can share a next-hop object.
    // So the B4 is looked up again, in the VRF's table alone.
    let table = path
        .interface(underlay)
        .filter(|vrf| vrf.vrf() == Some(underlay))
        .and_then(Interface::vrf_table);
    let leaked = table.and_then(|table| Route::look_up_in(path.device, table, b4, flow));
    leaked.is_some_and(|leaked| leaked.interface() == route.interface())
}

/// Whether the interface belongs to the underlay: the interface or VRF that the option `underlay`
/// names, or the default VRF if that option is not set.
pub(super) fn is_in_underlay(path: &Path<'_>, interface: Interface<'_>) -> bool {
    match path.aftr.interfaces.underlay() {
        Some(underlay) => is_in(interface, underlay),
        None => interface.vrf().is_none(),
    }
}

/// Whether the underlay's own route to a tunnel's B4 leads into the interface's VRF. If so, the
/// B4's packets may come in there.
#[inline(never)]
pub(super) fn is_leaked_to(
    path: &Path<'_>,
    interface: Interface<'_>,
    tunnel: ipv6::Tunnel,
) -> bool {
    let way_back = routes::find(path, &ipv6::Header::toward(tunnel, 0), || 0);
    let is_foreign = interface.vrf() != underlay_vrf(path);
    is_foreign && way_back.is_some_and(|route| route.interface().vrf() == interface.vrf())
}

fn underlay_vrf(path: &Path<'_>) -> Option<u32> {
    path.interface(path.aftr.interfaces.underlay()?)?.vrf()
}

/// Whether an ICMPv6 error about a packet in the tunnel `about` may come in by the interface.
/// A router may send its error by any link of the underlay's VRF, and the host sends its own by `lo`.
pub(super) fn admits_error(path: &Path<'_>, interface: Interface<'_>, about: ipv6::Tunnel) -> bool {
    let is_missing = path
        .aftr
        .interfaces
        .underlay()
        .is_some_and(|underlay| path.interface(underlay).is_none());
    !is_missing
        && (interface.is_loopback()
            || interface.vrf() == underlay_vrf(path)
            || is_leaked_to(path, interface, about))
}

/// Whether IPv4 from a public address would leave the device's VRF by a route of the default VRF.
pub(super) fn would_leak(path: &Path<'_>, public: Ipv4Addr, destination: Ipv4Addr) -> bool {
    path.device.interface().vrf().is_some() && leaves_vrf(path, public, destination)
}

#[inline(never)]
fn leaves_vrf(path: &Path<'_>, public: Ipv4Addr, destination: Ipv4Addr) -> bool {
    let (device, own) = (path.device, path.device.interface());
    let is_foreign = route4::look_up(device, Some(own), public, destination).is_some_and(|route| {
        route.is_in_default_vrf
            && route
                .interfaces()
                .any(|interface| interface.vrf() != own.vrf())
    });
    // An operator who routes the address to the device from the default VRF has joined the two.
    let is_joined = || {
        route4::look_up(device, None, destination, public)
            .is_some_and(|route| route.interfaces().any(|interface| interface == own))
    };
    is_foreign && !is_joined()
}
