// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The value of `inside-ranges`.

use std::fmt;

use sdaftr_engine::netlink::SettingsAttr;
use sdaftr_engine::settings::inside_ranges::{InsideRanges, MAX_INSIDE_RANGES};

use super::NONE;
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::prefix::Prefix;

/// A list of IPv4 prefixes, shown as it is typed: `10.0.0.0/8,192.168.0.0/16`, or `none`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ipv4Prefixes(pub(super) InsideRanges);

impl Ipv4Prefixes {
    /// Each prefix.
    pub fn iter(&self) -> impl Iterator<Item = Prefix> + '_ {
        (self.0.iter()).map(|(address, len)| Prefix::new(address.into(), len))
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        let key = SettingsAttr::InsideRanges.name();
        let refuse = |cause: &str| Err(Error::Invalid(format!("{key} {cause}")));
        let items: Vec<_> = text.split(',').map(str::trim).collect();
        match items[..] {
            [NONE] => return Ok(Self(InsideRanges::NONE)),
            [""] => return refuse("is empty: name a prefix, or write none"),
            _ if items.contains(&"") => {
                return refuse(&format!("has an empty item: {}", quoted(text)))
            }
            _ if items.contains(&NONE) => {
                return refuse("is either none or prefixes, and not both")
            }
            _ => {}
        }
        let prefixes = items.into_iter().map(str::parse);
        let mut prefixes: Vec<Prefix> = prefixes
            .collect::<Result<_>>()
            .map_err(|error| Error::Invalid(format!("{key}: {error}")))?;
        // Sorted, so that `apply` sees no change in another order of the same prefixes.
        prefixes.sort_unstable();
        if let Some(pair) = prefixes.windows(2).find(|pair| pair[0] == pair[1]) {
            return refuse(&format!("names {} twice", pair[0]));
        }
        let mut ranges = InsideRanges::NONE;
        for prefix in prefixes {
            let ipv4 = prefix.of_family(true, key)?.to_ipv4();
            if (ipv4.and_then(|(address, len)| ranges.add(address, len))).is_none() {
                return refuse(&format!("holds at most {MAX_INSIDE_RANGES} prefixes"));
            }
        }
        Ok(Self(ranges))
    }

    /// The prefixes from which a module translates that is too old for `inside-ranges`.
    pub(super) fn rfc_1918() -> Self {
        let mut ranges = InsideRanges::NONE;
        for (address, len) in InsideRanges::DEFAULT.iter() {
            if address.is_private() {
                ranges.add(address, len);
            }
        }
        Self(ranges)
    }
}

impl fmt::Display for Ipv4Prefixes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items: Vec<_> = self.iter().map(|prefix| prefix.to_string()).collect();
        match items.is_empty() {
            true => f.write_str(NONE),
            false => f.write_str(&items.join(",")),
        }
    }
}

impl fmt::Debug for Ipv4Prefixes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items = self.iter().map(|prefix| prefix.to_string());
        f.debug_list().entries(items).finish()
    }
}

/// An array of strings, which is empty for `none`.
impl serde::Serialize for Ipv4Prefixes {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}
