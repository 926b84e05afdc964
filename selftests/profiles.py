#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Tiers of service: who gets which profile, and its quotas and marks."""

import time

from lib import ktap
from lib.aftr import AFTR, USES_FAST_PATH
from lib.daemon import scratch
from lib.ktap import contains, equal
from lib.namespace import run
from lib.nat import ALLOWED, HOST, POOLED, NatWire
from lib.nodes import pooled
from lib.packets import Tunnelled, forwarded, udp
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, TABLE, WHOLE, tunnel

UP, DOWN = udp((SHARED, 1500), SERVER), udp(SERVER, (SHARED, 1500))
AF11, EF, ECT = 10 << 2, 46 << 2, 2
TIERED = f"ipv6,ipv4,ports,profile\n{ALICE},{SHARED},1000-1999,gold\n{BOB},{SHARED},2000-2999,\n"


def give(wire, options, b4=ALICE):
    wire.aftr.sdaftr(f"profile add sd0 gold {options}")
    wire.aftr.sdaftr(f"subscriber set sd0 {b4} profile gold")


def profiles_of(wire, listing):
    return [item.get("profile") for item in wire.aftr.json(f"{listing} sd0")]


def passing(wire, *sent):
    return sum(map(len, wire.exchange(*sent)))


def test_commands(wire):
    wire.aftr.sdaftr("profile add sd0 gold max-mappings 9 rate-down 1.5gbit dscp af11")
    wire.aftr.sdaftr("profile set sd0 gold max-mappings none rate-up 10mbit")
    equal(wire.aftr.sdaftr("profile show sd0").stdout, "gold rate-up 10mbit rate-down 1500mbit dscp 10\n")
    [gold] = wire.aftr.json("profile show sd0 gold")
    equal((gold["rate_down"], gold["max_mappings"]), (1_500_000_000, None))
    wire.refuses("profile add sd0 gold", 2, "a profile gold already")
    wire.refuses("profile add sd0 none", 1, "none")
    wire.refuses("profile set sd0 gold rate-up 10", 1, "rate-up", "mbit")
    wire.refuses("profile set sd0 gold dscp 64", 1, "dscp")
    wire.refuses("profile set sd0 tin dscp 1", 1, "no profile", "tin")
    wire.aftr.sdaftr("profile del sd0 gold")
    equal(wire.aftr.json("profile show sd0"), [])


def test_an_unknown_name_and_a_profile_in_use_are_refused(wire):
    give(wire, "")
    wire.add_pool()
    before = wire.aftr.sdaftr("table show sd0").stdout
    for words in (f"subscriber set sd0 {BOB}", f"allow set sd0 {ALLOWED}", "allow add sd0 2001:db8:900::/40"):
        wire.refuses(f"{words} profile tin", 2, "no profile tin")
    contains(wire.aftr.load(TIERED.replace("gold", "tin"), status=1).stderr, "no profile", "tin", ALICE)
    equal(wire.aftr.sdaftr("table show sd0").stdout, before)
    wire.refuses("profile del sd0 gold", 2, f"in use by {ALICE}")
    wire.aftr.sdaftr(f"allow set sd0 {ALLOWED} profile gold")
    wire.aftr.sdaftr(f"subscriber set sd0 {ALICE} profile none")
    wire.refuses("profile del sd0 gold", 2, f"in use by {ALLOWED}")
    wire.aftr.sdaftr(f"allow del sd0 {ALLOWED}")
    wire.aftr.sdaftr("profile del sd0 gold")


def test_only_a_table_with_profiles_prints_and_digests_them(wire):
    def views():
        return [
            wire.aftr.sdaftr(words).stdout
            for words in ("table show sd0", "-j table show sd0", "table digest sd0")
        ]

    plain = views()
    wire.aftr.sdaftr("profile add sd0 gold")
    equal(views(), plain)
    assert "profile" not in "".join(plain)
    wire.aftr.load(TIERED)
    equal(profiles_of(wire, "table show"), ["gold", None])
    shown, _, digest = views()
    for text, is_same in ((shown, True), (TIERED.replace("gold", ""), False)):
        equal(run("sdaftr", "table", "digest", "--file", "-", text=text).stdout == digest, is_same)
    wire.aftr.load(TABLE)
    equal(views(), plain)
    wire.aftr.sdaftr("profile del sd0 gold")
    contains(wire.aftr.load(TIERED).stderr, "column profile is ignored")
    equal(run("sdaftr", "table", "digest", "--no-profiles", "--file", "-", text=TIERED).stdout, views()[2])


def test_the_quota_of_mappings_changes_at_once_and_ends_no_flow(wire):
    wire.aftr.set("max-mappings 1")
    give(wire, "max-mappings 3")
    ends = {(HOST[0], port): wire.sends(ALICE, (HOST[0], port)) for port in range(1, 4)}
    wire.is_out_of("up.mapping-quota", ALICE, udp(HOST, SERVER))
    wire.sends(BOB)
    wire.is_out_of("up.mapping-quota", BOB, udp((HOST[0], 1), SERVER))
    for change in (
        lambda: wire.aftr.sdaftr("profile set sd0 gold max-mappings 2"),
        lambda: wire.aftr.sdaftr(f"subscriber set sd0 {ALICE} profile none"),
        lambda: wire.aftr.load(TIERED),
    ):
        change()
        wire.is_out_of("up.mapping-quota", ALICE, udp(HOST, SERVER))
        for inside, public in ends.items():
            wire.receives(ALICE, public, inside)
    wire.aftr.sdaftr("profile set sd0 gold max-mappings 4")
    wire.sends(ALICE)


def test_the_longest_allowed_prefix_gives_the_pool_its_quota_of_blocks(wire):
    wire.add_pool("block-size 64 max-blocks 1")
    wire.aftr.sdaftr("profile add sd0 gold max-blocks 2")
    wire.aftr.sdaftr("allow add sd0 2001:db8:100:200::/56 profile gold")

    def opens(b4, ports):
        return len(wire.exchange(*(tunnel(b4, udp((HOST[0], port), SERVER)) for port in ports)).inet)

    equal([opens(pooled(number), range(1, 200)) for number in (1, 2)], [64, 128])
    equal(sorted(map(str, profiles_of(wire, "pool blocks"))), ["None", "gold", "gold"])
    wire.aftr.sdaftr(f"allow set sd0 {ALLOWED} profile gold")
    wire.aftr.sdaftr("allow set sd0 2001:db8:100:200::/56 profile none")
    equal([opens(pooled(number), range(1, 200)) for number in (1, 2)], [128, 128])
    equal({block["ipv4"] for block in wire.aftr.json("pool blocks sd0")}, {POOLED})


def test_the_quota_of_reservations(wire):
    wire.aftr.set("max-reservations 0")
    give(wire, "max-reservations 2")
    for port in (1001, 1002):
        wire.aftr.sdaftr(f"reserve add sd0 {ALICE} udp {SHARED} {port}")
    wire.refuses(f"reserve add sd0 {ALICE} tcp {SHARED} 1003", 2, "at most 2 reservations")
    wire.refuses(f"reserve add sd0 {BOB} tcp {SHARED} 2003", 2, "at most 0")
    wire.aftr.sdaftr(f"reserve del sd0 {ALICE} udp {SHARED} 1001")
    wire.aftr.sdaftr(f"reserve add sd0 {ALICE} tcp {SHARED} 1003")
    wire.aftr.sdaftr(f"subscriber set sd0 {ALICE} profile none")
    equal(len(wire.aftr.json("reserve show sd0")), 2)


def test_marks(wire):
    give(wire, "dscp af11")
    wire.aftr.sdaftr(f"subscriber set sd0 {BOB} profile gold")
    public = wire.exchange(tunnel(BOB, udp(HOST, SERVER))).inet[0][20:22]
    public = SHARED, int.from_bytes(public)
    for b4, inside, outside in ((ALICE, (SHARED, 1500), (SHARED, 1500)), (BOB, HOST, public)):
        for _ in range(2):
            before = wire.aftr.fast_packets()
            wire.expect(
                tunnel(b4, udp(inside, SERVER, tos=EF | ECT)),
                udp(SERVER, outside, tos=EF | ECT),
                inet=[forwarded(udp(outside, SERVER, tos=AF11 | ECT))],
                access=[
                    Tunnelled(
                        AFTR, b4, forwarded(udp(SERVER, inside, tos=EF | ECT)), traffic_class=AF11 | ECT
                    )
                ],
            )
        equal(wire.aftr.fast_packets(), tuple(count + USES_FAST_PATH for count in before))
    wire.passes_up(CAROL, udp((WHOLE, 9), SERVER, tos=EF))
    wire.aftr.sdaftr("profile set sd0 gold dscp none")
    wire.passes_up(ALICE, udp((SHARED, 1500), SERVER, tos=EF))


def test_a_rate_holds_for_all_rows_of_one_subscriber_each_way(wire):
    give(wire, "rate-up 8kbit rate-down 8kbit")
    wire.aftr.sdaftr(f"subscriber add sd0 {ALICE} 192.0.2.9 all")
    wire.aftr.sdaftr(f"subscriber set sd0 {BOB} profile gold")
    # One such packet takes 1.4 s of the rate.
    data, start = bytes(1400), time.monotonic()
    for ends in ([(SHARED, 1500), ("192.0.2.9", 9)], [(SHARED, 2500)] * 2):
        b4 = BOB if ends[0][1] == 2500 else ALICE
        with wire.aftr.counting({"up": 1, "down": 1, "up.over-rate": 9, "down.over-rate": 9}):
            ups, downs = (
                [tunnel(b4, udp(end, SERVER, data)) for end in ends],
                [udp(SERVER, end, data) for end in ends],
            )
            equal(passing(wire, *(ups + downs) * 5), 2)
    ktap.wait_for("the debt to be paid", lambda: passing(wire, DOWN))
    assert time.monotonic() - start > 1
    wire.aftr.sdaftr("profile set sd0 gold rate-up 1gbit rate-down none")
    equal(passing(wire, *[tunnel(ALICE, UP), DOWN] * 50), 100)


def test_a_configuration_owns_the_profiles(wire):
    folder = scratch(wire.cleanup)
    (folder / "table.csv").write_text(TIERED)

    def apply(allow, profiles, status=0):
        device = f'[device.sd0]\nlocal = "{AFTR}"\nmode = "compat"\ntable = "table.csv"\nallow = "{allow}"\n'
        (folder / "sdaftr.toml").write_text(device + profiles)
        return wire.aftr.sdaftr("apply", folder / "sdaftr.toml", status=status)

    gold, tin = "[device.sd0.profile.gold]\nmax-mappings = 5\n", "[device.sd0.profile.tin]\n"
    public = wire.sends(ALICE)
    apply(f"{ALLOWED} profile tin", gold + tin)
    equal((profiles_of(wire, "table show"), profiles_of(wire, "allow show")), (["gold", None], ["tin"]))
    contains(apply(f"{ALLOWED} profile tin", gold, status=1).stderr, "no profile", "tin")
    contains(apply(ALLOWED, tin, status=1).stderr, "gold")
    apply(ALLOWED, gold.replace("5", "7"))
    equal(wire.aftr.sdaftr("profile show sd0").stdout, "gold max-mappings 7\n")
    wire.receives(ALICE, public)


ktap.main(NatWire)
