# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Paths, messages and locking for the scripts.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${SDAFTR_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/sdaftr}
readonly ROOT CACHE
export ROOT
mkdir -p "$CACHE/logs"

say() {
	echo "==> $*" >&2
}

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

short_hash() {
	sha256sum | cut -c1-12
}

# locked NAME COMMAND...: keeps two scripts from filling one cache entry at once.
locked() {
	local name=$1 lock status
	shift
	exec {lock}>"$CACHE/$name.lock"
	if ! flock --nonblock "$lock"; then
		say "Waiting for another script that is preparing $name"
		flock "$lock"
	fi
	"$@"
	status=$?
	# A child that is still on its way out would keep the lock.
	flock --unlock "$lock"
	exec {lock}>&-
	return "$status"
}

# side_by_side FUNCTION...: runs them at once, and fails if one does. The last can set variables.
#
# A pipeline gets Ctrl-C, which jobs in the background would not.
side_by_side() {
	if (($# == 1)); then
		"$1"
	else
		shopt -s lastpipe
		"$1" >&2 | side_by_side "${@:2}"
	fi
}

as_root() {
	if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# need_root WHY: asks for sudo's password now, since a long step has no terminal.
need_root() {
	((EUID != 0)) || return 0
	command -v sudo >/dev/null || die "sudo is not installed: $1 as root"
	sudo --validate || die "sudo refused: $1 as root"
}

# long_step TITLE COMMAND...: logs the output, and shows its last line as progress.
long_step() {
	local title=$1 log ticker status=0
	shift
	log=$(mktemp "$CACHE/logs/step.XXXXXX")
	say "$title"
	show_progress "$log" &
	ticker=$!
	"$@" >"$log" 2>&1 </dev/null || status=$?
	kill "$ticker" 2>/dev/null || true
	wait "$ticker" 2>/dev/null || true
	[[ ! -t 2 ]] || printf '\r\033[K' >&2
	if ((status != 0)); then
		tail -n 40 "$log" >&2
		die "this step failed: $title. The whole output is in $log"
	fi
	rm "$log"
}

show_progress() {
	local log=$1 start=$SECONDS elapsed next_line=30 line
	while sleep 1 && kill -0 $$ 2>/dev/null; do
		elapsed=$((SECONDS - start))
		printf -v line '    %d:%02d  %.60s' $((elapsed / 60)) $((elapsed % 60)) "$(tail -n 1 "$log" 2>/dev/null)"
		if [[ -t 2 ]]; then
			printf '\r\033[K%s' "$line" >&2
		elif ((elapsed >= next_line)); then
			echo "$line" >&2
			next_line=$((elapsed + 30))
		fi
	done
}
