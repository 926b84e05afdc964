// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Helpers for the text that users write.

use crate::error::{quoted, Error, Result};

/// The value for each of `names`, from words in which each name is followed by its value.
pub fn named_values<'a, const N: usize>(
    words: &'a [impl AsRef<str>],
    names: [&str; N],
) -> Result<[Option<&'a str>; N]> {
    let mut values = [None; N];
    for pair in words.chunks(2) {
        let name = pair[0].as_ref();
        let place = names
            .iter()
            .position(|&known| known == name)
            .ok_or_else(|| {
                let (name, names) = (quoted(name), names.join(", "));
                Error::Invalid(format!("unknown option {name}. The options are {names}"))
            })?;
        let value = pair
            .get(1)
            .ok_or_else(|| Error::Invalid(format!("{name} needs a value")))?;
        if values[place].replace(value.as_ref()).is_some() {
            return Err(Error::Invalid(format!("{name} is given twice")));
        }
    }
    Ok(values)
}

/// Trims white and invisible space, and is quick for the many fields of a table that have none.
pub fn trimmed(text: &str) -> &str {
    match text.as_bytes() {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        _ => text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')),
    }
}
