// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The options that name network interfaces: `fast-access`, `fast-internet` and `underlay`.
//!
//! These options are apart from the others, because the kernel changes them too: an option follows
//! an interface that is renamed. A name need not exist, and applies to whichever interface gets it.

/// The most bytes in an interface's name.
pub const MAX_NAME_LEN: usize = 15;

/// The most interfaces in `fast-access`, and in `fast-internet`.
pub const MAX_INTERFACES: usize = 32;

/// The name of an interface, padded with zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Name([u8; MAX_NAME_LEN]);

impl Name {
    /// The name with these bytes, if the kernel would let an interface have it.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        // To the kernel, 0xa0 is a space too.
        let is_forbidden =
            |byte: &u8| matches!(byte, 0 | b'\t'..=b'\r' | b' ' | b'/' | b':' | 0xa0);
        if matches!(bytes, b"" | b"." | b"..") || bytes.iter().any(is_forbidden) {
            return None;
        }
        let mut name = Self::default();
        let places = name.0.get_mut(..bytes.len())?;
        places
            .iter_mut()
            .zip(bytes)
            .for_each(|(to, &from)| *to = from);
        Some(name)
    }

    /// The name without its padding.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

/// A list of at most [`MAX_INTERFACES`] different names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Names {
    names: [Name; MAX_INTERFACES],
    len: u8,
}

impl Names {
    /// The names, in the order in which they were added.
    pub fn as_slice(&self) -> &[Name] {
        self.names.get(..self.len.into()).unwrap_or_default()
    }

    /// Whether the list has this name.
    pub fn contains(&self, name: Name) -> bool {
        self.as_slice().contains(&name)
    }

    /// Appends a name, unless the list has it already. `None` says that the list is full.
    pub fn add(&mut self, name: Name) -> Option<()> {
        if !self.contains(name) {
            *self.names.get_mut(usize::from(self.len))? = name;
            self.len = self.len.saturating_add(1);
        }
        Some(())
    }

    fn rename(&mut self, old: Name, new: Name) {
        for &name in core::mem::take(self).as_slice() {
            self.add(if name == old { new } else { name });
        }
    }
}

/// The interfaces that one device's options name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces {
    /// The interfaces that face subscribers, for the fast path.
    pub fast_access: Names,
    /// The interfaces that face the Internet, for the fast path.
    pub fast_internet: Names,
    /// The VRF or interface by which tunnel packets come and go.
    pub underlay: Option<Name>,
}

impl Interfaces {
    /// Whether the fast path is switched on, which takes an interface on each side.
    pub fn has_fast_path(&self) -> bool {
        self.fast_access.len != 0 && self.fast_internet.len != 0
    }

    /// Follows an interface to its new name.
    pub fn rename(&mut self, old: Name, new: Name) {
        self.fast_access.rename(old, new);
        self.fast_internet.rename(old, new);
        if self.underlay == Some(old) {
            self.underlay = Some(new);
        }
    }
}

numbered! {
    /// What makes the fast path leave packets to the general path, although it has interfaces.
    pub enum Obstacle: u32 {
        /// The namespace has IPsec policy, which only the general path enforces.
        Ipsec = 1, "ipsec";
        /// The device has RPS, which spreads only the packets of the general path.
        Rps = 2, "rps";
        /// A listed interface gives its packets to a device above it, such as a bridge or a macvlan.
        UpperDevice = 3, "upper-device";
    }
}
