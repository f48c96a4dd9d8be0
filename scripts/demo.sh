#!/usr/bin/env bash
# Set up, then run the paper's procedure on real data and on a mock.
set -euo pipefail
source "$(dirname "$0")/setup.sh" plot
python examples/quickstart.py
