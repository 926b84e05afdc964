// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where a dump goes on.

use super::addresses;
use crate::engine::nat::Walk;
use crate::engine::prefix::Prefix;
use crate::engine::table::Key;

/// Defines the cursor, with a variant for each kind of dump.
macro_rules! cursors {
    ($($variant:ident($place:ty) => $method:ident;)*) => {
        /// Where a dump goes on.
        #[derive(Clone, Copy, Default)]
        pub enum Cursor {
            #[default]
            Start,
            $($variant($place),)*
        }

        impl Cursor {$(
            /// Fills a page from the place where the last one ended.
            pub(super) fn $method<R>(&mut self, fill: impl FnOnce(&mut $place) -> R) -> R {
                let mut place = match *self {
                    Self::$variant(place) => place,
                    _ => Default::default(),
                };
                let result = fill(&mut place);
                *self = Self::$variant(place);
                result
            }
        )*}
    };
}

cursors! {
    Device(u32) => in_devices;
    Row(Key) => in_rows;
    Address(addresses::Cursor) => in_addresses;
    Prefix(Prefix) => in_prefixes;
    Profile(u8) => in_profiles;
    State(Walk) => in_state;
    Commit(bool) => in_commit;
}
