// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What each counter means.

use sdaftr_engine::counters::{Direction, Event, Reason};

/// The direction in which a drop reason occurs (`None` for both), and the reason's meaning.
pub(crate) fn explain_reason(reason: Reason) -> (Option<Direction>, &'static str) {
    const UP: Option<Direction> = Some(Direction::Upstream);
    const DOWN: Option<Direction> = Some(Direction::Downstream);
    use Reason::*;
    match reason {
        Malformed => (
            None,
            "A header is cut short, inconsistent or has a bad checksum.",
        ),
        NoMemory => (None, "The kernel had no memory to go on with the packet."),
        DeviceDown => (UP, "The device is down. Use `ip link set DEV up`."),
        UnknownB4 => (
            UP,
            "No row has the tunnel's IPv6 source, and it may not use the pool.",
        ),
        WrongAftr => (UP, "The B4 sent to an AFTR address other than its row's."),
        WrongSource => (UP, "The IPv4 source is not an address of that subscriber."),
        PortRestricted => (
            UP,
            "The source port, or ping identifier, is outside the subscriber's set.",
        ),
        NoPort => (None, "The packet has no port, and its address is shared."),
        ForbiddenAddress => (
            None,
            "The far end is multicast, broadcast, loopback, 0.0.0.0/8 or 192.0.0.0/29.",
        ),
        SourceRoute => (UP, "The packet has a source route option."),
        ForbiddenIcmp => (
            None,
            "A redirect, or \"port restricted\" from someone other than the AFTR.",
        ),
        NoOwner => (
            DOWN,
            "No row or block has the destination address and port.",
        ),
        NotIpv4 => (DOWN, "Something other than IPv4 was routed to the device."),
        NoLocalAddress => (
            DOWN,
            "Neither the row nor the device has an AFTR address. Set `local`.",
        ),
        NoRoute => (
            None,
            "The underlay has no route to the B4, or the device's VRF has none to the destination.",
        ),
        WrongUnderlay => (UP, "The tunnel packet came by another VRF or interface than `underlay`."),
        IpsecPolicy => (UP, "An inbound IPsec policy refuses the tunnel packet."),
        OverRate => (None, "The subscriber is above the rate of its profile."),
        OutputFailed => (
            DOWN,
            "The firewall, a full queue or the next device refused the tunnel packet.",
        ),
        Loop => (
            DOWN,
            "The B4 is the AFTR itself, or its route leads back into the device.",
        ),
        BadChecksum => (None, "An ICMP or ICMPv6 message has a wrong checksum."),
        ForeignQuote => (None, "An ICMP error quotes a packet of another address."),
        TtlExpired => (UP, "The TTL ran out, as it does in a traceroute."),
        NoService => (
            UP,
            "The packet is for 192.0.0.1, and is no ping, no probe, and no request for a running PCP server.",
        ),
        HairpinOff => (
            UP,
            "The packet is for another subscriber, and `hairpin` is off.",
        ),
        Congestion => (
            None,
            "The network marked congestion on a packet that cannot carry the mark.",
        ),
        TooBig => (
            DOWN,
            "The packet has DF and does not fit the tunnel, and `df` is reject.",
        ),
        StrayTunnelError => (
            UP,
            "An ICMPv6 error quotes a tunnel packet that we would not send.",
        ),
        FragmentTimeout => (
            None,
            "The rest of the datagram did not come within `reassembly-timeout`.",
        ),
        FragmentEvicted => (
            None,
            "The datagram gave way to newer ones: a flood, or too little `reassembly-memory`.",
        ),
        FragmentOverlap => (
            None,
            "Fragments of the datagram overlap, or disagree about its length.",
        ),
        FragmentDuplicate => (None, "The fragment had already come."),
        Blocked => (None, "The B4 is shut out by `subscriber block`."),
        SoftwireLimit => (
            UP,
            "A new B4 address came within `migrate-interval` of the last change.",
        ),
        NoB4Address => (
            DOWN,
            "The row is a prefix, and no address has sent from it yet.",
        ),
        Untranslatable => (
            UP,
            "The source is an inside address, and the protocol or the destination is not translated.",
        ),
        NoMapping => (
            None,
            "The packet needs a mapping, has none, and may not start one.",
        ),
        Filtered => (
            DOWN,
            "The mapping has not sent to this address, and `filtering` is address-dependent.",
        ),
        MappingQuota => (
            UP,
            "The subscriber has `max-mappings` of this protocol, or four times as many peers.",
        ),
        MappingRate => (
            UP,
            "The subscriber starts flows of this protocol faster than `mapping-rate`.",
        ),
        DeviceFull => (
            UP,
            "The device has `device-max-mappings`, or four times as many peers.",
        ),
        NoFreePort => (
            UP,
            "Every port of the subscriber's rows, or of its `max-blocks`, is in use.",
        ),
        RequestRate => (UP, "The subscriber sends PCP and NAT-PMP faster than `request-rate`."),
        EspWait => (UP, "Another host of the address awaits its first ESP from the same server."),
        Unanswered => (UP, "A probe or a ping to the AFTR got no answer. An event says why."),
        NoFreeBlock => (
            UP,
            "The pool, or the subscriber's address in it, has no free block.",
        ),
    }
}

pub(crate) fn explain_event(event: Event) -> &'static str {
    use Event::*;
    match event {
        ProbeAnswered => "A CPE asked for its ports, and was told.",
        EchoAnswered => "The AFTR replied to a ping.",
        TunnelError => "An ICMPv6 error about one of our tunnel packets was acted on.",
        FragmentJoined => "A fragment became part of a complete datagram.",
        DatagramReassembled => "A datagram became complete, and was then handled as one packet.",
        PacketFragmented => "A packet did not fit the tunnel, and left in IPv6 fragments.",
        MssClamped => "The MSS of a TCP SYN was lowered.",
        MappingCreated => "A packet, a request or an ALG made a mapping.",
        RequestPassed => "A request of PCP or NAT-PMP went to the daemon.",
        AlgOpened => "An ALG opened a port, a pair of ports, a call or a security association.",
        FlowRecordLost => "A record of flow-log found no room, because the daemon has not fetched the earlier ones.",
        BlockAssigned => "A subscriber got a block of the pool.",
        BlockReleased => "A block went back to the pool.",
        B4Changed => "A subscriber's traffic went to a new address in its prefix.",
        ErrorSent => "The AFTR sent an ICMP error or a TCP reset.",
        AnswerRateLimited => "An error, or a probe's answer, was held back by a rate limit.",
        AnswerFailed => "An answer could not be sent, for lack of a route or of memory.",
    }
}
