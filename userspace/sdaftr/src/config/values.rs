// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kinds of value that several sections have.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use sdaftr_protocols::radius::Secret;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::text::Text;

pub(super) fn parse_endpoint(text: &str, usual_port: u16) -> Result<SocketAddr> {
    let bare = || {
        text.parse::<IpAddr>()
            .map(|address| (address, usual_port).into())
    };
    let end: Option<SocketAddr> = text.parse().or_else(|_| bare()).ok();
    end.filter(|end| end.port() != 0).ok_or_else(|| {
        Error::Invalid(format!(
            "write ADDR, ADDR:PORT or [ADDR]:PORT, and not {}",
            quoted(text)
        ))
    })
}

pub(super) fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    Some(name.trim())
        .filter(|name| !name.is_empty())
        .unwrap_or("sdaftr")
        .into()
}

/// Reads a shared secret from a file. Errors leave out the path, since a secret may have been
/// written in its place.
pub(super) fn read_secret(key: &str, path: &Path) -> Result<Secret> {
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
        [secret] => Ok(Secret(secret.into())),
        _ => Err(fault(&"the file must hold the secret alone, on one line")),
    }
}
