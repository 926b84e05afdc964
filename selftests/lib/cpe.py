# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Real hosts behind CPEs made of stock ip6tnl and nftables.

lan --- cpe ---+
               +--- access (bridge, IPv6 only) --- aftr --- server
lan --- cpe ---+
"""

import contextlib
import hashlib
import random
import socket
import tempfile
from concurrent.futures import ThreadPoolExecutor

from .aftr import AFTR, Aftr
from .daemon import scratch
from .ktap import equal, wait_for
from .namespace import Namespace

SERVER, AFTR_V4, LAN_HOST, CPE_LAN = "203.0.113.9", "203.0.113.1", "10.0.0.2", "10.0.0.1"
SERVER_TOO = "203.0.113.10"


class Home:
    """A CPE that has only IPv6, and its LAN. Every LAN has the same private addresses."""

    def __init__(self, stack, network, number):
        self.b4, self.port = f"2001:db8:{number}::b4", f"cpe{number}"
        self.cpe, self.lan = Namespace(stack, f"cpe{number}"), Namespace(stack, f"lan{number}")
        self.cpe.ip(f"""link add wan address 02:00:00:00:b4:{number:02} up type veth \
                peer {self.port} netns {network.aftr.name}
            link add lan up type veth peer eth0 netns {self.lan.name}
            address add {CPE_LAN}/24 dev lan
            address add {self.b4}/32 dev wan
            route add {AFTR} via 2001:db8::1""")
        network.aftr.ip(f"link set {self.port} master access up")
        self.lan.ip(f"link set eth0 up\naddress add {LAN_HOST}/24 dev eth0\nroute add default via {CPE_LAN}")


class Subscriber(Home):
    def __init__(self, stack, network, number, address, ports):
        super().__init__(stack, network, number)
        self.address, self.ports = address, ports
        self.row = f"{self.b4},{address},{ports[0]}-{ports[-1]}\n"
        self.cpe.sysctl({"ipv4.ip_forward": 1, "ipv4.icmp_ratelimit": 0})
        self.cpe.ip(f"""link add b4 up type ip6tnl mode ipip6 local {self.b4} remote {AFTR}
            address add {address}/32 dev b4
            route add default dev b4""")
        self.translate_into(ports)

    def translate_into(self, ports):
        self.cpe.nft(f"""flush ruleset
            table ip cpe {{
                chain out {{
                    type nat hook postrouting priority srcnat
                    oifname b4 meta l4proto {{ tcp, udp, icmp }} \
                        snat to {self.address}:{ports[0]}-{ports[-1]}
                }}
            }}""")

    def stop_translating(self):
        """Makes it a regular DS-Lite CPE."""
        self.cpe.nft("flush ruleset")
        self.cpe.ip(f"address add 192.0.0.2/29 dev b4\naddress del {self.address}/32 dev b4")

    def move(self, old, new):
        self.cpe.ip(f"""address add {new}/32 dev wan
            link set b4 type ip6tnl mode ipip6 local {new} remote {AFTR}
            address del {old}/32 dev wan""")


class Network:
    def __init__(self, stack):
        self.aftr, self.server = Aftr(stack), Namespace(stack, "server")
        self.aftr.ip(f"""link add access up type bridge mcast_snooping 0
            address add 2001:db8::1/32 dev access
            link add inet up type veth peer eth0 netns {self.server.name}
            address add {AFTR_V4}/24 dev inet
            route add default via {SERVER}""")
        self.aftr.fast_interfaces = "access", "inet"
        self.server.ip(f"link set eth0 up\naddress add {SERVER}/24 dev eth0\nroute add default via {AFTR_V4}")
        self.subscribers = self.make_subscribers(stack)
        for subscriber in self.subscribers:
            ping = ("ping", "-c1", "-W1", "2001:db8::1")
            wait_for("IPv6", lambda s=subscriber, ping=ping: s.cpe.run(*ping, status=None).returncode == 0)

    def make_subscribers(self, stack):
        self.alice = Subscriber(stack, self, 1, "192.0.2.1", range(1024, 2048))
        self.bob = Subscriber(stack, self, 2, "192.0.2.1", range(2048, 3072))
        return [self.alice, self.bob]

    def reset(self):
        self.aftr.make_device("".join(subscriber.row for subscriber in self.subscribers))

    @contextlib.contextmanager
    def connection(self, host, protocol=0, port=0):
        """A connection to the server: both ends, and the source that the server saw."""
        with self.server.socket(protocol=protocol) as listener, host.socket(protocol=protocol) as client:
            listener.bind((SERVER, 0))
            listener.listen()
            if port:
                client.bind(("", port))
            client.connect(listener.getsockname())
            accepted, source = listener.accept()
            with accepted:
                accepted.settimeout(client.gettimeout())
                yield client, accepted, source

    def wait_for_listener(self, port):
        wait_for(f"port {port}", lambda: f":{port:04X} 00000000:0000 0A" in self.server.read("tcp"))

    def udp_round_trip(self, host, size=100, protocol=0):
        """Returns the source that the server saw."""
        data = random.randbytes(size)
        kind = (socket.AF_INET, socket.SOCK_DGRAM, protocol)
        with self.server.socket(*kind) as server, host.socket(*kind) as client:
            server.bind((SERVER, 0))
            client.sendto(data, server.getsockname())
            received, source = server.recvfrom(65535)
            equal(received, data)
            server.sendto(data[::-1], source)
            equal(client.recv(65535), data[::-1])
        return source


def start_stun(network):
    """A STUN server with two addresses, until the end of the test."""
    network.server.ip(f"address add {SERVER_TOO}/24 dev eth0")
    folder = network.cleanup.enter_context(tempfile.TemporaryDirectory())
    options = f"""-n --stun-only --no-cli --no-tls --no-dtls --no-tcp --relay-threads 0
        -L {SERVER} -L {SERVER_TOO}
        --log-file {folder}/log --no-stdout-log --pidfile {folder}/pid --userdb {folder}/users"""
    network.server.start(network.cleanup, "turnserver", *options.split())
    wait_for("the STUN server", lambda: network.server.read("udp").count("\n") > 4)


def start_ftp(network):
    """vsftpd, until the end of the test. Returns a function by which a host fetches eight files."""
    folder, content = scratch(network.cleanup), random.randbytes(300_000)
    folder.chmod(0o755)
    (folder / "file").write_bytes(content)
    (folder / "empty").mkdir()
    options = f"""listen=YES anonymous_enable=YES anon_root={folder} ftp_username=daemon
        secure_chroot_dir={folder}/empty seccomp_sandbox=NO isolate=NO isolate_network=NO
        connect_from_port_20=YES"""
    (folder / "conf").write_text("\n".join(options.split()) + "\n")
    network.server.start(network.cleanup, "vsftpd", folder / "conf")
    network.wait_for_listener(21)

    def fetch(host, *more, status=0):
        files = [word for n in range(8) for word in (f"ftp://{SERVER}/file", "-o", folder / f"copy{n}")]
        host.run("curl", "-sS", "--noproxy", "*", "-m", "60", *more, *files, status=status)
        if status == 0:
            assert (folder / "copy7").read_bytes() == content
            (folder / "copy7").unlink()

    return fetch


def transfer(sender, receiver, size, half_way=lambda: None):
    """Sends `size` bytes over a connection, and compares their hashes."""
    # SCTP refuses a message that is larger than the socket's buffer.
    pieces = [random.randbytes(1 << 16)] * (size >> 16)
    data = b"".join(pieces)
    received, left = hashlib.sha1(), len(data)
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(lambda: [sender.sendall(piece) for piece in pieces])
        while left:
            piece = receiver.recv(min(left, 1 << 20))
            assert piece, f"the connection ended with {left} bytes to go"
            received.update(piece)
            if left > size // 2 >= left - len(piece):
                half_way()
            left -= len(piece)
        sending.result()
    equal(received.hexdigest(), hashlib.sha1(data).hexdigest())
