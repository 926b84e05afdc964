# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Runs each installed unit under a systemd of its own, in a namespace of the VM.

readonly CONFIG=/etc/sdaftr/sdaftr.toml SERVICE_LOG=/run/sdaftr.log

# start_systemd NAMESPACE UNIT: it sees no units but ours, so none of the host's services starts.
start_systemd() {
	local units=/run/units target
	unit=$2
	rm -f /run/systemd/private
	mkdir -p "$units/$unit.service.d" /run/no-generators
	cp "/lib/systemd/system/$unit.service" $units
	printf '[Service]\nStandardOutput=append:%s\n' $SERVICE_LOG >"$units/$unit.service.d/log.conf"
	for target in basic sysinit; do
		printf '[Unit]\nDescription=%s\n' $target >$units/$target.target
	done
	touch $SERVICE_LOG
	container=test SYSTEMD_UNIT_PATH=$units SYSTEMD_GENERATOR_PATH=/run/no-generators \
		nsenter "--net=/run/netns/$1" unshare --pid --mount-proc --kill-child \
		sh -c "mount --bind $SERVICE_LOG /dev/console &&
			exec /lib/systemd/systemd --system --unit basic.target" </dev/null >/dev/null 2>&1 &
	systemd_parent=$!
	trap stop_systemd EXIT
	poll test -S /run/systemd/private
}

stop_systemd() {
	local status=$?
	((status == 0)) || cat $SERVICE_LOG
	kill -KILL "$systemd_parent"
	wait "$systemd_parent" 2>/dev/null || true
}

service() {
	nsenter --target "$(pgrep --parent "$systemd_parent")" --all systemctl "$@" "$unit"
}

service_then_state() {
	service "$1" && service show --property ActiveState --value
}

write_config() {
	install -m 640 -g sdaftr subscribers.csv /etc/sdaftr
	install -m 640 -g sdaftr /dev/stdin $CONFIG <<END
[device.sd0]
local = "$AFTR"
table = "subscribers.csv"
[device.sd0.dhcp]
END
}

# A warning leaves the status 0, so it is the output that must be empty.
verify_unit() {
	echo "[$(systemd-analyze verify --recursive-errors=no {sdaftr,sdaftr-portal,sdb4}.service 2>&1 || echo failed)]"
}

has_second_row() {
	sdaftr -n aftr table show sd0 | grep 2001:db8:2::b4
}

check_service() {
	expect "systemd finds no fault in the units" '^\[\]$' verify_unit
	start_systemd aftr sdaftr
	expect_status 1 "the service does not start without a configuration" 'Assertion failed' service start
	write_config
	rmmod sdaftr
	ip netns exec aftr sysctl --quiet net.ipv4.ip_forward=0
	expect "the service starts, and gets the module loaded" '^active$' service_then_state start
	expect "the service forwards" ' 3 received' ping_server 3 30

	echo "2001:db8:2::b4,$SHARED,2048-3071" >>/etc/sdaftr/subscribers.csv
	service reload
	expect "a reload takes in a new row" 2048-3071 poll has_second_row
	echo nonsense >>$CONFIG
	expect_status 1 "a reload of a bad file fails" 'Job for sdaftr.service failed' service reload
	expect "and the service stays up" '^active$' service is-active
	expect "it stops cleanly" '^inactive$' service_then_state stop
	expect "forwarding goes on without it" ' 3 received' ping_server 3 30
}

b4_has_its_ports() {
	grep -h '"value":"psid=2/6"' /run/sdb4/*/status.json
}

# After check_service. The daemon for its DHCP runs by hand, since each systemd needs /run for itself.
check_b4_service() {
	stop_systemd
	sed -i /^nonsense/d $CONFIG
	ip netns exec aftr sdaftr serve $CONFIG 2>/dev/null &
	local daemon=$!
	add_home bob 2001:db8:2::b4
	printf 'wan = "wan"\naftr = "%s"\ndhcp6 = false\n' "$AFTR" >/etc/sdb4/sdb4.toml
	# On a whole system, /dev/net/tun is there from the start.
	modprobe tun
	start_systemd bob-cpe sdb4
	expect "sdb4's service starts" '^active$' service_then_state start
	expect "it learns its ports" stateless poll b4_has_its_ports
	expect "its LAN has IPv4" ' 3 received' ip netns exec bob ping -A -c 3 -w 30 "$SERVER"
	expect "a full-size packet with DF passes" ' 1 received' ip netns exec bob ping -c 1 -w 30 -M 'do' -s 1472 "$SERVER"
	expect "it stops cleanly" '^inactive$' service_then_state stop
	expect_status 1 "and its tunnel is gone" 'does not exist' ip -n bob-cpe link show dslite0
	kill "$daemon"
	wait "$daemon"
}

alices_page() {
	ip netns exec alice-cpe curl --silent --fail --noproxy '*' "http://[$AFTR]/"
}

# After check_b4_service.
check_portal_service() {
	local folder=/etc/sdaftr-portal
	stop_systemd
	head -c 24 /dev/urandom | base64 | install -m 640 -g sdaftr-portal /dev/stdin $folder/token
	printf '[api.token.portal]\nfile = "%s"\nrole = "portal"\n' $folder/token >>$CONFIG
	printf 'url = "http://[%s]"\ndevice = "sd0"\ntoken-file = "token"\n' "$AFTR" >$folder/portal.toml
	ip netns exec aftr sdaftr serve $CONFIG 2>/dev/null &
	local daemon=$!
	start_systemd aftr sdaftr-portal
	expect "the portal's service starts" '^active$' service_then_state start
	expect "it shows a subscriber her ports" '1024.*2047' poll alices_page
	expect "it stops cleanly" '^inactive$' service_then_state stop
	kill "$daemon"
}
