# SPDX-License-Identifier: GPL-2.0 OR MIT
"""AFTRs that each have their own wires and daemon, on one management network with a server."""

from ipaddress import ip_address

from .aftr import AFTR
from .daemon import Daemon, scratch
from .ktap import wait_for
from .namespace import Namespace
from .nat import ALLOWED, POOLED, NatWire
from .wire import TABLE

STATION = "2001:db8:ffff::1"
KEY = "a key of more than thirty-two characters"


def pooled(number):
    """The B4 of a subscriber without a row."""
    return str(ip_address(f"2001:db8:100:{number:x}00::b4"))


def standby_section(local, peer):
    return f'[device.sd0.standby]\nlocal = "{local}"\npeer = "{peer}"\nkey-file = "key"\n'


class Node(NatWire):
    def __init__(self, stack, number, station):
        super().__init__(stack, f"n{number}")
        self.name, self.address = f"node{number}", f"2001:db8:ffff::1{number}"
        self.aftr.ip(f"""link add management up type veth peer {self.name} netns {station.name}
            address add {self.address}/64 dev management""")
        station.ip(f"link set {self.name} master lan up")

    def lose_device(self):
        if "sd0:" in self.aftr.read("dev"):
            self.aftr.ip("link del sd0")
        self.exchange_raw()

    def prepare(self, cleanup):
        self.lose_device()
        self.cleanup, self.folder = cleanup, scratch(cleanup)
        self.config = self.folder / "sdaftr.toml"
        (self.folder / "table.csv").write_text(TABLE)
        (self.folder / "key").write_text(KEY + "\n")

    def configure(self, device="", history="", pool=f"{POOLED}/30"):
        """`device` and `history` go on with those sections."""
        self.config.write_text(f"""metrics.listen = "127.0.0.1:9786"
            [history]
            path = "history.db"
            node = "{self.name}"
            {history}
            [device.sd0]
            local = "{AFTR}"
            mode = "compat"
            table = "table.csv"
            allow = "{ALLOWED}"
            pool = "{pool}"
            {device}""")

    def serve(self, *sections, **more):
        self.configure(*sections, **more)
        self.daemon = Daemon(self.cleanup, self.aftr, self.config)
        return self.daemon

    def metric(self, name, **labels):
        written = ",".join(f'{label}="{value}"' for label, value in (labels or {"device": "sd0"}).items())
        return self.daemon.metrics()[f"sdaftr_{name}{{{written}}}"]

    def wait_for_metric(self, name, condition, **labels):
        wait_for(name, lambda: condition(self.metric(name, **labels)))


class Nodes:
    def __init__(self, stack, count=2):
        self.station = Namespace(stack, "station")
        self.station.ip(f"link add lan up type bridge mcast_snooping 0\naddress add {STATION}/64 dev lan")
        self.nodes = [Node(stack, number, self.station) for number in range(1, count + 1)]

    def reset(self):
        for node in self.nodes:
            node.prepare(self.cleanup)
            self.station.ip(f"link set {node.name} master lan")

    def cut_off(self, node):
        """Its link stays up, and nothing tells it."""
        self.station.ip(f"link set {node.name} nomaster")

    def rejoin(self, node):
        self.station.ip(f"link set {node.name} master lan")
