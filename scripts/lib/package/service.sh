# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Runs the installed unit under a systemd of its own, in the AFTR's namespace of the VM.

readonly CONFIG=/etc/sdaftr/sdaftr.toml SERVICE_LOG=/run/sdaftr.log

# It sees no units but ours, so none of the host's services starts.
start_systemd() {
	local units=/run/units target
	mkdir -p $units/sdaftr.service.d /run/no-generators
	cp /lib/systemd/system/sdaftr.service $units
	printf '[Service]\nStandardOutput=append:%s\n' $SERVICE_LOG >$units/sdaftr.service.d/log.conf
	for target in basic sysinit; do
		printf '[Unit]\nDescription=%s\n' $target >$units/$target.target
	done
	touch $SERVICE_LOG
	container=test SYSTEMD_UNIT_PATH=$units SYSTEMD_GENERATOR_PATH=/run/no-generators \
		nsenter --net=/run/netns/aftr unshare --pid --mount-proc --kill-child \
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
	nsenter --target "$(pgrep --parent "$systemd_parent")" --all systemctl "$@" sdaftr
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
END
}

# A warning leaves the status 0, so it is the output that must be empty.
verify_unit() {
	echo "[$(systemd-analyze verify --recursive-errors=no sdaftr.service 2>&1 || echo failed)]"
}

has_second_row() {
	sdaftr -n aftr table show sd0 | grep 2001:db8:2::b4
}

check_service() {
	expect "systemd finds no fault in the unit" '^\[\]$' verify_unit
	start_systemd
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
