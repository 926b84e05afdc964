// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options as text.

use std::fmt;
use std::net::Ipv6Addr;

use sdaftr_engine::netlink::attr::{Attrs, Full, Kind, ReadError, Writer};
use sdaftr_engine::netlink::{settings, SettingsAttr};
use sdaftr_engine::settings::{Settings, MSS_CLAMP_AUTO, MSS_CLAMP_OFF};
use serde::ser::SerializeMap;

use crate::binding::parse_ipv6;
use crate::error::{quoted, Error, Result};

/// The value of an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum OptionValue {
    /// An address.
    Address(Ipv6Addr),
    /// A number.
    Number(u32),
    /// One of the option's keywords.
    Word(&'static str),
}

impl fmt::Display for OptionValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Word(word) => f.write_str(word),
        }
    }
}

/// How an option is written.
struct Syntax {
    /// Keywords, and the numbers that stand for them on the wire.
    words: &'static [(&'static str, u32)],
    /// What else it takes.
    other: Option<&'static str>,
    help: &'static str,
}

fn syntax(option: SettingsAttr) -> Syntax {
    use SettingsAttr::*;
    let (words, other, help): (&[_], _, _) = match option {
        Local => (&[], Some("ADDR"), "The AFTR's IPv6 address"),
        IcmpType => (
            &[("none", settings::ICMP_TYPE_NONE as u32)],
            Some("N"),
            "The ICMP type of \"port restricted\"; none sends ICMPv6",
        ),
        PathMtu => (&[], Some("N"), "The IPv6 MTU of the access network"),
        Df => (
            &[("fragment", 0), ("reject", 1)],
            None,
            "What an oversize packet with DF gets",
        ),
        MssClamp => (
            &[("auto", MSS_CLAMP_AUTO), ("off", MSS_CLAMP_OFF)],
            Some("N"),
            "The highest TCP MSS; auto is path-mtu - 80",
        ),
        Hairpin => (
            &[("on", 1), ("off", 0)],
            None,
            "Traffic between subscribers",
        ),
        ReassemblyMemory => (
            &[],
            Some("MIB"),
            "Memory for the fragments of each direction",
        ),
        ReassemblyTimeout => (&[], Some("SECONDS"), "How long fragments wait"),
        ErrorRate => (&[], Some("N"), "ICMP errors a second for each subscriber"),
        DeviceErrorRate => (&[], Some("N"), "ICMP errors a second for the device"),
    };
    Syntax { words, other, help }
}

impl Syntax {
    fn usage(&self) -> String {
        let words = self.words.iter().map(|&(word, _)| word);
        words.chain(self.other).collect::<Vec<_>>().join("|")
    }

    fn word_for(&self, number: u32) -> Option<&'static str> {
        self.words
            .iter()
            .find(|word| word.1 == number)
            .map(|word| word.0)
    }

    fn number_for(&self, word: &str) -> Option<u32> {
        self.words
            .iter()
            .find(|known| known.0 == word)
            .map(|known| known.1)
    }
}

fn kind(option: SettingsAttr) -> Kind {
    let spec = SettingsAttr::SPECS
        .iter()
        .find(|spec| spec.number == option.number());
    spec.map_or(Kind::U32, |spec| spec.kind)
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
        self.iter()
            .find(|option| option.0 == name)
            .map(|option| option.1)
    }

    /// Each option's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, OptionValue)> + '_ {
        self.0.iter().map(|&(option, value)| (option.name(), value))
    }

    /// A line for each option there is, with its default.
    pub fn help() -> String {
        let defaults = encode(|writer| settings::write(writer, &Settings::default()));
        let defaults = Self::read(Attrs(&defaults)).unwrap_or_default();
        let lines = SettingsAttr::ALL.iter().map(|&option| {
            let (name, syntax) = (option.name(), syntax(option));
            let default = defaults
                .get(name)
                .map(|value| format!(" [default: {value}]"));
            let usage = format!("{name} {}", syntax.usage());
            format!(
                "  {usage:<28} {}{}\n",
                syntax.help,
                default.unwrap_or_default()
            )
        });
        lines.collect()
    }

    pub(crate) fn write(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        self.0.iter().try_for_each(|&(option, value)| {
            let number = match value {
                OptionValue::Address(address) => return writer.put(option, address),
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
        let options = present.map(|&option| {
            let number = match kind(option) {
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
    let mut buffer = vec![0; 1024];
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
    if let Some(&(word, _)) = syntax.words.iter().find(|word| word.0 == text) {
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
