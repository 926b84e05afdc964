# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# A fresh Debian router in a chroot, on which our packages are installed as a user would.

# shellcheck source=scripts/lib/chroot.sh
source "$ROOT/scripts/lib/chroot.sh"

# ensure_router: sets ROUTER to its root, and PACKAGES to the folder of the packages.
ensure_router() {
	ensure_stock_image
	PACKAGES=$CARGO_TARGET_DIR/packages-$STOCK_RELEASE
	ROUTER=$CACHE/router-$(short_hash <<<"$PACKAGES")
	locked "${ROUTER##*/}" install_router
}

install_router() {
	local sources install
	sources=$(fingerprint Cargo.{lock,toml} Kbuild Makefile {CHANGELOG,CONTRIBUTING,README}.md docs examples module packaging userspace scripts/package)
	[[ ! -d $ROUTER || $(cat "$PACKAGES/installed" 2>/dev/null) != "$sources" ]] || return 0
	rm -rf "$PACKAGES"
	side_by_side install_debian_router make_packages
	install=$(grep '^apt install ' "$ROOT/docs/getting-started.md")
	long_step "Running $install on the router" on_router bash -c "cd /src/packages && $install --yes"
	echo "$sources" >"$PACKAGES/installed"
}

make_packages() {
	"$ROOT/scripts/package" --output "$PACKAGES" --kernel "$STOCK_RELEASE" >/dev/null
}

# The usual initramfs would take a minute, and the VM makes its own.
install_debian_router() {
	local suites=()
	[[ $SDAFTR_KERNEL == "$DEFAULT_KERNEL" ]] || suites=("$NEWEST_KERNEL_SUITE")
	make_chroot "$ROUTER" "$DEBIAN" "${suites[@]}"
	long_step "Installing Linux $STOCK_RELEASE there" \
		in_chroot "$ROUTER" -- apt-get install --yes --no-install-recommends "${suites[@]/#/--target-release=}" \
		tiny-initramfs "linux-image-$STOCK_RELEASE"
}

on_router() {
	need_root "run this script"
	in_chroot "$ROUTER" "$ROOT" /src/sdaftr "$PACKAGES" /src/packages -- "$@"
}
