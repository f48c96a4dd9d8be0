"""Tell a thin, steep front in the surface from gross errors, which its points look like.

Gross errors strike at random, or in a patch. On a front the residuals of nearby outliers are
parallel, and the steps between those outliers run across that direction and not along it. On a
line, a front is a peak in the slope: a run of adjacent outliers that rises and falls again.
"""

import numpy as np

from .._typing import Array, Index, Mask
from .leave_one_out import LeaveOneOut

# Fewer outliers than this cannot show a front.
_FEWEST = 5
# The largest residuals lie at the middle of a front, where it looks thinnest. So the test is made
# on this many of the largest, in turn.
_LARGEST = (60, 15)
# Each outlier is paired with this many of the nearest others.
_PARTNERS = 6
# Two residuals are parallel if their cosine is above this in size.
_PARALLEL = 0.9
# The statistic is compared with that of so many random sets of the measured points.
_DRAWS = 40
# It must exceed their mean by this many standard deviations,
_SIGNIFICANT = 3.0
# and reach this share of its greatest value, so that a weak pattern does not count. Simulated
# fronts reach 0.45 or more.
_CLEAR = 0.2
# A peak on a line has at least this many points,
_SHORTEST_RUN = 3
# and outliers at random places would make fewer runs of its length than this, on average.
_RUNS_BY_CHANCE = 0.02


def on_a_front(loo: LeaveOneOut, places: Index) -> Index:
    """Return the largest of some outliers among `loo.rows` if they lie on a front, or else none."""
    D = len(loo.obs.U)
    if D == 1:
        return _peak(loo, places)
    if loo.obs.probes.directions is not None or len(places) < _FEWEST:
        return places[:0]
    places = places[np.argsort(-np.linalg.norm(loo.residuals[:D, places], axis=0))]
    for count in sorted({min(count, len(places)) for count in _LARGEST}, reverse=True):
        if len(front := _aligned(loo, places[:count])):
            return front
    return places[:0]


def _aligned(loo: LeaveOneOut, places: Index) -> Index:
    """Return the outliers that lie across their residuals' direction, if chance cannot do that."""
    obs, (D, n) = loo.obs, loo.obs.U.shape
    residuals = loo.residuals[:D, places]
    ways = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
    seen, parallel = _across(obs.U[:, loo.rows[places]], ways, obs.periodic)
    if seen < _CLEAR:
        return places[:0]
    rng, in_order = np.random.default_rng(0), np.lexsort(obs.U)
    draws = (in_order[rng.choice(n, len(places), replace=False)] for _ in range(_DRAWS))
    by_chance = [_across(obs.U[:, rows], ways, obs.periodic)[0] for rows in draws]
    stands_out = seen > np.mean(by_chance) + _SIGNIFICANT * np.std(by_chance)
    return places[parallel] if stands_out else places[:0]


def _peak(loo: LeaveOneOut, places: Index) -> Index:
    """Return the first run of outliers on a line that has the shape of a peak, or else none."""
    if len(places) < _SHORTEST_RUN:
        return places[:0]
    u = loo.obs.U[0]
    ranks = np.searchsorted(np.sort(u), u[loo.rows[places]])
    places, ranks = places[np.argsort(ranks)], np.sort(ranks)
    residuals = loo.residuals[0, places]
    breaks = (np.diff(ranks) != 1) | (np.diff(np.sign(residuals)) != 0)
    for run in np.split(np.arange(len(places)), np.flatnonzero(breaks) + 1):
        if len(run) < _SHORTEST_RUN:
            continue
        earlier = np.arange(len(run))
        by_chance = len(u) * np.prod((len(places) - earlier) / (len(u) - earlier))
        rises = np.diff(np.abs(residuals[run])) > 0
        one_summit = rises[0] and np.count_nonzero(np.diff(rises)) == 1
        if one_summit and by_chance < _RUNS_BY_CHANCE:
            return places[run]
    return places[:0]


def _across(U: Array, ways: Array, periodic: Mask) -> tuple[float, Mask]:
    """Return how far some points lie across their residuals' directions, and which have a partner.

    A pair with parallel residuals scores 1 - D cos², for the angle between the step and those. That
    is 1 on a flat front, and 0 on average in a random direction. Other pairs score 0.
    """
    steps = U[:, :, None] - U[:, None]
    steps -= np.round(steps) * np.reshape(periodic, (-1, 1, 1))
    squares = np.sum(steps**2, axis=0)
    squares[squares == 0] = np.inf
    partners = np.argsort(squares, axis=1)[:, : min(_PARTNERS, len(squares) - 1)]
    scores = 1 - len(U) * np.einsum("dij,di->ij", steps, ways) ** 2 / squares
    parallel = (np.abs(ways.T @ ways) > _PARALLEL) & np.isfinite(squares)
    parallel, scores = (np.take_along_axis(x, partners, axis=1) for x in (parallel, scores))
    return float(np.mean(parallel * scores)), parallel.any(axis=1)
