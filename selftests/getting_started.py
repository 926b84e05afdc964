#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The commands of docs/getting-started.md, as they stand there.

A block runs on the host that its first line names. `sh` blocks must succeed, and the commands of
`console` blocks must come to print what the page shows. scripts/test-packages runs step 1.
"""

import os
import re
import signal
from pathlib import Path

from lib import ktap
from lib.aftr import AFTR
from lib.cpe import Home, Network
from lib.daemon import EXAMPLES, Logged, scratch
from lib.ktap import equal, wait_for
from lib.namespace import LIBC, Namespace, run
from lib.peers import PEERS

ROOT = EXAMPLES.parent
CLONE_NEWNS = 0x20000
RESOLVER = "2001:db8::53"
ENVIRONMENT = os.environ | {
    "LD_LIBRARY_PATH": f"{PEERS}/usr/lib/x86_64-linux-gnu",
    "KEA_LFC_EXECUTABLE": f"{PEERS}/usr/sbin/kea-lfc",
}
UNITS = [ROOT / "packaging", *(Path(PEERS or "/") / lib / "systemd/system" for lib in ("lib", "usr/lib"))]


def imitate_installation(stack):
    """Gives this process folders of its own, with what the packages would have put there."""
    equal(LIBC.unshare(CLONE_NEWNS), 0)
    run("mount", "--make-rslave", "/")
    folder = scratch(stack)
    run("mount", "-t", "tmpfs", "scratch", folder)
    stack.callback(run, "umount", "--lazy", folder)
    for name in ("changes", "work"):
        (folder / name).mkdir()
    layers = f"lowerdir=/etc,upperdir={folder}/changes,workdir={folder}/work"
    run("mount", "-t", "overlay", "-o", layers, "etc", "/etc")
    for private in ("/var/lib", "/usr/share/doc", "/etc/sdaftr", "/etc/sdb4", "/etc/kea", "/run/kea"):
        os.makedirs(private, exist_ok=True)
        run("mount", "-t", "tmpfs", "-o", "mode=750", "scratch", private)
    for made in ("/var/lib/kea", "/var/lib/sdaftr", "/usr/share/doc/sdaftr"):
        os.mkdir(made, 0o750)
    os.symlink(EXAMPLES, "/usr/share/doc/sdaftr/examples")
    with open("/etc/group", "a") as groups:
        groups.write("sdaftr:x:64999:\n")


class Isp(Network):
    def __init__(self, stack):
        imitate_installation(stack)
        super().__init__(stack)
        self.aftr.sysctl({"ipv4.ip_forward": 0})
        dhcp = Namespace(stack, "dhcp")
        dhcp.ip(f"""link add eth0 up type veth peer dhcp netns {self.aftr.name}
            address add {RESOLVER}/32 dev eth0""")
        self.aftr.ip("link set dhcp master access up")
        dns = f"""dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --bind-interfaces
            --listen-address={RESOLVER} --host-record=aftr.example.net,{AFTR}"""
        Logged(stack, dhcp, scratch(stack) / "log", dns.split(), "started")
        wait_for("a link-local address", lambda: "fe80" in dhcp.ip("address show eth0"))
        self.hosts = {"router": self.aftr, "dhcp": dhcp, "cpe": self.home.cpe, "lan": self.home.lan}
        self.services = {}

    def make_subscribers(self, stack):
        self.home = Home(stack, self, 1)
        return [self.home]

    def reset(self):
        pass

    def systemctl(self, host, *words):
        """Starts each unit's own command. scripts/test-packages tries the units under systemd."""
        verb, name = " ".join(words[:-1]), words[-1]
        service = self.services.get(name)
        if verb == "is-active":
            return "active\n" if service.process.poll() is None else "failed\n"
        if verb == "reload":
            service.process.send_signal(signal.SIGHUP)
        elif verb in ("enable --now", "restart"):
            if service:
                service.stop()
            unit = next(
                folder / f"{name}.service" for folder in UNITS if (folder / f"{name}.service").exists()
            )
            command = re.search(r"(?m)^ExecStart=/usr/sbin/(.*)", unit.read_text())[1].split()
            ready = {"sdaftr": "ready", "kea-dhcp6": "DHCP6_STARTED"}.get(command[0])
            log = scratch(self.cleanup) / "log"
            self.services[name] = Logged(self.cleanup, host, log, command, ready, env=ENVIRONMENT)
        else:
            equal(verb, "enable")
        return ""

    def shell(self, host, script, status):
        output = ""
        for part in filter(str.strip, re.split(r"(?m)^(systemctl .*)$", script)):
            if part.startswith("systemctl "):
                output += self.systemctl(host, *part.split()[1:])
            else:
                done = host.run("sh", "-ec", part, status=status)
                output += done.stdout + done.stderr
        return output

    def check(self, host, command, shown):
        """`...` stands for any text within a line, and by itself for any lines."""
        lines = (
            r"(.*\n)*" if line == "..." else re.escape(line).replace(r"\.\.\.", ".*") + "\n"
            for line in shown.splitlines()
        )
        pattern, outputs = "".join(lines), []

        def matches():
            outputs.append(self.shell(host, command, None))
            return re.fullmatch(pattern, outputs[-1]) and "warning:" not in outputs[-1]

        try:
            wait_for(command, matches)
        except AssertionError:
            raise AssertionError(f"{command} printed\n{outputs[-1]}but the page has\n{shown}") from None


def test_every_step_does_what_the_page_says(isp):
    page = (ROOT / "docs/getting-started.md").read_text()
    for step in re.split(r"(?m)^## \d+\. ", page)[1:]:
        blocks = re.findall(r"(?ms)^```(sh|console) (\w+)\n(.*?)^```", step)
        assert any(kind == "console" for kind, _, _ in blocks), f"no check in {step.splitlines()[0]}"
        for kind, host, text in blocks:
            if kind == "sh":
                isp.shell(isp.hosts[host], text, 0)
                continue
            for command, shown in re.findall(r"(?m)^# (.*)\n((?:[^#].*\n)*)", text):
                isp.check(isp.hosts[host], command, shown)

    with isp.connection(isp.home.lan) as (_, _, (address, port)):
        equal((address, port >> 10), ("192.0.2.1", 2))
    equal(isp.aftr.json("nat show sd0 protocol tcp"), [])
    run("nft", "--check", "--file", "/etc/nftables.conf")


ktap.main(Isp)
