#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Each allocation of each command and each packet fails in turn. Needs a kernel with fault injection."""

import contextlib
import errno
import itertools
import os
import socket
import struct
from pathlib import Path

from lib import ktap, requests
from lib.exchanges import exchanges
from lib.ktap import Skip, equal
from lib.netlink import ACK, NESTED, REQUEST, SPEC, Client, Refused, attribute, encode
from lib.taps import Taps

DEBUG = Path("/sys/kernel/debug")
TIMES = DEBUG / "failslab/times"
NEVER = 1_000_000
# kvrealloc() tries again after one failure, and for a large object once more.
BURSTS = (1, 2, 3)
# A lease that cannot be made, and a mapping that is left out, are answers and no refusals.
ANSWERING = ("lease-set", "state-add")


class FailingTaps(Taps):
    def reset(self):
        if not (DEBUG / "failslab").exists():
            raise Skip("needs CONFIG_FAILSLAB, CONFIG_FAIL_PAGE_ALLOC and debugfs")
        knobs = {
            DEBUG / allocator / name: "0"
            for allocator in ("failslab", "fail_page_alloc")
            for name in ("ignore-gfp-wait", "verbose")
        }
        # These rules hold for this task once its nth allocation has failed.
        knobs |= {TIMES: "0", DEBUG / "failslab/task-filter": "1", DEBUG / "failslab/probability": "100"}
        for knob, value in {**knobs, Path("/proc/thread-self/make-it-fail"): "1"}.items():
            self.cleanup.callback(knob.write_text, knob.read_text())
            knob.write_text(value)
        self.nth, self.times = (os.open(path, os.O_RDWR) for path in ("/proc/thread-self/fail-nth", TIMES))
        for file in (self.nth, self.times):
            self.cleanup.callback(os.close, file)
        super().reset()

    def failing(self, nth, call, *arguments, burst=1):
        """Fails `burst` allocations of the call from its nth on. Returns how many it made, up to that."""
        os.pwrite(self.nth, b"%d" % nth, 0)
        os.write(self.times, b"%d" % (burst if burst > 1 else 0))
        try:
            call(*arguments)
        except OSError as error:
            assert error.errno in (errno.ENOMEM, errno.ENOBUFS), error
        finally:
            os.write(self.times, b"0")
            left = int(os.pread(self.nth, 20, 0))
            os.pwrite(self.nth, b"0", 0)
        return nth - left


def outcome(client):
    """Netlink has answered by the time that a request is sent, unless it lacked the memory."""
    client.socket.setblocking(False)
    try:
        list(client.replies())
    except Refused as refused:
        assert refused.errno in (errno.ENOMEM, errno.ENOBUFS), refused
        return "unanswered" if "reply" in refused.text else "refused"
    except OSError as error:
        assert error.errno in (errno.EAGAIN, errno.ENOBUFS), error
        return "unanswered"
    return "done"


def attempt(taps, sample, index, nth, burst):
    """The outcome of a sample whose one request fails its nth allocation. None if it makes fewer."""
    with contextlib.ExitStack() as stack:
        client = Client(stack, taps.aftr)
        requests.send(client, sample[:index])
        command, flags, values = sample[index]
        message = (
            client.family,
            flags,
            client.number_of(command),
            encode({"ifindex": client.ifindex, **values}),
        )
        made = taps.failing(nth, client.send, *message, burst=burst)
        result = outcome(client)
        if result == "done":
            requests.send(client, sample[index + 1 :])
        return result if made == nth else None


def test_a_command_is_carried_out_whole_or_not_at_all(taps):
    named = {
        operation["name"] for operation in SPEC["operations"]["list"] if {"do", "dump"} & operation.keys()
    }
    equal({command for sample in requests.SAMPLES for command, *_ in sample}, named)
    Client(taps.cleanup, taps.aftr).join()
    old, failures = requests.state(taps.client), 0
    for sample in requests.SAMPLES:
        requests.send(taps.client, sample)
        new = now = requests.state(taps.client)
        for (index, (command, *_)), burst in itertools.product(enumerate(sample), BURSTS):
            # A sample that begins by setting options has made its change before its next request.
            before = new if index and sample[0][0] == "device-set" else old
            for nth in range(1, NEVER):
                if now != old:
                    taps.refurnish()
                result, now = attempt(taps, sample, index, nth, burst), requests.state(taps.client)
                allowed = {"refused": [before], "done": [new] + [old] * (command in ANSWERING)}.get(
                    result, [old, new]
                )
                assert now in allowed, (
                    f"{sample[index]} was {result} at allocation {nth}: {now}\nold: {old}\nnew: {new}"
                )
                if result is None:
                    equal(now, new)
                    break
                failures += 1
        if now != old:
            taps.refurnish()
    print(f"# {failures} failures")
    assert failures > 100
    taps.assert_forwards()


def test_a_device_is_made_whole_or_not_at_all(taps):
    new_link, exclusive_create, name, link_info, kind = 16, 0x600, 3, 18, 1
    body = bytes(16) + attribute(name, b"sd1\0") + attribute(link_info | NESTED, attribute(kind, b"sdaftr\0"))
    message = struct.pack("=IHHII", 16 + len(body), new_link, REQUEST | ACK | exclusive_create, 0, 0) + body

    def make(nth):
        with taps.aftr.socket(socket.AF_NETLINK, socket.SOCK_RAW) as route:
            route.setblocking(False)
            made, error = taps.failing(nth, route.send, message, burst=BURSTS[nth % 3]), None
            with contextlib.suppress(OSError):
                error = -struct.unpack_from("=i", route.recv(4096), 16)[0]
        exists = "sd1:" in taps.aftr.read("dev")
        assert error is None or exists == (error == 0), (nth, error)
        if exists:
            taps.aftr.ip("link del sd1")
        return made, exists

    total, exists = make(NEVER)
    # Most of them are the locks of a few long arrays.
    chosen = range(1, total + 1, 1 if ktap.IS_THOROUGH else 41)
    refused = sum(not make(nth)[1] for nth in chosen)
    print(f"# {refused} of {len(chosen)} failures among {total} allocations refused the device")
    assert exists and refused > len(chosen) / 2
    taps.assert_forwards()


def test_a_packet_is_forwarded_or_counted(taps):
    Client(taps.cleanup, taps.aftr).join("monitor", "misses", "requests")
    taps.defaults |= {"error_rate": 10**6, "device_error_rate": 10**6, "request_rate": 10**6}
    failures = 0
    for send, context in (
        (taps.send, contextlib.nullcontext),
        (lambda packet: taps.send_paged(packet, (0, 45, 70)), contextlib.nullcontext),
        (taps.send, taps.capture),
    ):
        with context():
            for nth in range(1, NEVER):
                before = failures
                # A failure can keep the next packets from their allocations, so they take turns.
                for turn in range(3):
                    taps.refurnish()
                    for exchange in exchanges(taps.client, taps.send):
                        taps.client.call("mapping-flush", mapping={"protocol": socket.IPPROTO_UDP})
                        for index, packet in enumerate(exchange):
                            failures += (
                                taps.failing(nth if index % 3 == turn else NEVER, send, packet) == nth
                                and index % 3 == turn
                            )
                if failures == before:
                    break
    taps.assert_all_accounted_for()
    print(f"# {failures} failures")
    assert {"up.no-memory", "down.no-memory", "answer-failed"} <= taps.counters().keys(), taps.counters()
    requests.strip(taps.client, taps.defaults)
    equal(requests.state(taps.client)["counts"], [0, 0, 0, 0])
    taps.assert_forwards()


ktap.main(FailingTaps)
