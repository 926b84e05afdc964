#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What the tools make of `fast-access`, `fast-internet` and `underlay`."""

from lib import ktap
from lib.aftr import AFTR
from lib.daemon import Daemon, get, scratch
from lib.ktap import contains, equal, wait_for
from lib.nat import NatWire
from lib.packets import echo, udp
from lib.wire import ALICE, SERVER, SHARED, TABLE, tunnel

FAST = "fast-access v6 fast-internet v4"
OWN = (SHARED, 1000)


class Node(NatWire):
    def reset(self):
        self.aftr.make_device(TABLE)
        self.exchange_raw()
        self.config = scratch(self.cleanup) / "sdaftr.toml"

    def add_link(self, name, words="up type dummy"):
        self.aftr.ip(f"link add {name} {words}")
        self.cleanup.callback(self.aftr.run, "ip", "link", "del", name, status=None)

    def options(self):
        [link] = self.aftr.json("link show sd0")
        return link["fast_access"], link["fast_internet"], link["underlay"]

    def warnings(self):
        return {one["kind"]: one["message"] for one in self.aftr.json("link show sd0")[0]["warnings"]}

    def configure(self, more):
        device = f'[device.sd0]\nlocal = "{AFTR}"\nroutes = "192.0.2.0/24"'
        self.config.write_text(f'history.path = "off"\n{device}\n{more}')
        return self.config

    def apply(self, more, *flags, status=0):
        return self.aftr.sdaftr("apply", self.configure(more), *flags, status=status)


def test_options_are_set_shown_and_cleared(node):
    equal(node.options(), ("none", "none", "none"))
    node.aftr.set("fast-access v6,v4 fast-internet v4 underlay v6")
    contains(
        node.aftr.sdaftr("link show").stdout, "fast-access v6,v4\n", "fast-internet v4\n", "underlay v6\n"
    )
    node.aftr.set("path-mtu 1400")
    equal((node.options(), node.warnings()), (("v6,v4", "v4", "v6"), {}))
    node.aftr.set("fast-access none underlay none")
    equal(node.options(), ("none", "v4", "none"))


def test_both_lists_can_be_full(node):
    names = [f"interface{number:06}" for number in range(32)]
    for name in names:
        node.add_link(name)
    full = ",".join(names)
    node.aftr.set(f"fast-access {full} fast-internet {full} underlay {names[0]}")
    equal(node.options(), (full, full, names[0]))


def test_a_wrong_interface_changes_nothing(node):
    node.add_link("red", "type vrf table 10")
    node.add_link("sd1", "type sdaftr")
    node.add_link("eth0")
    node.aftr.ip("link property add dev eth0 altname uplink")
    for option, names, cause in [
        ("fast-access", "v6,eth9", "fast-access: eth9 does not exist"),
        ("underlay", "eth9", "underlay: eth9 does not exist"),
        ("fast-internet", "uplink", "uplink is an alternative name. Write eth0"),
        ("underlay", "uplink", "uplink is an alternative name. Write eth0"),
        ("fast-access", "sd0", "sd0 is the device itself"),
        ("underlay", "sd1", "sd1 is an sdaftr device"),
        ("fast-access", "red", "red is a VRF"),
        ("fast-internet", "lo", "lo is the loopback interface"),
    ]:
        node.refuses(f"link set sd0 path-mtu 1400 {option} {names}", 1, cause)
        for flags in ([], ["--dry-run"]):
            contains(node.apply(f'path-mtu = 1400\n{option} = "{names}"', *flags, status=1).stderr, cause)
    node.refuses("link add sd2 local ::2 fast-access eth9", 1, "eth9 does not exist")
    equal(sorted(link["device"] for link in node.aftr.json("link show")), ["sd0", "sd1"])
    equal((node.options(), node.aftr.json("link show sd0")[0]["path_mtu"]), (("none",) * 3, 1500))


def test_a_name_follows_a_rename_and_outlives_its_interface(node):
    node.add_link("eth0", "type dummy")
    node.aftr.set("fast-access eth0 fast-internet v4 underlay eth0")
    node.aftr.ip("link set eth0 name eth1")
    equal(node.options(), ("eth1", "v4", "eth1"))
    equal(list(node.warnings()), ["underlay-down"])
    node.aftr.ip("link del eth1")
    equal(list(node.warnings()), ["no-underlay", "fast-path-no-interface"])
    node.aftr.set("fast-access eth1,v6")
    node.add_link("eth1")
    equal((node.options(), node.warnings()), (("eth1,v6", "v4", "eth1"), {}))


def test_apply_sets_and_clears_the_options(node):
    more = 'fast-access = ["v6", "v4"]\nfast-internet = "v4"\nunderlay = "v6"'
    contains(node.apply(more).stdout, "fast-access v6,v4", "fast-internet v4", "underlay v6")
    equal(node.options(), ("v6,v4", "v4", "v6"))
    contains(node.apply(more).stdout, "nothing to change")
    contains(node.apply('fast-access = "v6"').stderr, "warning: the fast path needs fast-internet")
    equal(node.options(), ("v6", "none", "none"))


def test_a_missing_interface_does_not_block_taking_changes_back(node):
    node.add_link("eth0")
    node.aftr.set("fast-access eth0 fast-internet v4")
    node.aftr.ip("link del eth0")
    node.aftr.sysctl({"ipv6.conf.default.disable_ipv6": 1})
    node.cleanup.callback(node.aftr.sysctl, {"ipv6.conf.default.disable_ipv6": 0})
    more = 'fast-access = "v6"\n[device.sd1]\nlocal = "2001:db8::9"'
    contains(node.apply(more, status=2).stderr, "sd1: cannot add address", "were taken back")
    equal(node.options(), ("eth0", "v4", "none"))


def test_link_show_says_what_keeps_packets_off_the_fast_path(node):
    node.add_link("red", "up type vrf table 10")
    node.add_link("br0", "master red type bridge")
    node.add_link("bond0", "master br0 type bond")
    node.add_link("eth0", "master bond0 type dummy")
    node.aftr.set("fast-access eth0")
    warnings = node.warnings()
    equal(list(warnings), ["fast-path-one-list", "fast-path-port"])
    contains(warnings["fast-path-port"], "list br0 instead")
    node.aftr.set("fast-internet v4")
    equal(list(node.warnings()), ["fast-path-port", "fast-path-upper-device"])
    node.add_link("eth1")
    node.aftr.set("fast-access eth1")
    node.aftr.ip("link del eth1")
    node.add_link("eth1", "type vrf table 7")
    equal(list(node.warnings()), ["fast-path-vrf"])
    node.aftr.set("fast-access br0 fast-internet v4")
    equal(node.warnings(), {})
    node.change(node.aftr, "xfrm policy add dst 198.18.0.0/24 dir fwd action block", "xfrm policy flush")
    equal(list(node.warnings()), ["fast-path-ipsec"])
    node.aftr.set("fast-access none fast-internet none")
    equal(node.warnings(), {})


def test_only_the_underlay_counts_for_health(node):
    node.add_link("eth0")
    node.add_link("eth1")
    Daemon(node.cleanup, node.aftr, node.configure('fast-access = "eth0"\nunderlay = "eth1"'))
    node.aftr.ip("link del eth0\nlink del eth1")
    wait_for("a fault", lambda: "eth1 does not exist" in get(node.aftr, "/health")[1])
    equal(get(node.aftr, "/health")[0], 503)
    node.add_link("eth1")
    wait_for("health", lambda: get(node.aftr, "/health") == (200, "ok\n"))
    equal(list(node.warnings()), ["fast-path-one-list", "fast-path-no-interface"])


def test_stats_and_metrics_count_the_fast_path(node):
    assert "fast path" not in node.aftr.sdaftr("stats").stdout
    daemon = Daemon(node.cleanup, node.aftr, node.configure('fast-access = "v6"\nfast-internet = "v4"'))
    up, down = tunnel(ALICE, udp(OWN, SERVER)), udp(SERVER, OWN)
    node.exchange(up, up, down, tunnel(ALICE, echo(SHARED, SERVER[0], OWN[1])))
    [stats], metrics = node.aftr.json("stats"), daemon.metrics()
    for way, packets, fast in (("upstream", 3, 2), ("downstream", 1, 1)):
        equal((stats[way]["packets"], stats[way]["fast_packets"]), (packets, fast))
        equal(metrics[f'sdaftr_fast_path_packets_total{{device="sd0",direction="{way}"}}'], fast)
        contains(node.aftr.sdaftr("stats").stdout, f"0 dropped, {fast} on the fast path")


def test_trace_names_the_path(node):
    up = f"trace sd0 udp {SHARED}:1000 {SERVER[0]}:53 b4 {ALICE}"
    down = f"trace sd0 udp {SERVER[0]}:53 {SHARED}:1000"
    equal([node.aftr.json(words)["path"] for words in (up, down)], ["general"] * 2)
    node.aftr.set(FAST)
    equal([node.aftr.json(words)["path"] for words in (up, down)], ["fast"] * 2)
    contains(node.aftr.sdaftr(down).stdout, "path        fast\n")
    equal(node.aftr.json(up.replace(SERVER[0], "10.0.0.9"))["path"], "general")


ktap.main(Node)
