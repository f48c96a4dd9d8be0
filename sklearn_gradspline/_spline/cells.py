"""Passes over many points, cell by cell, as batches of small matrix products.

A piecewise polynomial on a grid is held as a tensor with one dimension per axis, running over
(cell, i): the coefficient of t^i (1 - t)^(degree - i), where t is the position in the cell.
These Bernstein polynomials are positive, so sums over points lose no digits.
`evaluate` and `moments` are each other's transpose.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
from scipy import sparse

from .._typing import Array, Index, Mask

_SORT_CHUNK = 2**16  # points sorted at once
_BATCH_FLOATS = 2**17  # working set of one batch: it should stay in the cache
_LARGEST_TILE = 256


def bernstein(t: Array, degree: int) -> Array:
    """Return t^i (1 - t)^(degree - i) for i = 0 .. degree, along a new first dimension."""
    out = np.empty((degree + 1, *t.shape))
    if degree < 2:
        out[:] = [1.0 - t, t] if degree else 1.0
        return out
    out[1] = t
    for i in range(1, degree):
        np.multiply(out[i], t, out=out[i + 1])
    s = 1.0 - t
    power = s
    for i in range(degree - 1, 0, -1):
        out[i] *= power
        power = np.multiply(power, s, out=out[0])
    return out


def moments(
    grids: Sequence[Array], U: Array, sets: Sequence[tuple[Sequence[int], Sequence[Array]]]
) -> list[Array]:
    """For each (n,) column, sum column × polynomial over the (D, n) points in each cell.

    Each of the `sets` holds the degrees along each axis, and the columns that are summed with them.
    """
    shape, D = [len(grid) - 1 for grid in grids], len(grids)
    powers = [[degree + 1 for degree in degrees] for degrees, _ in sets]
    counts = [len(columns) for _, columns in sets]
    sums = [np.zeros((prod(shape), k * prod(own))) for k, own in zip(counts, powers, strict=True)]
    for cell, point, real, places in _tiles(grids, np.max(powers, axis=0).tolist(), U, max(counts)):
        # A cell may have several tiles, which follow each other.
        bounds = np.concatenate([[0], np.flatnonzero(cell[1:] != cell[:-1]) + 1, [len(cell)]])
        merge = sparse.csr_array((np.ones(len(cell)), np.arange(len(cell)), bounds))
        for total, (degrees, columns) in zip(sums, sets, strict=True):
            bases = list(map(bernstein, places, degrees))
            weights = np.array([_gather(column, point) for column in columns])
            weights *= real
            left, right = _outer([weights, *bases[: D // 2]]), _outer(bases[D // 2 :])
            products = (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).reshape(len(cell), -1)
            total[cell[bounds[:-1]]] += merge @ products
    interleave = [D, *(i for d in range(D) for i in (d, D + 1 + d))]
    return [
        tensor.reshape(np.multiply(shape, own))
        for total, count, own in zip(sums, counts, powers, strict=True)
        for tensor in total.reshape(*shape, count, *own).transpose(interleave)
    ]


def evaluate(grids: Sequence[Array], U: Array, fields: Sequence[Array]) -> Array:
    """Evaluate piecewise polynomials of one shape at (D, n) points, giving (fields, n)."""
    D = len(grids)
    shape = [len(grid) - 1 for grid in grids]
    powers = [size // cells for size, cells in zip(fields[0].shape, shape, strict=True)]
    split = [size for pair in zip(shape, powers, strict=True) for size in pair]
    cells_first = [*range(0, 2 * D, 2), *range(1, 2 * D, 2)]
    table = np.stack([field.reshape(split).transpose(cells_first) for field in fields], axis=D)
    table = table.reshape(prod(shape), -1, prod(powers[D // 2 :]))
    out = np.empty((len(fields), U.shape[1]))
    for cell, point, _, places in _tiles(grids, powers, U, len(fields)):
        bases = [bernstein(t, count - 1) for t, count in zip(places, powers, strict=True)]
        partial = table[cell] @ _outer(bases[D // 2 :]).transpose(1, 0, 2)
        partial = partial.reshape(len(cell), len(fields), -1, point.shape[1])
        left = _outer(bases[: D // 2] or [np.ones((1, *point.shape))])
        for row, values in zip(out, np.einsum("tfps,pts->fts", partial, left), strict=True):
            row[point] = values
    return out


def _gather(column: Array, points: Index) -> Array:
    """Return ``column[points]``. `take` is faster, but would first copy a column that has gaps."""
    return column.take(points) if column.flags.c_contiguous else column[points]


def _outer(factors: Sequence[Array]) -> Array:
    """Take the outer product over the first dimension of each factor."""
    result = factors[0]
    for factor in factors[1:]:
        result = (result[:, None] * factor).reshape(-1, *factor.shape[1:])
    return result


def _locate(grid: Array, u: Array) -> Index:
    """Find the cell of each u. The end cells reach outwards without limit."""
    cells = len(grid) - 1
    width = (grid[-1] - grid[0]) / cells
    if np.abs(grid[1:] - grid[:-1] - width).max() < 1e-12 * width:
        return np.clip((u - grid[0]) / width, 0, cells - 1).astype(np.intp)
    return np.searchsorted(grid[1:-1], u, "right")


def _tiles(
    grids: Sequence[Array], powers: Sequence[int], U: Array, n_columns: int
) -> Iterator[tuple[Index, Index, Mask, list[Array]]]:
    """Sort the points into equal tiles that lie in one cell each, and yield batches of tiles.

    A batch is the cell of each tile (T,), its points (T, S), which of them are not padding
    (T, S), and for each axis their positions in the cell (T, S). The size of a batch allows for
    so many `powers` of each position.
    """
    shape = [len(grid) - 1 for grid in grids]
    half, n_cells = len(grids) // 2, prod(shape)
    left, right = n_columns * prod(powers[:half]), prod(powers[half:])
    chunk = max(_SORT_CHUNK, 16 * n_cells)
    for begin in range(0, U.shape[1], chunk):
        flat: Index = np.zeros((), dtype=np.intp)
        for grid, u, cells in zip(grids, U[:, begin : begin + chunk], shape, strict=True):
            flat = flat * cells + _locate(grid, u)
        keys = flat.astype(np.min_scalar_type(n_cells))  # small keys get a radix sort
        order = begin + np.argsort(keys, kind="stable")
        counts = np.bincount(flat, minlength=n_cells)
        mean = len(order) / np.count_nonzero(counts)
        size = int(min(np.ceil(mean + 2 * np.sqrt(mean)), _LARGEST_TILE))
        per_cell = -(-counts // size)
        cell = np.repeat(np.arange(n_cells), per_cell)
        end = np.cumsum(counts)[cell]
        rank = np.arange(len(cell)) - (np.cumsum(per_cell) - per_cell)[cell]
        start = end - counts[cell] + size * rank
        position = np.unravel_index(cell, shape)
        step = max(1, _BATCH_FLOATS // (size * (left + right) + left * right))
        for batch in (slice(i, i + step) for i in range(0, len(cell), step)):
            slot = start[batch, None] + np.arange(size)
            point = order.take(np.minimum(slot, end[batch, None] - 1))
            places: list[Array] = []
            for grid, u, at in zip(grids, U, position, strict=True):
                lower, upper = grid[at[batch], None], grid[at[batch] + 1, None]
                places.append((_gather(u, point) - lower) * (1 / (upper - lower)))
            yield cell[batch], point, slot < end[batch, None], places
