"""Choose the noise scales and roughness weights that make the data most likely."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._typing import Array, Mask
from ..levels import level_limits, nominal_scales
from ..newton import descend
from .evidence import Evidence, Iterate, balanced, fixed_weights
from .prior import LONG_AXIS
from .problem import Problem, Solution, Tuning

_TOLERANCE = 0.25  # in the score, where 1 is one standard deviation; looser for large fits
_FEW_STEPS, _MOST_STEPS = 3, 30  # in one descent
_CHEAP_WORK, _LOOSEST = 5e6, 40  # above this work the tolerance grows, up to so many times
_SVD_WORK = 20  # times the cube of an axis's size
_MOST_RESTARTS = 6
# The change in the log of a noise scale that calls for a restart. Fixed smoothing is relative to
# the noise, so it must settle fully. Automatic smoothing needs only to stay within its limits.
_MOVED_FIXED, _MOVED_AUTOMATIC = 1e-3, 3.0
_WORK = 1e9  # factorisation work that one descent may use


def tune(problem: Problem, smoothing: Array, start: Tuning | None = None) -> Iterate:
    """Fit with the best weights. `smoothing` is per axis, with NaN for automatic.

    The penalty's units depend on the noise scales, so the descent restarts until those stay put.
    """
    obs, start = problem.obs, start or first_guess(problem, smoothing)
    free = np.array([group.level != "stated" for group in obs.groups])
    tolerance = _MOVED_FIXED if np.any(smoothing > 0) else _MOVED_AUTOMATIC
    for _ in range(_MOST_RESTARTS):
        limits = level_limits(obs, start.scales, precision_for(start.roughness is not None))
        start = replace(start, scales=np.where(free, np.minimum(start.scales, limits), limits))
        best = _descend(Evidence(problem, smoothing, start), free, np.log(limits))
        before, start = obs.axis_strengths(start.scales), best.solution.tuning
        if np.abs(np.log(obs.axis_strengths(start.scales) / before)).max() < tolerance:
            break
    return best


def precision_for(smoothed: bool) -> float:
    """Return the largest (signal / noise)² that double precision carries."""
    return 1e11 if smoothed else 1e24


def first_guess(problem: Problem, smoothing: Array) -> Tuning:
    """Start with little smoothing, and noise levels from the residuals of that fit."""
    groups, axes = problem.obs.groups, problem.space.axes
    smoothed = bool(np.any(smoothing != 0))

    def guess(scales: Array) -> Tuning:
        roughness = [
            balanced(axis, strength) if np.isnan(s) else fixed_weights(axis, strength, s)
            for axis, strength, s in zip(
                axes, problem.obs.axis_strengths(scales), smoothing, strict=True
            )
        ]
        return Tuning(scales, roughness if smoothed else None)

    scales = nominal_scales(problem.obs, precision_for(smoothed))
    estimated = np.array([group.level in ("relative", "unknown") for group in groups])
    if estimated.any():
        relative = np.array([group.level == "relative" for group in groups])
        if relative.any():  # the units of relative weights must not matter
            unit = 1 / (problem.obs.signal * problem.obs.mean_weights[relative][0])
            scales[[not group.absolute for group in groups]] = unit
        solution = Solution(problem, guess(scales))
        dof = np.maximum([group.count for group in groups] - solution.group_edf, 0.1)
        scales = np.where(estimated, dof / np.maximum(solution.chi2, 1e-200), scales)
    scales[[group.level == "exact" for group in groups]] = 1e200
    return guess(np.minimum(scales, level_limits(problem.obs, scales, precision_for(smoothed))))


def _descend(evidence: Evidence, free_scales: Mask, log_limits: Array) -> Iterate:
    """Minimise the score over θ, of which the noise scales have upper limits."""
    free, upper = np.ones(len(evidence.start), dtype=bool), np.full(len(evidence.start), np.inf)
    free[: len(free_scales)], upper[: len(free_scales)] = free_scales, log_limits
    space = evidence.problem.space
    work = space.layout.cost.work + _SVD_WORK * sum(min(n, LONG_AXIS) ** 2 * n for n in space.shape)
    tolerance = _TOLERANCE * np.clip(work / _CHEAP_WORK, 1, _LOOSEST) if evidence.profiles else 1e-9
    steps = int(np.clip(_WORK / work, _FEW_STEPS, _MOST_STEPS))
    return descend(partial(Iterate, evidence), evidence.start, free, upper, tolerance, steps)
