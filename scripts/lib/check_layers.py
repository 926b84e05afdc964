#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Checks that imports point one way: a part may use only the parts on the lines below its own."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]

# For each folder: its path in Rust, and its parts from top to bottom.
LAYERS = {
    "module/engine": (
        "crate::engine",
        """netlink
        verdict
        routes
        nat
        alg reassembly table
        profiles
        settings
        packet
        counters
        collections
        address numbered ports prefix""",
    ),
    "module/engine/nat": (
        "crate::engine::nat",
        """admin
        pcp pinhole transfer
        translate
        allocate
        state
        pool
        session""",
    ),
    "userspace/sdaftr/src": (
        "crate",
        """apply daemon
        config
        history state
        client
        table
        model""",
    ),
}

ModulePath = tuple[str, ...]


def expand(tree: str) -> list[str]:
    """The paths of a tree such as `a::{b, c::{d, e}}`."""
    inner = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if not inner:
        return tree.split(",")
    flat = ",".join(inner[1] + name for name in inner[2].split(",") if name)
    return expand(tree[: inner.start()] + flat + tree[inner.end() :])


def imports(file: Path, module: ModulePath) -> Iterator[ModulePath]:
    """What a file's code names through `crate` or `super`, as paths from the crate's root."""
    code = re.sub(r"//.*", "", file.read_text())
    # The tests at a file's end are a module of their own, whose `super` is the file.
    code = code.partition("#[cfg(test)]")[0]
    trees = [re.sub(r" as \w+|\s", "", tree) for tree in re.findall(r"\buse ([^;]+);", code)]
    inline = re.findall(r"\b(?:crate|super)::[\w:]*\w", re.sub(r"\buse [^;]+;", "", code))
    for text in inline + [path for tree in trees for path in expand(tree)]:
        path, base = text.split("::"), module
        while path[:1] == ["super"]:
            path, base = path[1:], base[:-1]
        if text.startswith("super"):
            yield (*base, *path)
        elif path[0] == "crate":
            yield tuple(path)


def faults(folder: str, rust_path: str, layers: str) -> Iterator[str]:
    depths = {part: depth for depth, line in enumerate(layers.splitlines()) for part in line.split()}
    base = tuple(rust_path.split("::"))
    for file in sorted((ROOT / folder).rglob("*.rs")):
        inner = file.relative_to(ROOT / folder).with_suffix("").parts
        inner, name = inner[:-1] if inner[-1] in ("mod", "lib") else inner, file.relative_to(ROOT)
        if not inner or inner[0] == "bin":
            continue
        if inner[0] not in depths:
            yield f"{name} is in no layer"
            continue
        for path in imports(file, base + inner):
            used = path[len(base)] if path[: len(base)] == base and len(path) > len(base) else inner[0]
            # A name that is no part is a re-export of the folder, which lies above all its parts.
            if used != inner[0] and depths.get(used, -1) <= depths[inner[0]]:
                yield f"{name} imports {'::'.join(path)}, which is not below {inner[0]}"


def main() -> None:
    found = [fault for folder, rules in LAYERS.items() for fault in faults(folder, *rules)]
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main()
