# SPDX-License-Identifier: GPL-2.0 OR MIT
"""An AFTR between two testnic cards, whose frames the test writes and reads.

access (testnic) --- [bond] --- [VLAN] --- [ sd0 ] --- [VLAN] --- [bond] --- inet (testnic)
"""

import os
from collections.abc import Iterable
from contextlib import ExitStack

from . import nic
from .aftr import Aftr
from .ktap import Skip, equal, wait_for
from .nic import Layout
from .packets import Tunnelled
from .wire import (
    AFTR_MAC,
    ETH_P_IP,
    ETH_P_IPV6,
    PEER_MAC,
    PEER_V4,
    PEER_V6,
    ROUTER_V4,
    ROUTER_V6,
    TABLE,
    Seen,
)

ETH_P_8021Q = 0x8100
PLAIN = Layout()


class Side:
    """One card. `top` names the interface that has the address: the card, its bond or its VLAN."""

    def __init__(self, stack: ExitStack, aftr: Aftr, name: str, is_bonded: bool, vlan: int) -> None:
        self.name = self.top = name
        self.tag = ETH_P_8021Q.to_bytes(2) + vlan.to_bytes(2) if vlan else b""
        aftr.ip(f"link add {name} address {AFTR_MAC} mtu 9000 type testnic")
        if is_bonded:
            self.top = f"{name}-bond"
            aftr.ip(f"""link add {self.top} address {AFTR_MAC} mtu 9000 up type bond mode active-backup
                link set {name} master {self.top}""")
        aftr.ip(f"link set {name} up")
        if vlan:
            lower, self.top = self.top, f"{self.top}.{vlan}"
            aftr.ip(f"link add {self.top} link {lower} up type vlan id {vlan}")
        wait_for(f"the link {self.top}", lambda: "LOWER_UP" in aftr.ip(f"link show {self.top}"))
        self.card = nic.Nic(stack, aftr, name)
        self.segments: list[int] = []

    def frame(self, packet: bytes, to: str = AFTR_MAC, sender: str = PEER_MAC) -> bytes:
        ethertype = ETH_P_IPV6 if packet[0] >> 4 == 6 else ETH_P_IP
        return bytes.fromhex((to + sender).replace(":", "")) + self.tag + ethertype.to_bytes(2) + packet

    def collect(self) -> list[bytes]:
        """The packets that left, each of which must be framed for the peer.

        Afterwards `segments` has, for each packet, how many the card cut from the same buffer.
        """
        # The router sends MLD reports of its own.
        unicast = [sent for sent in self.card.collect() if not sent.frame[0] & 1]
        packets = [sent.frame[14 + len(self.tag) :] for sent in unicast]
        equal([sent.frame for sent in unicast], [self.frame(p, PEER_MAC, AFTR_MAC) for p in packets])
        self.segments = [sent.segments for sent in unicast]
        return packets


class Cards:
    cleanup: ExitStack

    def __init__(self, stack: ExitStack, role: str = "aftr", is_bonded: bool = False, vlan: int = 0) -> None:
        # A delivery waits only for the polls of its own CPU.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
        if not nic.is_loaded():
            return
        self.aftr = Aftr(stack, role)
        self.access, self.inet = (Side(stack, self.aftr, name, is_bonded, vlan) for name in ("v6", "v4"))
        v6, v4 = self.aftr.fast_interfaces = self.access.top, self.inet.top
        self.aftr.ip(f"""address add {ROUTER_V4}/30 dev {v4}
            address add {ROUTER_V6}/64 dev {v6}
            neighbour add {PEER_V4} lladdr {PEER_MAC} dev {v4} nud permanent
            neighbour add {PEER_V6} lladdr {PEER_MAC} dev {v6} nud permanent
            route add 0.0.0.0/0 via {PEER_V4}
            route add ::/0 via {PEER_V6}""")

    def reset(self) -> None:
        if not nic.is_loaded():
            raise Skip("needs the module testnic, from selftests/nic")
        self.aftr.make_device(TABLE)
        for side in (self.access, self.inet):
            side.card.collect()

    def collect(self) -> Seen:
        return Seen(self.inet.collect(), [Tunnelled.parse(packet) for packet in self.access.collect()])

    def deliver(self, packets: Iterable[tuple[bytes, Layout]], is_one_list: bool = False) -> None:
        """The IPv6 packets arrive on the access side at once, and then the IPv4 packets on the other."""
        packets = list(packets)
        for side, version in ((self.access, 6), (self.inet, 4)):
            if frames := [(side.frame(p), layout) for p, layout in packets if p[0] >> 4 == version]:
                side.card.deliver(frames, is_one_list)

    def exchange(self, *sent: bytes, layout: Layout = PLAIN) -> Seen:
        self.deliver((packet, layout) for packet in sent)
        return self.collect()

    def expect(
        self,
        *sent: bytes,
        layout: Layout = PLAIN,
        inet: Iterable[bytes] = (),
        access: Iterable[Tunnelled] = (),
    ) -> None:
        """Exactly these packets must come out."""
        try:
            equal(self.exchange(*sent, layout=layout), Seen(list(inet), list(access)))
        except AssertionError as failure:
            failure.add_note(str(layout))
            raise

    def switch(self, feature: str, is_on: bool) -> None:
        """Switches a feature of both cards, and back at the end of the test."""
        now, later = ("on", "off") if is_on else ("off", "on")
        for side in (self.access, self.inet):
            self.aftr.run("ethtool", "-K", side.name, feature, now)
            self.cleanup.callback(self.aftr.run, "ethtool", "-K", side.name, feature, later)
