"""Turn questions in the user's coordinates into functionals in the unit box."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._inputs.domain import Domain
from .._spline.functionals import Derivative, Functional, Integral, orders_along
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """The plain case: the user's coordinates are those of the surface."""

    domain: Domain  #: Of the surface.

    @property
    def outer(self) -> Domain:
        """The box in the user's coordinates."""
        return self.domain

    def place(self, X: Array) -> Array:
        """Map (n, D) points to the coordinates of the surface."""
        return X

    def unplace(self, Z: Array) -> Array:
        """Map (n, D) points back."""
        return Z

    def jacobian(self, X: Array) -> Array:
        """Return ∂z_a/∂x_b, (n, a, b)."""
        return np.broadcast_to(np.eye(X.shape[1]), (*X.shape, X.shape[1]))

    def values(self, Z: Array) -> Derivative:
        """Return S at points that have been placed."""
        return Derivative.along(self.domain.to_unit(Z))

    def derivatives(self, X: Array, which: Sequence[tuple[int, ...]]) -> list[Derivative]:
        """Return the derivative at X along each tuple of the user's axes."""
        U = self.domain.to_unit(X)
        return [self._combine(U, {axes: np.ones(1)}) for axes in which]

    def integral(self, box: Array) -> tuple[Functional, Array]:
        """Return the integral over a box, and placed points that show how far the box reaches."""
        return self._box_integral(box, 1.0), box.T

    def _box_integral(self, box: Array, factor: float) -> Integral:
        unit = (box - self.domain.bounds[:, :1]) / self.domain.span[:, None]
        return Integral(unit, factor * float(np.prod(self.domain.span)))

    def _combine(self, U: Array, terms: dict[tuple[int, ...], Array]) -> Derivative:
        """Return the sum of weights × derivatives along the surface's axes, without zero terms."""
        kept = {axes: weights for axes, weights in terms.items() if weights.any()} or terms
        orders = [orders_along(len(U), *axes) for axes in kept]
        weights = [w / np.prod(self.domain.span[list(axes)]) for axes, w in kept.items()]
        return Derivative(U, orders, np.array(weights))
