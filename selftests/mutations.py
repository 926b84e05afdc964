#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Damaged packets and netlink messages, by the thousand or by the million."""

import collections
import contextlib
import errno
import os
import random
import struct
import sys

from lib import ktap, mutate, requests
from lib.aftr import USES_FAST_PATH
from lib.exchanges import exchanges
from lib.netlink import COMMANDS, DUMP, Client, Refused, encode
from lib.taps import Taps, frame

SEED = int(os.environ.get("SDAFTR_SEED", 1))
PACKETS = int(os.environ.get("SDAFTR_PACKETS", 10_000_000 if ktap.IS_THOROUGH else 60_000))
MESSAGES = PACKETS // 10
ROUND = min(PACKETS // 12, 5000)

# Without these, the damage never got deep enough.
EXPECTED = """up down up.malformed down.malformed up.bad-checksum up.port-restricted up.fragment-timeout
    down.no-mapping datagram-reassembled tunnel-error echo-answered error-sent mapping-created alg-opened
    mss-clamped packet-fragmented request-passed b4-changed"""
ERRORS = "EINVAL ERANGE ENODEV ENOENT EEXIST E2BIG ENOMEM EADDRINUSE"


def damaged_exchanges(taps, rng, count):
    """`count` damaged packets, among the sound ones that lead up to them."""
    taps.refurnish()
    sound = exchanges(taps.client, taps.send)
    while count > 0:
        exchange = rng.choice(sound)
        first = rng.randrange(len(exchange)) * rng.getrandbits(1)
        yield from exchange[:first]
        for packet in exchange[first:]:
            yield mutate.packet(rng, packet) or b"E"
            count -= 1


def listen(taps):
    """Makes the module build its notices, and pass on requests."""
    Client(taps.cleanup, taps.aftr).join("monitor", "misses", "requests")


def send_linear(taps, rng, packets):
    for packet in packets:
        taps.send(packet)


def send_paged(taps, rng, packets):
    for packet in packets:
        dice = rng.getrandbits(24)
        taps.send_paged(packet, (dice & 63, dice >> 8 & 127, dice >> 16))


def send_cloned(taps, rng, packets):
    packets = list(packets)
    with taps.capture() as capture:
        send_linear(taps, rng, packets)
        for packet in packets[:100]:
            while (copy := capture.recvfrom(1 << 16))[1][0] != "linear" or copy[1][2] != 0:
                pass
            ktap.equal(copy[0], frame(packet))


def send_unchecked(taps, rng, packets):
    for packet in packets:
        (taps.send if packet[0] >> 4 == 6 else taps.send_directly)(packet)


def test_every_packet_is_accounted_for(taps):
    rng, rounds = random.Random(SEED), 0
    listen(taps)
    # The stack refuses some before the module sees them, and a quarter or so are sound.
    while (given := taps.given()) < PACKETS * 4 // 3:
        for send in (send_linear, send_paged, send_cloned, send_unchecked):
            send(taps, rng, damaged_exchanges(taps, rng, ROUND))
            rounds += 1
    taps.assert_all_accounted_for()
    print(f"# seed {SEED}: sent {rounds * ROUND} damaged packets; the module got {given} in all")
    print(f"# {taps.counters()}")
    ktap.equal(set(EXPECTED.split()) - taps.counters().keys(), set())
    ktap.equal(taps.fast_packets() > 0, USES_FAST_PATH)
    taps.assert_forwards()


def test_offloads_that_do_not_fit_the_packet(taps):
    """A virtual machine can claim any. Its aggregates count as several packets."""
    rng = random.Random(SEED)
    for _ in range(PACKETS // ROUND // 12):
        for packet in damaged_exchanges(taps, rng, ROUND):
            transport = 14 + 20 + 40 * (packet[0] >> 4 == 6)
            start, field = rng.choice((transport, transport, rng.randrange(120))), rng.choice((2, 6, 16))
            kind, size = rng.choice((0, 0, 1, 1, 3, 4, 5)), rng.choice((1, 8, 100, 1400))
            with contextlib.suppress(OSError):
                taps.send(
                    packet, struct.pack("=BBHHHH", rng.choice((0, 1, 1, 2)), kind, 0, size, start, field)
                )
    assert taps.counters()["up"] > 0 and taps.counters()["down"] > 0
    taps.assert_forwards()


def announces_a_huge_load(payload):
    """User-Mode Linux dies of the allocation. The topic `limits` has such loads."""
    header = encode({"row_count": 0})[:4]
    counts = (int.from_bytes(rest[:4], sys.byteorder) for rest in payload.split(header)[1:])
    return any(1 << 20 < count <= 1 << 25 for count in counts)


def send_damaged(client, rng, command, flags, values):
    """The name of the error, or "done"."""
    sound = encode({"ifindex": client.ifindex, **values})
    while announces_a_huge_load(payload := mutate.message(rng, sound)):
        pass
    number = client.number_of(command)
    if rng.randrange(50) == 0:
        number, flags = rng.randrange(len(COMMANDS) + 2), rng.choice((0, DUMP))
    client.send(client.family, flags, number, payload)
    try:
        collections.deque(client.replies(), 0)
    except Refused as refused:
        # Generic netlink refuses an unknown command, and has no words for that.
        assert refused.errno == errno.EOPNOTSUPP or (
            refused.text and errno.errorcode[refused.errno] in ERRORS
        ), f"{command} {payload.hex()}: {refused}"
        return errno.errorcode[refused.errno]
    return "done"


def test_every_message_is_answered(taps):
    rng, outcomes, accepted = random.Random(SEED), collections.Counter(), set()
    listen(taps)
    while outcomes.total() < MESSAGES:
        taps.refurnish()
        traffic = exchanges(taps.client, taps.send)
        for _ in range(min(MESSAGES // 10, 500)):
            sample = rng.choice(requests.SAMPLES)
            victim = rng.randrange(len(sample))
            with contextlib.suppress(Refused):
                requests.send(taps.client, sample[:victim])
            outcomes[outcome := send_damaged(taps.client, rng, *sample[victim])] += 1
            if outcome == "done":
                accepted.add(sample[victim][0])
                with contextlib.suppress(Refused):
                    requests.send(taps.client, sample[victim + 1 :])
                if rng.randrange(4) == 0:
                    send_linear(taps, rng, rng.choice(traffic))
    print(f"# seed {SEED}: {outcomes.total()} damaged messages: {dict(outcomes)}")
    assert len(accepted) > 5 and outcomes["EINVAL"], accepted
    taps.assert_forwards()


ktap.main(Taps)
