"""Find the edges of a slope map, at which the heights may jump, and down-weight them.

A *step* links two neighbouring pixels, and has a height increment and a weight. At a cliff or a
steep rim, the slopes at the two pixels do not determine the increment. That shows in the discrete
curl, the sum of the increments around a square of four pixels, which is otherwise only noise. Such
steps get an added variance: first from the jump of the slope across them, and then their squared
residual if that is larger.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import ndimage

from ..._runtime.robust import robust_std
from ..._typing import Array, Mask
from .curl import discrete_curl
from .image import Image
from .steps import Steps, differences, next_along

# A curl marks an edge only if it exceeds all three of the following limits, which are heuristics.
# This one is in standard deviations of the curl.
_CURL_OVER_NOISE = 7.0
# This limit on the curl is a share of the RMS slope.
_CURL_OVER_SLOPE = 0.1
# This limit on the curl is in standard deviations of the slope's change between neighbours.
_CURL_OVER_ROUGHNESS = 2.0
# The noise around a square is measured up to this many pixels away. A cliff then fills too little
# of the window to move its median. A heuristic.
_WINDOW_RADIUS = 5
# That noise is taken to be at most this many times the whole map's. A larger curl over a wide
# region comes from a steep rim. A heuristic.
_MOST_NOISE_RATIO = 4.0
# It is measured around at most this many of the largest curls. A cost trade-off.
_MOST_EXAMINED = 50
# A change of the slope between neighbours is a jump as far as it exceeds this many of its standard
# deviations. A heuristic.
_JUMP_THRESHOLD = 3.0
# The smallest weight of a step across an edge, as a share of its nominal weight. It keeps the two
# sides connected. Chosen by judgement.
_MIN_WEIGHT_SHARE = 1e-8
# A step that is left with less than this share of its nominal weight lies on an edge. A heuristic.
_EDGE_WEIGHT_SHARE = 0.63
# The residual of a bridge across a cliff is at least this many standard deviations. It is tuned on
# simulated objects, where a lower limit also cut creases.
_BRIDGE_OVER_NOISE = 30.0
# The heights are solved for again if a step's weight falls below this share of what it was. A cost
# trade-off.
_FALLEN_WEIGHT_SHARE = 0.09
# An edge is long if it marks at least this many connected pixels. One bad pixel of a 2-D map marks
# about a dozen. A heuristic.
_LONG_EDGE_PIXELS = 40


def edge_pixels(image: Image, steps: Steps) -> Mask | None:
    """Mark the corners of the squares whose curl shows an edge. Return None if there are none."""
    marked = np.zeros(image.shape, dtype=bool)
    for a, b in combinations(range(len(image.shape)), 2):
        curl, variance = discrete_curl(steps, image.periodic, a, b)
        standardised_curl = curl if steps.uniform else curl / np.sqrt(variance)
        limit = _CURL_OVER_NOISE * robust_std(standardised_curl)
        if max(standardised_curl.max(), -standardised_curl.min()) <= limit:
            continue
        # On a rough surface the stencil's own error is a part of the typical change in slope.
        roughness = max(robust_std(np.diff(image.slopes[d], axis=d)) for d in (a, b))
        rms_slope = np.sqrt(max(np.mean(slope[image.has_data] ** 2) for slope in image.slopes))
        tolerated = max(_CURL_OVER_SLOPE * rms_slope, _CURL_OVER_ROUGHNESS * roughness)
        large = (np.abs(standardised_curl) > limit) & (np.abs(curl) > tolerated)
        if not _stands_out_locally(standardised_curl, large, limit):
            continue
        for d in (a, b):
            large |= np.roll(large, 1, d)
        marked |= large
    return marked if marked.any() else None


def _stands_out_locally(curl: Array, large: Mask, limit: float) -> bool:
    """Return whether any of the `large` standardised curls exceeds the noise around it too.

    `limit` is the threshold by the noise of the whole map. A region that is merely noisier than the
    rest exceeds that, and is no edge.
    """
    sizes = np.abs(curl[large])
    if np.any(sizes > _MOST_NOISE_RATIO * limit):
        return True
    largest = np.argsort(-sizes)[:_MOST_EXAMINED]
    for size, place in zip(sizes[largest], np.argwhere(large)[largest], strict=True):
        window = tuple(slice(max(i - _WINDOW_RADIUS, 0), i + _WINDOW_RADIUS + 1) for i in place)
        if size > _CURL_OVER_NOISE * robust_std(curl[window]):
            return True
    return False


def along_long_edges(on_edges: Mask) -> Mask:
    """Mark the pixels on or beside the edges that are too long to come from a few bad pixels."""
    labels, _ = ndimage.label(on_edges, np.ones((3,) * on_edges.ndim))
    # Each further axis makes the mark of a bad pixel three times as large.
    is_long = np.bincount(labels.ravel()) >= _LONG_EDGE_PIXELS * 3.0 ** (on_edges.ndim - 2)
    return ndimage.maximum_filter(is_long[labels] & on_edges, 3)


def slope_jumps(image: Image, steps: Steps, d: int) -> tuple[Mask, Array]:
    """Return the mask of the steps along axis d that exist, and the jump of the slope at each.

    The jump is the length of the change in the gradient, less what is ordinary between neighbours.
    It is 0 for most steps.
    """
    exists = np.broadcast_to(steps.weights[d] > 0, image.shape).copy()
    np.moveaxis(exists, d, 0)[-1] &= image.sites[d].periodic
    change = np.sqrt(sum(differences(slope, d, True) ** 2 for slope in image.slopes)) * exists
    return exists, np.maximum(change - _JUMP_THRESHOLD * robust_std(change), 0.0)


def downweight_edges(image: Image, steps: Steps, on_edges: Mask) -> Steps:
    """Add to the variance of each step that touches `on_edges`, by the jump of the slope there.

    If the slope jumps somewhere within a step, the trapezoid rule is off by up to half the jump.
    """
    weights = []
    for d, weight in enumerate(steps.weights):
        exists, jump = slope_jumps(image, steps, d)
        error = (on_edges | next_along(on_edges, d)) * jump / 2
        weights.append(exists * weight * np.maximum(1 / (1 + weight * error**2), _MIN_WEIGHT_SHARE))
    return replace(steps, weights=weights)


def cut_edges(
    image: Image, nominal: Steps, downweighted: Steps, residuals: list[Array], near_edges: Mask
) -> Steps:
    """Lower the weights of the steps on edges further, to 1 / (variance + residual²).

    A cliff may be far higher than the jump of the slope by which it was found. `residuals` holds
    an image of the steps' absolute residuals for each axis.

    Where the slopes on both sides of a cliff happen to agree, a step shows no jump, and alone would
    pull the two sides together. Such a *bridge* is known by a residual above the mean slope.
    """
    weights = []
    per_axis = zip(image.slopes, nominal.weights, downweighted.weights, residuals, strict=True)
    for slope, full, lowered, residual in per_axis:
        chi2 = full * residual**2
        by_residual = full * np.maximum(1 / (1 + chi2), _MIN_WEIGHT_SHARE)
        mean_slope = np.abs(slope).mean(where=image.has_data)
        is_bridge = near_edges & (residual > mean_slope) & (chi2 > _BRIDGE_OVER_NOISE**2)
        on_edge = is_bridge | (lowered < _EDGE_WEIGHT_SHARE * full)
        weights.append(np.where(on_edge, np.minimum(lowered, by_residual), lowered))
    return replace(downweighted, weights=weights)


def weights_fell(new: Steps, old: Steps) -> bool:
    """Return whether any step's weight has fallen by enough that the heights may change."""
    pairs = zip(new.weights, old.weights, strict=True)
    return any(np.any(after < _FALLEN_WEIGHT_SHARE * before) for after, before in pairs)
