#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The AFTR's DHCPv4 server, in both transports and through ISC's relay."""

import random
import socket
import struct

from lib import ktap
from lib.aftr import AFTR
from lib.b4 import PUBLIC, Provider
from lib.daemon import Logged, scratch
from lib.ktap import contains, equal, wait_for
from lib.namespace import Namespace
from lib.packets import packed
from lib.peers import Capture

DISCOVER, OFFER, REQUEST, ACK, NAK, RELEASE = 1, 2, 3, 5, 6, 7
BOTH = {55: bytes([159, 224])}


def message(kind, options=None, client="0.0.0.0"):
    header = struct.pack("!4BI4x", 1, 1, 6, 0, random.getrandbits(32)) + packed(client)
    options = {53: bytes([kind]), 61: b"\xffsome client", **(options or {})}
    body = b"".join(bytes([code, len(value)]) + value for code, value in options.items())
    return header.ljust(236, b"\0") + bytes([99, 130, 83, 99]) + body + b"\xff"


class Client:
    def __init__(self, network, wrapped=False):
        self.wrapped = wrapped
        self.socket = network.cleanup.enter_context(
            network.home.cpe.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        )
        self.socket.bind(("::", 546 if wrapped else 67))
        self.socket.connect((AFTR, 547 if wrapped else 67))

    def send(self, request):
        self.socket.send(struct.pack("!B3x2H", 20, 87, len(request)) * self.wrapped + request)

    def ask(self, request):
        """The type, address and options of the next reply, which must be to this request."""
        self.send(request)
        reply = self.socket.recv(2000)
        if self.wrapped:
            equal(reply[:8], struct.pack("!B3x2H", 21, 87, len(reply) - 8))
            reply = reply[8:]
        equal((reply[0], reply[4:8]), (2, request[4:8]))
        options, rest = {}, reply[240:]
        while rest[0] != 255:
            options[rest[0]], rest = rest[2 : 2 + rest[1]], rest[2 + rest[1] :]
        return options[53][0], socket.inet_ntoa(reply[16:20]), options


def count(network, event):
    return network.daemon.count("dhcp", event)


def option(code, value):
    return struct.pack("!2H", code, len(value)) + value


def relayed(inner, peer, link="::", kind=12, more=b""):
    return bytes([kind, 0]) + packed(link) + packed(peer) + more + option(9, inner)


def test_each_kind_of_row_in_both_transports(network):
    capture = Capture(network.cleanup, network.aftr, "access")
    clients = [Client(network), Client(network, wrapped=True)]
    for ports, expected in {
        "psid=1/6": {159: "00060400"},
        "psid=52/8/6": {159: "06083400"},
        "mask=0x4aa0/0x4220": {224: "0108c000020142204aa0"},
        "1000-1999": {},
        "all": {},
    }.items():
        network.give(ports)
        for client in clients:
            kind, address, options = client.ask(message(DISCOVER, BOTH))
            equal(
                (kind, address, {code: value.hex() for code, value in options.items() if code > 99}),
                (OFFER, PUBLIC, expected),
            )
            kind, address, options = client.ask(message(REQUEST, {50: packed(PUBLIC), 54: options[54]}))
            equal((kind, address, sorted(options)), (ACK, PUBLIC, [1, 51, 53, 54, 58, 59, 61]))
            equal((options[54], options[51]), (packed("192.0.0.1"), (3600).to_bytes(4)))
    rows = capture.decode(
        "dhcp || dhcpv6", "dhcp.option.dhcp", "dhcp.option.portparams.psid", "dhcpv6.msgtype"
    )
    assert len(rows) == 40 and {kind for kind, *_ in rows} >= {"1", "2", "3", "5"}, rows


def test_a_client_of_rfc_7618_gets_a_psid_or_no_address(network):
    client, psids = Client(network), {55: bytes([159])}
    b4 = network.home.b4
    for ports, expected in {
        "1024-2047": "00060400",
        "mask=0xf800/0x0800": "00050800",
        f"2048-3071\n{b4},{PUBLIC},3072-4095": "00050800",
    }.items():
        network.give(ports)
        equal(client.ask(message(DISCOVER, psids))[2][159].hex(), expected)
    for ports in ("1000-1999", "mask=0x4aa0/0x4220", "psid=0/0/6"):
        network.give(ports)
        client.send(message(DISCOVER, psids))
        equal(client.ask(message(REQUEST, psids, client=PUBLIC))[0], NAK)
    network.daemon.wait_for(f"{b4} gets no address: it asks for a PSID, and its ports 1000-1999 are none")
    network.give("all")
    equal(client.ask(message(DISCOVER, psids))[:2], (OFFER, PUBLIC))


def test_sdb4_through_a_relay(network):
    relay = Namespace(network.cleanup, "relay")
    relay.ip(f"""link add name access up type veth peer relay-down netns {network.aftr.name}
        link add up0 up type veth peer relay-up netns {network.aftr.name}
        address add 2001:db8:ee::1/64 dev access
        address add fd00::2/64 dev up0""")
    network.aftr.ip("link set relay-down master access up\nlink set relay-up up")
    network.aftr.ip("address add fd00::1/64 dev relay-up")
    relay.ip(f"route add {AFTR} via fd00::1")
    wait_for("link-local addresses", lambda: relay.ip("address show scope link").count("fe80::") == 2)
    capture = Capture(network.cleanup, relay, "up0")
    command = ("dhcrelay", "-6", "-d", "--no-pid", "-I", "-l", "access", "-u", f"{AFTR}%up0")
    Logged(network.cleanup, relay, scratch(network.cleanup) / "log", command, "Sending on   Socket/access")
    network.give("psid=3/6")
    agent = network.start_agent('dhcp4 = "rfc7341"\ndhcp4-servers = "ff02::1:2"')
    equal(agent.has_ports("psid=3/6", ipv4=PUBLIC)["ipv4"]["source"], "dhcp4-rfc7341")
    network.udp_round_trip(network.home.lan)
    rows = capture.decode("dhcpv6 && !icmpv6", "dhcpv6.msgtype", "dhcpv6.peeraddr")
    equal({(kinds, peer[:6]) for kinds, peer in rows}, {("12,20", "fe80::"), ("13,21", "fe80::")})


def test_whose_request_a_relayed_one_is(network):
    b4, other = network.home.b4, "2001:db8:2::b4"
    network.aftr.load(f"{b4}/56,{PUBLIC},psid=1/6\n{other},192.0.2.2,psid=1/6")
    relay = network.cleanup.enter_context(network.aftr.socket(socket.AF_INET6, socket.SOCK_DGRAM))
    relay.bind(("2001:db8::1", 547))

    def query(claimed=None, kind=DISCOVER):
        request = message(kind, {109: packed(claimed)} if claimed else {}, client=PUBLIC)
        return b"\x14\0\0\0" + option(6, struct.pack("!2H", 90, 137)) + option(87, request)

    def offered(request):
        relay.sendto(request, (AFTR, 547))
        reply = relay.recv(2000)
        return socket.inet_ntoa(reply[reply.index(bytes([99, 130, 83, 99])) - 220 :][:4]), reply

    def is_ignored(request, sender=relay):
        before = count(network, "ignored")
        sender.sendto(request, (AFTR, 547))
        wait_for("the request to be ignored", lambda: count(network, "ignored") > before)

    equal(offered(relayed(query(), other))[0], "192.0.2.2")
    equal(offered(relayed(query(other), "fe80::1", link="2001:db8:1::1"))[0], "192.0.2.2")
    port = option(18, b"port 7")
    address, reply = offered(relayed(relayed(query(), "fe80::1", more=port), "fe80::2", "2001:db8:1::1"))
    inner = reply[34 + 4 + 34 + len(port) + 4 :]
    equal(reply, relayed(relayed(inner, "fe80::1", kind=13, more=port), "fe80::2", "2001:db8:1::1", 13))
    assert address == PUBLIC and inner.endswith(
        option(90, packed(AFTR)) + option(137, b"\x38" + packed(b4)[:7])
    )
    assert bytes([109, 16]) + packed(b4) in offered(relayed(query(b4, REQUEST), "fe80::1"))[1]

    own = Client(network, wrapped=True).socket
    for request, sender in (
        (relayed(query(other), b4), relay),
        (relayed(query(), other), own),
        (query(other), own),
    ):
        is_ignored(request, sender)
    network.cleanup.callback(network.daemon.reload)
    network.cleanup.callback(network.configure)
    network.configure('[device.sd0.dhcp]\nrelays = "fd00::/64"')
    network.daemon.reload()
    is_ignored(relayed(query(), other))


def test_a_renewal_needs_no_lease_and_a_wrong_address_is_refused(network):
    client = Client(network)
    equal(client.ask(message(REQUEST, client=PUBLIC))[:2], (ACK, PUBLIC))
    equal(client.ask(message(REQUEST, client="192.0.2.2"))[:2], (NAK, "0.0.0.0"))
    network.aftr.load("")
    equal(client.ask(message(REQUEST, client=PUBLIC))[0], NAK)


def test_what_gets_no_answer(network):
    client, whole = Client(network), message(DISCOVER)
    malformed = count(network, "malformed")
    for request in (
        b"",
        whole[:239],
        whole[:-1],
        whole[:-3],
        b"\2" + whole[1:],
        whole[:2] + b"\xff" + whole[3:],
    ):
        client.send(request)
    client.send(message(RELEASE, client=PUBLIC))
    client.send(message(REQUEST, {50: packed(PUBLIC), 54: packed("198.51.100.1")}))
    equal(client.ask(message(DISCOVER, {12: b"\xff\xfe", 81: b""}))[0], OFFER)
    equal(count(network, "malformed"), malformed + 6)

    for event, do, undo in (("ignored", "block", "unblock"), ("unknown-b4", "del", None)):
        before = count(network, event)
        network.aftr.sdaftr(f"subscriber {do} sd0 {network.home.b4}")
        client.send(message(DISCOVER))
        wait_for(event, lambda event=event, before=before: count(network, event) > before)
        if undo:
            network.aftr.sdaftr(f"subscriber {undo} sd0 {network.home.b4}")
    network.give("all")
    equal(client.ask(message(DISCOVER))[0], OFFER)


def test_a_reload_changes_the_server_or_leaves_it(network):
    client = Client(network)
    network.give("mask=0xf800/0x0800")
    network.configure("[device.sd0.dhcp]\nmask-option = 230")
    contains(network.daemon.reload(), "reloaded")
    taken = network.cleanup.enter_context(network.aftr.socket(socket.AF_INET6, socket.SOCK_DGRAM))
    taken.bind(("2001:db8::1", 547))
    network.configure('[device.sd0.dhcp]\nlisten = "2001:db8::1"')
    contains(network.daemon.reload(), "reload failed", "DHCP cannot listen on [2001:db8::1]:547")
    equal(client.ask(message(DISCOVER, {55: bytes([230])}))[2][230].hex(), "0108c00002010800f800")
    network.configure("")
    network.daemon.reload()
    assert ":0043" not in network.aftr.read("udp6")


ktap.main(Provider)
