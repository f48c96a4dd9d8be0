"""The normal equations of χ² = Σ rᵀ W r, with r = A c - y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._runtime.limits import require_memory
from ..._spline import cells
from ..._spline.axis import Axis
from ..._spline.matrices import Matrix, along, along_each
from ..._spline.space import Space
from ..._typing import Array

#: A group and a pair of axes, where D stands for S itself. None stands for the targets.
Key = tuple[int, int, int | None]
#: The stencils, or the right-hand sides, by the number of the group.
Sums = dict[int, Array]


@dataclass(frozen=True, eq=False)
class Normal:
    """One group's χ² = cᵀ gram c - 2 cᵀ rhs + squares."""

    gram: Array  #: The stencil of Aᵀ W A.
    rhs: Array  #: Aᵀ W y
    squares: float  #: yᵀ W y


def normals(obs: Observations, space: Space, slabs_of: int | None = None) -> list[Normal]:
    """Return each group's normal equations.

    With `slabs_of`, the stencils keep only the diagonal pairs of that axis.
    """
    grams, rhs = _from_design(obs, space, slabs_of)
    order = sorted(range(len(space.axes)), key=lambda d: d != slabs_of)
    for key, term in _moments(obs, space, space.grids).items():
        for d in order:
            term = along(_map(space.axes[d], space.grids[d], d, key, d == slabs_of), term, d)
        _add(grams, rhs, key, term, space, slabs_of)
    return _as_normals(obs, grams, rhs)


def weighted_sum(parts: Sequence[Normal], scales: Array) -> tuple[Array, Array]:
    """Return the stencil and the right-hand side of all groups together, as new arrays."""
    gram, rhs = scales[0] * parts[0].gram, scales[0] * parts[0].rhs
    for scale, part in zip(scales[1:], parts[1:], strict=True):
        gram += scale * part.gram
        rhs += scale * part.rhs
    return gram, rhs


class Assembler:
    """The data reduced, in one pass, to moments that stay open along axis d, on a given grid.

    They give the normal equations for any nodes of that axis that lie on the grid, at little cost.
    """

    def __init__(self, obs: Observations, space: Space, d: int, grid: Array) -> None:
        self._obs, self._open, self._grid = obs, d, grid
        grids = [grid if e == d else own for e, own in enumerate(space.grids)]
        self._moments: dict[Key, Array] = {}
        for key, sums in _moments(obs, space, grids).items():
            maps = [None if e == d else _map(a, a.nodes, e, key) for e, a in enumerate(space.axes)]
            self._moments[key] = np.ascontiguousarray(along_each(maps, sums).swapaxes(0, d))

    def normals(self, space: Space) -> list[Normal]:
        """Return each group's normal equations."""
        d, (grams, rhs) = self._open, _from_design(self._obs, space)
        for key, sums in self._moments.items():
            term = along(_map(space.axes[d], self._grid, d, key), sums, 0).swapaxes(0, d)
            _add(grams, rhs, key, term, space)
        return _as_normals(self._obs, grams, rhs)


def _is_local(obs: Observations, group: Group) -> bool:
    """Return whether each observation lies in one cell, as footprints and correlations do not."""
    return not group.dense and (obs.probes.at_points or not group.measures_slopes)


def _moments(obs: Observations, space: Space, grids: Sequence[Array]) -> dict[Key, Array]:
    """Return the polynomial moments in each cell of W and of W y, for the local groups."""
    columns = {
        (g, a, b): column
        for g, group in enumerate(obs.groups)
        if _is_local(obs, group)
        for a, b, column in obs.weight_columns(group)
    }
    if not columns:
        return {}
    degrees = [axis.piece_degree for axis in space.axes]
    sizes = [(len(grid) - 1) * (2 * k + 1) for grid, k in zip(grids, degrees, strict=True)]
    floats = 2 * len(columns) * np.prod(sizes, dtype=float)
    require_memory(floats, "Summing the data in each cell", "Use fewer nodes or fewer axes")
    # The targets multiply one basis function, and the weights a product of two.
    single = [key for key in columns if key[2] is None]
    double = [key for key in columns if key[2] is not None]
    sets = [
        (degrees, [columns[key] for key in single]),
        ([2 * k for k in degrees], [columns[key] for key in double]),
    ]
    return dict(zip(single + double, cells.moments(grids, obs.U, sets), strict=True))


def _map(axis: Axis, grid: Array, d: int, key: Key, diagonal: bool = False) -> Matrix:
    """Return the matrix that turns moments along axis d into sums over basis functions."""
    _, a, b = key
    if b is None:
        return axis.piece_map(grid, int(a == d)).T
    return axis.product_map(grid, int(a == d), int(b == d), diagonal).T


def _add(
    grams: Sums, rhs: Sums, key: Key, term: Array, space: Space, slabs_of: int | None = None
) -> None:
    """Add one term to a group's sums."""
    g, a, b = key
    if b is not None and a != b:
        mirrored = term
        for d in set(range(term.ndim)) - {slabs_of}:
            mirrored = mirrored.take(space.axes[d].mirrored_pairs, axis=d)
        term = term + mirrored
    sums = rhs if b is None else grams
    if g in sums:
        sums[g] += term
    else:
        sums[g] = np.ascontiguousarray(term)


def _as_normals(obs: Observations, grams: Sums, rhs: Sums) -> list[Normal]:
    return [
        Normal(grams[g], rhs[g].ravel(), each.chi2(obs.targets))
        for g, each in enumerate(obs.groups)
    ]


def _from_design(obs: Observations, space: Space, slabs_of: int | None = None) -> tuple[Sums, Sums]:
    """Return the stencils and the right-hand sides of the groups that are not local."""
    grams, rhs = {}, {}
    for g, group in enumerate(obs.groups):
        if not _is_local(obs, group):
            grams[g], rhs[g] = _through_design(obs, group, space)
            if slabs_of is not None:
                grams[g] = grams[g].take(space.axes[slabs_of].diagonal_pairs, axis=slabs_of)
    return grams, rhs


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
