"""What was measured, as linear functionals of the surface S.

At each of n points in the unit box of D axes, m slopes are measured. Each is a derivative along an
axis or along a given direction. It is taken at the point, or averaged over a *footprint*, which is
a box or a set of K offsets. The design matrix A maps a spline's coefficients to these quantities.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np
from scipy import sparse

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._spline.functionals import BoxMean, Derivative, Functional, orders_along
from .._spline.matrices import rows_matrix
from .._spline.space import Space
from .._typing import Array, Index, Orders

# A design matrix with more than this share of nonzero entries is multiplied as a dense one, which
# is then faster. A heuristic.
_DENSE_SHARE = 0.1
# Unit vectors whose entries differ by less than this are equal but for rounding.
_SAME_DIRECTION = 1e-12


@dataclass(frozen=True, eq=False)
class Probes(Functional):
    """Slopes at n points, and perhaps values, in *channels*: the m slopes, then S itself.

    The results are a (channels, n) array, flattened.
    """

    U: Array  #: The (D, n) points.
    #: Unit vectors, (n, m, D), or one for each offset, (n, m, K, D). None stands for the D axes.
    directions: Array | None = None
    widths: Array | None = None  #: The (n, D) sides of boxes over which the slopes are averaged.
    offsets: Array | None = None  #: The (n, K, D) offsets at which the slopes are averaged.
    has_values: bool = False

    @property
    def n_slopes(self) -> int:
        """The number m of slopes at each point."""
        return len(self.U) if self.directions is None else self.directions.shape[1]

    @property
    def n_channels(self) -> int:
        """The number of channels: m, plus one if values were measured."""
        return self.n_slopes + self.has_values

    @property
    def at_points(self) -> bool:
        """Whether there is no footprint."""
        return self.widths is None and self.offsets is None

    @property
    def orders(self) -> list[Orders]:
        """The orders of the derivatives that are needed: the D slopes, then S if it is measured."""
        D = len(self.U)
        return [orders_along(D, d) for d in range(D + self.has_values)]

    def footprint(self) -> Array:
        """Return the (D,) greatest extent of a footprint."""
        if self.offsets is not None:
            return np.ptp(self.offsets, axis=1).max(axis=0)
        if self.widths is None:
            return np.zeros(len(self.U))
        return np.array([along_axis.max() for along_axis in self.widths.T])

    @cached_property
    def shares(self) -> Array:
        """The (n or 1, m, D) squared direction cosines of the slopes, which sum to 1 for each."""
        if self.directions is None:
            return np.eye(len(self.U))[None]
        squares = self.directions**2
        return squares if squares.ndim == 3 else squares.mean(axis=2)

    def __len__(self) -> int:
        return self.n_channels * self.U.shape[1]

    def at(self, points: slice | Index) -> Self:
        """Return the probes at some of the points, with all their channels."""
        arrays = {name: getattr(self, name) for name in ("directions", "widths", "offsets")}
        kept = {name: array[points] for name, array in arrays.items() if array is not None}
        return replace(self, U=self.U[:, points], **kept)

    def matrix(self, space: Space) -> sparse.csr_array:
        """Return the (channels × n, size) design matrix A."""
        blocks = self._slope_matrices(space)
        if self.has_values:
            blocks.append(Derivative.along(self.U).matrix(space))
        return sparse.csr_array(sparse.vstack(blocks))

    def apply(self, space: Space, coef: Array) -> Array:
        """Return the flattened results for one spline."""
        return self.evaluate(space, coef).ravel()

    def evaluate(self, space: Space, coef: Array) -> Array:
        """Return the (channels, n) results for one spline."""
        if not self.at_points:
            parts = (self.at(rows).matrix(space) @ coef for rows in self.chunks(space))
            return np.hstack([part.reshape(self.n_channels, -1) for part in parts])
        fields = space.evaluate(coef, self.U, self.orders)
        if self.directions is None:
            return fields
        D = len(self.U)
        return np.vstack([np.einsum("iad,di->ai", self.directions, fields[:D]), fields[D:]])

    def project(self, space: Space, forces: Array) -> Array:
        """Return Aᵀ F, of shape (size, J), for F = `forces` of shape (channels, n, J).

        If F holds weighted observations, these are right-hand sides of the normal equations.
        """
        total = np.zeros((space.size, forces.shape[2]))
        for rows in self.chunks(space):
            design = self.at(rows).matrix(space)
            design = (
                design.toarray() if design.nnz > _DENSE_SHARE * np.prod(design.shape) else design
            )
            total += design.T @ forces[:, rows].reshape(-1, forces.shape[2])
        return total

    def variances(self, space: Space, stencil: Array) -> Array:
        """Return the (channels, n) diagonal of A C Aᵀ, the variances of the results.

        `stencil` holds the band of the coefficients' covariance C, in the form that `space` uses.
        """
        if self.at_points and self.directions is None:
            return space.quadratic_forms(stencil, self.U, self.orders)
        covariance = space.matrix_of(stencil)
        designs = (self.at(rows).matrix(space) for rows in self.chunks(space))
        parts = ((design @ covariance).multiply(design).sum(axis=1) for design in designs)
        return np.hstack([part.reshape(self.n_channels, -1) for part in parts])

    def chunks(self, space: Space) -> list[slice]:
        """Return slices of the points, such that the design matrix of each stays small."""
        samples = 1 if self.offsets is None else self.offsets.shape[1]
        cells = self.footprint() * [axis.n_cells for axis in space.axes] * (self.widths is not None)
        # A row has an entry for each B-spline that overlaps the point or its box.
        splines_per_axis = np.ceil(cells) + [axis.piece_degree + 1 for axis in space.axes]
        entries = min(np.prod(splines_per_axis), space.size)
        return list(space.row_chunks(self.U.shape[1], int(samples * entries * len(self.U))))

    def _slope_matrices(self, space: Space) -> list[sparse.csr_array]:
        """Return the (n, size) design matrix of each of the m slopes."""
        D, n = self.U.shape
        if self.widths is not None:
            along_axes = [
                BoxMean(self.U, self.widths.T, nu).matrix(space) for nu in self.orders[:D]
            ]
        else:
            U = self.U
            if self.offsets is not None:
                U = (U.T[:, None] + self.offsets).reshape(-1, D).T
            along_axes = [space.design(U, nu) for nu in self.orders[:D]]
        if self.directions is None and self.offsets is None:
            return along_axes
        samples = np.arange(along_axes[0].shape[0]).reshape(n, -1)

        def mean(weights: Array | float, matrix: sparse.csr_array) -> sparse.csr_array:
            """Average the weighted rows of a design matrix over each point's offsets."""
            spread = np.broadcast_to(weights, samples.shape) / samples.shape[1]
            return rows_matrix(spread, samples, samples.size) @ matrix

        if self.directions is None:
            return [mean(1.0, matrix) for matrix in along_axes]
        directions = self.directions.reshape(n, self.n_slopes, -1, D)
        return [
            reduce(add, (mean(directions[:, a, :, d], along_axes[d]) for d in range(D)))
            for a in range(self.n_slopes)
        ]


def make_probes(data: Measurements, domain: Domain) -> tuple[Probes, Array]:
    """Return the probes in the unit box, and the (n or 1, m) factors that scale slopes to them."""
    span = domain.span
    widths = None if data.widths is None else data.widths / span
    offsets = None if data.offsets is None else data.offsets / span
    directions, factors = None, span[None]
    if data.directions is not None:
        directions = data.directions / span
        squares = np.sum(directions**2, axis=-1)
        lengths = np.sqrt(squares if squares.ndim == 2 else squares.mean(axis=2))
        factors = 1 / np.where(lengths > 0, lengths, 1.0)
        directions *= factors.reshape(*factors.shape, *[1] * (directions.ndim - 2))
        if directions.shape[1:] == (len(span),) * 2 and np.allclose(
            directions, np.eye(len(span)), rtol=0, atol=_SAME_DIRECTION
        ):
            directions = None  # The directions were the axes, only scaled.
    return Probes(domain.to_unit(data.X), directions, widths, offsets, data.has_values), factors
