#!/usr/bin/env bash
# Set up, then print tables: `benchmark.sh accuracy`, `noise`, `grids`, `analysis` or `speed [section ...]`.
set -euo pipefail
table=${1:?Say which tables: accuracy, noise, grids, analysis or speed}
if [ "$table" = speed ]; then extras=test,benchmark; else extras=test,peers; fi
source "$(dirname "$0")/setup.sh" "$extras"
python -m "benchmarks.$table" "${@:2}"
