// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets from subscribers (draft-penno-softwire-sdnat, sections 3.4 and 4).

use core::net::Ipv6Addr;

use crate::engine::address::{self, AFTR_IPV4};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{Context, Flow, GreEspPacket, Holder, Outbound, Translation};
use crate::engine::packet::ipv6::Tunnel;
use crate::engine::packet::transport::{Payload, Ports, PCP_PORT};
use crate::engine::packet::{ipv4, Packet};
use crate::engine::table::RowRef;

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

/// Judges a packet that came through `tunnel`.
pub fn judge<'a>(cx: &Context<'a>, tunnel: Tunnel, packet: &Packet) -> Verdict<'a> {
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
        judge_for_internet(cx, tunnel, packet, &class)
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
    /// Where a translation would take its port from. `None` if the source may not be translated.
    translator: Option<Holder<'a>>,
}

impl<'a> SourceClass<'a> {
    /// `None` says that the B4 is no subscriber's.
    fn of(cx: &Context<'a>, b4: Ipv6Addr, packet: &Packet) -> Option<Self> {
        let source = packet.ip.source;
        let is_private = address::is_private(source);
        // A private source is seldom an address of the table, and this check is cheaper than a look-up.
        let may_be_in_table = !is_private || cx.table.has_address(source);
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
            Holder::Pool(_) => Some(holder).filter(|_| is_private || cx.is_pooled(source)),
            _ if on_source.is_none() && !is_private => None,
            _ if holder.translates(cx.settings) => Some(holder),
            _ if owned.is_some() => None,
            _ => cx.translating_row(sender.subscriber(), on_source.map(RowRef::ipv4)),
        };
        Some(Self {
            holder,
            owned,
            is_public: on_source.is_some(),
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
) -> Result<Verdict<'a>, Reason> {
    let Packet { ip, payload } = packet;
    let translator = class.translator.filter(|_| !cx.is_exempt(ip.destination));
    let flow = translator.and_then(|_| Flow::of(packet, Direction::Upstream));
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
        may_start: owned.is_some() || class.is_public || address::is_private(ip.source),
        b4: tunnel.b4,
        flow,
    };
    if let (None, Some(gre_esp)) = (owned, gre_esp) {
        return gre_esp
            .translate_outbound(cx, &outbound)
            .map(Verdict::Translate);
    }
    match outbound.translate(cx)? {
        Some(translation) => Ok(Verdict::Translate(translation)),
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
