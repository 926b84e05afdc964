// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the formats that are trees: JSON, XML and Snabb's.
//!
//! A syntax (`json`, `xml`, `braces`) takes bytes from a `stream`, and tells a [`Walker`] where each
//! member opens and closes. The walker asks the format's [`Model`] what the member is, and keeps only
//! the values of the present [`Entry`]. So memory follows the rows, and not the file.

pub(super) mod braces;
pub(super) mod json;
mod stream;
pub(super) mod xml;

use super::Table;
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::text::Text;
use stream::{Position, Stream};

const MAX_DEPTH: usize = 100;

/// An entry with more faults than this is no entry, and may never end.
const MAX_FAULTS_OF_ENTRY: usize = 100;

/// No value of an entry needs more bytes, even with white space around it.
const MAX_VALUE_LEN: usize = 4096;

/// The parent of the members at the top of a file.
pub(super) const ROOT: &str = "the file";

/// The member that holds an element's attributes, named as in RFC 7952.
pub(super) const METADATA: &str = "@";

/// A member's name. The items of a list at the top of a file have an empty one.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    /// The YANG module or XML namespace, which is empty if the file names none.
    pub(super) module: &'a str,
    pub(super) local: &'a str,
}

/// What a member is to a model. Its name is the `parent` of the members inside it.
pub(super) enum Member {
    /// A member that only holds others.
    Container(&'static str),
    /// A member that makes rows.
    Entry(&'static str),
    /// A container that an entry can have once.
    Group(&'static str),
    /// A value that an entry can have once.
    Leaf(&'static str),
    /// A member that has no bearing on the rows.
    Unrelated,
    /// A member that cannot be honoured, and why. Outside an entry, reading stops there.
    Refused(String),
}

/// The meaning of a format's members.
pub(super) trait Model {
    fn member(&mut self, parent: &'static str, name: Name<'_>) -> Member;

    /// Adds the rows of an entry to the table, or the entry's fault.
    fn take(&mut self, entry: &Entry, table: &mut Table) -> Result<()>;

    /// Why a file that has given no rows is at fault. `None` if it says that the table is empty.
    fn lack_of_rows(&self, empty_list: Option<&str>) -> Option<&'static str>;
}

/// The groups and leaves of one entry.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) line: usize,
    /// Each name, and its value unless that is null or left out.
    values: Vec<(&'static str, Option<String>)>,
    first_fault: Option<(usize, String)>,
    faults: usize,
}

impl Entry {
    pub(super) fn has(&self, name: &str) -> bool {
        self.values.iter().any(|(known, _)| *known == name)
    }

    /// A leaf's value, exactly as it is written.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.values.iter().find(|(known, _)| *known == name)?;
        value.as_deref()
    }
}

/// Why reading stops.
pub(super) enum Stop {
    /// The file has a fault on the present line.
    Fault(String),
    Failed(Error),
}

impl Stop {
    fn cut_off() -> Self {
        Self::Fault("the file ends too early, so it may be cut off".into())
    }
}

/// Follows a file's members with a model.
pub(super) struct Walker<'a> {
    model: &'a mut dyn Model,
    table: &'a mut Table,
    position: &'a Position,
    /// The open members, outermost first.
    open: Vec<Member>,
    entry: Option<Entry>,
    /// The last list of entries that was written out as empty.
    empty_list: Option<&'static str>,
}

type Syntax = fn(Stream<'_, '_>, &mut Walker<'_>) -> Result<(), Stop>;

pub(super) fn read(
    text: &mut Text<'_>,
    syntax: Syntax,
    model: &mut dyn Model,
    table: &mut Table,
) -> Result<()> {
    let position = Position::default();
    let mut walker = Walker {
        model,
        table,
        position: &position,
        open: Vec::new(),
        entry: None,
        empty_list: None,
    };
    let walked = syntax(Stream::new(text, &position), &mut walker);
    let stop = match (position.take_failure(), walked) {
        (Some(stop), _) | (None, Err(stop)) => Some(stop),
        _ if !walker.open.is_empty() => Some(Stop::cut_off()),
        _ => None,
    };
    if let Some((line, cause)) = walker.entry.take().and_then(|entry| entry.first_fault) {
        walker.table.push(line, Err(cause))?;
    }
    let (line, cause) = match stop {
        Some(Stop::Failed(error)) => return Err(error),
        Some(Stop::Fault(cause)) => (position.line(), cause.replace(char::is_control, " ")),
        None if !walker.table.rows.is_empty() || walker.table.faults.count() > 0 => return Ok(()),
        None => match walker.model.lack_of_rows(walker.empty_list) {
            Some(cause) => (1, cause.into()),
            None => return Ok(()),
        },
    };
    walker.table.push(line, Err(cause))
}

impl Walker<'_> {
    fn open(&mut self, name: Name<'_>) -> Result<(), Stop> {
        self.position.mark();
        let member = self.classify(name)?;
        match (&member, &mut self.entry) {
            (Member::Entry(_), entry) => {
                entry.get_or_insert_default().line = self.position.line();
            }
            (Member::Group(name) | Member::Leaf(name), Some(entry)) if entry.has(name) => {
                self.refuse(format!("{name} is given twice"))?;
            }
            (Member::Group(name) | Member::Leaf(name), Some(entry)) => {
                entry.values.push((name, None));
            }
            (Member::Refused(cause), _) => self.refuse(cause.clone())?,
            _ => {}
        }
        self.open.push(member);
        Ok(())
    }

    fn classify(&mut self, name: Name<'_>) -> Result<Member, Stop> {
        if self.open.len() == MAX_DEPTH {
            return Err(Stop::Fault(format!("members nest over {MAX_DEPTH} deep")));
        }
        Ok(match self.open.last() {
            None => self.model.member(ROOT, name),
            Some(Member::Unrelated | Member::Refused(_)) => Member::Unrelated,
            Some(Member::Leaf(leaf)) if name.local != METADATA => {
                Member::Refused(format!("{leaf} is a value, and has no members"))
            }
            Some(
                Member::Container(parent)
                | Member::Entry(parent)
                | Member::Group(parent)
                | Member::Leaf(parent),
            ) => self.model.member(parent, name),
        })
    }

    /// Takes a piece of the open member's value.
    fn text(&mut self, text: &str) -> Result<(), Stop> {
        self.position.mark();
        let value = self
            .entry
            .as_mut()
            .and_then(|entry| entry.values.last_mut());
        let parent = match (self.open.last(), value) {
            (Some(Member::Leaf(leaf)), Some((_, value))) => {
                let value = value.get_or_insert_default();
                if value.len() + text.len() > MAX_VALUE_LEN {
                    return self.refuse(format!("the value of {leaf} is too long"));
                }
                value.push_str(text);
                return Ok(());
            }
            _ if text.trim().is_empty() => return Ok(()),
            (Some(Member::Container(name) | Member::Entry(name) | Member::Group(name)), _) => name,
            (None, _) => ROOT,
            (Some(_), _) => return Ok(()),
        };
        let text = quoted(text.trim());
        Err(Stop::Fault(format!(
            "{parent} needs members, and not the value {text}"
        )))
    }

    fn close(&mut self) -> Result<(), Stop> {
        self.position.mark();
        let closed = self.open.pop();
        let closed = closed.ok_or_else(|| Stop::Fault("this bracket closes nothing".into()))?;
        let taken = match self.entry.take_if(|_| matches!(closed, Member::Entry(_))) {
            Some(Entry {
                first_fault: Some((line, cause)),
                ..
            }) => self.table.push(line, Err(cause)),
            Some(entry) => self.model.take(&entry, self.table),
            None => Ok(()),
        };
        taken.map_err(Stop::Failed)
    }

    /// Takes a list without items. Any other member that is written so has no value.
    fn empty_list(&mut self, name: Name<'_>) -> Result<(), Stop> {
        if self.entry.is_some() {
            return self.open(name).and_then(|()| self.close());
        }
        if let Member::Entry(list) = self.classify(name)? {
            self.empty_list = Some(list);
        }
        Ok(())
    }

    /// Spoils the present entry, which reports only its first fault, or else stops reading.
    fn refuse(&mut self, cause: String) -> Result<(), Stop> {
        let entry = self
            .entry
            .as_mut()
            .ok_or_else(|| Stop::Fault(cause.clone()))?;
        entry
            .first_fault
            .get_or_insert((self.position.line(), cause));
        entry.faults += 1;
        if entry.faults > MAX_FAULTS_OF_ENTRY {
            return Err(Stop::Fault(
                "the entry has too many faults to read on".into(),
            ));
        }
        Ok(())
    }
}
