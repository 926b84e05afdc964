#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Two AFTRs behind ECMP, with real BIRD and the shipped examples.

                         +--- node 1 ---+
lan --- cpe --- access --+              +-- core --- server
                         +--- node 2 ---+
"""

import contextlib
import re
import shutil
import socket

from lib import ktap
from lib.aftr import AFTR, POOL, Aftr
from lib.cpe import SERVER, Network, Subscriber, transfer
from lib.daemon import EXAMPLES, Daemon, adapted, scratch
from lib.ktap import Skip, contains, wait_for
from lib.namespace import Namespace
from lib.packets import udp
from lib.routing_daemons import Bird, start_routers
from lib.wire import tunnel


class Node(Aftr):
    def __init__(self, stack, number, network):
        super().__init__(stack, f"node{number}")
        self.port, self.link = f"node{number}", f"2001:db8:ffff:{number}::"
        self.ipv4, self.core = f"198.51.100.{4 * number + 2}", f"198.51.100.{4 * number + 1}"
        self.ip(f"""link add access up type veth peer {self.port} netns {network.aftr.name}
            link add core up type veth peer {self.port} netns {network.core.name}
            address add {self.link}2/64 dev access
            address add {self.ipv4}/30 dev core""")
        network.aftr.ip(f"link set {self.port} up\naddress add {self.link}1/64 dev {self.port}")
        network.core.ip(f"link set {self.port} up\naddress add {self.core}/30 dev {self.port}")

    def start_up(self, stack, table):
        self.nft("flush ruleset\n" + adapted("nftables.conf", ACCESS_ROUTER=f"{self.link}1"))
        peers = {"ROUTER_ID": self.ipv4, "ACCESS_ROUTER": f"{self.link}1", "CORE_ROUTER": self.core}
        self.bird = Bird(stack, self, adapted("bird.conf", **peers))
        folder = scratch(stack)
        (folder / "subscribers.csv").write_text(table)
        (folder / "sdaftr.toml").write_text(
            (EXAMPLES / "sdaftr.toml").read_text().replace("#path = ", "path = 'off' #")
        )
        self.daemon = Daemon(stack, self, folder / "sdaftr.toml")

    def kill(self):
        self.fall_silent()
        self.bird.process.kill()
        self.daemon.process.kill()


class Anycast(Network):
    """Here `aftr` is the access router."""

    def __init__(self, stack):
        super().__init__(stack)
        self.core = Namespace(stack, "core")
        self.core.sysctl({"ipv4.ip_forward": 1, "ipv4.fib_multipath_hash_policy": 1})
        self.aftr.ip(f"link set inet netns {self.core.name}\nlink set ip6tnl0 down")
        self.core.ip("link set inet up\naddress add 203.0.113.1/24 dev inet")
        self.nodes = [Node(stack, number, self) for number in (1, 2)]

    def make_subscribers(self, stack):
        self.alice = Subscriber(stack, self, 1, "192.0.2.1", range(1024, 2048))
        self.alice.cpe.ip("route add 2001:db8:ffff::/48 via 2001:db8::1")
        # Otherwise TCP would find the other path by itself, before routing does.
        for host in (self.alice.lan, self.server):
            host.sysctl({"core.txrehash": 0})
        return [self.alice]

    def reset(self):
        if not shutil.which("bird"):
            raise Skip("needs BIRD 2")
        start_routers(self.cleanup, self.aftr, self.core, [(f"{n.link}2", n.ipv4) for n in self.nodes])
        for node in self.nodes:
            node.start_up(self.cleanup, self.alice.row)
        self.wait_for_paths(self.nodes)
        for node in self.nodes:
            wait_for(
                "routes",
                lambda n=node: all(
                    n.run("ip", v, "route", "show", "proto", "bird").stdout for v in ("-4", "-6")
                ),
            )

    def paths(self):
        routes = self.aftr.run("ip", "-6", "route", "show", AFTR), self.core.run("ip", "route", "show", POOL)
        return [[node for node in self.nodes if node.port in route.stdout] for route in routes]

    def wait_for_paths(self, nodes):
        wait_for(f"paths through {len(nodes)} nodes", lambda: self.paths() == [nodes, nodes])

    @contextlib.contextmanager
    def split_connection(self):
        """A connection that goes up through one node and down through the other, and those two."""
        for _ in range(20):
            before = [node.counters() for node in self.nodes]
            with self.connection(self.alice.lan) as (client, server, _):
                transfer(server, client, 1 << 18)
                grown = [(node, node.counters(), old) for node, old in zip(self.nodes, before, strict=True)]
                up, down = (
                    max(grown, key=lambda g, w=w: g[1].get(w, 0) - g[2].get(w, 0))[0] for w in ("up", "down")
                )
                if up is not down:
                    yield client, server, up, down
                    return
        raise AssertionError("every connection took one node both ways")


def survives(network, victim):
    with network.split_connection() as (client, server, up, down):
        dead, alive = (up, down) if victim == "up" else (down, up)
        before = alive.counters().get(victim, 0)
        transfer(server, client, 16 << 20, half_way=dead.kill)
        # A large receive buffer can hold all of the second half by the time of the kill.
        transfer(server, client, 1 << 20)
    network.wait_for_paths([alive])
    assert alive.counters()[victim] > before + 10


def test_a_download_survives_its_upstream_node(network):
    survives(network, "up")


def test_a_download_survives_its_downstream_node(network):
    survives(network, "down")


def test_only_a_healthy_node_is_announced(network):
    first, second = network.nodes
    first.load("")
    network.wait_for_paths([second])
    first.daemon.reload()
    second.daemon.stop()
    network.wait_for_paths([first, second])
    second.ip("link del sd0")
    network.wait_for_paths([first])
    network.udp_round_trip(network.alice.lan)


def test_the_firewall_guards_the_tunnel_and_the_node(network):
    node, alice = network.nodes[0], network.alice
    network.nodes[1].ip("link del sd0")
    network.wait_for_paths([node])

    def dropped(chain):
        return int(re.search(r"packets (\d+)", node.nft(f"list chain inet sdaftr {chain}"))[1])

    node.ip("address replace fd00::2/64 dev core")
    network.core.ip(f"address replace fd00::1/64 dev {node.port}\nroute replace {AFTR} via fd00::2")
    with (
        network.core.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW) as forger,
        node.counting({}),
    ):
        forger.sendto(tunnel(alice.b4, udp((alice.address, 1024), (SERVER, 9))), (AFTR, 0))
        wait_for("the forged packet", lambda: dropped("tunnels"))
    for host, address, chain in [
        (alice.lan, node.ipv4, "services"),
        (alice.lan, "172.16.0.1", "transit"),
        (alice.cpe, f"{node.link}2", "from_access"),
    ]:
        with host.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as client:
            client.setblocking(False)
            client.connect_ex((address, 179))
            wait_for(chain, lambda chain=chain: dropped(chain))
    contains(network.udp_round_trip(alice.lan), alice.address)


ktap.main(Anycast)
