#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The AFTR's DHCPv4 server, in both transports."""

import random
import socket
import struct

from lib import ktap
from lib.aftr import AFTR
from lib.b4 import PUBLIC, Provider
from lib.ktap import contains, equal, wait_for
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
    return network.daemon.metrics()[
        f'sdaftr_service_events_total{{device="sd0",event="{event}",service="dhcp"}}'
    ]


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
