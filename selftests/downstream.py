#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Packets for subscribers."""

import socket

from lib import ktap
from lib.aftr import AFTR, POOL
from lib.ktap import equal
from lib.packets import (
    DCCP,
    GRE,
    SCTP,
    TCP,
    UDP,
    UDP_LITE,
    echo,
    icmp,
    ipv4,
    ipv6,
    tcp,
    udp,
    with_ports,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    INSIDE,
    PEER_V6,
    SERVER,
    SHARED,
    STRANGER,
    TABLE,
    WHOLE,
    Wire,
    tunnel,
)

GOOD = udp(SERVER, (SHARED, 1500))


def test_each_protocol_finds_its_owner(wire):
    builders = [tcp, udp, with_ports(UDP_LITE), with_ports(SCTP), with_ports(DCCP)]
    with wire.aftr.counting({"down": 21}):
        for b4, address, port in [(ALICE, SHARED, 1500), (BOB, SHARED, 2500), (CAROL, WHOLE, 0)]:
            for build in builders:
                wire.passes_down(build((SERVER[0], 1200), (address, port)), b4)
            for kind in (0, 8):
                wire.passes_down(echo(SERVER[0], address, port, kind), b4)


def test_what_nobody_owns_is_dropped(wire):
    wire.drops(
        "down.no-owner",
        udp(SERVER, (SHARED, 3000)),
        echo(SERVER[0], SHARED, 9),
        udp(SERVER, ("192.0.2.9", 1500)),
    )


def test_a_protocol_without_ports_needs_a_whole_address(wire):
    wire.passes_down(ipv4(SERVER[0], WHOLE, GRE, bytes(8)), CAROL)
    wire.aftr.load(f"{ALICE},{SHARED},0-65534")
    wire.drops(
        "down.no-port", ipv4(SERVER[0], SHARED, GRE, bytes(8)), icmp(SERVER[0], SHARED, 13, 0, bytes(16))
    )


def test_nobody_else_can_pose_as_the_aftr(wire):
    wire.drops("down.forbidden-address", udp((INSIDE, 9), (SHARED, 1500)), udp(("192.0.0.2", 9), (WHOLE, 9)))
    quote = udp((WHOLE, 0), (INSIDE, 0), b"")
    forged = [icmp(SERVER[0], to, kind, 17, bytes(4) + quote) for to in (SHARED, WHOLE) for kind in (253, 5)]
    wire.drops("down.forbidden-icmp", *forged)
    wire.passes_down(icmp(SERVER[0], WHOLE, 254, 17, bytes(4) + quote), CAROL)
    wire.aftr.set("icmp-type 254")
    wire.drops("down.forbidden-icmp", icmp(SERVER[0], WHOLE, 254, 17, bytes(4) + quote))


def test_malformed_packets(wire):
    wire.drops(
        "down.malformed", ipv4(SERVER[0], SHARED, UDP, bytes(7)), ipv4(SERVER[0], WHOLE, TCP, bytes(20))
    )


def test_ipv6_is_not_carried(wire):
    wire.aftr.ip("route add 2001:db8:dead::/48 dev sd0")
    wire.drops("down.not-ipv4", ipv6(PEER_V6, "2001:db8:dead::1", UDP, bytes(8)))


def test_the_route_to_the_b4_is_followed(wire):
    wire.passes_down(GOOD, ALICE)
    wire.aftr.ip(f"route add unreachable {ALICE}")
    wire.drops("down.no-route", GOOD)
    wire.aftr.ip(f"route del unreachable {ALICE}\nroute add {ALICE} dev sd0")
    wire.drops("down.loop", GOOD)
    wire.aftr.ip(f"route del {ALICE}")
    wire.passes_down(GOOD, ALICE)


def test_the_firewall_sees_both_layers(wire):
    wire.aftr.set("fast-access none")
    wire.firewall(f"""
        chain raw {{ type filter hook prerouting priority raw; ip6 saddr {CAROL} drop; }}
        chain through {{
            type filter hook forward priority filter
            iifname sd0 udp dport 25 drop
            oifname sd0 udp sport 25 drop
        }}
        chain out {{ type filter hook output priority filter; ip6 daddr {BOB} drop; }}""")
    with wire.aftr.counting({"up": 1}):
        wire.expect(
            tunnel(CAROL, udp((WHOLE, 1), SERVER)), tunnel(ALICE, udp((SHARED, 1500), (SERVER[0], 25)))
        )
        wire.expect(udp((SERVER[0], 25), (SHARED, 1500)))
    wire.drops("down.output-failed", udp(SERVER, (SHARED, 2500)))
    wire.passes_down(GOOD, ALICE)


def test_a_device_needs_a_local_address(wire):
    wire.aftr.ip(f"link del sd0\nlink add sd0 up type sdaftr\nroute add {POOL} dev sd0")
    wire.aftr.load(TABLE)
    wire.drops("down.no-local-address", GOOD)
    wire.aftr.set(f"local {AFTR}")
    wire.passes_down(GOOD, ALICE)


def test_the_host_itself_can_send(wire):
    with wire.aftr.socket(kind=socket.SOCK_DGRAM) as sender:
        sender.sendto(b"hello", (SHARED, 2000))
    [seen] = wire.exchange().access
    equal((seen.source, seen.destination, seen.payload[28:]), (AFTR, BOB, b"hello"))


def test_traffic_is_counted_for_the_device_and_the_row(wire):
    up, down = udp((SHARED, 1000), SERVER, bytes(72)), udp(SERVER, (SHARED, 1000), bytes(172))
    wire.exchange(
        *[tunnel(ALICE, up)] * 2, *[down] * 3, tunnel(ALICE, udp((SHARED, 1), SERVER)), tunnel(STRANGER, up)
    )
    upstream, downstream = {"packets": 2, "bytes": 200}, {"packets": 3, "bytes": 600}
    alice, bob, _ = wire.aftr.json("subscriber show sd0")
    equal((alice["upstream"], alice["downstream"], alice["drops"]), (upstream, downstream, 1))
    equal((bob["upstream"]["packets"], bob["downstream"]["packets"], bob["drops"]), (0, 0, 0))
    [stats] = wire.aftr.json("stats")
    equal((stats["upstream"]["bytes"], stats["downstream"]["bytes"]), (200, 600))
    link = next(line for line in wire.aftr.read("dev").splitlines() if "sd0" in line).split()
    equal([int(link[column]) for column in (1, 2, 4, 9, 10, 12)], [200, 2, 2, 600, 3, 0])


ktap.main(Wire)
