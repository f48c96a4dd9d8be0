"""A design matrix without its zeros, for a fit in the space of the observations.

The slope along an axis depends only on the terms that involve that axis. So the rows of the design
are split into *slabs*, about one for each axis, and a product of two slabs needs only the terms
that they share. On seven axes that is a quarter of the terms, and on more it is still less.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import ceil

import numpy as np
from sklearn.utils import gen_batches

from ..._typing import Array, Index

# A slab has at least this many rows, so that the overhead of each product stays small. A cost
# trade-off.
_FEWEST_ROWS = 64


@dataclass(frozen=True, eq=False)
class _Pair:
    """Two slabs, of which the first does not come after the second."""

    first: slice
    second: slice
    terms: Index  #: The terms on which both depend.


class Slabs:
    """A (rows, terms) design A, whose rows are for all `n_points` along one axis, then the next.

    Rows in any other order give the same results, only more slowly.
    """

    def __init__(self, design: Array, n_points: int) -> None:
        height = n_points * ceil(_FEWEST_ROWS / n_points)
        self.transposed = np.ascontiguousarray(design.T)  #: Aᵀ, in which a term's entries adjoin.
        slabs = [(rows, design[rows].any(axis=0)) for rows in gen_batches(len(design), height)]
        self._pairs = [
            _Pair(first, second, np.flatnonzero(in_first & in_second))
            for (first, in_first), (second, in_second) in combinations_with_replacement(slabs, 2)
        ]

    def _blocks(self, pair: _Pair) -> tuple[Array, Array]:
        """Return copies of both slabs, transposed, with only the terms that they share."""
        return self.transposed[pair.terms, pair.first], self.transposed[pair.terms, pair.second]

    def covariance(self, variances: Array) -> Array:
        """Return a matrix whose lower triangle is that of A diag(variances) Aᵀ."""
        result = np.zeros((self.transposed.shape[1],) * 2)
        for pair in self._pairs:
            first, second = self._blocks(pair)
            first *= variances[pair.terms, None]
            result[pair.second, pair.first] = second.T @ first
        return result

    def quadratic_forms(self, matrix: Array) -> Array:
        """Return the (terms,) diagonal of Aᵀ M A, for a symmetric M."""
        result = np.zeros(len(self.transposed))
        for pair in self._pairs:
            first, second = self._blocks(pair)
            forms = np.einsum("ti,ti->t", second @ matrix[pair.second, pair.first], first)
            result[pair.terms] += forms if pair.first == pair.second else 2 * forms
        return result
