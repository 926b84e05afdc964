# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The results as Markdown tables."""

from collections.abc import Iterable, Iterator

from results import Result

TITLES = {"instructions": "Instructions for each packet", "native": "Nanoseconds for each packet, natively"}
PEERS = ("ip6tnl", "ip6tnl+conntrack")

# The work, the direction and the size.
Case = tuple[str, str, str]


def cases(results: list[Result], measure: str) -> dict[Case, dict[str, Result]]:
    """The results for packets, by subject. Both peers are called "peer"."""
    found: dict[Case, dict[str, Result]] = {}
    for result in results:
        if result["measure"] == measure and result["direction"] and result["size"]:
            subject = "peer" if result["subject"] in PEERS else result["subject"]
            found.setdefault((result["work"], result["direction"], result["size"]), {})[subject] = result
    return found


def gain(by_subject: dict[str, Result]) -> float:
    return by_subject["peer"]["median"] / by_subject["sdaftr"]["median"]


def with_spread(result: Result | None) -> str:
    if not result:
        return ""
    return f"{result['median']:,.0f} ±{50 * (result['most'] - result['least']) / result['median']:.0f}%"


def table(title: str, header: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    if body := list(rows):
        lines = (f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *body])
        yield f"### {title}\n\n" + "\n".join(lines)


def markdown(results: list[Result]) -> str:
    tables: list[str] = []
    for measure, title in TITLES.items():
        rows = (
            [*case, *(with_spread(by.get(name)) for name in ("generator", "forwarding", "peer", "sdaftr"))]
            + [f"{gain(by):.2f}"]
            for case, by in cases(results, measure).items()
        )
        tables += table(
            title, ["Work", "Way", "Size", "Generator", "Forwarding", "Peer", "sdaftr", "Gain"], rows
        )
    others = (
        [r["work"], r["measure"], f"{r['median']:.3g} {r['unit']}", f"{r['least']:.3g} to {r['most']:.3g}"]
        for r in results
        if r["unit"]
    )
    tables += table("Tables, memory and threads", ["Work", "Where", "Median", "Range"], others)
    return "\n\n".join(tables)
