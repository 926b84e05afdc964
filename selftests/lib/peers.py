# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Debian's servers, and tshark."""

import json
import os
import re
import socket
import struct

from .daemon import EXAMPLES, Logged, scratch
from .ktap import equal
from .namespace import run
from .wire import SO_RCVBUFFORCE

PEERS = os.environ.get("PEERS", "")
ETH_P_ALL = 3
SECRET = "between you and me"
SIGNED = "Message-Authenticator = 0x00\n"


def start_kea(stack, namespace, family, settings):
    folder = scratch(stack)
    logger = {"name": f"kea-dhcp{family}", "severity": "INFO", "output_options": [{"output": "stdout"}]}
    settings = {**settings, "lease-database": {"type": "memfile", "persist": False}, "loggers": [logger]}
    (folder / "kea.json").write_text(json.dumps({f"Dhcp{family}": settings}))
    environment = os.environ | {
        "KEA_LOCKFILE_DIR": str(folder),
        "KEA_PIDFILE_DIR": str(folder),
        "LD_LIBRARY_PATH": f"{PEERS}/usr/lib/x86_64-linux-gnu",
    }
    command = (f"kea-dhcp{family}", "-c", folder / "kea.json")
    return Logged(stack, namespace, folder / "log", command, f"DHCP{family}_STARTED", env=environment)


class RadiusClient:
    """radclient, with a folder that has our dictionary."""

    def __init__(self, stack, namespace):
        self.namespace, self.folder = namespace, scratch(stack)
        (self.folder / "dictionary").write_text(f"$INCLUDE {EXAMPLES}/dictionary.softwire46\n")
        self.folders = ("-d", self.folder, "-D", f"{PEERS}/usr/share/freeradius")

    def command(self, to, kind, secret, *options):
        (self.folder / "secret").write_text((secret or SECRET) + "\n")
        return ("radclient", *options, "-S", self.folder / "secret", *self.folders, to, kind)

    def send(self, to, kind, attributes, secret=None, patience=60):
        """What radclient prints of a request and its reply."""
        command = self.command(to, kind, secret, "-x", "-r1", f"-t{patience}")
        done = self.namespace.run(*command, text=attributes, status=None)
        return f"{done.stdout}{done.stderr}status {done.returncode}"

    def order(self, to, kind, attributes, **options):
        return self.send(f"[{to}]:3799", kind, attributes, **options)


class FreeRadius(Logged):
    """It answers from `users`, and signs its answers unless the user's entry says otherwise."""

    def __init__(self, stack, namespace, users):
        self.client = RadiusClient(stack, namespace)
        self.folder = self.client.folder
        (self.folder / "users").write_text(users)
        (self.folder / "radiusd.conf").write_text(f"""libdir = {PEERS}/usr/lib/freeradius
            run_dir = {self.folder}
            logdir = {self.folder}
            security {{
                reject_delay = 0
            }}
            client nodes {{
                ipv6addr = 2001:db8::/32
                secret = "{SECRET}"
                require_message_authenticator = yes
            }}
            modules {{
                pap {{
                }}
                files {{
                    filename = {self.folder}/users
                }}
            }}
            server default {{
                listen {{
                    type = auth
                    ipv6addr = ::
                    port = 1812
                }}
                authorize {{
                    files
                    pap
                }}
                authenticate {{
                    pap
                }}
                post-auth {{
                    if (&User-Name != "2001:db8:bad::b4") {{
                        update reply {{
                            &Message-Authenticator := 0x00
                        }}
                    }}
                    Post-Auth-Type REJECT {{
                        update reply {{
                            &Message-Authenticator := 0x00
                        }}
                    }}
                }}
            }}
            """)
        command = ("freeradius", "-X", *self.client.folders)
        super().__init__(stack, namespace, self.folder / "log", command, "Ready to process")

    def signs_every_answer(self):
        """Since 3.2.5, no configuration makes FreeRADIUS leave the Message-Authenticator out."""
        version = re.search(r"Version (\d+)\.(\d+)\.(\d+)", run("freeradius", "-v").stdout)
        return tuple(map(int, version.groups())) >= (3, 2, 5)

    def replace_users(self, users):
        self.stop()
        (self.folder / "users").write_text(users)
        self.start()


class Capture:
    """The frames of an interface."""

    def __init__(self, stack, namespace, device):
        self.folder = scratch(stack)
        self.socket = stack.enter_context(namespace.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self.socket.bind((device, ETH_P_ALL))
        self.socket.setblocking(False)

    def frames(self):
        try:
            while True:
                yield self.socket.recv(1 << 17)
        except BlockingIOError:
            return

    def decode(self, wanted, *fields, options=()):
        """The fields of each frame that the filter picks. tshark must find none of them malformed."""
        records = [struct.pack("=4I", 0, 0, len(frame), len(frame)) + frame for frame in self.frames()]
        (self.folder / "pcap").write_bytes(
            struct.pack("=I2H4I", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 17, 1) + b"".join(records)
        )
        columns = [word for field in ("_ws.malformed", *fields) for word in ("-e", field)]
        printed = run(
            "tshark", "-n", "-r", self.folder / "pcap", *options, "-Y", wanted, "-T", "fields", *columns
        )
        rows = [tuple(line.split("\t")) for line in printed.stdout.splitlines()]
        equal([row for row in rows if row[0]], [])
        return [row[1:] for row in rows]
