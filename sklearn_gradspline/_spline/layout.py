"""An order of the coefficients that makes matrices banded, and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from .._runtime.limits import require_memory
from .._typing import Index
from .axis import Axis
from .kind import AxisKind

_SMALL_WORK = 2e9  # in one factorisation: below it, a second BLAS thread costs more than it gains
# This many layouts are remembered, if their stencils have at most so many entries.
_REMEMBERED, _MOST_REMEMBERED_ENTRIES = 16, 2**17
_recent: dict[object, "BandLayout"] = {}


@dataclass(frozen=True)
class Cost:
    """The size of a fit, known before anything is allocated."""

    counts: tuple[int, ...]  #: Nodes per axis.
    size: int  #: Coefficients.
    strides: tuple[int, ...]  #: Of each axis in the band order.
    bandwidth: int
    floats: int  #: Numbers held at the peak of the fit.

    @classmethod
    def of(
        cls, counts: Sequence[int], kinds: Sequence[AxisKind], overlaps: Sequence[int] | None = None
    ) -> "Cost":
        """Work out the cost of a space from its description, and the axes' reaches if known."""
        sizes, reaches, pairs, moments = [], [], 1, 1
        for d, (count, kind) in enumerate(zip(map(int, counts), kinds, strict=True)):
            size = kind.size(count)
            reach = kind.reach(count) if overlaps is None else overlaps[d]
            sizes.append(size)
            reaches.append(min(reach * (2 if kind.periodic else 1), size - 1))
            pairs *= size * min(2 * reach + 1, size)
            moments *= (count - 1) * (2 * kind.piece_degree(count) + 1)
        # The band is narrowest when the axis with the most functions per reach varies slowest.
        strides, stride = [0] * len(sizes), 1
        for d in sorted(range(len(sizes)), key=lambda d: sizes[d] / max(reaches[d], 1)):
            strides[d], stride = stride, stride * sizes[d]
        bandwidth = sum(s * reach for s, reach in zip(strides, reaches, strict=True))
        floats = 3 * prod(sizes) * (bandwidth + 1) + 8 * pairs + 4 * len(sizes) * moments
        return cls(tuple(map(int, counts)), prod(sizes), tuple(strides), bandwidth, floats)

    @classmethod
    def like(cls, axes: Sequence[Axis], counts: Sequence[int] | None = None) -> "Cost":
        """Work out the cost of these axes, or of such axes with other node counts."""
        kinds = [axis.kind for axis in axes]
        if counts is not None:
            return cls.of(counts, kinds)
        return cls.of([len(axis.nodes) for axis in axes], kinds, [axis.reach for axis in axes])

    @property
    def work(self) -> int:
        """Floating-point operations in one factorisation."""
        return self.bandwidth**2 * (self.size - 2 * self.bandwidth // 3)

    @property
    def small(self) -> bool:
        """Whether a second BLAS thread would cost more than it gains."""
        return self.work < _SMALL_WORK

    def require(self) -> None:
        """Refuse a fit that is over the memory limit."""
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
        row, column = (
            [o[a.pairs[side]] for o, a in zip(offsets, axes, strict=True)] for side in (0, 1)
        )
        # An entry lies in the column of the earlier of its two coefficients, `apart` places down.
        apart = reduce(np.add.outer, map(np.subtract, row, column))
        entries = reduce(np.add.outer, [(cost.bandwidth + 1) * own for own in column])
        entries += np.maximum(apart, 0)
        np.minimum(apart, 0, out=apart)
        apart *= cost.bandwidth
        entries += apart
        #: The place of each stencil entry in a flat (size, bandwidth + 1) array.
        self.entries: Index = entries


def band_layout(axes: Sequence[Axis]) -> BandLayout:
    """Return the layout of a space. It does not depend on where the nodes lie, so it is shared."""
    key = tuple((len(axis.nodes), axis.size, axis.reach, axis.kind) for axis in axes)
    if (layout := _recent.get(key)) is not None:
        layout.cost.require()
        return layout
    layout = BandLayout(axes)
    if layout.entries.size <= _MOST_REMEMBERED_ENTRIES:
        if len(_recent) >= _REMEMBERED:
            _recent.clear()
        _recent[key] = layout
    return layout


def _positions(axis: Axis) -> Index:
    """Order the functions of an axis. A ring is flattened, as 0, n - 1, 1, n - 2, ..."""
    i = np.arange(axis.size)
    return np.minimum(2 * i, 2 * (axis.size - i) - 1) if axis.kind.periodic else i
