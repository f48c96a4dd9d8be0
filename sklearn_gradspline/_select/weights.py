"""Choose the noise scales and roughness weights that make the data most likely."""

from dataclasses import replace

import numpy as np

from .._observations.observations import CONTRAST
from .._runtime.threads import one_blas_thread
from .._solve.banded.problem import Problem, Solution, Tuning
from .._typing import Array, Mask
from ..exceptions import UndeterminedFitError
from .evidence import Evidence, Trial, axis_strengths, balanced, fixed_weights

#: χ²/dof from which the stated errors count as far too small.
POOR_FIT = 2.0

# The largest (signal / noise)² that double precision carries, with and without a penalty.
_PRECISION_SMOOTHED, _PRECISION_PLAIN = 1e11, 1e24

_LARGEST_STEP = 3.0  # in the log of a weight
_TOLERANCE = 0.02  # in the score, where 1 is one standard deviation; looser for large fits
_DECISIVE = 20.0  # the gain in score for which the stated errors are overruled
_FEW_STEPS, _MOST_STEPS = 2, 60  # in one descent
_CHEAP_WORK, _LOOSEST = 1e7, 25  # above this work the tolerance grows, up to so many times
_SVD_WORK = 20  # times the cube of an axis's size
_BACKTRACK = (1.0, 0.4, 0.1)  # shares of a step, in the order of trial
_MOST_RESTARTS = 6
# The change in the log of a noise scale that calls for a restart. Fixed smoothing is relative to
# the noise, so it must settle fully. Automatic smoothing needs only to stay within its limits.
_MOVED_FIXED, _MOVED_AUTOMATIC = 1e-3, 3.0
_EXACT_EDGE = 1e3  # how far exact observations may outweigh the most precise noisy ones
_WORK = 7e10  # factorisation work that one descent may use


def tune(problem: Problem, smoothing: Array, start: Tuning | None = None) -> Trial:
    """Fit with the best weights. `smoothing` is per axis, with NaN for automatic."""
    with one_blas_thread(problem.space.layout.cost.small):
        start = start or first_guess(problem, smoothing)
        best = _settle(problem, smoothing, start)
        if not np.isnan(smoothing).any():
            return best
        # Errors that are far too small would make noise pass for structure. If the data say so
        # decisively, the smoothing is chosen with the scale of the errors left free.
        stated = _stated(problem)
        if start.inflated:
            if best.solution.tuning.scales[stated].min() < 1 / POOR_FIT:
                return best
            return _settle(problem, smoothing, replace(best.solution.tuning, inflated=False))
        solution = best.solution
        dof = (np.array([g.count for g in problem.obs.groups]) - solution.leverages)[stated].sum()
        if (solution.tuning.scales * solution.chi2)[stated].sum() > dof + 2 * np.sqrt(2 * abs(dof)):
            loose = _settle(problem, smoothing, replace(solution.tuning, inflated=True))
            shortfall = 1 / loose.solution.tuning.scales[stated].min()
            if loose.score < best.score - _DECISIVE and shortfall > POOR_FIT:
                return loose
        return best


def improve(problem: Problem, smoothing: Array, start: Tuning) -> Trial:
    """Take a few steps towards the best weights, for a fit that will be repeated anyway."""
    with one_blas_thread(problem.space.layout.cost.small):
        limits = _limits(problem, start.scales, start.roughness is not None)
        start = replace(start, scales=np.minimum(start.scales, limits))
        free = np.array([group.noise != "stated" for group in problem.obs.groups])
        return _descend(Evidence(problem, smoothing, start), free, np.log(limits), _FEW_STEPS)


def nominal_scales(problem: Problem, smoothed: bool) -> Array:
    """Return the scales at which the weights are taken at their word, as far as rounding allows."""
    return np.minimum(1.0, _ceilings(problem, smoothed))


def first_guess(problem: Problem, smoothing: Array) -> Tuning:
    """Start with little smoothing, and noise levels from the residuals of that fit."""
    groups, axes = problem.obs.groups, problem.space.axes
    smoothed = bool(np.any(smoothing != 0))

    def guess(scales: Array) -> Tuning:
        roughness = [
            balanced(axis, strength) if np.isnan(s) else fixed_weights(axis, strength, s)
            for axis, strength, s in zip(
                axes, axis_strengths(problem, scales), smoothing, strict=True
            )
        ]
        return Tuning(scales, roughness if smoothed else None)

    scales = nominal_scales(problem, smoothed)
    estimated = np.array([group.noise in ("relative", "unknown") for group in groups])
    if estimated.any():
        relative = np.array([group.noise == "relative" for group in groups])
        if relative.any():  # the units of relative weights must not matter
            unit = 1 / (problem.obs.signal * problem.obs.mean_weights[relative][0])
            scales[[group.noise != "stated" for group in groups]] = unit
        solution = Solution(problem, guess(scales))
        dof = np.maximum([group.count for group in groups] - solution.leverages, 0.1)
        scales = np.where(estimated, dof / np.maximum(solution.chi2, 1e-200), scales)
    scales[[group.noise == "exact" for group in groups]] = 1e200
    return guess(np.minimum(scales, _limits(problem, scales, smoothed)))


def _stated(problem: Problem) -> Mask:
    """Mark the groups of gradients whose errors were stated."""
    return np.array([g.noise == "stated" and g.measures_slopes for g in problem.obs.groups])


def _ceilings(problem: Problem, smoothed: bool) -> Array:
    precision = _PRECISION_SMOOTHED if smoothed else _PRECISION_PLAIN
    return precision / (problem.obs.signal * problem.obs.mean_weights)


def _limits(problem: Problem, scales: Array, smoothed: bool) -> Array:
    """Return the largest scale that each group may take."""
    obs, ceilings = problem.obs, _ceilings(problem, smoothed)
    slopes = [group.measures_slopes for group in obs.groups]
    weakest = (np.minimum(scales, ceilings) * obs.mean_weights)[slopes].min()
    stated = [group.noise == "stated" for group in obs.groups]
    limits = np.where(stated, 1.0, CONTRAST * weakest / obs.mean_weights)
    # Exact observations beside noisy ones have to outweigh them, however precise those are.
    beside = [g.noise == "exact" and len(obs.groups) > 1 for g in obs.groups]
    return np.minimum(limits, np.where(beside, _EXACT_EDGE, 1.0) * ceilings)


def _settle(problem: Problem, smoothing: Array, start: Tuning) -> Trial:
    """Descend until the noise scales, on which the penalty's units depend, stay put."""
    groups, smoothed = problem.obs.groups, start.roughness is not None
    free = np.array([group.noise != "stated" for group in groups])
    if start.inflated:
        free |= _stated(problem)
    tolerance = _MOVED_FIXED if np.any(smoothing > 0) else _MOVED_AUTOMATIC
    for _ in range(_MOST_RESTARTS):
        limits = _limits(problem, start.scales, smoothed)
        start = replace(start, scales=np.where(free, np.minimum(start.scales, limits), limits))
        trial = _descend(Evidence(problem, smoothing, start), free, np.log(limits))
        before, start = axis_strengths(problem, start.scales), trial.solution.tuning
        if np.abs(np.log(axis_strengths(problem, start.scales) / before)).max() < tolerance:
            break
    return trial


def _descend(
    evidence: Evidence, free_scales: Mask, log_limits: Array, most_steps: int = _MOST_STEPS
) -> Trial:
    """Minimise the score by damped Newton steps.

    A general optimiser needs several times as many factorisations, as it cannot use the average
    information. Every step treats the axes alike, so their order does not matter.
    """
    trial = Trial(evidence, evidence.start)
    padding = (0, len(trial.theta) - len(free_scales))
    free = np.pad(free_scales, padding, constant_values=True)
    upper = np.pad(log_limits, padding, constant_values=np.inf)
    space = evidence.problem.space
    work = space.layout.cost.work + _SVD_WORK * sum(
        size**3 for size in space.shape
    )  # with the SVDs
    tolerance = _TOLERANCE * np.clip(work / _CHEAP_WORK, 1, _LOOSEST) if evidence.profiles else 1e-9
    for _ in range(int(np.clip(_WORK / work, _FEW_STEPS, most_steps))):
        if not free.any():
            break
        gradient = trial.gradient()
        moving = free & ~((trial.theta > upper - 1e-9) & (gradient < 0))
        if not moving.any():
            break
        step = np.zeros_like(gradient)
        step[moving] = _newton_step(gradient[moving], trial.curvature[np.ix_(moving, moving)])
        expected = -gradient @ step / 2
        if expected < tolerance:
            break
        better = _backtrack(evidence, trial, step, upper)
        if better is None:
            break
        gain, trial = trial.score - better.score, better
        if gain < tolerance:
            break
    return trial


def _newton_step(gradient: Array, curvature: Array) -> Array:
    """Return the Levenberg-Marquardt step with the least damping that keeps it short."""
    values, vectors = np.linalg.eigh(curvature)
    damping = np.geomspace(1e-3, 1e12, 200)[:, None]
    steps = -(gradient @ vectors / (np.maximum(values, 0.0) + damping)) @ vectors.T
    return steps[np.argmax(np.abs(steps).max(axis=1) <= _LARGEST_STEP)]


def _backtrack(evidence: Evidence, trial: Trial, step: Array, upper: Array) -> Trial | None:
    for length in _BACKTRACK:
        try:
            candidate = Trial(evidence, np.minimum(trial.theta + length * step, upper))
        except UndeterminedFitError:
            continue
        if candidate.score < trial.score:
            return candidate
    return None
