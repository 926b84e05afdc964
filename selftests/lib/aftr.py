# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A namespace with the device sd0."""

import contextlib
import os

from .ktap import equal
from .namespace import Namespace, run

AFTR = "2001:db8:aaaa::1"
POOL = "192.0.2.0/24"

# Asks for the same tests on a device that has the fast path.
USES_FAST_PATH = bool(os.environ.get("SDAFTR_FAST_PATH"))


class Aftr(Namespace):
    # The values of fast-access and fast-internet, for a fixture that can use the fast path.
    fast_interfaces = None

    def __init__(self, stack, role="aftr"):
        for module, sign in (("ip6_tunnel", "/sys/module/ip6_tunnel"), ("tun", "/dev/net/tun")):
            if not os.path.exists(sign):
                run("modprobe", module)
        super().__init__(stack, role)
        self.sysctl({"ipv4.ip_forward": 1, "ipv6.conf.all.forwarding": 1})
        # If it is up, the kernel's fallback tunnel decapsulates whatever we let slip.
        self.ip("link set ip6tnl0 up")

    def make_device(self, table, options=""):
        if "sd0:" in self.read("dev"):
            self.ip("link del sd0")
        self.sdaftr(f"link add sd0 local {AFTR} {options}")
        if USES_FAST_PATH:
            self.start_fast_path()
        self.load(table)
        self.ip(f"link set sd0 up\naddress add {AFTR}/128 dev sd0\nroute add {POOL} dev sd0")

    def fall_silent(self):
        """Its links stay up, and it says no farewell."""
        hooks = (
            f"chain {hook}s {{ type filter hook {hook} priority -500; policy drop; }}"
            for hook in ("prerouting", "output")
        )
        self.nft("table inet dead {\n" + "\n".join(hooks) + "\n}")

    def start_fast_path(self):
        self.set("fast-access {} fast-internet {}".format(*self.fast_interfaces))

    def fast_packets(self):
        """The packets that have taken the fast path: upstream, and downstream."""
        [stats] = self.json("stats sd0")
        return stats["upstream"]["fast_packets"], stats["downstream"]["fast_packets"]

    @contextlib.contextmanager
    def counting_fast(self, up=0, down=0):
        """Exactly so many packets must take the fast path."""
        before = self.fast_packets()
        yield
        equal([now - then for now, then in zip(self.fast_packets(), before, strict=True)], [up, down])

    def load(self, table, **options):
        return self.sdaftr("table load --force sd0 -", text=table, **options)

    def set(self, options):
        self.sdaftr(f"link set sd0 {options}")

    def counters(self, device="sd0"):
        """The counters that are not zero: "up" for packets, "up.REASON" for drops, and events by name."""
        [stats] = self.json(f"stats {device}")
        counters = dict(stats["events"])
        for way in ("up", "down"):
            counters[way] = stats[f"{way}stream"]["packets"]
            counters |= {f"{way}.{reason}": n for reason, n in stats[f"{way}stream"]["drops"].items()}
        return {name: count for name, count in counters.items() if count}

    @contextlib.contextmanager
    def counting(self, expected):
        """Exactly these counters must grow, by these amounts."""
        before = self.counters()
        yield
        grown = {name: count - before.get(name, 0) for name, count in self.counters().items()}
        equal({name: count for name, count in grown.items() if count}, expected)
