# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Installs what the scripts need and the machine lacks.

readonly BINDGEN_VERSION=0.71.1
readonly PYTHON_TOOLS=(virtme-ng==1.42 ruff==0.17.8 mypy==2.5.0)

readonly COMMON_PACKAGES=(
	# Building the kernel
	"linux-source-$DEFAULT_KERNEL" bc bison build-essential ca-certificates clang-19 cpio flex kmod
	libclang-19-dev libelf-dev libssl-dev lld-19 llvm-19 patch rsync xz-utils zstd
	# Booting it
	busybox-static file python3-venv qemu-system-x86 udev
	# The demo and the tests
	curl ethtool iproute2 iputils-ping iputils-tracepath nftables procps python3-jsonschema
	python3-yaml shellcheck tcpdump traceroute tzdata
)

# Servers that the selftests start in their own namespaces. Installing them would start them on
# this machine too, so they are only unpacked.
PEER_PACKAGES=(
	bird2 coturn dnsmasq-base freeradius freeradius-common freeradius-utils frr gstreamer1.0-plugins-good
	gstreamer1.0-tools kea-common kea-dhcp4-server kea-dhcp6-server miniupnpc miniupnpd-nftables
	natpmpc ppp pptp-linux pptpd prometheus tshark vsftpd
)
grep -q bookworm /etc/os-release || PEER_PACKAGES+=(promtool)
readonly PEER_PACKAGES
export PEERS=$CACHE/peers

# The distribution's compiler, cargo and Python come before any that a user has installed.
export PATH=$CACHE/venv/bin:/usr/sbin:/usr/bin:/sbin:/bin:$PATH

ensure_packages() {
	locked packages install_debian_packages
	locked peers unpack_peers
	locked bindgen install_bindgen
	locked venv install_python_tools
}

rust_packages() {
	local release
	release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
	case $release in
	bookworm) echo cargo-web rustc-web rust-web-clippy rust-web-src rustfmt-web ;;
	trixie) echo cargo rustc rust-clippy rust-src rustfmt ;;
	*) die "this script needs Debian 12 or 13. On other systems, follow docs/installing.md" ;;
	esac
}

install_debian_packages() {
	local rust
	rust=$(rust_packages)
	# shellcheck disable=SC2086 # It is a list.
	install_missing "${COMMON_PACKAGES[@]}" $rust
}

install_missing() {
	local missing
	mapfile -t missing < <(printf '%s\n' "$@" | grep -vxFf <(installed_packages))
	((${#missing[@]} > 0)) || return 0

	say "These Debian packages are missing, and will be installed: ${missing[*]}"
	update_package_lists
	apt_get install "${missing[@]}"
}

apt_get() {
	local as_root=()
	if ((EUID != 0)); then
		command -v sudo >/dev/null || die "sudo is not installed: install those packages as root"
		sudo --validate || die "sudo refused: install those packages as root"
		as_root=(sudo)
	fi
	long_step "Running apt-get $1" "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
		apt-get --yes --no-install-recommends "$@"
}

update_package_lists() {
	# One unreachable third-party source must not stop us. A missing package fails later.
	[[ -n ${lists_are_fresh:-} ]] || (apt_get update) || true
	lists_are_fresh=true
}

unpack_peers() {
	local stamp=$PEERS/unpacked libraries package
	[[ $(cat "$stamp" 2>/dev/null) != "${PEER_PACKAGES[*]}" ]] || return 0
	say "These Debian packages will be unpacked in $PEERS, and their libraries installed: ${PEER_PACKAGES[*]}"
	rm -rf "$PEERS" && mkdir -p "$PEERS"
	update_package_lists
	(cd "$PEERS" && long_step "Downloading them" apt-get download "${PEER_PACKAGES[@]}")
	for package in "$PEERS"/*.deb; do
		dpkg-deb --extract "$package" "$PEERS"
		libraries=$(dpkg-deb --field "$package" Depends | tr , '\n' | { grep -E '^ *lib' || true; } | sed '/libjs-/d' | paste -sd,)
		[[ -z $libraries ]] || apt_get satisfy "$libraries"
	done
	chmod -R ug-s "$PEERS"
	echo "${PEER_PACKAGES[*]}" >"$stamp"
}

installed_packages() {
	dpkg-query --show --showformat '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p'
}

install_bindgen() {
	[[ $("$CACHE/tools/bin/bindgen" --version 2>/dev/null) != "bindgen $BINDGEN_VERSION" ]] || return 0
	long_step "Building bindgen $BINDGEN_VERSION in $CACHE/tools" \
		cargo install --locked --root "$CACHE/tools" --version "$BINDGEN_VERSION" bindgen-cli
}

install_python_tools() {
	local stamp=$CACHE/venv/installed
	[[ $(cat "$stamp" 2>/dev/null) != "${PYTHON_TOOLS[*]}" ]] || return 0
	long_step "Making a Python environment in $CACHE/venv" /usr/bin/python3 -m venv --clear "$CACHE/venv"
	long_step "Installing ${PYTHON_TOOLS[*]} there" "$CACHE/venv/bin/pip" install "${PYTHON_TOOLS[@]}"
	echo "${PYTHON_TOOLS[*]}" >"$stamp"
}
