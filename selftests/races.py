#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Commands, packets and the end of a device, all at once. Each ends in the old state or the new."""

import contextlib
import errno
import itertools
import multiprocessing
import os
import select
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lib import ktap, requests
from lib.aftr import AFTR, POOL
from lib.daemon import scratch
from lib.fragments import ipv4_fragments, ipv6_fragments
from lib.ktap import Skip, contains, equal, wait_for
from lib.namespace import Namespace, run
from lib.nat import HOST, syn
from lib.netlink import DUMP, DUMP_INTERRUPTED, Client, Refused, decode
from lib.packets import udp
from lib.requests import NEW_ROWS, POOLED_B4, ROWS, SAMPLES, load, one
from lib.tables import crowd, frees_at_once, kernel_megabytes
from lib.wire import ALICE, BOB, SERVER, SHARED, STRANGER, Wire, tunnel

ROUNDS = 100 if ktap.IS_THOROUGH else 10
UP, DOWN = udp((SHARED, 1500), SERVER), udp(SERVER, (SHARED, 1500))
LARGE = udp(HOST, SERVER, bytes(2000), flags=0)
MIXED = [
    tunnel(ALICE, UP),
    DOWN,
    *(tunnel(b4, build(HOST, SERVER)) for b4 in (BOB, POOLED_B4) for build in (udp, syn)),
    tunnel(BOB, syn(HOST, (SERVER[0], 21))),
    syn(SERVER, (SHARED, 2080)),
    tunnel(STRANGER, UP),
    *ipv6_fragments(tunnel(BOB, LARGE), 1232),
    ipv4_fragments(udp(SERVER, (SHARED, 1500), bytes(2000)), 1480)[0],
]


def filler(salt):
    return [
        {"ipv6": f"2001:db8:f{salt}::{n + 1:x}", "ipv4": f"198.18.0.{n // 60}", "psid": n % 60, "psid_len": 6}
        for n in range(600)
    ]


def keys(rows):
    return {(row["ipv6"], row["ipv4"]) for row in rows}


TABLES = [ROWS + filler(salt) for salt in (1, 2)]
PAIR = [{**row, "dynamic": True} for row in NEW_ROWS]


class Racetrack(Wire):
    def reset(self):
        if "sd0:" in self.aftr.read("dev"):
            self.aftr.ip("link del sd0")
        self.make_device()
        self.exchange_raw()

    def make_device(self):
        # With one index, the workers go on with each new device.
        self.aftr.ip(f"""link add sd0 index 100 up type sdaftr
            address add {AFTR}/128 dev sd0
            route add {POOL} dev sd0""")
        with contextlib.ExitStack() as stack:
            requests.furnish(Client(stack, self.aftr))

    def wait_until_busy(self):
        with contextlib.ExitStack() as stack:
            client = Client(stack, self.aftr)
            wait_for("forwarding", lambda: client.call("device-get")[0]["downstream"]["packets"])

    def assert_forwards(self):
        self.exchange_raw()
        self.passes_up(ALICE, UP)
        self.passes_down(DOWN, ALICE)

    @contextlib.contextmanager
    def racing(self, *jobs):
        """Repeats each job in a process of its own. Gives a function that waits for more rounds of each."""
        stop, rounds = multiprocessing.RawValue("b"), multiprocessing.RawArray("q", len(jobs))
        parent = os.getpid()

        def work(index, client):
            os.sched_setaffinity(0, [self.cpus[index % len(self.cpus)]])
            while not stop.value and os.getppid() == parent:
                jobs[index](client, rounds[index])
                rounds[index] += 1

        def wait(more):
            goals = [done + more for done in rounds]
            for index, goal in enumerate(goals):
                wait_for("a job", lambda i=index, n=goal: rounds[i] >= n or not workers[i].is_alive(), 900)

        fork = multiprocessing.get_context("fork")
        workers = [
            fork.Process(target=work, args=(n, Client(self.cleanup, self.aftr))) for n in range(len(jobs))
        ]
        with self.traffic(*MIXED):
            for worker in workers:
                worker.start()
            try:
                yield wait
            finally:
                stop.value = True
                for worker in workers:
                    worker.join()
        equal([worker.exitcode for worker in workers], [0] * len(jobs))


def loader(client, turn):
    requests.send(client, load(TABLES[turn % 2]))


def editor(client, _):
    client.call("row-add", row=PAIR)
    client.call("row-del", row=[{"ipv6": row["ipv6"]} for row in PAIR])


def dumper(client, _):
    pages = list(client.start("row-get", DUMP, with_counters=True))
    if not any(flags & DUMP_INTERRUPTED for flags, _ in pages):
        seen = keys(row for _, page in pages for row in decode(page).get("row", []))
        assert seen in [keys(table + extra) for table in TABLES for extra in ([], PAIR)], "a dump was mixed"
    requests.send(client, one("mapping-get", DUMP) + one("block-get", DUMP) + one("address-get", DUMP))


def flusher(client, turn):
    pool = {"list": requests.POOL, "prefix": {"ipv4": requests.POOLED, "len": 32}}
    client.call("mapping-flush")
    client.call("device-set", settings={"max_mappings": 1 + turn % 9, "block_size": 64 << turn % 3})
    client.call("prefix-del", **pool, force=True)
    client.call("prefix-add", **pool)


EXPECTED_ERRORS = (errno.ENODEV, errno.EINVAL, errno.EEXIST, errno.ENOENT, errno.EBUSY)


def anything(client, turn):
    """Any command, on a device that may be changing or gone."""
    try:
        requests.send(client, SAMPLES[turn % len(SAMPLES)])
    except Refused as refused:
        assert refused.text and refused.errno in EXPECTED_ERRORS, refused


def reader(client, turn):
    try:
        requests.send(client, load(TABLES[0])[:-1] + one("row-get", DUMP) + one("mapping-get", DUMP))
    except Refused as refused:
        assert refused.errno == errno.ENODEV or "no load" in refused.text, refused


@contextlib.contextmanager
def leaking_nothing():
    """Where KASAN holds freed memory back, kmemleak looks instead."""
    start = kernel_megabytes()
    yield
    wait_for("the memory", lambda: not frees_at_once() or kernel_megabytes() < start + 8)


def test_loads_edits_dumps_and_flushes_at_once(wire):
    loader(Client(wire.cleanup, wire.aftr), 0)
    with leaking_nothing(), wire.racing(loader, editor, dumper, flusher, loader) as wait:
        wait(ROUNDS)
    client = Client(wire.cleanup, wire.aftr)
    assert keys(requests.listed(client, "row-get", "row")) in map(keys, TABLES)
    [alice] = requests.listed(client, "row-get", "row", ipv6=ALICE, with_counters=True)
    assert alice["counters"]["upstream"]["packets"] > ROUNDS
    equal((alice["counters"]["drops"], wire.aftr.counters().get("down.no-owner")), (0, None))
    wire.assert_forwards()


def test_every_command_against_every_other(wire):
    client = Client(wire.cleanup, wire.aftr)
    settings = client.call("device-get")[0]["settings"]
    with leaking_nothing(), wire.racing(anything, lambda client, turn: anything(client, turn * 7)) as wait:
        wait(len(SAMPLES) * ROUNDS // 5)
    requests.strip(client, settings)
    equal(requests.state(client)["counts"], [0, 0, 0, 0])
    requests.furnish(client)
    wire.assert_forwards()


def is_sending(process):
    """It reads the file before it opens a socket."""
    with contextlib.suppress(OSError):
        return any("socket" in os.readlink(file) for file in Path(f"/proc/{process.pid}/fd").iterdir())


def test_a_loader_is_killed(wire):
    """Each kill comes later than the last, until one is too late."""
    client, rows = Client(wire.cleanup, wire.aftr), 500 * ROUNDS + 15_000
    table = scratch(wire.cleanup) / "table.csv"
    table.write_text(f"{ALICE},{SHARED},1024-1999\n" + crowd(rows - 1))
    counts = []
    with leaking_nothing(), wire.traffic(*MIXED):
        for polls in itertools.count():
            with contextlib.ExitStack() as stack:
                process = wire.aftr.start(stack, "sdaftr", "table", "load", "sd0", table)
                os.sched_setaffinity(process.pid, wire.cpus[-1:])
                wait_for("the load", lambda p=process: p.poll() is not None or is_sending(p), 600)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.01 * (3**polls - 1))
            counts.append(client.call("device-get")[0]["row_count"])
            if counts[-1] != len(ROWS):
                break
        equal(len(requests.listed(client, "row-get", "row")), rows)
        requests.send(client, load(ROWS))
    assert counts[0] == len(ROWS) and counts[-1] == rows, counts
    wire.assert_forwards()


def test_the_device_is_deleted(wire):
    with leaking_nothing(), wire.racing(reader, reader) as wait:
        for _ in range(ROUNDS // 2):
            wire.wait_until_busy()
            wait(1)
            wire.aftr.ip("link del sd0")
            wire.make_device()
    wire.assert_forwards()


def test_the_device_moves(wire):
    other = Namespace(wire.cleanup, "other")
    with leaking_nothing(), wire.racing(reader, reader) as wait:
        for _ in range(ROUNDS // 3):
            wire.aftr.ip(f"link set sd0 netns {other.name}")
            away = Client(wire.cleanup, other)
            rows = requests.listed(away, "row-get", "row", with_counters=True)
            wait(1)
            equal(
                [
                    row["counters"]["upstream"]
                    for row in requests.listed(away, "row-get", "row", with_counters=True)
                ],
                [row["counters"]["upstream"] for row in rows],
            )
            equal(keys(rows), keys(ROWS))
            other.ip(f"link set sd0 netns {wire.aftr.name}")
            wire.aftr.ip(f"link set sd0 up\nroute add {POOL} dev sd0")
    wire.assert_forwards()


def test_a_load_that_ends_after_a_move_is_announced_where_the_device_is(wire):
    other = Namespace(wire.cleanup, "other")
    listener = Client(wire.cleanup, other, None)
    listener.join()
    # Sets with many runs make a slow commit of few rows.
    rows = [
        {
            "ipv6": f"2001:db8:f::{n + 1:x}",
            "ipv4": f"198.18.{n >> 8}.{n & 255}",
            "port_mask": 1,
            "port_value": 0,
        }
        for n in range(2000)
    ]

    def commits_before_the_move():
        client = Client(wire.cleanup, wire.aftr)
        mover = other.start(wire.cleanup, "ip", "-n", wire.aftr.name, "-batch", "-", stdin=subprocess.PIPE)
        requests.send(client, load(rows)[:-1])
        with ThreadPoolExecutor() as threads:
            commit = threads.submit(client.call, "load-commit")
            mover.communicate(f"link set sd0 netns {other.name}\n")
        if commit.exception():
            equal(commit.exception().errno, errno.ENODEV)
            other.ip(f"link set sd0 netns {wire.aftr.name}")
        return not commit.exception()

    wait_for("a commit that starts before the move", commits_before_the_move)
    [device] = Client(wire.cleanup, other).call("device-get")
    equal(device["row_count"], len(rows))
    events = listener.replies()
    while decode(next(events)[1]).get("generation") != device["generation"]:
        assert select.select([listener.socket], [], [], 10)[0], "the new namespace never heard of the load"


def test_the_namespace_is_deleted(wire):
    with leaking_nothing():
        for _ in range(ROUNDS // 10):
            os.sched_setaffinity(0, wire.cpus)
            with contextlib.ExitStack() as stack:
                doomed = Racetrack(stack, "doomed-")
                doomed.reset()
                with doomed.traffic(*MIXED):
                    doomed.wait_until_busy()
                    # Its last user is in the middle of a load and of a dump.
                    last = Client(stack, doomed.aftr)
                    requests.send(last, load(TABLES[0]) + load(TABLES[1])[:-1])
                    next(last.start("row-get", DUMP, with_counters=True))
                    doomed.aftr.delete()
                    last.socket.close()
                    wait_for("the namespace to go", lambda d=doomed: "inet:" not in d.wire.read("dev"))
    wire.assert_forwards()


def test_the_module_is_unloaded(wire):
    module = os.environ.get("SDAFTR_MODULE")
    if not module:
        raise Skip("this deletes every sdaftr device of the host; set SDAFTR_MODULE to the path of sdaftr.ko")
    with leaking_nothing(), wire.traffic(*MIXED):
        for turn in range(ROUNDS):
            wire.wait_until_busy()
            client = Client(wire.cleanup, wire.aftr)
            client.join()
            client.call("load-begin", row_count=20_000)
            run("rmmod", "sdaftr")
            try:
                assert "sd0" not in wire.aftr.read("dev")
                if turn == 0:
                    contains(wire.aftr.sdaftr("link show", status=2).stderr, "not loaded", "modprobe sdaftr")
                    wire.aftr.sdaftr("table check -", text=crowd(9))
            finally:
                run("insmod", module)
            wire.make_device()
    print(f"# {ROUNDS} times")
    wire.assert_forwards()


ktap.main(Racetrack)
