#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""`apply`, the health check, DHCP and PCP on a router with VRFs.

Besides the wire's two links, the AFTR has `mgmt`. That link stays in the default VRF, and has the
default route by which an answer could leak.
"""

import json
import socket
import struct

from lib import ktap, packets, pcp
from lib.aftr import AFTR
from lib.daemon import Daemon, get, scratch
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, NatWire
from lib.packets import ICMPV6, UDP, packed, udp
from lib.wire import (
    AFTR_MAC,
    ALICE,
    BOB,
    ETH_P_IPV6,
    INSIDE,
    MARK,
    PEER_MAC,
    PEER_V4,
    PEER_V6,
    ROUTER_V4,
    ROUTER_V6,
    SERVER,
    SHARED,
    TABLE,
    WHOLE,
    Port,
    tunnel,
)

TABLES = {"internet": 10, "access": 20, "spare": 30}
MGMT_ROUTER, MGMT_PEER = "fd01::1", "fd01::2"
BOTH_SIDES = 'vrf = "internet"\nunderlay = "access"'
SERVICES = 'mode = "compat"\ndhcp = {}\npcp = {}\n'


def udp6(source_port, port, data):
    segment = struct.pack("!4H", source_port, port, 8 + len(data), 0) + data
    pseudo_header = packed(ALICE) + packed(AFTR) + struct.pack("!II", len(segment), UDP)
    return packets.ipv6(ALICE, AFTR, UDP, packets.with_checksum(segment, 6, pseudo_header))


DISCOVER = bytes([1, 1, 6, 0]).ljust(236, b"\0") + bytes([99, 130, 83, 99, 53, 1, 1, 255])

# Each way to ask, with the service and the event that count its answer.
REQUESTS = [
    (udp6(67, 67, DISCOVER), "dhcp", "offer"),
    (udp6(546, 547, struct.pack("!B3x2H", 20, 87, len(DISCOVER)) + DISCOVER), "dhcp", "offer"),
    (udp6(5350, pcp.PORT, pcp.announce(ALICE)), "pcp", "success"),
    (tunnel(ALICE, udp(HOST, (INSIDE, pcp.PORT), pcp.announce(HOST[0]))), "pcp", "success"),
]


def answers_among(seen):
    return [packet for packet in seen if packet[6] != ICMPV6]


class Router(NatWire):
    def __init__(self, stack):
        super().__init__(stack)
        self.wire.ip(f"""link add other address {PEER_MAC} up type veth \
            peer mgmt address {AFTR_MAC} netns {self.aftr.name}""")
        self.aftr.ip(f"""link set mgmt up
            address add {MGMT_ROUTER}/64 dev mgmt
            neighbour add {MGMT_PEER} lladdr {PEER_MAC} dev mgmt nud permanent
            route add ::/0 via {MGMT_PEER} metric 2000""")
        self.mgmt = Port(stack, self.wire, "other", ETH_P_IPV6)
        wait_for("the link", lambda: "state UP" in self.aftr.ip("link show mgmt"))

    def reset(self):
        for link in self.shown("link show"):
            if link["ifname"] in TABLES or link["ifname"].startswith("sd"):
                self.aftr.ip(f"link del {link['ifname']}")
        self.aftr.run("ip", "-6", "address", "flush", "dev", "lo", "scope", "global")
        for name in TABLES:
            self.add_vrf(name)
        self.place(None, None)
        self.folder = scratch(self.cleanup)
        (self.folder / "table.csv").write_text(TABLE)

    def add_vrf(self, name):
        self.aftr.ip(f"link add {name} up type vrf table {TABLES[name]}")

    def place(self, v4_vrf, v6_vrf):
        """Puts each link of the wire in a VRF, with a default route there."""
        for link, vrf, address, peer, anywhere in (
            ("v4", v4_vrf, f"{ROUTER_V4}/30", PEER_V4, "0.0.0.0/0"),
            ("v6", v6_vrf, f"{ROUTER_V6}/64", PEER_V6, "::/0"),
        ):
            self.aftr.ip(f"""link set {link} {f"master {vrf}" if vrf else "nomaster"}
                address replace {address} dev {link}
                neighbour replace {peer} lladdr {PEER_MAC} dev {link} nud permanent
                route replace {anywhere} via {peer} dev {link} table {TABLES.get(vrf, "main")}""")
        wait_for("the address", lambda: f"local {ROUTER_V6} " in self.aftr.ip("route show table all"))
        self.exchange_raw()

    def configure(self, more):
        file = self.folder / "sdaftr.toml"
        file.write_text(f'history.path = "off"\n[device.sd0]\nlocal = "{AFTR}"\ntable = "table.csv"\n{more}')
        return file

    def apply(self, more="", *flags, status=0):
        done = self.aftr.sdaftr("apply", self.configure(more), *flags, status=status)
        return done.stderr if status else [line.removeprefix("sd0: ") for line in done.stdout.splitlines()]

    def serve(self, more):
        self.daemon = Daemon(self.cleanup, self.aftr, self.configure(more))

    def shown(self, words):
        return json.loads(self.aftr.run("ip", "-json", *words.split()).stdout)

    def layout(self):
        """The device's VRF, the tables that have routes from `apply`, and who holds the AFTR address."""
        tables = {route.get("table", "main") for route in self.shown("route show table all proto 157")}
        links = self.shown("address show")
        holders = [link["ifname"] for link in links if any(a["local"] == AFTR for a in link["addr_info"])]
        return self.shown("link show sd0")[0].get("master"), sorted(tables), holders

    def everything(self):
        return self.layout(), sorted(self.aftr.ip("route show table all dev sd0").splitlines())

    def warnings(self):
        return {one["kind"]: one["message"] for one in self.aftr.json("link show sd0")[0]["warnings"]}

    def forwards(self):
        self.passes_up(ALICE, udp((SHARED, 1000), SERVER))
        self.passes_down(udp(SERVER, (SHARED, 2000)), BOB)

    def count(self, service, event):
        labels = f'device="sd0",event="{event}",service="{service}"'
        return self.daemon.metrics()[f"sdaftr_service_events_total{{{labels}}}"]

    def answers_so_far(self):
        """The answers that have left by either IPv6 link."""
        self.mgmt.send(packets.icmpv6(MGMT_PEER, MGMT_ROUTER, 128, 0, bytes(4) + MARK))
        return answers_among(self.mgmt.read_until(MARK) + self.exchange_raw().access)

    def is_answered(self, request, port=None):
        """The request must get an answer by the link by which it came."""
        port = port or self.access
        port.send(request)
        while True:
            packet, (_, _, kind, *_) = port.socket.recvfrom(2000)
            if kind == socket.PACKET_HOST and answers_among([packet]):
                return equal((packet[6], packet[8:40]), (request[6], packed(AFTR) + packed(ALICE)))

    def serves(self, port=None):
        for request, _, _ in REQUESTS:
            self.is_answered(request, port)
        equal(self.answers_so_far(), [])

    def wait_until_served(self):
        """Asks again and again, as a CPE does while the daemon finds its new underlay."""
        wait_for("an offer", lambda: answers_among(self.exchange_raw(REQUESTS[0][0]).access))
        # The daemon takes DHCP before PCP, so this answer comes after every offer that is still due.
        self.access.send(REQUESTS[2][0])
        while self.access.socket.recv(2000)[40:42] != pcp.PORT.to_bytes(2):
            pass


def test_apply_sets_up_each_pair_of_vrfs(router):
    for v4_vrf, v6_vrf, holder in [
        ("internet", "access", "access"),
        ("internet", None, "lo"),
        ("internet", "internet", "sd0"),
        (None, "access", "access"),
        ("spare", "internet", "internet"),
        (None, None, "sd0"),
    ]:
        router.place(v4_vrf, v6_vrf)
        more = "".join(f'{key} = "{vrf}"\n' for key, vrf in (("vrf", v4_vrf), ("underlay", v6_vrf)) if vrf)
        equal(router.apply(more, "--dry-run"), router.apply(more))
        equal(router.layout(), (v4_vrf, [str(TABLES.get(v4_vrf, "main"))], [holder]))
        equal((router.warnings(), router.apply(more)), ({}, ["nothing to change"]))
        router.forwards()


def test_an_interface_as_underlay_stands_for_its_vrf(router):
    router.place(None, "access")
    router.serve(f'{SERVICES}underlay = "v6"')
    equal((router.layout(), router.warnings()), ((None, ["main"], ["access"]), {}))
    router.serves()


def test_a_change_of_vrf_keeps_announcements_and_what_was_added_by_hand(router):
    router.apply("announce-table = 7")
    router.aftr.ip("""address add 2001:db8:aaaa::9/128 dev sd0
        route add 198.18.0.0/24 dev sd0 metric 5 mtu 1400
        route add 2001:db8:9::/48 dev sd0 table 8""")
    contains(router.apply('announce-table = 7\nvrf = "internet"\nunderlay = "internet"'), "set vrf internet")
    layout, routes = router.everything()
    equal(layout, ("internet", ["10", "7"], ["sd0"]))
    by_hand = "local 2001:db8:aaaa::9 table 10", "metric 5 mtu 1400", "2001:db8:9::/48 table 8"
    contains("\n".join(routes), f"{AFTR} table 7", f"{SHARED} table 7", *by_hand)


def test_a_device_that_was_put_in_a_vrf_by_hand_stays(router):
    router.aftr.ip("link add sd0 master internet type sdaftr")
    for more in ("", "announce-table = 10", "announce-table = 10", ""):
        router.apply(more)
        equal(router.layout(), ("internet", ["10", "main"] if more else ["main"], ["sd0"]))
        equal(router.warnings(), {})
    contains(router.apply('vrf = "none"'), "set vrf none")
    equal(router.layout(), (None, ["main"], ["sd0"]))
    router.forwards()


def test_a_wrong_vrf_changes_nothing(router):
    router.apply()
    before = router.everything()
    for more, cause in [
        ('vrf = "red"', "vrf: red does not exist"),
        ('vrf = "v4"', "vrf: v4 is not a VRF"),
        ('vrf = "internet"\nannounce-table = 10', "announce-table 10 is the table of the VRF internet"),
        ('vrf = "internet"\nunderlay = "red"', "underlay: red does not exist"),
    ]:
        contains(router.apply(more, status=1), cause)
    equal(router.everything(), before)


def test_a_refusal_takes_a_change_of_vrf_back(router):
    refused = '\n[device.sd1]\nlocal = "2001:db8::9"'
    for old, new in (("", BOTH_SIDES), (BOTH_SIDES, 'vrf = "spare"'), (BOTH_SIDES, "")):
        router.apply(f"announce-table = 7\n{old}")
        router.aftr.ip("route replace 198.18.0.0/24 dev sd0")
        before = router.everything()
        router.aftr.sysctl({"ipv6.conf.default.disable_ipv6": 1})
        try:
            contains(router.apply(new + refused, status=2), "sd1: cannot add address", "were taken back")
        finally:
            router.aftr.sysctl({"ipv6.conf.default.disable_ipv6": 0})
        equal(router.everything(), before)


def test_devices_that_share_an_underlay_keep_their_own_addresses(router):
    other = router.folder / "other.toml"
    other.write_text('[device.sd1]\nlocal = "2001:db8:aaaa::2"\nunderlay = "access"')
    router.aftr.sdaftr("apply", other)
    router.aftr.ip("address add 2001:db8:aaaa::9/128 dev access")
    router.apply(BOTH_SIDES)
    removed = [change for change in router.apply() if change.startswith("remove address")]
    equal(removed, [f"remove address {AFTR} dev access"])
    router.aftr.ip("link del sd1")
    equal(router.apply(), ["remove address 2001:db8:aaaa::2 dev access"])


def test_warnings_look_in_the_right_vrf(router):
    router.apply(BOTH_SIDES)
    router.aftr.ip(f"""address del {AFTR}/128 dev access
        address add {AFTR}/128 dev spare
        route del {WHOLE} vrf internet
        route add {WHOLE} dev sd0 vrf spare""")
    warnings = router.warnings()
    equal(list(warnings), ["aftr-not-assigned", "no-route"])
    contains(warnings["aftr-not-assigned"], "in the VRF access", f"ip address add {AFTR}/128 dev access")
    contains(warnings["no-route"], WHOLE, "dev sd0 vrf internet")


def test_a_lost_underlay_withdraws_only_the_announcements(router):
    router.serve(f"{BOTH_SIDES}\nannounce-table = 7")
    equal((get(router.aftr, "/health")[0], router.layout()[1]), (200, ["10", "7"]))
    router.aftr.ip("link del access")
    wait_for("a fault", lambda: "the underlay access does not exist" in get(router.aftr, "/health")[1])
    equal(router.layout(), ("internet", ["10"], []))
    router.add_vrf("access")
    equal(router.daemon.reload(), "reloaded")
    wait_for("health", lambda: get(router.aftr, "/health")[0] == 200)
    equal(router.layout(), ("internet", ["10", "7"], ["access"]))


def test_services_follow_a_reload(router):
    router.serve(SERVICES)
    for vrf in ("access", "spare", None):
        router.place(None, vrf)
        router.configure(f'{SERVICES}underlay = "{vrf or "none"}"')
        equal(router.daemon.reload(), "reloaded")
        router.serves()


def test_services_follow_link_set_and_a_vrf_that_is_made_again(router):
    router.serve(SERVICES)
    router.aftr.set("underlay access")
    for _ in ("as it is", "made again"):
        router.aftr.ip(f"address add {AFTR}/128 dev access")
        router.place(None, "access")
        router.wait_until_served()
        router.serves()
        router.aftr.ip("link del access")
        router.add_vrf("access")


def test_no_answer_leaves_by_the_default_vrf(router):
    router.place(None, "access")
    router.serve(f'{SERVICES}underlay = "access"')
    router.aftr.ip("route del ::/0 vrf access")
    for request, *counter in REQUESTS:
        # When the second request is counted, the first is done with.
        wanted = router.count(*counter) + 2
        router.access.send(request)
        router.access.send(request)
        wait_for("the requests", lambda counter=counter, wanted=wanted: router.count(*counter) == wanted)
    equal(router.answers_so_far(), [])
    leaked = f"{ALICE} via {MGMT_PEER} dev mgmt vrf access"
    router.change(router.aftr, f"route add {leaked}", f"route del {leaked}")
    router.access.send(REQUESTS[0][0])
    wait_for("an answer by the route that the operator leaked", router.answers_so_far)


def test_requests_from_another_vrf_are_ignored(router):
    router.place(None, "access")
    router.aftr.sysctl({"ipv4.udp_l3mdev_accept": 1})
    router.cleanup.callback(router.aftr.sysctl, {"ipv4.udp_l3mdev_accept": 0})
    for underlay, right, wrong, holder in [
        ("access", router.access, router.mgmt, "lo"),
        ("none", router.mgmt, router.access, "access"),
    ]:
        router.serve(f'{SERVICES}underlay = "{underlay}"')
        router.aftr.ip(f"address add {AFTR}/128 dev {holder}")
        wait_for(
            "both addresses", lambda: router.aftr.ip("route show table all").count(f"local {AFTR} ") == 2
        )
        for request, *counter in REQUESTS:
            wanted = router.count(*counter) + 1
            wrong.send(request)
            router.is_answered(request, right)
            equal((router.count(*counter), router.answers_so_far()), (wanted, []))
        router.aftr.ip(f"address del {AFTR}/128 dev {holder}")
        router.daemon.stop()


ktap.main(Router)
