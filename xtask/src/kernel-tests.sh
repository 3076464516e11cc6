#!/bin/sh
# Usage: kernel-tests.sh TCPSLICE TESTS [FLAG...]
#
# The verifier takes two seconds for the hosts' programs, and most tests make a lab of their own.
# So a small lab stands by, and keeps those programs loaded. Tests named `unshared` load or remove
# the programs themselves, or check that nothing is left, and run once that lab is gone.
set -u
tcpslice=$1 tests=$2
shift 2
lab="--name resident-$$"
network=$(mktemp)
trap '"$tcpslice" lab down $lab >/dev/null; rm "$network"' EXIT
trap 'exit 130' INT TERM
cat >"$network" <<END
hosts = ["a", "b"]
links = [{ ends = ["a", "b"] }]
slices.any = { match = { ports = 1 }, delay = "1s" }
END

status=0
"$tcpslice" lab up $lab --no-spin "$network" >/dev/null || exit
"$tests" "$@" --skip unshared || status=1
"$tcpslice" lab down $lab >/dev/null || exit
"$tests" "$@" unshared || status=1
exit $status
