#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Which packets a compat row translates, and what becomes of them."""

from lib import ktap
from lib.aftr import AFTR
from lib.fragments import identifier, ipv4_fragments, joined_ipv6
from lib.ktap import contains, equal
from lib.nat import HOST, NatWire, ping, pong, source_of, syn
from lib.packets import (
    ACK,
    FIN,
    GRE,
    IPIP,
    RST,
    SCTP,
    SYN,
    Tunnelled,
    echo,
    forwarded,
    icmp,
    icmpv6,
    ipv4,
    ipv6,
    tcp,
    udp,
    with_ports,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    INSIDE,
    PEER_V6,
    ROUTER_V4,
    SERVER,
    SHARED,
    WHOLE,
    error,
    port_restricted,
    tunnel,
)

OTHER = ("203.0.113.77", 53)
ROUTER = "198.18.0.1"
PROTOCOLS = [(udp, udp), (syn, tcp), (ping, pong)]


def stateful(wire):
    return {row["ipv6"]: row["stateful"] for row in wire.aftr.json("subscriber show sd0") if row["stateful"]}


def test_a_compliant_cpe_makes_no_state(wire):
    with wire.aftr.counting({"up": 6, "down": 6}):
        for b4, own in ((ALICE, (SHARED, 1500)), (CAROL, (WHOLE, 9))):
            for request, reply in PROTOCOLS:
                equal(wire.sends(b4, own, request), own)
                wire.receives(b4, own, own, reply)
    equal((wire.mappings(), stateful(wire)), ([], {}))


def test_private_and_misshaped_sources_are_translated_into_the_set(wire):
    for source in ("10.0.0.2", "172.31.0.1", "192.168.1.1", "192.0.0.2", SHARED):
        for request, reply in PROTOCOLS:
            outside = wire.sends(ALICE, (source, 2500), request)
            assert outside[0] == SHARED and outside[1] in range(1000, 2000), outside
            wire.receives(ALICE, outside, (source, 2500), reply)
    equal(wire.aftr.counters(), {"up": 15, "down": 15, "mapping-created": 15})
    equal(stateful(wire), {ALICE: ["tcp", "udp", "icmp"]})
    contains(
        wire.aftr.sdaftr(f"subscriber show sd0 {ALICE}").stdout, "stateful   tcp, udp, icmp; mappings 15"
    )


def test_other_sources_are_refused(wire):
    with wire.aftr.counting({"up.wrong-source": 4, "error-sent": 4}):
        for source in ("100.128.0.1", "172.32.0.1", WHOLE, INSIDE):
            packet = udp((source, 1500), SERVER)
            wire.answers(ALICE, packet, error(packet, 3, 13))
    with wire.aftr.counting({"up.untranslatable": 2, "error-sent": 2}):
        for packet in (with_ports(SCTP)(HOST, SERVER), ipv4(HOST[0], SERVER[0], GRE, bytes(8))):
            wire.answers(ALICE, packet, error(packet, 3, 13))


def test_the_mode_of_a_row_overrides_that_of_the_device(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1000-1999,strict\n{BOB},{SHARED},2000-2999,compat\n{CAROL},{WHOLE},all")
    private = udp(HOST, SERVER)
    wire.answers(ALICE, private, error(private, 3, 13))
    bobs, _ = wire.sends(BOB), wire.sends(CAROL)
    wire.aftr.set("mode strict")
    wire.answers(CAROL, private, error(private, 3, 13))
    equal((wire.sends(BOB), stateful(wire)), (bobs, {BOB: ["udp"]}))


def test_stray_segments_start_nothing(wire):
    strays = [
        tcp(end, SERVER, tcp_flags=f) for end in (HOST, (SHARED, 9)) for f in (FIN | ACK, RST, SYN | ACK)
    ]
    wire.drops("up.no-mapping", *(tunnel(ALICE, stray) for stray in strays))
    equal(wire.mappings(), [])


def test_the_same_private_address_and_port_never_meet(wire):
    outsides = {b4: wire.sends(b4) for b4 in (ALICE, BOB, CAROL)}
    equal(len(set(outsides.values())), 3)
    for b4, outside in outsides.items():
        wire.receives(b4, outside)


def test_mapping_and_filtering_are_endpoint_independent(wire):
    for request, reply in [(udp, udp), (syn, syn), (ping, pong)]:
        outside = wire.sends(ALICE, HOST, request)
        wire.receives(ALICE, outside, HOST, reply, OTHER)
        equal(wire.sends(ALICE, HOST, request, OTHER), outside)


def test_address_dependent_filtering(wire):
    wire.aftr.set("filtering address-dependent")
    for request, reply in [(udp, udp), (syn, syn), (ping, pong)]:
        outside = wire.sends(ALICE, HOST, request)
        wire.receives(ALICE, outside, HOST, reply, (SERVER[0], 1))
        wire.drops("down.filtered", reply(OTHER, outside))
        wire.sends(ALICE, HOST, request, OTHER)
        wire.receives(ALICE, outside, HOST, reply, OTHER)


def test_unmapped_ports_are_closed_unless_the_cpe_has_the_public_address(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1000-1001")
    unmapped = (SHARED, wire.sends(ALICE)[1] ^ 1)
    wire.drops("down.no-mapping", udp(SERVER, unmapped))
    wire.passes_down(syn(SERVER, unmapped), ALICE)
    wire.passes_up(ALICE, syn((SHARED, 1000), SERVER))
    wire.passes_down(udp(SERVER, unmapped), ALICE)


def test_a_port_of_the_set_is_claimed_or_translated(wire):
    wire.aftr.load(f"{ALICE},{SHARED},1000-1002")
    taken = wire.sends(ALICE, (SHARED, 9))
    free = (SHARED, 1000 if taken[1] != 1000 else 1001)
    equal(wire.sends(ALICE, free), free)
    last = wire.sends(ALICE, taken)
    equal(sorted([taken[1], free[1], last[1]]), [1000, 1001, 1002])
    wire.receives(ALICE, last, taken)
    wire.receives(ALICE, free, free)
    equal(wire.mappings("kind claimed"), [free])


def test_the_lowest_address_serves_private_sources(wire):
    wire.aftr.load(f"{ALICE},{WHOLE},3000-3999\n{ALICE},{SHARED},1000-1999")
    equal([wire.sends(ALICE, source)[0] for source in (HOST, (WHOLE, 9))], [SHARED, WHOLE])


def test_errors_are_translated_with_their_quotes(wire):
    for request, reply in PROTOCOLS:
        outside = wire.sends(ALICE, HOST, request)
        for quoted in (32, 99):

            def inward(end, build=request, quoted=quoted):
                return icmp(
                    ROUTER, end[0], 3, 4, b"\0\0\5\0" + build(end, SERVER, options=b"\1" * 4)[:quoted]
                )

            def outward(source, end, build=reply, quoted=quoted):
                return icmp(source, SERVER[0], 11, 0, bytes(4) + build(SERVER, end)[:quoted])

            wire.expect(inward(outside), access=[Tunnelled(AFTR, ALICE, forwarded(inward(HOST)))])
            wire.expect(tunnel(ALICE, outward("10.0.0.1", HOST)), inet=[forwarded(outward(SHARED, outside))])


def test_unsound_errors_are_dropped(wire):
    outside = wire.sends(ALICE)
    about = udp(outside, SERVER)
    wire.drops("down.bad-checksum", icmp(ROUTER, SHARED, 3, 3, bytes(4) + about[:8] + b"\1" + about[9:]))
    wire.drops(
        "down.no-mapping", icmp(ROUTER, SHARED, 3, 3, bytes(4) + udp((SHARED, outside[1] ^ 1), SERVER))
    )
    sound = icmp(HOST[0], SERVER[0], 3, 3, bytes(4) + udp(SERVER, HOST))
    wire.drops("up.bad-checksum", tunnel(ALICE, sound[:-1] + b"?"))
    wire.drops("up.no-mapping", tunnel(BOB, sound))
    wire.receives(ALICE, outside)


def test_the_aftr_talks_to_private_hosts(wire):
    last = udp(HOST, SERVER, ttl=1)
    wire.answers(ALICE, last, error(last, 11, 0))
    wire.answers(ALICE, echo(HOST[0], INSIDE, 9), echo(INSIDE, HOST[0], 9, kind=0))
    probe = udp((SHARED, 0), (INSIDE, 0), b"")
    wire.answers(ALICE, probe, port_restricted(probe, 1000, 1999))
    equal(wire.mappings(), [])


def test_our_errors_quote_what_the_sender_sent(wire):
    outside = wire.sends(ALICE)
    wire.aftr.set("df reject")
    large = udp(SERVER, outside, bytes(1460))
    wire.expect(large, inet=[error(forwarded(large), 3, 4, (1460).to_bytes(4), source=ROUTER_V4)])

    sent = ipv6(AFTR, ALICE, IPIP, udp(SERVER, HOST))
    relayed = error(udp(SERVER, outside), 3, 1, source=ROUTER_V4)
    wire.expect(icmpv6(PEER_V6, AFTR, 1, 0, bytes(4) + sent), inet=[relayed])
    wire.drops(
        "up.stray-tunnel-error", icmpv6(PEER_V6, AFTR, 1, 0, bytes(4) + ipv6(AFTR, BOB, IPIP, sent[40:]))
    )

    hairpinned = udp(HOST, outside, bytes(1460))
    told = error(forwarded(hairpinned), 3, 4, (1460).to_bytes(4))
    wire.expect(tunnel(BOB, hairpinned), access=[Tunnelled(AFTR, BOB, told, traffic_class=0xC0)])


def test_hairpinning_shows_the_public_source(wire):
    neighbour = ("10.0.0.3", 6000)
    for b4 in (ALICE, BOB):
        for build in (udp, syn):
            ours, theirs = wire.sends(ALICE, HOST, build), wire.sends(b4, neighbour, build)
            arriving = forwarded(build(ours, neighbour))
            wire.expect(tunnel(ALICE, build(HOST, theirs)), access=[Tunnelled(AFTR, b4, arriving)])
            refusal = icmp(neighbour[0], SHARED, 3, 3, bytes(4) + arriving)
            told = icmp(SHARED, HOST[0], 3, 3, bytes(4) + forwarded(build(HOST, theirs)))
            wire.expect(tunnel(b4, refusal), access=[Tunnelled(AFTR, ALICE, forwarded(told))])


def test_fragments_in_any_order(wire):
    data = bytes(range(250)) * 12
    for b4 in (ALICE, CAROL):
        pieces = ipv4_fragments(udp(HOST, SERVER, data, flags=0), 1000)
        [whole] = wire.exchange(*(tunnel(b4, piece) for piece in pieces[::-1])).inet
        outside = source_of(whole)
        equal(whole, udp(outside, SERVER, data, flags=0, ident=identifier(whole), ttl=63))
        seen = wire.exchange(*ipv4_fragments(udp(SERVER, outside, data, flags=0), 1000)[::-1])
        equal(joined_ipv6(seen.access), [Tunnelled(AFTR, b4, udp(SERVER, HOST, data, flags=0, ttl=63))])


def test_hosts_that_pick_one_identifier_get_different_ones(wire):
    sent = [tunnel(ALICE, udp((f"10.0.0.{n}", 9), SERVER, flags=0, ident=7)) for n in range(1, 21)]
    identifiers = {identifier(packet) for packet in wire.exchange(*sent).inet}
    assert len(identifiers) == 20 and identifiers < set(range(1000, 2000)), identifiers


def test_a_udp_checksum_of_zero_stays(wire):
    def unchecked(source, destination):
        packet = udp(source, destination)
        return packet[:26] + bytes(2) + packet[28:]

    wire.receives(ALICE, wire.sends(ALICE, HOST, unchecked), HOST, unchecked)


def test_an_exempt_destination_is_never_translated(wire):
    outside = wire.sends(ALICE, (SHARED, 9))
    wire.aftr.sdaftr(f"nat exempt add sd0 {OTHER[0]}")
    equal(wire.aftr.json("nat exempt show sd0"), [{"prefix": f"{OTHER[0]}/32"}])
    misshaped, private = udp((SHARED, 9), OTHER), udp(HOST, OTHER)
    wire.answers(ALICE, misshaped, port_restricted(misshaped, 1000, 1999))
    wire.answers(ALICE, private, error(private, 3, 13))
    wire.passes_up(ALICE, udp(outside, OTHER))
    wire.passes_down(udp(OTHER, outside), ALICE)
    wire.aftr.sdaftr(f"nat exempt del sd0 {OTHER[0]}")
    wire.receives(ALICE, outside, (SHARED, 9), sender=OTHER)


ktap.main(NatWire)
