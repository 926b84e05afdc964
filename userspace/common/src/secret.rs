// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Secrets, which each have a file of their own.

use std::path::Path;

use crate::error::{Error, Result};
use crate::text::Text;

/// Reads the file that `key` names. Errors leave out the path, since a secret may have been
/// written in its place.
pub fn read(key: &str, path: &Path) -> Result<String> {
    let fault = |cause: &dyn std::fmt::Display| Error::Invalid(format!("{key}: {cause}"));
    if path.is_dir() {
        return Err(fault(&"name a file, and not a folder"));
    }
    let file = std::fs::File::open(path).map_err(|error| fault(&error))?;
    let text = Text::new(key, file, 1)?.whole()?;
    let lines = text
        .split(['\r', '\n'])
        .filter(|line| !line.trim().is_empty());
    match lines.collect::<Vec<_>>()[..] {
        [] => Err(fault(&"the file is empty")),
        [secret] if secret.trim() != secret => {
            Err(fault(&"the secret begins or ends with white space"))
        }
        [secret] => Ok(secret.into()),
        _ => Err(fault(&"the file must hold the secret alone, on one line")),
    }
}
