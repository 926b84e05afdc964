# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What is measured. Each subject is a router in a namespace of its own, with the same routes.

generator ---> (veth) in   [ router ]   out (dummy)
"""

import socket
from contextlib import ExitStack

from lib.namespace import Namespace
from tables import FIRST_ADDRESS, PUBLIC_PREFIX, Table

AFTR, ONLY_B4, SERVER = "2001:db7::1", "2001:db8::b4", "203.0.113.9"
ROUTER_MAC = "02:00:00:00:00:01"
FIRST_PRIVATE = int.from_bytes(socket.inet_aton("10.64.0.0"))


class Router:
    """Plain IPv4 forwarding, which no tunnel can beat."""

    name, mac, tunnels, translates = "forwarding", ROUTER_MAC, False, False

    def __init__(self, stack: ExitStack, generator: Namespace, table: Table) -> None:
        self.table, self.port = table, f"g{id(self) & 0xFFFFFFFFFF:x}"
        self.host = Namespace(stack, self.port)
        self.host.sysctl({"ipv4.ip_forward": 1, "ipv6.conf.all.forwarding": 1})
        generator.ip(f"link add {self.port} mtu 1600 up type veth peer in mtu 1600 netns {self.host.name}")
        self.host.ip(f"""link set in address {ROUTER_MAC} up
            link add out mtu 1600 type dummy
            link set out addrgenmode none
            link set out up
            address add 198.51.100.1/30 dev out
            address add fd00::1/64 dev out
            address add {AFTR}/128 dev lo
            route add 0.0.0.0/0 via 198.51.100.2
            route add ::/0 via fd00::2""")
        self.set_up()

    def set_up(self) -> None:
        self.host.ip(f"route add {PUBLIC_PREFIX} via 198.51.100.2")

    def b4(self, row: int) -> bytes:
        return socket.inet_pton(socket.AF_INET6, ONLY_B4)

    def inside(self, row: int) -> int:
        """The subscriber's own address."""
        return self.table.address(row) + (FIRST_PRIVATE - FIRST_ADDRESS) * self.translates

    def sent(self) -> int:
        rows = (line.replace(":", " ").split() for line in self.host.read("dev").splitlines())
        return next(int(row[10]) for row in rows if row[0] == "out")


class Generator(Router):
    """The generator's own cost: its packets are for another host, and IPv4 drops them at once."""

    name, mac = "generator", "02:00:00:00:00:99"


class Ip6tnl(Router):
    name, tunnels = "ip6tnl", True

    def set_up(self) -> None:
        self.host.ip(f"""link add tnl mtu 1500 type ip6tnl \
                mode ipip6 local {AFTR} remote {ONLY_B4} encaplimit none
            link set tnl addrgenmode none
            link set tnl up
            route add {"10.64.0.0/10" if self.translates else PUBLIC_PREFIX} dev tnl mtu lock 1500""")


class Conntrack(Ip6tnl):
    """Every flow can keep its port, which is conntrack's best case."""

    name, translates = "ip6tnl+conntrack", True

    def set_up(self) -> None:
        super().set_up()
        self.host.nft(f"""table ip cgn {{
            chain out {{
                type nat hook postrouting priority srcnat
                snat ip prefix to ip saddr map {{ 10.64.0.0/10 : {PUBLIC_PREFIX} }}
            }}
        }}""")
        options = {"checksum": 0, "events": 0, "udp_timeout": 9999, "udp_timeout_stream": 9999}
        self.host.sysctl({f"netfilter.nf_conntrack_{name}": value for name, value in options.items()})
        for name, value in (("buckets", 262_144), ("max", 1 << 20)):
            with open(f"/proc/sys/net/netfilter/nf_conntrack_{name}", "w") as file:
                file.write(str(value))


class Sdaftr(Router):
    name, tunnels = "sdaftr", True

    def set_up(self) -> None:
        mode = "mode compat udp-timeout 9999" if self.translates else ""
        self.host.sdaftr(f"link add sd0 local {AFTR} path-mtu 1540 {mode}")
        self.host.ip(f"link set sd0 up\nroute add {PUBLIC_PREFIX} dev sd0")

    def load(self) -> None:
        self.host.sdaftr("table load sd0", self.table.path, timeout=3600)

    def b4(self, row: int) -> bytes:
        return self.table.b4(row)


class SdaftrNat(Sdaftr):
    translates = True
