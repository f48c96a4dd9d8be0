"""Tell from the curl how the slopes were taken.

Under the right stencil the steps around a loop add up to noise alone. Under a wrong one they also
hold third differences of the surface. Only long waves are compared, since no stencil is right for
the shortest waves of a rough surface.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..._spline.matrices import along_each
from ..._typing import Array
from .curl import patch_of, robust_spread
from .image import Image
from .stencils import BACKWARD, CENTRAL, DERIVATIVE, FORWARD, FRIED, Stencil

# The curl is blurred over these numbers of pixels in turn. The first suits a rough surface, and the
# second brings the curl of a smooth one out of the noise.
_BLURS = (1.5, 6.0)
# Each blur keeps every so many of its results.
_STRIDE = 3
# A stencil is chosen if it leaves less than this share of the curl's variance under every earlier
# one. Those that move the heights by half a pixel need stronger evidence. All are tuned on
# simulated maps.
_MOST_SHARE = {CENTRAL: 0.93, FORWARD: 0.8, BACKWARD: 0.8, FRIED: 0.6}
# By chance, the ratio of two variances may be off by this over the root of the independent loops.
_CHANCE = 8.0
# A loop holds an outlier if one of its parts is this many times the usual largest.
_GROSS = 4.0
# A curl below this share of the RMS slope is rounding, and tells nothing.
_ROUNDING = 1e-6
# Slopes jump to a padding of zeros if the square of that jump is this many times the one before.
_SUDDEN = 2.0
# The kernel of a step spans this many pixels.
_SPAN = len(DERIVATIVE.kernel)


def choose_stencil(image: Image) -> Stencil:
    """Return the stencil that leaves clearly the least curl, or else that of true derivatives."""
    rivals = [each for each in _MOST_SHARE if each.centred or not image.widths.any()]
    rivals = [each for each in rivals if each != FRIED or len(image.shape) == 2]
    usual = _by_padding(image) if FORWARD in rivals else DERIVATIVE
    patch = patch_of(image)
    if min(patch.shape[:2]) <= _SPAN:
        return usual
    parts, shares = _parts_of_loops(patch)
    images, earlier = np.stack([*parts, shares]), 0.0
    for done, blur in enumerate(_BLURS, 1):
        # Each blur goes on from the last one, whose results lie `_STRIDE` times further apart.
        more = np.sqrt(blur**2 - earlier**2) / (_STRIDE if earlier else 1)
        down, across = (_blurring(count, more) for count in images.shape[1:3])
        images, earlier = along_each([None, down, across], images), blur
        blurred = images[:-1, images[-1] > 0.9]
        loops = blurred.shape[1] * _STRIDE ** (2 * done)
        chance = _CHANCE * blur / np.sqrt(loops + 1)
        best, least = usual, _curl_variance(blurred, usual, blur)
        for rival in [DERIVATIVE, *rivals]:
            variance = _curl_variance(blurred, rival, blur)
            if variance < (_MOST_SHARE.get(rival, _MOST_SHARE[FORWARD]) - chance) * least:
                best, least = rival, variance
        if best != usual:
            return best
    return usual


def _by_padding(image: Image) -> Stencil:
    """Recognise differences by the zeros that pad each at one end of its own axis."""
    if image.known is not None or min(image.shape) < _SPAN:
        return DERIVATIVE
    D = len(image.shape)
    for stencil, end in ((FORWARD, -1), (BACKWARD, 0)):
        per_axis = list(enumerate(image.slopes))
        zeros = all(_is_zero(slope.take(end, d)) for d, slope in per_axis)
        if not (zeros and any(_drops_to_zero(slope, d, end) for d, slope in per_axis)):
            continue
        across = [_is_zero(s.take(end, d)) for e, s in per_axis for d in range(D) if d != e]
        if not any(across):
            return stencil
        if D == 2 and end == -1 and all(across):
            return FRIED
    return DERIVATIVE


def _is_zero(line: ArrayLike) -> bool:
    """Return whether most slopes are exactly 0. A few may have been replaced as outliers."""
    return bool(np.mean(np.equal(line, 0)) > 0.5)


def _drops_to_zero(slope: Array, d: int, end: int) -> bool:
    """Return whether slopes jump to zero at one end only. At a mirror plane they fade instead."""
    inward = 1 if end == 0 else -1
    near, further = (slope.take(end + k * inward, d) for k in (1, 2))
    sudden = np.mean(near**2) > _SUDDEN * np.mean((further - near) ** 2)
    return bool(sudden and not _is_zero(slope.take(-1 - end, d)))


def _parts_of_loops(patch: Image) -> tuple[list[Array], Array]:
    """Return what each weight of a kernel adds to the loops in the first plane, and which exist.

    The loops are in units of the slopes' RMS, and those among noisy pixels count for less.
    """
    rows, columns = (count - _SPAN for count in patch.shape[:2])

    def window(image: Array, down: int, across: int) -> Array:
        return image[down : down + rows, across : across + columns]

    first, second = patch.slopes[:2]
    known = patch.known_along(0) & patch.known_along(1)
    corners = [(i, j) for i in range(_SPAN) for j in range(_SPAN) if {i, j} & {1, 2}]
    exists = np.all([window(known, *corner) for corner in corners], axis=0)
    variances = sum(v / np.mean(v) for v in patch.variances[:2])
    signal = max(np.mean(first**2), np.mean(second**2)) or 1.0
    factors = exists / np.sqrt(signal * window(np.broadcast_to(variances, patch.shape), 1, 1))
    parts = [
        factors
        * (window(second, 2, k) - window(second, 1, k) - window(first, k, 2) + window(first, k, 1))
        for k in range(_SPAN)
    ]
    # An outlier spoils fewer loops under some stencils than others, so all that it touches go.
    sizes = np.abs(parts).max(axis=0)
    exists &= sizes <= _GROSS * robust_spread(sizes)
    return [part * exists for part in parts], exists * 1.0


@lru_cache(maxsize=8)
def _blurring(count: int, blur: float) -> Array:
    """Return the matrix that takes Gaussian means of so many numbers, at every `_STRIDE`-th."""
    offsets = np.arange(count) - np.arange(0, count, _STRIDE)[:, None]
    weights = np.exp(-0.5 * np.minimum((offsets / blur) ** 2, 100.0))
    return weights / (np.sqrt(2 * np.pi) * blur)


def _curl_variance(blurred: Array, stencil: Stencil, blur: float) -> float:
    """Return the variance of the blurred curl, over what white noise would give it."""
    lags = np.subtract.outer(np.arange(_SPAN), np.arange(_SPAN))
    of_noise = float(stencil.kernel @ np.exp(-((lags / (2 * blur)) ** 2)) @ stencil.kernel)
    return robust_spread(stencil.kernel @ blurred) ** 2 / of_noise + (_ROUNDING / blur**2) ** 2
