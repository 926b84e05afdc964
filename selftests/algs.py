#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The ALGs, packet by packet."""

import re
import struct
from functools import partial

from lib import ktap, packets
from lib.aftr import AFTR
from lib.control import DATA, PORT, Control, named_in
from lib.ktap import equal, wait_for
from lib.nat import HOST, POOLED, NatWire, syn
from lib.packets import IPIP, Tunnelled, forwarded, icmp, icmpv6, ipv6, udp
from lib.wire import ALICE, BOB, CAROL, PEER_V6, ROUTER_V4, SERVER, SHARED, WHOLE, error, tunnel

REMOTE, OTHER = SERVER[0], "203.0.113.77"
GRE, ESP = 47, 50


def test_port_opens_one_port_for_the_server_alone(wire):
    wire.aftr.set("filtering address-dependent")
    wire.add_pool()
    for b4, address in ((BOB, SHARED), ("2001:db8:100::1", POOLED)):
        public = named_in(Control(wire, 21, b4).up(PORT)[0])
        assert public[0] == address and public[1] >= 1024, public
        wire.drops("down.filtered", syn((OTHER, 20), public))
        wire.receives(b4, public, DATA, syn, (REMOTE, 20))


def test_eprt(wire):
    edited = Control(wire, 21).up(b"eprt !1!10.0.0.2!5001!\r\n")[0]
    port = int(re.fullmatch(rb"eprt !1!192\.0\.2\.1!(\d+)!\r\n", edited)[1])
    wire.receives(ALICE, (SHARED, port), DATA, syn)


def test_numbers_and_sack_blocks_stay_right_through_retransmissions(wire):
    control, noop = Control(wire, 21, BOB, ("10.100.100.200", 5000)), b"NOOP\r\n"
    commands = [b"PORT 10,100,100,200,200,%d\r\n" % n for n in range(100, 110)]
    old, new = noop, noop
    control.up(noop)
    for command in commands:
        edited, at, _ = control.up(command, len(old))
        assert at == len(new) and len(edited) < len(command), (edited, at)
        start, old, new = len(old), old + command, new + edited
        equal(control.up(command, start)[:2], (edited, at))
        halves = [control.up(old[a:b], a) for a, b in ((start - 2, start + 9), (start + 9, len(old)))]
        equal(
            (halves[0][0] + halves[1][0], halves[0][1], halves[1][1]),
            (new[at - 2 :], at - 2, at - 2 + len(halves[0][0])),
        )
        equal(control.down(b"", 0, len(noop), (at, len(new)))[3:], (start, len(old)))
        equal(control.down(b"", 0, len(new))[2], len(old))
    equal(len(wire.mappings("kind related")), len(commands))
    wire.aftr.set("alg-ftp off")
    equal(control.up(commands[0], len(old))[:2], (commands[0], len(new)))


def test_what_it_must_not_or_cannot_edit_passes_unchanged(wire):
    control, at = Control(wire, 21), 0
    for data in (
        b"PORT 10,0,0,3,19,137\r\n",
        b"PORT 203,0,113,9,19,137\r\n",
        b"PORT 10,0,0,2,0,22\r\n",
        b"PORT 10,0,0,2,19,256\r\n",
        b"PORT 10,0,0,2,19\r\n",
        b"PORT 10,0,0,2,19,137,1\r\n",
        b"EPRT |2|::1|5001|\r\n",
        b"EPRT |1|10.0.0.2|65536|\r\n",
        b"STOR " + PORT,
        b"STOR ",
        PORT,
        PORT[:-4],
        PORT[-4:],
        bytes(range(256)) + b"\n",
    ):
        equal(control.up(data, at)[:2], (data, at))
        at += len(data)
    equal(control.down(PORT)[0], PORT)
    equal(control.up(PORT, at + 1)[0], PORT)
    damaged = control.segment((HOST, control.server), PORT, at + 1 + len(PORT), 0, ())
    wire.drops("up.bad-checksum", tunnel(ALICE, damaged[:-3] + b"8\r\n"))
    equal(wire.mappings(), [HOST])


def test_never_on_reserved_ports_stateless_flows_or_beyond_the_quota(wire):
    wire.aftr.sdaftr(f"reserve add sd0 {ALICE} tcp {SHARED} 1080 to {HOST[0]}:{HOST[1]}")
    equal(Control(wire, 21).up(PORT)[0], PORT)
    wire.aftr.sdaftr(f"reserve add sd0 {BOB} tcp {SHARED} 2080 to {DATA[0]}:{DATA[1]}")
    equal(Control(wire, 21, BOB).up(PORT)[0], PORT)
    own = b"PORT 192,0,2,3,19,137\r\n"
    equal(Control(wire, 21, CAROL, (WHOLE, 5000)).up(own)[0], own)
    wire.aftr.set("max-mappings 1")
    equal(Control(wire, 21, CAROL).up(PORT)[0], PORT)
    equal(wire.mappings("kind related"), [])


def test_a_port_that_nobody_uses_closes(wire):
    wire.aftr.set("tcp-opening-timeout 2")
    Control(wire, 21).up(PORT)
    wait_for("the port to close", lambda: DATA not in wire.mappings())


def test_rtsp(wire):
    setup = (
        b"SETUP rtsp://s/a RTSP/1.0\r\nTransport: RTP/AVP;unicast;destination=%s;client_port=%d-%d\r\n\r\n"
    )
    reply = b"RTSP/1.0 200 OK\r\ntransport: RTP/AVP;client_port=%d-%d;server_port=6970-6971\r\n\r\n"
    asked = setup % (b"10.0.0.2", 50000, 50001)
    equal(Control(wire, 554, BOB).up(asked)[0], asked)
    wire.aftr.set("alg-rtsp on")
    control = Control(wire, 554)
    edited = control.up(asked)[0]
    rtp = int(re.search(rb"port=(\d+)", edited)[1])
    equal((edited, rtp % 2), (setup % (SHARED.encode(), rtp, rtp + 1), 0))
    equal(control.down(reply % (rtp, rtp + 1), 0, len(edited)), (reply % (50000, 50001), 0, len(asked)))
    for step in (0, 1):
        wire.receives(ALICE, (SHARED, rtp + step), (HOST[0], 50000 + step), sender=(REMOTE, 6970))
    wire.drops("down.filtered", udp((OTHER, 6970), (SHARED, rtp)))
    wire.sends(ALICE, (HOST[0], 50000), to=(OTHER, 6970))
    wire.receives(ALICE, (SHARED, rtp), (HOST[0], 50000), sender=(OTHER, 6970))
    at = len(asked)
    for data in (
        setup % (b"10.0.0.3", 6000, 6001),
        setup % (b"10.0.0.2", 80, 81),
        asked.replace(b"SETUP", b"PLAY"),
    ):
        assert data.split(b";")[-1] in control.up(data, at)[0]
        at += len(data)
    equal(len(wire.mappings("kind related")), 2)


def pptp(kind, first, second=0):
    return struct.pack("!HHIHxxHH", 32, 1, 0x1A2B3C4D, kind, first, second).ljust(32, b"\0")


def gre(source, destination, call):
    return packets.ipv4(source, destination, GRE, struct.pack("!HHHHI", 0x3001, 0x880B, 4, call, 1) + b"ppp!")


def esp(source, destination, spi):
    return packets.ipv4(source, destination, ESP, struct.pack("!II", spi, 1) + bytes(16))


def test_pptp_for_two_subscribers_with_the_same_call(wire):
    wire.aftr.set("alg-pptp on")
    wire.drops("up.no-mapping", tunnel(ALICE, gre(HOST[0], REMOTE, 70)))
    calls = []
    for b4, servers in ((ALICE, 70), (BOB, 71)):
        control = Control(wire, 1723, b4)
        public = int.from_bytes(control.up(pptp(7, 0))[0][12:14])
        equal(control.down(pptp(8, servers, public) + pptp(15, public))[0], pptp(8, servers, 0) + pptp(15, 0))
        equal(control.up(pptp(12, 0), 32)[0], pptp(12, public))
        calls.append((b4, servers, public))
    for b4, servers, public in calls:
        wire.expect(tunnel(b4, gre(HOST[0], REMOTE, servers)), inet=[forwarded(gre(SHARED, REMOTE, servers))])
        wire.expect(
            gre(REMOTE, SHARED, public), access=[Tunnelled(AFTR, b4, forwarded(gre(REMOTE, HOST[0], 0)))]
        )
    wire.drops(
        "up.no-mapping", tunnel(ALICE, gre(HOST[0], REMOTE, 71)), tunnel(ALICE, gre("10.0.0.3", REMOTE, 70))
    )
    wire.drops("down.no-port", gre(OTHER, SHARED, calls[0][2]), gre(REMOTE, SHARED, 1))
    wire.passes_down(gre(REMOTE, WHOLE, 1), CAROL)


def translates_errors(wire, b4, outbound, inbound):
    """Each builder takes the subscriber's address. Errors about both packets must pass, rightly quoted."""

    def inward(address):
        return icmp(OTHER, address, 3, 4, b"\0\0\5\0" + outbound(address)[:28])

    def outward(source, address):
        return icmp(source, REMOTE, 3, 1, bytes(4) + inbound(address)[:28])

    wire.expect(inward(SHARED), access=[Tunnelled(AFTR, b4, forwarded(inward(HOST[0])))])
    wire.expect(tunnel(b4, outward("10.0.0.1", HOST[0])), inet=[forwarded(outward(SHARED, SHARED))])
    too_big = icmpv6(PEER_V6, AFTR, 2, 0, (1400).to_bytes(4) + ipv6(AFTR, b4, IPIP, inbound(HOST[0])))
    wire.expect(too_big, inet=[error(inbound(SHARED), 3, 4, (1360).to_bytes(4), source=ROUTER_V4)])


def test_errors_about_gre_reach_their_own_host(wire):
    wire.aftr.set("alg-pptp on")
    for b4, servers in ((ALICE, 70), (BOB, 71)):
        control = Control(wire, 1723, b4)
        calls = {HOST[0]: 5, SHARED: int.from_bytes(control.up(pptp(7, 5))[0][12:14])}
        control.down(pptp(8, servers, calls[SHARED]))
        wire.exchange(tunnel(b4, gre(HOST[0], REMOTE, servers)))
        outbound = partial(gre, destination=REMOTE, call=servers)
        translates_errors(wire, b4, outbound, lambda to, calls=calls: gre(REMOTE, to, calls[to]))
    wire.drops("down.no-port", icmp(OTHER, SHARED, 3, 1, bytes(4) + gre(SHARED, REMOTE, 72)))
    wire.drops("up.no-mapping", tunnel(ALICE, icmp(HOST[0], OTHER, 3, 1, bytes(4) + gre(OTHER, HOST[0], 5))))


def test_errors_about_esp_reach_their_own_host(wire):
    wire.aftr.set("alg-esp on")
    for b4, spi in ((ALICE, 0x100), (BOB, 0x101)):
        wire.exchange(tunnel(b4, esp(HOST[0], REMOTE, spi)), esp(REMOTE, SHARED, spi << 4))
        translates_errors(
            wire, b4, partial(esp, destination=REMOTE, spi=spi), partial(esp, REMOTE, spi=spi << 4)
        )
    wire.drops("down.no-port", icmp(OTHER, SHARED, 3, 1, bytes(4) + esp(SHARED, REMOTE, 0x102)))
    wire.drops(
        "up.no-mapping", tunnel(CAROL, icmp(HOST[0], REMOTE, 3, 1, bytes(4) + esp(REMOTE, HOST[0], 0x1000)))
    )


def test_esp_takes_turns(wire):
    def sends(b4, spi):
        return wire.exchange(tunnel(b4, esp(HOST[0], REMOTE, spi))).inet == [
            forwarded(esp(SHARED, REMOTE, spi))
        ]

    def receives(b4, spi):
        wire.expect(
            esp(REMOTE, SHARED, spi), access=[Tunnelled(AFTR, b4, forwarded(esp(REMOTE, HOST[0], spi)))]
        )

    refused = esp(HOST[0], REMOTE, 0x100)
    wire.answers(ALICE, refused, error(refused, 3, 13))
    wire.aftr.set("alg-esp on")
    wire.drops("down.no-port", esp(REMOTE, SHARED, 0x900))
    first = wire.exchange(
        tunnel(ALICE, refused), tunnel(BOB, refused), esp(OTHER, SHARED, 0x900), esp(REMOTE, SHARED, 0x900)
    )
    equal(
        ([sent[1] for sent in first.access], len(first.inet), wire.aftr.counters()["up.esp-wait"]),
        ([ALICE], 1, 1),
    )
    assert sends(BOB, 0x100)
    receives(BOB, 0x901)
    assert sends(ALICE, 0x100) and sends(BOB, 0x100)
    receives(ALICE, 0x900)

    assert sends(ALICE, 0x101)
    wait_for("Alice to yield", lambda: [sends(ALICE, 0x101), sends(ALICE, 0x103), sends(BOB, 0x102)][2])
    receives(BOB, 0x902)
    wire.aftr.sdaftr(f"nat flush sd0 protocol esp subscriber {ALICE}")
    wire.drops("down.no-port", esp(REMOTE, SHARED, 0x900))
    assert sends(ALICE, 0x100)
    receives(ALICE, 0x900)


ktap.main(NatWire)
