#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Reads `sdaftr -j stats`, and fails unless nearly all packets took the fast path."""

import json
import sys

MIN_SHARE = 0.9


def main() -> None:
    [stats] = json.load(sys.stdin)
    print()
    for direction in ("upstream", "downstream"):
        fast, packets = stats[direction]["fast_packets"], stats[direction]["packets"]
        print(f"{direction:<11} {fast} of {packets} packets took the fast path")
        if fast < MIN_SHARE * packets:
            sys.exit(f"demo: too few {direction} packets took the fast path")


if __name__ == "__main__":
    main()
