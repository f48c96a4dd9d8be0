"""Choose the noise scales and the roughness weights by REML.

This module supplies the start, the limits and the stopping rules. The criterion is in `evidence`,
and the Newton steps in `_solvers/newton.py`. Its parameters θ are the logs of the noise scales,
followed by those of the roughness weights.

A noise *scale* multiplies the weights of one *group* of observations. The group's `level` says what
is known of it: the errors are right ("stated"), right up to a factor ("relative"), missing
("unknown") or zero ("exact"). `smoothing` is the roughness weight along each axis as a multiple of
the data's total weight, and NaN where it is to be tuned.

*Work* is a number of floating-point operations. The limits on work and steps are cost trade-offs,
and the other constants are heuristics.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._typing import Array, Mask
from ..levels import nominal_scales, scale_limits
from ..newton import descend
from .evidence import Evidence, Iterate, balanced_weights, fixed_weights
from .prior import LONG_AXIS
from .problem import Problem, Solution, Tuning

# A descent stops when the criterion is predicted to fall by less than this. A change of 1
# corresponds to one standard deviation of a parameter.
_TOLERANCE = 0.25
# If one evaluation takes more work than this, that tolerance grows in proportion.
_CHEAP_WORK = 5e6
# The tolerance grows by at most this factor.
_MAX_TOLERANCE_FACTOR = 40
# The tolerance on the criterion if only noise scales are tuned.
_NOISE_ONLY_TOLERANCE = 1e-9
# The total work for one descent, which sets its number of steps within the two limits below.
_DESCENT_WORK = 1e9
# A descent is allowed at least this many steps.
_FEWEST_STEPS = 3
# A descent is allowed at most this many steps.
_MOST_STEPS = 30
# No step changes the log of a weight by more than this. A first guess can be off by a factor of a
# million, and a step this long seldom fails after a good one. It is tuned on simulated problems.
_LARGEST_STEP = 8.0
# Factorising the penalty along an axis of n B-splines takes about this much work times n³. Beyond
# `LONG_AXIS` B-splines the factor is taken as n `LONG_AXIS`², which holds on a single axis. On
# several it is too low, but the true one would leave too few steps to tune many given nodes.
_SVD_WORK = 20
# The most descents in one call of `tune`.
_MOST_DESCENTS = 6
# With a given amount of smoothing, the descent is repeated if the log of the data's total weight
# has changed by this much. That smoothing is relative to this weight, which must therefore
# converge.
_REPEAT_IF_FIXED = 1e-3
# The same threshold for automatic smoothing, where only the limits of the roughness weights depend
# on the data's weight.
_REPEAT_IF_AUTOMATIC = 3.0
# The largest (signal / noise)² that a fit with a penalty can carry in double precision.
_SMOOTHED_PRECISION = 1e11
# The same for a fit without a penalty.
_UNSMOOTHED_PRECISION = 1e24
# A restart on far finer nodes begins with this share of the first guess's roughness weights. That
# guess smooths over about three cells, and would take the detail that is sought for noise again.
_RESTART_SMOOTHING = 1e-3
# The first estimate of a noise level assumes at least this many residual degrees of freedom.
_MIN_DOF = 0.1


def tune(problem: Problem, smoothing: Array, start: Tuning | None = None) -> Iterate:
    """Return the fit at the REML estimates, searching from `start` or from `first_guess`.

    The fixed roughness weights, and the limits of the tuned ones, are set relative to the data's
    total weight along each axis at the start of a descent. So the descent is repeated, a few times
    at most, while that weight changes by more than one of the `_REPEAT_IF` thresholds.
    """
    obs, start = problem.obs, start or first_guess(problem, smoothing)
    free = np.array([group.level != "stated" for group in obs.groups])
    tolerance = _REPEAT_IF_FIXED if np.any(smoothing > 0) else _REPEAT_IF_AUTOMATIC
    descents_left = _MOST_DESCENTS
    while True:
        limits = scale_limits(obs, start.scales, precision_for(start.roughness is not None))
        start = replace(start, scales=np.where(free, np.minimum(start.scales, limits), limits))
        best = _descend(Evidence(problem, smoothing, start), free, np.log(limits))
        before, start = obs.axis_information(start.scales), best.solution.tuning
        change = np.abs(np.log(obs.axis_information(start.scales) / before)).max()
        descents_left -= 1
        if change < tolerance or not descents_left:
            return best
        del best  # Its factor would otherwise stay in memory throughout the next descent.


def precision_for(smoothed: bool) -> float:
    """Return the largest (signal / noise)² that double precision carries."""
    return _SMOOTHED_PRECISION if smoothed else _UNSMOOTHED_PRECISION


def first_guess(problem: Problem, smoothing: Array) -> Tuning:
    """Return a starting tuning: light smoothing, and noise levels from that fit's residuals."""
    groups, axes = problem.obs.groups, problem.space.axes
    smoothed = bool(np.any(smoothing != 0))

    def guess(scales: Array) -> Tuning:
        """Return the tuning with these scales, and a roughness penalty to match them.

        Where it is to be tuned, the penalty starts out as stiff as the data within one cell.
        """
        per_axis = zip(axes, problem.obs.axis_information(scales), smoothing, strict=True)
        roughness = [
            balanced_weights(axis, information)
            if np.isnan(amount)
            else fixed_weights(axis, information, amount)
            for axis, information, amount in per_axis
        ]
        return Tuning(scales, roughness if smoothed else None)

    scales = nominal_scales(problem.obs, precision_for(smoothed))
    estimated = np.array([group.level in ("relative", "unknown") for group in groups])
    if estimated.any():
        relative = np.array([group.level == "relative" for group in groups])
        if relative.any():
            # Start with noise as large as the signal, so that the units of relative weights do not
            # matter.
            unit = 1 / (problem.obs.mean_square_slope * problem.obs.mean_weights[relative][0])
            scales[[not group.absolute for group in groups]] = unit
        solution = Solution(problem, guess(scales))
        dof = np.maximum([group.count for group in groups] - solution.group_edf, _MIN_DOF)
        scales = np.where(estimated, dof / np.maximum(solution.chi2, 1e-200), scales)
    # Exact groups start at their upper limit, to which this huge scale is cut below.
    scales[[group.level == "exact" for group in groups]] = 1e200
    return guess(np.minimum(scales, scale_limits(problem.obs, scales, precision_for(smoothed))))


def restart_guess(problem: Problem, smoothing: Array) -> Tuning:
    """Return a starting tuning whose fit follows whatever detail the nodes can hold."""
    guess = first_guess(problem, smoothing)
    assert guess.roughness is not None
    return replace(guess, roughness=[_RESTART_SMOOTHING * weights for weights in guess.roughness])


def _descend(evidence: Evidence, free_scales: Mask, log_limits: Array) -> Iterate:
    """Minimise the criterion over θ, and return the best iterate.

    `free_scales` marks the groups whose scales may change, and `log_limits` bounds their logs.
    """
    free, upper = np.ones(len(evidence.start), dtype=bool), np.full(len(evidence.start), np.inf)
    free[: len(free_scales)], upper[: len(free_scales)] = free_scales, log_limits
    space = evidence.problem.space
    work = space.layout.cost.work + _SVD_WORK * sum(min(n, LONG_AXIS) ** 2 * n for n in space.shape)
    tolerance = _NOISE_ONLY_TOLERANCE
    if evidence.weight_models:  # Some roughness weights are tuned too.
        tolerance = _TOLERANCE * np.clip(work / _CHEAP_WORK, 1, _MAX_TOLERANCE_FACTOR)
    steps = int(np.clip(_DESCENT_WORK / work, _FEWEST_STEPS, _MOST_STEPS))
    evaluate = partial(Iterate, evidence)
    return descend(evaluate, evidence.start, free, upper, tolerance, steps, _LARGEST_STEP)
