# SPDX-License-Identifier: GPL-2.0 OR MIT
"""IPv4 routes like those that BGP gives an ISP's router."""

import random
import socket
import struct
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import files
from lib.namespace import Namespace

# Routes of each length in a thousand, roughly as in the Internet's table.
LENGTHS = {24: 610, 23: 105, 22: 115, 21: 53, 20: 46, 19: 26, 18: 14, 17: 9, 16: 14, 15: 4, 14: 2, 13: 2}
# The first bytes of unicast addresses, without those that have private or special prefixes.
FIRST_BYTES = sorted(set(range(1, 224)) - {10, 100, 127, 169, 172, 192, 198, 203})
NEXT_HOP_GROUP = 40

RTM_NEWROUTE, REQUEST_AND_CREATE, MAIN_TABLE, RTPROT_BGP, UNICAST = 24, 0x401, 254, 186, 1
RTA_DST, RTA_NH_ID = 1, 30
MESSAGE = struct.Struct("=IHH8x8B4xHH4sHHI")
MESSAGES_AT_ONCE = 2000


def message(address: int, length: int) -> bytes:
    header = (MESSAGE.size, RTM_NEWROUTE, REQUEST_AND_CREATE)
    route = (socket.AF_INET, length, 0, 0, MAIN_TABLE, RTPROT_BGP, 0, UNICAST)
    return MESSAGE.pack(*header, *route, 8, RTA_DST, address.to_bytes(4), 8, RTA_NH_ID, NEXT_HOP_GROUP)


@dataclass(frozen=True)
class Routes:
    count: int

    @cached_property
    def prefixes(self) -> list[tuple[int, int]]:
        """The address and the length of each route."""
        chance, found = random.Random(2), set[tuple[int, int]]()
        while missing := self.count - len(found):
            for length in chance.choices(list(LENGTHS), list(LENGTHS.values()), k=missing):
                rest = chance.getrandbits(length - 8) << 32 - length
                found.add((chance.choice(FIRST_BYTES) << 24 | rest, length))
        return sorted(found)

    def random_address(self, chance: random.Random) -> int:
        address, length = chance.choice(self.prefixes)
        return address | chance.getrandbits(32 - length)

    @property
    def path(self) -> Path:
        return files.path(f"routes-{self.count}.netlink")

    def write(self) -> None:
        if not self.path.exists():
            files.write(self.path, (message(*prefix) for prefix in self.prefixes))

    def install(self, router: Namespace) -> None:
        """`ip -batch` makes several system calls for each route, and would take minutes."""
        with router.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel, self.path.open("rb") as file:
            kernel.setblocking(False)
            while messages := file.read(MESSAGES_AT_ONCE * MESSAGE.size):
                kernel.send(messages)
            # The kernel answers only the requests that fail.
            try:
                refusal = kernel.recv(100)
            except BlockingIOError:
                return
        raise RuntimeError(f"the kernel refused a route: {refusal.hex()}")
