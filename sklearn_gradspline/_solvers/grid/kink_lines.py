"""Lines of a grid across which the slope jumps. The heights follow them as they are."""

from dataclasses import replace
from math import prod

import numpy as np

from ..._spline.kind import AxisKind
from ..kink_search import SlopeProfile, find_kink
from ..kinks import Kink
from .least_squares import LeastSquares
from .steps import differences

# At most this many kinks are reported along one axis.
_MOST_KINKS = 6
# A kink is sought if a third difference of the mean slope is this many times the usual one.
_STANDS_OUT = 6.0


def kinks_along(
    grid: LeastSquares, d: int, kind: AxisKind, level: float, signal: float
) -> list[Kink]:
    """Return the proven kinks along axis d. `level` is the noise's, and `signal` the slopes'."""
    found: list[Kink] = []
    profile = _profile(grid, d, level, signal)
    jerks = np.abs(np.diff(profile.slopes, 3))
    if not len(jerks) or jerks.max() < _STANDS_OUT * np.median(jerks):
        return found
    while len(found) < _MOST_KINKS and (kink := find_kink(d, profile, kind)) and kink.proven:
        found.append(kink)
        kind = replace(kind, kinks=(*kind.kinks, kink.position))
    return found


def _profile(grid: LeastSquares, d: int, level: float, signal: float) -> SlopeProfile:
    """Return the slope along axis d, summed from its mean change between neighbours."""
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
    seen = totals > 0
    precisions = totals[seen] * sites.step**2 / level
    return SlopeProfile.of(sites.positions()[seen], slopes[seen] / sites.step, precisions, signal)
