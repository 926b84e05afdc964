# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The README's chart: the packet rate of sdaftr and of its peer."""

import re
from html import escape

from report import cases
from results import Result

WIDTH, LEFT, BAR, GROUP, TOP = 720, 250, 16, 46, 56
COLOURS = {"sdaftr": "#1f6feb", "peer": "#8c959f"}
SHOWN = re.compile(r"stateless, 10?,000,000 rows|stateful.*")


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def svg(results: list[Result]) -> str:
    groups = {
        f"{work}, {direction}": {name: 1000 / by[name]["median"] for name in COLOURS}
        for (work, direction, size), by in cases(results, "native").items()
        if size == "64" and SHOWN.fullmatch(work)
    }
    scale = (WIDTH - LEFT - 170) / max(
        (rate for rates in groups.values() for rate in rates.values()), default=1
    )
    height = TOP + GROUP * len(groups)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
        'font-family="sans-serif" font-size="13" fill="#1f2328">',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
        text(12, 22, "Million packets a second on one core", 'font-weight="bold"'),
        text(12, 40, "64-byte packets in User-Mode Linux, with the generator's cost", 'fill="#59636e"'),
    ]
    for number, (title, rates) in enumerate(groups.items()):
        top = TOP + GROUP * number
        parts.append(text(LEFT - 8, top + BAR + 5, title, 'text-anchor="end"'))
        for place, (name, rate) in enumerate(rates.items()):
            y, peer = top + place * (BAR + 2), "ip6tnl" + " + conntrack" * title.startswith("stateful")
            parts.append(
                f'<rect x="{LEFT}" y="{y}" width="{rate * scale:.0f}" height="{BAR}" fill="{COLOURS[name]}"/>'
            )
            parts.append(
                text(LEFT + rate * scale + 6, y + 13, f"{rate:.2f} {peer if name == 'peer' else name}")
            )
    return "\n".join([*parts, "</svg>\n"])
