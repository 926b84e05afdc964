#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Real traffic from hosts behind stock ip6tnl and nftables."""

import socket

from lib import ktap
from lib.cpe import SERVER, Network, transfer
from lib.ktap import contains, equal


def assert_own(subscriber, source):
    assert source[0] == subscriber.address and source[1] in subscriber.ports, source


def test_tcp(network):
    for subscriber in network.subscribers:
        with network.connection(subscriber.lan) as (client, server, source):
            assert_own(subscriber, source)
            transfer(client, server, 1 << 20)
            transfer(server, client, 1 << 20)


def test_udp(network):
    for subscriber in network.subscribers:
        assert_own(subscriber, network.udp_round_trip(subscriber.lan))


def test_udp_lite_and_sctp(network):
    alice = network.alice
    alice.cpe.nft("flush ruleset")
    network.cleanup.callback(alice.translate_into, alice.ports)
    alice.cpe.sysctl({"ipv4.ip_local_port_range": "1024 2047"})
    # Linux 7.3 has no such sockets. The topics upstream and downstream send its packets on any kernel.
    if "UDP-Lite" in alice.cpe.read("protocols"):
        assert_own(alice, network.udp_round_trip(alice.cpe, protocol=socket.IPPROTO_UDPLITE))
    with network.connection(alice.cpe, socket.IPPROTO_SCTP) as (client, server, source):
        assert_own(alice, source)
        transfer(server, client, 1 << 18)


def test_ping(network):
    with network.aftr.counting({"up": 4, "down": 4}):
        for subscriber in network.subscribers:
            contains(subscriber.lan.run("ping", "-c2", "-A", "-w20", SERVER).stdout, " 0% packet loss")


def test_a_cheating_cpe_is_refused_and_told(network):
    alice = network.alice
    alice.translate_into(network.bob.ports)
    network.cleanup.callback(alice.translate_into, alice.ports)
    listener = network.cleanup.enter_context(
        alice.cpe.socket(kind=socket.SOCK_RAW, protocol=socket.IPPROTO_ICMP)
    )
    sender = network.cleanup.enter_context(alice.lan.socket(kind=socket.SOCK_DGRAM))
    with network.aftr.counting({"up.port-restricted": 1, "error-sent": 1}):
        sender.sendto(b"let me out", (SERVER, 9))
        message, (source, _) = listener.recvfrom(100)
    equal(
        (source, message[20:22], message[24:28]), ("192.0.0.1", bytes([253, 17]), bytes.fromhex("040007ff"))
    )


def test_no_connection_is_tracked(network):
    network.udp_round_trip(network.alice.lan)
    with network.aftr.entered(), open("/proc/sys/net/netfilter/nf_conntrack_count") as count:
        equal(count.read(), "0\n")


ktap.main(Network)
