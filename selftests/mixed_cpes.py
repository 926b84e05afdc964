#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The four kinds of CPE on one device, with real hosts and programs."""

import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor

from lib import ktap
from lib.cpe import SERVER, Network, Subscriber, start_stun, transfer
from lib.ktap import contains, equal

SHARED, POOLED = "192.0.2.1", "192.0.2.128"


class MixedNetwork(Network):
    def make_subscribers(self, stack):
        self.stateless = Subscriber(stack, self, 1, SHARED, range(1024, 2048))
        self.whole = Subscriber(stack, self, 2, "192.0.2.2", range(65536))
        self.reshaped = Subscriber(stack, self, 3, SHARED, range(2048, 3072))
        self.regular = Subscriber(stack, self, 4, SHARED, range(3072, 4096))
        self.pooled = Subscriber(stack, self, 5, POOLED, range(1024, 65536))
        self.whole.translate_into(range(1, 65536))
        self.reshaped.translate_into(range(30000, 60000))
        self.regular.stop_translating()
        self.pooled.stop_translating()
        self.regular.row, self.pooled.row = self.regular.row.replace(",", "/56,", 1), ""
        return [self.stateless, self.whole, self.reshaped, self.regular, self.pooled]

    def reset(self):
        super().reset()
        self.aftr.set("mode compat")
        self.aftr.sdaftr("allow add sd0 2001:db8:5::/48")
        self.aftr.sdaftr(f"pool add sd0 {POOLED}")


def test_all_kinds_at_once(network):
    """All the LANs have the same addresses, and a CPE without NAT is also a host at 192.0.0.2."""
    hosts = [(s, s.lan) for s in network.subscribers] + [
        (s, s.cpe) for s in (network.regular, network.pooled)
    ]

    def use(subscriber, host):
        with network.connection(host, port=40000) as (client, server, source):
            transfer(server, client, 1 << 20)
            transfer(client, server, 1 << 20)
        for address, port in (source, network.udp_round_trip(host), network.udp_round_trip(host, 8192)):
            assert address == subscriber.address and port in subscriber.ports, (subscriber.b4, address, port)
        host.run("ping", "-c1", "-w30", SERVER)

    with ThreadPoolExecutor(len(hosts)) as pool:
        list(pool.map(use, *zip(*hosts, strict=True)))
    shown = network.aftr.json("subscriber show sd0")
    equal([holding.get("stateful") for holding in shown], [[], [], *[["tcp", "udp", "icmp"]] * 2, None])
    equal([holding["mappings"] for holding in shown[:2]], [0, 0])


def test_traceroute_from_behind_a_regular_cpe(network):
    for method in ("--udp", "--icmp"):
        traced = network.regular.lan.run("traceroute", method, "-n", "-q1", "-N1", "-w20", SERVER).stdout
        equal([line.split()[1] for line in traced.splitlines()[1:]], ["10.0.0.1", "192.0.0.1", SERVER])


def test_nat_behaviour_discovery(network):
    start_stun(network)

    def discover(subscriber, tests):
        return subscriber.lan.run("turnutils_natdiscovery", *tests.split(), SERVER).stdout

    for subscriber in (network.regular, network.pooled):
        found = discover(subscriber, "-m -f -H")
        contains(
            found, "Endpoint Independent Mapping", "Endpoint Independent Filtering", "Received a request"
        )
    network.aftr.set("filtering address-dependent")
    contains(
        discover(network.regular, "-m -f"),
        "Endpoint Independent Mapping",
        "NAT with Address Dependent Filtering",
    )


def test_a_download_survives_a_new_b4_address_and_a_reload(network):
    for subscriber in (network.regular, network.pooled):
        moved = subscriber.b4.replace("::b4", ":ff::1")

        def upset(subscriber=subscriber, moved=moved):
            network.cleanup.callback(subscriber.move, moved, subscriber.b4)
            subscriber.move(subscriber.b4, moved)
            # The AFTR learns the new address from the first packet that it sends.
            subscriber.lan.run("ping", "-c1", "-w30", SERVER)
            network.aftr.load("".join(other.row for other in network.subscribers))

        with network.connection(subscriber.lan) as (client, server, _):
            transfer(server, client, 16 << 20, upset)
        equal({mapping["b4"] for mapping in network.aftr.json(f"nat show sd0 subscriber {moved}")}, {moved})


def test_an_exhausted_quota_leaves_the_neighbours_alone(network):
    network.aftr.set("max-mappings 20")
    greedy = network.regular.lan
    with contextlib.ExitStack() as stack:
        # Left to itself, Linux may give two connections one port, and so one mapping.
        connections = [stack.enter_context(network.connection(greedy, port=20000 + n)) for n in range(20)]
        try:
            stack.enter_context(network.connection(greedy, port=20020))
            raise AssertionError("the quota let one more through")
        except OSError as error:
            equal(error.strerror, "No route to host")
        for neighbour in (network.reshaped, network.pooled):
            with network.connection(neighbour.lan) as (client, server, _):
                transfer(server, client, 1 << 16)
        transfer(*connections[0][:2], 1 << 16)


def test_a_reserved_port_reaches_a_server_at_home(network):
    network.aftr.sdaftr(f"reserve add sd0 {network.regular.b4} tcp {SHARED} 3080 to 10.0.0.2:80")
    with network.regular.lan.socket() as listener:
        listener.bind(("", 80))
        listener.listen()
        for visitor in (network.server, network.pooled.lan):
            with visitor.socket(socket.AF_INET) as client:
                client.connect((SHARED, 3080))
                with listener.accept()[0] as server:
                    transfer(server, client, 1 << 18)


ktap.main(MixedNetwork)
