#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Real programs behind stock CPEs, at each access MTU, with a strict and stateful AFTR."""

import contextlib
import re
import socket

from lib import ktap
from lib.aftr import USES_FAST_PATH
from lib.cpe import AFTR_V4, CPE_LAN, SERVER, Network, transfer
from lib.ktap import contains, equal, wait_for

FIREWALL = """table inet firewall {
    chain through {
        type filter hook forward priority filter; policy drop
        ct state established,related accept
        iifname sd0 ct state new accept
        oifname sd0 udp dport 1024-1100 accept
    }
    chain out {
        type filter hook output priority filter; policy drop
        ct state established,related,untracked accept
    }
}"""


class StrictNetwork(Network):
    def __init__(self, stack):
        super().__init__(stack)
        self.aftr.sysctl({"ipv4.conf.all.rp_filter": 1, "ipv4.icmp_ratelimit": 0})
        self.server.sysctl({"ipv4.icmp_ratelimit": 0})

    def prepare(self, mtu, options="", firewall=False):
        """Stock ip6tnl loses 48 bytes to the header and the encapsulation limit."""
        self.aftr.set(f"path-mtu {mtu} {options}")
        self.aftr.ip(f"link set access mtu {mtu}")
        for subscriber in self.subscribers:
            self.aftr.ip(f"link set {subscriber.port} mtu {mtu}")
            subscriber.cpe.ip(f"link set wan mtu {mtu}\nlink set b4 mtu {mtu - 48}")
        for host in (self.server, self.alice.lan, self.alice.cpe, self.bob.lan):
            host.sysctl({"ipv4.route.flush": 1})
        # A firewall that tracks connections cannot work with the fast path.
        if firewall and not USES_FAST_PATH:
            self.aftr.nft(FIREWALL)
            self.cleanup.callback(self.aftr.nft, "flush ruleset")

    def offloads(self, state):
        devices = [
            (self.aftr, "inet"),
            (self.aftr, self.alice.port),
            (self.aftr, "access"),
            (self.aftr, "sd0"),
        ]
        devices += [
            (self.server, "eth0"),
            (self.alice.cpe, "wan"),
            (self.alice.cpe, "b4"),
            (self.alice.lan, "eth0"),
        ]
        for host, device in devices:
            host.run(
                "ethtool", "-K", device, *(word for name in ("tx", "gso", "gro") for word in (name, state))
            )


def pings(host, size, df, target=SERVER):
    command = ("ping", "-c1", "-W20", "-s", size, "-M", "do" if df else "dont", target)
    return host.run(*command, status=None)


def hops(output):
    return list(dict.fromkeys(re.findall(r"^ *\d+[?:]? +(\d+\.\d+\.\d+\.\d+)", output, re.MULTILINE)))


def check_pings(network, mtu):
    lan, fits = network.alice.lan, min(mtu - 48, 1500) - 28
    for size in (56, fits, fits + 1, 1472, 1473, 8000):
        contains(pings(lan, size, df=False).stdout, f"{size + 8} bytes from {SERVER}")
    for size in (56, fits):
        contains(pings(lan, size, df=True).stdout, f"{size + 8} bytes from {SERVER}")
    for size in (fits + 1, 8000):
        refused = pings(lan, size, df=True)
        assert re.search("Frag needed|essage too long", refused.stdout + refused.stderr), refused
        # Newer pings do not name an MTU that the host knows already.
        known = refused.stdout + refused.stderr + lan.run("ip", "route", "get", SERVER).stdout
        assert re.search(rf"mtu ?=? ?{fits + 28}", known), known
    contains(pings(lan, 8000, False, "192.0.0.1").stdout, "8008 bytes from 192.0.0.1")


def check_paths(network, mtu):
    alice = network.alice
    outward = [CPE_LAN, "192.0.0.1", SERVER]
    for method in ("--udp", "--icmp"):
        equal(hops(alice.lan.run("traceroute", method, "-n", "-q1", "-N1", "-w20", SERVER).stdout), outward)
    traced = alice.lan.run("tracepath", "-n", SERVER).stdout
    equal(hops(traced), outward)
    contains(traced, f"pmtu {min(mtu - 48, 1500)} hops 3 back 3")

    inward = [AFTR_V4, alice.address]
    equal(
        hops(network.server.run("traceroute", "-n", "-q1", "-N1", "-w20", "-p1024", alice.address).stdout),
        inward,
    )
    equal(hops(network.server.run("tracepath", "-n", "-p1024", alice.address).stdout), inward)


def check_transfers(network):
    for state in ("off", "on"):
        network.offloads(state)
        network.udp_round_trip(network.alice.lan, 8192)
        with network.connection(network.alice.lan) as (client, server, _):
            transfer(client, server, 20 << 20)
            transfer(server, client, 20 << 20)


def check_all(network, mtu, firewall):
    network.prepare(mtu, firewall=firewall)
    check_paths(network, mtu)
    check_pings(network, mtu)
    check_transfers(network)
    equal({name for name in network.aftr.counters() if "." in name}, {"up.ttl-expired"})


def test_mtu_1280(network):
    check_all(network, 1280, firewall=True)


def test_mtu_1500(network):
    check_all(network, 1500, firewall=False)


def test_mtu_1540(network):
    check_all(network, 1540, firewall=True)


def test_path_mtu_discovery_without_the_clamp(network):
    network.prepare(1280, "df reject mss-clamp off", firewall=True)
    with network.connection(network.alice.lan) as (client, server, _):
        transfer(server, client, 1 << 20)
        ip_mtu = 14
        equal(server.getsockopt(socket.IPPROTO_IP, ip_mtu), 1240)


def test_fragmentation_without_the_clamp_under_tcpdump(network):
    network.prepare(1280, "mss-clamp off")
    with contextlib.ExitStack() as stack:
        tcpdump = network.aftr.start(stack, "tcpdump", "-ni", "any", "-w", "/dev/null")
        wait_for("tcpdump", lambda: "listening" in tcpdump.stdout.readline() or tcpdump.poll() is not None)
        with network.connection(network.alice.lan) as (client, server, _):
            transfer(server, client, 2 << 20)
            transfer(client, server, 2 << 20)
        assert tcpdump.poll() is None
    assert network.aftr.counters()["packet-fragmented"] > 1000


def test_neighbours_talk_through_the_hairpin(network):
    network.prepare(1500)
    alice, bob = network.alice, network.bob
    # A CPE that has the shared address as its own would keep its neighbours' packets.
    own, inside = f"{alice.address}/32 dev b4", "192.0.0.2/29 dev b4"
    for cpe in (alice.cpe, bob.cpe):
        cpe.ip(f"address add {inside}\naddress del {own}")
        network.cleanup.callback(cpe.ip, f"address add {own}\naddress del {inside}")
    bob.cpe.nft(
        "add chain ip cpe in { type nat hook prerouting priority dstnat; tcp dport 2500 dnat to 10.0.0.2; }"
    )
    with bob.lan.socket() as listener, alice.lan.socket() as client:
        listener.bind(("", 2500))
        listener.listen()
        client.connect((bob.address, 2500))
        server, (address, port) = listener.accept()
        with server:
            transfer(client, server, 2 << 20)
    assert address == alice.address and port in alice.ports


ktap.main(StrictNetwork)
