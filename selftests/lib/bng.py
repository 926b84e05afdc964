# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A BNG whose accounting is `radclient`, and an AFTR node that listens to it."""

import hashlib
import json
import socket
import struct

from .aftr import AFTR
from .daemon import Daemon, scratch
from .ktap import contains, equal
from .namespace import Namespace
from .peers import SECRET, RadiusClient
from .wire import Wire

RADIUS, BNG, NODE = "2001:db8:ffff::1", "2001:db8:ffff::b", "2001:db8:ffff::11"
ACCOUNTING_REQUEST, ACCOUNTING_RESPONSE, SO_RCVBUFFORCE, WINDOW = 4, 5, 33, 200


def binding(ipv6, psid, ipv4="192.0.2.1", aftr=AFTR, length=6):
    return f"""Softwire46-BR = {aftr},
        Softwire46-IPv4-Address = {ipv4}, Softwire46-Bind-IPv6-Prefix = {ipv6},
        Softwire46-PSID-Offset = 0, Softwire46-PSID-Len = {length}, Softwire46-PSID = {psid}"""


def record(status, session="", prefix=None, more="", nas="bng1"):
    """A record of the session NAME-NUMBER."""
    lines = [
        f"Acct-Status-Type = {status}",
        f'NAS-Identifier = "{nas}"',
        f'Acct-Session-Id = "{session or 0}"',
    ]
    lines += [f'User-Name = "{session.split("-")[0]}"'] * bool(session)
    lines += [f"Delegated-IPv6-Prefix = {prefix}"] * bool(prefix) + [more] * bool(more)
    return ", ".join(lines) + "\n\n"


def tlv(kind, *parts):
    value = b"".join(parts)
    return bytes([kind, 2 + len(value)]) + value


def packed_start(session, home, ipv4, psid):
    """The attributes of a Start with a binding, as radclient would send them."""
    prefix = bytes([0, home.prefixlen]) + home.network_address.packed
    ports = [tlv(kind, value.to_bytes(4)) for kind, value in ((15, 0), (16, 6), (17, psid))]
    aftr = socket.inet_pton(socket.AF_INET6, AFTR)
    lw4o6 = tlv(3, tlv(6, aftr), tlv(8, tlv(13, ipv4.packed), tlv(14, prefix)), tlv(9, *ports))
    names = tlv(32, b"bng1") + tlv(44, session.encode()) + tlv(1, session.split("-")[0].encode())
    return tlv(40, (1).to_bytes(4)) + names + tlv(123, prefix) + tlv(241, b"\x09", lw4o6)


class Accounted(Wire):
    """The node has a pool, and takes rows from RADIUS on 192.0.2.0/25."""

    def __init__(self, stack):
        super().__init__(stack)
        self.servers = Namespace(stack, "servers")
        self.aftr.ip(f"""link add radius up type veth peer lan netns {self.servers.name}
            address add {NODE}/64 dev radius""")
        self.servers.ip(f"link set lan up\naddress add {RADIUS}/64 dev lan\naddress add {BNG}/64 dev lan")
        self.client = RadiusClient(stack, self.servers)

    def reset(self):
        self.folder = scratch(self.cleanup)
        (self.folder / "secret").write_text(SECRET)
        self.aftr.make_device("")

    def configure(self, more="", history="history.db", ipv4="192.0.2.0/25"):
        (self.folder / "sdaftr.toml").write_text(f"""history.path = "{history}"
            [device.sd0]
            local = "{AFTR}"
            allow = "2001:db8::/36"
            pool = "192.0.2.128/28"
            [device.sd0.radius]
            secret-file = "secret"
            ipv6 = "2001:db8::/36"
            ipv4 = "{ipv4}"
            accounting-listen = "{NODE}"
            accounting-clients = ["{RADIUS}", "{BNG}"]
            coa-listen = "{NODE}"
            coa-clients = ["{RADIUS}", "{BNG}"]
            {more}""")

    def serve(self, *more, **options):
        self.configure(*more, **options)
        self.daemon = Daemon(self.cleanup, self.aftr, self.folder / "sdaftr.toml")

    def report(self, *words, to=NODE, secret=SECRET, **more):
        answer = self.client.send(f"[{to}]:1813", "acct", record(*words, **more), secret)
        contains(answer, "Received Accounting-Response")

    def flood(self, records):
        """Sends packed records, 200 at a time, and none twice. radclient would take longer than the node."""
        with self.servers.socket(socket.AF_INET6, socket.SOCK_DGRAM) as bng:
            bng.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
            # Python's own time-out would double the system calls.
            bng.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 60, 0))
            bng.setblocking(True)
            bng.bind((BNG, 0))
            bng.connect((NODE, 1813))
            for start in range(0, len(records), WINDOW):
                window = records[start : start + WINDOW]
                for number, attributes in enumerate(window):
                    header = struct.pack("!BBH", ACCOUNTING_REQUEST, number, 20 + len(attributes))
                    signature = hashlib.md5(header + bytes(16) + attributes + SECRET.encode()).digest()
                    bng.send(header + signature + attributes)
                replies = sorted(tuple(bng.recv(100)[:2]) for _ in window)
                equal(replies, [(ACCOUNTING_RESPONSE, number) for number in range(len(window))])

    def rows(self):
        return [f"{row['ipv6']} {row['ports']} {row['id']}" for row in self.aftr.json("table show sd0")]

    def account(self, end, time=None):
        """The name in the answer of `who`."""
        words = ("--at", time, "--history", self.folder / "history.db") if time else ()
        [owner] = json.loads(self.aftr.sdaftr(f"-j who {end[0]}:{end[1]}", *words).stdout)
        return owner.get("account")
