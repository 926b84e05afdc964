#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Loads and edits of the table."""

import errno

from lib import ktap
from lib.daemon import scratch
from lib.ktap import contains, equal, wait_for
from lib.netlink import Client
from lib.packets import (
    udp,
)
from lib.tables import crowd, frees_at_once, kernel_megabytes
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    SERVER,
    SHARED,
    STRANGER,
    TABLE,
    WHOLE,
    Wire,
    tunnel,
)

UP, DOWN = udp((SHARED, 1500), SERVER), udp(SERVER, (SHARED, 1500))
HEADER = "ipv6,ipv4,ports,mode,aftr,id\n"
ROW = {"ipv6": STRANGER, "ipv4": SHARED, "port_min": 1000, "port_max": 1999}


def shown(wire):
    return wire.aftr.sdaftr("table show sd0").stdout


def assert_untouched(wire):
    equal(shown(wire), HEADER + "".join(f"{row}\n" for row in TABLE.split()))
    wire.passes_down(DOWN, ALICE)


def test_what_is_shown_loads_again(wire):
    table = f"""{HEADER}{ALICE},{SHARED},1000-1999,,,"Müller, ""Jr."" #1"
{BOB},{SHARED},psid=52/8,,2001:db8:aaaa::2,'=1+1
{CAROL},{WHOLE},all,,,{"é" * 32}
{BOB},192.0.2.7,psid=52/8/6
{ALICE},192.0.2.8,mask=0x4aa0/0x4220
"""
    wire.aftr.load(table)
    equal(shown(wire), table)
    equal(wire.aftr.json("table show sd0")[1]["id"], "=1+1")


def test_a_large_table_is_shown_whole(wire):
    table = crowd(20_000)
    wire.aftr.load(table)
    assert shown(wire) == HEADER + table


def test_a_load_moves_a_port_to_its_new_owner(wire):
    wire.aftr.load(f"{BOB},{SHARED},1000-1999")
    wire.passes_down(DOWN, BOB)
    wire.passes_up(BOB, UP)
    wire.drops("up.unknown-b4", tunnel(ALICE, UP))


def test_loads_and_edits_lose_no_packet_of_an_unchanged_row(wire):
    def arrived():
        return [wire.wire.received_packets(side) for side in ("inet", "access")]

    tables, before = [TABLE + crowd(3000, salt) for salt in range(6)], arrived()
    with wire.traffic(tunnel(ALICE, UP), DOWN) as rounds:
        for table in tables:
            wire.aftr.load(table)
            wire.aftr.sdaftr(f"subscriber add sd0 {STRANGER} {SHARED} 1-999")
            wire.aftr.sdaftr(f"subscriber del sd0 {BOB}")
    assert rounds.value > 200, rounds.value
    equal(wire.aftr.counters(), {"up": rounds.value, "down": rounds.value})
    assert all(now - then >= rounds.value for now, then in zip(arrived(), before, strict=True))
    [alice] = wire.aftr.json(f"subscriber show sd0 {ALICE}")
    equal((alice["upstream"]["packets"], alice["downstream"]["packets"]), (rounds.value, rounds.value))


def test_a_new_id_is_a_new_owner(wire):
    wire.passes_down(DOWN, ALICE)
    wire.aftr.load(f"{ALICE},{SHARED},1000-1999,,,next")
    equal(wire.aftr.json("subscriber show sd0")[0]["downstream"]["packets"], 0)


def test_a_bad_file_changes_nothing(wire):
    refused = wire.aftr.load(f"{BOB},{SHARED},1000-1999\n{ALICE},{SHARED},1999-2999\nnonsense", status=1)
    contains(refused.stderr, "2 faults", "input:2: line 2 overlaps line 1", "port 1999", "input:3: ")
    assert_untouched(wire)


def test_the_kernel_checks_overlaps_itself(wire):
    client = Client(wire.cleanup, wire.aftr)
    other = {"ipv6": BOB, "ipv4": SHARED, "psid": 52, "psid_len": 8, "psid_offset": 6}
    client.call("load-begin", row_count=3)
    client.call("load-append", row=[ROW, {**ROW, "ipv4": WHOLE}, other])
    refused = client.refusal("load-commit")
    equal((refused.errno, refused.text), (errno.EEXIST, f"rows 1 and 3 share port 1232 of {SHARED}"))
    contains(client.refusal("load-commit").text, "no load")
    assert_untouched(wire)


def test_a_load_must_be_whole(wire):
    client = Client(wire.cleanup, wire.aftr)
    client.call("load-begin", row_count=2)
    client.call("load-append", row=ROW)
    assert_untouched(wire)
    contains(Client(wire.cleanup, wire.aftr).refusal("load-commit").text, "no load")
    contains(client.refusal("load-commit").text, "announced 2 rows and sent 1")
    client.call("load-begin", row_count=0)
    contains(client.refusal("load-append", row=ROW).text, "announced 0 rows and sent 1")
    assert_untouched(wire)


def test_every_end_of_a_load_frees_what_it_staged(wire):
    start = kernel_megabytes()
    for end in (
        lambda client: client.socket.close(),
        lambda client: client.call("load-abort"),
        lambda client: client.refusal("load-commit"),
        lambda client: client.refusal("load-append", row={**ROW, "port_max": 0}),
        lambda client: client.call("load-begin", row_count=1),
    ):
        client = Client(wire.cleanup, wire.aftr)
        client.call("load-begin", row_count=2_000_000)
        client.call("load-append", row=ROW)
        assert kernel_megabytes() > start + 70
        end(client)
        wait_for("the memory", lambda: kernel_megabytes() < start + 30)
    assert_untouched(wire)


def test_a_smaller_table_gives_memory_back(wire):
    table, start = crowd(200_000), kernel_megabytes()
    wire.aftr.load(table)
    assert kernel_megabytes() > start + 12
    wire.aftr.load(TABLE)
    wait_for("the memory", lambda: not frees_at_once() or kernel_megabytes() < start + 6)
    assert_untouched(wire)


def test_a_file_that_is_sent_while_it_is_read_gets_the_same_checks(wire):
    file, rows = scratch(wire.cleanup) / "table.csv", crowd(9000)
    command = ("sdaftr", "table", "load", "sd0", file)

    def load(text, status):
        file.write_text(text)
        return wire.aftr.run("env", "SDAFTR_LOG=debug", *command, status=status).stderr

    for last, cause in (
        (f"{BOB},198.18.0.0,1024-2047", "line 9001 overlaps line 1"),
        ("2001:db8:f0::/48,192.0.2.9,all", "of line 9001 holds another subscriber"),
        (f"{BOB},192.0.2.9,7-3", "table.csv:9001: ports"),
        ("nonsense", "table.csv:9001: "),
        (f'{BOB},192.0.2.9,all,,,"open', "table.csv:9001: a quote is not closed"),
    ):
        contains(load(rows + last, status=1), cause)
        assert_untouched(wire)
    assert "read whole" not in load(f"{HEADER}# Time: noon\n{rows}", status=0)
    assert shown(wire) == HEADER + rows
    contains(load(crowd(5000), status=1), "from 9000 rows to 5000")
    narrow = f"{BOB},203.0.113.9,1-9\n"
    contains(load(rows + narrow, status=0), "read whole", "table.csv:9001: warning")
    assert shown(wire) == HEADER + rows + narrow


def test_a_cut_off_export_needs_force(wire):
    def load(rows, status):
        return wire.aftr.sdaftr("table load sd0 -", text=crowd(rows), status=status).stderr

    contains(load(0, status=1), "no rows", "--force")
    assert_untouched(wire)
    load(6000, status=0)
    contains(load(4799, status=1), "from 6000 rows to 4799", "--force")
    load(4800, status=0)
    load(3799, status=1)
    load(3800, status=0)
    wire.aftr.load("")
    equal(shown(wire), HEADER)
    wire.drops("down.no-owner", DOWN)


def test_rows_are_added_and_removed_one_by_one(wire):
    def owner(port):
        return [packet.destination for packet in wire.exchange(udp(SERVER, (SHARED, port))).access]

    wire.aftr.sdaftr(f"subscriber add sd0 {ALICE} {SHARED} psid=52/8 id extra")
    wire.aftr.sdaftr(f"subscriber add sd0 {ALICE} 192.0.2.9 all")
    equal((owner(13312), owner(1000)), ([ALICE], [ALICE]))
    refused = wire.aftr.sdaftr(f"subscriber add sd0 {STRANGER} {SHARED} 2999-3999", status=2)
    contains(refused.stderr, f"{SHARED} port 2999 belongs to {BOB}")
    contains(
        wire.aftr.sdaftr(f"subscriber del sd0 {ALICE} {SHARED} 1000-1500", status=2).stderr, "no such row"
    )
    wire.aftr.sdaftr(f"subscriber del sd0 {ALICE} {SHARED} 13312-13567")
    equal((owner(13312), owner(1000), owner(3999)), ([], [ALICE], []))
    wire.aftr.sdaftr(f"subscriber del sd0 {ALICE}")
    equal([row["ipv6"] for row in wire.aftr.json("table show sd0")], [BOB, CAROL])
    wire.drops("up.unknown-b4", tunnel(ALICE, UP))


def test_an_edit_of_several_rows_is_all_or_nothing(wire):
    client = Client(wire.cleanup, wire.aftr)
    equal(client.refusal("row-add", row=[{**ROW, "ipv4": "192.0.2.9"}, ROW]).errno, errno.EEXIST)
    equal(client.refusal("row-del", row=[{"ipv6": ALICE}, {"ipv6": STRANGER}]).errno, errno.ENOENT)
    assert_untouched(wire)


def test_many_edits_are_all_or_nothing(wire):
    def edit(verb, rows, status=0):
        done = wire.aftr.sdaftr(f"table {verb} sd0 -", text=rows, status=status)
        return done.stderr, wire.aftr.json("link show")[0]["rows"]

    rows, taken = crowd(3000), f"{STRANGER},{SHARED},1999-2000\n"
    refusal, count = edit("add", rows + taken, 2)
    assert "belongs to" in refusal and count == 3, (refusal, count)
    equal(edit("add", rows)[1], 3003)
    refusal, count = edit("del", rows + taken, 2)
    assert f"{STRANGER} has no such row" in refusal and count == 3003, (refusal, count)
    equal(edit("del", rows)[1], 3)
    wire.passes_down(udp(SERVER, (SHARED, 1500)), ALICE)


ktap.main(Wire)
