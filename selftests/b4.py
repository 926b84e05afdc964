#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""sdb4, with the AFTR's own DHCP server."""

import contextlib
import errno
import signal
import socket
import time
from datetime import datetime

from lib import ktap, packets
from lib.aftr import AFTR
from lib.b4 import NO_DHCP6, PUBLIC, Provider
from lib.cpe import CPE_LAN, LAN_HOST, SERVER, start_stun, transfer
from lib.ktap import contains, equal, wait_for
from lib.wire import INSIDE, port_restricted

MASK = "mask=0x4aa0/0x4220"


def sources(network, inner_ports, host=None):
    """What the server sees of a datagram from each of these ports."""
    with network.server.socket(kind=socket.SOCK_DGRAM) as server:
        server.bind((SERVER, 0))
        seen = []
        for port in inner_ports:
            with (host or network.home.lan).socket(kind=socket.SOCK_DGRAM) as client:
                client.bind(("", port))
                client.sendto(b"hello", server.getsockname())
                seen.append(server.recvfrom(100)[1])
    return seen


def provoke(network):
    """Sends a datagram and a SYN, which the AFTR may refuse."""
    for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
        client = network.cleanup.enter_context(network.home.lan.socket(kind=kind))
        client.setblocking(False)
        client.connect_ex((SERVER, 9))
        with contextlib.suppress(OSError):
            client.send(b"hello")


def ping(host):
    host.run("ping", "-c1", "-w20", SERVER)


def snapshot(cpe):
    shown = cpe.ip("link show\naddress show\nroute show table all").replace("tentative ", "")
    return shown, cpe.nft("list ruleset"), cpe.run("sysctl", "net.ipv4.ip_forward").stdout


def test_address_by_dhcp_and_ports_by_probe(network):
    status = network.start_agent().has_ports("1024-2046", ipv4=PUBLIC, mode="stateless", mtu=1460)
    equal(
        [status[key]["source"] for key in ("aftr", "ipv4", "tcp_ports")],
        ["configuration", "dhcp4-draft", "probe"],
    )
    assert 2640 < datetime.fromisoformat(status["udp_ports"]["next_check"]).timestamp() - time.time() <= 4500
    contains(
        network.home.cpe.run("sdb4", "status").stdout, "tcp ports   1024-2046, from a probe; next check 2"
    )

    network.aftr.set("mss-clamp off")
    network.cleanup.callback(network.aftr.set, "mss-clamp auto")
    with network.connection(network.home.lan) as (client, server, source):
        assert source[0] == PUBLIC and source[1] in range(1024, 2048), source
        equal([end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) for end in (client, server)], [1408] * 2)
        transfer(server, client, 1 << 19)
    ping(network.home.lan)
    ping(network.home.cpe)
    inner = range(1100, 1140)
    outer = [port for _, port in sources(network, inner)]
    assert outer != sorted(outer) and all(a != b for a, b in zip(inner, outer, strict=True)), outer


def test_a_new_range_ends_only_the_connections_outside_it(network):
    agent = network.start_agent()
    agent.has_ports("1024-2046")
    opened = [network.cleanup.enter_context(network.connection(network.home.lan)) for _ in range(24)]
    network.give("1536-3071")
    outside = [ends for ends in opened if ends[2][1] < 1536]
    outside[0][0].send(b"refused")
    status = agent.learns(tcp_ports="1536-3071", udp_ports="1024-2046")
    equal(status["tcp_ports"]["source"], "message")
    contains(agent.wait_for("ended the connections"), f": {len(outside)}")
    for client, server, _ in (ends for ends in opened if ends not in outside):
        server.send(b"kept")
        equal(client.recv(9), b"kept")

    network.give("5000-5999")
    provoke(network)
    agent.has_ports("5000-5999")
    with network.connection(network.home.lan) as (_, _, source):
        assert source[1] in range(5000, 6000), source
    ping(network.home.lan)


def test_a_mask_is_used_whole_with_endpoint_independent_mapping(network):
    network.give(MASK)
    agent = network.start_agent('dhcp4 = "rfc7341"')
    status = agent.has_ports(MASK, messages_accepted=2)
    equal(status["tcp_ports"]["source"], "dhcp4-rfc7341")
    before = network.aftr.counters()
    ports = [port for _, port in sources(network, range(30000, 30200))]
    assert all(port & 0x4AA0 == 0x4220 for port in ports) and len({port >> 5 for port in ports}) > 40, ports
    for _ in range(3):
        ping(network.home.lan)
    start_stun(network)
    found = network.home.lan.run("turnutils_natdiscovery", "-m", SERVER).stdout
    contains(found, "Endpoint Independent Mapping")
    equal(network.aftr.counters().get("up.port-restricted"), before.get("up.port-restricted"))

    network.give("psid=52/8/6")
    provoke(network)
    agent.wait_for("provisioning again")
    agent.has_ports("psid=52/8/6")


def test_a_flow_whose_run_is_full_finds_another(network):
    network.give("psid=52/10/6")
    network.start_agent().has_ports("psid=52/10/6", messages_accepted=2)
    server = network.cleanup.enter_context(network.server.socket(kind=socket.SOCK_DGRAM))
    server.bind((SERVER, 0))
    server.setblocking(False)
    clients = [
        network.cleanup.enter_context(network.home.lan.socket(kind=socket.SOCK_DGRAM)) for _ in range(45)
    ]
    seen = set()

    def all_arrived():
        for client in clients:
            client.sendto(b"hello", server.getsockname())
        with contextlib.suppress(BlockingIOError):
            while True:
                seen.add(server.recvfrom(100)[1][1])
        return len(seen) == len(clients)

    wait_for("45 flows on 63 runs of one port", all_arrived)
    equal({port & 0x3FF for port in seen}, {52})


def test_a_refused_connection_keeps_its_port(network):
    network.give(MASK)
    network.start_agent().has_ports(MASK)
    syns = network.cleanup.enter_context(
        network.server.socket(kind=socket.SOCK_RAW, protocol=socket.IPPROTO_TCP)
    )
    for _ in range(4):
        with network.home.cpe.socket() as client:
            client.bind(("", 0x4220))
            equal(client.connect_ex((SERVER, 9)), errno.ECONNREFUSED)
        equal(syns.recv(100)[20:22].hex(), "4220")


def test_forged_narrow_and_truncated_messages_change_nothing(network):
    agent = network.start_agent()
    agent.has_ports("1024-2046")
    server = network.cleanup.enter_context(network.server.socket(kind=socket.SOCK_DGRAM))
    server.bind((SERVER, 0))
    client = network.cleanup.enter_context(network.home.lan.socket(kind=socket.SOCK_DGRAM))
    client.sendto(b"hello", server.getsockname())
    own = packets.udp(server.recvfrom(100)[1], server.getsockname())
    valid = port_restricted(own, 5000, 5999)
    body = valid[24:]

    def send(namespace, packet):
        family, to = (socket.AF_INET6, network.home.b4) if packet[0] >> 4 == 6 else (socket.AF_INET, CPE_LAN)
        with namespace.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
            raw.sendto(packet, (to, 0))

    def tunnelled(packet):
        return packets.ipv6(AFTR, network.home.b4, packets.IPIP, packet)

    network.home.lan.ip("address add fd00::2/64 dev eth0\nroute add 2001:db8::/32 via fd00::1")
    network.home.cpe.ip("address add fd00::1/64 dev lan")
    network.cleanup.callback(network.home.cpe.ip, "address del fd00::1/64 dev lan")
    send(network.home.lan, valid)
    send(network.home.lan, tunnelled(valid))
    forged = [
        port_restricted(own, 5000, 5063),
        port_restricted(own, 5999, 5000),
        port_restricted(packets.udp((PUBLIC, 1500), (SERVER, 1)), 5000, 5999),
        port_restricted(packets.udp((PUBLIC, 0), (INSIDE, 0)), 5000, 5999),
        packets.icmp(INSIDE, PUBLIC, 253, 6, body),
        packets.icmp(SERVER, PUBLIC, 253, 17, body),
        packets.icmp(INSIDE, PUBLIC, 253, 17, body[:-1]),
        packets.icmp(INSIDE, PUBLIC, 253, 17, body[:4]),
        valid[:25] + b"\0" + valid[26:],
    ]
    for message in forged:
        send(network.aftr, tunnelled(message))
    agent.has_ports("1024-2046", messages_ignored=len(forged), messages_accepted=2)
    send(network.aftr, tunnelled(port_restricted(own, 5000, 5064)))
    agent.learns(tcp_ports="1024-2046", udp_ports="5000-5064", messages_accepted=3)


def test_a_lost_probe_is_sent_again(network):
    network.aftr.load(f"2001:db8:99::1,{PUBLIC},all")
    unknown = network.aftr.counters().get("up.unknown-b4", 0)
    agent = network.start_agent(f'ipv4 = "{PUBLIC}"')
    wait_for("two probes", lambda: network.aftr.counters().get("up.unknown-b4", 0) >= unknown + 2)
    network.give("3000-3999")
    agent.has_ports("3000-3999")


def test_the_set_by_pcp(network):
    network.cleanup.callback(network.daemon.reload)
    network.cleanup.callback(network.configure)
    network.configure('icmp-type = "none"\n[device.sd0.pcp]')
    network.daemon.reload()
    for ports, config in (("1000-1999", f'ipv4 = "{PUBLIC}"'), (MASK, 'dhcp4 = "off"'), ("psid=52/8/6", "")):
        network.give(ports)
        agent = network.start_agent(config)
        status = agent.has_ports(ports, ipv4=PUBLIC, mode="stateless")
        equal(status["tcp_ports"]["source"], "pcp")
        network.udp_round_trip(network.home.lan)
        agent.stop()


def test_host_and_whole_address(network):
    agent = network.start_agent('mode = "host"')
    agent.has_ports("1024-2046", mode="host")
    cpe = network.home.cpe
    equal(cpe.run("sysctl", "-n", "net.ipv4.ip_forward").stdout, "0\n")
    inside, outside = sources(network, [1500, 50000], cpe)
    assert inside == (PUBLIC, 1500) and outside[1] in range(1024, 2048), (inside, outside)

    network.give("all", "192.0.2.3")
    agent.config.write_text(NO_DHCP6)
    agent.reload()
    agent.has_ports("0-65535", mode="whole-address", ipv4="192.0.2.3")
    equal(sources(network, [50000]), [("192.0.2.3", 50000)])


def test_fall_back_to_ds_lite_with_a_plus_p_ports(network):
    network.give("1024-2046,compat")
    network.configure("")
    network.daemon.reload()
    for port in (1080, 1081):
        network.aftr.sdaftr(f"reserve add sd0 {network.home.b4} tcp {PUBLIC} {port}")
    agent = network.start_agent(f'forward = ["tcp {PUBLIC} 1080 to {LAN_HOST}:80", "tcp {PUBLIC} 1081"]')
    equal(agent.learns(mode="ds-lite", ipv4="192.0.0.2")["ipv4"]["source"], "fall-back")
    network.udp_round_trip(network.home.lan)
    assert any(mapping["inside_ipv4"] == LAN_HOST for mapping in network.aftr.json("nat show sd0"))
    for host, inner, outer in ((network.home.lan, 80, 1080), (network.home.cpe, 1081, 1081)):
        with host.socket() as listener, network.server.socket() as visitor:
            listener.bind(("", inner))
            listener.listen()
            visitor.connect((PUBLIC, outer))
            listener.accept()[0].close()

    network.configure()
    network.daemon.reload()
    agent.has_ports("1024-2046", mode="stateless")
    network.udp_round_trip(network.home.lan)


def test_a_lease_is_renewed_and_ends(network):
    network.configure("[device.sd0.dhcp]\nlease-time = 6")
    network.daemon.reload()
    network.cleanup.callback(network.daemon.reload)
    network.cleanup.callback(network.configure)
    agent = network.start_agent()
    agent.learns(ipv4=PUBLIC)
    network.give("psid=3/6", "192.0.2.7")
    agent.has_ports("psid=3/6", ipv4="192.0.2.7")
    equal(network.udp_round_trip(network.home.lan)[0], "192.0.2.7")
    network.aftr.ip(f"address del {AFTR}/128 dev sd0")
    agent.learns(mode="ds-lite")


def test_it_follows_its_ipv6_address(network):
    cpe, old, new = network.home.cpe, network.home.b4, "2001:db8:1::2"
    network.give("1024-2046", ipv6=f"{old}/56")
    agent = network.start_agent()
    agent.has_ports("1024-2046")
    with network.connection(network.home.lan) as (client, server, _):
        network.cleanup.callback(cpe.ip, f"address add {old}/32 dev wan\naddress del {new}/32 dev wan")
        offers = network.daemon.count("dhcp", "offer")
        cpe.ip(f"address add {new}/32 dev wan\naddress del {old}/32 dev wan")
        agent.learns(ipv6=new, ipv4=PUBLIC)
        wait_for("a new DISCOVER", lambda: network.daemon.count("dhcp", "offer") > offers)
        transfer(client, server, 1 << 17)


def test_it_mends_survives_a_crash_and_removes_only_its_own(network):
    cpe = network.home.cpe
    cpe.nft("table ip mine { chain mine { type filter hook input priority 0; }; }")
    before = snapshot(cpe)
    agent = network.start_agent()
    agent.has_ports("1024-2046")
    contains(cpe.run("sdb4", "run", "wan", status=1).stderr, "already running")
    cpe.nft("flush table ip sdb4")
    wait_for("the rules", lambda: "snat" in cpe.nft("list ruleset"))
    cpe.ip("link del dslite0")
    wait_for("the tunnel", lambda: "default dev dslite0" in cpe.ip("route show"))

    with network.connection(network.home.lan) as (client, server, _):
        agent.stop(signal.SIGKILL)
        contains(cpe.run("sdb4", "status", status=1).stderr, "not running")
        agent.start()
        agent.has_ports("1024-2046")
        transfer(client, server, 1 << 17)
    equal(agent.stop(), 0)
    equal(snapshot(cpe), before)
    contains(
        cpe.run("sdb4", "run", "wan", "-c", "/dev/stdin", text='tunnel = "lan"', status=1).stderr,
        "did not make",
    )
    equal(snapshot(cpe), before)


ktap.main(Provider)
