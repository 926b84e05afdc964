#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Real clients of PCP, NAT-PMP and UPnP, behind sdb4."""

import errno
import re
import socket

from lib import ktap, pcp
from lib.b4 import Provider
from lib.cpe import CPE_LAN, LAN_HOST
from lib.ktap import equal, wait_for
from lib.packets import packed

# miniupnpd refuses the ranges for documentation. This one exists only inside the VM.
GLOBAL = "11.0.0.1"


class Isp(Provider):
    SERVICES = "[device.sd0.dhcp]\n[device.sd0.pcp]"

    def __init__(self, stack):
        super().__init__(stack)
        self.aftr.ip(f"route add {GLOBAL} dev sd0")

    def is_open(self, public, port):
        with self.home.lan.socket() as listener, self.server.socket() as visitor:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(("", port))
            listener.listen()
            if visitor.connect_ex(public) == errno.ECONNREFUSED:
                return False
            with listener.accept()[0] as accepted:
                accepted.send(b"hello")
                return visitor.recv(9) == b"hello"

    def natpmpc(self, public, port):
        printed = self.home.lan.run("natpmpc", "-g", CPE_LAN, "-a", public, port, "tcp", 600).stdout
        return re.search(r"Public IP address : (\S+)", printed)[1], int(
            re.search(r"Mapped public port (\d+)", printed)[1]
        )

    def crab_nat(self, gateway, port):
        address, public = self.home.lan.run("pcp-client", gateway, LAN_HOST, port).stdout.split()
        return address.removeprefix("::ffff:"), int(public)

    def hear_announcements(self):
        listener = self.cleanup.enter_context(self.home.lan.socket(kind=socket.SOCK_DGRAM))
        listener.bind(("224.0.0.1", 5350))
        return listener


def test_regular_ds_lite_relays_to_the_aftr(isp):
    isp.give("1024-2047,compat", GLOBAL, ipv6=f"{isp.home.b4}/56")
    listener = isp.hear_announcements()
    agent = isp.start_agent('mode = "ds-lite"')
    for _ in range(3):
        equal(listener.recvfrom(100), (b"\2\x80" + bytes(22), (CPE_LAN, pcp.PORT)))
    equal(isp.natpmpc(1080, 80), (GLOBAL, 1080))
    assert isp.is_open((GLOBAL, 1080), 80)
    for gateway, port in ((CPE_LAN, 81), ("192.0.0.1", 82)):
        assert isp.is_open(isp.crab_nat(gateway, port), port)

    cpe, old, new = isp.home.cpe, isp.home.b4, "2001:db8:1::2"
    isp.cleanup.callback(cpe.ip, f"address add {old}/32 dev wan\naddress del {new}/32 dev wan")
    cpe.ip(f"address add {new}/32 dev wan\naddress del {old}/32 dev wan")
    agent.learns(ipv6=new)
    equal(listener.recv(100)[:2], b"\2\x80")
    equal(isp.natpmpc(0, 80), (GLOBAL, 1080))
    assert isp.is_open((GLOBAL, 1080), 80)


def test_miniupnpd_gives_out_only_ports_of_the_set(isp):
    isp.give("mask=0xf400/0x1400", GLOBAL)
    agent = isp.start_agent()
    agent.learns(helpers=["miniupnpd"])
    wait_for("miniupnpd", lambda: ":14E7" in isp.home.cpe.read("udp"))

    def upnpc(public, port):
        return isp.home.lan.run(
            "upnpc", "-m", "eth0", "-a", LAN_HOST, port, public, "TCP", status=None
        ).stdout

    assert "is redirected" in upnpc(7200, 8000) and isp.is_open((GLOBAL, 7200), 8000)
    assert "is redirected" not in upnpc(6500, 8001)
    for public, port in ((isp.natpmpc(6500, 8002), 8002), (isp.crab_nat(CPE_LAN, 8003), 8003)):
        assert public[1] & 0xF400 == 0x1400 and isp.is_open(public, port), public

    listener = isp.hear_announcements()
    isp.give("7000-7999", GLOBAL)
    agent.reload()
    agent.has_ports("7000-7999", helpers=["miniupnpd"])
    wait_for("the announcement", lambda: listener.recv(100) == b"\0\x80" + bytes(6) + packed(GLOBAL))
    wait_for("the mapping inside the new set", lambda: isp.is_open((GLOBAL, 7200), 8000))
    assert isp.natpmpc(5200, 8002)[1] in range(7000, 8000)
    equal(agent.stop(), 0)
    assert ":14E7" not in isp.home.cpe.read("udp") and "sdb4" not in isp.home.cpe.nft("list ruleset")


ktap.main(Isp)
