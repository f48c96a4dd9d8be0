"""What was measured, as a linear functional of the surface."""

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

_FULL = 0.1  # of its entries: a matrix with more is multiplied faster as a dense one
_SAME_DIRECTION = 1e-12  # unit vectors that are closer differ only by rounding


@dataclass(frozen=True, eq=False)
class Probes(Functional):
    """Slopes at n points, and perhaps values, in *channels*: the m slopes, then S itself.

    The results are a (channels, n) array, flattened.
    """

    U: Array  #: (D, n)
    #: Unit vectors, (n, m, D), or one for each offset, (n, m, K, D). None for the D axes.
    directions: Array | None = None
    widths: Array | None = None  #: (n, D): the slopes are means over a box,
    offsets: Array | None = None  #: (n, K, D): or over these samples.
    has_values: bool = False

    @property
    def n_slopes(self) -> int:
        """M."""
        return len(self.U) if self.directions is None else self.directions.shape[1]

    @property
    def n_channels(self) -> int:
        """The slopes, and one more if values were measured."""
        return self.n_slopes + self.has_values

    @property
    def at_points(self) -> bool:
        """Whether there is no footprint."""
        return self.widths is None and self.offsets is None

    @property
    def orders(self) -> list[Orders]:
        """The derivatives that the channels are made of: along each axis, then none."""
        D = len(self.U)
        return [orders_along(D, d) for d in range(D + self.has_values)]

    def footprint(self) -> Array:
        """Return the (D,) greatest extent of a footprint."""
        if self.offsets is not None:
            return np.ptp(self.offsets, axis=1).max(axis=0)
        return np.zeros(len(self.U)) if self.widths is None else self.widths.max(axis=0)

    @cached_property
    def shares(self) -> Array:
        """How much each slope measures of each axis, (n or 1, m, D). They sum to 1."""
        if self.directions is None:
            return np.eye(len(self.U))[None]
        squares = self.directions**2
        return squares if squares.ndim == 3 else squares.mean(axis=2)

    def __len__(self) -> int:
        return self.n_channels * self.U.shape[1]

    def at(self, points: slice | Index) -> Self:
        """Keep some of the points, with all their channels."""
        arrays = {name: getattr(self, name) for name in ("directions", "widths", "offsets")}
        kept = {name: array[points] for name, array in arrays.items() if array is not None}
        return replace(self, U=self.U[:, points], **kept)

    def matrix(self, space: Space) -> sparse.csr_array:
        """Return the design matrix."""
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
        """Return Aᵀ F, (size, J), for (channels, n, J) forces."""
        total = np.zeros((space.size, forces.shape[2]))
        for rows in self.chunks(space):
            design = self.at(rows).matrix(space)
            design = design.toarray() if design.nnz > _FULL * np.prod(design.shape) else design
            total += design.T @ forces[:, rows].reshape(-1, forces.shape[2])
        return total

    def variances(self, space: Space, stencil: Array) -> Array:
        """Return the (channels, n) variances of the results, for a stencil of the covariance."""
        if self.at_points and self.directions is None:
            return np.array([space.quadratic_form(stencil, self.U, nu) for nu in self.orders])
        covariance = space.matrix_of(stencil)
        designs = (self.at(rows).matrix(space) for rows in self.chunks(space))
        parts = ((design @ covariance).multiply(design).sum(axis=1) for design in designs)
        return np.hstack([part.reshape(self.n_channels, -1) for part in parts])

    def chunks(self, space: Space) -> list[slice]:
        """Split the points so that each part's design matrix stays small."""
        samples = 1 if self.offsets is None else self.offsets.shape[1]
        cells = self.footprint() * [axis.n_cells for axis in space.axes] * (self.widths is not None)
        entries = min(
            np.prod(np.ceil(cells) + [a.piece_degree + 1 for a in space.axes]), space.size
        )
        return list(space.row_chunks(self.U.shape[1], int(samples * entries * len(self.U))))

    def _slope_matrices(self, space: Space) -> list[sparse.csr_array]:
        D, n = self.U.shape
        if self.widths is not None:
            along_axes = [
                BoxMean(self.U, self.widths.T, nu).matrix(space) for nu in self.orders[:D]
            ]
        else:
            U = (
                self.U
                if self.offsets is None
                else (self.U.T[:, None] + self.offsets).reshape(-1, D).T
            )
            along_axes = [space.design(U, nu) for nu in self.orders[:D]]
        if self.directions is None and self.offsets is None:
            return along_axes
        samples = np.arange(along_axes[0].shape[0]).reshape(n, -1)

        def mean(weights: Array | float, matrix: sparse.csr_array) -> sparse.csr_array:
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
    """Return the probes, and the (n or 1, m) factors that turn measured slopes into theirs."""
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
            directions = None  # each axis was only stretched
    return Probes(domain.to_unit(data.X), directions, widths, offsets, data.has_values), factors
