// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One view: the rates between two readings.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use sdaftr::{Device, DirectionCounters};

use super::busiest::Busy;

/// A view names this many reasons for each direction.
const MAX_REASONS: usize = 4;

#[derive(serde::Serialize)]
pub struct Frame {
    devices: Vec<DeviceRates>,
    /// The busiest subscribers. `None` until the rows have been read twice.
    subscribers: Option<Vec<Busy>>,
}

#[derive(serde::Serialize)]
struct DeviceRates {
    device: String,
    up: bool,
    rows: u32,
    mappings: u32,
    blocks: u32,
    upstream: Rates,
    downstream: Rates,
}

/// Rates per second.
#[derive(serde::Serialize)]
struct Rates {
    packets: u64,
    bits: u64,
    drops: BTreeMap<String, u64>,
}

/// A rate, rounded up so that nothing that happened shows as 0. A counter that fell has started
/// anew.
pub fn per_second(old: u64, new: u64, elapsed: Duration) -> u64 {
    (new.checked_sub(old).unwrap_or(new) as f64 / elapsed.as_secs_f64().max(1e-6)).ceil() as u64
}

impl Rates {
    fn between(old: &DirectionCounters, new: &DirectionCounters, elapsed: Duration) -> Self {
        let drops = new.drops.iter().map(|drops| {
            let old = old
                .drops
                .iter()
                .find(|old| old.name == drops.name)
                .map_or(0, |old| old.value);
            (drops.name.clone(), per_second(old, drops.value, elapsed))
        });
        Self {
            packets: per_second(old.forwarded.packets, new.forwarded.packets, elapsed),
            bits: 8 * per_second(old.forwarded.bytes, new.forwarded.bytes, elapsed),
            drops: drops.filter(|&(_, rate)| rate != 0).collect(),
        }
    }

    fn line(&self, direction: &str) -> String {
        let mut drops: Vec<_> = self.drops.iter().collect();
        drops.sort_by_key(|&(_, &rate)| Reverse(rate));
        let reasons = drops
            .iter()
            .take(MAX_REASONS)
            .map(|(reason, &rate)| format!("  {reason} {}", short(rate)));
        let [packets, bits, dropped] =
            [self.packets, self.bits, self.drops.values().sum()].map(short);
        format!(
            "  {direction:<10} {packets:>9} {bits:>7} {dropped:>7}{}",
            reasons.collect::<String>()
        )
    }
}

impl Frame {
    pub fn new(
        old: &[Device],
        new: &[Device],
        elapsed: Duration,
        subscribers: Option<Vec<Busy>>,
    ) -> Self {
        let devices = new.iter().map(|new| {
            let old = old
                .iter()
                .find(|old| old.ifindex == new.ifindex)
                .unwrap_or(new);
            DeviceRates {
                device: new.name.clone(),
                up: new.up,
                rows: new.rows,
                mappings: new.mappings,
                blocks: new.blocks,
                upstream: Rates::between(&old.upstream, &new.upstream, elapsed),
                downstream: Rates::between(&old.downstream, &new.downstream, elapsed),
            }
        });
        Self {
            devices: devices.collect(),
            subscribers,
        }
    }

    /// The lines of the view. Headings are in capitals.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec!["DEVICE       PACKETS/S   BIT/S DROPS/S  REASONS".to_owned()];
        for DeviceRates {
            device,
            up,
            rows,
            mappings,
            blocks,
            upstream,
            downstream,
        } in &self.devices
        {
            let state = if *up { "up" } else { "down" };
            lines.push(format!(
                "{device}: {state}, rows {rows}, mappings {mappings}, blocks {blocks}"
            ));
            lines.extend([upstream.line("upstream"), downstream.line("downstream")]);
        }
        let busiest = self.subscribers.as_deref().unwrap_or_default();
        let width = busiest
            .iter()
            .map(|busy| busy.ipv6.to_string().len())
            .fold(10, usize::max);
        let row = |[up, down, drops]: [String; 3], who: &str, ipv4: &str, id: &str| {
            format!("{up:>8} {down:>10} {drops:>7}  {who:<width$}  {ipv4:<15} {id}")
                .trim_end()
                .to_owned()
        };
        lines.extend([
            String::new(),
            row(
                ["UP BIT/S", "DOWN BIT/S", "DROPS/S"].map(String::from),
                "SUBSCRIBER",
                "IPV4",
                "ID",
            ),
        ]);
        lines.extend(busiest.iter().map(|busy| {
            let rates = [busy.upstream_bits, busy.downstream_bits, busy.drops].map(short);
            row(
                rates,
                &busy.ipv6.to_string(),
                &busy.ipv4.to_string(),
                busy.id.as_deref().unwrap_or_default(),
            )
        }));
        lines.extend(
            self.subscribers
                .is_none()
                .then(|| "reading the rows...".into()),
        );
        lines
    }
}

fn short(number: u64) -> String {
    let scales = [(1e12, 'T'), (1e9, 'G'), (1e6, 'M'), (1e3, 'k')];
    let scale = scales
        .into_iter()
        .find(|&(scale, _)| number as f64 >= scale);
    scale.map_or(number.to_string(), |(scale, letter)| {
        format!("{:.1}{letter}", number as f64 / scale)
    })
}
