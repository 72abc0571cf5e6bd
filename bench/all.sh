#!/usr/bin/env bash
# Measure everything anew, and rewrite the docs. The arguments go to the specialists, as in --peers.
set -uo pipefail
cd "$(dirname "$0")/.."
rm -f bench/{results,regret,specialists,distributed}.json

status=0
bench() { python -m bench "$@" || status=1; }
bench --save
bench regret --save
bench regret --held-out --save
bench specialists --save "$@"
bench distributed --save "$@"
bench --docs
exit $status
