# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash disable=SC2034 # The other scripts read these variables.
# Which topics run on which kernel.

readonly TWO_CPU_TOPICS=(marking races races+fast)
# These measure memory, which KASAN holds back.
readonly MEMORY_TOPICS=(fragments table)
# Between them, these take every lock and make every allocation.
readonly DEBUG_TOPICS=(fast_path faults isolation marking mutations mutations+fast races races+fast)

# topics_except TOPIC...
topics_except() {
	"$ROOT/selftests/run" --list | grep -vxFf <(printf '%s\n' "$@")
}

# User-Mode Linux has one CPU, so two of them share the work. The second's output comes last.
selftests_with_kasan() {
	local topics cpus index second status=0 half=() later=$CARGO_TARGET_DIR/second-half.log
	mapfile -t topics < <(topics_except "${TWO_CPU_TOPICS[@]}")
	mapfile -t cpus < <(python3 -c 'import os; print(*sorted(os.sched_getaffinity(0)), sep="\n")')
	for index in "${!topics[@]}"; do
		half[index % 2]+=" ${topics[index]}"
	done
	prepare kasan
	# shellcheck disable=SC2086 # They are lists.
	{
		taskset --cpu-list "${cpus[0]}" scripts/vm --kasan --timeout 2400 selftests/run ${half[1]} >"$later" 2>&1 &
		second=$!
		scripts/vm --kasan --timeout 2400 selftests/run ${half[0]} || status=$?
	}
	wait "$second" || status=$?
	cat "$later"
	return "$status"
}

selftests_with_every_detector() {
	scripts/vm --debug --timeout 14400 env SDAFTR_TEST_TIMEOUT=7200 SDAFTR_PACKETS=6000 \
		selftests/run "${DEBUG_TOPICS[@]}"
}

# The plain kernel cannot inject faults.
selftests_without_detectors() {
	local topics
	mapfile -t topics < <(topics_except faults)
	scripts/vm --timeout 5400 selftests/run "${topics[@]}"
}
