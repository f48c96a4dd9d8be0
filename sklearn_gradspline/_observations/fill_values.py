"""Numbers such as -9999 that an instrument writes where it has measured nothing."""

import numpy as np

from .._typing import Array

# A fill value recurs exactly, at least this many times.
_FEWEST = 3
# It is this many times the size of any other slope if all components hold it at the same points.
_FAR_IN_ALL = 20.0
# Otherwise it is this many times.
_FAR_IN_ONE = 100.0
# The other slopes take at least this many values, so that they are no mere flat ground.
_FEWEST_OTHERS = 10
# This many slopes show whether a component is worth a closer look.
_SAMPLE = 2048


def find_fill_value(grads: Array) -> float | None:
    """Return the fill value among (n, m) slopes, if there is one."""
    for column in grads.T:
        sample = np.abs(column[:: 1 + len(column) // _SAMPLE])
        least = np.min(sample, initial=np.inf, where=sample > 0)
        for extreme in (np.fmin.reduce(column), np.fmax.reduce(column)):
            if not abs(extreme) > _FAR_IN_ALL * least:
                continue
            if np.count_nonzero(marks := column == extreme) < _FEWEST:
                continue
            others = column[~marks & ~np.isnan(column)]
            in_all = grads.shape[1] > 1 and np.all(grads[marks] == extreme)
            far = _FAR_IN_ALL if in_all else _FAR_IN_ONE
            varied = len(np.unique(others[:: 1 + len(others) // _SAMPLE])) >= _FEWEST_OTHERS
            if varied and abs(extreme) > far * np.abs(others).max():
                return float(extreme)
    return None
