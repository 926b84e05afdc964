// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What became of state that was restored.

use std::fmt;

use sdaftr_engine::nat::transfer::{Count, Tally};
use serde::ser::SerializeMap;

/// The counts of what was restored, and of what was left out for each cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored(pub(crate) Tally);

/// The counts of state that a device has after an import.
const KEPT: [Count; 6] = [
    Count::Mappings,
    Count::Leases,
    Count::Reservations,
    Count::Present,
    Count::Blocks,
    Count::B4Addresses,
];

impl Restored {
    /// Each count's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u32)> + '_ {
        self.0.iter().map(|(count, number)| (count.name(), number))
    }

    pub(crate) fn get(&self, wanted: Count) -> u32 {
        let found = self.0.iter().find(|&(count, _)| count == wanted);
        found.map_or(0, |(_, number)| number)
    }
}

/// An object with a member for every count, named with underscores.
impl serde::Serialize for Restored {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for (name, number) in self.iter() {
            map.serialize_entry(&name.replace('-', "_"), &number)?;
        }
        map.end()
    }
}

/// One line with the counts that are not zero.
impl fmt::Display for Restored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |is_kept: bool| {
            let counts = self.0.iter();
            let counts =
                counts.filter(|(count, number)| *number != 0 && KEPT.contains(count) == is_kept);
            let words = counts.map(|(count, number)| {
                format!("{} {number}", count.name().trim_end_matches("-left-out"))
            });
            Some(words.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty())
        };
        write!(
            f,
            "restored: {}",
            list(true).as_deref().unwrap_or("nothing")
        )?;
        list(false).map_or(Ok(()), |list| write!(f, "; left out: {list}"))
    }
}
