"""Markdown tables, printed as the results come in."""

import warnings

from sklearn_gradspline.exceptions import GradSplineWarning


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def head(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def quietly(function, *args, **kwargs):
    """Call without our warnings. Workers do not inherit a filter."""
    with warnings.catch_warnings(action="ignore", category=GradSplineWarning):
        return function(*args, **kwargs)
