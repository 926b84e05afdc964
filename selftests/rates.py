#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Real TCP against a profile's rates. The hosts send aggregates, unless a test says otherwise."""

import contextlib
import select
import socket
import time

from lib import ktap
from lib.aftr import USES_FAST_PATH
from lib.cpe import Network
from lib.ktap import equal

RATE, WARM_UP, SECONDS = 8_000_000, 1, 6


def share_of_the_rate(network, host, is_up, connections=1):
    """The payload that arrives, as a percentage of the rate. Headers take about 4 more."""
    with contextlib.ExitStack() as stack:
        pairs = [stack.enter_context(network.connection(host))[:2] for _ in range(connections)]
        senders, receivers = zip(*(pair if is_up else pair[::-1] for pair in pairs), strict=True)
        for end in senders:
            end.setblocking(False)
            # What is still unsent at the end must not go on into the next test.
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, 0, 0, 0, 0, 0, 0, 0]))
        start, received, data = time.monotonic() + WARM_UP, 0, bytes(1 << 16)
        while (now := time.monotonic()) < start + SECONDS:
            readable, writable, _ = select.select(receivers, senders, [], 0.01)
            for end in writable:
                with contextlib.suppress(BlockingIOError):
                    end.send(data)
            received += sum(len(end.recv(1 << 20)) for end in readable) * (now > start)
    return 100 * 8 * received / SECONDS / RATE


def check(network, subscriber, connections=1):
    network.aftr.sdaftr(f"profile add sd0 gold rate-up {RATE}bit rate-down {RATE}bit")
    network.aftr.sdaftr(f"subscriber set sd0 {subscriber.b4} profile gold")
    shares = [share_of_the_rate(network, subscriber.lan, is_up, connections) for is_up in (True, False)]
    print("# {:.0f}% up, {:.0f}% down".format(*shares))
    assert all(85 <= share <= 105 for share in shares), shares
    assert {"up.over-rate", "down.over-rate"} <= network.aftr.counters().keys()
    equal([count > 1000 for count in network.aftr.fast_packets()], [USES_FAST_PATH] * 2)


def test_one_connection(network):
    check(network, network.alice)


def test_four_connections_through_the_nat_without_aggregates(network):
    network.aftr.set("mode compat")
    network.bob.stop_translating()
    for host in (network.bob.lan, network.server):
        host.ip("link set eth0 gso_max_segs 1")
    check(network, network.bob, connections=4)


ktap.main(Network)
