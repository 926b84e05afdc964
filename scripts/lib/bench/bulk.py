# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Bulk TCP between real sockets. The ends send segments, which the router merges with GRO.

subscriber (ip6tnl) --- router --- server
"""

import socket
import time
from contextlib import ExitStack
from threading import Thread

from lib.namespace import Namespace
from rates import Bench
from results import record
from subjects import AFTR, SERVER, Ip6tnl, Router, Sdaftr
from tables import dotted

CHUNK, SEGMENT = 1 << 20, 1448


def connect(stack: ExitStack, router: Router) -> tuple[socket.socket, socket.socket]:
    b4, address = socket.inet_ntop(socket.AF_INET6, router.b4(0)), dotted(router.table.address(0))
    subscriber, server = (Namespace(stack, f"{router.port}-{role}") for role in ("subscriber", "server"))
    router.host.ip(f"""link add access mtu 1540 up type veth peer eth0 mtu 1540 netns {subscriber.name}
        link add inet up type veth peer eth0 netns {server.name}
        address add fd01::1/64 dev access
        address add 203.0.113.1/24 dev inet
        route add 2001:db8::/32 via fd01::2""")
    server.ip(f"link set eth0 up\naddress add {SERVER}/24 dev eth0\nroute add default via 203.0.113.1")
    subscriber.ip(f"""link set eth0 up
        address add fd01::2/64 dev eth0
        address add {b4}/128 dev eth0
        route add default via fd01::1
        link add b4 mtu 1500 up type ip6tnl mode ipip6 local {b4} remote {AFTR} encaplimit none
        address add {address}/32 dev b4
        route add 0.0.0.0/0 dev b4""")
    for end, device in ((subscriber, "access"), (server, "inet")):
        end.run("ethtool", "-K", "eth0", "tso", "off")
        router.host.run("ethtool", "-K", device, "gro", "on")

    listener, client = stack.enter_context(server.socket()), stack.enter_context(subscriber.socket())
    listener.bind((SERVER, 80))
    listener.listen()
    client.bind((address, router.table.port(0, 0)))
    client.connect((SERVER, 80))
    return client, stack.enter_context(listener.accept()[0])


def transfer(sender: socket.socket, receiver: socket.socket, chunks: int) -> float:
    """Nanoseconds for each segment's worth, with the work of both ends."""
    data, left = bytes(CHUNK), chunks * CHUNK
    buffer = bytearray(CHUNK)

    def send() -> None:
        for _ in range(chunks):
            sender.sendall(data)

    sending, start = Thread(target=send), time.monotonic_ns()
    sending.start()
    while left:
        received = receiver.recv_into(buffer, CHUNK, socket.MSG_TRUNC)
        assert received, "the connection ended"
        left -= received
    sending.join()
    return (time.monotonic_ns() - start) / (chunks * CHUNK / SEGMENT)


def bulk(bench: Bench) -> None:
    chunks = max(bench.packets // 1000, 1)
    with ExitStack() as stack:
        routers = bench.routers(stack, bench.plan.ordinary[0], Ip6tnl, Sdaftr)
        connections = [connect(stack, router) for router in routers]
        for direction, order in (("down", -1), ("up", 1)):
            pairs = [connection[::order] for connection in connections]
            rounds = [[transfer(a, b, chunks) for a, b in pairs] for _ in range(bench.rounds + 1)]
            for router, samples in zip(routers, zip(*rounds[1:], strict=True), strict=True):
                record("bulk TCP", router.name, samples, direction=direction, size="1500")
