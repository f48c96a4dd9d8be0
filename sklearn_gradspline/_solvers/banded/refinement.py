"""Automatic nodes under a penalty: halve the cells that need it until the fit stops improving."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._observations.observations import Observations
from ..._runtime.limits import fits_in_memory
from ..._runtime.threads import one_blas_thread
from ..._spline.layout import Cost
from ..._spline.space import Space
from ..._typing import Array
from ..placement import halved, thinned
from ..plan import MOST_NODES, Plan
from .cell_needs import NARROWEST, carry_over, is_overresolved, is_resolved, rate_cells
from .evidence import Iterate, within_limits
from .problem import Problem, Solution, Tuning
from .tuning import tune

#: The most work in one factorisation of an automatic space.
MOST_WORK = 3.1e10
#: The most coefficients in a second, finer start.
MOST_SECOND_SIZE = 1e4
_MOST_FLOATS = 2.5e8
_HELD = 2  # fits in memory at once, while a finer one is tried
_SPARE = 1500  # coefficients allowed beyond one for every three observations
_WORTHWHILE = 1.15  # the least growth for which a costly fit is repeated
# Refinement starts from one coefficient for so many observations, within these limits.
_OBSERVATIONS_EACH, _FIRST_SIZES = 20, (250, 700)
_FIRST_CELLS = (32, 24, 16, 12, 8, 6, 4, 3, 2)
# A second start that takes more than this work needs this many times the coefficients of the first.
_QUICK_WORK, _FAR_FINER = 1e8, 1.8
_CELLS_PER_LINE = 3  # at the start, for each distinct coordinate
_CLUSTER = 4  # times a cell's fair share of the points: more, and it is halved at the start


def first_space(obs: Observations, plan: Plan) -> Space:
    """Return the nodes to start from: even, and closer where the points crowd."""
    size = np.clip(obs.count / _OBSERVATIONS_EACH, *_FIRST_SIZES)
    space = _finest(obs, plan, size, _FIRST_CELLS)
    for d in plan.automatic:
        space = _with_clusters_split(obs, space, d)
    return space


def second_space(obs: Observations, plan: Plan, reached: Space) -> Space | None:
    """Return far finer nodes, for ripples that passed for noise. None if these are as fine."""
    fine = _finest(obs, plan, min(obs.count, MOST_SECOND_SIZE), range(MOST_NODES - 1, 1, -1))
    least = _FAR_FINER if fine.layout.cost.work > _QUICK_WORK else _WORTHWHILE
    return fine if fine.size > least * reached.size else None


def _finest(obs: Observations, plan: Plan, size: float, choices: Iterable[int]) -> Space:
    """Return the space for the first choice of cells per automatic axis that is cheap enough."""
    kinds, fewest = plan.kinds_for(obs), np.array(plan.counts(1))
    most = [_CELLS_PER_LINE * len(lines) + 1 for lines in obs.distinct_coordinates]
    for cells in choices:
        counts = np.maximum(np.minimum(plan.counts(cells), most), fewest).tolist()
        if np.prod(counts, dtype=float) > size:
            continue
        if (cost := Cost.of(counts, kinds)).size <= size and cost.small:
            return plan.build(obs, counts)
    return plan.build(obs, fewest.tolist())


def next_space(solution: Solution, grow: Sequence[int], thin: Sequence[int]) -> "Step":
    """Halve the needy cells of some axes, and thin out others if they are very smooth."""
    with one_blas_thread():
        ratings = {d: rate_cells(solution, d) for d in grow}
    needs = {d: need for d, (need, _) in ratings.items() if need.max() > 1}
    space = solution.space
    for d in set(thin) - set(needs):
        if is_overresolved(solution, d) and not space.axes[d].kind.kinks:
            space = space.with_nodes(d, thinned(space.grids[d]))
    finer = _finer(space, solution.obs, needs)
    for d, nodes in finer.items():
        space = space.with_nodes(d, nodes)
    start = carry_over(solution, space, {d: ratings[d][1] for d in finer})
    return Step(space, start, list(finer), is_resolved(solution, needs))


@dataclass(frozen=True, eq=False)
class Step:
    """The nodes to try next."""

    space: Space
    start: Tuning
    grown: list[int]  #: The axes that have more nodes.
    resolved: bool  #: Whether the present nodes would do.


def fit_on_nodes(obs: Observations, space: Space, smoothing: Array) -> Iterate | Solution:
    """Fit on given nodes. If they are many, most of the tuning is done on every other one."""
    longest, coarse = max(map(len, space.grids)), space
    if not space.layout.cost.small or longest > MOST_NODES // 2:
        for d, nodes in enumerate(space.grids):
            if len(nodes) > max(longest // 2, 4 + 2 * len(space.axes[d].kind.kinks)):
                coarse = coarse.with_nodes(d, thinned(nodes))
    start = None
    if coarse is not space:
        rough = fit_on_nodes(obs, coarse, smoothing)
        start = carry_over(rough.solution if isinstance(rough, Iterate) else rough, space, {})
    problem = Problem(obs, space)
    if start is not None and longest > MOST_NODES:  # the score needs dense algebra along each axis
        return Solution(problem, within_limits(problem, smoothing, start))
    return tune(problem, smoothing, start)


def _with_clusters_split(obs: Observations, space: Space, d: int) -> Space:
    """Halve the cells of axis d in which the points crowd, as on a logarithmic grid."""
    u = obs.distinct_coordinates[d]
    fair = max(len(u) / space.axes[d].n_cells, 1.0)
    while True:
        nodes = space.grids[d]
        crowded = np.diff(np.searchsorted(u, nodes - 1e-7)) > _CLUSTER * fair
        crowded &= np.diff(nodes) > NARROWEST
        finer = space.with_nodes(d, halved(nodes, crowded))
        if not crowded.any() or not Cost.like(finer.axes).small:
            return space
        space = finer


def _finer(space: Space, obs: Observations, needs: dict[int, Array]) -> dict[int, Array]:
    """Return new nodes for the axes in need, within the budget.

    If halving every needy cell is too much, fewer nodes are spread out afresh so that the cells
    are about equally needy. A cell's need goes roughly as the seventh power of its width.
    """

    def affordable(nodes: dict[int, Array]) -> bool:
        cost = Cost.like(space.axes, [len(nodes.get(d, x)) for d, x in enumerate(space.grids)])
        short = all(len(x) <= MOST_NODES for x in nodes.values())
        justified = cost.size <= _SPARE + obs.count / 3
        roomy = cost.floats < _MOST_FLOATS and fits_in_memory(_HELD * cost.floats)
        return short and justified and cost.work <= MOST_WORK and roomy

    nodes = {d: halved(space.grids[d], need > 1) for d, need in needs.items()}
    least = 1.0 if affordable(nodes) and space.layout.cost.small else _WORTHWHILE
    bar = 1.0
    while nodes and not affordable(nodes):
        bar, nodes = 1.3 * bar, {}
        for d, need in needs.items():
            reach = np.r_[0.0, np.cumsum(np.clip((need / bar) ** (1 / 7), 0.9, 2.0))]
            if (count := round(reach[-1]) + 1) > len(reach):
                nodes[d] = np.interp(np.linspace(0, reach[-1], count), reach, space.grids[d])
    growth = np.prod(
        [1 + (len(x) - len(space.grids[d])) / space.shape[d] for d, x in nodes.items()]
    )
    return nodes if growth > least else {}
