"""Minimise a restricted likelihood by Newton steps in a trust region.

A general optimiser needs several times as many factorisations, as it cannot use the average
information. Every step treats the axes alike, so their order does not matter.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from .._typing import Array, Mask
from ..exceptions import UndeterminedFitError

_LARGEST_STEP = 3.0  # in the log of a weight
_SHRINK, _GROW = 0.35, 2.0  # of the trust region, after a poor step and after a good one
_POOR_STEP, _GOOD_STEP = 0.25, 0.7  # of the gain that was expected


class Scored(Protocol):
    """The score at one θ, with its slope and curvature."""

    theta: Array
    criterion: float

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""

    @property
    def curvature(self) -> Array:
        """An estimate of ∂²score/∂θ²."""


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
    best, radius, gradient = evaluate(start), _LARGEST_STEP, None
    for _ in range(steps if free.any() else 0):
        gradient = best.gradient() if gradient is None else gradient
        moving = free & ~((best.theta > upper - 1e-9) & (gradient < 0))
        if not moving.any():
            break
        step = np.zeros_like(gradient)
        step[moving] = _damped_step(
            gradient[moving], best.curvature[np.ix_(moving, moving)], radius
        )
        expected = -gradient @ step - step @ best.curvature @ step / 2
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
        if gain > 0:
            best, gradient = other, None
    return best


def _damped_step(gradient: Array, curvature: Array, radius: float) -> Array:
    """Return the Levenberg-Marquardt step with the least damping that keeps it short."""
    values, vectors = np.linalg.eigh(curvature)
    damping = np.geomspace(1e-3, 1e12, 200)[:, None]
    steps = -(gradient @ vectors / (np.maximum(values, 0.0) + damping)) @ vectors.T
    return steps[np.argmax(np.abs(steps).max(axis=1) <= radius)]
