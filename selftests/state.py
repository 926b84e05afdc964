#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""State that outlives its device: `state save` and `state restore`, the service, and `upgrade`."""

import hashlib
import json
import os
import signal
import stat

from lib import ktap, requests
from lib.control import DATA, PORT, Control, named_in
from lib.daemon import now
from lib.ktap import Skip, contains, equal
from lib.nat import HOST, POOLED, ping, pong, syn
from lib.netlink import Client
from lib.nodes import Nodes, pooled
from lib.packets import ACK, FIN, tcp, udp
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, TABLE, WHOLE, tunnel

DAVE, OTHER = pooled(1), ("203.0.113.77", 443)
HOME, MOVED = "2001:db8:7:100::1", "2001:db8:7:1ff::2"
PREFIX_ROW = f"{HOME}/56,{SHARED},7000-7999,,,erin\n"
WEB, GAME = ("10.0.0.9", 80), ("10.0.0.9", 3074)


class Saving(Nodes):
    def __init__(self, stack):
        super().__init__(stack, 1)
        [self.node] = self.nodes

    def reset(self):
        super().reset()
        self.file = self.node.folder / "state"
        self.load(TABLE + PREFIX_ROW)
        self.apply()

    def load(self, table):
        (self.node.folder / "table.csv").write_text(table)

    def apply(self, *sections, **more):
        """Makes a new device."""
        self.node.lose_device()
        self.node.configure(*sections, **more)
        self.node.aftr.sdaftr("apply", self.node.config)

    def save(self):
        return json.loads(self.node.aftr.sdaftr("-j state save sd0", self.file).stdout)

    def restore(self):
        """The counts that are not zero."""
        counts = json.loads(self.node.aftr.sdaftr("-j state restore sd0", self.file).stdout)
        return {name: count for name, count in counts.items() if count}

    def edit(self, at, data):
        """Changes the file, and keeps its hash right."""
        old = self.file.read_bytes()[:-32]
        new = old[:at] + data + old[at + len(data) :]
        self.file.write_bytes(new + hashlib.sha256(new).digest())

    def age(self, seconds):
        self.edit(16, (int.from_bytes(self.file.read_bytes()[16:24]) - 1000 * seconds).to_bytes(8))

    def lease(self, seconds):
        lease = {**requests.LEASE, "inside_ipv4": GAME[0], "inside_port": GAME[1], "lifetime": seconds}
        Client(self.cleanup, self.node.aftr).call("lease-set", lease=lease)
        return SHARED, lease["port"]

    def furnish(self):
        """Makes state of every kind, and returns a check that it still works."""
        node = self.node
        datagram, connection, echo = node.sends(DAVE), node.connects(DAVE), node.sends(ALICE, build=ping)
        equal(node.connects(DAVE, to=OTHER), connection)
        node.aftr.sdaftr(f"reserve add sd0 {CAROL} tcp {WHOLE} 80 to {WEB[0]}")
        leased = self.lease(600)
        node.passes_up(MOVED, udp((SHARED, 7500), SERVER))

        def check():
            node.receives(DAVE, datagram)
            node.receives(ALICE, echo, build=pong)
            for server in (SERVER, OTHER):
                node.receives(DAVE, connection, build=tcp, sender=server)
                equal(node.sends(DAVE, build=tcp, to=server), connection)
            node.receives(CAROL, (WHOLE, 80), WEB, syn)
            node.receives(BOB, leased, GAME, syn)
            node.passes_down(udp(SERVER, (SHARED, 7500)), MOVED)

        return check


EVERYTHING = {"mappings": 3, "leases": 1, "reservations": 1, "blocks": 1, "b4_addresses": 1}


def test_every_kind_comes_back(it):
    check, before = it.furnish(), it.node.state()
    equal(it.save(), {"mappings": 5})
    equal((it.node.state(), stat.S_IMODE(it.file.stat().st_mode)), (before, 0o600))
    it.apply()
    equal(it.restore(), EVERYTHING)
    equal(it.node.state(), before)
    check()
    equal((it.restore(), it.node.state()), ({"present": 5}, before))


def test_timers_count_the_time_in_between(it):
    node = it.node
    node.sends(ALICE), node.sends(DAVE), node.sends(ALICE, build=ping), it.lease(600)
    node.sends(BOB, ("10.0.0.2", 1), syn), node.connects(BOB, ("10.0.0.2", 2))
    closed = node.connects(BOB, ("10.0.0.2", 3))
    node.exchange(tunnel(BOB, tcp(("10.0.0.2", 3), SERVER, tcp_flags=FIN | ACK)))
    node.exchange(tcp(SERVER, closed, tcp_flags=FIN | ACK))
    it.save()
    # The ping ends, then the connections that are not established, UDP, the lease, and the rest.
    for seconds, ports in [
        (100, [1, 2, 3, 3074, 5000, 5000]),
        (150, [2, 3074, 5000, 5000]),
        (100, [2, 3074]),
    ]:
        it.age(seconds)
        it.apply()
        equal(it.restore()["expired"], 7 - len(ports))
        equal(sorted(port for _, port in node.mappings()), ports)
    shown = {m["inside_port"]: m for m in node.aftr.json("nat show sd0")}
    assert 350 <= shown[2]["idle_seconds"] < 410 and 190 < shown[3074]["lifetime_seconds"] <= 250, shown
    it.age(10**8)
    it.apply()
    equal((it.restore()["expired"], node.mappings()), (7, []))


def test_what_is_no_longer_allowed_is_left_out_and_counted(it):
    it.furnish()
    it.save()
    # Alice has gone, Bob has other ports, and Erin's prefix has another owner.
    it.load(f"{BOB},{SHARED},3000-3999\n{CAROL},{WHOLE},all\n" + PREFIX_ROW.replace("erin", "frank"))
    it.apply(pool="192.0.2.200/32")
    equal(
        it.node.aftr.sdaftr("state restore sd0", it.file).stdout,
        "restored: reservations 1; left out: not-in-table 2, not-in-pool 2, blocks 1, b4-addresses 1\n",
    )
    equal((it.node.mappings(), it.node.aftr.json("pool blocks sd0")), ([WEB], []))
    it.node.passes_down(udp(SERVER, (SHARED, 7500)), HOME)
    it.load(TABLE)
    it.apply("device-max-mappings = 2")
    counts = it.restore()
    equal((counts["no_room"], counts.get("mappings", 0) + counts.get("leases", 0)), (2, 2))


def test_what_the_device_has_made_meanwhile_stays(it):
    node, options = it.node, {"device": "block-size = 64512", "pool": f"{POOLED}/32"}
    it.apply(**options)
    node.sends(DAVE), node.sends(ALICE)
    it.save()
    it.apply(**options)
    other = node.sends(pooled(2))
    node.aftr.sdaftr(f"reserve add sd0 {ALICE} udp {SHARED} 1000 to {HOST[0]}:{HOST[1]}")
    equal(it.restore(), {"not_in_pool": 1, "blocks_left_out": 1, "superseded": 1})
    node.receives(pooled(2), other)


def test_a_damaged_file_changes_nothing(it):
    it.furnish()
    it.save()
    whole = it.file.read_bytes()
    it.apply()

    def refuses(cause):
        it.node.refuses(f"state restore sd0 {it.file}", 1, str(it.file), cause, "Nothing was restored")

    for content, cause in [
        (b"", "is empty"),
        (whole[:20], "cut off"),
        (whole[:-1], "damaged or cut off"),
        (whole[: len(whole) // 2], "damaged or cut off"),
        (whole + b"\n", "damaged or cut off"),
        (whole[:-40] + bytes([whole[-40] ^ 1]) + whole[-39:], "damaged or cut off"),
        (TABLE.encode(), "not a file of `sdaftr state save`"),
    ]:
        it.file.write_bytes(content)
        refuses(cause)
    for at, data, cause in [
        (12, (2).to_bytes(4), "format version 2"),
        (26, b"\7", "cannot be read"),
    ]:
        it.file.write_bytes(whole)
        it.edit(at, data)
        refuses(cause)
    equal(it.node.state(), [])


def test_a_failed_save_keeps_the_old_file(it):
    it.save()
    old = it.file.read_bytes()
    it.furnish()
    script = 'trap "" XFSZ; ulimit -f 0; exec sdaftr state save sd0 "$0"'
    contains(it.node.aftr.run("sh", "-c", script, it.file, status=1).stderr, "too large")
    equal((it.file.read_bytes(), list(it.file.parent.glob("state*"))), (old, [it.file]))


def test_many_mappings_go_through_a_pipe(it):
    node = it.node
    it.apply("mapping-rate = 100000\nmax-blocks = 8")
    with node.deaf():
        for port in range(1024, 4024):
            node.send(tunnel(DAVE, udp((HOST[0], port), SERVER)))
    node.sends_from_many(pooled(0), 300)
    node.exchange_raw()
    before = node.state()
    node.aftr.run("sh", "-c", 'sdaftr state save sd0 - | gzip >"$0"', it.file)
    it.apply()
    said = node.aftr.run("sh", "-c", 'zcat <"$0" | sdaftr state restore sd0 -', it.file).stdout
    contains(said, "restored: mappings 3300, blocks 30")
    equal(node.state(), before)


def test_an_alg_goes_on_where_it_was(it):
    control = Control(it.node, 21)
    edited = control.up(PORT)[0]
    it.save()
    it.apply()
    it.restore()
    equal(control.up(b"LIST\r\n", len(PORT))[1], len(edited))
    it.node.receives(ALICE, named_in(edited), DATA, syn)


def test_rows_from_radius_come_back_with_their_state(it):
    radius = """[device.sd0.radius]
        secret-file = "key"
        servers = "::1"
        ipv6 = "2001:db8:99::/48"
        ipv4 = "192.0.2.0/28"
    """
    it.apply(radius)
    Client(it.cleanup, it.node.aftr).call("row-add", row=requests.NEW_ROWS[0])
    b4, table = requests.NEW_ROWS[0]["ipv6"], it.node.aftr.json("table show sd0")
    public = it.node.sends(b4)
    it.save()
    it.apply(radius)
    equal((it.restore(), it.node.aftr.json("table show sd0")), ({"mappings": 1}, table))
    it.node.receives(b4, public)
    it.apply()
    equal(it.restore(), {"not_in_table": 1})


def test_the_service_saves_at_its_end_and_restores_at_its_start(it):
    daemon = it.node.serve('state-file = "state"')
    check = it.furnish()
    equal(daemon.stop(), 0)
    contains(daemon.log.read_text(), "sd0: saved: mappings 5")
    it.node.lose_device()
    daemon.start()
    contains(daemon.log.read_text(), "sd0: restored: mappings 3, leases 1, reservations 1, blocks 1")
    check()
    # After a crash, the state of an earlier day must not come back.
    daemon.stop(signal.SIGKILL)
    assert not it.file.exists()
    it.file.write_bytes(b"sdaftr-state")
    it.node.lose_device()
    daemon.start()
    contains(daemon.log.read_text(), "the file is cut off")
    it.node.sends(DAVE)


def test_one_command_replaces_the_module(it):
    if not (module := os.environ.get("SDAFTR_MODULE")):
        raise Skip("this deletes every sdaftr device of the host; set SDAFTR_MODULE to the path of sdaftr.ko")
    node = it.node
    daemon, check = node.serve(), it.furnish()
    node.aftr.sdaftr("subscriber block sd0 2001:db8:100:900::/56")
    blocked, before, old = (
        node.aftr.json("subscriber blocked sd0"),
        node.state(),
        os.stat("/sys/module/sdaftr"),
    )

    node.refuses(f"upgrade {node.config} --module {node.config}", 1, "sdaftr.toml")
    node.aftr.sdaftr("link add sd1 local 2001:db8:aaaa::2")
    node.refuses(f"upgrade {node.config} --module {module}", 1, "does not have sd1")
    node.aftr.ip("link del sd1")
    equal(os.stat("/sys/module/sdaftr").st_ino, old.st_ino)

    contains(node.aftr.sdaftr(f"upgrade {node.config} --module {module}").stderr, "the module is replaced")
    assert os.stat("/sys/module/sdaftr").st_ino != old.st_ino
    equal((node.state(), node.aftr.json("subscriber blocked sd0")), (before, blocked))
    check()
    public = node.sends(pooled(2))
    ktap.wait_for("the history", lambda: [found["kind"] for found in daemon.who(public, now())] == ["block"])


ktap.main(Saving)
