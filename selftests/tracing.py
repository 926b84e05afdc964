#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""`sdaftr trace`, `sdaftr top` and `sdaftr monitor --tables`."""

import json
import os
import select
import termios

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, POOLED, Monitor, NatWire
from lib.packets import udp
from lib.wire import ALICE, BOB, SERVER, SHARED, STRANGER, TABLE, tunnel

DAVE = "2001:db8:100:100::b4"


def words(source, destination, more=""):
    return f"trace sd0 udp {source[0]}:{source[1]} {destination[0]}:{destination[1]} {more}"


def members(trace, *names):
    return tuple(trace[name] for name in names)


def test_a_trace_names_the_counter_that_the_packet_then_hits(wire):
    wire.aftr.set("mode strict df reject")
    for b4, source, destination, size, reason, reply in [
        (ALICE, (SHARED, 1000), SERVER, 64, None, None),
        (ALICE, (SHARED, 2000), SERVER, 64, "port-restricted", "port-restricted"),
        (ALICE, HOST, SERVER, 64, "wrong-source", "prohibited"),
        (ALICE, (SHARED, 1000), ("224.0.0.1", 1), 64, "forbidden-address", None),
        (STRANGER, (SHARED, 1000), SERVER, 64, "unknown-b4", None),
        (None, SERVER, (SHARED, 2000), 1460, None, None),
        (None, SERVER, (SHARED, 2000), 1461, "too-big", "fragmentation-needed"),
        (None, SERVER, (SHARED, 3000), 64, "no-owner", None),
    ]:
        way, packet = "up" if b4 else "down", udp(source, destination, bytes(size - 28))
        with wire.aftr.counting(
            {f"{way}.{reason}" if reason else way: 1} | ({"error-sent": 1} if reply else {})
        ):
            trace = wire.aftr.json(words(source, destination, f"length {size}" + (f" b4 {b4}" if b4 else "")))
            wire.exchange(tunnel(b4, packet) if b4 else packet)
        equal(members(trace, "verdict", "reason", "reply"), ("drop" if reason else "forward", reason, reply))


def test_a_trace_makes_no_state(wire):
    wire.add_pool()
    traces = [wire.aftr.json(words(HOST, SERVER, f"b4 {b4}")) for b4 in (ALICE, DAVE)]
    equal(
        [members(t, "verdict", "translated_ipv4") for t in traces],
        [("translate", SHARED), ("translate", None)],
    )
    equal((wire.mappings(), wire.aftr.json("pool blocks sd0"), wire.aftr.counters()), ([], [], {}))
    outside = wire.sends(DAVE)
    equal(
        members(wire.aftr.json(words(HOST, SERVER, f"b4 {DAVE}")), "translated_ipv4", "translated_port"),
        outside,
    )
    equal(
        members(wire.aftr.json(words(SERVER, outside)), "translated_ipv4", "translated_port", "b4"),
        (*HOST, DAVE),
    )
    contains(
        wire.aftr.sdaftr(words(SERVER, (POOLED, outside[1] ^ 1))).stdout, "drop, no-mapping", "of the pool"
    )


def test_a_trace_in_words(wire):
    equal(
        wire.aftr.sdaftr(f"trace sd0 icmp {SERVER[0]} {SHARED}:2000 length 1500").stdout.splitlines(),
        [
            "downstream: forward",
            f"    row         {BOB} {SHARED} 2000-2999",
            f"    tunnel      from {AFTR} to {BOB}, in fragments",
            "    path        general",
        ],
    )
    for command, text in [
        (words((SHARED, 0), ("192.0.0.1", 0), f"b4 {BOB}"), "upstream: answer"),
        (words(HOST, SERVER, f"b4 {BOB} aftr ::9"), "upstream: ignore"),
        (words(HOST, SERVER, f"b4 {BOB} ttl 1"), "time-exceeded"),
        (words(HOST, SERVER, f"b4 {BOB} length 20"), "malformed"),
        (f"trace sd0 tcp {HOST[0]}:1 {SERVER[0]}:1 b4 {BOB} flags ack,fin", "drop, no-mapping"),
        (f"trace sd0 47 {SERVER[0]} {SHARED}", "drop, no-port"),
    ]:
        contains(wire.aftr.sdaftr(command).stdout, text)
    wire.refuses(f"trace sd0 tcp {SERVER[0]} {SHARED}:1", 1, "needs its port")
    wire.change(wire.aftr, f"route add unreachable {BOB}", f"route del unreachable {BOB}")
    equal(wire.aftr.json(words(SERVER, (SHARED, 2000)))["reason"], "no-route")
    wire.aftr.ip("link set sd0 down")
    equal(wire.aftr.json(words((SHARED, 2000), SERVER, f"b4 {BOB}"))["reason"], "device-down")


def traffic(wire):
    wire.aftr.load(TABLE.replace("2000-2999", "2000-2999,,,cust-2"))
    up = udp((SHARED, 1000), SERVER)
    return wire.traffic(tunnel(ALICE, up), udp(SERVER, (SHARED, 2000), bytes(972)), tunnel(STRANGER, up))


def test_top_ranks_subscribers(wire):
    with traffic(wire):
        frames = wire.aftr.sdaftr("-j top --count 2 --interval 2").stdout.splitlines()
    frame = json.loads(frames[1])
    [device], [bob, alice] = frame["devices"], frame["subscribers"]
    equal((bob["id"], bob["upstream_bits"], alice["ipv6"], alice["downstream_bits"]), ("cust-2", 0, ALICE, 0))
    down = device["downstream"]
    assert abs(down["bits"] / 8000 - down["packets"]) <= 1 and 0.5 < bob["downstream_bits"] / down["bits"] < 2
    equal(list(device["upstream"]["drops"]), ["unknown-b4"])


def test_top_draws_on_a_terminal_and_restores_it(wire):
    ours, theirs = os.openpty()
    for end in (ours, theirs):
        wire.cleanup.callback(os.close, end)
    termios.tcsetwinsize(theirs, (24, 100))
    before, screen = termios.tcgetattr(theirs), bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 4096))
        return text in screen

    with traffic(wire):
        top = wire.aftr.start(
            wire.cleanup, "sdaftr", "top", stdin=theirs, stdout=theirs, start_new_session=True
        )
        wait_for("the busiest subscriber", lambda: shows(b"cust-2") and shows(b"unknown-b4"))
    os.write(ours, b"q")
    wait_for("the old screen", lambda: shows(b"\x1b[?1049l"))
    equal((top.wait(60), termios.tcgetattr(theirs)), (0, before))


def test_the_monitor_can_follow_tables(wire):
    monitor = Monitor(wire.cleanup, wire.aftr, "monitor", "--tables")
    wire.aftr.sdaftr(f"subscriber add sd0 ::5 {SHARED} 5-5 id x")
    wire.aftr.sdaftr("subscriber del sd0 ::5")
    wire.aftr.sdaftr("table add sd0 -", text="".join(f"::6,192.0.2.6,{n}-{n}\n" for n in range(4097)))
    wire.aftr.ip(f"link set sd0 netns {wire.wire.name}")
    wire.wire.ip(f"link set sd0 netns {wire.aftr.name}")
    lines = [f"row-{verb} ::5 {SHARED} 5-5 id x" for verb in ("added", "removed")]
    for line in [*lines, "table-changed", "device-left", "table-changed"]:
        equal(monitor.line().split(" ", 1)[1], f"sd0 {line}\n")


ktap.main(NatWire)
