// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Policy routing rules, of either family.
//!
//! C header: `include/net/fib_rules.h`

use core::ptr::{self, NonNull};

use super::bindings as c;
use super::net::Device;

/// The rules of one family in the device's namespace.
///
/// # Safety
///
/// `ops` must be null, or that family's operations there. The rules last as long as the device's
/// read-side section.
pub(super) unsafe fn of<'a>(
    _: &'a Device<'_>,
    ops: *mut c::fib_rules_ops,
) -> impl Iterator<Item = *mut c::fib_rule> + 'a {
    // SAFETY: By the function's contract, and the device proves a read-side section.
    let after = move |rule| NonNull::new(unsafe { c::fib_rule_next(ops, rule) });
    let first = (!ops.is_null()).then(|| after(ptr::null_mut())).flatten();
    core::iter::successors(first, move |rule| after(rule.as_ptr())).map(NonNull::as_ptr)
}

/// Whether a rule looks at the mark, or at any field in which the two flows differ.
///
/// A family's selectors are private to the kernel. But none matches two flows that differ in each bit.
///
/// # Safety
///
/// The rule must be on the list of `ops`, and the flows of that family.
pub(super) unsafe fn tells_apart(
    ops: *mut c::fib_rules_ops,
    rule: *mut c::fib_rule,
    flows: [c::flowi; 2],
    flags: u32,
) -> bool {
    // SAFETY: By the function's contract.
    unsafe {
        let matches = |mut flow| {
            (*ops)
                .match_
                .is_some_and(|test| test(rule, &mut flow, flags as i32) != 0)
        };
        (*rule).mark_mask != 0 || !flows.into_iter().all(matches)
    }
}
