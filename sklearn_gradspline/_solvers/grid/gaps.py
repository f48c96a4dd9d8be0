"""Heights in the gaps of a grid, where no slope was measured."""

from itertools import product

import numpy as np

from ..._typing import Array, Mask
from .image import Image
from .steps import fill_gaps

# The number of layers of pixels that are extrapolated linearly. A kink beyond them changes the
# interpolating spline at the data by under 1%, since its effect falls 3.7-fold with each pixel.
_LAYERS = 4


def extend_into_gaps(image: Image, heights: Array, fixed: Mask) -> Array:
    """Return the heights with the gaps changed to meet the `fixed` pixels at the right slope.

    Otherwise the spline through the heights would have wrong slopes at the rim of the data. Layer
    by layer, each pixel next to those that are set gets the mean of their tangent planes. The
    change is then interpolated smoothly over the rest of the gap.
    """
    result, is_set = heights.copy(), fixed.copy()
    slopes = [slope.copy() for slope in image.slopes]
    beside = is_set
    for d in range(is_set.ndim):
        beside = beside | np.roll(beside, 1, d) | np.roll(beside, -1, d)
    places = np.flatnonzero(beside & ~is_set)
    shifts = np.array(list(product((-1, 0, 1), repeat=result.ndim)))
    for _ in range(_LAYERS):
        around = np.column_stack(np.unravel_index(places, image.shape))[:, None] + shifts
        inside = np.all(image.periodic | ((around >= 0) & (around < image.shape)), axis=2)
        near = np.ravel_multi_index(tuple(np.moveaxis(around, 2, 0)), image.shape, mode="wrap")
        usable = inside & is_set.take(near)
        shares = usable / np.maximum(usable.sum(axis=1, keepdims=True), 1)
        reached = usable.any(axis=1)
        targets = places[reached]
        near_slopes = [slope.take(near) for slope in slopes]
        planes = result.take(near) - sum(s * shifts[:, d] for d, s in enumerate(near_slopes))
        result.put(targets, np.sum(shares * planes, axis=1)[reached])
        for slope, nearby in zip(slopes, near_slopes, strict=True):
            slope.put(targets, np.sum(shares * nearby, axis=1)[reached])
        is_set.put(targets, True)
        beside = np.zeros(is_set.size, dtype=bool)
        beside[near[inside & ~is_set.take(near)]] = True
        places = np.flatnonzero(beside)
    return np.where(is_set, result, heights + fill_gaps(result - heights, is_set))
