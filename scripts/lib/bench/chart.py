# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The README's chart: the native packet rate of each path, as a multiple of ip6tnl's."""

import re
from html import escape

from report import PATHS, cases
from results import Result

WIDTH, LEFT, PANEL, TOP, BAR, GROUP, LABEL = 820, 290, 265, 88, 14, 42, 50
COLOURS = {"sdaftr-fast": "#1f6feb", "sdaftr": "#bf8700"}
DIRECTIONS = {"down": "Downstream", "up": "Upstream"}
SHOWN = re.compile(
    r"stateless, [\d,]+ rows(, ISP routes)?|bulk TCP in trains.*|stateful, [\d,]+ mappings(, TCP)?"
)
TITLES = {"native": "Packet rate on one core", "instructions": "Packets for the same instructions"}

# The gains by work, direction and path.
Gains = dict[str, dict[tuple[str, str], float]]


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def bar(x: float, y: float, length: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{length:.0f}" height="{BAR}" fill="{colour}"/>'


def shown_gains(results: list[Result], measure: str) -> Gains:
    works: Gains = {}
    for (work, direction, size), by_subject in cases(results, measure).items():
        for path, result in by_subject.items():
            if size != "IMIX" and SHOWN.fullmatch(work) and result["gain"]:
                works.setdefault(work.removeprefix("stateless, "), {})[direction, path] = result["gain"]
    return works


def panel(works: Gains, direction: str, left: int, scale: float) -> list[str]:
    parts, parity = [text(left, TOP - 10, DIRECTIONS[direction], 'font-weight="bold"')], left + scale
    for number, gains in enumerate(works.values()):
        for place, (path, colour) in enumerate(COLOURS.items()):
            if gain := gains.get((direction, path)):
                y = TOP + GROUP * number + place * (BAR + 2)
                parts.append(bar(left, y, gain * scale, colour))
                parts.append(text(left + max(gain, 1) * scale + 6, y + 12, f"{gain:.2f}"))
    bottom = TOP + GROUP * len(works) - 8
    parts.append(f'<path d="M{parity:.0f} {TOP - 4}V{bottom}" stroke="#1f2328" stroke-dasharray="3"/>')
    return [*parts, text(parity, bottom + 14, "ip6tnl", 'text-anchor="middle"')]


def svg(results: list[Result]) -> str:
    """A run without the native measure gets a chart of instructions, whose title says so."""
    measure = "native" if cases(results, "native") else "instructions"
    works = shown_gains(results, measure)
    height = TOP + GROUP * len(works) + 16
    scale = (PANEL - LABEL) / max([1, *(gain for gains in works.values() for gain in gains.values())])
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
        'font-family="sans-serif" font-size="13" fill="#1f2328">',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
        text(12, 22, f"{TITLES[measure]}, as a multiple of the kernel's ip6tnl", 'font-weight="bold"'),
        text(LEFT, 48, "64-byte UDP, except for bulk TCP. For stateful work, ip6tnl has conntrack."),
    ]
    for place, (path, colour) in enumerate(COLOURS.items()):
        parts += [bar(12 + 110 * place, 36, BAR, colour), text(32 + 110 * place, 48, PATHS[path])]
    for number, title in enumerate(works):
        parts.append(text(LEFT - 8, TOP + GROUP * number + BAR + 5, title, 'text-anchor="end"'))
    for number, direction in enumerate(DIRECTIONS):
        parts += panel(works, direction, LEFT + PANEL * number, scale)
    return "\n".join([*parts, "</svg>\n"])
