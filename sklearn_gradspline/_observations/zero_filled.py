"""Detect a region of a slope map in which zeros were written in place of missing data.

A region whose slopes are all exactly zero is either truly flat, or outside what the sensor saw. A
flat region and its surroundings form one gradient field, so the curl along its border is small.
Where a sensor's field of view cuts the slopes off, that curl is large.
"""

from functools import reduce
from itertools import combinations

import numpy as np
from scipy import ndimage

from .._inputs.measurements import Measurements
from .._typing import Mask
from .dead_pixels import within_one_step
from .observations import Observations

# The side, in pixels, of the smallest block of exact zeros that counts as a region. Chosen by
# judgement, as too large to arise by accident.
_SIDE = 3
# The curl is compared with the slopes within this many pixels of the zeros. A heuristic.
_DEPTH = 3
# The RMS curl along the border of a flat region is below this share of the RMS height increment per
# pixel nearby. A heuristic: the edge of a sensor gives 0.2 or more.
_MOST_RELATIVE_CURL = 0.12
# The zeros are put down to quantisation if more than this share of the pixels beside them have
# slopes of at most one quantisation step. A heuristic.
_QUANTISED_SHARE = 0.5


def may_be_zero_filled(data: Measurements) -> bool:
    """Return whether enough slopes are exactly zero to form a region. This is a cheap pre-test."""
    D = data.X.shape[1]
    return D > 1 and np.count_nonzero(data.grads[:, 0] == 0) >= _SIDE**D


def zero_filled_rows(obs: Observations) -> Mask | None:
    """Return the (n,) mask of the points whose zero slopes stand for missing data, or None."""
    lattice, slopes = obs.lattice, obs.targets[: obs.probes.n_slopes]
    if lattice is None or obs.probes.directions is not None:
        return None
    zero = reduce(np.logical_and, (column == 0 for column in slopes))
    measured: Mask = lattice.to_image(obs.measured_points())
    zeros = lattice.to_image(zero) & measured
    others = measured & ~zeros
    if not (others.any() and ndimage.minimum_filter(zeros, _SIDE).any()):
        return None
    interior = ndimage.minimum_filter(measured, 3, mode="constant")
    border = ndimage.maximum_filter(zeros, 3) & ndimage.maximum_filter(others, 3) & interior
    near = ndimage.maximum_filter(zeros, 2 * _DEPTH + 1) & others
    if not border.any():
        return None
    if np.mean(within_one_step(slopes.T)[lattice.at_rows(border & others)]) > _QUANTISED_SHARE:
        return None
    increments = [
        lattice.to_image(row * axis.step) for row, axis in zip(slopes, lattice.sites, strict=True)
    ]
    curls = (
        np.gradient(increments[a], axis=b) - np.gradient(increments[b], axis=a)
        for a, b in combinations(range(zeros.ndim), 2)
    )
    squared_curl = sum(np.mean(curl[border] ** 2) for curl in curls) / (zeros.ndim - 1)
    squared_increment = sum(np.mean(increment[near] ** 2) for increment in increments)
    truly_flat = squared_curl < _MOST_RELATIVE_CURL**2 * squared_increment
    return None if truly_flat else lattice.at_rows(zeros)
