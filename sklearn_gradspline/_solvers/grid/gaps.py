"""Heights in the gaps of a grid, where no slope was measured."""

from itertools import product

import numpy as np

from ..._typing import Array, Mask
from .image import Image
from .steps import filled_in

# So many layers of pixels follow the tangent planes. A spline feels a kink beyond them by under 1%.
_LAYERS = 4


def continued(image: Image, heights: Array, fixed: Mask) -> Array:
    """Make the gaps meet the data with the right slope, which the spline near an edge would feel.

    Next to the `fixed` pixels, each height becomes the mean of its neighbours' tangent planes.
    """
    result, settled = heights.copy(), fixed.copy()
    slopes = [slope.copy() for slope in image.slopes]
    beside = settled
    for d in range(settled.ndim):
        beside = beside | np.roll(beside, 1, d) | np.roll(beside, -1, d)
    front = np.argwhere(beside & ~settled)
    shifts = np.array(list(product((-1, 0, 1), repeat=result.ndim)))
    for _ in range(_LAYERS):
        around = front[:, None] + shifts
        inside = np.all(image.periodic | ((around >= 0) & (around < image.shape)), axis=2)
        near = tuple(np.moveaxis(around % image.shape, 2, 0))
        usable = inside & settled[near]
        shares = usable / np.maximum(usable.sum(axis=1, keepdims=True), 1)
        reached = usable.any(axis=1)
        own = tuple(front[reached].T)
        planes = result[near] - sum(slope[near] * shifts[:, d] for d, slope in enumerate(slopes))
        result[own] = np.sum(shares * planes, axis=1)[reached]
        for slope in slopes:
            slope[own] = np.sum(shares * slope[near], axis=1)[reached]
        settled[own] = True
        places = np.unique(np.ravel_multi_index(near, image.shape)[inside & ~settled[near]])
        front = np.column_stack(np.unravel_index(places, image.shape))
    return np.where(settled, result, heights + filled_in(result - heights, settled))
