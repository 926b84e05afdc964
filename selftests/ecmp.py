#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Two next hops toward the B4s, as ip, BIRD and FRR install them, beside a management VRF."""

import ipaddress

from lib import ktap
from lib.aftr import AFTR, USES_FAST_PATH
from lib.ktap import equal, wait_for
from lib.links import Link
from lib.packets import IPIP, icmpv6, ipv6, udp
from lib.routing_daemons import Bird, Frr
from lib.wire import ALICE, BOB, PEER_MAC, PEER_V6, SERVER, SHARED, Wire

HOMES = "2001:db8::/32"
FLOWS = [udp((SERVER[0], port), (SHARED, 1500)) for port in range(400)]
MANY = 100_000


class ForkedWire(Wire):
    def reset(self):
        super().reset()
        self.change(self.aftr, "link add management up type vrf table 99", "link del management")
        self.other = Link(self, "other", 1)
        if USES_FAST_PATH:
            self.aftr.set("fast-access v6,other")

    def spread(self, flows=FLOWS):
        """What leaves by each next hop."""
        seen = self.exchange(*flows).access, self.other.access()
        return [[packet.payload for packet in side] for side in seen]

    def shares(self):
        """How many flows take each next hop. They must keep it, whether their route is cached or not."""
        with self.aftr.counting_fast(down=2 * len(FLOWS) * USES_FAST_PATH):
            first = self.spread()
            equal(self.spread(), first)
        return [len(side) for side in first]

    def assert_even(self):
        shares = self.shares()
        assert sum(shares) == len(FLOWS) and min(shares) > len(FLOWS) * 0.35, shares

    def wait_for_next_hops(self, count):
        shown = ("ip", "-6", "route", "show", HOMES)
        wait_for(f"{count} next hops", lambda: self.aftr.run(*shown).stdout.count("via") == count)

    def fork_by_objects(self, group="1/2"):
        self.change(
            self.aftr,
            f"""nexthop add id 1 via {PEER_V6} dev v6
            nexthop add id 2 via {self.other.peer_v6} dev other
            nexthop add id 3 group {group}
            route add {HOMES} nhid 3""",
            "nexthop flush",
        )


def complaint(b4, packet, mtu):
    return icmpv6(PEER_V6, AFTR, 2, 0, mtu.to_bytes(4) + ipv6(AFTR, b4, IPIP, packet)[:68])


def test_weights_are_kept(wire):
    wire.fork_by_objects("1,7/2,1")
    heavy, light = wire.shares()
    assert heavy + light == len(FLOWS) and 20 < light < 90, light
    wire.aftr.ip("nexthop replace id 3 group 1/2")
    wire.assert_even()


def test_a_resilient_group(wire):
    wire.fork_by_objects("1/2 type resilient buckets 32")
    wire.assert_even()


def test_a_next_hop_whose_link_or_neighbour_fails(wire):
    wire.fork_by_objects()
    wire.assert_even()
    neighbour = f"neighbour replace {wire.other.peer_v6} dev other"
    wire.aftr.ip(f"{neighbour} nud failed")
    equal([len(side) for side in wire.spread()], [len(FLOWS), 0])
    wire.aftr.ip(f"{neighbour} lladdr {PEER_MAC} nud permanent")
    wait_for("the flows to return", lambda: len(wire.spread()[1]) > len(FLOWS) * 0.35)
    wire.aftr.ip("link set other down")
    equal(wire.shares(), [len(FLOWS), 0])


def test_routes_from_bird(wire):
    def config(*next_hops):
        return f"""router id 192.0.2.255;
            protocol device {{}}
            protocol kernel {{ merge paths; ipv6 {{ export all; }}; }}
            protocol static {{ ipv6; route {HOMES} {" ".join(f"via {hop}" for hop in next_hops)}; }}"""

    wire.cleanup.callback(wire.aftr.run, "ip", "-6", "route", "flush", HOMES)
    bird = Bird(wire.cleanup, wire.aftr, config(PEER_V6, wire.other.peer_v6))
    wire.wait_for_next_hops(2)
    wire.assert_even()
    bird.configure(config(wire.other.peer_v6))
    wire.wait_for_next_hops(1)
    equal(wire.shares(), [0, len(FLOWS)])


def test_routes_from_frr(wire):
    frr = Frr(wire.cleanup, wire.aftr)
    frr.configure(*[f"ipv6 route {HOMES} {hop}" for hop in (PEER_V6, wire.other.peer_v6)])
    wire.wait_for_next_hops(2)
    ktap.contains(wire.aftr.run("ip", "-6", "route", "show", HOMES).stdout, "nhid")
    wire.assert_even()
    frr.configure(f"no ipv6 route {HOMES} {PEER_V6}")
    wire.wait_for_next_hops(1)
    equal(wire.shares(), [0, len(FLOWS)])
    frr.configure(f"no ipv6 route {HOMES} {wire.other.peer_v6}")
    wire.wait_for_next_hops(0)
    equal(wire.shares(), [len(FLOWS), 0])


def test_a_learned_mtu_holds_on_every_next_hop(wire):
    wire.fork_by_objects()
    large = {
        port: [udp((SERVER[0], n), (SHARED, port), bytes(1400), flags=0) for n in range(60)]
        for port in (1500, 2500)
    }
    wire.expect(complaint(ALICE, large[1500][0], 1400))
    sides = wire.spread(large[1500])
    assert all(sides) and max(len(piece) for side in sides for piece in side) <= 1360
    with wire.aftr.counting({"down": 60}), wire.aftr.counting_fast(down=60 * USES_FAST_PATH):
        wire.spread(large[2500])
    traced = [wire.aftr.json(f"trace sd0 udp {SERVER[0]}:1 {SHARED}:{port} length 1428") for port in large]
    equal([outcome["fragmented"] for outcome in traced], [True, False])


def test_a_learned_mtu_ends(wire):
    wire.aftr.sysctl({"ipv6.route.mtu_expires": 2})
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv6.route.mtu_expires": 600})
    large = udp(SERVER, (SHARED, 2500), bytes(1400), flags=0)
    equal(len(wire.exchange(complaint(BOB, large, 1400), large).access), 2)
    wait_for("the MTU to end", lambda: len(wire.exchange(large).access) == 1)


def test_many_b4s_have_learned_mtus_at_once(wire):
    first_b4, first_address = ipaddress.IPv6Address("2001:db8:100::b4"), ipaddress.IPv4Address("198.19.0.0")
    rows = [
        (str(first_b4 + (n << 64)), str(first_address + n // 50), 1024 + n % 50 * 64) for n in range(MANY + 1)
    ]
    wire.aftr.load("".join(f"{b4},{address},{port}-{port + 63}\n" for b4, address, port in rows))
    wire.aftr.ip("route add 198.19.0.0/16 dev sd0")
    wire.fork_by_objects()
    wire.other.v6.socket.close()
    large = [udp(SERVER, (address, port), bytes(1300), flags=0) for _, address, port in rows]
    expected = {"tunnel-error": MANY, "down": MANY + 1, "packet-fragmented": MANY}
    with wire.aftr.counting(expected):
        with wire.deaf():
            for (b4, *_), packet in zip(rows[:MANY], large, strict=False):
                wire.send(complaint(b4, packet, 1300))
            for packet in large:
                wire.send(packet)
        wire.exchange()


ktap.main(ForkedWire)
