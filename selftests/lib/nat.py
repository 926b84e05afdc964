# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A wire whose AFTR translates, and the events that it sends."""

import json
import select
import socket
from functools import partial

from .aftr import AFTR
from .ktap import TIMEOUT_SECONDS, contains, equal
from .packets import ACK, ICMP, SYN, Tunnelled, echo, forwarded, payload_of, tcp, udp
from .wire import SERVER, TABLE, Wire, error, tunnel

HOST = ("10.0.0.2", 5000)
POOLED, ALLOWED = "192.0.2.128", "2001:db8:100::/40"


def syn(source, destination, **header):
    return tcp(source, destination, tcp_flags=SYN, **header)


def ping(source, destination, **header):
    return echo(source[0], destination[0], source[1], **header)


def pong(source, destination, **header):
    return echo(source[0], destination[0], destination[1], kind=0, **header)


def source_of(packet):
    at = 4 if packet[9] == ICMP else 0
    return socket.inet_ntoa(packet[12:16]), int.from_bytes(payload_of(packet)[at : at + 2])


class Monitor:
    def __init__(self, stack, namespace, *words):
        self.process = namespace.start(stack, "sdaftr", *words, bufsize=0, text=False)
        contains(self.line(), "listening")

    def line(self):
        assert select.select([self.process.stdout], [], [], TIMEOUT_SECONDS)[0], "no event came"
        return self.process.stdout.readline().decode()

    def event(self):
        """The next event of a monitor with -j, without its time and device."""
        event = json.loads(self.line())
        del event["time"], event["device"]
        return event


class NatWire(Wire):
    def reset(self):
        self.aftr.make_device(TABLE, "mode compat")
        self.exchange_raw()

    def add_pool(self, options="", prefix=f"{POOLED}/32"):
        if options:
            self.aftr.set(options)
        self.aftr.sdaftr(f"allow add sd0 {ALLOWED}")
        self.aftr.sdaftr(f"pool add sd0 {prefix}")

    def monitor(self):
        return Monitor(self.cleanup, self.aftr, "-j", "monitor")

    def sends_from_many(self, b4, count):
        """One datagram from each of as many /56 prefixes around that B4."""
        packet = tunnel(b4, udp(HOST, SERVER))
        with self.deaf():
            for number in range(count):
                self.send(packet[:13] + number.to_bytes(2) + packet[15:])

    def sends(self, b4, source=HOST, build=udp, to=SERVER):
        """The packet must leave with nothing but its source changed. Returns that."""
        [packet], access = self.exchange(tunnel(b4, build(source, to)))
        equal((packet, access), (forwarded(build(source_of(packet), to)), []))
        return source_of(packet)

    def receives(self, b4, outside, inside=HOST, build=udp, sender=SERVER):
        self.expect(build(sender, outside), access=[Tunnelled(AFTR, b4, forwarded(build(sender, inside)))])

    def connects(self, b4, source=HOST, to=SERVER):
        """A TCP handshake. Returns the public end."""
        public = self.sends(b4, source, syn, to)
        self.receives(b4, public, source, partial(tcp, tcp_flags=SYN | ACK), to)
        equal(self.sends(b4, source, tcp, to), public)
        return public

    def state(self):
        """The mappings and the blocks, without their timers and their traffic."""
        varying = ("idle_seconds", "lifetime_seconds", "upstream", "downstream")
        listed = self.aftr.json("nat show sd0") + self.aftr.json("pool blocks sd0")
        return sorted(str({k: v for k, v in item.items() if k not in varying}) for item in listed)

    def is_out_of(self, counter, b4, packet):
        """A limit must refuse the packet, and tell its sender."""
        with self.aftr.counting({counter: 1, "error-sent": 1}):
            self.answers(b4, packet, error(packet, 3, 1))

    def mappings(self, words=""):
        return [(m["inside_ipv4"], m["inside_port"]) for m in self.aftr.json(f"nat show sd0 {words}")]

    def refuses(self, words, status, *cause):
        contains(self.aftr.sdaftr(words, status=status).stderr, *cause)
