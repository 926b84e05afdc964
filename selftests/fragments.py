#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""IPv6 and IPv4 fragments."""

import itertools
import random

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import (
    identifier,
    ipv4_fragment,
    ipv4_fragments,
    ipv6_fragment,
    ipv6_fragments,
    joined_ipv4,
    joined_ipv6,
)
from lib.ktap import equal, wait_for
from lib.packets import (
    DESTINATION_OPTIONS,
    MF,
    UDP,
    Tunnelled,
    changed,
    forwarded,
    icmpv6,
    ipv4,
    ipv6,
    tcp,
    udp,
)
from lib.tables import frees_at_once, kernel_megabytes
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    PEER_V4,
    SERVER,
    SHARED,
    STRANGER,
    WHOLE,
    Wire,
    port_restricted,
    tunnel,
)

OWN, BOBS = (SHARED, 1500), (SHARED, 2500)
DATA = random.Random(1).randbytes(3000)
UP, DOWN = udp(OWN, SERVER, DATA, flags=0, ident=7), udp(SERVER, OWN, DATA, flags=0, ident=7)
STATEFUL = "chain through { type filter hook forward priority filter; ct state invalid drop; }"


def assert_from(ports, seen, sent):
    """The packet is the one that was sent, with an identifier out of these ports."""
    assert identifier(seen) in ports, identifier(seen)
    equal(seen, changed(forwarded(sent), 4, seen[4:6]))


def passes_up(wire, pieces, sent=UP):
    [seen], access = wire.exchange(*pieces)
    equal(access, [])
    assert_from(range(1000, 2000), seen, sent)


def passes_down(wire, pieces, sent=DOWN, b4=ALICE):
    inet, access = wire.exchange(*pieces)
    equal((inet, joined_ipv6(access)), ([], [Tunnelled(AFTR, b4, forwarded(sent), traffic_class=sent[1])]))


def tunnelled(b4, packets):
    return [tunnel(b4, packet) for packet in packets]


def test_ipv6_fragments_in_any_order(wire):
    with wire.aftr.counting({"up": 6, "datagram-reassembled": 6, "fragment-joined": 18}):
        for pieces in itertools.permutations(ipv6_fragments(tunnel(ALICE, UP), 1232)):
            passes_up(wire, pieces)


def test_ipv4_fragments_in_any_order(wire):
    for pieces in itertools.permutations(ipv4_fragments(UP, 1256)):
        passes_up(wire, tunnelled(ALICE, pieces))
    for pieces in itertools.permutations(ipv4_fragments(DOWN, 1480)):
        passes_down(wire, pieces)


def test_one_inside_the_other(wire):
    inner = tunnelled(ALICE, ipv4_fragments(UP, 1480))
    pieces = [piece for n, packet in enumerate(inner) for piece in ipv6_fragments(packet, 504, n)]
    for seed in range(10):
        passes_up(wire, random.Random(seed).sample(pieces, len(pieces)))


def test_odd_but_legal_fragments(wire):
    segment = tcp(OWN, SERVER, DATA[:40], flags=0, options=b"\1" * 4)
    passes_up(wire, tunnelled(ALICE, ipv4_fragments(segment, 8)), segment)
    passes_up(wire, [ipv6_fragment(tunnel(ALICE, UP), 0, UP, more=False)])
    limit = bytes.fromhex("0400040104010100")
    passes_up(wire, ipv6_fragments(ipv6(ALICE, AFTR, DESTINATION_OPTIONS, limit + UP), 1232))
    largest = udp(SERVER, OWN, bytes(65507), flags=0)
    passes_down(wire, ipv4_fragments(largest, 1480), largest)


def test_the_whole_packet_is_checked(wire):
    stolen = udp(BOBS, SERVER, DATA, flags=0)
    for pieces in (
        tunnelled(ALICE, ipv4_fragments(stolen, 1200)),
        ipv6_fragments(tunnel(ALICE, stolen), 1232),
    ):
        wire.expect(
            *pieces, access=[Tunnelled(AFTR, ALICE, port_restricted(stolen, 1000, 1999), traffic_class=0xC0)]
        )
    with wire.aftr.counting({"down.no-owner": 1, "datagram-reassembled": 1, "fragment-joined": 3}):
        wire.expect(*ipv4_fragments(udp(SERVER, (SHARED, 9), DATA), 1480))


def test_a_whole_address_gets_its_fragments_as_they_come(wire):
    for piece in ipv4_fragments(udp(SERVER, (WHOLE, 9), DATA), 1200)[:0:-1]:
        wire.passes_down(piece, CAROL)
    packet = udp((WHOLE, 9), SERVER, DATA, flags=0, ident=7)
    wire.expect(*tunnelled(CAROL, ipv4_fragments(packet, 1200)), inet=[forwarded(packet)])


def test_neighbours_with_one_identifier_are_never_mixed(wire):
    wire.change(wire.aftr, f"route add {SERVER[0]} via {PEER_V4} mtu 1000", f"route del {SERVER[0]}")
    bobs = udp(BOBS, SERVER, DATA[::-1], flags=0, ident=7)
    for cut_up in (
        lambda b4, packet: tunnelled(b4, ipv4_fragments(packet, 1200)),
        lambda b4, packet: ipv6_fragments(tunnel(b4, packet), 1200),
        lambda b4, packet: [tunnel(b4, packet)],
    ):
        seen = wire.exchange(*itertools.chain(*zip(cut_up(ALICE, UP), cut_up(BOB, bobs), strict=True))).inet
        assert len(seen) == 8 and max(map(len, seen)) <= 1000
        assert_from(range(1000, 2000), joined_ipv4(seen[:4]), UP)
        assert_from(range(2000, 3000), joined_ipv4(seen[4:]), bobs)


def test_identifiers_go_round_the_set(wire):
    wire.aftr.load(f"{ALICE},{SHARED},mask=0xfef3/0x04d0")
    seen = wire.exchange(*[tunnel(ALICE, udp(OWN, SERVER, DATA[:549], flags=0))] * 8).inet
    equal(sorted(map(identifier, seen)), [port for port in range(65536) if port & 0xFEF3 == 0x04D0])
    wire.passes_up(ALICE, udp(OWN, SERVER, DATA[:548], flags=0, ident=7))
    wire.passes_up(ALICE, udp(OWN, SERVER, DATA, ident=7))


def test_nothing_is_queued_for_strangers(wire):
    pieces = ipv6_fragments(tunnel(STRANGER, UP), 1232) + tunnelled(STRANGER, ipv4_fragments(UP, 1200))
    wire.drops("up.unknown-b4", *pieces)
    wire.drops("down.no-owner", *ipv4_fragments(udp(SERVER, ("192.0.2.99", 1500), DATA), 1480))


def test_connection_tracking_does_not_queue_for_us(wire):
    wire.firewall(STATEFUL)
    wire.drops("up.unknown-b4", *ipv6_fragments(tunnel(STRANGER, UP), 1232)[:2])
    passes_up(wire, ipv6_fragments(tunnel(ALICE, UP), 1232))


def test_overlaps_duplicates_and_bad_fragments(wire):
    first, second, third = ipv4_fragments(DOWN, 1200)
    with wire.aftr.counting({"down.fragment-overlap": 2}):
        wire.expect(first, ipv4_fragment(DOWN, 1192, bytes(16), more=True))
    with wire.aftr.counting({"down.fragment-overlap": 2}):
        wire.expect(third, ipv4_fragment(DOWN, 1200, bytes(16), more=False))
    passes_down(wire, [first, first, second, third])
    equal(wire.aftr.counters()["down.fragment-duplicate"], 1)
    bad = [(0, bytes(9), True), (8, b"", True), (65528, bytes(8), False)]
    wire.drops("down.malformed", *(ipv4_fragment(DOWN, *piece) for piece in bad))
    wire.drops("up.malformed", *(ipv6_fragment(tunnel(ALICE, UP), *piece) for piece in bad))


def test_marks_of_congestion_survive(wire):
    capable = udp(SERVER, OWN, DATA, flags=0, tos=2)
    first, *rest = ipv4_fragments(capable, 1200)
    passes_down(wire, [first, changed(rest[0], 1, b"\3"), rest[1]], changed(capable, 1, b"\3"))
    wire.drops("down.congestion", changed(first, 1, b"\0"), changed(rest[0], 1, b"\3"), rest[1])


def test_fragments_time_out(wire):
    wire.aftr.set("reassembly-timeout 1")
    outer, inner = ipv6_fragments(tunnel(ALICE, UP), 1232), ipv4_fragments(DOWN, 1480)
    wire.expect(*outer[:2], inner[0])
    late = {"up.fragment-timeout": 2, "down.fragment-timeout": 1}
    wait_for("the time-out", lambda: wire.aftr.counters() == late)
    wire.expect(outer[2], *inner[1:])


def test_floods_are_bounded_and_spare_the_others(wire):
    wire.aftr.set("reassembly-timeout 60 reassembly-memory 16")
    outer, inner = ipv6_fragments(tunnel(ALICE, UP), 1232), tunnelled(ALICE, ipv4_fragments(UP, 1200))
    wire.expect(outer[0], inner[0])
    start, count, filling = kernel_megabytes(), 4000, bytes(8000)
    for n in range(count):
        wire.send(ipv6_fragment(tunnel(BOB, b""), 0, filling, True, n))
        wire.send(ipv4(f"203.0.{n >> 8}.{n & 255}", SHARED, UDP, filling, flags=MF))
    wire.expect()
    assert not frees_at_once() or kernel_megabytes() < start + 16 + 6
    counters = wire.aftr.counters()
    assert counters["up.fragment-evicted"] > count - 20 and counters["down.fragment-evicted"] > count / 2
    passes_up(wire, outer[1:])
    passes_up(wire, inner[1:])
    wire.passes_up(ALICE, udp(OWN, SERVER))
    wire.passes_down(udp(SERVER, OWN), ALICE)
    passes_down(wire, ipv4_fragments(DOWN, 1480))


def test_the_hosts_fragments_are_left_to_it(wire):
    request = icmpv6(ALICE, AFTR, 128, 0, bytes(4) + DATA)
    with wire.aftr.counting({}):
        [reply] = wire.exchange(*ipv6_fragments(request, 1232)).access
    equal(reply.payload[8:], DATA)


ktap.main(Wire)
