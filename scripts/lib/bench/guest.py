#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""guest.py PLAN PACKETS ROUNDS PART...: measures inside the VM, and prints a line of JSON for each result."""

import sys
from contextlib import ExitStack
from pathlib import Path

sys.path.append(str(Path(__file__).parents[3] / "selftests"))

import rates
from bulk import bulk
from control import control
from tables import PLANS

PARTS = {
    "stateless": rates.stateless,
    "awkward": rates.awkward,
    "stateful": rates.stateful,
    "new": rates.new_mappings,
    "bulk": bulk,
    "control": control,
}


def main() -> None:
    plan, packets, rounds, *parts = sys.argv[1:]
    with ExitStack() as stack:
        bench = rates.Bench(PLANS[plan], int(packets), int(rounds), stack)
        for part in parts:
            PARTS[part](bench)


if __name__ == "__main__":
    main()
