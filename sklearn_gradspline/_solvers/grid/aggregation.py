"""A two-level preconditioner by aggregation, for a weighted Laplacian A on a grid.

An *aggregate* is a set of pixels that strong links connect within one small block of the grid. A
cliff therefore parts a block in two. With P the indicator functions of the aggregates, the coarse
matrix Pᵀ A P is factorised, and a Jacobi step before and after each coarse solve removes the error
within the aggregates. Conjugate gradients then need about 25 iterations, whatever the size of
the grid and the range of the weights. Blocks of one pixel give the exact inverse.

See Y. Notay, "An aggregation-based algebraic multigrid method", ETNA 37 (2010).
"""

from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from ..._runtime.limits import fits_in_memory
from ..._typing import Array, Index, Mask

# A link is strong if its weight is at least this share of the diagonal at both of its ends. Under
# equal weights that share is 1/4 in a plane, and 1/6 in a volume. A heuristic.
_STRONG_SHARE = 0.05
# A Jacobi step divides by a row's absolute sum, and multiplies by this. Any factor below 2 keeps
# the preconditioner definite, and this one damps short waves best in a plane.
_JACOBI_FACTOR = 1.6
# This share of the diagonal is added to it. That makes the matrix definite, and keeps the mean of
# each connected component's solution at 0.
_RIDGE = 1e-10
# The approximate memory of a factorisation, in floats for each unknown of a plane.
_FACTOR_FLOATS = 250
# The most unknowns that are factorised. Those of a volume count once for each of its layers. A cost
# trade-off.
_MOST_FACTORED = 5e6


class Aggregation:
    """The preconditioner for the (pixels, pixels) `laplacian`, on blocks of `side` pixels a side.

    It leaves out the pixels that have neither a link nor a tie.
    """

    def __init__(self, laplacian: sparse.sparray, shape: tuple[int, ...], side: int) -> None:
        diagonal = laplacian.diagonal()
        #: The image that marks the m pixels that are kept.
        self.linked: Mask = diagonal.reshape(shape) > 0
        rows = np.flatnonzero(self.linked)
        kept = sparse.csr_array(laplacian)[rows][:, rows]
        #: The (m, m) matrix at those pixels, made definite.
        self.matrix = kept + sparse.diags_array(_RIDGE * diagonal[rows])
        n_blocks = [-(-count // side) for count in shape]  # rounded up
        blocks = np.ravel_multi_index([i // side for i in np.nonzero(self.linked)], n_blocks)
        self._count, self._labels = _aggregates(self.matrix, blocks)
        self._layers = prod(sorted(n_blocks)[:-2])

    @property
    def affordable(self) -> bool:
        """Whether there is time and memory to factorise the coarse matrix."""
        load = self._count * self._layers  # The factors of a volume fill in far more.
        return load <= _MOST_FACTORED and fits_in_memory(_FACTOR_FLOATS * load)

    @property
    def exact(self) -> bool:
        """Whether each pixel is an aggregate of its own, so that `solve_coarse` is the inverse."""
        return self._count == len(self._labels)

    def solve_coarse(self, residual: Array) -> Array:
        """Apply P (Pᵀ A P)⁻¹ Pᵀ to an (m,) residual."""
        sums = np.bincount(self._labels, residual, self._count)
        return self._factor.solve(sums).take(self._labels)

    def precondition(self, residual: Array) -> Array:
        """Apply the approximate inverse of `matrix` to an (m,) residual."""
        result = self._jacobi * residual
        result += self.solve_coarse(residual - self.matrix @ result)
        result += self._jacobi * (residual - self.matrix @ result)
        return result

    @cached_property
    def _jacobi(self) -> Array:
        """The (m,) factors by which a Jacobi step multiplies the residual."""
        return _JACOBI_FACTOR / (abs(self.matrix) @ np.ones(len(self._labels)))

    @cached_property
    def _factor(self) -> SuperLU:
        """The LU factors of Pᵀ A P."""
        m = len(self._labels)
        indicators = sparse.csr_array((np.ones(m), self._labels, np.arange(m + 1)))
        coarse = sparse.csc_array(indicators.T @ (self.matrix @ indicators))
        # Narrow panels suit so sparse a matrix, and take a third less time than the default.
        return splu(
            coarse,
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )


def _aggregates(matrix: sparse.csr_array, blocks: Index) -> tuple[int, Index]:
    """Return the number of aggregates and each pixel's aggregate, given each pixel's block."""
    links, limits = sparse.triu(matrix, 1, "coo"), _STRONG_SHARE * matrix.diagonal()
    first, second = links.row, links.col
    joins = -links.data >= np.maximum(limits[first], limits[second])
    joins &= blocks[first] == blocks[second]
    graph = sparse.coo_array((links.data[joins], (first[joins], second[joins])), matrix.shape)
    count, labels = csgraph.connected_components(graph, directed=False)
    return count, labels.astype(np.intp)
