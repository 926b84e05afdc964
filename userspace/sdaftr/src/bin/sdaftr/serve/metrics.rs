// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The metrics for Prometheus. `docs/monitoring.md` lists them.

use std::collections::HashMap;
use std::error::Error;
use std::time::UNIX_EPOCH;

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use sdaftr::{Client, Device, FeedStatus, OptionValue, PairStatus, PrefixList};

use super::status::Status;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// The values of one scrape.
#[derive(Default)]
struct Page {
    registry: Registry,
    counters: HashMap<&'static str, CounterVec>,
    gauges: HashMap<&'static str, GaugeVec>,
}

pub fn render(status: &Status) -> Result<String> {
    let mut page = Page::default();
    page.daemon(status)?;
    (status.services.pairs().iter()).try_for_each(|pair| page.pair(pair))?;
    (status.feeds.read().iter()).try_for_each(|feed| page.feed(feed))?;
    match Client::connect() {
        Ok(mut client) => client
            .devices()?
            .iter()
            .try_for_each(|device| page.device(&mut client, device))?,
        Err(sdaftr::Error::ModuleNotLoaded) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(TextEncoder::new().encode_to_string(&page.registry.gather())?)
}

impl Page {
    /// Adds a metric. A name that ends in `_total` makes a counter, and any other a gauge.
    fn put(
        &mut self,
        name: &'static str,
        help: &str,
        labels: &[(&str, &str)],
        value: u64,
    ) -> Result {
        self.put_fraction(name, help, labels, value as f64)
    }

    fn put_fraction(
        &mut self,
        name: &'static str,
        help: &str,
        labels: &[(&str, &str)],
        value: f64,
    ) -> Result {
        let (keys, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        if !self.counters.contains_key(name) && !self.gauges.contains_key(name) {
            let options = Opts::new(name, help).namespace("sdaftr");
            self.registry.register(match name.ends_with("_total") {
                true => Box::new(
                    self.counters
                        .entry(name)
                        .or_insert(CounterVec::new(options, &keys)?)
                        .clone(),
                ),
                false => Box::new(
                    self.gauges
                        .entry(name)
                        .or_insert(GaugeVec::new(options, &keys)?)
                        .clone(),
                ),
            })?;
        }
        match self.counters.get(name) {
            Some(counter) => counter.get_metric_with_label_values(&values)?.inc_by(value),
            None => self.gauges[name]
                .get_metric_with_label_values(&values)?
                .set(value),
        }
        Ok(())
    }

    fn daemon(&mut self, status: &Status) -> Result {
        self.put(
            "build_info",
            "The version of the daemon.",
            &[("version", env!("CARGO_PKG_VERSION"))],
            1,
        )?;
        self.put(
            "config_last_reload_successful",
            "Whether the last reload worked.",
            &[],
            (!status.reload_failed).into(),
        )?;
        if let Some(time) = status.loaded_at {
            let seconds = time.duration_since(UNIX_EPOCH)?.as_secs();
            self.put(
                "config_last_reload_success_timestamp_seconds",
                "When the configuration was last applied.",
                &[],
                seconds,
            )?;
        }
        if let Some(is_recording) = status.is_recording {
            self.put(
                "history_recording",
                "Whether the history is being written.",
                &[],
                is_recording.into(),
            )?;
            self.put(
                "history_gaps_total",
                "Gaps in the history since the daemon started.",
                &[],
                status.gaps,
            )?;
        }
        for count in status.services.read() {
            let labels = [
                ("device", count.device.as_str()),
                ("service", count.service),
                ("event", count.event),
            ];
            self.put(
                "service_events_total",
                "What the daemon's servers and clients have done.",
                &labels,
                count.count,
            )?;
        }
        status.health.iter().try_for_each(|(device, warnings)| {
            self.put(
                "healthy",
                "Whether a configured device can serve.",
                &[("device", device)],
                warnings.is_empty().into(),
            )
        })
    }

    fn pair(&mut self, pair: &PairStatus) -> Result {
        let own = [("device", pair.device.as_str())];
        for (name, help, value) in [
            (
                "standby_active",
                "Whether subscribers send through this node.",
                pair.is_active,
            ),
            (
                "standby_partner_active",
                "Whether the connected partner says so of itself.",
                pair.partner_is_active,
            ),
            (
                "standby_connected",
                "Whether the partner is connected.",
                pair.is_connected,
            ),
        ] {
            self.put(name, help, &own, value.into())?;
        }
        let help = "The age of the newest state that the partner has confirmed.";
        self.put_fraction("standby_lag_seconds", help, &own, pair.lag.as_secs_f64())
    }

    fn feed(&mut self, feed: &FeedStatus) -> Result {
        let own = [("feed", feed.name.as_str())];
        for (name, help, value) in [
            (
                "feed_connected",
                "Whether a collector or PostgreSQL takes records.",
                feed.is_connected.into(),
            ),
            (
                "feed_records_total",
                "Records that have been sent to it.",
                feed.sent,
            ),
            (
                "feed_lost_records_total",
                "Records that it will never get.",
                feed.lost,
            ),
        ] {
            self.put(name, help, &own, value)?;
        }
        let help = "The time since no record was waiting for it.";
        self.put_fraction("feed_lag_seconds", help, &own, feed.lag.as_secs_f64())
    }

    fn device(&mut self, client: &mut Client, device: &Device) -> Result {
        let own = ("device", device.name.as_str());
        for (direction, counters) in [
            ("upstream", &device.upstream),
            ("downstream", &device.downstream),
        ] {
            let way = ("direction", direction);
            self.put(
                "packets_total",
                "Forwarded packets.",
                &[own, way],
                counters.forwarded.packets,
            )?;
            self.put(
                "bytes_total",
                "Their bytes, without the tunnel's header.",
                &[own, way],
                counters.forwarded.bytes,
            )?;
            self.put(
                "fast_path_packets_total",
                "Forwarded packets that took the fast path.",
                &[own, way],
                counters.fast_packets,
            )?;
            for drops in &counters.drops {
                self.put(
                    "drops_total",
                    "Dropped packets.",
                    &[own, way, ("reason", &drops.name)],
                    drops.value,
                )?;
            }
        }
        for event in &device.events {
            self.put(
                "events_total",
                "What else the device counts.",
                &[own, ("event", &event.name)],
                event.value,
            )?;
        }
        self.put("rows", "Rows in the table.", &[own], device.rows.into())?;
        self.put(
            "dynamic_rows",
            "Those of them that came from RADIUS.",
            &[own],
            device.dynamic_rows.into(),
        )?;
        self.put(
            "table_changes_total",
            "Loads and edits of the table.",
            &[own],
            device.generation,
        )?;
        self.put(
            "mappings",
            "Mappings of the NAT.",
            &[own],
            device.mappings.into(),
        )?;
        if let Some(OptionValue::Number(limit)) = device.options.get("device-max-mappings") {
            self.put(
                "mappings_limit",
                "The most mappings that the device allows.",
                &[own],
                limit.into(),
            )?;
        }
        if let Some(count) = device.subscribers_near_limit {
            self.put(
                "subscribers_near_limit",
                "Subscribers who use 80% of max-mappings or of their ports, for any protocol.",
                &[own],
                count.into(),
            )?;
        }
        let pool = client.prefixes(device, PrefixList::Pool)?;
        let open = || {
            pool.iter()
                .filter_map(|member| member.usage.as_ref())
                .filter(|usage| !usage.draining)
        };
        self.put(
            "pool_blocks",
            "Blocks that the pool has lent.",
            &[own],
            device.blocks.into(),
        )?;
        self.put(
            "pool_ports",
            "Ports of the pool, without those being drained.",
            &[own],
            open().map(|usage| usage.ports).sum(),
        )?;
        self.put(
            "pool_ports_lent",
            "Those of them that are lent.",
            &[own],
            open().map(|usage| usage.ports_lent).sum(),
        )
    }
}
