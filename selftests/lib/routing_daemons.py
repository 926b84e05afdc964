# SPDX-License-Identifier: GPL-2.0 OR MIT
"""BIRD and FRR, which install routes as they do on an ISP's router."""

import os

from .daemon import scratch
from .ktap import wait_for
from .peers import PEERS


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
