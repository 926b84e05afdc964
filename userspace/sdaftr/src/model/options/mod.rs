// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options as text.

mod interfaces;
mod syntax;

use std::fmt;
use std::net::Ipv6Addr;

use sdaftr_engine::netlink::attr::{Attrs, Full, Kind, ReadError, Writer};
use sdaftr_engine::netlink::{self, settings, SettingsAttr};
use sdaftr_engine::settings::interfaces::{Interfaces, Name, Names};
use sdaftr_engine::settings::Settings;
use serde::ser::SerializeMap;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::values::parse_ipv6;
use syntax::{kind, syntax};

pub use interfaces::InterfaceNames;
pub(crate) use interfaces::{parse_name, INTERFACE_OPTIONS, NONE};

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
}

impl fmt::Display for OptionValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Word(word) => f.write_str(word),
            Self::Interfaces(names) => names.fmt(f),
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

    /// Leaves out the options that an older module lacks, as the device's `present` options show.
    /// Such a module acts as if they were `none`, so any other value is an error.
    pub(crate) fn supported_by(&self, present: &Self) -> Result<Self> {
        let mut supported = self.clone();
        for option in INTERFACE_OPTIONS {
            if present.get(option.name()).is_some() {
                continue;
            } else if !self.names(option).as_slice().is_empty() {
                return Err(Error::Invalid(format!(
                    "the loaded module is too old for {}. Load the one of this release",
                    option.name()
                )));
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
