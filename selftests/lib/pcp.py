# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Messages of PCP and NAT-PMP."""

import socket
import struct
from typing import NamedTuple

from .packets import packed

PORT = 5351
ANNOUNCE, MAP, PEER = 0, 1, 2
TCP, UDP = socket.IPPROTO_TCP, socket.IPPROTO_UDP
NONCE = b"twelve bytes"


def address(text):
    return packed(text if ":" in text else f"::ffff:{text}")


def option(code, value=b""):
    return struct.pack("!BxH", code, len(value)) + value + bytes(-len(value) % 4)


PREFER_FAILURE = option(2)


def third_party(host):
    return option(1, address(host))


def remote_filter(prefix, length=32, port=0):
    return option(3, struct.pack("!xBH", length and length + 96, port) + address(prefix))


def port_set(size, first, parity=False):
    return option(130, struct.pack("!HHB", size, first, parity))


def announce(client, opcode=ANNOUNCE, lifetime=0):
    return struct.pack("!BBxxI", 2, opcode, lifetime) + address(client)


def request(
    client, port, *options, protocol=UDP, lifetime=600, suggested=("0.0.0.0", 0), nonce=NONCE, peer=None
):
    body = nonce + struct.pack("!B3xHH", protocol, port, suggested[1]) + address(suggested[0])
    if peer:
        body += struct.pack("!Hxx", peer[1]) + address(peer[0])
    return announce(client, PEER if peer else MAP, lifetime) + body + b"".join(options)


class Response(NamedTuple):
    result: int
    lifetime: int
    epoch: int
    public: tuple
    options: bytes

    @classmethod
    def parse(cls, data):
        version, opcode, result, lifetime, epoch = struct.unpack_from("!BBxBII", data)
        assert version == 2 and opcode & 0x80 and len(data) % 4 == 0, data
        public = len(data) >= 60 and (socket.inet_ntoa(data[56:60]), int.from_bytes(data[42:44]))
        return cls(result, lifetime, epoch, public, data[80 if opcode & 0x7F == PEER else 60 :])


def natpmp_map(opcode, inside, public=0, lifetime=600):
    return struct.pack("!BBxxHHI", 0, opcode, inside, public, lifetime)
