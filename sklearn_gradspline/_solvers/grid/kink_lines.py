"""Find kinks on a grid: lines of constant coordinate across which the slope jumps.

They are only reported. The grid solver has a height at every pixel, so it needs no extra knots to
follow them.
"""

from dataclasses import replace
from math import prod

import numpy as np

from ..._spline.kind import AxisKind
from ..kink_search import SlopeProfile, find_kink
from ..kinks import Kink
from .least_squares import LeastSquares
from .steps import differences

# The largest number of kinks that are reported along one axis. Chosen by judgement.
_MAX_KINKS = 6
# The search runs only if a third difference of the mean slope is this many times the median
# absolute one. A heuristic, which saves time on smooth maps.
_SCREENING_RATIO = 6.0


def kinks_along(
    grid: LeastSquares, d: int, kind: AxisKind, dispersion: float, signal: float
) -> list[Kink]:
    """Return the kinks along axis d that are so clear that no fit need test them.

    `dispersion` is the noise's variance over the assumed one, and `signal` is the mean squared
    slope in the unit box.
    """
    found: list[Kink] = []
    profile = _profile(grid, d, dispersion, signal)
    third_differences = np.sort(np.abs(np.diff(profile.slopes, 3)))
    ordinary = third_differences[:-3]  # One jump raises three of them.
    if not len(ordinary) or third_differences[-1] < _SCREENING_RATIO * np.median(ordinary):
        return found
    while len(found) < _MAX_KINKS and (kink := find_kink(d, profile, kind)) and kink.proven:
        found.append(kink)
        kind = replace(kind, kinks=(*kind.kinks, kink.position))
    return found


def _profile(grid: LeastSquares, d: int, dispersion: float, signal: float) -> SlopeProfile:
    """Return the slope along axis d, averaged over the other axes, with its precision.

    Under a mask or unequal weights, the changes between neighbours are averaged and then summed. A
    plain mean would jump wherever the set of pixels changes.
    """
    image, sites, weights = grid.image, grid.image.sites[d], grid.steps.weights[d]
    others = tuple(e for e in range(len(image.shape)) if e != d)
    if np.ndim(weights):
        totals = weights.sum(axis=others)
        changes = (weights * differences(image.slopes[d], d, True)).sum(axis=others)
        changes /= np.maximum(totals, 1e-300)
        slopes = np.r_[0.0, np.cumsum(changes - sites.periodic * changes.mean())[:-1]]
        totals = np.maximum(totals, np.roll(totals, 1))
    else:
        slopes = image.slopes[d].mean(axis=others)
        totals = np.full(len(slopes), weights * prod(image.shape) / len(slopes))
    has_data = totals > 0
    precisions = totals[has_data] * sites.step**2 / dispersion
    return SlopeProfile.of(
        sites.positions()[has_data], slopes[has_data] / sites.step, precisions, signal
    )
