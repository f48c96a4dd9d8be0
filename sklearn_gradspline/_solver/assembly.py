"""The normal equations of χ² = Σ rᵀ W r, with r = A c - y."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._observations.groups import Group
from .._observations.observations import Observations
from .._spline import cells
from .._spline.space import Space, along, along_each
from .._typing import Array

#: A group and a pair of channels. None for the second channel stands for the targets.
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
    """

    def __init__(
        self, obs: Observations, space: Space, open_axis: tuple[int, Array] | None = None
    ) -> None:
        self._obs, self._grids = obs, list(space.grids)
        self._open = d = open_axis[0] if open_axis else 0
        if open_axis:
            self._grids[d] = open_axis[1]
        self._squares = [group.chi2(obs.targets) for group in obs.groups]
        columns: dict[Key, Array] = {}
        for g, group in enumerate(obs.groups):
            weighted = group.weigh(obs.targets[group.channels])
            columns |= {(g, a, None): w for a, w in enumerate(weighted, group.channels.start)}
            if not group.dense:
                columns |= {(g, a, b): w for a, b, w in group.entries()}
        degrees = [2 * axis.order for axis in space.axes]
        sums = cells.moments(self._grids, degrees, obs.U, list(columns.values()))
        self._moments = {}
        for key, moments in zip(columns, sums, strict=True):
            maps = [None if e == d else self._map(space, e, key) for e in range(len(degrees))]
            self._moments[key] = np.ascontiguousarray(along_each(maps, moments).swapaxes(0, d))

    def _map(self, space: Space, d: int, key: Key) -> sparse.sparray:
        """Return the matrix that turns moments along axis d into sums over basis functions."""
        (_, a, b), axis, grid = key, space.axes[d], self._grids[d]
        if b is None:
            return axis.piece_map(grid, int(a == d), elevate=True).T
        return axis.product_map(grid, int(a == d), int(b == d)).T

    def normals(self, space: Space) -> list[Normal]:
        """Return each group's normal equations."""
        grams = [
            _dense_gram(self._obs, group, space) if group.dense else np.zeros(space.stencil_shape)
            for group in self._obs.groups
        ]
        rhs = np.zeros((len(grams), space.size))
        for (g, a, b), moments in self._moments.items():
            term = along(self._map(space, self._open, (g, a, b)), moments, 0).swapaxes(
                0, self._open
            )
            if b is None:
                rhs[g] += term.ravel()
            else:
                grams[g] += term if a == b else term + space.transpose(term)
        return [Normal(*parts) for parts in zip(grams, rhs, self._squares, strict=True)]


def _dense_gram(obs: Observations, group: Group, space: Space) -> Array:
    """Return Aᵀ W A when points are correlated, so that every pair of coefficients is coupled."""
    n, r = group.weights.shape[:2]
    design = sparse.vstack([space.design(obs.U, o) for o in obs.orders[group.channels]])
    design = sparse.csr_array(design)[np.arange(r * n).reshape(r, n).T.ravel()]
    gram = design.T @ (design.T @ group.weights.reshape(n * r, n * r)).T
    D = len(space.axes)
    paired = [i for d in range(D) for i in (d, D + d)]
    return gram.reshape(space.shape * 2).transpose(paired).reshape(space.stencil_shape)
