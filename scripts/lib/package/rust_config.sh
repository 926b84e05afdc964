# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Turns any kernel configuration into one that can run the module.

readonly NEEDED_OPTIONS=(64BIT MODULES NET INET NETFILTER RUST)

# What can rule out Rust, in the order in which it is given up.
readonly RUST_OBSTACLES=(MODVERSIONS 'RANDSTRUCT_FULL RANDSTRUCT_PERFORMANCE'
	'LTO_CLANG_FULL LTO_CLANG_THIN' DEBUG_INFO_BTF CFI_CLANG KASAN)

edit_config() {
	"$KERNEL_SOURCE/scripts/config" --file "$KERNEL_BUILD/.config" "$@"
}

is_built_in() {
	grep -qx "CONFIG_$1=y" "$KERNEL_BUILD/.config"
}

# configure_with_rust BASE
configure_with_rust() {
	local option
	mkdir -p "$KERNEL_BUILD"
	cp "$1" "$KERNEL_BUILD/.config"
	name_release
	forget_missing_keys
	long_step "Configuring the kernel" turn_on_needed_options
	for option in "${NEEDED_OPTIONS[@]}"; do
		is_built_in "$option" || die "Kconfig refuses CONFIG_$option=y: see $KERNEL_BUILD/.config"
	done
	touch "$KERNEL_BUILD/.configured"
}

# Without MODVERSIONS, only the release keeps a module out of a kernel that it was not built for.
# The time makes it unique, and sorts the newest kernel first in the boot menu.
name_release() {
	edit_config --set-str LOCALVERSION "-rust-$(date --utc +%Y%m%d%H%M%S)" --disable LOCALVERSION_AUTO
}

# A distribution's configuration names key files that only its own builders have.
forget_missing_keys() {
	local option file
	for option in MODULE_SIG_KEY SYSTEM_TRUSTED_KEYS SYSTEM_REVOCATION_KEYS; do
		file=$(edit_config --state "$option")
		[[ $file == pkcs11:* || ($file == /* && -e $file) ]] || edit_config --undefine "$option"
	done
}

turn_on_needed_options() {
	local obstacle option
	grep -q '^CONFIG_IPV6=' "$KERNEL_BUILD/.config" || edit_config --enable IPV6
	for obstacle in "${RUST_OBSTACLES[@]}"; do
		for option in $obstacle; do
			edit_config --disable "$option"
		done
		for option in "${NEEDED_OPTIONS[@]}"; do
			edit_config --enable "$option"
		done
		kernel_make olddefconfig || return
		! is_built_in RUST || return 0
	done
	kernel_make rustavailable
}

# report_lost_options BASE
report_lost_options() {
	local lost=$KERNEL_BUILD/lost-options obstacles
	sed -n 's/^CONFIG_\(.*\)=[ym]$/\1/p' "$1" |
		{ grep -vxFf <(sed -n 's/^CONFIG_\(.*\)=[ym]$/\1/p' "$KERNEL_BUILD/.config") || true; } >"$lost"
	obstacles=$(tr ' ' '\n' <<<"${RUST_OBSTACLES[*]}" | grep -xFf "$lost" | paste -sd ' ' || true)
	[[ -z $obstacles ]] || say "Turned off for Rust: $obstacles"
	[[ ! -s $lost ]] || say "$lost lists the $(wc -l <"$lost") options of the base that are now off"
}
