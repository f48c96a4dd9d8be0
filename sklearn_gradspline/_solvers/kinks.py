"""Places along an axis where the slope jumps, as at a first-order transition."""

from dataclasses import dataclass

import numpy as np

from .._runtime.findings import Finding, finding
from .._spline.functionals import orders_along
from .._spline.space import Space, straight_space
from .._typing import Array
from .uncertainty import LowRank

_BESIDE = 1e-9  # how far from a kink the slopes on its two sides are taken
_JUMP_LINES = 9  # across each other axis, on which the size of the jump is kept


@dataclass(frozen=True, eq=False)
class Kink:
    """A kink in the unit box."""

    axis: int
    position: float
    spread: float  #: The standard deviation of `position`.
    gain: float = 0.0  #: In χ², over a smooth slope.
    proven: bool = False  #: Whether it stands out so clearly that no fit need test it.


def kink_finding(axis: int, position: float, error: float) -> Finding:
    """Say where a kink lies, in the user's units."""
    message = f"The slope has a kink at {position:.5g} ± {error:.2g} on axis {axis} (kinks_)."
    return finding("kink", message, axis=axis, position=position, error=error)


def position_uncertainty(space: Space, coef: Array, kink: Kink) -> LowRank:
    """Return how the surface moves with the kink: by the jump in slope, on one side of it."""
    d = kink.axis
    # A spline that has no knot there takes about a cell to turn.
    beside = _BESIDE if kink.position in space.axes[d].kind.kinks else 2 * np.sqrt(3) * kink.spread
    lines = [np.linspace(0, 1, _JUMP_LINES) for _ in space.axes]
    lines[d] = kink.position + np.array([-beside, beside])
    jump = np.diff(space.on_lattice(coef, lines, orders_along(len(lines), d)), axis=d)
    reach = np.clip(np.sqrt(3) * kink.spread, _BESIDE, 0.99 * min(kink.position, 1 - kink.position))
    lines[d] = np.array([0.0, kink.position - reach, kink.position + reach, 1.0])
    # Around a ring the slope elsewhere has to make up for the step.
    step = np.array([0.0, 0.0, 1.0, 1.0]) - space.axes[d].kind.periodic * lines[d]
    step = np.expand_dims(step, [e for e in range(len(lines)) if e != d])
    return LowRank(straight_space(lines), (kink.spread * jump * step).reshape(-1, 1))
