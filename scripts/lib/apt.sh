# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash disable=SC2034 # The other scripts read these variables.
# Installs and downloads Debian's packages.

DEBIAN=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
readonly DEBIAN DEBIAN_KEYS=/usr/share/keyrings/debian-archive-keyring.gpg

# install_missing PACKAGE...
install_missing() {
	locked packages install_missing_alone "$@"
}

install_missing_alone() {
	local missing
	mapfile -t missing < <(printf '%s\n' "$@" | grep -vxFf <(installed_packages))
	((${#missing[@]} > 0)) || return 0

	say "These Debian packages are missing, and will be installed: ${missing[*]}"
	update_package_lists
	apt_get install "${missing[@]}"
}

installed_packages() {
	dpkg-query --show --showformat '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p'
}

apt_get() {
	need_root "install those packages"
	long_step "Running apt-get $1" as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get --yes --no-install-recommends "$@"
}

update_package_lists() {
	# One unreachable third-party source must not stop us. A missing package fails later.
	[[ -n ${lists_are_fresh:-} ]] || (apt_get update) || true
	lists_are_fresh=true
}

# debian_sources SUITE...: the lines of a sources.list, with this machine's mirrors.
debian_sources() {
	local suite label mirror
	for suite; do
		label=Debian
		[[ $suite != *-security ]] || label=Debian-Security
		mirror=$(mirror_of $label)
		[[ -n $mirror ]] || { locked packages update_package_lists && mirror=$(mirror_of $label); }
		[[ -n $mirror ]] || die "apt has no $label mirror from which to get $suite"
		echo "deb [signed-by=$DEBIAN_KEYS] $mirror $suite main"
	done
}

mirror_of() {
	# shellcheck disable=SC2016 # Apt expands it.
	apt-get indextargets --format '$(REPO_URI)' "Label: $1" | sed -n 1p
}

# read_suites FOLDER SUITE...: sets APT to the options for an apt that knows only these suites.
#
# It keeps its lists in the folder, so that the machine never learns of them.
read_suites() {
	local lists=$1/lists
	mkdir -p "$lists/state/partial"
	debian_sources "${@:2}" >"$lists/sources.list"
	APT=(-o "Dir::Etc::SourceList=$lists/sources.list" -o Dir::Etc::SourceParts=/dev/null
		-o "Dir::State::Lists=$lists/state" -o "Dir::Cache=$lists" -o Dir::State::status=/dev/null)
	long_step "Reading the packages of ${*:2}" apt-get "${APT[@]}" update --error-on=any
}

# unpack_packages FOLDER PACKAGE...: downloads them with the options in APT. The files stay in the folder.
unpack_packages() {
	local folder=$1 package
	mkdir -p "$folder"
	(cd "$folder" && long_step "Downloading ${*:2}" apt-get "${APT[@]}" download "${@:2}") || return
	for package in "$folder"/*.deb; do
		dpkg-deb --extract "$package" "$folder" || return
	done
}

# install_libraries FILE.deb...: those that the packages depend on.
install_libraries() {
	local package libraries
	libraries=$(for package; do dpkg-deb --field "$package" Depends; done |
		tr , '\n' | sed -n '/libjs-/d; s/^ *\(lib.*\)/\1/p' | sort -u | paste -sd,)
	locked packages apt_get satisfy "$libraries"
}
