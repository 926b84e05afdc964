# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The demo's network. Each host is a namespace.

readonly AFTR=2001:db8:aaaa::1 SHARED=192.0.2.1 SERVER=203.0.113.9

draw_network() {
	cat <<END
   alice --- alice-cpe ---+
     bob ---   bob-cpe ---+--- access ---  aftr  --- server
   carol --- carol-cpe ---+   IPv6 only   sdaftr     $SERVER
    dave ---  dave-cpe ---+
    erin ---  erin-cpe ---+
   frank --- frank-cpe ---+
 10.0.0.2   All share $SHARED. The first three run sdb4, the others stock ip6tnl.
END
}

add_hosts() {
	printf 'netns add %s\n' "$@" | ip -batch -
}

build_core() {
	# New namespaces inherit these.
	sysctl --quiet net.core.devconf_inherit_init_net=1 net.ipv4.ip_forward=1 \
		net.ipv6.conf.{all,default}.forwarding=1 net.ipv6.conf.{all,default}.accept_dad=0
	add_hosts access aftr server
	ip -n access -batch - <<END
link add switch up type bridge mcast_snooping 0
link add aftr up master switch type veth peer access netns aftr
END
	ip -n aftr -batch - <<END
link set lo up
link set access up
address add 2001:db8::1/32 dev access
link add internet up type veth peer eth0 netns server
address add 203.0.113.1/24 dev internet
route add default via $SERVER
END
	ip -n server -batch - <<END
link set lo up
link set eth0 up
address add $SERVER/24 dev eth0
route add default via 203.0.113.1
END
}

# add_home NAME B4: a LAN host, and a CPE that has only IPv6.
add_home() {
	local name=$1 b4=$2
	add_hosts "$name" "$name-cpe"
	ip -n access link add "$name" up master switch type veth peer wan netns "$name-cpe"
	ip -n "$name-cpe" -batch - <<END
link set lo up
link set wan up
address add $b4/32 dev wan
route add $AFTR via 2001:db8::1
link add lan up type veth peer eth0 netns $name
address add 10.0.0.1/24 dev lan
END
	ip -n "$name" -batch - <<END
link set lo up
link set eth0 up
address add 10.0.0.2/24 dev eth0
route add default via 10.0.0.1
END
}

# add_subscriber NAME B4 [PORTS]: a home with stock ip6tnl, which translates into PORTS if it has any.
add_subscriber() {
	local name=$1 b4=$2 ports=${3:-} address=192.0.0.2/29
	[[ -z $ports ]] || address=$SHARED/32
	add_home "$name" "$b4"
	ip -n "$name-cpe" -batch - <<END
link add b4 up type ip6tnl mode ipip6 local $b4 remote $AFTR
address add $address dev b4
route add default dev b4
END
	[[ -z $ports ]] || ip netns exec "$name-cpe" nft --file - <<END
table ip cpe {
	chain out {
		type nat hook postrouting priority srcnat
		oifname b4 meta l4proto { tcp, udp, icmp } snat to $SHARED:$ports
	}
}
END
}
