#!/usr/bin/env bash
# Test an installed copy, away from the checkout: from a wheel on Python 3.11, with the oldest and
# the newest dependencies, and from a git URL (the last commit) on Python 3.13.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export GRADSPLINE_DATA=${GRADSPLINE_DATA:-$root/../shared/data}
unset PYTHONPATH # or pip may take the checkout for an installed copy

find_python() {
    for python in "python$1" "$(pyenv prefix "$1" 2>/dev/null)/bin/python$1"; do
        if "$python" -c "" 2>/dev/null; then echo "$python" && return; fi
    done
    echo "Python $1 was not found. Put python$1 on PATH." >&2
    return 1
}

check() { # name, interpreter, arguments for pip
    echo "== $1"
    "$2" -m venv "$work/$1"
    "$work/$1/bin/pip" install --quiet "${@:3}"
    (
        cd "$work/suite"
        "$work/$1/bin/python" -m pytest -q -n auto --maxprocesses 4 --dist worksteal \
            --disable-warnings tests
    )
}

old=$(find_python 3.11)
new=$(find_python 3.13)
mkdir "$work/suite"
cp -r "$root"/{tests,examples,docs,README.md,LICENSE,pyproject.toml} "$work/suite"
cp -r "$work/suite" "$work/source"
cp -r "$root/sklearn_gradspline" "$work/source"
"$old" -m venv "$work/build"
"$work/build/bin/pip" wheel --quiet --no-deps --wheel-dir "$work" "$work/source"
wheel=$(echo "$work"/*.whl)
"$old" - "$root/pyproject.toml" >"$work/oldest.txt" <<'PY'
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
extras = project["optional-dependencies"]
for need in project["dependencies"] + extras["plot"] + extras["dask"] + extras["test"]:
    if ">=" in need:
        print(need.replace(">=", "=="))
PY

check 3.11-oldest "$old" "$wheel[test]" --constraint "$work/oldest.txt"
check 3.11-newest "$old" "$wheel[test]"
check 3.13-newest "$new" "sklearn-gradspline[test] @ git+file://$root"
