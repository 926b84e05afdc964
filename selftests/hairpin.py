#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Traffic between subscribers."""

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import (
    ipv4_fragments,
    joined_ipv6,
)
from lib.ktap import equal
from lib.packets import (
    Tunnelled,
    echo,
    forwarded,
    icmp,
    tcp,
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    SERVER,
    SHARED,
    WHOLE,
    Wire,
    error,
    port_restricted,
    tunnel,
)

OWN, BOBS = (SHARED, 1500), (SHARED, 2500)


def turns(wire, sender, packet, receiver):
    wire.expect(tunnel(sender, packet), access=[Tunnelled(AFTR, receiver, forwarded(packet))])


def redirects_sent(wire):
    names, values = (line.split() for line in wire.aftr.read("snmp").splitlines() if line.startswith("Icmp:"))
    return int(values[names.index("OutRedirects")])


def test_subscribers_reach_each_other_without_redirects(wire):
    wire.aftr.sysctl({"ipv4.conf.all.rp_filter": 1})
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv4.conf.all.rp_filter": 0})
    with wire.aftr.counting({"up": 5, "down": 5}):
        turns(wire, ALICE, tcp(OWN, BOBS), BOB)
        turns(wire, ALICE, udp(OWN, (WHOLE, 9)), CAROL)
        turns(wire, ALICE, udp(OWN, (SHARED, 1501)), ALICE)
        turns(wire, CAROL, echo(WHOLE, SHARED, 2500), BOB)
        turns(wire, BOB, icmp(SHARED, SHARED, 3, 3, bytes(4) + udp(OWN, BOBS)), ALICE)
    equal(redirects_sent(wire), 0)


def test_both_checks_apply(wire):
    posing = udp(BOBS, (WHOLE, 9))
    wire.answers(ALICE, posing, port_restricted(posing, 1000, 1999))
    with wire.aftr.counting({"up": 1, "down.no-owner": 1}):
        wire.expect(tunnel(ALICE, udp(OWN, (SHARED, 3000))))


def test_the_turn_is_one_hop(wire):
    turns(wire, ALICE, udp(OWN, BOBS, ttl=2), BOB)
    last = udp(OWN, BOBS, ttl=1)
    wire.answers(ALICE, last, error(last, 11, 0))


def test_fragments(wire):
    packet = udp((WHOLE, 9), BOBS, bytes(4000), flags=0)
    seen = wire.exchange(*(tunnel(CAROL, piece) for piece in ipv4_fragments(packet, 1200)[::-1]))
    equal(joined_ipv6(seen.access), [Tunnelled(AFTR, BOB, forwarded(packet))])


def test_hairpin_off(wire):
    wire.aftr.set("hairpin off")
    with wire.aftr.counting({"up.hairpin-off": 2, "error-sent": 2}):
        for packet in (udp(OWN, BOBS), udp(OWN, (WHOLE, 9))):
            wire.answers(ALICE, packet, error(packet, 3, 13))
    wire.passes_up(ALICE, udp(OWN, SERVER))
    wire.passes_down(udp(SERVER, OWN), ALICE)
    wire.aftr.set("hairpin on")
    turns(wire, ALICE, udp(OWN, BOBS), BOB)


def test_a_b4_that_is_the_aftr_cannot_make_a_loop(wire):
    other = "2001:db8:aaaa::2"
    wire.aftr.ip(f"address add {other}/128 dev sd0")
    wire.aftr.load(f"{AFTR},{SHARED},all,,{other}\n{other},{WHOLE},all")
    wire.drops("down.loop", udp((WHOLE, 1), OWN, ttl=255), udp(OWN, (WHOLE, 1), ttl=255))


ktap.main(Wire)
