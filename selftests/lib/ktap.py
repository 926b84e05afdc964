# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Runs the test_* functions of a file, and reports them in KTAP."""

import contextlib
import os
import shutil
import signal
import sys
import time
import traceback

KSFT_SKIP = 4
TIMEOUT_SECONDS = 60

# Asks for the long form of the tests that have one.
IS_THOROUGH = bool(os.environ.get("SDAFTR_THOROUGH"))


class Skip(Exception):
    """The machine lacks something that the test needs."""


def equal(got, expected):
    assert got == expected, f"\n     got {shown(got)}\nexpected {shown(expected)}"


def contains(text, *parts):
    assert all(part in text for part in parts), f"{parts} are not all in {text!r}"


def shown(value):
    if isinstance(value, bytes):
        return f"{len(value)}:{value[:120].hex()}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value[:12]))}]" + "..." * (len(value) > 12)
    return repr(value)


def wait_for(what, condition, seconds=TIMEOUT_SECONDS):
    """Polls until the condition gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def main(fixture):
    """Gives each test the fixture, after its reset(). Arguments pick tests by a part of their name."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    sys.stdout.reconfigure(line_buffering=True)
    everything = vars(sys.modules["__main__"]).items()
    tests = {name.removeprefix("test_"): test for name, test in everything if name.startswith("test_")}
    if unknown := [part for part in sys.argv[1:] if not any(part in name for name in tests)]:
        sys.exit(f"no test's name contains {' or '.join(unknown)}. The tests are: {' '.join(tests)}")
    tests = {name: test for name, test in tests.items() if any(p in name for p in sys.argv[1:] or [""])}

    print("KTAP version 1")
    if os.geteuid() != 0 or not shutil.which("sdaftr") or not os.path.isdir("/sys/module/sdaftr"):
        print("1..0 # SKIP needs root, sdaftr on PATH, and the module loaded")
        sys.exit(KSFT_SKIP)
    print(f"1..{len(tests)}")
    with contextlib.ExitStack() as stack:
        subject = fixture(stack)
        passed = [run_test(number, *test, subject) for number, test in enumerate(tests.items(), 1)]
    sys.exit(0 if all(passed) else 1)


def run_test(number, name, test, subject):
    try:
        with contextlib.ExitStack() as subject.cleanup:
            subject.reset()
            test(subject)
    except Skip as reason:
        print(f"ok {number} {name} # SKIP {reason}")
    except Exception:
        for line in traceback.format_exc().splitlines():
            print(f"# {line}")
        print(f"not ok {number} {name}")
        return False
    else:
        print(f"ok {number} {name}")
    return True
