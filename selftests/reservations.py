#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Ports that the operator sets aside."""

from lib import ktap
from lib.ktap import equal, wait_for
from lib.nat import HOST, NatWire, syn
from lib.packets import RST, tcp
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, STRANGER, TABLE, WHOLE, tunnel

PUBLIC, WEB = (SHARED, 1080), ("192.168.1.5", 80)
RESERVED = f"{ALICE} tcp {SHARED} 1080"


def test_a_forwarded_port(wire):
    wire.aftr.set("filtering address-dependent")
    wire.aftr.sdaftr(f"reserve add sd0 {RESERVED} to 192.168.1.5:80")
    wire.receives(ALICE, PUBLIC, WEB, syn)
    equal(wire.sends(ALICE, WEB, tcp), PUBLIC)
    equal(wire.aftr.sdaftr("reserve show sd0").stdout, f"{RESERVED} to 192.168.1.5:80\n")
    wire.aftr.sdaftr(f"reserve del sd0 {RESERVED}")
    wire.drops("up.no-mapping", tunnel(ALICE, tcp(WEB, SERVER, tcp_flags=RST)))
    equal(wire.aftr.json("reserve show sd0"), [])


def test_an_untranslated_port_is_never_given_out(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1080-1082")
    wire.aftr.sdaftr(f"reserve add sd0 {RESERVED}")
    equal(wire.sends(ALICE, HOST, syn), (SHARED, 1082))
    wire.passes_down(syn(SERVER, PUBLIC), ALICE)
    wire.passes_up(ALICE, tcp(PUBLIC, SERVER))
    wire.drops("down.no-mapping", syn(SERVER, (SHARED, 1081)))
    equal(wire.sends(ALICE, (HOST[0], 6000), syn), (SHARED, 1081))
    wire.is_out_of("up.no-free-port", ALICE, syn((HOST[0], 7000), SERVER))


def test_a_subscriber_of_the_pool_reserves_in_its_block(wire):
    dave = "2001:db8:100::1"
    wire.add_pool("block-rest 0")
    outside = wire.sends(dave)
    wire.aftr.sdaftr(f"reserve add sd0 {dave} tcp {outside[0]} {outside[1]}")
    wire.aftr.sdaftr("nat flush sd0")
    wire.passes_down(syn(SERVER, outside), dave)
    wire.passes_up(dave, tcp(outside, SERVER))
    wire.aftr.sdaftr(f"reserve del sd0 {dave} tcp {outside[0]} {outside[1]}")
    equal(wire.aftr.json("pool blocks sd0"), [])


def test_timers_flushes_quotas_and_reloads_leave_it(wire):
    wire.aftr.sdaftr(f"reserve add sd0 {ALICE} udp {SHARED} 1080 to 192.168.1.5:80")
    wire.aftr.set("udp-timeout 1 max-mappings 1")
    wire.sends(ALICE)
    wait_for("the timer", lambda: wire.mappings() == [WEB])
    equal(wire.aftr.json("nat flush sd0"), {"flushed": 0})
    wire.aftr.load(TABLE)
    wire.receives(ALICE, PUBLIC, WEB)


def test_it_replaces_the_mappings_at_its_ends(wire):
    taken, _ = wire.sends(ALICE), wire.sends(ALICE, WEB)
    wire.aftr.sdaftr(f"reserve add sd0 {ALICE} udp {SHARED} {taken[1]} to 192.168.1.5:80")
    equal((wire.mappings(), wire.sends(ALICE, WEB)), ([WEB], taken))


def test_refusals(wire):
    wire.aftr.sdaftr(f"reserve add sd0 {RESERVED} to 10.0.0.2")
    wire.aftr.sdaftr(f"subscriber add sd0 {STRANGER} 192.0.2.9 all mode strict")
    for words, status, cause in [
        (f"add sd0 {ALICE} tcp {SHARED} 1081 to 203.0.113.1", 1, "not a host of inside-ranges"),
        (f"add sd0 {ALICE} icmp {SHARED} 1081", 1, "needs TCP or UDP"),
        (f"add sd0 {CAROL} tcp {WHOLE} 0", 1, "other than 0"),
        (f"add sd0 {ALICE} tcp {SHARED} 2000", 2, "not a port of that subscriber"),
        (f"add sd0 {ALICE} tcp {SHARED} 999", 2, "not a port of that subscriber"),
        (f"add sd0 {STRANGER} tcp 192.0.2.9 80", 2, "need mode compat"),
        (f"add sd0 {RESERVED}", 2, f"{SHARED}:1080 already has"),
        (f"add sd0 {ALICE} tcp {SHARED} 1081 to 10.0.0.2:1080", 2, "10.0.0.2:1080 already has"),
        (f"del sd0 {ALICE} udp {SHARED} 1080", 2, "has no reservation"),
        (f"del sd0 {BOB} tcp {SHARED} 1080", 2, "not a port of that subscriber"),
    ]:
        wire.refuses(f"reserve {words}", status, cause)
    equal(wire.mappings(), [("10.0.0.2", 1080)])


ktap.main(NatWire)
