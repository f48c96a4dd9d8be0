"""``python -m sklearn_gradspline`` is the ``gradspline`` command."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
