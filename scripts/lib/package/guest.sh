#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# guest.sh FOLDER [PROGRAM]: the part of scripts/test-packages that runs on the router's kernel, with
# its modules. It installs the tools from the folder's packages, and uses them and the program.
set -euo pipefail

packages=$1 other_program=${2:-}
here=$(dirname "$0")
# shellcheck source=scripts/lib/package/expect.sh
source "$here/expect.sh"
# shellcheck source=scripts/lib/package/service.sh
source "$here/service.sh"
# shellcheck source=scripts/lib/demo/network.sh
source "$here/../demo/network.sh"

export DEBIAN_FRONTEND=noninteractive

# Hides the host's sdaftr settings.
make_scratch_root() {
	local folder
	for folder in /etc/sdaftr /etc/sdaftr-portal /etc/sdb4 /var/lib/sdaftr; do
		[[ ! -d $folder ]] || mount -t tmpfs -o mode=755 scratch "$folder"
	done
	# virtme-ng mounts a blank one, which cannot be replaced when a user is added.
	cp /etc/shadow /run && umount /etc/shadow && mv /run/shadow /etc
	mkdir /run/work && cd /run/work
}

# Triggers would index all the host's manual pages.
install_tools() {
	expect "the tools install" 'Setting up sdb4' dpkg --no-triggers --install "$packages"/{sdaftr,sdaftr-portal,sdb4}_*.deb
	expect "installing does not turn forwarding on" '^0$' sysctl --values net.ipv4.ip_forward
	expect_status 1 "nor does it enable the service" '^disabled$' systemctl --root / is-enabled sdaftr
}

ping_server() {
	ip netns exec alice ping -c "$1" -i 0.2 -w "$2" "$SERVER"
}

# forward_with PROGRAM
forward_with() {
	"$1" -n aftr link add sd0 local "$AFTR"
	ip -n aftr -batch - <<END
link set sd0 up
address add $AFTR/128 dev sd0
route add $SHARED dev sd0
END
	expect_status 1 "nothing passes without a table" ' 0 received' ping_server 1 1
	"$1" -n aftr table load sd0 subscribers.csv
	expect "$1 forwards" ' 3 received' ping_server 3 30
	"$1" -n aftr link del sd0
}

make_scratch_root
install_tools
build_core
add_subscriber alice 2001:db8:1::b4 1024-2047
echo "2001:db8:1::b4,$SHARED,1024-2047" >subscribers.csv
forward_with /usr/sbin/sdaftr
[[ -z $other_program ]] || forward_with "$other_program"
check_service
check_b4_service
check_portal_service
