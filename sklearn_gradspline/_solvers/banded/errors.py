"""The covariance of a banded fit's coefficients, held as the stencil of its inverse.

H is the matrix of the penalised normal equations, and H⁻¹ the posterior covariance. A *stencil*
holds a symmetric matrix's entries for the pairs of basis functions that overlap. A `Functional`
stands for m linear results of the spline, such as its values at m points.
"""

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

# The variance of a difference from an anchor point has lost digits to cancellation if it is below
# this share of the anchor's own variance. It is then computed again. The value is a heuristic.
_CANCELLATION_SHARE = 1e-3
# These shares of H's diagonal are added in turn to a singular part of H, until it can be
# factorised.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
# A diagonal entry of a part of H is taken for rounding below this share of H's own entry. The value
# is a heuristic.
_ROUNDING_SHARE = 1e-9
# The finite-difference step t in `unreplicated`. It trades a relative error of about t against
# cancellation.
_DIFFERENCE_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Banded(Posterior):
    """A covariance that is a weighted sum of the inverses of one or two band matrices.

    With one it is w H⁻¹. With two it is w (H⁻¹ - (H + t E)⁻¹), which approximates a multiple of H⁻¹
    E H⁻¹: see `unreplicated`.
    """

    space: Space
    precisions: list[tuple[float, Array]]  #: Each weight, with the stencil of its matrix.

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
        """Return the (size, r) changes of the coefficients, for changes `forces` of Aᵀ W y."""
        return self.precisions[0][0] * self.factors[0].solve(forces)

    def draw_bias(self, rng: np.random.Generator, count: int, obs: Observations) -> Array:
        """Return (size, count) draws of the error that the noise of `obs` does not cause.

        Their covariance is w H⁻¹ E H⁻¹, where E is H without the main group of `obs`.
        """
        (weight, precision), space = self.precisions[0], self.space
        rest = precision - weight * normals(obs, space)[0].gram
        nonzero = space.diagonal(rest) > _ROUNDING_SHARE * space.diagonal(precision)
        # A single entry is the one that fixes the free constant, which adds no error.
        if np.count_nonzero(nonzero) <= 1:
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
                draws = Cholesky.of(self.space, definite).colour(white)
            except LinAlgError:
                continue
            # The draws have the covariance E⁻¹, so multiplying them by E gives the covariance E.
            draws = self.space.matrix_of(definite) @ draws
            return np.sqrt(weight) * self.factors[0].solve(draws)
        raise LinAlgError("The covariance of the surface is not positive semi-definite.")

    def _roots(self, functional: Functional) -> Iterator[tuple[float, Array]]:
        """Yield weights and (size, m) matrices R, where the covariance is Σ weight Rᵀ R."""
        rows = functional.matrix(self.space).toarray()
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            yield weight, factor.whiten(rows.T)

    def _variance_by_solves(self, functional: Functional) -> Array:
        """Return the (m,) variances of any functional, by one triangular solve for each result."""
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
        """Return the (m,) variances of one derivative at many points, without a solve for each.

        `anchor` and `points` are the parts of `whole`, from `split_anchor`. With Σ the covariance,
        b a point's design row and a the anchor's, the variance is bᵀΣb - 2 bᵀΣa + aᵀΣa. The first
        term needs only the stencil of Σ, and the second is the spline with coefficients Σa.
        """
        variance = self.space.quadratic_forms(self._local_covariance, points.U, points.orders[:1])[
            0
        ]
        variance *= points.weights[0] ** 2
        if anchor is None:
            return variance
        row = anchor.factor * anchor.start.matrix(self.space).toarray()[0]
        cross = np.zeros(self.space.size)
        for (weight, _), factor in zip(self.precisions, self.factors, strict=True):
            cross += weight * factor.solve(row)
        variance += row @ cross - 2 * points.apply(self.space, cross)
        near = np.flatnonzero(variance < _CANCELLATION_SHARE * abs(row @ cross))
        near = near[np.argsort(variance[near])[:MANY_POINTS]]
        variance[near] = self._variance_by_solves(whole[near])
        return variance


def unreplicated(solution: Solution) -> list[tuple[float, Array]]:
    """Return the covariance that replicas of the gradients omit, as `Banded.precisions`.

    That is H⁻¹ E H⁻¹, where E is the part of H from the penalty and from measured values. It is the
    limit, for small t, of (H⁻¹ - (H + t E)⁻¹) (1 + t) / t, which needs only the factorisations of
    two band matrices. The relative error is below t. The list is empty if there is no such part.
    """
    parts = [] if solution.penalty is None else [solution.penalty.stencil()]
    terms = zip(solution.obs.groups, solution.tuning.scales, solution.problem.normals, strict=True)
    parts += [scale * normal.gram for group, scale, normal in terms if not group.measures_slopes]
    if not parts:
        return []
    weight = (1 + _DIFFERENCE_STEP) / _DIFFERENCE_STEP
    return [
        (weight, solution.precision),
        (-weight, solution.precision + _DIFFERENCE_STEP * sum(parts)),
    ]
