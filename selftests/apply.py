#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""`sdaftr apply`, and the commands that compare and convert tables."""

import json

from lib import ktap
from lib.aftr import AFTR
from lib.daemon import scratch
from lib.ktap import contains, equal
from lib.nat import ALLOWED, POOLED, NatWire
from lib.packets import udp
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, TABLE, WHOLE, tunnel

DAVE = "2001:db8:100:100::b4"


class Bare(NatWire):
    def reset(self):
        for device in self.aftr.json("link show"):
            self.aftr.ip(f"link del {device['device']}")
        self.exchange_raw()
        self.folder = scratch(self.cleanup)
        self.write(TABLE)

    def write(self, table):
        (self.folder / "table.csv").write_text(table)

    def apply(self, more="", *flags, status=0, local=AFTR):
        file = self.folder / "sdaftr.toml"
        file.write_text(f'[device.sd0]\nlocal = "{local}"\ntable = "table.csv"\n{more}')
        done = self.aftr.sdaftr("apply", file, *flags, status=status)
        assert "not assigned" not in done.stderr, done.stderr
        return done.stderr if status else [line.removeprefix("sd0: ") for line in done.stdout.splitlines()]

    def everything(self):
        shown = [self.aftr.json(f"{what} show sd0") for what in ("link", "table", "pool", "allow", "reserve")]
        del shown[0][0]["generation"]
        for reservation in shown[-1]:
            del reservation["idle_seconds"]
        return shown, self.aftr.ip("route show table all dev sd0\naddress show dev sd0")


def test_one_file_sets_up_a_node(wire):
    wire.aftr.sysctl({"ipv4.ip_forward": 0})
    more = f'pool = ["{POOLED}/31"]\nallow = "{ALLOWED}"'
    steps = ["add device", "set up", "set net/ipv4/ip_forward 1", f"add address {AFTR}"]
    steps += ["load table: rows 3, added 3, removed 0", f"add route {SHARED}/32", f"add route {WHOLE}/32"]
    steps += [f"add route {POOLED}/31", f"add pool {POOLED}/31", f"add allowed {ALLOWED}"]
    equal(wire.apply(more, "--dry-run"), steps)
    equal(wire.aftr.json("link show"), [])
    equal(wire.apply(more), steps)
    equal(wire.aftr.json("link show")[0]["warnings"], [])
    wire.passes_up(ALICE, udp((SHARED, 1000), SERVER))
    wire.passes_down(udp(SERVER, (SHARED, 2000)), BOB)
    wire.receives(DAVE, wire.sends(DAVE))
    equal(wire.apply(more), ["nothing to change"])


def test_changes_lose_no_packet(wire):
    wire.apply()
    packets = tunnel(ALICE, udp((SHARED, 1000), SERVER)), udp(SERVER, (SHARED, 2000))
    with wire.traffic(*packets) as rounds:
        wire.write(TABLE.replace(WHOLE, "192.0.2.0"))
        wire.apply(f'mode = "compat"\npath-mtu = 1400\npool = "{POOLED}/30"\nannounce-table = 7')
        wire.apply('routes = ["192.0.2.0/24"]\nhairpin = false')
        wire.apply()
    wire.exchange_raw()
    equal(wire.aftr.counters(), {"up": rounds.value, "down": rounds.value})
    [link] = wire.aftr.json("link show")
    equal((link["mode"], link["path_mtu"], link["hairpin"]), ("strict", 1500, "on"))
    routes = wire.aftr.ip("route show table all dev sd0 proto 157").splitlines()
    equal([route.split()[0] for route in routes], ["192.0.2.0/31"])


def test_it_removes_only_its_own_addresses_and_routes(wire):
    wire.apply()
    wire.aftr.ip("address add 2001:db8:aaaa::9/128 dev sd0\nroute add 198.18.0.0/24 dev sd0")
    other = "2001:db8:aaaa::2"
    equal(wire.apply(local=other), [f"add address {other}", f"set local {other}", f"remove address {AFTR}"])
    wire.passes_up(ALICE, udp((SHARED, 1000), SERVER), other)
    contains(wire.everything()[1], "2001:db8:aaaa::9", "198.18.0.0/24")


def test_a_pool_grows_and_drains_without_ending_a_flow(wire):
    pool = f'allow = "{ALLOWED}"\npool = "{{}}"'.format
    wire.apply(pool(f"{POOLED}/32"))
    outside = wire.sends(DAVE)
    contains(wire.apply(pool(f"{POOLED}/30")), "add pool 192.0.2.129/32", "add pool 192.0.2.130/31")
    contains(wire.apply(pool("192.0.2.200/32")), f"drain pool {POOLED}/32")
    wire.receives(DAVE, outside)
    wire.write(f"{TABLE}\n2001:db8:9::1,{POOLED},all")
    contains(wire.apply(pool("192.0.2.200/32"), status=1), "can only be drained whole")
    wire.write(f"{TABLE}\n2001:db8:9::1,192.0.2.200,all")
    wire.apply(pool(f"{POOLED}/32"))
    wire.receives(DAVE, outside)
    wire.passes_down(udp(SERVER, ("192.0.2.200", 1)), "2001:db8:9::1")


def test_blocks_and_reservations_made_by_command_stay(wire):
    own, by_command = f"{ALICE} udp {SHARED} 1080 to 10.0.0.2:80", f"{ALICE} tcp {SHARED} 1081"
    reserve = 'mode = "compat"\nreserve = ["{}"]'.format
    wire.apply(reserve(own))
    wire.receives(ALICE, (SHARED, 1080), ("10.0.0.2", 80))
    wire.aftr.sdaftr(f"reserve add sd0 {by_command}")
    wire.aftr.sdaftr(f"subscriber block sd0 {BOB}")
    equal(wire.apply(reserve(own)), ["nothing to change"])
    contains(wire.apply(reserve(f"{by_command} to 10.0.0.3"), status=1), "the port is taken")
    equal(wire.apply(reserve(by_command)), [f"remove reservation {own}"])
    equal(wire.apply('mode = "compat"'), ["nothing to change"])
    equal(wire.aftr.sdaftr("reserve show sd0").stdout, f"{by_command}\n")
    wire.drops("up.blocked", tunnel(BOB, udp((SHARED, 2000), SERVER)))

    wire.apply(reserve(own))
    wire.write(TABLE.replace("1000-1999", "1000-1999,,,new"))
    contains(wire.apply(reserve(own)), f"add reservation {own}")


def test_a_bad_file_changes_nothing(wire):
    wire.apply()
    before = wire.everything()
    for more, cause in [
        ("hairpn = false", "Did you mean hairpin?"),
        (f'pool = "{SHARED}"', "in both the table and the pool"),
        (f'routes = "{SHARED}"', f"does not cover {WHOLE}/32"),
        (f'reserve = "{ALICE} tcp {SHARED} 1080"', "its row is strict"),
        (f'reserve = "{ALICE} tcp {SHARED} 2080"', "no row of that subscriber"),
        (f'[device.sd1]\nlocal = "{AFTR}"', "the device sd0 has"),
        ('[device.sd1]\nlocal = "::9"\ntable = "table.csv"', "routed to both"),
        ('[device.v4]\nlocal = "::9"', "v4 is not an sdaftr device"),
    ]:
        contains(wire.apply(f"path-mtu = 1400\n{more}", status=1), cause)
    wire.write("")
    contains(wire.apply(status=1), "cut-off export")
    equal(wire.everything(), before)
    contains(wire.apply("", "--force"), "load table: rows 0, added 0, removed 3")


def test_the_rows_of_map_rules_hide_no_cut_off_table(wire):
    rules = 'map-rules = "2001:db8:f000::/40,198.18.0.0/30,4"'
    wire.apply(rules)
    wire.write("")
    contains(wire.apply(rules, status=1), "cut-off export")
    contains(wire.apply(rules, "--force"), "load table: rows 16, added 0, removed 3")


def test_it_takes_no_address_from_another_device(wire):
    wire.aftr.sdaftr("link add sd9 local ::9")
    wire.aftr.sdaftr(f"subscriber add sd9 ::5 {WHOLE} all")
    contains(wire.apply(status=1), f"{WHOLE} would be routed to both sd9 and sd0")


def test_a_refusal_half_way_is_taken_back(wire):
    wire.apply('mode = "compat"')
    wire.aftr.sdaftr(f"reserve add sd0 {CAROL} tcp {WHOLE} 80")
    before = wire.everything()
    wire.aftr.sysctl({"ipv6.conf.default.disable_ipv6": 1})
    wire.cleanup.callback(wire.aftr.sysctl, {"ipv6.conf.default.disable_ipv6": 0})
    wire.write(TABLE.replace(WHOLE, "192.0.2.9"))
    more = f'path-mtu = 1400\npool = "{POOLED}"\n[device.sd1]\nlocal = "2001:db8::9"'
    contains(wire.apply(more, status=2), "sd1: cannot add address", "were taken back")
    equal(wire.everything(), before)
    equal(len(wire.aftr.json("link show")), 1)


def test_diff_and_digest(wire):
    wire.apply()
    digest = wire.aftr.sdaftr("table digest sd0").stdout
    equal(wire.aftr.sdaftr("table digest --file -", text=TABLE.replace("all", "0-65535")).stdout, digest)
    new = TABLE.replace("2000-2999", "2000-2999,,,x").replace(WHOLE, "192.0.2.0")
    lines = ["+2001:db8:3::b4,192.0.2.0,all", f"-{BOB},{SHARED},2000-2999", f"+{BOB},{SHARED},2000-2999,,,x"]
    lines += [f"-2001:db8:3::b4,{WHOLE},all", "2 added, 2 removed, 1 unchanged"]
    equal(wire.aftr.sdaftr("table diff sd0 -", text=new).stdout.splitlines(), lines)
    equal(wire.aftr.sdaftr("table digest sd0").stdout, digest)
    wire.aftr.load(new)
    assert wire.aftr.sdaftr("table digest sd0").stdout != digest


def test_rfc_8676_goes_out_and_in(wire):
    wire.apply()
    wire.refuses("table show --rfc8676 sd0", 1, f"{ALICE} {SHARED} 1000-1999", "no PSID")
    wire.aftr.load(f"{ALICE},{SHARED},13312-13567\n{BOB},{WHOLE},psid=1/4/6\n::3,192.0.2.9,all")
    text = wire.aftr.sdaftr("table show --rfc8676 sd0").stdout
    [instance] = json.loads(text)["ietf-softwire-br:br-instances"]["binding"]["bind-instance"]
    entry = {"binding-ipv6info": ALICE, "binding-ipv4-addr": SHARED, "br-ipv6-addr": AFTR}
    entry["port-set"] = {"psid-offset": 0, "psid-len": 8, "psid": 52}
    equal(instance["binding-table"]["binding-entry"][0], entry)
    wire.aftr.load(text)
    equal([row["ports"] for row in wire.aftr.json("table show sd0")], ["psid=52/8", "psid=1/4/6", "all"])
    wire.passes_up(ALICE, udp((SHARED, 13312), SERVER))


ktap.main(Bare)
