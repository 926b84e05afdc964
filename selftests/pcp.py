#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""PCP and NAT-PMP on the AFTR, packet by packet."""

import socket
import struct

from lib import ktap, packets, pcp
from lib.aftr import AFTR
from lib.daemon import Daemon, scratch
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, POOLED, NatWire, syn
from lib.packets import payload_of, tcp, udp
from lib.pcp import PREFER_FAILURE, TCP, Response, port_set, remote_filter, third_party
from lib.peers import Capture
from lib.wire import ALICE, BOB, INSIDE, SERVER, SHARED, STRANGER, error, tunnel

CLIENT, OTHER_SERVER = HOST[0], ("203.0.113.77", 443)
SERVICE = (INSIDE, pcp.PORT)


class PcpWire(NatWire):
    def __init__(self, stack):
        super().__init__(stack)
        self.capture = Capture(stack, self.wire, "access")
        self.config = scratch(stack) / "sdaftr.toml"
        self.config.write_text(f"""history.path = "off"
            [device.sd0]
            local = "{AFTR}"
            mode = "compat"
            routes = ["192.0.2.0/24"]
            pcp = {{ min-lifetime = 1, max-lifetime = 7200 }}""")
        self.daemon = Daemon(stack, self.aftr, self.config)

    def reset(self):
        super().reset()
        self.daemon.stop()
        self.daemon.start()

    def ask(self, message, b4=ALICE, host=HOST):
        """The next response, which must go back the way that the request came."""
        self.send(tunnel(b4, udp(host, SERVICE, message)))
        packet = self.next_from_aftr()
        equal(
            (packet[8:40], packet[52:64]),
            (packets.packed(AFTR) + packets.packed(b4), udp(SERVICE, host)[12:24]),
        )
        return payload_of(packet[40:])[8:]

    def next_from_aftr(self):
        while (received := self.access.socket.recvfrom(2000))[1][2] != socket.PACKET_HOST:
            pass
        return received[0]

    def map(self, port=HOST[1], *options, b4=ALICE, host=HOST, result=0, **fields):
        response = Response.parse(self.ask(pcp.request(host[0], port, *options, **fields), b4, host))
        equal(response.result, result)
        return response

    def epoch(self, b4=ALICE):
        return Response.parse(self.ask(pcp.announce(CLIENT), b4)).epoch


def test_map_renew_and_delete(wire):
    granted = wire.map(suggested=("0.0.0.0", 1234), lifetime=100_000)
    equal((granted.public, granted.lifetime), ((SHARED, 1234), 7200))
    wire.receives(ALICE, granted.public)
    contains(
        wire.aftr.sdaftr("nat show sd0 kind requested").stdout, "5000 -> 192.0.2.1:1234 requested", " s left"
    )
    equal(wire.map(suggested=(SHARED, 1999)).public, granted.public)
    for lifetime in (600, 0):
        assert 590 < wire.map(nonce=bytes(12), lifetime=lifetime, result=2).lifetime <= 600
    wire.receives(ALICE, granted.public)
    for _ in ("the mapping", "nothing"):
        equal(wire.map(lifetime=0).lifetime, 0)
    equal(wire.mappings(), [])


def test_a_mapping_that_traffic_made_keeps_its_port_and_stays(wire):
    public = wire.sends(ALICE)
    wire.map(lifetime=0, result=2)
    equal(wire.map(suggested=(SHARED, 1000)).public, public)
    wire.map(lifetime=0)
    wire.receives(ALICE, public)

    wire.aftr.sdaftr(f"reserve add sd0 {ALICE} tcp {SHARED} 1080 to {CLIENT}:80")
    equal(wire.map(80, protocol=TCP)[1::2], (2**32 - 1, (SHARED, 1080)))
    wire.map(80, protocol=TCP, lifetime=0, result=2)


def test_a_deleted_tcp_mapping_keeps_its_connections_and_takes_no_more(wire):
    public = wire.map(protocol=TCP).public
    wire.receives(ALICE, public, build=syn)
    wire.sends(ALICE, build=lambda *ends: tcp(*ends, tcp_flags=packets.SYN | packets.ACK))
    equal(wire.aftr.json("nat show sd0")[0]["peers"], 0)
    wire.sends(ALICE, build=tcp)
    wire.map(protocol=TCP, lifetime=0)
    wire.receives(ALICE, public, build=tcp)
    wire.drops("down.filtered", syn(OTHER_SERVER, public))


def test_subscribers_with_the_same_host_stay_apart(wire):
    alice, bob = wire.map().public, wire.map(b4=BOB).public
    assert alice[1] in range(1000, 2000) and bob[1] in range(2000, 3000), (alice, bob)
    wire.map(6000, PREFER_FAILURE, b4=BOB, suggested=(SHARED, 1500), result=11)
    wire.map(6000, PREFER_FAILURE, suggested=alice, result=11)
    equal(
        wire.map(6000, PREFER_FAILURE, suggested=(SHARED, 1001 if alice[1] == 1000 else 1000)).options,
        PREFER_FAILURE,
    )
    wire.map(0, b4=BOB, protocol=0, lifetime=0)
    wire.receives(ALICE, alice)
    equal(wire.mappings(f"subscriber {BOB}"), [])


def test_filters(wire):
    wire.aftr.set("filtering address-dependent")
    public = wire.map().public
    wire.receives(ALICE, public, sender=OTHER_SERVER)
    only = remote_filter("203.0.113.8", 30, 443)
    equal(wire.map(HOST[1], only).options, only)
    wire.map()
    wire.receives(ALICE, public)
    wire.drops("down.filtered", udp(OTHER_SERVER, public), udp((SERVER[0], 444), public))
    wire.map(HOST[1], *(remote_filter(f"198.18.0.{n}") for n in range(8)), result=13)
    wire.map(HOST[1], remote_filter("0.0.0.0", 0), remote_filter(OTHER_SERVER[0]))
    wire.receives(ALICE, public, sender=OTHER_SERVER)
    wire.drops("down.filtered", udp(SERVER, public))


def test_third_party_is_for_the_subscribers_own_hosts(wire):
    b4 = ("192.0.0.2", 4000)
    wire.receives(ALICE, wire.map(HOST[1], third_party(CLIENT), host=b4).public)
    for host, result in ((SERVER[0], 2), ("192.0.2.3", 2), (INSIDE, 2), (BOB, 2), (b4[0], 3)):
        wire.map(80, third_party(host), host=b4, result=result)
    equal(wire.mappings(), [HOST])


def test_over_ipv6_only_a_b4_is_answered(wire):
    def ask(source, message):
        datagram = struct.pack("!4H", 4000, pcp.PORT, 8 + len(message), 0) + message
        pseudo_header = packets.packed(source) + packets.packed(AFTR) + struct.pack("!II", len(datagram), 17)
        wire.send(packets.ipv6(source, AFTR, 17, packets.with_checksum(datagram, 6, pseudo_header)))

    def response():
        packet = wire.next_from_aftr()
        return socket.inet_ntop(socket.AF_INET6, packet[24:40]), Response.parse(packet[48:])

    ask(STRANGER, pcp.announce(STRANGER))
    ask(STRANGER, b"\x09\0")
    ask(ALICE, pcp.request(ALICE, HOST[1], third_party(CLIENT)))
    to, granted = response()
    equal((to, granted.result), (ALICE, 0))
    wire.receives(ALICE, granted.public)

    neighbour = ALICE.replace("b4", "99")
    wire.aftr.load(f"{ALICE}/56,{SHARED},1000-1999")
    ask(neighbour, pcp.request(neighbour, 80))
    equal(response()[1].result, 2)


def test_nothing_answers_the_internet_or_a_stranger(wire):
    message = pcp.announce(SERVER[0])
    wire.aftr.ip(f"route add {INSIDE} dev sd0")
    wire.drops("down.no-owner", udp(SERVER, SERVICE, message), udp(SERVER, (SHARED, pcp.PORT), message))
    wire.drops("up.unknown-b4", tunnel(STRANGER, udp(HOST, SERVICE, message)))
    damaged = udp(HOST, SERVICE, pcp.announce(CLIENT))[:-1] + b"\xff"
    wire.drops("up.bad-checksum", tunnel(ALICE, damaged))


def test_peer_holds_a_mapping_and_opens_nothing(wire):
    wire.aftr.set("udp-timeout 1 filtering address-dependent")
    public = wire.map(peer=SERVER, suggested=(SHARED, 1111)).public
    equal(public, (SHARED, 1111))
    wire.map(6000, peer=SERVER, suggested=public, result=11)
    assert wire.map(peer=SERVER, lifetime=5).lifetime > 500
    wire.sends(ALICE, (CLIENT, 7000))
    wait_for("the other mapping to end", lambda: wire.mappings() == [HOST])
    wire.receives(ALICE, public)
    wire.drops("down.filtered", udp(OTHER_SERVER, public))


def test_peer_outlasts_a_map(wire):
    public = wire.map().public
    wire.map(peer=SERVER)
    wire.map(lifetime=0)
    wire.receives(ALICE, public)


def test_port_sets(wire):
    granted = wire.map(5001, port_set(20, 5001, parity=True))
    equal((granted.options, granted.public[1] % 2), (port_set(20, 5001, parity=True), 1))
    wire.receives(ALICE, (SHARED, granted.public[1] + 19), (CLIENT, 5020))
    equal(wire.map(5005).public, (SHARED, granted.public[1] + 4))
    equal(wire.map(9000, port_set(0xFFFF, 9000), b4=BOB).options, port_set(128, 9000))
    wire.map(5001, port_set(20, 5001), lifetime=0)
    equal(wire.mappings(f"subscriber {ALICE}"), [])

    wire.aftr.set("mode strict")
    wire.map(host=("192.0.0.2", 4000), result=2)
    learned = wire.map(1, port_set(0xFFFF, 1), protocol=0, host=("192.0.0.2", 4000))
    equal((learned.public, learned.options), ((SHARED, 1000), port_set(1000, 1000)))


def test_bad_requests_get_their_code_and_change_nothing(wire):
    good = pcp.request(CLIENT, 80)
    for result, messages in {
        1: [b"\1" + good[1:], b"\3\0"],
        3: [
            good[:-4],
            good + b"\0",
            good + bytes(1200),
            pcp.request(CLIENT, 80, protocol=0),
            pcp.request(CLIENT, 80, PREFER_FAILURE, peer=SERVER),
            pcp.request(CLIENT, 0, peer=SERVER),
        ],
        4: [pcp.announce(CLIENT, 9)],
        5: [good + pcp.option(99)],
        6: [
            good + PREFER_FAILURE,
            good + b"\1\0\0\x10",
            good + third_party("10.0.0.3") * 2,
            good + port_set(0, 80),
            good + remote_filter(SERVER[0], 33),
        ],
        9: [pcp.request(CLIENT, 80, protocol=132), pcp.request(CLIENT, 0)],
        12: [pcp.request("10.0.0.9", 80)],
    }.items():
        equal(
            [Response.parse(wire.ask(message))[:2] for message in messages], [(result, 1800)] * len(messages)
        )
    for silent in (b"", b"\2", good[:20], b"\2\x81" + good[2:], b"\0\x80", b"\0\1\0"):
        wire.send(tunnel(ALICE, udp(HOST, SERVICE, silent)))
    equal(wire.mappings(), [])
    equal(wire.map(80, pcp.option(200, b"ignored")).options, b"")


def test_nat_pmp(wire):
    equal(wire.ask(b"\0\0")[:4] + wire.ask(b"\0\0")[8:], b"\0\x80\0\0" + packets.packed(SHARED))
    equal(
        struct.unpack("!xBH4xHHI", wire.ask(pcp.natpmp_map(1, HOST[1], 1500))), (129, 0, HOST[1], 1500, 600)
    )
    wire.receives(ALICE, (SHARED, 1500))
    other = ("10.0.0.3", 4000)
    assert wire.ask(pcp.natpmp_map(2, 80, 1500), host=other)[10:12] != (1500).to_bytes(2)
    equal(wire.ask(pcp.natpmp_map(2, 80, 1500))[10:12], (1500).to_bytes(2))
    equal(wire.ask(pcp.natpmp_map(2, 0, lifetime=0))[2:4], bytes(2))
    equal(sorted(wire.mappings()), [HOST, (other[0], 80)])
    equal(wire.ask(b"\0\x09\0\0more"), b"\0\x89\0\5more")


def test_the_pool_and_the_quota_of_a_prefix(wire):
    first, second = "2001:db8:100::1", "2001:db8:100::2"
    wire.add_pool("max-leases 2")
    equal(wire.ask(b"\0\0", first)[8:], packets.packed(POOLED))
    public = wire.map(b4=first).public
    wire.map(81, b4=second)
    equal(wire.map(82, b4=second, result=10).lifetime, 30)
    equal(wire.ask(pcp.natpmp_map(1, 82), second)[3], 4)
    wire.receives(second, public)
    wire.map(81, b4=second, lifetime=0)
    wire.map(82, b4=second)
    wire.map()

    wire.aftr.set("request-rate 1")
    wire.exchange(*[tunnel(BOB, udp(HOST, SERVICE, b""))] * 10)
    assert wire.aftr.counters()["up.request-rate"] >= 3


def test_mappings_expire_in_the_module_and_outlive_the_daemon(wire):
    public = wire.map().public
    wire.map(81, lifetime=2)
    before = wait_for("some epoch", lambda: wire.epoch() > 2 and wire.epoch())
    wire.daemon.stop()
    unserved = udp(HOST, SERVICE, pcp.announce(CLIENT))
    wire.answers(ALICE, unserved, error(unserved, 3, 3))
    wait_for("the short one to end", lambda: wire.mappings() == [HOST])
    wire.daemon.start()
    wire.receives(ALICE, public)
    wire.map(nonce=bytes(12), result=2)
    assert wire.epoch() >= before

    wire.sends(BOB)
    wire.aftr.sdaftr("nat flush sd0")
    assert wire.epoch() < before <= wire.epoch(BOB)


def test_tshark_decodes_the_responses(wire):
    rows = wire.capture.decode(
        "udp.srcport == 5351 && !icmp && (portcontrol.result_code == 0 || nat-pmp.result_code == 0)",
        "portcontrol.opcode",
        "nat-pmp.opcode",
        "portcontrol.option.code",
    )
    equal(
        {row[:2] for row in rows},
        {("0", ""), ("1", ""), ("2", ""), ("", "128"), ("", "129"), ("", "130")},
    )
    assert {"1", "2", "3", "130"} <= {code for *_, code in rows}


ktap.main(PcpWire)
