# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Flows of real sockets that keep exchanging data with an echo server, and hash it at each end."""

import hashlib
import random
import resource
import selectors
import socket
import time
from concurrent.futures import ThreadPoolExecutor

from .cpe import SERVER
from .ktap import TIMEOUT_SECONDS, equal, wait_for

PIECE_SIZE = 200
# A datagram that may have been lost is sent again after so many seconds.
PATIENCE = 3
MAX_SECONDS = 10 * TIMEOUT_SECONDS


class Flow:
    """Its client sends a piece, and the next when the server has returned that."""

    def __init__(self, client, server):
        self.client, self.server, self.piece, self.missing, self.last = client, server, b"", 0, b""
        self.is_udp, self.source = client.type == socket.SOCK_DGRAM, None
        self.sent, self.served, self.returned = (hashlib.sha1() for _ in range(3))

    def send(self):
        self.piece, self.missing = random.randbytes(PIECE_SIZE), PIECE_SIZE
        self.sent.update(self.piece)
        self.client.send(self.piece)

    def serve(self):
        data, source = self.server.recvfrom(2 * PIECE_SIZE)
        assert data, "a connection has ended"
        if not self.is_udp:
            self.served.update(data)
            return self.server.send(data)
        self.source = self.source or source
        equal(source, self.source)
        if data != self.last:
            self.served.update(data)
        self.last = data
        return self.server.sendto(data, source)

    def receive(self):
        data = self.client.recv(2 * PIECE_SIZE)
        if not self.is_udp or (self.missing and data == self.piece):
            self.returned.update(data)
            self.missing -= len(data)


class LiveFlows:
    """Half of each host's flows are TCP, and half UDP. They go on in rounds, in a thread."""

    def __init__(self, stack, network, hosts, count):
        resource.setrlimit(resource.RLIMIT_NOFILE, (4 * count + 100,) * 2)
        self.flows, self.selector = [], stack.enter_context(selectors.DefaultSelector())
        for host in hosts * (count // len(hosts) // 2):
            client, server, _ = stack.enter_context(network.connection(host))
            self.add(client, server)
            client, server = (
                stack.enter_context(end.socket(kind=socket.SOCK_DGRAM)) for end in (host, network.server)
            )
            server.bind((SERVER, 0))
            client.connect(server.getsockname())
            self.add(client, server)
        self.rounds, self.may_lose, self.repeats, self.is_over = 0, False, 0, False
        self.running = stack.enter_context(ThreadPoolExecutor()).submit(self.run)
        stack.callback(setattr, self, "is_over", True)

    def add(self, client, server):
        self.flows.append(flow := Flow(client, server))
        self.selector.register(client, selectors.EVENT_READ, flow.receive)
        self.selector.register(server, selectors.EVENT_READ, flow.serve)

    def run(self):
        end = time.monotonic() + MAX_SECONDS
        while not self.is_over and time.monotonic() < end:
            for flow in self.flows:
                flow.send()
            deadline = time.monotonic() + TIMEOUT_SECONDS
            while waiting := [flow for flow in self.flows if flow.missing]:
                assert time.monotonic() < deadline, f"{len(waiting)} flows have stopped"
                events = self.selector.select(PATIENCE)
                for key, _ in events:
                    key.data()
                for flow in waiting if self.may_lose and not events else ():
                    if flow.is_udp:
                        flow.client.send(flow.piece)
                        self.repeats += 1
            self.rounds += 1

    def wait_for_a_round(self):
        """Waits until every flow has exchanged a piece that it had not begun before."""
        goal = self.rounds + 2
        wait_for("a round", lambda: self.running.done() or self.rounds >= goal, 3 * TIMEOUT_SECONDS)
        assert not self.running.done(), self.running.result()

    def finish(self):
        self.is_over = True
        self.running.result()
        equal([f for f in self.flows if not f.sent.digest() == f.served.digest() == f.returned.digest()], [])
