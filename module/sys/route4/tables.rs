// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Questions about IPv4's rules and tables.
//!
//! C header: `include/net/ip_fib.h`

use core::marker::PhantomData;
use core::net::Ipv4Addr;
use core::ptr::NonNull;
use core::sync::atomic::{fence, Ordering};

use crate::sys::interface::Interface;
use crate::sys::net::Device;
use crate::sys::{bindings as c, rules};

/// The route that a look-up has found.
///
/// # Invariants
///
/// `info` is valid during the read-side section that lasts for `'a`.
pub struct Match<'a> {
    /// Whether the route is in a table of the default VRF.
    pub is_in_default_vrf: bool,
    info: *mut c::fib_info,
    section: PhantomData<&'a ()>,
}

impl<'a> Match<'a> {
    /// The interfaces of the route's next hops.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface<'a>> {
        let info = self.info;
        // SAFETY: By the invariant. A group that has shrunk meanwhile gives null for a next hop.
        unsafe {
            (0..c::fib_info_num_path(info)).filter_map(move |path| {
                Interface::new(
                    NonNull::new(c::fib_info_nhc(info, path as i32))?
                        .as_ref()
                        .nhc_dev,
                )
            })
        }
    }
}

/// Looks through the rules and tables, as for a packet that has arrived on `from`, or else as for
/// one of the host's own in the default VRF.
pub fn look_up<'a>(
    device: &Device<'a>,
    from: Option<Interface<'_>>,
    source: Ipv4Addr,
    destination: Ipv4Addr,
) -> Option<Match<'a>> {
    let mut key = c::flowi4 {
        saddr: u32::from(source).to_be(),
        daddr: u32::from(destination).to_be(),
        ..Default::default()
    };
    let mut result = c::fib_result::default();
    key.__fl_common.flowic_iif = from.map_or(c::LOOPBACK_IFINDEX, Interface::ifindex) as i32;
    // SAFETY: The namespace is valid, and the device proves the read-side section that keeps its
    // routes. A look-up that succeeds sets the table and the next hops, and takes no reference.
    unsafe {
        (c::fib_lookup(device.net().as_raw(), &mut key, &mut result) == 0).then(|| Match {
            is_in_default_vrf: matches!(
                (*result.table).tb_id,
                c::RT_TABLE_LOCAL | c::RT_TABLE_MAIN | c::RT_TABLE_DEFAULT
            ),
            info: result.fi,
            section: PhantomData,
        })
    }
}

/// A number that grows with each change of routes, rules, addresses, links or forwarding.
pub fn generation(device: &Device<'_>) -> u32 {
    // SAFETY: The namespace is valid.
    let generation = unsafe { c::rt_genid_ipv4(device.net().as_raw()) };
    // Whoever reads the tables next must not find them older than their generation.
    fence(Ordering::Acquire);
    generation as u32
}

/// Whether any rule looks at a packet's addresses, protocol, ports or mark, or wants a DSCP but 0.
pub fn rules_tell_flows_apart(device: &Device<'_>) -> bool {
    let flow = |bits: u32| {
        let mut key = c::flowi4 {
            saddr: bits,
            daddr: bits,
            ..Default::default()
        };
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

/// Whether an address is no local or broadcast one of the default VRF, if a small table can tell.
///
/// Until a namespace has had a rule, its local routes lie among all those of the main table.
pub fn is_surely_remote(device: &Device<'_>, address: Ipv4Addr) -> bool {
    let net = device.net().as_raw();
    // SAFETY: The namespace is valid.
    unsafe {
        c::fib4_has_custom_rules(net)
            && !c::fib_has_custom_local_routes(net)
            && c::inet_addr_type(net, u32::from(address).to_be()) == c::RTN_UNICAST
    }
}

/// Brings the main table's routes to these destinations into the CPU's cache.
#[inline(always)]
pub fn prefetch(device: &Device<'_>, destinations: impl Iterator<Item = Ipv4Addr>) {
    let (mut key, mut result) = (c::flowi4::default(), c::fib_result::default());
    // SAFETY: The namespace is valid, and the device proves the read-side section that keeps its table.
    let Some(table) = NonNull::new(unsafe { c::fib_main_table(device.net().as_raw()) }) else {
        return;
    };
    for destination in destinations {
        key.daddr = u32::from(destination).to_be();
        // SAFETY: As above. The look-up takes no reference.
        unsafe {
            c::fib_table_lookup(
                table.as_ptr(),
                &key,
                &mut result,
                c::FIB_LOOKUP_NOREF as i32,
            )
        };
    }
}
