#!/usr/bin/env bash
# Set up, then run the command and the paper's procedure on real free-energy windows.
set -euo pipefail
source "$(dirname "$0")/setup.sh" cli
gradspline fit sklearn_gradspline/datasets/alchemical/benzene_vdw.csv --out output/benzene
python examples/quickstart.py
