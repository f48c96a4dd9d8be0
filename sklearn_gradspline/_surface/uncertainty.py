"""Independent sources of a surface's uncertainty. Each gives variances, covariances and draws."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from .._runtime.threads import one_blas_thread
from .._solve.banded.cholesky import Cholesky
from .._spline.functionals import Derivative, Difference, Functional
from .._spline.space import MANY_POINTS, Space
from .._typing import Array

# Beside the point that it is measured from, a variance below this share of that point's own
# has lost digits to cancellation.
_CANCELLED = 1e-3
# Shares of H's diagonal that make a singular part of H positive definite, in the order of trial.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class Uncertainty(ABC):
    """A random spline of mean zero."""

    space: Space

    @abstractmethod
    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""

    @abstractmethod
    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""


@dataclass(frozen=True, eq=False)
class LowRank(Uncertainty):
    """The covariance F Fᵀ: of replicas, of the place of a kink, of the steps between pieces."""

    space: Space
    root: Any  #: F, (size, r), dense or sparse.

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        result = np.empty(len(functional))
        for rows in self.space.row_chunks(len(functional), self.root.shape[1]):
            response = functional[rows].apply(self.space, self.root)
            result[rows] = np.einsum("ir,ir->i", response, response)
        return result

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        response = functional.apply(self.space, self.root)
        return response @ response.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""
        return self.root @ rng.standard_normal((self.root.shape[1], count))


@dataclass(frozen=True, eq=False)
class Banded(Uncertainty):
    """The covariance w H⁻¹, or w (H⁻¹ - (H + t E)⁻¹), which stands for H⁻¹ E H⁻¹."""

    space: Space
    precisions: list[tuple[float, Array]]  #: One or two weights, each with a stencil.

    @cached_property
    def factors(self) -> list[Cholesky]:
        """The factorisation of each of `precisions`."""
        with one_blas_thread(self.space.layout.cost.small):
            return [Cholesky(self.space, stencil) for _, stencil in self.precisions]

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        with one_blas_thread(self.space.layout.cost.small):
            anchor, points = split_anchor(functional)
            if points is not None and len(points) > MANY_POINTS and len(points.orders) == 1:
                return self._variance_at_points(functional, anchor, points)
            return self._variance_by_solves(functional)

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        return sum(weight * (root.T @ root) for weight, root in self._roots(functional))  # type: ignore[return-value]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""
        weight, precision = self.precisions[0]
        if len(self.precisions) == 2:
            return self.draw_part(rng, count, self.precisions[1][1] - precision)
        white = rng.standard_normal((self.space.size, count))
        return np.sqrt(weight) * self.factors[0].colour(white)

    def draw_part(self, rng: np.random.Generator, count: int, part: Array) -> Array:
        """Return draws of covariance w H⁻¹ E H⁻¹, for the stencil of a semi-definite E."""
        weight, precision = self.precisions[0]
        white = rng.standard_normal((self.space.size, count))
        for jitter in _JITTERS:
            definite = part.copy()
            definite.flat[self.space.diagonal_entries] += jitter * self.space.diagonal(precision)
            try:
                forces = self.space.matrix_of(definite) @ Cholesky(self.space, definite).colour(
                    white
                )
            except LinAlgError:
                continue
            return np.sqrt(weight) * self.factors[0].solve(forces)
        raise LinAlgError("The covariance of the surface is not positive semi-definite.")

    def _roots(self, functional: Functional) -> Iterator[tuple[float, Array]]:
        """Yield weights and (size, m) matrices R, where the covariance is Σ weight Rᵀ R."""
        rows = functional.matrix(self.space).toarray()
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            yield weight, factor.whiten(rows.T)

    def _variance_by_solves(self, functional: Functional) -> Array:
        result = np.zeros(len(functional))
        for rows in self.space.row_chunks(len(functional), self.space.size):
            for weight, root in self._roots(functional[rows]):
                result[rows] += weight * np.einsum("im,im->m", root, root)
        return result

    @cached_property
    def _local_covariance(self) -> Array:
        """The stencil of the covariance: its entries for functions that share a cell."""
        total = np.zeros(self.space.stencil_shape)
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            total += weight * factor.inverse()
        return total

    def _variance_at_points(
        self, whole: Functional, anchor: Difference | None, points: Derivative
    ) -> Array:
        """Take the short way for one derivative at many points.

        With Σ the covariance, b a point's design row and a that of what it is measured from,
        the variance is bᵀΣb - 2 bᵀΣa + aᵀΣa. The first term needs only the stencil of Σ, and the
        second is one spline.
        """
        variance = self.space.quadratic_form(self._local_covariance, points.U, points.orders[0])
        variance *= points.weights[0] ** 2
        if anchor is None:
            return variance
        row = anchor.factor * anchor.start.matrix(self.space).toarray()[0]
        cross = np.zeros(self.space.size)
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            cross += weight * factor.solve(row)
        variance += row @ cross - 2 * points.apply(self.space, cross)
        near = np.flatnonzero(variance < _CANCELLED * abs(row @ cross))
        near = near[np.argsort(variance[near])[:MANY_POINTS]]
        variance[near] = self._variance_by_solves(whole[near])
        return variance


def split_anchor(functional: Functional) -> tuple[Difference | None, Derivative | None]:
    """Recognise results at points, which may all be measured from one other result."""
    if isinstance(functional, Derivative):
        return None, functional
    single = isinstance(functional, Difference) and len(functional.start) == 1
    if single and isinstance(functional, Difference) and isinstance(functional.end, Derivative):
        return functional, functional.end
    return None, None
