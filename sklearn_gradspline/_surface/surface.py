"""One fitted spline with the uncertainty of its coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.interpolate import NdBSpline

from .._observations.domain import Domain
from .._observations.replicas import deviations
from .._resources import one_blas_thread
from .._solver.banded import Cholesky
from .._spline.space import MANY_POINTS, Space, along_each
from .._typing import Array
from .functionals import Derivative, Difference, Functional


@dataclass(frozen=True, eq=False)
class Surface:
    """S = spline(coef) + offset. The covariance of `coef` is  Σ weight H⁻¹ + F Fᵀ.

    The sum runs over `precisions`, and F comes from the replicas.
    """

    domain: Domain
    space: Space
    coef: Array  #: (size,)
    offset: float
    #: The (D,) point at which S is `offset` with no error. None if values fix the constant.
    reference: Array | None
    precisions: list[tuple[float, Array]]  #: Weights and stencils of H.
    replicas: Array | None = None  #: (size, J): each replica's coefficients less `coef`.
    resampling: str = "jackknife"

    def value(self, functional: Functional) -> Array:
        """Return the (m,) results."""
        with one_blas_thread():
            result = functional.apply(self.space, self.domain, self.coef)
        result += functional.mass * self.offset
        return result

    def response(self, functional: Functional, changes: Array) -> Array:
        """Return the (m, r) changes of the results for (size, r) changes of the coefficients."""
        result = np.empty((len(functional), changes.shape[1]))
        for rows in self.space.row_chunks(len(functional)):
            result[rows] = functional[rows].matrix(self.space, self.domain) @ changes
        if functional.mass and self.reference is not None:
            result -= functional.mass * (self._row_at(self.reference) @ changes)
        return result

    def replica_values(self, functional: Functional) -> Array:
        """Return the (m, J) results for the replicas."""
        if self.replicas is None:
            raise ValueError(
                "This model was fitted without replicas. Pass replicas to fit, or carry the "
                "errors with predict(X, return_cov=True)."
            )
        return self.value(functional)[:, None] + self.response(functional, self.replicas)

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        with one_blas_thread(self.space.layout.cost.small):
            quick = self._variance_at_points(functional)
            return np.maximum(self._variance_by_solves(functional) if quick is None else quick, 0.0)

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        result = np.zeros((len(functional),) * 2)
        for weight, root in self._roots(functional):
            result += weight * (root.T @ root)
        return result

    def to_scipy(self) -> NdBSpline:
        """Return the same surface in the user's coordinates."""
        axes = self.space.axes
        coef = along_each([axis.expand for axis in axes], self.coef.reshape(self.space.shape))
        knots = tuple(self.domain.from_unit(axis.knots, d) for d, axis in enumerate(axes))
        return NdBSpline(knots, np.ascontiguousarray(coef + self.offset), [a.order for a in axes])

    @cached_property
    def factors(self) -> list[Cholesky]:
        """The factorisation of each of `precisions`."""
        with one_blas_thread(self.space.layout.cost.small):
            return [Cholesky(self.space, stencil) for _, stencil in self.precisions]

    @cached_property
    def replica_root(self) -> Array:
        """F, (size, J), with no columns if there are no replicas."""
        if self.replicas is None:
            return np.empty((self.space.size, 0))
        return deviations(self.replicas, self.resampling)

    def _row_at(self, point: Array) -> Array:
        return Derivative.along(point[None]).matrix(self.space, self.domain).toarray()[0]

    def _roots(self, functional: Functional) -> Iterator[tuple[float, Array]]:
        """Yield weights and (r, m) matrices R, where the covariance is Σ weight Rᵀ R."""
        rows = functional.matrix(self.space, self.domain).toarray()
        if functional.mass and self.reference is not None:
            rows -= functional.mass * self._row_at(self.reference)
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            yield weight, factor.whiten(rows.T)
        if self.replicas is not None:
            yield 1.0, (rows @ self.replica_root).T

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
        for column in self.replica_root.T:
            total += self.space.outer(column)
        return total

    def _variance_at_points(self, functional: Functional) -> Array | None:
        """Take the short way for one derivative at many points, or return None.

        With Σ the covariance, b a point's design row and a that of the point it is measured from,
        the variance is bᵀΣb - 2 bᵀΣa + aᵀΣa. The first term needs only the stencil of Σ, and the
        second is one spline.
        """
        if len(functional) <= MANY_POINTS:
            return None
        anchor, points = self.reference if functional.mass else None, functional
        if isinstance(functional, Difference):
            for one, many in permutations((functional.start, functional.end)):
                if np.all(one.X[0] == one.X):
                    anchor, points = one.X[0], many
        if not isinstance(points, Derivative) or len(points.orders) > 1:
            return None
        U = self.domain.to_unit(points.X)
        variance = self.space.quadratic_form(self._local_covariance, U, points.orders[0])
        if anchor is None:
            return variance * points.factors(self.domain)[0] ** 2
        row = self._row_at(anchor)
        cross = self.replica_root @ (row @ self.replica_root)
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            cross += weight * factor.solve(row)
        variance += row @ cross - 2 * self.space.evaluate(cross, U, points.orders)[0]
        # Beside the anchor the three terms cancel, so the nearest points take the long way.
        near = np.flatnonzero(variance < 1e-3 * abs(row @ cross))
        near = near[np.argsort(variance[near])[:MANY_POINTS]]
        variance[near] = self._variance_by_solves(functional[near])
        return variance
