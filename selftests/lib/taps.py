# SPDX-License-Identifier: GPL-2.0 OR MIT
"""An AFTR that takes buffers of any layout, and whose firewall counts what its device is given.

A write to a tap takes the packet through the module before it returns, in the writer's own task.
"""

import contextlib
import fcntl
import os
import re
import socket
import struct

from . import requests
from .aftr import AFTR, POOL, USES_FAST_PATH, Aftr
from .ktap import equal, wait_for
from .netlink import DEFINITIONS, Client
from .packets import udp
from .wire import (
    AFTR_MAC,
    ALICE,
    ETH_P_IP,
    ETH_P_IPV6,
    PEER_V4,
    ROUTER_V4,
    ROUTER_V6,
    SERVER,
    SHARED,
    SO_RCVBUFFORCE,
    tunnel,
)

TUNSETIFF, TAP, NAPI, NAPI_FRAGS, NO_PI, VNET_HDR = 0x400454CA, 0x2, 0x10, 0x20, 0x1000, 0x4000
ETH_P_ALL = 3
NO_OFFLOADS = bytes(10)
ETHERNET = {
    version: bytes.fromhex(AFTR_MAC.replace(":", "")) + b"\2\0\0\0\0\2" + kind.to_bytes(2)
    for version, kind in ((4, ETH_P_IP), (6, ETH_P_IPV6))
}
# The events that each stand for a packet that was neither forwarded nor dropped.
ENDINGS = ("probe-answered", "echo-answered", "request-passed", "tunnel-error", "fragment-joined")
COUNTERS = """table inet taps {
    chain before { type filter hook prerouting priority -251; meta nfproto ipv6 counter; }
    chain after { type filter hook prerouting priority -249; meta nfproto ipv6 counter; }
    chain routed { type filter hook postrouting priority 0; oifname sd0 counter; }
}"""


def frame(packet):
    return ETHERNET[6 if packet and packet[0] >> 4 == 6 else 4] + packet


class Taps:
    def __init__(self, stack):
        self.aftr = Aftr(stack)
        self.linear = self.open(stack, "linear", VNET_HDR)
        self.paged = self.open(stack, "paged", NAPI | NAPI_FRAGS)
        # GRO would make the headers contiguous.
        self.aftr.run("ethtool", "-K", "paged", "gro", "off")
        self.aftr.ip(f"""link add out up mtu 1500 type dummy
            address add {ROUTER_V4}/30 dev out
            address add {ROUTER_V6}/64 dev out
            route add 0.0.0.0/0 via {PEER_V4}
            route add ::/0 dev out""")
        self.aftr.run("ethtool", "-K", "out", "tx", "off")
        self.aftr.fast_interfaces = ["linear,paged,out"] * 2
        self.direct = stack.enter_context(self.aftr.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        self.direct.settimeout(None)

    def open(self, stack, name, flags):
        with self.aftr.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR)
            stack.callback(os.close, tap)
            fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP | NO_PI | flags))
        self.aftr.ip(f"link set {name} address {AFTR_MAC} up")
        return tap

    def reset(self):
        if "sd0:" in self.aftr.read("dev"):
            self.aftr.ip("link del sd0")
        self.aftr.nft(f"flush ruleset\n{COUNTERS}")
        self.aftr.ip(f"link add sd0 up type sdaftr\naddress add {AFTR}/128 dev sd0\nroute add {POOL} dev sd0")
        if USES_FAST_PATH:
            self.aftr.start_fast_path()
        self.client, self.sent_directly = Client(self.cleanup, self.aftr), 0
        self.defaults = self.client.call("device-get")[0]["settings"]
        requests.furnish(self.client)

    def refurnish(self):
        requests.strip(self.client, self.defaults)
        requests.furnish(self.client)

    def send(self, packet, offloads=NO_OFFLOADS):
        os.write(self.linear, offloads + frame(packet))

    def send_paged(self, packet, cuts):
        """Each cut starts another page."""
        data = frame(packet)
        ends = sorted(
            {*(14 + cut for cut in cuts if cut < len(packet)), *range(2000, len(data), 2000), len(data)}
        )
        os.writev(self.paged, [data[start:end] for start, end in zip([0, *ends], ends, strict=False)])

    def send_directly(self, packet):
        """Hands the device a packet that the stack has not checked."""
        self.direct.sendto(packet, ("sd0", ETH_P_IP))
        self.sent_directly += 1

    @contextlib.contextmanager
    def capture(self):
        """Meanwhile every buffer has a clone, in the queue of this socket."""
        with self.aftr.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL)) as capture:
            capture.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
            yield capture

    def given(self):
        """The packets that the module has taken or been given."""
        before, after, routed = map(int, re.findall(r"packets (\d+)", self.aftr.nft("list table inet taps")))
        return before - after + routed + self.sent_directly + self.fast_packets()

    def fast_packets(self):
        """The packets that have passed by the firewall."""
        [device] = self.client.call("device-get")
        return device["upstream"]["fast_packets"] + device["downstream"]["fast_packets"]

    def counters(self):
        [device] = self.client.call("device-get")
        counters = {
            DEFINITIONS["event-kind"][event["kind"] - 1]: event["count"] for event in device.get("event", [])
        }
        for way in ("up", "down"):
            counters[way] = device[f"{way}stream"]["packets"]
            for drop in device[f"{way}stream"].get("drop", []):
                counters[f"{way}.{DEFINITIONS['reason'][drop['reason'] - 1]}"] = drop["count"]
        return counters

    def accounted(self):
        """The packets whose end a counter shows. A datagram ends in place of its fragments."""
        counters = self.counters()
        ended = sum(n for name, n in counters.items() if name.startswith(("up", "down")) or name in ENDINGS)
        return ended - counters.get("datagram-reassembled", 0)

    def assert_all_accounted_for(self):
        with contextlib.suppress(AssertionError):
            wait_for("the last fragments to time out", lambda: self.accounted() == self.given(), 20)
        equal(self.accounted(), self.given())

    def assert_forwards(self):
        self.refurnish()
        before = self.counters()
        with self.capture() as capture:
            self.send(tunnel(ALICE, udp((SHARED, 1500), SERVER, b"upstream")))
            self.send(udp(SERVER, (SHARED, 1500), b"instream"))
            left = []
            while len(left) < 2:
                data, (device, *_) = capture.recvfrom(100)
                left += [data[-8:]] * (device == "out" and data.endswith(b"stream"))
        equal(left, [b"upstream", b"instream"])
        equal([self.counters()[way] - before[way] for way in ("up", "down")], [1, 1])
