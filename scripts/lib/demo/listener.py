#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Waits on a CPE for one "port restricted" message, and prints it."""

import socket
import struct

PORT_RESTRICTED = 253
PROTOCOLS = {socket.IPPROTO_TCP: "TCP", socket.IPPROTO_UDP: "UDP"}


def main() -> None:
    icmp = socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_ICMP)
    icmp.settimeout(30)
    print("listening", flush=True)
    while True:
        packet, (sender, _) = icmp.recvfrom(65535)
        if packet[20] == PORT_RESTRICTED:
            protocol, first, last, refused = struct.unpack_from("!xBxxHH20xH", packet, 20)
            name = PROTOCOLS[protocol]
            print(f"{sender} says: port restricted. {name} port {refused} is not in {first}-{last}.")
            return


if __name__ == "__main__":
    main()
