#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What sdb4 does for its LAN beyond the kernel's NAT: long packets, neighbours and active FTP."""

import signal
import socket

from lib import ktap
from lib.b4 import NO_DHCP6, PUBLIC, Agent, Provider
from lib.cpe import LAN_HOST, SERVER, Home, start_ftp, transfer
from lib.ktap import contains, equal, wait_for
from lib.peers import Capture

MASK = "mask=0x4aa0/0x4220"
FULL_SIZE = ("ping", "-c1", "-Mdo", "-s1472", "-Q0x28", SERVER)


class Street(Provider):
    """Two homes on one address."""

    def make_subscribers(self, stack):
        self.home, self.neighbour = Home(stack, self, 1), Home(stack, self, 2)
        return [self.home, self.neighbour]

    def reset(self):
        self.aftr.load(f"{self.home.b4},{PUBLIC},{MASK}\n{self.neighbour.b4},{PUBLIC},psid=2/6")
        self.home.lan.ip("route flush cache")


def test_a_full_size_packet_with_df_arrives(street):
    agent, lan = street.start_agent(), street.home.lan
    agent.has_ports(MASK, mtu=1460)
    capture = Capture(street.cleanup, street.aftr, street.home.port)
    lan.run("ping", "-c1", "-w20", SERVER)
    lan.run(*FULL_SIZE, "-w20")
    sent = capture.decode(f"ipv6.src == {street.home.b4} && ipv6.fraghdr", "ipv6.plen", "ipv6.tclass.dscp")
    equal(sent, [("1456", "10"), ("60", "10")])
    for size in (1432, 1433, 1472, 4000):
        street.udp_round_trip(lan, size)
    with street.connection(lan) as (client, server, _):
        transfer(client, server, 1 << 19)
    assert "mtu" not in lan.ip(f"route get {SERVER}")

    agent.stop(signal.SIGKILL)
    agent.start()
    agent.has_ports(MASK)
    lan.run(*FULL_SIZE, "-w20")
    agent.config.write_text(NO_DHCP6 + "fragment = false")
    agent.reload()
    wait_for("the plain route", lambda: "mtu" not in street.home.cpe.ip("route show default"))
    contains(lan.run(*FULL_SIZE, "-W5", status=1).stdout, "mtu = 1460")


def test_regular_ds_lite_fragments_too(street):
    street.give("1024-2047,compat")
    street.start_agent('mode = "ds-lite"\nmtu = 1240').learns(mode="ds-lite")
    street.home.lan.run(*FULL_SIZE, "-w20")


def test_the_lan_reaches_the_other_subscribers_of_its_address(street):
    forwards = f'forward = ["tcp {PUBLIC} 2500 to {LAN_HOST}:80", "udp {PUBLIC} 2500 to {LAN_HOST}:80"]'
    Agent(street.cleanup, street.neighbour, NO_DHCP6 + forwards).has_ports("psid=2/6")
    street.start_agent().has_ports(MASK)
    here, there = street.home.lan, street.neighbour.lan
    with there.socket() as listener, here.socket() as client:
        listener.bind(("", 80))
        listener.listen()
        client.connect((PUBLIC, 2500))
        server, (address, port) = listener.accept()
        with server:
            equal((address, port & 0x4AA0), (PUBLIC, 0x4220))
            transfer(client, server, 1 << 18)
    with there.socket(kind=socket.SOCK_DGRAM) as server, here.socket(kind=socket.SOCK_DGRAM) as client:
        server.bind(("", 80))
        client.sendto(bytes(1472), (PUBLIC, 2500))
        server.sendto(b"back", server.recvfrom(2000)[1])
        equal(client.recvfrom(100), (b"back", (PUBLIC, 2500)))


def test_active_ftp_stays_inside_the_set(street):
    agent = street.start_agent()
    agent.has_ports(MASK)
    fetch, refused = start_ftp(street), street.aftr.counters().get("down.no-owner")
    for host in (street.home.lan, street.home.cpe):
        for way in (("--ftp-port", "-"), ("--ftp-port", "-", "--disable-eprt"), ()):
            fetch(host, *way)
    equal(street.aftr.counters().get("down.no-owner"), refused)
    held = street.home.cpe.nft("list map ip sdb4 ftp").count(f"{SERVER} . ")
    assert 0 < held <= 4, f"four sessions hold {held} ports"
    agent.config.write_text(NO_DHCP6 + "ftp = false")
    agent.reload()
    wait_for("the rules", lambda: "@ftp" not in street.home.cpe.nft("list ruleset"))
    fetch(street.home.lan, "--ftp-port", "-", status=30)


ktap.main(Street)
