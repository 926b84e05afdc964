# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash disable=SC2034 # The other scripts read these variables.
# Which topics run on which kernel.

readonly TWO_CPU_TOPICS=(marking races races+fast)
# These measure memory, which KASAN holds back.
readonly MEMORY_TOPICS=(fragments table)
# Between them, these take every lock and make every allocation.
readonly DEBUG_TOPICS=(fast_path faults isolation marking mutations mutations+fast races races+fast)
# USERSPACE_TOPICS spend their time in Chromium, PostgreSQL and schemathesis, which are too slow on an emulated CPU.
# Other topics give the module the same commands.
readonly USERSPACE_TOPICS=(api portal shared_history)
readonly EMULATED_VM_SECONDS=10800

# topics_except TOPIC...
topics_except() {
	"$ROOT/selftests/run" --list | grep -vxFf <(printf '%s\n' "$@")
}

# in_two_vms TOPICS CPUS VM_OPTION...: most topics keep one CPU busy, so two VMs share them. TOPICS has
# one on each line. One VM stays on CPUS, and its output comes last.
in_two_vms() {
	local topics index second status=0 half=() later=$CARGO_TARGET_DIR/second-half.log
	mapfile -t topics <<<"$1"
	for index in "${!topics[@]}"; do
		half[index % 2]+=" ${topics[index]}"
	done
	# shellcheck disable=SC2086 # The halves are lists.
	{
		taskset --cpu-list "$2" scripts/vm "${@:3}" selftests/run ${half[1]} >"$later" 2>&1 &
		second=$!
		scripts/vm "${@:3}" selftests/run ${half[0]} || status=$?
	}
	wait "$second" || status=$?
	cat "$later"
	return "$status"
}

allowed_cpus() {
	python3 -c 'import os; print(*sorted(os.sched_getaffinity(0)), sep=",")'
}

selftests_with_kasan() {
	prepare kasan
	in_two_vms "$(topics_except "${TWO_CPU_TOPICS[@]}")" "$(allowed_cpus | cut -d, -f1)" --kasan --timeout 2400
}

selftests_with_every_detector() {
	scripts/vm --debug --timeout 14400 env SDAFTR_TEST_TIMEOUT=7200 SDAFTR_PACKETS=6000 \
		selftests/run "${DEBUG_TOPICS[@]}"
}

# selftests_without_detectors [VM_OPTION]...: such a kernel cannot inject faults.
selftests_without_detectors() {
	local status=0 vm=("$@" --timeout "$EMULATED_VM_SECONDS" env SDAFTR_TEST_TIMEOUT=2400)
	in_two_vms "$(topics_except faults "${TWO_CPU_TOPICS[@]}" "${USERSPACE_TOPICS[@]}")" "$(allowed_cpus)" "${vm[@]}" || status=$?
	scripts/vm "${vm[@]}" selftests/run "${TWO_CPU_TOPICS[@]}" && return "$status"
}
