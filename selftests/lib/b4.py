# SPDX-License-Identifier: GPL-2.0 OR MIT
"""CPEs that have only IPv6, and `sdb4`."""

import json

from .aftr import AFTR
from .cpe import Home, Network
from .daemon import Daemon, Logged, scratch
from .ktap import wait_for
from .namespace import run

PUBLIC = "192.0.2.1"
NO_DHCP6 = f'aftr = "{AFTR}"\ndhcp6 = false\n'


class Agent(Logged):
    def __init__(self, stack, home, config=""):
        self.config = scratch(stack) / "sdb4.toml"
        self.config.write_text(config)
        command = ("sdb4", "run", "wan", "-c", self.config)
        super().__init__(stack, home.cpe, self.config.with_name("log"), command, None)
        stack.callback(self.stop)

    def status(self):
        done = run("sdb4", "-n", self.namespace.name, "-j", "status", status=None)
        return json.loads(done.stdout or "{}")

    def learns(self, **expected):
        """Waits until the status has these values, and returns it."""

        def check():
            status = self.status()
            values = {key: fact["value"] if isinstance(fact, dict) else fact for key, fact in status.items()}
            return expected.items() <= values.items() and status

        try:
            return wait_for(expected, check)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.status()}\n{self.log.read_text()}") from None

    def has_ports(self, ports, **more):
        return self.learns(tcp_ports=ports, udp_ports=ports, **more)


class Provider(Network):
    """An AFTR whose daemon serves DHCP, and one home."""

    SERVICES = "[device.sd0.dhcp]"

    def __init__(self, stack):
        super().__init__(stack)
        self.config = scratch(stack) / "sdaftr.toml"
        self.configure()
        self.daemon = Daemon(stack, self.aftr, self.config)

    def configure(self, services=None):
        self.config.write_text(f"""history.path = "off"
            [device.sd0]
            local = "{AFTR}"
            routes = ["192.0.2.0/24"]
            {self.SERVICES if services is None else services}""")

    def make_subscribers(self, stack):
        self.home = Home(stack, self, 1)
        return [self.home]

    def reset(self):
        self.aftr.load("")
        # No PSID has these ports, so DHCP cannot name them, and the B4 must probe.
        self.give("1024-2046")

    def give(self, ports, address=PUBLIC, ipv6=None):
        self.aftr.load(f"{ipv6 or self.home.b4},{address},{ports}\n")

    def start_agent(self, config=""):
        return Agent(self.cleanup, self.home, NO_DHCP6 + config)
