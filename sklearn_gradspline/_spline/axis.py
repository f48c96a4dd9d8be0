"""The B-spline basis along one axis of the unit box.

The *nodes* are the distinct breakpoints, and a *cell* is the interval between two of them. The
*knots* are the nodes with the repeats that B-splines need, at the ends and at each *kink*, which is
a node where the slope may jump. A *footprint* is the interval over which a measurement averages.

The *plain* coefficients are those of the B-splines on the knots. Natural or periodic ends make some
of them depend on the others, and the rest are the `size` *free* coefficients. φ_i is the basis
function of free coefficient i, and `nu` is the order of a derivative.

The *Bernstein coefficients* of a polynomial in a cell are those of t^i (1 - t)^(degree - i), with t
from 0 to 1 across the cell. There is no binomial factor.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._typing import Array, Index
from .cells import bernstein
from .kind import AxisKind
from .matrices import Matrix, as_dense, dense_or_sparse_rows, rows_matrix, solver_for, sums_by_place

#: The derivatives that vanish at the left and right ends of a natural spline, by degree.
#: Degree 4 follows Appendix A of Endrődi's paper, arXiv:1010.2952.
NATURAL = {1: ((), ()), 3: ((2,), (2,)), 4: ((2, 3), (3,)), 5: ((3, 4), (3, 4))}


# A footprint that ends within this distance of a knot, in the unit box, is taken to cross it. This
# is an allowance for rounding.
_FOOTPRINT_TOLERANCE = 1e-9
# A kink replaces any node that is nearer to it than this share of the width of its cell. A
# heuristic, which avoids very narrow cells.
_LEAST_KINK_GAP = 0.3

# Fits return to the same few sets of nodes, so axes are cached with their derived tables. The next
# three limits trade memory for time.
# The cache holds this many axes.
_CACHED_AXES = 48
# An axis with more nodes than this is not cached.
_MOST_CACHED_NODES = 130
# This many results of `piece_map` and `product_map` are cached. They are the largest tables.
_CACHED_MAPS = 32


def axis_on(nodes: Array, kind: AxisKind) -> "Axis":
    """Return the axis on these nodes, from the cache if an earlier fit has used it."""
    if len(nodes) > _MOST_CACHED_NODES:
        return Axis(nodes, kind)
    return _cached_axis(np.asarray(nodes, dtype=float).tobytes(), kind)


@lru_cache(maxsize=_CACHED_AXES)
def _cached_axis(nodes: bytes, kind: AxisKind) -> "Axis":
    return Axis(np.frombuffer(nodes).copy(), kind)


def with_kinks(nodes: Array, kinks: tuple[float, ...]) -> Array:
    """Return the nodes with the kinks added, less any inner node that is too near a new kink."""
    for kink in kinks:
        cell = min(int(np.searchsorted(nodes, kink, "right")) - 1, len(nodes) - 2)
        close = np.abs(nodes - kink) < _LEAST_KINK_GAP * (nodes[cell + 1] - nodes[cell])
        close &= ~np.isin(nodes, [nodes[0], nodes[-1], *kinks])
        nodes = nodes if kink in nodes else np.union1d(nodes[~close], [kink])
    return nodes


def gauss_points(edges: Array, count: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre points and weights, `count` in each interval between the edges."""
    t, weights = _gauss(count)
    widths = (edges[1:] - edges[:-1])[:, None]
    return (edges[:-1, None] + widths * t).ravel(), (widths * weights).ravel()


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Return the (count,) Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def _interpolator(degree: int) -> Array:
    """Return the matrix from values at a cell's Gauss points to Bernstein coefficients."""
    return np.linalg.inv(bernstein(_gauss(degree + 1)[0], degree).T)


@cache
def _convolution(degree: int) -> Array:
    """Return the matrix that multiplies two polynomials in the Bernstein basis.

    It maps the flattened outer product of their coefficients to the 2 · degree + 1 coefficients of
    the product.
    """
    powers = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel()
    return (np.arange(2 * degree + 1)[:, None] == powers).astype(float)


@lru_cache(maxsize=256)
def _pairs(size: int, reach: int, periodic: bool) -> tuple[Index, Index]:
    """Return the rows i and columns j with |i - j| ≤ reach, in lexicographic order.

    On a periodic axis the distance is taken modulo `size`.
    """
    rows = np.arange(size)[:, None]
    columns = rows + np.arange(-reach, reach + 1)
    columns = columns % size if periodic else columns.clip(0, size - 1)
    return np.divmod(np.unique(rows * size + columns), size)


class Axis:
    """B-splines on the given nodes, combined so that they meet the boundary condition.

    The basis functions sum to 1, and at most degree + 1 of them are non-zero in any cell.

    `reach` is the largest |i - j|, modulo `size` if periodic, for which the fit couples functions i
    and j. A symmetric matrix on this axis is therefore banded. It is stored as a vector with one
    entry for each of the `pairs`, which are the (i, j) within `reach`, in lexicographic order.
    """

    def __init__(self, nodes: Array, kind: AxisKind) -> None:
        self.nodes, self.kind = nodes, kind
        self.size = kind.size(len(nodes))
        self.piece_degree = k = kind.piece_degree(len(nodes))
        self.n_cells = len(nodes) - 1
        self.widths: Array = nodes[1:] - nodes[:-1]

        #: Whether each cell begins at a kink. A knot repeated k times lets the slope jump.
        self.kinked = (
            np.isin(nodes[:-1], kind.kinks) if kind.kinks else np.zeros(self.n_cells, bool)
        )
        repeats = np.where(self.kinked, k, 1)
        starts = np.repeat(nodes[:-1], repeats)
        if kind.periodic:
            periods, place = np.divmod(np.arange(-k, len(starts) + k + 1), len(starts))
            self.knots = starts[place] + periods
        else:
            self.knots = np.concatenate([np.full(k, nodes[0]), starts, np.full(k + 1, nodes[-1])])
        self.reach = k + max(kind.extra_band, self._knots_under_footprint(starts))

        # The entries of `expand`: plain coefficient `row` gets `weight` times free coefficient
        # `column`.
        self._n_plain = len(starts) + k
        row: Index = np.arange(self._n_plain)
        column: Index = row
        weight: Array = np.ones(self._n_plain)
        # In each cell, `width` consecutive functions are non-zero, starting from number `first`.
        first, width = np.cumsum(repeats) - 1, k + 1
        if kind.boundary == "natural":
            row, column, weight = self._eliminate_ends()
            width = min(width, self.size)
            first = np.clip(first - len(NATURAL[k][0]), 0, self.size - width)
        self._expansion = (weight, (row, column % self.size))

        # Functions `width` apart never share a cell, so one spline with `width` components
        # evaluates them all: component c holds the functions whose number is c modulo `width`.
        packed = np.zeros((self._n_plain, width))
        np.add.at(packed, (row, column % width), weight)
        self._packed = BSpline.construct_fast(self.knots, packed, k)
        # Entry (cell, c) is the index of the function that component c holds in that cell.
        self._cell_indices = (
            first[:, None] + (np.arange(width) - first[:, None]) % width
        ) % self.size

    def _knots_under_footprint(self, starts: Array) -> int:
        """Return the most knots that one footprint can cover, given the knots that begin cells."""
        if not self.kind.footprint:
            return 0
        ahead = np.r_[starts, starts + 1] if self.kind.periodic else starts
        ends = np.searchsorted(ahead, starts + self.kind.footprint + _FOOTPRINT_TOLERANCE, "right")
        return int(np.max(ends - np.arange(len(starts))))

    def _eliminate_ends(self) -> tuple[Index, Index, Array]:
        """Solve the natural end conditions for the outermost B-spline coefficients.

        Returns the rows, columns and values of the non-zero entries of `expand`.
        """
        k, total = self.piece_degree, self._n_plain
        left, right = NATURAL[k]
        kept = np.arange(len(left), total - len(right))
        if k == 1:
            return kept, kept, np.ones(total)
        # Only the k + 1 B-splines at each end enter the conditions.
        near = np.array(sorted({*range(k + 1), *range(total - k - 1, total)}))
        splines = BSpline.construct_fast(self.knots, (np.arange(total)[:, None] == near) * 1.0, k)
        conditions = np.array(
            [splines(self.nodes[0], nu) for nu in left]
            + [splines(self.nodes[-1], nu) for nu in right]
        )
        conditions /= np.abs(conditions).max(axis=1, keepdims=True)
        outer = (near < kept[0]) | (near > kept[-1])
        solved = -np.linalg.solve(conditions[:, outer], conditions[:, ~outer])
        i, j = np.nonzero(solved)
        return (
            np.concatenate([kept, near[outer][i]]),
            np.concatenate([kept, near[~outer][j]]) - len(left),
            np.concatenate([np.ones(len(kept)), solved[i, j]]),
        )

    def with_nodes(self, nodes: Array) -> "Axis":
        """Return the same kind of axis on other nodes, to which its kinks are added."""
        return axis_on(with_kinks(nodes, self.kind.kinks), self.kind)

    @cached_property
    def expand(self) -> sparse.csr_array:
        """The map from free coefficients to those of the B-splines on `knots`."""
        return sparse.csr_array(self._expansion, shape=(self._n_plain, self.size))

    def centres(self) -> Array:
        """Return the Greville abscissae, which are the plain coefficients of S(u) = u."""
        return (
            np.convolve(self.knots[1:-1], np.ones(self.piece_degree), "valid") / self.piece_degree
        )

    @cached_property
    def pairs(self) -> tuple[Index, Index]:
        """The rows and columns at which a matrix on this axis may be non-zero."""
        return _pairs(self.size, min(self.reach, self.size - 1), self.kind.periodic)

    @cached_property
    def row_sums(self) -> Matrix:
        """The (size, pairs) matrix that sums each row of a matrix on this axis."""
        return dense_or_sparse_rows(
            np.ones((len(self.pairs[0]), 1)), self.pairs[0][:, None], self.size
        ).T

    @cached_property
    def diagonal_pairs(self) -> Index:
        """The positions in `pairs` of the diagonal entries (i, i)."""
        return np.flatnonzero(self.pairs[0] == self.pairs[1])

    @cached_property
    def mirrored_pairs(self) -> Index:
        """For each pair (i, j), the position in `pairs` of (j, i)."""
        return np.lexsort(self.pairs)

    def pair_numbers(self, indices: Index) -> Index:
        """Return the (m, w²) positions in `pairs` of the pairs in each row of (m, w) indices."""
        wanted = indices[:, :, None] * self.size + indices[:, None, :]
        codes = self.pairs[0] * self.size + self.pairs[1]
        return np.searchsorted(codes, wanted.reshape(len(indices), -1))

    def local(self, u: Array, nu: int = 0) -> tuple[Array, Index]:
        """Return the nu-th derivatives of the w functions that are non-zero at each of m points.

        The results are the (m, w) values and the (m, w) indices of those functions.
        """
        if self.kind.periodic:
            u = np.minimum(self.nodes[0] + (u - self.nodes[0]) % 1.0, self.nodes[-1])
        indices = self._cell_indices[np.searchsorted(self.nodes[1:-1], u, "right")]
        # Some SciPy releases write out of bounds for a derivative above the degree.
        return self._packed(u, nu) if nu <= self.piece_degree else np.zeros(indices.shape), indices

    def design(self, u: Array, nu: int = 0) -> sparse.csr_array:
        """Return the (m, size) matrix of nu-th derivatives at u."""
        return rows_matrix(*self.local(u, nu), self.size)

    def projection(self, other: "Axis") -> Array:
        """Return the (size, other.size) matrix that approximates another axis's splines here.

        The approximation is by least squares, at Gauss points between the nodes of both axes.
        """
        own, theirs = self.designs_with(other)
        return solver_for(own.T @ own)(as_dense(own.T @ theirs))

    def designs_with(self, other: "Axis") -> list[Matrix]:
        """Return the design matrices of both axes, at Gauss points between the nodes of both."""
        points = gauss_points(np.union1d(self.nodes, other.nodes), max(self.piece_degree, 2))[0]
        return [dense_or_sparse_rows(*axis.local(points), axis.size) for axis in (self, other)]

    def means(self, lower: Array, upper: Array, nu: int) -> sparse.csr_array:
        """Return the (m, size) exact means of the nu-th derivatives over m intervals."""
        breaks = self.nodes[1:-1]
        if self.kind.periodic:
            periods = np.arange(np.floor(lower.min()) - 1, np.ceil(upper.max()) + 1)
            breaks = np.add.outer(periods, self.nodes[:-1]).ravel()
        # Split each interval at the nodes inside it. Pieces of zero length are appended, so that
        # all intervals have the same number of pieces.
        first = np.searchsorted(breaks, lower, "right")
        most = int(np.max(np.searchsorted(breaks, upper) - first, initial=0))
        inner = np.r_[breaks, np.full(most, np.inf)][first[:, None] + np.arange(most)]
        edges = np.column_stack([lower, np.minimum(inner, upper[:, None]), upper])
        lengths, totals = np.diff(edges), (upper - lower)[:, None]
        # The pieces of an empty interval get equal shares, so its mean is the value at that point.
        shares = np.divide(
            lengths, totals, out=np.full(lengths.shape, 1 / (most + 1)), where=totals > 0
        )
        t, weights = _gauss(self.piece_degree // 2 + 1)
        values, indices = self.local((edges[:, :-1, None] + lengths[..., None] * t).ravel(), nu)
        values *= (shares[..., None] * weights).reshape(-1, 1)
        rows = len(lower)
        matrix = rows_matrix(values.reshape(rows, -1), indices.reshape(rows, -1), self.size)
        matrix.sum_duplicates()
        return matrix

    def integral(self, lower: float, upper: float) -> Array:
        """Return the (size,) exact integrals of the basis functions from `lower` to `upper`."""
        if self.kind.periodic:
            periods, length = divmod(upper - lower, 1.0)
            start = lower % 1.0
            whole = periods * self._integral(0.0, 1.0, self.nodes)
            return whole + self._integral(start, start + length, np.r_[self.nodes, self.nodes + 1])
        return self._integral(lower, upper, self.nodes)

    def _integral(self, lower: float, upper: float, breaks: Array) -> Array:
        """Return the (size,) integrals, by Gauss quadrature between the `breaks`."""
        edges = np.r_[lower, breaks[(breaks > lower) & (breaks < upper)], upper]
        points, weights = gauss_points(edges, self.piece_degree)
        values, indices = self.local(points)
        return sums_by_place(indices, values * weights[:, None], self.size)

    def piece_map(self, grid: Array, nu: int) -> Matrix:
        """Return the matrix from coefficients to the nu-th derivative's polynomial in each cell.

        Its shape is (cells · (degree + 1), size), and it gives Bernstein coefficients. The cells
        are those of `grid`, which must include every node that lies within its range.
        """
        if grid is self.nodes:
            return _cached_map(_piece_map, self, nu)
        return _piece_map(self, grid, nu)

    def product_map(self, grid: Array, a: int, b: int, diagonal: bool = False) -> Matrix:
        """Return the matrix from M to the polynomial Σ M_ij φ_i^(a) φ_j^(b) in each cell.

        It gives cells · (2 · degree + 1) Bernstein coefficients, for the cells of `grid`. The
        superscripts are orders of derivatives. M is a vector over `pairs`, or over the functions if
        it is `diagonal`.
        """
        if grid is self.nodes:
            return _cached_map(_product_map, self, a, b, diagonal)
        return _product_map(self, grid, a, b, diagonal)

    def __reduce__(self) -> tuple[type["Axis"], tuple[Array, AxisKind]]:
        # Pickle only the nodes and the kind, so that a worker process does not send cached tables.
        return Axis, (self.nodes, self.kind)


@lru_cache(maxsize=_CACHED_MAPS)
def _cached_map(build: Callable[..., Matrix], axis: Axis, *options: int) -> Matrix:
    """Return `_piece_map` or `_product_map` on the axis's own nodes."""
    return build(axis, axis.nodes, *options)


def _pieces(axis: Axis, grid: Array, nu: int) -> tuple[Array, Index]:
    """Return the nu-th derivatives of the w functions that are non-zero in each cell of `grid`.

    The results are their (cells, degree + 1, w) Bernstein coefficients and (cells, w) indices.
    """
    count = axis.piece_degree + 1
    values, indices = axis.local(gauss_points(grid, count)[0], nu)
    pieces = _interpolator(axis.piece_degree) @ values.reshape(len(grid) - 1, count, -1)
    return pieces, indices[count // 2 :: count]


def _piece_map(axis: Axis, grid: Array, nu: int) -> Matrix:
    return _per_cell(*_pieces(axis, grid, nu), axis.size)


def _product_map(axis: Axis, grid: Array, a: int, b: int, diagonal: bool) -> Matrix:
    left, indices = _pieces(axis, grid, a)
    right = left if a == b else _pieces(axis, grid, b)[0]
    (cells, count, width), convolution = left.shape, _convolution(axis.piece_degree)
    if diagonal:
        squares = (left[:, :, None] * right[:, None]).reshape(cells, count**2, width)
        return _per_cell(convolution @ squares, indices, axis.size)
    outer = left[:, :, None, :, None] * right[:, None, :, None, :]
    products = convolution @ outer.reshape(cells, count**2, width**2)
    return _per_cell(products, axis.pair_numbers(indices), len(axis.pairs[0]))


def _per_cell(blocks: Array, columns: Index, n_columns: int) -> Matrix:
    """Stack (cells, r, w) blocks with (cells, w) columns into a (cells · r, n_columns) matrix."""
    repeated = np.repeat(columns, blocks.shape[1], axis=0)
    return dense_or_sparse_rows(blocks.reshape(repeated.shape), repeated, n_columns)
