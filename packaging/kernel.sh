# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What the scripts that build the module ask of the kernel's build folder, which is in $kernel.

kernel=${1:?give the build folder of a kernel}

# refuse CAUSE REMEDY
refuse() {
	printf 'sdaftr: %s\n' "$@" "See docs/installing.md, or /usr/share/doc/sdaftr/installing.md." >&2
	exit 1
}

setting() {
	sed -n "s/^CONFIG_$1=//p" "$kernel/include/config/auto.conf" | tr -d '"'
}

is_set() {
	[[ -n $(setting "$1") ]]
}

# The folder with the kernel's top Makefile and its headers. Elsewhere, a stub includes that Makefile.
common_headers() {
	local stub
	stub=$(head -n 5 "$kernel/Makefile" | sed -n 's|^include \(.*\)/Makefile$|\1|p')
	(cd "$kernel" && cd "${stub:-.}" && pwd -P)
}

# series MAKEFILE: such as 6.12.
series() {
	sed -En 's/^(VERSION|PATCHLEVEL) = //p' "$1" | paste -sd.
}

# is_at_least VERSION OLDEST
is_at_least() {
	printf '%s\n' "$2" "$1" | sort --version-sort --check=quiet
}

# version_of PROGRAM: such as 1.85.1, or nothing if it does not run.
version_of() {
	{ "$1" --version 2>/dev/null || true; } | awk 'NR == 1 { print $2 }'
}
