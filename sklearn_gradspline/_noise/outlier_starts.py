"""Other sets of outliers to start from. The loop alone keeps to the set that it first finds."""

from collections.abc import Callable, Iterator
from dataclasses import replace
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

# Among more observations than this, no few points bend the smoothing enough to hide.
_FEW_OBSERVATIONS = 1500
# Among fewer than this, one bad point makes all of them look noisy or rough.
_VERY_FEW = 120
# A point that the others predict to within this many standard deviations of its noise is not
# suspected of having bent the spline,
_FAR = 5.0
# nor is one with a smaller leverage than this.
_HIDING_LEVERAGE = 1 / 9
# Where the smoothing can give way to a point, the variance of its prediction counts as at most this
# many times the median.
_USUAL_VARIANCES = 3.0
# A point with less than this share of its weight is in doubt.
_IN_DOUBT = 0.9
# With this many outliers known, a robust start is tried before single suspects are.
_SEVERAL = 3
# A fit with more effective degrees of freedom than this share of the observations has residuals
# that show the surface more than the noise, so their median is no scale for a robust start.
_HAS_NO_SCALE = 0.6
# A suspect starts with at most this weight.
_SUSPECT_WEIGHT = 1e-3
# A robust start takes this many rounds of reweighting. In each, a point loses weight once its mean
# squared residual exceeds this many robust variances. Both are tuned on simulated outliers.
_ROBUST_ROUNDS, _ROBUST_LIMIT = 3, 5.0
# A robust start is far smoother than its parent below this share of the degrees of freedom.
_FAR_SMOOTHER = 0.6
# Up to this many outliers may be one feature of the surface. They are tried as such if their
# weights are within a factor of `_ALIKE_WEIGHTS` of the mildest outlier's.
_FEW_OUTLIERS = 8
_ALIKE_WEIGHTS = 30.0


def other_outliers(loo: LeaveOneOut, noise: "NoiseModel", solve: Solve) -> Iterator[Proposal]:
    """Yield starts with more points left out, and with outliers put back."""
    fit, obs, outliers = loo.fit, loo.obs, noise.outliers
    if len(rows := _up_to_a_front(loo, noise)):
        other = noise.restarted(outliers.trusting(rows))
        start = fit.retuned if fit.costly else solve
        yield Proposal("outliers taken as a front", other, start(other.weighted(obs)))
        return
    if obs.count <= _FEW_OBSERVATIONS:
        yield from _with_more_left_out(loo, noise, solve)
    if len(rows := _mildest(noise)):
        other = replace(noise, outliers=outliers.trusting(rows))
        yield Proposal("outliers taken as signal", other, fit.reweighted(other.weighted(obs)))


def _with_more_left_out(loo: LeaveOneOut, noise: "NoiseModel", solve: Solve) -> Iterator[Proposal]:
    """Yield starts without the points to which the spline may have bent."""
    outliers = noise.outliers
    may_restart = not (len(outliers.trusted) or outliers.started_robustly)
    known = np.count_nonzero(outliers.weights < LEFT_OUT)
    if may_restart and known >= _SEVERAL:
        # Where several were found, more may mask each other. The nodes that they drew are dropped.
        yield _robust_start(loo, noise, solve)
        may_restart = False
    suspects, standing_out = _with_suspects_out(loo, noise)
    if suspects is not None:
        start = loo.fit.retuned(suspects.weighted(loo.obs))
        yield Proposal("suspects left out", suspects, start, claim=_other_than(noise))
    # Among very few points, one stands out by chance in most fits.
    by_chance = int(loo.obs.count <= _VERY_FEW)
    has_scale = loo.fit.edf < _HAS_NO_SCALE * loo.obs.count
    if may_restart and (known or (standing_out > by_chance and has_scale)):
        yield _robust_start(loo, noise, loo.fit.retuned)


def _other_than(parent: "NoiseModel") -> Callable[["NoiseModel"], bool]:
    """Return the test of whether a noise model has other outliers than a parent."""

    def verdicts(noise: "NoiseModel") -> list[list[int]]:
        weights = noise.outliers.weights.min(axis=0)
        return [noise.outliers.rows[weights < limit].tolist() for limit in (LEFT_OUT, _IN_DOUBT)]

    return lambda noise: verdicts(noise) != verdicts(parent)


def _up_to_a_front(loo: LeaveOneOut, noise: "NoiseModel") -> Index:
    """If outliers lie on a front, return all rows whose residuals are no larger than theirs."""
    if not len(front := noise.outliers.front(loo)):
        return front
    sizes = np.linalg.norm(loo.residuals[loo.obs.kinds[0]], axis=0)
    return np.setdiff1d(np.arange(loo.obs.U.shape[1]), loo.rows[sizes > sizes[front].max()])


def _mildest(noise: "NoiseModel") -> Index:
    """Return the rows of the mildest outliers, if they are few: they may be a feature."""
    weights = noise.outliers.weights.min(axis=0)
    mildest = weights[weights < LEFT_OUT].max(initial=0)
    rows = noise.outliers.rows[(weights < LEFT_OUT) & (weights > mildest / _ALIKE_WEIGHTS)]
    return rows if len(rows) <= _FEW_OUTLIERS else rows[:0]


def _usual_variances(loo: LeaveOneOut) -> Array:
    """Return the predictions' variances, without what a point may itself have added to them."""
    variances = loo.prediction_variances
    if not loo.fit.adapts_locally:
        return variances
    return np.minimum(variances, _USUAL_VARIANCES * np.median(variances, axis=1, keepdims=True))


def _with_suspects_out(loo: LeaveOneOut, noise: "NoiseModel") -> tuple["NoiseModel | None", int]:
    """Leave out the points that the others predict worst, and count those that stand out."""
    obs, outliers, squares = loo.obs, noise.outliers, loo.residuals**2
    very_few = obs.count <= _VERY_FEW
    own, usual = noise.inlier_variances(loo) + resolution(loo.fit.obs), _usual_variances(loo)
    old_weights = outliers.channel_weights(obs, loo.rows)
    may_hide: Mask = ((squares > _FAR**2 * own) | very_few) & (old_weights > LEFT_OUT)
    may_hide &= loo.leverages > _HIDING_LEVERAGE * old_weights
    may_hide &= ~np.isin(loo.rows, outliers.trusted)
    # The largest of n squared standard normals is near 2 log n.
    by_chance = 2 * np.log(obs.count) + (-2 if very_few else 3)
    tests = may_hide * squares / (own + usual)
    stands_out = tests > by_chance
    count = int(np.count_nonzero(stands_out))
    if very_few:  # A bad point widens the noise so much that the worst is always worth a try.
        stands_out |= may_hide & (tests == tests.max())
    if not stands_out.any():
        return None, 0
    # The neighbours of a bad point are predicted badly too, so only the worst of each patch goes.
    suspicion = stands_out * squares / (own + np.sqrt(usual * loo.prediction_variances))
    places = local_maxima(obs, loo.rows, suspicion.max(axis=0))
    channels = np.argmax(suspicion[:, places], axis=0)
    weights, nearby = outliers.by_kind(obs, loo.rows)
    suspects = 1 * (channels >= obs.probes.n_slopes), places
    weights[suspects] = np.minimum(
        own[channels, places] / squares[channels, places], _SUSPECT_WEIGHT
    )
    nearby[suspects] = np.nan
    return replace(noise, outliers=outliers.with_weights(loo, weights, nearby)), count


def _robust_start(loo: LeaveOneOut, noise: "NoiseModel", first_fit: Solve) -> Proposal:
    """Reweight by a redescending function of the residuals, at the scale of their median.

    That takes the weight from all the points of a bad patch at once, which mask each other.
    """
    obs, fit, claim, edf = loo.obs, loo.fit, _other_than(noise), loo.fit.edf
    noise = replace(noise, outliers=replace(noise.outliers, started_robustly=True))
    for done in range(_ROBUST_ROUNDS):
        loo = leave_one_out(fit, obs, noise.outliers.rows) if done else loo
        variances = noise.inlier_variances(loo) + _usual_variances(loo) + resolution(fit.obs)
        squares = loo.residuals**2 / variances
        weights = np.array([_robust_weights(squares[c], loo.known[c]) for c in obs.kinds])
        noise = noise.restarted(noise.outliers.with_weights(loo, weights), keep_variances=True)
        fit = (fit.reweighted if done else first_fit)(noise.weighted(obs))
    # With the same outliers it may still be the better fit, if they have left the other too rough.
    far_smoother = fit.edf < _FAR_SMOOTHER * edf
    return Proposal("a robust start", noise, fit, claim=None if far_smoother else claim)


def _robust_weights(squares: Array, known: Mask) -> Array:
    """Return each point's weight, for (channels, rows) squared standardised residuals."""
    scale = np.median(squares[known]) / MEDIAN_CHI2 if known.any() else 1.0
    mean_squares = squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.minimum(_ROBUST_LIMIT * (scale + 1e-100) / (mean_squares + 1e-100), 1.0) ** 2
