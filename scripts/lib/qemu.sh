# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The QEMU of bookworm-backports, for Debian 12 without KVM.
#
# That QEMU starts a guest's programs about twice as fast as Debian 12's own, 7.2. And 7.2 can run a stale
# breakpoint after another CPU has patched a jump, which kills a kernel that patches jumps, as Debian's does.

# The newer QEMU remarks on the older one's plug-ins for displays, which it does not need.
# shellcheck disable=SC2034 # scripts/vm reads it.
readonly QEMU_REMARKS='failed to initialize module: |^Only modules from the same build'

can_use_kvm() {
	# Without these flags, a /dev/kvm makes QEMU hang.
	[[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo
}

needs_newer_qemu() {
	[[ $DEBIAN == bookworm ]] && ! can_use_kvm
}

ensure_newer_qemu() {
	! needs_newer_qemu || (locked qemu unpack_qemu) ||
		say "Without a newer QEMU, the guest's CPUs take turns on one thread"
}

# Adds to the caller's `options` for virtme-ng, and to those in `qemu`.
choose_qemu() {
	if [[ -e $CACHE/qemu/unpacked ]]; then
		options+=(--qemu "$CACHE/qemu/usr/bin/qemu-system-x86_64")
		qemu+=" -L $CACHE/qemu/usr/share/seabios"
		export QEMU_MODULE_DIR=$CACHE/qemu/usr/lib/x86_64-linux-gnu/qemu
	elif needs_newer_qemu; then
		qemu+=' -accel tcg,thread=single'
	fi
}

unpack_qemu() {
	local folder=$CACHE/qemu
	[[ ! -e $folder/unpacked ]] || return 0
	rm -rf "$folder"
	read_suites "$folder" bookworm-backports
	unpack_packages "$folder" qemu-system-{common,data,x86} seabios || return
	install_libraries "$folder"/*.deb
	rm -r "$folder/lists" "$folder"/*.deb
	touch "$folder/unpacked"
}
