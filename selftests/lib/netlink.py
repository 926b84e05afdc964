# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A netlink client that knows only what module/sdaftr.yaml says."""

import os
import socket
import struct
from pathlib import Path

import yaml

from .packets import packed

SPEC = yaml.load((Path(__file__).parents[2] / "module/sdaftr.yaml").read_text(), yaml.CSafeLoader)
SETS = {entry["name"]: entry["attributes"] for entry in SPEC["attribute-sets"]}
COMMANDS = [operation["name"] for operation in SPEC["operations"]["list"]]
DEFINITIONS = {entry["name"]: entry.get("entries") for entry in SPEC["definitions"]}
FORMATS = {"u8": "=B", "u16": "=H", "u32": "=I", "uint": "=Q"}

NETLINK_GENERIC, SOL_NETLINK, NETLINK_CAP_ACK, NETLINK_EXT_ACK = 16, 270, 10, 11
NETLINK_ADD_MEMBERSHIP = 1
REQUEST, ACK, DUMP_INTERRUPTED, DUMP = 0x1, 0x4, 0x10, 0x300
ERROR, DONE, CONTROL = 2, 3, 0x10
NESTED = 0x8000
RTM_SETLINK, IFLA_IFNAME, IFLA_GSO_MAX_SIZE, IFLA_GSO_IPV4_MAX_SIZE = 19, 3, 41, 63


class Refused(Exception):
    def __init__(self, errno, text):
        super().__init__(f"{os.strerror(errno)}: {text}")
        self.errno, self.text = errno, text


def attribute(number, payload):
    return struct.pack("=HH", 4 + len(payload), number) + payload + bytes(-len(payload) % 4)


def set_link_attribute(namespace, device, number, value):
    """For the IFLA attributes that Debian 12's iproute2 does not know."""
    body = (
        bytes(16)
        + attribute(IFLA_IFNAME, device.encode() + b"\0")
        + attribute(number, struct.pack("=I", value))
    )
    with namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW) as route:
        route.send(struct.pack("=IHHII", 16 + len(body), RTM_SETLINK, REQUEST | ACK, 1, 0) + body)
        [error] = struct.unpack_from("=i", route.recv(4096), 16)
    if error:
        raise Refused(-error, f"attribute {number} of {device}")


def split(data):
    at = 0
    while at < len(data):
        length, number = struct.unpack_from("=HH", data, at)
        yield number & ~NESTED, data[at + 4 : at + length]
        at += length + -length % 4


def encode(values, set_name="sdaftr"):
    """Names have underscores for dashes. Bytes go out as they are."""
    encoded = []
    for name, value in values.items():
        number, spec = next(
            (n, s) for n, s in enumerate(SETS[set_name], 1) if s["name"] == name.replace("_", "-")
        )
        for one in value if isinstance(value, list) else [value]:
            encoded.append(attribute(number | NESTED * (spec["type"] == "nest"), encode_value(spec, one)))
    return b"".join(encoded)


def encode_value(spec, value):
    if isinstance(value, bytes):
        return value
    if "display-hint" in spec:
        return packed(value)
    if spec["type"] == "nest":
        return encode(value, spec["nested-attributes"])
    if spec["type"] in FORMATS:
        return struct.pack(FORMATS[spec["type"]], value)
    return b"" if spec["type"] == "flag" else value.encode() + b"\0"


def decode(data, set_name="sdaftr"):
    values = {}
    for number, payload in split(data):
        spec = SETS[set_name][number - 1]
        name, value = spec["name"].replace("-", "_"), decode_value(spec, payload)
        if spec.get("multi-attr"):
            values.setdefault(name, []).append(value)
        else:
            values[name] = value
    return values


def decode_value(spec, payload):
    if "display-hint" in spec:
        return socket.inet_ntop(socket.AF_INET if len(payload) == 4 else socket.AF_INET6, payload)
    if spec["type"] == "nest":
        return decode(payload, spec["nested-attributes"])
    if spec["type"] in FORMATS:
        return struct.unpack("=I" if len(payload) == 4 else FORMATS[spec["type"]], payload)[0]
    if spec["type"] == "binary":
        return payload
    return spec["type"] == "flag" or payload.removesuffix(b"\0").decode()


class Client:
    def __init__(self, stack, namespace, device="sd0"):
        self.socket = stack.enter_context(
            namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC)
        )
        for option in (NETLINK_CAP_ACK, NETLINK_EXT_ACK):
            self.socket.setsockopt(SOL_NETLINK, option, 1)
        with namespace.entered():
            self.ifindex = device and socket.if_nametoindex(device)
        get_family, family_id, family_name, groups, group_name, group_id = 3, 1, 2, 7, 1, 2
        self.send(CONTROL, 0, get_family, attribute(family_name, SPEC["name"].encode() + b"\0"))
        [(_, reply)] = self.replies()
        self.family = struct.unpack("=H", dict(split(reply))[family_id])[0]
        listed = [dict(split(group)) for _, group in split(dict(split(reply))[groups])]
        self.groups = {
            group[group_name][:-1].decode(): struct.unpack("=I", group[group_id])[0] for group in listed
        }

    def number_of(self, command):
        return COMMANDS.index(command) + 1

    def join(self, *groups):
        for name in groups or ["monitor"]:
            self.socket.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, self.groups[name])

    def send(self, family, flags, command, payload):
        header = struct.pack(
            "=IHHIIBBH", 20 + len(payload), family, flags | REQUEST | ACK, 0, 0, command, 1, 0
        )
        self.socket.send(header + payload)

    def replies(self):
        """The flags and attributes of each reply, read only when asked for."""
        while True:
            data = self.socket.recv(1 << 15)
            while data:
                length, kind, flags = struct.unpack_from("=IHH", data)
                body, data = data[16:length], data[length + -length % 4 :]
                if kind not in (ERROR, DONE):
                    yield flags, body[4:]
                elif errno := -struct.unpack_from("=i", body)[0]:
                    text = dict(split(body[20 if kind == ERROR else 4 :])).get(1, b"")
                    raise Refused(errno, text.removesuffix(b"\0").decode())
                else:
                    return

    def start(self, command, flags=0, **values):
        """The ifindex is that of sd0, unless it is given. None leaves an attribute out."""
        values = {
            name: value for name, value in {"ifindex": self.ifindex, **values}.items() if value is not None
        }
        self.send(self.family, flags, self.number_of(command), encode(values))
        return self.replies()

    def call(self, command, flags=0, **values):
        return [decode(reply) for _, reply in self.start(command, flags, **values)]

    def refusal(self, command, flags=0, **values):
        try:
            self.call(command, flags, **values)
        except Refused as refused:
            return refused
        raise AssertionError(f"{command} {values} was accepted")
