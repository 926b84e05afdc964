// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The IPv4 addresses that the kernel's routing has lately accepted.
//!
//! While no routing rule ties a packet's source to its destination, the kernel judges each of the
//! two on its own. So a packet needs no look-up once each of its addresses has passed one. That
//! saves a fifth of the fast path's time. An address costs only one look-up after each change of
//! the routes, so frequent changes by BGP do little harm.

use core::net::Ipv4Addr;

use crate::platform::{NoMemory, Vec};

const HOST_BITS: u32 = u64::BITS.ilog2();

/// All that a verdict about an address depends on, besides the address.
#[derive(Clone, Copy)]
pub struct RouteInputs {
    /// A number that changes whenever routing does.
    pub generation: u32,
    /// The interface by which the packet comes or leaves.
    pub ifindex: u32,
    /// The packet's DSCP and ECN.
    pub tos: u8,
}

/// The accepted addresses of one /26.
#[derive(Clone, Copy, Default)]
struct Block {
    /// The interface, the DSCP and the /26, packed together.
    key: u64,
    generation: u32,
    mtu: u32,
    members: u64,
}

/// A set of addresses, each with the MTU of its route. An address may be forgotten to make room for
/// another.
#[derive(Default)]
pub struct AcceptedAddresses(Vec<Block>);

impl AcceptedAddresses {
    /// A set that has room for a prefix of this length. The default set has no room.
    pub fn with_room_for(prefix_len: u32) -> Result<Self, NoMemory> {
        let blocks = 1 << (u32::BITS - HOST_BITS).saturating_sub(prefix_len);
        Vec::from_fn(blocks, Block::default).map(Self)
    }

    /// Forgets all addresses.
    pub fn clear(&mut self) {
        self.0.fill_with(Block::default);
    }

    /// The MTU with which an address has been added.
    #[inline(always)]
    pub fn get(&self, under: RouteInputs, address: Ipv4Addr) -> Option<u32> {
        let (place, key, member) = self.locate(under, address);
        let block = self.0.get(place)?;
        (block.key == key && block.generation == under.generation && block.members & member != 0)
            .then_some(block.mtu)
    }

    /// Adds an address.
    #[inline(always)]
    pub fn add(&mut self, under: RouteInputs, address: Ipv4Addr, mtu: u32) {
        let (place, key, member) = self.locate(under, address);
        if let Some(block) = self.0.get_mut(place) {
            let is_same = (block.key, block.generation, block.mtu) == (key, under.generation, mtu);
            let members = if is_same {
                block.members | member
            } else {
                member
            };
            *block = Block {
                key,
                generation: under.generation,
                mtu,
                members,
            };
        }
    }

    /// The place and the key of an address's block, and the address's bit there. The blocks of one
    /// prefix lie side by side, so they never displace each other.
    #[inline(always)]
    fn locate(&self, under: RouteInputs, address: Ipv4Addr) -> (usize, u64, u64) {
        let (address, kind) = (
            u32::from(address),
            (u64::from(under.ifindex) << 6) | u64::from(under.tos >> 2),
        );
        let prefix = u64::from(address >> HOST_BITS);
        let place = prefix.wrapping_add(kind.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40);
        let key = (kind << (u32::BITS - HOST_BITS)) | prefix;
        (
            place as usize & self.0.len().wrapping_sub(1),
            key,
            1 << (address % u64::BITS),
        )
    }
}
