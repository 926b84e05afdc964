# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Network namespaces, and programs and sockets inside them."""

import contextlib
import ctypes
import json
import os
import socket
import subprocess

from .ktap import TIMEOUT_SECONDS

CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)


def run(*command, status=0, text=None, timeout=300, **options):
    """Runs a program to its end. Unless `status` is None, it must exit with that."""
    command = [str(word) for word in command]
    done = subprocess.run(
        command, input=text or "", capture_output=True, text=True, timeout=timeout, **options
    )
    assert status in (None, done.returncode), f"{command} gave {done.returncode}\n{done.stdout}{done.stderr}"
    return done


def enter(descriptor):
    if LIBC.setns(descriptor, CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    def __init__(self, stack, role):
        self.name = f"sdaftr-{os.getpid()}-{role}"
        self.path = f"/var/run/netns/{self.name}"
        run("ip", "netns", "add", self.name)
        stack.callback(self.delete)
        self.sysctl({"ipv6.conf.default.accept_dad": 0, "ipv6.conf.default.router_solicitations": 0})
        self.ip("link set lo up")

    def delete(self):
        if os.path.exists(self.path):
            run("ip", "netns", "del", self.name)

    @contextlib.contextmanager
    def entered(self):
        with open("/proc/thread-self/ns/net") as home, open(self.path) as target:
            enter(target.fileno())
            try:
                yield
            finally:
                enter(home.fileno())

    def run(self, *command, **options):
        with self.entered():
            return run(*command, **options)

    def run_with_sysfs(self, script):
        return run("ip", "netns", "exec", self.name, "sh", "-c", script)

    def start(self, stack, *command, **options):
        """Starts a program, which ends with the stack at the latest."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, **options}
        with self.entered():
            process = stack.enter_context(subprocess.Popen([str(word) for word in command], **options))
        stack.callback(process.kill)
        return process

    def ip(self, commands):
        return self.run("ip", "-batch", "-", text=commands + "\n").stdout

    def nft(self, rules):
        return self.run("nft", "--file", "-", text=rules + "\n").stdout

    def sysctl(self, settings):
        with self.entered():
            for name, value in settings.items():
                with open(f"/proc/sys/net/{name.replace('.', '/')}", "w") as file:
                    file.write(str(value))

    def read(self, path):
        with self.entered(), open(f"/proc/thread-self/net/{path}") as file:
            return file.read()

    def received_packets(self, device):
        rows = (line.replace(":", " ").split() for line in self.read("dev").splitlines())
        return next(int(row[2]) for row in rows if row[0] == device)

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_STREAM, protocol=0):
        with self.entered():
            made = socket.socket(family, kind, protocol)
        made.settimeout(TIMEOUT_SECONDS)
        return made

    def sdaftr(self, words, *more, **options):
        return run("sdaftr", "-n", self.name, *words.split(), *more, **options)

    def json(self, words):
        return json.loads(self.sdaftr(f"-j {words}").stdout)
