#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""ICMPv6 errors about the AFTR's tunnel packets."""

import socket

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import (
    ipv4_fragments,
    ipv6_fragments,
    joined_ipv6,
)
from lib.ktap import equal
from lib.packets import (
    ICMPV6,
    IPIP,
    UDP,
    Tunnelled,
    forwarded,
    icmp,
    icmpv6,
    ipv6,
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    PEER_V6,
    ROUTER_V4,
    SERVER,
    SHARED,
    STRANGER,
    WHOLE,
    Wire,
    error,
)

OWN = (SHARED, 1500)
SENT = udp(SERVER, OWN, bytes(1400))


def complaint(inner, kind=1, code=3, value=0, b4=ALICE, aftr=AFTR, quoted=1232):
    return icmpv6(PEER_V6, AFTR, kind, code, value.to_bytes(4) + ipv6(aftr, b4, IPIP, inner)[:quoted])


def relayed(inner, code=1, mtu=0, quoted=548):
    return error(inner, 3, code, mtu.to_bytes(4), quoted, source=ROUTER_V4)


def test_unreachable_b4s_are_reported_to_the_sender(wire):
    kinds = [(1, 0), (1, 3), (1, 4), (3, 0), (4, 0), (4, 1)]
    with wire.aftr.counting({"tunnel-error": len(kinds) + 2, "error-sent": len(kinds) + 1}):
        for kind, code in kinds:
            wire.expect(complaint(SENT, kind, code), inet=[relayed(SENT)])
        wire.expect(complaint(SENT, quoted=68), inet=[relayed(SENT, quoted=28)])
        wire.expect(complaint(SENT, 3, 1))


def test_too_big_is_relayed_only_with_df(wire):
    wire.expect(complaint(SENT, 2, 0, 1400), inet=[relayed(SENT, 4, 1360)])
    wire.expect(complaint(SENT, 2, 0, 600), inet=[relayed(SENT, 4, 1240)])
    wire.expect(complaint(udp(SERVER, OWN, bytes(1400), flags=0), 2, 0, 1400))


def test_too_big_lowers_the_mtu_of_that_b4(wire):
    packet = udp(SERVER, OWN, bytes(1400), flags=0)
    wire.passes_down(packet, ALICE)
    wire.expect(complaint(packet, 2, 0, 1400))
    seen = wire.exchange(packet).access
    assert max(len(piece.payload) for piece in seen) <= 1360
    equal(joined_ipv6(seen), [Tunnelled(AFTR, ALICE, forwarded(packet))])
    wire.passes_down(udp(SERVER, (SHARED, 2500), bytes(1400)), BOB)


def test_an_error_about_an_ipv6_fragment(wire):
    first, second = ipv6_fragments(ipv6(AFTR, ALICE, IPIP, SENT), 1000)
    wire.expect(icmpv6(PEER_V6, AFTR, 1, 3, bytes(4) + first), inet=[relayed(SENT)])
    wire.drops("up.stray-tunnel-error", icmpv6(PEER_V6, AFTR, 1, 3, bytes(4) + second))


def test_the_quote_must_match_the_table(wire):
    wire.drops(
        "up.stray-tunnel-error",
        complaint(SENT, b4=BOB),
        complaint(SENT, 2, 0, 1280, b4=STRANGER),
        complaint(udp(SERVER, (SHARED, 3000))),
        complaint(SENT, quoted=62),
    )
    wire.aftr.load(f"{ALICE},{SHARED},1000-1999,,2001:db8:aaaa::2")
    wire.drops("up.stray-tunnel-error", complaint(SENT))
    wire.drops("up.malformed", complaint(SENT, quoted=59))


def test_the_checksum_must_hold(wire):
    wire.drops("up.bad-checksum", complaint(SENT)[:-1] + b"\1")


def test_no_error_about_an_error_or_a_later_fragment(wire):
    about_error = complaint(icmp(SERVER[0], WHOLE, 3, 3, bytes(4) + udp((WHOLE, 1), SERVER)), b4=CAROL)
    about_fragment = complaint(ipv4_fragments(udp(SERVER, (WHOLE, 1), bytes(99)), 64)[1], b4=CAROL)
    with wire.aftr.counting({"tunnel-error": 2}):
        wire.expect(about_error, about_fragment)


def test_a_subscriber_is_told_through_its_tunnel(wire):
    from_bob = udp((SHARED, 2500), OWN)
    wire.expect(complaint(from_bob), access=[Tunnelled(AFTR, BOB, error(from_bob, 3, 1), traffic_class=0xC0)])


def test_relaying_is_rate_limited(wire):
    wire.aftr.set("error-rate 1")
    assert 5 <= len(wire.exchange(*[complaint(SENT)] * 100).inet) < 50
    for_bob = udp(SERVER, (SHARED, 2500))
    wire.expect(complaint(for_bob, b4=BOB), inet=[relayed(for_bob)])


def test_the_hosts_own_errors_reach_it(wire):
    listener = wire.cleanup.enter_context(wire.aftr.socket(socket.AF_INET6, socket.SOCK_RAW, ICMPV6))
    message = icmpv6(PEER_V6, AFTR, 1, 4, bytes(4) + ipv6(AFTR, ALICE, UDP, bytes(8)))
    with wire.aftr.counting({}):
        wire.expect(message)
    equal(listener.recv(200), message[40:])


ktap.main(Wire)
