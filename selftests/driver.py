#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What a NIC's driver does and veth cannot: whole-packet sums, page pools, little headroom and lists."""

import contextlib
import random
import socket
from collections.abc import Iterable, Iterator
from itertools import cycle, product

from lib import ktap, nic
from lib.aftr import AFTR, USES_FAST_PATH
from lib.cards import Cards
from lib.fragments import identifier, ipv4_fragments, ipv6_fragments, joined_ipv6
from lib.ktap import equal
from lib.namespace import run
from lib.nat import HOST, source_of
from lib.nic import COMPLETE, UNNECESSARY, Layout
from lib.packets import (
    ACK,
    DESTINATION_OPTIONS,
    IPIP,
    PSH,
    SYN,
    Tunnelled,
    changed,
    echo,
    forwarded,
    ipv6,
    packed,
    tcp,
    udp,
)
from lib.wire import ALICE, BOB, PEER_MAC, PEER_V6, SERVER, SHARED, STRANGER, error, tunnel

End = tuple[str, int]

OWN, BOBS = (SHARED, 1500), (SHARED, 2500)
DATA = random.Random(4).randbytes(7000)
ETH_P_ALL = 3

# The buffers of real drivers: copied, built around a page, with split headers, and all in pages.
COPIED = Layout(headroom=0)
BUILT = Layout(headroom=256, is_head_pooled=True)
SPLIT = Layout(linear=14, fragment_size=1024, headroom=2, is_head_pooled=True)
PAGED = Layout(linear=0)
SUMMED = [layout._replace(checksum=COMPLETE) for layout in (COPIED, BUILT, SPLIT, PAGED)]
LAYOUTS = [COPIED, BUILT._replace(checksum=UNNECESSARY), SPLIT, PAGED._replace(checksum=UNNECESSARY), *SUMMED]


def from_alice(packets: Iterable[bytes]) -> list[bytes]:
    return [tunnel(ALICE, packet) for packet in packets]


def to_b4(packets: Iterable[bytes], b4: str = ALICE) -> list[Tunnelled]:
    return [Tunnelled(AFTR, b4, forwarded(packet), traffic_class=packet[1]) for packet in packets]


def ordinary(source: End, destination: End) -> list[bytes]:
    """Packets that GRO does not merge, of odd and even lengths."""
    sizes = (0, 1, 333, 1400)
    datagrams = [udp(source, destination, DATA[:size]) for size in sizes]
    return datagrams + [tcp(source, destination, DATA[:size], ACK | PSH) for size in sizes]


def train(source: End, destination: End, count: int = 5) -> list[bytes]:
    """TCP segments that GRO merges."""
    return [
        tcp(source, destination, DATA[n * 1400 :][:1400], sequence=1 + n * 1400, ident=n)
        for n in range(count)
    ]


def syn(source: End, destination: End, mss: int) -> bytes:
    """The MSS lies at an odd offset, where a sum is easily changed wrongly."""
    return tcp(source, destination, b"", SYN, b"\1\2\4" + mss.to_bytes(2) + b"\1\1\1")


def passes_both_ways(cards: Cards, layout: Layout) -> None:
    up, down = ordinary(OWN, SERVER), ordinary(SERVER, OWN)
    cards.expect(*from_alice(up), *down, layout=layout, inet=map(forwarded, up), access=to_b4(down))


@contextlib.contextmanager
def on_the_chosen_path(cards: Cards) -> Iterator[None]:
    """The fast path must take all that is forwarded meanwhile if it is on, and otherwise nothing."""
    [before] = cards.aftr.json("stats sd0")
    yield
    [after] = cards.aftr.json("stats sd0")
    for way in ("upstream", "downstream"):
        packets, fast = (after[way][name] - before[way][name] for name in ("packets", "fast_packets"))
        equal((way, fast), (way, packets * USES_FAST_PATH))


@contextlib.contextmanager
def checking_sums(cards: Cards) -> Iterator[None]:
    """Conntrack trusts a card's sum that is right, and the kernel complains of one that has gone stale."""

    def complaints() -> int:
        return int(run("dmesg").stdout.count("hw csum failure"))

    cards.aftr.nft("""table ip test {
        chain forward { type filter hook forward priority 0; ct state invalid counter drop; }
    }""")
    cards.cleanup.callback(cards.aftr.nft, "delete table ip test")
    cards.aftr.sysctl({"netfilter.nf_conntrack_tcp_be_liberal": 1})
    before = complaints()
    yield
    equal(complaints(), before)


def test_a_lone_packet_leaves_at_once(cards: Cards) -> None:
    up, down = udp(OWN, SERVER), udp(SERVER, OWN)
    with on_the_chosen_path(cards), cards.aftr.counting({"up": 1, "down": 1}):
        cards.expect(tunnel(ALICE, up), inet=[forwarded(up)])
        cards.expect(down, access=to_b4([down]))


def test_the_buffers_of_real_drivers(cards: Cards) -> None:
    with on_the_chosen_path(cards), cards.aftr.counting({"up": 8 * len(LAYOUTS), "down": 8 * len(LAYOUTS)}):
        for layout in LAYOUTS:
            passes_both_ways(cards, layout)


def test_the_outer_header_is_the_same_in_every_buffer(cards: Cards) -> None:
    packet = udp(SERVER, OWN, DATA[:200], tos=0xB9)
    cards.deliver((packet, layout) for layout in LAYOUTS)
    seen = cards.access.collect()
    label = int.from_bytes(seen[0][:4]) & 0xFFFFF
    assert label, "the packet has no flow label"
    expected = ipv6(AFTR, ALICE, IPIP, forwarded(packet), traffic_class=0xB9)
    expected = (int.from_bytes(expected[:4]) | label).to_bytes(4) + expected[4:]
    equal(seen, [expected] * len(LAYOUTS))


def test_little_headroom(cards: Cards) -> None:
    with on_the_chosen_path(cards):
        for headroom, is_pooled in product((0, 1, 2, 25, 26, 39, 40, 41, 42), (False, True)):
            passes_both_ways(cards, Layout(headroom=headroom, is_head_pooled=is_pooled))


def test_headers_can_end_anywhere_in_pool_pages(cards: Cards) -> None:
    # GRO would pull the headers into the linear part.
    cards.switch("gro", False)
    up, down = (tcp(*ends, DATA[:101], tcp_options=b"\1" * 12) for ends in ((OWN, SERVER), (SERVER, OWN)))
    layouts = [
        Layout(linear, 15, 0, COMPLETE, is_head_pooled=linear % 2 == 0) for linear in (0, *range(14, 110))
    ]
    with checking_sums(cards):
        cards.deliver(product((tunnel(ALICE, up), down), layouts))
    equal(cards.collect(), ([forwarded(up)] * len(layouts), to_b4([down] * len(layouts))))


def test_sums_follow_every_rewrite(cards: Cards) -> None:
    up, ping = udp(OWN, SERVER, DATA[:333], tos=2), echo(SHARED, SERVER[0], 1500, data=DATA[:333])
    with_limit = ipv6(ALICE, AFTR, DESTINATION_OPTIONS, bytes([IPIP, 0, 4, 1, 4, 1, 1, 0]) + up)
    marked = changed(forwarded(up), 1, b"\xbb")
    with checking_sums(cards):
        for port, layout in enumerate(SUMMED, 1600):
            cards.expect(tunnel(ALICE, up, traffic_class=0xBB), layout=layout, inet=[marked])
            cards.expect(with_limit, tunnel(ALICE, ping), layout=layout, inet=map(forwarded, (up, ping)))
            ends = (SHARED, port), SERVER
            cards.expect(tunnel(ALICE, syn(*ends, 1460)), layout=layout, inet=[forwarded(syn(*ends, 1420))])
            ends = SERVER, (SHARED, port + 100)
            cards.expect(syn(*ends, 1460), layout=layout, access=to_b4([syn(*ends, 1420)]))


def test_sums_follow_a_new_identifier(cards: Cards) -> None:
    cards.aftr.load(f"{ALICE},{SHARED},mask=0x0003/0")
    packet = udp(OWN, SERVER, DATA[:1400], flags=0, ident=1)
    with checking_sums(cards):
        for layout in SUMMED:
            [seen], _ = cards.exchange(tunnel(ALICE, packet), layout=layout)
            equal((identifier(seen) % 4, seen), (0, changed(forwarded(packet), 4, seen[4:6])))


def test_sums_follow_translation(cards: Cards) -> None:
    cards.aftr.set("mode compat")
    with checking_sums(cards):
        for layout in SUMMED:
            [seen], _ = cards.exchange(tunnel(ALICE, udp(HOST, SERVER, DATA[:333])), layout=layout)
            outside = source_of(seen)
            equal((outside[0], seen), (SHARED, forwarded(udp(outside, SERVER, DATA[:333]))))
            answer, translated = (udp(SERVER, end, DATA[:333]) for end in (outside, HOST))
            cards.expect(answer, layout=layout, access=to_b4([translated]))


def test_established_flows_of_the_nat_in_every_buffer(cards: Cards) -> None:
    cards.aftr.make_device(f"{ALICE},{SHARED},{OWN[1]}-{OWN[1]},compat")
    cards.exchange(*from_alice([udp(HOST, SERVER), tcp(HOST, SERVER, tcp_flags=SYN)]))
    cards.exchange(tcp(SERVER, OWN, tcp_flags=SYN | ACK))
    with checking_sums(cards), on_the_chosen_path(cards):
        for layout in LAYOUTS:
            for build in (ordinary, train):
                inet, access = map(forwarded, build(OWN, SERVER)), to_b4(build(SERVER, HOST))
                cards.expect(*from_alice(build(HOST, SERVER)), layout=layout, inet=inet)
                cards.expect(*build(SERVER, OWN), layout=layout, access=access)


def test_sums_follow_reassembly(cards: Cards) -> None:
    up, down = udp(OWN, SERVER, DATA[:1401]), udp(SERVER, OWN, DATA[:1401], flags=0)
    with checking_sums(cards):
        for layout in SUMMED:
            cards.expect(*ipv6_fragments(tunnel(ALICE, up), 512)[::-1], layout=layout, inet=[forwarded(up)])
    for layout in SUMMED:
        cards.expect(*ipv4_fragments(down, 512)[::-1], layout=layout, access=to_b4([down]))


def test_a_true_sum_does_not_hide_a_wrong_checksum(cards: Cards) -> None:
    up, down = (echo(*ends)[:-1] + b"?" for ends in ((SHARED, SERVER[0], 1500), (SERVER[0], SHARED, 1500, 0)))
    for layout in SUMMED:
        with cards.aftr.counting({"down.bad-checksum": 1}):
            cards.expect(down, layout=layout)
    with checking_sums(cards):
        for layout in SUMMED:
            cards.expect(tunnel(ALICE, up), layout=layout)
    ktap.contains(cards.aftr.nft("list table ip test"), f"packets {len(SUMMED)} ")


def test_padding_is_cut_off(cards: Cards) -> None:
    up, down, padding = udp(OWN, SERVER, b"x"), udp(SERVER, OWN, b"x"), DATA[:17]
    sent = (tunnel(ALICE, up) + padding, down + padding)
    with checking_sums(cards):
        for layout in LAYOUTS:
            cards.expect(*sent, layout=layout, inet=[forwarded(up)], access=to_b4([down]))
    [stats] = cards.aftr.json("stats sd0")
    equal([stats[way]["bytes"] for way in ("upstream", "downstream")], [len(up) * len(LAYOUTS)] * 2)


def test_what_ip_refuses_is_not_forwarded(cards: Cards) -> None:
    up, down = tunnel(ALICE, udp(OWN, SERVER, DATA[:100])), udp(SERVER, OWN, DATA[:100])
    wrong_header = down[:11] + bytes([down[11] ^ 1]) + down[12:]
    with cards.aftr.counting({}):
        for layout in LAYOUTS:
            for side, packet in ((cards.access, up), (cards.inet, down)):
                side.card.deliver([(side.frame(packet, to="02:00:00:00:00:99"), layout)])
            cards.expect(up[:-1], down[:-1], wrong_header, layout=layout)


def test_a_capture_keeps_its_copy(cards: Cards) -> None:
    up, down = udp(OWN, SERVER, DATA[:333]), udp(SERVER, OWN, DATA[:333])
    for side, packet in ((cards.access, tunnel(ALICE, up)), (cards.inet, down)):
        with cards.aftr.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
            tap.bind((side.name, ETH_P_ALL))
            cards.deliver((packet, layout) for layout in LAYOUTS)
            frames = (frame for frame in iter(lambda: tap.recv(9000), None) if not frame[0] & 1)
            equal([next(frames) for _ in LAYOUTS], [side.frame(packet)] * len(LAYOUTS))
    equal(cards.collect(), ([forwarded(up)] * len(LAYOUTS), to_b4([down] * len(LAYOUTS))))


def test_lists_of_every_length(cards: Cards) -> None:
    """The lengths lie around those of GRO's lists, of batches and of polls."""
    with on_the_chosen_path(cards):
        for count, is_one_list in product((2, 7, 8, 9, 31, 32, 33, 63, 64, 65, 300), (False, True)):
            # Only GRO takes buffers that have no linear part.
            layouts = [layout for layout in LAYOUTS if layout.linear or not is_one_list]
            up, down = (
                [udp(*ends, DATA[n:][:50], ident=n) for n in range(count)]
                for ends in ((OWN, SERVER), (SERVER, OWN))
            )
            with cards.aftr.counting({"up": count, "down": count}):
                cards.deliver(zip(from_alice(up) + down, cycle(layouts)), is_one_list)
            equal(cards.collect(), (list(map(forwarded, up)), to_b4(down)))


def test_each_packet_of_a_list_has_its_own_row(cards: Cards) -> None:
    b4s = [f"2001:db8:{n:x}::b4" for n in range(0x100, 0x100 + 200)]
    ends = [(f"192.0.2.{n % 7 + 1}", 2000 + 100 * n) for n in range(len(b4s))]
    rows = list(zip(b4s, ends, strict=True))
    cards.aftr.load("".join(f"{b4},{address},{port}-{port + 9}\n" for b4, (address, port) in rows))
    random.Random(5).shuffle(rows)
    with on_the_chosen_path(cards):
        cards.expect(
            *(packet for b4, end in rows for packet in (tunnel(b4, udp(end, SERVER)), udp(SERVER, end))),
            inet=(forwarded(udp(end, SERVER)) for _, end in rows),
            access=(to_b4([udp(SERVER, end)], b4)[0] for b4, end in rows),
        )


def test_refused_packets_leave_the_rest_of_a_list_alone(cards: Cards) -> None:
    cards.aftr.set("error-rate 1000")
    sent: list[bytes] = []
    up, down = ([udp(*ends, ident=n) for n in range(30)] for ends in ((OWN, SERVER), (SERVER, BOBS)))
    expiring = udp(OWN, SERVER, ttl=1)
    for good_up, good_down in zip(up, down, strict=True):
        sent += [tunnel(STRANGER, good_up), tunnel(ALICE, good_up), tunnel(ALICE, expiring)]
        sent += [udp(SERVER, (SHARED, 9)), good_down]
    counted = ("up", "down", "up.unknown-b4", "up.ttl-expired", "error-sent", "down.no-owner")
    answer = Tunnelled(AFTR, ALICE, error(expiring, 11, 0), traffic_class=0xC0)
    with cards.aftr.counting(dict.fromkeys(counted, 30)):
        cards.expect(*sent, inet=map(forwarded, up), access=[answer] * 30 + to_b4(down, BOB))


def mixed_flow(source: End, destination: End, mss: int) -> list[bytes]:
    """One TCP flow, with packets between the ordinary ones that need more work."""
    kinds = [
        tcp(source, destination, DATA[:100], ACK | PSH),
        syn(source, destination, mss),
        tcp(source, destination, DATA[:100], ACK | PSH, options=b"\1" * 4),
        tcp(source, destination, DATA[:1500], ACK | PSH),
    ]
    chosen = random.Random(6).choices(kinds, (12, 1, 1, 1), k=200)
    return [changed(packet, 4, number.to_bytes(2)) for number, packet in enumerate(chosen)]


def test_an_upstream_flow_keeps_its_order_within_a_poll(cards: Cards) -> None:
    sent: list[bytes] = []
    for number, packet in enumerate(from_alice(mixed_flow(OWN, SERVER, 1460))):
        sent += ipv6_fragments(packet, 1024, number) if len(packet) > 1500 else [packet]
    for has_gro in (True, False):
        if not has_gro:
            cards.switch("gro", False)
        cards.expect(*sent, inet=map(forwarded, mixed_flow(OWN, SERVER, 1420)))


def test_a_downstream_flow_keeps_its_order_within_a_poll(cards: Cards) -> None:
    for has_gro in (True, False):
        if not has_gro:
            cards.switch("gro", False)
        inet, access = cards.exchange(*mixed_flow(SERVER, OWN, 1460))
        equal((inet, joined_ipv6(access)), ([], to_b4(mixed_flow(SERVER, OWN, 1420))))


def test_aggregates_of_pool_pages_stay_whole(cards: Cards) -> None:
    up, down = train(OWN, SERVER), train(SERVER, OWN)
    count = len(up) * len(LAYOUTS)
    with on_the_chosen_path(cards), cards.aftr.counting({"up": count, "down": count}):
        for layout in LAYOUTS:
            cards.expect(*from_alice(up), *down, layout=layout, inet=map(forwarded, up), access=to_b4(down))
            # GRO chains the buffers of a copying driver, and the card cannot send such a chain.
            if layout.is_head_pooled or not layout.linear:
                equal((layout, cards.inet.segments, cards.access.segments), (layout, [5] * 5, [5] * 5))


def test_aggregates_for_a_card_without_offloads(cards: Cards) -> None:
    cards.switch("tx", False)
    up, down = train(OWN, SERVER), train(SERVER, OWN)
    with on_the_chosen_path(cards):
        for layout in LAYOUTS:
            cards.expect(*from_alice(up), *down, layout=layout, inet=map(forwarded, up), access=to_b4(down))
            equal(cards.inet.segments + cards.access.segments, [1] * 10)


def test_a_waiting_fragment_keeps_its_pool_pages(cards: Cards) -> None:
    """Meanwhile the pool's other pages are used again, and then the pool is destroyed."""
    packet = udp(OWN, SERVER, DATA[:1400])
    first, last = ipv6_fragments(tunnel(ALICE, packet), 1024)
    cards.expect(first, layout=SPLIT)
    for _ in range(10):
        passes_both_ways(cards, SPLIT)
    cards.aftr.sysctl({"ipv6.conf.v6.keep_addr_on_down": 1})
    cards.aftr.ip(f"""link set v6 down
        link set v6 up
        neighbour replace {PEER_V6} lladdr {PEER_MAC} dev v6 nud permanent
        route replace ::/0 via {PEER_V6}""")
    cards.expect(last, layout=SPLIT, inet=[forwarded(packet)])


def test_vlans_and_bonds(cards: Cards) -> None:
    up, down = train(OWN, SERVER), train(SERVER, OWN)
    for is_bonded, vlan in ((False, 7), (True, 0), (True, 7)):
        stacked = Cards(cards.cleanup, f"stacked{is_bonded:d}{vlan}", is_bonded, vlan)
        stacked.reset()
        with on_the_chosen_path(stacked):
            for layout in LAYOUTS:
                passes_both_ways(stacked, layout)
                stacked.expect(
                    *from_alice(up), *down, layout=layout, inet=map(forwarded, up), access=to_b4(down)
                )


def test_the_benchmark_notices_wrong_and_lost_packets(cards: Cards) -> None:
    """The generator counts what its own card sends, so here the B4s lie behind the same card."""
    route = "2001:db8:1::/48 via fd01::2 dev v4 onlink"
    cards.aftr.ip(f"neighbour replace fd01::2 lladdr {PEER_MAC} dev v4 nud permanent\nroute add {route}")
    cards.cleanup.callback(cards.aftr.ip, f"route del {route}")

    def generate(b4: str, port: int) -> tuple[int, int, int]:
        numbers = (int.from_bytes(part) for part in (packed(b4)[4:8], packed(SHARED), packed(SERVER[0])))
        traffic = nic.Traffic(AFTR, b4, nic.TUNNELLED, (50, 1400))
        outcome = cards.inet.card.generate(traffic, nic.flow(*numbers, port) * 100)
        return outcome.packets, outcome.samples, outcome.wrong

    equal(generate(ALICE, 1500), (100, 2, 0))
    equal(generate(BOB, 1500), (100, 2, 2))
    equal(generate(ALICE, 9), (0, 0, 0))


ktap.main(Cards)
