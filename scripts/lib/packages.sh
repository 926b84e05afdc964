# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash disable=SC2034 # The other scripts read these variables.
# What the scripts need of the machine.

readonly BINDGEN_VERSION=0.71.1
readonly PYTHON_TOOLS=(virtme-ng==1.42) PYTHON_LINTERS=(ruff==0.17.8 mypy==2.5.0)

readonly BUILD_PACKAGES=(
	"linux-source-$DEFAULT_KERNEL" build-essential ca-certificates kmod libclang1-19 libelf-dev libssl-dev
	pahole pkgconf rsync xz-utils
)
readonly VM_PACKAGES=(busybox-static cpio file mount python3-venv qemu-system-x86 udev zstd)
readonly DEMO_PACKAGES=(curl iproute2 iputils-ping nftables procps tcpdump)
readonly KERNEL_PACKAGES=(bc bison clang-19 flex lld-19 llvm-19 patch)
readonly TEST_PACKAGES=(
	chromium chromium-driver ethtool fonts-dejavu-core iputils-tracepath python3-jsonschema python3-yaml traceroute
	tzdata
)
readonly PYTHON_PEERS=(schemathesis==4.32.5)

# Servers that the selftests start in their own namespaces. Installing them would start them on
# this machine too, so they are only unpacked.
PEER_PACKAGES=(
	bird2 coturn dnsmasq-base freeradius freeradius-common freeradius-utils frr gstreamer1.0-plugins-good
	gstreamer1.0-tools isc-dhcp-relay kea-common kea-dhcp4-server kea-dhcp6-server keepalived miniupnpc
	miniupnpd-nftables natpmpc ppp pptp-linux pptpd prometheus rsyslog tshark vsftpd
)
case $DEBIAN in
bookworm) PEER_PACKAGES+=(postgresql-15 postgresql-client-15) ;;
*) PEER_PACKAGES+=(postgresql-17 postgresql-client-17 promtool) ;;
esac
readonly PEER_PACKAGES
export PEERS=$CACHE/peers

# Debian 12's own Rust is too old, and so is its bindgen.
case $DEBIAN in
bookworm)
	RUST_PACKAGES=(cargo-web rustc-web rust-web-src) RUST_LINTERS=(rust-web-clippy rustfmt-web)
	BINDGEN_PROGRAM=$CACHE/tools/bin/bindgen
	;;
trixie)
	RUST_PACKAGES=(bindgen cargo rustc rust-src) RUST_LINTERS=(rust-clippy rustfmt)
	BINDGEN_PROGRAM=/usr/bin/bindgen
	;;
*) RUST_PACKAGES=() RUST_LINTERS=() BINDGEN_PROGRAM=bindgen ;;
esac

# The distribution's compiler, cargo and Python come before any that a user has installed.
export PATH=$CACHE/venv/bin:/usr/sbin:/usr/bin:/sbin:/bin:$PATH

ensure_packages() {
	((${#RUST_PACKAGES[@]} > 0)) || die "this script needs Debian 12 or 13. On other systems, follow docs/installing.md"
	install_missing "${BUILD_PACKAGES[@]}" "${RUST_PACKAGES[@]}" "${VM_PACKAGES[@]}" "${DEMO_PACKAGES[@]}"
}

ensure_peers() {
	install_missing "${TEST_PACKAGES[@]}"
	locked peers unpack_peers
	ensure_python_tools "${PYTHON_PEERS[@]}"
	ln -sf "$CACHE/venv/bin/schemathesis" "$PEERS/usr/bin"
	# Debian 13's keepalived needs this file in the real /etc, or else beside the program.
	local options=$PEERS/etc/keepalived/keepalived.config-opts
	[[ ! -e $options ]] || ln -sf "$options" "$PEERS/usr/sbin"
}

ensure_linters() {
	install_missing llvm-19 shellcheck "${RUST_LINTERS[@]}"
	ensure_python_tools "${PYTHON_LINTERS[@]}"
}

ensure_bindgen() {
	[[ $BINDGEN_PROGRAM != "$CACHE"/* ]] || locked bindgen build_bindgen
}

# ensure_python_tools NAME==VERSION...
ensure_python_tools() {
	locked venv install_python_tools "$@"
}

unpack_peers() {
	local stamp=$PEERS/unpacked APT=()
	[[ $(cat "$stamp" 2>/dev/null) != "${PEER_PACKAGES[*]}" ]] || return 0
	say "The tests' peers will be unpacked in $PEERS, and their libraries installed"
	rm -rf "$PEERS"
	locked packages update_package_lists
	unpack_packages "$PEERS" "${PEER_PACKAGES[@]}"
	install_libraries "$PEERS"/*.deb
	# Debian 12's nfdump does not know port blocks in IPFIX. Debian 13's needs its own C library.
	read_suites "$PEERS/nfdump" trixie
	unpack_packages "$PEERS/nfdump" nfdump libc6
	rm -r "$PEERS/nfdump/lists"
	chmod -R ug-s "$PEERS"
	echo "${PEER_PACKAGES[*]}" >"$stamp"
}

# The features that are left out only log and pretty-print.
build_bindgen() {
	[[ $("$BINDGEN_PROGRAM" --version 2>/dev/null) != "bindgen $BINDGEN_VERSION" ]] || return 0
	long_step "Building bindgen $BINDGEN_VERSION in $CACHE/tools" \
		env --unset CARGO_TARGET_DIR CARGO_PROFILE_RELEASE_OPT_LEVEL=1 CARGO_PROFILE_RELEASE_STRIP=true \
		cargo install --locked --root "$CACHE/tools" --version "$BINDGEN_VERSION" \
		--no-default-features --features runtime bindgen-cli
}

install_python_tools() {
	local stamp=$CACHE/venv/installed missing
	[[ -e $stamp ]] || long_step "Making a Python environment in $CACHE/venv" /usr/bin/python3 -m venv --clear "$CACHE/venv"
	touch "$stamp"
	mapfile -t missing < <(printf '%s\n' "$@" | grep -vxFf <(tr ' ' '\n' <"$stamp"))
	((${#missing[@]} > 0)) || return 0
	long_step "Installing ${missing[*]} in $CACHE/venv" "$CACHE/venv/bin/pip" install "${missing[@]}"
	echo "${missing[*]}" >>"$stamp"
}
