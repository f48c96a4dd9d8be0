"""What the heights of well-tempered hills say of kT, and of the hills that each walker had felt.

Each height is a measurement of the bias V at the hill's centre:

    log height = log first height - V / ((γ - 1) kT).
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from ._hill_files import Stretch
from ._shared_bias import Samples, SharedBias

# Heights whose logs have at least this standard deviation are tempered enough to show kT.
_TEMPERED = 0.02
# Log heights may miss the law by this RMS, and by this share of their own standard deviation.
# PLUMED's grid and our own interpolation account for about a tenth of that.
_MISFIT, _MISFIT_SHARE = 0.03, 0.3
# Lags may add this much. A long enough lag would otherwise excuse runs that shared nothing.
_MOST_BY_LAG = 0.03
# The lags are fitted to this many hills of each walker, among this many values of each sign.
_PROBES, _LAGS = 150, 14
# The lags and kT are estimated in turn this many times.
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Tempering:
    """One reading of who shared a bias with whom, and how well the heights agree with it."""

    groups: list[SharedBias]
    biases: list[list[Array]]  #: By group and stretch: (n, 1 + D) at the hills' centres.
    slope: float  #: 1 / kT, if the hills are tempered.
    misfit: float  #: Over what is allowed. Above 1, the heights contradict this reading.


def is_tempered(stretches: list[Stretch]) -> bool:
    """Return whether the heights fall enough to tell anything."""
    return bool(np.std(_centred(_log_heights(stretches), _segments(stretches))) >= _TEMPERED)


def temper(groups: list[SharedBias]) -> Tempering:
    """Fit the law of the heights, with a lag for each walker that ran beside others."""
    stretches = [stretch for group in groups for stretch in group.stretches]
    logs, segments = _log_heights(stretches), _segments(stretches)
    biases = [group.at_centres() for group in groups]
    falls = prompt_falls = _falls(stretches, [own for group in biases for own in group])
    lagging = is_tempered(stretches) and any(group.concurrent for group in groups)
    if lagging:
        groups = [group.with_lags(_lags(group)) if group.concurrent else group for group in groups]
        biases = [group.at_centres() for group in groups]
        falls = _falls(stretches, [own for group in biases for own in group])

    # One lag misses most while the hills are high. What a missing walker leaves does not die away.
    late = np.concatenate([s.times >= np.median(s.times) for s in stretches])
    judged = late if lagging else np.ones(len(logs), dtype=bool)
    slope, residuals = _regress(falls[judged], logs[judged], segments[judged])
    allowed = min(_MISFIT, _MISFIT_SHARE * np.std(_centred(logs, segments)) + 1e-6)
    # The true lag varies by about as much as it lasts.
    by_lag = abs(slope) * np.sqrt(np.mean((falls - prompt_falls)[judged] ** 2))
    allowed = np.hypot(allowed, min(by_lag, _MOST_BY_LAG))
    return Tempering(groups, biases, slope, float(np.std(residuals) / allowed))


def _lags(group: SharedBias) -> Array:
    """Return the lag of each stretch with which its heights follow the law best."""
    stretches = group.stretches
    shortest = min(float(np.ptp(moments)) / len(moments) for moments in group.moments) / 2
    trials = np.geomspace(max(shortest, 1e-6 * group.duration), group.duration / 2, _LAGS)
    # A clock is coarse, and those of two machines differ. So a walker may seem to be ahead.
    trials = np.r_[0.0, trials, -trials if group.by_clock else []]
    probes = [np.unique(np.linspace(0, len(s.times) - 1, _PROBES).astype(int)) for s in stretches]
    samples = [
        Samples(k, s.times[rows], s.centres[rows], np.full(len(rows), lag))
        for lag in trials
        for k, (s, rows) in enumerate(zip(stretches, probes, strict=True))
    ]
    biases = np.vstack(group.at(samples))[:, 0].reshape(len(trials), -1)
    owners = np.repeat(np.arange(len(stretches)), [len(rows) for rows in probes])
    starts = np.cumsum([0, *(len(s.times) for s in stretches)])
    hills = starts[owners] + np.concatenate(probes)
    falls = _over_gamma(biases, np.concatenate([s.gammas for s in stretches])[hills])
    logs, segments = _log_heights(stretches)[hills], _segments(stretches)[hills]

    chosen = np.zeros(len(stretches), dtype=np.intp)
    for _ in range(_ROUNDS):
        slope, _ = _regress(falls[chosen[owners], np.arange(len(logs))], logs, segments)
        squares = [
            np.bincount(owners, _centred(logs + slope * own, segments) ** 2) for own in falls
        ]
        chosen = np.argmin(squares, axis=0)
    return trials[chosen]


def _log_heights(stretches: list[Stretch]) -> Array:
    return np.log(np.concatenate([stretch.heights for stretch in stretches]))


def _segments(stretches: list[Stretch]) -> Index:
    """Label the hills under each header. A restart may have changed the first height."""
    return np.concatenate([s.segments * len(stretches) + k for k, s in enumerate(stretches)])


def _falls(stretches: list[Stretch], biases: list[Array]) -> Array:
    """Return V / (γ - 1) for every hill."""
    return _over_gamma(np.vstack(biases)[:, 0], np.concatenate([s.gammas for s in stretches]))


def _over_gamma(biases: Array, gammas: Array) -> Array:
    return np.divide(biases, gammas - 1, out=np.zeros(biases.shape), where=gammas > 1)


def _centred(values: Array, labels: Index) -> Array:
    """Subtract from each value the mean of those with its label."""
    group = np.unique(labels, return_inverse=True)[1]
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def _regress(falls: Array, logs: Array, segments: Index) -> tuple[float, Array]:
    """Return the least-squares 1 / kT and the residuals, with an intercept for each segment."""
    x, y = _centred(falls, segments), _centred(logs, segments)
    slope = float(-(x @ y) / (x @ x + 1e-300))
    return slope, y + slope * x
