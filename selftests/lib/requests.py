# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A device with every kind of state, and a sound request of every kind to go with it."""

import struct

from .aftr import AFTR
from .netlink import DUMP
from .packets import TCP, UDP, packed
from .wire import ALICE, BOB, CAROL, SERVER, SHARED, STRANGER, WHOLE

ALLOWED, BLOCKED, EXEMPT, POOL, DYNAMIC_IPV6, DYNAMIC_IPV4 = LISTS = range(1, 7)
ADD, DELETE = 1, 2
POOLED, POOLED_B4, BLOCKED_B4 = "192.0.2.128", "2001:db8:100::b4", "2001:db8:101::b4"
DAVE, ERIN = "2001:db8:4::b4", "2001:db8:5::b4"
HOST = "10.0.0.2"

PROFILES = [
    {"name": "gold", "max_mappings": 900, "max_reservations": 9, "rate_up": 10**11, "rate_down": 10**11},
    {"name": "spare", "max_blocks": 2, "dscp": 10},
]
ROWS = [
    {"ipv6": ALICE, "ipv4": SHARED, "port_min": 1024, "port_max": 1999, "mode": 0, "id": "alice"},
    {"ipv6": BOB, "ipv4": SHARED, "port_min": 2000, "port_max": 2999, "prefix_len": 56, "profile": "gold"},
    {"ipv6": CAROL, "ipv4": WHOLE, "all_ports": True},
    {"ipv6": DAVE, "ipv4": "192.0.2.4", "psid": 52, "psid_len": 8, "psid_offset": 6},
    {
        "ipv6": ERIN,
        "ipv4": "192.0.2.5",
        "port_mask": 0x4AA0,
        "port_value": 0x4220,
        "aftr": "2001:db8:aaaa::2",
    },
]
NEW_ROWS = [
    {"ipv6": STRANGER, "ipv4": SHARED, "port_min": 5000, "port_max": 5099, "id": "new", "dynamic": True},
    {"ipv6": "2001:db8:98::b4", "ipv4": "192.0.2.9", "psid": 1, "psid_len": 2, "aftr": "2001:db8:aaaa::3"},
]
PREFIXES = [
    (ALLOWED, {"ipv6": "2001:db8:100::", "len": 40}),
    (BLOCKED, {"ipv6": "2001:db8:101::", "len": 56}),
    (POOL, {"ipv4": POOLED, "len": 32}),
    (DYNAMIC_IPV6, {"ipv6": "2001:db8:99::", "len": 48}),
    (DYNAMIC_IPV4, {"ipv4": "192.0.2.192", "len": 26}),
]
SETTINGS = {"local": AFTR, "mode": 1, "reassembly_timeout": 1, "migrate_interval": 0, "max_softwires": 2}
SETTINGS |= {f"alg_{name}": 1 for name in ("ftp", "rtsp", "pptp", "esp")}

SUBSCRIBER = {"ipv6": "2001:db8:2::", "len": 56}
PORT = {"b4": BOB, "protocol": TCP, "ipv4": SHARED, "port": 2080}
RESERVATION = {**PORT, "inside_ipv4": HOST, "inside_port": 80}
LEASE = {**RESERVATION, "port": 2081, "inside_port": 81, "lifetime": 7200, "nonce": bytes(12), "insist": True}
FILTER = {"ipv4": SERVER[0], "len": 24, "port": 0}
TRACED = {"protocol": UDP, "source": HOST, "source_port": 9, "destination": SERVER[0], "destination_port": 9}
TRACED |= {"length": 100, "ttl": 9, "control": 0}


def load(rows, **commit):
    """The requests of a load."""
    return [
        ("load-begin", 0, {"row_count": len(rows)}),
        *[("load-append", 0, {"row": rows[at : at + 500]}) for at in range(0, len(rows), 500)],
        ("load-commit", 0, commit),
    ]


def one(command, flags=0, **values):
    return [(command, flags, values)]


def record(tag, *fields):
    """A record of a piece of state, as `module/engine/nat/transfer/record.rs` has it."""
    return struct.pack("!BH", tag, len(body := b"".join(fields))) + body


def end(address, port):
    return packed(address) + port.to_bytes(2)


def piece(b4, *ports):
    """A subscriber of a /56 row without an id, with a mapping of UDP at each of these ports."""
    now, no, yes = bytes(4), b"\0", b"\1"
    header = record(1, packed(b4)[:7], bytes(9), bytes([56]), yes, bytes(8), yes, yes, no, no)
    ends = (bytes([UDP]) + end(HOST, port) + end(SHARED, port) for port in ports)
    return header + b"".join(record(6, both, no, yes, no, yes, now, no, no, no) for both in ends)


# Each is a list of (command, flags, attributes) that a furnished device accepts.
SAMPLES = [
    one("device-get"),
    one("device-get", DUMP),
    one("device-set", settings={"path_mtu": 1400, "mode": 0, "block_size": 64, "subscriber_mask": 60}),
    one("device-set", settings={"fast_access": {"name": ["lo", "out"]}, "fast_internet": {"name": ["new"]}}),
    one("device-set", settings={"underlay": "out"}),
    one("row-get", ipv4=SHARED, port=2000),
    one("row-get", DUMP, with_counters=True),
    one("row-get", DUMP, ipv6=BOB),
    one("row-get", DUMP, prefix={"ipv6": "2001:db8::", "len": 32}),
    one("row-add", row=NEW_ROWS),
    one("row-del", row=[{"ipv6": ALICE}, {"ipv6": BOB, "ipv4": SHARED}]),
    load(ROWS[2:] + NEW_ROWS),
    load(NEW_ROWS, action=ADD),
    load(ROWS[:2], action=DELETE),
    load(ROWS)[:-1] + one("load-abort"),
    one("address-get", DUMP),
    one("prefix-get", DUMP, list=POOL),
    one("prefix-add", list=EXEMPT, prefix={"ipv4": SERVER[0], "len": 32}),
    one("prefix-add", list=POOL, prefix={"ipv4": "192.0.2.132", "len": 30}),
    one("prefix-del", list=BLOCKED, prefix=PREFIXES[1][1]),
    one("prefix-del", list=POOL, prefix=PREFIXES[2][1]),
    one("prefix-del", list=POOL, prefix=PREFIXES[2][1], force=True),
    one("block-get", ipv4=POOLED, port=4000),
    one("block-get", DUMP),
    one("usage-get", DUMP, prefix=SUBSCRIBER),
    one("mapping-get", DUMP, mapping={"subscriber": SUBSCRIBER, "protocol": TCP}),
    one("mapping-flush", mapping={"subscriber": SUBSCRIBER}),
    one("reservation-add", mapping={**RESERVATION, "b4": CAROL, "ipv4": WHOLE}),
    one("reservation-del", mapping=PORT),
    one("subscriber-forget", prefix=SUBSCRIBER),
    one("subscriber-get", ipv6=POOLED_B4, with_address=True),
    one("lease-set", lease={**LEASE, "b4": CAROL, "ipv4": WHOLE, "filter": FILTER}),
    one("lease-set", lease={**LEASE, "port": 2100, "inside_port": 100, "count": 40, "protocol": UDP}),
    one("lease-set", lease={**LEASE, "lifetime": 0}),
    one("state-get", DUMP),
    one("state-add", piece=piece(BOB, 2500), age=1),
    one("flow-record-get", DUMP),
    one("profile-get", DUMP),
    one("profile-add", profile={"name": "new", "rate_up": 10**9}),
    one("profile-set", profile={"name": "gold", "dscp": 46}),
    one("profile-del", profile_name="spare"),
    one("subscriber-set", prefix=SUBSCRIBER, profile_name="spare"),
    one("prefix-set", list=ALLOWED, prefix={**PREFIXES[0][1], "profile": "gold"}),
    [*one("device-set", settings={"pair": 1, "flow_log": 2}), *one("share-set", share=2)],
    one("trace", packet={**TRACED, "b4": BOB}),
    one("trace", packet={**TRACED, "source": SERVER[0], "destination": SHARED, "destination_port": 1500}),
]


def send(client, requests):
    for command, flags, values in requests:
        client.call(command, flags, **values)


def listed(client, command, name, **values):
    return [item for page in client.call(command, DUMP, **values) for item in page.get(name, [])]


def furnish(client):
    """Gives a new device its state."""
    client.call("device-set", settings=SETTINGS)
    for profile in PROFILES:
        client.call("profile-add", profile=profile)
    send(client, load(ROWS))
    for number, prefix in PREFIXES:
        client.call("prefix-add", list=number, prefix=prefix)
    client.call("reservation-add", mapping=RESERVATION)
    client.call("lease-set", lease=LEASE)
    # A block with all the ports, so that its place is known.
    client.call("device-set", settings={"block_size": 64512})
    pooled = {**LEASE, "b4": POOLED_B4, "ipv4": POOLED, "port": 4000}
    client.call("lease-set", lease={**pooled, "protocol": UDP, "insist": []})
    client.call("lease-set", lease=pooled)
    client.call("mapping-flush", mapping={"protocol": UDP})
    client.call("device-set", settings={"block_size": 512})


def strip(client, settings):
    """Takes all state from a device, and gives it these settings."""
    for number in LISTS:
        for prefix in listed(client, "prefix-get", "prefix", list=number):
            named = {key: prefix[key] for key in ("ipv6", "ipv4", "len") if key in prefix}
            client.call("prefix-del", list=number, prefix=named, force=True)
    if rows := listed(client, "row-get", "row"):
        send(client, load(rows, action=DELETE))
    for profile in listed(client, "profile-get", "profile"):
        client.call("profile-del", profile_name=profile["name"])
    client.call("device-set", settings=settings)


def state(client):
    """All that commands can change, without what changes by itself."""
    [device] = client.call("device-get")
    mappings = listed(client, "mapping-get", "mapping")
    return {
        "settings": device["settings"],
        "counts": [device[f"{name}_count"] for name in ("row", "dynamic_row", "mapping", "block")],
        "rows": listed(client, "row-get", "row"),
        "profiles": listed(client, "profile-get", "profile"),
        "addresses": sorted(listed(client, "address-get", "table_ipv4")),
        "lists": [listed(client, "prefix-get", "prefix", list=number) for number in LISTS],
        "mappings": sorted(repr({**mapping, "idle": 0, "lifetime": 0}) for mapping in mappings),
    }
