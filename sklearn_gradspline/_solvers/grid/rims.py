"""Integrate the slopes at the rim of a rounded object, where they grow without bound.

Near such a rim, the height goes as the square root of the distance to it. A rule for polynomials
then gives far too large an increment between two pixels. The exact one is the mean of their slopes,
each weighted by one over the length of its gradient.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ..._typing import Array, Index, Mask
from .image import Image
from .stencils import DERIVATIVE
from .steps import Steps, next_along

# A rim reaches this many pixels into the data. Further in, the stencil is accurate. A heuristic.
_RIM_DEPTH = 2
# A pixel of a rim is at least this many times as steep as the median pixel. A heuristic.
_LEAST_STEEPNESS = 3.0
# Three numbers lie in a straight line if the middle one is within this share of their range of the
# mean of the others. It is derived: slopes that grow exponentially, as up a wall, miss by 0.13.
_STRAIGHT_WITHIN = 0.1
# A rim is rounded if at least this share of the lines that end there are. On simulated maps it was
# 0.3 to 0.8 for solid objects, and under 0.1 for walls, creases and polynomials.
_LEAST_ROUNDED_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Rim:
    """The m steps between pixels that touch a steep rim. Each list has one entry for each axis."""

    ends: list[Index]  #: (2, m): the flat indices of the pixels at which each step starts and ends.
    shares: list[Array]  #: (2, m): the weights of their slopes in its increment.

    def holds(self, places: Index) -> Mask:
        """Mark the flat indices at which one of these steps starts or ends."""
        return np.isin(places, np.hstack(self.ends))

    def applied(self, image: Image, steps: Steps) -> Steps:
        """Return an image's steps, with the increments at the rim replaced."""
        increments = [increment.copy() for increment in steps.increments]
        for d, (ends, shares) in enumerate(zip(self.ends, self.shares, strict=True)):
            increments[d].put(ends[0], np.sum(shares * image.slopes[d].take(ends), axis=0))
        return replace(steps, increments=increments)


def rounded_rim(image: Image, steps: Steps) -> Rim | None:
    """Return the steep rim of the data, or None unless its slopes grow as on a rounded object."""
    if image.measured is None or steps.stencil != DERIVATIVE:
        return None
    lengths = np.sqrt(sum(slope**2 for slope in image.slopes))
    steep = lengths > _LEAST_STEEPNESS * np.median(lengths[image.has_data])
    if not _is_rounded(lengths, steep, image.has_data):
        return None
    on_rim = steep & ndimage.maximum_filter(~image.has_data, 2 * _RIM_DEPTH + 1)
    ends = [
        _lines((on_rim | next_along(on_rim, d)) & (weights > 0), d, [0, 1])
        for d, weights in enumerate(steps.weights)
    ]
    at_ends = map(lengths.take, ends)
    return Rim(ends, [pair[::-1] / pair.sum(axis=0) for pair in at_ends])


def _is_rounded(lengths: Array, steep: Mask, has_data: Mask) -> bool:
    """Return whether the gradients' `lengths` diverge as the slope of a square root does.

    One over their square then falls in a straight line, and reaches 0 before the next pixel. That
    is tested on the last three pixels of each line that ends at a `steep` one.
    """
    lines = [
        _lines(steep & ~np.roll(has_data, inwards, d), d, inwards * np.arange(3))
        for d, inwards in product(range(lengths.ndim), (1, -1))
    ]
    along_lines = lengths.take(np.hstack(lines))
    outer, middle, inner = along_lines[:, along_lines.all(axis=0)] ** -2.0
    fall = inner - outer
    is_straight = np.abs(middle - (inner + outer) / 2) < _STRAIGHT_WITHIN * fall
    reaches_zero = outer < fall / 2
    return bool(np.count_nonzero(is_straight & reaches_zero) > _LEAST_ROUNDED_SHARE * len(fall))


def _lines(starts: Mask, d: int, shifts: ArrayLike) -> Index:
    """Return the (shifts, m) flat indices of the m marked pixels, moved along axis d."""
    index = list(np.nonzero(starts))
    index[d] = np.add.outer(shifts, index[d])
    return np.ravel_multi_index(index, starts.shape, mode="wrap")
