// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The section `api`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use sdaftr_protocols::radius::Secret;

use super::feeds::parse_node;
use super::values::{parse_endpoint, read_key};
use super::Config;
use crate::history::Server;
use crate::model::Prefix;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::toml::Node;

const PORT: u16 = 9788;

/// What a token may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Write,
    Read,
    /// See a subscriber's ports, and change the reservations that the subscriber has made.
    Portal,
}

const ROLES: [(&str, Role); 3] = [
    ("write", Role::Write),
    ("read", Role::Read),
    ("portal", Role::Portal),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    /// What the history calls the token's user.
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) secret: Secret,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ApiConfig {
    pub(crate) listen: SocketAddr,
    pub(crate) tokens: Vec<Token>,
    pub(crate) history: PathBuf,
    pub(crate) shared_history: Option<Server>,
    /// Each device's name, and its `routes`, on which rows may be added.
    pub(crate) devices: Vec<(String, Vec<Prefix>)>,
}

impl ApiConfig {
    pub(super) fn read(node: Node<'_>, folder: &Path, config: &Config) -> Result<Self> {
        let section = node.section(&["listen", "token"])?;
        let mut tokens: Vec<Token> = Vec::new();
        for node in section
            .get("token")
            .map(Node::members)
            .transpose()?
            .unwrap_or_default()
        {
            let token = read_token(node, folder)?;
            if let Some(other) = tokens.iter().find(|other| other.secret == token.secret) {
                return Err(node.fault(format!(
                    "{} has the same token. Give each its own",
                    other.name
                )));
            }
            tokens.push(token);
        }
        if tokens.is_empty() {
            return Err(
                node.fault("the API needs a token. Add a section such as [api.token.billing]")
            );
        }
        let listen = section.value("listen", |text| parse_endpoint(text, PORT))?;
        let devices = config.devices.iter();
        Ok(Self {
            listen: listen.unwrap_or((Ipv4Addr::LOCALHOST, PORT).into()),
            tokens,
            history: (config.history.clone()).ok_or_else(|| {
                node.fault("the API keeps its changes in the history, so that cannot be off")
            })?,
            shared_history: config
                .feeds
                .shared
                .as_ref()
                .map(|shared| shared.server.clone()),
            devices: devices
                .map(|device| {
                    (
                        device.name.clone(),
                        device.routes.clone().unwrap_or_default(),
                    )
                })
                .collect(),
        })
    }
}

fn read_token(node: Node<'_>, folder: &Path) -> Result<Token> {
    if parse_node(node.key).is_err() || node.members().is_err() {
        return Err(node.fault(
            "write [api.token.NAME], with a name of letters and digits, and in it file and role",
        ));
    }
    let section = node.section(&["file", "role"])?;
    let needs = |key| node.fault(format!("a token needs {key}"));
    let secret = section.value("file", |path| match read_key("file", &folder.join(path))? {
        secret if secret.0.iter().all(u8::is_ascii_graphic) => Ok(secret),
        _ => Err(Error::Invalid(
            "file: a token has only ASCII letters, digits and punctuation".into(),
        )),
    })?;
    Ok(Token {
        name: node.key.into(),
        role: section
            .choice("role", &ROLES)?
            .ok_or_else(|| needs("role: write, read or portal"))?,
        secret: secret.ok_or_else(|| needs("file"))?,
    })
}
