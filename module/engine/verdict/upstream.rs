// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets from subscribers (draft-penno-softwire-sdnat, sections 3.4 and 4).

use core::net::Ipv6Addr;

use super::downstream::keeping_call_id;
use crate::engine::address::{self, AFTR_IPV4};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{established, Context, Flow, GreEspPacket, Holder, Outbound, Translation};
use crate::engine::packet::ipv6::Tunnel;
use crate::engine::packet::transport::{Payload, Ports, PCP_PORT};
use crate::engine::packet::{ipv4, Packet, Protocol};
use crate::engine::table::{Lookup, RowRef};

/// What to do with a packet from a B4.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Route the packet as it is.
    Forward(RowRef<'a>),
    /// Give the packet another source, and route it.
    Translate(Translation<'a>),
    /// Hold the fragment until its datagram is complete, and judge the datagram.
    Reassemble(Holder<'a>),
    /// Tell the B4 which ports it has on this row's address.
    Probe(RowRef<'a>),
    /// Reply to a ping of the AFTR.
    Echo(Holder<'a>),
    /// Give the datagram to the daemon's PCP server.
    Request(Holder<'a>),
    /// Drop the packet, and count that for the subscriber.
    Refuse(Reason, Holder<'a>),
    /// Drop the packet in silence, since its sender is no subscriber.
    UnknownB4,
}

/// The ports with which a CPE asks for its port set (section 2.2).
const PROBE: Ports = Ports {
    source: 0,
    destination: 0,
};

/// Whether [`judge`] would forward TCP or UDP from a port of `owner` unchanged. This is quick, and may
/// say no where [`judge`] would still forward.
#[inline(always)]
pub fn is_stateless(cx: &Context<'_>, tunnel: Tunnel, packet: &Packet, owner: RowRef<'_>) -> bool {
    let is_forwarded = owner.stateless_b4() == Some(tunnel.b4)
        && drop_reason(cx, Holder::Row(owner), tunnel, packet).is_none();
    if is_forwarded && !cx.dry_run {
        owner.note_public_source();
    }
    is_forwarded
}

/// The translation that [`judge`] would give a packet of an established flow. This takes no lock, and
/// may give `None` where [`judge`] would still translate. `lookup` may have found the mapping's row.
#[inline(always)]
pub fn translate_established<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    lookup: Lookup,
) -> Option<Translation<'a>> {
    (cx.nat.is_in_use() && packet.is_tcp_or_udp()).then_some(())?;
    let flow = Flow::of(packet, Direction::Upstream)?;
    let may_pass = |holder| drop_reason(cx, holder, tunnel, packet).is_none();
    let found = established::outbound(cx, tunnel.b4, &flow, lookup, may_pass)?;
    Some(Translation {
        holder: found.holder,
        source: found.translated,
        ports: found.holder.ports()?,
    })
}

/// Judges a packet that came through `tunnel`. `lookup` may have found the row of its public end.
pub fn judge<'a>(cx: &Context<'a>, tunnel: Tunnel, packet: &Packet, lookup: Lookup) -> Verdict<'a> {
    judge_established(cx, tunnel, packet, lookup)
        .unwrap_or_else(|| judge_in_full(cx, tunnel, packet))
}

/// Not inlined, so that its stack frame is gone before a packet takes the lock.
#[inline(never)]
fn judge_established<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    lookup: Lookup,
) -> Option<Verdict<'a>> {
    translate_established(cx, tunnel, packet, lookup).map(Verdict::Translate)
}

/// Does what [`judge`] does, without its short cut for established flows.
pub fn judge_in_full<'a>(cx: &Context<'a>, tunnel: Tunnel, packet: &Packet) -> Verdict<'a> {
    judge_attempt(cx, tunnel, packet, false)
}

/// The translation that [`judge`] would give a packet from an inside host, with a new mapping if need be.
/// After `None`, the packet may be judged again as if this had not been tried.
pub fn try_to_translate<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
) -> Option<Translation<'a>> {
    cx.is_inside(packet.ip.source).then_some(())?;
    match judge_attempt(cx, tunnel, packet, true) {
        Verdict::Translate(translation) => Some(translation),
        _ => None,
    }
}

#[inline(never)]
fn judge_attempt<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    is_tentative: bool,
) -> Verdict<'a> {
    let Some(class) = SourceClass::of(cx, tunnel.b4, packet) else {
        return Verdict::UnknownB4;
    };
    let ip = &packet.ip;
    let may_address_aftr =
        class.is_public || class.translator.is_some() || address::is_tunnel_only(ip.source);
    if cx.is_blocked(tunnel.b4) {
        Verdict::Refuse(Reason::Blocked, class.holder)
    } else if ip.is_fragment() {
        Verdict::Reassemble(class.holder)
    } else if ip.destination == AFTR_IPV4 && may_address_aftr {
        judge_for_aftr(cx, tunnel, packet, &class)
    } else {
        judge_for_internet(cx, tunnel, packet, &class, is_tentative)
            .unwrap_or_else(|reason| Verdict::Refuse(reason, class.holder))
    }
}

/// How a packet's source address and port relate to the subscriber who sent it.
struct SourceClass<'a> {
    /// The subscriber, by the row that is nearest to the source.
    holder: Holder<'a>,
    /// The subscriber's row that holds both the address and the port.
    owned: Option<RowRef<'a>>,
    /// Whether any row of the subscriber is on the address.
    is_public: bool,
    /// Whether a host of the subscriber's own network may have the address.
    is_inside: bool,
    /// Where a translation would take its port from. `None` if the source may not be translated.
    translator: Option<Holder<'a>>,
}

impl<'a> SourceClass<'a> {
    /// `None` says that the B4 is no subscriber's.
    fn of(cx: &Context<'a>, b4: Ipv6Addr, packet: &Packet) -> Option<Self> {
        let source = packet.ip.source;
        let is_inside = cx.is_inside(source);
        // An inside source is seldom an address of the table, and this check is cheaper than a look-up.
        let may_be_in_table = !is_inside || cx.table.has_address(source);
        let owner =
            may_be_in_table.then(|| cx.table.owner_of(source, packet.payload.source_port()));
        let owned = owner.flatten().filter(|row| row.subscriber().contains(b4));
        let sender = owned.map(Holder::Row).or_else(|| cx.identify(b4))?;
        let on_source = owned.or_else(|| {
            let may_have_row =
                may_be_in_table && sender.row().is_some() && cx.table.has_address(source);
            may_have_row.then(|| cx.table.rows_of(sender.subscriber(), Some(source)).next())?
        });
        let holder = on_source.map_or(sender, Holder::Row);
        let translator = match holder {
            Holder::Pool(_) => Some(holder).filter(|_| is_inside || cx.is_pooled(source)),
            _ if on_source.is_none() && !is_inside => None,
            _ if holder.translates(cx.settings) => Some(holder),
            _ if owned.is_some() => None,
            _ => cx.translating_row(sender.subscriber(), on_source.map(RowRef::ipv4)),
        };
        Some(Self {
            holder,
            owned,
            is_public: on_source.is_some(),
            is_inside,
            translator,
        })
    }
}

/// Judges a packet for the AFTR's own address inside the tunnel.
#[cold]
fn judge_for_aftr<'a>(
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

/// Judges a packet for any other address: of the Internet, or of another subscriber.
fn judge_for_internet<'a>(
    cx: &Context<'a>,
    tunnel: Tunnel,
    packet: &Packet,
    class: &SourceClass<'a>,
    is_tentative: bool,
) -> Result<Verdict<'a>, Reason> {
    let Packet { ip, payload } = packet;
    let translator = class.translator.filter(|_| !cx.is_exempt(ip.destination));
    let has_whole_address = |translator: Holder<'_>| {
        class.is_inside
            && translator
                .ports()
                .is_some_and(|ports| ports.is_whole_address())
    };
    let flow = translator.and_then(|translator| {
        Flow::of(packet, Direction::Upstream)
            .filter(|flow| flow.protocol != Protocol::Other || has_whole_address(translator))
    });
    let gre_esp = GreEspPacket::of(cx, packet);
    // An error's ports are those of its quote, and prove nothing if that was sent to another host.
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
        may_start: owned.is_some() || class.is_public || class.is_inside,
        b4: tunnel.b4,
        flow,
        is_tentative,
    };
    if let (None, Some(gre_esp)) = (owned, gre_esp) {
        return gre_esp
            .translate_outbound(cx, &outbound)
            .map(Verdict::Translate);
    }
    match outbound.translate(cx)? {
        Some(translation) => Ok(Verdict::Translate(Translation {
            source: keeping_call_id(translation.source, flow, payload),
            ..translation
        })),
        None => owned.map(|row| forward(cx, row)).ok_or(Reason::NoMapping),
    }
}

fn forward<'a>(cx: &Context<'a>, row: RowRef<'a>) -> Verdict<'a> {
    if !cx.dry_run {
        row.note_public_source();
    }
    Verdict::Forward(row)
}

/// Why a packet must be dropped although its sender may use its source.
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
