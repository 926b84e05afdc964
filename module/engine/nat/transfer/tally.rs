// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What became of imported state.

numbered! {
    /// What an import counts. Each mapping counts once, under one of the first nine.
    pub enum Count: u32 {
        /// Mappings that were added, other than the next two kinds.
        Mappings = 1, "mappings";
        /// Mappings with a lease that were added.
        Leases = 2, "leases";
        /// Reservations that were added.
        Reservations = 3, "reservations";
        /// Mappings that the device had already.
        Present = 4, "present";
        /// Mappings whose time had run out.
        Expired = 5, "expired";
        /// Mappings whose row has gone, is another subscriber's, or no longer translates.
        NotInTable = 6, "not-in-table";
        /// Mappings whose block was left out.
        NotInPool = 7, "not-in-pool";
        /// Mappings that gave way to another one at the same port, or to their own removal.
        Superseded = 8, "superseded";
        /// Mappings beyond `device-max-mappings`, or beyond the kernel's memory.
        NoRoom = 9, "no-room";
        /// Blocks that were lent.
        Blocks = 10, "blocks";
        /// Blocks that the pool or the allowed prefixes no longer cover, or that another subscriber has.
        BlocksLeftOut = 11, "blocks-left-out";
        /// Blocks that were taken from another subscriber, to whom this node had lent them.
        BlocksDisplaced = 12, "blocks-displaced";
        /// Subscribers with a row whose learned B4 addresses were taken over.
        B4Addresses = 13, "b4-addresses";
        /// Subscribers whose learned B4 addresses were left out with their rows.
        B4AddressesLeftOut = 14, "b4-addresses-left-out";
    }
}

/// A number for each [`Count`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally([u32; Count::ALL.len()]);

impl Tally {
    /// Raises a count.
    pub fn add(&mut self, count: Count, more: u32) {
        if let Some(number) = self.0.get_mut((count as usize).wrapping_sub(1)) {
            *number = number.saturating_add(more);
        }
    }

    /// Every count, with its number.
    pub fn iter(&self) -> impl Iterator<Item = (Count, u32)> + '_ {
        Count::ALL.iter().copied().zip(self.0)
    }
}
