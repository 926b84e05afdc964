#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What real homes do to a NAT: small port sets, idle connections, tunnels, and LANs in other ranges."""

import struct

from lib import ktap
from lib.aftr import AFTR
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, POOLED, NatWire, source_of, syn
from lib.packets import (
    ACK,
    DCCP,
    FIN,
    GRE,
    PSH,
    RST,
    SCTP,
    SYN,
    TCP,
    UDP_LITE,
    Tunnelled,
    forwarded,
    icmp,
    ipv4,
    tcp,
    transport,
    udp,
)
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, WHOLE, error, tunnel

LAN, RESOLVER, OTHER = "192.168.1.10", ("203.0.113.53", 53), ("203.0.113.77", 443)
POOL_B4 = "2001:db8:100::1"
IPV6_IN_IPV4, ESP = 41, 50


def from_ports(count, build, to, **header):
    return [tunnel(ALICE, build((LAN, 10_000 + n), to, **header)) for n in range(count)]


def test_dns_queries_give_their_ports_back_early(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1024-2047")
    wire.aftr.set("dns-timeout 300")
    lasting = wire.sends(ALICE, (LAN, 9), udp, RESOLVER)
    wire.sends(ALICE, (LAN, 9))
    queries = wire.exchange(*from_ports(1023, udp, RESOLVER)).inet
    equal(len(wire.exchange(*(udp(RESOLVER, source_of(query)) for query in queries)).access), 1023)
    wire.is_out_of("up.no-free-port", ALICE, udp(HOST, SERVER))
    wire.aftr.set("dns-timeout 1")
    wait_for("the timer", lambda: wire.mappings() == [(LAN, 9)])
    wire.sends(ALICE)
    wire.receives(ALICE, lasting, (LAN, 9))


def test_closed_connections_give_their_ports_to_other_servers(wire):
    wire.aftr.load(f"{ALICE},{SHARED},psid=52/8/4")
    outsides = [source_of(packet) for packet in wire.exchange(*from_ports(240, syn, SERVER)).inet]
    wire.exchange(*(tcp(SERVER, outside, tcp_flags=SYN | ACK) for outside in outsides))
    wire.exchange(*from_ports(240, tcp, SERVER, tcp_flags=FIN | ACK))
    wire.is_out_of("up.no-free-port", ALICE, syn(HOST, OTHER))
    wire.exchange(*(tcp(SERVER, outside, tcp_flags=FIN | ACK) for outside in outsides))

    wire.is_out_of("up.no-free-port", ALICE, syn(HOST, SERVER))
    outside = wire.sends(ALICE, HOST, syn, OTHER)
    assert outside in outsides
    wire.receives(ALICE, outside, HOST, tcp, OTHER)
    wire.is_out_of("up.no-free-port", ALICE, syn(HOST, SERVER))
    equal(len(wire.mappings()), 240)


def test_udp_leaves_room_for_tcp(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1024-9087")
    wire.aftr.set("mapping-rate 10000")
    equal(len(wire.exchange(*from_ports(4096, udp, SERVER)).inet), 4096)
    wire.is_out_of("up.mapping-quota", ALICE, udp(HOST, SERVER))
    wire.sends(ALICE, HOST, syn)


def reset_for(source, number):
    header = struct.pack("!HHIIBBHHH", SERVER[1], source[1], number, 0, 0x50, RST, 0, 0, 0)
    return transport(SERVER[0], source[0], TCP, header, 16)


def test_a_forgotten_connection_is_reset(wire):
    wire.add_pool()
    for b4 in (ALICE, POOL_B4):
        with wire.aftr.counting({"up.no-mapping": 2, "error-sent": 2}):
            wire.answers(b4, tcp(HOST, SERVER, b"data", ACK | PSH, acknowledged=77), reset_for(HOST, 77))
            wire.answers(b4, tcp(HOST, SERVER, acknowledged=78), reset_for(HOST, 78))
        wire.drops(
            "up.no-mapping",
            *(tunnel(b4, tcp(HOST, SERVER, b"data", flags)) for flags in (FIN | ACK, RST | ACK)),
        )
    wire.aftr.set("error-rate 1")
    assert 1 <= len(wire.exchange(*[tunnel(BOB, tcp(HOST, SERVER))] * 100).access) < 50


def test_a_segment_that_leaks_past_a_cpes_own_nat_is_not_reset(wire):
    wire.passes_up(ALICE, udp((SHARED, 1500), SERVER))
    wire.drops("up.no-mapping", tunnel(ALICE, tcp(HOST, SERVER)))
    wire.answers(ALICE, tcp((SHARED, 9), SERVER), reset_for((SHARED, 9), 1))


def test_a_whole_address_translates_any_protocol(wire):
    def plain(protocol, payload):
        return lambda source, destination: ipv4(source, destination, protocol, payload)

    def summed(protocol):
        return lambda source, destination: transport(
            source, destination, protocol, b"\1\2\3\4" + bytes(12), 6
        )

    pptp = plain(GRE, struct.pack("!HHHH", 0x2001, 0x880B, 0, 70))
    builders = [plain(GRE, b"\0\0\x08\0data"), pptp, plain(IPV6_IN_IPV4, bytes(40)), plain(ESP, b"\1" * 24)]
    for build in [*builders, plain(SCTP, b"\1" * 12), summed(UDP_LITE), summed(DCCP)]:

        def about(address, build=build):
            return icmp(OTHER[0], address, 3, 1, bytes(4) + build(address, SERVER[0]))

        wire.expect(tunnel(CAROL, build(LAN, SERVER[0])), inet=[forwarded(build(WHOLE, SERVER[0]))])
        wire.expect(
            build(SERVER[0], WHOLE), access=[Tunnelled(AFTR, CAROL, forwarded(build(SERVER[0], LAN)))]
        )
        wire.expect(about(WHOLE), access=[Tunnelled(AFTR, CAROL, forwarded(about(LAN)))])
        refusals = [
            icmp(address, SERVER[0], 3, 2, bytes(4) + build(SERVER[0], address)) for address in (LAN, WHOLE)
        ]
        wire.expect(tunnel(CAROL, refusals[0]), inet=[forwarded(refusals[1])])
    equal(wire.mappings("protocol other"), [(LAN, number) for number in (DCCP, 41, GRE, ESP, SCTP, UDP_LITE)])
    wire.is_out_of("up.no-free-port", CAROL, pptp(HOST[0], SERVER[0]))
    wire.aftr.set("filtering address-dependent")
    wire.drops("down.filtered", pptp(OTHER[0], WHOLE))


def is_refused(wire, b4, address):
    packet = udp((address, 5000), SERVER)
    with wire.aftr.counting({"up.wrong-source": 1, "error-sent": 1}):
        wire.answers(b4, packet, error(packet, 3, 13))


def test_a_lan_in_shared_address_space(wire):
    wire.add_pool()
    for b4, address in ((POOL_B4, POOLED), (ALICE, SHARED)):
        outside = wire.sends(b4, ("100.64.1.10", 5000))
        equal(outside[0], address)
        wire.receives(b4, outside, ("100.64.1.10", 5000))
    wire.aftr.sdaftr("subscriber add sd0 2001:db8:7::b4 100.64.7.1 all")
    is_refused(wire, POOL_B4, "100.64.7.1")
    wire.aftr.sdaftr("pool add sd0 100.64.8.0/24")
    is_refused(wire, ALICE, "100.64.8.1")


def test_the_inside_ranges_can_be_set(wire):
    wire.sends(ALICE)
    wire.aftr.set("inside-ranges 198.18.0.0/15,192.168.0.0/16")
    equal(wire.aftr.json("link show")[0]["inside_ranges"], ["192.168.0.0/16", "198.18.0.0/15"])
    for address in ("198.19.0.1", LAN, "192.0.0.2"):
        wire.sends(ALICE, (address, 5000))
    for address in (HOST[0], "100.64.1.10"):
        is_refused(wire, ALICE, address)
    wire.aftr.sdaftr(f"reserve add sd0 {BOB} udp {SHARED} 2500 to 198.18.0.1:80")
    wire.receives(BOB, (SHARED, 2500), ("198.18.0.1", 80))


def test_who_is_near_a_limit(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1000-1009\n{BOB},{SHARED},2000-2999")
    wire.add_pool("block-size 16 max-blocks 2")
    wire.exchange(*from_ports(9, udp, SERVER))
    wire.sends(BOB, HOST, syn), wire.sends(POOL_B4)
    shown = [(u["ipv6"], u["protocol"], u["mappings"], u["limit"]) for u in wire.aftr.json("nat usage sd0")]
    equal(shown, [(ALICE, "udp", 9, 10), ("2001:db8:100::/56", "udp", 1, 32), (BOB, "tcp", 1, 1000)])
    contains(wire.aftr.sdaftr("nat usage sd0 --near").stdout, f"{ALICE} udp 9 of 10 (90%)")


def test_pool_subscribers_have_counters(wire):
    def counted():
        blocks = wire.aftr.json(f"subscriber show sd0 {POOL_B4}")
        return len(blocks), [
            sum(b[way][name] for b in blocks)
            for way in ("upstream", "downstream")
            for name in ("packets", "bytes")
        ]

    wire.add_pool("block-size 8 block-rest 0")
    outside = wire.sends(POOL_B4, HOST, syn)
    for port in range(9):
        wire.sends(POOL_B4, (LAN, 5000 + port))
    wire.receives(POOL_B4, outside, HOST, tcp)
    equal(counted(), (2, [10, 40 + 9 * 32, 1, 40]))
    wire.aftr.sdaftr("nat flush sd0 protocol udp")
    equal(counted(), (1, [10, 40 + 9 * 32, 1, 40]))


ktap.main(NatWire)
