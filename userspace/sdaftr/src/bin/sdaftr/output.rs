// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Standard output, and the ways in which a command fails.

use std::io::{self, BufWriter, StdoutLock, Write};

use serde::Serialize;

pub enum Failure {
    Command(sdaftr::Error),
    Output(io::Error),
}

pub type Outcome = Result<(), Failure>;

impl From<sdaftr::Error> for Failure {
    fn from(error: sdaftr::Error) -> Self {
        Self::Command(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// A usage error.
pub fn invalid(message: impl Into<String>) -> Failure {
    sdaftr::Error::Invalid(message.into()).into()
}

pub type Text = BufWriter<StdoutLock<'static>>;

pub struct Output {
    text: Text,
    json: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        let text = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        Self { text, json }
    }

    /// Prints a value as JSON or as text, whichever the user asked for.
    pub fn print<T: Serialize + ?Sized>(
        &mut self,
        value: &T,
        as_text: impl FnOnce(&mut Text, &T) -> io::Result<()>,
    ) -> Outcome {
        if self.json {
            serde_json::to_writer(&mut self.text, value).map_err(io::Error::from)?;
            Ok(writeln!(self.text)?)
        } else {
            Ok(as_text(&mut self.text, value)?)
        }
    }

    /// Prints a JSON array, or each item as text.
    pub fn list<T: Serialize>(
        &mut self,
        items: &[T],
        as_text: impl Fn(&mut Text, &T) -> io::Result<()>,
    ) -> Outcome {
        self.print(items, |out, items| {
            items.iter().try_for_each(|item| as_text(out, item))
        })
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.text.flush()
    }
}
