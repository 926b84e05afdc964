# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Results, which the guest prints and the host reads."""

import json
import statistics
from collections.abc import Iterable
from typing import TypedDict


class Result(TypedDict):
    """`measure` is instructions, native or host. Without a `unit`, the figures are for one packet."""

    measure: str
    work: str
    subject: str
    direction: str | None
    size: str | None
    unit: str | None
    median: float
    least: float
    most: float


def result(
    work: str,
    subject: str,
    samples: Iterable[float],
    direction: str | None = None,
    size: str | None = None,
    unit: str | None = None,
) -> Result:
    values = sorted(samples)
    median, least, most = (float(f"{x:.4g}") for x in (statistics.median(values), values[0], values[-1]))
    return Result(
        measure="host",
        work=work,
        subject=subject,
        direction=direction,
        size=size,
        unit=unit,
        median=median,
        least=least,
        most=most,
    )


def record(work: str, subject: str, samples: Iterable[float], **labels: str) -> None:
    print(json.dumps(result(work, subject, samples, **labels)), flush=True)
