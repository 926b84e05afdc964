// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the agent has learned, from where, and when it is next checked.

use std::fmt;
use std::time::{Instant, SystemTime};

use serde::{Deserialize, Serialize};

use crate::records::{identity, living, Records};
use sdaftr_common::error::{Error, Result};

const STATUS: &str = "status.json";
const WRITER: &str = "sdb4";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Source {
    Configuration,
    System,
    Dhcp6,
    #[serde(rename = "option-64")]
    Option64,
    #[serde(rename = "option-94")]
    Option94,
    #[serde(rename = "option-96")]
    Option96,
    #[serde(rename = "dhcp4-draft")]
    Draft,
    #[serde(rename = "dhcp4-rfc7341")]
    Rfc7341,
    Pcp,
    Probe,
    Message,
    /// No public address was given.
    FallBack,
}

impl Source {
    fn words(self) -> &'static str {
        match self {
            Self::Configuration => "the configuration",
            Self::System => "the system",
            Self::Dhcp6 => "DHCPv6",
            Self::Option64 => "DHCPv6 option 64",
            Self::Option94 => "DHCPv6 option 94",
            Self::Option96 => "DHCPv6 option 96",
            Self::Draft => "DHCPv4 over IPv6",
            Self::Rfc7341 => "DHCPv4 over DHCPv6",
            Self::Pcp => "PCP",
            Self::Probe => "a probe",
            Self::Message => "a \"port restricted\" message",
            Self::FallBack => "the fall-back",
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Fact<T> {
    pub(crate) value: T,
    pub(crate) source: Source,
    pub(crate) next_check: Option<Instant>,
}

impl<T> Fact<T> {
    pub(crate) fn new(value: T, source: Source, next_check: Option<Instant>) -> Self {
        Self {
            value,
            source,
            next_check,
        }
    }

    pub(crate) fn with<U>(&self, value: U) -> Fact<U> {
        Fact::new(value, self.source, self.next_check)
    }
}

/// A fact, as it is shown.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Shown {
    value: String,
    source: Source,
    next_check: Option<String>,
}

impl<T: fmt::Display> From<Fact<T>> for Shown {
    fn from(fact: Fact<T>) -> Self {
        Self {
            value: fact.value.to_string(),
            source: fact.source,
            next_check: fact.next_check.and_then(calendar),
        }
    }
}

pub(crate) fn calendar(time: Instant) -> Option<String> {
    let time = SystemTime::now().checked_add(time.saturating_duration_since(Instant::now()))?;
    Some(format!("{:.0}", jiff::Timestamp::try_from(time).ok()?))
}

/// The state of a running agent. It prints as text, and serializes as `sdb4 -j status` does.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub(crate) mode: Option<String>,
    pub(crate) waiting_for: Option<String>,
    pub(crate) error: Option<String>,
    pub(crate) wan: String,
    pub(crate) tunnel: String,
    pub(crate) mtu: Option<u32>,
    pub(crate) aftr_name: Option<String>,
    pub(crate) aftr: Option<Shown>,
    pub(crate) ipv6: Option<Shown>,
    pub(crate) ipv4: Option<Shown>,
    pub(crate) lease_ends: Option<String>,
    pub(crate) tcp_ports: Option<Shown>,
    pub(crate) udp_ports: Option<Shown>,
    pub(crate) resolvers: Vec<Shown>,
    pub(crate) helpers: Vec<String>,
    pub(crate) messages_accepted: u64,
    pub(crate) messages_ignored: u64,
}

impl Status {
    /// The status of the agent in the thread's network namespace.
    pub fn read() -> Result<Self> {
        let records = Records::find()?;
        let text = records
            .read(WRITER)
            .and_then(|writer| living(&writer))
            .and_then(|_| records.read(STATUS));
        let text = text.ok_or_else(|| {
            Error::Invalid("sdb4 is not running in this network namespace".into())
        })?;
        serde_json::from_str(&text)
            .map_err(|error| Error::Invalid(format!("the status is another version's: {error}")))
    }

    pub(crate) fn publish(&self, records: &Records) -> Result<()> {
        records.write(
            STATUS,
            &serde_json::to_string(self).unwrap_or_default(),
            0o644,
        )?;
        records.write(
            WRITER,
            &identity(std::process::id()).unwrap_or_default(),
            0o644,
        )
    }

    fn facts(&self) -> impl Iterator<Item = (&'static str, &Shown)> {
        let single = [
            ("aftr", &self.aftr),
            ("ipv6", &self.ipv6),
            ("ipv4", &self.ipv4),
            ("tcp ports", &self.tcp_ports),
            ("udp ports", &self.udp_ports),
        ];
        let single = single
            .into_iter()
            .filter_map(|(name, fact)| Some((name, fact.as_ref()?)));
        single.chain(self.resolvers.iter().map(|fact| ("resolver", fact)))
    }

    /// The lines whose changes are logged.
    pub(crate) fn headlines(&self) -> Vec<String> {
        let facts = self
            .facts()
            .map(|(name, fact)| format!("{name} {}, from {}", fact.value, fact.source.words()));
        facts
            .chain(self.mode.iter().map(|mode| format!("mode {mode}")))
            .chain(
                self.waiting_for
                    .iter()
                    .map(|what| format!("waiting for {what}")),
            )
            .chain(self.error.clone())
            .collect()
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tunnel = self
            .mtu
            .map(|mtu| format!("{} over {}, mtu {mtu}", self.tunnel, self.wan));
        let heading = [
            ("mode", &self.mode),
            ("waiting for", &self.waiting_for),
            ("error", &self.error),
            ("tunnel", &tunnel),
            ("aftr name", &self.aftr_name),
        ];
        for (name, value) in heading {
            value
                .iter()
                .try_for_each(|value| writeln!(f, "{name:12}{value}"))?;
        }
        for (name, fact) in self.facts() {
            write!(f, "{name:12}{}, from {}", fact.value, fact.source.words())?;
            fact.next_check
                .iter()
                .try_for_each(|time| write!(f, "; next check {time}"))?;
            writeln!(f)?;
        }
        self.lease_ends
            .iter()
            .try_for_each(|time| writeln!(f, "{:12}{time}", "lease ends"))?;
        self.helpers
            .iter()
            .try_for_each(|helper| writeln!(f, "{:12}{helper}", "runs"))?;
        writeln!(
            f,
            "{:12}{} accepted, {} ignored",
            "messages", self.messages_accepted, self.messages_ignored
        )
    }
}
