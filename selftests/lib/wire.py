# SPDX-License-Identifier: GPL-2.0 OR MIT
"""An AFTR between two wires, on which the test writes and reads packets.

wire namespace               aftr namespace                 wire namespace
access (veth) <---IPv6---> v6    [ sd0 ]    v4 <---IPv4---> (veth) inet
"""

import contextlib
import multiprocessing
import os
import socket
import time
from typing import NamedTuple

from . import packets
from .aftr import AFTR, Aftr
from .ktap import TIMEOUT_SECONDS, equal, wait_for
from .namespace import Namespace
from .packets import IPIP, Tunnelled, forwarded

ALICE, BOB, CAROL, STRANGER = (f"2001:db8:{n}::b4" for n in (1, 2, 3, 99))
SHARED, WHOLE = "192.0.2.1", "192.0.2.3"
TABLE = f"""
    {ALICE},{SHARED},1000-1999
    {BOB},{SHARED},2000-2999
    {CAROL},{WHOLE},all
"""
SERVER = ("203.0.113.9", 443)
INSIDE = "192.0.0.1"
ROUTER_V4, ROUTER_V6, PEER_V4, PEER_V6 = "198.51.100.1", "fd00::1", "198.51.100.2", "fd00::2"

AFTR_MAC, PEER_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"
ETH_P_IP, ETH_P_IPV6 = 0x0800, 0x86DD
SO_RCVBUFFORCE = 33
MARK = b"end of the exchange"


def tunnel(b4, packet, aftr=AFTR, **header):
    return packets.ipv6(b4, aftr, IPIP, packet, **header)


def error(about, kind, code, rest=bytes(4), quoted=548, source=INSIDE):
    """The ICMP error that the AFTR makes about a packet."""
    sender = socket.inet_ntoa(about[12:16])
    return packets.icmp(source, sender, kind, code, rest + about[:quoted], tos=0xC0)


def port_restricted(about, first, last, kind=253):
    ports = first.to_bytes(2) + last.to_bytes(2)
    return error(about, kind, about[9], ports, packets.header_length(about) + 8)


class Seen(NamedTuple):
    """What came out of the AFTR on each side."""

    inet: list
    access: list


class Port:
    def __init__(self, stack, namespace, device, protocol):
        self.socket = stack.enter_context(namespace.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self.socket.bind((device, protocol))
        self.peer = (device, protocol, 0, 0, bytes.fromhex(AFTR_MAC.replace(":", "")))

    def send(self, packet):
        self.socket.sendto(packet, self.peer)

    def read_until(self, mark):
        seen = []
        while True:
            packet, (_, _, kind, *_) = self.socket.recvfrom(1 << 17)
            if packet.endswith(mark):
                return seen
            if kind == socket.PACKET_HOST:
                seen.append(packet)


class Wire:
    def __init__(self, stack, prefix=""):
        # On one CPU, packets keep their order.
        self.cpus = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, self.cpus[:1])
        self.exchanges = 0
        self.aftr, self.wire = Aftr(stack, f"{prefix}aftr"), Namespace(stack, f"{prefix}wire")
        self.wire.sysctl({"ipv6.conf.default.disable_ipv6": 1})
        for near, far in (("inet", "v4"), ("access", "v6")):
            self.wire.ip(f"""link add {near} address {PEER_MAC} mtu 9000 up type veth \
                peer {far} address {AFTR_MAC} mtu 9000 netns {self.aftr.name}""")
        self.aftr.ip(f"""link set v4 up
            link set v6 up
            address add {ROUTER_V4}/30 dev v4
            address add {ROUTER_V6}/64 dev v6
            neighbour add {PEER_V4} lladdr {PEER_MAC} dev v4 nud permanent
            neighbour add {PEER_V6} lladdr {PEER_MAC} dev v6 nud permanent
            route add 0.0.0.0/0 via {PEER_V4}
            route add ::/0 via {PEER_V6}""")
        self.aftr.fast_interfaces = "v6", "v4"
        self.inet = Port(stack, self.wire, "inet", ETH_P_IP)
        self.access = Port(stack, self.wire, "access", ETH_P_IPV6)
        wait_for("the links", lambda: self.aftr.ip("link show").count("state UP") == 2)

    def reset(self):
        self.aftr.make_device(TABLE)
        self.exchange_raw()

    def send(self, packet):
        (self.access if packet[0] >> 4 == 6 else self.inet).send(packet)

    def exchange_raw(self, *sent):
        """Sends packets, and then a ping on each side whose reply shows that nothing more will come."""
        self.exchanges += 1
        mark = MARK + self.exchanges.to_bytes(5)
        for packet in sent:
            self.send(packet)
        self.send(packets.echo(PEER_V4, ROUTER_V4, 1, data=mark))
        self.send(packets.icmpv6(PEER_V6, ROUTER_V6, 128, 0, bytes(4) + mark))
        return Seen(self.inet.read_until(mark), self.access.read_until(mark))

    def exchange(self, *sent):
        inet, access = self.exchange_raw(*sent)
        return Seen(inet, [Tunnelled.parse(packet) for packet in access])

    def expect(self, *sent, inet=(), access=()):
        """Exactly these packets must come out."""
        equal(self.exchange(*sent), Seen(list(inet), list(access)))

    def passes_up(self, b4, packet, aftr=AFTR):
        self.expect(tunnel(b4, packet, aftr), inet=[forwarded(packet)])

    def passes_down(self, packet, b4, aftr=AFTR):
        self.expect(packet, access=[Tunnelled(aftr, b4, forwarded(packet), traffic_class=packet[1])])

    def answers(self, b4, packet, answer, aftr=AFTR):
        self.expect(tunnel(b4, packet, aftr), access=[Tunnelled(aftr, b4, answer, traffic_class=answer[1])])

    def drops(self, counter, *sent):
        """The packets must be dropped in silence, for this reason."""
        with self.aftr.counting({counter: len(sent)}):
            self.expect(*sent)

    def change(self, namespace, do, undo):
        """Runs `ip` commands, and others at the end of the test."""
        namespace.ip(do)
        self.cleanup.callback(namespace.ip, undo)

    def firewall(self, rules):
        self.aftr.nft(f"table inet test {{\n{rules}\n}}")
        self.cleanup.callback(self.aftr.nft, "delete table inet test")

    @contextlib.contextmanager
    def traffic(self, *sent):
        """Sends the packets again and again from another CPU. Gives the count of rounds."""
        rounds, stop = multiprocessing.RawValue("q"), multiprocessing.RawValue("b")

        def send():
            os.sched_setaffinity(0, self.cpus[-1:])
            deadline = time.monotonic() + 5 * TIMEOUT_SECONDS
            while not stop.value and time.monotonic() < deadline:
                for packet in sent:
                    # The test may take the wire away.
                    with contextlib.suppress(OSError):
                        self.send(packet)
                rounds.value += 1

        sender = multiprocessing.get_context("fork").Process(target=send)
        with self.deaf():
            sender.start()
            try:
                wait_for("traffic", lambda: rounds.value > 10)
                yield rounds
            finally:
                stop.value = True
                sender.join()

    @contextlib.contextmanager
    def deaf(self):
        """Keeps bulk traffic out of the sockets."""
        ports, unused_protocol = (self.inet, self.access), 0x88B5
        for port in ports:
            port.socket.bind((port.peer[0], unused_protocol))
        try:
            yield
        finally:
            for port in ports:
                with contextlib.suppress(OSError):
                    port.socket.bind(port.peer[:2])
