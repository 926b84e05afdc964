// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The AFTR's own messages, and what a B4 reads in them.

use std::net::SocketAddrV4;

use sdaftr_engine::address::{is_unicast, AFTR_IPV4};
use sdaftr_engine::nat::{Context, Holder};
use sdaftr_engine::packet::ipv6::{self, Tunnel};
use sdaftr_engine::packet::rewrite::{translate_quote, End};
use sdaftr_engine::packet::transport::Payload;
use sdaftr_engine::packet::{icmp, icmpv6, ipv4, tcp, Packet};
use sdaftr_engine::verdict::answer::Answer;
use sdaftr_engine::verdict::upstream::Verdict;
use sdaftr_protocols::restricted::Refusal;

use super::rewriting::end_of;
use super::{parse_ipv4, Device};
use crate::wire::{checksum, residue};

impl Device {
    pub(super) fn answer<'a>(
        &self,
        cx: &Context<'a>,
        tunnel: Tunnel,
        bytes: &[u8],
        packet: &Packet,
        verdict: Verdict<'a>,
    ) {
        let (answer, holder) = match verdict {
            Verdict::Probe(row) => (Some(Answer::to_probe(cx.settings)), Holder::Row(row)),
            Verdict::Refuse(reason, holder) => {
                let answer = Answer::to_refused(packet, reason, holder, cx);
                let is_error = matches!(packet.payload, Payload::Error(_));
                assert!(answer.is_none() || (!is_error && is_unicast(packet.ip.source)));
                (answer, holder)
            }
            Verdict::Echo(_) => return check_echo(bytes, packet),
            _ => return,
        };
        assert!(holder.subscriber().contains(tunnel.b4));
        if answer == Some(Answer::Policy) {
            return check_policy_error(tunnel, bytes);
        }
        if answer == Some(Answer::Reset) {
            return check_reset(packet);
        }
        let Some(error) = answer.and_then(|answer| answer.icmp_error(cx.table, holder.row()))
        else {
            return;
        };
        let message = write_error(error, bytes, &packet.ip, None).unwrap();
        let (kind, ports) = match error {
            icmp::Error::PortRestricted { kind, ports } => (kind, Some(ports)),
            icmp::Error::Prohibited => (253, None),
            _ => return assert_eq!(Refusal::read(&message, 253), None),
        };
        let refusal = Refusal::read(&message, kind);
        if matches!(packet.payload, Payload::Transport { .. }) && packet.is_tcp_or_udp() {
            let refusal = refusal.expect("a B4 can read the refusal");
            assert_eq!((refusal.ports, refusal.identifier), (ports, packet.ip.id));
            assert_eq!(refusal.source, end_of(packet, End::Source));
            assert_eq!(refusal.destination, end_of(packet, End::Destination));
        }
        for port in ports.iter().flat_map(|run| [run.first, run.last]) {
            self.assert_owns(tunnel.b4, holder.row().unwrap().ipv4(), Some(port));
        }
    }
}

/// `public` is the destination that the packet had before it was translated.
pub fn write_error(
    error: icmp::Error,
    about: &[u8],
    ip: &ipv4::Header,
    public: Option<SocketAddrV4>,
) -> Option<Vec<u8>> {
    let quote = &about[..error.quote_len(ip).min(about.len())];
    let mut message = [&[0; icmp::QUOTE_OFFSET], quote].concat();
    if let Some(public) = public {
        translate_quote(
            &mut message[ipv4::HEADER_LEN..],
            End::Destination,
            public,
            false,
        )
        .ok()?;
    }
    error.write(ip, AFTR_IPV4, &mut message).unwrap();
    assert!(message.len() <= 576);
    assert_eq!(checksum(&[&message[..ipv4::HEADER_LEN]]), 0);
    assert_eq!(checksum(&[&message[ipv4::HEADER_LEN..]]), 0);
    Some(message)
}

fn check_reset(about: &Packet) {
    let Payload::Transport {
        ports,
        tcp: segment,
        ..
    } = about.payload
    else {
        panic!("only TCP is reset");
    };
    let mut bytes = vec![0; tcp::RESET_LEN];
    tcp::write_reset(&about.ip, ports, segment, &mut bytes).unwrap();
    assert_eq!(residue(&bytes), Some(0));
    let reset = parse_ipv4(&mut bytes).unwrap();
    assert_eq!(
        (reset.source(), reset.destination()),
        (about.destination(), about.source())
    );
    assert!(matches!(reset.payload, Payload::Transport { tcp: sent, .. }
        if (sent.flags, sent.sequence) == (tcp::RST, segment.acknowledged)));
}

fn check_echo(request: &[u8], packet: &Packet) {
    let mut reply = request.to_vec();
    let headers = packet.ip.header_len + icmp::HEADER_LEN;
    let ip = icmp::reply_to_echo(&packet.ip, &mut reply[..headers]).unwrap();
    let parsed = parse_ipv4(&mut reply).unwrap();
    assert_eq!((parsed.ip, ip.destination), (ip, packet.ip.source));
    assert!(matches!(
        parsed.payload,
        Payload::Echo {
            is_request: false,
            ..
        }
    ));
    assert_eq!(residue(&reply), residue(request));
    assert_eq!(reply[headers - 4..], request[headers - 4..]);
}

fn check_policy_error(tunnel: Tunnel, about: &[u8]) {
    let quote = &about[..about.len().min(icmpv6::MAX_QUOTE_LEN)];
    let mut message = [&[0; icmpv6::HEADER_LEN], quote].concat();
    icmpv6::write_policy_error(&ipv6::Header::toward(tunnel, 0), &mut message).unwrap();
    let rest = [0, ipv6::ICMPV6.into(), message.len() as u16].map(u16::to_be_bytes);
    let ends = [tunnel.aftr.octets(), tunnel.b4.octets()];
    assert_eq!(
        checksum(&[ends.as_flattened(), rest.as_flattened(), &message]),
        0
    );
}
