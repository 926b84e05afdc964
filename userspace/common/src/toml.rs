// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Values of a TOML file that know their line.

use sdaftr_protocols::dhcp4;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use toml::de::{DeTable, DeValue};
use toml::Spanned;

use crate::error::{quoted, Error, Result};

/// What word processors and web pages put for spaces and quotes.
const LOOK_ALIKES: [char; 6] = [
    '\u{a0}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}', '\u{201e}',
];

/// An error does not repeat a line with any of these, since a secret may have been written there.
const SECRET_WORDS: [&str; 6] = ["secret", "password", "postgres", "key", "token", "file"];

/// A file's name and text.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub name: &'a str,
    pub text: &'a str,
}

/// A value, and its key.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    source: Source<'a>,
    pub key: &'a str,
    offset: usize,
    value: &'a DeValue<'a>,
}

/// The members of a table.
pub struct Section<'a>(pub Vec<Node<'a>>);

impl<'a> Source<'a> {
    pub fn parse(self) -> Result<DeValue<'a>> {
        let table = DeTable::parse(self.text).map(Spanned::into_inner);
        table.map(DeValue::Table).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self
                .text
                .lines()
                .nth(self.line_at(offset) - 1)
                .unwrap_or_default();
            let cause = match line.chars().find(|letter| LOOK_ALIKES.contains(letter)) {
                Some(letter) => format!(
                    "{} is not TOML's own space or quote",
                    letter.escape_unicode()
                ),
                None => error.message().trim_end().into(),
            };
            match SECRET_WORDS
                .iter()
                .any(|word| line.to_lowercase().contains(word))
            {
                true => self.fault(offset, cause),
                false => self.fault(offset, format!("{cause}, in {}", quoted(line.trim()))),
            }
        })
    }

    pub fn root(self, value: &'a DeValue<'a>) -> Node<'a> {
        Node {
            source: self,
            key: "the file",
            offset: 0,
            value,
        }
    }

    fn line_at(self, offset: usize) -> usize {
        self.text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1
    }

    fn fault(self, offset: usize, cause: impl Display) -> Error {
        Error::Invalid(format!("{}:{}: {cause}", self.name, self.line_at(offset)))
    }
}

impl<'a> Node<'a> {
    pub fn fault(self, cause: impl Display) -> Error {
        self.source.fault(self.offset, cause)
    }

    /// Parses a string, a number or a switch as the command line would.
    pub fn parse<T>(self, parser: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        let text = match self.value {
            DeValue::String(text) => text.to_string(),
            DeValue::Boolean(is_on) => if *is_on { "on" } else { "off" }.into(),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_err(|error| self.fault(error))?
                .to_string(),
            _ => return Err(self.is_not("a string or a whole number")),
        };
        parser(&text).map_err(|error| self.fault(error))
    }

    /// As `parse`, where an array stands for its items with commas between, and `[]` for `empty`.
    pub fn parse_joined<T>(self, empty: &str, parser: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        if !self.value.is_array() {
            return self.parse(parser);
        }
        let items = self.items()?.into_iter();
        let items = items.map(|item| item.parse(|text| Ok(text.to_owned())));
        let items = items.collect::<Result<Vec<_>>>()?;
        let text = if items.is_empty() {
            empty.into()
        } else {
            items.join(",")
        };
        parser(&text).map_err(|error| self.fault(error))
    }

    /// The items of an array. A lone string stands for an array of one.
    pub fn items(self) -> Result<Vec<Self>> {
        match self.value {
            DeValue::String(_) => Ok(vec![self]),
            DeValue::Array(items) => Ok(items
                .iter()
                .map(|item| Self {
                    offset: item.span().start,
                    value: item.get_ref(),
                    ..self
                })
                .collect()),
            _ => Err(self.is_not("an array of strings")),
        }
    }

    /// The members of a table, whatever their keys.
    pub fn members(self) -> Result<Vec<Self>> {
        let table = self
            .value
            .as_table()
            .ok_or_else(|| self.is_not("a table"))?;
        let members = table.iter().map(|(key, value)| Self {
            key: key.get_ref(),
            offset: key.span().start,
            value: value.get_ref(),
            ..self
        });
        Ok(members.collect())
    }

    /// The members of a table that has only these keys.
    pub fn section(self, known: &[&str]) -> Result<Section<'a>> {
        let members = self.members()?;
        let Some(stranger) = members.iter().find(|member| !known.contains(&member.key)) else {
            return Ok(Section(members));
        };
        let written = stranger.key.to_lowercase().replace('_', "-");
        let likeness = |key: &str| {
            let is_a_word_of_it = key.split('-').any(|word| word == written);
            strsim::jaro_winkler(key, &written).max(if is_a_word_of_it { 0.85 } else { 0.0 })
        };
        let nearest = known
            .iter()
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let hint = match nearest.filter(|key| likeness(key) > 0.8) {
            Some(key) => format!("Did you mean {key}?"),
            None => format!("The keys here are {}", known.join(", ")),
        };
        Err(stranger.fault(format!("unknown key {}. {hint}", quoted(stranger.key))))
    }

    fn is_not(self, wanted: &str) -> Error {
        self.fault(format!(
            "{} must be {wanted}, and is of type {}",
            quoted(self.key),
            self.value.type_str()
        ))
    }
}

impl<'a> Section<'a> {
    pub fn get(&self, key: &str) -> Option<Node<'a>> {
        self.0.iter().copied().find(|node| node.key == key)
    }

    pub fn value<T>(&self, key: &str, parser: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(|node| node.parse(parser)).transpose()
    }

    /// The value that belongs to the key's word among `choices`.
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.value(key, |text| {
            let found = choices
                .iter()
                .find(|(word, _)| word.eq_ignore_ascii_case(text));
            found.map(|&(_, value)| value).ok_or_else(|| {
                let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
                Error::Invalid(format!(
                    "{key} is one of {}, and not {}",
                    words.join(", "),
                    quoted(text)
                ))
            })
        })
    }

    pub fn switch(&self, key: &str) -> Result<Option<bool>> {
        self.choice(key, &[("on", true), ("off", false)])
    }

    /// A whole number within bounds.
    pub fn number<T: FromStr + PartialOrd + Display>(
        &self,
        key: &str,
        bounds: RangeInclusive<T>,
    ) -> Result<Option<T>> {
        self.value(key, |text| {
            text.parse()
                .ok()
                .filter(|number| bounds.contains(number))
                .ok_or_else(|| {
                    let (min, max) = (bounds.start(), bounds.end());
                    Error::Invalid(format!(
                        "{key} is a number from {min} to {max}, and not {}",
                        quoted(text)
                    ))
                })
        })
    }

    /// Parses each item of an array. A key that is left out counts as an empty array.
    pub fn list<T>(&self, key: &str, mut parser: impl FnMut(&str) -> Result<T>) -> Result<Vec<T>> {
        let items = self
            .get(key)
            .map(Node::items)
            .transpose()?
            .unwrap_or_default();
        items
            .into_iter()
            .map(|item| item.parse(&mut parser))
            .collect()
    }
}

/// The DHCPv4 option that carries a port mask, which both ends must agree on.
pub fn read_mask_option(section: &Section<'_>) -> Result<u8> {
    let code = section.value("mask-option", |text| {
        text.parse()
            .ok()
            .filter(|&code| dhcp4::is_spare(code))
            .ok_or_else(|| {
                Error::Invalid(format!(
                    "mask-option is a spare code, such as 224 to 254, and not {}",
                    quoted(text)
                ))
            })
    })?;
    Ok(code.unwrap_or(dhcp4::DEFAULT_MASK_OPTION))
}
