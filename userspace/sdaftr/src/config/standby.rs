// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's section `standby`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use sdaftr_protocols::radius::Secret;

use super::values::{parse_endpoint, read_key};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::toml::Node;

const PORT: u16 = 9787;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StandbyConfig {
    pub(crate) local: SocketAddr,
    pub(crate) peer: SocketAddr,
    pub(crate) key: Secret,
    /// The history's file, whose journal the nodes keep in step too.
    pub(crate) history: Option<PathBuf>,
}

impl StandbyConfig {
    pub(super) fn read(node: Node<'_>, folder: &Path) -> Result<Self> {
        let section = node.section(&["local", "peer", "key-file"])?;
        let needs = |key| node.fault(format!("standby needs {key}"));
        let end = |key| {
            let end = section.value(key, |text| match parse_endpoint(text, PORT)? {
                end if end.ip().is_unspecified() || end.ip().is_multicast() => Err(Error::Invalid(
                    format!("{key} needs a node's own address, and not {}", end.ip()),
                )),
                end => Ok(end),
            });
            end?.ok_or_else(|| needs(key))
        };
        // Whoever sees a handshake can try keys at leisure.
        let key = section.value("key-file", |path| read_key("key-file", &folder.join(path)));
        let config = Self {
            local: end("local")?,
            peer: end("peer")?,
            key: key?.ok_or_else(|| needs("key-file"))?,
            history: None,
        };
        match config.local.is_ipv4() == config.peer.is_ipv4()
            && config.local.ip() != config.peer.ip()
        {
            true => Ok(config),
            false => Err(node.fault("local and peer must be two addresses of one family")),
        }
    }

    /// Whether this is the pair's first node, which has the lower address.
    pub(crate) fn is_first(&self) -> bool {
        self.local.ip() < self.peer.ip()
    }
}
