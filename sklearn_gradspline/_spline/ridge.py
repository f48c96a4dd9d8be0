"""Splines of one coordinate z along a curve γ(z), as terms of a sparse space in all axes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._typing import Array
from .axis import Axis
from .kind import AxisKind
from .modes import Modes
from .space import Space
from .sparse_space import SparseSpace

# Between two knots, a straight line times the cubic curve has this degree.
_DEGREE = 4
# The axes need only hold quadratics. Their nodes serve `nodes_` and `to_scipy`, which interpolates
# on them, and there are about this many in all, within these limits for each axis.
_LATTICE, _NODES = 40_000, (2, 65)


@dataclass(frozen=True, eq=False)
class Ridge:
    """The coordinate z = direction · u + origin, and a curve that is cubic between its knots."""

    direction: Array  #: (D,)
    origin: float
    knots: Array  #: (k,), from 0 to 1.
    curve: Callable[[Array], Array]  #: Gives the (m, D) points at (m,) values of z.

    def along(self, space: Space, coefs: Array) -> tuple[SparseSpace, Array]:
        """Return (size, r) splines of z as functions of u."""
        sparse_space = SparseSpace([*self._powers, self._all_of(space)], self._terms(space.size, 1))
        return sparse_space, self.embed(sparse_space, coefs)

    @staticmethod
    def embed(space: SparseSpace, coefs: Array) -> Array:
        """Return the coefficients of (size, r) splines of z, in a space of `along` or `surface`."""
        return np.pad(coefs, ((1, space.size - len(coefs) - 1), (0, 0)))

    def surface(self, space: Space, coef: Array, slopes: Array) -> tuple[SparseSpace, Array]:
        """Return f(z) + h(z) · (u - γ(z)), for a spline f and h at the knots, (k, D)."""
        D, h = len(self.direction), self._between_knots(slopes)
        profiles = self._modes(np.column_stack([np.sum(h * self._points, axis=1), h]))
        terms = np.zeros((1 + D, D + 2), dtype=np.int16)
        terms[1:, :D], terms[:, -1] = np.eye(D), 1 + np.arange(1 + D)
        bases = [*self._powers, self._all_of(space), profiles]
        whole = SparseSpace(bases, np.vstack([self._terms(space.size, 2), terms]))
        return whole, np.r_[0.0, coef, -1.0, np.ones(D)]

    def across(self, errors: Array, curvature: float) -> tuple[SparseSpace, Array]:
        """Return the root of a covariance that vanishes on the curve.

        For each axis its columns are σ(z) (u - γ(z)), with σ the (k, D) `errors` of the slopes at
        the knots, and curvature × (u - γ(z))² / 2.
        """
        D, sigma, gamma = len(self.direction), self._between_knots(errors), self._points
        profiles = self._modes(np.hstack([sigma, sigma * gamma, gamma, gamma**2]))
        # For each of an axis's five terms: the power of u, the block of profiles, the column, and
        # the coefficient.
        recipe = [
            (1, 0, 0, 1.0),
            (0, 1, 0, -1.0),
            (2, None, 1, curvature / 2),
            (1, 2, 1, -curvature),
            (0, 3, 1, curvature / 2),
        ]
        terms = np.zeros((1 + len(recipe) * D, D + 1), dtype=np.int16)
        root = np.zeros((len(terms), 2 * D))
        for d in range(D):
            for t, (power, block, column, size) in enumerate(recipe, 1 + len(recipe) * d):
                terms[t, d], terms[t, -1] = power, 0 if block is None else 1 + block * D + d
                root[t, 2 * d + column] = size
        return SparseSpace([*self._powers, profiles], terms), root

    @cached_property
    def _powers(self) -> list[Modes]:
        """The functions 1, u and u² along each axis."""
        D = len(self.direction)
        axis = Axis(
            np.linspace(0, 1, int(np.clip(_LATTICE ** (1 / D), *_NODES))), AxisKind(3, "free")
        )
        u = axis.centres()
        shapes = np.linalg.solve(axis.design(u).toarray(), u[:, None] ** np.arange(3))
        return [Modes(axis, shapes, unit) for unit in np.eye(D)]

    def _all_of(self, space: Space) -> Modes:
        """Return the constant, and then every basis function of a space on the line."""
        shapes = np.column_stack([np.ones(space.size), np.eye(space.size)])
        return Modes(space.axes[0], shapes, self.direction, self.origin)

    def _terms(self, size: int, ridges: int) -> np.ndarray:
        """Return the constant and the first `size` modes of the first ridge, as terms."""
        terms = np.zeros((1 + size, len(self.direction) + ridges), dtype=np.int16)
        terms[:, len(self.direction)] = np.arange(1 + size)
        return terms

    @cached_property
    def _axis(self) -> Axis:
        """Continuous splines that are any polynomial of degree `_DEGREE` between two knots."""
        return Axis(self.knots, AxisKind(_DEGREE, "free", kinks=tuple(self.knots[1:-1].tolist())))

    @cached_property
    def _points(self) -> Array:
        """The curve at the places where those splines are interpolated, which include the knots."""
        return self.curve(self._axis.centres())

    def _between_knots(self, table: Array) -> Array:
        return np.column_stack([np.interp(self._axis.centres(), self.knots, x) for x in table.T])

    def _modes(self, values: Array) -> Modes:
        """Return the constant, and then the spline through each column of values."""
        design = sparse.csc_array(self._axis.design(self._axis.centres()))
        shapes = np.column_stack([np.ones(len(values)), spsolve(design, values)])
        return Modes(self._axis, shapes, self.direction, self.origin)
