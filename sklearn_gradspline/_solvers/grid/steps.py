"""Integrate the slopes at pixels to height increments between neighbouring pixels.

A *step* is the link from a pixel to its next neighbour along one axis. It has a height increment,
by the rule in `stencils.py`, and a weight. Both are stored as images, in which entry i along axis d
belongs to the step from pixel i to pixel i + 1. On a periodic axis the last step leads back to the
first pixel. On any other axis it does not exist, and has the weight 0.

The file also holds the operations on images that the other stages share.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..._spline.matrices import Matrix, along, along_each, for_repeated_use, rows_matrix
from ..._typing import Array, Mask
from .image import Image
from .stencils import DERIVATIVE, Stencil

# The largest ratio between the variances of three neighbouring slopes at which the stencil's
# correction in α is applied. It is derived: beyond 1 / α², the correction adds more noise than the
# best of the three slopes has.
_MAX_VARIANCE_RATIO = DERIVATIVE.alpha**-2


@dataclass(frozen=True, eq=False)
class Steps:
    """The height increments between neighbouring pixels, with one image for each axis."""

    increments: list[Array]  #: The change of height across each step, and 0 where there is no step.
    #: One over the long-run variance of each increment. (Neighbouring increments share slopes, so
    #: they are correlated.) These are single numbers if no slope is missing and each axis has one
    #: variance, and images otherwise.
    weights: list[Array]
    stencil: Stencil

    @property
    def uniform(self) -> bool:
        """Whether each axis has one weight for all its steps."""
        return not any(map(np.ndim, self.weights))

    @cached_property
    def mean_weights(self) -> Array:
        """The (D,) mean weight of the steps that exist, along each axis."""
        return nonzero_means(self.weights)

    def weight_images(self, periodic: Mask) -> list[Array]:
        """Return the weights as images, even if they are all alike."""
        if not self.uniform:
            return self.weights
        images = [np.full(self.increments[0].shape, weight) for weight in self.weights]
        for d, image in enumerate(images):
            image[last(d)] *= periodic[d]
        return images


def nonzero_means(weights: list[Array]) -> Array:
    """Return the (D,) means of the weights that are not zero."""
    return np.array([np.sum(w) / (np.count_nonzero(w > 0) or 1) for w in weights])


def linked_pixels(weights: list[Array]) -> Mask:
    """Mark the pixels at either end of a step that has any weight."""
    return np.any([(w > 0) | np.roll(w > 0, 1, d) for d, w in enumerate(weights)], axis=0)


def next_along(image: Array, axis: int) -> Array:
    """Return the image of each pixel's next neighbour along an axis, wrapping at the end."""
    return np.roll(image, -1, axis)


def last(axis: int) -> tuple[slice | int, ...]:
    """Return the index that selects the last slice of an image along an axis."""
    return (*[slice(None)] * axis, -1)


def differences(heights: Array, axis: int, periodic: bool) -> Array:
    """Return the forward differences along an axis. The last is 0 unless the axis is periodic."""
    result = np.empty(heights.shape)
    source, target = np.moveaxis(heights, axis, 0), np.moveaxis(result, axis, 0)
    np.subtract(source[1:], source[:-1], out=target[:-1])
    target[-1] = source[0] - source[-1] if periodic else 0.0
    return result


def make_steps(image: Image, variances: list[Array], stencil: Stencil) -> Steps:
    """Integrate the slopes to increments, to fourth order wherever the neighbours allow it.

    `variances` are those of the slopes, and take the place of `image.variances`.
    """
    increments: list[Array] = []
    weights: list[Array] = []
    uniform = image.measured is None and not any(map(np.ndim, variances))
    for d, (slope, variance) in enumerate(zip(image.slopes, variances, strict=True)):
        if uniform and min(image.shape) >= len(stencil.kernel):
            to_increments = _increments_from_slopes(
                image.shape[d], image.sites[d].periodic, stencil
            )
            increments.append(np.ascontiguousarray(along(to_increments, slope, d)))
            weights.append(1 / variance)
            continue
        integrate = _one_sided_steps if stencil.side else _centred_steps
        increment, weight = integrate(image, variance, d, stencil)
        increments.append(increment)
        weights.append(weight)
    return Steps(increments, weights, stencil)


def _one_sided_steps(
    image: Image, variance: Array, d: int, stencil: Stencil
) -> tuple[Array, Array]:
    """Return the increments and weights along axis d, for slopes that are one-sided differences."""
    measured, slope = image.measured_along(d), image.slopes[d]
    if stencil.side > 0:
        measured, slope = next_along(measured, d), next_along(slope, d)
        variance = next_along(variance, d) if np.ndim(variance) else variance
    linked = measured & image.present & next_along(image.present, d)
    linked[last(d)] &= image.sites[d].periodic
    return slope * linked, linked / variance


def _centred_steps(image: Image, variance: Array, d: int, stencil: Stencil) -> tuple[Array, Array]:
    """Return the increments and weights along axis d, for steps that need a slope at each end."""
    measured, slope = image.measured_along(d), image.slopes[d]
    linked = measured & next_along(measured, d)
    linked[last(d)] &= image.sites[d].periodic
    # The correction to the trapezoid rule uses the second difference of the slope at each end of
    # the step. That needs both neighbours, with comparable variances.
    usable = linked & np.roll(linked, 1, d)
    if np.ndim(variance):
        before, after = np.roll(variance, 1, d), next_along(variance, d)
        largest = np.maximum(np.maximum(before, after), variance)
        usable &= largest < _MAX_VARIANCE_RATIO * np.minimum(np.minimum(before, after), variance)
        variance = (variance + after) / 2
    following = next_along(slope, d)
    correction = (following + np.roll(slope, 1, d) - 2 * slope) * usable
    # Where only one end of a step has a second difference, that counts twice.
    correction = (correction + next_along(correction, d)) * (2 - (usable & next_along(usable, d)))
    return ((slope + following) / 2 - stencil.alpha * correction) * linked, linked / variance


@lru_cache(maxsize=16)
def _increments_from_slopes(n: int, periodic: bool, stencil: Stencil) -> Matrix:
    """Return the (n, n) map from slopes to increments, along a line of pixels without gaps."""
    weights, columns = np.tile(stencil.kernel, (n, 1)), np.arange(n)[:, None] + np.arange(-1, 3)
    if not periodic:
        # The missing slope beyond an end is extrapolated by a parabola through the next three.
        weights[0] += weights[0, 0] * np.array([-1, 3, -3, 1])
        weights[-2] += weights[-2, 3] * np.array([1, -3, 3, -1])
        weights[-1] = 0.0
    columns = columns % n if periodic else columns.clip(0, n - 1)
    return for_repeated_use(rows_matrix(weights, columns, n))


def fill_gaps(values: Array, known: Mask) -> Array:
    """Return the image with its unknown pixels interpolated smoothly from the `known` ones.

    This is a pyramid (push-pull) interpolation. The known values are averaged over ever larger
    blocks until no block is empty. Then, from coarse to fine, each empty block takes its value from
    the next coarser image.
    """
    sums, counts = [values * known], [known.astype(np.int32)]
    while not counts[-1].all() and counts[-1].size > 1:
        sums.append(_halved(sums[-1]))
        counts.append(_halved(counts[-1]))
    result = sums.pop() / np.maximum(counts.pop(), 1.0)
    for total, count in zip(reversed(sums), reversed(counts), strict=True):
        result = along_each(map(_upsampling, total.shape), result)
        np.divide(total, count, out=result, where=count > 0)
    return result


def _halved(image: np.ndarray) -> np.ndarray:
    """Return `block_sums` for two pixels a side, which slices give several times faster."""
    for d in range(image.ndim):
        lines = np.moveaxis(image, d, 0)
        pairs = lines[::2].copy(order="K")
        pairs[: len(lines) // 2] += lines[1::2]
        image = np.moveaxis(pairs, 0, d)
    return image


@lru_cache(maxsize=64)
def _upsampling(count: int) -> Matrix:
    """Return the map from a line at half the resolution to one of `count` pixels.

    It repeats each coarse value twice, and then takes a moving mean over three pixels.
    """
    pairs = (np.arange(count)[:, None] + np.arange(-1, 2)).clip(0, count - 1) // 2
    return for_repeated_use(rows_matrix(np.full(pairs.shape, 1 / 3), pairs, (count + 1) // 2))


@lru_cache(maxsize=64)
def _summing(count: int, side: int) -> Matrix:
    """Return the (blocks, count) map that sums runs of `side` consecutive pixels."""
    block = np.arange(count)[:, None] // side
    return for_repeated_use(rows_matrix(np.ones(block.shape), block, block[-1, 0] + 1).T)


def block_sums(image: Array, sides: list[int]) -> Array:
    """Sum an image over blocks of shape `sides`. The blocks at the far edges may be smaller."""
    for d, side in enumerate(sides):
        if side > 1:  # A product with a matrix is several times faster than add.reduceat.
            image = along(_summing(image.shape[d], side), image, d)
    return image
