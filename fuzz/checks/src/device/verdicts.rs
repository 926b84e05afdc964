// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv4 packets in both directions. None may use a port, or reach a B4, of another subscriber.

use std::net::Ipv6Addr;

use sdaftr_engine::address::is_routable;
use sdaftr_engine::alg::Alg;
use sdaftr_engine::counters::Direction::{Downstream, Upstream};
use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::{Context, ControlConnection, Translation};
use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::packet::rewrite::End;
use sdaftr_engine::packet::transport::{Payload, Ports};
use sdaftr_engine::packet::{ipv4, Packet};
use sdaftr_engine::table::Lookup;
use sdaftr_engine::verdict::{downstream, upstream};

use super::rewriting::{end_of, translate};
use super::{parse_ipv4, Device};
use crate::rig::AFTR;

impl Device {
    /// The packet as it leaves for the Internet.
    pub fn up(&self, b4: Ipv6Addr, bytes: Vec<u8>) -> Option<Vec<u8>> {
        self.up_through(Tunnel { b4, aftr: AFTR }, bytes)
    }

    pub fn up_through(&self, tunnel: Tunnel, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let packet = parse_ipv4(&mut bytes)?;
        let mut sent = self
            .rig
            .with_context(|cx| self.judge_up(cx, tunnel, bytes, packet))?;
        let packet = parse_ipv4(&mut sent).unwrap();
        assert!(is_routable(packet.ip.destination) && packet.ip.ttl > 1);
        assert!(!packet.ip.source_routed && !packet.ip.is_fragment());
        assert!(!self.rig.with_context(|cx| cx.is_blocked(tunnel.b4)));
        if packet.payload.session_id().is_none() {
            self.assert_owns(tunnel.b4, packet.ip.source, packet.payload.source_port());
        }
        self.clamp_mss(&mut sent, &packet);
        Some(sent)
    }

    fn judge_up(
        &self,
        cx: &Context<'_>,
        tunnel: Tunnel,
        mut bytes: Vec<u8>,
        mut packet: Packet,
    ) -> Option<Vec<u8>> {
        use upstream::Verdict::*;
        let before = self.totals();
        let predicted = upstream::judge_in_full(&trial(cx), tunnel, &packet);
        self.assert_no_growth(before);

        let verdict = upstream::judge(cx, tunnel, &packet, Lookup::default());
        let may_pass = matches!(predicted, Translate(_) | Refuse(Reason::NoMemory, _));
        assert!(may_pass || !matches!(verdict, Translate(_)));
        match verdict {
            Forward(row) => {
                let port = packet.payload.source_port();
                assert_eq!(self.owner(packet.ip.source, port), Some(row.subscriber()));
                Some(bytes)
            }
            Translate(to) => {
                assert!(to.ports.shape().contains(to.source.port()));
                self.assert_owns(tunnel.b4, *to.source.ip(), Some(to.source.port()));
                if let Some(alg) = Alg::of(&packet, Upstream) {
                    let control = ControlConnection {
                        alg,
                        holder: to.holder,
                        b4: tunnel.b4,
                        public: to.source,
                        server: end_of(&packet, End::Destination),
                        direction: Upstream,
                    };
                    Self::edit(cx, &control, &mut bytes, &mut packet)?;
                }
                check_way_back(cx, tunnel, &packet, &to);
                translate(&bytes, packet, End::Source, to.source)
            }
            Reassemble(holder) => {
                let from = Some((holder.subscriber(), tunnel.b4));
                let whole = self
                    .fragments
                    .gather_ipv4(&self.rig, &bytes, &packet.ip, from)?;
                self.up_through(tunnel, whole)
            }
            _ => {
                self.answer(cx, tunnel, &bytes, &packet, verdict);
                None
            }
        }
    }

    /// The B4 that gets a packet, and what it gets.
    pub fn down(&self, mut bytes: Vec<u8>) -> Option<(Ipv6Addr, Vec<u8>)> {
        let packet = parse_ipv4(&mut bytes)?;
        self.rig
            .with_context(|cx| self.judge_down(cx, bytes, packet))
    }

    fn judge_down(
        &self,
        cx: &Context<'_>,
        mut bytes: Vec<u8>,
        mut packet: Packet,
    ) -> Option<(Ipv6Addr, Vec<u8>)> {
        use downstream::Verdict::*;
        let owner = downstream::owner(cx, &packet);
        let stateless_tunnel = owner.and_then(|row| downstream::stateless_tunnel(cx, &packet, row));
        let verdict = downstream::judge(cx, &packet, Lookup::default());
        if let Some(tunnel) = stateless_tunnel {
            assert!(matches!(verdict, Forward(to) if (to.tunnel, to.inside) == (tunnel, None)));
        }
        let to = match verdict {
            Forward(to) => to,
            Reassemble => {
                return self.down(
                    self.fragments
                        .gather_ipv4(&self.rig, &bytes, &packet.ip, None)?,
                )
            }
            Refuse(..) => return None,
        };
        let b4 = to.tunnel.b4;
        assert!(is_routable(packet.ip.source) && !cx.is_blocked(b4));
        assert!(to.holder.subscriber().contains(b4));
        match packet.payload {
            Payload::Session { .. } if to.inside.is_some() && packet.ip.protocol == ipv4::ESP => {}
            Payload::Session { id } if to.inside.is_some() => {
                self.assert_owns(b4, packet.ip.destination, Some(id as u16))
            }
            Payload::Error(quote) if to.inside.is_some() && quote.session_id.is_some() => {
                assert!(cx.is_shared_out(quote.source))
            }
            payload => self.assert_owns(b4, packet.ip.destination, payload.destination_port()),
        }
        if let Some(alg) = Alg::of(&packet, Downstream).filter(|_| to.inside.is_some()) {
            let control = ControlConnection {
                alg,
                holder: to.holder,
                b4,
                public: end_of(&packet, End::Destination),
                server: end_of(&packet, End::Source),
                direction: Downstream,
            };
            Self::edit(cx, &control, &mut bytes, &mut packet)?;
        }
        self.clamp_mss(&mut bytes, &packet);
        match to.inside {
            Some(inside) => Some((b4, translate(&bytes, packet, End::Destination, inside)?)),
            None => Some((b4, bytes)),
        }
    }

    pub fn totals(&self) -> [u32; 3] {
        let nat = &self.rig.nat;
        [nat.mappings(), nat.sessions(), nat.pool.blocks()]
    }

    /// A trial may only clear away what has already ended.
    pub fn assert_no_growth(&self, before: [u32; 3]) {
        assert!(self
            .totals()
            .iter()
            .zip(&before)
            .all(|(now, then)| now <= then));
    }
}

fn trial<'a>(cx: &Context<'a>) -> Context<'a> {
    Context {
        dry_run: true,
        ..*cx
    }
}

/// If a reply to a translated packet is let in, it must reach the host that sent that.
fn check_way_back(cx: &Context<'_>, tunnel: Tunnel, sent: &Packet, to: &Translation<'_>) {
    let mut reply = *sent;
    let (true, Payload::Transport { ports, .. }) = (sent.is_tcp_or_udp(), &mut reply.payload)
    else {
        return;
    };
    *ports = Ports {
        source: ports.destination,
        destination: to.source.port(),
    };
    (reply.ip.source, reply.ip.destination) = (sent.ip.destination, *to.source.ip());
    let verdict = downstream::judge(&trial(cx), &reply, Lookup::default());
    if let downstream::Verdict::Forward(back) = verdict {
        assert_eq!(back.tunnel.b4, tunnel.b4);
        assert_eq!(back.inside.unwrap_or(to.source), end_of(sent, End::Source));
    }
}
