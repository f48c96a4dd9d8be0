"""From slopes at pixels to steps in height between them.

Entry i along axis d is the step to pixel i + 1. On an open axis the last one has no weight.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..._spline.matrices import Matrix, along, along_each, for_images, rows_matrix
from ..._typing import Array, Mask
from .image import Image
from .stencils import DERIVATIVE, Stencil

# Times a pixel's variance. Beyond this contrast the term in α adds more noise than the better
# pixel has, and is left out.
_FAR_NOISIER = DERIVATIVE.alpha**-2


@dataclass(frozen=True, eq=False)
class Steps:
    """One image for each axis."""

    rises: list[Array]  #: 0 where there is no step.
    #: One over the variance that long waves feel. Images, or numbers if the grid is whole and even.
    weights: list[Array]
    stencil: Stencil

    @property
    def even(self) -> bool:
        """Whether each axis has one weight for all its steps."""
        return not any(map(np.ndim, self.weights))

    @cached_property
    def usual(self) -> Array:
        """The mean weight of the steps that exist, along each axis."""
        return usual_weights(self.weights)

    def weight_images(self, periodic: Mask) -> list[Array]:
        """Return the weights as images, even if they are all alike."""
        if not self.even:
            return self.weights
        images = [np.full(self.rises[0].shape, weight) for weight in self.weights]
        for d, image in enumerate(images):
            image[last(d)] *= periodic[d]
        return images


def usual_weights(weights: list[Array]) -> Array:
    """Return the (D,) means of the weights that are not zero."""
    return np.array([np.sum(w) / (np.count_nonzero(w > 0) or 1) for w in weights])


def linked_pixels(weights: list[Array]) -> Mask:
    """Mark the pixels at either end of a step that has any weight."""
    return np.any([(w > 0) | np.roll(w > 0, 1, d) for d, w in enumerate(weights)], axis=0)


def ahead(image: Array, axis: int) -> Array:
    """Return each pixel's next neighbour, around the ring."""
    return np.roll(image, -1, axis)


def last(axis: int) -> tuple[slice | int, ...]:
    """Index the last slab along an axis."""
    return (*[slice(None)] * axis, -1)


def differences(heights: Array, axis: int, periodic: bool) -> Array:
    """Return the steps of an image along one axis."""
    steps = np.empty(heights.shape)
    own, into = np.moveaxis(heights, axis, 0), np.moveaxis(steps, axis, 0)
    np.subtract(own[1:], own[:-1], out=into[:-1])
    into[-1] = own[0] - own[-1] if periodic else 0.0
    return steps


def make_steps(image: Image, variances: list[Array], stencil: Stencil) -> Steps:
    """Integrate each slope over each pixel, as far as the neighbours allow to fourth order."""
    rises: list[Array] = []
    weights: list[Array] = []
    whole = image.known is None and not any(map(np.ndim, variances))
    for d, (slope, variance) in enumerate(zip(image.slopes, variances, strict=True)):
        if whole and min(image.shape) >= len(stencil.kernel):
            to_rises = _rises_from_slopes(image.shape[d], image.sites[d].periodic, stencil)
            rises.append(np.ascontiguousarray(along(to_rises, slope, d)))
            weights.append(1 / variance)
            continue
        along_axis = _one_sided_steps if stencil.lean else _centred_steps
        rise, weight = along_axis(image, variance, d, stencil)
        rises.append(rise)
        weights.append(weight)
    return Steps(rises, weights, stencil)


def _one_sided_steps(
    image: Image, variance: Array, d: int, stencil: Stencil
) -> tuple[Array, Array]:
    """Return the rises and the weights along axis d, where each slope is a step itself."""
    known, slope = image.known_along(d), image.slopes[d]
    if stencil.lean > 0:
        known, slope = ahead(known, d), ahead(slope, d)
        variance = ahead(variance, d) if np.ndim(variance) else variance
    linked = known & image.present & ahead(image.present, d)
    linked[last(d)] &= image.sites[d].periodic
    return slope * linked, linked / variance


def _centred_steps(image: Image, variance: Array, d: int, stencil: Stencil) -> tuple[Array, Array]:
    """Return the rises and the weights along axis d, where a step needs the slopes at both ends."""
    known, slope = image.known_along(d), image.slopes[d]
    linked = known & ahead(known, d)
    linked[last(d)] &= image.sites[d].periodic
    usable = linked & np.roll(linked, 1, d)
    if np.ndim(variance):
        behind, beyond = np.roll(variance, 1, d), ahead(variance, d)
        largest = np.maximum(np.maximum(behind, beyond), variance)
        usable &= largest < _FAR_NOISIER * np.minimum(np.minimum(behind, beyond), variance)
        variance = (variance + beyond) / 2
    following = ahead(slope, d)
    bend = (following + np.roll(slope, 1, d) - 2 * slope) * usable
    # Where only one end of a step has a second difference, that counts twice.
    bend = (bend + ahead(bend, d)) * (2 - (usable & ahead(usable, d)))
    return ((slope + following) / 2 - stencil.alpha * bend) * linked, linked / variance


@lru_cache(maxsize=16)
def _rises_from_slopes(n: int, periodic: bool, stencil: Stencil) -> Matrix:
    """Return the map from the slopes to the rises along a line of n pixels without gaps."""
    weights, columns = np.tile(stencil.kernel, (n, 1)), np.arange(n)[:, None] + np.arange(-1, 3)
    if not periodic:
        # The missing slope beyond an end is extrapolated by a parabola through the next three.
        weights[0] += weights[0, 0] * np.array([-1, 3, -3, 1])
        weights[-2] += weights[-2, 3] * np.array([1, -3, 3, -1])
        weights[-1] = 0.0
    columns = columns % n if periodic else columns.clip(0, n - 1)
    return for_images(rows_matrix(weights, columns, n))


def filled_in(values: Array, known: Mask) -> Array:
    """Continue an image smoothly into its gaps, from ever coarser means of what is known."""
    sums, counts = [values * known], [known * 1.0]
    while not counts[-1].all() and counts[-1].size > 1:
        sums.append(block_sums(sums[-1], [2] * values.ndim))
        counts.append(block_sums(counts[-1], [2] * values.ndim))
    result = sums.pop() / np.maximum(counts.pop(), 1.0)
    for total, count in zip(reversed(sums), reversed(counts), strict=True):
        result = along_each(map(_upsampling, total.shape), result)
        np.divide(total, count, out=result, where=count > 0)
    return result


@lru_cache(maxsize=64)
def _upsampling(count: int) -> Matrix:
    """Return the map from pairs of pixels to the mean over each pixel and its two neighbours."""
    pairs = (np.arange(count)[:, None] + np.arange(-1, 2)).clip(0, count - 1) // 2
    return for_images(rows_matrix(np.full(pairs.shape, 1 / 3), pairs, (count + 1) // 2))


@lru_cache(maxsize=64)
def _summing(count: int, side: int) -> Matrix:
    block = np.arange(count)[:, None] // side
    return for_images(rows_matrix(np.ones(block.shape), block, block[-1, 0] + 1).T)


def block_sums(image: Array, sides: list[int]) -> Array:
    """Sum an image over blocks of pixels. Those at the far edges may be smaller."""
    for d, side in enumerate(sides):
        if side > 1:  # A product with a matrix is several times faster than add.reduceat.
            image = along(_summing(image.shape[d], side), image, d)
    return image
