#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""ICMP through the AFTR, and from it."""

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import (
    ipv4_fragments,
    joined_ipv6,
)
from lib.ktap import equal
from lib.packets import (
    GRE,
    SCTP,
    Tunnelled,
    echo,
    icmp,
    icmpv6,
    ipv4,
    packed,
    tcp,
    udp,
    with_ports,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    INSIDE,
    ROUTER_V4,
    SERVER,
    SHARED,
    STRANGER,
    WHOLE,
    Wire,
    error,
    tunnel,
)

OWN, BOBS = (SHARED, 1500), (SHARED, 2500)
HOP = "203.0.113.77"
ERRORS = [(3, 3), (3, 4), (11, 0), (12, 0)]


def report(source, destination, quote, kind=3, code=3, **header):
    return icmp(source, destination, kind, code, bytes(4) + quote, **header)


def quotes(source, destination, port):
    """The forms in which a packet can be quoted."""
    return [
        udp(source, destination),
        tcp(source, destination, bytes(400)),
        tcp(source, destination)[:28],
        udp(source, destination)[:24],
        udp(source, destination, options=b"\1" * 40)[:68],
        with_ports(SCTP)(source, destination),
        ipv4_fragments(udp(source, destination, bytes(99)), 64)[0],
        echo(source[0], destination[0], port)[:28],
        echo(source[0], destination[0], port, kind=0)[:26],
    ]


def corrupted(packet):
    return packet[:-1] + bytes([packet[-1] ^ 1])


def test_an_error_goes_to_the_owner_of_the_quoted_port(wire):
    for b4, source in ((ALICE, OWN), (BOB, BOBS)):
        for quote in quotes(source, (SERVER[0], 1200), source[1]):
            wire.passes_down(report(HOP, SHARED, quote), b4)
    for kind, code in ERRORS:
        wire.passes_down(report(HOP, SHARED, udp(OWN, SERVER), kind, code, options=b"\1" * 8), ALICE)
    wire.drops("down.no-owner", report(HOP, SHARED, udp((SHARED, 3000), (SERVER[0], 1200))))


def test_a_subscriber_reports_only_on_its_own_ports(wire):
    for quote in quotes((SERVER[0], 2500), OWN, 1500):
        wire.passes_up(ALICE, report(SHARED, SERVER[0], quote))
    about_bob = [report(SHARED, SERVER[0], quote) for quote in quotes((SERVER[0], 1500), BOBS, 2500)]
    wire.drops("up.port-restricted", *(tunnel(ALICE, packet) for packet in about_bob))


def test_the_quote_must_be_of_the_same_address(wire):
    wire.drops(
        "up.foreign-quote",
        tunnel(CAROL, report(WHOLE, SERVER[0], udp(SERVER, OWN))),
        tunnel(ALICE, report(SHARED, SERVER[0], udp(SERVER, (WHOLE, 1500)))),
    )
    wire.drops("down.foreign-quote", report(HOP, SHARED, udp((WHOLE, 1500), SERVER)))


def test_a_quote_without_ports_needs_a_whole_address(wire):
    def portless(address):
        packet = udp((address, 1500), SERVER, (1500).to_bytes(2) * 20)
        inner_error = report(address, HOP, udp(SERVER, (address, 1500)))
        return [packet[:23], ipv4_fragments(packet, 16)[1], ipv4(address, HOP, GRE, packet[20:]), inner_error]

    wire.drops("down.no-port", *(report(HOP, SHARED, quote) for quote in portless(SHARED)))
    for quote in portless(WHOLE):
        wire.passes_down(report(HOP, WHOLE, quote), CAROL)


def test_a_quote_needs_a_whole_header(wire):
    packet = udp(OWN, SERVER, options=b"\1" * 8)
    wire.drops("down.malformed", *(report(HOP, SHARED, q) for q in (b"", packet[:27], b"\x60" + packet[1:])))


def test_a_bad_checksum(wire):
    wire.drops(
        "down.bad-checksum",
        corrupted(echo(HOP, SHARED, 1500)),
        corrupted(report(HOP, SHARED, udp(OWN, SERVER))),
    )
    wire.drops("up.bad-checksum", tunnel(ALICE, corrupted(echo(SHARED, INSIDE, 1500))))


def test_the_aftr_answers_ping(wire):
    with wire.aftr.counting({"echo-answered": 5}):
        for source, ident in ((SHARED, 1500), (SHARED, 9), ("192.0.0.2", 9)):
            wire.answers(ALICE, echo(source, INSIDE, ident, ttl=1), echo(INSIDE, source, ident, kind=0))
        zeros = icmp(SHARED, INSIDE, 8, 0, bytes(4))
        wire.answers(ALICE, zeros, icmp(INSIDE, SHARED, 0, 0, bytes(4)))
        wire.answers(CAROL, echo(WHOLE, INSIDE, 1, tos=0xB8), echo(INSIDE, WHOLE, 1, kind=0, tos=0xB8))
    wire.drops("up.unknown-b4", tunnel(STRANGER, echo("192.0.0.2", INSIDE, 9)))
    stolen = echo(WHOLE, INSIDE, 1500)
    wire.answers(ALICE, stolen, error(stolen, 3, 13))


def test_the_aftr_answers_a_ping_in_fragments(wire):
    request = echo(SHARED, INSIDE, 1500, data=bytes(4000), ident=7)
    reply = echo(INSIDE, SHARED, 1500, 0, bytes(4000), ident=7, flags=0)
    seen = wire.exchange(*(tunnel(ALICE, piece) for piece in ipv4_fragments(request, 1200)))
    equal(joined_ipv6(seen.access), [Tunnelled(AFTR, ALICE, reply)])


def test_the_aftr_has_no_other_service(wire):
    packet = udp(OWN, (INSIDE, 33434), ttl=1)
    with wire.aftr.counting({"up.no-service": 1, "error-sent": 1}):
        wire.answers(ALICE, packet, error(packet, 3, 3))


def test_the_aftr_is_one_hop(wire):
    last = udp(OWN, SERVER, bytes(1000), ttl=1)
    with wire.aftr.counting({"up.ttl-expired": 1, "error-sent": 1}):
        wire.answers(ALICE, last, error(last, 11, 0))
    wire.passes_up(ALICE, udp(OWN, SERVER, ttl=2))
    wire.passes_down(udp(SERVER, OWN, ttl=2), ALICE)
    [exceeded], access = wire.exchange(udp(SERVER, OWN, ttl=1))
    equal((exceeded[12:16], exceeded[20:22], access), (packed(ROUTER_V4), bytes([11, 0]), []))


def test_an_error_is_never_answered_with_an_error(wire):
    wire.aftr.set("df reject")
    for kind, code in ERRORS:
        wire.drops("up.ttl-expired", tunnel(ALICE, report(SHARED, HOP, udp(SERVER, OWN), kind, code, ttl=1)))
    wire.drops("up.wrong-source", tunnel(ALICE, report(WHOLE, HOP, udp(SERVER, (WHOLE, 1)))))
    wire.drops("up.no-service", tunnel(ALICE, report(SHARED, INSIDE, udp((INSIDE, 1), OWN))))
    wire.drops("up.no-port", tunnel(ALICE, report(SHARED, HOP, udp(SERVER, OWN), kind=99)))
    wire.drops("down.too-big", report(HOP, SHARED, udp(OWN, SERVER, bytes(1500))))


def test_a_subscriber_cannot_send_port_restricted(wire):
    quote = udp((SHARED, 0), (INSIDE, 0))
    forged = [report(WHOLE, to, quote, kind, 17) for to in (SHARED, HOP) for kind in (253, 5)]
    wire.drops("up.forbidden-icmp", *(tunnel(CAROL, packet) for packet in forged))
    in_fragments = ipv4_fragments(report(HOP, WHOLE, quote, 253, 17), 8)
    wire.expect(*in_fragments)


def test_icmp_type_none_sends_icmpv6(wire):
    wire.aftr.set("icmp-type none")
    equal(wire.aftr.json("link show")[0]["icmp_type"], "none")
    strays = [
        udp(BOBS, SERVER),
        udp(BOBS, SERVER, bytes(1400)),
        echo(SHARED, HOP, 9),
        udp((SHARED, 0), (INSIDE, 0)),
    ]
    for packet in (tunnel(ALICE, stray) for stray in strays):
        answer = Tunnelled.parse(icmpv6(AFTR, ALICE, 1, 5, bytes(4) + packet[:1232]))
        wire.expect(packet, access=[answer._replace(traffic_class=0xC0)])
    wire.drops("up.unknown-b4", tunnel(STRANGER, strays[0]))


ktap.main(Wire)
