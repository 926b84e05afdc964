// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The values of `fast-access`, `fast-internet` and `underlay`.

use std::fmt;

use sdaftr_engine::netlink::attr::{Full, Writer};
use sdaftr_engine::netlink::{interfaces, SettingsAttr};
use sdaftr_engine::settings::interfaces::{Interfaces, Name, Names, MAX_INTERFACES, MAX_NAME_LEN};

use super::OptionValue;
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::netlink::route::text_of;

/// The options that name interfaces.
pub(crate) const INTERFACE_OPTIONS: [SettingsAttr; 3] = [
    SettingsAttr::FastAccess,
    SettingsAttr::FastInternet,
    SettingsAttr::Underlay,
];

/// The keyword for no interface.
pub(crate) const NONE: &str = "none";

/// The names of one or more network interfaces, shown as they are typed: `eth0,eth1`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct InterfaceNames(pub(super) Names);

impl InterfaceNames {
    /// Each name, in the order in which they were given.
    pub fn iter(&self) -> impl Iterator<Item = String> + '_ {
        self.0.as_slice().iter().map(text_of)
    }
}

impl fmt::Display for InterfaceNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.iter().collect::<Vec<_>>().join(","))
    }
}

impl fmt::Debug for InterfaceNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl serde::Serialize for InterfaceNames {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Parses the name of one interface, as the value of an option or key.
pub(crate) fn parse_name(key: &str, text: &str) -> Result<Name> {
    // No interface has a % in its name: the kernel replaces it with a number.
    let is_forbidden = |c: char| c.is_whitespace() || c.is_control() || ",%".contains(c);
    let name = Name::new(text.as_bytes()).filter(|_| !text.contains(is_forbidden));
    name.ok_or_else(|| {
        Error::Invalid(format!(
            "{key}: {} cannot name an interface: use 1 to {MAX_NAME_LEN} bytes, \
             without /, :, %, commas or spaces",
            quoted(text)
        ))
    })
}

pub(super) fn parse(option: SettingsAttr, text: &str) -> Result<OptionValue> {
    let key = option.name();
    let refuse = |cause: &str| Err(Error::Invalid(format!("{key} {cause}")));
    let items: Vec<_> = text.split(',').map(str::trim).collect();
    let mut names = Names::default();
    match items[..] {
        [NONE] => return Ok(value_of(names)),
        [""] => return refuse("is empty: name an interface, or write none"),
        [_, _, ..] if option == SettingsAttr::Underlay => {
            return refuse("takes one VRF or interface. To use several, put them in a VRF")
        }
        _ if items.contains(&"") => return refuse(&format!("has an empty item: {}", quoted(text))),
        _ if items.contains(&NONE) => return refuse("is either none or names, and not both"),
        _ => {}
    }
    for item in items {
        let name = parse_name(key, item)?;
        if names.contains(name) {
            return refuse(&format!("names {item} twice"));
        } else if names.add(name).is_none() {
            return refuse(&format!("holds at most {MAX_INTERFACES} interfaces"));
        }
    }
    Ok(value_of(names))
}

/// The value that the kernel has reported for one option.
pub(super) fn value_in(all: &Interfaces, option: SettingsAttr) -> OptionValue {
    value_of(match option {
        SettingsAttr::FastAccess => all.fast_access,
        SettingsAttr::FastInternet => all.fast_internet,
        _ => {
            let mut names = Names::default();
            all.underlay.and_then(|name| names.add(name));
            names
        }
    })
}

pub(super) fn write(
    writer: &mut Writer<'_>,
    option: SettingsAttr,
    names: &Names,
) -> Result<(), Full> {
    if option != SettingsAttr::Underlay {
        return interfaces::write_names(writer, option, names);
    }
    let name = names.as_slice().first().copied().unwrap_or_default();
    writer.put(option, name.as_bytes())
}

fn value_of(names: Names) -> OptionValue {
    match names.as_slice() {
        [] => OptionValue::Word(NONE),
        _ => OptionValue::Interfaces(InterfaceNames(names)),
    }
}
