#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Real FTP, RTSP, PPTP and IPsec from two subscribers of one address, neither with a NAT of its own."""

import os
import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lib import ktap
from lib.cpe import LAN_HOST, SERVER, Network, start_ftp
from lib.daemon import scratch
from lib.ktap import equal, wait_for
from lib.peers import PEERS, Capture

SHARED = "192.0.2.1"
UDP_ENCAP, ESP_IN_UDP = 100, 2
KEY = "aead rfc4106(gcm(aes)) 0x" + "ab" * 20 + " 128"


class Regular(Network):
    def __init__(self, stack):
        super().__init__(stack)
        for subscriber in self.subscribers:
            subscriber.stop_translating()

    def reset(self):
        super().reset()
        self.aftr.set("mode compat filtering address-dependent")


def test_curl_does_active_ftp(network):
    fetch = start_ftp(network)
    fetch(network.alice.lan, "--ftp-port", "-")
    fetch(network.bob.lan, "--ftp-port", "-", "--disable-eprt")
    equal(network.aftr.counters()["alg-opened"], 16)
    network.aftr.set("alg-ftp off")
    fetch(network.alice.lan, "--ftp-port", "-", status=30)


def test_an_edited_stream_survives_aggregates_and_loss(network):
    filler, rounds = b"NOOP\r\n" * 5000, 20
    with network.server.socket() as listener, network.alice.lan.socket() as client:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((SERVER, 21))
        listener.listen()
        client.connect((SERVER, 21))
        network.aftr.run("tc", "qdisc", "add", "dev", "inet", "root", "netem", "loss", "5%")
        network.cleanup.callback(network.aftr.run, "tc", "qdisc", "del", "dev", "inet", "root")
        server = network.cleanup.enter_context(listener.accept()[0])
        server.settimeout(client.gettimeout())
        lines = network.cleanup.enter_context(server.makefile("rb"))
        for number in range(rounds):
            client.sendall(b"PORT 10,0,0,2,200,%d\r\n" % number + filler)
            assert re.fullmatch(rb"PORT 192,0,2,1,\d+,\d+\r\n", lines.readline())
            equal(lines.read(len(filler)), filler)
    equal(network.aftr.counters()["alg-opened"], rounds)


def serve_rtsp(network, listener, is_done):
    """Plays silence to the port that SETUP names, until the client is done."""
    connection, (client, _) = listener.accept()
    connection.settimeout(60)
    description = (
        "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=audio 0 RTP/AVP 0\r\na=control:track\r\n"
    )
    with (
        connection,
        connection.makefile(newline="") as lines,
        network.server.socket(kind=socket.SOCK_DGRAM) as rtp,
    ):
        rtp.bind((SERVER, 6970))
        method = None
        while method != "PLAY":
            request = "".join(iter(lambda: lines.readline() or "\r\n", "\r\n"))
            method, headers, body = (
                request.split()[0],
                "Session: 1\r\nPublic: DESCRIBE, SETUP, PLAY, TEARDOWN\r\n",
                "",
            )
            if method == "DESCRIBE":
                headers, body = (
                    f"Content-Type: application/sdp\r\nContent-Length: {len(description)}\r\n",
                    description,
                )
            elif method == "SETUP":
                ports = re.search(r"client_port=((\d+)-\d+)", request)
                headers += f"Transport: RTP/AVP;unicast;client_port={ports[1]};server_port=6970-6971\r\n"
            number = re.search(r"CSeq: (\d+)", request)[1]
            connection.sendall(f"RTSP/1.0 200 OK\r\nCSeq: {number}\r\n{headers}\r\n{body}".encode())
        numbers = iter(range(1 << 16))

        def play():
            n = next(numbers)
            rtp.sendto(struct.pack("!BBHII", 0x80, 0, n, 160 * n, 7) + b"\xff" * 160, (client, int(ports[2])))
            return is_done()

        wait_for("the client to have enough", play)


def test_gstreamer_plays_rtsp_over_udp(network):
    network.aftr.set("alg-rtsp on")
    folder = scratch(network.cleanup)
    # Looking at all the plug-ins would take minutes.
    for name in ("coreelements", "rtp", "rtpmanager", "rtsp", "udp"):
        found = (
            Path(f"{root}/usr/lib/x86_64-linux-gnu/gstreamer-1.0/libgst{name}.so") for root in (PEERS, "")
        )
        (folder / f"libgst{name}.so").symlink_to(next(path for path in found if path.exists()))
    environment = os.environ | {
        "GST_PLUGIN_SYSTEM_PATH": str(folder),
        "GST_REGISTRY": str(folder / "registry"),
        "GST_REGISTRY_FORK": "no",
    }
    output = folder / "rtp"
    output.touch()
    pipeline = f"""rtspsrc location=rtsp://{SERVER}/a protocols=udp nat-method=none latency=0
        ! filesink buffer-mode=2 location={output}"""
    with network.server.socket() as listener:
        listener.bind((SERVER, 554))
        listener.listen()
        network.alice.lan.start(network.cleanup, "gst-launch-1.0", *pipeline.split(), env=environment)
        serve_rtsp(network, listener, lambda: output.stat().st_size >= 50 * 172)
    equal(len(network.aftr.json("nat show sd0 kind related protocol udp")), 2)


def ping_all(hosts_and_targets):
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda pair: pair[0].run("ping", "-c5", "-i0.2", "-w30", pair[1]), hosts_and_targets))


def test_two_subscribers_use_pptp_at_once(network):
    if not os.path.exists("/dev/ppp"):
        network.server.run("modprobe", "ppp_async")
    network.aftr.set("alg-pptp on")
    folder, capture = scratch(network.cleanup), Capture(network.cleanup, network.server, "eth0")
    (folder / "options").write_text("noauth\nnoipv6\nnoccp\n")
    (folder / "conf").write_text(
        f"option {folder}/options\nlocalip 172.16.0.1\nremoteip 172.16.0.2-9\npidfile {folder}/pid\n"
    )
    # The programs have these paths built in.
    files = f"mount -t overlay -o lowerdir={PEERS}/usr/sbin:/usr/sbin sbin /usr/sbin && " * bool(PEERS)
    own = ("unshare", "--pid", "--mount", "--kill-child", "sh", "-c")
    network.server.start(
        network.cleanup, *own, f"{files}exec pptpd --fg --conf {folder}/conf --ppp /usr/sbin/pppd"
    )
    network.wait_for_listener(1723)
    for subscriber in network.subscribers:
        command = f"""mount -t tmpfs run /run && exec pppd nodetach noipdefault file {folder}/options \
            pty 'pptp {SERVER} --nolaunchpppd --nohostroute'"""
        subscriber.lan.start(network.cleanup, *own, command)
    for subscriber in network.subscribers:
        wait_for("PPP", lambda subscriber=subscriber: "172.16.0.1" in subscriber.lan.ip("route show"))
    ping_all([(subscriber.lan, "172.16.0.1") for subscriber in network.subscribers])
    calls = {int(call) for (call,) in capture.decode("pptp.control_message_type == 7", "pptp.call_id")}
    equal(calls, {mapping["port"] for mapping in network.aftr.json("nat show sd0 protocol gre")})
    equal(len(calls), 2)


def connect_ipsec(network, number, subscriber, ports=None):
    """Keys a tunnel to the server by hand. `ports` are the host's and its public one, for UDP."""
    inner, up, down = f"172.17.0.{number}", 0x100 + number, 0x200 + number
    for side, own, seen, port in (
        (subscriber.lan, inner, LAN_HOST, 0),
        (network.server, "172.17.0.99", SHARED, 1),
    ):
        commands = [f"address replace {own}/32 dev lo"]
        for spi, ends, hosts, order in (
            (up, (seen, SERVER), (inner, "172.17.0.99"), 1),
            (down, (SERVER, seen), ("172.17.0.99", inner), -1),
        ):
            way = f"src {ends[0]} dst {ends[1]} proto esp reqid {number} mode tunnel"
            encapsulation = (
                "encap espinudp {} {} 0.0.0.0".format(*(ports[port], 4500)[::order]) if ports else ""
            )
            commands.append(
                f"xfrm state add {way.replace('reqid', f'spi {spi} reqid')} {KEY} {encapsulation}"
            )
            direction = "out" if hosts[0] == own else "in"
            commands.append(f"xfrm policy add src {hosts[0]} dst {hosts[1]} dir {direction} tmpl {way}")
        side.ip("\n".join(commands))
        network.cleanup.callback(side.ip, "xfrm state flush\nxfrm policy flush")
    subscriber.lan.ip(f"route replace 172.17.0.99 via 10.0.0.1 src {inner}")
    return subscriber.lan, "172.17.0.99"


def test_two_subscribers_use_esp_at_once(network):
    network.aftr.set("alg-esp on")
    ping_all(
        [
            connect_ipsec(network, number, subscriber)
            for number, subscriber in enumerate(network.subscribers, 1)
        ]
    )
    equal(len(network.aftr.json("nat show sd0 protocol esp")), 2)


def test_ipsec_over_udp_needs_no_alg(network):
    def open_socket(namespace):
        made = network.cleanup.enter_context(namespace.socket(kind=socket.SOCK_DGRAM))
        made.bind(("", 4500))
        made.setsockopt(socket.IPPROTO_UDP, UDP_ENCAP, ESP_IN_UDP)
        return made

    server, pairs = open_socket(network.server), []
    for number, subscriber in enumerate(network.subscribers, 1):
        open_socket(subscriber.lan).sendto(bytes(4) + b"as IKE would", (SERVER, 4500))
        pairs.append(connect_ipsec(network, number, subscriber, (4500, server.recvfrom(100)[1][1])))
    ping_all(pairs)
    equal({mapping["kind"] for mapping in network.aftr.json("nat show sd0")}, {"translated"})


ktap.main(Regular)
