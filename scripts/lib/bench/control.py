# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The cost of loading, showing and editing tables, and the kernel's memory."""

import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from threading import Event

from flows import Flows
from lib.netlink import Client, encode
from lib.tables import kernel_megabytes
from rates import SMALL, Bench
from results import record
from subjects import Router, Sdaftr
from tables import Table, dotted

REPEATS = 3
TRICKLE_BURST, TRICKLE_RATE, MAX_TRICKLE_BURSTS = 20, 2000, 100_000


def seconds(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


def command(router: Sdaftr, words: str) -> float:
    arguments = ["sdaftr", "-n", router.host.name, *words.split()]
    return seconds(
        lambda: subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    )


def settled_megabytes() -> float:
    """Memory is freed a while after its owner has gone."""
    last, now = float("inf"), float(kernel_megabytes())
    while last - now > 0.05:
        time.sleep(1)
        last, now = now, kernel_megabytes()
    return now


@contextmanager
def trickle(router: Router, flows: Flows) -> Iterator[None]:
    """Sends up to 2,000 packets a second meanwhile, none of which may be lost."""
    is_over = Event()

    def send() -> None:
        for burst in islice(flows.batches(TRICKLE_BURST), MAX_TRICKLE_BURSTS):
            router.forward("down", burst, SMALL.lengths)
            if is_over.wait(TRICKLE_BURST / TRICKLE_RATE):
                return
        raise TimeoutError("the traffic ended before the commands did")

    with ThreadPoolExecutor() as threads:
        sender = threads.submit(send)
        try:
            yield
        finally:
            is_over.set()
        sender.result()


def load(table: Table) -> None:
    times, sizes = [], []
    for _ in range(REPEATS):
        with ExitStack() as stack:
            router = Sdaftr(stack, table)
            table.path.read_bytes()
            before = settled_megabytes()
            times.append(command(router, f"table load sd0 {table.path}"))
            sizes.append((settled_megabytes() - before) * 2**20 / table.rows)
    record(f"table load, {table.title}", "sdaftr", times, unit="s")
    if table.rows >= 1_000_000:
        record(f"kernel memory, {table.title}", "sdaftr", sizes, unit="bytes a row")


def edit(stack: ExitStack, router: Sdaftr, edits: int) -> None:
    """The new rows lie on addresses of the table, in ports that are free."""
    table, client = router.table, Client(stack, router.host)
    b4s = [table.b4(table.rows + n) for n in range(edits)]
    rows = [(b4, dotted(table.address(n * 997 % table.rows)), 1 + n % 9999) for n, b4 in enumerate(b4s)]
    rows = list({(address, port): (b4, address, port) for b4, address, port in rows}.values())
    for name in ("row-add", "row-del"):
        times = []
        for b4, address, port in rows[:200]:
            row = {"ipv6": b4, "ipv4": address, "port_min": port, "port_max": port}
            payload = encode({"ifindex": client.ifindex, "row": row})
            # The kernel does the work inside the call that sends the request.
            start = time.monotonic()
            client.send(client.family, 0, client.number_of(name), payload)
            times.append(1000 * (time.monotonic() - start))
            list(client.replies())
        record(f"one {name} among {table.rows:,} rows", "sdaftr", times, unit="ms")

    file = Path("/tmp/edits.csv")
    file.write_text("".join(f"{b4},{address},{port}-{port}\n" for b4, address, port in rows))
    rounds = [
        [command(router, f"table {verb} sd0 {file}") for verb in ("add", "del")] for _ in range(REPEATS)
    ]
    for verb, samples in zip(("add", "del"), zip(*rounds, strict=True), strict=True):
        record(f"table {verb}, {len(rows):,} among {table.rows:,} rows", "sdaftr", samples, unit="s")


def control(bench: Bench, flows: Flows) -> None:
    plan = bench.plan
    for table in plan.loaded:
        load(table)

    table = flows.table
    with ExitStack() as stack:
        router = Sdaftr(stack, table)
        router.load()
        with trickle(router, flows):
            for name, words in (
                ("table load again", f"table load sd0 {table.path}"),
                ("table show", "table show sd0"),
            ):
                times = [command(router, words) for _ in range(REPEATS)]
                record(f"{name}, {table.rows:,} rows, under traffic", "sdaftr", times, unit="s")
        edit(stack, router, plan.edits)
