#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""guest.py PLAN PACKETS ROUNDS SUBJECT,... PART...: measures in the VM, and prints each result as JSON."""

import sys
from collections.abc import Callable
from functools import partial

import nat
import rates
import state
from bulk import between_sockets
from control import control
from flows import Flows
from plans import PLANS

# The other parts differ only in their tables and routes.
METHODS: dict[str, Callable[[rates.Bench, Flows], None]] = {
    "imix": partial(rates.stateless, size=rates.IMIX),
    "trains": partial(rates.stateless, size=rates.TRAINS),
    "sockets": between_sockets,
    "control": control,
    **nat.METHODS,
    **state.METHODS,
}


def main() -> None:
    plan, packets, rounds, subjects, *parts = sys.argv[1:]
    bench = rates.Bench(PLANS[plan], int(packets), int(rounds), subjects.split(","))
    for part in parts:
        if flows := bench.plan.parts[part]:
            METHODS.get(part, rates.stateless)(bench, flows)


if __name__ == "__main__":
    main()
