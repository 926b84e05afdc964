// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets from subscribers (draft-penno-softwire-sdnat, sections 3.4 and 4).

use crate::engine::address::{self, AFTR_IPV4};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{
    Context, Flow, GreEspPacket, Holder, Outbound, Translation, MAX_ROWS_FOR_NAT,
};
use crate::engine::packet::ipv6::Tunnel;
use crate::engine::packet::transport::{Payload, Ports};
use crate::engine::packet::{ipv4, Packet};
use crate::engine::table::RowRef;

/// What to do with a packet from a B4.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Route it.
    Forward(RowRef<'a>),
    /// Give it another source, and route it.
    Translate(Translation<'a>),
    /// Hold it until its datagram is complete, and judge that.
    Reassemble(Holder<'a>),
    /// Tell the B4 its ports on this row's address.
    Probe(RowRef<'a>),
    /// Reply to this ping.
    Echo(Holder<'a>),
    /// Give it to the server of PCP.
    Request(Holder<'a>),
    /// Drop it, and charge it to the subscriber.
    Refuse(Reason, Holder<'a>),
    /// Drop it in silence.
    UnknownB4,
}

/// The ports with which a CPE asks for its set (section 2.2).
const PROBE: Ports = Ports {
    source: 0,
    destination: 0,
};

/// The port of PCP and NAT-PMP.
pub const PCP_PORT: u16 = 5351;

/// Judges a packet that came through `tunnel`.
#[inline(always)]
pub fn judge<'a>(cx: &Context<'a>, tunnel: Tunnel, packet: &Packet) -> Verdict<'a> {
    let is_ordinary = packet.ip.destination != AFTR_IPV4
        && !matches!(packet.payload, Payload::Fragment | Payload::Error(_));
    let source = packet.ip.source;
    if is_ordinary && address::is_private(source) && !cx.table.has_address(source) {
        return match translate_private(cx, tunnel, packet) {
            Some(verdict) => verdict,
            None => judge_in_full(&{ *cx }, tunnel, &{ *packet }, None),
        };
    }
    let owner = cx.table.owner_of(source, packet.payload.source_port());
    match owner {
        Some(row) if is_ordinary && row.stateless_b4() == Some(tunnel.b4) => {
            match drop_reason(cx, Holder::Row(row), tunnel, packet) {
                Some(reason) => Verdict::Refuse(reason, Holder::Row(row)),
                None => forward(cx, row),
            }
        }
        _ => {
            let owned = owner.filter(|row| row.subscriber().contains(tunnel.b4));
            judge_in_full(&{ *cx }, tunnel, &{ *packet }, owned)
        }
    }
}

/// Whether [`judge`] would forward TCP or UDP from a port of `owner` as it is, if that is quick to
/// tell.
#[inline(always)]
pub fn short_cut(cx: &Context<'_>, tunnel: Tunnel, packet: &Packet, owner: RowRef<'_>) -> bool {
    let is_forwarded = owner.stateless_b4() == Some(tunnel.b4)
        && drop_reason(cx, Holder::Row(owner), tunnel, packet).is_none();
    if is_forwarded && !cx.dry_run {
        owner.note_public_source();
    }
    is_forwarded
}

/// A short cut for the ordinary packets of regular DS-Lite, to what [`judge_in_full`] would say.
#[inline(always)]
fn translate_private<'a>(cx: &Context<'a>, tunnel: Tunnel, packet: &Packet) -> Option<Verdict<'a>> {
    let holder = cx.identify(tunnel.b4)?;
    let flow = Flow::of(packet, Direction::Upstream)?;
    let is_plain = holder.translates(cx.settings)
        && !cx.is_exempt(packet.ip.destination)
        && drop_reason(cx, holder, tunnel, packet).is_none();
    if !is_plain {
        return None;
    }
    let outbound = Outbound {
        holder,
        is_owned: false,
        may_start: true,
        b4: tunnel.b4,
        flow: Some(flow),
    };
    Some(match outbound.pass(cx) {
        Ok(Some(translation)) => Verdict::Translate(translation),
        Ok(None) => Verdict::Refuse(Reason::NoMapping, holder),
        Err(reason) => Verdict::Refuse(reason, holder),
    })
}

#[inline(always)]
fn forward<'a>(cx: &Context<'a>, row: RowRef<'a>) -> Verdict<'a> {
    if !cx.dry_run {
        row.note_public_source();
    }
    Verdict::Forward(row)
}

/// What speaks against a packet whose source its sender may use.
#[inline(always)]
fn drop_reason(
    cx: &Context<'_>,
    holder: Holder<'_>,
    tunnel: Tunnel,
    Packet { ip, payload }: &Packet,
) -> Option<Reason> {
    Some(if cx.is_blocked(tunnel.b4) {
        Reason::Blocked
    } else if holder.aftr(cx.settings) != Some(tunnel.aftr) {
        Reason::WrongAftr
    } else if !address::is_routable(ip.destination) {
        Reason::ForbiddenAddress
    } else if ip.source_routed {
        Reason::SourceRoute
    } else if cx.settings.forbids(payload) {
        Reason::ForbiddenIcmp
    } else if ip.ttl <= 1 {
        Reason::TtlExpired
    } else if !cx.settings.hairpin && cx.is_shared_out(ip.destination) {
        Reason::HairpinOff
    } else {
        return None;
    })
}

/// What a packet's source is to its sender.
struct SourceClass<'a> {
    /// Who answers for the packet.
    holder: Holder<'a>,
    /// The row that holds the address and the port.
    owned: Option<RowRef<'a>>,
    /// Whether a row of the sender is on the address.
    is_public: bool,
    /// Where a translation may take its port from.
    translator: Option<Holder<'a>>,
}

impl<'a> SourceClass<'a> {
    fn of(
        cx: &Context<'a>,
        b4: core::net::Ipv6Addr,
        packet: &Packet,
        owned: Option<RowRef<'a>>,
    ) -> Option<Self> {
        let source = packet.ip.source;
        let sender = owned.map(Holder::Row).or_else(|| cx.identify(b4))?;
        let rows = |address| cx.table.rows_of(sender.subscriber(), address);
        let on_source = owned.or_else(|| {
            let may_have_it = sender.row().is_some() && cx.table.has_address(source);
            may_have_it.then(|| rows(Some(source)).next())?
        });
        let holder = on_source.map_or(sender, Holder::Row);
        let translator = match holder {
            Holder::Pool(_) => {
                Some(holder).filter(|_| address::is_private(source) || cx.is_pooled(source))
            }
            _ if on_source.is_none() && !address::is_private(source) => None,
            _ if holder.translates(cx.settings) => Some(holder),
            _ if owned.is_some() => None,
            _ => (rows(on_source.map(RowRef::ipv4)).take(MAX_ROWS_FOR_NAT))
                .map(Holder::Row)
                .find(|holder| holder.translates(cx.settings)),
        };
        Some(Self {
            holder,
            owned,
            is_public: on_source.is_some(),
            translator,
        })
    }
}

/// Judges all but the ordinary packets of subscribers that have no state.
#[inline(never)]
fn judge_in_full<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    owned: Option<RowRef<'a>>,
) -> Verdict<'a> {
    let Some(class) = SourceClass::of(cx, tunnel.b4, packet, owned) else {
        return Verdict::UnknownB4;
    };
    let ip = &packet.ip;
    let may_talk_to_us =
        class.is_public || class.translator.is_some() || address::is_tunnel_only(ip.source);
    if cx.is_blocked(tunnel.b4) {
        Verdict::Refuse(Reason::Blocked, class.holder)
    } else if ip.is_fragment() {
        Verdict::Reassemble(class.holder)
    } else if ip.destination == AFTR_IPV4 && may_talk_to_us {
        judge_for_us(cx, tunnel, packet, &class)
    } else {
        judge_for_others(cx, tunnel, packet, &class)
            .unwrap_or_else(|reason| Verdict::Refuse(reason, class.holder))
    }
}

#[cold]
fn judge_for_us<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    class: &SourceClass<'a>,
) -> Verdict<'a> {
    let holder = class.holder;
    let is_outside_the_set = class.is_public && class.owned.is_none() && class.translator.is_none();
    let reason = match (packet.payload, holder) {
        (Payload::Transport { ports: PROBE, .. }, Holder::Row(row)) if packet.is_tcp_or_udp() => {
            return Verdict::Probe(row)
        }
        _ if holder.aftr(cx.settings) != Some(tunnel.aftr) => Reason::WrongAftr,
        _ if packet.ip.source_routed => Reason::SourceRoute,
        (Payload::Echo { is_request, .. }, _) if is_request => return Verdict::Echo(holder),
        (Payload::Transport { ports, .. }, _)
            if packet.ip.protocol == ipv4::UDP && ports.destination == PCP_PORT =>
        {
            return Verdict::Request(holder)
        }
        (Payload::Transport { .. }, _) if is_outside_the_set => Reason::PortRestricted,
        _ => Reason::NoService,
    };
    Verdict::Refuse(reason, holder)
}

fn judge_for_others<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    class: &SourceClass<'a>,
) -> Result<Verdict<'a>, Reason> {
    let Packet { ip, payload } = packet;
    let translator = class.translator.filter(|_| !cx.is_exempt(ip.destination));
    let flow = translator.and_then(|_| Flow::of(packet, Direction::Upstream));
    let gre_esp = GreEspPacket::of(cx, packet);
    // A router on the subscriber's side reports on the packets of other hosts.
    let quotes_another = matches!(payload, Payload::Error(quote) if quote.destination != ip.source);
    let owned = class.owned.filter(|_| !quotes_another);

    let holder = match (owned, translator) {
        (Some(row), _) => Holder::Row(row),
        (None, Some(translator)) if flow.is_some() || gre_esp.is_some() => translator,
        _ if class.owned.is_some() => return Err(Reason::ForeignQuote),
        _ if class.is_public && payload.source_port().is_some() => {
            return Err(Reason::PortRestricted)
        }
        _ if class.is_public => return Err(Reason::NoPort),
        _ if class.translator.is_some() => return Err(Reason::Untranslatable),
        _ => return Err(Reason::WrongSource),
    };
    if let Some(reason) = drop_reason(cx, holder, tunnel, packet) {
        return Err(reason);
    }
    if let Some(row) = owned.filter(|row| row.stateless_b4() == Some(tunnel.b4)) {
        return Ok(forward(cx, row));
    }
    let outbound = Outbound {
        holder,
        is_owned: owned.is_some(),
        may_start: owned.is_some() || class.is_public || address::is_private(ip.source),
        b4: tunnel.b4,
        flow,
    };
    if let (None, Some(gre_esp)) = (owned, gre_esp) {
        return gre_esp.send(cx, &outbound).map(Verdict::Translate);
    }
    match outbound.pass(cx)? {
        Some(translation) => Ok(Verdict::Translate(translation)),
        None => owned.map(|row| forward(cx, row)).ok_or(Reason::NoMapping),
    }
}
