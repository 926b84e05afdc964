# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fresh installations of Debian, each in a folder.

# make_chroot FOLDER RELEASE [SUITE]...: its apt knows the release, its updates, and the further suites.
make_chroot() {
	local folder=$1 release=$2 sources
	install_missing debian-archive-keyring mmdebstrap
	need_root "run this script"
	sources=$(debian_sources "$release" "$release-security" "${@:3}")
	mapfile -t sources <<<"$sources"
	remove_chroot "$folder"
	long_step "Installing Debian $release in $folder" as_root unshare --mount mmdebstrap --mode=root --variant=apt \
		--skip=cleanup/apt/lists --dpkgopt=force-unsafe-io --aptopt='Acquire::Languages "none"' \
		"$release" "$folder" "${sources[@]}"
	# No package starts a service there.
	as_root install /dev/stdin "$folder/usr/sbin/policy-rc.d" <<<$'#!/bin/sh\nexit 101'
}

remove_chroot() {
	as_root rm -rf --one-file-system "$1"
}

# in_chroot FOLDER [SOURCE TARGET]... -- COMMAND...: runs it as root, with the sources mounted there.
#
# The mounts and the processes end with the command, since it has namespaces of its own.
in_chroot() {
	local kept
	# sudo would drop these.
	mapfile -t kept < <(env | grep -iE '^(SDAFTR_[A-Z_]*|(https?|no)_proxy)=')
	# shellcheck disable=SC2016 # The inner shell expands these.
	as_root env "${kept[@]}" unshare --mount --pid --kill-child bash -euc '
		folder=$1 && shift
		mount --bind "$folder" "$folder"
		mount -t proc proc "$folder/proc"
		mount --rbind /dev "$folder/dev"
		mount --rbind /sys "$folder/sys"
		cp /etc/{hosts,resolv.conf} "$folder/etc"
		while [[ $1 != -- ]]; do
			mkdir -p "$1" "$folder$2" && mount --bind "$1" "$folder$2" && shift 2
		done
		shift
		exec chroot "$folder" env --unset SDAFTR_CACHE --unset XDG_CACHE_HOME --unset CARGO_TARGET_DIR \
			--unset CARGO_HOME --unset LIBCLANG_PATH --unset TMPDIR HOME=/root PATH=/usr/sbin:/usr/bin:/sbin:/bin \
			LC_ALL=C.UTF-8 DEBIAN_FRONTEND=noninteractive "$@"' in_chroot "$@"
}
