# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The transcripts of compat/, whose README describes them, and what counts as the same answer."""

import re
from dataclasses import dataclass

OTHERS = "..."
KINDS = {
    "<integer>": lambda value: type(value) is int,
    "<number>": lambda value: type(value) in (int, float),
    "<text>": lambda value: type(value) is str,
    "<time>": lambda value: re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z", str(value)),
}


@dataclass
class Step:
    line: int
    command: str
    output: str = ""
    status: int = 0


def steps(path):
    found = []
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if line.startswith(("$ ", "@ ")):
            found.append(Step(number, line))
        elif line.startswith("exit "):
            found[-1].status = int(line.removeprefix("exit "))
        elif line and not line.startswith("#"):
            found[-1].output += line + "\n"
    assert found, f"{path} is empty"
    return found


def changes(old, new, where=""):
    """Names each part of the old value that the new one has lost. More members are no loss."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from changes(value, new[key], f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and old[-1:] == [OTHERS]:
        for item in old[:-1]:
            # The closest one says best what has changed.
            tried = (list(changes(item, other, f"{where}/{at}")) for at, other in enumerate(new))
            yield from min(tried, key=len, default=[f"{where} has lost {item!r}"])
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for at, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, f"{where}/{at}")
    elif not is_same(old, new):
        yield f"{where or 'the output'} was {old!r}, and is {new!r}"


def is_same(old, new):
    if isinstance(old, str) and old in KINDS:
        return KINDS[old](new)
    # To Python, True is 1 and 1.0.
    return (type(old), old) == (type(new), new)
