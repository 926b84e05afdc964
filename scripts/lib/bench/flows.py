# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The flows of the traffic. Listing them beforehand keeps the driver cheap for any kind of table."""

import random
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import files
from lib import nic
from routes import Routes
from tables import Table

SERVER = "203.0.113.9"
SERVER_ADDRESS = int.from_bytes(socket.inet_aton(SERVER))
# The rows of this many flows are far more than a CPU's cache holds, so starting again flatters no one.
MAX_FLOWS = 2_000_000
FIRST_INSIDE_PORT = 40_000


def flow(table: Table, row: int, number: int, server: int = SERVER_ADDRESS) -> bytes:
    packed: bytes = nic.flow(table.b4_bits(row), table.address(row), server, table.port(row, number))
    return packed


def inside_flows(table: Table, ports: int) -> bytearray:
    """A flow from each of as many inside ports of each row's B4. The B4s take turns, in random order."""
    rows = list(range(table.rows))
    random.Random(2).shuffle(rows)
    flows = bytearray(b"".join(nic.flow(table.b4_bits(row), 0, SERVER_ADDRESS, 0) for row in rows) * ports)
    numbers = [(FIRST_INSIDE_PORT + number).to_bytes(2) for number in range(ports)]
    for byte in (0, 1):
        flows[nic.FLOW_SIZE - 2 + byte :: nic.FLOW_SIZE] = b"".join(
            bytes([n[byte]]) * table.rows for n in numbers
        )
    return flows


def random_flows(flows: bytearray, count: int, chance: random.Random) -> bytes:
    starts = chance.choices(range(0, len(flows), nic.FLOW_SIZE), k=count)
    return b"".join([flows[start : start + nic.FLOW_SIZE] for start in starts])


@dataclass(frozen=True)
class Flows:
    """Random ports of random rows. With routes, each flow also has a server on a random route."""

    table: Table
    routes: Routes | None = None

    @property
    def path(self) -> Path:
        return files.path(f"{self.table.name}-{self.routes.count if self.routes else 0}.flows")

    def random_flow(self, chance: random.Random) -> bytes:
        table = self.table
        row, number = divmod(int(chance.random() * table.rows * table.ports_per_row), table.ports_per_row)
        return flow(table, row, number, self.routes.random_address(chance) if self.routes else SERVER_ADDRESS)

    def write(self) -> None:
        """Writes the table, the routes and the flows, unless that has been done."""
        self.table.write()
        if self.routes:
            self.routes.write()
        if not self.path.exists():
            chance, count = random.Random(3), min(100 * self.table.rows, MAX_FLOWS)
            files.write(self.path, (self.random_flow(chance) for _ in range(count)))

    def batches(self, count: int) -> Iterator[bytes]:
        """Gives the next `count` flows each time, without end."""
        size = count * nic.FLOW_SIZE
        with self.path.open("rb") as file:
            while True:
                batch = file.read(size)
                while len(batch) < size:
                    file.seek(0)
                    batch += file.read(size - len(batch))
                yield batch
