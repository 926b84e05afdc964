#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Aggregates, unfinished checksums, and paged and cloned buffers."""

import random
import socket
import struct

from lib import ktap
from lib.aftr import AFTR, USES_FAST_PATH
from lib.fragments import (
    identifier,
    ipv6_fragments,
    joined_ipv6,
)
from lib.ktap import equal, wait_for
from lib.nat import HOST, source_of
from lib.netlink import IFLA_GSO_IPV4_MAX_SIZE, IFLA_GSO_MAX_SIZE, set_link_attribute
from lib.packets import (
    ACK,
    PSH,
    SYN,
    TCP,
    Tunnelled,
    changed,
    checksum,
    echo,
    forwarded,
    payload_of,
    tcp,
    udp,
)
from lib.wire import (
    ALICE,
    CAROL,
    INSIDE,
    SERVER,
    SHARED,
    STRANGER,
    WHOLE,
    Wire,
    tunnel,
)

OWN = (SHARED, 1500)
DATA = random.Random(2).randbytes(7000)
SOL_PACKET, PACKET_VNET_HDR, ETH_P_ALL = 263, 15, 3
NEEDS_CHECKSUM, GSO_TCPV4, GSO_UDP_L4 = 1, 1, 5


class OffloadWire(Wire):
    """The AFTR's outgoing devices finish every packet in software, so that the wire shows the result."""

    def __init__(self, stack):
        super().__init__(stack)
        self.raw = stack.enter_context(self.wire.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self.raw.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        for device in ("v4", "v6"):
            self.aftr.run("ethtool", "-K", device, "tx", "off")

    def inject(self, packet, head, unfinished=False, segment_size=0):
        """Sends a packet of which only `head` bytes are contiguous, if it is larger than a page."""
        outer = 40 if packet[0] >> 4 == 6 else 0
        start, protocol = outer + 20, packet[outer + 9]
        field = start + (16 if protocol == TCP else 6)
        if unfinished:
            pseudo_header = packet[start - 8 : start] + struct.pack("!HI", protocol, len(packet) - start)
            packet = packet[:field] + (0xFFFF - checksum(pseudo_header)).to_bytes(2) + packet[field + 2 :]
        kind = segment_size and (GSO_TCPV4 if protocol == TCP else GSO_UDP_L4)
        return self.inject_with(
            packet, NEEDS_CHECKSUM * unfinished, kind, 14 + head, segment_size, 14 + start, field - start
        )

    def inject_with(self, packet, *virtio_header):
        offloads = struct.pack("=BBHHHH", *virtio_header)
        device, ethertype, *_, mac = (self.access if packet[0] >> 4 == 6 else self.inet).peer
        self.raw.sendto(offloads + mac + bytes(6) + ethertype.to_bytes(2) + packet, (device, ethertype))
        return self.exchange()

    def gro(self, *kinds):
        """Makes the AFTR merge what arrives until it is flushed."""
        for device in ("v4", "v6"):
            for feature in ("gro", *kinds):
                self.aftr.run("ethtool", "-K", device, feature, "on")
                self.cleanup.callback(self.aftr.run, "ethtool", "-K", device, feature, "off")
            self.aftr.run_with_sysfs(f"echo 500000000 >/sys/class/net/{device}/gro_flush_timeout")
        for device in ("inet", "access"):
            self.wire.run("ethtool", "-K", device, "tso", "off")
            self.cleanup.callback(self.wire.run, "ethtool", "-K", device, "tso", "on")

    def allow_big_tcp(self, namespace, device, limit):
        set_link_attribute(namespace, device, limit, 200_000)
        self.cleanup.callback(set_link_attribute, namespace, device, limit, 65536)

    def capture(self, device):
        """A capture makes the AFTR's buffers clones."""
        tap = self.cleanup.enter_context(self.aftr.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        tap.bind((device, ETH_P_ALL))
        return tap


def segments(source, destination, size, data=DATA, **header):
    """A burst of TCP, as GSO would cut it. The last segment has PSH, which makes GRO let go."""
    starts = range(0, len(data), size)
    flags = [ACK | PSH * (at == starts[-1]) for at in starts]
    return [
        tcp(source, destination, data[at : at + size], flags[n], sequence=1 + at, ident=n, **header)
        for n, at in enumerate(starts)
    ]


def to_alice(packets):
    return [Tunnelled(AFTR, ALICE, forwarded(packet), traffic_class=packet[1]) for packet in packets]


def test_an_aggregate_is_not_oversize(wire):
    wire.aftr.set("df reject")
    expected = segments(SERVER, OWN, 1420, tos=0xB8)
    with wire.aftr.counting({"down": 5}):
        seen = wire.inject(tcp(SERVER, OWN, DATA, ACK | PSH, tos=0xB8), 40, True, 1420)
    equal(seen, ([], to_alice(expected)))
    equal(wire.aftr.json("stats")[0]["downstream"]["bytes"], sum(map(len, expected)))


def test_an_aggregate_stays_whole_and_paged(wire):
    wire.aftr.run("ethtool", "-K", "v6", "tx", "on")
    wire.cleanup.callback(wire.aftr.run, "ethtool", "-K", "v6", "tx", "off")
    [seen] = wire.inject(tcp(SERVER, OWN, DATA), 40, True, 1420).access
    equal(seen.payload[40:], DATA)


def test_oversize_segments_are_fragmented_or_refused(wire):
    aggregate = tcp(SERVER, OWN, DATA, ACK | PSH)
    seen = wire.inject(aggregate, 40, True, 1421).access
    assert max(40 + len(piece.payload) for piece in seen) <= 1500
    equal(joined_ipv6(seen), to_alice(segments(SERVER, OWN, 1421)))
    wire.aftr.set("df reject")
    [answer], access = wire.inject(aggregate, 40, True, 1421)
    equal((answer[20:22], answer[26:28], access), (b"\3\4", (1460).to_bytes(2), []))


def test_a_udp_aggregate(wire):
    expected = [udp(SERVER, OWN, DATA[at : at + 1000], ident=n) for n, at in enumerate(range(0, 7000, 1000))]
    equal(wire.inject(udp(SERVER, OWN, DATA), 28, True, 1000).access, to_alice(expected))


def test_gro_in_both_directions(wire):
    wire.gro()
    tap = wire.capture("v6")
    up, down = segments(OWN, SERVER, 1400, tos=2), segments(SERVER, OWN, 1400)
    with wire.aftr.counting({"up": 5, "down": 5}), wire.aftr.counting_fast(*[5 * USES_FAST_PATH] * 2):
        marked = [changed(forwarded(packet), 1, b"\3") for packet in up]
        wire.expect(*(tunnel(ALICE, packet, traffic_class=3) for packet in up), inet=marked)
        wire.expect(*down, access=to_alice(down))
    assert len(tap.recv(65535)) > 2000, "GRO merged nothing"


def test_big_tcp_reaches_the_device_whole_and_no_driver(wire):
    wire.allow_big_tcp(wire.wire, "inet", IFLA_GSO_IPV4_MAX_SIZE)
    wire.aftr.set("path-mtu 9000")
    # The length field of such an aggregate is 0.
    aggregate = changed(tcp(SERVER, OWN, b"", ACK | PSH), 2, bytes(2)) + DATA * 12

    def sent():
        tap = wire.capture("sd0")
        with wire.aftr.counting({"down": 12}):
            seen = wire.inject(aggregate, 40, True, 7000).access
        equal(len(tap.recv(200_000)), 40 + 12 * 7000)
        return seen

    equal(sent(), to_alice(segments(SERVER, OWN, 7000, DATA * 12)))
    wire.aftr.run("ethtool", "-K", "v6", "tx", "on")
    wire.cleanup.callback(wire.aftr.run, "ethtool", "-K", "v6", "tx", "off")
    wire.allow_big_tcp(wire.aftr, "v6", IFLA_GSO_MAX_SIZE)
    equal([packet.payload[40:] for packet in sent()], [DATA] * 12)


def test_an_aggregate_without_df_gets_identifiers_of_its_set(wire):
    wire.gro()
    wire.aftr.load(f"{ALICE},{SHARED},mask=0x0003/0")
    sent = segments(OWN, SERVER, 1400, flags=0)
    seen = wire.exchange(*(tunnel(ALICE, packet) for packet in sent)).inet
    equal([payload_of(packet) for packet in seen], [payload_of(packet) for packet in sent])
    equal(len({identifier(packet) for packet in seen if identifier(packet) % 4 == 0}), 5)


def test_a_refused_aggregate_counts_in_full(wire):
    wire.gro()
    wire.drops("up.unknown-b4", *(tunnel(STRANGER, packet) for packet in segments(OWN, SERVER, 1400)))


def test_headers_can_lie_in_pages(wire):
    wire.aftr.set("path-mtu 9000")
    up, down = tcp(OWN, SERVER, DATA, options=b"\1" * 40), tcp(SERVER, OWN, DATA)
    for head in (0, 41, 60, 101):
        equal(wire.inject(tunnel(ALICE, up), head), ([forwarded(up)], []))
    for head in (0, 21, 39):
        equal(wire.inject(down, head), ([], to_alice([down])))


def test_unfinished_checksums_survive_the_clamp_and_fragmentation(wire):
    def syn(source, destination, mss):
        return tcp(source, destination, b"", SYN, b"\1\2\4" + mss.to_bytes(2) + b"\1\1\1")

    equal(
        wire.inject(tunnel(ALICE, syn(OWN, SERVER, 1460)), 0, True).inet, [forwarded(syn(OWN, SERVER, 1420))]
    )
    equal(wire.inject(syn(SERVER, OWN, 1460), 0, True).access, to_alice([syn(SERVER, OWN, 1420)]))
    large = udp(SERVER, OWN, DATA)
    equal(joined_ipv6(wire.inject(large, 28, True).access), to_alice([large]))


def test_a_capture_keeps_its_copy(wire):
    syn = tcp(OWN, SERVER, b"", SYN, b"\2\4\x23\x28")
    outer_tap, inner_tap = wire.capture("v6"), wire.capture("sd0")
    sent = [tunnel(ALICE, syn, traffic_class=0xB8), tunnel(ALICE, echo(SHARED, INSIDE, 1))]
    sent += ipv6_fragments(tunnel(CAROL, udp((WHOLE, 1), SERVER, DATA)), 4000)
    seen = wire.exchange(*sent)
    equal(
        seen.inet,
        [
            tcp(OWN, SERVER, b"", SYN, b"\2\4\x05\x8c", tos=0xB8, ttl=63),
            udp((WHOLE, 1), SERVER, DATA, ttl=63),
        ],
    )
    captured = [outer_tap.recv(9000) for _ in range(len(sent) + 1)]
    equal([packet for packet in captured if packet in sent], sent)
    # The SYN passes by the device if it takes the fast path.
    equal(forwarded(inner_tap.recv(9000)), seen.inet[USES_FAST_PATH])


def test_lists_of_whole_packets(wire):
    wire.gro("rx-gro-list")
    tap = wire.capture("v6")
    up, down = segments(OWN, SERVER, 1400), segments(SERVER, OWN, 1400)
    wire.expect(*(tunnel(ALICE, packet) for packet in up), inet=map(forwarded, up))
    assert any(len(tap.recv(65535)) > 2000 for _ in range(3)), "GRO merged nothing"
    datagrams = [udp(SERVER, OWN, DATA[:size], ident=n) for n, size in enumerate((500, 500, 500, 9))]
    # The kernel lowers the TTL of a list's first packet only, and may hold datagrams for a while.
    seen = wire.exchange(*down, *datagrams).access
    wait_for("the datagrams", lambda: seen.extend(wire.exchange().access) or len(seen) >= 9)
    equal([payload_of(packet.payload) for packet in seen], list(map(payload_of, down + datagrams)))

    wire.aftr.set("mode compat")
    seen = wire.exchange(
        *(tunnel(ALICE, packet) for packet in [tcp(HOST, SERVER, b"", SYN), *segments(HOST, SERVER, 1400)])
    ).inet
    equal(seen[1:], segments(source_of(seen[0]), SERVER, 1400, ttl=63))


def test_translation_in_every_checksum_state(wire):
    wire.aftr.set("mode compat path-mtu 9000")
    tap = wire.capture("v6")
    for build in (udp, lambda *ends: tcp(*ends, SYN)):
        for unfinished in (False, True):
            [packet] = wire.inject(tunnel(ALICE, build(HOST, SERVER, DATA)), 0, unfinished).inet
            outside = source_of(packet)
            equal(packet, forwarded(build(outside, SERVER, DATA)))
            seen = wire.inject(build(SERVER, outside, DATA), 0, unfinished)
            equal(seen.access, to_alice([build(SERVER, HOST, DATA)]))
    equal(
        next(packet for _ in range(3) if len(packet := tap.recv(9000)) > 999),
        tunnel(ALICE, udp(HOST, SERVER, DATA)),
    )


def test_an_unfinished_checksum_in_the_outer_header_is_refused(wire):
    wire.aftr.set("mode compat")
    for source in (OWN, HOST):
        packet = tunnel(ALICE, udp(source, SERVER, DATA[:100]))
        with wire.aftr.counting({"up.malformed": 1}):
            equal(wire.inject_with(packet, NEEDS_CHECKSUM, 0, 0, 0, 14 + 32, 6).inet, [])


def test_translation_of_aggregates(wire):
    wire.aftr.set("mode compat")
    outside = source_of(wire.exchange(tunnel(ALICE, tcp(HOST, SERVER, b"", SYN))).inet[0])
    for size in (1420, 1421):
        seen = wire.inject(tcp(SERVER, outside, DATA, ACK | PSH), 40, True, size)
        equal(joined_ipv6(seen.access), to_alice(segments(SERVER, HOST, size)))
    wire.gro()
    tap = wire.capture("v6")
    sent = (tunnel(ALICE, packet) for packet in segments(HOST, SERVER, 1400))
    wire.expect(*sent, inet=segments(outside, SERVER, 1400, ttl=63))
    assert len(tap.recv(65535)) > 2000, "GRO merged nothing"


ktap.main(OffloadWire)
