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
import report
from results import Result, result
from tables import PLANS, Plan

ROOT = Path(os.environ["ROOT"])
PARTS = ["stateless", "awkward", "stateful", "new", "bulk", "control"]

# The options of scripts/vm, the packets in a round, and the rounds.
MEASURES = {"instructions": (["--icount"], 10_000, 3), "native": (["--native"], 25_000, 15)}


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
    parser.add_argument("--measure", choices=[*MEASURES, "host"], action="append", help="only this measure")
    parser.add_argument("--part", choices=PARTS, action="append", help="only this part")
    return parser.parse_args()


def in_guest(measure: str, size: str, parts: list[str]) -> Iterator[Result]:
    options, packets, rounds = MEASURES[measure]
    if size == "tiny":
        packets, rounds = 100, 1
    elif measure == "instructions":
        parts = [part for part in parts if part != "control"]
    memory = "6G" if size == "full" else "3G"
    command = [ROOT / "scripts/vm", *options, "--memory", memory, "--timeout", 7200, "env"]
    command += [f"SDAFTR_BENCH_TABLES={os.environ['SDAFTR_BENCH_TABLES']}", "PYTHONDONTWRITEBYTECODE=1"]
    command += [Path(__file__).with_name("guest.py"), size, packets, rounds, *parts]
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
        for line in guest.stdout or []:
            found: Result = json.loads(line)
            found["measure"] = measure
            yield found
    if guest.returncode != 0:
        sys.exit(f"bench: measuring {measure} failed")


def on_host(plan: Plan) -> Iterator[Result]:
    table, times = plan.ordinary[:2][-1], []
    for _ in range(7):
        start = time.monotonic()
        subprocess.run(
            [ROOT / "target/release/sdaftr", "table", "check", table.path], check=True, capture_output=True
        )
        times.append(time.monotonic() - start)
    yield result(f"table check, {table.rows:,} rows", "sdaftr", times, unit="s")

    example = ["cargo", "run", "--quiet", "--locked", "--release", "--example", "scaling", str(table.rows)]
    for line in subprocess.run(
        example, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.splitlines():
        work, *ratios = line.split()
        yield result(f"two threads, {work}", "sdaftr", map(float, ratios), unit="times one")


def main() -> None:
    arguments = parse_arguments()
    plan = PLANS[arguments.size]
    print("==> Writing the tables", file=sys.stderr)
    for table in plan.tables():
        table.write()

    results = []
    for measure in arguments.measure or [*MEASURES, "host"]:
        for found in (
            on_host(plan) if measure == "host" else in_guest(measure, arguments.size, arguments.part or PARTS)
        ):
            print("   ", *filter(None, list(found.values())[:7]), file=sys.stderr)
            results.append(found)
    print(json.dumps(results) if arguments.json else report.markdown(results))
    if arguments.chart:
        arguments.chart.write_text(chart.svg(results))


if __name__ == "__main__":
    main()
