"""The box that the surface lives on, and its map to the unit box."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.sampling import evenly_spaced
from .._typing import Array, Mask
from .arrays import as_floats

#: Coordinates in the unit box that are closer than this count as equal. It was chosen by judgement,
#: to lie well above rounding errors and well below any real spacing.
ROUNDING = 1e-9
# Among more points than this, the search for the one nearest to a corner starts from a sample of
# this size. A cost trade-off.
_CORNER_SAMPLE = 4096


def data_range(X: Array) -> Array:
    """Return the (D, 2) extremes of the points."""
    return np.array([(x.min(), x.max()) for x in X.T])


@dataclass(frozen=True, eq=False)
class Domain:
    """Bounds in the user's units. All fitting happens in [0, 1]^D, so units cannot matter."""

    bounds: Array  #: The (D, 2) lower and upper end of each axis.
    periodic: Mask  #: The (D,) mask of the periodic axes, whose period is their span.

    @property
    def span(self) -> Array:
        """The (D,) length of each axis."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    def to_unit(self, X: Array) -> Array:
        """Map (n, D) points to (D, n) unit coordinates, wrapping periodic axes."""
        U = np.subtract(X.T, self.bounds[:, :1], order="C")
        U /= self.span[:, None]
        U[self.periodic] %= 1.0
        return U

    def from_unit(self, u: Array, axis: int) -> Array:
        """Map unit coordinates on one axis back, with the ends exact."""
        lower, upper = self.bounds[axis]
        return np.where(u == 1.0, upper, lower + u * (upper - lower))

    def points(self, U: Array) -> Array:
        """Map (D, n) unit coordinates back to (n, D) points."""
        return np.column_stack([self.from_unit(u, axis) for axis, u in enumerate(U)])

    def wrap(self, X: Array) -> Array:
        """Bring (..., D) points into the bounds along the periodic axes."""
        lower, upper = self.bounds.T
        beyond = self.periodic & ((lower > X) | (upper < X))
        return np.where(beyond, lower + (X - lower) % self.span, X)

    def shortest(self, steps: Array) -> Array:
        """Replace (..., D) displacements by the shortest that lead to the same place."""
        return steps - self.periodic * np.round(steps / self.span) * self.span

    def slack(self) -> Array:
        """Return the (D,) distances by which rounding may carry a point past the bounds."""
        return ROUNDING * self.span + 4 * np.spacing(np.abs(self.bounds).max(axis=1))

    def outside(self, X: Array) -> Mask:
        """Mark the entries of (n, D) points that lie outside the bounds."""
        reach = np.where(self.periodic, np.inf, self.slack())
        lower, upper = self.bounds[:, 0] - reach, self.bounds[:, 1] + reach
        return np.array([(x < a) | (x > b) for x, a, b in zip(X.T, lower, upper, strict=True)]).T

    def nearest_to_corner(self, X: Array, eligible: Mask) -> Array:
        """Return the eligible point nearest the lower corner, whatever the order of the rows."""

        def squared_distances(points: Array) -> Array:
            U = self.to_unit(points)
            return np.einsum("dn,dn->n", U, U)

        if len(X) > _CORNER_SAMPLE and not self.periodic[0]:
            # The nearest point of a sample bounds the first coordinate, which rules out most rows.
            sample = evenly_spaced(len(X), _CORNER_SAMPLE)
            bound = squared_distances(X[sample][eligible[sample]]).min(initial=np.inf)
            reach = self.span[0] * (np.sqrt(bound) + ROUNDING)
            eligible = eligible & (X[:, 0] <= self.bounds[0, 0] + reach)
        # If no point is eligible, any will do, since the fit is about to be refused.
        X = X[np.flatnonzero(eligible)] if eligible.any() else X
        distances = squared_distances(X)
        tied = X[distances <= distances.min() * (1 + ROUNDING)]
        return tied[np.lexsort(tied.T[::-1])[0]]


def periods_of(period: Any, D: int) -> Array:
    """Return the (D,) periods, with NaN for each axis whose `period` is None or 0."""
    entries = [period] * D if np.ndim(period) == 0 else list(period)
    periods = as_floats([np.nan if entry is None else entry for entry in entries], "period")
    if periods.shape != (D,) or np.any((periods < 0) | np.isinf(periods)):
        raise ValueError(
            f"period is {period!r}. Give a positive number or None for each of {D} axes."
        )
    return np.where(periods > 0, periods, np.nan)


def periodic_bounds(X: Array, periods: Array) -> list[tuple[float, float] | None]:
    """Return bounds of one period for each axis, or None for an axis whose period is NaN.

    They are centred on 0 if any of the axis's coordinates is negative, and otherwise start at 0.
    """
    starts = np.where(X.min(axis=0) < 0, -periods / 2, 0.0)
    return [
        None if np.isnan(p) else (float(a), float(a + p))
        for a, p in zip(starts, periods, strict=True)
    ]


def periodic_params(rings: Sequence[tuple[float, float] | None]) -> dict[str, Any]:
    """Return the regressor's `bounds` and `boundary` for axes of which some are periodic.

    `rings` holds the (lower, upper) bounds of each periodic axis, and None for each other axis.
    """
    return {"bounds": list(rings), "boundary": ["periodic" if ring else "free" for ring in rings]}
