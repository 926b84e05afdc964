#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The recipe in examples/freeradius: FreeRADIUS with SQL, between a BNG and the AFTR."""

import contextlib
import sqlite3
from functools import partial

from lib import ktap
from lib.bng import BNG, NODE, RADIUS, Accounted, record
from lib.daemon import EXAMPLES, Logged
from lib.ktap import contains, equal, wait_for
from lib.packets import udp
from lib.peers import PEERS, SIGNED
from lib.wire import SERVER, SHARED, tunnel

RECIPE = EXAMPLES / "freeradius"
OLD, NEW = "2001:db8:1:100::/56", "2001:db8:2::/56"
DOWN = udp(SERVER, (SHARED, 1500))


def start_recipe(node):
    database, folder = node.folder / "sdaftr.db", node.client.folder
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        connection.executescript((RECIPE / "schema.sql").read_text())
        connection.execute(
            f"INSERT INTO bindings VALUES ('alice', '{SHARED}', 6, 1), ('bob', '{SHARED}', 6, 2)"
        )
    module = (RECIPE / "module.conf").read_text().replace("/var/lib/freeradius/sdaftr.db", str(database))
    outcomes = "\n".join(
        f"always {name} {{\nrcode = {name}\n}}" for name in ("ok", "reject", "fail", "handled")
    )
    # All but the two files stands for what Debian's own configuration has.
    (folder / "radiusd.conf").write_text(f"""libdir = {PEERS}/usr/lib/freeradius
        run_dir = {folder}
        logdir = {folder}
        proxy_requests = yes
        security {{
            reject_delay = 0
        }}
        modules {{
            {outcomes}
            {module}
        }}
        $INCLUDE {RECIPE.absolute()}/site.conf
        """)
    command = ("freeradius", "-X", *node.client.folders)
    Logged(node.cleanup, node.servers, folder / "log", command, "Ready to process")
    (node.folder / "secret").write_text("the secret of the AFTR")
    node.serve(f'servers = "{RADIUS}"\nuser-name-mask = 56\ntimeout = 1')
    return database


BY_THE_BNG = {"more": f"Packet-Src-IPv6-Address = {BNG}", "to": RADIUS, "secret": "the secret of the BNG"}


def has_rows(node, *rows):
    wait_for(rows, lambda: node.rows() == list(rows))


def test_rows_follow_the_prefixes_that_the_bng_hands_out(node):
    start_recipe(node)
    report = partial(node.report, **BY_THE_BNG)
    report("Start", "alice-1", OLD)
    has_rows(node, f"{OLD} psid=1/6 alice")
    node.passes_down(DOWN, "2001:db8:1:100:0:c000:201:1")

    # A node that has no row yet finds it by a packet from either side.
    for packet in (DOWN, tunnel("2001:db8:1:1ff::b4", udp((SHARED, 1500), SERVER))):
        node.aftr.sdaftr(f"subscriber del sd0 {OLD}")
        wait_for("the row", lambda packet=packet: node.exchange(packet) and node.rows())

    report("Stop", "alice-1", OLD)
    equal(node.rows(), [])
    report("Start", "alice-2", NEW)
    report("Start", "bob-1", OLD)
    report("Start", "x' OR '1'='1-1", "2001:db8:3::/56")
    has_rows(node, f"{NEW} psid=1/6 alice", f"{OLD} psid=2/6 bob")
    wait_for("the refusal", lambda: node.daemon.count("radius", "reject") == 1)
    report("Accounting-On")
    node.expect(DOWN)
    wait_for("the next refusal", lambda: node.daemon.count("radius", "reject") == 2)
    equal(node.rows(), [])


def test_a_lost_stop_a_late_record_and_a_broken_database(node):
    database = start_recipe(node)
    report = partial(node.report, **BY_THE_BNG)
    report("Start", "alice-1", OLD)
    has_rows(node, f"{OLD} psid=1/6 alice")
    report("Start", "alice-2", NEW)
    has_rows(node, f"{NEW} psid=1/6 alice")
    report("Start", "bob-1", OLD)
    report("Interim-Update", "alice-1", OLD)
    rows = f"{NEW} psid=1/6 alice", f"{OLD} psid=2/6 bob"
    has_rows(node, *rows)
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        equal(dict(connection.execute("SELECT username, prefix FROM sessions")), {"alice": NEW, "bob": OLD})
        connection.execute("DROP TABLE sessions")
    stop = record("Stop", "bob-1", OLD, BY_THE_BNG["more"])
    assert "Received" not in node.client.send(
        f"[{RADIUS}]:1813", "acct", stop, BY_THE_BNG["secret"], patience=1
    )
    refresh = f'{SIGNED}User-Name = "alice"'
    contains(node.client.order(NODE, "coa", refresh, secret="the secret of the AFTR"), "CoA-ACK")
    wait_for("the refresh to get no answer", lambda: node.daemon.count("radius", "timeout"))
    equal(node.rows(), list(rows))


ktap.main(Accounted)
