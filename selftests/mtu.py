#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Oversize packets, and the MSS clamp."""

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import (
    joined_ipv6,
)
from lib.ktap import equal
from lib.packets import (
    ACK,
    SYN,
    Tunnelled,
    forwarded,
    tcp,
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    PEER_V4,
    PEER_V6,
    ROUTER_V4,
    SERVER,
    SHARED,
    Wire,
    error,
    tunnel,
)

OWN = (SHARED, 1500)


def sized(size, source=SERVER, **header):
    return udp(source, OWN, bytes(size - 28), **header)


def assert_fragmented(wire, packet, mtu):
    inet, access = wire.exchange(packet)
    assert len(access) > 1 and mtu - 8 < max(40 + len(piece.payload) for piece in access) <= mtu
    equal((inet, joined_ipv6(access)), ([], [Tunnelled(AFTR, ALICE, forwarded(packet))]))


def mss(value):
    return bytes([2, 4]) + value.to_bytes(2)


def assert_clamped(wire, options, expected, flags=SYN):
    up, down = (
        [tcp(*ends, b"x", flags, o) for o in (options, expected)] for ends in ((OWN, SERVER), (SERVER, OWN))
    )
    wire.expect(
        tunnel(ALICE, up[0]),
        down[0],
        inet=[forwarded(up[1])],
        access=[Tunnelled(AFTR, ALICE, forwarded(down[1]))],
    )


def test_the_ipv6_packet_is_fragmented(wire):
    for mtu in (1500, 1280, 1540, 9000):
        wire.aftr.set(f"path-mtu {mtu}")
        with wire.aftr.counting({"down": 3, "packet-fragmented": 2}):
            wire.passes_down(sized(mtu - 40), ALICE)
            assert_fragmented(wire, sized(mtu - 39), mtu)
            assert_fragmented(wire, sized(mtu - 39, flags=0), mtu)


def test_df_reject(wire):
    wire.aftr.set("df reject")
    wire.passes_down(sized(1460), ALICE)
    assert_fragmented(wire, sized(1461, flags=0), 1500)
    with wire.aftr.counting({"down.too-big": 1, "error-sent": 1}):
        wire.expect(
            sized(1461), inet=[error(forwarded(sized(1461)), 3, 4, (1460).to_bytes(4), source=ROUTER_V4)]
        )


def test_a_lower_mtu_of_the_route_counts(wire):
    wire.change(wire.aftr, f"route add {ALICE} via {PEER_V6} mtu 1400", f"route del {ALICE}")
    assert_fragmented(wire, sized(1361), 1400)
    wire.aftr.set("df reject")
    [answer] = wire.exchange(sized(1361)).inet
    equal(answer[26:28], (1360).to_bytes(2))


def test_a_subscriber_is_told_through_its_tunnel(wire):
    wire.aftr.set("df reject")
    packet = sized(1461, source=(SHARED, 2500))
    wire.answers(BOB, packet, error(forwarded(packet), 3, 4, (1460).to_bytes(4)))


def test_a_narrow_internet_link_is_reported_to_the_right_subscriber(wire):
    wire.change(wire.aftr, f"route add {SERVER[0]} via {PEER_V4} mtu 1000", f"route del {SERVER[0]}")
    [answer] = wire.exchange(tunnel(BOB, udp((SHARED, 2500), SERVER, bytes(1000)))).access
    equal(
        (answer.destination, answer.payload[20:22], answer.payload[26:28]), (BOB, b"\3\4", (1000).to_bytes(2))
    )


def test_the_mss_is_clamped_wherever_it_lies(wire):
    timestamps, md5 = bytes([8, 10]) + bytes(8), bytes([19, 18]) + bytes(16)
    places = [(b"", b""), (b"\1", b"\1\1\1"), (timestamps + b"\3\3\7", b"\0\0\0"), (md5 + b"\1" * 18, b"")]
    with wire.aftr.counting({"up": 8, "down": 8, "mss-clamped": 16}):
        for before, behind in places:
            for flags in (SYN, SYN | ACK):
                assert_clamped(wire, before + mss(1460) + behind, before + mss(1420) + behind, flags)


def test_what_the_clamp_leaves_alone(wire):
    authentication = bytes([29, 16]) + bytes(14)
    for options in (
        b"",
        mss(1420),
        mss(536),
        mss(1460) + authentication,
        b"\0\0\0\0" + mss(1460),
        b"\1\1\7\0" + mss(1460),
        b"\1\1\2\4",
    ):
        assert_clamped(wire, options, options)
    assert_clamped(wire, mss(1460), mss(1460), ACK)


def test_the_clamp_can_be_set(wire):
    for options, value in (("path-mtu 1280", 1200), ("mss-clamp 1300", 1300), ("mss-clamp off", 9000)):
        wire.aftr.set(options)
        assert_clamped(wire, mss(9000), mss(value))


ktap.main(Wire)
