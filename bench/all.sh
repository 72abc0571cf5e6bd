#!/usr/bin/env bash
# Measure everything anew, and rewrite the docs. The argument is the folder of specialists/install.sh.
set -uo pipefail
peers=$(cd "${1:?usage: all.sh PEERS}" && pwd) || exit 2
cd "$(dirname "$0")/.."
python -c 'from bench import applications; raise SystemExit(not applications.available())' || exit 2
rm -f bench/{results,regret,specialists,distributed}.json

status=0
bench() { python -m bench "$@" || status=1; }
bench --save
bench regret --save
bench regret --held-out --save
bench specialists --save --peers "$peers"
bench distributed --save --peers "$peers"
bench --docs
exit $status
