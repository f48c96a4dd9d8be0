"""Refits with one node moved, for the paper's instability 𝒟 (its equations 12 and 13)."""

from collections.abc import Iterator

import numpy as np

from ..._runtime.limits import require_memory
from ..._runtime.threads import one_blas_thread
from ..._spline.axis import Axis
from ..._typing import Array
from ..placement import NODE_MOVE
from .assembly import Assembler
from .problem import Problem, Solution

# This many fits are in memory at once: the original, a refit, and their moments.
_FITS_IN_MEMORY = 3


def with_moved_nodes(solution: Solution, d: int) -> Iterator[Solution]:
    """Fit again with each node of axis d moved in turn. One pass over the data serves them all."""
    obs, space = solution.obs, solution.space
    cost = space.layout.cost
    require_memory(_FITS_IN_MEMORY * cost.floats, "The instability", "Use fewer nodes")
    nodes, variants = space.grids[d], _moved_nodes(space.axes[d])
    all_nodes = np.unique(np.clip([nodes, *variants], nodes[0], nodes[-1]))
    assembler = Assembler(obs, space, (d, all_nodes))
    for moved in variants:
        with one_blas_thread(cost.small):
            refit = Solution(Problem(obs, space.with_nodes(d, moved), assembler), solution.tuning)
        yield refit


def _moved_nodes(axis: Axis) -> list[Array]:
    """Return the axis's nodes once for each that may move, with that one moved to the right."""
    nodes = axis.nodes
    step = NODE_MOVE * (nodes[-1] - nodes[0]) / len(nodes)
    room = np.diff(nodes, append=np.inf)
    # A node that would reach the next one stops half-way.
    shifts = np.diag(np.where(step < room * (1 - 1e-6), step, room / 2))
    # A kink belongs to the surface, so it stays. The two ends of a periodic axis are one node.
    movable = np.r_[~axis.kinked, not axis.kind.periodic]
    if axis.kind.periodic:
        shifts[0, -1] = shifts[0, 0]
    return list(nodes + shifts[movable])
