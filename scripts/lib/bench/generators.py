# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Traffic: pktgen toward subscribers, and a transmit ring from them, since pktgen cannot tunnel."""

import mmap
import re
import socket
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle
from threading import Thread

from lib.namespace import Namespace
from subjects import AFTR, SERVER, Router
from tables import FIRST_ADDRESS, dotted

# The lengths of frames, without the FCS and the tunnel's header, and their weights.
SIZES = {"64": {64: 1}, "IMIX": {64: 7, 590: 4, 1514: 1}}
SERVER_PORT = 443

SOL_PACKET, TX_RING, VERSION, VNET_HDR, QDISC_BYPASS, TPACKET_V2 = 263, 13, 10, 15, 20, 1
SEND_REQUEST, BLOCK_BYTES = 1, 1 << 16

# A row, and the number of one of its ports.
Flow = tuple[int, int]


def pktgen(router: Router, file: str, *commands: str) -> None:
    for command in commands:
        with router.host.entered(), open(f"/proc/thread-self/net/pktgen/{file}", "w") as control:
            control.write(command + "\n")


def aim_pktgen(router: Router, size: str, count: int, *more: str) -> None:
    table, lengths = router.table, SIZES[size]
    imix = "imix_weights " + " ".join(f"{length},{weight}" for length, weight in lengths.items())
    pktgen(router, "kpktgend_0", "rem_device_all", "add_device in")
    settings = f"""xmit_mode netif_receive; flag !SHARED; flag NO_TIMESTAMP; count {count}
        ; dst_mac {router.mac}; {imix if len(lengths) > 1 else f"pkt_size {min(lengths)}"}
        ; src_min {SERVER}; src_max {SERVER}; udp_src_min {SERVER_PORT}; udp_src_max {SERVER_PORT}
        ; dst_min {dotted(FIRST_ADDRESS)}; dst_max {dotted(FIRST_ADDRESS + table.addresses)}; flag IPDST_RND
        ; udp_dst_min {table.ports[0]}; udp_dst_max {min(table.ports.stop, 65535)}; flag UDPDST_RND"""
    pktgen(router, "in", *(setting.strip() for setting in settings.split(";")), *more)


def pktgen_result(router: Router) -> tuple[int, int]:
    """Nanoseconds and packets."""
    found = re.search(r"Result: OK: (\d+)\(.*usec, (\d+)", router.host.read("pktgen/in"))
    assert found, "pktgen has no result"
    return int(found[1]) * 1000, int(found[2])


def send_down(size: str, router: Router, count: int) -> int:
    """Sends to random ports of the whole table. Returns the nanoseconds that it took."""
    aim_pktgen(router, size, count)
    pktgen(router, "pgctrl", "start")
    return pktgen_result(router)[0]


@contextmanager
def trickle(router: Router) -> Iterator[None]:
    """Sends up to 2,000 packets a second meanwhile, none of which may be lost."""
    before = router.sent()
    aim_pktgen(router, "64", 2_000_000, "ratep 2000")
    sender = Thread(target=pktgen, args=(router, "pgctrl", "start"))
    sender.start()
    try:
        while router.sent() == before and sender.is_alive():
            time.sleep(0.01)
        yield
    finally:
        pktgen(router, "pgctrl", "stop")
        sender.join()
    assert router.sent() - before == pktgen_result(router)[1], "packets were lost"


def folded(total: int) -> int:
    return 0xFFFF - (total % 0xFFFF or 0xFFFF)


class Ring:
    """Sends prepared frames with one system call."""

    def __init__(self, stack: ExitStack, generator: Namespace, size: str, frames: int) -> None:
        self.lengths = [length for length, weight in SIZES[size].items() for _ in range(weight)]
        self.slot = 256 if max(self.lengths) == 64 else 2048
        blocks = -(-frames * self.slot // BLOCK_BYTES)
        self.slots, self.next = blocks * BLOCK_BYTES // self.slot, 0
        self.socket = stack.enter_context(generator.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self.socket.settimeout(None)
        for option, value in ((VERSION, TPACKET_V2), (VNET_HDR, 1), (QDISC_BYPASS, 1)):
            self.socket.setsockopt(SOL_PACKET, option, value)
        self.socket.setsockopt(
            SOL_PACKET, TX_RING, struct.pack("4I", BLOCK_BYTES, blocks, self.slot, self.slots)
        )
        self.memory = stack.enter_context(mmap.mmap(self.socket.fileno(), blocks * BLOCK_BYTES))

    def send_up(self, router: Router, flows: Iterable[Flow]) -> int:
        """Sends one packet of each flow. Returns the nanoseconds that it took."""
        for frame, length in self.frames(router, flows):
            # With this header, the kernel copies the whole frame, so the buffer is linear.
            headers = struct.pack("=II24xHH6x", SEND_REQUEST, 10 + length, 0, length)
            at = self.next * self.slot
            self.memory[at : at + len(headers) + len(frame)] = headers + frame
            self.next = (self.next + 1) % self.slots
        address = (router.port, 0x86DD if router.tunnels else 0x0800)
        start = time.monotonic_ns()
        self.socket.sendto(b"", address)
        return time.monotonic_ns() - start

    def frames(self, router: Router, flows: Iterable[Flow]) -> Iterator[tuple[bytes, int]]:
        """The headers of each frame, whose payload is zeros, and its length."""
        ethernet = bytes.fromhex(router.mac.replace(":", "")) + bytes(6)
        aftr, server = socket.inet_pton(socket.AF_INET6, AFTR), int.from_bytes(socket.inet_aton(SERVER))
        inner = struct.Struct("!HHIHHIIHHHH40x")
        for (row, number), length in zip(flows, cycle(self.lengths)):
            source, port, total = router.inside(row), router.table.port(row, number), length - 14
            ip_sum = folded(0x4500 + total + 0x4000 + 0x4011 + source + server)
            udp_sum = folded(source + server + 17 + 2 * (total - 20) + port + SERVER_PORT) or 0xFFFF
            packet = inner.pack(
                0x4500, total, 0x4000, 0x4011, ip_sum, source, server, port, SERVER_PORT, total - 20, udp_sum
            )
            if router.tunnels:
                outer = struct.pack("!HIHBB", 0x86DD, 6 << 28, total, 4, 64) + router.b4(row) + aftr
                yield ethernet + outer + packet, length + 40
            else:
                yield ethernet + b"\x08\0" + packet, length
