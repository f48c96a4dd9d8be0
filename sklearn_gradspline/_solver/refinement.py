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
from .evidence import Trial, axis_strengths, balanced
from .problem import Problem, Solution, Tuning
from .tuning import tune

#: The most nodes on one axis at which the smoothing is chosen, and that refinement reaches.
MOST_NODES = 1025
#: The most work in one factorisation of an automatic space.
MOST_WORK = 2e10
# A cell is halved for a gain in χ² of this much, or this share of its effective parameters.
_GAIN, _SHARE = 0.02, 0.005
# Those bars rise up to tenfold once a factorisation is more work than this.
_CHEAP = 2e6
_IMPROVEMENT = 0.5  # in the score: less, and refinement stops
_UNRESOLVED = 10.0  # times the bar: more at the end, and the user is warned
_SURPLUS = 1e3  # times the data's stiffness: more, and an axis is thinned


def refine(
    obs: Observations, space: Space, automatic: Sequence[int], smoothing: Array
) -> tuple[Trial, bool]:
    """Fit, refining the `automatic` axes. Also tell whether the data were fully resolved."""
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
        splits = _affordable(space, obs, needs)
        for d, split in splits.items():
            space = space.with_nodes(d, _halved(space.grids[d], split))
        if space is solution.space:
            return best, all(need.mean() < _UNRESOLVED for need in needs.values())
        start = carry_over(solution, space, {d: ratings[d][1] for d in splits})
        before, best = best.score, tune(Problem(obs, space), smoothing, start)
        improving = best.score < before - _IMPROVEMENT if splits else improving


def tune_from_coarse(obs: Observations, space: Space, smoothing: Array) -> Trial:
    """Fit on given nodes. If they are many, do most of the tuning on every other one."""
    if space.layout.cost.small and max(map(len, space.grids)) <= MOST_NODES:
        return tune(Problem(obs, space), smoothing)
    longest, thinned = max(map(len, space.grids)), space
    for d, nodes in enumerate(space.grids):
        if len(nodes) > max(longest // 2, 4):
            thinned = thinned.with_nodes(d, _thinned(nodes))
    start = None
    if thinned is not space:
        start = carry_over(tune_from_coarse(obs, thinned, smoothing).solution, space, {})
    return tune(Problem(obs, space), smoothing, start)


def carry_over(coarse: Solution, space: Space, missed: dict[int, Mask]) -> Tuning:
    """Take a tuning to finer nodes, easing the penalty in the cells that `missed` something."""
    strengths = axis_strengths(coarse.problem, coarse.tuning.scales)
    roughness = []
    for d, (axis, weights) in enumerate(zip(space.axes, coarse.tuning.roughness or [], strict=True)):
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
    axis, strength = solution.space.axes[d], axis_strengths(solution.problem, solution.tuning.scales)[d]
    weights = (solution.tuning.roughness or [])[d]
    enough = axis.n_cells >= (2 if axis.boundary == "free" else 8)
    return enough and bool(np.all(np.sum(weights / balanced(axis, strength), axis=0) > _SURPLUS))


def _parents(old: Axis, new: Axis) -> Index:
    """Return the old cell in which each new one ends."""
    return np.searchsorted(old.nodes, new.nodes[1:]) - 1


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
    bar = max(_GAIN, _SHARE * coarse.n_parameters / old.n_cells)
    need = gain / (bar * np.clip(coarse.space.layout.cost.work / _CHEAP, 1, 10))
    return np.where(missed, np.maximum(need, 2.0), need) * (np.diff(old.nodes) > 1e-5), missed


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


def _affordable(space: Space, obs: Observations, needs: dict[int, Array]) -> dict[int, Mask]:
    """Choose the neediest cells that fit within the budget."""
    axes = space.axes
    most = 1500 + obs.count // 3
    bar = 1.0
    while splits := {d: need > bar for d, need in needs.items() if need.max() > bar}:
        counts = [len(a.nodes) + np.count_nonzero(splits.get(d, 0)) for d, a in enumerate(axes)]
        cost = Cost.like(axes, counts)
        if (bar > 1 or not cost.small) and cost.size < 1.15 * space.size:  # not worth another fit
            break
        longest = max(counts[d] for d in splits)
        if cost.size <= most and cost.work <= MOST_WORK and cost.floats < 1.5e8 and longest <= MOST_NODES:
            return splits
        bar *= 1.2
    return {}
