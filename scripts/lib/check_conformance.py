#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Checks that every selftest that the conformance page names exists."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def exists(topic: str, test: str) -> bool:
    file = ROOT / "selftests" / f"{topic}.py"
    return file.exists() and f"def test_{test}(" in file.read_text()


def main() -> None:
    named = re.findall(r"`(\w+): (\w+)`", (ROOT / "docs/conformance.md").read_text())
    missing = [f"{topic}: {test}" for topic, test in named if not exists(topic, test)]
    if missing or not named:
        sys.exit(f"docs/conformance.md names tests that do not exist: {missing}")


if __name__ == "__main__":
    main()
