# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The cost of a packet from the driver. A round counts only if all left, and the samples were right."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from flows import Flows
from plans import Plan
from results import record
from subjects import Driver, Ip6tnl, Router, Sdaftr, SdaftrFast

# The peer has its turn between those of the two paths, so that it is the neighbour of both.
STATELESS = (Driver, Router, Sdaftr, Ip6tnl, SdaftrFast)


class Size(NamedTuple):
    """The name gives the length of frames, without the FCS and the tunnel. `lengths` are of IPv4."""

    name: str
    lengths: tuple[int, ...]
    train: int = 0


SMALL = Size("64", (50,))
IMIX = Size("IMIX", (50, 576, 50, 576, 50, 1500, 50, 576, 50, 576, 50, 50))
# GRO keeps up to 17 segments in the pages of one buffer, and a poll of 64 takes four whole trains.
TRAINS = Size("1500", (1500,), 16)


@contextmanager
def taking_the_fast_path(routers: list[Router], direction: str, share: float) -> Iterator[None]:
    """Meanwhile at least this share of a fast subject's packets must take the fast path."""
    before = {r: r.path_counts(direction) for r in routers if isinstance(r, SdaftrFast)}
    yield
    for router, old in before.items():
        packets, fast = (now - then for now, then in zip(router.path_counts(direction), old, strict=True))
        assert fast >= share * packets > 0, f"{direction}: {fast} of {packets} packets took the fast path"


@dataclass
class Bench:
    plan: Plan
    packets: int
    rounds: int
    subjects: list[str]

    def routers(self, stack: ExitStack, flows: Flows, *kinds: type[Router]) -> list[Router]:
        chosen = (kind for kind in kinds if kind.is_peer or kind.name in self.subjects)
        routers = [kind(stack, flows.table, flows.routes) for kind in chosen]
        for router in routers:
            if isinstance(router, Sdaftr):
                router.load()
        return routers

    def take_turns(
        self,
        work: str,
        direction: str,
        size: str,
        routers: list[Router],
        turn: Callable[[Router], float],
        fast_share: float = 1,
    ) -> None:
        """The subjects take turns, so that a change in the host's speed hits all alike."""
        with taking_the_fast_path(routers, direction, fast_share):
            _warm_up, *rounds = ([turn(router) for router in routers] for _ in range(self.rounds + 1))
        times = dict(zip(routers, zip(*rounds, strict=True), strict=True))
        [peer] = (times[router] for router in routers if router.is_peer)
        for router, own in times.items():
            gains = [a / b for a, b in zip(peer, own, strict=True)] if isinstance(router, Sdaftr) else []
            record(work, router.name, own, direction=direction, size=size, gains=gains)

    def compare(self, work: str, routers: list[Router], flows: Flows, size: Size) -> None:
        batches = flows.batches(max(self.packets // (size.train or 1), 1))

        def one_way(direction: str) -> None:
            def turn(router: Router) -> float:
                return router.forward(direction, next(batches), size.lengths, size.train)

            self.take_turns(work, direction, size.name, routers, turn)

        one_way("down")
        one_way("up")


def stateless(bench: Bench, flows: Flows, size: Size = SMALL) -> None:
    work = f"stateless, {flows.table.title}" + ", ISP routes" * bool(flows.routes)
    if size.train:
        work = f"bulk TCP in trains of {size.train}, {flows.table.title}"
    with ExitStack() as stack:
        bench.compare(work, bench.routers(stack, flows, *STATELESS), flows, size)
