# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Debian's rsyslog and nfdump, on the management network."""

import json

from .daemon import Logged, scratch
from .ktap import wait_for
from .namespace import run
from .nodes import STATION
from .peers import PEERS

SYSLOG_PORT, IPFIX_PORT = 514, 4739
PROPERTIES = (
    "protocol-version",
    "syslogfacility-text",
    "syslogseverity-text",
    "hostname",
    "app-name",
    "msgid",
)


def section(name, form, transport="udp", more=""):
    return f'[collector.{name}]\nformat = "{form}"\nserver = "{STATION}"\ntransport = "{transport}"\n{more}\n'


def of_nfdump(program):
    libraries = f"{PEERS}/nfdump/usr/lib/x86_64-linux-gnu"
    return (
        f"{libraries}/ld-linux-x86-64.so.2",
        "--library-path",
        libraries,
        f"{PEERS}/nfdump/usr/bin/{program}",
    )


def is_bound(namespace, protocol, port):
    return f":{port:04X} 00000000" in namespace.read(f"{protocol}6")


class Rsyslog(Logged):
    """It parses each message and its structured data, and writes them as JSON."""

    def __init__(self, stack, namespace):
        self.folder = scratch(stack)
        members = " ".join(
            f'property(name="{name}" format="jsonf") constant(value=",")' for name in PROPERTIES
        )
        (self.folder / "conf").write_text(f"""global(net.enableDNS="off")
            module(load="imudp")
            module(load="imtcp")
            module(load="mmpstrucdata")
            template(name="json" type="list") {{
                constant(value="{{") {members}
                property(name="timereported" dateformat="rfc3339" format="jsonf")
                constant(value=",\\"data\\":") property(name="$!rfc5424-sd") constant(value="}}\\n")
            }}
            ruleset(name="remote") {{
                action(type="mmpstrucdata")
                action(type="omfile" file="{self.folder}/messages" template="json")
            }}
            input(type="imudp" port="{SYSLOG_PORT}" ruleset="remote" rcvbufSize="8m")
            input(type="imtcp" port="{SYSLOG_PORT}" ruleset="remote")""")
        (self.folder / "messages").touch()
        modules = f"-M{PEERS}/usr/lib/x86_64-linux-gnu/rsyslog"
        command = ("rsyslogd", "-n", "-iNONE", modules, "-f", self.folder / "conf")
        super().__init__(stack, namespace, self.folder / "log", command, None)

    def start(self):
        super().start()
        wait_for("rsyslog", lambda: all(is_bound(self.namespace, p, SYSLOG_PORT) for p in ("tcp", "udp")))

    def messages(self):
        return [json.loads(line) for line in (self.folder / "messages").read_text().split("\n")[:-1]]

    def fields(self, kind, count=0):
        """The structured data of the messages of one kind, as soon as there are so many."""

        def found():
            listed = [m["data"]["sdaftr@32473"] for m in self.messages() if m["msgid"] == kind]
            return len(listed) >= count and [listed]

        return wait_for(f"{count} of {kind}", found)[0]


class Nfcapd(Logged):
    def __init__(self, stack, namespace):
        self.folder = scratch(stack)
        (self.folder / "flows").mkdir()
        command = (*of_nfdump("nfcapd"), "-6", "-b", STATION, "-p", IPFIX_PORT, "-w", self.folder / "flows")
        super().__init__(stack, namespace, self.folder / "log", command, None)
        wait_for("nfcapd", lambda: is_bound(namespace, "udp", IPFIX_PORT))

    def records(self):
        """Stops the collector, and returns what nfdump makes of its files."""
        unread = f":{IPFIX_PORT:04X} {'0' * 32}:0000 07 00000000:00000000"
        wait_for("nfcapd to read all", lambda: unread in self.namespace.read("udp6"))
        self.stop()
        return json.loads(run(*of_nfdump("nfdump"), "-R", self.folder / "flows", "-o", "json").stdout)
