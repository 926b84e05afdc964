#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""One history for all nodes, in Debian's PostgreSQL."""

import csv
import json
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from ipaddress import ip_address
from pathlib import Path

from lib import ktap
from lib.daemon import EXAMPLES, now
from lib.ktap import contains, equal, wait_for
from lib.namespace import run
from lib.nodes import STATION, Nodes, pooled
from lib.postgresql import PASSWORD, Postgresql
from lib.wire import ALICE, BOB, SHARED, TABLE

PORT = (SHARED, 1500)
COMPAT = EXAMPLES.parent / "compat"


class Shared(Nodes):
    def __init__(self, stack):
        super().__init__(stack)
        self.server = Postgresql(stack, self.station, STATION)

    def reset(self):
        super().reset()
        if self.server.process.poll() is not None:
            self.server.start()
        self.server.new_database()

    def serve(self, node, history="", options="", password=PASSWORD, query=None):
        """Each node has a pool of its own."""
        (node.folder / "password").write_text(password + "\n")
        query = query or f"sslmode=verify-full&sslrootcert={self.server.certificate}"
        history += f'\npostgresql = "{self.server.url}?{query}"\npassword-file = "password"'
        return node.serve(options, history, pool=f"192.0.2.{128 + 32 * self.nodes.index(node)}/27")

    def start(self, **options):
        for node in self.nodes:
            self.serve(node, **options).wait_for_anywhere("postgresql: connected")
        return self.nodes

    def ask(self, *words, password=PASSWORD, **options):
        environment = os.environ | {"PGPASSWORD": password}
        return self.station.run("sdaftr", *words, "--history", self.server.url, env=environment, **options)

    def who(self, end, time):
        return json.loads(self.ask("-j", "who", *end, "--at", time).stdout)

    def fed(self, *nodes):
        """Waits until these nodes have fed the present, and returns that."""
        time, names = now(), ",".join(f"'{node.name}'" for node in nodes or self.nodes)
        query = f"""SELECT count(DISTINCT node) FROM sdaftr_histories
            WHERE node IN ({names}) AND fed_until > extract(epoch FROM '{time}'::timestamptz) * 1e6"""
        wait_for("the feeds", lambda: self.server.sql(query) == [str(len(nodes or self.nodes))])
        return time

    def holdings(self, node):
        """The holdings in the node's own file, and the node's in the shared history."""
        columns = "id, ipv4, ports, ipv6, began, coalesce(ended, 0)"
        with closing(sqlite3.connect(node.folder / "history.db")) as file:
            own = [
                "|".join(map(str, row)) for row in file.execute(f"SELECT {columns} FROM holdings ORDER BY id")
            ]
        return own, self.server.sql(f"""SELECT {columns} FROM sdaftr_holdings
            JOIN sdaftr_histories USING (history) WHERE node = '{node.name}' ORDER BY id""")


def told(answers, *members):
    return [tuple(answer.get(member) for member in members) for answer in answers]


def test_one_query_answers_for_every_node(it):
    first, second = it.start()
    ends = first.sends(pooled(1)), second.sends(pooled(2))
    time = it.fed()
    equal(told(it.who(PORT, time), "ipv6", "nodes", "disputed"), [(ALICE, ["node1", "node2"], None)])
    equal(
        [told(it.who(end, time), "ipv6", "nodes") for end in ends],
        [[("2001:db8:100:100::/56", ["node1"])], [("2001:db8:100:200::/56", ["node2"])]],
    )
    equal(it.who((SHARED, 9), time), [])
    # The node's own configuration names the server and the password.
    said = first.aftr.sdaftr(f"who {ends[1][0]} {ends[1][1]} --at {time} --config", first.config).stdout
    contains(said, "2001:db8:100:200::/56", "dev sd0 node node2")
    listed = it.ask("who", "--list", "-", text="".join(f"{ip},{port},{time}\n" for ip, port in (*ends, PORT)))
    equal(
        [(line["result"], line["nodes"]) for line in csv.DictReader(listed.stdout.splitlines())],
        [("held", "node1"), ("held", "node2"), ("held", "node1 node2")],
    )


def test_one_node_fills_the_gap_of_another_only_for_rows_that_they_share(it):
    first, second = it.start()
    block = first.sends(pooled(1))
    it.fed()
    first.daemon.stop()
    time = it.fed(second)
    first.daemon.start()
    it.fed()
    equal(told(it.who(PORT, time), "ipv6", "nodes"), [(ALICE, ["node2"])])
    equal(told(it.who(block, time), "kind", "nodes"), [("gap", ["node1"])])


def test_nodes_that_disagree_are_both_named(it):
    (it.nodes[1].folder / "table.csv").write_text(TABLE.replace(ALICE, "2001:db8:66::b4"))
    it.start()
    time = it.fed()
    equal(
        told(it.who(PORT, time), "ipv6", "nodes", "disputed"),
        [(ALICE, ["node1"], True), ("2001:db8:66::b4", ["node2"], True)],
    )
    done = it.ask("who", *PORT, "--at", time)
    equal((done.stdout.count("disputed: "), "the nodes disagree" in done.stderr), (2, True))
    equal(told(it.who((SHARED, 2500), time), "ipv6", "disputed"), [(BOB, None)])


def test_two_nodes_of_one_name_still_disagree(it):
    (it.nodes[1].folder / "table.csv").write_text(TABLE.replace(ALICE, "2001:db8:66::b4"))
    it.start()
    time = it.fed()
    for node in it.nodes:
        node.daemon.stop()
    it.server.sql("UPDATE sdaftr_histories SET node = 'localhost'")
    equal(told(it.who(PORT, time), "disputed"), [(True,), (True,)])


def test_what_one_node_has_forgotten_is_a_gap_and_not_nobody(it):
    first, second = it.nodes
    (second.folder / "table.csv").write_text(TABLE.replace(ALICE, "#"))
    it.start()
    time = it.fed()
    first.daemon.stop()
    it.serve(first, 'retention = "1 second"')
    it.fed()

    def has_expired():
        first.daemon.stop()
        first.daemon.start()
        it.fed()
        return told(it.who(PORT, time), "kind") != [("row",)]

    wait_for("the pruning", has_expired)
    equal(told(it.who(PORT, time), "kind", "nodes"), [("gap", ["node1"])])


def test_an_end_that_has_expired_unsent_leaves_no_holding_open(it):
    [node, _] = it.nodes
    it.serve(node, 'retention = "2 seconds"').wait_for_anywhere("postgresql: connected")
    it.fed(node)
    it.server.kill()
    node.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    (node.folder / "table.csv").write_text(node.aftr.sdaftr("table show sd0").stdout)

    def has_expired():
        node.daemon.stop()
        node.daemon.start()
        with closing(sqlite3.connect(node.folder / "history.db")) as file:
            return not file.execute("SELECT * FROM holdings WHERE ipv6 = ?", [ALICE]).fetchall()

    wait_for("the pruning", has_expired)
    # Under the short retention, the time in question could be forgotten before it is asked about.
    node.daemon.stop()
    it.serve(node)
    it.server.start()
    equal(it.who(PORT, it.fed(node)), [])
    assert node.metric("feed_lost_records_total", feed="postgresql")


def test_nothing_is_lost_when_the_server_is_killed_under_load(it):
    first, second = it.start(options="block-size = 8\nblock-rest = 0")

    def churn():
        for node in it.nodes:
            node.sends_from_many(pooled(0), 150)
            node.aftr.sdaftr("nat flush sd0")

    for turn in range(3):
        churn()
        it.server.kill()
        churn()
        first.wait_for_metric("feed_connected", lambda up: not up, feed="postgresql")
        if turn == 1:
            end, time = first.sends(pooled(7)), now()
            wait_for(
                "the node's own file",
                lambda end=end, time=time: first.daemon.who(end, time)[0]["kind"] == "block",
            )
            second.daemon.stop(signal.SIGKILL)
            second.daemon.start()
        it.server.start()
        first.wait_for_metric("feed_connected", bool, feed="postgresql")
    it.fed()
    for node in it.nodes:
        own, shared = it.holdings(node)
        equal(shared, own)
        assert len(own) > 500, len(own)
        equal(node.metric("feed_lost_records_total", feed="postgresql"), 0)
    equal(told(it.who(end, time), "ipv6"), [("2001:db8:100:700::/56",)])


def test_retention_applies_there_too(it):
    [node, _] = it.nodes
    it.serve(node).wait_for_anywhere("postgresql: connected")
    node.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    (node.folder / "table.csv").write_text(node.aftr.sdaftr("table show sd0").stdout)
    time = it.fed(node)
    equal(len(it.holdings(node)[1]), 3)
    node.daemon.stop()

    def is_pruned():
        it.serve(node, 'retention = "1 second"').wait_for_anywhere("postgresql: connected")
        it.fed(node)
        node.daemon.stop()
        return not any(ALICE in row for row in it.holdings(node)[1])

    wait_for("the pruning", is_pruned)
    assert any(BOB in row for row in it.holdings(node)[1])
    equal(told(it.who(PORT, time), "kind"), [("gap",)])


def test_the_password_stays_out_of_logs_and_command_lines(it):
    first, second = it.nodes
    it.serve(first, password="not the " + PASSWORD).wait_for_anywhere("password authentication failed")
    first.sends(pooled(1))
    it.serve(second, query="sslmode=verify-full").wait_for_anywhere("certificate verify failed")
    for node in it.nodes:
        assert (
            "p@ss"
            not in node.daemon.log.read_text() + Path(f"/proc/{node.daemon.process.pid}/cmdline").read_text()
        )
    contains(it.ask("who", *PORT, "--at", now(), password="wrong", status=1).stderr, "authentication failed")
    first.config.write_text(first.config.read_text().replace("sdaftr@", "sdaftr:hunter2@"))
    said = first.aftr.sdaftr("apply", first.config, status=1).stderr
    assert "must not have the password" in said and "hunter2" not in said, said


def from_dump(it, dump):
    file = it.nodes[0].folder / f"{dump.parent.name}.db"
    with closing(sqlite3.connect(file)) as connection:
        connection.executescript(dump.read_text())
    return file


def assert_answers_as(it, file):
    """The shared history must have this file's answer just after each holding's start and end."""
    with closing(sqlite3.connect(file)) as connection:
        query = " UNION ".join(
            f"SELECT ipv4, first_port, {end} + 1 FROM holdings" for end in ("began", "ended")
        )
        moments = [row for row in connection.execute(query) if row[2]]
    listed = "".join(f"{ip_address(ip)},{port},@{at // 10**6}.{at % 10**6:06}\n" for ip, port, at in moments)
    own = json.loads(run("sdaftr", "-j", "who", "--list", "-", "--history", file, text=listed).stdout)
    shared = json.loads(it.ask("-j", "who", "--list", "-", text=listed).stdout)
    for answer in (answer for line in shared for answer in line["answers"]):
        equal(answer.pop("nodes"), ["old"])
    equal(shared, own)
    assert "held" in {line["result"] for line in own}, own


def test_a_history_of_the_first_release_can_be_fed_in(it):
    file = from_dump(it, COMPAT / "0.1.0/history.sql")
    contains(it.ask("who", *PORT, "--at", now(), status=1).stderr, "no node has fed it")
    before, feed = file.read_bytes(), ("history", "feed", file, "--node", "old", "--retention", "forever")
    equal(it.ask(*feed).stdout, it.ask(*feed).stdout)
    equal(file.read_bytes(), before)
    assert_answers_as(it, file)


def test_the_shared_histories_of_releases_open(it):
    dumps = sorted(COMPAT.glob("*/postgresql.sql"))
    assert dumps
    for dump in dumps:
        it.server.new_database()
        it.server.sql(dump.read_text())
        assert_answers_as(it, from_dump(it, dump.with_name("history.sql")))


def test_a_file_or_a_database_from_a_backup_is_fed_again(it):
    [node, _] = it.nodes
    it.serve(node).wait_for_anywhere("postgresql: connected")
    it.fed(node)
    node.daemon.stop()
    shutil.copy(node.folder / "history.db", node.folder / "backup")
    node.daemon.start()
    ends = []
    for number in range(3):
        ends.append((node.sends(pooled(number)), it.fed(node)))
    node.daemon.stop()
    shutil.copy(node.folder / "backup", node.folder / "history.db")
    node.lose_device()
    node.daemon.start()
    ends.append((node.sends(pooled(9)), it.fed(node)))
    equal([told(it.who(*end), "b4") for end in ends], [[(pooled(number),)] for number in (0, 1, 2, 9)])
    it.server.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    wait_for("the tables", lambda: it.server.sql("SELECT to_regclass('sdaftr_histories')") != [""])
    it.fed(node)
    equal(*it.holdings(node))


ktap.main(Shared)
