# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Bulk TCP between real sockets. The ends send segments, which the router merges with GRO.

subscriber (ip6tnl) --- router --- server
"""

import socket
import time
from contextlib import ExitStack
from threading import Thread

from flows import SERVER, Flows
from lib.namespace import Namespace
from rates import Bench
from subjects import AFTR, Ip6tnl, Router, Sdaftr, SdaftrFast
from tables import dotted

END_MAC = "02:00:00:00:00:02"
CHUNK, SEGMENT = 1 << 20, 1448
# The ends choose their own packets, and the fast path need not take every one.
FAST_SHARE = 0.99


def connect(stack: ExitStack, router: Router) -> tuple[socket.socket, socket.socket]:
    b4, address = router.b4(0), dotted(router.table.address(0))
    subscriber, server = (Namespace(stack, f"{router.role}-{role}") for role in ("subscriber", "server"))
    router.host.ip(f"""link add access mtu 1540 up type veth \
            peer eth0 address {END_MAC} mtu 1540 netns {subscriber.name}
        link add inet up type veth peer eth0 address {END_MAC} netns {server.name}
        address add fd01::1/64 dev access
        address add 203.0.113.1/24 dev inet
        neighbour add fd01::2 lladdr {END_MAC} dev access nud permanent
        neighbour add {SERVER} lladdr {END_MAC} dev inet nud permanent
        route add 2001:db8::/32 via fd01::2""")
    if isinstance(router, SdaftrFast):
        router.host.sdaftr("link set sd0 fast-access access fast-internet inet")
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


def between_sockets(bench: Bench, flows: Flows) -> None:
    chunks = max(bench.packets // 2000, 1)
    with ExitStack() as stack:
        routers = bench.routers(stack, flows, Sdaftr, Ip6tnl, SdaftrFast)
        ends = {router: connect(stack, router) for router in routers}

        def download(router: Router) -> float:
            client, server = ends[router]
            return transfer(server, client, chunks)

        def upload(router: Router) -> float:
            return transfer(*ends[router], chunks)

        for direction, turn in (("down", download), ("up", upload)):
            bench.take_turns("bulk TCP", direction, "1500", routers, turn, FAST_SHARE)
