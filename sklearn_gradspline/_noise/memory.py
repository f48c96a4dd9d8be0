"""Noise that neighbours share along a line, as in a trajectory that is dragged along it.

In one dimension a flexible spline can absorb such noise whole. So a second fit is made, whose
likelihood lets each point inherit noise from the one before, and the evidence decides.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage, sparse

from .._observations.groups import ChainGroup
from .._observations.observations import Observations
from .._select.choice import Choice
from .._select.choose import choose
from .._typing import Array, Index
from .attempt import Attempt
from .curl import SharedNoise

_FEWEST_POINTS = 40
_SUSPECT_SIGMAS = 2.5
_TAKEN = 1.5  # times its share of the parameters: a fit leaves neighbours this anticorrelated
_FLEXIBLE, _FEWEST_PARAMETERS = 1 / 12, 15  # a fit with more parameters may have absorbed noise
_VERY_FLEXIBLE = 1 / 4  # with more, it may have absorbed all that would give the noise away
_LEFT = 0.7  # χ²/dof, by stated errors, of a fit that has absorbed little of the noise
_SMOOTH_SECOND = 0.5  # second differences that are more correlated show only the signal
_TONE, _TONE_BINS = 100, 21  # noise that fades has no frequency this far above its neighbours
_FIRST_CELLS = 12  # of the stiff fit from which the first estimate comes
_ROUNDS, _SETTLED = 4, 0.15  # the change in the log of the correlation length at which to stop
_UNLINKED = 0.01  # a correlation that is dropped, so that gaps do not widen the band
_MOST_ORDER, _POINTS_PER_ORDER = 10, 20  # of the autoregression
_PRICE = 8.0  # in the score, for the extra parameter: chance rarely pays this much
_MATTERS = 1.4  # times the power of white noise
_FEWEST_LENGTHS = 8  # correlation lengths on the line: with fewer, noise is just another signal


@dataclass(frozen=True, eq=False)
class Memory:
    """Correlated noise that may explain the data."""

    noise: SharedNoise
    score: float  #: On the scale of the fit with independent noise.
    complete: bool  #: Whether it leaves nothing for finer nodes to explain.


@dataclass(frozen=True, eq=False)
class _Line:
    """The noisy slopes in order along the axis, in the unit box."""

    rows: Index
    u: Array
    errors: Array

    @property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.u)))


def suspect_memory(attempt: Attempt) -> bool:
    """Whether the residuals are smoother than white noise, or the fit may have absorbed it."""
    line = _line(attempt)
    if line is None:
        return False
    solution, n = attempt.choice.solution, len(line.rows)
    residuals = solution.residuals[0, line.rows] / line.errors
    bar = _SUSPECT_SIGMAS / np.sqrt(n) - _TAKEN * solution.n_parameters / n
    if _lag_one(residuals) > bar and not attempt.noiseless:
        return True
    # Noise that was absorbed is missing from the residuals, which stated errors would show.
    missing = attempt.estimated or residuals @ residuals < _LEFT * (n - solution.n_parameters)
    return bool(missing) and _wiggles(attempt, line, _FLEXIBLE)


def may_hide_memory(attempt: Attempt) -> bool:
    """Whether the fit follows the slopes so closely that no trace of shared noise would be left."""
    line = _line(attempt)
    if line is None or not attempt.estimated or attempt.noiseless:
        return False
    return _wiggles(attempt, line, _VERY_FLEXIBLE) and not _is_ripple(attempt, line)


def _is_ripple(attempt: Attempt, line: _Line) -> bool:
    """Whether the slopes hold a pure tone, too fast to be their trend."""
    slopes = attempt.choice.solution.obs.targets[0, line.rows]
    power = np.abs(np.fft.rfft(slopes * np.hanning(len(slopes)))) ** 2
    tones = power > _TONE * ndimage.median_filter(power, _TONE_BINS)
    return bool(tones[_TONE_BINS:].any())


def _wiggles(attempt: Attempt, line: _Line, share: float) -> bool:
    """Whether the slopes are rough, and the fit has over `share` parameters for each of them."""
    solution = attempt.choice.solution
    second = _lag_one(np.diff(solution.obs.targets[0, line.rows], 2) / line.errors[1:-1])
    flexible = solution.n_parameters > max(share * len(line.rows), _FEWEST_PARAMETERS)
    return bool(flexible and second < _SMOOTH_SECOND)


def remembered_noise(attempt: Attempt) -> Memory | None:
    """Return the correlated noise that fits best."""
    line = _line(attempt)
    assert line is not None
    obs = attempt.choice.solution.obs
    stiff = replace(attempt.allowed, nodes=[_FIRST_CELLS + 1], smoothing=np.array([1e-9]))
    fit, length, log_det = choose(obs, stiff), np.inf, 0.0
    same_nodes = replace(attempt.allowed, nodes=attempt.choice.solution.space.grids)
    for _ in range(_ROUNDS):
        estimate = _length(fit, line)
        if estimate == 0:
            return None
        if abs(np.log(length / estimate)) < _SETTLED:
            break
        length = estimate
        chain, log_det = _chain(obs, line, length, attempt.estimated)
        fit = choose(replace(obs, groups=[chain, *obs.groups[1:]]), same_nodes)
    if length > np.ptp(line.u) / _FEWEST_LENGTHS:
        return None
    residuals = fit.solution.residuals[0, line.rows] / line.errors
    power, order = _power_at_zero(residuals, fit.solution.n_parameters)
    if power < _MATTERS * np.mean(residuals**2):
        return None
    white_log_det = np.log(obs.main_group.diagonal()[line.rows, 0]).sum()
    score = fit.score + white_log_det - log_det + _PRICE
    return Memory(
        SharedNoise(attempt.errors * np.sqrt(power), np.array([length])), score, order == 1
    )


def _line(attempt: Attempt) -> _Line | None:
    obs = attempt.choice.solution.obs
    rows = np.flatnonzero(attempt.noisy[:, 0])
    simple = obs.probes.directions is None and obs.main_group.weights.ndim == 2
    if not simple or len(rows) < _FEWEST_POINTS or not attempt.choice.tuned:
        return None
    rows = rows[np.argsort(obs.U[0, rows], kind="stable")]
    line = _Line(rows, obs.U[0, rows], (attempt.errors * obs.factors)[rows, 0])
    return line if line.spacing > 0 else None


def _lag_one(series: Array) -> float:
    return float(series[1:] @ series[:-1] / np.maximum(series @ series, 1e-300))


def _length(fit: Choice, line: _Line) -> float:
    """Return the correlation length of a fit's residuals, allowing for what the fit took."""
    n = len(line.u)
    rho = _lag_one(fit.solution.residuals[0, line.rows] / line.errors)
    rho += min(fit.solution.n_parameters * (1 + rho) / n, (1 - rho) / 2)
    return -float(np.mean(np.diff(line.u))) / np.log(rho) if _UNLINKED < rho < 1 else 0.0


def _chain(
    obs: Observations, line: _Line, length: float, estimated: bool
) -> tuple[ChainGroup, float]:
    """Return the weights of noise that fades over `length`, and their log determinant."""
    rho = np.exp(-np.maximum(np.diff(line.u), line.spacing / 2) / length)
    rho[rho < _UNLINKED] = 0.0
    fresh = np.sqrt(np.r_[1.0, 1 - rho**2])
    n, count = obs.U.shape[1], len(line.rows)
    errors = line.errors
    if estimated:  # a fit that has absorbed the noise knows nothing of its level
        pulls = np.diff(obs.targets[0, line.rows]) / errors[1:] / fresh[1:]
        errors = errors * np.sqrt(np.mean(pulls**2))
    picks = sparse.csr_array((1 / errors, (np.arange(count), line.rows)), shape=(count, n))
    root = sparse.diags_array([1 / fresh, -rho / fresh[1:]], offsets=[0, -1]) @ picks
    felt = np.zeros((n, 1))
    felt[line.rows, 0] = np.mean((1 - rho) / (1 + rho)) / errors**2
    group = ChainGroup(
        slice(0, 1),
        felt,
        count,
        "relative" if estimated else "stated",
        (0,),
        precision=sparse.csr_array(root.T @ root),
        longest_link=float(np.max(np.diff(line.u) * (rho > 0))),
    )
    return group, -2 * float(np.log(fresh * errors).sum())


def _power_at_zero(series: Array, n_parameters: float) -> tuple[float, int]:
    """Return the variance of white noise with the same long waves, and the order used."""
    n = len(series)
    orders = range(1, min(_MOST_ORDER, n // _POINTS_PER_ORDER) + 1)
    lagged = np.array([series[lag:] @ series[: n - lag] for lag in range(orders[-1] + 1)]) / n
    fits = [linalg.solve_toeplitz(lagged[:p], lagged[1 : p + 1]) for p in orders]
    fresh = np.array([lagged[0] - phi @ lagged[1 : len(phi) + 1] for phi in fits])
    best = int(np.argmin(n * np.log(fresh) + np.log(n) * np.array(orders)))
    kept = 1 - fits[best].sum()
    # The fit took the longest waves, which raises `kept` by about this much.
    taken = min(n_parameters * fresh[best] / (n * lagged[0] * kept), kept / 2)
    return float(fresh[best] / (kept - taken) ** 2), orders[best]
