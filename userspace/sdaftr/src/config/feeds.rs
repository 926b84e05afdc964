// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The section `history`, and the sections `collector`: where a node's records are kept and sent.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::values::{host_name, parse_endpoint, read_secret};
use super::with_document;
use crate::history::{self, Retention, Server};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::toml::{Node, Section};

const IPFIX_PORT: u16 = 4739;
const SYSLOG_PORT: u16 = 514;

/// The enterprise number for examples (RFC 5612). Structured data needs one, and sdaftr has none.
const ENTERPRISE: u32 = 32473;

const FACILITIES: [(&str, u8); 10] = [
    ("user", 1),
    ("daemon", 3),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
];

/// The section `history` of a configuration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HistoryConfig {
    /// The history's file, unless none is kept.
    pub path: Option<PathBuf>,
    /// How long the history remembers.
    pub retention: Retention,
    /// The shared history, if there is one.
    pub server: Option<Server>,
    /// This node's name in the shared history, and in syslog.
    pub node: String,
}

/// The receivers of a node's records.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FeedsConfig {
    pub(crate) shared: Option<SharedConfig>,
    pub(crate) collectors: Vec<CollectorConfig>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SharedConfig {
    pub(crate) server: Server,
    pub(crate) node: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CollectorConfig {
    pub(crate) name: String,
    pub(crate) node: String,
    pub(crate) format: LogFormat,
    pub(crate) server: SocketAddr,
    pub(crate) is_tcp: bool,
    /// The most datagrams a second.
    pub(crate) rate: u32,
    pub(crate) takes_flows: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogFormat {
    Ipfix { domain: u32 },
    Syslog { facility: u8, enterprise: u32 },
}

impl HistoryConfig {
    /// Reads only this section of a file, which need have no other.
    pub fn read(path: &Path) -> Result<Self> {
        with_document(path, |_, root, folder| Self::of(root, folder))
    }

    pub(super) fn of(root: &Section<'_>, folder: &Path) -> Result<Self> {
        let keys = ["path", "retention", "postgresql", "password-file", "node"];
        let section = root
            .get("history")
            .map_or(Ok(Section(Vec::new())), |node| node.section(&keys))?;
        let path = section.value(
            "path",
            |path| Ok((path != "off").then(|| folder.join(path))),
        )?;
        let server = section.value("postgresql", |url| Server::parse(url, folder))?;
        let password = section.value("password-file", |path| match server {
            Some(_) => read_secret("password-file", &folder.join(path)),
            None => Err(Error::Invalid("password-file needs postgresql".into())),
        })?;
        Ok(Self {
            path: path.unwrap_or(Some(history::DEFAULT_PATH.into())),
            retention: section.value("retention", str::parse)?.unwrap_or_default(),
            server: match password {
                Some(password) => server.map(|server| server.with_password(password.0)),
                None => server,
            },
            node: section
                .value("node", parse_node)?
                .unwrap_or_else(|| parse_node(&host_name()).unwrap_or("sdaftr".into())),
        })
    }
}

/// Checks a node's name, which syslog takes as a host's.
pub fn parse_node(text: &str) -> Result<String> {
    match (1..=255).contains(&text.len())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    {
        true => Ok(text.into()),
        false => Err(Error::Invalid(
            "a node's name has only letters, digits, dots, - and _".into(),
        )),
    }
}

impl FeedsConfig {
    pub(super) fn read(root: &Section<'_>, history: &HistoryConfig) -> Result<Self> {
        let nodes = root
            .get("collector")
            .map(Node::members)
            .transpose()?
            .unwrap_or_default();
        let collectors = nodes
            .iter()
            .map(|&node| read_collector(node, &history.node));
        let config = Self {
            collectors: collectors.collect::<Result<_>>()?,
            shared: history.server.clone().map(|server| SharedConfig {
                server,
                node: history.node.clone(),
            }),
        };
        match root.get("history").filter(|_| history.path.is_none() && config != Self::default()) {
            Some(node) => Err(node.fault(
                "path cannot be off, since records wait there for PostgreSQL and the collectors. Shorten the retention instead",
            )),
            None => Ok(config),
        }
    }
}

fn read_collector(node: Node<'_>, name_of_node: &str) -> Result<CollectorConfig> {
    const COMMON: [&str; 5] = ["format", "server", "transport", "rate", "flows"];
    if parse_node(node.key).is_err() || node.key == "postgresql" || node.members().is_err() {
        return Err(node.fault(
            "write [collector.NAME], with a name of letters and digits other than postgresql",
        ));
    }
    let all = node.section(
        &[
            &COMMON[..],
            &["observation-domain", "facility", "enterprise-number"],
        ]
        .concat(),
    )?;
    let needs = |key| node.fault(format!("a collector needs {key}"));
    let is_ipfix = all
        .choice("format", &[("ipfix", true), ("syslog", false)])?
        .ok_or_else(|| needs("format"))?;
    let (own, port): (&[_], _) = match is_ipfix {
        true => (&["observation-domain"], IPFIX_PORT),
        false => (&["facility", "enterprise-number"], SYSLOG_PORT),
    };
    let section = node.section(&[&COMMON[..], own].concat())?;
    Ok(CollectorConfig {
        name: node.key.into(),
        node: name_of_node.into(),
        format: match is_ipfix {
            true => LogFormat::Ipfix {
                domain: section
                    .number("observation-domain", 0..=u32::MAX)?
                    .unwrap_or(1),
            },
            false => LogFormat::Syslog {
                facility: section.choice("facility", &FACILITIES)?.unwrap_or(16),
                enterprise: section
                    .number("enterprise-number", 1..=u32::MAX)?
                    .unwrap_or(ENTERPRISE),
            },
        },
        server: section
            .value("server", |text| parse_endpoint(text, port))?
            .ok_or_else(|| needs("server"))?,
        is_tcp: section
            .choice("transport", &[("udp", false), ("tcp", true)])?
            .unwrap_or(false),
        rate: section.number("rate", 10..=1_000_000)?.unwrap_or(10_000),
        takes_flows: section.switch("flows")?.unwrap_or(true),
    })
}
