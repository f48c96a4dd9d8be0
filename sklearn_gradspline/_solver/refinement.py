"""Automatic nodes under a penalty: halve the cells that need it until the fit stops improving."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._observations.observations import Observations
from .._resources import one_blas_thread
from .._spline.axis import Axis, gauss_points
from .._spline.layout import Cost
from .._spline.space import Space, along
from .._typing import Array, Index, Mask
from .evidence import Trial, axis_strengths, balanced
from .problem import Problem, Solution, Tuning
from .tuning import tune

import os
#: The most nodes on one axis at which the smoothing is chosen, and that refinement reaches.
MOST_NODES = 1025
#: The most work in one factorisation of an automatic space.
MOST_WORK = 2e10
_GAIN = float(os.environ.get("GAIN", 0.25))
_REL = float(os.environ.get("REL", 0.05))


def refine(
    obs: Observations, space: Space, automatic: Sequence[int], smoothing: Array
) -> tuple[Trial, bool]:
    """Fit, refining the `automatic` axes. Also tell whether the data were fully resolved."""
    best = tune(Problem(obs, space), smoothing)
    while True:
        coarse = best.solution
        with one_blas_thread():
            needs = {d: _needs(coarse, d) for d in automatic}
        splits = _affordable(coarse, {d: need for d, (need, _) in needs.items()})
        if not any(split.any() for split in splits.values()):
            return best, all(need.mean() < 10 for need, _ in needs.values())
        space = coarse.space
        for d, split in splits.items():
            space = space.with_nodes(d, _halved(space.grids[d], split))
        start = carry_over(coarse, space, {d: missed for d, (_, missed) in needs.items()})
        finer = tune(Problem(obs, space), smoothing, start)
        if finer.score > best.score - 1:
            return (finer if finer.score < best.score + float(os.environ.get("KEEP", 10)) else best), True
        best = finer


def tune_from_coarse(obs: Observations, space: Space, smoothing: Array) -> Trial:
    """Fit on given nodes. If they are many, do most of the tuning on every other one."""
    if space.layout.cost.small and max(map(len, space.grids)) <= MOST_NODES:
        return tune(Problem(obs, space), smoothing)
    longest, thinned = max(map(len, space.grids)), space
    for d, nodes in enumerate(space.grids):
        if len(nodes) > max(longest // 2, 4):
            thinned = thinned.with_nodes(d, np.r_[nodes[:-1:2], nodes[-1]])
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
        roughness.append(weights[parent])
        if d in missed:
            eased = np.minimum(weights[parent], balanced(axis, strengths[d]))
            roughness[d] = np.where(missed[d][parent], eased, weights[parent])
    return replace(coarse.tuning, roughness=roughness)


def _halved(nodes: Array, split: Mask | slice = slice(None)) -> Array:
    return np.union1d(nodes, (nodes[:-1] + nodes[1:])[split] / 2)


def _parents(coarse: Axis, fine: Axis) -> Index:
    return np.searchsorted(coarse.nodes, fine.nodes[1:]) - 1


def _needs(coarse: Solution, d: int) -> tuple[Array, Mask]:
    """Rate each cell of axis d: above 1, it should be halved.

    With all cells halved, the residual r of the finer equations at the present surface says how
    much each new function would lower the penalised χ²: about r² / H_ii. A heavy penalty can
    hide a narrow feature from that test, so cells where the data alone pull far harder than
    noise would are marked as having missed something.
    """
    old, tuning = coarse.space.axes[d], coarse.tuning
    space = coarse.space.with_nodes(d, _halved(old.nodes))
    new, problem = space.axes[d], Problem(coarse.obs, space)
    points = gauss_points(new.nodes, new.order)[0]
    fine = new.design(points)
    insert = np.linalg.solve((fine.T @ fine).toarray(), (fine.T @ old.design(points)).toarray())
    coef = along(insert, coarse.coef.reshape(coarse.space.shape), d).ravel()

    shares = np.abs(new.design((new.nodes[:-1] + new.nodes[1:]) / 2).toarray())
    shares = (shares[::2] + shares[1::2]) / shares.sum(axis=0)

    def per_cell(per_function: np.ndarray) -> Array:
        slabs = per_function.reshape(space.shape).swapaxes(0, d).reshape(new.size, -1)
        return shares @ slabs.sum(axis=1)

    def drops(weights: Tuning) -> tuple[Array, Mask]:
        precision, rhs, _ = problem.equations(weights)
        diagonal = space.diagonal(precision)
        reached = diagonal > 1e-14 * diagonal.max()
        residual = rhs - space.multiply(precision, coef)
        return per_cell(reached * residual**2 / np.where(reached, diagonal, 1.0)), reached

    gain, _ = drops(carry_over(coarse, space, {}))
    pull, reached = drops(replace(tuning, roughness=None))
    noise = max(1.0, tuning.scales @ coarse.chi2 / coarse.obs.count)
    missed = pull > noise * (3 * per_cell(reached) + 30)
    need = gain / max(_GAIN, _REL * coarse.n_parameters / old.n_cells)
    return np.where(missed, np.maximum(need, 2.0), need) * (np.diff(old.nodes) > 1e-5), missed


def _affordable(coarse: Solution, needs: dict[int, Array]) -> dict[int, Mask]:
    """Choose the neediest cells that fit within the budget."""
    axes = coarse.space.axes
    most = max(1500 + coarse.obs.count // 3, 2 * coarse.space.size * (len(needs) < len(axes)))
    bar = 1.0
    while True:
        splits = {d: need > bar for d, need in needs.items()}
        counts = [len(a.nodes) + np.count_nonzero(splits.get(d, 0)) for d, a in enumerate(axes)]
        cost = Cost.like(axes, counts)
        growth = max(counts[d] / len(axes[d].nodes) for d in needs)
        if growth == 1 or (bar > 1 and growth < 1.15):  # not worth another fit
            return {}
        longest = max(counts[d] for d in needs)
        if cost.size <= most and cost.work <= MOST_WORK and cost.floats < 1.5e8 and longest <= MOST_NODES:
            return splits
        bar *= 1.2
