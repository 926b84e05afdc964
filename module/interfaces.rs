// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Binds the names in `fast-access`, `fast-internet` and `underlay` to the interfaces that have them.

use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use kernel::prelude::{pin_data, pin_init, pr_warn, PinInit, Result};
use kernel::sync::{new_mutex, Mutex};

use crate::engine::settings::interfaces::{Interfaces, Name, Names, MAX_INTERFACES};
use crate::sys::ingress::{Side, Wiring};
use crate::sys::interface::Interface;

/// The index that stands for a name that no interface has.
const MISSING: u32 = u32::MAX;

/// The indexes of the interfaces of one list, in the order of their names.
#[derive(Default)]
pub struct Indexes {
    indexes: [AtomicU32; MAX_INTERFACES],
    len: AtomicUsize,
}

impl Indexes {
    /// Whether the list has the interface.
    #[inline(always)]
    pub fn contains(&self, interface: Interface<'_>) -> bool {
        self.iter().any(|ifindex| ifindex == interface.ifindex())
    }

    /// The indexes. A name that no interface has is given as `MISSING`.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        self.indexes
            .iter()
            .take(self.len.load(Relaxed))
            .map(|ifindex| ifindex.load(Relaxed))
    }

    /// Replaces the indexes one by one. A reader that misses an interface meanwhile only leaves a
    /// packet to the general path.
    fn set(&self, indexes: impl Iterator<Item = u32>) {
        let stored = self
            .indexes
            .iter()
            .zip(indexes)
            .map(|(place, ifindex)| place.store(ifindex, Relaxed));
        self.len.store(stored.count(), Relaxed);
    }
}

/// The interfaces of one device. Changes need RTNL, and the packet path reads without a lock.
#[pin_data]
pub struct BoundInterfaces {
    /// The options. The lock nests in RTNL.
    #[pin]
    pub names: Mutex<Interfaces>,
    /// The interfaces of `fast-access`.
    pub fast_access: Indexes,
    /// The interfaces of `fast-internet`.
    pub fast_internet: Indexes,
    /// The index of `underlay`, or 0 without that option.
    underlay: AtomicU32,
}

impl BoundInterfaces {
    /// Options that name no interface.
    pub fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            names <- new_mutex!(Interfaces::default()),
            fast_access: Indexes::default(),
            fast_internet: Indexes::default(),
            underlay: AtomicU32::new(0),
        })
    }

    /// The index of the underlay, if the option is set. It is `MISSING` while no interface has that
    /// name.
    #[inline(always)]
    pub fn underlay(&self) -> Option<u32> {
        Some(self.underlay.load(Relaxed)).filter(|&ifindex| ifindex != 0)
    }

    /// Replaces the options. After an error, nothing has changed.
    pub fn set(&self, wiring: &mut Wiring<'_>, new: &Interfaces) -> Result {
        let mut names = self.names.lock();
        hook(wiring, new)?;
        names.clone_from(new);
        self.publish(wiring, new);
        Ok(())
    }

    /// Follows interfaces that have come, gone or been renamed.
    pub fn follow(&self, wiring: &mut Wiring<'_>) {
        let mut names = self.names.lock();
        if let Some((old, new)) = self.find_renamed(wiring, &names) {
            names.rename(old, new);
        }
        self.publish(wiring, &names);
        if hook(wiring, &names).is_err() {
            pr_warn!("no memory to hook an interface, whose packets take the general path\n");
        }
    }

    /// Forgets the indexes, which mean nothing in another namespace.
    pub fn unbind(&self) {
        for list in [&self.fast_access, &self.fast_internet] {
            list.set(core::iter::empty());
        }
        self.underlay
            .store(self.underlay().map_or(0, |_| MISSING), Relaxed);
    }

    /// The old and new name of a bound interface. Each rename is an event, so there is at most one.
    fn find_renamed(&self, wiring: &Wiring<'_>, names: &Interfaces) -> Option<(Name, Name)> {
        let access = names
            .fast_access
            .as_slice()
            .iter()
            .zip(self.fast_access.iter());
        let internet = names
            .fast_internet
            .as_slice()
            .iter()
            .zip(self.fast_internet.iter());
        let mut bound = access
            .chain(internet)
            .chain(names.underlay.iter().zip(self.underlay()));
        bound.find_map(|(&old, ifindex)| {
            let new = Name::new(wiring.name_of(ifindex)?)?;
            (new != old).then_some((old, new))
        })
    }

    fn publish(&self, wiring: &Wiring<'_>, names: &Interfaces) {
        self.fast_access
            .set(fast_indexes(wiring, &names.fast_access));
        self.fast_internet
            .set(fast_indexes(wiring, &names.fast_internet));
        let underlay = names
            .underlay
            .map(|name| find(wiring, name).map_or(MISSING, Interface::ifindex));
        self.underlay.store(underlay.unwrap_or(0), Relaxed);
    }
}

/// The interface with this name. An alternative name does not count, since no event tells of its
/// changes.
fn find<'a>(wiring: &'a Wiring<'_>, name: Name) -> Option<Interface<'a>> {
    let interface = wiring.named(name.as_bytes())?;
    (wiring.name_of(interface.ifindex()) == Some(name.as_bytes())).then_some(interface)
}

/// The indexes of a list. A VRF counts as missing: it has no ingress, and routes again what it is
/// given.
fn fast_indexes<'a>(wiring: &'a Wiring<'_>, names: &'a Names) -> impl Iterator<Item = u32> + 'a {
    names.as_slice().iter().map(|&name| {
        let interface =
            find(wiring, name).filter(|interface| interface.vrf() != Some(interface.ifindex()));
        interface.map_or(MISSING, Interface::ifindex)
    })
}

/// Hooks the interfaces of both lists, unless one is empty and no packet could leave.
fn hook(wiring: &mut Wiring<'_>, names: &Interfaces) -> Result {
    let mut places = [None; 2 * MAX_INTERFACES];
    if names.has_fast_path() {
        let side_of = |list, other, alone| {
            let sides = Names::as_slice(list).iter().map(move |&name| {
                if Names::contains(other, name) {
                    Side::Both
                } else {
                    alone
                }
            });
            fast_indexes(wiring, list).zip(sides)
        };
        let access = side_of(&names.fast_access, &names.fast_internet, Side::Access);
        let internet = side_of(&names.fast_internet, &names.fast_access, Side::Internet);
        let wanted = access
            .chain(internet)
            .filter(|&(ifindex, _)| ifindex != MISSING);
        places
            .iter_mut()
            .zip(wanted)
            .for_each(|(place, wanted)| *place = Some(wanted));
    }
    wiring.hook(places.iter().flatten().copied())
}
