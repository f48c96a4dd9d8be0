"""The covariance of a banded fit, held as the stencil of its inverse."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import LinAlgError

from ..._observations.observations import Observations
from ..._runtime.threads import one_blas_thread
from ..._spline.functionals import Derivative, Difference, Functional
from ..._spline.space import MANY_POINTS, Space
from ..._typing import Array, State
from ..uncertainty import Posterior, split_anchor
from .assembly import normals
from .cholesky import Cholesky
from .problem import Solution

# Beside the point that it is measured from, a variance below this share of that point's own
# has lost digits to cancellation.
_CANCELLED = 1e-3
# Shares of H's diagonal that make a singular part of H positive definite, in the order of trial.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
_ONLY_ROUNDING = 1e-9  # of H: a part that is smaller holds no penalty
_STEP = 1e-3  # t, in `unreplicated`


@dataclass(frozen=True, eq=False)
class Banded(Posterior):
    """The covariance w H⁻¹, or w (H⁻¹ - (H + t E)⁻¹), which stands for H⁻¹ E H⁻¹."""

    space: Space
    precisions: list[tuple[float, Array]]  #: One or two weights, each with a stencil.

    @cached_property
    def factors(self) -> list[Cholesky]:
        """The factorisation of each of `precisions`."""
        with one_blas_thread(self.space.layout.cost.small):
            return [Cholesky.of(self.space, stencil) for _, stencil in self.precisions]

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
            return self._draw_part(rng, count, self.precisions[1][1] - precision)
        white = rng.standard_normal((self.space.size, count))
        return np.sqrt(weight) * self.factors[0].colour(white)

    def scaled(self, factor: float) -> "Banded":
        """Multiply the covariance by a factor."""
        return replace(self, precisions=[(factor * w, H) for w, H in self.precisions])

    def state(self) -> State:
        """Return the weights and the stencils."""
        return {"kind": "banded", "precisions": self.precisions}

    @classmethod
    def from_state(cls, state: State, space: Space) -> Self:
        """Rebuild a source from its `state`."""
        return cls(space, state["precisions"])

    def respond(self, forces: Array) -> Array:
        """Return the (size, r) changes of the coefficients, for changes of Aᵀ W y."""
        return self.precisions[0][0] * self.factors[0].solve(forces)

    def draw_bias(self, rng: np.random.Generator, count: int, obs: Observations) -> Array:
        """Return (size, count) draws of what is left uncertain beyond the noise of `obs`."""
        (weight, precision), space = self.precisions[0], self.space
        rest = precision - weight * normals(obs, space)[0].gram
        beyond = space.diagonal(rest) > _ONLY_ROUNDING * space.diagonal(precision)
        if np.count_nonzero(beyond) <= 1:  # one entry only ties down the constant
            return np.zeros((space.size, count))
        return self._draw_part(rng, count, rest)

    def _draw_part(self, rng: np.random.Generator, count: int, part: Array) -> Array:
        """Return draws of covariance w H⁻¹ E H⁻¹, for the stencil of a semi-definite E."""
        weight, precision = self.precisions[0]
        white = rng.standard_normal((self.space.size, count))
        for jitter in _JITTERS:
            definite = part.copy()
            definite.flat[self.space.diagonal_entries] += jitter * self.space.diagonal(precision)
            try:
                forces = self.space.matrix_of(definite) @ Cholesky.of(self.space, definite).colour(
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


def unreplicated(solution: Solution) -> list[tuple[float, Array]]:
    """Return the covariance that replicas of the gradients do not carry.

    That is H⁻¹ E H⁻¹, where E is the part of H from the penalty and from measured values. It is
    not banded, but it is the limit of (H⁻¹ - (H + t E)⁻¹) (1 + t) / t, whose two terms have
    banded inverses. The relative error is below t.
    """
    parts = [] if solution.penalty is None else [solution.penalty.stencil()]
    terms = zip(solution.obs.groups, solution.tuning.scales, solution.problem.normals, strict=True)
    parts += [scale * normal.gram for group, scale, normal in terms if not group.measures_slopes]
    if not parts:
        return []
    weight = (1 + _STEP) / _STEP
    return [(weight, solution.precision), (-weight, solution.precision + _STEP * sum(parts))]
