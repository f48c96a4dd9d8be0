"""Derivatives of a transformer, which offers only `transform`, by finite differences."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Index

# Five-point rules for the first derivative, centred and one-sided: the offsets, the fourth-order
# weights, and second-order weights whose distance from those shows whether the step is too long.
_CENTRED = np.array([[-2, -1, 0, 1, 2], [1, -8, 0, 8, -1], [0, -6, 0, 6, 0]])
_ONE_SIDED = np.array([[0, 1, 2, 3, 4], [-25, 48, -36, 16, -3], [-18, 24, -6, 0, 0]])
_FIRST_STEP, _SHRINK = 1 / 256, 8  # of the bounds, and from one try to the next
_MOST_TRIES = 340  # enough to pass through every exponent of a double
_FEWEST_ULPS = 16  # in a step: with fewer, the points themselves are rounded
# Relative distances between the two rules: close enough to stop at, and to trust.
_CONVERGED, TRUSTED = 1e-6, 1e-2
_NEGLIGIBLE = 1e-3  # of the map's value over the bounds: a smaller derivative counts as that

Map = Callable[[Array], Array]


def differentiate(function: Map, X: Array, bounds: Array) -> Array:
    """Differentiate a row-wise map from (n, D) to (n, ...), giving (n, ..., D).

    Steps start from the size of the (D, 2) `bounds`, and shrink for each point until the two
    rules agree. They turn inwards at the bounds, beyond which the map may not be defined:
    `scipy.differentiate` cannot do that for maps that raise outside their domain. A point on a
    cut, such as that of a polar angle, takes the side on which the map is continuous. Where
    nothing converges, the result is NaN.
    """
    partials = []
    for axis, (lower, upper) in enumerate(bounds):
        best, error = _partial(function, X, axis, lower, upper, 0)
        for side in (1, -1):
            rows = np.flatnonzero(~(error < TRUSTED))
            if len(rows):
                best[rows], error[rows] = _partial(function, X[rows], axis, lower, upper, side)
        best[~(error < TRUSTED)] = np.nan
        partials.append(best)
    return np.stack(partials, axis=-1)


def _partial(
    function: Map, X: Array, axis: int, lower: float, upper: float, side: int
) -> tuple[Array, Array]:
    """Return the derivative along one axis, and its relative error. Side 0 is centred."""
    centre = function(X)
    flat = centre.reshape(len(X), 1, -1)
    best, least = np.full(centre.shape, np.nan), np.full(len(X), np.inf)
    negligible = _NEGLIGIBLE * np.abs(flat).max(axis=(1, 2)) / (upper - lower) + 1e-300
    rows: Index = np.flatnonzero(np.isfinite(flat).all(axis=(1, 2)))
    step = 2.0 ** np.floor(np.log2(_FIRST_STEP * (upper - lower)))  # a power of two adds exactly
    for _ in range(_MOST_TRIES):
        if not len(rows):
            break
        x = X[rows, axis]
        inwards = 1 * (x - 2 * step < lower) - 1 * (x + 2 * step > upper)
        inwards = np.where(inwards == 0, side, inwards)
        rules = np.where(inwards[:, None, None] == 0, _CENTRED, _ONE_SIDED)
        signed = np.where(inwards < 0, -step, step)
        moved = np.repeat(X[rows, None], 5, axis=1)
        moved[..., axis] += rules[:, 0] * signed[:, None]
        samples = function(moved.reshape(-1, X.shape[1])).reshape(len(rows), 5, -1) - flat[rows]
        with np.errstate(all="ignore"):
            fine, rough = (rules[:, 1:] @ samples / (12 * signed[:, None, None])).swapaxes(0, 1)
            size = np.maximum(np.abs(fine).max(axis=1), negligible[rows])
            error = np.abs(fine - rough).max(axis=1) / size
        better = error < least[rows]  # otherwise rounding may have taken over
        best[rows[better]] = fine[better].reshape(-1, *centre.shape[1:])
        least[rows[better]] = error[better]
        step /= _SHRINK
        hopeful = (better | (least[rows] > TRUSTED)) & (step > _FEWEST_ULPS * np.spacing(np.abs(x)))
        rows = rows[hopeful & (least[rows] > _CONVERGED)]
    return best, least
