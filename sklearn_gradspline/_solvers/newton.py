"""Minimise a restricted likelihood by Newton steps in a trust region.

A general optimiser needs several times as many factorisations, as it cannot use the average
information. Every step treats the axes alike, so their order does not matter.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.special import exprel

from .._typing import Array, Mask
from ..exceptions import UndeterminedFitError

# No step changes the log of a weight by more than this.
_LARGEST_STEP = 4.0
# The trust region is multiplied by the first after a poor step, and by the second after a good one.
_SHRINK, _GROW = 0.35, 2.0
# A step is poor below the first share of its expected gain, and good above the second.
_POOR_STEP, _GOOD_STEP = 0.25, 0.7
# This is added to every curvature, so that no steps are spent on what the data hardly determine.
_RIDGE = 0.05
# Sums of squares below this, in degrees of freedom, do not rescale the curvature.
_NEGLIGIBLE = 0.01
_DAMPINGS = np.geomspace(1e-3, 1e12, 100)[:, None]


class Scored(Protocol):
    """The score at one θ, with its slope and curvature."""

    theta: Array
    criterion: float

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""

    def step_curvature(self) -> Array:
        """Return the estimate of ∂²score/∂θ² by which to take a step."""


T = TypeVar("T", bound=Scored)


def descend(
    evaluate: Callable[[Array], T],
    start: Array,
    free: Mask,
    upper: Array,
    tolerance: float,
    steps: int,
) -> T:
    """Move the `free` parameters, up to their limits, until the gain is below `tolerance`."""
    best, radius, moved = evaluate(start), _LARGEST_STEP, True
    for _ in range(steps if free.any() else 0):
        if moved:
            gradient = best.gradient()
            curvature = best.step_curvature() + _RIDGE * np.eye(len(start))
        moving = free & ~((best.theta > upper - 1e-9) & (gradient < 0))
        if not moving.any():
            break
        step = np.zeros_like(gradient)
        step[moving] = _damped_step(gradient[moving], curvature[moving][:, moving], radius)
        expected = -gradient @ step - step @ curvature @ step / 2
        if expected < tolerance:
            break
        try:
            other = evaluate(np.minimum(best.theta + step, upper))
        except UndeterminedFitError:
            other = best
        gain = best.criterion - other.criterion
        if gain < _POOR_STEP * expected:
            radius = _SHRINK * np.abs(step).max()
        elif gain > _GOOD_STEP * expected:
            radius = min(_GROW * radius, _LARGEST_STEP)
        if moved := gain > 0:
            best = other
    return best


def secant_factors(observed: Array, expected: Array) -> Array:
    """Return the factors on the average information that make a long step land.

    Along the log θ of one weight, the score is about A exp(θ) - b θ, for an `observed` sum of
    squares A and its `expected` value b. The minimum is at log(b / A). Newton's step reaches it if
    the curvature is not A but the logarithmic mean of A and b.
    """
    ratios = (np.maximum(expected, 0.0) + _NEGLIGIBLE) / (np.maximum(observed, 0.0) + _NEGLIGIBLE)
    roots = np.sqrt(exprel(np.log(ratios.clip(1e-6, 1e6))))
    return roots[:, None] * roots


def _damped_step(gradient: Array, curvature: Array, radius: float) -> Array:
    """Return the Levenberg-Marquardt step with the least damping that keeps it short."""
    values, vectors = np.linalg.eigh(curvature)
    steps = -(gradient @ vectors / (np.maximum(values, 0.0) + _DAMPINGS)) @ vectors.T
    return steps[np.argmax(np.abs(steps).max(axis=1) <= radius)]
