#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""`sdaftr who --at`, from the history that `sdaftr serve` keeps."""

import os
import signal
import sqlite3
from contextlib import closing, suppress

from lib import ktap
from lib.aftr import AFTR
from lib.daemon import Daemon, now, scratch
from lib.ktap import contains, equal, wait_for
from lib.namespace import run
from lib.nat import ALLOWED, HOST, POOLED, NatWire
from lib.packets import udp
from lib.wire import ALICE, BOB, SERVER, SHARED

DAVE, DAVES = "2001:db8:100:100::b4", "2001:db8:100:100::/56"
PORT = (SHARED, 1500)


def table(owner):
    return f"{ALICE}/56,{SHARED},1000-1999,,,{owner}\n{BOB},{SHARED},2000-2999,,,bob\n"


class Recorded(NatWire):
    def reset(self):
        self.aftr.make_device(table("alice"))
        self.exchange_raw()
        self.folder = scratch(self.cleanup)

    def serve(self, history=""):
        file = self.folder / "sdaftr.toml"
        file.write_text(f"""[device.sd0]
            local = "{AFTR}"
            migrate-interval = 0
            block-size = 8
            allow = "{ALLOWED}"
            pool = "{POOLED}/29"
            [history]
            {history or 'path = "history.db"'}""")
        self.daemon = Daemon(self.cleanup, self.aftr, file)
        return self.daemon

    def who(self, time, *members, end=PORT, **where):
        return [tuple(found[m] for m in members) for found in self.daemon.who(end, time, **where)]

    def recorded(self, **where):
        """Waits until the history reaches the present, and returns that."""

        def reached():
            time = now()
            return self.who(time, "kind", **where) != [("gap",)] and time

        return wait_for("the history", reached)


def test_rows_answer_with_their_owner_of_the_time(wire):
    before = now()
    wire.serve()
    first = now()
    wire.aftr.load(table("x'); DROP TABLE runs; --"))
    second = wire.recorded()
    wire.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    vacant = now()
    wire.aftr.sdaftr(f"subscriber add sd0 ::5 {SHARED} mask=0xfe01/0x0400 id eve")
    third = now()
    wire.aftr.ip("link del sd0")
    gone = now()

    equal(wire.who(gone), [])
    equal(wire.who(before, "kind", "cause"), [("gap", "not-recorded")])
    equal(wire.who(first, "kind", "id", "ipv6", "device"), [("row", "alice", f"{ALICE}/56", "sd0")])
    equal(wire.who(second, "id"), [("x'); DROP TABLE runs; --",)])
    equal(wire.who(vacant), [])
    equal(wire.who(third, "id"), [("eve",)])
    equal(wire.who(third, end=(SHARED, 1501)), [])
    [(until,)] = wire.who(first, "until")
    equal(wire.who(until, "from"), [(until,)])
    [(start, end)] = wire.who(second, "from", "until", end=(SHARED, 2000))
    assert start < first and third < end < gone
    text = wire.aftr.sdaftr(f"who {SHARED} 1500 --at {first} --history", wire.folder / "history.db").stdout
    contains(text, f"{ALICE}/56 {SHARED} 1000-1999 id alice dev sd0 from ", f" until {until}\n")
    equal((wire.folder / "history.db").stat().st_mode & 0o777, 0o600)


def test_blocks_and_b4_addresses(wire):
    wire.serve()
    vacant, outside, lent = now(), wire.sends(DAVE), now()
    moved = "2001:db8:1:7::2"
    wire.passes_up(moved, udp(PORT, SERVER))
    wire.sends(DAVE.replace("b4", "b5"))
    later = now()
    wire.aftr.sdaftr(f"pool del --force sd0 {POOLED}/29")
    wire.aftr.load(table("carol"))
    sold = wire.recorded()

    equal(wire.who(vacant, end=outside), [])
    equal(wire.who(lent, "kind", "ipv6", "b4", end=outside), [("block", DAVES, DAVE)])
    equal(wire.who(later, "b4", end=outside), [(DAVE.replace("b4", "b5"),)])
    equal(wire.who(sold, end=outside), [])
    answers = [wire.who(time, "id", "b4") for time in (lent, later, sold)]
    equal(answers, [[("alice", ALICE)], [("alice", moved)], [("carol", ALICE)]])
    equal(wire.daemon.stop(), 0)
    with closing(sqlite3.connect(wire.folder / "history.db")) as database:
        dump = "\n".join(database.iterdump())
    assert DAVE in dump and SERVER[0] not in dump and HOST[0] not in dump


def test_kill_9_leaves_a_gap_and_loses_nothing(wire):
    daemon = wire.serve()
    outside, first = wire.sends(DAVE), wire.recorded()
    daemon.stop(signal.SIGKILL)
    wire.aftr.load(table("carol"))
    wire.passes_up("2001:db8:1::2", udp(PORT, SERVER))
    down = now()
    equal(wire.who(first, "id"), [("alice",)])
    equal(wire.who(down, "cause", "until"), [("not-recording", None)])
    daemon.start()
    equal(wire.who(down, "kind", "cause"), [("gap", "daemon-down")])
    equal(wire.who(now(), "id", "b4"), [("carol", "2001:db8:1::2")])
    equal(wire.who(now(), "b4", end=outside), [(DAVE,)])
    [(until,)] = wire.who(first, "until")
    assert first <= until < down
    with closing(sqlite3.connect(wire.folder / "history.db")) as database:
        equal(database.execute("SELECT count(*) FROM holdings").fetchall(), [(4,)])


def test_lost_events_leave_a_gap(wire):
    daemon = wire.serve()
    first = wire.recorded()
    daemon.process.send_signal(signal.SIGSTOP)
    wire.sends_from_many(DAVE, 25_000)
    during = now()
    wire.aftr.sdaftr(f"pool del --force sd0 {POOLED}/29")
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait_for("recording again")
    equal(wire.who(during, "cause"), [("events-lost",)])
    equal([wire.who(time, "id") for time in (first, now())], [[("alice",)]] * 2)
    equal(daemon.metrics()["sdaftr_history_gaps_total"], 1)


def test_edits_after_a_load_are_exact_and_an_unseen_table_is_a_gap(wire):
    daemon = wire.serve()
    daemon.process.send_signal(signal.SIGSTOP)
    wire.aftr.load(table("carol"))
    loaded = now()
    wire.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    daemon.process.send_signal(signal.SIGCONT)
    equal(wire.who(wire.recorded()), [])
    equal(wire.who(loaded, "id"), [("carol",)])

    daemon.process.send_signal(signal.SIGSTOP)
    wire.aftr.load(table("dan"))
    unseen = now()
    wire.aftr.load(table("erin"))
    daemon.process.send_signal(signal.SIGCONT)
    equal(wire.who(wire.recorded(), "id"), [("erin",)])
    equal(wire.who(unseen, "cause"), [("changed-too-fast",)])


def test_a_full_disk_leaves_a_gap(wire):
    disk, where = wire.folder / "disk", {"history": "disk/history.db"}
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=2m", "disk", disk)
    wire.cleanup.callback(run, "umount", disk)
    daemon = wire.serve('path = "disk/history.db"')
    first = wire.recorded(**where)
    with suppress(OSError), open(disk / "ballast", "wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(4096))
    daemon.wait_for("disk is full")
    wire.aftr.load(table("carol"))
    full = now()
    equal(daemon.metrics()["sdaftr_history_recording"], 0)
    equal(wire.who(first, "id", **where), [("alice",)])
    wire.passes_up(ALICE, udp(PORT, SERVER))
    os.remove(disk / "ballast")
    daemon.wait_for("recording again")
    equal(wire.who(full, "cause", **where), [("write-failed",)])
    equal(wire.who(now(), "id", **where), [("carol",)])

    daemon.stop(signal.SIGKILL)
    run("dd", "if=/dev/zero", f"of={disk}/ballast", "bs=4096", status=1)
    equal(wire.who(first, "id", **where), [("alice",)])
    daemon.start()
    equal(daemon.metrics()["sdaftr_history_recording"], 0)


def test_retention_forgets_what_has_ended(wire):
    daemon = wire.serve('path = "history.db"\nretention = "1 second"')
    first = now()
    wire.aftr.load(table("carol"))

    def is_forgotten():
        daemon.reload()
        with closing(sqlite3.connect(wire.folder / "history.db")) as database:
            return sorted(database.execute("SELECT label FROM holdings")) == [("bob",), ("carol",)]

    wait_for("the row to expire", is_forgotten)
    equal(wire.who(first, "cause"), [("not-recorded",)])
    equal(wire.who(now(), "id"), [("carol",)])
    daemon.stop()
    assert all(b"alice" not in file.read_bytes() for file in wire.folder.glob("history.db*"))


def test_one_history_has_one_writer(wire):
    daemon = wire.serve()
    (wire.folder / "alias.db").symlink_to("history.db")
    daemon.config.write_text(daemon.config.read_text().replace("history.db", "alias.db"))
    equal(daemon.reload(), "reloaded")
    contains(wire.aftr.sdaftr("serve", daemon.config, status=1).stderr, "another `sdaftr serve`")
    wire.refuses(
        f"who {SHARED} 1 --at 2999-01-01T00:00Z --history {wire.folder}/history.db", 1, "not come yet"
    )
    wire.refuses(f"who {SHARED} 1 --at {now()} --history {daemon.config}", 1, "not a history")


ktap.main(Recorded)
