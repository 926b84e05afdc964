// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Questions about IPv4's rules and tables.
//!
//! C header: `include/net/ip_fib.h`

use core::net::Ipv4Addr;
use core::sync::atomic::{fence, Ordering};

use crate::sys::{bindings as c, rules};
use crate::sys::interface::Interface;
use crate::sys::net::Device;

/// The route that a look-up has found.
pub struct Match<'a> {
    /// Whether the route is in a table of the default VRF.
    pub is_in_default_vrf: bool,
    /// The interface of its first next hop.
    pub interface: Option<Interface<'a>>,
}

/// Looks through the rules and tables, as for a packet that has arrived on `from`, or else as for
/// one of the host's own in the default VRF.
pub fn look_up<'a>(device: &Device<'a>, from: Option<Interface<'_>>, source: Ipv4Addr, destination: Ipv4Addr) -> Option<Match<'a>> {
    let mut key = c::flowi4 { saddr: u32::from(source).to_be(), daddr: u32::from(destination).to_be(), ..Default::default() };
    let mut result = c::fib_result::default();
    key.__fl_common.flowic_iif = from.map_or(c::LOOPBACK_IFINDEX, Interface::ifindex) as i32;
    // SAFETY: The namespace is valid, and the device proves the read-side section that keeps its
    // routes. A look-up that succeeds sets the table and the next hop, and takes no reference.
    unsafe {
        (c::fib_lookup(device.net().as_raw(), &mut key, &mut result) == 0).then(|| Match {
            is_in_default_vrf: matches!((*result.table).tb_id, c::RT_TABLE_LOCAL | c::RT_TABLE_MAIN | c::RT_TABLE_DEFAULT),
            interface: Interface::new((*result.nhc).nhc_dev),
        })
    }
}

/// A number that grows whenever a look-up may have another result.
///
/// Some sysctls change look-ups without a signal, so the number also grows at least once a second.
pub fn generation(device: &Device<'_>) -> u32 {
    // SAFETY: The namespace is valid.
    let (tables, now) = unsafe { (c::rt_genid_ipv4(device.net().as_raw()), c::jiffies()) };
    // Whoever reads the tables next must not find them older than their generation.
    fence(Ordering::Acquire);
    (tables as u32).wrapping_add(now >> c::HZ.ilog2())
}

/// Whether any rule looks at a packet's addresses, DS field, protocol, ports or mark.
///
/// A rule for DSCP 0 alone goes unnoticed.
pub fn rules_tell_flows_apart(device: &Device<'_>) -> bool {
    let flow = |bits: u32| {
        let mut key = c::flowi4 { saddr: bits, daddr: bits, ..Default::default() };
        key.__fl_common.flowic_proto = bits as u8;
        key.uli.gre_key = bits;
        let mut flow = c::flowi::default();
        flow.u.ip4 = key;
        flow
    };
    // SAFETY: The namespace is valid, and its operations live as long.
    unsafe {
        let ops = c::fib4_rules_ops(device.net().as_raw());
        rules::of(device, ops).any(|rule| rules::tells_apart(ops, rule, [0, u32::MAX].map(flow), 0))
    }
}
