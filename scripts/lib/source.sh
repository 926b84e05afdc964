# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The kernel's source, from Debian.

readonly DEFAULT_KERNEL=6.12 NEWEST_KERNEL=7.3
readonly NEWEST_KERNEL_SUITE=trixie-backports

export SDAFTR_KERNEL=${SDAFTR_KERNEL:-$DEFAULT_KERNEL}

# ensure_kernel_source: sets KERNEL_SOURCE, and SOURCE_VERSION to the version of its package.
ensure_kernel_source() {
	local package=linux-source-$SDAFTR_KERNEL
	local archive=/usr/src/$package.tar.xz download=$CACHE/$package
	case $SDAFTR_KERNEL in
	"$DEFAULT_KERNEL") SOURCE_VERSION=$(dpkg-query --show --showformat '${Version}' "$package") ;;
	"$NEWEST_KERNEL")
		locked source download_source "$package" "$download"
		SOURCE_VERSION=$(<"$download/version") archive=$download$archive
		;;
	*) die "there is no source for Linux $SDAFTR_KERNEL: choose $DEFAULT_KERNEL or $NEWEST_KERNEL" ;;
	esac
	KERNEL_SOURCE=$CACHE/linux-${SOURCE_VERSION//[^0-9a-z.]/-}
	locked source unpack_source "$archive"
	[[ $SDAFTR_KERNEL != "$DEFAULT_KERNEL" ]] || locked source patch_source "$ROOT/scripts/kernel/uml-xsave.patch"
}

# download_source PACKAGE FOLDER
#
# Apt gets lists of its own, so that the machine never learns of the other suite.
download_source() {
	local package=$1 folder=$2 mirror
	[[ ! -s $folder/version ]] || return 0
	update_package_lists
	# shellcheck disable=SC2016 # Apt expands it.
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
	[[ -n $mirror ]] || die "apt has no Debian mirror from which to get $package"
	rm -rf "$folder" && mkdir -p "$folder/lists/partial"
	echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $NEWEST_KERNEL_SUITE main" \
		>"$folder/sources.list"
	local apt=(apt-get -o "Dir::Etc::SourceList=$folder/sources.list" -o Dir::Etc::SourceParts=/dev/null
		-o "Dir::State::Lists=$folder/lists" -o "Dir::Cache=$folder/lists")
	long_step "Reading the packages of $NEWEST_KERNEL_SUITE" "${apt[@]}" update
	(cd "$folder" && long_step "Downloading $package" "${apt[@]}" download "$package")
	dpkg-deb --extract "$folder/$package"_*.deb "$folder"
	dpkg-deb --field "$folder/$package"_*.deb Version >"$folder/version"
	rm -r "$folder/lists" "$folder/$package"_*.deb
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
