# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The NAT beside ip6tnl with conntrack. Each router first learns the public end of every flow."""

import random
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from time import monotonic

from control import settled_megabytes
from flows import Flows, inside_flows, random_flows
from lib import nic
from lib.ktap import wait_for
from lib.netlink import Client, encode
from lib.packets import ACK, SYN
from rates import IMIX, SMALL, Bench, Size, taking_the_fast_path
from results import record
from subjects import Conntrack, Router, Sdaftr, SdaftrFastNat, SdaftrNat
from tables import Table, dotted

SMALL_TCP = Size("64", SMALL.lengths, train=1)
# One packet in a hundred may find no hint, and go by its subscriber's lock.
FAST_SHARE = 0.97
EDITS_PER_SECOND = 100


@dataclass
class Nat:
    """A router, and the flows that it has mappings for."""

    router: Router
    flows: bytearray
    size: Size

    def open(self, part: slice = slice(None)) -> float:
        """Opens some of the flows, and gives the nanoseconds for each first packet."""
        flows, lengths, train = self.flows[part], self.size.lengths, self.size.train
        nanoseconds = self.router.forward("up", flows, lengths, train, SYN)
        self.flows[part] = flows
        for direction, flags in (("down", SYN | ACK), ("up", ACK)) if train else ():
            self.router.forward(direction, bytes(flows), lengths, train, flags)
        return nanoseconds

    def open_all(self) -> None:
        step = nic.FLOW_SIZE << 18
        for start in range(0, len(self.flows), step):
            self.open(slice(start, start + step))
        if isinstance(self.router, SdaftrFastNat):
            wait_for("the table of hints to grow", partial(self.is_fast, self.router))

    def is_fast(self, router: SdaftrFastNat) -> bool:
        """Whether flows that have not sent since they were opened take the fast path."""
        _, before = router.path_counts("down")
        self.turn("down", 1000, random.Random())
        return router.path_counts("down")[1] - before > 1000 * FAST_SHARE

    def turn(self, direction: str, packets: int, chance: random.Random, size: Size | None = None) -> float:
        _, lengths, train = size or self.size
        return self.router.forward(direction, random_flows(self.flows, packets, chance), lengths, train)


def make_nats(bench: Bench, stack: ExitStack, table: Table, size: Size = SMALL) -> dict[Router, Nat]:
    """The fast path comes last, so that it has waited for the tables of the general path too."""
    routers = bench.routers(stack, Flows(table), SdaftrNat, Conntrack, SdaftrFastNat)
    flows = inside_flows(table, bench.plan.mappings_per_row)
    return {router: Nat(router, flows.copy(), size) for router in routers}


def use_the_pool(router: Sdaftr) -> None:
    """Each B4 is a subscriber, whose /64 has no row."""
    router.host.sdaftr("table load --force sd0 -", text="")
    for words in (
        "link set sd0 subscriber-mask 64",
        "allow add sd0 2001:db8::/32",
        "pool add sd0 100.64.0.0/23",
    ):
        router.host.sdaftr(words)


def filter_by_address(router: Sdaftr) -> None:
    router.host.sdaftr("link set sd0 filtering address-dependent")


def established(
    bench: Bench,
    flows: Flows,
    remark: str = "",
    sizes: tuple[Size, ...] = (SMALL,),
    change: Callable[[Sdaftr], None] = lambda _: None,
) -> None:
    work, chance = (
        f"stateful, {flows.table.rows * bench.plan.mappings_per_row:,} mappings{remark}",
        random.Random(4),
    )
    with ExitStack() as stack:
        nats = make_nats(bench, stack, flows.table, sizes[0])
        for router, nat in nats.items():
            if isinstance(router, Sdaftr):
                change(router)
            nat.open_all()

        def one_way(direction: str, size: Size) -> None:
            def turn(router: Router) -> float:
                return nats[router].turn(direction, bench.packets, chance, size)

            bench.take_turns(work, direction, size.name, list(nats), turn, FAST_SHARE)

        for size in sizes:
            one_way("down", size)
            one_way("up", size)


def new_mappings(bench: Bench, flows: Flows) -> None:
    with ExitStack() as stack:
        nats = make_nats(bench, stack, flows.table)
        step = flows.table.rows * bench.plan.mappings_per_row // (bench.rounds + 1) * nic.FLOW_SIZE
        starts = {router: iter(range(0, len(nat.flows), step)) for router, nat in nats.items()}

        def turn(router: Router) -> float:
            start = next(starts[router])
            return nats[router].open(slice(start, start + step))

        bench.take_turns("new mappings", "up", SMALL.name, list(nats), turn)


def on_the_fast_path(bench: Bench, stack: ExitStack, table: Table) -> Nat:
    """A router with all its mappings, whose memory is recorded."""
    router = SdaftrFastNat(stack, table)
    router.load()
    nat, before = Nat(router, inside_flows(table, bench.plan.mappings_per_row), SMALL), settled_megabytes()
    nat.open_all()
    mappings = len(nat.flows) // nic.FLOW_SIZE
    size = (settled_megabytes() - before) * 2**20 / mappings
    record(f"kernel memory, {mappings:,} UDP mappings", "sdaftr", [size], unit="bytes a mapping")
    return nat


def compare_costs(bench: Bench, work: str, usual: Nat, other: Callable[[str], float]) -> None:
    chance = random.Random(5)
    for direction in ("down", "up"):
        with taking_the_fast_path([usual.router], direction, FAST_SHARE):
            ratios = [
                other(direction) / usual.turn(direction, bench.packets, chance) for _ in range(bench.rounds)
            ]
        record(f"{work}, {direction}", "sdaftr-fast", ratios, unit="times the cost")


def ten_times_as_many(bench: Bench, flows: Flows) -> None:
    with ExitStack() as stack:
        usual, large = (on_the_fast_path(bench, stack, table) for table in (bench.plan.roomy, flows.table))
        work = f"stateful, {len(large.flows) // nic.FLOW_SIZE:,} mappings against a tenth of them"
        chance = random.Random(6)
        compare_costs(bench, work, usual, lambda direction: large.turn(direction, bench.packets, chance))


def under_edits(bench: Bench, flows: Flows) -> None:
    """On one CPU, the edits' own time counts too."""
    with ExitStack() as stack:
        table, chance = flows.table, random.Random(7)
        nat = on_the_fast_path(bench, stack, table)
        client = Client(stack, nat.router.host)
        row = {"ipv6": table.b4(table.rows), "ipv4": dotted(table.address(0)), "port_min": 1, "port_max": 1}
        payload = encode({"ifindex": client.ifindex, "row": row})
        packets = min(bench.packets, int(1e9 / EDITS_PER_SECOND / nat.turn("up", bench.packets, chance)))

        def edit_and_forward(command: str, direction: str) -> float:
            start = monotonic()
            client.send(client.family, 0, client.number_of(command), payload)
            nanoseconds = 1e9 * (monotonic() - start)
            list(client.replies())
            return nanoseconds / packets + nat.turn(direction, packets, chance)

        def turn(direction: str) -> float:
            return (edit_and_forward("row-add", direction) + edit_and_forward("row-del", direction)) / 2

        compare_costs(bench, f"stateful, with {EDITS_PER_SECOND} row edits a second", nat, turn)


METHODS: dict[str, Callable[[Bench, Flows], None]] = {
    "stateful": partial(established, sizes=(SMALL, IMIX)),
    "stateful-tcp": partial(established, remark=", TCP", sizes=(SMALL_TCP,)),
    "stateful-pool": partial(established, remark=", the pool", change=use_the_pool),
    "stateful-filtering": partial(
        established, remark=", address-dependent filtering", change=filter_by_address
    ),
    "stateful-ten-million": ten_times_as_many,
    "stateful-edits": under_edits,
    "new": new_mappings,
}
