# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Cuts packets into fragments, and puts them together again."""

import struct

from .packets import FRAGMENT, MF, Tunnelled, changed, header_length, payload_of


def cut(payload, size):
    return [(at, payload[at : at + size], at + size < len(payload)) for at in range(0, len(payload), size)]


def ipv4_fragment(packet, offset, data, more):
    header = changed(packet, 2, (header_length(packet) + len(data)).to_bytes(2))
    return changed(header, 6, (offset // 8 | MF * more).to_bytes(2))[: header_length(packet)] + data


def ipv4_fragments(packet, size):
    return [ipv4_fragment(packet, *piece) for piece in cut(payload_of(packet), size)]


def ipv6_fragment(packet, offset, data, more, ident=1):
    header = packet[:4] + struct.pack("!HB", 8 + len(data), FRAGMENT) + packet[7:40]
    return header + struct.pack("!BxHI", packet[6], offset | more, ident) + data


def ipv6_fragments(packet, size, ident=1):
    return [ipv6_fragment(packet, *piece, ident) for piece in cut(packet[40:], size)]


def identifier(packet):
    return int.from_bytes(packet[4:6])


def joined_ipv4(fragments):
    """The fragments must come in order."""
    payload = b""
    for fragment in fragments:
        assert int.from_bytes(fragment[6:8]) == len(payload) // 8 | MF * (fragment is not fragments[-1])
        assert identifier(fragment) == identifier(fragments[0])
        payload += payload_of(fragment)
    return ipv4_fragment(fragments[0], 0, payload, more=False)


def joined_ipv6(packets):
    """The Tunnelled packets, with each run of fragments as one."""
    whole, payload = [], b""
    for packet in packets:
        if packet.next_header != FRAGMENT:
            whole.append(packet)
            continue
        next_header, position = struct.unpack_from("!BxH", packet.payload)
        assert position & ~7 == len(payload)
        payload += packet.payload[8:]
        if not position & 1:
            whole.append(
                Tunnelled(packet.source, packet.destination, payload, next_header, packet.traffic_class)
            )
            payload = b""
    assert not payload, "the last fragment is missing"
    return whole
