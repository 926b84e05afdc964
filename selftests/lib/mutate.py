# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Damages packets and netlink messages, mostly so that they still pass the first checks."""

import struct

from .netlink import NESTED, attribute
from .packets import ICMP, ICMPV6, IPIP, TCP, UDP, checksum

EDGES = [0, 1, 4, 5, 6, 7, 8, 15, 16, 17, 20, 32, 40, 44, 47, 50, 58, 60, 64, 127, 128, 129, 253, 254, 255]
NUMBERS = [*EDGES, 256, 1023, 1024, 1280, 0x7FFF, 0x8000, 0xFFFF, 0x10000, 2**25 + 1, 2**31, 2**32 - 1]
CHECKSUM_AT = {ICMP: 2, TCP: 16, UDP: 6}


def damage(rng, data, start=0):
    """One change to a bytearray from `start` on, most often near there."""
    dice = rng.getrandbits(48)
    kind, value = dice & 15, dice >> 8 & 0xFF
    reach = len(data) - start if dice & 0x30 == 0 else min(len(data) - start, 64)
    at = start + (dice >> 16) % max(reach, 1)
    if at >= len(data) or kind == 0:
        data += rng.randbytes(value * (1 if value & 7 else 16))
    elif kind == 1:
        del data[at:]
    elif kind == 2:
        del data[at : at + value % 9]
    elif kind == 3:
        data[at:at] = data[at : at + value % 33]
    elif kind < 7:
        data[at] = value
    elif kind < 11:
        data[at] = EDGES[value % len(EDGES)]
    elif kind < 13:
        data[at] = data[at] + (1 if value & 1 else -1) & 0xFF
    else:
        data[at] ^= 1 << (value & 7)


def set_checksum(data, start, end, at, pseudo_header=b""):
    if at + 2 <= end <= len(data):
        data[at : at + 2] = bytes(2)
        data[at : at + 2] = checksum(pseudo_header + data[start:end]).to_bytes(2)


def mend_ipv4(data, start):
    if len(data) < start + 20:
        return
    payload, protocol = start + (data[start] & 15) * 4, data[start + 9]
    data[start + 2 : start + 4] = (len(data) - start).to_bytes(2)
    set_checksum(data, start, payload, start + 10)
    if (
        protocol in CHECKSUM_AT
        and payload < len(data)
        and not int.from_bytes(data[start + 6 : start + 8]) & 0x3FFF
    ):
        length = (len(data) - payload).to_bytes(2)
        if protocol == UDP and payload + 8 <= len(data):
            data[payload + 4 : payload + 6] = length
        ends = b"" if protocol == ICMP else data[start + 12 : start + 20] + bytes([0, protocol]) + length
        set_checksum(data, payload, len(data), payload + CHECKSUM_AT[protocol], ends)


def packet(rng, original):
    data, dice = bytearray(original), rng.getrandbits(16)
    is_ipv6 = data[0] >> 4 == 6
    # Damage to the outer header mostly keeps a packet from the module.
    start = 40 if is_ipv6 and dice & 7 else 0
    for _ in range(1 + (dice >> 3 & 3) % 3):
        damage(rng, data, start + (20 if dice & 0x20 else 0))
    if not is_ipv6:
        if dice & 0x1C0:
            mend_ipv4(data, 0)
    elif len(data) >= 40:
        data[4:6] = (len(data) - 40).to_bytes(2)
        if dice & 0x1C0 and data[6] == IPIP:
            mend_ipv4(data, 40)
        elif dice & 0x1C0 and data[6] == ICMPV6:
            set_checksum(data, 40, len(data), 42, data[8:40] + data[4:6] + bytes([0, ICMPV6]))
    return data


def attributes(rng, data):
    """One change to a tree of netlink attributes."""
    parts, at = [], 0
    while at + 4 <= len(data):
        length, number = struct.unpack_from("=HH", data, at)
        parts.append((number, data[at + 4 : at + length]))
        at += max(4, length + -length % 4)
    if not parts:
        return attribute(rng.randrange(34), rng.randbytes(rng.randrange(20)))
    # The first is usually the ifindex, without which little happens.
    index, kind = max(rng.randrange(len(parts)), rng.randrange(len(parts))), rng.randrange(16)
    number, value = parts[index]
    if number & NESTED and kind > 2:
        parts[index] = number, attributes(rng, value)
    elif kind == 0:
        del parts[index]
    elif kind == 1:
        parts += [parts[index]] * rng.choice((1, 1, 1, 9, 40))
    elif kind < 4:
        parts.append(
            (rng.randrange(34), rng.choice(NUMBERS).to_bytes(4, "little")[: rng.choice((0, 1, 2, 4, 4))])
        )
    elif kind < 9:
        parts[index] = number, rng.choice(NUMBERS).to_bytes(8, "little")[: len(value)] + value[8:]
    else:
        changed = bytearray(value)
        damage(rng, changed)
        parts[index] = number, bytes(changed)
    return b"".join(attribute(number, value[:8000]) for number, value in parts)[:30000]


def message(rng, data):
    for _ in range(rng.choice((1, 1, 2, 3))):
        data = attributes(rng, data)
    data = bytearray(data)
    if rng.randrange(16) == 0:
        damage(rng, data)
    return bytes(data)
