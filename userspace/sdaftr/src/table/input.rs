// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns a file into text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::error::{Error, Result};

/// Enough for the most rows that a table can hold, at 128 bytes each.
const MAX_BYTES: u64 = 4 << 30;

/// A file that is not text gives itself away this early.
const SNIFFED_BYTES: u64 = 4096;

/// The file's name for messages, and its text.
pub(super) fn read(path: &Path) -> Result<(String, String)> {
    let (name, source, size): (_, Box<dyn Read>, _) = if path == Path::new("-") {
        ("standard input".to_owned(), Box::new(io::stdin().lock()), 0)
    } else {
        let name = path.display().to_string();
        let file = File::open(path).map_err(Error::io(&name))?;
        let size = file.metadata().map_err(Error::io(&name))?.len();
        (name, Box::new(file), size)
    };
    let text = read_text(&name, source, size)?;
    Ok((name, text))
}

fn read_text(name: &str, mut source: impl Read, size: u64) -> Result<String> {
    let invalid = |cause: &str| Err(Error::Invalid(format!("{name}: {cause}")));
    let too_large = || invalid("a table file can have at most 4 GiB");
    if size > MAX_BYTES {
        return too_large();
    }
    let mut bytes = Vec::with_capacity(size as usize);
    source
        .by_ref()
        .take(SNIFFED_BYTES)
        .read_to_end(&mut bytes)
        .map_err(Error::io(name))?;
    match bytes.as_slice() {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            return invalid("the file is UTF-16. Save it as UTF-8")
        }
        start if start.contains(&0) => {
            return invalid("the file is not UTF-8 text. Save it as CSV in UTF-8")
        }
        _ => {}
    }
    source
        .take(MAX_BYTES)
        .read_to_end(&mut bytes)
        .map_err(Error::io(name))?;
    if bytes.len() as u64 > MAX_BYTES {
        return too_large();
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = valid.iter().filter(|&&byte| byte == b'\n').count() + 1;
        Error::Invalid(format!(
            "{name}:{line}: this line is not UTF-8. Save the file as UTF-8"
        ))
    })
}
