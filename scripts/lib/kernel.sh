# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The test kernel, built once for each source, compiler and configuration.

readonly LLVM_TOOLS=/usr/lib/llvm-19/bin

# The module must be built by the rustc that built the kernel, so neither uses rustup's.
readonly RUST_TOOLCHAIN=(
	RUSTC=/usr/bin/rustc
	HOSTRUSTC=/usr/bin/rustc
	CLIPPY_DRIVER=/usr/bin/clippy-driver
	"BINDGEN=$BINDGEN_PROGRAM"
)
readonly KERNEL_TOOLCHAIN=("LLVM=$LLVM_TOOLS/" "${RUST_TOOLCHAIN[@]}")
export LIBCLANG_PATH=/usr/lib/llvm-19/lib

# ensure_kernel plain|debug|native|kasan|stock: sets KERNEL_BUILD and the options for make.
ensure_kernel() {
	local fragments
	if [[ $1 == stock ]]; then
		KERNEL_OPTIONS=("${RUST_TOOLCHAIN[@]}") MODULE_OPTIONS=()
		ensure_stock_kernel
	else
		choose_kernel "$1"
		locked "${KERNEL_BUILD##*/}" build_kernel "${fragments[@]}"
	fi
}

# choose_kernel FLAVOUR: also sets the caller's `fragments`, to the files of its configuration.
choose_kernel() {
	local flavour=$1
	fragments=("$ROOT/selftests/config" "$ROOT/scripts/kernel/base.config")
	KERNEL_OPTIONS=("${KERNEL_TOOLCHAIN[@]}") MODULE_OPTIONS=() KERNEL_IMAGE=bzImage
	case $flavour in
	plain) fragments+=("$ROOT/scripts/kernel/qemu.config") ;;
	debug) fragments+=("$ROOT"/scripts/kernel/{qemu,kasan,debug}.config) ;;
	native | kasan)
		fragments+=("$ROOT/scripts/kernel/uml.config")
		[[ $flavour == native ]] || fragments+=("$ROOT/scripts/kernel/kasan.config")
		KERNEL_OPTIONS+=(ARCH=um) KERNEL_IMAGE=linux
		# It cannot load the relocations that rustc would otherwise use.
		# shellcheck disable=SC2034 # build.sh reads it.
		MODULE_OPTIONS=('KRUSTFLAGS=-Ccode-model=large -Crelocation-model=static')
		;;
	esac

	choose_kernel_trees "$flavour" "${fragments[@]}"
}

# choose_kernel_trees NAME CONFIG...: sets KERNEL_SOURCE, which it unpacks, and KERNEL_BUILD.
choose_kernel_trees() {
	local key
	install_missing "${KERNEL_PACKAGES[@]}"
	side_by_side ensure_bindgen ensure_kernel_source
	key=$({ echo "$SOURCE_VERSION"; /usr/bin/rustc --version; config_settings "${@:2}"; } | short_hash)
	KERNEL_BUILD=$CACHE/kernel-$1-$key
}

config_settings() {
	grep -hE '^(CONFIG_|# CONFIG_.* is not set)' "$@" | LC_ALL=C sort -u
}

kernel_make() {
	make -C "$KERNEL_SOURCE" O="$KERNEL_BUILD" "${KERNEL_OPTIONS[@]}" "$@"
}

build_kernel() {
	[[ ! -e $KERNEL_BUILD/.built ]] || return 0
	[[ -e $KERNEL_BUILD/.configured ]] || configure_kernel "$@"
	long_step "Building the kernel in $KERNEL_BUILD (10 to 20 minutes on two cores; resumes if interrupted)" \
		kernel_make -j"$(nproc)" "$KERNEL_IMAGE" modules
	touch "$KERNEL_BUILD/.built"
}

configure_kernel() {
	local wanted=$KERNEL_BUILD/wanted.config dropped
	mkdir -p "$KERNEL_BUILD"
	config_settings "$@" >"$wanted"
	# Linux 7.3 knows CONFIG_PROC_SYSCTL as CONFIG_SYSCTL, and CONFIG_CFI_CLANG as CONFIG_CFI.
	grep -q '^config PROC_SYSCTL' "$KERNEL_SOURCE/fs/proc/Kconfig" || sed -i 's/_PROC_SYSCTL=/_SYSCTL=/' "$wanted"
	! grep -qx 'config CFI' "$KERNEL_SOURCE/arch/Kconfig" || sed -i 's/_CFI_CLANG=/_CFI=/' "$wanted"
	long_step "Configuring the kernel" kernel_make KCONFIG_ALLCONFIG="$wanted" allnoconfig

	# Kconfig silently drops an option whose dependencies are missing.
	dropped=$(grep '^CONFIG_' "$wanted" | grep -vxFf "$KERNEL_BUILD/.config" || true)
	[[ -z $dropped ]] || die "the kernel's configuration lost these options: ${dropped//$'\n'/ }"
	touch "$KERNEL_BUILD/.configured"
}

is_user_mode() {
	[[ $1 == native || $1 == kasan ]]
}
