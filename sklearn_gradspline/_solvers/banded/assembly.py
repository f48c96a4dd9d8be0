"""The normal equations of χ² = Σ rᵀ W r, with r = A c - y."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._runtime.limits import require_memory
from ..._spline import cells
from ..._spline.space import Space, along, along_each
from ..._typing import Array

#: A group and a pair of axes, where D stands for S itself. None stands for the targets.
Key = tuple[int, int, int | None]


@dataclass(frozen=True, eq=False)
class Normal:
    """One group's χ² = cᵀ gram c - 2 cᵀ rhs + squares."""

    gram: Array  #: The stencil of Aᵀ W A.
    rhs: Array  #: Aᵀ W y
    squares: float  #: yᵀ W y


class Assembler:
    """The data reduced, in one pass, to polynomial moments in each cell.

    With `open_axis`, a number d and a grid, the moments along axis d are kept on that grid. They
    then give the normal equations for any nodes of axis d that lie on it, at little cost.
    Footprints and correlations between points span cells, and go through a design matrix instead.
    """

    def __init__(
        self, obs: Observations, space: Space, open_axis: tuple[int, Array] | None = None
    ) -> None:
        self._obs, self._grids = obs, list(space.grids)
        self._open = d = open_axis[0] if open_axis else 0
        if open_axis:
            self._grids[d] = open_axis[1]
        self._moments: dict[Key, Array] = {}
        self._squares = [group.chi2(obs.targets) for group in obs.groups]
        columns = {
            (g, a, b): column
            for g, group in enumerate(obs.groups)
            if self._is_local(group)
            for a, b, column in obs.weight_columns(group)
        }
        if not columns:
            return
        degrees = [2 * axis.piece_degree for axis in space.axes]
        sizes = [(len(grid) - 1) * (k + 1) for grid, k in zip(self._grids, degrees, strict=True)]
        floats = 3 * len(columns) * np.prod(sizes, dtype=float)
        require_memory(floats, "Summing the data in each cell", "Use fewer nodes or fewer axes")
        sums = cells.moments(self._grids, degrees, obs.U, list(columns.values()))
        for key, moments in zip(columns, sums, strict=True):
            maps = [None if e == d else self._map(space, e, key) for e in range(len(degrees))]
            self._moments[key] = np.ascontiguousarray(along_each(maps, moments).swapaxes(0, d))

    def _is_local(self, group: Group) -> bool:
        return not group.dense and (self._obs.probes.at_points or not group.measures_slopes)

    def _map(self, space: Space, d: int, key: Key) -> sparse.sparray:
        """Return the matrix that turns moments along axis d into sums over basis functions."""
        (_, a, b), axis, grid = key, space.axes[d], self._grids[d]
        if b is None:
            return axis.piece_map(grid, int(a == d), elevate=True).T
        return axis.product_map(grid, int(a == d), int(b == d)).T

    def normals(self, space: Space) -> list[Normal]:
        """Return each group's normal equations."""
        groups = self._obs.groups
        grams = np.zeros((len(groups), *space.stencil_shape))
        rhs = np.zeros((len(groups), space.size))
        for g, group in enumerate(groups):
            if not self._is_local(group):
                grams[g], rhs[g] = _through_design(self._obs, group, space)
        for (g, a, b), moments in self._moments.items():
            term = along(self._map(space, self._open, (g, a, b)), moments, 0)
            term = term.swapaxes(0, self._open)
            if b is None:
                rhs[g] += term.ravel()
            else:
                grams[g] += term if a == b else term + space.transpose(term)
        return [Normal(*parts) for parts in zip(grams, rhs, self._squares, strict=True)]


def _through_design(obs: Observations, group: Group, space: Space) -> tuple[Array, Array]:
    """Return the stencil of Aᵀ W A, and Aᵀ W y."""
    gram, rhs = np.zeros(space.stencil_shape), np.zeros(space.size)
    for rows in [slice(None)] if group.dense else obs.probes.chunks(space):
        targets = obs.targets[group.channels, rows]
        start = group.channels.start * targets.shape[1]
        design = obs.probes.at(rows).matrix(space)[start : start + targets.size]
        pulled = design.T @ replace(group, weights=group.weights[rows]).matrix()
        gram += space.stencil_of(pulled @ design)
        rhs += pulled @ targets.ravel()
    return gram, rhs
