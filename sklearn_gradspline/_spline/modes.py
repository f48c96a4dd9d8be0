"""The splines along one coordinate, in order from smooth to rough."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from .._typing import Array, Index
from .axis import Axis, gauss_points

_CALM = 1.6  # standard deviations of a ridge coordinate over the box


@dataclass(frozen=True, eq=False)
class Modes:
    """Orthonormal splines of the coordinate z = direction · u + origin. The first is 1.

    They are the eigenvectors of ∫ z (1 - z) S'², or on a ring of ∫ S'². On fine nodes those are
    Legendre's polynomials, or sines and cosines.
    """

    axis: Axis
    shapes: Array  #: (axis.size, modes) coefficients.
    direction: Array  #: (D,)
    origin: float = 0.0

    @classmethod
    def of(cls, axis: Axis, direction: Array, origin: float = 0.0) -> "Modes":
        """Find all modes of an axis."""
        z, weights = gauss_points(axis.nodes, axis.piece_degree + 2)
        values, slopes = (axis.design(z, nu).toarray() for nu in (0, 1))
        taper = 1.0 if axis.kind.periodic else (z - axis.nodes[0]) * (axis.nodes[-1] - z)
        if np.count_nonzero(direction) > 1:
            # Few points reach the ends of a ridge, so take the modes of t = Φ(z), calm there.
            scaled = (z - 0.5) / (_CALM * np.linalg.norm(direction) / np.sqrt(12))
            t, density = special.ndtr(scaled), np.exp(-(scaled**2) / 2)
            weights, taper = weights * density, (t - t.min()) * (t.max() - t) / density**2
        mass = (values.T * weights) @ values / weights.sum()
        shapes = linalg.eigh((slopes.T * weights * taper) @ slopes, mass)[1]
        shapes[:, 0] = 1.0
        return cls(axis, shapes, direction, origin)

    def first(self, count: int) -> "Modes":
        """Keep only the smoothest."""
        return replace(self, shapes=self.shapes[:, :count])

    def __len__(self) -> int:
        return self.shapes.shape[1]

    @cached_property
    def oblique(self) -> bool:
        """Whether z is a ridge coordinate, and not one of the axes."""
        is_axis = np.count_nonzero(self.direction) == 1 and self.direction.max() == 1
        return not (is_axis and self.origin == 0)

    @cached_property
    def ranks(self) -> Index:
        """Each mode's degree, or on a ring its number of waves."""
        numbers = np.arange(len(self))
        return (numbers + 1) // 2 if self.axis.kind.periodic else numbers

    @cached_property
    def energies(self) -> Array:
        """Each mode's mean square slope."""
        z, weights = gauss_points(self.axis.nodes, self.axis.piece_degree)
        return weights @ self._spline(z, 1) ** 2

    @cached_property
    def _spline(self) -> BSpline:
        coefficients = np.ascontiguousarray(self.axis.expand @ self.shapes)
        return BSpline.construct_fast(self.axis.knots, coefficients, self.axis.piece_degree)

    def coordinate(self, U: Array) -> Array:
        """Return z at (D, m) points."""
        return self.direction @ U + self.origin if self.oblique else U[np.argmax(self.direction)]

    def at(self, z: Array, nu: int = 0) -> Array:
        """Return the (modes, m) nu-th derivatives. A ridge goes straight on beyond its nodes."""
        if nu > self.axis.piece_degree:
            return np.zeros((len(self), len(z)))
        if not self.oblique:
            return self._spline(z % 1.0 if self.axis.kind.periodic else z, nu).T
        inside = np.clip(z, 0.0, 1.0)
        table = self._spline(inside, nu).T
        if nu == 0 and np.any(z != inside):
            table = table + self._spline(inside, 1).T * (z - inside)
        return table * (z == inside) if nu > 1 else table
