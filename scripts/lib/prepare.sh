# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What the scripts source.

# shellcheck source=scripts/lib/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# shellcheck source=scripts/lib/kernel.sh
source "$ROOT/scripts/lib/kernel.sh"
# shellcheck source=scripts/lib/packages.sh
source "$ROOT/scripts/lib/packages.sh"
# shellcheck source=scripts/lib/build.sh
source "$ROOT/scripts/lib/build.sh"

# prepare plain|debug|native|kasan: installs and builds everything that a boot needs.
prepare() {
	ensure_packages
	ensure_kernel "$1"
	locked_build build_module
	locked_build build_nic
	locked_build build_tools
}

# locked_build FUNCTION: keeps two scripts from building in one checkout at once.
locked_build() {
	locked "build-$(short_hash <<<"$ROOT")" "$1"
}
