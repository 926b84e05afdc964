#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What the operator is told about a subscriber, or a device, that does not work."""

from lib import ktap
from lib.aftr import AFTR, POOL
from lib.ktap import contains, equal
from lib.packets import (
    TCP,
    echo,
    tcp,
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    SERVER,
    SHARED,
    STRANGER,
    TABLE,
    WHOLE,
    Wire,
    tunnel,
)


def trouble(wire, b4):
    [row] = wire.aftr.json(f"subscriber show sd0 {b4}")
    refused = row["last_refused"]
    return row["recent_drops"], refused and [refused[key] for key in ("ipv4", "port", "protocol", "reason")]


def warnings(wire):
    return {warning["kind"]: warning["message"] for warning in wire.aftr.json("link show")[0]["warnings"]}


def test_drops_are_shown_by_reason_with_the_last_refused_source(wire):
    equal(trouble(wire, ALICE), ({}, None))
    sent = [udp((WHOLE, 1500), SERVER), udp((SHARED, 13312), SERVER), tcp((SHARED, 13313), SERVER)]
    wire.exchange(*(tunnel(ALICE, packet) for packet in sent), tunnel(BOB, echo(SHARED, SERVER[0], 77)))
    wire.exchange(tunnel(ALICE, udp((SHARED, 1500), SERVER, ttl=1)))
    drops = {"wrong-source": 1, "port-restricted": 2, "ttl-expired": 1}
    equal(trouble(wire, ALICE), (drops, [SHARED, 13313, TCP, "port-restricted"]))
    equal(trouble(wire, CAROL), ({}, None))
    shown = wire.aftr.sdaftr(f"subscriber show sd0 {BOB}").stdout
    contains(shown, "recent drops: port-restricted 1\n", f"last refused: {SHARED} ICMP identifier 77 (")


def test_a_new_owner_inherits_no_record(wire):
    wire.exchange(*(tunnel(b4, udp((SHARED, 9), SERVER)) for b4 in (ALICE, BOB)))
    wire.aftr.load(TABLE.replace("1000-1999", "1000-1999,,,next"))
    equal(trouble(wire, ALICE), ({}, None))
    equal(trouble(wire, BOB)[0], {"port-restricted": 1})


def test_a_sound_device_has_no_warnings(wire):
    equal(warnings(wire), {})
    assert "warning" not in wire.aftr.sdaftr("link show").stdout


def test_forwarding_off(wire):
    wire.aftr.sysctl({"ipv4.conf.sd0.forwarding": 0})
    contains(warnings(wire)["forwarding-off"], "net/ipv4/conf/sd0/forwarding=1")
    wire.aftr.sysctl({"ipv4.ip_forward": 0})
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv4.ip_forward": 1})
    contains(wire.aftr.sdaftr("link show").stdout, "warning: IPv4 forwarding is off", "net.ipv4.ip_forward=1")


def test_a_device_that_is_not_set_up(wire):
    wire.aftr.ip("link del sd0\nlink add sd0 type sdaftr")
    equal(list(warnings(wire)), ["device-down", "no-local-address"])


def test_an_aftr_address_that_is_not_assigned(wire):
    wire.aftr.ip(f"address del {AFTR}/128 dev sd0")
    contains(warnings(wire)["aftr-not-assigned"], f"ip address add {AFTR}/128 dev sd0")
    wire.change(wire.aftr, f"address add {AFTR}/128 dev lo", f"address del {AFTR}/128 dev lo")
    equal(warnings(wire), {})
    wire.aftr.sdaftr(f"subscriber add sd0 {STRANGER} 192.0.2.9 all aftr 2001:db8:aaaa::2")
    contains(warnings(wire)["aftr-not-assigned"], "2001:db8:aaaa::2")


def test_an_address_without_a_route_to_the_device(wire):
    wire.change(wire.aftr, f"route add blackhole {WHOLE}", f"route del {WHOLE}")
    contains(warnings(wire)["no-route"], f"address {WHOLE} has no route")
    wire.aftr.ip(f"route del {POOL}")
    contains(warnings(wire)["no-route"], f"address {SHARED} (and 1 more) has no route")
    wire.aftr.load("".join(f"{ALICE},198.18.{n >> 8}.{n & 255},all\n" for n in range(5000)))
    wire.aftr.ip("route add 198.18.0.0/20 dev sd0")
    contains(warnings(wire)["no-route"], "address 198.18.16.0 (and 903 more)")


ktap.main(Wire)
