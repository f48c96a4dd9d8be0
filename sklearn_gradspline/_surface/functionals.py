"""Linear functionals of the surface: everything that can be predicted, in the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import sparse

from .._observations.domain import Domain
from .._spline.space import Space
from .._typing import Array, Index, Orders


class Functional(ABC):
    """m linear functionals of S."""

    #: What each gives for the surface S = 1.
    mass: float = 0.0

    def __len__(self) -> int:
        return 1

    def __getitem__(self, rows: slice | Index) -> Self:
        return self

    @abstractmethod
    def matrix(self, space: Space, domain: Domain) -> sparse.csr_array:
        """Return the (m, size) matrix that maps coefficients to the results."""

    def apply(self, space: Space, domain: Domain, coef: Array) -> Array:
        """Return the (m,) results for one spline."""
        return self.matrix(space, domain) @ coef


@dataclass(frozen=True, eq=False)
class Derivative(Functional):
    """A derivative of S at each point, or a weighted sum of several. Order zero is S itself."""

    X: Array  #: (m, D)
    orders: Sequence[Orders]
    weights: Array | None = None  #: (orders, m), or None for a single derivative as it is.

    @classmethod
    def along(cls, X: Array, *axes: int) -> "Derivative":
        """Differentiate once along each of the given axes."""
        return cls(X, [tuple(axes.count(d) for d in range(X.shape[1]))])

    @property
    def mass(self) -> float:  # type: ignore[override]
        """1 for a value, 0 for a derivative."""
        return float(not any(self.orders[0]))

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: slice | Index) -> Self:
        weights = None if self.weights is None else self.weights[:, rows]
        return replace(self, X=self.X[rows], weights=weights)

    def factors(self, domain: Domain) -> Array:
        """Return the weight of each derivative in unit coordinates, (orders, m or 1)."""
        units = np.prod(domain.span ** -np.array(self.orders, dtype=float), axis=1, keepdims=True)
        return units if self.weights is None else units * self.weights

    def matrix(self, space: Space, domain: Domain) -> sparse.csr_array:
        """Return the design matrix."""
        U = domain.to_unit(self.X)
        terms = zip(self.orders, self.factors(domain), strict=True)
        return reduce(lambda a, b: a + b, (space.design(U, *term) for term in terms))

    def apply(self, space: Space, domain: Domain, coef: Array) -> Array:
        """Evaluate without a design matrix."""
        terms = space.evaluate(coef, domain.to_unit(self.X), self.orders)
        terms *= self.factors(domain)
        return terms.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Difference(Functional):
    """S(end) - S(start)."""

    start: Derivative
    end: Derivative

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, rows: slice | Index) -> Self:
        return replace(self, start=self.start[rows], end=self.end[rows])

    def matrix(self, space: Space, domain: Domain) -> sparse.csr_array:
        """Return the difference of the design matrices."""
        return self.end.matrix(space, domain) - self.start.matrix(space, domain)

    def apply(self, space: Space, domain: Domain, coef: Array) -> Array:
        """Evaluate without a design matrix."""
        return self.end.apply(space, domain, coef) - self.start.apply(space, domain, coef)


@dataclass(frozen=True, eq=False)
class Integral(Functional):
    """The integral of S over a box, times a factor."""

    box: Array  #: (D, 2)
    factor: float = 1.0

    @property
    def mass(self) -> float:  # type: ignore[override]
        """The volume, times the factor."""
        return self.factor * float(np.prod(np.diff(self.box)))

    def matrix(self, space: Space, domain: Domain) -> sparse.csr_array:
        """Return the exact integral of each basis function."""
        limits = (self.box - domain.bounds[:, :1]) / domain.span[:, None]
        parts = [axis.integral(*ends) for axis, ends in zip(space.axes, limits, strict=True)]
        row = self.factor * np.prod(domain.span) * reduce(np.multiply.outer, parts)
        return sparse.csr_array(row.reshape(1, -1))


@dataclass(frozen=True, eq=False)
class Quadrature(Functional):
    """A weighted sum of values of S."""

    values: Derivative
    weights: Array  #: (m,)

    @property
    def mass(self) -> float:  # type: ignore[override]
        """The sum of the weights."""
        return float(self.weights.sum())

    def matrix(self, space: Space, domain: Domain) -> sparse.csr_array:
        """Return the weighted sum of the design matrix's rows."""
        U = domain.to_unit(self.values.X)
        return sparse.csr_array(space.project(U, self.values.orders, self.weights[None, :, None]).T)
