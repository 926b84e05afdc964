#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# On Debian 13, whose rustc is the oldest that we claim: compiles the tools, and the module for
# Debian's kernel, and checks the module.
set -euo pipefail

# shellcheck source=scripts/lib/prepare.sh
source "$(dirname "$0")/prepare.sh"
cd "$ROOT"

install_missing "${BUILD_PACKAGES[@]}" "${RUST_PACKAGES[@]}" llvm-19 python3
claimed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
[[ $(rustc --version) == "rustc $claimed."* ]] || die "we claim Rust $claimed, but this is $(rustc --version)"
grep -q "OLDEST_RUSTC=$claimed " packaging/toolchain || die "packaging/toolchain claims another Rust than $claimed"

ensure_kernel stock
check_module_build CLIPPY=
long_step "Compiling the tools" cargo check --locked --workspace
