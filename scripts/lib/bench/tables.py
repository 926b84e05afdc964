# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The tables. Each row is a function of its number, so traffic needs no copy of the table."""

import random
import socket
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from pathlib import Path

import files

FIRST_ADDRESS = int.from_bytes(socket.inet_aton("100.64.0.0"))
PUBLIC_PREFIX = "100.64.0.0/10"
# The B4s' addresses differ from this one in their second 32 bits.
BASE_B4 = "2001:db8::b4"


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
    def title(self) -> str:
        return f"{self.rows:,} rows"

    def b4_bits(self, row: int) -> int:
        """A bijection that leaves the rows in no order."""
        mixed = row * 0x9E3779B1 & 0xFFFFFFFF
        return (mixed ^ mixed >> 15) * 0x85EBCA6B & 0xFFFFFFFF

    def b4(self, row: int) -> str:
        base = socket.inet_pton(socket.AF_INET6, BASE_B4)
        return socket.inet_ntop(socket.AF_INET6, base[:4] + self.b4_bits(row).to_bytes(4) + base[8:])

    def address(self, row: int) -> int:
        return FIRST_ADDRESS + row // self.per_address

    def port(self, row: int, number: int) -> int:
        """One of the row's ports, for a number below `ports_per_row`."""
        return self.first_port + row % self.per_address * self.ports_per_row + number

    def port_set(self, row: int) -> str:
        return f"{self.port(row, 0)}-{self.port(row, self.ports_per_row - 1)}"

    def line(self, row: int) -> bytes:
        return f"{self.b4(row)},{dotted(self.address(row))},{self.port_set(row)}\n".encode()

    @property
    def name(self) -> str:
        kind = type(self).__name__.lower()
        return f"{kind}-{self.rows}-{self.per_address}-{self.ports_per_row}-{self.first_port}"

    @property
    def path(self) -> Path:
        return files.path(f"{self.name}.csv")

    def write(self) -> None:
        """Writes the rows in random order, unless that has been done."""
        if not self.path.exists():
            order = list(range(self.rows))
            random.Random(1).shuffle(order)
            files.write(self.path, map(self.line, order))


@dataclass(frozen=True)
class OnePort(Table):
    per_address: int = 64_000
    ports_per_row: int = 1
    first_port: int = 1024

    @property
    def title(self) -> str:
        return f"{self.rows:,} one-port rows on one address"


class Tiered(Table):
    """Every row has the profile that `Sdaftr.load` makes for this table."""

    @property
    def title(self) -> str:
        return f"{self.rows:,} rows with rates"

    def line(self, row: int) -> bytes:
        return super().line(row).replace(b"\n", b",,,,gold\n")


class OneB4(Table):
    @property
    def title(self) -> str:
        return f"{self.rows:,} rows of one B4"

    def b4_bits(self, row: int) -> int:
        return super().b4_bits(1)


@dataclass(frozen=True)
class Psids(Table):
    """PSIDs of six bits at MAP's offset of six, so each row has 63 runs of 16 ports."""

    per_address: int = 64
    ports_per_row: int = 63 * 16
    first_port: int = 1024

    @property
    def title(self) -> str:
        return f"{self.rows:,} rows, PSIDs with an offset"

    def port(self, row: int, number: int) -> int:
        return (1 + number // 16) << 10 | row % 64 << 4 | number % 16

    def port_set(self, row: int) -> str:
        return f"psid={row % 64}/6/6"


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

    @property
    def title(self) -> str:
        return f"{self.rows:,} rows, a random mask for each address"

    def port(self, row: int, number: int) -> int:
        mask, values = mask_of(self.address(row))
        return number * 32 & ~mask | values[row % 32]

    def port_set(self, row: int) -> str:
        mask, values = mask_of(self.address(row))
        return f"mask={mask:#x}/{values[row % 32]:#x}"


@cache
def cuts_of(address: int, rows: int) -> list[int]:
    """The first port of each row of an address, each followed by the first port of a gap."""
    chance = random.Random(address)
    runs = (chance.randint(*limits) for _ in range(rows) for limits in ((64, 1088), (1, 200)))
    return list(accumulate(runs, initial=1024))


class UnequalRanges(Table):
    """Ranges of random sizes with random gaps, so that no arithmetic finds a port's row."""

    @property
    def title(self) -> str:
        return f"{self.rows:,} rows, unequal ranges with gaps"

    def port(self, row: int, number: int) -> int:
        cuts, place = cuts_of(self.address(row), self.per_address), 2 * (row % self.per_address)
        return cuts[place] + (cuts[place + 1] - 1 - cuts[place]) * number // (self.ports_per_row - 1)
