#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# Checks that sdb4 still suits a home router: few libraries, no C, and a small program.
set -euo pipefail

# shellcheck source=scripts/lib/prepare.sh
source "$(dirname "$0")/prepare.sh"
cd "$ROOT"

readonly MAX_BYTES=1500000

crates=$(cargo tree --locked --package sdb4 --edges normal,build --prefix none --format '{p} {f}')
! grep -E '^(cc|crossterm|icu_.*|indicatif|prometheus|rusqlite|sdaftr|unicode-(bidi|normalization|width)) ' <<<"$crates" ||
	die "sdb4 must not depend on the crates above"
! grep -E '^sdaftr-engine .*state' <<<"$crates" || die "sdb4 must not have the engine's state, which needs 64-bit atomics"

cargo rustc --quiet --locked --profile small --package sdb4 --bin sdb4 -- -C link-arg=-Tpackaging/sdb4-small.ld
program=$CARGO_TARGET_DIR/small/sdb4
"$program" --version
size=$(stat --format=%s "$program")
echo "$size bytes"
((size < MAX_BYTES)) || die "sdb4 must have fewer than $MAX_BYTES bytes"
