# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Runs and counts the checks of scripts/test. Checks can run side by side, so a file has the counts.

RESULTS=$(mktemp --directory)
readonly RESULTS
trap 'rm -rf "$RESULTS"' EXIT

# record NAME PASSED FAILED
record() {
	echo "$2 $3 $1" >>"$RESULTS/counts"
}

# remember NAME: keeps the end of its input for the summary, since a reader may get only the end of the output.
remember() {
	{ echo "--- $1" && tail -n 60 | cut -c1-300; } >>"$RESULTS/failures"
}

# check NAME COMMAND...: one test, which passes if the command succeeds. Its output comes in one piece.
check() {
	local output status=0 start=$SECONDS
	output=$("${@:2}" </dev/null 2>&1) || status=$?
	say "$1 ($((SECONDS - start)) s)${output:+$'\n'$output}"
	record "$1" $((status == 0)) $((status != 0))
	((status == 0)) || remember "$1" <<<"$output"
}

# suite NAME PASS FAIL COMMAND...: counts the lines of its output that match each pattern.
suite() {
	local name=$1 pass=$2 fail=$3 status=0 log good bad
	log=$(mktemp --tmpdir="$RESULTS")
	say "$name"
	"${@:4}" </dev/null 2>&1 | tee "$log" || status=$?
	good=$(grep -E "$pass" "$log" | grep -cvE "$fail" || true)
	bad=$(grep -cE "$fail" "$log" || true)
	((bad > 0 || (status == 0 && good > 0))) || bad=1
	record "$name" "$good" "$bad"
	# What is left without the passes says why the suite has failed.
	((bad == 0)) || FAIL=$fail NOISE="$pass|^ *(ok |1[.][.]|KTAP |# Totals)" \
		awk '$0 ~ ENVIRON["FAIL"] || $0 !~ ENVIRON["NOISE"]' "$log" | remember "$name"
}

# Repeats the failures, prints the totals, and fails if any check has.
summarise() {
	[[ ! -e $RESULTS/failures ]] || cat "$RESULTS/failures"
	awk '{ passed += $1; failed += $2 } $2 { $1 = $2 = ""; print "failed:" substr($0, 2) }
		END { print passed " passed, " failed " failed"; exit failed > 0 }' "$RESULTS/counts"
}
