"""Infer the stencil, the finite-difference scheme by which the slopes were taken, from the curl.

The discrete curl is the sum of the height increments around a square of four pixels. Under the
right stencil it is noise alone. Under a wrong one it also holds third differences of the surface.
The curl is blurred before the stencils are compared, since no stencil is right for the shortest
wavelengths of a rough surface.
"""

from functools import lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime.robust import robust_std
from ..._spline.matrices import along_each
from ..._typing import Array, Mask
from .curl import patch_of
from .image import Image
from .stencils import BACKWARD, CENTRAL, DERIVATIVE, FORWARD, FRIED, Stencil

# The standard deviations, in pixels, of the Gaussian blurs that are tried in turn. The first suits
# a rough surface, and the second brings the curl of a smooth one out of the noise. A heuristic.
_BLURS = (1.5, 6.0)
# Each blur keeps every so many of its results along each axis, which saves time.
_STRIDE = 3
# A blurred curl is used if this share of its kernel's weight lies on valid squares. A heuristic.
_MIN_COVERAGE = 0.9
# This share must also lie on curved ground. Where it is exactly flat, the blurred curl only shows
# how far a stencil reaches beyond the nearest feature. A heuristic.
_MIN_CURVED_SHARE = 0.3
# A stencil is chosen if it leaves less than this share of the curl's variance under the best one so
# far. Those that move the heights by half a pixel need stronger evidence. All are tuned on
# simulated maps.
_MAX_VARIANCE_SHARE = {CENTRAL: 0.93, FORWARD: 0.8, BACKWARD: 0.8, FRIED: 0.6}
# To allow for sampling error, those shares are lowered by this over the square root of the number
# of independent curls. A heuristic.
_SAMPLING_MARGIN = 8.0
# A square is left out as an outlier if the largest term of its curl exceeds this many robust
# standard deviations of such terms. A heuristic.
_OUTLIER_THRESHOLD = 4.0
# A square is left out as part of a rim if the second difference of its terms exceeds this many
# robust standard deviations. That is far beyond what noise or a smooth feature gives. A heuristic.
_RIM_THRESHOLD = 30.0
# A curl below this share of the RMS slope is taken for rounding error. Chosen by judgement.
_ROUNDING = 1e-6
# Zeros at the end of an axis are padding if the mean squared jump to them is this many times that
# between the two slopes before them. A heuristic.
_PADDING_JUMP_RATIO = 2.0
# A blur's kernel is cut off at this many standard deviations, where it is lost in rounding.
_BLUR_REACH = 6.0
# The number of slopes that enter one increment.
_SPAN = len(DERIVATIVE.kernel)


def choose_stencil(image: Image) -> Stencil:
    """Return the stencil that leaves clearly the least curl.

    If none does, return the one that a padding of zeros suggests, or else that of true derivatives.
    """
    candidates = [each for each in _MAX_VARIANCE_SHARE if each.centred or not image.widths.any()]
    candidates = [each for each in candidates if each != FRIED or len(image.shape) == 2]
    default = _by_padding(image) if FORWARD in candidates else DERIVATIVE
    patch = patch_of(image)
    if min(patch.shape[:2]) <= _SPAN:
        return default
    images, previous_blur = _curl_images(patch), 0.0
    for n_blurs, blur in enumerate(_BLURS, 1):
        # Each blur goes on from the last one, whose results lie `_STRIDE` times further apart.
        added_blur = np.sqrt(blur**2 - previous_blur**2) / (_STRIDE if previous_blur else 1)
        down, across = (_blurring(count, added_blur) for count in images.shape[1:3])
        images, previous_blur = along_each([None, down, across], images), blur
        blurred = images[:-2, (images[-2] > _MIN_COVERAGE) & (images[-1] > _MIN_CURVED_SHARE)]
        n_squares = blurred.shape[1] * _STRIDE ** (2 * n_blurs)
        margin = _SAMPLING_MARGIN * blur / np.sqrt(n_squares + 1)
        best, least = default, _curl_variances(blurred, default, blur)
        for candidate in (each for each in [DERIVATIVE, *candidates] if each != default):
            own = _curl_variances(blurred, candidate, blur)
            # To overrule the padding, derivatives need as much evidence as forward differences.
            share = _MAX_VARIANCE_SHARE.get(candidate, _MAX_VARIANCE_SHARE[FORWARD])
            if np.all(own < least * [share - margin, 1.0]):
                best, least = candidate, own
        if best != default:
            return best
    return default


def _by_padding(image: Image) -> Stencil:
    """Return the stencil that a padding of zeros suggests, or else that of true derivatives.

    Forward differences are padded at the far end of their own axis, and backward ones at the near
    end. In Fried's geometry, both slopes are padded at the far end of both axes.
    """
    if image.measured is not None or min(image.shape) < _SPAN:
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
    """Return whether the slopes jump to zero at this end (0 or -1) of axis d, and only there.

    True slopes also vanish at a plane of symmetry, but they do so gradually.
    """
    inward = 1 if end == 0 else -1
    near, further = (slope.take(end + k * inward, d) for k in (1, 2))
    sudden = np.mean(near**2) > _PADDING_JUMP_RATIO * np.mean((further - near) ** 2)
    return bool(sudden and not _is_zero(slope.take(-1 - end, d)))


def _curl_images(patch: Image) -> Array:
    """Return the (_SPAN + 2, ...) images that are blurred, for the plane of the first two axes.

    The first `_SPAN` are the terms of the curl, which is `kernel @ terms` under any stencil. They
    are in units of the RMS slope, and are scaled down where the pixels are noisy. The last two are
    1 where a square is valid, and where it lies on curved ground. Elsewhere they are 0.
    """
    rows, columns = (count - _SPAN for count in patch.shape[:2])

    def window(image: Array, down: int, across: int) -> Array:
        return image[down : down + rows, across : across + columns]

    first, second = patch.slopes[:2]
    measured = patch.measured_along(0) & patch.measured_along(1)
    # The square's corners are at the offsets 1 and 2, and each side uses one more slope each way.
    needed = [(i, j) for i in range(_SPAN) for j in range(_SPAN) if {i, j} & {1, 2}]
    valid: Mask = reduce(np.logical_and, (window(measured, *offset) for offset in needed))
    variances = sum(v / np.mean(v) for v in patch.variances[:2])
    mean_square = max(np.vdot(first, first), np.vdot(second, second)) / first.size or 1.0
    factors = valid * window(np.broadcast_to((mean_square * variances) ** -0.5, patch.shape), 1, 1)
    # The slopes cancel in the terms, so single precision is enough from there on, and is faster.
    images = np.empty((_SPAN + 2, *valid.shape), np.float32)
    terms = images[:_SPAN]
    second_down, first_across = np.diff(second, axis=0), np.diff(first, axis=1)
    for k, term in enumerate(terms):
        np.multiply(window(second_down, 1, k) - window(first_across, k, 1), factors, out=term)

    # An outlier affects fewer squares under some stencils than under others. For a fair comparison,
    # every square that it could affect is left out.
    sizes = np.abs(terms).max(axis=0)
    curved = sizes > _ROUNDING
    valid &= sizes <= _OUTLIER_THRESHOLD * robust_std(sizes)
    # At a sharp rim no stencil is right, and the shortest would win. So those squares go too.
    bends = np.abs(terms[0] - terms[1] - terms[2] + terms[3])
    # The floor makes bends that round to zero count, which `robust_std` would otherwise skip.
    valid &= bends <= _RIM_THRESHOLD * robust_std(bends[curved] + _ROUNDING)
    terms *= valid
    images[-2], images[-1] = valid, valid & curved
    return images


@lru_cache(maxsize=8)
def _blurring(count: int, blur: float) -> Array:
    """Return the matrix that blurs `count` numbers by a Gaussian, and keeps every `_STRIDE`-th."""
    distances = np.abs(np.arange(count) - np.arange(0, count, _STRIDE)[:, None]) / blur
    weights = np.exp(-0.5 * distances**2) * (distances < _BLUR_REACH)
    return (weights / (np.sqrt(2 * np.pi) * blur)).astype(np.float32)


def _curl_variances(blurred: Array, stencil: Stencil, blur: float) -> Array:
    """Return two estimates of the blurred curl's variance, relative to that of white noise.

    `blurred` holds the (_SPAN, squares) blurred terms of the curl. The first estimate is from the
    median square, which is erratic if about half of the squares have no curl at all. The second is
    the mean square, which a few sharp features can rule. A stencil must win by both.
    """
    lags = np.subtract.outer(np.arange(_SPAN), np.arange(_SPAN))
    of_noise = float(stencil.kernel @ np.exp(-((lags / (2 * blur)) ** 2)) @ stencil.kernel)
    curl = stencil.kernel @ blurred
    variances = np.array([robust_std(curl) ** 2, curl @ curl / max(len(curl), 1)])
    return variances / of_noise + (_ROUNDING / blur**2) ** 2
