#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The table from FreeRADIUS, on two nodes."""

import socket
import time

from lib import ktap
from lib.aftr import AFTR
from lib.bng import RADIUS, binding
from lib.daemon import Daemon, scratch
from lib.ktap import contains, equal, wait_for
from lib.namespace import Namespace, run
from lib.packets import udp
from lib.peers import SECRET, SIGNED, Capture, FreeRadius
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, STRANGER, Wire, tunnel

STATIC = f"{CAROL},{SHARED},psid=3/6\n"


def user(name, *given, label="cust-1", **more):
    return f'{name} Cleartext-Password := "{name}"\n\tUser-Name = "{label}", {binding(*given, **more)}\n\n'


BAD = {
    "2001:db8:10::b4": (3 << 10, {}, f"overlaps the row of {CAROL}"),
    "2001:db8:11::b4": (9, {}, "left-aligned"),
    "2001:db8:12::b4": (9 << 10, {"ipv4": "198.51.100.77"}, "outside the configured prefixes"),
    "2001:db8:13::b4": (9 << 10, {"aftr": "2001:db8::7"}, "no Softwire46-BR"),
    "2001:db8:bad::b4": (9 << 10, {}, "no Message-Authenticator"),
}
MOVED_B4, MOVED_AFTR = "2001:db8:14::b4", "2001:db8::7"
GOLD_B4, TIN_B4 = "2001:db8:15::b4", "2001:db8:16::b4"
USERS = (
    user(ALICE, f"{ALICE}/128", 1 << 10)
    + user(f"{SHARED}:1500", f"{ALICE}/128", 1 << 10)
    + user(BOB, "2001:db8:2::/56", 2 << 10)
    + user(MOVED_B4, f"{MOVED_B4}/128", 1 << 10, aftr=MOVED_AFTR)
    + "".join(
        user(b4, f"{b4}/128", psid << 10).replace("\t", f'\tFilter-Id = "{name}", ')
        for b4, psid, name in ((GOLD_B4, 20, "gold"), (TIN_B4, 21, "tin"))
    )
    + "".join(user(b4, f"{b4}/128", psid, **more) for b4, (psid, more, _) in BAD.items())
)
ROW = f"{ALICE},{SHARED},psid=1/6,,,cust-1 # from RADIUS"
UP, DOWN = udp((SHARED, 1500), SERVER), udp(SERVER, (SHARED, 1500))


class Node(Wire):
    def __init__(self, stack, number, server):
        super().__init__(stack, f"n{number}")
        self.address = f"2001:db8:ffff::1{number}"
        self.aftr.ip(f"""link add radius up type veth peer n{number} netns {server.name}
            address add {self.address}/64 dev radius""")
        server.ip(f"link set n{number} master lan up")
        self.folder = scratch(stack)
        (self.folder / "secret").write_text(SECRET + "\r\n \r\n")
        (self.folder / "table.csv").write_text(STATIC)
        self.configure()
        self.daemon = Daemon(stack, self.aftr, self.folder / "sdaftr.toml")

    def configure(self, more="", servers=f'"{RADIUS}"'):
        self.section = f"""[device.sd0.radius]
            servers = [{servers}]
            secret-file = "secret"
            ipv6 = "2001:db8::/36"
            ipv4 = "192.0.2.0/28"
            coa-listen = "::"
            {more}"""
        (self.folder / "sdaftr.toml").write_text(f"""history.path = "history.db"
            [device.sd0]
            local = "{AFTR}"
            table = "table.csv"
            {self.section}""")

    def reconfigure(self, *more, **servers):
        self.configure(*more, **servers)
        contains(self.daemon.reload(), "reloaded")

    def table(self):
        return self.aftr.sdaftr("table show sd0").stdout

    def count(self, event):
        return self.daemon.count("radius", event)

    def learn_alice(self):
        wait_for("Alice's row", lambda: self.exchange(tunnel(ALICE, UP)).inet)


class Pair:
    def __init__(self, stack):
        server = Namespace(stack, "radius")
        server.ip(f"link add lan up type bridge mcast_snooping 0\naddress add {RADIUS}/64 dev lan")
        self.capture = Capture(stack, server, "lan")
        self.first, self.second = Node(stack, 1, server), Node(stack, 2, server)
        self.radius = FreeRadius(stack, server, USERS)

    def reset(self):
        for row in self.first.aftr.json("table show sd0"):
            if row.get("dynamic"):
                self.first.aftr.sdaftr(f"subscriber del sd0 {row['ipv6']}")
        self.first.reconfigure()


def test_up_through_one_node_and_down_through_the_other(pair):
    pair.first.learn_alice()
    pair.first.passes_up(ALICE, UP)
    wait_for("the other node", lambda: pair.second.exchange(DOWN).access)
    pair.second.passes_down(DOWN, ALICE)
    for node in (pair.first, pair.second):
        contains(node.table(), ROW)
        equal((node.count("row-added"), node.daemon.metrics()['sdaftr_dynamic_rows{device="sd0"}']), (1, 1))


def test_a_dhcp_request_asks_too(pair):
    node = pair.first
    discover = b"\1\1\6".ljust(236, b"\0") + bytes([99, 130, 83, 99, 53, 1, 1, 255])
    node.reconfigure("[device.sd0.dhcp]")
    node.aftr.ip(f"address add {BOB}/128 dev lo")
    pair.cleanup.callback(node.aftr.ip, f"address del {BOB}/128 dev lo")
    client = pair.cleanup.enter_context(node.aftr.socket(socket.AF_INET6, socket.SOCK_DGRAM))
    client.bind((BOB, 67))
    client.sendto(discover, (AFTR, 67))
    wait_for("Bob's row", lambda: f"2001:db8:2::/56,{SHARED},psid=2/6" in node.table())
    client.sendto(discover, (AFTR, 67))
    equal(socket.inet_ntoa(client.recv(2000)[16:20]), SHARED)


def test_bad_answers_are_refused_and_logged(pair):
    node = pair.first
    for b4, (_, _, cause) in BAD.items():
        if cause == "no Message-Authenticator" and pair.radius.signs_every_answer():
            continue
        node.expect(tunnel(b4, UP))
        node.daemon.wait_for(cause)
    assert "RADIUS" not in node.table()


def test_a_new_local_counts_at_once(pair):
    node = pair.first
    node.aftr.sdaftr(f"link set sd0 local {MOVED_AFTR}")
    wait_for("the row", lambda: node.exchange(tunnel(MOVED_B4, UP, MOVED_AFTR)).inet)


def test_refusals_are_cached_and_queries_are_limited(pair):
    node = pair.first
    node.reconfigure("query-rate = 10")
    queries, rejects, cached = (node.count(event) for event in ("query", "reject", "cached-refusal"))
    node.expect(tunnel("2001:db8:f000::1", UP), tunnel(STRANGER, UP))
    wait_for("the refusal", lambda: node.count("reject") > rejects)
    wait_for(
        "the cache", lambda: node.exchange(tunnel(STRANGER, UP)) and node.count("cached-refusal") > cached
    )
    equal(node.count("query"), queries + 1)

    start = time.monotonic()
    node.expect(*(udp(SERVER, (SHARED, port)) for port in range(30000, 30200)))
    node.learn_alice()
    wait_for("the scan", lambda: node.count("rate-limited") > 100)
    assert node.count("query") - queries <= 2 + (5 + time.monotonic() - start)


def test_rows_outlive_a_load_a_reload_and_a_restart(pair):
    node = pair.first
    node.learn_alice()
    (node.folder / "table.csv").write_text(f"{STATIC}2001:db8:f000::1,{SHARED},psid=4/6\n")
    node.daemon.reload()
    node.aftr.load(STATIC)
    node.daemon.stop()
    node.daemon.start()
    contains(node.table(), ROW)
    node.passes_up(ALICE, UP)
    (node.folder / "table.csv").write_text(STATIC)
    node.aftr.load(STATIC)
    contains(node.aftr.sdaftr("table diff sd0 -", text=STATIC).stdout, "0 added, 0 removed")
    equal(
        node.aftr.sdaftr("table digest --no-dynamic sd0").stdout,
        run("sdaftr", "table", "digest", "--file", "-", text=STATIC).stdout,
    )
    contains(node.aftr.load(f"{BOB},{SHARED},1000-1999", status=2).stderr, ALICE)
    node.aftr.load(f"{STATIC}{ALICE},{SHARED},1000-1999")
    assert "RADIUS" not in node.table()

    node.aftr.load(STATIC)
    node.learn_alice()
    (node.folder / "table.csv").write_text(f"{STATIC}{BOB},{SHARED},2000-2047")
    contains(node.daemon.reload(), "reloaded")
    assert "RADIUS" not in node.table()
    (node.folder / "table.csv").write_text(STATIC)
    node.aftr.load(STATIC)
    node.learn_alice()
    config = node.folder / "sdaftr.toml"
    config.write_text(config.read_text().replace(node.section, ""))
    node.daemon.reload()
    assert "RADIUS" not in node.table()


def test_disconnect_and_coa(pair):
    node, alice = pair.first, f"Framed-IPv6-Address = {ALICE}\n"
    node.learn_alice()

    def order(kind, attributes, **options):
        return pair.radius.client.order(node.address, kind, attributes, **options)

    contains(order("coa", SIGNED + alice + binding(f"{ALICE}/128", 5 << 10)), "Received CoA-ACK")
    contains(node.table(), ROW.replace("psid=1", "psid=5"))
    contains(
        order("coa", SIGNED + alice + binding(f"{ALICE}/128", 3 << 10)), "CoA-NAK", "Invalid-Attribute-Value"
    )
    contains(
        order("disconnect", f'{SIGNED}User-Name = "{CAROL}"'), "Disconnect-NAK", "Session-Context-Not-Found"
    )
    order("disconnect", alice, patience=0.1)
    order("disconnect", SIGNED + alice, secret="a guess", patience=0.1)
    order("disconnect", SIGNED + alice + "Event-Timestamp = 1000000000", patience=0.1)
    wait_for("the three to be ignored", lambda: node.count("order-ignored") == 3)
    contains(node.table(), "psid=5/6")

    contains(order("coa", SIGNED + "Delegated-IPv6-Prefix = 2001:db8:1::/56"), "Received CoA-ACK")
    wait_for("the refresh", lambda: ROW in node.table())
    contains(order("disconnect", f'{SIGNED}User-Name = "cust-1"'), "Received Disconnect-ACK")
    equal(node.table(), f"ipv6,ipv4,ports,mode,aftr,id\n{STATIC}")


def test_filter_id_names_the_profile(pair):
    node, gold = pair.first, f"{SIGNED}Framed-IPv6-Address = {GOLD_B4}\n"
    node.reconfigure('[device.sd0.profile]\ngold = {}\nsilver = { dscp = "af11" }')

    def profiles():
        return [row.get("profile") for row in node.aftr.json("table show sd0") if row.get("dynamic")]

    def change(name):
        return pair.radius.client.order(node.address, "coa", f'{gold}Filter-Id = "{name}"')

    node.exchange(tunnel(TIN_B4, UP), tunnel(GOLD_B4, UP))
    node.daemon.wait_for("no profile")
    wait_for("the row", lambda: profiles() == ["gold"])
    contains(change("silver"), "Received CoA-ACK")
    contains(change("tin"), "CoA-NAK", "Invalid-Attribute-Value")
    equal(profiles(), ["silver"])
    equal(node.exchange(tunnel(GOLD_B4, udp((SHARED, 20 << 10), SERVER))).inet[0][1], 10 << 2)
    pair.radius.client.order(node.address, "coa", gold)
    wait_for("the refresh", lambda: profiles() == ["gold"])


def test_all_identifiers_must_match(pair):
    node, home, wan = pair.first, "2001:db8:1:100::/56", "2001:db8:fff:7::/64"

    def order(kind, attributes):
        return pair.radius.client.order(node.address, kind, SIGNED + attributes)

    for name, prefix, psid in (("alice", home, 1), ("bob", "2001:db8:2::/56", 2)):
        contains(order("coa", f'User-Name = "{name}", {binding(prefix, psid << 10)}'), "Received CoA-ACK")
    node.passes_down(DOWN, "2001:db8:1:100:0:c000:201:1")
    table, alice = node.table(), f'User-Name = "alice", Delegated-IPv6-Prefix = {home}'
    contains(table, f"{home},{SHARED},psid=1/6,,,alice # from RADIUS")
    for kind, attributes, cause in (
        ("disconnect", f'User-Name = "bob", Delegated-IPv6-Prefix = {home}', "Not-Found"),
        ("disconnect", f"{alice}, Framed-IPv6-Address = {BOB}", "Not-Found"),
        ("disconnect", f"{alice}, Framed-IP-Address = 192.0.2.2", "Not-Found"),
        ("disconnect", f'{alice}, Acct-Session-Id = "1"', "Not-Found"),
        ("disconnect", f"{alice}, {binding(home, 5 << 10)}", "Not-Found"),
        ("disconnect", 'User-Name = "alice", Delegated-IPv6-Prefix = 2001:db8:7::/56', "Not-Found"),
        ("disconnect", "Delegated-IPv6-Prefix = 2001:db8::/40", "Multiple-Session"),
        ("disconnect", f"{alice}, NAS-IPv6-Address = {RADIUS}", "NAS-Identification-Mismatch"),
        ("disconnect", f'{alice}, Calling-Station-Id = "1"', "Unsupported-Attribute"),
        ("coa", f'{alice}, Filter-Id = "gold"', "Unsupported-Attribute"),
        ("coa", f"{alice}, Idle-Timeout = 5, {binding(home, 5 << 10)}", "Unsupported-Attribute"),
        ("coa", f"{alice}, {binding('2001:db8:2::/56', 5 << 10)}", "Not-Found"),
        ("coa", f'User-Name = "eve", {binding(home, 5 << 10)}', "Not-Found"),
        ("coa", f'User-Name = "eve", {binding(f"{CAROL}/128", 5 << 10)}', "Invalid-Attribute-Value"),
    ):
        contains(order(kind, attributes), "-NAK", cause)
    equal(node.table(), table)
    in_full = f"{alice}, Framed-IPv6-Prefix = {wan}, Framed-IP-Address = {SHARED}"
    contains(order("disconnect", f"{in_full}, NAS-IPv6-Address = {node.address}"), "Received Disconnect-ACK")
    assert "alice" not in node.table() and "bob" in node.table()


def test_refresh_and_a_server_that_is_down(pair):
    node = pair.first
    node.reconfigure("refresh = 1\ntimeout = 1", servers=f'"[{RADIUS}]:9", "{RADIUS}"')
    node.learn_alice()
    pair.radius.stop()
    node.daemon.wait_for("no server answers")
    node.passes_up(ALICE, UP)
    pair.radius.replace_users(user(ALICE, f"{ALICE}/128", 7 << 10))
    wait_for("the new ports", lambda: "psid=7/6" in node.table())
    node.reconfigure()
    pair.radius.replace_users(user(BOB, f"{BOB}/128", 7 << 10))
    node.expect(tunnel(BOB, UP))
    node.daemon.wait_for(f"removed {ALICE}: the server rejects it")
    assert "RADIUS" not in node.table() and SECRET not in node.daemon.log.read_text()


def test_tshark_decodes_the_messages(pair):
    rows = pair.capture.decode("radius && !icmpv6", "radius.code", "radius.avp.type")
    signed = {code for code, types in rows if "80" in types.split(",")}
    equal(signed, {"1", "2", "3", "40", "41", "42", "43", "44", "45"})


ktap.main(Pair)
