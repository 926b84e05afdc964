// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds for how wide a prefix of destinations a look-up would give the same route.
//!
//! C header: `include/net/ip6_fib.h`

use core::net::Ipv6Addr;
use core::ptr::NonNull;

use crate::sys::bindings as c;
use crate::sys::net::Device;

const ADDRESS_BITS: u32 = 128;

/// The length of a prefix around `destination` whose addresses all take this route, from any
/// source and with any flow label and mark, until the cache's generation changes.
///
/// # Safety
///
/// `dst` must be a valid result of a look-up of `destination` in the device's namespace.
pub(super) unsafe fn of(
    dst: *mut c::dst_entry,
    destination: Ipv6Addr,
    device: &Device<'_>,
) -> Option<u32> {
    let net = device.net().as_raw();
    // SAFETY: By the function's contract, and the device proves a read-side section.
    let depends_on_more =
        unsafe { c::fib6_has_custom_rules(net) || c::xfrm_has_out_policies(net) || !is_plain(dst) };
    if depends_on_more {
        return None;
    }
    // Without rules, a look-up tries these two tables.
    [c::RT_TABLE_LOCAL, c::RT_TABLE_MAIN]
        .into_iter()
        .try_fold(0, |len: u32, id| {
            // SAFETY: The namespace is valid, and its tables live as long.
            let table = NonNull::new(unsafe { c::fib6_get_table(net, id) })?;
            // SAFETY: As above.
            Some(len.max(unsafe { bits_examined(&mut (*table.as_ptr()).tb6_root, destination) }?))
        })
}

/// Whether the route has one next hop, which has no exceptions for single destinations.
///
/// # Safety
///
/// `dst` must be a valid IPv6 entry, and the caller in a read-side section.
unsafe fn is_plain(dst: *mut c::dst_entry) -> bool {
    // SAFETY: By the function's contract. A route is freed a grace period after its entries let
    // go of it, and holds its own next hop unless `nh` is set. An IPsec bundle
    // lacks `RTF_PCPU`.
    unsafe {
        let route = c::rt6_from(dst);
        c::rt6_flags(dst) & c::RTF_PCPU != 0
            && !route.is_null()
            // An entry of a next-hop object does not notice that its route has been deleted.
            && (*route).nh.is_null()
            && c::fib6_nsiblings(route) == 0
            && !c::fib6_has_exceptions(route)
    }
}

/// How many leading bits of an address decide its way down a tree.
///
/// # Safety
///
/// `node` must be the root of a table, and the caller in a read-side section.
unsafe fn bits_examined(mut node: *mut c::fib6_node, address: Ipv6Addr) -> Option<u32> {
    let bytes = address.octets();
    // SAFETY: Nodes and routes are freed a grace period after they leave the tree. A change that
    // this walk misses is followed by a new generation.
    unsafe {
        loop {
            let depth = u32::from((*node).fn_bit);
            // Even a node without routes has one as its leaf, to stand for its prefix.
            let leaf = NonNull::new(c::fib6_node_leaf(node))?.as_ptr();
            let prefix = u128::from_be_bytes((*leaf).fib6_dst.addr.in6_u.u6_addr8);
            let shared = (prefix ^ u128::from(address)).leading_zeros();
            if shared < depth {
                return shared.checked_add(1);
            } else if c::fib6_node_has_subtree(node) {
                return None;
            }
            let children = [c::fib6_node_left(node), c::fib6_node_right(node)];
            if depth >= ADDRESS_BITS || children.iter().all(|child| child.is_null()) {
                return Some(depth);
            }
            let is_set = bytes.get(depth as usize / 8)? & (0x80 >> (depth % 8)) != 0;
            node = *children.get(usize::from(is_set))?;
            if node.is_null() {
                return depth.checked_add(1);
            }
        }
    }
}
