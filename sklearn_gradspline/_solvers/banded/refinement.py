"""Choose the nodes of a smoothed fit by adaptive refinement.

`first_space` gives the initial nodes. `next_space` halves the cells whose `indicators`
exceed 1, within a budget, and thins the axes that are heavily smoothed. `second_space` gives far
finer nodes for a restart. A *cell* is the interval between two adjacent nodes of one axis, and an
axis is *automatic* if its nodes are to be chosen.

*Work* is the number of floating-point operations in one factorisation. The limits on work and size
are cost trade-offs, and the other constants are heuristics.
"""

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
from .evidence import Iterate, within_limits
from .indicators import NARROWEST, carry_over, is_overresolved, is_resolved, rate_cells
from .problem import Problem, Solution, Tuning
from .tuning import tune

#: The most work that an automatic space may need.
MOST_WORK = 3.1e10
#: The most coefficients in the space of a restart on finer nodes.
MOST_RESTART_SIZE = 1e4
# A fit on an automatic space may need at most this many floats (2 GB).
_MOST_FLOATS = 2.5e8
# This many fits are in memory at once, while a finer one is tried.
_FITS_IN_MEMORY = 2
# Refinement may reach one coefficient for this many observations, plus `_EXTRA_COEFFICIENTS`.
_OBSERVATIONS_PER_COEFFICIENT = 3
# Refinement may reach this many coefficients however few the observations are.
_EXTRA_COEFFICIENTS = 1500
# A costly fit is repeated, and a restart is made, only for over this many times the coefficients.
_MIN_GROWTH = 1.15
# The first space may have one coefficient for this many observations.
_FIRST_OBSERVATIONS_PER_COEFFICIENT = 20
# That allowance is clipped to this range of coefficients.
_FIRST_SIZES = (250, 700)
# The numbers of cells per automatic axis that are tried for the first space, in order.
_FIRST_CELLS = (32, 24, 16, 12, 8, 6, 4, 3, 2)
# A restart that needs more work than this must meet `_COSTLY_RESTART_GROWTH`.
_CHEAP_RESTART_WORK = 1e8
# Such a restart is made only for over this many times the present coefficients.
_COSTLY_RESTART_GROWTH = 1.8
# The most work of a restart from autocorrelated residuals, which mostly prove to be noise again. If
# they are signal, refinement goes on from there.
_AUTOCORRELATED_RESTART_WORK = 3e8
# A first space or a restart has at most this many cells for each distinct coordinate of an axis.
_CELLS_PER_COORDINATE = 3
# A cell of the first space is halved if it holds over this many times the mean number of distinct
# coordinates per cell.
_CROWDING_FACTOR = 4
# A coordinate up to this far below a node counts as lying on it, which allows for rounding.
_NODE_TOLERANCE = 1e-7
# While the new nodes exceed the budget, the indicator that cells aim at is raised by this factor.
_TARGET_GROWTH = 1.3
# The indicator of a cell is taken to be proportional to this power of its width.
_INDICATOR_POWER = 7
# When nodes are redistributed, each old cell gets a number of new cells within this range.
_CELLS_PER_OLD_CELL = (0.9, 2.0)


def first_space(obs: Observations, plan: Plan) -> Space:
    """Return the space to start from, with further nodes where the points are crowded."""
    size = np.clip(obs.count / _FIRST_OBSERVATIONS_PER_COEFFICIENT, *_FIRST_SIZES)
    space = _finest(obs, plan, size, _FIRST_CELLS)
    for d in plan.automatic:
        space = _with_clusters_split(obs, space, d)
    return space


def second_space(obs: Observations, plan: Plan, reached: Space) -> Space | None:
    """Return a space for a restart, or None if it would not be much finer than `reached`.

    Refinement can stop early if signal of high frequency is taken for noise. A restart on far
    finer nodes can resolve that signal.
    """
    size = min(obs.count, MOST_RESTART_SIZE)
    work = _AUTOCORRELATED_RESTART_WORK if obs.autocorrelated else np.inf
    fine = _finest(obs, plan, size, range(MOST_NODES - 1, 1, -1), work)
    costly = fine.layout.cost.work > _CHEAP_RESTART_WORK
    min_growth = _COSTLY_RESTART_GROWTH if costly else _MIN_GROWTH
    return fine if fine.size > min_growth * reached.size else None


def _finest(
    obs: Observations, plan: Plan, size: float, choices: Iterable[int], work: float = np.inf
) -> Space:
    """Return the first space that is quick to fit, within `size` coefficients and `work`.

    `choices` are numbers of cells per automatic axis, in falling order. If none will do, the result
    is the smallest space that the plan allows.
    """
    kinds, fewest = plan.kinds_for(obs), np.array(plan.counts(1))
    most = [
        _CELLS_PER_COORDINATE * len(coordinates) + 1 for coordinates in obs.distinct_coordinates
    ]
    for cells in choices:
        counts = np.maximum(np.minimum(plan.counts(cells), most), fewest).tolist()
        if np.prod(counts, dtype=float) > size:
            continue
        if (cost := Cost.of(counts, kinds)).size <= size and cost.small and cost.work <= work:
            return plan.build(obs, counts)
    return plan.build(obs, fewest.tolist())


def next_space(solution: Solution, grow: Sequence[int], thin: Sequence[int]) -> "Step":
    """Return the next step of refinement. Its space is the solution's own if nothing changes.

    Cells may be halved on the axes `grow`. Of the axes `thin`, those that are heavily smoothed,
    and have no kink and no cell to halve, lose every other node.
    """
    with one_blas_thread():
        ratings = {d: rate_cells(solution, d) for d in grow}
    indicators = {d: own for d, (own, _) in ratings.items() if own.max() > 1}
    space = solution.space
    for d in set(thin) - set(indicators):
        if is_overresolved(solution, d) and not space.axes[d].kind.kinks:
            space = space.with_nodes(d, thinned(space.grids[d]))
    finer = _finer_nodes(space, solution.obs, indicators)
    for d, nodes in finer.items():
        space = space.with_nodes(d, nodes)
    lack_of_fit = {d: ratings[d][1] for d in finer}
    start = carry_over(solution, space, lack_of_fit)
    return Step(space, start, list(finer), is_resolved(solution, indicators))


@dataclass(frozen=True, eq=False)
class Step:
    """The nodes to try next."""

    space: Space
    start: Tuning  #: The present tuning, transferred to `space`.
    grown: list[int]  #: The axes that have more nodes than before.
    resolved: bool  #: Whether the present nodes are fine enough already.


def fit_on_nodes(obs: Observations, space: Space, smoothing: Array) -> Iterate | Solution:
    """Fit in a given space, and tune the noise scales and the `smoothing` that is NaN.

    If the nodes are many, the tuning starts from that of a fit on every other node, recursively.
    With over `MOST_NODES` on an axis, that tuning is used as it is, and the result is a plain
    `Solution`.
    """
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
    # The REML criterion needs dense algebra along each axis, which is too slow on so many nodes.
    if start is not None and longest > MOST_NODES:
        return Solution(problem, within_limits(problem, smoothing, start))
    return tune(problem, smoothing, start)


def _with_clusters_split(obs: Observations, space: Space, d: int) -> Space:
    """Halve the cells of axis d in which the points crowd, as on a logarithmic grid."""
    u = obs.distinct_coordinates[d]
    mean_count = max(len(u) / space.axes[d].n_cells, 1.0)
    while True:
        nodes = space.grids[d]
        counts = np.diff(np.searchsorted(u, nodes - _NODE_TOLERANCE))
        crowded = counts > _CROWDING_FACTOR * mean_count
        crowded &= np.diff(nodes) > NARROWEST
        finer = space.with_nodes(d, halved(nodes, crowded))
        if not crowded.any() or not Cost.like(finer.axes).small:
            return space
        space = finer


def _finer_nodes(space: Space, obs: Observations, indicators: dict[int, Array]) -> dict[int, Array]:
    """Return finer nodes, by axis, within the budget. The result is empty if they add too little.

    Every cell whose indicator exceeds 1 is halved. If that is over the budget, fewer nodes are
    redistributed so that the cells have about equal indicators.
    """

    def affordable(nodes: dict[int, Array]) -> bool:
        cost = Cost.like(space.axes, [len(nodes.get(d, x)) for d, x in enumerate(space.grids)])
        short = all(len(x) <= MOST_NODES for x in nodes.values())
        enough_data = cost.size <= _EXTRA_COEFFICIENTS + obs.count / _OBSERVATIONS_PER_COEFFICIENT
        in_memory = cost.floats < _MOST_FLOATS and fits_in_memory(_FITS_IN_MEMORY * cost.floats)
        return short and enough_data and cost.work <= MOST_WORK and in_memory

    nodes = {d: halved(space.grids[d], own > 1) for d, own in indicators.items()}
    min_growth = 1.0 if affordable(nodes) and space.layout.cost.small else _MIN_GROWTH
    target = 1.0
    while nodes and not affordable(nodes):
        target = _TARGET_GROWTH * target
        nodes = _equidistributed(space, indicators, target)
    factors = [1 + (len(x) - len(space.grids[d])) / space.shape[d] for d, x in nodes.items()]
    return nodes if np.prod(factors) > min_growth else {}


def _equidistributed(space: Space, indicators: dict[int, Array], target: float) -> dict[int, Array]:
    """Return nodes whose cells have indicators near `target`, for the axes that then gain nodes."""
    nodes: dict[int, Array] = {}
    for d, own in indicators.items():
        new_cells = np.clip((own / target) ** (1 / _INDICATOR_POWER), *_CELLS_PER_OLD_CELL)
        cumulative = np.r_[0.0, np.cumsum(new_cells)]
        if (count := round(cumulative[-1]) + 1) > len(cumulative):
            nodes[d] = np.interp(np.linspace(0, cumulative[-1], count), cumulative, space.grids[d])
    return nodes
