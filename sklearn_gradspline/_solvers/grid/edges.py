"""Where the heights may jump.

At a cliff or a steep rim the slopes at two pixels do not tell the step between them, and the loops
there do not close. Such steps get a variance of their own.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._typing import Array, Mask
from .curl import loops, robust_spread
from .image import Image
from .steps import Steps, ahead, differences

_FAR = 7.0  # standard deviations of a loop
_EDGE = 0.1  # of the RMS slope: the least miss of a loop that may be due to an edge
_ROUGH_MISFIT = 2.0  # times the usual change of the slope between neighbours
_STEEP = 3.0  # likewise: a change that the rule may get wrong
_LEAST_WEIGHT = 1e-8  # of its own: a step across an edge keeps this much
_DOUBTED = 0.3  # of its own weight: a step with less lies on an edge


def edge_pixels(image: Image, steps: Steps) -> Mask | None:
    """Mark the corners of the loops that miss by far more than noise, if there are any."""
    marked = np.zeros(image.shape, dtype=bool)
    for a, b in combinations(range(len(image.shape)), 2):
        curl, variance = loops(steps, image.periodic, a, b)
        pulls = curl if steps.even else curl / np.sqrt(variance)
        limit = _FAR * robust_spread(pulls)
        if max(pulls.max(), -pulls.min()) <= limit:
            continue
        # On a rough surface the rule itself misses by a part of the usual change in slope.
        roughness = max(robust_spread(np.diff(image.slopes[d], axis=d)) for d in (a, b))
        size = np.sqrt(max(np.mean(slope[image.filled] ** 2) for slope in image.slopes))
        harmless = max(_EDGE * size, _ROUGH_MISFIT * roughness)
        far = (np.abs(pulls) > limit) & (np.abs(curl) > harmless)
        for d in (a, b):
            far |= np.roll(far, 1, d)
        marked |= far
    return marked if marked.any() else None


def sudden_changes(image: Image, steps: Steps, d: int) -> tuple[Mask, Array]:
    """Mark the steps along axis d that exist, and return how far the slope jumps across each.

    Only the part beyond the usual change between neighbours counts.
    """
    exists = np.broadcast_to(steps.weights[d] > 0, image.shape).copy()
    np.moveaxis(exists, d, 0)[-1] &= image.sites[d].periodic
    change = np.sqrt(sum(differences(slope, d, True) ** 2 for slope in image.slopes)) * exists
    return exists, np.maximum(change - _STEEP * robust_spread(change), 0.0)


def across_edges(image: Image, steps: Steps, suspects: Mask) -> Steps:
    """Trust a step less where loops fail and the slope changes fast."""
    weights = []
    for d, weight in enumerate(steps.weights):
        exists, doubt = sudden_changes(image, steps, d)
        doubt *= suspects | ahead(suspects, d)
        weights.append(exists * weight * np.maximum(1 / (1 + weight * doubt**2), _LEAST_WEIGHT))
    return replace(steps, weights=weights)


def cut_edges(plain: Steps, doubted: Steps, jumps: list[Array]) -> Steps:
    """Trust the doubted steps only as far as the heights follow them.

    A cliff may be far higher than the change in slope that gave it away. `jumps` are the sizes of
    the steps' residuals.
    """
    weights = []
    for full, less, jump in zip(plain.weights, doubted.weights, jumps, strict=True):
        least = full * np.maximum(1 / (1 + full * jump**2), _LEAST_WEIGHT)
        weights.append(np.where(less < _DOUBTED * full, np.minimum(less, least), less))
    return replace(doubted, weights=weights)


def cuts_deeper(new: Steps, old: Steps) -> bool:
    """Return whether any step has lost so much more weight that the heights may change."""
    pairs = zip(new.weights, old.weights, strict=True)
    return any(np.any(own < _DOUBTED**2 * before) for own, before in pairs)
