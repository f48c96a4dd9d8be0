"""Derivatives of a transformer, which offers only `transform`, by finite differences."""

from collections.abc import Callable

import numpy as np

from .._typing import Array

# Five-point rules for the first derivative, centred and one-sided: the offsets, the fourth-order
# weights, and second-order weights whose distance from those shows whether the step is too long.
_CENTRED = np.array([[-2, -1, 0, 1, 2], [1, -8, 0, 8, -1], [0, -6, 0, 6, 0]])
_ONE_SIDED = np.array([[0, 1, 2, 3, 4], [-25, 48, -36, 16, -3], [-18, 24, -6, 0, 0]])


def differentiate(function: Callable[[Array], Array], X: Array, bounds: Array) -> Array:
    """Differentiate a row-wise map from (n, D) to (n, ...), giving (n, ..., D).

    Steps start from the size of the (D, 2) `bounds`, and shrink for each point until the two
    rules agree. They turn inwards at the bounds, beyond which the map may not be defined.
    `scipy.differentiate` cannot do that for maps that raise outside their domain.
    """
    return np.stack([_partial(function, X, b, *ends) for b, ends in enumerate(bounds)], axis=-1)


def _partial(
    function: Callable[[Array], Array], X: Array, axis: int, lower: float, upper: float
) -> Array:
    centre = function(X)
    best, least = np.full(centre.shape, np.nan), np.full(len(X), np.inf)
    rows = np.arange(len(X))
    negligible = 1e-3 * np.abs(centre).reshape(len(X), -1).max(axis=1) / (upper - lower) + 1e-300
    step = 2.0 ** np.floor(np.log2((upper - lower) / 256))  # a power of two adds exactly
    for _ in range(12):
        x = X[rows, axis]
        inwards = 1 * (x - 2 * step < lower) - 1 * (x + 2 * step > upper)
        rules = np.where(inwards[:, None, None] == 0, _CENTRED, _ONE_SIDED)
        signed = np.where(inwards < 0, -step, step)
        moved = np.repeat(X[rows, None], 5, axis=1)
        moved[..., axis] += rules[:, 0] * signed[:, None]
        samples = function(moved.reshape(-1, X.shape[1])).reshape(len(rows), 5, -1)
        samples = samples - centre[rows].reshape(len(rows), 1, -1)
        fine, rough = (rules[:, 1:] @ samples / (12 * signed[:, None, None])).swapaxes(0, 1)
        size = np.maximum(np.abs(fine).max(axis=1), negligible[rows])
        error = np.abs(fine - rough).max(axis=1) / size
        better = error < least[rows]  # otherwise rounding has taken over
        best[rows[better]] = fine[better].reshape(-1, *centre.shape[1:])
        least[rows[better]] = error[better]
        rows, step = rows[(error > 1e-6) & (better | (least[rows] > 1e-2))], step / 8
        if not len(rows):
            break
    return best
