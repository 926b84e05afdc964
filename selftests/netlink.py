#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The running family, against its spec."""

import errno
import time

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import equal
from lib.netlink import (
    DUMP,
    DUMP_INTERRUPTED,
    Client,
    decode,
)
from lib.packets import udp
from lib.tables import crowd
from lib.wire import (
    BOB,
    INSIDE,
    SHARED,
    STRANGER,
    Wire,
    tunnel,
)

ROW = {"ipv6": STRANGER, "ipv4": "192.0.2.9", "all_ports": True}


def test_the_spec_is_enough_to_add_and_dump_rows(wire):
    client = Client(wire.cleanup, wire.aftr)
    rows = [
        {**ROW, "aftr": "2001:db8::a", "id": "x" * 64},
        {"ipv6": STRANGER, "ipv4": "192.0.2.10", "port_min": 1, "port_max": 2},
        {"ipv6": STRANGER, "ipv4": "192.0.2.11", "psid": 52, "psid_len": 8, "psid_offset": 6},
        {"ipv6": STRANGER, "ipv4": "192.0.2.12", "port_mask": 0x4AA0, "port_value": 0x4220},
    ]
    client.call("row-add", row=rows)
    equal(client.call("row-get", DUMP, ipv6=STRANGER), [{"ifindex": client.ifindex, "row": rows}])
    equal(client.call("row-get", ipv4=SHARED, port=2000)[0]["row"][0]["ipv6"], BOB)
    [device] = client.call("device-get", DUMP, ifindex=None)
    equal((device["settings"]["local"], device["row_count"], device["generation"]), (AFTR, 7, 2))


def test_a_commit_as_a_dump_runs_after_its_request(wire):
    """Generic netlink holds a global lock during a request."""
    client, observer = Client(wire.cleanup, wire.aftr), Client(wire.cleanup, wire.aftr)
    client.call("load-begin", row_count=1)
    client.call("load-append", row=ROW)
    reply = client.start("load-commit", DUMP)
    equal(observer.call("device-get")[0]["row_count"], 3)
    list(reply)
    equal(observer.call("device-get")[0]["row_count"], 1)
    client.call("load-begin", row_count=2)
    client.call("load-append", row=[ROW, ROW])
    equal(client.refusal("load-commit", DUMP).errno, errno.EEXIST)


def test_every_refusal_says_why(wire):
    client = Client(wire.cleanup, wire.aftr)
    bare = {"ipv6": STRANGER, "ipv4": "192.0.2.9"}
    port = {"b4": BOB, "protocol": 6, "ipv4": SHARED, "port": 2000}
    for command, values, number, text in [
        ("device-get", {"ifindex": None}, errno.EINVAL, "ifindex is missing"),
        ("device-get", {"ifindex": 1}, errno.ENODEV, "no sdaftr device has index 1"),
        ("device-get", {"ifindex": 0xFFFFFFFF}, errno.ENODEV, "no sdaftr device"),
        ("device-get", {"port": 1}, errno.EINVAL, "attribute"),
        ("device-set", {}, errno.EINVAL, "settings is missing"),
        ("device-set", {"settings": {"local": "ff02::1"}}, errno.EINVAL, "unicast"),
        ("device-set", {"settings": {"local": bytes(15)}}, errno.ERANGE, "out of range"),
        ("device-set", {"settings": {"local": "::2", "icmp_type": 3}}, errno.EINVAL, "already has a meaning"),
        ("device-set", {"settings": {"error_rate": 0}}, errno.EINVAL, "error-rate must be"),
        ("device-set", {"settings": {"hairpin": 2}}, errno.EINVAL, "hairpin has an invalid value"),
        ("row-get", {"ipv4": SHARED, "port": 9}, errno.ENOENT, "nobody holds port 9"),
        ("row-get", {"flags": DUMP, "ifindex": 1}, errno.ENODEV, "no sdaftr device"),
        ("row-add", {}, errno.EINVAL, "row is missing"),
        ("row-add", {"row": bare}, errno.EINVAL, "give one of"),
        ("row-add", {"row": {**ROW, "psid_len": 1}}, errno.EINVAL, "give one of"),
        ("row-add", {"row": {**bare, "port_min": 1}}, errno.EINVAL, "port-max is missing"),
        ("row-add", {"row": {**bare, "psid": 1, "psid_len": 200}}, errno.EINVAL, "exceed 16 bits"),
        ("row-add", {"row": {**bare, "port_mask": 1, "port_value": 3}}, errno.EINVAL, "mask=0x0001/0x0001"),
        ("row-add", {"row": {**ROW, "ipv6": "::"}}, errno.EINVAL, "not a unicast"),
        ("row-add", {"row": {**ROW, "ipv4": INSIDE}}, errno.EINVAL, "192.0.0.0/29"),
        ("row-add", {"row": {**ROW, "id": b"\xff\0"}}, errno.EINVAL, "id has an invalid value"),
        ("row-add", {"row": {**ROW, "id": b"a\0b\0"}}, errno.EINVAL, "control character"),
        ("row-add", {"row": {**ROW, "id": "x" * 65}}, errno.EINVAL, "policy"),
        ("row-del", {"row": {"ipv4": SHARED}}, errno.EINVAL, "ipv6 is missing"),
        ("load-begin", {"row_count": 2**25 + 1}, errno.E2BIG, "at most 33554432 rows"),
        ("load-append", {"row": ROW}, errno.EINVAL, "no load"),
        ("device-set", {"settings": {"mode": 2}}, errno.EINVAL, "mode has an invalid value"),
        ("row-add", {"row": {**ROW, "prefix_len": 129}}, errno.EINVAL, "from 1 to 128"),
        ("load-commit", {}, errno.EINVAL, "no load"),
        ("prefix-add", {"list": 99}, errno.EINVAL, "list has an invalid value"),
        ("prefix-add", {"list": 4, "prefix": {"ipv6": "::", "len": 0}}, errno.EINVAL, "ipv4 is missing"),
        ("prefix-add", {"list": 4, "prefix": {"ipv4": "0.0.0.0", "len": 0}}, errno.EINVAL, "parts of /16"),
        (
            "prefix-add",
            {"list": 1, "prefix": {"ipv6": "::1", "len": 64}},
            errno.EINVAL,
            "prefix has an invalid",
        ),
        ("mapping-flush", {"mapping": {"b4": BOB}}, errno.EINVAL, "b4 has no meaning here"),
        ("reservation-add", {"mapping": {**port, "inside_port": 1}}, errno.EINVAL, "inside-ipv4 is missing"),
        (
            "reservation-add",
            {"mapping": {**port, "inside_ipv4": SHARED, "inside_port": 1}},
            errno.EINVAL,
            "RFC 1918",
        ),
        (
            "subscriber-forget",
            {"prefix": {"ipv6": BOB, "len": 128}},
            errno.ENOENT,
            "no subscriber with state",
        ),
        ("load-abort", {}, errno.EINVAL, "no load"),
    ]:
        refused = client.refusal(command, **values)
        assert refused.errno == number and text in refused.text, f"{command} {values}: {refused}"
    [device] = client.call("device-get")
    equal((device["settings"]["local"], device["generation"]), (AFTR, 1))


def test_the_spec_is_enough_to_read_events(wire):
    client = Client(wire.cleanup, wire.aftr)
    client.call("prefix-add", list=1, prefix={"ipv6": "::", "len": 0})
    client.call("prefix-add", list=4, prefix={"ipv4": "192.0.2.9", "len": 32})
    client.call("device-set", settings={"block_size": 64512})
    client.join()
    wire.exchange(tunnel(STRANGER, udp(("10.0.0.2", 9), (SHARED, 9))))
    event = decode(next(client.replies())[1])
    block = {"subscriber": {"ipv6": "2001:db8:99::", "len": 56}, "b4": STRANGER, "ipv4": "192.0.2.9"}
    equal(event["block"], [{**block, "port_min": 1024, "port_max": 65535}])
    assert abs(event["time"] / 1e9 - time.time()) < 60


def test_a_dump_is_paged_and_notices_a_change(wire):
    wire.aftr.load(crowd(5000))
    reader, writer = Client(wire.cleanup, wire.aftr), Client(wire.cleanup, wire.aftr)
    pages = list(reader.start("row-get", DUMP))
    assert len(pages) > 5 and not any(flags & DUMP_INTERRUPTED for flags, _ in pages)
    equal(len({row["ipv6"] for _, page in pages for row in decode(page)["row"]}), 5000)

    pages = reader.start("row-get", DUMP)
    next(pages)
    writer.call("row-add", row=ROW)
    assert any(flags & DUMP_INTERRUPTED for flags, _ in list(pages))


ktap.main(Wire)
