#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# guest.sh JOB TOOLS FOLDER COMMAND...: the half of scripts/vm that runs inside the guest.
set -u

job=$1 tools=$2 folder=$3
shift 3

# An out-of-tree module, a slow emulator and a deprecated protocol are no fault of ours.
HARMLESS='taints kernel|hrtimer: interrupt took|clocksource: |TSC |sched_clock: |is deprecated and scheduled'
# The kernel's own code remarks on the tests' damaged messages, and on their failed allocations.
HARMLESS+="|netlink: 'python3': attribute type|leftover after parsing attributes in process .python3"
HARMLESS+='|(validate_nla|__nla_validate_parse): [0-9]+ callbacks suppressed|kobject: can not set name properly'
HARMLESS+='|kobject_add_internal failed for .* \(error: -12 |sysctl could not get directory: .* -12$'
# A CPE's ip6tnl remarks on any packet that it has to send while a test is changing its address.
HARMLESS+='|ip6_tunnel: .* xmit: Local address not yet configured|ip6_tnl_xmit_ctl: [0-9]+ callbacks suppressed'
# VRRP's new master announces its addresses before the old one has let go of them.
HARMLESS+='|ICMPv6: NA: .* advertised our address|ndisc_recv_na: [0-9]+ callbacks suppressed'
readonly HARMLESS

# The root is mounted without a cache, which makes every program slow to start. So /usr and the peers
# come from a second mount, which has one.
cache_programs() {
	grep -qw 9p /proc/filesystems || return 0
	local modules
	modules=$(realpath --quiet "/lib/modules/$(uname -r)")
	mkdir -p /run/host /run/usr/{changes,work} &&
		mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=loose,ro host /run/host &&
		mount -t overlay -o lowerdir=/run/host/usr,upperdir=/run/usr/changes,workdir=/run/usr/work usr /usr || return
	[[ ! -d $PEERS ]] || mount --bind "/run/host$(realpath "$PEERS")" "$PEERS" || return
	# The overlay has hidden the link to the guest kernel's modules.
	[[ -z $modules || $modules == /usr/* ]] ||
		{ mkdir -p /lib/modules && mount -t tmpfs modules /lib/modules && ln -s "$modules" "/lib/modules/$(uname -r)"; }
}

# Follows the file into which the host copies its standard input.
follow_input() {
	local ended=false
	until $ended; do
		[[ ! -e $job/input-ended ]] || ended=true
		cat || return
		$ended || sleep 0.2
	done <"$job/input"
}

add_sdaftr() {
	[[ -n $SDAFTR_MODULE ]] || return 0
	install -D -t /run/bin "$tools"/{sdaftr,sdb4} && insmod "$SDAFTR_MODULE" || return
	[[ -z $NIC_MODULE ]] || { install -t /run/bin "$tools"/{pcp-client,sdaftr-portal} && insmod "$NIC_MODULE"; }
}

run() {
	cache_programs && cd "$folder" && add_sdaftr || return
	if [[ -e $job/input ]]; then
		"$@" < <(follow_input 2>/dev/null)
	else
		"$@"
	fi
}

# Unloading a module leaves nothing that points to what it has lost. An object counts as leaked
# once it is five seconds old, and two scans have found it unchanged.
look_for_leaks() {
	local kmemleak=/sys/kernel/debug/kmemleak
	[[ -n $SDAFTR_MODULE && -e $kmemleak ]] || return 0
	rmmod sdaftr ${NIC_MODULE:+testnic} 2>&1
	echo scan >$kmemleak && sleep 5 && echo scan >$kmemleak && echo scan >$kmemleak && cat $kmemleak ||
		echo "kmemleak has stopped working"
}

export HOME=/root PATH=/run/bin:/usr/sbin:/usr/bin:/sbin:/bin:$PEERS/usr/sbin:$PEERS/usr/bin
mountpoint -q /sys/kernel/debug || mount -t debugfs debugfs /sys/kernel/debug
dmesg --console-level warn
dmesg --clear
(run "$@")
status=$?
{
	look_for_leaks
	dmesg --level emerg,alert,crit,err,warn | grep -vE "$HARMLESS"
} >"$job/warnings"
echo "$status" >"$job/status"
