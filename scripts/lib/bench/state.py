# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The cost of saving the NAT's state, of keeping it on a partner, and of logging its flows."""

import random
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Thread
from time import clock_gettime_ns, monotonic

from control import REPEATS, command
from flows import Flows, inside_flows
from lib import nic
from lib.daemon import Daemon, scratch
from lib.ktap import wait_for
from lib.netlink import Client
from lib.nodes import KEY, standby_section
from nat import Nat
from rates import SMALL, Bench
from results import record
from subjects import AFTR, SdaftrFastNat
from tables import PUBLIC_PREFIX, Table

# A turn opens this share of the flows, which takes about as long as a round of a pair.
TURNS = 15


class Served(Nat):
    """A router on the fast path, which can have a daemon."""

    router: SdaftrFastNat

    def __init__(self, bench: Bench, stack: ExitStack, table: Table) -> None:
        super().__init__(SdaftrFastNat(stack, table), inside_flows(table, bench.plan.mappings_per_row), SMALL)
        self.stack, self.count = stack, len(self.flows) // nic.FLOW_SIZE
        self.router.load()
        self.client = Client(stack, self.router.host)

    def serve(self, sections: str, history: str = "off") -> None:
        folder = scratch(self.stack)
        (folder / "key").write_text(KEY)
        (folder / "sdaftr.toml").write_text(f"""history.path = "{history}"
            metrics.listen = "127.0.0.1:9786"
            [device.sd0]
            local = "{AFTR}"
            routes = "{PUBLIC_PREFIX}"
            path-mtu = 1540
            mode = "compat"
            udp-timeout = 9999
            device-max-mappings = 20000000
            fast-access = "nic"
            fast-internet = "nic"
            {sections}""")
        self.daemon = Daemon(self.stack, self.router.host, folder / "sdaftr.toml")

    def mappings(self) -> int:
        return int(self.client.call("device-get")[0]["mapping_count"])

    def daemon_nanoseconds(self) -> int:
        # This is the number of the clock that clock_getcpuclockid() gives for a process.
        return clock_gettime_ns(~self.daemon.process.pid << 3 | 2)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.daemon.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.daemon.process.send_signal(signal.SIGCONT)

    def assert_has_flows_of(self, other: Nat) -> None:
        """The driver checks that packets from the Internet reach their inside ends."""
        Nat(self.router, other.flows, SMALL).turn("down", 10_000, random.Random(8))


def link(first: Served, second: Served) -> None:
    first.router.host.ip(f"link add pair type veth peer pair netns {second.router.host.name}")
    for number, nat in enumerate((first, second), 1):
        nat.router.host.ip(f"link set pair up\naddress add fd00:5d::{number}/64 dev pair")


FIRST, SECOND = standby_section("fd00:5d::1", "fd00:5d::2"), standby_section("fd00:5d::2", "fd00:5d::1")


def transfers(bench: Bench, flows: Flows) -> None:
    with ExitStack() as stack:
        full, file = Served(bench, stack, flows.table), scratch(stack) / "state"
        full.open_all()
        work, restores, catch_ups = f"{full.count:,} mappings", [], []
        saves = [command(full.router, f"state save sd0 {file}") for _ in range(REPEATS)]
        for _ in range(REPEATS):
            with ExitStack() as inner:
                empty = Served(bench, inner, flows.table)
                restores.append(command(empty.router, f"state restore sd0 {file}"))
                assert empty.mappings() == full.count
                empty.assert_has_flows_of(full)
        full.serve(FIRST)
        for _ in range(REPEATS):
            with ExitStack() as inner:
                late = Served(bench, inner, flows.table)
                link(full, late)
                inner.callback(full.router.host.ip, "link del pair")
                inner.callback(full.daemon.wait_for, "out of touch")
                start = monotonic()
                late.serve(SECOND)
                late.daemon.wait_for("in step")
                catch_ups.append(monotonic() - start)
                assert late.mappings() == full.count
                late.assert_has_flows_of(full)
        record(f"state save, {work}", "sdaftr", saves, unit="s")
        record(f"state restore, {work}", "sdaftr", restores, unit="s")
        record(f"saved state, {work}", "sdaftr", [file.stat().st_size / full.count], unit="bytes a mapping")
        record(f"a standby catches up, {work}", "sdaftr", catch_ups, unit="s")


def touch_memory() -> None:
    """The host backs a page of the guest at its first use, which takes longer than a mapping does."""
    assert b"x" * (1 << 30)


def compare(work: str, plain: Served, served: Served, finish: Callable[[int], None], *others: Served) -> None:
    """The daemons pause while packets flow, so that the time of the daemon of `served` is counted apart."""
    step, forwarding, in_all = plain.count // TURNS, [], []
    touch_memory()
    for turn in range(TURNS):
        part = slice(turn * step * nic.FLOW_SIZE, (turn + 1) * step * nic.FLOW_SIZE)
        with ExitStack() as stack:
            for nat in (served, *others):
                stack.enter_context(nat.paused())
            # Whichever goes first pays for the guest's untouched memory, so the order alternates.
            order = (-1) ** turn
            usual, own = [nat.open(part) for nat in (plain, served)[::order]][::order]
            before = served.daemon_nanoseconds()
        finish((turn + 1) * step)
        forwarding.append(100 * usual / own)
        in_all.append(100 * usual / (own + (served.daemon_nanoseconds() - before) / step))
    record(f"new mappings {work}", "sdaftr-fast", forwarding, unit="% of the usual rate")
    record(f"new mappings {work}, with the daemon's time", "sdaftr-fast", in_all, unit="% of the usual rate")


def with_a_partner(bench: Bench, flows: Flows) -> None:
    with ExitStack() as stack:
        plain, active, standby = (Served(bench, stack, flows.table) for _ in range(3))
        link(active, standby)
        active.serve(FIRST)
        standby.serve(SECOND)
        active.daemon.wait_for("in step")

        def finish(count: int) -> None:
            wait_for("the copies", lambda: standby.mappings() == count)

        compare("with a partner", plain, active, finish, standby)
        standby.assert_has_flows_of(Nat(active.router, active.flows[: nic.FLOW_SIZE], SMALL))


def logged(bench: Bench, stack: ExitStack, table: Table, form: str, level: str) -> None:
    plain, served = (Served(bench, stack, table) for _ in range(2))
    listener, received = stack.enter_context(served.router.host.socket()), [0]
    listener.bind(("127.0.0.1", 514))
    listener.listen()

    def discard(connection: socket.socket) -> None:
        while data := connection.recv(1 << 20):
            received[0] += len(data)

    def sent() -> int:
        return int(served.daemon.metrics()['sdaftr_feed_records_total{feed="bench"}'])

    collector = f'[collector.bench]\nformat = "{form}"\nserver = "127.0.0.1:514"\ntransport = "tcp"'
    served.serve(f'flow-log = "{level}"\n{collector}', "history.db")
    Thread(target=discard, args=[stack.enter_context(listener.accept()[0])], daemon=True).start()
    wait_for("the rows", lambda: sent() >= table.rows)
    rows, before, each = sent(), received[0], 1 + (level == "destinations")

    def finish(count: int) -> None:
        wait_for("the records", lambda: sent() >= rows + each * count)

    compare(f"with flow-log {level}, {form}", plain, served, finish)
    size = (received[0] - before) / served.mappings()
    record(f"flow-log {level}, {form}", "sdaftr", [size], unit="bytes a new flow")


def with_flow_logs(bench: Bench, flows: Flows) -> None:
    for form, level in (("ipfix", "mappings"), ("ipfix", "destinations"), ("syslog", "destinations")):
        with ExitStack() as stack:
            logged(bench, stack, flows.table, form, level)


METHODS: dict[str, Callable[[Bench, Flows], None]] = {
    "transfers": transfers,
    "partner": with_a_partner,
    "flow-log": with_flow_logs,
}
