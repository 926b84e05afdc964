# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What is measured. Each subject is a router in a namespace of its own, with the same routes.

A router has one testnic device, which makes the traffic, and by which the traffic leaves again.
"""

from contextlib import ExitStack
from itertools import count

from lib import nic
from lib.namespace import Namespace
from lib.packets import ACK
from routes import NEXT_HOP_GROUP, Routes
from tables import BASE_B4, PUBLIC_PREFIX, Table, Tiered

AFTR, PRIVATE_PREFIX = "2001:db7::1", "10.64.0.0/10"
FAST_PATH = "fast-access nic fast-internet nic"
NAT = "mode compat udp-timeout 9999 device-max-mappings 20000000"
NUMBERS = count()

PLAIN_ROUTES = """route add 0.0.0.0/0 via 198.51.100.2
    route add ::/0 via fd00::2"""
# A management VRF, and ECMP by next-hop objects, as FRR installs it.
ISP_ROUTES = f"""link add management up type vrf table 100
    nexthop add id 42 via 198.51.100.2 dev nic
    nexthop add id 43 via 198.51.100.3 dev nic
    nexthop add id {NEXT_HOP_GROUP} group 42/43
    nexthop add id 62 via fd00::2 dev nic
    nexthop add id 63 via fd00::3 dev nic
    nexthop add id 60 group 62/63
    route add 0.0.0.0/0 nhid {NEXT_HOP_GROUP}
    route add ::/0 nhid 60"""


class Router:
    """Plain IPv4 forwarding, for which the default route serves both ways."""

    name, flags, translates, is_peer = "forwarding", 0, False, False

    def __init__(self, stack: ExitStack, table: Table, routes: Routes | None = None) -> None:
        self.table, self.role = table, f"router{next(NUMBERS)}"
        self.host = Namespace(stack, self.role)
        self.host.sysctl({"ipv4.ip_forward": 1, "ipv6.conf.all.forwarding": 1})
        self.host.sysctl({f"ipv4.conf.{scope}.send_redirects": 0 for scope in ("all", "default")})
        neighbours = "\n".join(
            f"neighbour add {network}{host} lladdr 02:00:00:00:00:0{host} dev nic nud permanent"
            for network in ("198.51.100.", "fd00::")
            for host in (2, 3)
        )
        self.host.ip(f"""link add nic mtu 1600 type testnic
            link set nic addrgenmode none
            link set nic up
            address add 198.51.100.1/29 dev nic
            address add fd00::1/64 dev nic
            address add {AFTR}/128 dev lo
            {neighbours}
            {ISP_ROUTES if routes else PLAIN_ROUTES}""")
        if routes and not self.flags & nic.OTHER_HOST:
            routes.install(self.host)
        self.nic = nic.Nic(stack, self.host, "nic")
        self.set_up(stack)

    def set_up(self, stack: ExitStack) -> None:
        pass

    def b4(self, row: int) -> str:
        return BASE_B4

    def forward(
        self,
        direction: str,
        flows: bytes | bytearray,
        lengths: tuple[int, ...],
        train: int = 0,
        tcp_flags: int = ACK,
    ) -> float:
        """Nanoseconds for each packet. Every packet must leave, and every sample must be right.

        A bytearray of flows learns the public end with which each leaves.
        """
        flags = self.flags | nic.UPSTREAM * (direction == "up") | nic.NAT * self.translates
        flags |= nic.LEARN * isinstance(flows, bytearray)
        traffic = nic.Traffic(AFTR, BASE_B4, flags, lengths, train, tcp_flags)
        outcome, buffers = self.nic.generate(traffic, flows), len(flows) // nic.FLOW_SIZE
        packets = buffers * (train or 1)
        expected = (0, 0, False) if flags & nic.OTHER_HOST else (packets, buffers, True)
        assert (outcome.packets, outcome.buffers, outcome.samples > 0) == expected and not outcome.wrong, (
            f"{self.name}, {direction}: {packets} packets for {buffers} buffers gave {outcome}"
        )
        return float(outcome.nanoseconds / packets)


class Driver(Router):
    """The driver's own cost: its packets are for another host, and IP drops them at once."""

    name, flags = "generator", nic.OTHER_HOST | nic.TUNNELLED


class Ip6tnl(Router):
    name, flags, is_peer = "ip6tnl", nic.TUNNELLED | nic.ONE_B4, True

    def set_up(self, stack: ExitStack) -> None:
        self.host.ip(f"""link add tnl mtu 1500 type ip6tnl \
                mode ipip6 local {AFTR} remote {BASE_B4} encaplimit none
            link set tnl addrgenmode none
            link set tnl up
            route add {PRIVATE_PREFIX if self.translates else PUBLIC_PREFIX} dev tnl mtu lock 1500""")


class Conntrack(Ip6tnl):
    """Every flow can keep its port, which is conntrack's best case."""

    name, translates = "ip6tnl+conntrack", True

    def set_up(self, stack: ExitStack) -> None:
        super().set_up(stack)
        self.host.nft(f"""table ip cgn {{
            chain out {{
                type nat hook postrouting priority srcnat
                snat ip prefix to ip saddr map {{ {PRIVATE_PREFIX} : {PUBLIC_PREFIX} }}
            }}
        }}""")
        options = {"checksum": 0, "events": 0, "udp_timeout": 9999, "udp_timeout_stream": 9999}
        # The generator's TCP has no true sequence numbers.
        options |= {"tcp_be_liberal": 1}
        self.host.sysctl({f"netfilter.nf_conntrack_{name}": value for name, value in options.items()})
        for name, value in (("buckets", 1 << 21), ("max", 1 << 22)):
            with open(f"/proc/sys/net/netfilter/nf_conntrack_{name}", "w") as file:
                file.write(str(value))


class Sdaftr(Router):
    name, flags, options = "sdaftr", nic.TUNNELLED, ""

    def set_up(self, stack: ExitStack) -> None:
        self.host.sdaftr(f"link add sd0 local {AFTR} path-mtu 1540 {self.options}")
        # The end of the namespace would free the table only later, during another measurement.
        stack.callback(self.host.sdaftr, "link del sd0")
        self.host.ip(f"link set sd0 up\nroute add {PUBLIC_PREFIX} dev sd0")

    def load(self) -> None:
        if isinstance(self.table, Tiered):
            self.host.sdaftr("profile add sd0 gold rate-up 1gbit rate-down 1gbit")
        self.host.sdaftr("table load sd0", self.table.path, timeout=3600)

    def b4(self, row: int) -> str:
        return self.table.b4(row)


class SdaftrFast(Sdaftr):
    name, options = "sdaftr-fast", FAST_PATH

    def path_counts(self, direction: str) -> tuple[int, int]:
        """The packets that were forwarded, and how many of them took the fast path."""
        [stats] = self.host.json("stats sd0")
        counters = stats[f"{direction}stream"]
        return counters["packets"], counters["fast_packets"]


class SdaftrNat(Sdaftr):
    options, translates = NAT, True


class SdaftrFastNat(SdaftrFast):
    options, translates = f"{NAT} {FAST_PATH}", True
