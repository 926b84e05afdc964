#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What an unprivileged user, and root of a user namespace, can reach and can cost."""

import contextlib
import errno
import os
import select
import socket

from lib import ktap
from lib.aftr import AFTR
from lib.daemon import scratch
from lib.fragments import ipv6_fragment
from lib.ktap import contains, equal, wait_for
from lib.namespace import Namespace, run
from lib.nat import HOST, NatWire
from lib.netlink import DUMP, NETLINK_ADD_MEMBERSHIP, NETLINK_GENERIC, SOL_NETLINK, SPEC, Client
from lib.packets import udp
from lib.tables import crowd
from lib.wire import (
    AFTR_MAC,
    ALICE,
    BOB,
    CAROL,
    ETH_P_IPV6,
    INSIDE,
    SERVER,
    SHARED,
    STRANGER,
    WHOLE,
    Port,
    tunnel,
)

NOBODY = 65534
UNPRIVILEGED = ("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups")
MIB = 1 << 20
GENEROUS = "mode compat max-mappings 60000 mapping-rate 1000000 reassembly-timeout 60 reassembly-memory 256"
REQUEST = tunnel(ALICE, udp(HOST, (INSIDE, 5351), bytes(24)))


class Tenant(Namespace):
    """The namespaces and the cgroup of an ordinary user, with a wire from the host."""

    def __init__(self, wire):
        stack, cgroups = wire.cleanup, scratch(wire.cleanup)
        run("mount", "-t", "cgroup2", "cgroups", cgroups)
        stack.callback(run, "umount", cgroups)
        (cgroups / "cgroup.subtree_control").write_text("+memory")
        self.name = f"sdaftr-{os.getpid()}-tenant"
        self.path, self.cgroup = f"/var/run/netns/{self.name}", cgroups / self.name
        self.cgroup.mkdir()
        stack.callback(self.cgroup.rmdir)
        shell = ("unshare", "--map-root-user", "--net", "sh", "-c", "echo ready && exec sleep 3600")
        holder = wire.wire.start(stack, *UNPRIVILEGED, *shell)
        equal(holder.stdout.readline(), "ready\n")
        self.pid = holder.pid
        run("ip", "netns", "attach", self.name, self.pid)
        stack.callback(self.delete)
        wire.wire.ip(
            f"link add tenant up mtu 9000 type veth peer v6 address {AFTR_MAC} mtu 9000 netns {self.name}"
        )
        stack.callback(wire.wire.ip, "link del tenant")
        self.port = Port(stack, wire.wire, "tenant", ETH_P_IPV6)
        self.do(f"sdaftr link add sd0 local {AFTR} {GENEROUS} && ip link set v6 up && ip link set sd0 up")

    def do(self, script, **options):
        def join_cgroup():
            (self.cgroup / "cgroup.procs").write_text("0")

        enter = ("nsenter", f"--target={self.pid}", "--user", "--net", "--preserve-credentials")
        return run(*UNPRIVILEGED, *enter, "sh", "-c", script, preexec_fn=join_cgroup, cwd="/", **options)

    def charged(self):
        return int((self.cgroup / "memory.current").read_text())

    def drop_files(self):
        """What is left is the kernel's. It complains that it found less than this."""
        with contextlib.suppress(BlockingIOError), open(self.cgroup / "memory.reclaim", "wb", 0) as file:
            file.write(b"1G")

    def send_flows(self, first, count):
        for n in range(first, first + count):
            self.port.send(tunnel(CAROL, udp((f"10.0.{n >> 8 & 255}.{n & 255}", 9), SERVER)))

    def send_fragments(self, count):
        for n in range(count):
            self.port.send(ipv6_fragment(tunnel(CAROL, b""), 0, bytes(7000), True, n))

    def stats(self):
        return self.json("stats")[0]


def test_every_command_needs_the_capability(wire):
    client = Client(wire.cleanup, wire.aftr)
    os.seteuid(NOBODY)
    wire.cleanup.callback(os.seteuid, 0)
    refusals = [
        client.refusal(operation["name"], flags, ifindex=None)
        for operation in SPEC["operations"]["list"]
        for kind, flags in (("do", 0), ("dump", DUMP))
        if kind in operation
    ]
    equal({refused.errno for refused in refusals}, {errno.EPERM})
    for group in client.groups:
        try:
            client.join(group)
        except PermissionError:
            continue
        raise AssertionError(f"anyone can hear {group}")


def test_an_unprivileged_user_changes_no_device(wire):
    for command in ("link add sd1 type sdaftr", "link set sd0 down", "link del sd0"):
        contains(wire.aftr.run(*UNPRIVILEGED, "ip", *command.split(), status=2).stderr, "not permitted")
    equal([link["device"] for link in wire.aftr.json("link show")], ["sd0"])


def test_an_unprivileged_socket_in_the_groups_hears_nothing(wire):
    """Such a socket could have joined before the module was loaded."""
    with wire.aftr.entered():
        os.seteuid(NOBODY)
        stranger = wire.cleanup.enter_context(
            socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC)
        )
        os.seteuid(0)
    stranger.bind((0, 0))
    client = Client(wire.cleanup, wire.aftr)
    client.call("prefix-add", list=5, prefix={"ipv6": "::", "len": 0})
    client.call("device-set", settings={"mode": 1, "max_mappings": 1})
    client.join(*client.groups)
    for number in client.groups.values():
        stranger.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, number)
    wire.aftr.sdaftr(f"subscriber del sd0 {BOB}")
    wire.exchange(REQUEST, tunnel(STRANGER, udp((SHARED, 9), SERVER)))
    wire.exchange(*(tunnel(ALICE, udp(("10.0.0.2", port), SERVER)) for port in (1, 2)))
    for _ in client.groups:
        next(client.replies())
    equal(select.select([client.socket, stranger], [], [], 0)[0], [])


def test_root_of_a_user_namespace_reaches_only_its_own_devices(wire):
    outside = wire.aftr.run("unshare", "--map-root-user", "sdaftr", "table", "show", "sd0", status=2)
    contains(outside.stderr, "not permitted")
    tenant = Tenant(wire)
    contains(tenant.do("sdaftr subscriber add sd0 ::2 192.0.2.1 all && sdaftr").stdout, "rows 1")
    tenant.do(f"sdaftr -n {wire.aftr.name} table show sd0", status=2)
    tenant.do(f"ip link set sd0 netns {wire.aftr.name} name sd1", status=2)

    inside, host = Client(wire.cleanup, tenant), Client(wire.cleanup, wire.aftr)
    equal([device["row_count"] for device in inside.call("device-get", DUMP, ifindex=None)], [1])
    inside.join(*inside.groups)
    host.call("row-del", row={"ipv6": BOB})
    # A listener of another namespace is no server of this one.
    with wire.aftr.counting({"up.no-service": 1, "error-sent": 1}):
        wire.exchange(REQUEST)
    equal(select.select([inside.socket], [], [], 0)[0], [])


def test_a_tenant_pays_for_rows_flows_and_fragments(wire):
    tenant = Tenant(wire)
    for fill, least in (
        (
            lambda: tenant.do("sdaftr table load sd0 -", text=f"{CAROL},{WHOLE},all\n{crowd(20_000)}"),
            20_000 * 64,
        ),
        (lambda: tenant.send_flows(0, 20_000), 20_000 * 50),
        (lambda: tenant.send_fragments(128), 128 * 7000),
    ):
        tenant.drop_files()
        before = tenant.charged()
        fill()
        tenant.drop_files()
        assert tenant.charged() > before + least, (before, tenant.charged(), least)


def test_a_tenant_cannot_exceed_its_cgroup(wire):
    tenant = Tenant(wire)
    tenant.do(f"sdaftr subscriber add sd0 {CAROL} {WHOLE} all")
    tenant.drop_files()
    limit = tenant.charged() + MIB // 2
    (tenant.cgroup / "memory.max").write_text(str(limit))
    tenant.send_flows(0, 15_000)
    flows_refused = wait_for("a refusal", lambda: tenant.stats()["upstream"]["drops"].get("no-memory"))
    tenant.send_fragments(128)
    assert tenant.stats()["upstream"]["drops"]["no-memory"] > flows_refused + 100
    assert tenant.charged() <= limit
    wire.sends(ALICE)


ktap.main(NatWire)
