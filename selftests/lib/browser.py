# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Headless Chromium in a namespace, driven over the W3C's WebDriver protocol."""

import base64
import json
import os
from pathlib import Path

from .api import request
from .daemon import Logged, scratch
from .ktap import wait_for

PORT = 9515
ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
TAB, ENTER, RIGHT = "\ue004", "\ue007", "\ue014"
# The tests run as root, for whom Chromium has no sandbox. Its namespace has no way out of the test's network.
FLAGS = """--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --disable-background-networking
    --disable-component-update --no-proxy-server --no-zygote --disable-features=HttpsUpgrades"""


class Browser:
    def __init__(self, stack, namespace, names):
        """`names` stands in for the DNS."""
        self.namespace, self.session, folder = namespace, "", scratch(stack)
        environment = os.environ | {"HOME": str(folder), "TMPDIR": str(folder)}
        Logged(
            stack,
            namespace,
            folder / "log",
            ("chromedriver", f"--port={PORT}"),
            "successfully",
            env=environment,
        )
        rules = ",".join(f"MAP {name} [{address}]" for name, address in names.items()) + ",MAP * ~NOTFOUND"
        options = {
            "args": [*FLAGS.split(), f"--host-resolver-rules={rules}"],
            "mobileEmulation": {"deviceMetrics": {"width": 390, "height": 844, "pixelRatio": 1.5}},
        }
        capabilities = {"alwaysMatch": {"goog:chromeOptions": options}}
        self.session = "/" + self.call("POST", "", capabilities=capabilities)["sessionId"]
        stack.callback(self.call, "DELETE", "")

    def call(self, method, path, **body):
        body = json.dumps(body) if method == "POST" else None
        response = request(self.namespace, ("127.0.0.1", PORT), method, f"/session{self.session}{path}", body)
        assert response.status == 200, response.text[:1000]
        return json.loads(response.text)["value"]

    def evaluate(self, expression):
        return self.call("POST", "/execute/sync", script=f"return {expression}", args=[])

    def visit(self, url):
        self.call("POST", "/url", url=url)
        return self.text()

    def text(self):
        return self.evaluate("document.body.innerText")

    def wait_for(self, words):
        wait_for(repr(words), lambda: words in (self.evaluate("document.body?.innerText") or ""))

    def act(self, selector, action, **body):
        element = self.call("POST", "/element", using="css selector", value=selector)[ELEMENT]
        self.call("POST", f"/element/{element}/{action}", **body)

    def fill(self, **fields):
        for name, text in fields.items():
            selector = f'[action="/open"] [name={name.replace("_", "-")}]'
            self.act(selector, "clear")
            self.act(selector, "value", text=str(text))

    def press(self, keys):
        strokes = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("POST", "/actions", actions=[{"type": "key", "id": "keyboard", "actions": strokes}])

    def check_layout(self, name):
        """The page must fit a phone. Its picture goes into any folder that SDAFTR_SCREENSHOTS names."""
        width, height = self.evaluate(
            "[document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
        )
        assert width <= 390, f"{name} is {width} pixels wide"
        if folder := os.environ.get("SDAFTR_SCREENSHOTS"):
            clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
            whole = {"captureBeyondViewport": True, "clip": clip}
            picture = self.call("POST", "/goog/cdp/execute", cmd="Page.captureScreenshot", params=whole)
            (Path(folder) / f"{name}.png").write_bytes(base64.b64decode(picture["data"]))
