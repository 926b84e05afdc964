# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The README's chart: sdaftr's packet rate as a multiple of its peer's."""

import re
from html import escape

from report import cases, gain
from results import Result

WIDTH, LEFT, TOP, BAR, GROUP, SCALE = 720, 250, 64, 15, 42, 230
MEASURES = {"instructions": ("#1f6feb", "by instructions"), "native": ("#bf8700", "natively")}
SHOWN = re.compile(r"stateless, [\d,]+ rows|stateful.*")


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def bar(x: float, y: float, length: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{length:.0f}" height="{BAR}" fill="{colour}"/>'


def svg(results: list[Result]) -> str:
    groups: dict[str, dict[str, float]] = {}
    for measure in MEASURES:
        for (work, direction, size), by_subject in cases(results, measure).items():
            if size == "64" and SHOWN.fullmatch(work):
                groups.setdefault(f"{work}, {direction}", {})[measure] = gain(by_subject)

    height, parity = TOP + GROUP * len(groups), LEFT + SCALE
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
        'font-family="sans-serif" font-size="13" fill="#1f2328">',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
        text(12, 22, "Rate of 64-byte packets, as a multiple of the kernel's own", 'font-weight="bold"'),
        text(parity, TOP - 12, "ip6tnl (stateful: with conntrack)", 'text-anchor="middle"'),
    ]
    for place, (colour, name) in enumerate(MEASURES.values()):
        parts += [bar(12 + 130 * place, 38, BAR, colour), text(32 + 130 * place, 50, name)]
    for number, (title, gains) in enumerate(groups.items()):
        top = TOP + GROUP * number
        parts.append(text(LEFT - 8, top + BAR + 5, title, 'text-anchor="end"'))
        for place, (measure, value) in enumerate(gains.items()):
            y = top + place * (BAR + 2)
            parts.append(bar(LEFT, y, value * SCALE, MEASURES[measure][0]))
            parts.append(text(LEFT + max(value, 1) * SCALE + 6, y + 12, f"{value:.2f}"))
    parts.append(f'<path d="M{parity} {TOP - 6}V{height - 4}" stroke="#1f2328" stroke-dasharray="3"/>')
    return "\n".join([*parts, "</svg>\n"])
