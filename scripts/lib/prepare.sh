# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What the scripts source.

# shellcheck source=scripts/lib/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/lib/apt.sh
source "$ROOT/scripts/lib/apt.sh"
# shellcheck source=scripts/lib/source.sh
source "$ROOT/scripts/lib/source.sh"
# shellcheck source=scripts/lib/packages.sh
source "$ROOT/scripts/lib/packages.sh"
# shellcheck source=scripts/lib/kernel.sh
source "$ROOT/scripts/lib/kernel.sh"
# shellcheck source=scripts/lib/stock.sh
source "$ROOT/scripts/lib/stock.sh"
# shellcheck source=scripts/lib/qemu.sh
source "$ROOT/scripts/lib/qemu.sh"
# shellcheck source=scripts/lib/build.sh
source "$ROOT/scripts/lib/build.sh"

# prepare FLAVOUR [bare]: installs and builds everything that a boot of this kernel needs.
# A bare boot lacks what only the tests use.
prepare() {
	local flavour=$1 scope=${2:-tests}
	ensure_packages
	side_by_side prepare_machine prepare_tools prepare_modules
	[[ $scope == bare ]] || ensure_kernel_source
}

prepare_machine() {
	is_user_mode "$flavour" || ensure_python_tools "${PYTHON_TOOLS[@]}"
	is_user_mode "$flavour" || ensure_newer_qemu
	[[ $scope == bare ]] || ensure_peers
}

prepare_tools() {
	build_tools
	[[ $scope == bare ]] || { build_pcp_client && build_portal; }
}

prepare_modules() {
	ensure_kernel "$flavour"
	if [[ -n ${GIVEN_MODULE:-} ]]; then MODULE=$GIVEN_MODULE; else build_module; fi
	[[ $scope == bare ]] || build_nic
}
