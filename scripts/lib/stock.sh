# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Debian's own kernel, unpacked and not installed.

# ensure_stock_image: sets STOCK_RELEASE, STOCK_HEADERS and STOCK_IMAGE.
ensure_stock_image() {
	local folder=$CACHE/stock-$SDAFTR_KERNEL
	[[ $SDAFTR_KERNEL != "$NEWEST_KERNEL" || $DEBIAN == trixie ]] ||
		die "Debian's Linux $SDAFTR_KERNEL needs Debian 13: put \`scripts/chroot trixie\` before the command"
	locked "${folder##*/}" download_stock_kernel "$folder"
	STOCK_RELEASE=$(<"$folder/release")
	# shellcheck disable=SC2034 # scripts/vm reads it.
	STOCK_HEADERS=$folder/usr/src/linux-headers-$STOCK_RELEASE STOCK_IMAGE=$folder/boot/vmlinuz-$STOCK_RELEASE
}

# ensure_stock_kernel: also sets KERNEL_BUILD, to the folder in which the module gets its Rust support.
ensure_stock_kernel() {
	local key
	ensure_source_archive
	side_by_side ensure_bindgen ensure_stock_image
	key=$({ echo "$STOCK_RELEASE $SOURCE_VERSION"; /usr/bin/rustc --version; cat "$ROOT/packaging/bundle/prepare"; } | short_hash)
	KERNEL_BUILD=$CACHE/kernel-stock-$key
	locked "${KERNEL_BUILD##*/}" build_rust_support
}

# The suites in which Debian has the kernel of this version.
stock_suites() {
	echo "$DEBIAN $DEBIAN-security"
	[[ $SDAFTR_KERNEL != "$NEWEST_KERNEL" ]] || echo "$NEWEST_KERNEL_SUITE"
}

download_stock_kernel() {
	local folder=$1 known release packages
	[[ ! -s $folder/release ]] || return 0
	rm -rf "$folder"
	# shellcheck disable=SC2046 # It is a list.
	read_suites "$folder" $(stock_suites)
	known=$(apt-cache "${APT[@]}" pkgnames linux-)
	# Headers can come some days before the signed image.
	release=$(sed -En "s/^linux-(headers|image)-(${SDAFTR_KERNEL//./\\.}\.[0-9]+\+deb[0-9]+-amd64)$/\2/p" <<<"$known" |
		sort --version-sort | uniq --repeated | tail -n 1)
	[[ -n $release ]] || die "Debian has no Linux $SDAFTR_KERNEL for amd64"
	# Linux 7.3 has its image in several packages.
	mapfile -t packages < <(grep -xFf - <(echo "$known") <<<"$(printf '%s\n' \
		linux-{base,binary,headers,image,modules}-"$release" "linux-headers-${release%-amd64}-common" "linux-kbuild-${release%-amd64}")")
	unpack_packages "$folder" "${packages[@]}"
	[[ -e $folder/lib ]] || ln -s usr/lib "$folder/lib"
	# Linux 7.3 leaves it to its installation to put the image there.
	[[ -e $folder/boot/vmlinuz-$release ]] || install -D -m 644 "$folder/lib/modules/$release/vmlinuz" "$folder/boot/vmlinuz-$release"
	sed -i "s| /usr/src/| $folder/usr/src/|; s|=/usr/src/|=$folder/usr/src/|" "$folder/usr/src/linux-headers-$release/Makefile"
	long_step "Listing the modules of Linux $release" depmod --basedir "$folder" "$release"
	rm -r "$folder/lists" "$folder"/*.deb
	echo "$release" >"$folder/release"
}

build_rust_support() {
	[[ ! -e $KERNEL_BUILD/.built ]] || return 0
	long_step "Building the Rust support for Linux $STOCK_RELEASE in $KERNEL_BUILD" \
		env "${RUST_TOOLCHAIN[@]}" BUNDLE_FROM="$SOURCE_ARCHIVE" MAKEFLAGS=-j"$(nproc)" \
		"$ROOT/packaging/bundle/prepare" "$STOCK_HEADERS" "$KERNEL_BUILD"
	touch "$KERNEL_BUILD/.built"
}
