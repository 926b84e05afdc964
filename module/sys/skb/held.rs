// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets that wait in a batch, beyond the read-side section in which they came.

use core::ptr;

use super::SkBuff;
use crate::sys::bindings as c;
use crate::sys::net::Device;

/// A packet that refers to no device, and to no route or socket on which it has no reference.
pub struct Held(SkBuff);

impl SkBuff {
    /// Lets go of all that only a read-side section keeps.
    #[inline(always)]
    pub fn hold(self) -> Held {
        let raw = self.as_raw();
        // SAFETY: By the invariant.
        unsafe {
            if c::skb_has_dst(raw) {
                c::skb_dst_drop(raw);
            }
            if c::skb_has_sk(raw) && c::skb_sk_is_prefetched(raw) {
                c::skb_orphan(raw);
            }
            c::skb_set_dev(raw, ptr::null_mut());
        }
        Held(self)
    }
}

impl Held {
    /// Makes the packet one of the device's.
    #[inline(always)]
    pub fn resume(self, device: &Device<'_>) -> SkBuff {
        // SAFETY: By the invariant of `SkBuff`.
        unsafe { c::skb_set_dev(self.0.as_raw(), device.as_raw()) };
        self.0
    }
}
