#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The subscribers' page, in a real browser and by requests that no honest browser sends."""

import socket
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from lib import ktap
from lib.aftr import AFTR
from lib.api import api_sections, request
from lib.browser import ENTER, RIGHT, TAB, Browser
from lib.cpe import LAN_HOST, Network
from lib.daemon import Daemon, Logged, scratch
from lib.ktap import contains, equal
from lib.namespace import Namespace

NAME, ROUTER, PORT, SHARED, NOBODY = "ports.example.net", "2001:db8::1", 8080, "192.0.2.1", 65534
HOST, OTHER_SITE, PROXY = f"{NAME}:{PORT}", "other.example.org", "2001:db8:ffff::1"
URL, HELP = f"http://{HOST}", "Questions? Write to <help@example.net>."
LAPTOP, NEIGHBOUR, POOLED, STRANGER = (
    "2001:db8:1:1::2",
    "2001:db8:2::b4",
    "2001:db8:100::b4",
    "2001:db8:99::1",
)
OPEN, CLOSE = f"protocol=tcp&host={LAN_HOST}&host-port=22&port=1500", f"protocol=tcp&ipv4={SHARED}&port=1500"


class Homes(Network):
    """Alice has a regular DS-Lite CPE, and IPv6 in her LAN. Bob's CPE is stateless."""

    def __init__(self, stack):
        super().__init__(stack)
        self.alice.stop_translating()
        self.alice.cpe.sysctl({"ipv6.conf.all.forwarding": 1})
        self.alice.cpe.ip("address add 2001:db8:1:1::1/64 dev lan")
        self.alice.lan.ip(f"address add {LAPTOP}/64 dev eth0\nroute add ::/0 via 2001:db8:1:1::1")
        self.aftr.ip(f"route add 2001:db8:1:1::/64 via {self.alice.b4}")
        for address in (POOLED, STRANGER, PROXY):
            self.bob.cpe.ip(f"address add {address}/32 dev wan preferred_lft 0")
        self.folder = folder = scratch(stack)
        folder.chmod(0o755)
        (folder / "table.csv").write_text(f"""ipv6,ipv4,ports,mode,profile
            {self.alice.b4}/56,{SHARED},1024-2047,compat,home-100
            {self.bob.b4}/56,{SHARED},psid=2/6,strict,""")
        (folder / "sdaftr.toml").write_text(f"""history.path = "history.db"
            [device.sd0]
            local = "{AFTR}"
            table = "table.csv"
            allow = "2001:db8:100::/40"
            pool = "192.0.2.128/32"
            profile.home-100 = {{ max-reservations = 2, rate-down = "100mbit", rate-up = "20mbit" }}
            {api_sections(folder)}""")
        (folder / "portal.toml").write_text(f"""url = "{URL}"
            listen = "[::]:{PORT}"
            proxies = "{PROXY}"
            device = "sd0"
            token-file = "portal.token"
            help = "{HELP}"\n""")
        self.daemon = Daemon(stack, self.aftr, folder / "sdaftr.toml")
        Logged(
            stack,
            self.aftr,
            folder / "portal.log",
            ("sdaftr-portal", folder / "portal.toml"),
            "ready",
            user=NOBODY,
        )
        self.stack, self.browsers = stack, {}

    def reset(self):
        for protocol, port in self.reserved():
            self.aftr.sdaftr(f"reserve del sd0 {self.alice.b4} {protocol} {SHARED} {port}")

    def reserved(self):
        return [(own["protocol"], own["port"]) for own in self.aftr.json("reserve show sd0")]

    def browser(self, host):
        if host not in self.browsers:
            self.browsers[host] = Browser(self.stack, host, {NAME: ROUTER, OTHER_SITE: ROUTER})
        return self.browsers[host]

    def ask(self, source, path="/", form=None, **headers):
        """The status and the page. A header of None is left out."""
        headers = {"Host": HOST, "Origin": URL} | {
            name.replace("_", "-"): value for name, value in headers.items()
        }
        headers = {name: value for name, value in headers.items() if value}
        host = self.alice.lan if source == LAPTOP else self.bob.cpe
        response = request(host, (ROUTER, PORT), "POST" if form else "GET", path, form, headers, source)
        return response.status, response.text

    def is_reachable(self, port):
        with self.alice.lan.socket() as listener, self.server.socket() as client:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((LAN_HOST, 8443))
            listener.listen()
            client.settimeout(3)
            if client.connect_ex((SHARED, port)) != 0:
                return False
            client.sendall(b"hello")
            with listener.accept()[0] as accepted:
                return accepted.recv(9) == b"hello"


def test_a_subscriber_opens_a_port_and_closes_it(homes):
    homes.udp_round_trip(homes.alice.lan)
    browser = homes.browser(homes.alice.lan)
    contains(
        browser.visit(URL),
        SHARED,
        "1024\u20132047",
        "home-100, 100 Mbit/s down",
        "UDP: 1 of 1024",
        "0 of the 2",
        HELP,
    )
    browser.check_layout("empty")
    equal(browser.evaluate("performance.getEntriesByType('resource').map(r => r.name)"), [f"{URL}/style.css"])
    assert not homes.is_reachable(1500)

    browser.press(f"{TAB * 3}{LAN_HOST}{TAB}8443{TAB}2500{ENTER}")
    browser.wait_for("not one of yours")
    equal(browser.evaluate("[document.activeElement.name, document.activeElement.value]"), ["port", "2500"])
    browser.check_layout("refused")
    browser.fill(port=f"1500{ENTER}")
    browser.wait_for(f"connect to {SHARED}:1500")
    browser.check_layout("opened")
    assert homes.is_reachable(1500)

    browser.visit(URL)
    browser.press(f"{TAB * 2}{RIGHT}{TAB}{RIGHT}{TAB}1600{ENTER}")
    browser.wait_for("as many ports as your plan allows")
    contains(browser.text(), f"UDP {SHARED}:1600\nto your router, untranslated")
    browser.check_layout("full")
    browser.act(f'[aria-label="Close TCP {SHARED}:1500"]', "click")
    browser.wait_for("The port is closed")
    equal((homes.reserved(), homes.is_reachable(1500)), ([("udp", 1600)], False))


def test_what_a_subscriber_types_stays_text(homes):
    browser, typed = homes.browser(homes.alice.lan), '"><h1 id=x>&amp;'
    browser.visit(URL)
    browser.fill(host=typed, host_port=f"80{ENTER}")
    browser.wait_for("Enter the device's IPv4 address")
    equal(browser.evaluate("[document.getElementById('x'), document.activeElement.value]"), [None, typed])


def test_another_site_changes_nothing(homes):
    fields = "".join('<input name="{}" value="{}">'.format(*field.split("=")) for field in OPEN.split("&"))
    page = f'<form method="post" action="{URL}/open">{fields}<button>Win a prize</button></form>'

    class Site(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{page}".encode())

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6

    with homes.aftr.entered():
        server = homes.cleanup.enter_context(Server((ROUTER, 80), Site))
    Thread(target=server.serve_forever).start()
    homes.cleanup.callback(server.shutdown)
    browser = homes.browser(homes.alice.lan)
    browser.visit(f"http://{OTHER_SITE}")
    browser.act("button", "click")
    browser.wait_for("did not come from this page")
    browser.check_layout("forged")

    # A site that has rebound its name to the portal's address sends that name.
    rebound = f"{OTHER_SITE}:{PORT}"
    assert SHARED not in browser.visit(f"http://{rebound}")
    equal(homes.ask(LAPTOP, "/open", OPEN, Host=rebound, Origin=f"http://{rebound}")[0], 421)
    for origin in (None, "null", f"{URL}.example.org"):
        equal(homes.ask(LAPTOP, "/open", OPEN, Origin=origin)[0], 403)
    homes.ask(LAPTOP, f"/open?{OPEN}")
    equal(homes.reserved(), [])


def test_a_neighbour_sees_and_changes_only_his_own(homes):
    equal(homes.ask(LAPTOP, "/open", OPEN)[0], 303)
    browser = homes.browser(homes.bob.cpe)
    page = browser.visit(URL)
    contains(page, "2048\u20133071", "In your router's settings, find port forwarding")
    assert "1500" not in page
    browser.check_layout("stateless")
    for claim in (None, LAPTOP, f"{LAPTOP}, {PROXY}"):
        contains(
            homes.ask(NEIGHBOUR, "/close", CLOSE, X_Forwarded_For=claim)[1], "not open on your connection"
        )
        contains(
            homes.ask(NEIGHBOUR, "/open", OPEN.replace("1500", "1501"), X_Forwarded_For=claim)[1],
            "not one of yours",
        )
    equal(homes.reserved(), [("tcp", 1500)])


def test_a_proxy_speaks_for_its_client_alone(homes):
    contains(homes.ask(PROXY, X_Forwarded_For=f"{LAPTOP}, {NEIGHBOUR}")[1], "2001:db8:2::/56")
    contains(homes.ask(PROXY, X_Forwarded_For=SHARED)[1], "Turn IPv6 on")
    equal(homes.ask(PROXY)[0], 502)


def test_it_serves_in_a_vrf_and_asks_the_api_outside(homes):
    home, file = Namespace(homes.cleanup, "home"), homes.folder / "vrf.toml"
    homes.aftr.ip(f"""link add blue up type vrf table 10
        link add line up master blue type veth peer wan netns {home.name}
        address add 2001:db8:1:2::1/64 dev line""")
    homes.cleanup.callback(homes.aftr.ip, "link del blue")
    home.ip("link set wan up\naddress add 2001:db8:1:2::2/64 dev wan")
    settings = (homes.folder / "portal.toml").read_text().replace(f"[::]:{PORT}", "[::]:8081")
    file.write_text(f'{settings}vrf = "blue"')
    Logged(homes.cleanup, homes.aftr, homes.folder / "vrf.log", ("sdaftr-portal", file), "ready", user=NOBODY)
    contains(request(home, ("2001:db8:1:2::1", 8081), "GET", "/", headers={"Host": HOST}).text, "home-100")


def test_each_refusal_says_what_to_do(homes):
    contains(homes.ask(STRANGER)[1], "Open it at home")
    contains(homes.ask(POOLED)[1], "Visit any site that uses IPv4")
    homes.aftr.sdaftr("subscriber block sd0 2001:db8:100::/56")
    contains(homes.ask(POOLED)[1], "Please contact your provider")
    homes.aftr.sdaftr(f"reserve add sd0 {homes.alice.b4} tcp {SHARED} 1500")
    contains(homes.ask(LAPTOP, "/close", CLOSE)[1], "Ask your provider to close it")
    contains(homes.ask(LAPTOP, "/open", OPEN)[1], "Choose another one")
    homes.daemon.stop()
    homes.cleanup.callback(homes.daemon.start)
    browser = homes.browser(homes.alice.lan)
    contains(browser.visit(URL), "Try again in a few minutes")
    browser.check_layout("out-of-order")


ktap.main(Homes)
