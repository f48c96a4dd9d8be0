"""Automatic nodes under a penalty: halve the cells that need it until the fit stops improving."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .._observations.observations import Observations
from .._resources import one_blas_thread
from .._spline.axis import Axis, gauss_points
from .._spline.layout import Cost
from .._spline.space import Space, along
from .._typing import Array, Index, Mask
from .banded import Cholesky
from .evidence import Trial, axis_strengths, balanced, within_limits
from .problem import Problem, Solution, Tuning
from .tuning import tune

#: The most nodes on one axis at which the smoothing is chosen, and that refinement reaches.
MOST_NODES = 1025
#: The most work in one factorisation of an automatic space.
MOST_WORK = 3.1e10
# A cell is halved for a gain in χ² of this much, or this share of its effective parameters.
_GAIN, _SHARE = 0.02, 0.005
# Those bars rise up to tenfold once a factorisation is more work than this.
_CHEAP = 2e6
_WORTHWHILE = 1.15  # the least growth for which a costly fit is repeated
_IMPROVEMENT = 0.5  # in the score: less, and refinement stops
_NARROWEST = 1e-5  # of the axis: a cell that is not halved
_HARM = 3.0  # in the score: more, and thinning is undone
_CLUSTER = 4  # times a cell's fair share of the points: more, and it is halved at the start
_SURPLUS = 1e3  # times the data's stiffness: more, and an axis is thinned


def refine(
    obs: Observations, space: Space, automatic: Sequence[int], smoothing: Array
) -> tuple[Trial, bool]:
    """Fit, refining the `automatic` axes. Also tell whether the data were fully resolved."""
    for d in automatic:
        space = _with_clusters_split(obs, space, d)
    best, untouched, improving = tune(Problem(obs, space), smoothing), set(automatic), True
    while True:
        solution = best.solution
        with one_blas_thread():
            ratings = {d: _needs(solution, d) for d in automatic if improving}
        needs = {d: need for d, (need, _) in ratings.items() if need.max() > 1}
        untouched -= set(needs)
        space = solution.space
        for d in untouched:
            if _overresolved(solution, d):
                space = space.with_nodes(d, _thinned(space.grids[d]))
        finer = _finer(space, obs, needs)
        for d, nodes in finer.items():
            space = space.with_nodes(d, nodes)
        if space is solution.space:
            return best, _resolved(solution, needs)
        start = carry_over(solution, space, {d: ratings[d][1] for d in finer})
        previous, best = best, tune(Problem(obs, space), smoothing, start)
        if finer:
            improving = best.score < previous.score - _IMPROVEMENT
        elif best.score > previous.score + _HARM:
            return previous, _resolved(solution, needs)


def fit_on_nodes(obs: Observations, space: Space, smoothing: Array) -> Solution:
    """Fit on given nodes. If they are many, most of the tuning is done on every other one."""
    longest, thinned = max(map(len, space.grids)), space
    if not space.layout.cost.small or longest > MOST_NODES // 2:
        for d, nodes in enumerate(space.grids):
            if len(nodes) > max(longest // 2, 4):
                thinned = thinned.with_nodes(d, _thinned(nodes))
    start = None
    if thinned is not space:
        start = carry_over(fit_on_nodes(obs, thinned, smoothing), space, {})
    problem = Problem(obs, space)
    if start is not None and longest > MOST_NODES:  # the score needs dense algebra along each axis
        return Solution(problem, within_limits(problem, smoothing, start))
    return tune(problem, smoothing, start).hedged()


def _with_clusters_split(obs: Observations, space: Space, d: int) -> Space:
    """Halve the cells of axis d in which the points crowd, as on a logarithmic grid."""
    u = np.unique(np.round(obs.U[d], 9))
    fair = max(len(u) / space.axes[d].n_cells, 1.0)
    while True:
        nodes = space.grids[d]
        crowded = np.diff(np.searchsorted(u, nodes - 1e-7)) > _CLUSTER * fair
        crowded &= np.diff(nodes) > _NARROWEST
        finer = space.with_nodes(d, _halved(nodes, crowded))
        if not crowded.any() or not Cost.like(finer.axes).small:
            return space
        space = finer


def carry_over(coarse: Solution, space: Space, missed: dict[int, Mask]) -> Tuning:
    """Take a tuning to finer nodes, easing the penalty in the cells that `missed` something."""
    strengths = axis_strengths(coarse.problem, coarse.tuning.scales)
    roughness = []
    for d, (axis, weights) in enumerate(
        zip(space.axes, coarse.tuning.roughness or [], strict=True)
    ):
        parent = _parents(coarse.space.axes[d], axis)
        roughness.append(weights[:, parent])
        if d in missed:
            eased = np.minimum(weights[:, parent], balanced(axis, strengths[d]))
            roughness[d] = np.where(missed[d][parent], eased, weights[:, parent])
    return replace(coarse.tuning, roughness=roughness)


def _halved(nodes: Array, split: Mask | slice = slice(None)) -> Array:
    return np.union1d(nodes, (nodes[:-1] + nodes[1:])[split] / 2)


def _thinned(nodes: Array) -> Array:
    return np.r_[nodes[: max(len(nodes) - 2, 1) : 2], nodes[-1]]


def _overresolved(solution: Solution, d: int) -> bool:
    """Whether axis d is so smooth that half the nodes would do, with less rounding and work."""
    axis, strength = (
        solution.space.axes[d],
        axis_strengths(solution.problem, solution.tuning.scales)[d],
    )
    weights = (solution.tuning.roughness or [])[d]
    enough = axis.n_cells >= (2 if axis.boundary == "free" else 8)
    return enough and bool(np.all(np.sum(weights / balanced(axis, strength), axis=0) > _SURPLUS))


def _parents(old: Axis, new: Axis) -> Index:
    """Return the old cell in which each new one lies."""
    return np.searchsorted(old.nodes, 0.6 * new.nodes[:-1] + 0.4 * new.nodes[1:]) - 1


def _needs(coarse: Solution, d: int) -> tuple[Array, Mask]:
    """Rate each cell of axis d: above 1, it should be halved.

    With all cells halved, the residual r of the finer equations at the present surface says how
    much each new function would lower the penalised χ². A heavy penalty can
    hide a narrow feature from that test, so cells where the data alone pull far harder than
    noise would are marked as having missed something.
    """
    old, tuning = coarse.space.axes[d], coarse.tuning
    space = coarse.space.with_nodes(d, _halved(old.nodes))
    new, problem = space.axes[d], Problem(coarse.obs, space)
    points = gauss_points(new.nodes, new.order)[0]
    fine, rough = new.design(points), old.design(points)
    overlap = (fine.T @ rough).toarray()
    insert = np.linalg.solve((fine.T @ fine).toarray(), overlap)
    coef = along(insert, coarse.coef.reshape(coarse.space.shape), d).ravel()

    shares = np.abs(new.design((new.nodes[:-1] + new.nodes[1:]) / 2).toarray())
    shares = (shares[::2] + shares[1::2]) / shares.sum(axis=0)

    gram, rhs, penalty = problem.equations(carry_over(coarse, space, {}))
    assert penalty is not None
    residual = rhs - space.multiply(gram, coef)
    # The penalty balances the part of the residual that the old functions can feel.
    felt = overlap @ np.linalg.solve((rough.T @ rough).toarray(), insert.T)
    unmet = residual - along(felt, residual.reshape(space.shape), d).ravel()
    gain = shares @ _slab_gains(space, d, gram + penalty.stencil(), unmet)

    def per_cell(per_function: np.ndarray) -> Array:
        return shares @ _slabs(per_function.reshape(space.shape), d).sum(axis=1)

    diagonal = space.diagonal(gram)
    reached = diagonal > 1e-14 * diagonal.max()
    pull = reached * residual**2 / np.where(reached, diagonal, 1.0)
    noise = max(1.0, tuning.scales @ coarse.chi2 / coarse.obs.count)
    missed = per_cell(pull) > noise * (3 * per_cell(reached) + 30)
    need = gain / _bar(coarse, old.n_cells)
    return np.where(missed, np.maximum(need, 2.0), need) * (np.diff(old.nodes) > _NARROWEST), missed


def _bar(solution: Solution, cells: int) -> float:
    """Return the gain for which one of an axis's cells is worth halving."""
    costly = np.clip(solution.space.layout.cost.work / _CHEAP, 1, 10)
    return float(costly * max(_GAIN, _SHARE * solution.n_parameters / cells))


def _resolved(solution: Solution, needs: dict[int, Array]) -> bool:
    """Whether what finer nodes would add is small beside the errors, or beside the surface."""
    left = sum(need.sum() * _bar(solution, len(need)) for need in needs.values())
    total = solution.tuning.scales @ [normal.squares for normal in solution.problem.normals]
    return bool(left < 3 * solution.n_parameters or left < 1e-8 * total)


def _slabs(tensor: np.ndarray, d: int) -> np.ndarray:
    return np.moveaxis(tensor, d, 0).reshape(tensor.shape[d], -1)


def _slab_gains(space: Space, d: int, precision: Array, residual: Array) -> Array:
    """Return rᵀ H⁻¹ r within each slab: the coefficients that share one function on axis d."""
    rows, columns = space.axes[d].pairs
    blocks = np.moveaxis(precision, d, 0)[rows == columns]
    residuals = _slabs(residual.reshape(space.shape), d)
    if len(space.axes) == 1:
        return residuals[:, 0] ** 2 / blocks
    slab, gains = Space(space.axes[:d] + space.axes[d + 1 :]), np.zeros(len(blocks))
    for i, (block, r) in enumerate(zip(blocks, residuals, strict=True)):
        with suppress(LinAlgError):  # too ill-conditioned to be worth refining
            gains[i] = r @ Cholesky(slab, block).solve(r)
    return gains


def _finer(space: Space, obs: Observations, needs: dict[int, Array]) -> dict[int, Array]:
    """Return new nodes for the axes in need, within the budget.

    If halving every needy cell is too much, fewer nodes are spread out afresh so that the cells
    are about equally needy. A cell's need goes roughly as the seventh power of its width.
    """

    def affordable(nodes: dict[int, Array]) -> bool:
        cost = Cost.like(space.axes, [len(nodes.get(d, x)) for d, x in enumerate(space.grids)])
        short = all(len(x) <= MOST_NODES for x in nodes.values())
        return (
            short
            and cost.size <= 1500 + obs.count / 3
            and cost.work <= MOST_WORK
            and cost.floats < 2.5e8
        )

    nodes = {d: _halved(space.grids[d], need > 1) for d, need in needs.items()}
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
