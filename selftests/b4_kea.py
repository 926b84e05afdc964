#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""sdb4 with no configuration, provisioned by Kea."""

import signal
import socket
from functools import partial

from lib import ktap
from lib.aftr import AFTR
from lib.b4 import PUBLIC, Agent
from lib.cpe import CPE_LAN, SERVER, Home, Network, transfer
from lib.daemon import Daemon, Logged, now, scratch
from lib.ktap import equal, wait_for
from lib.peers import Capture, start_kea

ISP = "2001:db8::1"
BOUND = "2001:db8:2::c000:201:2"
MAP_RULE = "2001:db8::/40,192.0.2.0/24,16"


def option(name, data="", space="dhcp6"):
    return {"name": name, "data": data, "space": space}


DHCP6 = {
    "interfaces-config": {"interfaces": [f"access/{ISP}"]},
    "server-id": {"type": "LL", "persist": False},
    "dhcp4o6-port": 6767,
    "option-data": [option("dns-servers", ISP), option("aftr-name", "aftr.example.net")],
    "subnet6": [
        {
            "id": 1,
            "subnet": "2001:db8::/32",
            "interface": "access",
            "reservations": [
                {"duid": "00:03:00:01:02:00:00:00:b4:03", "option-data": [option("dhcp4o6-server-addr")]},
                {
                    "duid": "00:03:00:01:02:00:00:00:b4:01",
                    "option-data": [option("dhcp4o6-server-addr", ISP)],
                },
                {
                    "duid": "00:03:00:01:02:00:00:00:b4:02",
                    "option-data": [
                        option("s46-cont-lw"),
                        option("s46-br", AFTR, "s46-cont-lw-options"),
                        option("s46-v4v6bind", f"{PUBLIC}, 2001:db8:2::/56", "s46-cont-lw-options"),
                        option("s46-portparams", "0, 2/6", "s46-v4v6bind-options"),
                    ],
                },
                {
                    "duid": "00:03:00:01:02:00:00:00:b4:04",
                    "option-data": [
                        option("s46-cont-mape"),
                        option("s46-br", AFTR, "s46-cont-mape-options"),
                        option("s46-rule", "0, 16, 24, 192.0.2.0, 2001:db8::/40", "s46-cont-mape-options"),
                    ],
                },
                {
                    "duid": "00:03:00:01:02:00:00:00:b4:05",
                    "option-data": [
                        option("s46-cont-mape"),
                        option("s46-br", AFTR, "s46-cont-mape-options"),
                        option("s46-cont-lw"),
                        option("s46-br", AFTR, "s46-cont-lw-options"),
                        option("s46-v4v6bind", f"{PUBLIC}, 2001:db8:7::/48", "s46-cont-lw-options"),
                        option("s46-portparams", "0, 1/6", "s46-v4v6bind-options"),
                    ],
                },
            ],
        }
    ],
}
DHCP4 = {
    "interfaces-config": {"interfaces": ["access"], "dhcp-socket-type": "udp"},
    "dhcp4o6-port": 6767,
    "valid-lifetime": 60,
    "renew-timer": 3,
    "subnet4": [
        {
            "id": 1,
            "subnet": "192.0.2.0/24",
            "4o6-interface": "access",
            "pools": [{"pool": f"{PUBLIC}/32"}],
            "option-data": [
                option("v4-portparams", "0, 1/6", "dhcp4"),
            ],
        }
    ],
}


class Isp(Network):
    def __init__(self, stack):
        super().__init__(stack)
        self.capture = Capture(stack, self.aftr, "access")
        names = (f"--host-record=aftr.example.net,{AFTR}", f"--host-record=www.example.net,{SERVER}")
        options = (
            "--no-daemon",
            "--conf-file=/dev/null",
            "--no-resolv",
            "--bind-interfaces",
            f"--listen-address={ISP}",
        )
        Logged(stack, self.aftr, scratch(stack) / "log", ("dnsmasq", *options, *names), "started")
        # Kea takes its identifier from an IPv4 socket.
        self.aftr.ip("address add 198.51.100.67/32 dev access")
        start_kea(stack, self.aftr, 6, DHCP6)
        self.kea = start_kea(stack, self.aftr, 4, DHCP4)

    def make_subscribers(self, stack):
        self.leasing, self.bound = Home(stack, self, 1), Home(stack, self, 2)
        return [self.leasing, self.bound]

    def reset(self):
        self.aftr.make_device(f"{self.leasing.b4},{PUBLIC},psid=1/6\n2001:db8:2::/56,{PUBLIC},psid=2/6")


def resolves(host):
    query = b"\x12\x34\x01\0\0\x01" + bytes(6) + b"\x03www\x07example\x03net\0\0\x01\0\x01"
    with host.socket(kind=socket.SOCK_DGRAM) as client:
        client.settimeout(1)
        client.sendto(query, (CPE_LAN, 53))
        try:
            return client.recv(512).endswith(socket.inet_aton(SERVER))
        except TimeoutError:
            return False


def download(isp, home, ports, address=PUBLIC):
    wait_for("dnsmasq", lambda: resolves(home.lan))
    with isp.connection(home.lan) as (client, server, source):
        assert source[0] == address and source[1] in ports, source
        transfer(server, client, 1 << 19)


def test_option_64_and_rfc_7341_beside_another_client(isp):
    cpe = isp.leasing.cpe
    isp.cleanup.enter_context(cpe.socket(socket.AF_INET6, socket.SOCK_DGRAM)).bind(("::", 546))
    agent = Agent(isp.cleanup, isp.leasing)
    status = agent.has_ports("psid=1/6", aftr=AFTR, aftr_name="aftr.example.net", ipv4=PUBLIC)
    equal((status["aftr"]["source"], status["ipv4"]["source"]), ("option-64", "dhcp4-rfc7341"))
    download(isp, isp.leasing, range(1024, 2048))
    for _ in ("lease", "renewal"):
        isp.kea.wait_for("DHCP4_LEASE_ALLOC")
    agent.stop()
    isp.kea.wait_for("DHCP4_RELEASE")
    assert ":0035" not in cpe.read("udp")


def test_an_empty_option_88_means_the_servers_of_the_link(isp):
    agent = Agent(isp.cleanup, isp.leasing, 'duid = "00:03:00:01:02:00:00:00:b4:03"')
    equal(agent.has_ports("psid=1/6", ipv4=PUBLIC)["ipv4"]["source"], "dhcp4-rfc7341")


def test_option_96_and_a_crash(isp):
    agent = Agent(isp.cleanup, isp.bound)
    status = agent.has_ports("psid=2/6", aftr=AFTR, ipv6=BOUND, ipv4=PUBLIC, aftr_name=None)
    equal({status[key]["source"] for key in ("aftr", "ipv6", "ipv4", "udp_ports")}, {"option-96"})
    download(isp, isp.bound, range(2048, 3072))
    agent.stop(signal.SIGKILL)
    agent.start()
    agent.has_ports("psid=2/6", helpers=["dnsmasq", "miniupnpd"])
    download(isp, isp.bound, range(2048, 3072))
    agent.stop()
    assert "next try" not in agent.log.read_text()
    assert BOUND not in isp.bound.cpe.ip("address show") and ":0035" not in isp.bound.cpe.read("udp")


def delegate(isp, prefix):
    """Does what a DHCPv6 client does with a delegated prefix."""
    isp.bound.cpe.ip(f"route add unreachable {prefix}")
    isp.cleanup.callback(isp.bound.cpe.ip, f"route del unreachable {prefix}")


def test_map_e_by_option_94(isp):
    delegate(isp, "2001:db8:12:3400::/56")
    config = scratch(isp.cleanup) / "sdaftr.toml"
    for version, offset, b4 in (
        ("rfc7597", 6, "2001:db8:12:3400:0:c000:212:34"),
        ("draft-03", 4, "2001:db8:12:3400:c0:2:1200:3400"),
    ):
        isp.aftr.ip("link del sd0")
        config.write_text(f"""history.path = "history.db"
            [device.sd0]
            local = "{AFTR}"
            map-rules = ["{MAP_RULE}"]
            map-version = "{version}"
            """)
        daemon = Daemon(isp.cleanup, isp.aftr, config)
        agent = Agent(isp.cleanup, isp.bound, f'duid = "0003000102000000b404"\nmap-version = "{version}"')
        status = agent.has_ports(f"psid=52/8/{offset}", aftr=AFTR, ipv6=b4, ipv4="192.0.2.18")
        equal({status[key]["source"] for key in ("aftr", "ipv6", "ipv4", "udp_ports")}, {"option-94"})
        ports = [port for port in range(1 << 16 - offset, 1 << 16) if port >> 8 - offset & 255 == 52]
        download(isp, isp.bound, ports, "192.0.2.18")
        [row] = isp.aftr.json(f"subscriber show sd0 {b4}")
        assert row["downstream"]["bytes"] > 1 << 19, row
        answer = partial(daemon.who, ("192.0.2.18", ports[-1]))
        wait_for("the history", lambda answer=answer, b4=b4: answer(now())[0].get("ipv6") == b4)
        agent.stop()
        daemon.stop()


def test_a_hint_picks_the_delegated_prefix_and_a_discard_is_logged(isp):
    delegate(isp, "2001:db8:7:4200::/56")
    isp.aftr.load(f"2001:db8:7:4200::/56,{PUBLIC},psid=1/6")
    agent = Agent(isp.cleanup, isp.bound, 'duid = "0003000102000000b405"')
    agent.wait_for("discarded option 94: it has no rule")
    agent.has_ports("psid=1/6", ipv6="2001:db8:7:4200:0:c000:201:1")
    download(isp, isp.bound, range(1024, 2048))


def test_tshark_decodes_the_messages(isp):
    rows = isp.capture.decode("dhcpv6 && !icmpv6", "dhcpv6.msgtype")
    equal({kind for (kind,) in rows}, {"7", "11", "20", "21"})


ktap.main(Isp)
