// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kinds of value that several sections have.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use sdaftr_protocols::radius::Secret;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::secret;

const MIN_KEY_LEN: usize = 32;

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

pub(super) fn read_secret(key: &str, path: &Path) -> Result<Secret> {
    secret::read(key, path).map(|secret| Secret(secret.into()))
}

/// Reads a secret that is too long to guess.
pub(super) fn read_key(key: &str, path: &Path) -> Result<Secret> {
    match read_secret(key, path)? {
        secret if secret.0.len() >= MIN_KEY_LEN => Ok(secret),
        _ => Err(Error::Invalid(format!(
            "{key}: the key needs at least {MIN_KEY_LEN} characters. `openssl rand -hex 32` makes one"
        ))),
    }
}
