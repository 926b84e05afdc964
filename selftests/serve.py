#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""`sdaftr serve`: reloads, health, and metrics as a real Prometheus sees them."""

import json
import os
import re
import shutil
import signal
import subprocess
from urllib.parse import quote

from lib import ktap
from lib.daemon import EXAMPLES, METRICS_PORT, Daemon, get, scratch
from lib.ktap import Skip, contains, equal, wait_for
from lib.namespace import run
from lib.nodes import KEY, standby_section
from lib.packets import udp
from lib.wire import ALICE, SERVER, SHARED, STRANGER, TABLE, Wire, tunnel

PACKET = udp((SHARED, 1000), SERVER)
PROMETHEUS_PORT = 9090


class Served(Wire):
    def reset(self):
        for device in self.aftr.json("link show"):
            self.aftr.run("ip", "link", "del", device["device"])
        self.exchange_raw()
        self.folder = scratch(self.cleanup)
        (self.folder / "subscribers.csv").write_text(TABLE)
        self.configure()
        self.daemon = Daemon(self.cleanup, self.aftr, self.folder / "sdaftr.toml")

    def configure(self, *replacements):
        text = (EXAMPLES / "sdaftr.toml").read_text().replace('#path = "/var/lib/sdaftr/', 'path = "')
        for old, new in replacements:
            text = text.replace(old, new)
        (self.folder / "sdaftr.toml").write_text(text)

    def announced(self):
        routes = self.aftr.ip("route show table all proto 157").splitlines()
        return [route.split()[0] for route in routes if "table 100" in route]


def assert_documented(metrics):
    documented = (EXAMPLES.parent / "docs/monitoring.md").read_text()
    contains(documented, *{f"`{name.split('{')[0]}`" for name in metrics})


def test_forwarding_outlasts_the_daemon(wire):
    wire.passes_up(ALICE, PACKET)
    contains(wire.aftr.run("ss", "-Hltn").stdout, f"127.0.0.1:{METRICS_PORT}")
    equal(wire.daemon.stop(), 0)
    wire.passes_up(ALICE, PACKET)
    equal(wire.announced(), ["192.0.2.0/24", "2001:db8:aaaa::1"])
    wire.daemon.start()
    equal(wire.aftr.counters(), {"up": 2})


def test_a_reload_takes_all_or_nothing(wire):
    mtu, reloaded = ("path-mtu = 1500", "path-mtu = 1400"), "sdaftr_config_last_reload_successful"
    taken = wire.cleanup.enter_context(wire.aftr.socket())
    taken.bind(("127.0.0.1", 9000))
    for fault, cause in [
        (("retention", "retension"), "Did you mean retention?"),
        (("subscribers.csv", "missing.csv"), "No such file"),
        ((str(METRICS_PORT), "9000"), "cannot listen on 127.0.0.1:9000"),
        (("history.db", "subscribers.csv"), "not a history"),
    ]:
        wire.configure(mtu, fault)
        contains(wire.daemon.reload(), "the old configuration stays", cause)
        equal((wire.aftr.json("link show")[0]["path_mtu"], wire.daemon.metrics()[reloaded]), (1500, 0))
    equal((wire.folder / "subscribers.csv").read_text(), TABLE)
    wire.configure(mtu, (str(METRICS_PORT), "9001"))
    equal(wire.daemon.reload(), "reloaded")
    equal((wire.aftr.json("link show")[0]["path_mtu"], wire.daemon.metrics(9001)[reloaded]), (1400, 1))
    equal(get(wire.aftr, "/health"), (None, None))


def test_an_unhealthy_node_is_not_announced(wire):
    for harm, kind in [
        (lambda: wire.aftr.sysctl({"ipv4.ip_forward": 0}), "forwarding-off"),
        (lambda: wire.aftr.load(""), "no-table"),
        (lambda: wire.aftr.ip("route del 192.0.2.0/24"), "no-route"),
        (lambda: wire.aftr.ip("link set sd0 down"), "device-down"),
        (lambda: wire.aftr.ip("link del sd0"), "no-device"),
    ]:
        equal((get(wire.aftr, "/health"), len(wire.announced())), ((200, "ok\n"), 2))
        harm()
        wait_for(kind, lambda kind=kind: f"sd0: {kind}: " in get(wire.aftr, "/health")[1])
        equal((get(wire.aftr, "/health")[0], wire.announced()), (503, []))
        equal(wire.daemon.metrics()['sdaftr_healthy{device="sd0"}'], 0)
        equal(wire.daemon.reload(), "reloaded")


def test_apply_beside_the_daemon_keeps_the_node_announced(wire):
    derived, moved = ("routes =", "#routes ="), ("aaaa::1", "aaaa::2")
    wire.configure(derived)
    equal(wire.daemon.reload(), "reloaded")
    wire.configure(derived, moved)
    (wire.folder / "subscribers.csv").write_text(f"{ALICE},192.0.2.7,all")
    wire.aftr.sdaftr("apply", wire.folder / "sdaftr.toml")
    for forwarding, health, announced in [(0, 503, []), (1, 200, ["192.0.2.7", "2001:db8:aaaa::2"])]:
        wire.aftr.sysctl({"ipv4.ip_forward": forwarding})
        wait_for(health, lambda health=health: get(wire.aftr, "/health")[0] == health)
        equal(wire.announced(), announced)


def test_health_is_checked_during_a_reload(wire):
    table = wire.folder / "subscribers.csv"
    table.unlink()
    os.mkfifo(table)
    wire.daemon.process.send_signal(signal.SIGHUP)
    with table.open("w") as slow_export:
        wire.aftr.sysctl({"ipv4.ip_forward": 0})
        wait_for("the withdrawal", lambda: not wire.announced())
        slow_export.write(TABLE)
    equal((wire.daemon.wait_for("reload"), len(wire.announced())), ("reloaded", 2))


def test_odd_clients_do_not_end_the_endpoint(wire):
    def connect():
        client = wire.cleanup.enter_context(wire.aftr.socket())
        client.connect(("127.0.0.1", METRICS_PORT))
        return client

    for request, status in [
        (b"GET /health HTTP/1.1\r\nContent-Length: 1000000000000000\r\n\r\n", b"200"),
        (b"POST /health HTTP/1.0\r\n\r\n", b"405"),
        (b"GET /" + b"a" * (16384 - 5), b"400"),
    ]:
        client = connect()
        client.sendall(request)
        equal(client.recv(100).split()[1], status)
    for idle in [connect() for _ in range(100)]:
        equal(idle.recv(1), b"")
    wait_for("an answer", lambda: get(wire.aftr, "/health") == (200, "ok\n"))


def test_metrics_count_devices_and_never_subscribers(wire):
    wire.passes_up(ALICE, PACKET)
    wire.drops("up.unknown-b4", tunnel(STRANGER, PACKET))
    metrics = wire.daemon.metrics()
    way = 'device="sd0",direction="upstream"'
    names = [f"packets_total{{{way}}}", f"bytes_total{{{way}}}", f'drops_total{{{way},reason="unknown-b4"}}']
    equal([metrics[f"sdaftr_{name}"] for name in names], [1, len(PACKET), 1])
    wire.aftr.load("".join(f"2001:db8::{n},{SHARED},{n}-{n}\n" for n in range(1, 999)))
    equal(wire.daemon.metrics().keys(), metrics.keys())
    assert_documented(metrics)


def test_prometheus_scrapes_it_and_runs_the_rules_and_the_dashboard(wire):
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        raise Skip("needs prometheus and promtool")
    # They start much faster from memory than from the host's files.
    prometheus, promtool = (
        shutil.copy(shutil.which(name), wire.folder) for name in ("prometheus", "promtool")
    )
    wire.aftr.sdaftr("link add", 'a"b\\{', "local", "::9")
    run(promtool, "check", "metrics", text=get(wire.aftr, "/metrics")[1])
    run(promtool, "test", "rules", EXAMPLES.parent / "selftests/alerts.yml")
    config = {"global": {"scrape_interval": "2s", "evaluation_interval": "2s"}}
    config["rule_files"] = [str(EXAMPLES.absolute() / "alerts.yml")]
    config["scrape_configs"] = [
        {"job_name": "sdaftr", "static_configs": [{"targets": [f"127.0.0.1:{METRICS_PORT}"]}]}
    ]
    (wire.folder / "prometheus.yml").write_text(json.dumps(config))
    options = [f"--config.file={wire.folder}/prometheus.yml", f"--storage.tsdb.path={wire.folder}/data"]
    options.append(f"--web.listen-address=127.0.0.1:{PROMETHEUS_PORT}")
    wire.aftr.start(wire.cleanup, prometheus, *options, stdout=subprocess.DEVNULL)

    def query(expression):
        status, body = get(wire.aftr, f"/api/v1/query?query={quote(expression)}", PROMETHEUS_PORT)
        assert status in (None, 200, 503), body
        return json.loads(body)["data"]["result"] if status == 200 else []

    rows = wait_for("a scrape", lambda: query("sdaftr_rows"), 180)
    equal({found["metric"]["device"]: found["value"][1] for found in rows}, {"sd0": "3", 'a"b\\{': "0"})
    wire.configure(("#allow", "allow"), ("#pool", "pool"), ("routes =", "#routes ="))
    equal(wire.daemon.reload(), "reloaded")
    wire.exchange(tunnel(ALICE, udp((SHARED, 9), SERVER)))
    dashboard = (EXAMPLES / "grafana.json").read_text()
    dashboard = re.sub(r"\$(instance|device)", ".+", dashboard).replace("$__rate_interval", "5m")
    for target in (target for panel in json.loads(dashboard)["panels"] for target in panel["targets"]):
        wait_for(target["expr"], lambda target=target: query(target["expr"]))
    equal(query("ALERTS"), [])
    (wire.folder / "key").write_text(KEY)
    with wire.daemon.config.open("a") as file:
        file.write(standby_section("::1", "::2") + '[collector.logs]\nformat = "syslog"\nserver = "::1"')
    wire.daemon.reload()
    for name in set(re.findall(r"sdaftr_\w+", (EXAMPLES / "alerts.yml").read_text())):
        wait_for(f"a metric named {name}", lambda name=name: query(name))
    assert_documented(wire.daemon.metrics())
    wire.aftr.ip("link set sd0 down")
    wait_for("an alert", lambda: query('ALERTS{alertname="SdaftrUnhealthy", device="sd0"}'))


ktap.main(Served)
