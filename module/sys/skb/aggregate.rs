// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Buffers that GRO or GSO made stand for several packets.
//!
//! C header: `include/net/gso.h`

use core::ptr::{self, NonNull};

use kernel::alloc::AllocError;
use kernel::error::from_err_ptr;

use super::SkBuff;
use crate::sys::bindings as c;

/// The kinds of aggregate whose segments are plain TCP or UDP over IPv4, perhaps inside IPv6.
const PLAIN_KINDS: u32 = c::SKB_GSO_TCPV4 | c::SKB_GSO_UDP_L4;
const PLAIN_FLAGS: u32 =
    c::SKB_GSO_TCP_ECN | c::SKB_GSO_TCP_FIXEDID | c::SKB_GSO_DODGY | c::SKB_GSO_IPXIP6 as u32;

impl SkBuff {
    /// The payload of each segment of a plain TCP or UDP aggregate, and 0 for a single packet.
    /// Other aggregates have none, nor have those whose segments nobody has counted.
    #[inline(always)]
    pub fn plain_segment_size(&self) -> Option<u16> {
        // SAFETY: By the invariant.
        let (size, segments, kind) = unsafe {
            let info = c::skb_shinfo(self.as_raw());
            ((*info).gso_size, (*info).gso_segs, (*info).gso_type)
        };
        let is_plain =
            segments != 0 && kind & PLAIN_KINDS != 0 && kind & !(PLAIN_KINDS | PLAIN_FLAGS) == 0;
        (size == 0 || is_plain).then_some(size)
    }

    /// Whether the buffer stands for several packets.
    pub fn is_aggregate(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { (*c::skb_shinfo(self.as_raw())).gso_size != 0 }
    }

    /// The number of packets that the buffer stands for.
    pub fn segments(&self) -> u16 {
        // SAFETY: By the invariant.
        let (size, segments) = unsafe {
            let info = c::skb_shinfo(self.as_raw());
            ((*info).gso_size, (*info).gso_segs)
        };
        // The count is 0 in an aggregate whose sender was not trusted to count.
        if size == 0 {
            1
        } else {
            segments.max(1)
        }
    }

    /// Whether each packet that the buffer stands for has at most `mtu` bytes.
    pub fn fits(&mut self, transport_offset: usize, mtu: u16) -> bool {
        if !self.is_aggregate() {
            return super::Readable::size(self) <= mtu.into();
        }
        self.set_headers(transport_offset);
        // SAFETY: By the invariant, and the offsets of the headers are set.
        unsafe { c::skb_gso_validate_network_len(self.as_raw(), mtu.into()) }
    }

    /// Splits an IPv4 aggregate into its packets, which share its pages.
    pub fn into_segments(mut self, transport_offset: usize) -> Result<Segments, AllocError> {
        self.set_headers(transport_offset);
        // SAFETY: By the invariant, and the offsets of the headers are set.
        let first =
            unsafe { c::skb_gso_segment(self.as_raw(), c::NETIF_F_SG | c::NETIF_F_HW_CSUM) };
        let first = NonNull::new(from_err_ptr(first).map_err(|_| AllocError)?).ok_or(AllocError)?;
        // For some aggregates the first packet is the same buffer, with one more reference.
        self.consume();
        // INVARIANT: The call gives its caller the list.
        Ok(Segments(first.as_ptr()))
    }
}

/// The packets of an aggregate.
///
/// # Invariants
///
/// The pointer is null, or the first of a list of buffers that this value owns.
pub struct Segments(*mut c::sk_buff);

impl Iterator for Segments {
    type Item = SkBuff;

    fn next(&mut self) -> Option<SkBuff> {
        let first = NonNull::new(self.0)?;
        // SAFETY: By the invariant the buffer is ours, and we take it off the list.
        unsafe {
            self.0 = c::skb_next_link(first.as_ptr()).replace(ptr::null_mut());
            Some(SkBuff::from_raw(first))
        }
    }
}

impl Drop for Segments {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
