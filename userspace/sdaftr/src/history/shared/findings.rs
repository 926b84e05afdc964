// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts the nodes' answers side by side. Those that agree become one, and no others do.

use crate::history::{Answer, Cause, Gap, Holding, Tenure};
use crate::model::{Prefix, Row};

/// What one file knows of a port at a time.
#[derive(Default)]
pub(super) struct Testimony {
    pub(super) node: String,
    /// Whether the file has ever had a holding on the address.
    pub(super) knows_address: bool,
    /// Whether the time is beyond the file's retention.
    pub(super) has_expired: bool,
    pub(super) tenures: Vec<Tenure>,
    pub(super) gap: Option<Gap>,
    /// The rows with the port that the node had both before its gap and after it.
    pub(super) rows_around_gap: Vec<Row>,
}

/// What the nodes know of a port at a time. With neither tenures nor gaps, nobody held it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Findings {
    /// The holders, each with the nodes that name it.
    pub tenures: Vec<Tenure>,
    /// The gaps that no other node's record fills.
    pub gaps: Vec<Gap>,
}

impl From<Answer> for Findings {
    fn from(answer: Answer) -> Self {
        let (tenures, gaps) = match answer {
            Answer::Held(tenures) => (tenures, Vec::new()),
            Answer::Gap(gap) => (Vec::new(), vec![gap]),
        };
        Self { tenures, gaps }
    }
}

impl Findings {
    /// Whether nodes name different subscribers, ids or accounts.
    pub fn is_disputed(&self) -> bool {
        let differ = |a: &Tenure, b: &Tenure| {
            let accounts = a.account.as_ref().zip(b.account.as_ref());
            // One node can have the address on two devices. On one device, two nodes have the same name.
            (a.nodes != b.nodes || a.device == b.device)
                && (holder(&a.holding) != holder(&b.holding)
                    || accounts.is_some_and(|(a, b)| a != b))
        };
        (self.tenures.iter()).any(|a| self.tenures.iter().any(|b| differ(a, b)))
    }

    pub(super) fn of(mut testimonies: Vec<Testimony>) -> Self {
        // Any node may have lent an address that none has recorded.
        if testimonies.iter().any(|testimony| testimony.knows_address) {
            testimonies.retain(|testimony| testimony.knows_address);
        }
        let mut findings = Self::default();
        for Testimony { node, tenures, .. } in &testimonies {
            tenures.iter().for_each(|tenure| findings.add(node, tenure));
        }
        let cause = |testimony: &Testimony| testimony.gap.as_ref().map(|gap| gap.cause);
        let has_begun = |testimony: &Testimony| {
            testimony.has_expired || cause(testimony) != Some(Cause::NotRecorded)
        };
        for testimony in &testimonies {
            let Some(gap) = &testimony.gap else { continue };
            let is_named = |row: &Row| {
                let mut holders = findings
                    .tenures
                    .iter()
                    .map(|tenure| holder(&tenure.holding));
                holders.any(|holder| holder == (row.subscriber(), row.id()))
            };
            // A node can have several files one after another, and one that had not begun was not serving.
            let is_outside_file = matches!(gap.cause, Cause::NotRecorded | Cause::NotRecording);
            let is_moot = (testimonies.iter()).any(|other| {
                (is_outside_file && other.node == testimony.node && other.gap.is_none())
                    || (!has_begun(testimony) && has_begun(other))
            });
            let is_filled =
                !findings.tenures.is_empty() && testimony.rows_around_gap.iter().all(is_named);
            if !is_moot && !is_filled {
                findings.gaps.push(Gap {
                    node: Some(testimony.node.clone()),
                    ..gap.clone()
                });
            }
        }
        findings
            .gaps
            .extend(testimonies.is_empty().then(|| Gap::among(&[], None, None)));
        findings
    }

    /// Each node is certain of its own span, and all spans have the queried time, so they add up to one.
    fn add(&mut self, node: &str, new: &Tenure) {
        let agrees = |old: &Tenure| {
            (&old.device, &old.holding, &old.account) == (&new.device, &new.holding, &new.account)
        };
        let place = self.tenures.iter().position(agrees).unwrap_or_else(|| {
            self.tenures.push(new.clone());
            self.tenures.len() - 1
        });
        let tenure = &mut self.tenures[place];
        (tenure.from, tenure.until) = (tenure.from.min(new.from), tenure.until.max(new.until));
        tenure.nodes.push(node.into());
        tenure.nodes.dedup();
    }
}

/// The subscriber of a holding, and its `id`.
fn holder(holding: &Holding) -> (Prefix, Option<&str>) {
    match holding {
        Holding::Row { binding, .. } => (binding.subscriber(), binding.id()),
        Holding::Block(block) => (block.subscriber, None),
    }
}
