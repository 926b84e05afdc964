#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What the sdaftr command prints and returns."""

import contextlib
import os
import subprocess

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import contains, equal
from lib.netlink import SPEC
from lib.tables import crowd
from lib.wire import (
    BOB,
    SHARED,
    STRANGER,
    TABLE,
    Wire,
)

NOBODY = 65534


def test_link_shows_its_options(wire):
    wire.aftr.set("icmp-type 254 error-rate 7")
    contains(wire.aftr.sdaftr("link").stdout, "sd0: up, rows 3, ", f" local {AFTR}\n", " icmp-type 254\n")
    [link] = wire.aftr.json("link show sd0")
    expected = {"device": "sd0", "up": True, "local": AFTR, "icmp_type": 254, "error_rate": 7, "rows": 3}
    equal({name: link[name] for name in expected}, expected)
    wire.aftr.sdaftr("link del sd0")
    equal(wire.aftr.json("link show"), [])


def test_who_names_the_owner(wire):
    wire.aftr.sdaftr(f"subscriber add sd0 {STRANGER} {SHARED} psid=52/8 id cust-7")
    equal(
        wire.aftr.sdaftr(f"who {SHARED} 13567").stdout, f"{STRANGER} {SHARED} psid=52/8 id cust-7 dev sd0\n"
    )
    [owner] = wire.aftr.json(f"who {SHARED} 2000")
    equal((owner["device"], owner["ipv6"], owner["ports"], owner["id"]), ("sd0", BOB, "2000-2999", None))
    contains(wire.aftr.sdaftr(f"who {SHARED} 3000").stdout, "nobody")
    equal(wire.aftr.json(f"who {SHARED} 3000"), [])


def test_the_habits_of_ip(wire):
    for short, full in {
        "l sh": "link show",
        "-j l l dev sd0": "-j link show sd0",
        "t sh --no-dynamic dev sd0": "table show sd0",
        f"s sh {BOB} dev sd0": f"subscriber show sd0 {BOB}",
        f"sub sh dev sd0 {BOB}": f"subscriber show sd0 {BOB}",
        "st dev sd0": "stats sd0",
        f"w {SHARED}:2000": f"who {SHARED} 2000",
    }.items():
        equal(wire.aftr.sdaftr(short).stdout, wire.aftr.sdaftr(full).stdout)
    wire.aftr.sdaftr("nat ex a 198.51.100.0/24 dev sd0")
    equal(wire.aftr.json("nat exempt show sd0"), [{"prefix": "198.51.100.0/24"}])
    wire.aftr.sdaftr(f"s d {BOB} {SHARED} dev sd0")
    wire.aftr.sdaftr("l se dev sd0 error-rate 7")
    [link] = wire.aftr.json("link")
    equal((link["rows"], link["error_rate"]), (2, 7))


def test_a_device_can_be_called_dev(wire):
    wire.aftr.sdaftr("link add dev local 2001:db8:aaaa::2")
    wire.cleanup.callback(wire.aftr.sdaftr, "link del dev dev")
    wire.aftr.sdaftr("table load dev -", text=f"{BOB},198.51.100.1,1024-2047\n")
    wire.aftr.sdaftr(f"subscriber add dev {STRANGER} 198.51.100.1 3000-3999 id dev")
    equal([row["id"] for row in wire.aftr.json(f"subscriber show dev {STRANGER}")], ["dev"])
    equal(
        [link["rows"] for name in ("dev", "dev sd0") for link in wire.aftr.json(f"link show {name}")], [2, 3]
    )


def test_a_filter_that_matches_no_selftest_fails(wire):
    run = os.path.join(os.path.dirname(__file__), "run")
    contains(wire.aftr.run(__file__, "who", "nonesuch", status=1).stderr, "no test's name contains nonesuch")
    contains(wire.aftr.run(run, "command", "nonesuch", status=1).stderr, "no topic nonesuch")


def test_subscriber_show(wire):
    contains(
        wire.aftr.sdaftr(f"subscriber show sd0 {BOB}").stdout, f"{BOB} {SHARED} 2000-2999\n", "0 packets"
    )
    contains(wire.aftr.sdaftr(f"subscriber show sd0 {STRANGER}", status=1).stderr, "no subscriber")


def test_stats_explains_every_counter(wire):
    lines = [line.split() for line in wire.aftr.sdaftr("stats --explain").stdout.splitlines()]
    explained = {
        words[0] for words in lines if len(words) > 4 and words[1] == "0" and words[-1].endswith(".")
    }
    counters = [
        entry["entries"] for entry in SPEC["definitions"] if entry["name"] in ("reason", "event-kind")
    ]
    equal(explained, {name for names in counters for name in names})


def test_errors_say_what_to_do(wire):
    contains(
        wire.aftr.sdaftr("table show sd9", status=1).stderr, "no such device: sd9", "sdaftr link add sd9"
    )
    contains(wire.aftr.sdaftr("link del v4", status=1).stderr, "v4 is not an sdaftr device")
    contains(wire.aftr.read("dev"), "v4:")
    for command in ("link", "stats sd0", "table show sd0", f"who {SHARED} 1000", "link add sd1 local ::1"):
        refused = wire.aftr.run("sdaftr", *command.split(), user=NOBODY, status=2)
        contains(refused.stderr, "not permitted", "sudo")
    wire.aftr.run("sdaftr", "table", "check", "-", text=TABLE, user=NOBODY)


def test_a_closed_pipe_ends_quietly(wire):
    wire.aftr.load(crowd(10_000))
    for flags in ([], ["-j"]):
        process = wire.aftr.start(
            wire.cleanup, "sdaftr", *flags, "table", "show", "sd0", stderr=subprocess.PIPE
        )
        process.stdout.read(10)
        process.stdout.close()
        equal((process.stderr.read(), process.wait()), ("", 0))


def test_a_long_load_shows_progress_only_on_a_terminal(wire):
    table = crowd(25_000)
    equal(wire.aftr.load(table).stderr, "")
    screen, terminal = os.openpty()
    wire.cleanup.callback(os.close, screen)
    options = {"stdin": subprocess.PIPE, "stderr": terminal, "env": {**os.environ, "TERM": "xterm"}}
    process = wire.aftr.start(wire.cleanup, "sdaftr", "table", "load", "sd0", "-", **options)
    os.close(terminal)
    process.stdin.write(table)
    process.stdin.close()
    drawn = b""
    # Reading fails once the other end is closed.
    with contextlib.suppress(OSError):
        while piece := os.read(screen, 4096):
            drawn += piece
    equal(process.wait(), 0)
    contains(drawn.decode(), "/25000 rows")


ktap.main(Wire)
