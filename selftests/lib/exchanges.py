# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Sound packets for a furnished device, which between them take every path."""

import itertools
import struct

from . import packets
from .aftr import AFTR
from .fragments import ipv4_fragments, ipv6_fragments
from .packets import ACK, DESTINATION_OPTIONS, FIN, IPIP, RST, SYN, echo, icmpv6, ipv4, ipv6, tcp, udp
from .requests import BLOCKED_B4, DAVE, HOST, POOLED_B4, listed
from .wire import ALICE, BOB, CAROL, INSIDE, PEER_V6, SERVER, SHARED, STRANGER, WHOLE, error, tunnel

REMOTE, OWN = SERVER[0], (SHARED, 1500)
FTP, RTSP, PPTP, WEB = SERVICES = 21, 554, 1723, 443
ESP = 50
MSS = b"\2\4\x23\x28"
SACK = struct.pack("!4B2I", 1, 1, 5, 10, 3, 30)
LARGE = bytes(range(250)) * 8

COMMANDS = {
    FTP: (b"PORT 10,0,0,2,19,137\r\nEPRT |1|10.0.0.2|5002|\r\n", b"200 OK\r\n"),
    RTSP: (
        b"SETUP rtsp://s/a RTSP/1.0\r\nTransport: RTP/AVP;destination=10.0.0.2;client_port=6000-6001\r\n\r\n",
        b"RTSP/1.0 200 OK\r\nTransport: RTP/AVP;client_port=2000-2001;server_port=6970-6971\r\n\r\n",
    ),
    PPTP: tuple(struct.pack("!HHIHxxHH16x", 32, 1, 0x1A2B3C4D, kind, 70, 2000) for kind in (7, 8)),
    WEB: (b"request", b"reply"),
}


def stateless():
    up, down, large_up = udp(OWN, SERVER), udp(SERVER, OWN), udp(OWN, SERVER, LARGE, flags=0)
    complaints = [
        icmpv6(PEER_V6, AFTR, kind, 0, (1300).to_bytes(4) + ipv6(AFTR, ALICE, IPIP, down)) for kind in (1, 2)
    ]
    outer = ipv6_fragments(tunnel(ALICE, large_up), 800)
    inner = [tunnel(ALICE, piece) for piece in ipv4_fragments(large_up, 800)]
    return [
        [tunnel(ALICE, up), down],
        [tunnel(ALICE, tcp(OWN, SERVER, b"", SYN, MSS), traffic_class=3), tcp(SERVER, OWN, b"", SYN, MSS)],
        [tunnel(ALICE, udp(OWN, SERVER, options=b"\7\7\4\0\0\0\0\1")), tunnel(ALICE, udp(OWN, (WHOLE, 9)))],
        [ipv6(ALICE, AFTR, DESTINATION_OPTIONS, b"\4\0\4\1\4\1\1\0" + up)],
        [tunnel(ALICE, echo(SHARED, REMOTE, 1500)), echo(REMOTE, SHARED, 1500, kind=0)],
        [tunnel(ALICE, error(down, 3, 3, source=SHARED)), error(up, 11, 0, source=REMOTE)],
        [tunnel(ALICE, udp((SHARED, 9), SERVER)), tunnel(ALICE, udp((SHARED, 0), (INSIDE, 0)))],
        [
            tunnel(ALICE, echo(SHARED, INSIDE, 1500)),
            tunnel(BOB, udp((HOST, 5350), (INSIDE, 5351), bytes(24))),
        ],
        [tunnel(DAVE, udp(("192.0.2.4", 1232), SERVER)), udp(SERVER, ("192.0.2.5", 0x4220))],
        [tunnel(CAROL, ipv4(WHOLE, REMOTE, 99, b"data")), packets.with_ports(packets.SCTP)(SERVER, OWN)],
        [tunnel(STRANGER, up), tunnel(BLOCKED_B4, up), udp(SERVER, ("192.0.2.200", 9))],
        [udp(SERVER, OWN, LARGE), udp(SERVER, (WHOLE, 9), LARGE, flags=0)],
        complaints,
        outer,
        inner[::-1],
        [piece for n, packet in enumerate(inner) for piece in ipv6_fragments(packet, 600, n)],
        ipv4_fragments(udp(SERVER, OWN, LARGE), 800),
    ]


def translated(b4, inside, public, server):
    request, reply = COMMANDS[server[1]]
    end = 1 + len(request)
    datagram = udp(inside, server)
    return [
        [
            tunnel(b4, tcp(inside, server, b"", SYN, MSS, sequence=0)),
            tcp(server, public, b"", SYN | ACK, MSS, sequence=0),
            tunnel(b4, tcp(inside, server, request)),
            tcp(server, public, reply, tcp_options=SACK, acknowledged=end),
            tunnel(b4, tcp(inside, server, request[9:] + request, sequence=10)),
            error(tcp(public, server), 3, 4, source=REMOTE),
            tunnel(b4, error(tcp(server, inside), 3, 3, source=HOST)),
            tcp(server, public, b"", FIN | ACK, sequence=1 + len(reply), acknowledged=end),
            tunnel(b4, tcp(inside, server, b"", RST, sequence=end)),
        ],
        [
            tunnel(b4, datagram),
            tunnel(b4[:-1] + "5", datagram),
            tunnel(b4, echo(HOST, REMOTE, 1)),
            udp(server, public),
        ],
    ]


def portless():
    gre = struct.pack("!HHHHI", 0x3001, 0x880B, 0, 70, 1)
    return [
        [tunnel(BOB, ipv4(HOST, REMOTE, protocol, data)), ipv4(REMOTE, SHARED, protocol, data)]
        for protocol, data in ((packets.GRE, gre), (ESP, b"SPI!" + bytes(20)))
    ]


def exchanges(client, send):
    """Lists of packets that belong together. It opens the mappings that they need."""
    flows = [
        (b4, (HOST, 30000 + port), (REMOTE, port))
        for b4, port in itertools.product((BOB, POOLED_B4), SERVICES)
    ]
    for b4, inside, server in flows:
        send(tunnel(b4, tcp(inside, server, b"", SYN, sequence=0)))
    public = {
        (mapping["b4"], mapping["inside_port"]): (mapping["ipv4"], mapping["port"])
        for mapping in listed(client, "mapping-get", "mapping", mapping={"protocol": packets.TCP})
    }
    made = [translated(b4, inside, public[b4, inside[1]], server) for b4, inside, server in flows]
    return [*stateless(), *portless(), *itertools.chain(*made)]
