#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# The demo itself, which scripts/demo runs inside the VM.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=scripts/lib/demo/network.sh
source "$here/network.sh"
readonly WORK=/run/demo

fail() {
	echo "demo: $*" >&2
	exit 1
}
trap 'fail "this step failed: $BASH_COMMAND"' ERR
set -o errtrace

heading() {
	printf '\n== %s\n\n' "$*"
}

# shown HOST COMMAND...: prints a command, and runs it there.
shown() {
	echo "$1# ${*:2}"
	ip netns exec "$@"
}

# start HOST COMMAND...: the same for a daemon, which logs to HOST.log.
start() {
	echo "$1# ${*:2} &"
	ip netns exec "$@" >"$1.log" 2>&1 </dev/null &
	started+=($!)
}

# wait_for WHAT COMMAND...
wait_for() {
	local deadline=$((SECONDS + 60))
	until "${@:2}" >/dev/null 2>&1; do
		((SECONDS < deadline)) || fail "timed out waiting for $1"
		sleep 0.1
	done
}

# report NAME PORTS PROTOCOL OUTCOME: says where the server saw the last packet come from.
report() {
	local name=$1 ports=$2 protocol=$3 outcome=$4 address
	wait_for "the server's log" grep -q "^$protocol " "$WORK/seen"
	read -r _ address port < <(grep "^$protocol " "$WORK/seen")
	: >"$WORK/seen"
	printf '%-6s %-5s %-34s server saw %s:%s\n' "$name" "$protocol" "$outcome" "$address" "$port"
	[[ $address == "$SHARED" ]] || fail "$name should have come from $SHARED"
	local run
	for run in $ports; do
		((port < ${run%-*} || port > ${run#*-})) || return 0
	done
	fail "$name should have used the ports $ports"
}

use_the_internet() {
	local name=$1 ports=$2
	ip netns exec "$name" curl --silent --show-error --fail --max-time 60 --noproxy '*' \
		--output "$WORK/download" "http://$SERVER/"
	cmp "$WORK/download" "$WORK/file"
	report "$name" "$ports" TCP "downloaded 2 MiB, intact"

	ip netns exec "$name" timeout 30 bash -c \
		"exec 3<>/dev/udp/$SERVER/7; echo hello >&3; [[ \$(head -n 1 <&3) == hello ]]"
	report "$name" "$ports" UDP "got its datagram back"

	ip netns exec "$name" ping -c 1 -w 30 "$SERVER" >/dev/null
	report "$name" "$ports" ping "got a reply"
}

set_up() {
	heading "The network"
	draw_network
	mkdir "$WORK" && cd "$WORK"
	cp "$here"/{subscribers.csv,sdaftr.toml} .
	head -c 2M /dev/urandom >file
	build_core
	ip netns exec server "$here/server.py" file >>seen 2>server.log </dev/null &
	started=($!)
	trap 'kill "${started[@]}"' EXIT
	add_home alice 2001:db8:1::b4
	add_home bob 2001:db8:2::b4
	add_home carol 2001:db8:3::b4
	add_subscriber dave 2001:db8:4::b4 2048-3071
	add_subscriber erin 2001:db8:5::b4 40000-60000
	add_subscriber frank 2001:db8:6::b4

	heading "Setting up the AFTR"
	shown aftr cat subscribers.csv
	shown aftr cat sdaftr.toml
	start aftr sdaftr serve sdaftr.toml
	wait_for "the AFTR" grep -q ready aftr.log
	wait_for "the server" grep -q ready seen

	heading "Three CPEs learn their address and ports"
	printf 'aftr = "%s"\ndhcp6 = false\n' "$AFTR" >sdb4.toml
	for name in alice bob carol; do
		start "$name-cpe" sdb4 run wan --config sdb4.toml
	done
	for name in alice bob carol; do
		wait_for "$name's ports" grep -q '^udp ports' "$name-cpe.log"
		wait_for "$name's ports" grep -q '^tcp ports' "$name-cpe.log"
	done
	shown alice-cpe sdb4 status
	shown carol-cpe sdb4 status
}

show_traffic() {
	heading "Three subscribers, one IPv4 address"
	use_the_internet carol '5120-6143 7168-8191'
	use_the_internet alice 1024-2047
	use_the_internet bob 2048-3071

	heading "Who pinged from port $port?"
	shown aftr sdaftr who "$SHARED" "$port" | tee who
	grep -q 'id bob' who
}

show_fast_path() {
	heading "Their downloads took the fast path"
	shown aftr sdaftr trace sd0 tcp "$SERVER:80" "$SHARED:2500" | tee trace
	grep -qE 'path +fast' trace
	ip netns exec aftr sdaftr -j stats sd0 | "$here/fast_share.py"
}

show_cheating() {
	heading "Dave's CPE cheats, and takes Bob's ports"
	ip netns exec dave-cpe "$here/listener.py" >told &
	local listener=$!
	wait_for "the listener" grep -q listening told
	ip netns exec dave bash -c "echo hello >/dev/udp/$SERVER/7"
	wait "$listener"
	tail -n 1 told
	grep -q '10000-10999' told
	[[ ! -s seen ]] || fail "the server heard from Dave"
	echo "The server saw nothing."
}

show_old_cpes() {
	heading "Erin's CPE ignores its ports, and Frank's has no NAT. Their rows translate"
	use_the_internet erin 11000-11999
	use_the_internet frank 12000-12999
	echo
	shown aftr sdaftr nat show sd0 | tee mappings
	[[ $(grep -c '^2001:db8:[56]:.* translated' mappings) == 6 && $(wc -l <mappings) == 7 ]]
}

show_counters() {
	heading "Counters"
	shown aftr sdaftr stats sd0 | tee stats
	grep -qE 'port-restricted +1$' stats
	shown aftr sdaftr subscriber show sd0 2001:db8:1::b4
}

open_shell() {
	heading "You are on the AFTR. Leave with exit. Try:"
	cat <<END
  sdaftr stats --explain
  tcpdump -ni access -c 4 &
  ip netns exec alice ping -c 2 $SERVER
  tail $WORK/seen

END
	PS1='aftr# ' ip netns exec aftr bash --norc || true
}

set_up
show_traffic
show_fast_path
show_cheating
show_old_cpes
show_counters
heading "Every step worked"
[[ ${1:-} != --shell ]] || open_shell
