#!/usr/bin/env bash
# Set up, then print the tables of docs/benchmarks.md: `benchmark.sh NAME [argument ...]`.
set -euo pipefail
table=${1:?Say which tables: accuracy, mixed, noise, biased, grids, axes, analysis, speed or compare}
case $table in speed | axes) extras=test,benchmark ;; *) extras=test,peers ;; esac
source "$(dirname "$0")/setup.sh" "$extras"
python -m "benchmarks.$table" "${@:2}"
