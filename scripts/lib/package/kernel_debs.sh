# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Makes Debian packages of the kernel that is built in KERNEL_BUILD.

# package_kernel FOLDER
package_kernel() {
	local output release
	output=$(realpath "$1")
	release=$(<"$KERNEL_BUILD/include/config/kernel.release")
	long_step "Packaging Linux $release" make_kernel_debs "$release" "$output"
	ls "$output"/linux-{image,headers}-"$release"_*.deb
}

# The steps of `make bindeb-pkg`, which offers no way to add files, and would also make a
# linux-libc-dev that replaces the distribution's.
make_kernel_debs() (
	local release=$1 output=$2
	local image=linux-image-$release headers=linux-headers-$release
	export DEBFULLNAME=${DEBFULLNAME:-The sdaftr developers} DEBEMAIL=${DEBEMAIL:-sdaftr@example.invalid}
	export KDEB_PKGVERSION KDEB_CHANGELOG_DIST=unstable DEB_RULES_REQUIRES_ROOT=no
	KDEB_PKGVERSION=$SOURCE_VERSION
	umask 022
	cd "$KERNEL_BUILD" &&
		run_packaging_script mkdebian &&
		run_packaging_script "builddeb $image" &&
		run_packaging_script "builddeb $headers" &&
		add_rust_support "debian/$headers" "/usr/src/$headers" &&
		dh_installdocs -p"$image" -p"$headers" &&
		dh_fixperms -p"$image" -p"$headers" &&
		dh_gencontrol -p"$image" -- -DDepends=kmod -DRecommends='initramfs-tools | linux-initramfs-tool' &&
		dh_gencontrol -p"$headers" -- -DDepends="$(toolchain_dependencies)" &&
		dh_md5sums -p"$image" -p"$headers" &&
		dh_builddeb -p"$image" -p"$headers" --destdir "$output" -- -Zzstd &&
		rm -r debian
)

run_packaging_script() {
	kernel_make run-command KBUILD_RUN_COMMAND="+$KERNEL_SOURCE/scripts/package/$1"
}

# add_rust_support PACKAGE-ROOT HEADERS
#
# bindgen comes along because Debian 12's is too old. packaging/toolchain reads the list of tools.
add_rust_support() {
	local tree=$1$2
	install -D -m 644 -t "$tree/rust" rust/*.rmeta rust/*.so &&
		install -m 644 .config "$tree" &&
		install "$BINDGEN_PROGRAM" "$tree/rust" &&
		{
			printf '%s\n' "${KERNEL_TOOLCHAIN[@]}" | grep -E '^(LLVM|RUSTC)='
			echo "BINDGEN=rust/bindgen"
			echo "LIBCLANG_PATH=$LIBCLANG_PATH"
		} >"$tree/rust/toolchain" &&
		add_dkms_hook "$1" "${2#*/linux-headers-}"
}

# As Debian's headers do, so that DKMS builds whichever package is installed last.
add_dkms_hook() {
	install -D /dev/stdin "$1/DEBIAN/postinst" <<END
#!/bin/sh
set -e
if [ "\$1" = configure ] && [ -d /etc/kernel/header_postinst.d ]; then
	run-parts --report --exit-on-error --arg=$2 /etc/kernel/header_postinst.d
fi
END
}

# Only the same release of rustc can read the metadata.
toolchain_dependencies() {
	local package version
	package=$(dpkg-query --search /usr/bin/rustc | cut -d: -f1)
	version=$(/usr/bin/rustc --version | cut -d' ' -f2)
	echo "$package (>= $version), $package (<< $version.1), clang-19, libclang1-19, lld-19, llvm-19, libelf1, libssl3, make"
}
