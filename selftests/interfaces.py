#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""What each release in compat/ has promised of the module, and the kernel's own netlink client."""

import contextlib
import ipaddress
import json
import os
import sys
from pathlib import Path

import yaml
from lib import ktap
from lib.aftr import Aftr
from lib.ktap import Skip, equal
from lib.netlink import CONTROL, SETS, SPEC, Client, attribute, split
from lib.player import Player
from lib.transcript import changes

ROOT = Path(__file__).absolute().parents[1]
RELEASES = sorted(path for path in (ROOT / "compat").iterdir() if path.is_dir())
assert RELEASES, "compat/ has no release"

# Each row as `table show` prints it, and as attributes.
YNL_ROWS = {
    "2001:db8:1::b4,192.0.2.1,1024-2047,,,cust-1":
        {"ipv6": "2001:db8:1::b4", "ipv4": "192.0.2.1", "port-min": 1024, "port-max": 2047, "id": "cust-1"},
    "2001:db8:2::/56,192.0.2.2,psid=52/8/6,compat":
        {"ipv6": "2001:db8:2::", "prefix-len": 56, "ipv4": "192.0.2.2", "mode": "compat"}
        | {"psid": 52, "psid-len": 8, "psid-offset": 6},
    "2001:db8:3::b4,192.0.2.3,mask=0x4aa0/0x4220":
        {"ipv6": "2001:db8:3::b4", "ipv4": "192.0.2.3", "port-mask": 0x4AA0, "port-value": 0x4220},
    "2001:db8:4::b4,192.0.2.4,all,,2001:db8:aaaa::2":
        {"ipv6": "2001:db8:4::b4", "ipv4": "192.0.2.4", "all-ports": True, "aftr": "2001:db8:aaaa::2"},
    "2001:db8:5::b4,192.0.2.5,all # from RADIUS":
        {"ipv6": "2001:db8:5::b4", "ipv4": "192.0.2.5", "all-ports": True, "dynamic": True},
}  # fmt: skip


class Node(Aftr):
    def reset(self):
        self.make_device("")


def play(name):
    releases = [release for release in RELEASES if (release / name).exists()]
    assert releases, f"no release in compat/ has {name}"
    for release in releases:
        with contextlib.ExitStack() as stack:
            Player(stack, release).do_play(name)


def test_commands_answer_as_they_did(_):
    play("sdaftr.transcript")


def test_old_configurations_and_histories_are_served(_):
    play("serve.transcript")


def test_sdb4_takes_over_from_an_old_one(_):
    play("sdb4.transcript")


def registered(client):
    """The family's version and groups, as the running kernel has them."""
    get_family, name, version, groups, group_name = 3, 2, 3, 7, 1
    client.send(CONTROL, 0, get_family, attribute(name, SPEC["name"].encode() + b"\0"))
    [family] = (dict(split(reply)) for _, reply in client.replies())
    names = [dict(split(group))[group_name].rstrip(b"\0").decode() for _, group in split(family[groups])]
    return {"version": int.from_bytes(family[version], sys.byteorder), "groups": dict.fromkeys(names)}


def described_attribute(number, spec):
    traits = [spec[key] for key in ("type", "nested-attributes", "enum", "byte-order") if key in spec]
    checks = [f"{check} {limit}" for check, limit in spec.get("checks", {}).items()]
    return " ".join([str(number), *traits, *checks, *["multi"] * spec.get("multi-attr", False)])


def described_command(number, spec):
    messages = {
        f"{mode}-{way}": message for mode in ("do", "dump") for way, message in spec.get(mode, {}).items()
    }
    if "event" in spec:
        messages[spec["mcgrp"]] = spec["event"]
    return {"number": number} | {name: dict.fromkeys(one["attributes"]) for name, one in messages.items()}


def test_netlink_keeps_its_numbers(node):
    # A host test sees to it that the code has the numbers of these positions.
    present = registered(Client(node.cleanup, node)) | {
        "family": SPEC["name"],
        "enums": {
            enum["name"]: {name: n for n, name in enumerate(enum["entries"], enum.get("value-start", 0))}
            for enum in SPEC["definitions"]
        },
        "attributes": {
            name: {spec["name"]: described_attribute(n, spec) for n, spec in enumerate(specs, 1)}
            for name, specs in SETS.items()
        },
        "commands": {
            spec["name"]: described_command(n, spec) for n, spec in enumerate(SPEC["operations"]["list"], 1)
        },
    }
    for release in RELEASES:
        frozen = yaml.load((release / "netlink.yaml").read_text(), yaml.CSafeLoader)
        found = list(changes(frozen, present, f"compat/{release.name}/netlink.yaml: "))
        assert not found, "\n".join(found)


class Ynl:
    def __init__(self, node):
        source = os.environ.get("SDAFTR_KERNEL_SOURCE")
        if not source:
            raise Skip("needs the kernel's source in SDAFTR_KERNEL_SOURCE")
        folder = Path(source, "tools/net/ynl")
        folder = folder / "pyynl" if (folder / "pyynl").is_dir() else folder
        schema = Path(source, f"Documentation/netlink/{SPEC['protocol']}.yaml")
        self.command = (sys.executable, "-B", folder / "cli.py", "--output-json")
        self.command += ("--spec", ROOT / "module/sdaftr.yaml", "--schema", schema)
        self.takes_text = "_from_string" in (folder / "lib/ynl.py").read_text()
        self.node, self.ifindex = node, node.json("link show sd0")[0]["ifindex"]

    def call(self, mode, operation, **attributes):
        request = json.dumps({"ifindex": self.ifindex, **attributes})
        return json.loads(self.node.run(*self.command, mode, operation, "--json", request).stdout)

    def spelled(self, row):
        """That of Linux 6.12 takes addresses only as numbers and hexadecimal bytes."""
        found = {key: ipaddress.ip_address(row[key]) for key in ("ipv6", "ipv4", "aftr") if key in row}
        if self.takes_text:
            return row | {key: str(one) for key, one in found.items()}
        return row | {key: int(one) if one.version == 4 else one.packed.hex() for key, one in found.items()}


def test_ynl_creates_rows_and_dumps_them(node):
    ynl = Ynl(node)
    rows = [ynl.spelled(row) for row in YNL_ROWS.values()]
    ynl.call("--do", "row-add", row=rows)
    equal(node.sdaftr("table show sd0").stdout.splitlines()[1:], list(YNL_ROWS))
    equal([ynl.spelled(row) for reply in ynl.call("--dump", "row-get") for row in reply["row"]], rows)


ktap.main(Node)
