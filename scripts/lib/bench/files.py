# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The tables, routes and flows, which the host writes once and the guest reads."""

import os
from collections.abc import Iterable
from pathlib import Path


def path(name: str) -> Path:
    return Path(os.environ["SDAFTR_BENCH_TABLES"]) / name


def write(target: Path, pieces: Iterable[bytes]) -> None:
    """An interrupted run leaves no file that looks whole."""
    target.parent.mkdir(exist_ok=True)
    partial = target.with_suffix(f".partial-{os.getpid()}")
    try:
        with partial.open("wb") as file:
            file.writelines(pieces)
        partial.rename(target)
    finally:
        partial.unlink(missing_ok=True)
