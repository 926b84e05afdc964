#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Packets from subscribers."""

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import equal
from lib.packets import (
    DCCP,
    DESTINATION_OPTIONS,
    GRE,
    HOP_BY_HOP,
    ICMP,
    IPIP,
    ROUTING,
    SCTP,
    TCP,
    UDP,
    UDP_LITE,
    Tunnelled,
    changed,
    echo,
    forwarded,
    icmpv6,
    ipv4,
    ipv6,
    packed,
    payload_of,
    tcp,
    udp,
    with_ports,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    INSIDE,
    PEER_V4,
    SERVER,
    SHARED,
    STRANGER,
    WHOLE,
    Wire,
    error,
    port_restricted,
    tunnel,
)

OWN = (SHARED, 1500)
GOOD = udp(OWN, SERVER)
WITH_PORTS = [tcp, udp, with_ports(UDP_LITE), with_ports(SCTP), with_ports(DCCP)]


def extension(next_header, body):
    return bytes([next_header, (len(body) + 2) // 8 - 1]) + body


def test_each_protocol_is_forwarded(wire):
    sent = [build(OWN, SERVER) for build in WITH_PORTS] + [
        echo(SHARED, SERVER[0], 1500, kind) for kind in (0, 8)
    ]
    with wire.aftr.counting({"up": len(sent)}):
        for packet in sent:
            wire.passes_up(ALICE, packet)


def test_each_protocol_is_held_to_its_ports(wire):
    # Bob's port as the source, and one of Alice's as the destination.
    sent = [build((SHARED, 2500), (SERVER[0], 1500)) for build in WITH_PORTS] + [
        echo(SHARED, SERVER[0], 2500)
    ]
    with wire.aftr.counting({"up.port-restricted": len(sent), "error-sent": len(sent)}):
        for packet in sent[:2]:
            wire.answers(ALICE, packet, port_restricted(packet, 1000, 1999))
        for packet in sent[2:]:
            wire.answers(ALICE, packet, error(packet, 3, 13))


def test_an_unknown_b4_gets_silence(wire):
    probe = udp((SHARED, 0), (INSIDE, 0))
    neighbour_of_alice = "2001:db8:1::b5"
    wire.drops(
        "up.unknown-b4", tunnel(STRANGER, GOOD), tunnel(STRANGER, probe), tunnel(neighbour_of_alice, GOOD)
    )


def test_a_wrong_source_is_prohibited(wire):
    with wire.aftr.counting({"up.wrong-source": 4, "error-sent": 4}):
        for source in (WHOLE, "192.0.2.200", "10.0.0.2", "192.0.0.2"):
            packet = udp((source, 1500), SERVER, bytes(1000))
            wire.answers(ALICE, packet, error(packet, 3, 13))


def test_a_source_that_is_no_host_gets_no_error(wire):
    sources = ("0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255")
    wire.drops("up.wrong-source", *(tunnel(ALICE, udp((source, 1500), SERVER)) for source in sources))


def test_a_protocol_without_ports_needs_a_whole_address(wire):
    wire.passes_up(CAROL, ipv4(WHOLE, SERVER[0], GRE, bytes(8)))
    packet = ipv4(SHARED, SERVER[0], GRE, (1500).to_bytes(2) * 4)
    with wire.aftr.counting({"up.no-port": 1, "error-sent": 1}):
        wire.answers(ALICE, packet, error(packet, 3, 13))


def test_forbidden_destinations(wire):
    destinations = ("224.0.0.251", "239.255.255.250", "255.255.255.255", "127.0.0.1", "0.0.0.0", "192.0.0.7")
    wire.drops("up.forbidden-address", *(tunnel(ALICE, udp(OWN, (to, 9))) for to in destinations))
    wire.passes_up(ALICE, udp(OWN, ("192.0.0.9", 9)))


def test_source_routes_are_dropped_and_other_options_pass(wire):
    routes = [b"\1" + bytes([kind, 7, 4]) + packed(PEER_V4) for kind in (131, 137)]
    wire.drops("up.source-route", *(tunnel(ALICE, udp(OWN, SERVER, options=route)) for route in routes))
    wire.passes_up(ALICE, udp(OWN, SERVER, options=b"\1" * 40))


def test_extension_headers_are_stepped_over(wire):
    limit, padding = bytes.fromhex("040104010100"), bytes([1, 4, 0, 0, 0, 0])
    for first, headers in [
        (DESTINATION_OPTIONS, extension(IPIP, limit)),
        (HOP_BY_HOP, extension(DESTINATION_OPTIONS, padding) + extension(IPIP, limit)),
        (ROUTING, extension(IPIP, bytes(6))),
    ]:
        wire.expect(ipv6(ALICE, AFTR, first, headers + GOOD), inet=[forwarded(GOOD)])
        wire.drops("up.unknown-b4", ipv6(STRANGER, AFTR, first, headers + GOOD))


def test_bad_extension_headers(wire):
    must_discard, padding = bytes([0x5E, 4, 0, 0, 0, 0]), bytes(6)
    wire.drops(
        "up.malformed",
        ipv6(ALICE, AFTR, DESTINATION_OPTIONS, extension(IPIP, must_discard) + GOOD),
        ipv6(ALICE, AFTR, DESTINATION_OPTIONS, bytes([IPIP, 200]) + padding + GOOD),
        ipv6(ALICE, AFTR, ROUTING, extension(IPIP, bytes([4, 1, 0, 0, 0, 0])) + GOOD),
        ipv6(ALICE, AFTR, DESTINATION_OPTIONS, extension(60, padding) * 8 + extension(IPIP, padding) + GOOD),
    )


def test_malformed_packets(wire):
    inner = [
        b"",
        GOOD[:19],
        GOOD[:-1],
        b"\x65" + GOOD[1:],
        b"\x44" + GOOD[1:],
        GOOD[:10] + b"\xde\xad" + GOOD[12:],
        changed(GOOD, 2, (19).to_bytes(2)),
        udp(OWN, SERVER, options=bytes([7, 9, 0, 0])),
        udp(OWN, SERVER, options=bytes([7, 0, 0, 0])),
        ipv4(SHARED, SERVER[0], UDP, payload_of(GOOD)[:7]),
        ipv4(SHARED, SERVER[0], TCP, payload_of(tcp(OWN, SERVER))[:19]),
        ipv4(SHARED, SERVER[0], TCP, (1500).to_bytes(2) + bytes(18)),
        ipv4(SHARED, SERVER[0], ICMP, bytes(7)),
    ]
    wire.drops("up.malformed", *(tunnel(ALICE, packet) for packet in inner))


def test_padding_is_removed(wire):
    wire.expect(tunnel(ALICE, GOOD + bytes(9)), inet=[forwarded(GOOD)])


def test_a_row_has_its_own_aftr(wire):
    other = "2001:db8:aaaa::2"
    wire.aftr.load(f"{ALICE},{SHARED},1000-1999,,{other}\n{BOB},{SHARED},2000-2999")
    wire.passes_up(ALICE, GOOD, other)
    wire.passes_down(udp(SERVER, OWN), ALICE, other)
    wire.passes_down(udp(SERVER, (SHARED, 2000)), BOB)
    wire.drops("up.wrong-aftr", tunnel(ALICE, GOOD), tunnel(BOB, udp((SHARED, 2000), SERVER), other))
    stray = udp((SHARED, 999), SERVER)
    wire.answers(ALICE, stray, port_restricted(stray, 1000, 1999), other)


def test_a_device_that_is_down_still_guards_its_address(wire):
    wire.change(
        wire.aftr, f"address add {AFTR}/128 dev lo\nlink set sd0 down", f"address del {AFTR}/128 dev lo"
    )
    wire.drops("up.device-down", tunnel(ALICE, GOOD), tunnel(STRANGER, GOOD))


def test_the_host_keeps_its_own_traffic(wire):
    passing_by = tunnel(ALICE, GOOD, STRANGER)
    with wire.aftr.counting({}):
        seen = wire.exchange(icmpv6(ALICE, AFTR, 128, 0, bytes(8)), passing_by)
    equal(seen.inet, [])
    equal(seen.access[0], Tunnelled.parse(icmpv6(AFTR, ALICE, 129, 0, bytes(8))))
    equal(seen.access[-1], Tunnelled.parse(passing_by))


ktap.main(Wire)
