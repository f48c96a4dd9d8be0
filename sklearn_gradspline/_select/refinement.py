"""Automatic nodes under a penalty: halve the cells that need it until the fit stops improving."""

from collections.abc import Sequence

import numpy as np

from .._observations.observations import Observations
from .._runtime.memory import fits_in_memory
from .._runtime.threads import one_blas_thread
from .._solve.banded.problem import Problem, Solution
from .._spline.layout import Cost
from .._spline.space import Space
from .._typing import Array
from .allowed import MOST_NODES
from .cell_needs import NARROWEST, carry_over, is_overresolved, is_resolved, rate_cells
from .evidence import Trial, within_limits
from .placement import halved, thinned
from .weights import tune

#: The most work in one factorisation of an automatic space.
MOST_WORK = 3.1e10
_MOST_FLOATS = 2.5e8
_HELD = 2  # fits in memory at once, while a finer one is tried
_SPARE = 1500  # coefficients allowed beyond one for every three observations
_WORTHWHILE = 1.15  # the least growth for which a costly fit is repeated
_IMPROVEMENT = 0.5  # in the score: less, and refinement stops
_HARM = 3.0  # in the score: more, and thinning is undone
_CLUSTER = 4  # times a cell's fair share of the points: more, and it is halved at the start


def refine(
    obs: Observations, space: Space, automatic: Sequence[int], smoothing: Array, most_nodes: int
) -> tuple[Trial, bool]:
    """Fit, refining the `automatic` axes. Also tell whether the data were fully resolved."""
    for d in automatic:
        space = _with_clusters_split(obs, space, d)
    best, untouched, improving = tune(Problem(obs, space), smoothing), set(automatic), True
    while True:
        solution = best.solution
        with one_blas_thread():
            ratings = {d: rate_cells(solution, d) for d in automatic if improving}
        needs = {d: need for d, (need, _) in ratings.items() if need.max() > 1}
        untouched -= set(needs)
        space = solution.space
        for d in untouched:
            if is_overresolved(solution, d) and not space.axes[d].kind.kinks:
                space = space.with_nodes(d, thinned(space.grids[d]))
        finer = _finer(space, obs, needs, most_nodes)
        for d, nodes in finer.items():
            space = space.with_nodes(d, nodes)
        if space is solution.space:
            return best, is_resolved(solution, needs)
        start = carry_over(solution, space, {d: ratings[d][1] for d in finer})
        previous, best = best, tune(Problem(obs, space), smoothing, start)
        if finer:
            improving = best.score < previous.score - _IMPROVEMENT
        elif best.score > previous.score + _HARM:
            return previous, is_resolved(solution, needs)


def fit_on_nodes(obs: Observations, space: Space, smoothing: Array) -> Trial | Solution:
    """Fit on given nodes. If they are many, most of the tuning is done on every other one."""
    longest, coarse = max(map(len, space.grids)), space
    if not space.layout.cost.small or longest > MOST_NODES // 2:
        for d, nodes in enumerate(space.grids):
            if len(nodes) > max(longest // 2, 4 + 2 * len(space.axes[d].kind.kinks)):
                coarse = coarse.with_nodes(d, thinned(nodes))
    start = None
    if coarse is not space:
        rough = fit_on_nodes(obs, coarse, smoothing)
        start = carry_over(rough.solution if isinstance(rough, Trial) else rough, space, {})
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


def _finer(
    space: Space, obs: Observations, needs: dict[int, Array], most_nodes: int
) -> dict[int, Array]:
    """Return new nodes for the axes in need, within the budget.

    If halving every needy cell is too much, fewer nodes are spread out afresh so that the cells
    are about equally needy. A cell's need goes roughly as the seventh power of its width.
    """

    def affordable(nodes: dict[int, Array]) -> bool:
        cost = Cost.like(space.axes, [len(nodes.get(d, x)) for d, x in enumerate(space.grids)])
        short = all(len(x) <= most_nodes for x in nodes.values())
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
