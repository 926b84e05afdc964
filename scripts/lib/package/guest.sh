#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# guest.sh quick|full FOLDER: the half of scripts/test-packages that installs the folder's packages
# in the VM, and uses them.
set -euo pipefail

mode=$1 packages=$2
here=$(dirname "$0")
# shellcheck source=scripts/lib/package/expect.sh
source "$here/expect.sh"
# shellcheck source=scripts/lib/package/service.sh
source "$here/service.sh"
# shellcheck source=scripts/lib/demo/network.sh
source "$here/../demo/network.sh"

export DEBIAN_FRONTEND=noninteractive
release=$(uname -r)
readonly STOCK=6.1.0-stock

# Hides the host's kernels, boot loader, DKMS modules and sdaftr settings.
make_scratch_root() {
	local folder
	cp -r --parents /etc/kernel/*.d/dkms /run
	for folder in /boot /lib/modules /etc/kernel /etc/sdaftr /etc/sdb4 /var/lib/dkms /var/lib/sdaftr; do
		[[ ! -d $folder ]] || mount -t tmpfs -o mode=755 scratch "$folder"
	done
	cp -r /run/etc/kernel /etc
	# virtme-ng mounts a blank one, which cannot be replaced when a user is added.
	cp /etc/shadow /run && umount /etc/shadow && mv /run/shadow /etc
	mkdir /run/work && cd /run/work
}

# Triggers would index all the host's manual pages.
dpkg_install() {
	dpkg --no-triggers --install "$@"
}

# Debian's kernels have no Rust. DKMS takes the newest kernel from /boot.
add_stock_kernel() {
	install -D /dev/stdin "/lib/modules/$STOCK/build/include/config/auto.conf" <<<CONFIG_MODULES=y
	touch "/boot/config-$STOCK" "/boot/vmlinuz-$STOCK"
}

install_beside_stock_kernel() {
	add_stock_kernel
	mkdir "/lib/modules/$release" && ln -s "../$STOCK/build" "/lib/modules/$release/build"
	expect "dpkg succeeds on a kernel without Rust, and says why there is no module" 'lacks CONFIG_RUST' \
		dpkg_install "$packages"/sdaftr{,-dkms}_*.deb "$packages"/sdb4_*.deb
	rm "/lib/modules/$release/build"
	expect "installing does not turn forwarding on" '^0$' sysctl --values net.ipv4.ip_forward
	expect_status 1 "nor does it enable the service" '^disabled$' systemctl --root / is-enabled sdaftr
}

install_module() {
	if [[ $mode == full ]]; then
		dpkg_install "$packages"/linux-{image,headers}-*.deb
		expect "DKMS built the module for the new kernel" "$release.*: installed" dkms status sdaftr
	else
		cp -r "$packages/root/lib/modules/$release" /lib/modules
		install -D -t "/lib/modules/$release/updates/dkms" "$packages"/dkms/sdaftr/*/"$release"/*/module/sdaftr.ko
		depmod
	fi
	expect "a later kernel without Rust installs too" "$STOCK/build lacks CONFIG_RUST" \
		/etc/kernel/postinst.d/dkms "$STOCK"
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

remove_packages() {
	dpkg --no-triggers --purge sdaftr sdaftr-dkms sdb4
	expect_status 1 "purging removes the module" 'not found' modinfo sdaftr
}

make_scratch_root
install_beside_stock_kernel
install_module
build_core
add_subscriber alice 2001:db8:1::b4 1024-2047
echo "2001:db8:1::b4,$SHARED,1024-2047" >subscribers.csv
forward_with /usr/sbin/sdaftr
[[ $mode == quick ]] || forward_with "$packages/cargo/bin/sdaftr"
check_service
check_b4_service
[[ $mode == quick ]] || remove_packages
