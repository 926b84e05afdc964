#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What the fast path takes and leaves, and how it follows routes, neighbours and interfaces."""

import random
import re

from lib import ktap, packets
from lib.aftr import AFTR, POOL
from lib.fragments import ipv4_fragments, ipv6_fragments
from lib.ktap import contains, equal, wait_for
from lib.links import Link
from lib.namespace import Namespace
from lib.packets import DESTINATION_OPTIONS, SYN, Tunnelled, echo, forwarded, ipv6, tcp, udp
from lib.peers import Capture
from lib.wire import ALICE, BOB, PEER_MAC, PEER_V4, PEER_V6, ROUTER_V4, SERVER, SHARED, Wire, tunnel

OWN = (SHARED, 1500)
UP, DOWN = udp(OWN, SERVER), udp(SERVER, OWN)
COUNTERS = """
    chain ingress { type filter hook prerouting priority -300; meta l4proto { 4, udp } counter; }
    chain transit { type filter hook forward priority 0; counter; }
"""


class FastWire(Wire):
    def reset(self):
        super().reset()
        self.aftr.start_fast_path()

    def passes(self, up, down):
        """A packet passes each way. `up` and `down` say whether it takes the fast path."""
        with self.aftr.counting_fast(up, down):
            self.passes_up(ALICE, UP)
            self.passes_down(DOWN, ALICE)

    def path(self, words):
        return self.aftr.json(f"trace sd0 {words}")["path"]

    def traced_paths(self):
        own, server = "{}:{}".format(*OWN), "{}:{}".format(*SERVER)
        return self.path(f"udp {own} {server} b4 {ALICE}"), self.path(f"udp {server} {own}")

    def firewall_counts(self):
        return [int(count) for count in re.findall(r"packets (\d+)", self.aftr.nft("list table inet test"))]


def test_tcp_and_udp_pass_by_the_firewall(wire):
    wire.firewall(COUNTERS)
    with wire.aftr.counting({"up": 3, "down": 2}), wire.aftr.counting_fast(3, 2):
        for build in (udp, tcp):
            wire.passes_up(ALICE, build(OWN, SERVER))
            wire.passes_down(build(SERVER, OWN), ALICE)
        with_limit = ipv6(ALICE, AFTR, DESTINATION_OPTIONS, b"\4\0\4\1\4\1\1\0" + UP)
        wire.expect(with_limit, inet=[forwarded(UP)])
    equal(wire.firewall_counts(), [0, 0])
    equal(wire.traced_paths(), ("fast", "fast"))


def test_it_is_off_until_both_sides_have_interfaces(wire):
    wire.firewall(COUNTERS)
    for options in ("fast-access none", "fast-access v6 fast-internet none"):
        wire.aftr.set(options)
        wire.passes(0, 0)
        equal(wire.traced_paths(), ("general", "general"))
    equal(wire.firewall_counts(), [6, 4])


def test_other_packets_meet_the_firewall(wire):
    wire.firewall("chain transit { type filter hook forward priority 0; drop; }")
    with wire.aftr.counting_fast():
        wire.expect(
            tunnel(ALICE, echo(SHARED, SERVER[0], 1500)),
            echo(SERVER[0], SHARED, 1500, kind=0),
            tunnel(ALICE, udp(OWN, SERVER, options=b"\1\1\1\1")),
            *ipv4_fragments(udp(SERVER, OWN, bytes(100)), 64),
            *ipv6_fragments(tunnel(ALICE, udp(OWN, SERVER, bytes(100))), 64),
            tunnel(ALICE, udp(OWN, (SHARED, 2500))),
        )


def test_private_destinations_meet_the_firewall(wire):
    wire.firewall("chain transit { type filter hook forward priority 0; drop; }")
    inside = "10.0.0.1 10.255.255.1 100.64.0.1 100.127.255.1 169.254.0.1 172.16.0.1 172.31.0.1 192.168.0.1"
    wire.expect(*[tunnel(ALICE, udp(OWN, (address, 9))) for address in inside.split()])
    for address in ("11.0.0.1", "100.128.0.1", "172.32.0.1"):
        wire.passes_up(ALICE, udp(OWN, (address, 9)))


def test_the_routers_own_addresses_meet_the_firewall(wire):
    wire.firewall("chain services { type filter hook input priority 0; iifname sd0 counter drop; }")
    wire.expect(tunnel(ALICE, udp(OWN, (ROUTER_V4, 9))))
    equal(wire.firewall_counts(), [1])


def test_only_the_named_interfaces_are_used(wire):
    other = Link(wire, "other", 1)
    wire.firewall("chain transit { type filter hook forward priority 0; drop; }")
    other.send(tunnel(ALICE, UP), DOWN)
    wire.inet.socket.sendto(tunnel(ALICE, UP), ("inet", 0x86DD, *wire.inet.peer[2:]))
    wire.expect()
    routes = f"{SERVER[0]} via {other.peer_v4}", f"{ALICE} via {other.peer_v6}"
    wire.aftr.ip("\n".join(f"route add {route}" for route in routes))
    with wire.aftr.counting_fast():
        wire.expect(tunnel(ALICE, UP), DOWN)
    equal((other.inet(), other.access()), ([], []))


def test_netdev_chains_and_tc_come_first(wire):
    wire.aftr.nft("""table netdev test {
        chain ingress { type filter hook ingress device v4 priority 1000; udp sport 1 drop; }
    }""")
    wire.cleanup.callback(wire.aftr.nft, "delete table netdev test")
    wire.aftr.run("tc", "qdisc", "add", "dev", "v4", "ingress")
    wire.cleanup.callback(wire.aftr.run, "tc", "qdisc", "del", "dev", "v4", "ingress")
    wire.aftr.run(
        "tc", "-batch", "-", text="filter add dev v4 ingress u32 match ip sport 2 0xffff action drop\n"
    )
    wire.expect(udp((SERVER[0], 1), OWN), udp((SERVER[0], 2), OWN))
    wire.passes(1, 1)


def test_tc_at_the_egress_can_block_a_port(wire):
    wire.aftr.run("tc", "qdisc", "add", "dev", "v4", "clsact")
    wire.cleanup.callback(wire.aftr.run, "tc", "qdisc", "del", "dev", "v4", "clsact")
    selectors = f"match ip src {POOL} match ip protocol 6 0xff match ip dport 25 0xffff"
    wire.aftr.run(*f"tc filter add dev v4 egress protocol ip u32 {selectors} action drop".split())
    wire.expect(tunnel(ALICE, tcp(OWN, (SERVER[0], 25))))
    wire.passes(1, 1)


def test_a_capture_sees_each_packet_once(wire):
    capture, ping = Capture(wire.cleanup, wire.aftr, "v4"), echo(SERVER[0], SHARED, 1500, kind=0)
    equal(len(wire.exchange(DOWN, ping, tunnel(ALICE, UP)).access), 2)
    seen = [frame[14:] for frame in capture.frames()]
    equal([seen.count(packet) for packet in (DOWN, ping, forwarded(UP))], [1, 1, 1])


def test_frames_for_other_stations_are_left(wire):
    for port, packet in ((wire.inet, DOWN), (wire.access, tunnel(ALICE, UP))):
        port.socket.sendto(packet, (*port.peer[:4], b"\2\0\0\0\0\x99"))
    with wire.aftr.counting({}):
        wire.expect()


def test_padding_is_cut_off(wire):
    with wire.aftr.counting_fast(down=1):
        wire.expect(DOWN + bytes(14), access=[Tunnelled(AFTR, ALICE, forwarded(DOWN))])
    wire.expect(tunnel(ALICE, UP + bytes(6)), tunnel(ALICE, UP) + bytes(6), inet=[forwarded(UP)] * 2)


def test_a_syn_is_clamped(wire):
    wire.aftr.set("mss-clamp 1200")
    offer, clamped = (b"\2\4" + mss.to_bytes(2) for mss in (1460, 1200))
    with wire.aftr.counting_fast(1, 1):
        wire.expect(
            tunnel(ALICE, tcp(OWN, SERVER, b"", SYN, offer)),
            tcp(SERVER, OWN, b"", SYN, offer),
            inet=[forwarded(tcp(OWN, SERVER, b"", SYN, clamped))],
            access=[Tunnelled(AFTR, ALICE, forwarded(tcp(SERVER, OWN, b"", SYN, clamped)))],
        )


def test_blackholes_and_more_specific_routes(wire):
    other = Link(wire, "other", 1)
    wire.aftr.set("fast-access v6,other fast-internet v4,other")
    wire.passes(1, 1)
    for packet, address in ((DOWN, SHARED), (DOWN, ALICE), (tunnel(ALICE, UP), SERVER[0])):
        peer = other.peer_v6 if ":" in address else other.peer_v4
        for route, diverted in ((f"blackhole {address}", 0), (f"{address} via {peer}", 1)):
            wire.aftr.ip(f"route add {route}")
            wire.expect(packet)
            equal(len(other.inet() + other.access()), diverted)
            wire.aftr.ip(f"route del {route}")
            wire.passes(1, 1)


def test_a_blackhole_for_an_attacking_source(wire):
    """Remotely triggered blackholing by source (RFC 5635) rests on the reverse path filter."""
    wire.aftr.sysctl({"ipv4.conf.v4.rp_filter": 2})
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv4.conf.v4.rp_filter": 0})
    wire.passes(1, 1)
    wire.change(wire.aftr, f"route add blackhole {SERVER[0]}", f"route del blackhole {SERVER[0]}")
    wire.expect(DOWN)


def test_the_routers_own_address_is_no_source(wire):
    wire.passes(1, 1)
    wire.expect(udp((ROUTER_V4, 9), OWN))
    wire.change(wire.aftr, f"address add {SERVER[0]}/32 dev lo", f"address del {SERVER[0]}/32 dev lo")
    wire.expect(DOWN)


def test_sources_are_checked_beside_a_vrf(wire):
    """With any rule, the fast path checks a new source in the local table alone."""
    wire.change(wire.aftr, "link add management type vrf table 9", "link del management")
    wire.change(wire.aftr, "route add blackhole 198.18.9.0/24", "route del blackhole 198.18.9.0/24")
    broadcast, blackholed = udp(("198.51.100.3", 9), OWN), udp(("198.18.9.1", 9), OWN)
    delivered = Tunnelled(AFTR, ALICE, forwarded(DOWN))
    wire.expect(DOWN, udp((ROUTER_V4, 9), OWN), broadcast, access=[delivered])
    wire.passes_down(blackholed, ALICE)
    wire.aftr.sysctl({"ipv4.conf.v4.rp_filter": 2, "ipv4.route.flush": 1})
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv4.conf.v4.rp_filter": 0})
    wire.expect(DOWN, blackholed, access=[delivered])


def test_forwarding_that_is_switched_off(wire):
    for device, packet in (("v4", DOWN), ("sd0", tunnel(ALICE, UP))):
        wire.passes(1, 1)
        wire.aftr.sysctl({f"ipv4.conf.{device}.forwarding": 0})
        try:
            wire.expect(packet)
        finally:
            wire.aftr.sysctl({f"ipv4.conf.{device}.forwarding": 1})


def test_a_device_that_is_down(wire):
    wire.passes(1, 1)
    wire.aftr.ip("link set sd0 down")
    wire.drops("up.device-down", tunnel(ALICE, UP))


def test_ipv4_policy_rules(wire):
    other = Link(wire, "other", 1)
    wire.aftr.set("fast-internet v4,other")
    wire.aftr.ip(f"route add default via {other.peer_v4} table 7")
    for selector in (f"from {SHARED}", "iif sd0", "ipproto udp dport 443", f"to {SERVER[0]} tos 0x10"):
        packet = udp(OWN, SERVER, tos=0x10)
        wire.passes_up(ALICE, packet)
        wire.aftr.ip(f"rule add {selector} table 7")
        with wire.aftr.counting_fast(up=1):
            wire.expect(tunnel(ALICE, packet, traffic_class=0x10))
        wire.aftr.ip(f"rule del {selector} table 7")
        equal(other.inet(), [forwarded(packet)])
    wire.passes(1, 1)
    wire.change(wire.aftr, f"rule add from {SERVER[0]} blackhole", f"rule del from {SERVER[0]} blackhole")
    wire.expect(DOWN)


def test_the_mtu_of_a_route(wire):
    wire.aftr.ip(f"route replace {POOL} dev sd0 mtu 600")
    wire.change(wire.aftr, f"route add {SERVER[0]} via {PEER_V4} mtu 600", f"route del {SERVER[0]}")
    with wire.aftr.counting_fast(1, 1):
        wire.passes_up(ALICE, udp(OWN, SERVER, bytes(572)))
        wire.passes_down(udp(SERVER, OWN, bytes(572)), ALICE)
        [error] = wire.exchange(udp(SERVER, OWN, bytes(573))).inet
        equal(error[20:22] + error[26:28], b"\3\4" + (600).to_bytes(2))
        pieces = wire.exchange(tunnel(ALICE, udp(OWN, SERVER, bytes(573), flags=0))).inet
        equal([len(piece) for piece in pieces], [596, 25])


def test_upstream_ecmp_picks_as_the_kernel_does(wire):
    other = Link(wire, "other", 1)
    wire.aftr.ip(f"""nexthop add id 1 via {PEER_V4} dev v4
        nexthop add id 2 via {other.peer_v6} dev other
        nexthop add id 3 group 1/2
        route add 203.0.113.0/24 nhid 3""")
    wire.cleanup.callback(wire.aftr.ip, "nexthop flush")
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv4.fib_multipath_hash_policy": 0})
    sent = [tunnel(ALICE, udp((SHARED, 1000 + n), (f"203.0.113.{n % 50 + 1}", 9))) for n in range(200)]
    for policy in (0, 1):
        wire.aftr.sysctl({"ipv4.fib_multipath_hash_policy": policy})
        wire.aftr.set("fast-internet none")
        general = wire.exchange(*sent).inet, other.inet()
        assert all(general), "one next hop got all"
        wire.aftr.set("fast-internet v4,other")
        with wire.aftr.counting_fast(up=200):
            equal((wire.exchange(*sent).inet, other.inet()), general)


def receivers(capture, count):
    """The MAC addresses that the next packets go to. A busy kernel sends them after `send` has returned."""
    found = []

    def have_come():
        found.extend(frame[:6].hex(":") for frame in capture.frames() if frame.endswith(b"data"))
        return len(found) >= count

    wait_for("the packets", have_come)
    return found


def test_a_neighbour_that_changes_or_fails(wire):
    # A slow machine needs longer than the three seconds for which the kernel asks for a neighbour.
    wire.aftr.sysctl({"ipv4.neigh.v4.mcast_solicit": 300, "ipv6.neigh.v6.mcast_solicit": 300})
    for peer, device, far, packet in (
        (PEER_V4, "v4", "inet", tunnel(ALICE, UP)),
        (PEER_V6, "v6", "access", DOWN),
    ):
        capture = Capture(wire.cleanup, wire.wire, far)
        restore = f"neighbour replace {peer} lladdr {PEER_MAC} dev {device} nud permanent"
        wire.cleanup.callback(wire.aftr.ip, restore)

        def send(state, packet=packet, command=f"neighbour replace {peer} dev {device}"):
            wire.aftr.ip(f"{command} {state}")
            wire.send(packet)

        def shown(peer=peer):
            return wire.aftr.ip(f"neighbour show {peer}")

        send("lladdr 02:00:00:00:00:77 nud permanent")
        equal(receivers(capture, 1), ["02:00:00:00:00:77"])
        send("lladdr 02:00:00:00:00:78 nud stale")
        equal(receivers(capture, 1), ["02:00:00:00:00:78"])
        assert "STALE" not in shown(), "the stale entry is not being checked"
        with wire.aftr.counting_fast():
            send("nud failed")
            wait_for("the general path's question", lambda: "INCOMPLETE" in shown())
        equal(receivers(capture, 0), [])
        # The general path holds the packet until the neighbour is known.
        send(f"lladdr {PEER_MAC} nud reachable")
        equal(receivers(capture, 2), [PEER_MAC] * 2)
        wire.aftr.ip(restore)
        wire.exchange()


def test_a_link_that_goes_down(wire):
    other = Link(wire, "other", 1)
    wire.aftr.set("fast-access v6,other fast-internet v4,other")
    wire.aftr.ip(f"route add {SERVER[0]} via {other.peer_v4}\nroute add {ALICE} via {other.peer_v6}")
    with wire.aftr.counting_fast(1, 1):
        wire.expect(tunnel(ALICE, UP), DOWN)
    equal((len(other.inet()), len(other.access())), (1, 1))
    wire.aftr.ip("link set other down")
    wire.passes(1, 1)


def test_an_interface_that_is_renamed(wire):
    wire.change(wire.aftr, "link set v6 name homes", "link set homes name v6")
    wire.passes(1, 1)
    contains(wire.aftr.sdaftr("link show sd0").stdout, "homes")
    # The old name is no longer listed, so an interface that takes it is not trusted.
    impostor = Link(wire, "v6", 1)
    with wire.aftr.counting_fast():
        impostor.send(tunnel(ALICE, UP))
        wire.exchange()


def test_an_interface_that_is_deleted_and_made_again(wire):
    for number in (1, 2, 3):
        other = Link(wire, "other", number)
        if number == 1:
            wire.aftr.set("fast-access v6,other fast-internet other,v4")
        with wire.aftr.counting_fast(1, 1):
            other.send(tunnel(ALICE, UP), DOWN)
            wire.expect(inet=[forwarded(UP)], access=[Tunnelled(AFTR, ALICE, forwarded(DOWN))])
        wire.aftr.ip("link del other")
        wire.passes(1, 1)


def test_an_interface_or_the_device_in_another_namespace(wire):
    elsewhere, other = Namespace(wire.cleanup, "elsewhere"), Link(wire, "other", 1)
    wire.aftr.set("fast-access v6,other fast-internet other,v4")
    wire.aftr.ip(f"link set other netns {elsewhere.name}")
    elsewhere.ip("link set other up")
    with wire.aftr.counting({}):
        other.send(tunnel(ALICE, UP), DOWN)
        wire.expect()
    wire.aftr.ip(f"link set sd0 netns {elsewhere.name}")
    elsewhere.ip("link set sd0 up")
    equal(wire.exchange(DOWN).access, [])
    elsewhere.ip(f"link set sd0 netns {wire.aftr.name}")
    wire.aftr.ip(f"link set sd0 up\nroute add {POOL} dev sd0")
    wire.passes(1, 1)


def test_ipsec_policy_is_never_bypassed(wire):
    policies = {
        f"src {AFTR} dst {ALICE} dir out": (DOWN, {"down.no-route": 1}),
        f"src {ALICE} dst {AFTR} proto 4 dir in": (tunnel(ALICE, UP), {"up.ipsec-policy": 1}),
        f"src {SHARED} dst {SERVER[0]} dir fwd": (tunnel(ALICE, UP), {"up": 1}),
    }
    for policy, (packet, counted) in policies.items():
        wire.passes(1, 1)
        wire.aftr.ip(f"xfrm policy add {policy} action block")
        try:
            with wire.aftr.counting(counted), wire.aftr.counting_fast():
                wire.expect(packet)
            contains(wire.aftr.sdaftr("link show sd0").stdout, "IPsec")
            equal(wire.traced_paths()[0], "general")
        finally:
            wire.aftr.ip(f"xfrm policy del {policy}")
    assert "IPsec" not in wire.aftr.sdaftr("link show sd0").stdout


def test_tunnels_that_must_come_encrypted(wire):
    policy = f"src {ALICE} dst {AFTR} proto 4 dir in"
    wire.change(
        wire.aftr, f"xfrm policy add {policy} tmpl proto esp mode transport", f"xfrm policy del {policy}"
    )
    with_limit = ipv6(ALICE, AFTR, DESTINATION_OPTIONS, b"\4\0\4\1\4\1\1\0" + udp(OWN, SERVER, bytes(100)))
    wire.drops("up.ipsec-policy", tunnel(ALICE, UP), with_limit, *ipv6_fragments(with_limit, 64))
    wire.passes_up(BOB, udp((SHARED, 2500), SERVER))


def test_a_lone_packet_does_not_wait(wire):
    """Nothing follows the packet, not even the pings of an exchange."""
    with wire.aftr.counting_fast(1, 1):
        for port, packet in ((wire.inet, tunnel(ALICE, UP)), (wire.access, DOWN)):
            wire.send(packet)
            wait_for("the packet", lambda port=port: port.socket.recv(200).endswith(b"data"))


def test_a_device_with_threaded_napi_keeps_forwarding(wire):
    wire.aftr.run_with_sysfs("echo 1 >/sys/class/net/sd0/threaded")
    wire.passes(1, 1)


def test_interfaces_come_and_go_under_traffic(wire):
    rng = random.Random(1)
    steps = [
        lambda: wire.aftr.set(f"fast-access {rng.choice(('v6', 'v6,v4', 'none'))}"),
        lambda: wire.aftr.set(f"fast-internet {rng.choice(('v4', 'v4,v6', 'none'))}"),
        lambda: wire.aftr.ip("link set v4 name brief\nlink set brief name v4"),
        lambda: wire.aftr.ip(f"link set sd0 down\nlink set sd0 up\nroute add {POOL} dev sd0"),
        lambda: (wire.aftr.make_device(f"{ALICE},{SHARED},1000-1999"), wire.aftr.start_fast_path()),
    ]
    with wire.traffic(tunnel(ALICE, UP), DOWN, packets.echo(SERVER[0], SHARED, 1500, kind=0)):
        for _ in range(25):
            rng.choice(steps)()
    wire.reset()
    wire.passes(1, 1)


ktap.main(FastWire)
