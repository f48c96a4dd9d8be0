# Sourced by the other scripts: `source scripts/setup.sh EXTRAS` leaves .venv ready and active.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
stamp=".venv/installed-$1"
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing into .venv ..." >&2
    python -m pip install --quiet --editable ".[$1]"
    cp pyproject.toml "$stamp"
fi
