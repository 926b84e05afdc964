#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The life of mappings: limits, timers, listing, flushing and reloads."""

import time

from lib import ktap
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, NatWire, ping, source_of, syn
from lib.packets import ACK, FIN, SYN, icmp, tcp, udp
from lib.tables import frees_at_once, kernel_megabytes
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, WHOLE, tunnel


def flows(b4, count, first=2000):
    return [tunnel(b4, udp((HOST[0], first + n), SERVER)) for n in range(count)]


def test_the_quota_refuses_new_flows_and_evicts_none(wire):
    wire.aftr.set("max-mappings 1")
    live = {build: wire.sends(ALICE, HOST, build) for build in (udp, syn, ping)}
    wire.is_out_of("up.mapping-quota", ALICE, udp((HOST[0], 9), SERVER))
    equal({build: wire.sends(ALICE, HOST, build) for build in live}, live)
    wire.sends(BOB)
    own = (SHARED, live[udp][1] ^ 1)
    equal(wire.sends(ALICE, own), own)


def test_connections_have_a_quota_too(wire):
    wire.aftr.set("max-mappings 1")
    for port in range(4):
        wire.sends(ALICE, HOST, syn, (SERVER[0], port))
    wire.is_out_of("up.mapping-quota", ALICE, syn(HOST, SERVER))
    wire.sends(ALICE, HOST, tcp, (SERVER[0], 0))


def test_the_rate_of_new_mappings(wire):
    wire.aftr.set("mapping-rate 1")
    start = time.monotonic()
    made = len(wire.exchange(*flows(ALICE, 50)).inet)
    assert 5 <= made <= 6 + time.monotonic() - start, made
    equal(wire.aftr.counters()["up.mapping-rate"], 50 - made)
    wire.sends(BOB)
    wire.sends(ALICE, (HOST[0], 2000))
    wait_for("the next allowance", lambda: wire.exchange(*flows(ALICE, 1, 9000)).inet)


def test_the_cap_of_the_device(wire):
    wire.aftr.set("device-max-mappings 2")
    wire.sends(ALICE), wire.sends(BOB)
    wire.is_out_of("up.device-full", CAROL, udp(HOST, SERVER))
    wire.passes_up(CAROL, udp((WHOLE, 9), SERVER))
    wire.aftr.sdaftr(f"nat flush sd0 subscriber {BOB}")
    wire.sends(CAROL)


def test_a_set_is_used_to_its_last_port_and_unpredictably(wire):
    wire.aftr.load(f"{ALICE},{SHARED},mask=0x0f5a/0")
    ports = [source_of(packet)[1] for packet in wire.exchange(*flows(ALICE, 255)).inet]
    equal(sorted(ports), [port for port in range(1, 65536) if port & 0x0F5A == 0])
    assert len({after - before for before, after in zip(ports, ports[1:], strict=False)}) > 100, ports
    equal([port % 2 for port in ports[:200]], [0, 1] * 100)
    wire.is_out_of("up.no-free-port", ALICE, udp(HOST, SERVER))
    wire.sends(ALICE, HOST, syn)


def test_each_timer(wire):
    closing = (HOST[0], 6000)
    for end in (HOST, closing):
        outside = wire.sends(ALICE, end, syn)
        wire.exchange(tcp(SERVER, outside, tcp_flags=SYN | ACK), tunnel(ALICE, tcp(end, SERVER)))
    wire.exchange(
        tunnel(ALICE, tcp(closing, SERVER, tcp_flags=FIN | ACK)), tcp(SERVER, outside, tcp_flags=FIN | ACK)
    )
    left = {
        "tcp": HOST,
        "tcp-closing": closing,
        "tcp-opening": (HOST[0], 1),
        "udp": (HOST[0], 2),
        "icmp": (HOST[0], 3),
    }
    for timer, build in (("tcp-opening", syn), ("udp", udp), ("icmp", ping)):
        wire.sends(ALICE, left[timer], build)
    while left:
        timer, ending = left.popitem()
        assert ending in wire.mappings(), timer
        wire.aftr.set(f"{timer}-timeout 1")
        wait_for(f"the {timer} timer", lambda: sorted(wire.mappings()) == sorted(left.values()))
    equal(wire.aftr.json(f"subscriber show sd0 {ALICE}")[0]["stateful"], [])
    wire.passes_down(tcp(SERVER, outside), ALICE)


def test_only_the_subscriber_keeps_a_mapping_alive(wire):
    wire.aftr.set("udp-timeout 4")
    kept, abandoned = wire.sends(ALICE), wire.sends(ALICE, (HOST[0], 6000))
    refusal = icmp(HOST[0], SERVER[0], 3, 3, bytes(4) + udp(SERVER, (HOST[0], 6000)))

    def has_ended():
        equal(wire.sends(ALICE), kept)
        return not wire.exchange(tunnel(ALICE, refusal), udp(SERVER, abandoned)).access

    wait_for("the timer", has_ended)


def test_show_and_flush_take_filters(wire):
    other = ("10.0.0.3", 6000)
    outside = wire.sends(ALICE)
    wire.sends(ALICE, other, syn), wire.sends(CAROL, other)
    [shown] = wire.aftr.json(f"nat show sd0 ipv4 {SHARED} port {outside[1]} protocol udp")
    del shown["idle_seconds"]
    ends = {"ipv4": SHARED, "port": outside[1], "inside_ipv4": HOST[0], "inside_port": HOST[1]}
    equal(
        shown, {"subscriber": ALICE, "b4": ALICE, "protocol": "udp", "kind": "translated", "peers": 0, **ends}
    )
    contains(
        wire.aftr.sdaftr("nat show sd0").stdout,
        f"{ALICE} udp 10.0.0.2:5000 -> {SHARED}:{outside[1]} translated",
    )
    equal(wire.mappings("subscriber 2001:db8:3::/48"), [other])
    equal(wire.mappings("inside 10.0.0.3:6000"), [other, other])
    wire.refuses("nat flush sd0 protocol sctp", 1, "not tcp, udp, icmp, gre, esp")
    wire.refuses("nat flush sd0 subscriber", 1, "needs a value")
    equal(wire.aftr.json("nat flush sd0 inside 10.0.0.3"), {"flushed": 2})
    wire.receives(ALICE, outside)
    equal(wire.aftr.json("nat flush sd0"), {"flushed": 1})
    equal(wire.aftr.json("link show")[0]["mappings"], 0)


def test_many_mappings_are_listed_and_expire_under_traffic(wire):
    wire.aftr.set("max-mappings 20000 mapping-rate 20000")
    sent = flows(CAROL, 20000)
    before = kernel_megabytes()
    with wire.deaf():
        for packet in sent:
            wire.send(packet)
    equal(len(wire.mappings()), 20000)
    assert kernel_megabytes() - before < 10 or not frees_at_once()
    outside = wire.sends(ALICE, HOST, syn)
    with wire.traffic(tunnel(ALICE, tcp(HOST, SERVER)), tcp(SERVER, outside)):
        wire.aftr.set("udp-timeout 1")
        wait_for("the timers", lambda: wire.aftr.json("link show")[0]["mappings"] == 1)
    equal([name for name in wire.aftr.counters() if "." in name], [])


def test_a_reload_keeps_only_the_mappings_of_unchanged_rows(wire):
    alices, bobs, _ = (wire.sends(b4) for b4 in (ALICE, BOB, CAROL))
    wire.aftr.load(f"{ALICE},{SHARED},1000-1999\n{BOB},{SHARED},2000-2999,,,new-owner")
    equal(wire.aftr.json("link show")[0]["mappings"], 1)
    wire.receives(ALICE, alices)
    wire.passes_down(udp(SERVER, bobs), BOB)
    wire.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    wire.aftr.sdaftr(f"subscriber add sd0 {ALICE} {SHARED} 1000-1999")
    wire.passes_down(udp(SERVER, alices), ALICE)


def test_a_device_with_state_can_be_deleted_under_traffic(wire):
    wire.add_pool()
    with wire.traffic(*flows(ALICE, 5), *flows("2001:db8:100::1", 5), udp(SERVER, wire.sends(BOB))):
        for _ in range(3):
            wire.aftr.sdaftr("nat flush sd0")
            wait_for("new mappings", wire.mappings)
        wire.aftr.sdaftr("link del sd0")
    equal(wire.aftr.json("link show"), [])


ktap.main(NatWire)
