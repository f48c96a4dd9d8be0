"""The normal equations of many points on few axes, from polynomial moments of the data.

On fine nodes the modes are polynomials, or sines and cosines, to within a small error. A product
of two modes up to degree p is then a polynomial of degree 2p. So every entry of AᵀWA is a linear
function of the moments Σ w Π_d T_k(u_d) with k ≤ 2p, where T_k is a Chebyshev polynomial. One pass
finds those, at a cost that does not grow with the square of the number of terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np
from numpy.polynomial import chebyshev

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index

#: On more axes than this the moments are too many.
MOST_AXES = 4
#: The modes are taken as polynomials if there are this many cells for each degree, and this many in
#: all. The slope of the roughest is then within a few per cent of its polynomial's, and those of
#: the smooth modes, which carry the signal, are within 10⁻³.
CELLS_PER_DEGREE, FEWEST_CELLS = 2, 32
_POINTS_AT_ONCE = 512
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
    enough = axis.n_cells >= max(CELLS_PER_DEGREE * (len(basis) - 1), FEWEST_CELLS)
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
        """The (n_single, modes) series that are nearest to the modes."""
        u = self._points(4 * self.basis.axis.size)
        return np.linalg.lstsq(self.functions(u, self.n_single), self.basis.at(u).T, rcond=None)[0]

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
    rhs = np.zeros(space.size)
    # The halves of AᵀWA, by the axes along which their rows and columns are differentiated.
    halves: dict[tuple[int, int], Array] = {}
    for a, b, column in obs.weight_columns(group):
        if b is None:
            moments = _moments(obs.U, column, expansions, [each.n_single for each in expansions])
            for d, each in enumerate(expansions):
                moments = np.tensordot(moments, each.singles(int(a == d)), (0, 1))
            rhs += moments[*space.terms.T]
        else:
            moments = _moments(obs.U, column, expansions, [each.n_products for each in expansions])
            halves[a, b] = moments.reshape(1, 1, -1) / (1 + (a == b))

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


def _moments(U: Array, column: Array, expansions: Sequence[_Expansion], counts: list[int]) -> Array:
    """Return the sums of a column times every product of one function from each axis."""
    middle = len(counts) // 2
    total = np.zeros((prod(counts[:middle]), prod(counts[middle:])))
    for begin in range(0, len(column), _POINTS_AT_ONCE):
        rows = slice(begin, begin + _POINTS_AT_ONCE)
        per_axis = zip(expansions, U[:, rows], counts, strict=True)
        tables = [each.functions(u, count).T for each, u, count in per_axis]
        left = reduce(_row_products, tables[:middle], column[None, rows])
        total += left @ reduce(_row_products, tables[middle:]).T
    return total.reshape(counts)


def _row_products(first: Array, second: Array) -> Array:
    return (first[:, None] * second).reshape(-1, first.shape[1])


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
