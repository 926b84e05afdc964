// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The answer to "who holds this port?", as the command and the API give it.

use std::net::Ipv4Addr;
use std::path::Path;

use super::{account_now, format_time, Findings, Holding};
use crate::client::Client;
use crate::model::Selector;
use sdaftr_common::error::Result;

/// A line of the answer of `who`, with times in RFC 3339.
#[derive(Clone, Debug, serde::Serialize)]
#[serde(untagged)]
pub enum Statement {
    /// A subscriber has the port, or had it.
    #[non_exhaustive]
    Owner {
        /// The device's name.
        device: String,
        /// The row or the block.
        #[serde(flatten)]
        holding: Holding,
        /// The name that RADIUS accounting has reported.
        #[serde(skip_serializing_if = "Option::is_none")]
        account: Option<String>,
        /// The nodes that say so, in an answer of the shared history.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        nodes: Vec<String>,
        /// Whether other nodes name another holder.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        disputed: bool,
        /// Since when the holding is certain, in an answer of a history.
        from: Option<String>,
        /// Until when the holding is certain, in an answer of a history.
        until: Option<String>,
    },
    /// The history cannot tell.
    #[non_exhaustive]
    Gap {
        /// The word `gap`.
        kind: &'static str,
        /// The name of the cause.
        cause: &'static str,
        /// What the cause means.
        #[serde(skip)]
        meaning: &'static str,
        /// The node that has the gap, in an answer of the shared history.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        nodes: Vec<String>,
        /// The gap's start, unless the history has nothing earlier.
        from: Option<String>,
        /// The gap's end, unless the history has nothing later.
        until: Option<String>,
    },
}

impl Statement {
    /// Who holds a port now, on any device. `history` may have the accounts' names.
    pub fn now(history: Option<&Path>, ipv4: Ipv4Addr, port: u16) -> Result<Vec<Self>> {
        let mut client = Client::connect()?;
        let mut owners = Vec::new();
        for device in client.devices()? {
            let holding = match client.owner(&device, ipv4, port)? {
                Some(binding) => {
                    let rows = client.rows(&device, Some(&Selector::from(&binding)))?;
                    let b4 = rows
                        .first()
                        .and_then(|(_, status)| status.softwires.first().copied());
                    Some(Holding::Row { binding, b4 })
                }
                None => {
                    (client.block_at(&device, ipv4, port)?).map(|lent| Holding::Block(lent.block))
                }
            };
            let subscriber = match &holding {
                Some(Holding::Row { binding, .. }) => binding.subscriber(),
                Some(Holding::Block(block)) => block.subscriber,
                _ => continue,
            };
            let account = account_now(history, &device.name, subscriber).unwrap_or_else(|error| {
                log::warn!("warning: the account's name cannot be read: {error}");
                None
            });
            let (device, from, until) = (device.name, None, None);
            owners.extend(holding.map(|holding| Self::Owner {
                device,
                holding,
                account,
                nodes: Vec::new(),
                disputed: false,
                from,
                until,
            }));
        }
        Ok(owners)
    }

    /// The lines of a history's answer.
    pub fn of(findings: Findings) -> Vec<Self> {
        let disputed = findings.is_disputed();
        let owners = findings.tenures.into_iter().map(|tenure| Self::Owner {
            device: tenure.device,
            holding: tenure.holding,
            account: tenure.account,
            nodes: tenure.nodes,
            disputed,
            from: Some(format_time(tenure.from)),
            until: Some(format_time(tenure.until)),
        });
        let gaps = findings.gaps.into_iter().map(|gap| Self::Gap {
            kind: "gap",
            cause: gap.cause.name(),
            meaning: gap.cause.meaning(),
            nodes: gap.node.into_iter().collect(),
            from: gap.from.map(format_time),
            until: gap.until.map(format_time),
        });
        owners.chain(gaps).collect()
    }
}
