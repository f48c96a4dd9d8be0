"""The normal equations of many points on few axes, from polynomial moments of the data.

On fine nodes the modes are polynomials, or sines and cosines, to within a small error. A product
of two modes up to degree p is then a polynomial of degree 2p. So every entry of AᵀWA is a linear
function of the moments Σ w Π_d T_k(u_d) with k ≤ 2p, where T_k is a Chebyshev polynomial. One pass
finds those, at a cost that does not grow with the square of the number of terms.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from math import prod

import numpy as np
from numpy.polynomial import chebyshev

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index
from .prior import ranks_of

#: On more axes than this the moments are too many.
MOST_AXES = 4
#: The modes are taken as polynomials if there are this many cells for each degree, and this many in
#: all. The slope of the roughest is then within a few per cent of its polynomial's, and those of
#: the smooth modes, which carry the signal, are within 10⁻³.
CELLS_PER_DEGREE, FEWEST_CELLS = 2, 32
# The widest of the automatic cells is this many times as wide as an even one.
_WIDEST = 1.3
_POINTS_AT_ONCE = 512
# The moments of too high a total degree are left out in this many steps.
_BANDS = 6
# Turning the moments into a matrix costs about this many operations for each of its entries.
_WORK_PER_ENTRY = 3000


def work_by_moments(obs: Observations, space: SparseSpace) -> float:
    """Return the multiplications that this way takes, or infinity if it cannot be used."""
    plain = len(space.bases) == len(obs.U) <= MOST_AXES and obs.probes.at_points and not obs.dense
    if not (plain and all(map(_is_nearly_polynomial, space.used_bases))):
        return np.inf
    moments = prod(_Expansion(basis).n_products for basis in space.used_bases)
    isotropic = obs.probes.directions is None and obs.main_group.weights.ndim == 2
    columns = len(obs.targets) * (1 if isotropic else (len(obs.U) + 1) / 2)
    return (
        columns * obs.U.shape[1] * moments + len(obs.groups) * _WORK_PER_ENTRY * space.size**2 / 2
    )


def _is_nearly_polynomial(basis: Modes) -> bool:
    axis = basis.axis
    cells = min(axis.n_cells, _WIDEST / axis.widths.max())
    enough = cells >= max(CELLS_PER_DEGREE * (len(basis) - 1), FEWEST_CELLS)
    return (
        enough
        and axis.piece_degree >= 3
        and axis.kind.boundary != "natural"
        and not axis.kind.kinks
    )


@dataclass(frozen=True, eq=False)
class _Expansion:
    """The modes of one axis, as Chebyshev or Fourier series."""

    basis: Modes

    @property
    def n_single(self) -> int:
        """The length of the series of one mode."""
        top = int(self.basis.ranks[-1])
        return 2 * top + 1 if self.basis.axis.kind.periodic else top + 1

    @property
    def n_products(self) -> int:
        """The length of the series of a product of two modes."""
        return 2 * self.n_single - 1

    def degrees(self, count: int) -> Index:
        """Return the degree, or on a ring the number of waves, of the first functions."""
        numbers = np.arange(count)
        return (numbers + 1) // 2 if self.basis.axis.kind.periodic else numbers

    def functions(self, u: Array, count: int, nu: int = 0) -> Array:
        """Return the (m, count) nu-th derivatives of the first functions of the series."""
        if self.basis.axis.kind.periodic:
            number = np.arange(count)
            speeds = 2 * np.pi * ((number + 1) // 2)
            return speeds**nu * np.cos(np.outer(u, speeds) + (nu - number % 2) * np.pi / 2)
        if nu == 0:
            return chebyshev.chebvander(2 * u - 1, count - 1)
        return chebyshev.chebval(2 * u - 1, chebyshev.chebder(np.eye(count), nu, 2)).T

    def _points(self, count: int) -> Array:
        """Return the places at which such a series is best interpolated."""
        even = (np.arange(count) + 0.5) / count
        return even if self.basis.axis.kind.periodic else np.sin(np.pi * even / 2) ** 2

    @cached_property
    def _series(self) -> Array:
        """The (n_single, modes) series that are nearest to the modes, each up to its own rank."""
        u = self._points(4 * self.basis.axis.size)
        series = np.linalg.lstsq(self.functions(u, self.n_single), self.basis.at(u).T, rcond=None)
        return series[0] * (self.degrees(self.n_single)[:, None] <= self.basis.ranks)

    def _values(self, u: Array, nu: int) -> Array:
        return self.functions(u, self.n_single, nu) @ self._series

    def singles(self, nu: int) -> Array:
        """Return the (modes, n_single) series of the modes' nu-th derivatives."""
        u = self._points(self.n_single)
        return np.linalg.solve(self.functions(u, len(u)), self._values(u, nu)).T

    def products(self, nu: int, mu: int) -> Array:
        """Return the (modes, modes, n_products) series of the products of two derivatives."""
        u = self._points(self.n_products)
        products = self._values(u, nu)[:, :, None] * self._values(u, mu)[:, None]
        series = np.linalg.solve(self.functions(u, len(u)), products.reshape(len(u), -1))
        return series.T.reshape(*products.shape[1:], len(u))


def normal_equations(obs: Observations, group: Group, space: SparseSpace) -> tuple[Array, Array]:
    """Return one group's AᵀWA and AᵀWy."""
    expansions = list(map(_Expansion, space.used_bases))
    degree = _total_degree(space)
    columns = {(a, b): column for a, b, column in obs.weight_columns(group)}
    of_targets = {a: column for (a, b), column in columns.items() if b is None}
    of_weights = {(a, b): column for (a, b), column in columns.items() if b is not None}

    rhs, counts = np.zeros(space.size), [each.n_single for each in expansions]
    sums = _moments(obs.U, list(of_targets.values()), expansions, counts, degree)
    for a, moments in zip(of_targets, sums, strict=True):
        for d, each in enumerate(expansions):
            moments = np.tensordot(moments, each.singles(int(a == d)), (0, 1))
        rhs += moments[*space.terms.T]

    # The halves of AᵀWA, by the axes along which their rows and columns are differentiated.
    counts = [each.n_products for each in expansions]
    sums = _moments(obs.U, list(of_weights.values()), expansions, counts, 2 * degree)
    halves = {
        (a, b): moments.reshape(1, 1, -1) / (1 + (a == b))
        for (a, b), moments in zip(of_weights, sums, strict=True)
    }

    # Axis by axis, pairs of terms that agree on the axes so far share one partial sum.
    D, parents = len(expansions), np.zeros(space.size, dtype=np.intp)
    for d, each in enumerate(expansions):
        prefixes, owners = np.unique(np.c_[parents, space.terms[:, d]], axis=0, return_inverse=True)
        parents, before, halves = owners.ravel(), halves, {}
        while before:
            (a, b), partial_sums = before.popitem()
            key = (D if a == d else a, D if b == d else b)
            more = _contract(partial_sums, each.products(int(a == d), int(b == d)), prefixes)
            halves[key] = halves[key] + more if key in halves else more
    half = halves[D, D][..., 0][np.ix_(parents, parents)]
    return half + half.T, rhs


def _total_degree(space: SparseSpace) -> int:
    return int(ranks_of(space.bases, space.terms).sum(axis=1).max())


def _moments(
    U: Array, columns: list[Array], expansions: list[_Expansion], counts: list[int], degree: int
) -> Array:
    """Return each column's sums with the products of one function from each axis.

    The result has the shape (columns, *counts). Products beyond a total `degree` may be left at 0.
    The axes are split in two halves, so that the sums are products of two matrices.
    """
    middle = len(counts) // 2
    degrees = [each.degrees(count) for each, count in zip(expansions, counts, strict=True)]
    left, right = _Half.of(degrees[:middle], degree), _Half.of(degrees[middle:], degree)
    # Each band of the first half's products meets as many of the second's as its lowest degree may.
    edges = np.unique(np.linspace(0, len(left.degrees), _BANDS + 1).astype(int))
    bands = [slice(*ends) for ends in pairwise(edges)]
    widths = np.searchsorted(right.degrees, degree - left.degrees[edges[:-1]], "right")
    total = np.zeros((len(left.degrees), len(columns), len(right.degrees)))
    for begin in range(0, U.shape[1], _POINTS_AT_ONCE):
        rows = slice(begin, begin + _POINTS_AT_ONCE)
        per_axis = zip(expansions, U[:, rows], counts, strict=True)
        tables = [each.functions(u, count).T for each, u, count in per_axis]
        weights = np.array([column[rows] for column in columns])
        m = weights.shape[1]
        first, second = left.products(tables[:middle], m), right.products(tables[middle:], m)
        for band, width in zip(bands, widths, strict=True):
            weighted = (first[band, None] * weights).reshape(-1, m)
            total[band, :, :width] += (weighted @ second[:width].T).reshape(-1, len(columns), width)
    result = np.zeros((len(columns), prod(counts[:middle]), prod(counts[middle:])))
    result[:, left.places[:, None], right.places] = total.swapaxes(0, 1)
    return result.reshape(-1, *counts)


@dataclass(frozen=True, eq=False)
class _Half:
    """The products of one function from each of some axes, by rising total degree."""

    places: Index  #: Their flat places among all such products.
    degrees: Index
    shape: tuple[int, ...]  #: The number of functions along each axis.

    @classmethod
    def of(cls, degrees: list[Index], most: int) -> "_Half":
        totals = reduce(np.add.outer, degrees, np.zeros(1, dtype=np.intp)).ravel()
        places = np.argsort(totals, kind="stable")[: np.count_nonzero(totals <= most)]
        return cls(places, totals[places], tuple(map(len, degrees)))

    def products(self, tables: list[Array], m: int) -> Array:
        """Return the (products, m) values, from each axis's (functions, m) table."""
        if not tables:
            return np.ones((1, m))
        numbers = np.unravel_index(self.places, self.shape)
        values = tables[0][numbers[0]]
        for table, own in zip(tables[1:], numbers[1:], strict=True):
            values *= table[own]
        return values


def _contract(partial_sums: Array, products: Array, prefixes: Index) -> Array:
    """Sum over one more axis. A row of `prefixes` is a parent's number, and a mode on that axis."""
    parents, modes = prefixes.T
    count, length = len(partial_sums), products.shape[2]
    result = np.empty((len(prefixes), len(prefixes), partial_sums.shape[2] // length))
    starts = np.searchsorted(parents, range(count + 1))
    for parent in range(count):
        own = slice(starts[parent], starts[parent + 1])
        table = partial_sums[parent].reshape(count, length, -1).swapaxes(0, 1).reshape(length, -1)
        every = products[modes[own]].reshape(-1, length) @ table
        every = every.reshape(-1, len(products) * count, result.shape[2])
        result[own] = every[:, modes * count + parents]
    return result
