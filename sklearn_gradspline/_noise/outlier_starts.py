"""Propose other sets of outliers from which to start the iteration.

The iteration alone stays near the set that it first finds. It can miss an outlier to which the
spline has bent, or several that mask each other, and it can take a real feature for outliers. Each
proposal tries one of these possibilities, and the search keeps those that fit well.

`loo` holds the leave-one-out residuals of the *parent*, the fit that the proposals start from. A
*suspect* is a point that still has weight although the others predict it badly. A *front* is a
thin, steep feature of the surface (see `front.py`).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._solvers.protocol import resolution
from .._typing import Array, Index, Mask
from .leave_one_out import MEDIAN_CHI2, LeaveOneOut, leave_one_out
from .neighbourhood import local_maxima
from .outlier_mixture import LEFT_OUT
from .term import Proposal, Solve

if TYPE_CHECKING:
    from .model import NoiseModel

# The limits in this file are heuristics, unless they are said to be tuned.

# Further outliers are sought only among up to this many observations. Among more, a few points
# cannot change the smoothing enough to be masked.
_FEW_OBSERVATIONS = 1500
# Among up to this many observations, one bad point makes all of them look noisy or rough, so the
# test for suspects is more lenient.
_VERY_FEW_OBSERVATIONS = 120
# A suspect's leave-one-out residual exceeds this many standard deviations of its noise.
_SUSPECT_DEVIATIONS = 5.0
# A suspect's leverage exceeds this. A point with less cannot have bent the spline.
_SUSPECT_LEVERAGE = 1 / 9
# Where the smoothing can adapt to a single point, the variance of that point's prediction counts as
# at most this many times the median.
_MOST_VARIANCE_RATIO = 3.0
# A point with less than this share of its nominal weight counts as down-weighted.
_DOWN_WEIGHTED = 0.9
# With at least this many outliers known, a robust start is tried before single suspects are.
_SEVERAL_OUTLIERS = 3
# If the effective degrees of freedom exceed this share of the observations, the residuals show the
# surface more than the noise, so their median cannot be the scale of a robust start.
_MOST_EDF_SHARE = 0.6
# The largest of n squared standard normals is near 2 log n. A suspect's squared standardised
# residual must exceed that plus this margin.
_CHANCE_MARGIN = 3
# Among very few observations, this more lenient margin is used.
_CHANCE_MARGIN_IF_FEW = -2
# A suspect starts with at most this share of its nominal weight.
_SUSPECT_WEIGHT = 1e-3
# A robust start takes up to this many rounds of reweighting. It is tuned on simulated outliers.
_ROBUST_ROUNDS = 3
# In each round, a point loses weight once its mean squared residual exceeds this many times the
# robust estimate of the variance. It is tuned on simulated outliers.
_ROBUST_LIMIT = 5.0
# A robust start counts as far smoother than its parent if it has less than this share of the
# parent's effective degrees of freedom.
_SMOOTHER_EDF_RATIO = 0.6
# Up to this many outliers may be one feature of the surface, and are tried with their full weight.
_FEW_OUTLIERS = 8
# Those are the outliers whose weights are within this factor of the largest weight of an outlier.
_FEATURE_WEIGHT_RATIO = 30.0


def other_outliers(loo: LeaveOneOut, noise: "NoiseModel", solve: Solve) -> Iterator[Proposal]:
    """Yield starts with more points left out, and with outliers put back."""
    fit, obs, outliers = loo.fit, loo.obs, noise.outliers
    if len(rows := _up_to_a_front(loo, noise)):
        other = noise.restarted(outliers.with_trusted(rows))
        yield Proposal("outliers taken as a front", other, lambda: solve(other.weighted(obs)))
        return
    if obs.count <= _FEW_OBSERVATIONS:
        yield from _with_more_left_out(loo, noise, solve)
    if len(rows := _mildest_outliers(noise)):
        other = replace(noise, outliers=outliers.with_trusted(rows))
        yield Proposal(
            "outliers taken as signal", other, lambda: fit.reweighted(other.weighted(obs))
        )


def _with_more_left_out(loo: LeaveOneOut, noise: "NoiseModel", solve: Solve) -> Iterator[Proposal]:
    """Yield starts without the points to which the spline may have bent."""
    outliers = noise.outliers
    may_restart = not (len(outliers.trusted) or outliers.started_robustly)
    known = np.count_nonzero(outliers.weights < LEFT_OUT)
    if may_restart and known >= _SEVERAL_OUTLIERS:
        # Where several were found, more may mask each other. The fit starts from scratch, which
        # drops any nodes that were placed to follow them.
        yield _robust_start(loo, noise, solve)
        may_restart = False
    suspects, standing_out = _with_suspects_out(loo, noise)
    if suspects is not None:
        start = partial(loo.fit.retuned, suspects.weighted(loo.obs))
        yield Proposal("suspects left out", suspects, start, is_distinct=_differs_from(noise))
    # Among very few points, one stands out by chance in most fits.
    by_chance = int(loo.obs.count <= _VERY_FEW_OBSERVATIONS)
    has_scale = loo.fit.edf < _MOST_EDF_SHARE * loo.obs.count
    if may_restart and (known or (standing_out > by_chance and has_scale)):
        yield _robust_start(loo, noise, loo.fit.retuned)


def _differs_from(parent: "NoiseModel") -> Callable[["NoiseModel"], bool]:
    """Return a function that tells whether a noise model has other outliers than `parent`."""

    def flagged_rows(noise: "NoiseModel") -> list[list[int]]:
        """Return the rows that are left out, and those that are at least down-weighted."""
        weights = noise.outliers.weights.min(axis=0)
        return [
            noise.outliers.rows[weights < limit].tolist() for limit in (LEFT_OUT, _DOWN_WEIGHTED)
        ]

    return lambda noise: flagged_rows(noise) != flagged_rows(parent)


def _up_to_a_front(loo: LeaveOneOut, noise: "NoiseModel") -> Index:
    """If outliers lie on a front, return all rows whose residuals are no larger than theirs."""
    if not len(front := noise.outliers.front(loo)):
        return front
    sizes = np.linalg.norm(loo.residuals[loo.obs.kinds[0]], axis=0)
    return np.setdiff1d(np.arange(loo.obs.U.shape[1]), loo.rows[sizes > sizes[front].max()])


def _mildest_outliers(noise: "NoiseModel") -> Index:
    """Return the rows of the outliers with most weight, if they are few enough for a feature."""
    weights = noise.outliers.weights.min(axis=0)
    mildest = weights[weights < LEFT_OUT].max(initial=0)
    rows = noise.outliers.rows[(weights < LEFT_OUT) & (weights > mildest / _FEATURE_WEIGHT_RATIO)]
    return rows if len(rows) <= _FEW_OUTLIERS else rows[:0]


def _capped_prediction_variances(loo: LeaveOneOut) -> Array:
    """Return the variances of the predictions, capped where a bad point may have inflated them."""
    variances = loo.prediction_variances
    if not loo.fit.adapts_locally:
        return variances
    return np.minimum(variances, _MOST_VARIANCE_RATIO * np.median(variances, axis=1, keepdims=True))


def _with_suspects_out(loo: LeaveOneOut, noise: "NoiseModel") -> tuple["NoiseModel | None", int]:
    """Return the noise model with the worst suspects left out, or None if there are none.

    The second result is the number of observations whose residuals are too large to be chance.
    """
    obs, outliers, squares = loo.obs, noise.outliers, loo.residuals**2
    very_few = obs.count <= _VERY_FEW_OBSERVATIONS
    noise_variances = noise.inlier_variances(loo) + resolution(loo.fit.obs)
    capped = _capped_prediction_variances(loo)
    old_weights = outliers.channel_weights(obs, loo.rows)
    far_off = squares > _SUSPECT_DEVIATIONS**2 * noise_variances
    eligible: Mask = (far_off & (loo.leverages > _SUSPECT_LEVERAGE * old_weights)) | very_few
    eligible &= old_weights > LEFT_OUT
    eligible &= ~np.isin(loo.rows, outliers.trusted)
    by_chance = 2 * np.log(obs.count) + (_CHANCE_MARGIN_IF_FEW if very_few else _CHANCE_MARGIN)
    statistics = eligible * squares / (noise_variances + capped)
    stands_out = statistics > by_chance
    count = int(np.count_nonzero(stands_out))
    if very_few:  # A bad point inflates the noise so much that the worst one is always tried.
        stands_out |= eligible & (statistics == statistics.max())
    if not stands_out.any():
        return None, 0
    # The neighbours of a bad point are predicted badly too, so only the worst of each patch goes.
    # They are ranked by the full variances, or else a point that is merely extrapolated would lead.
    suspicion = stands_out * squares / (noise_variances + loo.prediction_variances)
    places = local_maxima(obs, loo.rows, suspicion.max(axis=0))
    channels = np.argmax(suspicion[:, places], axis=0)
    weights, nearby = outliers.by_kind(obs, loo.rows)
    kinds = 1 * (channels >= obs.probes.n_slopes)  # The slopes are kind 0, and the value is kind 1.
    suspects = kinds, places
    weights[suspects] = np.minimum(
        noise_variances[channels, places] / squares[channels, places], _SUSPECT_WEIGHT
    )
    nearby[suspects] = np.nan
    return replace(noise, outliers=outliers.with_weights(loo, weights, nearby)), count


def _robust_start(loo: LeaveOneOut, noise: "NoiseModel", first_fit: Solve) -> Proposal:
    """Return a start from iteratively reweighted least squares, with redescending weights.

    The scale is that of the median residual. This down-weights all the points of a bad patch at
    once, which would otherwise mask each other. `first_fit` makes the fit of the first round.
    """
    obs, fit = loo.obs, loo.fit
    is_distinct = _differs_from(noise)
    parent_edf = fit.edf
    noise = replace(noise, outliers=replace(noise.outliers, started_robustly=True))
    for done in range(_ROBUST_ROUNDS):
        loo = leave_one_out(fit, obs, noise.outliers.rows) if done else loo
        variances = (
            noise.inlier_variances(loo) + _capped_prediction_variances(loo) + resolution(fit.obs)
        )
        squares = loo.residuals**2 / variances
        weights = np.array([_robust_weights(squares[c], loo.known[c]) for c in obs.kinds])
        outliers = noise.outliers.with_weights(loo, weights)
        if done and noise.outliers.close_to(outliers, loo):
            break
        noise = noise.restarted(outliers, keep_variances=True)
        fit = (fit.reweighted if done else first_fit)(noise.weighted(obs))
    # Even with the same outliers it may be the better fit, if they have left the parent too rough.
    far_smoother = fit.edf < _SMOOTHER_EDF_RATIO * parent_edf
    distinct = None if far_smoother else is_distinct
    return Proposal("a robust start", noise, lambda: fit, is_distinct=distinct)


def _robust_weights(squares: Array, known: Mask) -> Array:
    """Return each point's weight, for (channels, rows) squared standardised residuals."""
    scale = np.median(squares[known]) / MEDIAN_CHI2 if known.any() else 1.0
    mean_squares = squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.minimum(_ROBUST_LIMIT * (scale + 1e-100) / (mean_squares + 1e-100), 1.0) ** 2
