"""The spline basis along one axis."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from .._typing import Array, Index
from .cells import bernstein
from .kind import AxisKind
from .matrices import Matrix, as_dense, quick_rows, rows_matrix, sums_by_place

#: The derivatives that vanish at the left and right ends of a natural spline, by degree.
#: Degree 4 is the paper's Appendix A.
NATURAL = {1: ((), ()), 3: ((2,), (2,)), 4: ((2, 3), (3,)), 5: ((3, 4), (3, 4))}


_TOUCHING = 1e-9  # a footprint that ends this near a node may cross it by rounding
_SLIVER = 0.3  # of a cell: a node that is closer to a kink gives way to it


# Fits return to the same few sets of nodes again and again. So this many axes are remembered, with
# all that has been worked out on them, if they have at most so many nodes.
_REMEMBERED, _MOST_REMEMBERED_NODES = 48, 130
# So are this many of their maps to the polynomials in each cell, which take the most room.
_REMEMBERED_MAPS = 96


def axis_on(nodes: Array, kind: AxisKind) -> "Axis":
    """Return the axis on these nodes, which may be one that an earlier fit has used."""
    if len(nodes) > _MOST_REMEMBERED_NODES:
        return Axis(nodes, kind)
    return _remembered_axis(np.asarray(nodes, dtype=float).tobytes(), kind)


@lru_cache(maxsize=_REMEMBERED)
def _remembered_axis(nodes: bytes, kind: AxisKind) -> "Axis":
    return Axis(np.frombuffer(nodes).copy(), kind)


def with_kinks(nodes: Array, kinks: tuple[float, ...]) -> Array:
    """Add kinks to the nodes, in place of any inner node that would leave a sliver of a cell."""
    for kink in kinks:
        cell = min(int(np.searchsorted(nodes, kink, "right")) - 1, len(nodes) - 2)
        close = np.abs(nodes - kink) < _SLIVER * (nodes[cell + 1] - nodes[cell])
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
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def _interpolator(degree: int) -> Array:
    """Map values at the Gauss points of a cell to Bernstein coefficients."""
    return np.linalg.inv(bernstein(_gauss(degree + 1)[0], degree).T)


@cache
def _convolution(degree: int) -> Array:
    """Map the outer product of two Bernstein coefficient vectors to that of their product."""
    powers = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel()
    return (np.arange(2 * degree + 1)[:, None] == powers).astype(float)


@lru_cache(maxsize=256)
def _pairs(size: int, reach: int, ring: bool) -> tuple[Index, Index]:
    rows = np.arange(size)[:, None]
    columns = rows + np.arange(-reach, reach + 1)
    return np.divmod(
        np.unique(rows * size + (columns % size if ring else columns.clip(0, size - 1))), size
    )


class Axis:
    """B-splines on the given nodes, combined so that they meet the boundary condition.

    The basis functions sum to 1, and each cell meets at most degree + 1 of them. A symmetric
    matrix on this axis is held as a vector over `pairs`: the (i, j) that are at most `reach`
    apart, around the ring if periodic, in lexicographic order.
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
            turns, place = np.divmod(np.arange(-k, len(starts) + k + 1), len(starts))
            self.knots = starts[place] + turns
        else:
            self.knots = np.concatenate([np.full(k, nodes[0]), starts, np.full(k + 1, nodes[-1])])
        self.reach = k + max(kind.extra_band, self._knots_under_footprint(starts))

        # `expand` gives the plain B-spline coefficients from the free ones.
        self._n_plain = len(starts) + k
        row: Index = np.arange(self._n_plain)
        column: Index = row
        weight: Array = np.ones(self._n_plain)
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
        self._members = (first[:, None] + (np.arange(width) - first[:, None]) % width) % self.size

    def _knots_under_footprint(self, starts: Array) -> int:
        if not self.kind.footprint:
            return 0
        ahead = np.r_[starts, starts + 1] if self.kind.periodic else starts
        ends = np.searchsorted(ahead, starts + self.kind.footprint + _TOUCHING, "right")
        return int(np.max(ends - np.arange(len(starts))))

    def _eliminate_ends(self) -> tuple[Index, Index, Array]:
        """Solve the natural end conditions for the outermost B-spline coefficients."""
        k, total = self.piece_degree, self._n_plain
        left, right = NATURAL[k]
        kept = np.arange(len(left), total - len(right))
        if k == 1:
            return kept, kept, np.ones(total)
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
        """Return the Greville points of the B-splines: the coefficients of S(u) = u."""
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
        return quick_rows(np.ones((len(self.pairs[0]), 1)), self.pairs[0][:, None], self.size).T

    @cached_property
    def diagonal_pairs(self) -> Index:
        """The places in `pairs` of the diagonal."""
        return np.flatnonzero(self.pairs[0] == self.pairs[1])

    @cached_property
    def mirrored_pairs(self) -> Index:
        """For each pair (i, j), the place of (j, i)."""
        return np.lexsort(self.pairs)

    def pair_numbers(self, members: Index) -> Index:
        """Return the places in `pairs` of all pairs within each row: (m, w) gives (m, w²)."""
        wanted = members[:, :, None] * self.size + members[:, None, :]
        codes = self.pairs[0] * self.size + self.pairs[1]
        return np.searchsorted(codes, wanted.reshape(len(members), -1))

    def local(self, u: Array, nu: int = 0) -> tuple[Array, Index]:
        """Return the nu-th derivatives and the numbers of the functions that reach each u."""
        if self.kind.periodic:
            u = np.minimum(self.nodes[0] + (u - self.nodes[0]) % 1.0, self.nodes[-1])
        members = self._members[np.searchsorted(self.nodes[1:-1], u, "right")]
        # Some SciPy releases write out of bounds for a derivative above the degree.
        return self._packed(u, nu) if nu <= self.piece_degree else np.zeros(members.shape), members

    def design(self, u: Array, nu: int = 0) -> sparse.csr_array:
        """Return the (m, size) matrix of nu-th derivatives at u."""
        return rows_matrix(*self.local(u, nu), self.size)

    def projection(self, other: "Axis") -> Array:
        """Map another axis's coefficients to those of the nearest spline on this one."""
        points = gauss_points(np.union1d(self.nodes, other.nodes), max(self.piece_degree, 2))[0]
        own, theirs = (quick_rows(*axis.local(points), axis.size) for axis in (self, other))
        gram, overlap = own.T @ own, as_dense(own.T @ theirs)
        if isinstance(gram, np.ndarray):
            return np.linalg.solve(gram, overlap)
        return splu(sparse.csc_array(gram)).solve(overlap)

    def means(self, lower: Array, upper: Array, nu: int) -> sparse.csr_array:
        """Return the (m, size) exact means of the nu-th derivatives over m intervals."""
        breaks = self.nodes[1:-1]
        if self.kind.periodic:
            turns = np.arange(np.floor(lower.min()) - 1, np.ceil(upper.max()) + 1)
            breaks = np.add.outer(turns, self.nodes[:-1]).ravel()
        first = np.searchsorted(breaks, lower, "right")
        most = int(np.max(np.searchsorted(breaks, upper) - first, initial=0))
        inner = np.r_[breaks, np.full(most, np.inf)][first[:, None] + np.arange(most)]
        edges = np.column_stack([lower, np.minimum(inner, upper[:, None]), upper])
        lengths, totals = np.diff(edges), (upper - lower)[:, None]
        shares = np.divide(
            lengths, totals, out=np.full(lengths.shape, 1 / (most + 1)), where=totals > 0
        )
        t, weights = _gauss(self.piece_degree // 2 + 1)
        values, members = self.local((edges[:, :-1, None] + lengths[..., None] * t).ravel(), nu)
        values *= (shares[..., None] * weights).reshape(-1, 1)
        rows = len(lower)
        matrix = rows_matrix(values.reshape(rows, -1), members.reshape(rows, -1), self.size)
        matrix.sum_duplicates()
        return matrix

    def integral(self, lower: float, upper: float) -> Array:
        """Integrate every basis function exactly from `lower` to `upper`."""
        if self.kind.periodic:
            turns, length = divmod(upper - lower, 1.0)
            start = lower % 1.0
            whole = turns * self._integral(0.0, 1.0, self.nodes)
            return whole + self._integral(start, start + length, np.r_[self.nodes, self.nodes + 1])
        return self._integral(lower, upper, self.nodes)

    def _integral(self, lower: float, upper: float, breaks: Array) -> Array:
        edges = np.r_[lower, breaks[(breaks > lower) & (breaks < upper)], upper]
        points, weights = gauss_points(edges, self.piece_degree)
        values, members = self.local(points)
        return sums_by_place(members, values * weights[:, None], self.size)

    def piece_map(self, grid: Array, nu: int) -> Matrix:
        """Map coefficients to the Bernstein coefficients of the nu-th derivative in each cell.

        `grid` must hold every node that lies inside it.
        """
        if grid is self.nodes:
            return _on_own_nodes(_piece_map, self, nu)
        return _piece_map(self, grid, nu)

    def product_map(self, grid: Array, a: int, b: int, diagonal: bool = False) -> Matrix:
        """Map a matrix M to the Bernstein coefficients of Σ M_ij φ_i^(a) φ_j^(b) in each cell.

        M is a vector over the pairs, or over the functions if it is `diagonal`.
        """
        if grid is self.nodes:
            return _on_own_nodes(_product_map, self, a, b, diagonal)
        return _product_map(self, grid, a, b, diagonal)

    def __reduce__(self) -> tuple[type["Axis"], tuple[Array, AxisKind]]:
        # A worker sends back only what defines an axis, and not what it has worked out on it.
        return Axis, (self.nodes, self.kind)


@lru_cache(maxsize=_REMEMBERED_MAPS)
def _on_own_nodes(build: Callable[..., Matrix], axis: Axis, *options: int) -> Matrix:
    return build(axis, axis.nodes, *options)


def _pieces(axis: Axis, grid: Array, nu: int) -> tuple[Array, Index]:
    """Return Bernstein coefficients (cells, degree + 1, w) and function numbers (cells, w)."""
    count = axis.piece_degree + 1
    values, members = axis.local(gauss_points(grid, count)[0], nu)
    pieces = _interpolator(axis.piece_degree) @ values.reshape(len(grid) - 1, count, -1)
    return pieces, members[count // 2 :: count]


def _piece_map(axis: Axis, grid: Array, nu: int) -> Matrix:
    return _per_cell(*_pieces(axis, grid, nu), axis.size)


def _product_map(axis: Axis, grid: Array, a: int, b: int, diagonal: bool) -> Matrix:
    left, members = _pieces(axis, grid, a)
    right = left if a == b else _pieces(axis, grid, b)[0]
    (cells, count, width), convolution = left.shape, _convolution(axis.piece_degree)
    if diagonal:
        squares = (left[:, :, None] * right[:, None]).reshape(cells, count**2, width)
        return _per_cell(convolution @ squares, members, axis.size)
    outer = left[:, :, None, :, None] * right[:, None, :, None, :]
    products = convolution @ outer.reshape(cells, count**2, width**2)
    return _per_cell(products, axis.pair_numbers(members), len(axis.pairs[0]))


def _per_cell(blocks: Array, columns: Index, n_columns: int) -> Matrix:
    repeated = np.repeat(columns, blocks.shape[1], axis=0)
    return quick_rows(blocks.reshape(repeated.shape), repeated, n_columns)
