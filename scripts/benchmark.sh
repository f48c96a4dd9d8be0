#!/usr/bin/env bash
# Set up, then print a table: `benchmark.sh accuracy` or `benchmark.sh speed [section ...]`.
set -euo pipefail
table=${1:?Say which table: accuracy or speed}
if [ "$table" = speed ]; then extras=benchmark; else extras=plot; fi
source "$(dirname "$0")/setup.sh" "$extras"
python -m "benchmarks.$table" "${@:2}"
