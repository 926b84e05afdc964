# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The tables. Each row is a function of its number, so traffic needs no copy of the table."""

import os
import random
import socket
from dataclasses import dataclass
from functools import cache
from pathlib import Path

FIRST_ADDRESS = int.from_bytes(socket.inet_aton("100.64.0.0"))
PUBLIC_PREFIX = "100.64.0.0/10"


def dotted(address: int) -> str:
    return socket.inet_ntoa(address.to_bytes(4))


@dataclass(frozen=True)
class Table:
    """Rows that share addresses by ranges, which together leave no port between them unowned."""

    rows: int
    per_address: int = 50
    ports_per_row: int = 1000
    first_port: int = 10_000

    @property
    def addresses(self) -> int:
        return self.rows // self.per_address

    @property
    def ports(self) -> range:
        return range(self.first_port, self.first_port + self.per_address * self.ports_per_row)

    def b4(self, row: int) -> bytes:
        """A bijection that leaves the rows in no order."""
        mixed = row * 0x9E3779B1 & 0xFFFFFFFF
        mixed = (mixed ^ mixed >> 15) * 0x85EBCA6B & 0xFFFFFFFF
        return (0x20010DB8 << 96 | mixed << 64 | 0xB4).to_bytes(16)

    def address(self, row: int) -> int:
        return FIRST_ADDRESS + row // self.per_address

    def port(self, row: int, number: int) -> int:
        return self.first_port + row % self.per_address * self.ports_per_row + number

    def port_set(self, row: int) -> str:
        return f"{self.port(row, 0)}-{self.port(row, self.ports_per_row - 1)}"

    def owner(self, address: int, port: int) -> int:
        return (address - FIRST_ADDRESS) * self.per_address + (port - self.first_port) // self.ports_per_row

    def line(self, row: int) -> str:
        b4 = socket.inet_ntop(socket.AF_INET6, self.b4(row))
        return f"{b4},{dotted(self.address(row))},{self.port_set(row)}\n"

    @property
    def path(self) -> Path:
        name = f"{type(self).__name__}-{self.rows}-{self.per_address}-{self.ports_per_row}-{self.first_port}"
        return Path(os.environ["SDAFTR_BENCH_TABLES"]) / f"{name.lower()}.csv"

    def write(self) -> None:
        """Writes the rows in random order, unless that has been done."""
        if self.path.exists():
            return
        order = list(range(self.rows))
        random.Random(1).shuffle(order)
        self.path.parent.mkdir(exist_ok=True)
        partial = self.path.with_suffix(".partial")
        with partial.open("w") as file:
            file.writelines(map(self.line, order))
        partial.rename(self.path)


class OneB4(Table):
    def b4(self, row: int) -> bytes:
        return super().b4(1)


@cache
def mask_of(address: int) -> tuple[int, list[int]]:
    """Five random bits, and their 32 values."""
    bits = random.Random(address).sample(range(16), 5)
    values = [sum((n >> place & 1) << bit for place, bit in enumerate(bits)) for n in range(32)]
    return values[-1], values


@dataclass(frozen=True)
class RandomMasks(Table):
    per_address: int = 32
    ports_per_row: int = 2048
    first_port: int = 0

    def port(self, row: int, number: int) -> int:
        mask, values = mask_of(self.address(row))
        return number * 32 & ~mask | values[row % 32]

    def port_set(self, row: int) -> str:
        mask, values = mask_of(self.address(row))
        return f"mask={mask:#x}/{values[row % 32]:#x}"

    def owner(self, address: int, port: int) -> int:
        mask, values = mask_of(address)
        return (address - FIRST_ADDRESS) * 32 + values.index(port & mask)


@dataclass(frozen=True)
class Plan:
    """How much a run measures."""

    ordinary: tuple[Table, ...]
    awkward: dict[str, Table]
    # Every port of this one gets a mapping, so that random ports all find one.
    full: Table
    roomy: Table
    edits: int

    def tables(self) -> list[Table]:
        return [*self.ordinary, *self.awkward.values(), self.full, self.roomy]


def make_plan(millions: tuple[int, ...]) -> Plan:
    return Plan(
        (Table(1000), *(Table(n * 1_000_000) for n in millions)),
        {
            "64,000 one-port rows on one address": Table(64_000, 64_000, 1, 1024),
            "1,000,000 rows, a random mask for each address": RandomMasks(1_000_000),
            "10,000 rows of one B4": OneB4(10_000),
        },
        Table(2000, ports_per_row=51),
        Table(2000),
        10_000,
    )


PLANS = {
    "full": make_plan((1, 10)),
    "quick": make_plan((1,)),
    "tiny": Plan((Table(100),), {"random masks": RandomMasks(64)}, Table(50, ports_per_row=4), Table(50), 50),
}
