// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What IPv6's rules and tables look at when they route a packet.
//!
//! C headers: `include/net/fib_rules.h`, `include/net/ip6_fib.h`

use core::net::Ipv6Addr;
use core::ptr::{self, NonNull};

use super::in6_addr;
use crate::sys::net::Device;
use crate::sys::{bindings as c, rules};

const ADDRESS_BITS: u32 = 128;

/// The tables that a kernel without rules tries.
pub const DEFAULT_TABLES: [u32; 2] = [c::RT_TABLE_LOCAL, c::RT_TABLE_MAIN];

/// A policy routing rule.
pub struct Rule {
    /// The table that the rule names. It has none if it means that of the packet's VRF.
    pub table: Option<u32>,
    /// Whether the rule is only for received packets, or for other protocols than IPv4 in IPv6.
    pub spares_tunnels: bool,
    /// Whether the rule looks at addresses, the traffic class, the flow label or the mark.
    pub tells_flows_apart: bool,
}

/// The rules of the device's namespace.
pub fn rules<'a>(device: &'a Device<'_>) -> impl Iterator<Item = Rule> + 'a {
    // SAFETY: The namespace is valid. Its operations live as long, and are null without rules.
    let ops = unsafe { c::fib6_rules_ops(device.net().as_raw()) };
    // SAFETY: As above, and each rule is on the list of the operations.
    unsafe { rules::of(device, ops).map(move |rule| describe(ops, rule)) }
}

/// # Safety
///
/// The rule must be on the list of `ops`, which must be IPv6's.
unsafe fn describe(ops: *mut c::fib_rules_ops, rule: *mut c::fib_rule) -> Rule {
    let flow = |bits: u128| {
        let address = in6_addr(bits.into());
        let mut flow = c::flowi::default();
        flow.u.ip6 = c::flowi6 {
            saddr: address,
            daddr: address,
            flowlabel: bits as u32,
            ..Default::default()
        };
        flow.u.ip6.__fl_common.flowic_proto = c::IPPROTO_IPIP as u8;
        flow
    };
    // SAFETY: By the function's contract.
    unsafe {
        let is_for_others = !matches!((*rule).iifindex as u32, 0 | c::LOOPBACK_IFINDEX)
            || !matches!(u32::from((*rule).ip_proto), 0 | c::IPPROTO_IPIP);
        Rule {
            table: ((*rule).l3mdev == 0).then_some((*rule).table),
            spares_tunnels: is_for_others && (*rule).flags & c::FIB_RULE_INVERT == 0,
            tells_flows_apart: rules::tells_apart(
                ops,
                rule,
                [0, u128::MAX].map(flow),
                c::RT6_LOOKUP_F_HAS_SADDR,
            ),
        }
    }
}

/// How many leading bits of a destination decide its route in a table, unless the source matters too.
pub fn bits_examined(device: &Device<'_>, table: u32, destination: Ipv6Addr) -> Option<u32> {
    // SAFETY: The namespace is valid, its tables live as long, and the device proves a read-side section.
    unsafe {
        match NonNull::new(c::fib6_get_table(device.net().as_raw(), table)) {
            Some(table) => walk(ptr::addr_of_mut!((*table.as_ptr()).tb6_root), destination),
            None => Some(0),
        }
    }
}

/// How many leading bits of an address decide its way down a tree.
///
/// # Safety
///
/// `node` must be the root of a table, and the caller in a read-side section.
unsafe fn walk(mut node: *mut c::fib6_node, address: Ipv6Addr) -> Option<u32> {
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
