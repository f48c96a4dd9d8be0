"""The tensor-product spline space on D axes of the unit box.

Coefficients are flat vectors of length `size`, in C order. `U` holds points as a (D, m) array, and
`orders` the order of a derivative along each axis. A *cell* is a box between neighbouring nodes.

A symmetric matrix M on the coefficients is stored as a *stencil*. That is a tensor with one
dimension per axis, which runs over the axis's `pairs`: the indices (i, j) of two basis functions
that are near enough to be coupled. A Kronecker product of matrices is then an outer product of
vectors, and tr(A B) is the dot product of two stencils.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array, Index, Orders
from . import cells
from .axis import Axis
from .kind import AxisKind
from .layout import BandLayout, band_layout
from .matrices import along_each, padded_rows, rows_matrix

#: Above this many points, evaluating cell by cell is faster than building a design matrix. A cost
#: trade-off.
MANY_POINTS = 512
# When spaces are joined, nodes within this share of an axis count as one. A narrower cell would
# lose its accuracy to rounding. Chosen by judgement.
_SAME_NODE = 1e-6
# A chunk of rows holds about this many floats (32 MiB), which makes the overhead of a call
# negligible.
_CHUNK_FLOATS = 2**22
# Evaluating cell by cell first builds the polynomial of every cell. That is worth its cost if there
# are more than this many points for each coefficient.
_POINTS_PER_COEFFICIENT = 8
# It is also done for any space with fewer coefficients than this, whose polynomials fit in about
# one chunk.
_FEW_COEFFICIENTS = _CHUNK_FLOATS // 64


def _merged(nodes: Array, more: Array) -> Array:
    """Return the sorted `nodes`, with those of `more` that do not coincide with any of them."""
    distances = np.abs(more[:, None] - nodes).min(axis=1, initial=np.inf)
    return np.union1d(nodes, more[distances > _SAME_NODE])


class Space:
    """All splines on a grid of nodes in the unit box."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = list(axes)
        self.grids = [axis.nodes for axis in axes]
        self.shape = tuple(axis.size for axis in axes)
        self.size = prod(self.shape)

    def with_nodes(self, d: int, nodes: Array) -> "Space":
        """Return the space with other nodes on axis d."""
        return Space([*self.axes[:d], self.axes[d].with_nodes(nodes), *self.axes[d + 1 :]])

    def joined(self, other: "Space") -> "Space":
        """Return a space with the nodes and kinks of both, which holds the splines of both."""
        axes = []
        for own, theirs in zip(self.axes, other.axes, strict=True):
            kinks = _merged(np.array(own.kind.kinks), np.array(theirs.kind.kinks))
            required = np.union1d(own.nodes[[0, -1]], kinks)
            nodes = _merged(_merged(required, own.nodes), theirs.nodes)
            axes.append(Axis(nodes, replace(own.kind, kinks=tuple(kinks.tolist()))))
        return Space(axes)

    def shifted(self, coef: Array, change: Array | float) -> Array:
        """Return the coefficients of a spline plus a constant. The basis functions sum to 1."""
        return coef + change

    def embed(self, other: "Space", coef: Array) -> Array:
        """Return the (size, ...) coefficients that approximate another space's splines here.

        The approximation is by least squares, and is exact if this space contains the other.
        """
        if other is self:
            return coef
        maps = [own.projection(theirs) for own, theirs in zip(self.axes, other.axes, strict=True)]
        tensor = along_each(maps, coef.reshape(*other.shape, *coef.shape[1:]))
        return tensor.reshape(self.size, *coef.shape[1:])

    @cached_property
    def layout(self) -> BandLayout:
        """Where each entry of a stencil goes in a band matrix."""
        return band_layout(self.axes)

    def design(self, U: Array, orders: Orders, factor: Array | float = 1.0) -> sparse.csr_array:
        """Return the (m, size) matrix of one derivative at (D, m) points, times `factor`."""
        values, columns = self.local(U, orders)
        return rows_matrix(values * np.reshape(factor, (-1, 1)), columns, self.size)

    def local(self, U: Array, orders: Orders) -> tuple[Array, Index]:
        """Return one derivative of the w basis functions that are non-zero at each of m points.

        The results are the (m, w) values and the (m, w) indices of those functions.
        """
        per_axis = zip(self.axes, U, orders, strict=True)
        return self._row_products([axis.local(u, nu) for axis, u, nu in per_axis])

    def _row_products(self, parts: Sequence[tuple[Array, Index]]) -> tuple[Array, Index]:
        """Return the values and columns of the row-wise Kronecker product of the axes' rows."""
        values, columns = parts[0]
        for axis, (local, indices) in zip(self.axes[1:], parts[1:], strict=True):
            values = (values[:, :, None] * local[:, None, :]).reshape(len(local), -1)
            columns = (columns[:, :, None] * axis.size + indices[:, None, :]).reshape(values.shape)
        return values, columns

    def row_chunks(self, m: int, n_columns: int = 1) -> Iterable[slice]:
        """Return slices that split m rows into chunks of bounded memory.

        The bound holds for a chunk's design matrix, and for an array with `n_columns` per row.
        """
        entries_per_row = prod(axis.piece_degree + 1 for axis in self.axes)
        step = max(1, _CHUNK_FLOATS // max(n_columns, entries_per_row))
        return (slice(begin, begin + step) for begin in range(0, m, step))

    def evaluates_directly(self, m: int, coef: Array) -> bool:
        """Return whether evaluating cell by cell at m points is faster than a design matrix."""
        size_limit = max(m // _POINTS_PER_COEFFICIENT, _FEW_COEFFICIENTS)
        return coef.ndim == 1 and m > MANY_POINTS and self.size < size_limit

    def integrals(self, box: Array) -> Array:
        """Return the exact integral of each basis function over a (D, 2) box."""
        parts = [axis.integral(*ends) for axis, ends in zip(self.axes, box, strict=True)]
        return reduce(np.multiply.outer, parts).ravel()

    def box_means(self, U: Array, widths: Array, orders: Orders) -> sparse.csr_array:
        """Return the (m, size) exact means of a derivative over a box about each point."""
        per_axis = zip(self.axes, U, widths, orders, strict=True)
        means = (axis.means(u - width / 2, u + width / 2, nu) for axis, u, width, nu in per_axis)
        matrix = rows_matrix(*self._row_products(list(map(padded_rows, means))), self.size)
        matrix.eliminate_zeros()
        return matrix

    def slopes_and_curvatures(self, coefs: Array, U: Array, which: Index) -> tuple[Array, Array]:
        """Return the (m, D) gradient and (m, D, D) Hessian of spline ``which[i]`` at point i."""
        D, m = U.shape
        columns, bases = np.zeros(m, dtype=np.intp), []
        for axis, u in zip(self.axes, U, strict=True):
            values, indices = zip(*(axis.local(u, nu) for nu in range(3)), strict=True)
            bases.append(np.stack(values, axis=2))
            near = indices[0].reshape(m, *[1] * (columns.ndim - 1), -1)
            columns = columns[..., None] * axis.size + near
        block = coefs[columns, which.reshape(m, *[1] * D)]
        # Each product sums over one axis's functions, and appends a dimension for the orders 0 to
        # 2.
        for basis in bases:
            block = block.reshape(m, basis.shape[1], -1).swapaxes(1, 2) @ basis
        derivatives, unit = block.reshape(m, *[3] * D), np.eye(D, dtype=int)
        second_orders = np.moveaxis(unit[:, None] + unit, 2, 0)
        return derivatives[:, *unit], derivatives[:, *second_orders]

    def as_tensor(self, coef: Array) -> tuple["Space", Array]:
        """Return a tensor-product space and the spline's coefficients in it, here unchanged."""
        return self, coef

    def on_lattice(
        self, coef: Array, lines: Sequence[Array], orders: Orders | None = None
    ) -> Array:
        """Evaluate (size, ...) splines at all combinations of coordinates: (*lengths, ...)."""
        orders = orders or (0,) * len(lines)
        designs = [a.design(u, nu) for a, u, nu in zip(self.axes, lines, orders, strict=True)]
        return along_each(designs, coef.reshape(*self.shape, *coef.shape[1:]))

    def evaluate(self, coef: Array, U: Array, derivatives: Sequence[Orders]) -> Array:
        """Evaluate derivatives of one spline at (D, m) points, giving (derivatives, m)."""
        if not self.evaluates_directly(U.shape[1], coef):
            values = np.empty((len(derivatives), U.shape[1]))
            for rows in self.row_chunks(U.shape[1]):
                for row, orders in zip(values, derivatives, strict=True):
                    entries, columns = self.local(U[:, rows], orders)
                    row[rows] = np.einsum("ik,ik->i", entries, coef[columns])
            return values
        fields = [self._cell_polynomials(coef, orders) for orders in derivatives]
        return cells.evaluate(self.grids, U, fields)

    def _cell_polynomials(self, coef: Array, orders: Orders) -> Array:
        """Return one derivative of a spline as the piecewise polynomial that `cells` takes."""
        maps = [axis.piece_map(axis.nodes, nu) for axis, nu in zip(self.axes, orders, strict=True)]
        return along_each(maps, coef.reshape(self.shape))

    def quadratic_forms(self, stencil: Array, U: Array, derivatives: Sequence[Orders]) -> Array:
        """Return bᵀ M b, (derivatives, m), for each row b of each derivative's `design`."""
        fields = []
        for orders in derivatives:
            per_axis = zip(self.axes, orders, strict=True)
            fields.append(
                along_each((a.product_map(a.nodes, nu, nu) for a, nu in per_axis), stencil)
            )
        return cells.evaluate(self.grids, U, fields)

    def _over_pairs(self, vector: np.ndarray, side: int) -> np.ndarray:
        """Return the stencil whose entry (i, j) is ``vector[i]`` for side 0, or ``vector[j]``."""
        tensor = vector.reshape(self.shape)
        # With the first axis last, the largest copy moves whole contiguous rows.
        for d in reversed(range(len(self.axes))):
            tensor = tensor.take(self.axes[d].pairs[side], axis=d)
        return tensor

    def multiply(self, stencil: Array, vector: Array) -> Array:
        """Return M v, (size,), given M's stencil."""
        tensor = self._over_pairs(vector, 1)
        tensor *= stencil
        return along_each([axis.row_sums for axis in self.axes], tensor).ravel()

    @cached_property
    def diagonal_entries(self) -> np.ndarray:
        """The positions of the diagonal in a flattened stencil."""
        own = [axis.diagonal_pairs for axis in self.axes]
        return np.ravel_multi_index(np.ix_(*own), self.stencil_shape).ravel()

    @cached_property
    def stencil_shape(self) -> tuple[int, ...]:
        """The shape of a stencil."""
        return tuple(len(axis.pairs[0]) for axis in self.axes)

    def release_tables(self) -> None:
        """Free the index tables that a fit has needed. They are made again on demand."""
        for name in ("layout", "diagonal_entries", "_entries"):
            vars(self).pop(name, None)

    def diagonal(self, stencil: Array) -> Array:
        """Return the diagonal of M."""
        return stencil.take(self.diagonal_entries)

    def transpose(self, stencil: Array) -> Array:
        """Return the stencil of Mᵀ."""
        for d, axis in enumerate(self.axes):
            stencil = stencil.take(axis.mirrored_pairs, axis=d)
        return stencil

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of a flattened stencil."""
        index = np.arange(self.size)
        return self._over_pairs(index, 0).ravel(), self._over_pairs(index, 1).ravel()

    def stencil_of(self, matrix: Any) -> Array:
        """Return the stencil of a sparse or dense matrix."""
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
            matrix.sum_duplicates()  # sorted rows are searched by bisection
        return matrix[self._entries].reshape(self.stencil_shape)

    def dense_of(self, stencil: Array) -> Array:
        """Return the dense matrix of a stencil."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._entries] = stencil.ravel()
        return matrix

    def matrix_of(self, stencil: Array) -> sparse.csr_array:
        """Return the sparse matrix of a stencil."""
        return sparse.csr_array((stencil.ravel(), self._entries), shape=(self.size,) * 2)


def multilinear_space(lines: Sequence[Array]) -> Space:
    """Return the space whose coefficients are values on a lattice, joined by straight lines."""
    return Space([Axis(line, AxisKind(1, "free")) for line in lines])
