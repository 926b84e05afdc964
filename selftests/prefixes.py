#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Subscribers that are prefixes, and the B4 addresses that they use."""

from lib import ktap
from lib.fragments import ipv4_fragments, ipv6_fragments
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, NatWire
from lib.packets import SCTP, echo, udp, with_ports
from lib.wire import BOB, CAROL, INSIDE, SERVER, SHARED, TABLE, WHOLE, tunnel

PREFIX = "2001:db8:100:100::/56"
HOME, SECOND, THIRD = "2001:db8:100:100::1", "2001:db8:100:1ff::2", "2001:db8:100:180::3"
OWN = (SHARED, 1500)
ROW = f"{HOME}/56,{SHARED},1000-1999"


class PrefixWire(NatWire):
    def reset(self):
        super().reset()
        self.aftr.load(ROW)

    def is_at(self, b4):
        self.passes_down(with_ports(SCTP)(SERVER, OWN), b4)

    def moves_to(self, b4):
        self.passes_up(b4, udp(OWN, SERVER))
        self.is_at(b4)

    def cannot_move_to(self, b4):
        self.drops("up.softwire-limit", tunnel(b4, udp(OWN, SERVER)))


def move(event, b4, old):
    return {"event": event, "ipv6": PREFIX, "b4": b4, "old_b4": old}


def test_return_traffic_follows_the_b4_at_a_limited_rate(wire):
    monitor = wire.monitor()
    wire.is_at(HOME)
    wire.moves_to(SECOND)
    wire.cannot_move_to(THIRD)
    wire.is_at(SECOND)
    wire.drops(
        "up.unknown-b4",
        *(tunnel(b4, udp(OWN, SERVER)) for b4 in ("2001:db8:100:200::1", "2001:db8:100:ff::1")),
    )
    equal(
        [monitor.event(), monitor.event()],
        [move("b4-changed", SECOND, HOME), move("b4-refused", THIRD, SECOND)],
    )
    equal(wire.aftr.json(f"subscriber show sd0 {THIRD}")[0]["softwires"], [SECOND])
    equal(wire.aftr.sdaftr("table show sd0").stdout.splitlines()[1:], [ROW])
    wire.aftr.set("migrate-interval 1")
    wait_for("the interval", lambda: wire.exchange(tunnel(THIRD, udp(OWN, SERVER))).inet)
    wire.is_at(THIRD)


def test_the_written_address_can_always_take_the_softwire_back(wire):
    wire.moves_to(SECOND)
    wire.moves_to(HOME)
    wire.cannot_move_to(SECOND)


def test_only_a_valid_packet_moves_it(wire):
    wire.aftr.set("mode strict")
    invalid = [
        udp((SHARED, 9), SERVER),
        udp(HOST, SERVER),
        udp(OWN, ("224.0.0.1", 9)),
        udp(OWN, SERVER, ttl=1),
    ]
    invalid += [echo(SHARED, INSIDE, 1500), ipv4_fragments(udp(OWN, SERVER, bytes(99)), 48)[0]]
    equal(wire.exchange(*(tunnel(SECOND, packet) for packet in invalid)).inet, [])
    wire.is_at(HOME)
    wire.moves_to(THIRD)


def test_a_row_without_host_bits_learns_its_address(wire):
    wire.aftr.load(f"{PREFIX},{SHARED},1000-1999")
    monitor = wire.monitor()
    wire.drops("down.no-b4-address", udp(SERVER, OWN))
    wire.moves_to(SECOND)
    wire.moves_to(THIRD)
    wire.cannot_move_to(SECOND)
    equal(
        [monitor.event(), monitor.event()],
        [move("b4-changed", SECOND, None), move("b4-changed", THIRD, SECOND)],
    )


def test_a_psid_row_starts_at_the_address_of_rfc_7596(wire):
    wire.aftr.load(f"{PREFIX},{SHARED},psid=1/6")
    wire.is_at("2001:db8:100:100:0:c000:201:1")
    contains(wire.aftr.sdaftr("table show sd0").stdout, f"{PREFIX},{SHARED},psid=1/6")


def test_mappings_and_quotas_belong_to_the_prefix(wire):
    wire.aftr.load(TABLE)
    wire.add_pool("max-mappings 1")
    for table in (TABLE, ROW):
        wire.aftr.load(table)
        outside = wire.sends(HOME)
        equal(wire.sends(SECOND), outside)
        wire.receives(SECOND, outside)
        wire.is_out_of("up.mapping-quota", SECOND, udp((HOST[0], 9), SERVER))
        wire.drops("up.softwire-limit", tunnel(THIRD, udp(HOST, SERVER)))


def test_several_softwires(wire):
    wire.aftr.set("max-softwires 2")
    outsides = {b4: wire.sends(b4) for b4 in (HOME, SECOND)}
    for b4, outside in outsides.items():
        wire.receives(b4, outside)
    equal(wire.aftr.json("subscriber show sd0")[0]["softwires"], [SECOND, HOME])
    equal(wire.sends(THIRD), outsides[HOME])
    wire.cannot_move_to("2001:db8:100:100::4")


def test_a_reservation_outlives_its_softwire(wire):
    wire.aftr.set("max-softwires 2")
    wire.aftr.sdaftr(f"reserve add sd0 {HOME} udp {SHARED} 1500 to {HOST[0]}:{HOST[1]}")
    assert wire.sends(SECOND) != OWN
    wire.aftr.set("max-softwires 1")
    wire.receives(SECOND, OWN)
    equal((wire.sends(SECOND), wire.mappings()), (OWN, [HOST]))


def test_two_derived_addresses_cannot_take_turns(wire):
    wire.aftr.load(f"{PREFIX},{SHARED},psid=1/6\n{PREFIX},{SHARED},psid=2/6")
    wire.moves_to(SECOND)
    wire.moves_to("2001:db8:100:100:0:c000:201:1")
    wire.drops("up.softwire-limit", tunnel("2001:db8:100:100:0:c000:201:2", udp((SHARED, 2500), SERVER)))


def test_the_learned_address_stays_with_its_owner(wire):
    wire.moves_to(SECOND)
    wire.aftr.load(f"{ROW}\n{HOME}/56,{WHOLE},all")
    wire.aftr.sdaftr(f"subscriber add sd0 {HOME}/56 192.0.2.4 all")
    for address in (SHARED, WHOLE, "192.0.2.4"):
        wire.passes_down(udp(SERVER, (address, 1500)), SECOND)
    wire.sends(SECOND)
    wire.aftr.sdaftr(f"reserve add sd0 {PREFIX} tcp {SHARED} 1500 to {HOST[0]}")
    wire.aftr.load(f"{ROW},,,someone-else")
    wire.is_at(HOME)
    equal(wire.mappings(), [])
    wire.moves_to(THIRD)


def test_a_prefix_row_holds_no_other_subscriber(wire):
    for other in (SECOND, f"{SECOND}/56", f"{HOME}/64", "2001:db8::/32"):
        wire.refuses(f"subscriber add sd0 {other} {WHOLE} all", 2, "holds another subscriber")
        contains(wire.aftr.load(f"{ROW}\n{other},{WHOLE},all", status=1).stderr, "line 1", "line 2")
    wire.add_pool()
    wire.sends(HOME), wire.sends("2001:db8:100::1")
    for length in (48, 128):
        wire.refuses(f"subscriber del sd0 {HOME}/{length}", 2, "no such row")
    equal(len(wire.mappings()), 2)
    wire.aftr.sdaftr(f"subscriber del sd0 {PREFIX}")
    wire.drops("down.no-owner", udp(SERVER, OWN))


def test_a_block_shuts_a_prefix_out_and_can_be_undone(wire):
    wire.aftr.load(f"{ROW}\n{BOB},{SHARED},2000-2999\n{CAROL},{WHOLE},all")
    outside = wire.sends(HOME)
    wire.refuses(f"subscriber block sd0 {HOME}", 2, f"only a part of {PREFIX}")
    for prefix in (PREFIX, BOB):
        wire.aftr.sdaftr(f"subscriber block sd0 {prefix}")
    sent = [tunnel(b4, udp(HOST, SERVER)) for b4 in (HOME, SECOND)] + [
        tunnel(BOB, udp((SHARED, 2000), SERVER))
    ]
    sent += [tunnel(BOB, echo(SHARED, INSIDE, 2000)), ipv6_fragments(sent[0], 16)[0]]
    wire.drops("up.blocked", *sent)
    wire.drops("down.blocked", udp(SERVER, outside), udp(SERVER, (SHARED, 2000)))
    wire.sends(CAROL)
    equal([row["blocked"] for row in wire.aftr.json("subscriber show sd0")], [True, False, True])
    equal(wire.aftr.json("subscriber blocked sd0"), [{"prefix": BOB}, {"prefix": PREFIX}])
    wire.aftr.sdaftr(f"subscriber unblock sd0 {HOME}/56")
    wire.receives(HOME, outside)
    wire.refuses(f"subscriber unblock sd0 {PREFIX}", 2, "does not have")


ktap.main(PrefixWire)
