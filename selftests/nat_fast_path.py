#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Which translated packets take the fast path, and that they fare there as on the general path."""

import itertools
import random

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import equal, wait_for
from lib.links import Link
from lib.nat import HOST, NatWire, source_of, syn
from lib.packets import ACK, DF, FIN, RST, SYN, Tunnelled, changed, forwarded, tcp, udp
from lib.wire import ALICE, BOB, PEER_V4, SERVER, SHARED, tunnel

POOL_B4, OTHER = "2001:db8:100::1", ("203.0.113.77", 443)


class FastNat(NatWire):
    def reset(self):
        super().reset()
        self.aftr.start_fast_path()

    def passes(self, b4, outside, up, down, build=udp, remote=SERVER):
        """A packet passes each way. `up` and `down` say whether it takes the fast path."""
        with self.aftr.counting_fast(up, down):
            equal(self.sends(b4, HOST, build, remote), outside)
            self.receives(b4, outside, HOST, build, remote)

    def connects(self, b4, remote=SERVER):
        outside = self.sends(b4, HOST, syn, remote)
        self.exchange(tcp(remote, outside, tcp_flags=SYN | ACK))
        return outside


def test_established_flows_of_rows_and_of_the_pool(wire):
    wire.add_pool()
    for b4, filtering in itertools.product((ALICE, POOL_B4), ("endpoint-independent", "address-dependent")):
        wire.aftr.sdaftr("nat flush sd0")
        wire.aftr.set(f"filtering {filtering}")
        wire.passes(b4, wire.sends(b4), 1, 1)
        wire.passes(b4, wire.connects(b4), 1, 1, tcp)


def test_trace_names_the_path(wire):
    own, server = ("{}:{}".format(*end) for end in (wire.sends(ALICE), SERVER))
    for words in (f"udp {HOST[0]}:{HOST[1]} {server} b4 {ALICE}", f"udp {server} {own}"):
        equal(wire.aftr.json(f"trace sd0 {words}")["path"], "fast")


def test_what_needs_more_than_the_mapping_goes_the_general_way(wire):
    outside = wire.connects(ALICE)
    with wire.aftr.counting_fast(up=1):
        equal(wire.connects(ALICE, OTHER), outside)
    wire.passes(ALICE, outside, 1, 0, tcp, OTHER)
    wire.passes(BOB, wire.connects(BOB, (SERVER[0], 21)), 0, 0, tcp, (SERVER[0], 21))
    outside = wire.sends(ALICE)
    with wire.aftr.counting_fast():
        equal(wire.sends(ALICE, HOST, udp, ("10.9.9.9", 443)), outside)


def test_a_refused_flow_uses_up_its_rate_only_once(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1500-1500")
    wire.aftr.set("mapping-rate 1")
    with wire.aftr.counting_fast(up=1):
        wire.exchange(*(tunnel(ALICE, udp((HOST[0], port), SERVER)) for port in range(2000, 2005)))
    equal(wire.aftr.counters()["up.no-free-port"], 4)


def test_a_wide_row_shuts_pool_subscribers_out_at_once(wire):
    wire.add_pool()
    outside = wire.sends(POOL_B4)
    wire.aftr.sdaftr(f"subscriber add sd0 2001:db8:100::/40 {SHARED} 7000-7999")
    wire.drops("down.no-mapping", udp(SERVER, outside))


def test_commands_apply_at_once(wire):
    outside = wire.sends(ALICE)
    for do, undo, drops in (
        (f"subscriber block sd0 {ALICE}", f"subscriber unblock sd0 {ALICE}", {"up.blocked", "down.blocked"}),
        (
            "link set sd0 filtering address-dependent",
            "link set sd0 filtering endpoint-independent",
            {"down.filtered"},
        ),
        (f"nat exempt add sd0 {SERVER[0]}/32", f"nat exempt del sd0 {SERVER[0]}/32", {"up.untranslatable"}),
    ):
        wire.aftr.sdaftr(do)
        wire.exchange(udp(SERVER, outside), tunnel(ALICE, udp(HOST, SERVER)))
        assert drops <= wire.aftr.counters().keys(), do
        wire.aftr.sdaftr(undo)
        wire.passes(ALICE, outside, 1, 1)
    wire.aftr.sdaftr(f"subscriber add sd0 2001:db8:7::b4 {SHARED} 7000-7999")
    wire.aftr.sdaftr(f"subscriber del sd0 {BOB}")
    wire.passes(ALICE, outside, 1, 1)
    wire.aftr.sdaftr("nat flush sd0")
    wire.passes_down(udp(SERVER, outside), ALICE)


def test_a_flow_follows_its_b4(wire):
    wire.add_pool("migrate-interval 0")
    outside, moved = wire.sends(POOL_B4), "2001:db8:100::2"
    equal(wire.sends(moved, (HOST[0], 9))[0], outside[0])
    wire.receives(moved, outside)
    equal(wire.sends(moved), outside)
    wire.passes(moved, outside, 1, 1)


def test_fast_packets_keep_a_flow_alive(wire):
    wire.aftr.set("udp-timeout 4 tcp-timeout 4")
    wire.sends(BOB)
    datagrams, connection = wire.sends(ALICE), wire.connects(ALICE)
    wire.sends(BOB, (HOST[0], 9))

    def bobs_have_ended():
        equal(wire.sends(ALICE), datagrams)
        wire.receives(ALICE, connection, HOST, tcp)
        return len(wire.mappings()) == 2

    wait_for("the timers", bobs_have_ended)
    wire.passes(ALICE, connection, 1, 1, tcp)
    equal(wire.aftr.counters()["mapping-created"], 4)


def test_thousands_of_flows_get_room_on_the_fast_path(wire):
    wire.add_pool("mapping-rate 10000 block-size 4096")
    sent = [tunnel(POOL_B4, udp((HOST[0], 2000 + n), SERVER)) for n in range(3000)]
    answers = [udp(SERVER, source_of(packet)) for packet in wire.exchange(*sent).inet]
    expected = [Tunnelled(AFTR, POOL_B4, forwarded(udp(SERVER, (HOST[0], 2000 + n)))) for n in range(3000)]

    def nearly_all_are_fast():
        _, before = wire.aftr.fast_packets()
        wire.expect(*answers, access=expected)
        return wire.aftr.fast_packets()[1] - before > 2900

    wait_for("a larger table of hints", nearly_all_are_fast)


def test_ecmp_sees_the_public_source(wire):
    other = Link(wire, "other", 1)
    wire.aftr.ip(
        f"route add 203.0.113.0/24 nexthop via {PEER_V4} dev v4 nexthop via inet6 {other.peer_v6} dev other"
    )
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv4.fib_multipath_hash_policy": 0})
    sent = [tunnel(ALICE, udp((HOST[0], 2000 + n), (f"203.0.113.{n + 1}", 9))) for n in range(100)]
    for policy in (0, 1):
        wire.aftr.sysctl({"ipv4.fib_multipath_hash_policy": policy})
        wire.aftr.set("fast-internet none")
        general = wire.exchange(*sent).inet, other.inet()
        assert all(general), "one next hop got all"
        wire.aftr.set("fast-internet v4,other")
        before, _ = wire.aftr.fast_packets()
        equal((wire.exchange(*sent).inet, other.inet()), general)
        assert wire.aftr.fast_packets()[0] - before > 90


def seeded_packets(rng):
    """Traffic of rows with one port each, so that the NAT has no choice."""
    for _ in range(50):
        b4, port = rng.choice(((ALICE, 1500), (BOB, 2500)))
        remote, is_upstream = rng.choices((SERVER, OTHER), (9, 1))[0], rng.getrandbits(1)
        ends = (HOST, remote) if is_upstream else (remote, (SHARED, port))
        data = rng.randbytes(rng.choices((rng.randrange(100), rng.randrange(1400, 1480)), (9, 1))[0])
        header = {
            "ttl": rng.choices((64, 1), (20, 1))[0],
            "tos": rng.randrange(256),
            "flags": rng.choice((DF, 0)),
        }
        flags = rng.choices((ACK, SYN, SYN | ACK, FIN | ACK, RST), (30, 1, 1, 1, 1))[0]
        packet = rng.choice((udp(*ends, data, **header), tcp(*ends, data, flags, **header)))
        yield tunnel(b4, packet, traffic_class=rng.choice((packet[1], 3))) if is_upstream else packet


def test_the_same_bytes_counters_and_drops(wire):
    def outcome(fast_access):
        table = f"{ALICE},{SHARED},1500-1500\n{BOB},{SHARED},2500-2500"
        wire.aftr.make_device(table, "mode compat error-rate 1000000 device-error-rate 1000000 path-mtu 1600")
        wire.aftr.set(f"fast-access {fast_access} fast-internet v4")
        rng, seen = random.Random(1), []
        for _ in range(30):
            inet, access = wire.exchange(
                *(packet for packet in seeded_packets(rng) if packet[0] >> 4 == 6 or packet[8] > 1)
            )
            seen += [*inet, *(changed(inner, 4, bytes(2)) for _, _, inner, *_ in access)]
        return seen, wire.aftr.counters()

    general, fast = outcome("none"), outcome("v6")
    for got, expected in itertools.zip_longest(fast[0], general[0]):
        equal(got, expected)
    equal(fast[1], general[1])
    assert sum(wire.aftr.fast_packets()) > 0.6 * (fast[1]["up"] + fast[1]["down"])


ktap.main(FastNat)
