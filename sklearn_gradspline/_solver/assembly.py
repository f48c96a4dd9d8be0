"""The normal equations of χ² = Σ rᵀ W r, with r = A c - y."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._observations.groups import Group
from .._observations.observations import Observations
from .._spline import cells
from .._spline.space import Space, along_each
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Normal:
    """One group's χ² = cᵀ gram c - 2 cᵀ rhs + squares."""

    gram: Array  #: The stencil of Aᵀ W A.
    rhs: Array  #: Aᵀ W y
    squares: float  #: yᵀ W y


class Assembler:
    """The data reduced, in one pass, to polynomial moments in the cells of a grid.

    The moments give the normal equations for any spline whose nodes lie on that grid.
    """

    def __init__(
        self, obs: Observations, space: Space, grids: Sequence[Array] | None = None
    ) -> None:
        self._obs, self._grids = obs, space.grids if grids is None else grids
        self._squares = [group.chi2(obs.targets) for group in obs.groups]
        columns: dict[tuple[int, int, int | None], Array] = {}
        for g, group in enumerate(obs.groups):
            weighted = group.weigh(obs.targets[group.channels])
            columns |= {(g, a, None): w for a, w in enumerate(weighted, group.channels.start)}
            if not group.dense:
                columns |= {(g, a, b): w for a, b, w in group.entries()}
        degrees = [2 * axis.order for axis in space.axes]
        sums = cells.moments(self._grids, degrees, obs.U, list(columns.values()))
        #: By group and pair of channels. None for the second channel stands for the targets.
        self._moments = dict(zip(columns, sums, strict=True))

    def normals(self, space: Space) -> list[Normal]:
        """Return each group's normal equations."""
        groups, orders = self._obs.groups, self._obs.orders
        grams = [
            _dense_gram(self._obs, group, space) if group.dense else np.zeros(space.stencil_shape)
            for group in groups
        ]
        rhs = np.zeros((len(groups), space.size))
        for (g, a, b), moments in self._moments.items():
            per_axis = list(enumerate(zip(space.axes, self._grids, strict=True)))
            if b is None:
                maps = [axis.piece_map(grid, orders[a][d], True) for d, (axis, grid) in per_axis]
                rhs[g] += along_each([m.T for m in maps], moments).ravel()
                continue
            maps = [axis.product_map(grid, orders[a][d], orders[b][d]) for d, (axis, grid) in per_axis]
            term = along_each([m.T for m in maps], moments)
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
