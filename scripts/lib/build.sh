# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Builds the module, the tests' driver and the tools, under target/.

export CARGO_TARGET_DIR=$ROOT/target
readonly TOOLS=$CARGO_TARGET_DIR/release

# module_make FOLDER [VARIABLE=VALUE]...
#
# Linux 6.12 puts a module's objects beside its sources, so each build gets a copy of those.
module_make() {
	local folder=$1
	shift
	mkdir -p "$folder"
	rsync --recursive --checksum --delete --relative --perms \
		--exclude '*.o' --exclude '.*' --exclude '*_generated.*' \
		"$ROOT"/./{Kbuild,Makefile,module,packaging/{bundle,kernel.sh,toolchain}} "$folder" &&
		make -C "$folder" -j"$(nproc)" KDIR="$KERNEL_BUILD" "${KERNEL_OPTIONS[@]}" "${MODULE_OPTIONS[@]}" "$@"
}

# build_module: sets MODULE.
build_module() {
	local folder=$CARGO_TARGET_DIR/${KERNEL_BUILD##*/}
	MODULE=$folder/sdaftr.ko
	rebuild_if_stale "$MODULE" Kbuild module packaging/bundle -- module_make "$folder"
}

# check_module_build [VARIABLE=VALUE]...: builds the module anew in a folder of its own, and fails on
# any warning of the compilers, of objtool or of modpost. Then it checks the machine code.
check_module_build() {
	local folder=$CARGO_TARGET_DIR/checked-${KERNEL_BUILD##*/} output status=0
	rm -f "$folder/module/sdaftr.o"
	output=$(module_make "$folder" --silent KRUSTFLAGS=-Dwarnings KCFLAGS=-Werror "$@" 2>&1) || status=$?
	[[ -z $output ]] || echo "$output"
	((status == 0)) && ! grep -qi warning: <<<"$output" && check_machine_code "$folder/sdaftr.ko"
}

# check_machine_code MODULE
check_machine_code() {
	"$ROOT/scripts/lib/check_module.py" "$LLVM_TOOLS/llvm-objdump" "$1"
}

# nic_make FOLDER
nic_make() {
	# The headers of User-Mode Linux do arithmetic on null pointers.
	local flags='-Werror -Wno-null-pointer-arithmetic'
	mkdir -p "$1"
	rsync --checksum --exclude '*.mod.c' "$ROOT"/selftests/nic/{Kbuild,*.[ch]} "$1" &&
		make -C "$KERNEL_BUILD" -j"$(nproc)" M="$1" "${KERNEL_OPTIONS[@]}" KCFLAGS="$flags" modules
}

# build_nic: sets NIC_MODULE.
build_nic() {
	local folder=$CARGO_TARGET_DIR/testnic-${KERNEL_BUILD##*/}
	NIC_MODULE=$folder/testnic.ko
	rebuild_if_stale "$NIC_MODULE" selftests/nic -- nic_make "$folder"
}

build_tools() {
	rebuild_if_stale "$TOOLS/sdaftr" Cargo.toml Cargo.lock module/engine userspace -- \
		cargo build --release --locked --manifest-path "$ROOT/Cargo.toml" --package sdaftr --package sdb4
}

build_portal() {
	rebuild_if_stale "$TOOLS/sdaftr-portal" Cargo.toml Cargo.lock userspace/{common,http,portal} -- \
		cargo build --release --locked --manifest-path "$ROOT/Cargo.toml" --package sdaftr-portal
}

build_pcp_client() {
	rebuild_if_stale "$TOOLS/pcp-client" Cargo.toml Cargo.lock selftests/pcp-client -- \
		cargo build --release --locked --manifest-path "$ROOT/Cargo.toml" --package pcp-client
}

# rebuild_if_stale PRODUCT SOURCE... -- COMMAND...
#
# Kbuild needs seconds to find that nothing has changed, and every boot would pay for that.
rebuild_if_stale() {
	locked "build-${1##*/}-$(short_hash <<<"$1")" rebuild_alone_if_stale "$@"
}

rebuild_alone_if_stale() {
	local product=$1 stamp=$1.sources sources=() hash
	while shift && [[ $1 != -- ]]; do
		sources+=("$1")
	done
	shift
	hash=$(fingerprint "${sources[@]}")
	[[ ! -e $product || ! -e $stamp || $(<"$stamp") != "$hash" ]] || return 0
	long_step "Building ${product#"$ROOT"/}" "$@"
	echo "$hash" >"$stamp"
}

# fingerprint PATH...: changes whenever a file below these paths of the checkout does.
fingerprint() {
	(cd "$ROOT" && find "$@" -type f -printf '%p %s %T@\n' | sort | short_hash)
}
