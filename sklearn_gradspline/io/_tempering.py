"""Regress the heights of well-tempered hills on the bias, to estimate kT and test a grouping.

In well-tempered metadynamics with the bias factor γ, each height measures the bias V that its
walker felt at the hill's centre:

    log height = log initial height - V / ((γ - 1) kT).

So the log heights are linear in the *scaled bias* V / (γ - 1), with the slope -1 / kT. V is
recomputed from the earlier hills of the walkers that are assumed to have shared a bias. Large
residuals mean that this grouping is wrong, or that hills are missing. A walker reads the others'
hills after a delay, its *lag*, which is fitted too.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from ._hill_files import Trajectory
from ._shared_bias import Samples, SharedBias

# The constants below are chosen by judgement.
# The smallest standard deviation of the log heights at which a run counts as well-tempered.
_MIN_LOG_HEIGHT_STD = 0.02
# The largest RMS residual of the log heights that is allowed. PLUMED's grid and the interpolation
# in `_hill_sums.py` account for about a tenth of the allowance.
_MAX_RESIDUAL = 0.03
# Nor may the RMS residual exceed this share of the standard deviation of the log heights.
_MAX_RESIDUAL_SHARE = 0.3
# The most that lags may add, in quadrature, to the allowed RMS residual. Without a cap, a long
# enough lag would make independent runs pass for walkers that shared a bias.
_MAX_RESIDUAL_FROM_LAGS = 0.03
# The number of hills of each trajectory to which its lag is fitted, which bounds the cost.
_HILLS_PER_LAG_FIT = 150
# The number of lags of each sign that are tried, in geometric steps.
_N_TRIAL_LAGS = 14
# How many times the lags and kT are estimated in turn.
_N_ALTERNATIONS = 4


@dataclass(frozen=True, eq=False)
class TemperingFit:
    """The regression of the log heights on the bias, for one grouping of the trajectories."""

    groups: list[SharedBias]  #: The groups, with their fitted lags.
    #: By group and then by trajectory: the (n, 1 + D) bias and its gradient at the hills' centres.
    biases: list[list[Array]]
    inverse_kT: float  #: The estimate of 1 / kT. It has no meaning unless the hills are tempered.
    #: The RMS residual over the largest allowed. Above 1, the heights contradict the grouping.
    misfit: float


def is_tempered(trajectories: list[Trajectory]) -> bool:
    """Return whether the heights vary enough to estimate kT from them.

    Only the variation within each segment counts, since a restart may change the initial height.
    """
    deviations = _centred(_log_heights(trajectories), _segment_labels(trajectories))
    return bool(np.std(deviations) >= _MIN_LOG_HEIGHT_STD)


def fit_tempering(groups: list[SharedBias], tempered: bool) -> TemperingFit:
    """Regress the log heights on the bias that these groups imply.

    If the hills are `tempered`, each walker that ran at the same time as others gets a lag.
    """
    trajectories = [trajectory for group in groups for trajectory in group.trajectories]
    logs, segments = _log_heights(trajectories), _segment_labels(trajectories)
    biases = [group.at_centres() for group in groups]
    scaled = scaled_without_lags = _scaled_biases(trajectories, biases)
    used = np.ones(len(logs), dtype=bool)
    if tempered and any(group.concurrent for group in groups):
        groups = [each.with_lags(_fit_lags(each)) if each.concurrent else each for each in groups]
        biases = [group.at_centres() for group in groups]
        scaled = _scaled_biases(trajectories, biases)
        # Only the later half of the hills is used. The error of assuming a constant lag is largest
        # early, while the hills are high, whereas the error from a missing walker persists.
        used = np.concatenate([each.times >= np.median(each.times) for each in trajectories])

    inverse_kT, residuals = _regress(scaled[used], logs[used], segments[used])
    allowed = min(_MAX_RESIDUAL, _MAX_RESIDUAL_SHARE * np.std(_centred(logs, segments)) + 1e-6)
    # The true lag varies by about its own length, so its effect is allowed, up to a limit.
    lag_effect = abs(inverse_kT) * np.sqrt(np.mean((scaled - scaled_without_lags)[used] ** 2))
    allowed = np.hypot(allowed, min(lag_effect, _MAX_RESIDUAL_FROM_LAGS))
    return TemperingFit(groups, biases, inverse_kT, float(np.std(residuals) / allowed))


def _fit_lags(group: SharedBias) -> Array:
    """Return, for each trajectory, the trial lag that gives the smallest squared residuals."""
    trajectories, trials = group.trajectories, _trial_lags(group)
    subsets = [
        np.unique(np.linspace(0, len(each.times) - 1, _HILLS_PER_LAG_FIT).astype(int))
        for each in trajectories
    ]
    samples = [
        Samples(k, each.times[rows], each.centres[rows], np.full(len(rows), lag))
        for lag in trials
        for k, (each, rows) in enumerate(zip(trajectories, subsets, strict=True))
    ]
    # `biases` and `scaled` have a row for each trial lag, and a column for each hill in a subset.
    biases = np.vstack(group.at(samples))[:, 0].reshape(len(trials), -1)
    owners = np.repeat(np.arange(len(trajectories)), [len(rows) for rows in subsets])
    starts = np.cumsum([0, *(len(each.times) for each in trajectories)])
    hills = starts[owners] + np.concatenate(subsets)
    scaled = _scale_bias(biases, np.concatenate([each.gammas for each in trajectories])[hills])
    logs, segments = _log_heights(trajectories)[hills], _segment_labels(trajectories)[hills]

    chosen = np.zeros(len(trajectories), dtype=np.intp)
    for _ in range(_N_ALTERNATIONS):
        inverse_kT, _ = _regress(scaled[chosen[owners], np.arange(len(logs))], logs, segments)
        squares = [
            np.bincount(owners, _centred(logs + inverse_kT * row, segments) ** 2) for row in scaled
        ]
        chosen = np.argmin(squares, axis=0)
    return trials[chosen]


def _trial_lags(group: SharedBias) -> Array:
    """Return 0, and then lags from half the time between two hills up to half of the run."""
    shortest = min(float(np.ptp(stamps)) / len(stamps) for stamps in group.timestamps) / 2
    lags = np.geomspace(max(shortest, 1e-6 * group.duration), group.duration / 2, _N_TRIAL_LAGS)
    # Wall clocks are coarse and differ between machines, so with them a lag may seem negative.
    return np.r_[0.0, lags, -lags if group.by_clock else []]


def _log_heights(trajectories: list[Trajectory]) -> Array:
    return np.log(np.concatenate([trajectory.heights for trajectory in trajectories]))


def _segment_labels(trajectories: list[Trajectory]) -> Index:
    """Return a label for every hill, which is shared by those of one trajectory and one header.

    Each label gets its own intercept, since a restart may have changed the initial height.
    """
    count = len(trajectories)
    return np.concatenate([each.segments * count + k for k, each in enumerate(trajectories)])


def _scaled_biases(trajectories: list[Trajectory], biases: list[list[Array]]) -> Array:
    """Return V / (γ - 1) for every hill, from `biases` laid out as in `TemperingFit`."""
    values = np.vstack([bias for group in biases for bias in group])[:, 0]
    return _scale_bias(values, np.concatenate([each.gammas for each in trajectories]))


def _scale_bias(biases: Array, gammas: Array) -> Array:
    """Return V / (γ - 1), or 0 for a hill that is not tempered."""
    return np.divide(biases, gammas - 1, out=np.zeros(biases.shape), where=gammas > 1)


def _centred(values: Array, labels: Index) -> Array:
    """Subtract from each value the mean of those with its label."""
    group = np.unique(labels, return_inverse=True)[1]
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def _regress(scaled_biases: Array, logs: Array, segments: Index) -> tuple[float, Array]:
    """Return the least-squares 1 / kT and the residuals, with an intercept for each segment."""
    x, y = _centred(scaled_biases, segments), _centred(logs, segments)
    inverse_kT = float(-(x @ y) / (x @ x + 1e-300))
    return inverse_kT, y + inverse_kT * x
