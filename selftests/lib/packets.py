# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Builds packets, and takes them apart."""

import socket
import struct
from typing import NamedTuple

ICMP, IPIP, TCP, UDP, DCCP, GRE, ICMPV6, SCTP, UDP_LITE = 1, 4, 6, 17, 33, 47, 58, 132, 136
HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS = 0, 43, 44, 60
DF, MF = 0x4000, 0x2000
FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10


def packed(address):
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def checksum(data):
    total = int.from_bytes(data + bytes(len(data) % 2))
    return 0xFFFF - (total % 0xFFFF or (0xFFFF if total else 0))


def with_checksum(data, at, pseudo_header=b""):
    return data[:at] + checksum(pseudo_header + data).to_bytes(2) + data[at + 2 :]


def ipv4(source, destination, protocol, payload, ttl=64, tos=0, ident=0, flags=DF, options=b""):
    size = 20 + len(options)
    fields = struct.pack(
        "!BBHHHBBH", 0x40 | size // 4, tos, size + len(payload), ident, flags, ttl, protocol, 0
    )
    return with_checksum(fields + packed(source) + packed(destination) + options, 10) + payload


def ipv6(source, destination, next_header, payload, traffic_class=0):
    fields = struct.pack("!IHBB", 6 << 28 | traffic_class << 20, len(payload), next_header, 64)
    return fields + packed(source) + packed(destination) + payload


def transport(source, destination, protocol, segment, checksum_at, **header):
    pseudo_header = packed(source) + packed(destination) + struct.pack("!HH", protocol, len(segment))
    return ipv4(source, destination, protocol, with_checksum(segment, checksum_at, pseudo_header), **header)


def udp(source, destination, data=b"data", **header):
    """The ends are (address, port)."""
    segment = struct.pack("!HHHH", source[1], destination[1], 8 + len(data), 0) + data
    return transport(source[0], destination[0], UDP, segment, 6, **header)


def tcp(source, destination, data=b"", tcp_flags=ACK, tcp_options=b"", sequence=1, acknowledged=1, **header):
    words = 5 + len(tcp_options) // 4
    fields = (source[1], destination[1], sequence, acknowledged, words << 4, tcp_flags, 9999, 0, 0)
    segment = struct.pack("!HHIIBBHHH", *fields) + tcp_options + data
    return transport(source[0], destination[0], TCP, segment, 16, **header)


def with_ports(protocol):
    """A builder for a protocol of which the AFTR reads only the ports."""

    def build(source, destination, **header):
        segment = struct.pack("!HH", source[1], destination[1]) + bytes(12)
        return ipv4(source[0], destination[0], protocol, segment, **header)

    return build


def icmp(source, destination, kind, code, rest, **header):
    return ipv4(source, destination, ICMP, with_checksum(bytes([kind, code, 0, 0]) + rest, 2), **header)


def echo(source, destination, identifier, kind=8, data=b"ping", **header):
    return icmp(source, destination, kind, 0, struct.pack("!HH", identifier, 1) + data, **header)


def icmpv6(source, destination, kind, code, rest):
    message = bytes([kind, code, 0, 0]) + rest
    pseudo_header = packed(source) + packed(destination) + struct.pack("!II", len(message), ICMPV6)
    return ipv6(source, destination, ICMPV6, with_checksum(message, 2, pseudo_header))


def header_length(packet):
    return (packet[0] & 15) * 4


def payload_of(packet):
    return packet[header_length(packet) :]


def changed(packet, at, value):
    """An IPv4 packet with other bytes in its header, and the checksum to match."""
    header = bytearray(packet[: header_length(packet)])
    header[at : at + len(value)] = value
    header[10:12] = bytes(2)
    return with_checksum(bytes(header), 10) + payload_of(packet)


def forwarded(packet):
    """An IPv4 packet after one hop."""
    return changed(packet, 8, bytes([packet[8] - 1]))


class Tunnelled(NamedTuple):
    """An IPv6 packet, without the fields that the sender is free to choose."""

    source: str
    destination: str
    payload: bytes
    next_header: int = IPIP
    traffic_class: int = 0

    @classmethod
    def parse(cls, packet):
        assert int.from_bytes(packet[4:6]) == len(packet) - 40, f"wrong payload length in {packet[:40].hex()}"
        source, destination = (socket.inet_ntop(socket.AF_INET6, packet[at : at + 16]) for at in (8, 24))
        return cls(source, destination, packet[40:], packet[6], int.from_bytes(packet[:2]) >> 4 & 0xFF)
