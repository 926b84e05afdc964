// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a device knows of one subscriber.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::nat::Filter;
use serde::Serialize;

use super::request::Call;
use crate::client::Client;
use crate::daemon::provisioning::{Kind, Origin, Refusal, Reserved};
use crate::history::Journal;
use crate::model::{
    BlockStatus, Counter, Device, MappingFilter, Mode, OptionValue, Ports, Prefix, PrefixList,
    Profile, Protocol, Refused, Row, RowStatus, Selector, Traffic,
};

/// A mask can cut a set into 32,768 ranges, of which no more than these are listed.
const MAX_RANGES: usize = 256;

#[derive(Serialize)]
pub(super) struct Subscriber {
    pub(super) ipv6: Prefix,
    pub(super) blocked: bool,
    profile: Option<Profile>,
    pub(super) quotas: Quotas,
    pub(super) ports: Vec<Holding>,
    usage: Vec<Usage>,
    pub(super) reservations: Vec<Shown>,
    /// The networks to whose hosts a port can be forwarded.
    inside_ranges: Vec<String>,
    /// What a portal does not get.
    #[serde(flatten)]
    details: Option<Details>,
    #[serde(skip)]
    pub(super) b4: Option<Ipv6Addr>,
}

#[derive(Serialize)]
pub(super) struct Quotas {
    mappings: u32,
    blocks: u32,
    pub(super) reservations: u32,
}

/// A row, or a block of the pool.
#[derive(Serialize)]
pub(super) struct Holding {
    pub(super) kind: &'static str,
    pub(super) ipv4: Ipv4Addr,
    pub(super) ports: Ports,
    count: u32,
    ranges: Vec<[u16; 2]>,
    /// Whether the AFTR may translate into these ports, which reservations need.
    pub(super) translates: bool,
    /// Whether the AFTR translates into them now.
    stateful: bool,
    /// Whether this is a block that gets no new mappings, and is on its way back to the pool.
    pub(super) retired: bool,
    mappings: u32,
    upstream: Traffic,
    downstream: Traffic,
}

#[derive(Serialize)]
struct Usage {
    protocol: Protocol,
    mappings: u32,
    limit: u32,
}

/// A reservation.
#[derive(Serialize)]
pub(super) struct Shown {
    protocol: String,
    ipv4: Ipv4Addr,
    port: u16,
    inside_ipv4: Option<Ipv4Addr>,
    inside_port: Option<u16>,
    origin: Origin,
    #[serde(skip)]
    pub(super) whole: Reserved,
}

#[derive(Default, Serialize)]
struct Details {
    source: &'static str,
    id: Option<String>,
    softwires: Vec<Ipv6Addr>,
    recent_drops: BTreeMap<String, u64>,
    last_refused: Option<Refused>,
}

impl Subscriber {
    /// The subscriber who has an address, as far as the token may see it.
    pub(super) fn get(call: &Call<'_>, name: &str, address: Ipv6Addr) -> Result<Self, Refusal> {
        let (mut client, device) = call.open(name)?;
        let mut subscriber = Self::read(&mut client, &device, address, call.is_from_portal())?;
        if let Some(details) = &mut subscriber.details {
            let journal = Journal::read(&call.shared.config.history)?;
            let own = journal
                .map(|journal| journal.subscription_around(name, subscriber.ipv6))
                .transpose()?;
            let is_in_use = |is_pooled: bool| {
                is_pooled == (details.source == "pool") && details.source != "radius"
            };
            if let Some(own) = own
                .flatten()
                .filter(|own| own.prefix() == subscriber.ipv6 && is_in_use(own.is_pooled()))
            {
                (details.source, details.id) = ("api", details.id.take().or(own.terms.id));
            }
        }
        Ok(subscriber)
    }

    pub(super) fn read(
        client: &mut Client,
        device: &Device,
        address: Ipv6Addr,
        is_for_portal: bool,
    ) -> Result<Self, Refusal> {
        let rows = client.rows(device, Some(&Selector::of(address)))?;
        let served = client.served(device, address, false)?;
        // Blocks of an address that is not served take a walk to find, which no stranger may cause.
        let blocks = match rows.is_empty() && (served.is_some() || !is_for_portal) {
            true => client.blocks(device, Some(Prefix::host(address)))?,
            false => Vec::new(),
        };
        let (ipv6, profile, details) = match (rows.first(), blocks.first(), &served) {
            (Some((row, status)), ..) => (
                row.subscriber(),
                row.profile(),
                Details::of_row(row, status),
            ),
            (_, Some(lent), _) => (
                lent.block.subscriber,
                lent.profile.as_deref(),
                Details::of_block(lent),
            ),
            (.., Some(served)) => (
                served.subscriber,
                served.profile.as_deref(),
                Details {
                    source: "pool",
                    ..Details::default()
                },
            ),
            _ => return Err(unserved(client, device, address)?),
        };
        let profile = client
            .profiles(device)?
            .into_iter()
            .find(|known| Some(known.name()) == profile);
        let filter = MappingFilter(Filter {
            subscriber: Some(ipv6.bits),
            ..Filter::default()
        });
        let usages = client.mapping_usage(device, Some(ipv6))?.into_iter();
        let is_compat = device.options.get("mode") == Some(OptionValue::Word("compat"));
        let of_rows = rows
            .iter()
            .map(|(row, status)| Holding::of_row(row, status, is_compat));
        let inside_ranges = device.options.inside_ranges();
        Ok(Self {
            ipv6,
            blocked: served.is_none(),
            quotas: Quotas::of(profile, device),
            profile,
            ports: of_rows
                .chain(
                    blocks
                        .iter()
                        .filter(|lent| !lent.is_retired || lent.mappings != 0)
                        .map(Holding::of_block),
                )
                .collect(),
            usage: usages
                .map(|own| Usage {
                    protocol: own.protocol,
                    mappings: own.mappings,
                    limit: own.limit,
                })
                .collect(),
            reservations: client
                .reservations(device, filter)?
                .iter()
                .map(|mapping| Reserved::of(mapping).into())
                .collect(),
            inside_ranges: inside_ranges
                .iter()
                .map(|(address, len)| format!("{address}/{len}"))
                .collect(),
            b4: details.softwires.first().copied(),
            details: (!is_for_portal).then_some(details),
        })
    }
}

fn unserved(client: &mut Client, device: &Device, address: Ipv6Addr) -> Result<Refusal, Refusal> {
    let (blocked, host) = (
        client.prefixes(device, PrefixList::Blocked)?,
        Prefix::host(address),
    );
    Ok(
        match blocked.iter().any(|member| member.prefix.holds(host)) {
            true => Kind::Blocked.with(format!("{address} is blocked")),
            false => Kind::NoSubscriber.with(format!("no subscriber has {address}")),
        },
    )
}

impl Quotas {
    fn of(profile: Option<Profile>, device: &Device) -> Self {
        let quota = |own: Option<u32>, option| match device.options.get(option) {
            Some(OptionValue::Number(usual)) => own.unwrap_or(usual),
            _ => u32::MAX,
        };
        Self {
            mappings: quota(profile.and_then(|own| own.0.max_mappings), "max-mappings"),
            blocks: quota(profile.and_then(|own| own.0.max_blocks), "max-blocks"),
            reservations: quota(
                profile.and_then(|own| own.0.max_reservations),
                "max-reservations",
            ),
        }
    }
}

impl Holding {
    fn of_row(row: &Row, status: &RowStatus, device_is_compat: bool) -> Self {
        Self {
            kind: "row",
            translates: row
                .mode()
                .map_or(device_is_compat, |mode| mode == Mode::Compat),
            stateful: !status.stateful.is_empty(),
            ..Self::new(
                row.ipv4(),
                row.ports(),
                status.mappings,
                [status.counters.upstream, status.counters.downstream],
            )
        }
    }

    fn of_block(lent: &BlockStatus) -> Self {
        let traffic = [lent.upstream, lent.downstream].map(Option::unwrap_or_default);
        Self {
            translates: !lent.is_retired,
            retired: lent.is_retired,
            ..Self::new(lent.block.ipv4, lent.block.ports, lent.mappings, traffic)
        }
    }

    fn new(
        ipv4: Ipv4Addr,
        ports: Ports,
        mappings: u32,
        [upstream, downstream]: [Traffic; 2],
    ) -> Self {
        let shape = ports.0.shape();
        Self {
            kind: "block",
            ipv4,
            ports,
            count: shape.size(),
            ranges: shape
                .runs()
                .take(MAX_RANGES)
                .map(|run| [run.first, run.last])
                .collect(),
            translates: true,
            stateful: true,
            retired: false,
            mappings,
            upstream,
            downstream,
        }
    }
}

impl From<Reserved> for Shown {
    fn from(whole: Reserved) -> Self {
        Self {
            protocol: whole.protocol.clone(),
            ipv4: *whole.public.ip(),
            port: whole.public.port(),
            inside_ipv4: whole.to.map(|end| *end.ip()),
            inside_port: whole.to.map(|end| end.port()),
            origin: whole.origin,
            whole,
        }
    }
}

impl Details {
    fn of_row(row: &Row, status: &RowStatus) -> Self {
        Self {
            source: if row.is_dynamic() { "radius" } else { "table" },
            id: row.id().map(String::from),
            softwires: status.softwires.clone(),
            recent_drops: by_name(&status.counters.recent_drops),
            last_refused: status.counters.last_refused.clone(),
        }
    }

    fn of_block(lent: &BlockStatus) -> Self {
        Self {
            source: "pool",
            softwires: lent.block.b4.into_iter().collect(),
            recent_drops: by_name(&lent.recent_drops),
            ..Self::default()
        }
    }
}

fn by_name(counters: &[Counter]) -> BTreeMap<String, u64> {
    counters
        .iter()
        .map(|counter| (counter.name.clone(), counter.value))
        .collect()
}
