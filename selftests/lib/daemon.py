# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Configuration files, and `sdaftr serve`."""

import http.client
import json
import re
import signal
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from .ktap import wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"
METRICS_PORT = 9786


def scratch(stack):
    return Path(stack.enter_context(tempfile.TemporaryDirectory()))


def adapted(example, **values):
    """The example, with other values for its `define` lines."""
    text = (EXAMPLES / example).read_text()
    for name, value in values.items():
        text = re.sub(rf"(define {name} = )[^;\n]*", rf"\g<1>{value}", text)
    return text


def now():
    return datetime.now(UTC).isoformat()


def get(namespace, path, port=METRICS_PORT):
    """The status and the body, or two Nones if nobody listens."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    try:
        with namespace.entered():
            connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionError:
        return None, None
    finally:
        connection.close()


class Logged:
    """A server, which is ready when its log has these words."""

    def __init__(self, stack, namespace, log, command, ready, **options):
        self.stack, self.namespace, self.log = stack, namespace, log
        self.command, self.ready, self.options = command, ready, options
        self.start()

    def start(self):
        with self.log.open("w") as log:
            self.process = self.namespace.start(self.stack, *self.command, stdout=log, **self.options)
        self.seen = 0
        if self.ready:
            self.wait_for(self.ready)

    def wait_for(self, words):
        """Returns the log's next line with these words."""

        def find():
            lines = self.log.read_text().splitlines()
            assert self.process.poll() is None, f"{self.command[0]} ended: {lines}"
            return next(
                ((n, line) for n, line in enumerate(lines, 1) if n > self.seen and words in line), None
            )

        try:
            self.seen, line = wait_for(f"{words!r} in the log", find)
        except AssertionError as error:
            error.add_note(self.log.read_text()[-2000:])
            raise
        return line

    def wait_for_anywhere(self, words):
        """Like wait_for(), but the line may be one that has been passed."""
        self.seen = 0
        return self.wait_for(words)

    def reload(self):
        self.process.send_signal(signal.SIGHUP)
        return self.wait_for("reload")

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)


class Daemon(Logged):
    def __init__(self, stack, namespace, config):
        self.config = config
        super().__init__(stack, namespace, config.with_name("log"), ("sdaftr", "serve", config), "ready")

    def metrics(self, port=METRICS_PORT):
        lines = get(self.namespace, "/metrics", port)[1].splitlines()
        return {
            name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if line[0] != "#")
        }

    def count(self, service, event):
        return self.metrics()[
            f'sdaftr_service_events_total{{device="sd0",event="{event}",service="{service}"}}'
        ]

    def who(self, end, time, history="history.db"):
        words = ("--at", time, "--history", self.config.parent / history)
        return json.loads(self.namespace.sdaftr(f"-j who {end[0]} {end[1]}", *words).stdout)
