#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The IPv4 side follows the device's VRF, and the IPv6 side follows `underlay`.

The default VRF has a route to everything on both sides, so whatever leaks shows on its wires.
"""

from lib import ktap
from lib.aftr import AFTR, POOL, USES_FAST_PATH
from lib.fragments import ipv6_fragments
from lib.ktap import equal
from lib.links import Link
from lib.packets import IPIP, Tunnelled, echo, forwarded, icmpv6, ipv6, udp
from lib.wire import ALICE, INSIDE, PEER_V4, PEER_V6, SERVER, SHARED, Wire, error, port_restricted, tunnel

OWN = (SHARED, 1500)
UP, DOWN = udp(OWN, SERVER), udp(SERVER, OWN)
DELIVERED = Tunnelled(AFTR, ALICE, forwarded(DOWN))
TRACE_UP, TRACE_DOWN = f"udp {SHARED}:1500 {SERVER[0]}:443 b4 {ALICE}", f"udp {SERVER[0]}:443 {SHARED}:1500"


class VrfWire(Wire):
    def vrf(self, name, number):
        """A VRF whose table has the number, with one link and no route beyond that."""
        self.change(self.aftr, f"link add {name} up type vrf table {number}", f"link del {name}")
        self.cleanup.callback(self.aftr.run, "ip", "route", "flush", "table", number, status=None)
        self.cleanup.callback(self.aftr.run, "ip", "-6", "route", "flush", "table", number, status=None)
        return self.link(f"{name}0", number, name)

    def link(self, name, number, vrf=None):
        link = Link(self, name, number, vrf)
        self.links.append(name)
        if USES_FAST_PATH:
            self.aftr.set("fast-access {0} fast-internet {0}".format(",".join(self.links)))
        return link

    def reset(self):
        super().reset()
        self.links = ["v4", "v6"]

    def underlay_in_a_vrf(self):
        link = self.vrf("homes", 10)
        self.aftr.ip(f"route add ::/0 via {link.peer_v6} vrf homes")
        self.aftr.set("underlay homes")
        return link

    def device_in_a_vrf(self):
        link = self.vrf("world", 11)
        self.aftr.ip(f"""link set sd0 master world
            route add {POOL} dev sd0 vrf world
            route add default via {link.peer_v4} vrf world""")
        return link

    def reason(self, words):
        return self.aftr.json(f"trace sd0 {words}").get("reason")


def complaint(mtu):
    return icmpv6(
        PEER_V6, AFTR, 2, 0, mtu.to_bytes(4) + ipv6(AFTR, ALICE, IPIP, udp(SERVER, OWN, bytes(1400)))[:1232]
    )


def test_both_sides_in_vrfs_of_their_own(wire):
    homes, world = wire.underlay_in_a_vrf(), wire.device_in_a_vrf()
    with wire.aftr.counting({"up": 3, "down": 3}), wire.aftr.counting_fast(*[3 * USES_FAST_PATH] * 2):
        for _ in range(3):
            homes.send(tunnel(ALICE, UP))
            world.send(DOWN)
        wire.expect()
    equal((world.inet(), homes.access()), ([forwarded(UP)] * 3, [DELIVERED] * 3))
    equal((world.access(), homes.inet()), ([], []))
    equal((wire.reason(TRACE_UP), wire.reason(TRACE_DOWN)), (None, None))


def test_answers_stay_in_the_underlay(wire):
    homes, refused = wire.underlay_in_a_vrf(), udp((SHARED, 9), SERVER)
    homes.send(tunnel(ALICE, refused), tunnel(ALICE, echo(SHARED, INSIDE, 1500)))
    wire.expect()
    first, second = homes.access()
    equal((first.payload, second.payload[20]), (port_restricted(refused, 1000, 1999), 0))


def test_errors_for_the_internet_stay_in_the_devices_vrf(wire):
    world, large = wire.device_in_a_vrf(), udp(SERVER, OWN, bytes(1400))
    wire.expect(complaint(1400))
    equal(world.inet(), [error(large, 3, 4, (1360).to_bytes(4), source="198.18.11.1")])
    wire.aftr.ip("route del default vrf world")
    with wire.aftr.counting({"tunnel-error": 1, "answer-failed": 1}):
        wire.expect(complaint(1400))


def test_tunnel_packets_from_outside_the_underlay_are_dropped(wire):
    other, fragments = wire.vrf("office", 12), ipv6_fragments(tunnel(ALICE, udp(OWN, SERVER, bytes(99))), 64)
    unwelcome = [tunnel(ALICE, UP), *fragments, complaint(1300)]
    with wire.aftr.counting({"up.wrong-underlay": len(unwelcome)}):
        other.send(*unwelcome)
        wire.expect()
    wire.passes_up(ALICE, UP)
    wire.underlay_in_a_vrf()
    with wire.aftr.counting({"up.wrong-underlay": 2 * len(unwelcome)}):
        other.send(*unwelcome)
        wire.expect(*unwelcome)


def test_an_underlay_without_a_route_does_not_use_the_main_table(wire):
    wire.passes_down(DOWN, ALICE)
    homes = wire.underlay_in_a_vrf()
    wire.expect(DOWN)
    equal(homes.access(), [DELIVERED])
    wire.aftr.ip("route del ::/0 vrf homes")
    wire.drops("down.no-route", DOWN, DOWN)
    equal(wire.reason(TRACE_DOWN), "no-route")
    wire.aftr.set("underlay none")
    wire.passes_down(DOWN, ALICE)


def test_a_vrf_without_a_route_does_not_use_the_main_table(wire):
    wire.device_in_a_vrf()
    wire.aftr.ip("route del default vrf world")
    wire.drops("up.no-route", tunnel(ALICE, UP))
    equal(wire.reason(TRACE_UP), "no-route")


def test_routes_that_the_operator_has_leaked_are_followed(wire):
    homes, world = wire.underlay_in_a_vrf(), wire.device_in_a_vrf()
    wire.aftr.ip(f"""route add {ALICE} via {PEER_V6} dev v6 vrf homes
        route add {SERVER[0]} via {PEER_V4} dev v4 vrf world""")
    world.send(DOWN)
    wire.expect(tunnel(ALICE, UP), inet=[forwarded(UP)], access=[DELIVERED])
    equal((homes.access(), world.inet()), ([], []))


def test_a_next_hop_object_that_two_tables_share(wire):
    wire.underlay_in_a_vrf()
    wire.change(wire.aftr, f"nexthop add id 5 via {PEER_V6} dev v6", "nexthop del id 5")
    wire.aftr.ip(f"""route del ::/0 vrf homes
        route add {ALICE} nhid 5 vrf homes
        route add 2001:db8::/32 nhid 5""")
    to_bob = udp(SERVER, (SHARED, 2500))
    for sent in ([DOWN, to_bob], [to_bob, DOWN]):
        # A new route makes the kernel forget which table first used the object.
        wire.aftr.ip("route add blackhole 2001:db9::/32\nroute del blackhole 2001:db9::/32")
        with wire.aftr.counting({"down": 1, "down.no-route": 1}):
            wire.expect(*sent, access=[DELIVERED])


def test_a_main_route_with_one_next_hop_outside_the_vrf(wire):
    world = wire.device_in_a_vrf()
    route = f"{SERVER[0]} nexthop via {world.peer_v4} dev world0 nexthop via {PEER_V4} dev v4"
    wire.aftr.ip("route del default vrf world")
    wire.change(wire.aftr, f"route add {route}", f"route del {SERVER[0]}")
    wire.expect(*[tunnel(ALICE, udp((SHARED, port), SERVER)) for port in range(1000, 1020)])
    equal(wire.reason(TRACE_UP), "no-route")


def test_an_access_vrf_that_is_leaked_into_the_main_table_needs_no_underlay(wire):
    homes = wire.vrf("homes", 10)
    wire.aftr.ip(f"route add 2001:db8:1::/48 via {homes.peer_v6} dev homes0")
    homes.send(tunnel(ALICE, UP))
    wire.expect(DOWN, inet=[forwarded(UP)])
    equal(homes.access(), [DELIVERED])


def test_a_device_in_a_vrf_that_the_main_table_routes_to(wire):
    wire.vrf("world", 11)
    wire.aftr.ip(f"link set sd0 master world\nroute add {POOL} dev sd0")
    wire.passes_up(ALICE, UP)
    wire.passes_down(DOWN, ALICE)


def test_an_interface_as_the_underlay(wire):
    other = wire.link("other", 1)
    wire.aftr.set("underlay other")
    wire.drops("down.no-route", DOWN)
    wire.drops("up.wrong-underlay", tunnel(ALICE, UP))
    wire.aftr.ip(f"route add ::/0 via {other.peer_v6} metric 5000")
    other.send(tunnel(ALICE, UP))
    wire.expect(DOWN, inet=[forwarded(UP)])
    equal(other.access(), [DELIVERED])


def test_a_missing_underlay_carries_nothing_until_it_is_back(wire):
    homes = wire.underlay_in_a_vrf()
    wire.aftr.ip("link set homes name renamed")
    wire.expect(DOWN)
    equal(homes.access(), [DELIVERED])
    wire.aftr.ip("link set renamed name homes\nlink del homes")
    wire.drops("down.no-route", DOWN)
    wire.drops("up.wrong-underlay", tunnel(ALICE, UP))
    wire.aftr.ip("link add homes up type vrf table 10")
    again = wire.link("homes1", 13, "homes")
    wire.aftr.ip(f"route add ::/0 via {again.peer_v6} vrf homes")
    again.send(tunnel(ALICE, UP))
    wire.expect(DOWN, inet=[forwarded(UP)])
    equal(again.access(), [DELIVERED])


ktap.main(VrfWire)
