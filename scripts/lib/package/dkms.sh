#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# dkms.sh RELEASE CHECK...: the part of scripts/test-packages that runs on the router, whose kernel
# has that release.
set -euo pipefail

release=$1
# shellcheck source=scripts/lib/package/expect.sh
source "$(dirname "$0")/expect.sh"

linux=$(cut -d. -f1,2 <<<"$release")
source=$(echo /usr/src/sdaftr-*)
readonly SPOILT=/usr/src/spoilt OLD=6.1.0-old

build_warnings() {
	echo "[$(grep -i warning: /var/lib/dkms/sdaftr/*/"$1"/*/log/make.log)]"
}

# has_module RELEASE WHEN
has_module() {
	expect "DKMS built the module $2" ': installed' dkms status sdaftr -k "$1"
	expect "without a warning" '^\[\]$' build_warnings "$1"
}

dead_links() {
	local file dead=()
	while read -r file; do
		[[ -e /usr/share/doc/sdaftr/$file ]] || dead+=("$file")
	done < <(grep -ohP '\]\(\K[^)#:]+(?=[)#])' /usr/share/doc/sdaftr/*.md)
	echo "[${dead[*]}]"
}

installed() {
	expect "the installed manual has no dead link" '^\[\]$' dead_links
	has_module "$release" "for Linux $release"
	expect "and signed it for Secure Boot" 'DKMS module signing key' modinfo -k "$release" --field signer sdaftr
}

# spoil OPTION...: copies the headers, with these lines in their configuration.
spoil() {
	rm -rf $SPOILT && cp -al "/usr/src/linux-headers-$release" $SPOILT
	sed -i -e '/^CONFIG_RUST/d' -e "\$a $(printf 'CONFIG_%s\\n' "$@")" $SPOILT/include/config/auto.conf
}

# refused NAME CAUSE [VARIABLE=VALUE]...
refused() {
	expect_status 2 "make refuses $1" "$2" make -C "$source" KDIR=$SPOILT BUNDLE_TREE=/tmp/bundle "${@:3}"
}

make_source_of_another_series() {
	mkdir -p /tmp/linux/{drivers/android,drivers/base,init,rust,scripts}
	touch /tmp/linux/{drivers/base/base.h,init/Kconfig}
	printf 'VERSION = 6\nPATCHLEVEL = 13\n' >/tmp/linux/Makefile
}

refusals() {
	local option
	for option in RANDSTRUCT CFI_CLANG KASAN; do
		spoil $option=y
		refused "a kernel with $option and without Rust" "CONFIG_$option"
	done
	spoil HZ=250
	refused "a missing compiler" 'needs rustc 1.* or later' RUSTC=/nonesuch
	refused "a missing bindgen" 'needs bindgen .* not installed' BINDGEN=/nonesuch
	make_source_of_another_series
	refused "the source of another series" "source of Linux 6.13, but .* is Linux $linux" BUNDLE_FROM=/tmp/linux
	rm $SPOILT/Module.symvers
	refused "headers without the kernel's symbols" 'Module.symvers is missing'
	rm -r /tmp/{bundle,linux}
}

# Ubuntu's headers have the metadata, and its compilers have their version in their name.
choice_of_compiler() {
	spoil RUST=y 'RUSTC_VERSION_TEXT=rustc 1.91.9 (test)'
	mkdir $SPOILT/rust && touch $SPOILT/rust/lib{kernel.rmeta,macros.so}
	expect "metadata without its compiler is not used" '^BUNDLE_FROM=.' "$source/packaging/toolchain" $SPOILT
	install /dev/stdin /usr/bin/rustc-1.91 <<<$'#!/bin/sh\necho "rustc 1.91.9 (test)"'
	expect "a versioned compiler is found" '^RUSTC=/usr/bin/rustc-1.91$' "$source/packaging/toolchain" $SPOILT
	expect "and then the metadata is used" '^BUNDLE_FROM=$' "$source/packaging/toolchain" $SPOILT
	rm /usr/bin/rustc-1.91
}

older_kernel() {
	spoil HZ=250
	rm $SPOILT/Makefile && printf 'VERSION = 6\nPATCHLEVEL = 1\n' >$SPOILT/Makefile
	mkdir -p /lib/modules/$OLD && ln -sfn $SPOILT /lib/modules/$OLD/build
	expect "a kernel that is too old still installs, and DKMS says why it has no module" 'needs 6.12 or later' \
		/etc/kernel/postinst.d/dkms $OLD
	rm -r /lib/modules/$OLD $SPOILT
}

quietly() {
	"$@" >/tmp/log 2>&1 || { tail -n 40 /tmp/log && return 1; }
}

# The oldest point release that Debian still has, or else another flavour of this one.
kernel_update() {
	other=$(apt-cache pkgnames "linux-headers-$linux." | sed -En 's/^linux-headers-(.*deb[0-9]+-amd64)$/\1/p' |
		grep -vxF "$release" | sort --version-sort | head -n 1) || other=${release%-amd64}-cloud-amd64
	quietly apt-get install --yes "linux-headers-$other"
	[[ -e /boot/vmlinuz-$other ]] || quietly /etc/kernel/postinst.d/dkms "$other"
	has_module "$other" "when $other came, from the source of $(dpkg-query -Wf '${Version}' "linux-source-$linux")"
}

# After kernel_update. Nothing that make has built for one kernel may stay in the other's module.
make_for_two_kernels() {
	local kernel
	cp -r "$source" /tmp/checkout
	for kernel in "$release" "$other"; do
		quietly make -C /tmp/checkout -j"$(nproc)" KDIR="/lib/modules/$kernel/build"
		expect "make builds for $kernel in a checkout" "^${kernel//+/.} " modinfo --field vermagic /tmp/checkout/sdaftr.ko
	done
	rm -r /tmp/checkout
}

rebuild() {
	quietly dkms remove "sdaftr/${source##*-}" -k "$release"
	quietly dkms install "sdaftr/${source##*-}" -k "$release"
}

older_source() {
	local oldest
	oldest=$(apt-cache madison "linux-source-$linux" | awk '{ print $3 }' | sort --version-sort | head -n 1)
	quietly apt-get install --yes --allow-downgrades "linux-source-$linux=$oldest"
	rebuild
	has_module "$release" "from the source of $oldest"
}

missing_source() {
	quietly dpkg --purge "linux-source-$linux"
	rebuild
	has_module "$release" "from a source that it downloaded"
}

custom_kernel() {
	local custom
	custom=$(basename /src/packages/custom/linux-image-*.deb | sed 's/^linux-image-//; s/_.*//')
	quietly apt-get install --yes /src/packages/custom/*.deb
	has_module "$custom" "for a kernel from scripts/package-kernel"
	expect "with that kernel's own Rust support" '^BUNDLE_FROM=$' "$source/packaging/toolchain" "/lib/modules/$custom/build"
}

removal() {
	quietly dpkg --purge sdaftr sdaftr-dkms
	expect_status 1 "purging removes the module" 'not found' modinfo -k "$release" sdaftr
}

for check in "${@:2}"; do
	"$check"
done
