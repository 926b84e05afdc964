// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds out which field of a CSV record holds which column.

use super::header::{recognise, Certainty, Column, NAMES};
use super::record::Record;
use super::{damage, label, repeats};
use crate::model::Row;
use crate::table::port_words::may_bear_on_ports;
use crate::table::subscribers::UNPLACED;
use sdaftr_common::error::quoted;
use sdaftr_common::words::trimmed;

use Column::*;

const USUAL: [Column; 7] = [Ipv6, Ipv4, Ports, Mode, Aftr, Id, Profile];

/// The ways to give ports: the columns that each needs.
const PORT_FORMS: [&[Column]; 3] = [&[Ports], &[FirstPort, LastPort], &[Psid, PsidLength]];

pub(super) type Cells<'a> = [&'a str; NAMES.len()];

/// What a file lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::table) enum Content {
    Rows,
    /// Subscribers who are yet to get ports. Any IPv4 address and ports in the file are ignored.
    Subscribers,
}

pub(super) struct Columns {
    content: Content,
    by_field: Vec<Option<Column>>,
    /// The header's names that stand for no column of ours.
    pub(super) ignored: Vec<String>,
    /// The position and the name of each unknown column that may bear on ports. It must be empty.
    suspect: Vec<(usize, String)>,
    /// The positions of the columns that have no name, except a first one, which numbers the rows.
    unnamed: Vec<usize>,
    /// The columns that repeat something about the ports, and must agree with them.
    repeating: Vec<Column>,
    /// The columns that give the ports: one of [`PORT_FORMS`].
    ports: &'static [Column],
}

impl Columns {
    pub(super) fn usual(content: Content) -> Self {
        let by_field = match content {
            Content::Rows => USUAL.map(Some).into(),
            Content::Subscribers => vec![Some(Ipv6), Some(Id)],
        };
        Self {
            content,
            by_field,
            ignored: Vec::new(),
            suspect: Vec::new(),
            unnamed: Vec::new(),
            repeating: Vec::new(),
            ports: PORT_FORMS[0],
        }
    }

    /// Whether the record names columns, and could not be a row.
    pub(super) fn is_header(&self, record: &Record) -> bool {
        let has_address = record
            .fields()
            .any(|field| field.parse::<crate::model::Prefix>().is_ok());
        let mut named = record
            .fields()
            .filter_map(recognise)
            .filter(|named| named.1 != Certainty::Vague && named.0 != Profile);
        !has_address
            && match self.content {
                Content::Rows => named.count() >= 2,
                Content::Subscribers => named.any(|named| named.0 == Ipv6),
            }
    }

    /// The columns that a header names, for the same kind of content.
    pub(super) fn renamed_by(&self, header: &Record) -> Result<Self, String> {
        let names: Vec<_> = header.fields().collect();
        let by_field = choose(&names)?;
        if self.content == Content::Subscribers {
            return Ok(Self {
                by_field,
                ..Self::usual(self.content)
            });
        }
        let has = |column: &Column| by_field.contains(&Some(*column));
        let missing = |column: Column| {
            let found: Vec<_> = names.iter().map(|name| quoted(name)).collect();
            format!(
                "the header has no column {}, only {}",
                NAMES[column as usize],
                found.join(", ")
            )
        };
        if let Some(column) = [Ipv6, Ipv4].into_iter().find(|column| !has(column)) {
            return Err(missing(column));
        }
        let ports = match PORT_FORMS
            .iter()
            .filter(|form| form.iter().all(has))
            .collect::<Vec<_>>()[..]
        {
            [&only] => only,
            [] => {
                let begun = PORT_FORMS.iter().find(|form| form.iter().any(has));
                let lacking =
                    begun.and_then(|form| form.iter().copied().find(|column| !has(column)));
                return Err(missing(lacking.unwrap_or(Ports)));
            }
            [one, other, ..] => {
                let [one, other] = [one, other].map(|form| NAMES[form[0] as usize]);
                return Err(format!(
                    "both the columns {one} and {other} give ports. Rename one"
                ));
            }
        };
        let is_used = |column: &Column| {
            USUAL.contains(column)
                || ports.contains(column)
                || (*column, ports[0]) == (PsidOffset, Psid)
        };
        let repeating = by_field.iter().flatten().filter(|column| !is_used(column));
        let unknown = names.iter().enumerate();
        let (suspect, ignored): (Vec<_>, Vec<_>) = unknown
            .filter(|&(position, name)| by_field[position].is_none() && !name.is_empty())
            .partition(|(_, name)| {
                let is_rival = |(column, certainty)| {
                    certainty != Certainty::Vague && (column == Ports || !USUAL.contains(&column))
                };
                may_bear_on_ports(name) || recognise(name).is_some_and(is_rival)
            });
        Ok(Self {
            ignored: ignored.into_iter().map(|(_, name)| quoted(name)).collect(),
            suspect: suspect
                .into_iter()
                .map(|(at, name)| (at, quoted(name)))
                .collect(),
            unnamed: (1..names.len())
                .filter(|&at| names[at].is_empty())
                .collect(),
            repeating: repeating.copied().collect(),
            by_field,
            ports,
            content: self.content,
        })
    }

    /// The position of a column without a name in which the record has a value. Each is given once.
    pub(super) fn take_filled_unnamed(&mut self, record: &Record) -> Option<usize> {
        let is_filled = |&at: &usize| {
            record
                .fields()
                .nth(at)
                .is_some_and(|field| !field.is_empty())
        };
        let found = self.unnamed.iter().position(is_filled)?;
        Some(self.unnamed.remove(found))
    }

    /// Whether a row starts with `ipv6`, `ipv4` and `ports`.
    pub(super) fn starts_as_usual(&self) -> bool {
        self.content == Content::Rows
            && matches!(self.by_field[..], [Some(Ipv6), Some(Ipv4), Some(Ports), ..])
    }

    /// Whether a row starts with text that could begin with `#`.
    pub(super) fn starts_with_text(&self) -> bool {
        matches!(self.by_field.first(), Some(None | Some(Id)))
    }

    pub(super) fn row(&self, record: &Record) -> Result<Row, String> {
        let mut cells: Cells<'_> = Default::default();
        for (position, field) in record.fields().enumerate() {
            match self.by_field.get(position) {
                Some(Some(Id)) => cells[Id as usize] = field,
                Some(&Some(column)) => {
                    cells[column as usize] = trimmed(field.strip_prefix('\'').unwrap_or(field))
                }
                None if !field.is_empty() => {
                    return Err(format!(
                        "field {}, {}, is in no column",
                        position + 1,
                        quoted(field)
                    ))
                }
                _ => {}
            }
        }
        for (position, name) in &self.suspect {
            if record
                .fields()
                .nth(*position)
                .is_some_and(|field| !field.is_empty())
            {
                return Err(format!(
                    "the column {name} may bear on the ports, and is not known. \
                     Put its meaning in the column ports, or rename or remove it"
                ));
            }
        }
        if self.content == Content::Subscribers {
            [cells[Ipv4 as usize], cells[Ports as usize]] = UNPLACED;
        }
        if let Some(damage) = damage::of_any("id", cells[Id as usize]) {
            return Err(damage);
        }
        let joined = self.joined_ports(&cells);
        let mut values = USUAL.map(|column| cells[column as usize]);
        values[Ports as usize] = joined.as_deref().unwrap_or(values[Ports as usize]);
        values[Id as usize] = label::unprotect(values[Id as usize]);
        let profile = std::mem::take(&mut values[Profile as usize]);
        let row = Row::parse(&values).map_err(|error| {
            let mut named = NAMES
                .iter()
                .zip(cells)
                .filter(|(name, _)| !["id", "profile"].contains(name));
            let is_sound =
                |name: &str, cell| name.ends_with(" port") && damage::whole_number(cell) != cell;
            let damage = named.find_map(|(name, cell)| {
                damage::of_value(name, cell).filter(|_| !is_sound(name, cell))
            });
            damage.unwrap_or_else(|| error.to_string())
        })?;
        let row = row.with_profile_cell(profile);
        repeats::check(&self.repeating, &cells, &row).map(|()| row)
    }

    /// The port set, if several columns give it.
    fn joined_ports(&self, cells: &Cells<'_>) -> Option<String> {
        let number = |column: Column| damage::whole_number(cells[column as usize]);
        Some(match self.ports[0] {
            Ports => return None,
            _ if self.ports.iter().all(|&column| number(column).is_empty()) => return None,
            // A PSID or a mask can stand in the first port's column.
            FirstPort
                if number(LastPort).is_empty()
                    && number(FirstPort).starts_with(char::is_alphabetic) =>
            {
                number(FirstPort).into_owned()
            }
            FirstPort => format!("{}-{}", number(FirstPort), number(LastPort)),
            _ if number(PsidOffset).is_empty() => {
                format!("psid={}/{}", number(Psid), number(PsidLength))
            }
            _ => format!(
                "psid={}/{}/{}",
                number(Psid),
                number(PsidLength),
                number(PsidOffset)
            ),
        })
    }
}

/// Gives each column to the name that most surely means it.
fn choose(names: &[&str]) -> Result<Vec<Option<Column>>, String> {
    let mut meanings: Vec<_> = names.iter().map(|name| recognise(name)).collect();
    if meanings
        .iter()
        .any(|meaning| matches!(meaning, Some((Ports | Psid, _))))
    {
        for meaning in &mut meanings {
            *meaning = meaning.filter(|meaning| meaning.1 != Certainty::Vague);
        }
    }
    let chosen = meanings.iter().enumerate().map(|(position, &meaning)| {
        let Some((column, certainty)) = meaning else {
            return Ok(None);
        };
        let rivals = meanings
            .iter()
            .zip(names)
            .enumerate()
            .filter(|rival| rival.0 != position);
        let rivals = rivals
            .filter_map(|(_, (meaning, name))| Some((meaning.filter(|m| m.0 == column)?.1, name)));
        match rivals.min() {
            Some((rival, _)) if rival < certainty => Ok(None),
            Some((rival, name)) if rival == certainty => Err(format!(
                "the header has the column {} twice, as {} and {}. Rename one",
                NAMES[column as usize],
                quoted(names[position]),
                quoted(name),
            )),
            _ => Ok(Some(column)),
        }
    });
    chosen.collect()
}
