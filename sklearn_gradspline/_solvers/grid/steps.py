"""From slopes at pixels to steps in height between them.

Entry i along axis d is the step to pixel i + 1. On an open axis the last one has no weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._spline.matrices import along, rows_matrix
from ..._typing import Array, Mask
from .image import Image

#: α in  step = (g₀ + g₁) / 2 - α (g₋₁ - g₀ - g₁ + g₂),  which is of fourth order: for true
#: derivatives, and for central differences such as those of `numpy.gradient`.
DERIVATIVES, DIFFERENCES = 1 / 24, 1 / 8
# Times a pixel's variance. Beyond this contrast the term in α adds more noise than the better
# pixel has, and is left out.
_FAR_NOISIER = DERIVATIVES**-2


@dataclass(frozen=True, eq=False)
class Steps:
    """One image for each axis."""

    rises: list[Array]  #: 0 where there is no step.
    #: One over the variance that long waves feel. Images, or numbers if the grid is whole and even.
    weights: list[Array]
    rule: float  #: α

    @property
    def even(self) -> bool:
        """Whether each axis has one weight for all its steps."""
        return not any(map(np.ndim, self.weights))


def ahead(image: Array, axis: int) -> Array:
    """Return each pixel's next neighbour, around the ring."""
    return np.roll(image, -1, axis)


def last(axis: int) -> tuple[slice | int, ...]:
    """Index the last slab along an axis."""
    return (*[slice(None)] * axis, -1)


def differences(heights: Array, axis: int, periodic: bool) -> Array:
    """Return the steps of an image along one axis."""
    steps = ahead(heights, axis)
    steps -= heights
    if not periodic:
        steps[last(axis)] = 0.0
    return steps


def make_steps(image: Image, variances: list[Array], rule: float) -> Steps:
    """Integrate each slope over each pixel, as far as the neighbours allow to fourth order."""
    rises: list[Array] = []
    weights: list[Array] = []
    for d, (slope, variance) in enumerate(zip(image.slopes, variances, strict=True)):
        periodic = image.sites[d].periodic
        if image.known is None and not any(map(np.ndim, variances)):
            rises.append(_whole_rises(slope, d, periodic, rule))
            weights.append(1 / variance)
            continue
        known = image.filled if image.known is None else image.known[d]
        linked = known & ahead(known, d)
        if not periodic:
            linked[last(d)] = False
        usable = linked & np.roll(linked, 1, d)
        if np.ndim(variance):
            three = [np.roll(variance, shift, d) for shift in (-1, 0, 1)]
            usable &= np.max(three, axis=0) < _FAR_NOISIER * np.min(three, axis=0)
            variance = (variance + ahead(variance, d)) / 2
        following = ahead(slope, d)
        bend = (following + np.roll(slope, 1, d) - 2 * slope) * usable
        bend = (bend + ahead(bend, d)) * (2 - (usable & ahead(usable, d)))
        rises.append(((slope + following) / 2 - rule * bend) * linked)
        weights.append(linked / variance)
    return Steps(rises, weights, rule)


def _whole_rises(slope: Array, axis: int, periodic: bool, rule: float) -> Array:
    g = np.moveaxis(slope, axis, 0)
    result = np.empty(slope.shape)
    rises = np.moveaxis(result, axis, 0)
    np.add(g[1:-2], g[2:-1], out=rises[1:-2])
    rises[1:-2] *= -(0.5 + rule) / rule
    rises[1:-2] += g[:-3]
    rises[1:-2] += g[3:]
    rises[1:-2] *= -rule
    if periodic:
        for i in (0, -2, -1):
            rises[i] = (0.5 + rule) * (g[i] + g[i + 1]) - rule * (g[i - 1] + g[i + 2])
        return result
    for i, (edge, next_in, third) in ((0, g[:3]), (-2, g[:-4:-1])):
        rises[i] = (edge + next_in) / 2 - 2 * rule * (edge - 2 * next_in + third)
    rises[-1] = 0.0
    return result


def noise_gain(wavenumbers: Array, rule: float) -> Array:
    """Return the factor by which the rule multiplies a wave in the slopes."""
    return np.cos(wavenumbers / 2) * (1 + 8 * rule * np.sin(wavenumbers / 2) ** 2)


def signal_gain(wavenumbers: Array, rule: float) -> Array:
    """Return the step that the rule makes of a wave's slopes, over the wave's true step."""
    sensor = np.sinc(wavenumbers / np.pi) if rule == DIFFERENCES else 1.0
    return sensor * noise_gain(wavenumbers, rule) / np.sinc(wavenumbers / (2 * np.pi))


def filled_in(values: Array, known: Mask) -> Array:
    """Continue an image smoothly into its gaps, from ever coarser means of what is known."""
    sums, counts = [values * known], [known * 1.0]
    while not counts[-1].all() and counts[-1].size > 1:
        sums.append(block_sums(sums[-1], [2] * values.ndim))
        counts.append(block_sums(counts[-1], [2] * values.ndim))
    result = sums.pop() / np.maximum(counts.pop(), 1.0)
    for total, count in zip(reversed(sums), reversed(counts), strict=True):
        for d, size in enumerate(total.shape):
            result = result.take(np.arange(size) // 2, axis=d)
        result = ndimage.uniform_filter(result, 3, mode="nearest")
        np.divide(total, count, out=result, where=count > 0)
    return result


def block_sums(image: Array, sides: list[int]) -> Array:
    """Sum an image over blocks of pixels. Those at the far edges may be smaller."""
    for d, side in enumerate(sides):
        if side > 1:  # a product with a sparse matrix is several times faster than add.reduceat
            block = np.arange(image.shape[d])[:, None] // side
            image = along(rows_matrix(np.ones(block.shape), block, block[-1, 0] + 1).T, image, d)
    return image
