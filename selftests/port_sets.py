#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Both edges of each kind of set, in both directions."""

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import equal
from lib.packets import (
    GRE,
    Tunnelled,
    forwarded,
    ipv4,
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    SERVER,
    SHARED,
    WHOLE,
    Wire,
    tunnel,
)


def check(wire, b4, inside, outside, address=SHARED):
    """The ports inside are the B4's in both directions, and those outside are not."""
    up = {port: udp((address, port), SERVER) for port in inside + outside}
    down = {port: udp(SERVER, (address, port)) for port in inside + outside}
    seen = wire.exchange(*(tunnel(b4, packet) for packet in up.values()))
    equal(seen.inet, [forwarded(up[port]) for port in inside])
    seen = [packet for packet in wire.exchange(*down.values()).access if packet.destination == b4]
    equal(seen, [Tunnelled(AFTR, b4, forwarded(down[port])) for port in inside])


def check_alone(wire, ports, inside, outside):
    wire.aftr.load(f"{ALICE},{SHARED},{ports}")
    check(wire, ALICE, inside, outside)


def test_range(wire):
    check_alone(wire, "1000-1999", [1000, 1999], [0, 999, 2000, 65535])
    check_alone(wire, "0-0", [0], [1, 65535])
    check_alone(wire, "65535-65535", [65535], [0, 65534])


def test_all(wire):
    for spelling in ("all", "psid=0/0", "0-65535", "mask=0/0"):
        check_alone(wire, spelling, [0, 1, 65535], [])
        wire.passes_down(ipv4(SERVER[0], SHARED, GRE, bytes(8)), ALICE)


def test_psid(wire):
    check_alone(wire, "psid=52/8", [13312, 13567], [1232, 13311, 13568])
    check_alone(wire, "psid=7850/16", [7850], [7849, 7851])


def test_psid_with_an_offset(wire):
    check_alone(wire, "psid=52/8/6", [1232, 1235, 2256, 64720, 64723], [208, 211, 1231, 1236, 13312, 64724])
    check_alone(wire, "psid=0/0/6", [1024, 65535], [0, 1023])


def test_mask(wire):
    inside, outside = [16928, 16959, 16992, 63328, 63359], [16927, 16960, 63327, 63360]
    check_alone(wire, "mask=0x4aa0/0x4220", inside, outside)


def test_kinds_mix_on_one_address(wire):
    subscribers = {
        "0-1023": [0, 208, 1023],
        "psid=52/8/6": [1232, 2259, 64723],
        "mask=0x8300/0x8100": [33024, 33279, 65023],
        "psid=7/8": [1792, 2047],
        "1236-1236": [1236],
    }
    wire.aftr.load("".join(f"2001:db8::{n},{SHARED},{ports}\n" for n, ports in enumerate(subscribers, 1)))
    everything = [port for ports in subscribers.values() for port in ports] + [1024, 1237, 65535]
    for n, ports in enumerate(subscribers.values(), 1):
        check(wire, f"2001:db8::{n}", ports, [port for port in everything if port not in ports])


def test_a_b4_has_several_rows(wire):
    wire.aftr.load(f"""{ALICE},{SHARED},1000-1999
        {BOB},{SHARED},2000-2999
        {ALICE},{SHARED},psid=52/8
        {ALICE},{WHOLE},5000-5999""")
    check(wire, ALICE, [1000, 1999, 13312, 13567], [2000, 5000])
    check(wire, ALICE, [5000, 5999], [1000], WHOLE)


ktap.main(Wire)
