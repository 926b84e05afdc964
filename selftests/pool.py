#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Subscribers without a row, their blocks, and the events about those."""

import datetime
import signal

from lib import ktap
from lib.fragments import ipv4_fragments, ipv6_fragments, joined_ipv6
from lib.ktap import contains, equal, wait_for
from lib.namespace import Namespace
from lib.nat import ALLOWED, HOST, POOLED, Monitor, NatWire, ping, pong, syn
from lib.packets import GRE, echo, ipv4, tcp, udp
from lib.wire import ALICE, BOB, INSIDE, SERVER, SHARED, STRANGER, WHOLE, error, tunnel

DAVE, DAVES, ERIN = "2001:db8:100::1", "2001:db8:100::/56", "2001:db8:100:100::1"
SECOND = "192.0.2.129"


def block_around(outside, size=512, b4=DAVE, subscriber=DAVES):
    first = outside[1] - (outside[1] - 1024) % size
    return {"ipv6": subscriber, "b4": b4, "ipv4": outside[0], "ports": f"{first}-{first + size - 1}"}


def test_only_allowed_b4s_get_blocks(wire):
    wire.aftr.set("mode strict")
    private = udp(HOST, SERVER)
    wire.drops("up.unknown-b4", tunnel(DAVE, private))
    wire.aftr.sdaftr(f"allow add sd0 {ALLOWED}")
    wire.is_out_of("up.no-free-block", DAVE, private)
    wire.aftr.sdaftr(f"pool add sd0 {POOLED}/30")
    for request, reply in [(udp, udp), (syn, tcp), (ping, pong)]:
        outside = wire.sends(DAVE, HOST, request)
        wire.receives(DAVE, outside, HOST, reply)
    wire.drops("up.unknown-b4", tunnel(STRANGER, private))
    wire.aftr.sdaftr(f"allow del sd0 {ALLOWED}")
    wire.drops("up.unknown-b4", tunnel(DAVE, private))
    wire.drops("down.no-mapping", pong(SERVER, outside))


def test_a_prefix_that_holds_a_row_gets_none(wire):
    wire.add_pool()
    outside = wire.sends(DAVE)
    wire.aftr.sdaftr(f"subscriber add sd0 2001:db8:100:ff::1 {SHARED} 3000-3999")
    wire.drops("up.unknown-b4", tunnel(DAVE, udp(HOST, SERVER)))
    wire.drops("down.no-mapping", udp(SERVER, outside))
    wire.aftr.set("subscriber-mask 64")
    wire.sends(DAVE)


def test_what_a_subscriber_of_the_pool_may_send(wire):
    wire.add_pool("hairpin off")
    erins = wire.sends(ERIN)
    for packet in (udp(erins, SERVER), udp((SHARED, 1500), SERVER), udp(HOST, erins)):
        wire.answers(DAVE, packet, error(packet, 3, 13))
    wire.answers(DAVE, echo("192.0.0.2", INSIDE, 9), echo(INSIDE, "192.0.0.2", 9, kind=0))
    equal(len(wire.aftr.json("pool blocks sd0")), 1)
    wire.drops("down.no-owner", udp(SERVER, (POOLED, 80)))
    wire.drops("down.no-port", ipv4(SERVER[0], POOLED, GRE, bytes(8)))


def test_fragments(wire):
    wire.add_pool()
    outside, data = wire.sends(DAVE), bytes(3000)
    pieces = ipv6_fragments(tunnel(DAVE, udp(HOST, SERVER, data)), 1200)
    wire.expect(*pieces[::-1], inet=[udp(outside, SERVER, data, ttl=63)])
    seen = wire.exchange(*ipv4_fragments(udp(SERVER, outside, data, flags=0), 1200)[::-1])
    equal([packet.payload for packet in joined_ipv6(seen.access)], [udp(SERVER, HOST, data, flags=0, ttl=63)])


def test_blocks_come_on_demand_from_one_address(wire):
    wire.add_pool("block-size 8 max-blocks 3", f"{POOLED}/25")
    monitor = wire.monitor()
    outsides = [wire.sends(DAVE, (HOST[0], 2000 + n)) for n in range(24)]
    equal((len(set(outsides)), len({address for address, _ in outsides})), (24, 1))
    for outside in outsides[::8]:
        equal(monitor.event(), {"event": "block-assigned", **block_around(outside, 8)})
    wire.is_out_of("up.no-free-port", DAVE, udp(HOST, SERVER))
    equal(wire.sends(DAVE, HOST, syn)[0], outsides[0][0])
    usage = {"draining": False, "blocks": 3, "ports_lent": 24, "ports": 128 * 64512}
    equal(wire.aftr.json("pool show sd0"), [{"prefix": f"{POOLED}/25", **usage}])
    last = outsides[-1]
    equal(
        wire.aftr.json(f"who {last[0]} {last[1]}"),
        [{"device": "sd0", "kind": "block", **block_around(last, 8), "from": None, "until": None}],
    )
    contains(wire.aftr.sdaftr(f"subscriber show sd0 {DAVE}").stdout, "mappings 8", "no-free-port 1")


def test_an_idle_block_rests_and_goes_back(wire):
    wire.add_pool("block-size 64512")
    monitor = wire.monitor()
    block = block_around(wire.sends(DAVE), 64512)
    wire.aftr.set("udp-timeout 1")
    wait_for("the timer", lambda: not wire.mappings())
    wire.is_out_of("up.no-free-block", ERIN, udp(HOST, SERVER))
    wire.aftr.set("block-rest 1")
    equal(
        [monitor.event(), monitor.event()],
        [{"event": f"block-{e}", **block} for e in ("assigned", "released")],
    )
    wire.sends(ERIN)


def test_a_new_block_size_overlaps_no_old_block(wire):
    wire.add_pool("block-size 32256")
    wire.sends(DAVE)
    wire.aftr.set("block-size 100")
    wire.sends(ERIN)
    equal(
        sorted(block["ports"] for block in wire.aftr.json("pool blocks sd0")), ["1024-33279", "33280-65535"]
    )


def test_the_pool_grows_and_drains_under_traffic(wire):
    wire.add_pool("block-rest 0")
    old = wire.sends(DAVE)
    with wire.traffic(tunnel(DAVE, udp(HOST, SERVER)), udp(SERVER, old)):
        wire.aftr.sdaftr(f"pool add sd0 {SECOND}")
        contains(wire.aftr.sdaftr(f"pool del sd0 {POOLED}").stderr, "draining")
    equal([name for name in wire.aftr.counters() if "." in name], [])
    equal([wire.sends(DAVE), wire.sends(DAVE, HOST, syn)[0], wire.sends(ERIN)[0]], [old, SECOND, SECOND])
    equal([member["draining"] for member in wire.aftr.json("pool show sd0")], [True, False])
    wire.refuses(f"subscriber add sd0 {STRANGER} {POOLED} all", 2, "an address of the pool")
    wire.aftr.sdaftr(f"nat flush sd0 ipv4 {POOLED}")
    wire.aftr.sdaftr(f"subscriber add sd0 {STRANGER} {POOLED} all")
    equal([member["prefix"] for member in wire.aftr.json("pool show sd0")], [f"{SECOND}/32"])


def test_a_drain_can_be_undone_or_forced(wire):
    wire.add_pool()
    outside, monitor = wire.sends(DAVE), wire.monitor()
    wire.aftr.sdaftr(f"pool del sd0 {POOLED}")
    wire.is_out_of("up.no-free-block", DAVE, syn(HOST, SERVER))
    wire.aftr.sdaftr(f"pool add sd0 {POOLED}")
    wire.sends(DAVE, HOST, syn)
    wire.aftr.sdaftr(f"pool del --force sd0 {POOLED}")
    equal(monitor.event(), {"event": "block-released", **block_around(outside)})
    wire.drops("down.no-owner", udp(SERVER, outside))
    equal((wire.aftr.json("pool show sd0"), wire.mappings()), ([], []))


def test_the_pool_overlaps_neither_the_table_nor_itself(wire):
    wire.add_pool(prefix=f"{POOLED}/30")
    wire.refuses("pool add sd0 192.0.2.2/31", 2, f"{WHOLE} is an address of the table")
    wire.refuses(f"pool add sd0 {SECOND}", 2, f"already has {POOLED}/30")
    wire.refuses(f"pool del sd0 {SECOND}", 2, f"only a part of {POOLED}/30")
    wire.refuses(f"pool add sd0 {SECOND}/30", 1, f"write {POOLED}/30")
    wire.refuses("pool add sd0 192.0.0.0/24", 1, "not a routable")
    wire.refuses("pool add sd0 10.0.0.0/8", 1, "parts of /16")
    wire.refuses("allow add sd0 10.0.0.0/8", 1, "needs an IPv6 prefix")
    contains(wire.aftr.load(f"{ALICE},{SECOND},all", status=2).stderr, f"{SECOND} is an address of the pool")
    wire.sends(BOB)
    wire.aftr.sdaftr("pool add sd0 198.18.0.0/24")
    contains(wire.aftr.sdaftr("link show").stdout, "198.18.0.0 (and 255 more) has no route")


def test_a_forgotten_prefix_inherits_nothing(wire):
    wire.add_pool()
    old = wire.sends(DAVE)
    wire.aftr.sdaftr(f"reserve add sd0 {DAVE} tcp {old[0]} {old[1]} to 10.0.0.9")
    wire.aftr.sdaftr(f"subscriber del sd0 {DAVES}")
    wire.drops("down.no-mapping", udp(SERVER, old), syn(SERVER, old))
    assert block_around(wire.sends("2001:db8:100::2"))["ports"] != block_around(old)["ports"]
    wire.refuses(f"subscriber del sd0 {ERIN}", 2, "no such row")


def test_the_monitor_prints_the_time_and_no_flow(wire):
    wire.add_pool()
    monitor = Monitor(wire.cleanup, wire.aftr, "monitor", "sd0")
    before = datetime.datetime.now(datetime.UTC)
    wire.sends(ALICE)
    ports = block_around(wire.sends(DAVE))["ports"]
    time, line = monitor.line().split(" ", 1)
    assert before < datetime.datetime.fromisoformat(time) < datetime.datetime.now(datetime.UTC), time
    equal(line, f"sd0 block-assigned {DAVES} {POOLED} {ports} b4 {DAVE}\n")
    wire.aftr.ip(f"link set sd0 netns {Namespace(wire.cleanup, 'other').name}")
    contains(monitor.line(), f"sd0 block-released {DAVES} {POOLED} {ports}")


def test_the_monitor_says_when_it_has_missed_events(wire):
    wire.add_pool("block-size 8", f"{POOLED}/29")
    monitor = wire.monitor()
    monitor.process.send_signal(signal.SIGSTOP)
    wire.sends_from_many(DAVE, 25_000)
    wire.aftr.sdaftr(f"pool del --force sd0 {POOLED}/29")
    equal(wire.aftr.counters()["block-released"], 25_000)
    monitor.process.send_signal(signal.SIGCONT)
    assert {"event": "missed"} in [monitor.event(), monitor.event()]


ktap.main(NatWire)
