# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Further wires beside the two of a Wire, for tests of which way a packet goes."""

import contextlib
import socket

from .ktap import wait_for
from .packets import Tunnelled
from .wire import AFTR_MAC, ETH_P_IP, ETH_P_IPV6, PEER_MAC, Port


class Link:
    """An interface of the AFTR with an address of each family, and a peer, until the end of the test."""

    def __init__(self, wire, name, number, vrf=None):
        self.wire, self.name, far = wire, name, f"{name}-far"
        self.peer_v4, self.peer_v6 = f"198.18.{number}.2", f"fd{number:02x}::2"
        wire.wire.ip(f"""link add {far} address {PEER_MAC} mtu 9000 up type veth \
            peer {name} address {AFTR_MAC} mtu 9000 netns {wire.aftr.name}""")
        wire.cleanup.callback(wire.wire.run, "ip", "link", "del", far, status=None)
        wire.aftr.ip(f"""link set {name} {f"master {vrf}" if vrf else ""} up
            address add 198.18.{number}.1/30 dev {name}
            address add fd{number:02x}::1/64 dev {name}
            neighbour add {self.peer_v4} lladdr {PEER_MAC} dev {name} nud permanent
            neighbour add {self.peer_v6} lladdr {PEER_MAC} dev {name} nud permanent""")
        wait_for(f"the link {name}", lambda: "state UP" in wire.aftr.ip(f"link show {name}"))
        self.v4, self.v6 = (Port(wire.cleanup, wire.wire, far, kind) for kind in (ETH_P_IP, ETH_P_IPV6))

    def send(self, *packets):
        for packet in packets:
            (self.v6 if packet[0] >> 4 == 6 else self.v4).send(packet)

    def inet(self):
        """The IPv4 packets that have left since the last call, up to the wire's last exchange."""
        return waiting(self.v4)

    def access(self):
        """The same for IPv6."""
        return [Tunnelled.parse(packet) for packet in waiting(self.v6)]


def waiting(port):
    packets = []
    port.socket.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        while True:
            packet, (_, _, kind, *_) = port.socket.recvfrom(1 << 17)
            packets += [packet] * (kind == socket.PACKET_HOST)
    return packets
