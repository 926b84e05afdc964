# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The cost of a packet. A figure counts only if every packet left, and a sample was right."""

import random
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from generators import SIZES, Flow, Ring, send_down
from lib.namespace import Namespace
from lib.packets import checksum
from results import record
from subjects import FIRST_PRIVATE, Conntrack, Generator, Ip6tnl, Router, Sdaftr, SdaftrNat
from tables import FIRST_ADDRESS, Plan, Table

SAMPLE = 50
ETH_P_ALL = 3

# Sends a number of packets to a router, and returns the nanoseconds that it took.
Sender = Callable[[Router, int], int]


@dataclass
class Bench:
    plan: Plan
    packets: int
    rounds: int
    stack: ExitStack

    def __post_init__(self) -> None:
        self.generator = Namespace(self.stack, "generator")
        self.generator.sysctl({"ipv6.conf.default.disable_ipv6": 1})
        self.rings = {size: Ring(self.stack, self.generator, size, self.count(size)) for size in SIZES}

    def count(self, size: str) -> int:
        return self.packets if size == "64" else max(self.packets // 4, SAMPLE)

    def routers(self, stack: ExitStack, table: Table, *kinds: type[Router]) -> list[Router]:
        routers = [kind(stack, self.generator, table) for kind in kinds]
        for router in routers:
            if isinstance(router, Sdaftr):
                router.load()
        return routers

    def send_up(self, size: str, router: Router, count: int) -> int:
        rows, ports = router.table.rows, router.table.ports_per_row
        flows = (divmod(int(random.random() * rows * ports), ports) for _ in range(count))
        return self.rings[size].send_up(router, flows)

    def send_flows(self, router: Router, flows: Sequence[Flow]) -> int:
        step = self.count("64")
        return sum(
            self.rings["64"].send_up(router, flows[at : at + step]) for at in range(0, len(flows), step)
        )

    def compare(self, work: str, routers: list[Router], sizes: Sequence[str] = tuple(SIZES)) -> None:
        """The subjects take turns, so that a change in the host's speed hits all alike."""
        for size in sizes:
            senders: dict[str, Sender] = {
                "down": partial(send_down, size),
                "up": partial(self.send_up, size),
            }
            for direction, send in senders.items():
                for router in routers:
                    check_sample(router, direction, send)
                rounds = [[timed(r, send, self.count(size)) for r in routers] for _ in range(self.rounds + 1)]
                for router, samples in zip(routers, zip(*rounds[1:], strict=True), strict=True):
                    record(work, router.name, samples, direction=direction, size=size)


def timed(router: Router, send: Sender, count: int) -> float:
    before = router.sent()
    elapsed = send(router, count)
    left = router.sent() - before
    assert left == count * (not isinstance(router, Generator)), (
        f"{router.name}: {left} of {count} packets left"
    )
    return elapsed / count


def check_sample(router: Router, direction: str, send: Sender) -> None:
    if isinstance(router, Generator):
        return
    with router.host.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        tap.bind(("out", ETH_P_ALL))
        send(router, SAMPLE)
        for packet in (tap.recv(2000) for _ in range(SAMPLE)):
            is_right = is_delivered(router, packet) if direction == "down" else has_left(router, packet)
            assert is_right, f"{router.name} sent {packet[:80].hex()}"


def is_sound(packet: bytes) -> bool:
    return (packet[0], int.from_bytes(packet[2:4]), checksum(packet[:20])) == (0x45, len(packet), 0)


def is_delivered(router: Router, packet: bytes) -> bool:
    if not router.tunnels:
        return is_sound(packet)
    address = int.from_bytes(packet[56:60]) - (FIRST_PRIVATE - FIRST_ADDRESS) * router.translates
    b4 = router.b4(router.table.owner(address, int.from_bytes(packet[62:64])))
    return (packet[6], packet[24:40]) == (4, b4) and is_sound(packet[40:])


def has_left(router: Router, packet: bytes) -> bool:
    row = router.table.owner(int.from_bytes(packet[12:16]), int.from_bytes(packet[20:22]))
    udp_sum = checksum(packet[12:20] + b"\0\x11" + packet[24:26] + packet[20:])
    return is_sound(packet) and udp_sum == 0 and 0 <= row < router.table.rows


def stateless(bench: Bench) -> None:
    for table in bench.plan.ordinary:
        with ExitStack() as stack:
            routers = bench.routers(stack, table, Generator, Router, Ip6tnl, Sdaftr)
            bench.compare(f"stateless, {table.rows:,} rows", routers)


def awkward(bench: Bench) -> None:
    for name, table in bench.plan.awkward.items():
        with ExitStack() as stack:
            bench.compare(f"stateless, {name}", bench.routers(stack, table, Ip6tnl, Sdaftr), ["64"])


def every_flow(table: Table, ports: int) -> list[Flow]:
    flows = [(row, port) for row in range(table.rows) for port in range(ports)]
    random.shuffle(flows)
    return flows


def stateful(bench: Bench) -> None:
    table = bench.plan.full
    with ExitStack() as stack:
        routers, flows = (
            bench.routers(stack, table, Conntrack, SdaftrNat),
            every_flow(table, table.ports_per_row),
        )
        for router in routers:
            bench.send_flows(router, flows)
        bench.compare(f"stateful, {len(flows):,} mappings", routers)


def new_mappings(bench: Bench) -> None:
    flows = every_flow(bench.plan.roomy, bench.plan.full.ports_per_row)
    batches = [flows[first :: bench.rounds] for first in range(bench.rounds)]
    with ExitStack() as stack:
        routers = bench.routers(stack, bench.plan.roomy, Conntrack, SdaftrNat)

        def send_next(batch: list[Flow], router: Router, _count: int) -> int:
            return bench.send_flows(router, batch)

        rounds = [[timed(r, partial(send_next, batch), len(batch)) for r in routers] for batch in batches]
        for router, samples in zip(routers, zip(*rounds, strict=True), strict=True):
            check_sample(router, "up", partial(bench.send_up, "64"))
            record("new mappings", router.name, samples, direction="up", size="64")
