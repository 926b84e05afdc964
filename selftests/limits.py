#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Each limit of docs/security.md that no other topic tests, at its edge."""

import errno
import re
import socket
import struct

from lib import ktap, requests
from lib.aftr import AFTR
from lib.daemon import scratch
from lib.fragments import ipv4_fragments
from lib.ktap import contains, equal
from lib.namespace import Namespace
from lib.nat import HOST, NatWire
from lib.netlink import SETS, Client, Refused, attribute, decode, encode
from lib.packets import DESTINATION_OPTIONS, IPIP, forwarded, ipv6, packed, udp
from lib.wire import ALICE, CAROL, INSIDE, ROUTER_V4, SERVER, SHARED, SO_RCVBUFFORCE, STRANGER, WHOLE, tunnel

MOST_ROWS, MIB = 2**25, 1 << 20
SO_SNDBUFFORCE = 32
UP = udp((SHARED, 1500), SERVER)


def fill_table(client):
    """With 64 rows on each address from 11.0.0.0 on. Only the addresses differ between messages."""
    b4, ipv4 = packed("2001:db8::ffff:ffff:0"), packed("11.255.255.255")
    rows = encode(
        {"row": [{"ipv6": b4[:-1] + bytes([n]), "ipv4": ipv4, "psid": n, "psid_len": 6} for n in range(64)]}
    )
    ifindex = attribute(1, struct.pack("=I", client.ifindex))
    for first in range(11 << 24, (11 << 24) + MOST_ROWS // 64, 32):
        addresses = (number.to_bytes(4) for number in range(first, first + 32))
        payload = b"".join(rows.replace(ipv4, new).replace(b4[:14], b4[:10] + new) for new in addresses)
        client.send(client.family, 0, client.number_of("load-append"), ifindex + payload)
        list(client.replies())
    client.call("load-commit")


def test_rows(wire):
    """The long form fills the table, for which it needs 8 GiB."""
    client = Client(wire.cleanup, wire.aftr)
    equal(client.refusal("load-begin", row_count=MOST_ROWS + 1).errno, errno.E2BIG)
    try:
        client.call("load-begin", row_count=MOST_ROWS)
    except Refused as refused:
        equal(
            (refused.errno, refused.text),
            (errno.ENOMEM, "the load needs 6144 MiB, and less memory is available"),
        )
    if ktap.IS_THOROUGH:
        fill_table(client)
        equal(client.call("device-get")[0]["row_count"], MOST_ROWS)
        equal(client.refusal("row-add", row=requests.NEW_ROWS[0]).errno, errno.E2BIG)
        wire.passes_up("2001:db8::b07:ffff:3f", udp(("11.7.255.255", 65535), SERVER))


def test_ids(wire):
    client = Client(wire.cleanup, wire.aftr)
    row = {"ipv6": STRANGER, "ipv4": "192.0.2.8", "all_ports": True}
    equal(client.refusal("row-add", row=row | {"id": "x" * 65}).errno, errno.EINVAL)
    client.call("row-add", row=row | {"id": "x" * 64})
    equal(client.call("device-get")[0]["row_count"], 4)


def test_prefixes(wire):
    client = Client(wire.cleanup, wire.aftr)
    lists = [(requests.POOL, 1024, lambda n: {"ipv4": f"198.18.{n >> 8}.{n & 255}", "len": 32})]
    # Each change copies the list, so this takes minutes.
    lists += [
        (requests.BLOCKED, 65536, lambda n: {"ipv6": f"2001:db9::{n >> 16}:{n & 0xFFFF:x}", "len": 128})
    ] * ktap.IS_THOROUGH
    for number, most, prefix in lists:
        for n in range(most):
            client.call("prefix-add", list=number, prefix=prefix(n))
        refused = client.refusal("prefix-add", list=number, prefix=prefix(most))
        assert refused.errno == errno.E2BIG and str(most) in refused.text, refused
        equal(len(requests.listed(client, "prefix-get", "prefix", list=number)), most)


def test_devices(wire):
    """Netfilter takes 1,024 hooks at one place, and a device has two."""
    crowded = Namespace(wire.cleanup, "crowded")
    count = 512 if ktap.IS_THOROUGH else 2
    chains = "".join(
        f"chain c{n} {{ type filter hook prerouting priority 0; }}\n" for n in range(1024 - 2 * count)
    )
    crowded.nft(f"table ip6 others {{\n{chains}}}")
    crowded.ip("\n".join(f"link add sd{n} type sdaftr" for n in range(count)))
    contains(crowded.sdaftr(f"link add extra local {AFTR}", status=2).stderr, "512 devices")
    equal(len(crowded.json("link show")), count)


def test_each_option(wire):
    client, ranges = Client(wire.cleanup, wire.aftr), 0
    for name in (spec["name"] for spec in SETS["settings"] if spec["type"] == "u32"):
        least, most = map(
            int, re.findall(r"\d+", client.refusal("device-set", settings={name: 2**32 - 2}).text)
        )
        for value in (least, most):
            client.call("device-set", settings={name: value})
            equal(client.call("device-get")[0]["settings"][name.replace("-", "_")], value)
            wire.exchange(tunnel(ALICE, udp(HOST, SERVER)))
        for value in {least - 1, most + 1} - {-1}:
            contains(client.refusal("device-set", settings={name: value}).text, f"from {least} to {most}")
        ranges += 1
    assert ranges >= 21


def test_fragments_of_a_datagram(wire):
    def pieces(count):
        datagram = udp((SHARED, 1500), SERVER, bytes(8 * count - 8), flags=0, ident=count)
        return [tunnel(ALICE, piece) for piece in ipv4_fragments(datagram, 8)]

    wire.aftr.set("reassembly-timeout 60")
    with wire.aftr.counting({"fragment-joined": 256, "datagram-reassembled": 1, "up": 1}):
        wire.exchange(*pieces(256))
    wire.drops("up.fragment-evicted", *pieces(257))


def test_datagrams_of_a_sender(wire):
    wire.aftr.set("reassembly-timeout 60")
    # A sender has 512 KiB, and each of these small datagrams counts as 2 KiB.
    firsts = [tunnel(ALICE, ipv4_fragments(udp((SHARED, 1500), SERVER, ident=n), 8)[0]) for n in range(257)]
    with wire.aftr.counting({}):
        wire.expect(*firsts[:256])
    wire.drops("up.fragment-evicted", firsts[256])


def test_extension_headers(wire):
    def after(count):
        headers = [
            bytes([kind, 0, 1, 4, 0, 0, 0, 0]) for kind in [DESTINATION_OPTIONS] * (count - 1) + [IPIP]
        ]
        return ipv6(ALICE, AFTR, DESTINATION_OPTIONS, b"".join(headers) + UP)

    wire.expect(after(8), inet=[forwarded(UP)])
    wire.drops("up.malformed", after(9))


def test_tunnels_above_the_device(wire):
    for name, remote, inside in (("near", WHOLE, "198.18.0.1"), ("far", "198.18.0.1", "198.18.0.2")):
        link = f"link add {name} up type ipip local {ROUTER_V4} remote {remote}"
        wire.change(wire.aftr, f"{link}\nroute add {inside} dev {name}", f"link del {name}")
    inner = udp(SERVER, ("198.18.0.1", 9))
    with wire.aftr.counting({"down": 1}):
        ((_, b4, packet, *_),) = wire.exchange(inner).access
    equal((b4, packet[20:]), (CAROL, forwarded(inner)))
    wire.drops("down.loop", udp(SERVER, ("198.18.0.2", 9)))


def test_events_of_an_edit(wire):
    client, listener = Client(wire.cleanup, wire.aftr), Client(wire.cleanup, wire.aftr)
    listener.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 * MIB)
    listener.join()
    for count, ipv4, with_rows in ((4096, "192.0.2.8", 4096), (4097, "192.0.2.9", 0)):
        rows = [{"ipv6": STRANGER, "ipv4": ipv4, "port_min": n, "port_max": n} for n in range(1, count + 1)]
        requests.send(client, requests.load(rows, action=requests.ADD))
        events = [decode(next(listener.replies())[1]) for _ in range(with_rows or 1)]
        equal(sum("row" in event for event in events), with_rows)


def test_the_length_of_a_request_to_the_daemon(wire):
    listener = Client(wire.cleanup, wire.aftr)
    listener.join("requests")
    for length in (1104, 1105):
        wire.expect(tunnel(ALICE, udp(HOST, (INSIDE, 5351), b"x" * length)))
        equal(decode(next(listener.replies())[1])["datagram"]["data"], b"x" * 1104)


def test_a_message_as_large_as_its_socket_allows(wire):
    client = Client(wire.cleanup, wire.aftr)
    rows = [{"ipv6": STRANGER, "ipv4": "192.0.2.8", "port_min": n, "port_max": n} for n in range(1, 3001)]
    size = 20 + len(encode({"ifindex": 1, "row": rows}))
    # The kernel doubles the option, and keeps 32 bytes.
    client.socket.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, (size + 32) // 2 - 1)
    try:
        client.call("row-add", row=rows)
    except OSError as error:
        equal(error.errno, errno.EMSGSIZE)
    client.socket.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, (size + 32) // 2)
    client.call("row-add", row=rows)
    equal(client.call("device-get")[0]["row_count"], 3003)


def test_files(wire):
    folder = scratch(wire.cleanup)
    table, config = folder / "table.csv", folder / "sdaftr.toml"
    for length, status in ((MIB, 0), (MIB + 1, 1)):
        table.write_text(f"{ALICE},{SHARED},all\n" + "#" * length + "\n")
        done = wire.aftr.sdaftr("table check", table, status=status)
    contains(done.stderr, "at most 1 MiB")
    for file, command, most, words in (
        (table, "table check", 16 << 30, "16 GiB"),
        (config, "apply", 64 * MIB, "64 MiB"),
    ):
        for size in (most, most + 1):
            with file.open("wb") as sparse:
                sparse.truncate(size)
            # At the limit, it gets as far as to complain of the zeros.
            equal(words in wire.aftr.sdaftr(command, file, status=1).stderr, size > most)


ktap.main(NatWire)
