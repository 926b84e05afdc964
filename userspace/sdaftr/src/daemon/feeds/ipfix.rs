// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records as IPFIX (RFC 7011), with the NAT events of RFC 8158.
//!
//! Every subscriber has the same private addresses, so each template also has the subscriber's IPv6 prefix.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::time::{Duration, Instant, UNIX_EPOCH};

use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::{Exhaustion, FlowEntry};
use sdaftr_engine::prefix::Prefix;

use super::collector::Encoder;
use super::record::{protocol_of, Event, Record};

const VERSION: u16 = 10;
const HEADER_LEN: usize = 16;
const TEMPLATE_SET: u16 = 2;

/// A message fits in a datagram on any IPv6 path.
const MAX_MESSAGE_LEN: usize = 1232;

/// Over UDP the templates are repeated this often, for a collector that has restarted unnoticed.
const TEMPLATE_INTERVAL: Duration = Duration::from_secs(10);

/// An information element's number and length.
type Element = (u16, u16);

const TIME: Element = (323, 8);
const NAT_EVENT: Element = (230, 1);
const SOURCE_IPV6: Element = (27, 16);
const SOURCE_PREFIX_LEN: Element = (29, 1);
const SOURCE_IPV4: Element = (8, 4);
const SOURCE_PORT: Element = (7, 2);
const PUBLIC_IPV4: Element = (225, 4);
const PUBLIC_PORT: Element = (227, 2);
const PROTOCOL: Element = (4, 1);
const DESTINATION_IPV4: Element = (12, 4);
const DESTINATION_PORT: Element = (11, 2);
const RANGE_START: Element = (361, 2);
const RANGE_END: Element = (362, 2);
const POOL_ID: Element = (283, 4);
const QUOTA_EVENT: Element = (466, 4);
const MAX_BIB_ENTRIES: Element = (472, 4);
const MAX_ENTRIES_PER_USER: Element = (473, 4);

/// The elements with which every template begins.
const COMMON: [Element; 4] = [TIME, NAT_EVENT, SOURCE_IPV6, SOURCE_PREFIX_LEN];

/// The templates, by their ids.
#[derive(Clone, Copy)]
enum Template {
    PortBlock = 256,
    AddressBinding,
    Bib,
    Session,
    UserQuota,
    BibQuota,
    PortsExhausted,
    AddressesExhausted,
}

const TEMPLATES: [(Template, &[Element]); 8] = [
    (Template::PortBlock, &[PUBLIC_IPV4, RANGE_START, RANGE_END]),
    (Template::AddressBinding, &[PUBLIC_IPV4]),
    (
        Template::Bib,
        &[PROTOCOL, SOURCE_IPV4, SOURCE_PORT, PUBLIC_IPV4, PUBLIC_PORT],
    ),
    (
        Template::Session,
        &[
            PROTOCOL,
            SOURCE_IPV4,
            SOURCE_PORT,
            PUBLIC_IPV4,
            PUBLIC_PORT,
            DESTINATION_IPV4,
            DESTINATION_PORT,
        ],
    ),
    (
        Template::UserQuota,
        &[PROTOCOL, QUOTA_EVENT, MAX_ENTRIES_PER_USER],
    ),
    (
        Template::BibQuota,
        &[PROTOCOL, QUOTA_EVENT, MAX_BIB_ENTRIES],
    ),
    (Template::PortsExhausted, &[PROTOCOL, PUBLIC_IPV4]),
    (Template::AddressesExhausted, &[PROTOCOL, POOL_ID]),
];

/// The values of `natEvent`. The end of a session, a mapping or a block is one more than its start.
mod nat_event {
    pub(super) const ADDRESSES_EXHAUSTED: u8 = 3;
    pub(super) const SESSION_CREATE: u8 = 4;
    pub(super) const BIB_CREATE: u8 = 8;
    pub(super) const PORTS_EXHAUSTED: u8 = 12;
    pub(super) const QUOTA_EXCEEDED: u8 = 13;
    pub(super) const ADDRESS_BINDING_CREATE: u8 = 14;
    pub(super) const PORT_BLOCK_ALLOCATION: u8 = 16;
}

/// The values of `natQuotaExceededEvent`.
const QUOTA_OF_BIB_ENTRIES: u32 = 2;
const QUOTA_PER_USER: u32 = 3;

/// The exporter of one transport session.
pub(super) struct Exporter {
    domain: u32,
    is_tcp: bool,
    templates_sent: Option<Instant>,
    /// The number of data records before the next message.
    sequence: u32,
    /// The message that is being filled, and the id and the start of its last set.
    message: Vec<u8>,
    set: Option<(u16, usize)>,
    finished: Vec<Vec<u8>>,
}

/// What every data record begins with.
#[derive(Clone, Copy)]
struct Common {
    millis: u64,
    event: u8,
    ipv6: Ipv6Addr,
    prefix_len: u8,
}

impl Encoder for Exporter {
    fn encode(&mut self, records: &[Record], messages: &mut Vec<Vec<u8>>) {
        let is_stale = |sent: Instant| !self.is_tcp && sent.elapsed() >= TEMPLATE_INTERVAL;
        if self.templates_sent.is_none_or(is_stale) {
            self.templates_sent = Some(Instant::now());
            self.put_templates();
        }
        records.iter().for_each(|record| self.put_record(record));
        self.finish_message();
        messages.append(&mut self.finished);
    }
}

impl Exporter {
    pub(super) fn new(domain: u32, is_tcp: bool) -> Self {
        Self {
            domain,
            is_tcp,
            templates_sent: None,
            sequence: 0,
            message: Vec::new(),
            set: None,
            finished: Vec::new(),
        }
    }

    fn put_templates(&mut self) {
        for (template, elements) in TEMPLATES {
            let header = (template as u16, (COMMON.len() + elements.len()) as u16);
            let pairs = [header]
                .into_iter()
                .chain(COMMON)
                .chain(elements.iter().copied());
            let bytes: Vec<_> = pairs
                .flat_map(|(a, b)| [a.to_be_bytes(), b.to_be_bytes()])
                .flatten()
                .collect();
            self.append(TEMPLATE_SET, &[&bytes], &[]);
        }
    }

    fn put_record(&mut self, record: &Record) {
        let millis = record
            .time
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis() as u64;
        let common = |event, ipv6, prefix_len| Common {
            millis,
            event,
            ipv6,
            prefix_len,
        };
        let about = |subscriber: Prefix| common(0, subscriber.address(), subscriber.length());
        match &record.event {
            Event::Holding { row, is_end, .. } => {
                let event = nat_event::PORT_BLOCK_ALLOCATION + u8::from(*is_end);
                let (common, ipv4) = (
                    common(event, row.ipv6(), row.fields.prefix_len),
                    row.ipv4().octets(),
                );
                // The template has one range, so a PSID with an offset or a mask takes several records.
                for run in row.ports().0.shape().runs() {
                    self.put(
                        Template::PortBlock,
                        common,
                        &[&ipv4, &run.first.to_be_bytes(), &run.last.to_be_bytes()],
                    );
                }
            }
            Event::Move {
                subscriber,
                b4,
                ipv4,
            } => {
                let common = common(nat_event::ADDRESS_BINDING_CREATE, *b4, subscriber.length());
                self.put(
                    Template::AddressBinding,
                    common,
                    &[&ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).octets()],
                );
            }
            Event::Flow(subscriber, entry) => self.put_flow(about(subscriber.bits), entry),
            Event::Exhausted(limit) => self.put_exhaustion(about(limit.subscriber), limit),
            // A collector counts the sequence numbers that it misses as lost records.
            Event::Lost(count) => {
                self.finish_message();
                self.sequence = self.sequence.wrapping_add(*count as u32);
                self.put_templates();
            }
            Event::Gap(..) => {}
        }
    }

    fn put_flow(&mut self, about: Common, entry: &FlowEntry) {
        let (protocol, has_ports) = protocol_of(entry);
        let end = |end: SocketAddrV4| {
            let ([a, b, c, d], port) = (end.ip().octets(), if has_ports { end.port() } else { 0 });
            let [high, low] = port.to_be_bytes();
            [a, b, c, d, high, low]
        };
        let (inside, outside, remote) = (
            end(entry.ends.inside),
            end(entry.ends.outside),
            entry.remote.map(end),
        );
        let (template, start) = match remote {
            Some(_) => (Template::Session, nat_event::SESSION_CREATE),
            None => (Template::Bib, nat_event::BIB_CREATE),
        };
        let event = start + u8::from(entry.is_end);
        let remote = remote.as_ref().map_or(&[][..], |remote| remote);
        self.put(
            template,
            Common { event, ..about },
            &[&[protocol], &inside, &outside, remote],
        );
    }

    fn put_exhaustion(&mut self, about: Common, limit: &Exhaustion) {
        use nat_event::*;
        let quota = |kind: u32| [kind.to_be_bytes(), limit.limit.to_be_bytes()].concat();
        let (template, event, rest) = match (limit.reason, limit.ipv4) {
            (Reason::MappingQuota, _) => {
                (Template::UserQuota, QUOTA_EXCEEDED, quota(QUOTA_PER_USER))
            }
            (Reason::DeviceFull, _) => (
                Template::BibQuota,
                QUOTA_EXCEEDED,
                quota(QUOTA_OF_BIB_ENTRIES),
            ),
            // RFC 8158 has no event for a rate.
            (Reason::MappingRate, _) => return,
            (_, Some(ipv4)) => (
                Template::PortsExhausted,
                PORTS_EXHAUSTED,
                ipv4.octets().into(),
            ),
            // A device has one pool, which is number 0.
            (_, None) => (
                Template::AddressesExhausted,
                ADDRESSES_EXHAUSTED,
                vec![0; 4],
            ),
        };
        self.put(
            template,
            Common { event, ..about },
            &[&[limit.protocol.number()], &rest],
        );
    }

    fn put(&mut self, template: Template, common: Common, rest: &[&[u8]]) {
        let (time, ipv6) = (common.millis.to_be_bytes(), common.ipv6.octets());
        self.append(
            template as u16,
            &[&time, &[common.event], &ipv6, &[common.prefix_len]],
            rest,
        );
        self.sequence = self.sequence.wrapping_add(1);
    }

    /// Appends a record to a set with this id. It begins a set, and a message, where it must.
    fn append(&mut self, id: u16, start: &[&[u8]], rest: &[&[u8]]) {
        const SET_HEADER_LEN: usize = 4;
        let parts = || start.iter().chain(rest);
        if self.message.len() + SET_HEADER_LEN + parts().map(|part| part.len()).sum::<usize>()
            > MAX_MESSAGE_LEN
        {
            self.finish_message();
        }
        if self.message.is_empty() {
            let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
            self.message.reserve(MAX_MESSAGE_LEN);
            let header = [u32::from(VERSION) << 16, now, self.sequence, self.domain];
            self.message
                .extend(header.into_iter().flat_map(u32::to_be_bytes));
        }
        let at = match self.set {
            Some((open, at)) if open == id => at,
            _ => {
                self.message.extend((u32::from(id) << 16).to_be_bytes());
                self.message.len() - SET_HEADER_LEN
            }
        };
        self.set = Some((id, at));
        parts().for_each(|part| self.message.extend_from_slice(part));
        self.close_from(at);
    }

    fn finish_message(&mut self) {
        if self.message.len() > HEADER_LEN {
            self.close_from(0);
            self.finished.push(std::mem::take(&mut self.message));
        }
        self.set = None;
    }

    /// Sets the length of the message or the set that starts here, and ends where the message does.
    fn close_from(&mut self, start: usize) {
        let len = (self.message.len() - start) as u16;
        self.message[start + 2..start + 4].copy_from_slice(&len.to_be_bytes());
    }
}
