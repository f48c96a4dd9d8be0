"""The roughness penalty, which is the precision of a Gaussian prior on the surface.

    P = Σ_d  R_d ⊗ Π_{e ≠ d} B_e

    R_d = ∫ w_d(u) φ‴ φ‴ + ∫ v_d(u) φ⁗ φ⁗ + ε ∫ φ′ φ′        B_e = ∫ φ φ + μ ∫ φ′ φ′

The weights w_d and v_d are constant in each cell of axis d. The term in ε is a very wide prior on
the slope, for the quadratics that data on a path leave open. The term in μ says that roughness
along one axis changes slowly along the others. Only the constant goes unpenalised.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._typing import Array, Index
from .axis import Axis, gauss_points
from .matrices import (
    Matrix,
    along,
    along_each,
    as_dense,
    dense_rows,
    quick_rows,
    stacked_rows,
    sums_by_place,
)
from .space import Space

_MU = 0.05  # μ: roughness along one axis stays alike over √μ, about a fifth, of the others


def n_orders(axis: Axis) -> int:
    """Count the orders in the penalty. The fourth joins two cells, so it needs a wider band."""
    return 2 if axis.kind.extra_band else 1


class AxisPenalty:
    """The integrals along one axis that P is made of."""

    def __init__(self, axis: Axis) -> None:
        self.axis, cells = axis, axis.n_cells
        terms = [self._sample(3), *([self._changes()] if n_orders(axis) == 2 else [])]
        #: The entries and columns of rows whose squares make up the roughness. They are free of
        #: the cancellation that the matrix R suffers on smooth splines.
        self.root_rows = stacked_rows(terms)
        self.root: Matrix = quick_rows(*self.root_rows, axis.size)
        self.root_transposed: Matrix = self.root.T
        #: For each row of `root`, the number of its weight in a flat (orders, cells) array.
        self.owners = np.repeat(
            np.arange(len(terms) * cells), np.repeat([len(t) // cells for t, _ in terms], cells)
        )
        squares = stacked_rows(self._squares(*term, cells) for term in terms)
        #: (orders · cells, pairs): the matrix that each weight multiplies.
        self.rough: Matrix = quick_rows(*squares, len(axis.pairs[0]))
        self.rough_transposed: Matrix = self.rough.T
        #: The entries and columns of rows whose squares make up ∫ φ′ φ′.
        self.slope_rows = self._sample(1)
        self.slope, self.slope_matrix = self._gram(*self.slope_rows)  #: (pairs,), (size, size)
        mass, mass_matrix = self._gram(*self._sample(0))
        self.base, self.base_matrix = mass + _MU * self.slope, mass_matrix + _MU * self.slope_matrix

    def _sample(self, nu: int) -> tuple[Array, Index]:
        """Return `Axis.local` at the Gauss points, times the roots of their weights."""
        points, weights = gauss_points(self.axis.nodes, max(self.axis.piece_degree - nu + 1, 1))
        values, members = self.axis.local(points, nu)
        return values * np.sqrt(weights)[:, None], members

    def _changes(self) -> tuple[Array, Index]:
        """Like `_sample` for the fourth derivative, from the change of the third between cells."""
        nodes = self.axis.nodes
        values, members = self.axis.local((nodes[:-1] + nodes[1:]) / 2, 3)
        following = np.arange(1, len(values) + 1) % len(values)
        scale = np.sqrt(2 / (self.axis.widths + self.axis.widths[following]))
        if not self.axis.kind.periodic:
            following[-1], scale[-1] = len(values) - 1, 0.0
        following = np.where(self.axis.kinked[following], np.arange(len(values)), following)
        changes = np.hstack([-values, values[following]]) * scale[:, None]
        return changes, np.hstack([members, members[following]])

    def _squares(self, values: Array, members: Index, count: int) -> tuple[Array, Index]:
        """Sum the outer products of `count` equal runs of rows, as entries over the pairs."""
        runs = values.reshape(count, -1, values.shape[1])
        products = (runs.swapaxes(1, 2) @ runs).reshape(count, -1)
        return products, self.axis.pair_numbers(members[:: runs.shape[1]])

    def _gram(self, values: Array, members: Index) -> tuple[Array, Matrix]:
        """Return the sum of the rows' outer products, over the pairs and as a matrix."""
        products, places = self._squares(values, members, self.axis.n_cells)
        rows = quick_rows(values, members, self.axis.size)
        return sums_by_place(places, products, len(self.axis.pairs[0])), rows.T @ rows

    def per_weight(self, rows: Array) -> Array:
        """Sum an array whose first dimension runs over the rows of `root`, for each weight."""
        return sums_by_place(self.owners, rows.reshape(len(rows), -1).sum(axis=1))

    @cached_property
    def slope_triangle(self) -> Array:
        """A dense (size, size) root of ∫ φ′ φ′."""
        triangle = np.linalg.qr(dense_rows(*self.slope_rows, self.axis.size), mode="r")
        return np.vstack([triangle, np.zeros((self.axis.size - len(triangle), self.axis.size))])

    @cached_property
    def _reduced(self) -> tuple[Array, Array, Array]:
        """A triangular basis in which B is the identity, and the roots of R's two terms there."""
        unmix = dtrtri(np.linalg.cholesky(as_dense(self.base_matrix)), lower=1)[0].T
        return unmix, self.root @ unmix, self.slope_triangle @ unmix

    @cached_property
    def log_det_base(self) -> float:
        """The log determinant of B."""
        return -2 * float(np.log(np.diag(self._reduced[0])).sum())

    def modes(self, weights: Array, epsilon: float) -> tuple[Array, Array]:
        """Solve R v = e B v. The last mode is the constant.

        The eigenvalues span too many decades for `eigh`, so they come from an SVD of √R.
        """
        unmix, rough, slope = self._reduced
        scale = np.sqrt(weights[self.owners])[:, None]
        stacked = np.concatenate([scale * rough, np.sqrt(epsilon) * slope])
        _, singular, vectors = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
        singular[-1] = 0.0
        return singular**2, unmix @ vectors.T


@lru_cache(maxsize=32)
def axis_penalty(axis: Axis) -> AxisPenalty:
    """Return an axis's integrals, which serve every fit and every trial space that has it."""
    return AxisPenalty(axis)


class Penalty:
    """P for given weights."""

    def __init__(
        self, space: Space, parts: Sequence[AxisPenalty], weights: Sequence[Array], epsilon: float
    ) -> None:
        self.space, self.parts, self.epsilon = space, parts, epsilon
        self.weights = weights = [w.ravel() for w in weights]
        self._own = [
            part.rough_transposed @ w + epsilon * part.slope
            for part, w in zip(parts, weights, strict=True)
        ]

    def stencil(self, slabs_of: int | None = None) -> Array:
        """Return P. With `slabs_of`, only the diagonal pairs of that axis are kept."""
        # Each row holds the terms of R and of B, over the pairs of one axis.
        factors = [np.array([own, p.base]) for own, p in zip(self._own, self.parts, strict=True)]
        if slabs_of is not None:
            factors[slabs_of] = factors[slabs_of][:, self.space.axes[slabs_of].diagonal_pairs]
        # From the last axis on: the sum so far, and the product of the B so far.
        total, bases = factors[-1]
        for d in reversed(range(len(factors) - 1)):
            total = (factors[d].T @ np.array([bases, total])).ravel()
            bases = np.outer(factors[d][1], bases).ravel() if d else bases
        return total.reshape([own.shape[1] for own in factors])

    def slope_stencil(self) -> Array:
        """Return the term of P in ε."""
        return Penalty(
            self.space, self.parts, [0 * w for w in self.weights], self.epsilon
        ).stencil()

    def at(self, coef: Array) -> "Roughness":
        """Return the penalty of one spline."""
        return Roughness(self, coef)

    def traces(self, stencil: Array) -> list[Array]:
        """Return the derivatives of tr(M P) by the weights."""
        result = []
        for d, part in enumerate(self.parts):
            others = [None if e == d else p.base[None] for e, p in enumerate(self.parts)]
            result.append(part.rough @ along_each(others, stencil).ravel())
        return result


class Roughness:
    """cᵀ P c for given coefficients, and its derivatives."""

    def __init__(self, penalty: Penalty, coef: Array) -> None:
        self._penalty, parts = penalty, penalty.parts
        self._tensor = coef.reshape(penalty.space.shape)
        # For each axis: B applied on every other one, and then the roots of R's two terms.
        self._rough, self._slopes = [], []
        for d, part in enumerate(parts):
            others = [None if e == d else other.base_matrix for e, other in enumerate(parts)]
            across = along_each(others, self._tensor)
            self._rough.append(along(part.root, across, d))
            self._slopes.append(along(part.slope_matrix, across, d))

    @cached_property
    def by_weight(self) -> list[Array]:
        """The derivatives of cᵀ P c by the weights of each axis."""
        return [
            part.per_weight((along(part.root, self._tensor, d) * rough).swapaxes(0, d))
            for d, (part, rough) in enumerate(zip(self._penalty.parts, self._rough, strict=True))
        ]

    @property
    def total(self) -> float:
        """The penalty cᵀ P c."""
        of_slopes = self._penalty.epsilon * np.vdot(self._tensor, sum(self._slopes))
        return float(of_slopes + sum(map(np.dot, self._penalty.weights, self.by_weight)))

    def product(self) -> Array:
        """Return P c, without the rounding that the stencil's large entries bring."""
        total = self._penalty.epsilon * np.ravel(sum(self._slopes))
        for d, weights in enumerate(self._penalty.weights):
            total += self.forces(d, weights[:, None])[:, 0]
        return total

    def forces(self, d: int, changes: Array) -> Array:
        """Return δP c, (size, m), for (weights, m) changes in the weights of axis d."""
        part, shape = self._penalty.parts[d], [1] * self._tensor.ndim
        shape[d] = len(part.owners)
        scaled = self._rough[d][..., None] * changes[part.owners].reshape(*shape, -1)
        return along(part.root_transposed, scaled, d).reshape(self._tensor.size, -1)
