"""An order of the coefficients that makes the normal equations banded, and the cost of a fit.

An axis's *reach* is the largest difference of index between two of its basis functions that the
equations couple, and its *pairs* are the (i, j) within that reach. A *stencil* stores a symmetric
matrix on the coefficients as a tensor with one dimension per axis, which runs over that axis's
pairs. This module maps stencils to LAPACK's band storage, for the Cholesky factorisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from .._runtime.limits import require_memory
from .._typing import Index
from .axis import Axis
from .kind import AxisKind

# A factorisation of fewer floating-point operations than this is faster on one BLAS thread than on
# two. A cost trade-off.
_SMALL_WORK = 2e9
# The cache is emptied before its layouts exceed this many stencil entries in all, which take 3 MB.
# A trade-off of memory for time.
_CACHE_CAPACITY = 3 * 2**17
# A layout with more entries than this is not cached, since it would displace many small ones.
_MOST_CACHED_ENTRIES = 2**17
_cache: dict[object, "BandLayout"] = {}


@dataclass(frozen=True)
class Cost:
    """The size of a fit, known before anything is allocated."""

    counts: tuple[int, ...]  #: The number of nodes along each axis.
    size: int  #: The number of coefficients.
    strides: tuple[int, ...]  #: The step in the band order for one step along each axis.
    bandwidth: int  #: The number of diagonals below the main one.
    floats: int  #: An estimate of the fit's peak memory, in floats.

    @classmethod
    def of(
        cls, counts: Sequence[int], kinds: Sequence[AxisKind], overlaps: Sequence[int] | None = None
    ) -> "Cost":
        """Return the cost of a space with these node counts and kinds of axis.

        `overlaps` holds the reach of each axis. If it is None, the nodes are taken to be even.
        """
        sizes, reaches, pairs, moments = [], [], 1, 1
        for d, (count, kind) in enumerate(zip(map(int, counts), kinds, strict=True)):
            size = kind.size(count)
            reach = kind.reach(count) if overlaps is None else overlaps[d]
            sizes.append(size)
            # `_positions` interleaves the two halves of a periodic axis, which doubles its reach.
            reaches.append(min(reach * (2 if kind.periodic else 1), size - 1))
            pairs *= size * min(2 * reach + 1, size)
            moments *= (count - 1) * (2 * kind.piece_degree(count) + 1)
        # The band is narrowest when the axis with the most functions per reach varies slowest.
        strides, stride = [0] * len(sizes), 1
        for d in sorted(range(len(sizes)), key=lambda d: sizes[d] / max(reaches[d], 1)):
            strides[d], stride = stride, stride * sizes[d]
        bandwidth = sum(s * reach for s, reach in zip(strides, reaches, strict=True))
        # Allow for 3 band matrices, 8 stencils, and 4 tensors per axis of the cells' polynomial
        # moments.
        floats = 3 * prod(sizes) * (bandwidth + 1) + 8 * pairs + 4 * len(sizes) * moments
        return cls(tuple(map(int, counts)), prod(sizes), tuple(strides), bandwidth, floats)

    @classmethod
    def like(cls, axes: Sequence[Axis], counts: Sequence[int] | None = None) -> "Cost":
        """Return the cost of these axes, or of axes of their kinds with other node counts."""
        kinds = [axis.kind for axis in axes]
        if counts is not None:
            return cls.of(counts, kinds)
        return cls.of([len(axis.nodes) for axis in axes], kinds, [axis.reach for axis in axes])

    @property
    def work(self) -> int:
        """The number of floating-point operations in one banded Cholesky factorisation."""
        return self.bandwidth**2 * (self.size - 2 * self.bandwidth // 3)

    @property
    def small(self) -> bool:
        """Whether the factorisation is too small to gain from a second BLAS thread."""
        return self.work < _SMALL_WORK

    def require(self) -> None:
        """Raise an error if the fit would exceed the memory limit."""
        require_memory(
            self.floats,
            f"A fit with n_nodes={list(self.counts)} ({self.size:.3g} coefficients)",
            "Use fewer nodes or fewer axes",
        )


class BandLayout:
    """The map from coefficients and stencils to LAPACK's lower band storage."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.cost = cost = Cost.like(axes)
        cost.require()
        offsets = [s * _positions(axis) for s, axis in zip(cost.strides, axes, strict=True)]
        #: The place of each coefficient in the band order.
        self.position: Index = reduce(np.add.outer, offsets).ravel()
        row = [offset[axis.pairs[0]] for offset, axis in zip(offsets, axes, strict=True)]
        column = [offset[axis.pairs[1]] for offset, axis in zip(offsets, axes, strict=True)]
        # Entry (r, c) of the matrix is stored at (bandwidth + 1) · min(r, c) + |r - c|. The arrays
        # are large, so that is computed in place from c and r - c.
        below_diagonal = reduce(np.add.outer, map(np.subtract, row, column))
        entries = reduce(np.add.outer, [(cost.bandwidth + 1) * part for part in column])
        entries += np.maximum(below_diagonal, 0)
        np.minimum(below_diagonal, 0, out=below_diagonal)
        below_diagonal *= cost.bandwidth
        entries += below_diagonal
        #: The place of each stencil entry in a flat (size, bandwidth + 1) array.
        self.entries: Index = entries


def band_layout(axes: Sequence[Axis]) -> BandLayout:
    """Return the layout of a space, cached by sizes since the nodes' positions do not matter."""
    key = tuple((len(axis.nodes), axis.size, axis.reach, axis.kind) for axis in axes)
    if (layout := _cache.get(key)) is not None:
        layout.cost.require()
        return layout
    layout = BandLayout(axes)
    if layout.entries.size <= _MOST_CACHED_ENTRIES:
        # The sum runs over a copy, since another thread may change the cache meanwhile.
        layouts = [layout, *_cache.values()]
        if sum(each.entries.size for each in layouts) > _CACHE_CAPACITY:
            _cache.clear()
        _cache[key] = layout
    return layout


def _positions(axis: Axis) -> Index:
    """Return the position of each of an axis's n functions in the band order.

    A periodic axis is ordered 0, n - 1, 1, n - 2, ..., so that functions which are neighbours
    across the boundary stay close.
    """
    i = np.arange(axis.size)
    return np.minimum(2 * i, 2 * (axis.size - i) - 1) if axis.kind.periodic else i
