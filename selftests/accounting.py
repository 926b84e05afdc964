#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""RADIUS accounting, from radclient as the BNG."""

import contextlib
import ipaddress
import signal
import sqlite3
import time

from lib import ktap
from lib.bng import NODE, RADIUS, Accounted, binding, packed_start, record
from lib.daemon import now
from lib.ktap import IS_THOROUGH, contains, equal, wait_for
from lib.packets import udp
from lib.peers import SIGNED, Capture, FreeRadius
from lib.wire import SERVER, SHARED, tunnel

HOME, B4, DERIVED = "2001:db8:1::/56", "2001:db8:1::b4", "2001:db8:1::c000:201:1"
OTHER_HOME = "2001:db8:2::/56"
FIRST, SECOND = binding(HOME, 1 << 10), binding(HOME, 2 << 10)
DOWN = udp(SERVER, (SHARED, 1500))


def use_the_pool(node, b4=B4):
    """Opens a flow, and returns its public end."""
    node.exchange(tunnel(b4, udp(("10.0.0.2", 5000), SERVER)))
    [mapping] = node.aftr.json(f"nat show sd0 subscriber {b4}")
    return mapping["ipv4"], mapping["port"]


def order(node, kind, attributes):
    return node.client.order(NODE, kind, SIGNED + attributes)


def test_a_start_adds_the_row_and_a_stop_removes_it(node):
    capture = Capture(node.cleanup, node.servers, "lan")
    node.serve()
    node.report("Start", "alice-1", HOME, FIRST)
    node.passes_down(DOWN, DERIVED)
    node.report("Interim-Update", "alice-1", HOME, SECOND)
    equal(node.rows(), [f"{HOME} psid=2/6 alice"])
    node.report("Start", "bob-1", OTHER_HOME, binding(OTHER_HOME, 2 << 10))
    node.report("Stop", "alice-1", HOME, SECOND)
    equal(node.rows(), [f"{OTHER_HOME} psid=2/6 bob"])
    node.report("Stop", "bob-1")
    equal(node.rows(), [])
    equal({code for (code,) in capture.decode("radius", "radius.code")}, {"4", "5"})


def test_a_start_without_a_binding_asks_for_it(node):
    FreeRadius(node.cleanup, node.servers, f'{HOME} Cleartext-Password := "{HOME}"\n\t{FIRST}\n')
    node.serve(f'servers = "{RADIUS}"')
    node.report("Start", "bob-1", OTHER_HOME)
    node.report("Interim-Update", "alice-1", HOME)
    wait_for("the row", lambda: node.rows() == [f"{HOME} psid=1/6 alice"])
    node.passes_down(DOWN, DERIVED)
    wait_for("Bob's refusal", lambda: node.daemon.count("radius", "reject") == 1)


def test_a_subscriber_of_the_pool_has_a_name_and_inherits_nothing(node):
    node.serve()
    node.report("Start", "alice-1", HOME)
    end = use_the_pool(node)
    then = now()
    node.aftr.sdaftr(f"reserve add sd0 {B4} tcp {end[0]} {end[1]} to 10.0.0.2:80")
    contains(node.aftr.sdaftr(f"who {end[0]} {end[1]}").stdout, " account alice dev sd0")
    node.report("Start", "alice-2", HOME)
    node.report("Stop", "alice-1", HOME)
    equal(len(node.aftr.json("nat show sd0")), 2)

    node.report("Start", r"o'bob\n\033[2J-1", HOME)
    equal(node.aftr.json("nat show sd0"), [])
    later = use_the_pool(node)
    equal((node.account(end, then), node.account(later, now())), ("alice", r"o'bob\x0a\x1b[2J"))
    node.report("Stop", r"o'bob\n\033[2J-1")
    equal(node.aftr.json("nat show sd0"), [])


def test_late_repeated_and_reordered_records(node):
    node.serve()
    base = int(time.time()) - 100

    def at(seconds, more):
        return f"Event-Timestamp = {base + seconds}, {more}"

    node.report("Start", "bob-1", HOME, at(20, SECOND))
    generation = node.aftr.json("link show sd0")[0]["generation"]
    node.report("Start", "bob-1", HOME, at(20, SECOND))
    node.report("Start", "alice-1", HOME, at(0, FIRST))
    node.report("Stop", "alice-1", HOME, at(10, FIRST))
    node.report("Interim-Update", "carol-1", HOME, f"Acct-Delay-Time = 300, {FIRST}")
    node.report("Accounting-On", more=f"Event-Timestamp = {base + 15}")
    equal(node.rows(), [f"{HOME} psid=2/6 bob"])
    equal(node.aftr.json("link show sd0")[0]["generation"], generation)
    node.report("Stop", "bob-1", HOME)
    node.report("Interim-Update", "bob-1", HOME, SECOND)
    equal((node.rows(), node.daemon.count("radius", "accounting-outdated")), ([], 3))


def test_only_a_later_record_takes_ports_away(node):
    node.serve()
    base = int(time.time()) - 100
    node.report("Start", "bob-1", HOME, f"Event-Timestamp = {base + 20}, {binding(HOME, 5 << 10)}")
    late = f"Event-Timestamp = {base}, {binding(OTHER_HOME, 5 << 10)}"
    node.report("Start", "alice-1", OTHER_HOME, late)
    equal(node.rows(), [f"{HOME} psid=5/6 bob"])
    node.report("Interim-Update", "alice-1", OTHER_HOME, binding(OTHER_HOME, 1 << 12, length=4))
    equal(node.rows(), [f"{OTHER_HOME} psid=1/4 alice"])


def test_a_stop_spares_the_row_of_a_name_that_begins_alike(node):
    node.serve()
    contains(order(node, "coa", f'User-Name = "user1", {FIRST}'), "CoA-ACK")
    node.report("Stop", "user10-1", HOME)
    equal(node.rows(), [f"{HOME} psid=1/6 user1"])


def test_a_b4_outside_the_delegated_prefix_is_of_the_same_session(node):
    node.serve()
    wan = "2001:db8:9::/64"
    delegated = f"Delegated-IPv6-Prefix = {HOME}"
    for number, names in enumerate(
        (delegated, 'User-Name = "alice"', f"{delegated}, Framed-IPv6-Prefix = {wan}")
    ):
        node.report("Start", f"alice-{number}", HOME, binding(wan, 1 << 10))
        node.report("Interim-Update", f"alice-{number}", HOME)
        equal(node.rows(), [f"{wan} psid=1/6 alice"])
        use_the_pool(node)
        contains(order(node, "disconnect", names), "Disconnect-ACK")
        equal((node.rows(), node.aftr.json("nat show sd0")), ([], []))


def test_a_row_of_the_file_stays_and_loses_its_mappings(node):
    node.serve()
    neighbour = "2001:db8:2::b4"
    node.aftr.load(f"{B4},{SHARED},1024-2047,compat\n{neighbour},{SHARED},2048-3071,compat")
    node.report("Start", "alice-1", HOME)
    use_the_pool(node)
    _, port = use_the_pool(node, neighbour)
    node.report("Stop", "alice-1", HOME)
    equal((len(node.rows()), [mapping["port"] for mapping in node.aftr.json("nat show sd0")]), (2, [port]))


def test_accounting_on_and_off_end_the_sessions_of_their_bng(node):
    node.serve()
    node.report("Start", "bob-1", OTHER_HOME, binding(OTHER_HOME, 3 << 10), nas="bng2")
    for status in ("Accounting-On", "Accounting-Off"):
        node.report("Start", "alice-1", HOME, FIRST)
        for name, start, length in (("carol", 3, 56), ("dave", 4, 48), ("erin", 5, 48)):
            node.report("Start", f"{name}-1", f"2001:db8:{start}::/{length}")
            use_the_pool(node, f"2001:db8:{start}:{0x700 * (length == 48):x}::b4")
        equal(len(node.rows()), 2)
        node.report(status)
        equal((node.rows(), node.aftr.json("nat show sd0")), ([f"{OTHER_HOME} psid=3/6 bob"], []))


def test_what_was_acknowledged_outlives_a_crash_and_the_device(node):
    for history in ("off", "history.db"):
        node.serve(history=history)
        node.report("Start", "alice-1", HOME)
        node.report("Start", "bob-1", OTHER_HOME, binding(OTHER_HOME, 3 << 10))
        node.report("Stop", "carol-1", "2001:db8:3::/56")
        node.daemon.stop(signal.SIGKILL)
        if history != "off":
            node.aftr.make_device("")
        node.daemon.start()
        node.report("Start", "carol-1", "2001:db8:3::/56", binding("2001:db8:3::/56", 4 << 10))
        equal((node.rows(), node.account(use_the_pool(node))), ([f"{OTHER_HOME} psid=3/6 bob"], "alice"))
        node.report("Accounting-Off")
        equal(node.rows(), [])
        node.daemon.stop()


def test_a_record_that_cannot_be_stored_is_not_acknowledged(node):
    node.serve()
    with contextlib.closing(sqlite3.connect(node.folder / "history.db", timeout=60)) as database:
        database.execute("BEGIN IMMEDIATE")
        answer = node.client.send(f"[{NODE}]:1813", "acct", record("Start", "alice-1", HOME), patience=1)
        assert "Received" not in answer, answer
        node.daemon.wait_for("wait to be stored")
    node.report("Start", "alice-1", HOME)
    equal(node.account(use_the_pool(node)), "alice")


def test_bad_requests_get_silence_and_bad_bindings_no_row(node):
    node.serve()
    for attributes, secret in ((record("Start", "alice-1", HOME), "a guess"), ('User-Name = "alice"', None)):
        assert "Received" not in node.client.send(f"[{NODE}]:1813", "acct", attributes, secret, patience=0.2)
    wait_for("both to be ignored", lambda: node.daemon.count("radius", "accounting-ignored") == 2)
    node.aftr.load(f"2001:db8:9::1,{SHARED},1500-1600")
    node.report("Start", "alice-1", HOME, FIRST)
    node.report("Start", "bob-1", OTHER_HOME, binding(OTHER_HOME, 2 << 10, ipv4="198.51.100.1"))
    equal((node.rows(), node.daemon.count("radius", "bad-answer")), (["2001:db8:9::1 1500-1600 None"], 2))


def test_a_record_can_name_the_profile(node):
    node.serve("[device.sd0.profile.gold]")
    for status, name in (("Start", "gold"), ("Interim-Update", "an-acl-of-the-bng")):
        node.report(status, "alice-1", HOME, f'{FIRST}, Filter-Id = "{name}"')
        equal([row.get("profile") for row in node.aftr.json("table show sd0")], ["gold"])


def test_a_profile_from_a_coa_outlives_later_records_and_the_device(node):
    node.serve("[device.sd0.profile]\ngold = {}\ntin = {}")
    node.report("Start", "alice-1", HOME, f'{FIRST}, Filter-Id = "tin"')
    contains(order(node, "coa", 'User-Name = "alice", Filter-Id = "gold", Session-Timeout = 9'), "CoA-ACK")
    for sections, profile in (
        ("[device.sd0.profile.gold]", "gold"),
        ("[device.sd0.profile.gold]", "gold"),
        ("", None),
    ):
        node.daemon.stop(signal.SIGKILL)
        node.aftr.ip("link del sd0")
        node.serve(sections)
        [row] = wait_for("the row", lambda: node.aftr.json("table show sd0"))
        equal(row.get("profile"), profile)
        node.report("Interim-Update", "alice-1", HOME, FIRST)


def test_requests_can_name_a_session(node):
    node.serve()
    node.report("Start", "alice-1", HOME)
    end = use_the_pool(node)
    contains(order(node, "disconnect", 'User-Name = "alice", Acct-Session-Id = "alice-2"'), "Not-Found")
    equal(node.account(end), "alice")
    contains(
        order(node, "disconnect", 'Acct-Session-Id = "alice-1", NAS-Identifier = "bng1"'), "Disconnect-ACK"
    )
    equal(node.aftr.json("nat show sd0"), [])


def test_without_the_listener_no_name_stays_open(node):
    node.serve()
    node.report("Start", "alice-1", HOME)
    end = use_the_pool(node)
    config = node.folder / "sdaftr.toml"
    config.write_text(config.read_text().partition("[device.sd0.radius]")[0])
    contains(node.daemon.reload(), "reloaded")
    equal((node.account(end), node.account(end, now())), (None, None))


def test_a_bng_restarts(node):
    count = 100_000 if IS_THOROUGH else 1000
    node.serve(ipv4="198.18.0.0/20")
    homes = ipaddress.ip_network("2001:db8::/36").subnets(new_prefix=56)
    first = ipaddress.ip_address("198.18.0.1")
    starts = [
        packed_start(f"user{n}-1", home, first + n // 63, (1 + n % 63) << 10)
        for n, home in zip(range(count), homes, strict=False)
    ]
    for title in ("the first Starts", "Accounting-On and the next Starts"):
        start = time.monotonic()
        node.report("Accounting-On")
        node.flood(starts)
        seconds = time.monotonic() - start
        print(f"# {title} of {count} subscribers: {seconds:.1f} s")
        equal(node.aftr.json("link show sd0")[0]["rows"], count)
        assert seconds < 60
    equal(node.daemon.metrics()["sdaftr_history_gaps_total"], 0)
    equal(node.account(("198.18.0.1", 1024), now()), "user0")
    node.daemon.stop(signal.SIGKILL)
    node.aftr.make_device("")
    node.daemon.start()
    wait_for("every row to come back", lambda: node.aftr.json("link show sd0")[0]["rows"] == count)


ktap.main(Accounted)
