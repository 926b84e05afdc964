#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A pair loses its active node under live flows, with real keepalived and BIRD and the shipped examples.

lan --- cpe ---+            +--- node 1 ---+
               +-- access --+      |       +-- core --- server
lan --- cpe ---+            +--- node 2 ---+
"""

import contextlib
import socket
import time

from lib import ktap, pcp
from lib.aftr import AFTR, POOL, Aftr
from lib.cpe import LAN_HOST, SERVER, Network, Subscriber, transfer
from lib.daemon import EXAMPLES, Daemon, Logged, adapted, scratch
from lib.ktap import equal, wait_for
from lib.live_flows import LiveFlows
from lib.namespace import Namespace
from lib.nodes import KEY, standby_section
from lib.peers import PEERS
from lib.routing_daemons import Bird, start_routers
from lib.wire import INSIDE

FLOWS = 1000
ACCESS, CORE = "2001:db8:ffff:1::", "198.51.100."


class Node(Aftr):
    def __init__(self, stack, number, network):
        super().__init__(stack, f"node{number}")
        self.number, self.ipv6, self.ipv4 = number, f"{ACCESS}1{number}", f"{CORE}{number + 1}"
        self.ip(f"""link add access up type veth peer node{number} netns {network.aftr.name}
            link add core up type veth peer node{number} netns {network.core.name}
            address add {self.ipv6}/64 dev access
            address add {self.ipv4}/29 dev core""")
        for router in (network.aftr, network.core):
            router.ip(f"link set node{number} master nodes up")

    def boot(self, cleanup, table, start_routing):
        self.running = cleanup.enter_context(contextlib.ExitStack())
        self.running.callback(self.ip, "link del sd0\nroute flush table all proto bird")
        self.nft("flush ruleset\n" + adapted("nftables.conf").replace("#ip6 saddr fe80", "ip6 saddr fe80"))
        folder = scratch(self.running)
        (folder / "key").write_text(KEY)
        (folder / "table.csv").write_text(table)
        (folder / "sdaftr.toml").write_text(f"""history.path = "history.db"
            metrics.listen = "127.0.0.1:9786"
            [device.sd0]
            local = "{AFTR}"
            mode = "compat"
            table = "table.csv"
            routes = "{POOL}"
            announce-table = 100
            allow = "2001:db8:2::/48"
            pool = "192.0.2.128/30"
            pcp = {{}}
            {standby_section(f"fd00:5d::{self.number}", f"fd00:5d::{3 - self.number}")}""")
        start_routing(self)
        self.daemon = Daemon(self.running, self, folder / "sdaftr.toml")

    def kill(self):
        self.fall_silent()
        self.running.close()

    def forwarded(self):
        counters = self.counters()
        return counters.get("up", 0), counters.get("down", 0)


class Pair(Network):
    """Here `aftr` is the access router."""

    def __init__(self, stack):
        super().__init__(stack)
        self.core = Namespace(stack, "core")
        self.core.sysctl({"ipv4.ip_forward": 1})
        bridge = "link add nodes up type bridge mcast_snooping 0"
        self.aftr.ip(f"""link set inet netns {self.core.name}
            link set ip6tnl0 down
            {bridge}
            address add {ACCESS}1/64 dev nodes""")
        self.core.ip(f"""link set inet up
            address add 203.0.113.1/24 dev inet
            {bridge}
            address add {CORE}1/29 dev nodes""")
        self.nodes = first, second = [Node(stack, number, self) for number in (1, 2)]
        first.ip(f"link add pair type veth peer pair netns {second.name}")
        for node in self.nodes:
            node.ip(f"link set pair up\naddress add fd00:5d::{node.number}/64 dev pair")

    def make_subscribers(self, stack):
        """Regular DS-Lite CPEs. The first has a row, and the second borrows from the pool."""
        homes = [Subscriber(stack, self, number, "192.0.2.1", range(1024, 2048)) for number in (1, 2)]
        for home in homes:
            home.stop_translating()
        return homes

    def reset(self):
        pass

    def route(self, namespace, *routes):
        namespace.ip("\n".join(f"route add {route}" for route in routes))
        self.cleanup.callback(namespace.ip, "\n".join(f"route del {route}" for route in routes))

    def map_by_pcp(self, host):
        """A listener behind the CPE, and the public end that PCP has given it."""
        listener = self.cleanup.enter_context(host.socket())
        listener.bind((LAN_HOST, 0))
        listener.listen()
        request = pcp.request(*listener.getsockname(), protocol=pcp.TCP, lifetime=3600)
        with host.socket(kind=socket.SOCK_DGRAM) as client:
            client.sendto(request, (INSIDE, pcp.PORT))
            response = pcp.Response.parse(client.recv(1100))
        equal(response.result, 0)
        return listener, response.public

    def assert_reaches(self, listener, public):
        with self.server.socket() as client:
            client.connect(public)
            with listener.accept()[0] as accepted:
                transfer(client, accepted, 1 << 16)


def carries_all(node, other, flows):
    before = node.forwarded(), other.forwarded()
    flows.wait_for_a_round()
    grown = [new - old for new, old in zip(node.forwarded(), before[0], strict=True)]
    return min(grown) >= FLOWS and other.forwarded() == before[1]


def survives(pair, start_routing, is_routed_to_first):
    (first, second), homes = pair.nodes, pair.subscribers
    for node in pair.nodes:
        node.boot(pair.cleanup, homes[0].row, start_routing)
    for node in pair.nodes:
        node.daemon.wait_for("in step with the partner")
    wait_for("routes through the first node", is_routed_to_first)
    mapped = pair.map_by_pcp(homes[1].lan)
    flows = LiveFlows(pair.cleanup, pair, [home.lan for home in homes], FLOWS)
    flows.wait_for_a_round()
    # This is the age from which a flow must survive, and no wait for the standby.
    time.sleep(1)

    flows.may_lose, killed = True, time.monotonic()
    first.kill()
    flows.wait_for_a_round()
    print(f"# all flows went on {time.monotonic() - killed:.1f} s after the kill")
    pair.assert_reaches(*mapped)
    assert min(second.forwarded()) >= FLOWS
    # This connection begins while the first node is away.
    client, server, _ = pair.cleanup.enter_context(pair.connection(homes[1].lan))

    flows.may_lose = False
    first.boot(pair.cleanup, homes[0].row, start_routing)
    wait_for("the first node to take over", lambda: carries_all(first, second, flows), 180)
    flows.finish()
    pair.assert_reaches(*mapped)
    transfer(server, client, 1 << 16)
    for node in pair.nodes:
        equal([name for name in node.counters() if name.startswith(("up.", "down."))], [])


def test_with_keepalived(pair):
    pair.route(pair.aftr, f"{AFTR} via {ACCESS}a")
    pair.route(pair.core, f"{POOL} via {CORE}6")
    for node in pair.nodes:
        pair.route(node, f"0.0.0.0/0 via {CORE}1", f"::/0 via {ACCESS}1")

    def start_keepalived(node):
        folder, example = scratch(node.running), (EXAMPLES / "keepalived.conf").read_text()
        (folder / "conf").write_text(example.replace("=150", "=100") if node.number == 2 else example)
        files = ("--use-file", folder / "conf", "--pid", folder / "pid", "--vrrp_pid", folder / "vrrp")
        # Debian 13's keepalived finds its build options by the path that it was started with.
        program = f"{PEERS}/usr/sbin/keepalived"
        command = (program, "--dont-fork", "--log-console", "--no-syslog", "--vrrp", *files)
        node.running.callback(Logged(node.running, node, folder / "log", command, "Startup complete").stop)

    def has_both_addresses():
        return all(end in pair.nodes[0].ip("address show") for end in (f"{ACCESS}a/", f"{CORE}6/"))

    survives(pair, start_keepalived, has_both_addresses)


def test_with_bgp(pair):
    start_routers(pair.cleanup, pair.aftr, pair.core, [(node.ipv6, node.ipv4) for node in pair.nodes])

    def start_bird(node):
        Bird(node.running, node, adapted("bird.conf", ROUTER_ID=node.ipv4, MED=100 * node.number))

    def has_routes():
        first = pair.nodes[0]
        wanted = [(pair.aftr, AFTR, first.ipv6), (pair.core, "192.0.2.1", first.ipv4)]
        for node in pair.nodes:
            wanted += [(node, SERVER, f"{CORE}1"), (node, pair.subscribers[0].b4, f"{ACCESS}1")]
        return all(
            f"via {via} " in router.run("ip", "route", "get", to, status=None).stdout
            for router, to, via in wanted
        )

    survives(pair, start_bird, has_routes)


ktap.main(Pair)
