"""A band matrix as dense blocks of rows, so that BLAS can apply it to a large tensor."""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import sparse

from .._typing import Array, Index

_BLOCK_ROWS = 32
# The blocks are the faster while they hold at most this many times the band's entries. A sparse
# product is slower for each entry, and has to transpose the tensor too.
_ADVANTAGE = 40


@dataclass(frozen=True, eq=False)
class BandBlocks:
    """Each block of rows, cut down to the columns in which it has entries."""

    entries: Array  #: (rows, width)
    firsts: Index  #: (blocks,): the column at which each begins.

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "BandBlocks | None":
        """Cut up a matrix, or return None if it is no narrow band."""
        entries = sparse.coo_array(matrix)
        block, (m, n) = entries.row // _BLOCK_ROWS, matrix.shape
        firsts = np.full(-(-m // _BLOCK_ROWS), n - 1)
        np.minimum.at(firsts, block, entries.col.astype(firsts.dtype))
        width = int(np.max(entries.col - firsts[block], initial=0)) + 1
        if m * width > _ADVANTAGE * entries.nnz:
            return None
        firsts = np.minimum(firsts, n - width)
        places = entries.row.astype(np.intp) * width + entries.col - firsts[block]
        sums = np.asarray(np.bincount(places, entries.data, m * width), dtype=float)
        return cls(sums.reshape(m, width), firsts)

    def along(self, tensor: Array, axis: int) -> Array:
        """Multiply one dimension of a tensor."""
        before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
        source = tensor.reshape(prod(before), -1, prod(after))
        result = np.empty((len(source), len(self.entries), source.shape[2]))
        for k, first in enumerate(self.firsts):
            rows = slice(k * _BLOCK_ROWS, (k + 1) * _BLOCK_ROWS)
            part = source[:, first : first + self.entries.shape[1]]
            if prod(after) == 1:
                np.matmul(part[..., 0], self.entries[rows].T, out=result[:, rows, 0])
            else:
                np.matmul(self.entries[rows], part, out=result[:, rows])
        return result.reshape(*before, -1, *after)
