// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options as text.

mod interfaces;
mod prefixes;
mod syntax;

use std::fmt;
use std::net::Ipv6Addr;

use sdaftr_engine::netlink::attr::{Attrs, Full, Kind, ReadError, Writer};
use sdaftr_engine::netlink::{self, settings, SettingsAttr};
use sdaftr_engine::settings::inside_ranges::InsideRanges;
use sdaftr_engine::settings::interfaces::{Interfaces, Name, Names};
use sdaftr_engine::settings::Settings;
use serde::ser::SerializeMap;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::values::parse_ipv6;
use syntax::{kind, syntax};

pub use interfaces::InterfaceNames;
pub(crate) use interfaces::{parse_name, INTERFACE_OPTIONS, NONE};
pub use prefixes::Ipv4Prefixes;

/// The options that the module of the first release lacks.
const LATER_OPTIONS: [SettingsAttr; 8] = [
    SettingsAttr::FastAccess,
    SettingsAttr::FastInternet,
    SettingsAttr::Underlay,
    SettingsAttr::DnsTimeout,
    SettingsAttr::InsideRanges,
    SettingsAttr::Pair,
    SettingsAttr::FlowLog,
    SettingsAttr::MaxReservations,
];

/// The value of an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(untagged)]
#[non_exhaustive]
// The type is `Copy`, so names cannot be boxed.
#[allow(clippy::large_enum_variant)]
pub enum OptionValue {
    /// An address.
    Address(Ipv6Addr),
    /// A number.
    Number(u32),
    /// One of the option's keywords.
    Word(&'static str),
    /// One or more interfaces. No interface is the keyword `none`.
    Interfaces(InterfaceNames),
    /// Any number of IPv4 prefixes.
    Prefixes(Ipv4Prefixes),
}

impl fmt::Display for OptionValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Word(word) => f.write_str(word),
            Self::Interfaces(names) => names.fmt(f),
            Self::Prefixes(prefixes) => prefixes.fmt(f),
        }
    }
}

/// Some or all of a device's options.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options(Vec<(SettingsAttr, OptionValue)>);

impl Options {
    /// Parses and checks `OPTION VALUE` pairs.
    pub fn parse(words: &[impl AsRef<str>]) -> Result<Self> {
        let mut options = Self::default();
        for pair in words.chunks(2) {
            let option = find_option(pair[0].as_ref())?;
            if options.get(option.name()).is_some() {
                return Err(Error::Invalid(format!("{} is given twice", option.name())));
            }
            options
                .0
                .push((option, parse_value(option, pair.get(1).map(AsRef::as_ref))?));
        }
        options.check()?;
        Ok(options)
    }

    /// The value of the option with this name.
    pub fn get(&self, name: &str) -> Option<OptionValue> {
        self.0
            .iter()
            .find(|option| option.0.name() == name)
            .map(|option| option.1)
    }

    /// Each option's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, OptionValue)> + '_ {
        self.0.iter().map(|&(option, value)| (option.name(), value))
    }

    /// The help text: a line for each option, with its default.
    pub fn help() -> String {
        let defaults = Self::defaults();
        let lines = SettingsAttr::ALL.iter().map(|&option| {
            let (name, syntax) = (option.name(), syntax(option));
            let default = defaults
                .get(name)
                .map(|value| format!(" [default: {value}]"));
            let (usage, default) = (syntax.usage(), default.unwrap_or_default());
            format!("  {name} {usage}{default}\n      {}\n", syntax.help)
        });
        lines.collect()
    }

    pub(crate) fn local(&self) -> Option<Ipv6Addr> {
        match self.get("local")? {
            OptionValue::Address(local) => Some(local),
            _ => None,
        }
    }

    /// The interfaces that an option names.
    pub(crate) fn names(&self, option: SettingsAttr) -> Names {
        match self.get(option.name()) {
            Some(OptionValue::Interfaces(names)) => names.0,
            _ => Names::default(),
        }
    }

    pub(crate) fn underlay(&self) -> Option<Name> {
        self.names(SettingsAttr::Underlay)
            .as_slice()
            .first()
            .copied()
    }

    /// The prefixes from which a device with these options translates.
    pub(crate) fn inside_ranges(&self) -> InsideRanges {
        match self.get(SettingsAttr::InsideRanges.name()) {
            Some(OptionValue::Prefixes(prefixes)) => prefixes.0,
            _ => Ipv4Prefixes::rfc_1918().0,
        }
    }

    /// Leaves out the options that an older module lacks, as the device's `present` options show.
    /// A configuration has every option, so a default passes. Any other value is an error.
    pub(crate) fn supported_by(&self, present: &Self) -> Result<Self> {
        let (mut supported, defaults) = (self.clone(), Self::defaults());
        for option in LATER_OPTIONS {
            let name = option.name();
            if present.get(name).is_some() {
                continue;
            } else if self.get(name).is_some() && self.get(name) != defaults.get(name) {
                return Err(Error::module_too_old(name));
            }
            supported.0.retain(|other| other.0 != option);
        }
        Ok(supported)
    }

    pub(crate) fn defaults() -> Self {
        let defaults = encode(|writer| {
            settings::write(writer, &Settings::default())?;
            netlink::interfaces::write(writer, &Interfaces::default())
        });
        Self::read(Attrs(&defaults)).unwrap_or_default()
    }

    /// Adds each option of `others` that is not set here.
    pub(crate) fn or(mut self, others: &Self) -> Self {
        let missing: Vec<_> = others
            .0
            .iter()
            .filter(|other| self.get(other.0.name()).is_none())
            .collect();
        self.0.extend(missing);
        self
    }

    /// The options that `others` lacks, or has with another value.
    pub(crate) fn unlike(&self, others: &Self) -> Self {
        Self(
            self.0
                .iter()
                .filter(|option| !others.0.contains(option))
                .copied()
                .collect(),
        )
    }

    pub(crate) fn write(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        self.0.iter().try_for_each(|&(option, value)| {
            let number = match value {
                OptionValue::Address(address) => return writer.put(option, address),
                OptionValue::Interfaces(names) => {
                    return interfaces::write(writer, option, &names.0)
                }
                OptionValue::Prefixes(prefixes) => {
                    return settings::write_inside_ranges(writer, &prefixes.0)
                }
                _ if INTERFACE_OPTIONS.contains(&option) => {
                    return interfaces::write(writer, option, &Names::default())
                }
                OptionValue::Number(number) => number,
                OptionValue::Word(word) => syntax(option).number_for(word).unwrap_or_default(),
            };
            match kind(option) {
                Kind::U8 => writer.put(option, number as u8),
                _ => writer.put(option, number),
            }
        })
    }

    pub(crate) fn read(attrs: Attrs<'_>) -> Result<Self, ReadError> {
        let present = SettingsAttr::ALL
            .iter()
            .filter(|&&option| attrs.has(option));
        let mut named = Interfaces::default();
        netlink::interfaces::read_into(attrs, &mut named)?;
        let options = present.map(|&option| {
            let number = match kind(option) {
                _ if INTERFACE_OPTIONS.contains(&option) => {
                    return Ok((option, interfaces::value_in(&named, option)))
                }
                _ if option == SettingsAttr::InsideRanges => {
                    let ranges = settings::read_inside_ranges(attrs)?.unwrap_or(InsideRanges::NONE);
                    return Ok((option, OptionValue::Prefixes(Ipv4Prefixes(ranges))));
                }
                Kind::Address6 => {
                    return Ok((option, OptionValue::Address(attrs.require(option)?)))
                }
                Kind::U8 => attrs.require::<u8>(option)?.into(),
                _ => attrs.require(option)?,
            };
            let word = syntax(option).word_for(number);
            Ok((
                option,
                word.map_or(OptionValue::Number(number), OptionValue::Word),
            ))
        });
        options.collect::<Result<_, _>>().map(Self)
    }

    /// Applies the kernel's own checks.
    fn check(&self) -> Result<()> {
        let encoded = encode(|writer| self.write(writer));
        let settings = settings::read(Attrs(&encoded), &Settings::default());
        let checked = settings.map_err(Error::netlink)?.check();
        checked.map_err(|error| Error::Invalid(error.to_string()))
    }
}

/// An object with a member for every option, named with underscores, and null where not set.
impl serde::Serialize for Options {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for option in SettingsAttr::ALL {
            map.serialize_entry(&option.name().replace('-', "_"), &self.get(option.name()))?;
        }
        map.end()
    }
}

fn encode(fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>) -> Vec<u8> {
    let mut buffer = vec![0; 4096];
    let mut writer = Writer::new(&mut buffer);
    fill(&mut writer).expect("each option once fits in the buffer");
    let len = writer.written();
    buffer.truncate(len);
    buffer
}

fn find_option(name: &str) -> Result<SettingsAttr> {
    let options = SettingsAttr::ALL.iter().copied();
    options
        .clone()
        .find(|option| option.name() == name)
        .ok_or_else(|| {
            let names = options
                .map(SettingsAttr::name)
                .collect::<Vec<_>>()
                .join(", ");
            Error::Invalid(format!(
                "unknown option {}. The options are {names}",
                quoted(name)
            ))
        })
}

fn parse_value(option: SettingsAttr, text: Option<&str>) -> Result<OptionValue> {
    let (name, syntax) = (option.name(), syntax(option));
    let usage = syntax.usage();
    let text = text.ok_or_else(|| Error::Invalid(format!("{name} needs a value: {usage}")))?;
    if INTERFACE_OPTIONS.contains(&option) {
        return interfaces::parse(option, text);
    } else if option == SettingsAttr::InsideRanges {
        return Ipv4Prefixes::parse(text).map(OptionValue::Prefixes);
    } else if let Some(&(word, _)) = syntax.words.iter().find(|word| word.0 == text) {
        return Ok(OptionValue::Word(word));
    }
    let max = match kind(option) {
        Kind::Address6 => return parse_ipv6(name, text).map(OptionValue::Address),
        Kind::U8 => u8::MAX.into(),
        _ => u32::MAX,
    };
    match text.parse() {
        Ok(number) if number > max => Err(Error::Invalid(format!("{name} must be at most {max}"))),
        // The numbers that stand for keywords are not for users.
        Ok(number) if syntax.other.is_some() && syntax.word_for(number).is_none() => {
            Ok(OptionValue::Number(number))
        }
        _ => Err(Error::Invalid(format!(
            "{name} cannot be {}: write {name} {usage}",
            quoted(text)
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_the_first_release() -> Options {
        let mut options = Options::defaults();
        options
            .0
            .retain(|option| !LATER_OPTIONS.contains(&option.0));
        options
    }

    #[test]
    fn an_older_module_gets_no_default_that_it_lacks() {
        let (old, defaults) = (of_the_first_release(), Options::defaults());
        assert_eq!(defaults.supported_by(&old).unwrap(), old);
        assert_eq!(defaults.supported_by(&defaults).unwrap(), defaults);
        let ranges = "192.168.0.0/16,172.16.0.0/12,100.64.0.0/10,10.0.0.0/8";
        let typed = Options::parse(&["inside-ranges", ranges, "underlay", "none"]).unwrap();
        assert_eq!(typed.supported_by(&old).unwrap(), Options::default());
    }

    #[test]
    fn an_older_module_is_too_old_for_other_values() {
        for words in [
            ["dns-timeout", "5"],
            ["inside-ranges", "none"],
            ["fast-access", "eth0"],
        ] {
            let options = Options::parse(&words).unwrap();
            let error = options.supported_by(&of_the_first_release()).unwrap_err();
            let cause = format!("too old for {}", words[0]);
            assert!(error.to_string().contains(&cause), "{error}");
        }
    }

    #[test]
    fn an_older_module_translates_only_rfc_1918() {
        let ranges = of_the_first_release().inside_ranges();
        assert!(ranges.contains([172, 31, 0, 1].into()));
        assert!(!ranges.contains([100, 64, 0, 1].into()));
    }
}
