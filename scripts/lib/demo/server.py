#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The demo's server. It serves one file, echoes UDP, and prints where each client comes from."""

import socket
import sys
import threading
from pathlib import Path

HTTP_PORT, ECHO_PORT, ECHO_REQUEST = 80, 7, 8


def log(protocol: str, address: str, port: int) -> None:
    print(f"{protocol} {address} {port}", flush=True)


def serve_file(listener: socket.socket, body: bytes) -> None:
    while True:
        connection, source = listener.accept()
        log("TCP", *source)
        with connection:
            connection.recv(4096)
            connection.sendall(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body) + body)


def echo_udp(udp: socket.socket) -> None:
    while True:
        data, source = udp.recvfrom(65535)
        log("UDP", *source)
        udp.sendto(data, source)


def watch_pings(icmp: socket.socket) -> None:
    while True:
        packet, (address, _) = icmp.recvfrom(65535)
        message = packet[(packet[0] & 15) * 4 :]
        if message[0] == ECHO_REQUEST:
            log("ping", address, int.from_bytes(message[4:6]))


def main() -> None:
    listener = socket.create_server(("", HTTP_PORT))
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("", ECHO_PORT))
    icmp = socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_ICMP)
    threading.Thread(target=echo_udp, args=[udp], daemon=True).start()
    threading.Thread(target=watch_pings, args=[icmp], daemon=True).start()
    body = Path(sys.argv[1]).read_bytes()
    print("ready", flush=True)
    serve_file(listener, body)


if __name__ == "__main__":
    main()
