# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The assertions of scripts/test-packages. The first failure ends the run.

# expect_status STATUS NAME PATTERN COMMAND...: a line of the output must match the pattern.
expect_status() {
	local wanted=$1 name=$2 pattern=$3 output status=0
	output=$("${@:4}" 2>&1 </dev/null) || status=$?
	if ((status != wanted)) || ! grep -qE -- "$pattern" <<<"$output"; then
		tail -n 40 <<<"$output"
		echo "not ok - $name: wanted status $wanted and '$pattern', got status $status"
		exit 1
	fi
	echo "ok - $name (at $SECONDS s)"
}

# expect NAME PATTERN COMMAND...
expect() {
	expect_status 0 "$@"
}

# poll COMMAND...: repeats it until it succeeds, for up to a minute.
poll() {
	local deadline=$((SECONDS + 60))
	until "$@"; do
		((SECONDS < deadline)) || return 1
		sleep 0.2
	done
}
