"""Products of modes and their partial derivatives, from a table of the modes at some points.

The table has one row for each mode of each basis, then the same again for each order of derivative.
A term names one mode of each basis, and mode 0 is the constant 1.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._typing import Array, Index, Orders

#: The numbers of some terms, and their (terms, m) values.
Block = tuple[Index, Array]

# BLAS does about this many multiplications in the time that it takes to gather one factor.
_BLAS_ADVANTAGE = 25


class Products:
    """Some terms, (terms, bases), whose modes begin at these `starts` in the table."""

    def __init__(self, terms: Index, starts: Index) -> None:
        self._terms, self._starts = terms, starts
        self._recipes: dict[Orders, tuple[Index, list[Index]]] = {}

    def block(self, table: Array, orders: Orders) -> Block:
        """Return the terms that survive one partial derivative, and their values."""
        if orders not in self._recipes:
            self._recipes[orders] = self._recipe(np.array(orders))
        columns, (first, *others) = self._recipes[orders]
        values = table[first]
        for rows in others:
            values[: len(rows)] *= table[rows]
        return columns, values

    def _recipe(self, orders: Index) -> tuple[Index, list[Index]]:
        """Return the terms that survive a derivative, longest first, and their factors' rows."""
        columns = np.flatnonzero(np.all(self._terms[:, orders > 0] > 0, axis=1))
        lengths = np.count_nonzero(self._terms[columns], axis=1)
        columns = columns[np.argsort(-lengths, kind="stable")]
        terms = self._terms[columns]
        rows = terms + self._starts[:-1] + orders * self._starts[-1]
        rows = np.take_along_axis(rows, np.argsort(terms == 0, axis=1, kind="stable"), axis=1)
        counts = [len(terms), *(np.sum(lengths > q) for q in range(1, lengths.max(initial=0)))]
        return columns, [rows[:count, q] for q, count in enumerate(counts)]

    def sums(self, table: Array, coef: Array, partials: Sequence[Orders]) -> Array:
        """Return the (partials, m, ...) partial derivatives of (terms, ...) sums of the terms."""
        blocks = (self.block(table, orders) for orders in partials)
        return np.array([values.T @ coef[which] for which, values in blocks])

    @property
    def work(self) -> float:
        """The number of factors that the gradient takes at one point."""
        return float(np.sum(np.count_nonzero(self._terms, axis=1) ** 2))


class Bilinear:
    """One sum of terms, as a matrix between the distinct products on two sets of bases.

    Where many terms share their parts, as on few axes or along ridges, that is far less work.
    """

    def __init__(self, terms: Index, starts: Index, split: int) -> None:
        self._split, on_left = split, np.arange(terms.shape[1]) < split
        left, self._rows = np.unique(terms * on_left, axis=0, return_inverse=True)
        right, self._columns = np.unique(terms * ~on_left, axis=0, return_inverse=True)
        self._shape = len(left), len(right)
        self._left, self._right = Products(left, starts), Products(right, starts)

    @cached_property
    def work(self) -> float:
        """The same measure as `Products.work`."""
        return self._left.work + self._right.work + 2 * np.prod(self._shape) / _BLAS_ADVANTAGE

    def matrix(self, coef: Array) -> Array:
        """Arrange the (terms,) coefficients."""
        matrix = np.zeros(self._shape)
        np.add.at(matrix, (self._rows.ravel(), self._columns.ravel()), coef)
        return matrix

    def sums(self, table: Array, matrix: Array, partials: Sequence[Orders]) -> Array:
        """Return the (partials, m) partial derivatives of the sum that has this `matrix`."""
        split, result = self._split, np.empty((len(partials), table.shape[1]))
        contracted: dict[tuple[bool, Orders], Array] = {}
        for k, orders in enumerate(partials):
            of_left = orders[:split] + (0,) * (len(orders) - split)
            of_right = (0,) * split + orders[split:]
            # Sum first over the side that is not differentiated, which other partials share.
            sides = [(self._left, of_left), (self._right, of_right)]
            if flipped := any(of_left):
                sides.reverse()
            (first, of_first), (second, of_second) = sides
            if (flipped, of_first) not in contracted:
                which, values = first.block(table, of_first)
                contracted[flipped, of_first] = (matrix if flipped else matrix.T)[:, which] @ values
            which, values = second.block(table, of_second)
            result[k] = np.einsum("ti,ti->i", contracted[flipped, of_first][which], values)
        return result
