// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the tunnel to IPv4 routing.

use super::{answer, parse, parse_ipv4, Path};
use crate::engine::counters::Reason;
use crate::engine::offenders::Class;
use crate::engine::packet::ipv6::{self, Content, Tunnel};
use crate::engine::upstream::{judge, Answer, Verdict};
use crate::sys::netfilter::Incoming;
use crate::sys::skb::SkBuff;

/// Takes the tunnel packets for our addresses, and leaves all others to the host.
pub(super) fn intercept(path: &Path<'_>, mut incoming: Incoming<'_>) {
    let Ok(outer) = parse(&mut incoming, ipv6::Header::parse) else {
        return;
    };
    if !path.aftr.terminates(outer.destination, path.device.guard()) {
        return;
    }
    let content = parse(&mut incoming, |view| {
        Content::find(outer.next_header, view.skip(ipv6::HEADER_LEN)?)
    });
    match content {
        Ok(Content::Other) => {}
        _ if !path.device.is_running() => path.discard(incoming.steal(), Reason::DeviceDown, None),
        Ok(Content::Ipv4(offset)) => decapsulate(path, incoming.steal(), outer.tunnel(), offset),
        Ok(Content::Fragment) => path.discard(incoming.steal(), Reason::NoPort, None),
        Err(reason) => path.discard(incoming.steal(), reason, None),
    }
}

fn decapsulate(path: &Path<'_>, mut skb: SkBuff, tunnel: Tunnel, offset: usize) {
    let stripped = skb.decapsulate(offset).map_err(Reason::from);
    let packet = match stripped.and_then(|()| parse_ipv4(&mut skb)) {
        Ok(packet) => packet,
        Err(reason) => {
            return path.discard(skb, reason, path.table.rows_of(tunnel.b4, None).next())
        }
    };
    match judge(path.table, path.settings, tunnel, &packet) {
        Verdict::Forward(row) => {
            path.count_forwarded(row, packet.traffic(skb.segments()));
            path.device.receive(skb);
        }
        Verdict::Probe(row) => {
            answer::to_subscriber(
                path,
                Answer::Ports,
                Class::Probe,
                tunnel,
                row,
                &skb,
                &packet,
            );
            skb.consume();
        }
        Verdict::Refuse(reason, row) => {
            if let Some(answer) = Answer::to(&packet, reason) {
                answer::to_subscriber(path, answer, Class::Error, tunnel, row, &skb, &packet);
            }
            path.discard(skb, reason, Some(row));
        }
        Verdict::UnknownB4 => path.discard(skb, Reason::UnknownB4, None),
    }
}
