// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The operator's lists of prefixes.
//!
//! Whoever changes a list must hold the table's editor, and be able to sleep.

use core::fmt;
use core::net::Ipv4Addr;

use crate::engine::address;
use crate::engine::collections::prefix_set::{Change, PrefixSet};
use crate::engine::nat::state::Nat;
use crate::engine::prefix::Prefix;
use crate::engine::profiles::ProfileId;
use crate::engine::table::Table;
use crate::platform::{relax, NoMemory, ReadGuard};

const MAX_PREFIXES: usize = 65_536;

/// The pool has fewer prefixes than other lists, since a new subscriber's first packet goes through
/// them.
const MAX_POOL_PREFIXES: usize = 1024;

/// The pool takes no shorter prefix, since adding or listing one goes through all its addresses.
const MIN_POOL_PREFIX_LEN: u8 = 16;

numbered! {
    /// The lists.
    pub enum List: u32 {
        /// The B4s that may use the pool.
        Allowed = 1, "allowed";
        /// The B4s that are shut out.
        Blocked = 2, "blocked";
        /// The remote hosts whose traffic is never translated.
        Exempt = 3, "exempt";
        /// The addresses for subscribers without a row.
        Pool = 4, "pool";
        /// The B4s whose missing rows are reported.
        DynamicIpv6 = 5, "dynamic-ipv6";
        /// The addresses whose missing rows are reported.
        DynamicIpv4 = 6, "dynamic-ipv4";
    }
}

impl List {
    /// Whether the list holds IPv4 prefixes.
    pub fn is_ipv4(self) -> bool {
        matches!(self, Self::Exempt | Self::Pool | Self::DynamicIpv4)
    }

    /// The most prefixes that the list holds.
    pub fn capacity(self) -> usize {
        match self {
            Self::Pool => MAX_POOL_PREFIXES,
            _ => MAX_PREFIXES,
        }
    }

    /// Checks what can be checked of a new member without a device.
    pub fn check(self, prefix: Prefix) -> Result<(), ListError> {
        let addresses = || prefix.ipv4_range().map(Ipv4Addr::from);
        match prefix.to_ipv4() {
            Some((_, len)) if self == Self::Pool && len < MIN_POOL_PREFIX_LEN => {
                Err(ListError::TooWide)
            }
            _ if self == Self::Pool => addresses()
                .find(|&address| !address::is_routable(address))
                .map_or(Ok(()), |address| Err(ListError::NotRoutable(address))),
            _ => Ok(()),
        }
    }
}

/// Why a list was not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListError {
    /// The list has this prefix, which is the new one or overlaps it.
    Exists(Prefix),
    /// The list does not have this prefix.
    NotFound(Prefix),
    /// The prefix lies inside this one, which can only be changed whole.
    OnlyWhole(Prefix),
    /// The list has this many prefixes, which is the most.
    Full(usize),
    /// The prefix is too short for the pool.
    TooWide,
    /// This address is of a kind that is never routed.
    NotRoutable(Ipv4Addr),
    /// The table has this address.
    InTable(Ipv4Addr),
    /// An allocation failed.
    NoMemory,
}

impl From<NoMemory> for ListError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl fmt::Display for ListError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exists(prefix) => write!(f, "the list already has {prefix}"),
            Self::NotFound(prefix) => write!(f, "the list does not have {prefix}"),
            Self::OnlyWhole(prefix) => write!(f, "that is only a part of {prefix}"),
            Self::Full(most) => write!(f, "the list holds at most {most} prefixes"),
            Self::TooWide => write!(
                f,
                "add the pool in parts of /{MIN_POOL_PREFIX_LEN} or longer"
            ),
            Self::NotRoutable(address) => write!(f, "{address} is not a routable unicast address"),
            Self::InTable(address) => write!(f, "{address} is an address of the table"),
            Self::NoMemory => f.write_str("out of kernel memory; nothing was changed"),
        }
    }
}

/// The prefixes of a list.
pub fn members(nat: &Nat, list: List) -> &PrefixSet {
    match list {
        List::Allowed => &nat.allowed,
        List::Blocked => &nat.blocked,
        List::Exempt => &nat.exempt,
        List::Pool => &nat.pool.prefixes,
        List::DynamicIpv6 => &nat.dynamic_ipv6,
        List::DynamicIpv4 => &nat.dynamic_ipv4,
    }
}

/// Adds a prefix. A prefix that is being drained from the pool is taken back into use.
///
/// Only an allowed prefix can have a profile. The caller must have the subscribers of a new one checked,
/// since it may be the longest prefix around them.
pub fn add(
    nat: &Nat,
    list: List,
    prefix: Prefix,
    profile: Option<ProfileId>,
    table: &Table,
) -> Result<(), ListError> {
    list.check(prefix)?;
    let (set, is_pool) = (members(nat, list), list == List::Pool);
    if is_pool {
        finish_drains(nat)?;
        if is_draining(nat, prefix) {
            return Ok(nat.pool.open.set(prefix, true)?);
        }
        check_not_in_table(prefix, table)?;
    }
    let most = list.capacity();
    let clashes = |&other: &Prefix| other == prefix || (is_pool && other.overlaps(prefix));
    if let Some(other) = set.iter(&ReadGuard::new()).find(clashes) {
        return Err(ListError::Exists(other));
    }
    if set.iter(&ReadGuard::new()).len() >= most {
        return Err(ListError::Full(most));
    }
    let addition = set.prepare(prefix, Some(profile))?;
    let opening = is_pool.then(|| nat.pool.open.prepare(prefix, Some(None)));
    let opening = opening.transpose()?;
    addition.apply();
    opening.into_iter().for_each(Change::apply);
    Ok(())
}

/// Removes a prefix. A prefix of the pool is drained first, unless it is to go `at_once`.
///
/// After a prefix of the pool or of the allowed B4s, the caller must walk the state, since established
/// flows do not notice the change.
pub fn remove(nat: &Nat, list: List, prefix: Prefix, at_once: bool) -> Result<(), ListError> {
    let set = members(nat, list);
    check_member(set, prefix)?;
    let removal = (list != List::Pool || at_once).then(|| set.prepare(prefix, None));
    let removal = removal.transpose()?;
    if list == List::Pool {
        nat.pool.open.set(prefix, false)?;
    }
    if let Some(removal) = removal {
        removal.apply();
        nat.note_change();
    }
    Ok(())
}

/// Changes the profile of an allowed prefix. The caller must then have its subscribers checked.
pub fn set_profile(nat: &Nat, prefix: Prefix, profile: Option<ProfileId>) -> Result<(), ListError> {
    check_member(&nat.allowed, prefix)?;
    Ok(nat
        .allowed
        .prepare(prefix, Some(profile))
        .map(Change::apply)?)
}

fn check_member(set: &PrefixSet, prefix: Prefix) -> Result<(), ListError> {
    if set.has(prefix, &ReadGuard::new()) {
        return Ok(());
    }
    let is_wider = |other: &Prefix| other.overlaps(prefix) && other.length() < prefix.length();
    let wider = set.iter(&ReadGuard::new()).find(is_wider);
    Err(wider.map_or(ListError::NotFound(prefix), ListError::OnlyWhole))
}

/// Whether the pool has this prefix only until its blocks are back.
pub fn is_draining(nat: &Nat, prefix: Prefix) -> bool {
    let guard = ReadGuard::new();
    nat.pool.prefixes.has(prefix, &guard) && !nat.pool.open.has(prefix, &guard)
}

/// Takes the prefixes out of the pool that have been drained of their last block.
pub fn finish_drains(nat: &Nat) -> Result<(), NoMemory> {
    let mut last = Prefix::default();
    loop {
        let is_next = |&prefix: &Prefix| prefix > last && is_draining(nat, prefix);
        let Some(prefix) = nat.pool.prefixes.iter(&ReadGuard::new()).find(is_next) else {
            return Ok(());
        };
        if nat.pool.usage(prefix).blocks == 0 {
            nat.pool.prefixes.set(prefix, false)?;
        }
        last = prefix;
    }
}

/// The first of these addresses that the pool has, and that the table therefore cannot have.
pub fn first_in_pool(
    nat: &Nat,
    addresses: impl Iterator<Item = Ipv4Addr> + Clone,
) -> Result<Option<Ipv4Addr>, NoMemory> {
    let is_pooled = |&address: &Ipv4Addr| {
        relax();
        nat.pool.contains(address, &ReadGuard::new())
    };
    let is_empty = nat.pool.prefixes.iter(&ReadGuard::new()).len() == 0;
    if is_empty || !addresses.clone().any(|address| is_pooled(&address)) {
        return Ok(None);
    }
    finish_drains(nat)?;
    Ok(addresses.into_iter().find(is_pooled))
}

fn check_not_in_table(prefix: Prefix, table: &Table) -> Result<(), ListError> {
    for address in prefix.ipv4_range().map(Ipv4Addr::from) {
        if table.read(&ReadGuard::new()).has_address(address) {
            return Err(ListError::InTable(address));
        }
        relax();
    }
    Ok(())
}
