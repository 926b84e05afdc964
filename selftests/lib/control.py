# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A control connection through an ALG, segment by segment."""

import re
import struct

from .ktap import equal
from .nat import HOST, syn
from .packets import ACK, SYN, forwarded, tcp
from .wire import ALICE, SERVER, tunnel

PORT = b"PORT 10,0,0,2,19,137\r\n"
DATA = (HOST[0], 5001)


class Control:
    """A control connection. Its numbers count from the first byte, and wrap around soon after."""

    START = 2**32 - 10

    def __init__(self, wire, port, b4=ALICE, host=HOST):
        self.wire, self.b4, self.host, self.server = wire, b4, host, (SERVER[0], port)
        self.public = wire.sends(b4, host, lambda *ends: syn(*ends, sequence=self.START - 1), self.server)
        wire.exchange(
            tcp(
                self.server,
                self.public,
                tcp_flags=SYN | ACK,
                sequence=self.START - 1,
                acknowledged=self.START,
            )
        )

    def segment(self, ends, data, at, acknowledged, sack):
        at, acknowledged, *sack = ((self.START + number) % 2**32 for number in (at, acknowledged, *sack))
        options = struct.pack("!4B2I", 1, 1, 5, 10, *sack) if sack else b""
        return tcp(*ends, data, tcp_options=options, sequence=at, acknowledged=acknowledged)

    def read(self, packet, ends):
        """The data and the numbers, of a packet that must be sound."""
        segment = packet[20:]
        numbers = struct.unpack_from("!II", segment, 4) + (
            struct.unpack_from("!II", segment, 24) if segment[12] > 0x50 else ()
        )
        data, (at, acknowledged, *sack) = (
            segment[segment[12] >> 2 :],
            ((n - self.START) % 2**32 for n in numbers),
        )
        equal(packet, forwarded(self.segment(ends, data, at, acknowledged, sack)))
        return data, at, acknowledged, *sack

    def up(self, data, at=0, acknowledged=0, sack=()):
        [packet] = self.wire.exchange(
            tunnel(self.b4, self.segment((self.host, self.server), data, at, acknowledged, sack))
        ).inet
        return self.read(packet, (self.public, self.server))

    def down(self, data, at=0, acknowledged=0, sack=()):
        [sent] = self.wire.exchange(
            self.segment((self.server, self.public), data, at, acknowledged, sack)
        ).access
        return self.read(sent[2], (self.server, self.host))


def named_in(command):
    *address, high, low = re.findall(r"\d+", command.decode())
    return ".".join(address), int(high) << 8 | int(low)
