// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records as syslog (RFC 5424), with their fields as structured data. Over TCP, each message has its
//! length in front (RFC 6587, section 3.4.1).

use std::fmt::{Display, Write};

use sdaftr_engine::nat::{Exhaustion, FlowEntry};

use super::collector::Encoder;
use super::record::{protocol_of, Event, Record};
use crate::history::format_time;
use crate::model::Row;

const WARNING: u8 = 4;
const INFORMATIONAL: u8 = 6;

/// The highest `sequenceId`, after which comes 1 (section 7.3.1).
const MAX_SEQUENCE: u32 = i32::MAX as u32;

/// The sender of one link.
pub(super) struct Originator {
    host: String,
    facility: u8,
    enterprise: u32,
    is_tcp: bool,
    sequence: u32,
}

/// The parameters of one element of structured data.
#[derive(Default)]
struct Fields(String);

impl Encoder for Originator {
    fn encode(&mut self, records: &[Record], messages: &mut Vec<Vec<u8>>) {
        for record in records {
            let mut fields = Fields::default();
            fields.put_some("device", record.device.as_deref());
            let (severity, kind) = fields.describe(&record.event);
            self.sequence = self.sequence % MAX_SEQUENCE + 1;
            let message = format!(
                "<{}>1 {} {} sdaftr - {kind} [meta sequenceId=\"{}\"][sdaftr@{}{}]",
                self.facility * 8 + severity,
                format_time(record.time),
                self.host,
                self.sequence,
                self.enterprise,
                fields.0
            );
            messages.push(
                if self.is_tcp {
                    format!("{} {message}", message.len())
                } else {
                    message
                }
                .into(),
            );
        }
    }
}

impl Originator {
    pub(super) fn new(node: &str, facility: u8, enterprise: u32, is_tcp: bool) -> Self {
        Self {
            host: node.into(),
            facility,
            enterprise,
            is_tcp,
            sequence: 0,
        }
    }
}

impl Fields {
    /// Adds a field that cannot have any character that needs escaping.
    fn put(&mut self, name: &str, value: impl Display) {
        let _ = write!(self.0, " {name}=\"{value}\"");
    }

    /// Adds any text (section 6.3.3).
    fn put_some(&mut self, name: &str, text: Option<&str>) {
        let escaped = |text: &str| {
            text.replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace(']', "\\]")
        };
        text.into_iter()
            .for_each(|text| self.put(name, escaped(text)));
    }

    /// Adds an event's fields, and returns its severity and its name.
    fn describe(&mut self, event: &Event) -> (u8, &'static str) {
        match event {
            Event::Holding {
                row,
                is_block,
                is_end,
            } => {
                self.put_row(row);
                let kinds = [
                    ["row-added", "row-removed"],
                    ["block-assigned", "block-released"],
                ];
                (
                    INFORMATIONAL,
                    kinds[usize::from(*is_block)][usize::from(*is_end)],
                )
            }
            Event::Move {
                subscriber,
                b4,
                ipv4,
            } => {
                self.put("ipv6", subscriber);
                self.put("b4", b4);
                ipv4.iter().for_each(|ipv4| self.put("ipv4", ipv4));
                (INFORMATIONAL, "b4-changed")
            }
            Event::Flow(subscriber, entry) => {
                self.put("ipv6", subscriber);
                self.put_flow(entry);
                let kinds = [
                    ["mapping-created", "mapping-ended"],
                    ["session-created", "session-ended"],
                ];
                (
                    INFORMATIONAL,
                    kinds[usize::from(entry.remote.is_some())][usize::from(entry.is_end)],
                )
            }
            Event::Exhausted(limit) => {
                self.put_exhaustion(limit);
                (WARNING, "exhausted")
            }
            Event::Gap(from, cause) => {
                self.put("from", format_time(*from));
                self.put_some("cause", Some(cause));
                (WARNING, "gap")
            }
            Event::Lost(count) => {
                self.put("records", count);
                (WARNING, "lost")
            }
        }
    }

    fn put_row(&mut self, row: &Row) {
        self.put("ipv6", row.written_ipv6());
        self.put("ipv4", row.ipv4());
        self.put("ports", row.ports());
        self.put_some("id", row.id());
    }

    fn put_flow(&mut self, entry: &FlowEntry) {
        let (protocol, has_ports) = protocol_of(entry);
        self.put("protocol", protocol);
        let ends = [
            (["inside-ipv4", "inside-port"], Some(entry.ends.inside)),
            (["ipv4", "port"], Some(entry.ends.outside)),
            (["remote-ipv4", "remote-port"], entry.remote),
        ];
        for ([address, port], end) in ends
            .into_iter()
            .filter_map(|(names, end)| Some((names, end?)))
        {
            self.put(address, end.ip());
            if has_ports {
                self.put(port, end.port());
            }
        }
    }

    fn put_exhaustion(&mut self, limit: &Exhaustion) {
        self.put("ipv6", limit.subscriber);
        limit.ipv4.iter().for_each(|ipv4| self.put("ipv4", ipv4));
        self.put("protocol", limit.protocol.number());
        self.put("reason", limit.reason.name());
        if limit.limit != 0 {
            self.put("limit", limit.limit);
        }
    }
}
