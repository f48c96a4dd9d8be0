"""Tell a thin, steep front in the surface from gross errors, which its points resemble.

Gross errors occur at random, or in a patch. On a front, the residual gradients of nearby outliers
are parallel, and the steps from one such outlier to the next are perpendicular to them. That is
tested by a Monte Carlo test against random sets of points. On 1-D data, a front is a run of
adjacent outliers that form a peak in the slope, or the first points beyond a step in it.

`loo` holds the leave-one-out residuals, and `places` are the outliers' positions in `loo.rows`.
"""

import numpy as np

from .._typing import Array, Index, Mask
from .leave_one_out import LeaveOneOut

# The limits in this file are heuristics.

# A front needs at least this many outliers.
_FEWEST_OUTLIERS = 5
# The test is made on this many of the largest residuals, in turn. Those lie at the middle of a
# front, where it looks thinnest.
_SUBSET_SIZES = (60, 15)
# Each outlier is paired with this many of the nearest other outliers.
_PARTNERS = 6
# Two residuals count as parallel if the absolute cosine of their angle exceeds this.
_PARALLEL_COSINE = 0.9
# The null distribution of the statistic comes from this many random sets of the measured points.
_DRAWS = 40
# The statistic must exceed the mean of that distribution by this many standard deviations.
_CRITICAL_Z = 3.0
# The statistic, which is at most 1, must also reach this value. Simulated fronts mostly reach 0.45
# or more. Gross errors reach about 0.3 where they grow with a slope that is steep along a band.
_LEAST_STATISTIC = 1 / 3
# A peak in 1-D data has at least this many points.
_SHORTEST_RUN = 3
# Besides a gross error, it has at least this many. Five random sizes form a peak one time in nine.
_SHORTEST_SPOILT_RUN = 5
# One side of a step has at least this many. A single point may match that side by chance.
_SHORTEST_STEP = 2
# Their slopes differ by less than this share of their mean residual, as gross errors seldom do.
_AGREEMENT_SHARE = 0.1
# Around a step, all the other changes of the slope add up to less than this share of the step.
_BESIDE_STEP_SHARE = 0.5
# A run counts as a peak only if the expected number of such runs, among outliers at random
# positions, is below this.
_RUNS_BY_CHANCE = 0.02


def on_a_front(loo: LeaveOneOut, places: Index) -> Index:
    """Return those of `places` that lie on a front, which is an empty array if there is none."""
    D = len(loo.obs.U)
    if D == 1:
        return _front_on_line(loo, places)
    if loo.obs.probes.directions is not None or len(places) < _FEWEST_OUTLIERS:
        return places[:0]
    # The residuals are ranked in units of their stated errors. Otherwise the largest gross errors
    # would gather wherever those errors are large, which may well be along a line.
    chi2 = loo.residuals[:D, places] ** 2 * loo.obs.precisions(loo.rows[places])[:D]
    places = places[np.argsort(-chi2.sum(axis=0))]
    for count in sorted({min(count, len(places)) for count in _SUBSET_SIZES}, reverse=True):
        if len(front := _test_for_front(loo, places[:count])):
            return front
    return places[:0]


def _test_for_front(loo: LeaveOneOut, places: Index) -> Index:
    """Return the outliers that have a parallel partner if the statistic is significant, or none."""
    obs, (D, n) = loo.obs, loo.obs.U.shape
    residuals = loo.residuals[:D, places]
    directions = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
    statistic, parallel = _front_statistic(obs.U[:, loo.rows[places]], directions, obs.periodic)
    if statistic < _LEAST_STATISTIC:
        return places[:0]
    # The points are drawn in sorted order, so that the result does not depend on the order of rows.
    rng, in_order = np.random.default_rng(0), np.lexsort(obs.U)
    draws = (in_order[rng.choice(n, len(places), replace=False)] for _ in range(_DRAWS))
    by_chance = [_front_statistic(obs.U[:, rows], directions, obs.periodic)[0] for rows in draws]
    stands_out = statistic > np.mean(by_chance) + _CRITICAL_Z * np.std(by_chance)
    return places[parallel] if stands_out else places[:0]


def _front_on_line(loo: LeaveOneOut, places: Index) -> Index:
    """Return the first run of adjacent outliers on a line that holds a peak or a step, or none."""
    if len(places) < _SHORTEST_STEP:
        return places[:0]
    u = loo.obs.U[0]
    measured = np.flatnonzero(loo.obs.noisy(loo.obs.kinds[0]))
    in_order = measured[np.argsort(u[measured], kind="stable")]
    ranks = np.flatnonzero(np.isin(in_order, loo.rows[places]))
    places = np.searchsorted(loo.rows, in_order[ranks])
    residuals, slopes = loo.residuals[0, places], loo.obs.targets[0, in_order]
    # A narrow well in the surface gives two peaks in the slope, of opposite signs. The point
    # between them may lie on the background, and so be no outlier.
    turns = np.diff(np.sign(residuals)) != 0
    adjacent = (np.diff(ranks) == 1) | (turns & (np.diff(ranks) == 2))
    for run in np.split(np.arange(len(places)), np.flatnonzero(~adjacent) + 1):
        earlier = np.arange(len(run))
        by_chance = len(u) * np.prod((len(places) - earlier) / (len(u) - earlier))
        by_chance *= 2 ** np.count_nonzero(np.diff(ranks[run]) > 1)  # A gap doubles the ways.
        lobes = np.split(run, np.flatnonzero(turns[run[:-1]]) + 1)
        # The two peaks of a very narrow well rise and fall only when they are taken together.
        like_a_well = len(lobes) == 2 and min(map(len, lobes)) > 1
        parts = [*lobes, run] if like_a_well else lobes
        is_rare = by_chance < _RUNS_BY_CHANCE
        has_peak = is_rare and any(_is_peak(residuals[part]) for part in parts)
        if has_peak or _is_side_of_step(slopes, ranks[run], residuals[run]):
            return places[run]
        # A gross error may fall on a peak, and spoil its shape.
        rest = np.delete(run, np.abs(residuals[run]).argmax())
        if is_rare and len(rest) >= _SHORTEST_SPOILT_RUN and _is_peak(residuals[rest]):
            return places[rest]
    return places[:0]


def _is_side_of_step(slopes: Array, ranks: Index, residuals: Array) -> bool:
    """Return whether a run of outliers, at `ranks` among the ordered `slopes`, lies beside a step.

    Its points then agree with each other, and with the next point on one side. A patch of bad
    points agrees with neither side.
    """
    first, last = ranks[0], ranks[-1]
    if len(ranks) < _SHORTEST_STEP or first == 0 or last == len(slopes) - 1:
        return False
    if np.ptp(slopes[ranks]) > _AGREEMENT_SHARE * abs(residuals.mean()):
        return False
    changes = np.sort(np.abs(np.diff(slopes[first - 1 : last + 2])))
    return bool(changes[:-1].sum() < _BESIDE_STEP_SHARE * changes[-1])


def _is_peak(residuals: Array) -> bool:
    """Return whether the sizes of some adjacent residuals rise and then fall."""
    if len(residuals) < _SHORTEST_RUN:
        return False
    rises = np.diff(np.abs(residuals)) > 0
    return bool(rises[0] and np.count_nonzero(np.diff(rises)) == 1)


def _front_statistic(U: Array, directions: Array, periodic: Mask) -> tuple[float, Mask]:
    """Return the test statistic for a front, and a (k,) mask of points with a parallel partner.

    `U` holds the (D, k) points, and `directions` their residuals as unit vectors. A pair of near
    points with parallel residuals scores 1 - D cos² θ, where θ is the angle between the residual
    and the step from one point to the other. That is 1 on a flat front, and 0 on average for a
    random step. Other pairs score 0, and the statistic is the mean.
    """
    steps = U[:, :, None] - U[:, None]
    steps -= np.round(steps) * np.reshape(periodic, (-1, 1, 1))
    squares = np.sum(steps**2, axis=0)
    squares[squares == 0] = np.inf
    partners = np.argsort(squares, axis=1)[:, : min(_PARTNERS, len(squares) - 1)]
    scores = 1 - len(U) * np.einsum("dij,di->ij", steps, directions) ** 2 / squares
    parallel = (np.abs(directions.T @ directions) > _PARALLEL_COSINE) & np.isfinite(squares)
    parallel, scores = (np.take_along_axis(x, partners, axis=1) for x in (parallel, scores))
    return float(np.mean(parallel * scores)), parallel.any(axis=1)
