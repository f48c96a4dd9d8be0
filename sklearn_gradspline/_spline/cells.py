"""Evaluate piecewise polynomials at many points, and sum polynomial moments over them.

A *grid* is the breakpoints along one axis, and a *cell* is a box between neighbouring breakpoints.
A piecewise polynomial is stored as a tensor with one dimension per axis, which runs over (cell, i).
The entry is the coefficient of t^i (1 - t)^(degree - i), where t goes from 0 to 1 across the cell.
These unnormalised Bernstein polynomials are positive, so sums over points lose no digits.

The points are sorted into *tiles*, which are groups of one size that each lie in one cell. The work
is then a batch of small matrix products, one for each tile, and needs no design matrix. `evaluate`
and `moments` are each other's transpose.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
from scipy import sparse

from .._typing import Array, Index, Mask

# Points are sorted into cells in chunks of at least this many. A trade-off of memory for time.
_SORT_CHUNK = 2**16
# With many cells a chunk grows to this many points per cell, so that tiles are not nearly empty. A
# heuristic.
_CHUNK_POINTS_PER_CELL = 16
# One batch of tiles works on about this many floats (1 MiB), so that it stays in the CPU's cache.
_BATCH_FLOATS = 2**17
# A tile holds at most this many points, and a fuller cell gets several tiles. A cost trade-off.
_MOST_TILE_POINTS = 256
# A grid is evenly spaced if its cells' widths are within this share of their mean. This is an
# allowance for rounding.
_EVEN_TOLERANCE = 1e-12
# From this many points for each of its equal buckets on, a table finds their cells faster than a
# binary search. A cost trade-off.
_POINTS_PER_BUCKET = 16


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
    """Return the sums of column × Bernstein polynomial over the (D, n) points in each cell.

    Each of the `sets` is a pair: the degree along each axis, and some (n,) columns of weights. The
    result has one tensor for each column of each set, in order, with cells · (degree + 1) entries
    along each axis.
    """
    shape, D = [len(grid) - 1 for grid in grids], len(grids)
    powers = [[degree + 1 for degree in degrees] for degrees, _ in sets]
    counts = [len(columns) for _, columns in sets]
    sums = [np.zeros((prod(shape), k * prod(own))) for k, own in zip(counts, powers, strict=True)]
    for cell, point, is_point, positions in _tiles(
        grids, np.max(powers, axis=0).tolist(), U, max(counts)
    ):
        # The tiles of one cell are consecutive. If any cell has several, `merge` adds them up.
        bounds = np.concatenate([[0], np.flatnonzero(cell[1:] != cell[:-1]) + 1, [len(cell)]])
        merge = None
        if len(bounds) <= len(cell):
            merge = sparse.csr_array((np.ones(len(cell)), np.arange(len(cell)), bounds))
        for total, (degrees, columns) in zip(sums, sets, strict=True):
            bases = list(map(bernstein, positions, degrees))
            weights = np.array([_gather(column, point) for column in columns])
            weights *= is_point
            # With the axes split in two halves, the sum over a tile's points is a matrix product.
            left, right = _outer([weights, *bases[: D // 2]]), _outer(bases[D // 2 :])
            products = (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).reshape(len(cell), -1)
            total[cell[bounds[:-1]]] += products if merge is None else merge @ products
    # Reorder from (*cells, column, *powers) to (column, cell 0, power 0, cell 1, power 1, ...).
    interleave = [D, *(i for d in range(D) for i in (d, D + 1 + d))]
    return [
        tensor.reshape(np.multiply(shape, own))
        for total, count, own in zip(sums, counts, powers, strict=True)
        for tensor in total.reshape(*shape, count, *own).transpose(interleave)
    ]


def evaluate(grids: Sequence[Array], U: Array, fields: Sequence[Array]) -> Array:
    """Return the (len(fields), n) values of piecewise polynomials at (D, n) points.

    The `fields` are tensors of Bernstein coefficients, all of one shape.
    """
    D = len(grids)
    shape = [len(grid) - 1 for grid in grids]
    powers = [size // cells for size, cells in zip(fields[0].shape, shape, strict=True)]
    split = [size for pair in zip(shape, powers, strict=True) for size in pair]
    cells_first = [*range(0, 2 * D, 2), *range(1, 2 * D, 2)]
    table = np.stack([field.reshape(split).transpose(cells_first) for field in fields], axis=D)
    # Each cell gets a matrix. Its rows run over the fields and the powers on the first half of the
    # axes, and its columns over the powers on the second half.
    table = table.reshape(prod(shape), -1, prod(powers[D // 2 :]))
    out = np.empty((len(fields), U.shape[1]))
    for cell, point, _, positions in _tiles(grids, powers, U, len(fields)):
        bases = [bernstein(t, count - 1) for t, count in zip(positions, powers, strict=True)]
        partial = table[cell] @ _outer(bases[D // 2 :]).transpose(1, 0, 2)
        partial = partial.reshape(len(cell), len(fields), -1, point.shape[1])
        left = _outer(bases[: D // 2] or [np.ones((1, *point.shape))])
        for row, values in zip(out, np.einsum("tfps,pts->fts", partial, left), strict=True):
            row[point] = values
    return out


def _gather(column: Array, points: Index) -> Array:
    """Return ``column[points]``. `take` is faster, but would copy a non-contiguous column."""
    return column.take(points) if column.flags.c_contiguous else column[points]


def _outer(factors: Sequence[Array]) -> Array:
    """Return the flattened outer product over the first dimension of each factor."""
    result = factors[0]
    for factor in factors[1:]:
        result = (result[:, None] * factor).reshape(-1, *factor.shape[1:])
    return result


def _locate(grid: Array, u: Array) -> Index:
    """Return the cell of each u. A point beyond the grid belongs to the nearest end cell."""
    cells = len(grid) - 1
    span, widths, inner = grid[-1] - grid[0], grid[1:] - grid[:-1], grid[1:-1]

    def among_equal(count: int) -> Index:
        return np.clip((u - grid[0]) / (span / count), 0, count - 1).astype(np.intp)

    if np.abs(widths - span / cells).max() < _EVEN_TOLERANCE * span / cells:
        return among_equal(cells)
    if len(u) * widths.min() < _POINTS_PER_BUCKET * span:
        return np.searchsorted(inner, u, "right")
    # A bucket is narrower than any cell, so a point lies in its bucket's first cell or in the next.
    buckets = int(span / widths.min()) + 2
    starts = np.linspace(grid[0], grid[-1], buckets, endpoint=False)
    cell = np.searchsorted(inner, starts, "right").take(among_equal(buckets))
    cell += u >= np.append(inner, np.inf).take(cell)
    return cell


def _tiles(
    grids: Sequence[Array], powers: Sequence[int], U: Array, n_columns: int
) -> Iterator[tuple[Index, Index, Mask, list[Array]]]:
    """Sort (D, n) points into tiles of S points in one cell, and yield batches of T tiles.

    A batch holds:

    - the flat index of each tile's cell, (T,);
    - the indices of its points, (T, S), where the last point is repeated to fill the tile;
    - a mask that is False for those repeats, (T, S);
    - for each axis, the points' positions t in the cell, (T, S).

    `powers`, the number of polynomials along each axis, and `n_columns` only set the size of a
    batch.
    """
    shape = [len(grid) - 1 for grid in grids]
    half, n_cells = len(grids) // 2, prod(shape)
    left, right = n_columns * prod(powers[:half]), prod(powers[half:])
    chunk = max(_SORT_CHUNK, _CHUNK_POINTS_PER_CELL * n_cells)
    for begin in range(0, U.shape[1], chunk):
        flat: Index = np.zeros((), dtype=np.intp)
        for grid, u, cells in zip(grids, U[:, begin : begin + chunk], shape, strict=True):
            flat = flat * cells + _locate(grid, u)
        # NumPy uses a radix sort for small integer types.
        keys = flat.astype(np.min_scalar_type(n_cells))
        order = begin + np.argsort(keys, kind="stable")
        counts = np.bincount(flat, minlength=n_cells)
        mean = len(order) / np.count_nonzero(counts)
        # The mean count plus two Poisson standard deviations lets most cells fit in one tile.
        size = int(min(np.ceil(mean + 2 * np.sqrt(mean)), _MOST_TILE_POINTS))
        tiles_per_cell = -(-counts // size)  # rounded up
        # For each tile: its cell, where that cell's points end in `order`, its rank among the
        # cell's tiles, and where its own points start in `order`.
        cell = np.repeat(np.arange(n_cells), tiles_per_cell)
        end = np.cumsum(counts)[cell]
        rank = np.arange(len(cell)) - (np.cumsum(tiles_per_cell) - tiles_per_cell)[cell]
        start = end - counts[cell] + size * rank
        cell_by_axis = np.unravel_index(cell, shape)
        step = max(1, _BATCH_FLOATS // (size * (left + right) + left * right))
        for batch in (slice(i, i + step) for i in range(0, len(cell), step)):
            slot = start[batch, None] + np.arange(size)
            point = order.take(np.minimum(slot, end[batch, None] - 1))
            positions: list[Array] = []
            for grid, u, at in zip(grids, U, cell_by_axis, strict=True):
                lower, upper = grid[at[batch], None], grid[at[batch] + 1, None]
                positions.append((_gather(u, point) - lower) * (1 / (upper - lower)))
            yield cell[batch], point, slot < end[batch, None], positions
