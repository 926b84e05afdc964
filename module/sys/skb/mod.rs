// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Socket buffers.
//!
//! C header: `include/linux/skbuff.h`

mod aggregate;
mod fragments;
mod held;

use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::slice;

use kernel::alloc::AllocError;

use super::bindings as c;

pub use fragments::Detached;
pub use held::Held;

pub(super) const ETH_P_IP: u16 = (c::ETH_P_IP as u16).to_be();
pub(super) const ETH_P_IPV6: u16 = (c::ETH_P_IPV6 as u16).to_be();

/// Room for an outer IPv6 header, a fragment header and a link-layer header.
const HEADROOM: usize = 48 + c::LL_MAX_HEADER;

/// A packet that can be read from its network header on.
pub trait Readable {
    /// The length of the packet.
    fn size(&self) -> usize;

    /// The first bytes, as far as they are contiguous.
    fn head(&self) -> &[u8];

    /// Makes the first `len` bytes contiguous.
    fn pull(&mut self, len: usize) -> Result<(), AllocError>;

    /// Whether the first `len` bytes are contiguous, or could be made so.
    #[inline(always)]
    fn has_head(&mut self, len: usize) -> bool {
        self.head().len() >= len || self.pull(len).is_ok()
    }
}

/// A packet that we own. Dropping it counts as a drop for the kernel's monitors.
///
/// # Invariants
///
/// The pointer is a valid `sk_buff` to which nobody else has a reference, though its data may
/// be shared with clones.
pub struct SkBuff(NonNull<c::sk_buff>);

// SAFETY: A buffer is not tied to a task or a CPU.
unsafe impl Send for SkBuff {}

/// Turns the status of a call that can only fail to allocate into a result.
pub(super) fn allocated(status: i32) -> Result<(), AllocError> {
    match status {
        0 => Ok(()),
        _ => Err(AllocError),
    }
}

impl SkBuff {
    /// # Safety
    ///
    /// The caller must give up its reference to `raw`, which must be the only one.
    pub(super) unsafe fn from_raw(raw: NonNull<c::sk_buff>) -> Self {
        Self(raw)
    }

    pub(super) fn as_raw(&self) -> *mut c::sk_buff {
        self.0.as_ptr()
    }

    pub(super) fn into_raw(self) -> *mut c::sk_buff {
        ManuallyDrop::new(self).as_raw()
    }

    /// A contiguous packet of `len` zeros, with room for tunnel headers.
    pub fn zeroed(len: u16) -> Result<Self, AllocError> {
        let size = u32::from(len).wrapping_add(HEADROOM as u32);
        // SAFETY: Has no preconditions.
        let raw = unsafe { c::alloc_skb_atomic(size) };
        // INVARIANT: Just allocated.
        let skb = NonNull::new(raw).map(Self).ok_or(AllocError)?;
        // SAFETY: The buffer is empty, and has room for both parts.
        unsafe {
            c::skb_reserve(raw, HEADROOM as i32);
            c::skb_put(raw, len.into())
                .cast::<u8>()
                .write_bytes(0, len.into());
        }
        Ok(skb)
    }

    /// A packet like [`Self::zeroed`] that can take the place of this IPv4 one, with its mark.
    pub fn blank_successor(&self, len: u16) -> Result<Self, AllocError> {
        let new = Self::zeroed(len)?;
        // SAFETY: By the invariant.
        unsafe {
            c::skb_set_protocol(new.as_raw(), ETH_P_IP);
            c::skb_set_mark(new.as_raw(), self.mark());
        }
        Ok(new)
    }

    /// Frees a packet that has served its purpose.
    pub fn consume(self) {
        // SAFETY: The buffer is ours to give away.
        unsafe { c::consume_skb(self.into_raw()) }
    }

    /// Forgets the time of arrival, which a qdisc would take for that of departure.
    pub fn clear_arrival(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::skb_clear_tstamp(self.as_raw()) }
    }

    /// Does to the buffer what IPv4's forwarding does. With a DS field, that sets its priority.
    ///
    /// The receive queue is forgotten too, as on the general path, so that a flow has one transmit queue.
    #[inline(always)]
    pub fn note_forwarding(&mut self, tos: Option<u8>) {
        // SAFETY: By the invariant.
        unsafe {
            c::skb_forget_arrival(self.as_raw());
            if let Some(tos) = tos {
                c::skb_set_priority_by_tos(self.as_raw(), tos);
            }
        }
    }

    /// Whether the buffer describes the offloads of a tunnel inside the packet.
    #[inline(always)]
    pub fn has_tunnel_offloads(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::skb_encapsulation(self.as_raw()) }
    }

    /// Whether the stack took the packet for IPv4.
    #[inline(always)]
    pub fn is_ipv4(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::skb_get_protocol(self.as_raw()) == ETH_P_IP }
    }

    /// The firewall mark.
    #[inline(always)]
    pub fn mark(&self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::skb_mark(self.as_raw()) }
    }

    /// Whether the transport checksum has been computed, and is not left to a later device.
    pub fn has_finished_checksum(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::skb_ip_summed(self.as_raw()) != c::CHECKSUM_PARTIAL as u8 }
    }

    /// The same for the header at `offset`. A later device may have to finish only a deeper one.
    #[inline(always)]
    pub fn has_finished_checksum_at(&self, offset: usize) -> bool {
        // SAFETY: By the invariant.
        let start = || unsafe { c::skb_checksum_start_offset(self.as_raw()) };
        self.has_finished_checksum()
            || (!self.is_aggregate() && usize::try_from(start()) != Ok(offset))
    }

    /// Whether a later device is to finish a checksum that has been cut off. The kernel would warn.
    pub fn has_stray_checksum(&self) -> bool {
        // SAFETY: By the invariant.
        let end = || unsafe {
            let start = c::skb_checksum_start_offset(self.as_raw()) as u32 as usize;
            start.saturating_add(usize::from(c::skb_csum_offset(self.as_raw())).saturating_add(2))
        };
        !self.has_finished_checksum() && end() > self.head().len()
    }

    /// Whether a later device is to finish a checksum that starts in the first `len` bytes. Without
    /// those bytes, the checksum would be stray.
    #[inline(always)]
    pub fn has_unfinished_checksum_within(&self, len: usize) -> bool {
        // SAFETY: By the invariant.
        let start = || unsafe { c::skb_checksum_start_offset(self.as_raw()) };
        !self.has_finished_checksum() && usize::try_from(start()).unwrap_or(0) < len
    }

    /// Drops the sum that a NIC has made of the packet, for a caller that changes the packet.
    pub fn forget_sum(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::skb_checksum_complete_unset(self.as_raw()) }
    }

    /// The one's complement sum from `offset` to the end, unless the checksum is unfinished.
    pub fn sum_from(&self, offset: usize) -> Option<u16> {
        let len = i32::try_from(self.size().checked_sub(offset)?).ok()?;
        // SAFETY: By the invariant, and the bytes lie inside the packet.
        let sum = || unsafe { c::csum_fold(c::skb_checksum(self.as_raw(), offset as i32, len, 0)) };
        self.has_finished_checksum().then(|| !u16::from_be(sum()))
    }

    /// Tells the stack that the data starts with the network header, and where the next one is.
    #[inline(always)]
    pub(super) fn set_headers(&mut self, transport_offset: usize) {
        let transport_offset = transport_offset.min(self.head().len()) as i32;
        // SAFETY: By the invariant, and the offset lies in the head.
        unsafe {
            c::skb_reset_network_header(self.as_raw());
            c::skb_set_transport_header(self.as_raw(), transport_offset);
        }
    }

    /// The first `len` bytes, made contiguous and separated from any clones.
    #[inline(always)]
    pub fn writable(&mut self, len: usize) -> Result<&mut [u8], AllocError> {
        // SAFETY: By the invariant.
        if len > self.head().len() || unsafe { c::skb_may_be_cloned(self.as_raw()) } {
            let wanted = u32::try_from(len).map_err(|_| AllocError)?;
            // SAFETY: By the invariant, and `&mut self` ends all borrows of the data that may move.
            allocated(unsafe { c::skb_ensure_writable(self.as_raw(), wanted) })?;
        }
        // SAFETY: The bytes were in the head and ours alone, or the call has made them so.
        Ok(unsafe { slice::from_raw_parts_mut((*self.as_raw()).data, len) })
    }

    /// Fills `to` with the bytes from `offset` on, wherever they lie.
    pub fn copy_to(&self, offset: u16, to: &mut [u8]) -> Option<()> {
        let len = i32::try_from(to.len()).ok()?;
        // SAFETY: By the invariant. The call checks the packet's bounds, and `len` is `to`'s.
        let status =
            unsafe { c::skb_copy_bits(self.as_raw(), offset.into(), to.as_mut_ptr().cast(), len) };
        (status == 0).then_some(())
    }

    /// Cuts off what follows the first `len` bytes.
    pub fn trim(&mut self, len: usize) -> Result<(), AllocError> {
        if len >= self.size() {
            return Ok(());
        }
        // SAFETY: By the invariant, and `&mut self` ends all borrows of the data.
        allocated(unsafe { c::pskb_trim_rcsum(self.as_raw(), len as u32) })
    }

    /// Does what [`Self::decapsulate`] does, for a packet about which the stack has noted nothing yet.
    #[inline(always)]
    pub fn decapsulate_at_ingress(&mut self, len: u16) -> Result<(), AllocError> {
        // SAFETY: By the invariant.
        unsafe { c::skb_forget_tunnel(self.as_raw()) };
        if self.is_aggregate() || self.head().len() < len.into() {
            return self.decapsulate(len.into());
        }
        // SAFETY: By the invariant, and the bytes to remove are in the head.
        unsafe {
            c::__skb_pull(self.as_raw(), len.into());
            c::skb_set_protocol(self.as_raw(), ETH_P_IP);
        }
        Ok(())
    }

    /// Removes `len` bytes of outer headers from an IPv4 packet, and all that the stack had
    /// noted about them: route, connection, offloads and flow hash.
    #[inline(always)]
    pub fn decapsulate(&mut self, len: usize) -> Result<(), AllocError> {
        let len = i32::try_from(len).map_err(|_| AllocError)?;
        // SAFETY: By the invariant. The call checks the length, and `&mut self` ends all
        // borrows of the data.
        allocated(unsafe { c::__iptunnel_pull_header(self.as_raw(), len, ETH_P_IP, true, false) })?;
        // SAFETY: By the invariant.
        unsafe { c::skb_clear_hash(self.as_raw()) };
        // SAFETY: By the invariant, and the call above has made an aggregate's shared info ours.
        unsafe {
            // The members of a list keep their outer headers. With this flag, segmenting
            // builds each packet's headers from the first's instead.
            let info = c::skb_shinfo(self.as_raw());
            if self.is_aggregate() && (*info).gso_type & c::SKB_GSO_FRAGLIST != 0 {
                (*info).gso_type |= c::SKB_GSO_DODGY;
            }
        }
        Ok(())
    }
}

impl Readable for SkBuff {
    fn size(&self) -> usize {
        // SAFETY: By the invariant.
        unsafe { (*self.as_raw()).len as usize }
    }

    fn head(&self) -> &[u8] {
        let raw = self.as_raw();
        // SAFETY: The head holds `len - data_len` bytes. Clones do not write to shared data,
        // and whatever moves it takes `&mut self`.
        unsafe {
            slice::from_raw_parts(
                (*raw).data,
                (*raw).len.wrapping_sub((*raw).data_len) as usize,
            )
        }
    }

    fn pull(&mut self, len: usize) -> Result<(), AllocError> {
        let len = u32::try_from(len).map_err(|_| AllocError)?;
        // SAFETY: By the invariant, and `&mut self` ends all borrows of the data that may move.
        let pulled = unsafe { c::pskb_may_pull(self.as_raw(), len) };
        pulled.then_some(()).ok_or(AllocError)
    }
}

impl Drop for SkBuff {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the reference is ours.
        unsafe { c::kfree_skb(self.as_raw()) }
    }
}
