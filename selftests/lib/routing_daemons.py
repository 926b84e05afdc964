# SPDX-License-Identifier: GPL-2.0 OR MIT
"""BIRD and FRR, which install routes as they do on an ISP's router."""

import os

from .daemon import scratch
from .ktap import wait_for
from .peers import PEERS

ROUTER = """router id 10.0.0.{number};
protocol device {{}}
protocol bfd {{ interface "*" {{ interval 500 ms; multiplier 6; }}; }}
protocol kernel {{ {family} {{ export where source = RTS_BGP; }}; merge paths on; }}
protocol static {{ {family}; route {offered} unreachable; }}
template bgp node {{
    local as {own_as}; bfd; connect delay time 1; error wait time 1, 2;
    {family} {{ import all; export where source = RTS_STATIC; }};
}}
protocol bgp from node {{ neighbor {first} as 65001; }}
protocol bgp from node {{ neighbor {second} as 65001; }}
"""


class Bird:
    def __init__(self, stack, namespace, config):
        self.namespace, self.folder = namespace, scratch(stack)
        self.config, self.control = self.folder / "bird.conf", self.folder / "control"
        self.config.write_text(config)
        namespace.run("bird", "-p", "-c", self.config)
        self.process = namespace.start(stack, "bird", "-f", "-c", self.config, "-s", self.control)

    def configure(self, config):
        self.config.write_text(config)
        wait_for("BIRD", self.control.exists)
        self.namespace.run("birdc", "-s", self.control, "configure")


def start_routers(stack, access, core, nodes):
    """The BGP neighbours of two nodes, which are each given as their IPv6 and their IPv4 address."""
    sides = [(access, "ipv6", "2001:db8::/32", 65010), (core, "ipv4", "0.0.0.0/0", 65020)]
    for side, (router, family, offered, own_as) in enumerate(sides):
        router.ip("route flush proto bird\nroute flush table all proto bird")
        values = {"family": family, "offered": offered, "own_as": own_as, "number": side + 1}
        Bird(stack, router, ROUTER.format(first=nodes[0][side], second=nodes[1][side], **values))


class Frr:
    """zebra and staticd. Since FRR 9, staticd gets its configuration from mgmtd."""

    def __init__(self, stack, namespace):
        self.namespace, self.folder = namespace, scratch(stack)
        libraries = f"{PEERS}/usr/lib/x86_64-linux-gnu"
        self.environment = os.environ | {"LD_LIBRARY_PATH": f"{libraries}/frr:{libraries}"}
        # FRR insists on its groups and on mgmtd's sockets in /run, so the daemons get both of their own.
        (self.folder / "group").write_text("root:x:0:\nfrrvty:x:0:root\n")
        (self.folder / "run/frr").mkdir(parents=True)
        (self.folder / "vtysh.conf").write_text("username root nopassword\n")
        mounts = 'mount --bind "$0/group" /etc/group && mount --bind "$0/run" /run && exec "$@"'
        isolated = ("unshare", "--mount", "sh", "-c", mounts, self.folder)
        has_mgmtd = os.path.exists(f"{PEERS}/usr/lib/frr/mgmtd")
        for daemon in ("mgmtd", "zebra", "staticd") if has_mgmtd else ("zebra", "staticd"):
            options = ("--user", "root", "--group", "root", "--vty_port", 0, "--vty_socket", self.folder)
            files = ("-i", self.folder / f"{daemon}.pid", "-z", self.folder / "zserv")
            config = () if has_mgmtd else ("-f", os.devnull)
            command = (*isolated, f"{PEERS}/usr/lib/frr/{daemon}", *options, *files, *config)
            process = namespace.start(stack, *command, env=self.environment)
            # Unlike a killed daemon, one that is asked to end takes its routes along.
            stack.callback(process.wait)
            stack.callback(process.terminate)
            wait_for(daemon, lambda daemon=daemon, process=process: self.is_ready(daemon, process))

    def is_ready(self, daemon, process):
        assert process.poll() is None, f"{daemon} ended: {process.stdout.read()}"
        return (self.folder / f"{daemon}.vty").exists()

    def configure(self, *lines):
        commands = [word for line in ("configure terminal", *lines) for word in ("-c", line)]
        folders = ("--vty_socket", self.folder, "--config_dir", self.folder)
        self.namespace.run("vtysh", *folders, *commands, env=self.environment)
