"""Matrices with a few entries in each row, and their products with tensors.

Such a matrix is often passed as two (m, w) arrays, `values` and `columns`: row i has the entry
``values[i, k]`` in column ``columns[i, k]``.
"""

from collections.abc import Callable, Iterable
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._typing import Array, Index
from .band_blocks import BandBlocks

#: A dense array, a sparse one or `BandBlocks`, whichever is faster.
Matrix = Any

# The next three constants are cost trade-offs, which choose among equivalent products.
# Up to this many entries, zeros included, a dense matrix is faster to build and to apply.
_MOST_DENSE_ENTRIES = 2**15
# For each entry, a dense product is about this many times faster than a sparse one.
_BLAS_ADVANTAGE = 12
# For a tensor with at least this many entries, a single product is worth building `BandBlocks`.
_FEWEST_ENTRIES_FOR_BLOCKS = 2**16


def sums_by_place(places: Index, values: Array, count: int = 0) -> Array:
    """Return the sum of the values at each index in `places`, as at least `count` floats."""
    return np.asarray(np.bincount(places.ravel(), values.ravel(), count), dtype=float)


def rows_matrix(values: Array, columns: Index, n_columns: int) -> sparse.csr_array:
    """Make a sparse matrix from (m, w) values and columns. Repeated columns add up."""
    m, w = values.shape
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), np.arange(0, m * w + 1, w)), shape=(m, n_columns)
    )


def dense_rows(values: Array, columns: Index, n_columns: int) -> Array:
    """Make the dense form of `rows_matrix`."""
    places = columns + n_columns * np.arange(len(values))[:, None]
    sums = sums_by_place(places, values, len(values) * n_columns)
    return sums.reshape(len(values), n_columns)


def dense_or_sparse_rows(values: Array, columns: Index, n_columns: int) -> Matrix:
    """Return the matrix of `rows_matrix`, as a dense array if it is small."""
    small = len(values) * n_columns <= _MOST_DENSE_ENTRIES
    return (dense_rows if small else rows_matrix)(values, columns, n_columns)


def as_dense(matrix: Matrix) -> Array:
    """Return a dense or sparse matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray(order="C")


def solver_for(matrix: Matrix) -> Callable[[Array], Array]:
    """Return the function that solves a dense or sparse system for dense right-hand sides."""
    if isinstance(matrix, np.ndarray):
        return partial(np.linalg.solve, matrix)
    return splu(sparse.csc_array(matrix)).solve


def padded_rows(matrix: Any) -> tuple[Array, Index]:
    """Return the (m, w) values and columns of a CSR matrix, with short rows padded by zeros."""
    slot = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max(initial=0))
    real = slot < matrix.indptr[1:, None]
    slot = np.where(real, slot, 0)
    return matrix.data[slot] * real, matrix.indices[slot]


def stacked_rows(blocks: Iterable[tuple[Array, Index]]) -> tuple[Array, Index]:
    """Stack the (values, columns) of several matrices vertically, padding short rows by zeros."""
    blocks = list(blocks)
    shape = sum(len(block) for block, _ in blocks), max(block.shape[1] for block, _ in blocks)
    values, columns, start = np.zeros(shape), np.empty(shape, dtype=np.intp), 0
    for block, places in blocks:
        rows, width = slice(start, start + len(block)), block.shape[1]
        columns[rows] = places[:, :1]
        values[rows, :width], columns[rows, :width] = block, places
        start = rows.stop
    return values, columns


def for_repeated_use(matrix: sparse.sparray) -> Matrix:
    """Return a sparse matrix in the form that is fastest for repeated use on large tensors."""
    return BandBlocks.of(matrix) or matrix


def along(matrix: Matrix, tensor: Array, axis: int) -> Array:
    """Return the tensor with dimension `axis` multiplied by a dense or sparse matrix."""
    if isinstance(matrix, BandBlocks):
        return matrix.along(tensor, axis)
    if not isinstance(matrix, np.ndarray):
        if (
            tensor.size >= _FEWEST_ENTRIES_FOR_BLOCKS
            and (blocks := BandBlocks.of(matrix)) is not None
        ):
            return blocks.along(tensor, axis)
        # Keep the matrix sparse if it is mostly zeros, or if its dense form would outsize the
        # tensor.
        if prod(matrix.shape) > min(_BLAS_ADVANTAGE * matrix.nnz, tensor.size):
            moved = tensor.swapaxes(0, axis)
            product = matrix @ moved.reshape(len(moved), -1)
            return product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
        matrix = matrix.toarray()
    if tensor.ndim <= 2:
        return tensor @ matrix.T if axis else matrix @ tensor
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    if prod(after) == 1:
        return (tensor.reshape(prod(before), -1) @ matrix.T).reshape(*before, -1, *after)
    return (matrix @ tensor.reshape(prod(before), -1, prod(after))).reshape(*before, -1, *after)


def along_each(matrices: Iterable[Matrix], tensor: Array) -> Array:
    """Multiply the leading dimensions of a tensor by one matrix each. None skips a dimension."""
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            tensor = along(matrix, tensor, axis)
    return tensor


def pointwise_matrix(blocks: Array) -> sparse.sparray:
    """Return the (r · n, s · n) matrix that applies one (r, s) block at each of n points.

    `blocks` has shape (n, r, s), and the matrix acts on flattened (s, n) arrays.
    """
    return sparse.block_array(
        [list(map(sparse.diags_array, row)) for row in blocks.transpose(1, 2, 0)]
    )
