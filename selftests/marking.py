#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""DSCP, ECN, flow labels, and spreading over CPUs."""

import re

from lib import ktap
from lib.ktap import Skip, equal, wait_for
from lib.packets import (
    tcp,
    udp,
)
from lib.wire import (
    ALICE,
    SERVER,
    SHARED,
    Wire,
    tunnel,
)

OWN = (SHARED, 1500)
NOT_ECT, ECT1, ECT0, CE = range(4)
EF, AF11 = 0xB8, 0x28


def test_the_tos_is_copied_into_the_tunnel(wire):
    for tos in (EF, AF11 | ECT0, ECT1, CE, 0xFF):
        wire.passes_down(udp(SERVER, OWN, tos=tos), ALICE)


def test_the_dscp_is_carried_out_of_the_tunnel(wire):
    for outer, inner, result in ((EF, EF, EF), (EF, 0, EF), (AF11, EF | ECT0, AF11 | ECT0), (0, EF, EF)):
        sent = tunnel(ALICE, udp(OWN, SERVER, tos=inner), traffic_class=outer)
        wire.expect(sent, inet=[udp(OWN, SERVER, tos=result, ttl=63)])


def test_ecn_follows_rfc_6040(wire):
    results = {
        NOT_ECT: (NOT_ECT, NOT_ECT, NOT_ECT, None),
        ECT0: (ECT0, ECT0, ECT1, CE),
        ECT1: (ECT1, ECT1, ECT1, CE),
        CE: (CE, CE, CE, CE),
    }
    with wire.aftr.counting({"up": 15, "up.congestion": 1}):
        for inner, row in results.items():
            for outer, result in zip((NOT_ECT, ECT0, ECT1, CE), row, strict=True):
                sent = tunnel(ALICE, udp(OWN, SERVER, tos=inner), traffic_class=outer)
                wire.expect(sent, inet=[] if result is None else [udp(OWN, SERVER, tos=result, ttl=63)])


def test_the_flow_label_follows_the_inner_flow(wire):
    def labels(packets):
        return [int.from_bytes(packet[:4]) & 0xFFFFF for packet in wire.exchange_raw(*packets).access]

    [label] = set(labels(tcp(SERVER, OWN, bytes(size), sequence=size) for size in (0, 1, 1400, 3000)))
    assert label != 0
    for flows in (
        [udp(SERVER, (SHARED, 1000 + n)) for n in range(64)],
        [udp((SERVER[0], n), OWN) for n in range(64)],
        [udp((f"203.0.113.{n}", 443), OWN) for n in range(64)],
    ):
        assert len(set(labels(flows))) > 60


def test_one_b4_spreads_over_cpus(wire):
    if len(wire.cpus) < 2:
        raise Skip("needs two CPUs")
    cpus = wire.cpus[:2]
    mask = f"echo {1 << cpus[0] | 1 << cpus[1]:x} >/sys/class/net/sd0/queues/rx-0/rps_cpus"
    wire.aftr.run_with_sysfs(mask)
    # The fast path would keep the packets on one CPU, so it must stand aside.
    wire.aftr.start_fast_path()
    ktap.contains(wire.aftr.sdaftr("link show sd0").stdout, "RPS")
    rules = "".join(f"meta cpu {cpu} counter drop; " for cpu in cpus)
    wire.firewall(f"chain through {{ type filter hook forward priority filter; {rules} }}")
    wire.expect(*(tunnel(ALICE, udp((SHARED, 1000 + n), SERVER)) for n in range(200)))

    def counts():
        return [int(count) for count in re.findall(r"packets (\d+)", wire.aftr.nft("list ruleset"))]

    wait_for("all packets", lambda: sum(counts()) == 200)
    equal([count > 50 for count in counts()], [True, True])


ktap.main(Wire)
