#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Logs off the box, as Debian's rsyslog, nfdump and tshark decode them."""

import signal
import socket
import sqlite3
from contextlib import closing
from datetime import datetime

from lib import ktap
from lib.collectors import IPFIX_PORT, SYSLOG_PORT, Nfcapd, Rsyslog, section
from lib.daemon import now
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, POOLED, syn
from lib.nodes import Nodes, pooled
from lib.packets import udp
from lib.peers import Capture
from lib.wire import ALICE, SERVER, SHARED, tunnel

DAVE, DAVES, MOVED = pooled(1), "2001:db8:100:100::/56", "2001:db8:100:1ff::2"
ID = 'a "b" \\ ] c'
# One block with all the ports, which goes back at once.
OPTIONS = 'flow-log = "destinations"\nmax-mappings = 1\nblock-size = 64512\nblock-rest = 0\n'
OTHER_HOST = ("10.0.0.3", 9)


class Collecting(Nodes):
    def __init__(self, stack):
        super().__init__(stack, 1)
        [self.node] = self.nodes

    def reset(self):
        super().reset()
        quoted = ID.replace('"', '""')
        (self.node.folder / "table.csv").write_text(f'{ALICE},{SHARED},1000-1999,,,"{quoted}"')

    def serve(self, *sections):
        return self.node.serve("".join(sections), pool=f"{POOLED}/32")

    def do_everything(self):
        """Makes a record of each kind, and ends the daemon. Returns the port of Dave's flow."""
        node = self.node
        port = node.sends(DAVE)[1]
        node.exchange(tunnel(DAVE, udp(OTHER_HOST, SERVER)), tunnel(pooled(2), udp(HOST, SERVER)))
        equal(node.sends(MOVED), (POOLED, port))
        node.aftr.sdaftr("nat flush sd0")
        node.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
        equal(node.daemon.stop(), 0)
        return port


def assert_syslog_has_everything(it, transport):
    rsyslog, start = Rsyslog(it.cleanup, it.station), now()
    it.serve(OPTIONS, section("logs", "syslog", transport, 'facility = "local3"'))
    port, end = it.do_everything(), now()
    row = {"device": "sd0", "ipv6": ALICE, "ipv4": SHARED, "ports": "1000-1999", "id": ID}
    dave = {"device": "sd0", "ipv6": DAVES, "ipv4": POOLED}
    flow = {**dave, "protocol": "17", "inside-ipv4": HOST[0], "inside-port": "5000", "port": str(port)}
    expected = {
        "row-added": [row],
        "row-removed": [row],
        "block-assigned": [{**dave, "ports": "1024-65535"}],
        "block-released": [{**dave, "ports": "1024-65535"}],
        "b4-changed": [{**dave, "b4": DAVE}, {**dave, "b4": MOVED}],
        "mapping-created": [flow],
        "session-created": [{**flow, "remote-ipv4": SERVER[0], "remote-port": "443"}],
        "mapping-ended": [flow],
        "exhausted": [
            {**dave, "protocol": "17", "reason": "mapping-quota", "limit": "1"},
            {"device": "sd0", "ipv6": "2001:db8:100:200::/56", "protocol": "17", "reason": "no-free-block"},
        ],
    }
    equal({kind: rsyslog.fields(kind, len(fields)) for kind, fields in expected.items()}, expected)
    messages = rsyslog.messages()
    equal(sorted(int(m["data"]["meta"]["sequenceid"]) for m in messages), list(range(1, 12)))
    for m in messages:
        header = [m[name] for name in ("protocol-version", "syslogfacility-text", "hostname", "app-name")]
        equal(header, ["1", "local3", "node1", "sdaftr"])
        equal(m["syslogseverity-text"], "warning" if m["msgid"] == "exhausted" else "info")
        first, time, last = map(datetime.fromisoformat, (start, m["timereported"], end))
        assert first <= time <= last, m


def test_syslog_over_udp(it):
    assert_syslog_has_everything(it, "udp")


def test_syslog_over_tcp(it):
    assert_syslog_has_everything(it, "tcp")


def test_nfdump_decodes_the_nat_events(it):
    nfcapd, start = Nfcapd(it.cleanup, it.station), now()
    it.serve(OPTIONS, section("flows", "ipfix"))
    port, end = it.do_everything(), now()
    row = {
        "src6_addr": ALICE,
        "src_mask": 128,
        "src4_xlt_ip": SHARED,
        "pblock_start": 1000,
        "pblock_end": 1999,
    }
    dave = {"src6_addr": DAVES[:-3], "src_mask": 56}
    block = {**dave, "src4_xlt_ip": POOLED, "pblock_start": 1024, "pblock_end": 65535}
    flow = {**dave, "proto": 17, "src4_addr": HOST[0], "src_port": HOST[1]}
    flow |= {"src4_xlt_ip": POOLED, "src_xlt_port": port}
    expected = [
        ("Addresses exhausted", {"src6_addr": "2001:db8:100:200::", "proto": 17, "nat_pool_id": 0}),
        ("NAT44 session create", {**flow, "dst4_addr": SERVER[0], "dst_port": SERVER[1]}),
        ("NAT44 BIB create", flow),
        ("NAT44 BIB delete", flow),
        ("Quota Exceeded", {**dave, "proto": 17}),
        *(
            ("Address binding create", {**dave, "src6_addr": b4, "src4_xlt_ip": POOLED})
            for b4 in (DAVE, MOVED)
        ),
        ("Port block allocation", row),
        ("Port block allocation", block),
        ("Port block de-allocation", block),
        ("Port block de-allocation", row),
    ]
    records = sorted(nfcapd.records(), key=lambda record: record["nat_event_id"])
    for record, (event, fields) in zip(records, expected, strict=True):
        contains(record["nat_event"].lower(), event.lower())
        equal({name: record[name] for name in fields}, fields)
        assert start[:19] <= record["t_event"][:19] <= end[:19], record


def test_tshark_decodes_the_limits_and_each_run_of_a_port_set_over_tcp(it):
    """nfdump has no fields for quotas, and takes no TCP."""
    node, capture = it.node, Capture(it.cleanup, it.node.aftr, "management")
    listener = it.cleanup.enter_context(it.station.socket(socket.AF_INET6))
    listener.bind(("", IPFIX_PORT))
    listener.listen()
    (node.folder / "table.csv").write_text(f"{ALICE},{SHARED},mask=0x3fff/0x3fff")
    options = "max-mappings = 9\ndevice-max-mappings = 5\n"
    it.serve(options, section("flows", "ipfix", "tcp", "observation-domain = 7"))
    node.exchange(*(tunnel(ALICE, udp((HOST[0], port), SERVER)) for port in range(5001, 5011, 2)))
    node.exchange(*(tunnel(DAVE, syn((HOST[0], port), SERVER)) for port in (1, 2)))
    node.aftr.set("max-mappings 1")
    node.exchange(tunnel(DAVE, syn(HOST, SERVER)))
    node.wait_for_metric("feed_records_total", lambda sent: sent >= 6, feed="flows")
    names = "od_id nat_event nat_quota_exceeded_event max_bib_entries max_entries_per_user port_range_start"
    frames = capture.decode("cflow", *(f"cflow.{name}" for name in names.split()))
    domains, events, quotas, bib, user, ports = (
        [int(value) for cell in column if cell for value in cell.split(",")]
        for column in zip(*frames, strict=True)
    )
    equal((set(domains), events.count(12), quotas, bib, user), ({7}, 1, [2, 3], [5], [1]))
    equal(ports[:4], [16383, 32767, 49151, 65535])


def test_nothing_is_sent_of_flows_unless_both_ends_ask(it):
    rsyslog = Rsyslog(it.cleanup, it.station)
    for options, flows, kinds in [
        ("", "", set()),
        ('flow-log = "destinations"\n', "flows = false", set()),
        ('flow-log = "mappings"\n', "", {"mapping-created"}),
    ]:
        it.node.lose_device()
        added = len(rsyslog.fields("row-added"))
        it.serve(options, section("logs", "syslog", "tcp", flows))
        it.node.sends(ALICE)
        it.node.daemon.stop()
        rsyslog.fields("row-added", added + 1)
        rsyslog.fields("mapping-created", len(kinds))
        equal({m["msgid"] for m in rsyslog.messages()} - {"row-added", "row-removed", "gap"}, kinds)
    assert SERVER[0] not in str(rsyslog.messages())


def test_blocks_and_rows_come_late_when_a_tcp_collector_was_down(it):
    node, rsyslog = it.node, Rsyslog(it.cleanup, it.station)
    node.serve(section("logs", "syslog", "tcp"))
    rsyslog.fields("row-added", 1)
    # A collector that hangs takes data into its socket, and loses that when it is killed.
    rsyslog.process.send_signal(signal.SIGSTOP)
    node.sends_from_many(pooled(0), 100)
    node.wait_for_metric("feed_records_total", lambda sent: sent > 200, feed="logs")
    rsyslog.stop(signal.SIGKILL)
    node.wait_for_metric("feed_connected", lambda up: not up, feed="logs")
    node.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    node.sends_from_many(pooled(0), 200)
    node.wait_for_metric("feed_lag_seconds", lambda lag: lag > 1, feed="logs")
    node.daemon.stop()
    down = now()
    node.daemon.start()
    rsyslog.start()
    lent = {(block["ipv6"], block["ipv4"], block["ports"]) for block in node.aftr.json("pool blocks sd0")}
    told = {(block["ipv6"], block["ipv4"], block["ports"]) for block in rsyslog.fields("block-assigned", 200)}
    equal((len(lent), told), (200, lent))
    equal(rsyslog.fields("row-removed", 1)[0]["id"], ID)
    assert all(m["timereported"] < down for m in rsyslog.messages() if m["msgid"] == "block-assigned")
    # The time without a daemon is a gap, of which the collector is told.
    equal(rsyslog.fields("gap", 1)[0]["cause"], "daemon-down")


def test_a_udp_collector_that_refuses_gets_its_records_later(it):
    it.serve(section("logs", "syslog")).wait_for_anywhere(f":{SYSLOG_PORT}: Connection refused")
    it.node.sends(DAVE)
    equal(Rsyslog(it.cleanup, it.station).fields("block-assigned", 1)[0]["ipv6"], DAVES)


def test_flow_records_that_end_with_the_daemon_are_reported(it):
    daemon = it.serve(OPTIONS, section("logs", "syslog", "tcp"))
    it.node.sends(ALICE)
    daemon.stop()
    contains(daemon.log.read_text(), "logs: 2 records are lost")


def test_a_restored_mapping_has_one_start_and_one_end(it):
    node, rsyslog, file = it.node, Rsyslog(it.cleanup, it.station), it.node.folder / "state"
    it.serve(OPTIONS, section("logs", "syslog", "tcp"))
    node.sends(ALICE)
    node.aftr.sdaftr("state save sd0", file)
    node.daemon.stop()
    node.lose_device()
    node.daemon.start()
    node.aftr.sdaftr("state restore sd0", file)
    node.aftr.sdaftr("nat flush sd0")
    equal(rsyslog.fields("mapping-ended", 1), rsyslog.fields("mapping-created", 1))


def test_what_has_expired_unsent_is_counted_and_reported(it):
    node = it.node
    node.serve(section("logs", "syslog", "tcp"), 'retention = "1 second"')
    node.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    (node.folder / "table.csv").write_text("")

    def has_expired():
        node.daemon.stop()
        node.daemon.start()
        with closing(sqlite3.connect(node.folder / "history.db")) as history:
            return not history.execute("SELECT * FROM holdings").fetchall()

    wait_for("the pruning", has_expired)
    rsyslog = Rsyslog(it.cleanup, it.station)
    [lost] = rsyslog.fields("lost", 1)
    equal(node.metric("feed_lost_records_total", feed="logs"), int(lost["records"]))
    assert int(lost["records"]) >= 1
    node.daemon.wait_for_anywhere(f"logs: {lost['records']} records are lost")


ktap.main(Collecting)
