#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Two AFTRs get the same seeded packets. The one with the fast path must do just what the other does."""

import itertools
import os
import random

from lib import ktap, mutate, packets
from lib.aftr import AFTR
from lib.ktap import equal
from lib.packets import ACK, DESTINATION_OPTIONS, DF, ICMP, IPIP, SYN, changed, checksum, ipv6, tcp, udp
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, STRANGER, WHOLE, Wire, tunnel

SEED = int(os.environ.get("SDAFTR_SEED", 1))
ROUNDS = 2000 if ktap.IS_THOROUGH else 60
FRAGMENT = 44

SUBSCRIBERS = [(ALICE, SHARED, 1000), (BOB, SHARED, 2000), (CAROL, WHOLE, 0)]
OPTIONS = ["", "mss-clamp 1200 path-mtu 1400", "hairpin off mss-clamp auto"]


class Twins:
    def __init__(self, stack):
        self.general, self.fast = self.both = Wire(stack, "general-"), Wire(stack, "fast-")
        for wire in self.both:
            # The kernel's rate limits go by the clock, so its own errors are switched off.
            wire.aftr.nft("""table inet quiet {
                chain out {
                    type filter hook output priority 0
                    icmp type != echo-reply drop
                    icmpv6 type < 128 drop
                }
            }""")

    def reset(self):
        for wire in self.both:
            wire.reset()
            wire.aftr.set("error-rate 1000000 device-error-rate 1000000 reassembly-timeout 60")
        self.fast.aftr.start_fast_path()


def sometimes(rng, usual, *others):
    return rng.choice(others) if rng.randrange(12) == 0 else usual


def seeded_packet(rng):
    b4, address, first_port = rng.choice(SUBSCRIBERS)
    own = (
        sometimes(rng, address, "192.0.2.9"),
        sometimes(rng, first_port + rng.randrange(1000), 0, 999, 3000),
    )
    remote = (
        sometimes(rng, SERVER[0], "10.0.0.1", WHOLE, "127.0.0.1", "224.0.0.1", "0.0.0.0"),
        rng.choice((21, 443)),
    )
    data = rng.randbytes(sometimes(rng, rng.randrange(100), *range(1190, 1480)))
    header = {
        "ttl": sometimes(rng, 64, 0, 1, 2),
        "tos": rng.choice((0, rng.randrange(256))),
        "flags": rng.choice((DF, 0)),
        "ident": rng.randrange(1 << 16),
        "options": sometimes(rng, b"", b"\1\1\1\0"),
    }
    is_upstream = rng.getrandbits(1)
    ends = (own, remote) if is_upstream else (remote, own)
    mss = b"\2\4" + rng.randrange(500, 9000).to_bytes(2)
    packet = rng.choice((udp(*ends, data, **header), tcp(*ends, data, rng.choice((ACK, SYN)), mss, **header)))
    if is_upstream:
        b4, traffic_class = sometimes(rng, b4, STRANGER, BOB), rng.choice((packet[1], rng.randrange(256)))
        with_limit = ipv6(b4, AFTR, DESTINATION_OPTIONS, b"\4\0\4\1\4\1\1\0" + packet, traffic_class)
        packet = sometimes(rng, tunnel(b4, packet, traffic_class=traffic_class), with_limit)
    return (
        (mutate.packet(rng, packet) or packet)
        if rng.randrange(5) == 0
        else packet + sometimes(rng, b"", bytes(9))
    )


def without_choices(packet):
    """A packet without what the AFTR draws at random: flow labels, and identifiers of its own."""
    if len(packet) > 40 and packet[0] >> 4 == 6:
        packet = packet[:1] + bytes([packet[1] & 0xF0, 0, 0]) + packet[4:]
        if packet[6] == IPIP:
            return packet[:40] + without_choices(packet[40:])
        return packet[:44] + bytes(4) + without_choices(packet[48:]) if packet[6] == FRAGMENT else packet
    if len(packet) < 20 or checksum(packet[: packets.header_length(packet)]) != 0:
        return packet
    may_be_renumbered = packet[9] == ICMP or (not packet[6] & 0x40 and len(packet) > 576)
    return changed(packet, 4, bytes(2)) if may_be_renumbered else packet


def outcome(wire, sent):
    return [without_choices(packet) for side in wire.exchange_raw(*sent) for packet in side]


def test_the_same_bytes_counters_and_drops(twins):
    rng = random.Random(SEED)
    for options in OPTIONS:
        for wire in twins.both if options else ():
            wire.aftr.set(options)
        for _ in range(ROUNDS):
            sent = [seeded_packet(rng) for _ in range(50)]
            general, fast = (outcome(wire, sent) for wire in twins.both)
            for got, expected in itertools.zip_longest(fast, general):
                equal(got, expected)
    counters, fast_packets = twins.fast.aftr.counters(), twins.fast.aftr.fast_packets()
    print(f"# seed {SEED}: {fast_packets} on the fast path, of {counters}")
    equal(counters, twins.general.aftr.counters())
    for b4, *_ in SUBSCRIBERS:
        shown = [wire.aftr.json(f"subscriber show sd0 {b4}") for wire in twins.both]
        equal(*([rows[0][name] for name in ("upstream", "downstream", "drops")] for rows in shown))
    assert fast_packets[0] > counters["up"] * 0.7 and fast_packets[1] > counters["down"] * 0.7
    assert len(counters) > 12, "too few kinds of drop"


ktap.main(Twins)
