# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Results, which the guest prints and the host reads."""

import json
import statistics
from collections.abc import Iterable, Sequence
from typing import TypedDict


class Result(TypedDict):
    """`measure` is native, instructions or host. Without a `unit`, the figures are for one packet.

    `gain` is sdaftr's rate as a multiple of its peer's in the same round: the median of the rounds.
    The middle half of the rounds lies between the two `gain_quartiles`.
    """

    measure: str
    work: str
    subject: str
    direction: str | None
    size: str | None
    unit: str | None
    median: float
    least: float
    most: float
    gain: float | None
    gain_quartiles: list[float] | None


def rounded(value: float) -> float:
    return float(f"{value:.4g}")


def result(
    work: str,
    subject: str,
    samples: Iterable[float],
    direction: str | None = None,
    size: str | None = None,
    unit: str | None = None,
    gains: Sequence[float] = (),
) -> Result:
    values, gains = sorted(samples), sorted(gains)
    median, least, most = map(rounded, (statistics.median(values), values[0], values[-1]))
    quarter = len(gains) // 4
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
        gain=rounded(statistics.median(gains)) if gains else None,
        gain_quartiles=[rounded(gains[quarter]), rounded(gains[-1 - quarter])] if gains else None,
    )


def record(
    work: str, subject: str, samples: Iterable[float], gains: Sequence[float] = (), **labels: str
) -> None:
    print(json.dumps(result(work, subject, samples, gains=gains, **labels)), flush=True)
