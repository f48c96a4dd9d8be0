"""Regions in which every slope is exactly zero: flat ground, or a sensor that saw nothing."""

from functools import reduce
from itertools import combinations

import numpy as np
from scipy import ndimage

from .._inputs.lattice import Lattice
from .._inputs.measurements import Measurements
from .._typing import Array, Mask
from .observations import Observations

_SIDE = 3  # pixels: a block of exact zeros this wide is no accident
_DEPTH = 3  # pixels from the zeros, within which the slopes set the scale
_JOINS = 0.12  # the curl along the border, over those slopes: a sensor's edge gives 0.2 or more
# Zeros come from rounding if this share of the slopes beside them are the smallest that any has.
_ROUNDED = 0.5


def may_be_zero_filled(data: Measurements) -> bool:
    """Return whether enough slopes are exactly zero to look any further."""
    D = data.X.shape[1]
    return D > 1 and np.count_nonzero(data.grads[:, 0] == 0) >= _SIDE**D


def zero_filled_rows(obs: Observations) -> Mask | None:
    """Mark the exact zeros, if they form a region with which the slopes around do not join up."""
    lattice, slopes = obs.lattice, obs.targets[: obs.probes.n_slopes]
    if lattice is None or obs.probes.directions is not None:
        return None
    zero = reduce(np.logical_and, (column == 0 for column in slopes))
    filled: Mask = lattice.spread(obs.measured_points())
    zeros = lattice.spread(zero) & filled
    others = filled & ~zeros
    if not (others.any() and ndimage.minimum_filter(zeros, _SIDE).any()):
        return None
    whole = ndimage.minimum_filter(filled, 3, mode="constant")
    border = ndimage.maximum_filter(zeros, 3) & ndimage.maximum_filter(others, 3) & whole
    near = ndimage.maximum_filter(zeros, 2 * _DEPTH + 1) & others
    if not border.any() or _rounded_to_zero(lattice, slopes, border & others):
        return None
    rises = [
        lattice.spread(row * axis.step) for row, axis in zip(slopes, lattice.sites, strict=True)
    ]
    pairs = combinations(range(zeros.ndim), 2)
    curls = (np.gradient(rises[a], axis=b) - np.gradient(rises[b], axis=a) for a, b in pairs)
    curl = sum(np.mean(curl[border] ** 2) for curl in curls) / (zeros.ndim - 1)
    joined = curl < _JOINS**2 * sum(np.mean(rise[near] ** 2) for rise in rises)
    return None if joined else lattice.at_rows(zeros)


def _rounded_to_zero(lattice: Lattice, slopes: Array, beside: Mask) -> bool:
    """Return whether the slopes beside the zeros are one step of a coarse scale, as of 8 bits."""
    sizes = np.abs(slopes)
    steps = np.min(sizes, axis=1, keepdims=True, initial=np.inf, where=sizes > 0)
    single = np.all(sizes[:, np.flatnonzero(lattice.at_rows(beside))] < 1.5 * steps, axis=0)
    return bool(np.mean(single) > _ROUNDED)
