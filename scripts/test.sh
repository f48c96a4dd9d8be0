#!/usr/bin/env bash
# Set up, then run the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh" test,peers
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1  # the workers already fill the cores
python -m pytest -q -n auto --maxprocesses 4 --dist worksteal "$@"
