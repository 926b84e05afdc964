#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Measures the module beside its peers. docs/performance.md has the method."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import chart
import history
import report
from plans import GROUPS, PLANS, Plan
from results import Result, result
from tables import Table

ROOT = Path(os.environ["ROOT"])
PARTS = list(Plan().parts)
SUBJECTS = ["generator", "forwarding", "sdaftr", "sdaftr-fast"]

# The option of scripts/vm, the packets in a round, and the rounds.
MEASURES = {"native": ("--native", 51_200, 25), "instructions": ("--icount", 6400, 3)}
# User-Mode Linux takes one of the host's memory maps for each scattered page.
MAPS_NEEDED = 4_000_000
# Emulation is slow to load tables, and sees no cache, so that their size makes no difference.
INSTRUCTION_PARTS = ["thousand", "masks", "isp", "trains", "sockets", "stateful", "new"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON, and not Markdown")
    parser.add_argument("--chart", type=Path, metavar="SVG", help="also draw the README's chart")
    parser.add_argument(
        "--size",
        choices=PLANS,
        default="full",
        help="quick leaves ten million rows out; tiny only shows that the benchmark works",
    )
    parser.add_argument(
        "--stock",
        action="store_true",
        help="count instructions on Debian's kernel, so that none has to be built",
    )
    parser.add_argument(
        "--measure",
        choices=[*MEASURES, "host", "history"],
        action="append",
        help="only this measure; history runs only if it is named",
    )
    groups = "; ".join(f"{group} is {', '.join(parts)}" for group, parts in GROUPS.items())
    parser.add_argument(
        "--part",
        choices=[*PARTS, *GROUPS],
        action="append",
        metavar="PART",
        help=f"only this part, of {', '.join(PARTS)}; or a group: {groups}",
    )
    parser.add_argument(
        "--subject", choices=SUBJECTS, action="append", help="only this subject, beside the peer"
    )
    return parser.parse_args()


def choose_parts(measure: str, arguments: argparse.Namespace) -> list[str]:
    if arguments.part:
        chosen = {part for name in arguments.part for part in GROUPS.get(name, [name])}
    else:
        chosen = set(PARTS if measure == "native" or arguments.size == "tiny" else INSTRUCTION_PARTS)
    if measure == "instructions" and arguments.size != "tiny":
        chosen.discard("control")
    if measure == "instructions":
        chosen -= set(GROUPS["state"])
    return [part for part in PARTS if part in chosen]


def in_guest(measure: str, arguments: argparse.Namespace) -> Iterator[Result]:
    size, parts = arguments.size, choose_parts(measure, arguments)
    option, packets, rounds = MEASURES[measure]
    if size == "tiny":
        packets, rounds = 256, 1
    elif measure == "native" and int(Path("/proc/sys/vm/max_map_count").read_text()) < MAPS_NEEDED:
        sys.exit(
            f"bench: large tables would crash the guest. Run `sysctl vm.max_map_count={MAPS_NEEDED}` first"
        )
    print(f"==> Writing the tables and flows, to measure {measure}", file=sys.stderr)
    PLANS[size].write(parts)

    memory = "6G" if size == "full" else "3G"
    kernel = ["--stock"] if arguments.stock and measure == "instructions" else []
    command = [ROOT / "scripts/vm", option, *kernel, "--memory", memory, "--timeout", 7200, "env"]
    command += [f"{name}={os.environ[name]}" for name in ("SDAFTR_BENCH_TABLES", "PYTHONPATH")]
    command += ["PYTHONDONTWRITEBYTECODE=1", Path(__file__).with_name("guest.py")]
    command += [size, packets, rounds, ",".join(arguments.subject or SUBJECTS), *parts]
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
        for line in guest.stdout or []:
            found: Result = json.loads(line)
            found["measure"] = measure
            yield found
    if guest.returncode != 0:
        sys.exit(f"bench: measuring {measure} failed")


def seconds(command: list[str | Path]) -> float:
    start = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return time.monotonic() - start


def on_host(plan: Plan) -> Iterator[Result]:
    table = Table(plan.large)
    table.write()
    commands: dict[str, list[str | Path]] = {
        "table check": [ROOT / "target/release/sdaftr", "table", "check", table.path],
        "sort of the same file": ["env", "LC_ALL=C", "sort", "--parallel=1", table.path],
    }
    rounds = [[seconds(command) for command in commands.values()] for _ in range(7)]
    for work, times in zip(commands, zip(*rounds, strict=True), strict=True):
        yield result(f"{work}, {table.rows:,} rows", "sdaftr", times, unit="s")

    example = ["cargo", "run", "--quiet", "--locked", "--release", "--example", "scaling", str(table.rows)]
    for line in subprocess.run(
        example, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.splitlines():
        work, *ratios = line.split()
        yield result(f"two threads, {work}", "sdaftr", map(float, ratios), unit="times one")


def take(measure: str, arguments: argparse.Namespace) -> Iterator[Result]:
    plan = PLANS[arguments.size]
    if measure == "history":
        return history.measure(ROOT, plan.huge or plan.large)
    return on_host(plan) if measure == "host" else in_guest(measure, arguments)


def main() -> None:
    arguments = parse_arguments()
    results = []
    for measure in arguments.measure or [*MEASURES, "host"]:
        for found in take(measure, arguments):
            gain = found["gain"] and f"gain {found['gain']}"
            print("   ", *filter(None, [*list(found.values())[:7], gain]), file=sys.stderr)
            results.append(found)
    print(json.dumps(results) if arguments.json else report.markdown(results))
    if arguments.chart:
        arguments.chart.write_text(chart.svg(results))


if __name__ == "__main__":
    main()
