# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The results as Markdown tables."""

from collections.abc import Iterable, Iterator

from results import Result

TITLES = {"native": "Nanoseconds for each packet", "instructions": "Instructions for each packet"}
PEERS = ("ip6tnl", "ip6tnl+conntrack")
PATHS = {"sdaftr": "General path", "sdaftr-fast": "Fast path"}
COLUMNS = {"generator": "Driver", "forwarding": "Forwarding", "peer": "ip6tnl"} | PATHS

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


def title_of(work: str, size: str) -> str:
    return f"{work}, IMIX" if size == "IMIX" else work


def cost(result: Result | None) -> str:
    return f"{result['median']:,.0f}" if result else ""


def gain(result: Result | None) -> str:
    """The median, and half the width of the middle half of the rounds."""
    if not result or not result["gain_quartiles"]:
        return ""
    low, high = result["gain_quartiles"]
    return f"{result['gain']:.2f} ±{(high - low) / 2:.2f}"


def table(title: str, header: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    if body := list(rows):
        lines = (f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *body])
        yield f"### {title}\n\n" + "\n".join(lines)


def gains(results: list[Result]) -> Iterator[str]:
    """The headline: one line for each work."""
    works: dict[str, dict[tuple[str, str], Result]] = {}
    for (work, direction, size), by_subject in cases(results, "native").items():
        line = works.setdefault(title_of(work, size), {})
        line |= {(subject, direction): result for subject, result in by_subject.items()}
    columns = [(path, direction) for path in PATHS for direction in ("down", "up")]
    header = ["Work", *(f"{PATHS[path]}, {direction}" for path, direction in columns)]
    rows = ([title, *(gain(line.get(column)) for column in columns)] for title, line in works.items())
    return table("Packet rate as a multiple of ip6tnl's", header, rows)


def markdown(results: list[Result]) -> str:
    tables = list(gains(results))
    for measure, title in TITLES.items():
        rows = (
            [title_of(work, size), direction, *(cost(by_subject.get(name)) for name in COLUMNS)]
            for (work, direction, size), by_subject in cases(results, measure).items()
        )
        tables += table(title, ["Work", "Way", *COLUMNS.values()], rows)
    others = (
        [r["work"], r["measure"], f"{r['median']:.3g} {r['unit']}", f"{r['least']:.3g} to {r['most']:.3g}"]
        for r in results
        if r["unit"]
    )
    tables += table("Tables, memory and threads", ["Work", "Where", "Median", "Range"], others)
    return "\n\n".join(tables)
