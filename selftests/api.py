#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The HTTP API."""

import fcntl
import json
import os
import signal
import socket
import time
from urllib.parse import quote

from lib import ktap
from lib.api import PORT, Api, api_sections, request, token_of
from lib.daemon import now
from lib.ktap import IS_THOROUGH, contains, equal, wait_for
from lib.nat import HOST, POOLED
from lib.nodes import Nodes, pooled, standby_section
from lib.packets import udp
from lib.wire import ALICE, BOB, SERVER, SHARED, TABLE, tunnel

HOME, DAVE, OWN = "2001:db8:7::", "2001:db8:7::b4", (SHARED, 7500)
TERMS = {"prefix_length": 56, "rows": [{"ipv4": SHARED, "ports": "7168-8191"}], "id": "dave"}
POOL_HOME, POOL_B4 = "2001:db8:900::", "2001:db8:900::b4"
FORWARD = {"protocol": "udp", "port": OWN[1], "inside_ipv4": HOST[0], "inside_port": HOST[1]}
GOLD = "[device.sd0.profile.gold]\nmax-reservations = 2\n"


class Served(Nodes):
    def serve(self, node, more=""):
        node.sections = f'routes = "192.0.2.0/24"\n{GOLD}{more}{api_sections(node.folder)}'
        node.serve(node.sections)
        return node, Api(node.aftr)

    def one(self):
        return self.serve(self.nodes[0])

    def partner(self, node):
        other = self.nodes[node is self.nodes[0]]
        return self.serve(node, standby_section(node.address, other.address))


def provision(api):
    api.call("PUT", HOME, TERMS | {"profile": "gold"})
    api.call("POST", f"{DAVE}/reservations", FORWARD)
    api.call("PUT", POOL_HOME, {"prefix_length": 56, "profile": "gold"})


def is_provisioned(node):
    api = Api(node.aftr)
    wait_for(
        "the reservation",
        lambda: api.send("GET", f"{DAVE}/reservations")[1] == [FORWARD | {"ipv4": SHARED, "origin": "api"}],
    )
    node.sends(DAVE, (HOST[0], 9))
    node.receives(DAVE, OWN)
    wait_for("the pool's subscriber", lambda: api.send("GET", POOL_B4)[0] == 200)
    equal([api.call("GET", b4)["profile"]["name"] for b4 in (DAVE, POOL_B4)], ["gold"] * 2)


def test_it_is_off_unless_configured_and_then_on_loopback(nodes):
    def listeners():
        return [
            line.split()[3] for line in node.aftr.run("ss", "-Hlnt").stdout.splitlines() if f":{PORT}" in line
        ]

    node = nodes.nodes[0]
    node.serve()
    equal(listeners(), [])
    node.configure(api_sections(node.folder))
    node.daemon.reload()
    equal(listeners(), [f"127.0.0.1:{PORT}"])
    (node.folder / "write.token").write_text(token_of("new"))
    node.daemon.reload()
    equal(Api(node.aftr).refusal("GET", ALICE), "unauthorized")
    equal(Api(node.aftr, "new").call("GET", ALICE)["source"], "table")
    assert "0123456789" not in node.daemon.log.read_text()


def test_roles(nodes):
    node, api = nodes.one()
    provision(api)
    reserved = f"{DAVE}/reservations/udp/{SHARED}/{OWN[1]}"
    for words, read, portal in (
        (("GET", DAVE), 200, 200),
        (("GET", "/v1/devices"), 200, 403),
        (("GET", "/v1/devices/sd0/subscribers"), 200, 403),
        (("GET", f"/v1/who?ipv4={SHARED}&port=1500"), 200, 403),
        (("PUT", HOME, TERMS), 403, 403),
        (("DELETE", HOME), 403, 403),
        (("DELETE", reserved), 403, 409),
        (("POST", f"{DAVE}/reservations", {"protocol": "tcp"}), 403, 201),
    ):
        equal(
            [Api(node.aftr, role).send(*words)[0] for role in ("guess", "read", "portal")],
            [401, read, portal],
        )
    assert "id" not in Api(node.aftr, "portal").call("GET", DAVE)


def test_a_subscriber_comes_changes_and_goes(nodes):
    node, api = nodes.one()
    equal(api.send("PUT", HOME, TERMS)[0], 201)
    public = node.sends(DAVE)
    equal(api.send("PUT", HOME, TERMS | {"profile": "gold"})[0], 200)
    node.receives(DAVE, public)
    node.exchange(tunnel(DAVE, udp(("198.18.0.1", 9), SERVER)))
    dave = api.call("GET", DAVE)
    equal([dave[key] for key in ("ipv6", "id", "source", "softwires")], [f"{HOME}/56", "dave", "api", [DAVE]])
    equal((dave["quotas"]["reservations"], sum(dave["recent_drops"].values())), (2, 1))
    equal([(own["protocol"], own["mappings"]) for own in dave["usage"]], [("udp", 1)])
    equal([own["address"] for own in api.call("GET", "/v1/devices/sd0/subscribers")["subscribers"]], [HOME])
    then = quote(now())
    api.call("DELETE", DAVE)
    equal(api.refusal("GET", DAVE), "no-subscriber")
    who = f"/v1/who?ipv4={SHARED}&port={OWN[1]}"
    equal(api.call("GET", who), [])
    wait_for("the record", lambda: [own.get("id") for own in api.call("GET", f"{who}&at={then}")] == ["dave"])
    changes = node.aftr.sdaftr(f"-j history changes {DAVE} --history", node.folder / "history.db").stdout
    equal(
        [(own["token"], bool(own["value"])) for own in json.loads(changes)], [("write", x) for x in (1, 1, 0)]
    )


def test_a_refusal_changes_nothing(nodes):
    node, api = nodes.one()
    provision(api)
    before, reserve = (node.aftr.json("table show sd0"), node.state()), f"{DAVE}/reservations"

    def rows(ports, ipv4=SHARED):
        return TERMS | {"rows": [{"ipv4": ipv4, "ports": ports}]}

    for error, *words in (
        ("conflict", "PUT", HOME, rows("2900-7200")),
        ("conflict", "PUT", HOME, rows("all", POOLED)),
        ("conflict", "PUT", BOB, rows("9000-9099") | {"prefix_length": 128}),
        ("conflict", "DELETE", BOB),
        ("invalid", "PUT", HOME, rows("all", "198.51.100.9")),
        ("invalid", "PUT", HOME, rows("9-1")),
        ("invalid", "PUT", HOME, rows("9000-9099") | {"profile": "tin"}),
        ("malformed", "PUT", HOME, TERMS | {"row": []}),
        ("malformed", "PUT", HOME, "{"),
        ("too-large", "PUT", HOME, " " * 17_000),
        ("not-found", "GET", f"/v1/devices/lo/subscribers/{DAVE}"),
        ("foreign-port", "POST", reserve, FORWARD | {"port": 2500}),
        ("port-taken", "POST", reserve, FORWARD),
        ("host-taken", "POST", reserve, FORWARD | {"port": 7501}),
        ("bad-host", "POST", reserve, FORWARD | {"port": 7501, "inside_ipv4": SERVER[0]}),
        ("no-ports", "POST", f"{pooled(1)}/reservations", {"protocol": "tcp"}),
        ("no-reservation", "DELETE", f"{BOB}/reservations/udp/{SHARED}/{OWN[1]}"),
    ):
        equal((api.refusal(*words), words), (error, words))
    equal((node.aftr.json("table show sd0"), node.state()), before)
    api.call("POST", reserve, {"protocol": "tcp"})
    equal(api.refusal("POST", reserve, {"protocol": "tcp"}), "quota")


def test_changes_outlive_a_reload_a_restart_and_the_device(nodes):
    node, api = nodes.one()
    provision(api)
    public = node.sends(POOL_B4)
    kept = api.call("POST", f"{POOL_B4}/reservations", FORWARD | {"port": None, "inside_port": 80})
    gone = api.call("POST", f"{DAVE}/reservations", {"protocol": "tcp"})
    api.call("DELETE", f"{DAVE}/reservations/tcp/{SHARED}/{gone['port']}")
    (node.folder / "table.csv").write_text(f"{TABLE}2001:db8:8::1,{SHARED},9000-9099")
    contains(node.daemon.reload(), "reloaded")
    node.receives(POOL_B4, public)
    for loses_device in (False, True):
        is_provisioned(node)
        node.daemon.stop(signal.SIGKILL)
        if loses_device:
            node.lose_device()
        node.daemon.start()
    is_provisioned(node)
    node.receives(POOL_B4, (kept["ipv4"], kept["port"]), (HOST[0], 80))


def test_the_file_wins_a_clash_and_keeps_a_profile_in_use(nodes):
    node, api = nodes.one()
    provision(api)
    node.configure(node.sections.replace("gold", "tin"))
    node.daemon.reload()
    node.daemon.wait_for_anywhere("the profile gold is in use")
    node.configure(node.sections)
    (node.folder / "table.csv").write_text(f"{TABLE}2001:db8:8::1,{SHARED},7000-7999")
    node.daemon.reload()
    node.daemon.wait_for_anywhere(f"left out, such as {HOME}/56")
    node.passes_down(udp(SERVER, OWN), "2001:db8:8::1")


def test_a_subscriber_that_moves_into_the_file_is_the_files(nodes):
    node, api = nodes.one()
    provision(api)
    (node.folder / "table.csv").write_text(node.aftr.sdaftr("table show sd0").stdout)
    node.daemon.reload()
    equal(api.refusal("PUT", HOME, TERMS), "conflict")
    api.call("DELETE", HOME)
    is_provisioned(node)
    equal(api.call("GET", DAVE)["source"], "table")


def test_its_rows_neither_hide_a_cut_off_file_nor_stop_a_start(nodes):
    node, api = nodes.one()
    api.call("PUT", HOME, TERMS | {"rows": [{"ipv4": "192.0.2.200", "ports": "all"}]})
    (node.folder / "table.csv").write_text("ipv6,ipv4,ports\n")
    node.daemon.reload()
    node.daemon.wait_for_anywhere("--force")
    (node.folder / "table.csv").write_text(TABLE)
    node.daemon.stop()
    node.lose_device()
    node.serve(node.sections.replace("192.0.2.0/24", "192.0.2.0/25"), pool="192.0.2.64/30")
    node.daemon.wait_for_anywhere(f"left out, such as {HOME}/56")


def test_the_next_owner_of_a_prefix_inherits_no_port(nodes):
    node, api = nodes.one()
    b4, home = pooled(1), pooled(1).removesuffix("b4")
    api.call("PUT", home, {"prefix_length": 56, "id": "first"})
    for change in (("PUT", home, {"prefix_length": 56, "id": "second"}), ("DELETE", home)):
        node.sends(b4)
        api.call("POST", f"{b4}/reservations", {"protocol": "tcp"})
        api.call(*change)
        equal(node.aftr.json("nat show sd0"), [])


def test_reservations_above_a_lowered_quota_outlive_the_device(nodes):
    node, api = nodes.one()
    provision(api)
    node.daemon.stop()
    node.lose_device()
    reserve = f'max-reservations = 0\nreserve = "{BOB} tcp {SHARED} 2080"\n'
    node.serve(reserve + node.sections.replace("max-reservations = 2", ""))
    is_provisioned(node)
    equal(len(node.aftr.json("reserve show sd0")), 2)


def test_a_partner_that_lacks_a_profile_goes_on_serving(nodes):
    (first, api), (second, _) = map(nodes.partner, nodes.nodes)
    provision(api)
    is_provisioned(second)
    for node in (first, second):
        node.configure(f"{node.sections}[device.sd0.profile.tin]\n")
    first.daemon.reload()
    api.call("PUT", HOME, TERMS | {"profile": "tin"})
    second.daemon.wait_for_anywhere("there is no profile tin")
    is_provisioned(second)
    second.daemon.reload()
    equal(Api(second.aftr).call("GET", DAVE)["profile"]["name"], "tin")


def test_a_partner_that_was_busy_gets_the_reservation(nodes):
    (first, api), (second, _) = map(nodes.partner, nodes.nodes)
    first.daemon.wait_for("in step")
    gate = os.open(second.folder, os.O_RDONLY)
    fcntl.flock(gate, fcntl.LOCK_EX)
    provision(api)
    second.daemon.wait_for_anywhere("cannot take all")
    os.close(gate)
    is_provisioned(second)


def test_changes_outlive_a_fail_over(nodes):
    (first, api), (second, other) = map(nodes.partner, nodes.nodes)
    first.daemon.wait_for("in step")
    provision(api)
    is_provisioned(second)
    first.daemon.stop(signal.SIGKILL)
    first.lose_device()
    other.call("PUT", "2001:db8:8::", TERMS | {"rows": [{"ipv4": SHARED, "ports": "9000-9099"}]})
    other.call("DELETE", POOL_B4)
    other.call("DELETE", f"{DAVE}/reservations/udp/{SHARED}/{OWN[1]}")
    late = other.call("POST", "2001:db8:8::b4/reservations", FORWARD | {"port": 9001})
    first.daemon.start()
    wait_for("the new subscriber", lambda: api.send("GET", "2001:db8:8::b4/reservations")[1] == [late])
    wait_for("the removal", lambda: api.send("GET", POOL_B4)[0] == 404)
    contains(first.daemon.reload(), "reloaded")
    equal([own.call("GET", f"{DAVE}/reservations") for own in (api, other)], [[], []])


def test_idle_and_large_requests_end_and_leave_room(nodes):
    node, api = nodes.one()
    idle = [nodes.cleanup.enter_context(node.aftr.socket()) for _ in range(100)]
    for number, client in enumerate(idle):
        client.connect(("127.0.0.1", PORT))
        client.send(b"GET /v1/dev" * (number % 2))
    start = time.monotonic()
    api.call("GET", ALICE)
    equal(request(node.aftr, ("127.0.0.1", PORT), "GET", "/", headers={"X": "x" * 17_000}).status, 431)
    for client in idle:
        assert client.recv(1000, socket.MSG_WAITALL)[:12] in (b"", b"HTTP/1.1 408")
    assert time.monotonic() - start < 30
    visitor = Api(node.aftr, "portal")
    wait_for("the limit of a portal", lambda: visitor.send("GET", ALICE)[0] == 429)
    visitor.call("GET", BOB)


def test_schemathesis_finds_no_fault(nodes):
    node, api = nodes.one()
    provision(api)
    (node.folder / "schemathesis.toml").write_text("""
        [checks.positive_data_acceptance]
        expected-statuses = ["2xx", "404", "409", "422"]
    """)
    options = f"""run http://127.0.0.1:{PORT}/v1/openapi.yaml --checks all --seed 1 --no-color
        --request-timeout 60 --max-examples {300 if IS_THOROUGH else 10} --suppress-health-check all"""
    header = f"Authorization: {api.headers['Authorization']}"
    done = node.aftr.run("schemathesis", *options.split(), "-H", header, cwd=node.folder, timeout=1500)
    contains(done.stdout, "Tested: 9")


ktap.main(Served)
