#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Making devices, and keeping them apart."""

from lib import ktap
from lib.aftr import AFTR, POOL, Aftr
from lib.ktap import contains, equal
from lib.netlink import Client
from lib.packets import (
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    SERVER,
    SHARED,
    STRANGER,
    TABLE,
    Wire,
    tunnel,
)

UP, DOWN = udp((SHARED, 1500), SERVER), udp(SERVER, (SHARED, 1500))
OTHER_AFTR = "2001:db8:aaaa::2"


def assert_forwards(wire):
    wire.passes_up(ALICE, UP)
    wire.passes_down(DOWN, ALICE)


def test_ip_link_can_make_a_device(wire):
    wire.aftr.ip(f"link del sd0\nlink add sd0 up type sdaftr\nroute add {POOL} dev sd0")
    equal(wire.aftr.json("link show")[0]["local"], None)
    wire.aftr.set(f"local {AFTR}")
    wire.aftr.load(TABLE)
    assert_forwards(wire)


def test_devices_of_one_namespace_stay_apart(wire):
    wire.aftr.sdaftr(f"link add sd1 local {OTHER_AFTR}")
    wire.cleanup.callback(wire.aftr.sdaftr, "link del sd1")
    wire.aftr.sdaftr(f"subscriber add sd1 {STRANGER} 192.0.2.200 all")
    wire.aftr.ip("link set sd1 up\nroute add 192.0.2.200 dev sd1")
    wire.passes_up(STRANGER, udp(("192.0.2.200", 1), SERVER), OTHER_AFTR)
    wire.passes_down(udp(SERVER, ("192.0.2.200", 1)), STRANGER, OTHER_AFTR)
    wire.expect(tunnel(ALICE, UP, OTHER_AFTR))
    assert_forwards(wire)
    equal(wire.aftr.counters("sd1"), {"up": 1, "down": 1, "up.unknown-b4": 1})
    equal(wire.aftr.counters(), {"up": 1, "down": 1})

    for command in (f"link set sd1 local {AFTR}", f"subscriber add sd1 ::1 192.0.2.1 all aftr {AFTR}"):
        contains(wire.aftr.sdaftr(command, status=2).stderr, f"another sdaftr device has {AFTR}")


def test_a_refused_device_is_not_left_behind(wire):
    wire.aftr.sdaftr(f"link add sd1 local {AFTR}", status=2)
    contains(wire.aftr.sdaftr(f"link add sd0 local {OTHER_AFTR}", status=2).stderr, "sd0 already exists")
    equal([(link["device"], link["local"]) for link in wire.aftr.json("link show")], [("sd0", AFTR)])


def test_namespaces_stay_apart(wire):
    other = Aftr(wire.cleanup, "other")
    other.make_device(f"{BOB},{SHARED},all")
    assert_forwards(wire)
    equal(other.counters(), {})


def test_a_load_does_not_outlive_its_device(wire):
    client = Client(wire.cleanup, wire.aftr)
    client.call("load-begin", row_count=0)
    wire.aftr.ip(f"link del sd0\nlink add sd0 index {client.ifindex} type sdaftr")
    contains(client.refusal("load-commit").text, "no load")


ktap.main(Wire)
