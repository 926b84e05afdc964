# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The kernel's source, from Debian.

readonly DEFAULT_KERNEL=6.12 NEWEST_KERNEL=7.3
readonly NEWEST_KERNEL_SUITE=trixie-backports

export SDAFTR_KERNEL=${SDAFTR_KERNEL:-$DEFAULT_KERNEL}

# ensure_source_archive: sets SOURCE_ARCHIVE, and SOURCE_VERSION to the version of its package.
ensure_source_archive() {
	local package=linux-source-$SDAFTR_KERNEL
	local download=$CACHE/$package
	SOURCE_ARCHIVE=/usr/src/$package.tar.xz
	case $SDAFTR_KERNEL in
	"$DEFAULT_KERNEL") SOURCE_VERSION=$(dpkg-query --show --showformat '${Version}' "$package") ;;
	"$NEWEST_KERNEL")
		locked "$package" download_source "$package" "$download"
		SOURCE_VERSION=$(<"$download/version") SOURCE_ARCHIVE=$download$SOURCE_ARCHIVE
		;;
	*) die "there is no source for Linux $SDAFTR_KERNEL: choose $DEFAULT_KERNEL or $NEWEST_KERNEL" ;;
	esac
}

# ensure_kernel_source: also unpacks the archive, in KERNEL_SOURCE.
ensure_kernel_source() {
	ensure_source_archive
	KERNEL_SOURCE=$CACHE/linux-${SOURCE_VERSION//[^0-9a-z.]/-}
	locked source unpack_source "$SOURCE_ARCHIVE"
	[[ $SDAFTR_KERNEL != "$DEFAULT_KERNEL" ]] || locked source patch_source "$ROOT/scripts/kernel/uml-xsave.patch"
}

# download_source PACKAGE FOLDER
download_source() {
	local package=$1 folder=$2
	[[ ! -s $folder/version ]] || return 0
	rm -rf "$folder"
	read_suites "$folder" "$NEWEST_KERNEL_SUITE"
	unpack_packages "$folder" "$package"
	dpkg-deb --field "$folder/$package"_*.deb Version >"$folder/version"
	rm -r "$folder/lists" "$folder"/*.deb
}

unpack_source() {
	[[ ! -d $KERNEL_SOURCE ]] || return 0
	mkdir -p "$KERNEL_SOURCE.partial"
	long_step "Unpacking ${1##*/}" tar -xvf "$1" -C "$KERNEL_SOURCE.partial" --strip-components 1
	mv "$KERNEL_SOURCE.partial" "$KERNEL_SOURCE"
}

# patch_source PATCH: mends User-Mode Linux, and has the kernels that lack the patch built again.
patch_source() {
	local stamp=$KERNEL_SOURCE/.${1##*/}
	[[ ! -e $stamp ]] || return 0
	patch --silent --directory "$KERNEL_SOURCE" --strip 1 --input "$1"
	rm -f "$CACHE"/kernel-{native,kasan}-*/.built
	touch "$stamp"
}
