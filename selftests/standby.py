#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Two daemons that keep one device in step. The test decides which node gets each packet."""

import contextlib
import signal
import socket

from lib import ktap, requests
from lib.control import DATA, PORT, Control, named_in
from lib.daemon import get, now
from lib.ktap import contains, equal, wait_for
from lib.nat import HOST, POOLED, syn
from lib.netlink import Client
from lib.nodes import STATION, Nodes, pooled, standby_section
from lib.packets import packed, tcp, udp
from lib.peers import Capture
from lib.wire import ALICE, BOB, CAROL, SERVER, SHARED, TABLE, WHOLE, tunnel

DAVE, PORT_OF_PAIR = pooled(1), 9787
# One address with 16 blocks, of which each node has 2 as its reserve.
SMALL = {"options": "block-size = 4032", "pool": f"{POOLED}/32"}


class Pair(Nodes):
    def serve(self, node, options="", **more):
        other = self.nodes[node is self.nodes[0]]
        return node.serve(f"{options}\n{standby_section(node.address, other.address)}", **more)

    def start(self, **options):
        for node in self.nodes:
            self.serve(node, **options)
        self.wait_until_in_step()
        return self.nodes

    def wait_until_in_step(self):
        for node in self.nodes:
            node.daemon.wait_for("in step with the partner")

    def agree(self):
        """Waits until both nodes have the same state, and returns that."""
        first, second = self.nodes
        return wait_for("agreement", lambda: (state := first.state()) == second.state() and [state])[0]

    def activate(self, node):
        """Sends through a node until it lends most of the pool."""

        def lends_most():
            node.passes_up(CAROL, udp((WHOLE, 9), SERVER))
            return share(node) == "most" and node.metric("standby_active")

        wait_for("the share", lends_most)

    def part(self):
        """Cuts the nodes apart, and lets them know at once."""
        self.cut_off(self.nodes[1])
        for node in self.nodes:
            node.daemon.stop()
            node.daemon.start()


def share(node):
    return node.aftr.json("standby show sd0")[0]["share"]


def lend_all(node, numbers):
    """The public end of each of these subscribers that gets a block."""
    sent = {b4: node.exchange(tunnel(b4, udp(HOST, SERVER))).inet for b4 in map(pooled, numbers)}
    return {b4: node.sends(b4) for b4, packets in sent.items() if packets}


def holders(node, end, time):
    return [found["ipv6"] for found in node.daemon.who(end, time)]


def test_the_partner_goes_on_with_every_kind_of_state(pair):
    first, second = pair.start()
    datagram, connection, control = (
        first.sends(DAVE),
        first.connects(ALICE),
        Control(first, 21, host=(HOST[0], 9)),
    )
    edited = control.up(PORT)[0]
    first.aftr.sdaftr(f"reserve add sd0 {CAROL} tcp {WHOLE} 80 to 10.0.0.9")
    Client(pair.cleanup, first.aftr).call("lease-set", lease=requests.LEASE)
    equal(len(pair.agree()), 7)
    first.daemon.stop(signal.SIGKILL)
    second.receives(DAVE, datagram)
    equal(second.sends(ALICE, build=tcp), connection)
    second.receives(CAROL, (WHOLE, 80), ("10.0.0.9", 80), syn)
    second.receives(BOB, (SHARED, 2081), (HOST[0], 81), syn)
    control.wire = second
    equal(control.up(b"LIST\r\n", len(PORT))[1], len(edited))
    second.receives(ALICE, named_in(edited), DATA, syn)
    # The standby's own history has the block too.
    equal(holders(second, datagram, now()), ["2001:db8:100:100::/56"])


def test_a_command_on_either_node_ends_state_on_both(pair):
    first, second = pair.start(options="block-rest = 0")
    first.sends(DAVE), first.sends(ALICE), second.sends(BOB)
    first.aftr.sdaftr(f"reserve add sd0 {CAROL} tcp {WHOLE} 80")
    equal(len(pair.agree()), 5)
    second.aftr.sdaftr("nat flush sd0")
    first.aftr.sdaftr(f"reserve del sd0 {CAROL} tcp {WHOLE} 80")
    equal(pair.agree(), [])


def test_a_reservation_that_the_partner_never_saw_ends_its_copies_too(pair):
    first, second = pair.start()
    hosts = [(HOST[0], port) for port in (80, 81)]
    (address, port), _ = [first.sends(ALICE, host) for host in hosts]
    equal(len(pair.agree()), 2)
    second.daemon.process.send_signal(signal.SIGSTOP)
    first.wait_for_metric("standby_lag_seconds", lambda lag: lag > 1)
    # The first reservation has both ends of a mapping, and the second only its inside end.
    for host in hosts:
        reservation = f"sd0 {ALICE} udp {address} {port} to {host[0]}:{host[1]}"
        first.aftr.sdaftr(f"reserve add {reservation}")
        first.aftr.sdaftr(f"reserve del {reservation}")
    second.daemon.process.send_signal(signal.SIGCONT)
    equal(pair.agree(), [])


def test_a_copy_lives_as_long_as_its_original_is_used(pair):
    first, second = pair.start(options="udp-timeout = 3")
    used, _ = first.sends(ALICE), first.sends(BOB)
    wait_for("the copies", lambda: len(second.mappings()) == 2)
    # The idle mapping ends on the standby 40 seconds after its original.
    wait_for("the timer", lambda: first.sends(ALICE) == used and len(second.mappings()) == 1, 120)
    second.receives(ALICE, used)


def test_a_late_node_catches_up_before_it_calls_itself_healthy(pair):
    first, second = pair.nodes
    pair.serve(first)
    equal((share(first), get(first.aftr, "/health")[0]), ("nothing", 503))
    first.is_out_of("up.no-free-block", DAVE, udp(HOST, SERVER))
    first.aftr.sdaftr("standby partner-down sd0")
    first.sends_from_many(pooled(0), 400)
    pair.serve(second)
    wait_for("the health check", lambda: get(second.aftr, "/health")[0] == 200)
    equal((len(second.mappings()), second.daemon.count("standby", "mapping-received")), (400, 400))
    pair.wait_until_in_step()
    first.refuses("standby partner-down sd0", 2, "partner")
    assert "all" not in (share(first), share(second))


def test_a_lone_new_node_with_a_pool_draws_no_traffic_until_it_may_lend(pair):
    first, _ = pair.nodes
    pair.serve(first)
    wait_for("the end of the wait", lambda: "standby partner-down sd0" in get(first.aftr, "/health")[1])
    equal(get(first.aftr, "/health")[0], 503)
    first.aftr.sdaftr("standby partner-down sd0")
    wait_for("the health check", lambda: get(first.aftr, "/health")[0] == 200)


def test_a_restored_file_reaches_the_partner_and_takes_none_of_its_blocks(pair):
    first, second = pair.start(options=SMALL["options"] + "\nblock-rest = 0", pool=SMALL["pool"])
    pair.activate(first)
    public, file = first.sends(ALICE), first.folder / "state"
    lend_all(first, range(3))
    pair.agree()
    first.aftr.sdaftr("state save sd0", file)
    first.aftr.sdaftr("nat flush sd0")
    wait_for(
        "the blocks", lambda: not any(node.aftr.json("link show sd0")[0]["blocks"] for node in pair.nodes)
    )
    contains(second.aftr.sdaftr("state restore sd0", file).stdout, "restored: mappings 1;", "blocks 3")
    equal(len(pair.agree()), 1)
    first.receives(ALICE, public)


def test_a_stalled_partner_holds_nothing_up_and_catches_up(pair):
    first, second = pair.start()
    pair.activate(first)
    second.daemon.process.send_signal(signal.SIGSTOP)
    public = [first.sends(pooled(number)) for number in range(50)]
    first.wait_for_metric("standby_lag_seconds", lambda lag: lag > 2)
    second.daemon.process.send_signal(signal.SIGCONT)
    first.wait_for_metric("standby_lag_seconds", lambda lag: lag < 1)
    equal(len(pair.agree()), 100)
    second.receives(pooled(49), public[49])


def test_the_role_and_most_of_the_pool_follow_the_traffic(pair):
    for active, idle in (nodes := pair.start()), nodes[::-1]:
        pair.activate(active)
        equal(
            (share(idle), idle.metric("standby_active"), idle.metric("standby_connected")), ("reserve", 0, 1)
        )

        def is_seen_as_active(active=active, idle=idle):
            # A node is active for only three seconds after a packet.
            pair.activate(active)
            return idle.metric("standby_partner_active")

        wait_for("the partner's role", is_seen_as_active)
        # The connection may be one whose copy is still on its way.
        idle.drops("up.no-mapping", tunnel(ALICE, tcp(HOST, SERVER)))


def test_two_active_nodes_never_lend_one_port_twice(pair):
    first, second = pair.start(**SMALL)
    pair.activate(first)
    pair.part()
    lent = [lend_all(first, range(0, 20)), lend_all(second, range(20, 40))]
    equal([len(ends) for ends in lent], [14, 2])
    # One host's flow has got another port on each node.
    ports = [node.sends(ALICE) for node in pair.nodes]
    time = now()
    for node, other, ends in zip(pair.nodes, pair.nodes[::-1], lent, strict=True):
        for end in list(ends.values())[:2]:
            equal((len(holders(node, end, time)), holders(other, end, time)), (1, []))

    pair.rejoin(second)
    equal(len(pair.agree()), 2 * 16 + 1)
    for node in pair.nodes:
        for b4, end in (lent[0] | lent[1]).items():
            node.receives(b4, end)
        equal(node.daemon.count("standby", "block-conflict"), 0)
    assert first.sends(ALICE) == second.sends(ALICE) in ports


def test_a_block_is_not_lent_again_while_the_partner_may_use_it(pair):
    first, second = pair.start(options=SMALL["options"] + "\nblock-rest = 0", pool=SMALL["pool"])
    pair.activate(first)
    old = lend_all(first, range(14))
    pair.agree()
    pair.part()
    first.aftr.sdaftr("nat flush sd0")
    equal(lend_all(first, range(20, 24)), {})
    second.receives(pooled(0), old[pooled(0)])
    pair.rejoin(second)
    equal(pair.agree(), [])
    wait_for("the blocks", lambda: lend_all(first, [20]))


def test_a_partner_that_was_wrongly_declared_down_is_a_counted_conflict(pair):
    first, second = pair.start(**SMALL)
    pair.part()
    wait_for(
        "the refusals to end",
        lambda: not second.aftr.sdaftr("standby partner-down sd0", status=None).returncode,
    )
    lent = [lend_all(first, range(2)), lend_all(second, range(20, 40))]
    equal([len(ends) for ends in lent], [2, 16])
    time, end = now(), lent[0][pooled(0)]
    assert holders(first, end, time) != holders(second, end, time)
    pair.rejoin(second)
    equal(len(pair.agree()), 2 * 16)
    equal(sum(node.daemon.count("standby", "block-conflict") for node in pair.nodes), 2)


def test_what_the_standby_cannot_take_is_reported(pair):
    first, second = pair.nodes
    (second.folder / "table.csv").write_text(TABLE.replace(BOB, "2001:db8:22::b4"))
    pair.serve(first), pair.serve(second, "subscriber-mask = 60")
    first.daemon.wait_for_anywhere("another block-size or subscriber-mask")
    first.sends(BOB)
    second.daemon.wait_for(
        "cannot take all of its partner's state; restored: nothing; left out: not-in-table 1"
    )
    assert second.daemon.count("standby", "left-out")


def test_a_node_with_another_key_learns_nothing(pair):
    first, second = pair.nodes
    (second.folder / "key").write_text("another key of more than thirty-two characters")
    pair.serve(first), first.sends(ALICE), pair.serve(second)
    for node in pair.nodes:
        node.daemon.wait_for_anywhere("has not proved the key")
        equal(node.metric("standby_connected"), 0)
        assert "key of more" not in node.daemon.log.read_text()
    equal(second.state(), [])


def test_the_stream_is_tls_and_strangers_are_not_heard(pair):
    capture = Capture(pair.cleanup, pair.nodes[1].aftr, "management")
    first, second = pair.nodes
    pair.serve(second)
    with pair.station.socket(socket.AF_INET6) as stranger, contextlib.suppress(ConnectionError):
        stranger.bind((STATION, 0))
        stranger.connect((second.address, PORT_OF_PAIR))
        equal(stranger.recv(1), b"")
    pair.serve(first)
    first.sends(ALICE)
    equal(len(pair.agree()), 1)
    tls = ("-d", f"tcp.port=={PORT_OF_PAIR},tls")
    hello = capture.decode(
        "tls.handshake.type == 2", "tls.handshake.extensions.supported_version", options=tls
    )
    equal(hello, [("0x0304",)])
    seen = (capture.folder / "pcap").read_bytes()
    assert packed(ALICE) not in seen and packed(HOST[0]) + HOST[1].to_bytes(2) not in seen


def test_a_reload_makes_a_serving_node_one_of_a_pair_and_a_single_one_again(pair):
    first, second = pair.nodes
    first.serve()
    public = first.sends(DAVE)
    first.configure(standby_section(first.address, second.address))
    contains(first.daemon.reload(), "reloaded")
    equal((share(first), get(first.aftr, "/health")[0]), ("all", 200))
    pair.serve(second)
    pair.wait_until_in_step()
    second.receives(DAVE, public)
    first.configure()
    contains(first.daemon.reload(), "reloaded")
    equal(first.aftr.sdaftr("standby show").stdout, "sd0 pair none share all\n")
    second.daemon.wait_for("out of touch")
    first.receives(DAVE, public)


ktap.main(Pair)
