#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The "port restricted" message, the probe that asks for it, and their rate limits."""

import time

from lib import ktap
from lib.ktap import equal
from lib.packets import (
    TCP,
    tcp,
    udp,
)
from lib.wire import (
    ALICE,
    BOB,
    CAROL,
    INSIDE,
    SERVER,
    SHARED,
    TABLE,
    WHOLE,
    Wire,
    error,
    port_restricted,
    tunnel,
)

STRAY = udp((SHARED, 999), SERVER)


def probe(source=SHARED, build=udp):
    return build((source, 0), (INSIDE, 0))


def told(wire, source, first, last, b4=ALICE):
    wire.answers(b4, probe(source), port_restricted(probe(source), first, last))


def timed_answers(wire, sent):
    start = time.monotonic()
    answers = len(wire.exchange(*sent).access)
    return answers, time.monotonic() - start + 0.1


def test_the_message_byte_for_byte(wire):
    question = bytes.fromhex("4500001c 00000000 4011f8ce c0000201 c0000001 00000000 00087ddb")
    header = bytes.fromhex("45c00038 00004000 4001b802 c0000001 c0000201")
    with wire.aftr.counting({"probe-answered": 1}):
        wire.answers(ALICE, question, header + bytes.fromhex("fd117953 03e807cf") + question)


def test_the_quote_is_the_header_and_eight_bytes(wire):
    packet = tcp((SHARED, 2000), SERVER, bytes(500), options=b"\1" * 12)
    [answer] = wire.exchange(tunnel(ALICE, packet)).access
    equal((answer.payload[20:22], answer.payload[28:]), (bytes([253, TCP]), packet[:40]))


def test_a_probe_comes_from_the_public_address_or_the_b4_block(wire):
    with wire.aftr.counting({"probe-answered": 4}):
        for source in (SHARED, "192.0.0.2", "192.0.0.7"):
            told(wire, source, 2000, 2999, BOB)
        wire.answers(BOB, probe(build=tcp), port_restricted(probe(build=tcp), 2000, 2999))
    with wire.aftr.counting({"up.wrong-source": 2, "error-sent": 2}):
        for source in ("192.0.0.8", WHOLE):
            wire.answers(BOB, probe(source), error(probe(source), 3, 13))


def test_a_probe_comes_before_other_checks(wire):
    wire.aftr.load(f"{ALICE},{SHARED},0-999,,2001:db8:aaaa::2")
    packet = udp((SHARED, 0), (INSIDE, 0), ttl=1, options=bytes([131, 3, 4, 0]))
    wire.answers(ALICE, packet, port_restricted(packet, 0, 999))


def test_a_whole_address_is_unrestricted(wire):
    told(wire, WHOLE, 0, 65535, CAROL)


def test_the_widest_run_is_named(wire):
    for sets, first, last in [
        (["psid=52/8/6"], 1232, 1235),
        (["mask=0x1400/0x0400"], 1024, 2047),
        (["1000-1099", "5000-5999", "7000-7099"], 5000, 5999),
        (["1000-1999", "psid=125/12", "5000-6010"], 1000, 2015),
    ]:
        wire.aftr.load("".join(f"{ALICE},{SHARED},{ports}\n" for ports in sets) + f"{BOB},{SHARED},2048-2100")
        told(wire, SHARED, first, last)


def test_a_b4_with_several_addresses(wire):
    wire.aftr.load(f"{ALICE},192.0.2.9,5000-9999\n{ALICE},{SHARED},1000-1999")
    told(wire, "192.0.2.9", 5000, 9999)
    told(wire, SHARED, 1000, 1999)
    told(wire, "192.0.0.2", 1000, 1999)


def test_the_type_can_be_set(wire):
    wire.aftr.set("icmp-type 254")
    wire.answers(ALICE, STRAY, port_restricted(STRAY, 1000, 1999, 254))


def test_a_noisy_subscriber_starves_nobody(wire):
    wire.aftr.set("error-rate 1 device-error-rate 4")
    answers, seconds = timed_answers(wire, [tunnel(ALICE, STRAY)] * 300)
    assert 5 <= answers <= 5 + seconds, answers
    equal(
        wire.aftr.counters(),
        {"up.port-restricted": 300, "error-sent": answers, "answer-rate-limited": 300 - answers},
    )
    told(wire, SHARED, 1000, 1999)
    answers, seconds = timed_answers(wire, [tunnel(ALICE, probe())] * 300)
    assert 4 <= answers <= 5 + seconds, answers
    told(wire, SHARED, 2000, 2999, BOB)
    wire.answers(BOB, STRAY, port_restricted(STRAY, 2000, 2999))


def test_the_device_has_a_limit_that_spares_probes(wire):
    crowd = [f"2001:db8::{n + 1:x}" for n in range(100)]
    wire.aftr.load(TABLE + "".join(f"{b4},{SHARED},{10000 + n}-{10000 + n}\n" for n, b4 in enumerate(crowd)))
    wire.aftr.set("device-error-rate 2")
    answers, seconds = timed_answers(wire, [tunnel(b4, STRAY) for b4 in crowd])
    assert 10 <= answers <= 10 + 2 * seconds, answers
    told(wire, SHARED, 1000, 1999)


def test_an_answer_without_a_route_is_counted(wire):
    wire.change(wire.aftr, f"route add unreachable {ALICE}", f"route del unreachable {ALICE}")
    with wire.aftr.counting({"answer-failed": 1, "up.unanswered": 1}):
        wire.expect(tunnel(ALICE, probe()))


ktap.main(Wire)
