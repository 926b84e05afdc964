// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Says what would become of a packet. The verdict is the datapath's own, and nothing changes.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::answer::Answer;
use super::downstream::Delivery;
use super::{downstream, upstream};
use crate::engine::counters::Reason;
use crate::engine::nat::{Context, Holder};
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::{icmp, ipv4, set_field, tcp, Packet, View};
use crate::engine::table::Lookup;

/// A packet, as the operator describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    /// The tunnel's source. Without one, the packet comes from the Internet.
    pub b4: Option<Ipv6Addr>,
    /// The tunnel's destination, if it is not the device's `local`.
    pub aftr: Option<Ipv6Addr>,
    /// The IPv4 protocol.
    pub protocol: u8,
    /// The source. For ICMP, the port at the subscriber's end is the identifier.
    pub source: SocketAddrV4,
    /// The destination.
    pub destination: SocketAddrV4,
    /// The length of the IPv4 packet.
    pub length: u16,
    /// The packet's TTL.
    pub ttl: u8,
    /// The packet's DF flag.
    pub dont_fragment: bool,
    /// TCP's flags, or ICMP's type.
    pub control: u8,
}

numbered! {
    /// What becomes of a packet.
    pub enum Fate: u32 {
        Forward = 1, "forward";
        Translate = 2, "translate";
        Answer = 3, "answer";
        Drop = 4, "drop";
        Ignore = 5, "ignore";
    }
}

numbered! {
    /// What a packet's sender gets in reply.
    pub enum Reply: u32 {
        PortRestricted = 1, "port-restricted";
        Prohibited = 2, "prohibited";
        HostUnreachable = 3, "host-unreachable";
        PortUnreachable = 4, "port-unreachable";
        TimeExceeded = 5, "time-exceeded";
        FragmentationNeeded = 6, "fragmentation-needed";
        Policy = 7, "icmpv6-policy";
        Echo = 8, "echo-reply";
        Reset = 9, "tcp-reset";
    }
}

/// The fate of a packet, and the grounds for it.
#[derive(Clone, Copy)]
pub struct Outcome<'a> {
    /// The fate.
    pub fate: Fate,
    /// Why the packet is dropped.
    pub reason: Option<Reason>,
    /// The subscriber that the packet is from or for.
    pub holder: Option<Holder<'a>>,
    /// The tunnel that the packet is sent into.
    pub tunnel: Option<Tunnel>,
    /// The packet's new source or destination. What a new mapping would pick at random is 0.
    pub translated: Option<SocketAddrV4>,
    /// What the packet's sender gets in reply, unless a rate limit holds that back.
    pub reply: Option<Reply>,
    /// Whether the tunnel packet exceeds the MTU of its path.
    pub is_fragmented: bool,
    /// Whether the fast path forwards the packet.
    pub is_fast: bool,
}

impl<'a> Outcome<'a> {
    fn of(fate: Fate, holder: Option<Holder<'a>>) -> Self {
        Self {
            fate,
            reason: None,
            holder,
            tunnel: None,
            translated: None,
            reply: None,
            is_fragmented: false,
            is_fast: false,
        }
    }

    fn dropped(reason: Reason, holder: Option<Holder<'a>>) -> Self {
        Self {
            reason: Some(reason),
            ..Self::of(Fate::Drop, holder)
        }
    }

    /// Makes the outcome a drop, if the network has a reason for one.
    fn stopped_by(self, reason: Option<Reason>) -> Self {
        let fate = reason.map_or(self.fate, |_| Fate::Drop);
        Self {
            fate,
            reason,
            ..self
        }
    }

    fn with_reply(self, reply: Option<Reply>) -> Self {
        Self { reply, ..self }
    }
}

/// What only the network around the device can tell of a packet.
pub trait Network {
    /// The MTU of the path to a subscriber, or why there is no such path.
    fn path_to(
        &self,
        cx: &Context<'_>,
        packet: &Packet,
        delivery: &Delivery<'_>,
    ) -> Result<u16, Reason>;

    /// Why an upstream packet that has passed its checks cannot leave from this source.
    fn check_exit(&self, packet: &Packet, source: Ipv4Addr) -> Result<(), Reason>;

    /// Whether the fast path would forward a packet. Upstream, it came through `tunnel`.
    fn is_fast(&self, cx: &Context<'_>, tunnel: Option<Tunnel>, packet: &Packet) -> bool;
}

/// A network in which every address can be reached, and that has no fast path.
// The module has its own `Network`, and only the host's tests use this one.
#[allow(dead_code)]
pub struct OpenNetwork;

impl Network for OpenNetwork {
    fn path_to(&self, cx: &Context<'_>, _: &Packet, _: &Delivery<'_>) -> Result<u16, Reason> {
        Ok(cx.settings.mtu_along(u32::MAX))
    }

    fn check_exit(&self, _: &Packet, _: Ipv4Addr) -> Result<(), Reason> {
        Ok(())
    }

    fn is_fast(&self, _: &Context<'_>, _: Option<Tunnel>, _: &Packet) -> bool {
        false
    }
}

impl Description {
    /// Judges the packet.
    pub fn trace<'a>(&self, cx: &Context<'a>, network: &impl Network) -> Outcome<'a> {
        let cx = &Context {
            dry_run: true,
            ..*cx
        };
        let aftr = self.aftr.or(cx.settings.local);
        let aftr = aftr.filter(|&aftr| cx.table.terminates(aftr, &cx.settings.local));
        match (
            self.b4.map(|b4| Some(Tunnel { b4, aftr: aftr? })),
            self.packet(),
        ) {
            (Some(None), _) => Outcome::of(Fate::Ignore, None),
            (_, None) => Outcome::dropped(Reason::Malformed, None),
            (tunnel, Some(packet)) => {
                let tunnel = tunnel.flatten();
                let outcome = match tunnel {
                    Some(tunnel) => trace_upstream(cx, network, tunnel, &packet),
                    None => trace_downstream(cx, network, &packet),
                };
                let is_candidate = matches!(outcome.fate, Fate::Forward | Fate::Translate)
                    && packet.is_tcp_or_udp();
                Outcome {
                    is_fast: is_candidate && network.is_fast(cx, tunnel, &packet),
                    ..outcome
                }
            }
        }
    }

    /// Writes the headers, for the datapath's parser to read.
    fn packet(&self) -> Option<Packet> {
        const LEN: usize = tcp::HEADER_LEN;
        let mut bytes = [0; ipv4::HEADER_LEN + LEN];
        let (source, destination) = (self.source, self.destination);
        let ip = ipv4::Header {
            ttl: self.ttl,
            dont_fragment: self.dont_fragment,
            ..ipv4::Header::new(
                *source.ip(),
                *destination.ip(),
                self.protocol,
                self.length.into(),
            )
        };
        ip.write(&mut bytes)?;
        let header = bytes.last_chunk_mut::<LEN>()?;
        if self.protocol == ipv4::ICMP {
            let near = if self.b4.is_some() {
                source
            } else {
                destination
            };
            set_field::<0, 1, LEN>(header, [self.control]);
            set_field::<4, 2, LEN>(header, near.port().to_be_bytes());
        } else {
            set_field::<0, 2, LEN>(header, source.port().to_be_bytes());
            set_field::<2, 2, LEN>(header, destination.port().to_be_bytes());
            set_field::<12, 2, LEN>(header, [(LEN << 2) as u8, self.control]);
        }
        Packet::parse(View::new(&bytes, ip.total_len), false).ok()
    }
}

fn trace_upstream<'a>(
    cx: &Context<'a>,
    network: &impl Network,
    tunnel: Tunnel,
    packet: &Packet,
) -> Outcome<'a> {
    use upstream::Verdict;
    match upstream::judge(cx, tunnel, packet, Lookup::default()) {
        Verdict::Forward(row) => Outcome::of(Fate::Forward, Some(Holder::Row(row)))
            .stopped_by(network.check_exit(packet, packet.ip.source).err()),
        Verdict::Translate(to) => Outcome {
            translated: Some(to.source),
            ..Outcome::of(Fate::Translate, Some(to.holder))
        }
        .stopped_by(network.check_exit(packet, *to.source.ip()).err()),
        Verdict::Probe(row) => Outcome::of(Fate::Answer, Some(Holder::Row(row)))
            .with_reply(Some(Answer::to_probe(cx.settings).into())),
        Verdict::Echo(holder) => {
            Outcome::of(Fate::Answer, Some(holder)).with_reply(Some(Reply::Echo))
        }
        Verdict::Request(holder) => Outcome::of(Fate::Answer, Some(holder)),
        Verdict::Refuse(reason, holder) => Outcome::dropped(reason, Some(holder))
            .with_reply(Answer::to_refused(packet, reason, holder, cx).map(Reply::from)),
        Verdict::UnknownB4 => Outcome::dropped(Reason::UnknownB4, None),
        // A described packet is never a fragment, so this does not happen.
        Verdict::Reassemble(holder) => Outcome::dropped(Reason::Malformed, Some(holder)),
    }
}

fn trace_downstream<'a>(cx: &Context<'a>, network: &impl Network, packet: &Packet) -> Outcome<'a> {
    use downstream::Verdict;
    let delivery = match downstream::judge(cx, packet, Lookup::default()) {
        Verdict::Forward(delivery) => delivery,
        Verdict::Refuse(reason, holder) => return Outcome::dropped(reason, holder),
        Verdict::Reassemble => return Outcome::dropped(Reason::Malformed, None),
    };
    let (holder, path) = (
        Some(delivery.holder),
        network.path_to(cx, packet, &delivery),
    );
    let mtu = path.unwrap_or(u16::MAX);
    let is_fragmented = packet.ip.total_len > ipv6::inner_mtu(mtu).into();
    match downstream::too_big(&packet.ip, mtu, cx.settings).filter(|_| is_fragmented) {
        Some(error) => Outcome::dropped(Reason::TooBig, holder)
            .with_reply(packet.may_be_answered().then(|| Answer::Icmp(error).into())),
        None => Outcome {
            tunnel: Some(delivery.tunnel),
            translated: delivery.inside,
            is_fragmented,
            ..Outcome::of(
                delivery.inside.map_or(Fate::Forward, |_| Fate::Translate),
                holder,
            )
        }
        .stopped_by(path.err()),
    }
}

impl From<Answer> for Reply {
    fn from(answer: Answer) -> Self {
        use icmp::Error;
        match answer {
            Answer::Policy => Self::Policy,
            Answer::Reset => Self::Reset,
            Answer::Ports(_) | Answer::Icmp(Error::PortRestricted { .. }) => Self::PortRestricted,
            Answer::Icmp(Error::Prohibited) => Self::Prohibited,
            Answer::Icmp(Error::HostUnreachable) => Self::HostUnreachable,
            Answer::Icmp(Error::PortUnreachable) => Self::PortUnreachable,
            Answer::Icmp(Error::TimeExceeded) => Self::TimeExceeded,
            Answer::Icmp(Error::FragmentationNeeded(_)) => Self::FragmentationNeeded,
        }
    }
}
