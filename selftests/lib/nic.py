# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Devices of the kind testnic, whose driver is in ../nic. requests.h there describes the structures."""

import ctypes
import fcntl
import os
import struct
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple

from .namespace import Namespace
from .packets import ACK, packed

CONTROL = "/dev/testnic"
NONE, UNNECESSARY, COMPLETE = range(3)
UPSTREAM, TUNNELLED, ONE_B4, OTHER_HOST, NAT, LEARN = 1, 2, 4, 8, 16, 32
WHOLE_FRAME, FLOW_SIZE, MAX_LENGTHS = 0xFFFF, 16, 16

FRAME = struct.Struct("=HHHHBB2x")
DELIVER = struct.Struct("=16sQI?3x")
COLLECT = struct.Struct("=16sQII")
GENERATE = struct.Struct("=16s16s16sQIIIHH16HQIIII")
REQUEST_NUMBERS = {DELIVER: 0xE0, COLLECT: 0xE1, GENERATE: 0xE2}


class Layout(NamedTuple):
    """The buffer in which the stack gets a frame. What is not linear lies in page-pool fragments."""

    linear: int = WHOLE_FRAME
    fragment_size: int = 2048
    headroom: int = 64
    checksum: int = NONE
    is_head_pooled: bool = False


class Sent(NamedTuple):
    """A frame on the wire, and how many the card cut from the same buffer."""

    frame: bytes
    segments: int


class Traffic(NamedTuple):
    """What the packets of all flows have in common."""

    aftr: str
    b4: str
    flags: int
    lengths: tuple[int, ...]
    train: int = 0
    tcp_flags: int = ACK


class Outcome(NamedTuple):
    nanoseconds: int
    packets: int
    buffers: int
    samples: int
    wrong: int


def flow(b4: int, address: int, server: int, port: int, inside_port: int = 0) -> bytes:
    """One flow for `Nic.generate`, from numbers. `b4` is the second 32 bits of the B4's address."""
    return struct.pack("!IIIHH", b4, address, server, port, inside_port)


def is_loaded() -> bool:
    return os.path.exists(CONTROL)


def address_of(data: Any) -> int | None:
    if isinstance(data, bytearray):
        return ctypes.addressof(ctypes.c_char.from_buffer(data))
    return ctypes.cast(data, ctypes.c_void_p).value


class Nic:
    """Drives whichever device has this name in the namespace: `ip link add NAME type testnic` makes one."""

    def __init__(self, stack: ExitStack, namespace: Namespace, name: str) -> None:
        self.name, self.buffer = name, ctypes.create_string_buffer(1 << 16)
        with namespace.entered():
            self.control = os.open(CONTROL, os.O_RDWR)
        stack.callback(os.close, self.control)

    def call(self, structure: struct.Struct, *members: object) -> tuple[Any, ...]:
        request = bytearray(structure.pack(self.name.encode(), *members))
        read_and_write = 3 << 30
        number = read_and_write | structure.size << 16 | ord("n") << 8 | REQUEST_NUMBERS[structure]
        fcntl.ioctl(self.control, number, request)
        return structure.unpack(request)

    def deliver(self, frames: Iterable[tuple[bytes, Layout]], is_one_list: bool = False) -> None:
        """The frames all arrive before one interrupt, and a poll takes up to 64 of them.

        GRO hands them on in short lists. With `is_one_list`, a poll skips GRO and hands on a single list.
        The call returns when this CPU has no received packet left to handle.
        """
        series = b"".join(
            FRAME.pack(len(frame), *layout) + frame + bytes(-len(frame) % 4) for frame, layout in frames
        )
        self.call(DELIVER, address_of(series), len(series), is_one_list)

    def collect(self) -> list[Sent]:
        """What the device has sent since the last call, up to 4,096 frames."""
        sent: list[Sent] = []
        while True:
            try:
                *_, length, segments = self.call(COLLECT, address_of(self.buffer), len(self.buffer), 0)
            except BlockingIOError:
                return sent
            sent.append(Sent(ctypes.string_at(self.buffer, length), segments))

    def generate(self, traffic: Traffic, flows: bytes | bytearray) -> Outcome:
        """Receives a datagram or a train of each of the joined flows. Counts what the same device sends.

        With LEARN, `flows` must be a bytearray, and gets the public end of each flow.
        """
        members = [packed(traffic.aftr), packed(traffic.b4), address_of(flows), len(flows) // FLOW_SIZE]
        members += [traffic.flags, traffic.tcp_flags, traffic.train, len(traffic.lengths)]
        members += [*traffic.lengths, *[0] * (MAX_LENGTHS - len(traffic.lengths))]
        results = len(Outcome._fields)
        return Outcome(*self.call(GENERATE, *members, *[0] * results)[-results:])
