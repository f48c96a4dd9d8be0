"""Minimise a REML criterion by Newton steps in a trust region.

The criterion is -2 log of the restricted likelihood. Its parameters θ are mostly the logs of
weights: the precisions of the noise and of the prior. The average information stands in for the
Hessian. A general optimiser cannot use it, and needs several times as many factorisations. Every
step treats the axes of the surface alike, so the result does not depend on their order.

The constants are heuristics unless their comments say otherwise.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.special import exprel

from .._typing import Array, Mask
from ..exceptions import UndeterminedFitError

# The first radius of the trust region: the most by which a step may change an entry of θ. A longer
# first step may pass over the nearest minimum. It is tuned on simulated problems.
_FIRST_RADIUS = 4.0
# A step is poor if the criterion falls by less than this share of the predicted fall. The value is
# conventional.
_POOR_STEP = 0.25
# A step is good if the criterion falls by more than this share of the predicted fall.
_GOOD_STEP = 0.7
# After a poor step, the radius becomes this share of the length of that step.
_SHRINK = 0.35
# After a good step, the radius is multiplied by this. The value is conventional.
_GROW = 2.0
# This is added to the diagonal of the Hessian, so that no steps are spent on parameters that the
# data hardly determine.
_RIDGE = 0.02
# An entry of θ within this distance of its upper limit counts as being at the limit.
_AT_LIMIT = 1e-9
# This is added to the observed and expected sums of squares, in degrees of freedom, so that much
# smaller sums do not rescale the Hessian.
_SQUARES_OFFSET = 0.01
# The lower and upper bounds on the ratio of those two sums.
_RATIO_BOUNDS = (1e-6, 1e6)
# The Levenberg-Marquardt dampings that are tried, in increasing order, as a column.
_DAMPINGS = np.geomspace(1e-3, 1e12, 100)[:, None]


class Evaluation(Protocol):
    """The criterion at one θ, with its gradient and an approximate Hessian."""

    theta: Array
    criterion: float

    def gradient(self) -> Array:
        """Return the (p,) gradient of the criterion with respect to θ."""

    def step_curvature(self) -> Array:
        """Return the (p, p) approximate Hessian from which to compute a step."""


T = TypeVar("T", bound=Evaluation)


def descend(
    evaluate: Callable[[Array], T],
    start: Array,
    free: Mask,
    upper: Array,
    tolerance: float,
    steps: int,
    largest_step: float = _FIRST_RADIUS,
) -> T:
    """Minimise the criterion over the `free` entries of θ, and return the best evaluation.

    `start`, `free` and the limits `upper` have the shape (p,). The search ends when the predicted
    fall of the criterion is below `tolerance`, or after `steps` steps. A step to a θ at which the
    fit is undetermined counts as a poor step. After good steps, the radius of the trust region may
    grow up to `largest_step`.
    """
    best, radius, moved = evaluate(start), _FIRST_RADIUS, True
    for _ in range(steps if free.any() else 0):
        if moved:
            gradient = best.gradient()
            curvature = best.step_curvature() + _RIDGE * np.eye(len(start))
        blocked = (best.theta > upper - _AT_LIMIT) & (gradient < 0)
        moving = free & ~blocked
        if not moving.any():
            break
        step = np.zeros_like(gradient)
        step[moving] = _damped_step(gradient[moving], curvature[moving][:, moving], radius)
        predicted_fall = -gradient @ step - step @ curvature @ step / 2
        if predicted_fall < tolerance:
            break
        try:
            trial = evaluate(np.minimum(best.theta + step, upper))
        except UndeterminedFitError:
            trial = best
        fall = best.criterion - trial.criterion
        if fall < _POOR_STEP * predicted_fall:
            radius = _SHRINK * np.abs(step).max()
        elif fall > _GOOD_STEP * predicted_fall:
            radius = min(_GROW * radius, largest_step)
        if moved := fall > 0:
            best = trial
        del trial  # A rejected one would otherwise stay in memory during the next evaluation.
    return best


def secant_factors(observed: Array, expected: Array) -> Array:
    """Return (p, p) factors on the average information that make long Newton steps accurate.

    Along the log θ of one weight, measured from its present value, the criterion is about A exp(θ)
    - b θ, for an `observed` sum of squares A and its `expected` value b. The minimum is at log(b /
    A). Newton's step reaches it if the curvature is not A but the logarithmic mean of A and b. The
    diagonal of the result is that mean over A. The other entries are geometric means of the
    diagonal ones, which keeps a positive definite matrix so.
    """
    ratios = (np.maximum(expected, 0.0) + _SQUARES_OFFSET) / (
        np.maximum(observed, 0.0) + _SQUARES_OFFSET
    )
    roots = np.sqrt(exprel(np.log(ratios.clip(*_RATIO_BOUNDS))))
    return roots[:, None] * roots


def _damped_step(gradient: Array, curvature: Array, radius: float) -> Array:
    """Return the least damped Levenberg-Marquardt step whose entries are all within `radius`."""
    values, vectors = np.linalg.eigh(curvature)
    steps = -(gradient @ vectors / (np.maximum(values, 0.0) + _DAMPINGS)) @ vectors.T
    return steps[np.argmax(np.abs(steps).max(axis=1) <= radius)]
