"""Some of the terms of a tensor product of modes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import linalg, sparse
from scipy.stats import qmc

from .._typing import Array, Index, Orders
from .axis import gauss_points
from .matrices import along_each, row_products, rows_matrix
from .modes import Modes
from .space import Space

#: The numbers of some terms, and their (terms, m) values.
Block = tuple[Index, Array]

_FEWEST_ROWS, _CHUNK_FLOATS, _CACHED_FLOATS = 128, 2**22, 2**17
# BLAS gets through this many entries of a full tensor in the time that one scattered term takes.
_TENSOR_ADVANTAGE = 40
_TENSOR_ROWS = 512
_SOBOL_POINTS = 2**15  # for the integral of a ridge, which is then good to about 1e-4


class SparseSpace(Space):
    """The sums of some products of modes. Matrices on it are dense, so it has no stencils.

    The first D `bases` are the axes, and any others are ridge coordinates. Row t of `terms` holds
    the number of the mode that term t takes from each. The first term is the constant.
    """

    def __init__(self, bases: Sequence[Modes], terms: Index) -> None:
        super().__init__([basis.axis for basis in bases[: len(bases[0].direction)]])
        self.bases, self.terms = list(bases), terms
        self.size, self.shape = len(terms), (len(terms),)
        self.used_bases = [
            b.first(top + 1) for b, top in zip(bases, terms.max(axis=0), strict=True)
        ]
        self._starts = np.cumsum([0, *map(len, self.used_bases)])
        self._recipes: dict[Orders, tuple[Index, list[Index]]] = {}

    @cached_property
    def directions(self) -> Array:
        """The (bases, D) derivatives of the coordinates."""
        return np.array([basis.direction for basis in self.bases])

    def joined(self, other: Space) -> "SparseSpace":
        """Return a space that holds the terms of both."""
        assert isinstance(other, SparseSpace)
        bases = self.bases + [b for b in other.bases if b not in self.bases]
        terms = np.vstack([self._terms_on(bases), other._terms_on(bases)])
        return SparseSpace(bases, np.unique(terms, axis=0))

    def _terms_on(self, bases: list[Modes]) -> Index:
        terms = np.zeros((self.size, len(bases)), dtype=self.terms.dtype)
        terms[:, [bases.index(basis) for basis in self.bases]] = self.terms
        return terms

    def embed(self, other: Space, coef: Array) -> Array:
        """Return the (size, ...) coefficients of splines whose terms are all among these."""
        if other is self:
            return coef
        assert isinstance(other, SparseSpace)
        place = {term.tobytes(): t for t, term in enumerate(self.terms)}
        result = np.zeros((self.size, *coef.shape[1:]))
        result[[place[term.tobytes()] for term in other._terms_on(self.bases)]] = coef
        return result

    def shifted(self, coef: Array, change: Array | float) -> Array:
        """Add a constant to a spline."""
        return coef + change * (np.arange(self.size) == 0)

    def row_chunks(self, m: int, n_columns: int = 1) -> Iterable[slice]:
        """Split m rows so that all terms, and `n_columns` numbers each, stay small."""
        step = max(_CACHED_FLOATS // self.size, _FEWEST_ROWS)
        step = max(min(step, _CHUNK_FLOATS // n_columns), 1)
        return (slice(begin, begin + step) for begin in range(0, m, step))

    def evaluates_directly(self, m: int, coef: Array) -> bool:
        """Whether `evaluate` is the fastest way to these splines at m points."""
        return not sparse.issparse(coef)

    def blocks(self, U: Array, derivatives: Sequence[Orders]) -> Iterator[Block]:
        """Yield the terms' partial derivatives at (D, m) points. Orders run over the bases."""
        coordinates = [basis.coordinate(U) for basis in self.used_bases]
        tables = [
            basis.at(z, nu)
            for nu in range(1 + max(map(max, derivatives)))
            for basis, z in zip(self.used_bases, coordinates, strict=True)
        ]
        table = np.ascontiguousarray(np.vstack(tables))
        return (self._products(table, orders) for orders in derivatives)

    def _products(self, table: Array, orders: Orders) -> Block:
        if orders not in self._recipes:
            self._recipes[orders] = self._recipe(np.array(orders))
        columns, (first, *others) = self._recipes[orders]
        values = table[first]
        for rows in others:
            values[: len(rows)] *= table[rows]
        return columns, values

    def _recipe(self, orders: Index) -> tuple[Index, list[Index]]:
        """Return the terms that survive a derivative, longest first, and their factors' rows."""
        columns = np.flatnonzero(np.all(self.terms[:, orders > 0] > 0, axis=1))
        lengths = np.count_nonzero(self.terms[columns], axis=1)
        columns = columns[np.argsort(-lengths, kind="stable")]
        terms = self.terms[columns]
        rows = terms + self._starts[:-1] + orders * self._starts[-1]
        rows = np.take_along_axis(rows, np.argsort(terms == 0, axis=1, kind="stable"), axis=1)
        counts = [len(terms), *(np.sum(lengths > q) for q in range(1, lengths.max(initial=0)))]
        return columns, [rows[:count, q] for q, count in enumerate(counts)]

    def _chain_rule(self, orders: Orders) -> dict[Orders, float]:
        """Write a derivative along the axes as a sum of partial derivatives."""
        parts: dict[Orders, float] = {(0,) * len(self.bases): 1.0}
        for d in np.repeat(np.arange(len(orders)), orders):
            before, parts = parts, defaultdict(float)
            for e in np.flatnonzero(self.directions[:, d]):
                for own, weight in before.items():
                    parts[(*own[:e], own[e] + 1, *own[e + 1 :])] += weight * self.directions[e, d]
        return parts

    def evaluate(self, coef: Array, U: Array, derivatives: Sequence[Orders]) -> Array:
        """Evaluate derivatives of (size, ...) splines at (D, m) points: (derivatives, m, ...)."""
        if coef.ndim == 1 and self._is_nearly_full(U.shape[1]):
            return self._evaluate_as_tensor(coef, U, derivatives)
        rules = list(map(self._chain_rule, derivatives))
        partials = list(dict.fromkeys(own for rule in rules for own in rule))
        weights = np.array([[rule.get(own, 0.0) for own in partials] for rule in rules])
        result = np.empty((len(derivatives), U.shape[1], *coef.shape[1:]))
        for rows in self.row_chunks(U.shape[1]):
            parts = [values.T @ coef[which] for which, values in self.blocks(U[:, rows], partials)]
            result[:, rows] = np.tensordot(weights, parts, 1)
        return result

    def _is_nearly_full(self, m: int) -> bool:
        """Return whether m points are evaluated faster through the tensor of all products."""
        full = prod(map(len, self.used_bases))
        plain = len(self.bases) == len(self.axes)
        return plain and m >= _FEWEST_ROWS and full < _TENSOR_ADVANTAGE * self.size

    def _evaluate_as_tensor(self, coef: Array, U: Array, derivatives: Sequence[Orders]) -> Array:
        """Evaluate one spline as a matrix between the products on each half of the axes."""
        shape, middle = list(map(len, self.used_bases)), (len(U) + 1) // 2
        tensor = np.zeros(shape)
        np.add.at(tensor, tuple(self.terms.T), coef)
        matrix = tensor.reshape(prod(shape[:middle]), -1).T
        result = np.empty((len(derivatives), U.shape[1]))
        for begin in range(0, U.shape[1], _TENSOR_ROWS):
            rows = slice(begin, begin + _TENSOR_ROWS)
            m = U[:, rows].shape[1]
            wanted = {pair for orders in derivatives for pair in enumerate(orders)}
            tables = {(d, nu): self.used_bases[d].at(U[d, rows], nu) for d, nu in wanted}
            over_first_half = {
                orders: matrix @ row_products((tables[pair] for pair in enumerate(orders)), m)
                for orders in {orders[:middle] for orders in derivatives}
            }
            for k, orders in enumerate(derivatives):
                rest = row_products((tables[p] for p in enumerate(orders[middle:], middle)), m)
                result[k, rows] = np.einsum("ti,ti->i", over_first_half[orders[:middle]], rest)
        return result

    def design(self, U: Array, orders: Orders, factor: Array | float = 1.0) -> sparse.csr_array:
        """Return the (m, size) matrix of one derivative at (D, m) points, times `factor`."""
        rule, total = self._chain_rule(orders), np.zeros((self.size, U.shape[1]))
        for weight, (columns, values) in zip(
            rule.values(), self.blocks(U, list(rule)), strict=True
        ):
            total[columns] += weight * values
        return _as_rows(total * factor)

    def box_means(self, U: Array, widths: Array, orders: Orders) -> sparse.csr_array:
        """Return the (m, size) means of a derivative over boxes. There must be no ridges."""
        per_axis = zip(self.used_bases, U, widths, orders, strict=True)
        tables = [(b.axis.means(u - w / 2, u + w / 2, nu) @ b.shapes).T for b, u, w, nu in per_axis]
        factors = (table[modes] for table, modes in zip(tables, self.terms.T, strict=True))
        return _as_rows(reduce(np.multiply, factors))

    def integrals(self, box: Array) -> Array:
        """Return each term's integral over a (D, 2) box: exact, or for ridges by Sobol points."""
        D = len(box)
        per_axis = zip(self.used_bases, box, self.terms.T, strict=False)
        result = np.prod(
            [(b.axis.integral(*ends) @ b.shapes)[k] for b, ends, k in per_axis], axis=0
        )
        if np.any(oblique := self.terms[:, D:].any(axis=1)):
            U = box[:, :1] + np.diff(box) * qmc.Sobol(D, seed=0).random(_SOBOL_POINTS).T
            chunks = self.row_chunks(_SOBOL_POINTS)
            sums = sum(self.design(U[:, rows], (0,) * D).sum(axis=0) for rows in chunks)
            result = np.where(oblique, sums * np.prod(np.diff(box)) / _SOBOL_POINTS, result)
        return result

    def on_lattice(
        self, coef: Array, lines: Sequence[Array], orders: Orders | None = None
    ) -> Array:
        """Evaluate (size, ...) splines at all combinations of coordinates: (*lengths, ...)."""
        U = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1))
        values = self.evaluate(coef, U, [orders or (0,) * len(lines)])[0]
        return values.reshape(*map(len, lines), *coef.shape[1:])

    def slopes_and_curvatures(self, coefs: Array, U: Array, which: Index) -> tuple[Array, Array]:
        """Return the (m, D) gradient and (m, D, D) Hessian of spline ``which[i]`` at point i."""
        (E, _), present = self.directions.shape, (self.terms > 0) * 1.0
        unit, pairs = np.eye(E, dtype=int), np.argwhere(np.triu(present.T @ present))
        partials = list(map(tuple, [*unit.tolist(), *unit[pairs].sum(axis=1).tolist()]))
        table = np.empty((U.shape[1], len(partials)))
        for rows in self.row_chunks(U.shape[1]):
            own = coefs[:, which[rows]]
            for j, (columns, values) in enumerate(self.blocks(U[:, rows], partials)):
                table[rows, j] = np.einsum("ti,ti->i", values, own[columns])
        hessian = np.zeros((U.shape[1], E, E))
        hessian[:, *pairs.T] = hessian[:, *pairs.T[::-1]] = table[:, E:]
        return table[:, :E] @ self.directions, self.directions.T @ hessian @ self.directions

    def as_tensor(self, coef: Array) -> tuple[Space, Array]:
        """Return a full space and the spline in it. Ridges are interpolated."""
        full = Space(self.axes)
        lines = []
        for axis in self.axes:  # pivoting picks the best points at which to interpolate
            points = gauss_points(axis.nodes, axis.piece_degree + 1)[0]
            pivots = linalg.qr(axis.design(points).toarray().T, mode="r", pivoting=True)[1]
            lines.append(points[pivots[: axis.size]])
        inverses = [
            np.linalg.inv(a.design(u).toarray()) for a, u in zip(self.axes, lines, strict=True)
        ]
        return full, along_each(inverses, self.on_lattice(coef, lines)).ravel()


def _as_rows(values: Array) -> sparse.csr_array:
    """Turn the (size, m) values of all terms into a design matrix."""
    size, m = values.shape
    return rows_matrix(values.T, np.broadcast_to(np.arange(size), (m, size)), size)
