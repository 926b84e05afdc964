# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Plays transcripts on a wire of their own. Each method do_NAME is the step `@ NAME`."""

import contextlib
import json
import os
import re
import shutil
import sqlite3

from .daemon import Daemon, Logged, get, scratch
from .ktap import equal, wait_for
from .nat import Monitor
from .netlink import Client
from .packets import udp
from .transcript import changes, steps
from .wire import SERVER, Wire, tunnel

UDP_HEADERS = 28


def end(text):
    address, port = text.split(":")
    return address, int(port)


class Player:
    def __init__(self, stack, release):
        self.stack, self.release = stack, release
        self.wire = Wire(stack, f"{release.name}-")
        self.aftr = self.wire.aftr
        self.folder = shutil.copytree(release, scratch(stack) / "release")
        if (dump := self.folder / "history.sql").exists():
            with contextlib.closing(sqlite3.connect(self.folder / "history.db")) as history:
                history.executescript(dump.read_text())
        records = f"/run/sdb4/{os.stat(self.aftr.path).st_ino}"
        stack.callback(shutil.rmtree, records, ignore_errors=True)
        self.options = {"cwd": self.folder, "env": {**os.environ, "RECORDS": records}}

    def do_play(self, name):
        """Fails with all the changes, unless a step could not be taken."""
        found = []
        for step in steps(self.folder / name):
            where = f"compat/{self.release.name}/{name}:{step.line}: {step.command}"
            try:
                found += [f"{where}\n    {change}" for change in self.changes_of(step)]
            except Exception as error:
                raise AssertionError("\n".join([*found, f"{where}\n    {error}"])) from error
        assert not found, "\n".join(found)

    def changes_of(self, step):
        output = self.take(step)
        if step.output.startswith(("{", "[")):
            return changes(json.loads(step.output), json.loads(output))
        return changes(step.output.strip(), output.strip()) if step.output else []

    def take(self, step):
        mark, words = step.command.split(" ", 1)
        if mark == "$":
            return self.shell(words, step.status)
        name, _, words = words.partition(" ")
        return json.dumps(getattr(self, f"do_{name}")(words))

    def shell(self, command, status=0):
        done = self.aftr.run("sh", "-c", command, status=None, **self.options)
        assert done.returncode == status, (
            f"the exit status was {status}, and is {done.returncode}\n{done.stdout}{done.stderr}"
        )
        return done.stdout

    def do_up(self, words):
        """B4 SOURCE LENGTH: sends a datagram through the tunnel."""
        b4, source, length = words.split()
        self.wire.exchange_raw(tunnel(b4, udp(end(source), SERVER, bytes(int(length) - UDP_HEADERS))))

    def do_down(self, words):
        """DESTINATION LENGTH: sends one from the Internet."""
        destination, length = words.split()
        self.wire.exchange_raw(udp(SERVER, end(destination), bytes(int(length) - UDP_HEADERS)))

    def do_busy(self, words):
        """B4 SOURCE COMMAND: gives the command's JSON while that B4 keeps sending."""
        b4, source, command = words.split(" ", 2)
        packet = tunnel(b4, udp(end(source), SERVER))
        process = self.aftr.start(self.stack, *command.split())
        with self.wire.deaf():
            wait_for(command, lambda: self.wire.send(packet) or process.poll() is not None)
        return json.load(process.stdout)

    def do_netlink(self, words):
        """COMMAND JSON: gives the replies about sd0."""
        command, attributes = words.split(" ", 1)
        return Client(self.stack, self.aftr).call(command, **json.loads(attributes))

    def do_monitor(self, words):
        """ARGUMENT...: starts sdaftr with these."""
        self.monitor = Monitor(self.stack, self.aftr, *words.split())

    def do_event(self, _):
        """Gives the monitor's next line."""
        return json.loads(self.monitor.line())

    def do_serve(self, name):
        """FILE: starts the daemon."""
        self.daemon = Daemon(self.stack, self.aftr, self.folder / name)

    def do_sdb4(self, words):
        """ARGUMENT...: starts the agent, and waits for its tunnel."""
        command = ("sdb4", *words.split())
        self.daemon = Logged(self.stack, self.aftr, self.folder / "log", command, None, **self.options)
        wait_for("the tunnel", lambda: "mode " in self.aftr.run("sdb4", "status", status=None).stdout)

    def do_stop(self, _):
        """Sends SIGTERM to the daemon or the agent."""
        equal(self.daemon.stop(), 0)

    def do_sockets(self, _):
        """Gives the ends on which UDP is awaited."""
        return [line.split()[3] for line in self.shell("ss -Hlun").splitlines()]

    def do_get(self, words):
        """PORT PATH: gives HTTP's status and body."""
        port, path = words.split()
        return get(self.aftr, path, int(port))

    def do_metrics(self, port):
        """PORT: gives each metric's type, and its value for each set of labels."""
        page = get(self.aftr, "/metrics", int(port))[1]
        metrics = {name: {"type": kind} for name, kind in re.findall(r"^# TYPE (\w+) (\w+)$", page, re.M)}
        for name, labels, value in re.findall(r"^(\w+)(?:\{(.*)\})? (\S+)$", page, re.M):
            labels = sorted(re.findall(r'(\w+)="(.*?)"', labels))
            # The version is the one label whose value must change.
            words = [key if key == "version" else f"{key}={text}" for key, text in labels]
            metrics[name][" ".join(words) or "value"] = json.loads(value)
        return metrics
