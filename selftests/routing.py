#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The next packet must follow each change of IPv6 routing, however warm the route cache is."""

import socket

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import ipv4_fragments
from lib.ktap import equal, wait_for
from lib.namespace import Namespace
from lib.packets import udp
from lib.wire import ALICE, BOB, PEER_V6, SERVER, SHARED, Wire

TO_ALICE, TO_BOB = udp(SERVER, (SHARED, 1500)), udp(SERVER, (SHARED, 2500))


class RoutedWire(Wire):
    """A second way out, which swallows what it gets."""

    def __init__(self, stack):
        super().__init__(stack)
        self.aftr.ip("""link add other type dummy
            link set other addrgenmode none
            link set other up
            address add fd01::1/64 dev other""")
        self.aftr.fast_interfaces = "v6,other", "v4"

    def reached(self):
        """Who gets their packets on the wire. There are enough to fill the cache for each."""
        receivers = [packet.destination for packet in self.exchange(*[TO_ALICE] * 40, *[TO_BOB] * 40).access]
        assert all(receivers.count(b4) == 40 for b4 in receivers), receivers
        return set(receivers)

    def bobs_carrier(self):
        return "off" if "linkdown" in self.aftr.run("ip", "-6", "route", "show", BOB).stdout else "on"

    def diverts_only_bob(self, do, undo):
        equal(self.reached(), {ALICE, BOB})
        self.aftr.ip(do)
        try:
            equal(self.reached(), {ALICE})
        finally:
            self.aftr.ip(undo)
        equal(self.reached(), {ALICE, BOB})


def test_a_more_specific_route(wire):
    for prefix in (f"{BOB}/128", "2001:db8:2::/47", "2001:db8:2::/64"):
        for route in (f"{prefix} via fd01::2", f"blackhole {prefix}"):
            wire.diverts_only_bob(f"route add {route}", f"route del {route}")


def test_a_replaced_route_and_a_lower_metric(wire):
    bobs = "2001:db8:2::/48"
    wire.change(wire.aftr, f"route add {bobs} via {PEER_V6}", f"route del {bobs}")
    wire.diverts_only_bob(f"route replace {bobs} via fd01::2", f"route replace {bobs} via {PEER_V6}")
    wire.diverts_only_bob(f"route add {bobs} via fd01::2 metric 1", f"route del {bobs} metric 1")


def test_a_route_with_a_next_hop_object(wire):
    wire.change(wire.aftr, "nexthop add id 1 via fd01::2 dev other", "nexthop del id 1")
    wire.diverts_only_bob(f"route add {BOB} nhid 1", f"route del {BOB}")


def test_a_next_hop_object_that_changes(wire):
    here, there = (f"nexthop replace id 1 via {hop}" for hop in (f"{PEER_V6} dev v6", "fd01::2 dev other"))
    wire.change(wire.aftr, f"{here}\nnexthop add id 2 group 1\nroute add {BOB} nhid 2", "nexthop flush")
    wire.diverts_only_bob(there, here)
    wire.aftr.ip("nexthop add id 3 via fd01::2 dev other")
    wire.diverts_only_bob("nexthop replace id 2 group 3", "nexthop replace id 2 group 1")


def test_a_b4_that_becomes_a_local_address(wire):
    wire.diverts_only_bob(f"route add local {BOB} dev lo", f"route del local {BOB} dev lo")


def test_a_link_that_goes_away(wire):
    route = f"link add brief up type dummy\nroute add {BOB} dev brief"
    wire.diverts_only_bob(route, "link del brief")


def test_a_link_that_loses_its_carrier(wire):
    wire.aftr.sysctl({"ipv6.conf.other.ignore_routes_with_linkdown": 1})
    wire.change(wire.aftr, f"route add {BOB} via fd01::2", f"route del {BOB}")
    wire.cleanup.callback(wire.aftr.ip, "link set other carrier on")
    for carrier, reached in [("on", {ALICE}), ("off", {ALICE, BOB})] * 3:
        wire.aftr.ip(f"link set other carrier {carrier}")
        wait_for("the link", lambda carrier=carrier: wire.bobs_carrier() == carrier)
        equal(wire.reached(), reached)


def test_a_change_that_nothing_signals(wire):
    ignore = "ipv6.conf.other.ignore_routes_with_linkdown"
    wire.aftr.sysctl({ignore: 0})
    wire.change(wire.aftr, f"route add {BOB} via fd01::2", f"route del {BOB}")
    wire.change(wire.aftr, "link set other carrier off", "link set other carrier on")
    wait_for("the link", lambda: wire.bobs_carrier() == "off")
    equal(wire.reached(), {ALICE})
    wire.aftr.sysctl({ignore: 1})
    wait_for("the other route", lambda: wire.exchange(TO_BOB).access)


def test_the_firewall_sees_the_device_of_a_reassembled_datagram(wire):
    wire.firewall(
        'chain out { type filter hook postrouting priority 0; meta l4proto 4 iifname != "sd0" drop; }'
    )
    equal(len(wire.exchange(*ipv4_fragments(udp(SERVER, (SHARED, 1500), bytes(100)), 64)).access), 1)


def test_an_ipsec_policy(wire):
    policy = f"src {AFTR} dst {BOB} dir out"
    wire.diverts_only_bob(f"xfrm policy add {policy} action block", f"xfrm policy del {policy}")


def test_ecmp_spreads_the_flows_of_one_b4(wire):
    route = f"2001:db8::/32 nexthop via {PEER_V6} nexthop via fd01::2"
    wire.change(wire.aftr, f"route add {route}", f"route del {route}")
    sent = [udp((SERVER[0], port), (SHARED, 1500)) for port in range(200)]
    assert 50 < len(wire.exchange(*sent).access) < 150


def test_a_cached_route_keeps_no_namespace_in_use(wire):
    equal(wire.reached(), {ALICE, BOB})
    other = Namespace(wire.cleanup, "other")
    wire.aftr.ip(f"link set sd0 netns {other.name}")
    other.ip("link set sd0 up\nroute add 192.0.2.0/24 dev sd0\naddress add 198.18.0.1/32 dev lo")
    with other.socket(kind=socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", (SHARED, 1500))
    equal(other.json("stats")[0]["downstream"]["drops"]["no-route"], 1)


def test_a_policy_rule(wire):
    wire.change(wire.aftr, "route add ::/0 via fd01::2 table 7", "route del ::/0 table 7")
    wire.aftr.nft("""table netdev marks {
        chain marks { type filter hook ingress device v4 priority 0; udp dport 2500 meta mark set 7; }
    }""")
    wire.cleanup.callback(wire.aftr.nft, "delete table netdev marks")
    equal(wire.reached(), {ALICE, BOB})
    wire.aftr.run("ip", "-6", "rule", "add", "fwmark", "7", "table", "7")
    wire.cleanup.callback(wire.aftr.run, "ip", "-6", "rule", "del", "fwmark", "7", "table", "7")
    equal(wire.reached(), {ALICE})


def test_rules_that_pick_by_address_or_name_another_table(wire):
    wire.change(wire.aftr, "route add ::/0 via fd01::2 table 7", "route del ::/0 table 7")
    wire.change(wire.aftr, f"route add {BOB} via fd01::2 table 8", f"route del {BOB} table 8")
    for rule in (f"to {BOB} table 7", f"not to {ALICE} table 7 iif lo", f"from {AFTR} table 8", "table 8"):
        equal(wire.reached(), {ALICE, BOB})
        # The pings that end an exchange must keep their way.
        rules = ["pref 1 to fd00::/64 table main", f"pref 2 {rule}"]
        for verb, reached in (("add", {ALICE}), ("del", {ALICE, BOB})):
            wire.aftr.run("ip", "-6", "-batch", "-", text="".join(f"rule {verb} {rule}\n" for rule in rules))
            equal(wire.reached(), reached)


ktap.main(RoutedWire)
