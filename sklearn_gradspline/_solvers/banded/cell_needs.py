"""Rate the nodes of a fit: where more would help, and where fewer would do."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._observations.observations import Observations
from ..._spline.axis import Axis
from ..._spline.matrices import Matrix, along, quick_rows
from ..._spline.space import Space
from ..._typing import Array, Index, Mask
from ..placement import halved
from .assembly import normals, weighted_sum
from .cholesky import inverse_forms
from .evidence import balanced
from .problem import Solution, Tuning, penalty_for

# A cell is halved for a gain in χ² of this much, or this share of its effective parameters.
_GAIN, _SHARE = 0.08, 0.015
# Those bars rise up to tenfold once a factorisation is more work than this.
_CHEAP = 2e6
NARROWEST = 1e-5  # of the axis: a cell that is not halved
# Between distinct coordinates, in a cell that is halved. Cells just under one step wide leave a
# mode that the data hardly see, so those must be allowed one more halving.
_FEWEST_STEPS = 0.6
# A cell has missed something if its pull is over this many times that of noise, plus this much.
_PULL_FACTOR, _PULL_MARGIN = 3.0, 30.0
_UNREACHED = 1e-14  # of the largest weight: a function with less meets no data
# What finer nodes would add is small below this χ² per parameter, or this share of the signal.
_LEFT_PER_PARAMETER, _LEFT_SHARE = 1.0, 1e-8
_POOR, _LEFT_IF_POOR = 1.1, 0.2  # above this χ²/dof, less must be left
# Times the data's stiffness: with more, an axis is thinned to save work, or else digits.
_SURPLUS, _ROUNDING_SURPLUS = 1e3, 2e5


def rate_cells(coarse: Solution, d: int) -> tuple[Array, Mask]:
    """Rate each cell of axis d: above 1, it should be halved.

    With all cells halved, the residual of the finer equations at the present surface says how much
    each new function would lower the penalised χ². A heavy penalty can hide a narrow feature from
    that test, so cells where the data pull far harder than noise would are marked as having missed
    something.
    """
    old, tuning = coarse.space.axes[d], coarse.tuning
    new, insert, coarsen, shares = _halving(old)
    space = Space([new if e == d else axis for e, axis in enumerate(coarse.space.axes)])
    obs = coarse.obs
    sums = normals(replace(obs, targets=obs.targets - coarse.fitted), space, slabs_of=d)
    gram, residual = weighted_sum(sums, tuning.scales)
    penalty = penalty_for(obs, space, carry_over(coarse, space, {}))
    assert penalty is not None
    # The penalty balances the part of the residual that the old functions can feel.
    felt = along(insert.T, residual.reshape(space.shape), d)
    unmet = residual - along(coarsen.T, felt, d).ravel()
    gain = shares @ _slab_gains(space, d, gram + penalty.stencil(slabs_of=d), unmet)

    def per_cell(per_function: np.ndarray) -> Array:
        return shares @ _slabs(per_function.reshape(space.shape), d).sum(axis=1)

    on_diagonal = [a.diagonal_pairs if e != d else range(a.size) for e, a in enumerate(space.axes)]
    diagonal = gram[np.ix_(*on_diagonal)].ravel()
    reached = diagonal > _UNREACHED * diagonal.max()
    pull = reached * residual**2 / np.where(reached, diagonal, 1.0)
    noise = max(1.0, float(tuning.scales @ coarse.chi2) / coarse.obs.count)
    missed = per_cell(pull) > noise * (_PULL_FACTOR * per_cell(reached) + _PULL_MARGIN)
    need = gain / _bar(coarse, old.n_cells)
    need = np.where(missed, np.maximum(need, 2.0), need)
    return need * divisible(coarse.obs, d, old.nodes), missed


@lru_cache(maxsize=8)
def _halving(old: Axis) -> tuple[Axis, Array, Array, Matrix]:
    """Return the axis with its cells halved, and the maps of coefficients to it and back.

    The last result holds the (old cells, new functions) share of each function in each cell.
    """
    new = old.with_nodes(halved(old.nodes))
    values, members = new.local((new.nodes[:-1] + new.nodes[1:]) / 2)
    values = np.abs(values)
    values /= np.bincount(members.ravel(), values.ravel())[members]
    shares = quick_rows(values.reshape(old.n_cells, -1), members.reshape(old.n_cells, -1), new.size)
    return new, new.projection(old), old.projection(new), shares


def divisible(obs: Observations, d: int, nodes: Array) -> Mask:
    """Mark the cells of axis d that may be halved.

    A spline with far more cells than the data have coordinates can meet every slope and do
    anything in between. So a cell must span a fair part of a step between distinct coordinates.
    """
    lines = obs.distinct_coordinates[d]
    steps = np.diff(np.interp(nodes, lines, np.arange(len(lines))))
    return (np.diff(nodes) > NARROWEST) & (steps >= _FEWEST_STEPS)


def _bar(solution: Solution, cells: int) -> float:
    """Return the gain for which one of an axis's cells is worth halving."""
    costly = np.clip(solution.space.layout.cost.work / _CHEAP, 1, 10)
    return float(costly * max(_GAIN, _SHARE * solution.edf / cells))


def is_resolved(solution: Solution, needs: dict[int, Array]) -> bool:
    """Whether what finer nodes would add is small beside the errors, or beside the surface."""
    left = sum(need.sum() * _bar(solution, len(need)) for need in needs.values())
    total = solution.tuning.scales @ [normal.squares for normal in solution.problem.normals]
    # Detail that is far finer than the nodes passes for noise, and gains little from one halving.
    dof = solution.obs.count - solution.edf
    absolute = [group.absolute for group in solution.obs.groups]
    poor = np.where(absolute, 1.0, solution.tuning.scales) @ solution.chi2 > _POOR * dof
    allowed = _LEFT_IF_POOR if poor else _LEFT_PER_PARAMETER
    return bool(left < allowed * solution.edf or left < _LEFT_SHARE * total)


def _slabs(tensor: np.ndarray, d: int) -> np.ndarray:
    return tensor.swapaxes(0, d).reshape(tensor.shape[d], -1)


def _slab_gains(space: Space, d: int, precision: Array, residual: Array) -> Array:
    """Return rᵀ H⁻¹ r within each slab: the coefficients that share one function on axis d."""
    blocks = precision.swapaxes(0, d)
    residuals = _slabs(residual.reshape(space.shape), d)
    if len(space.axes) == 1:
        return residuals[:, 0] ** 2 / blocks
    slab = Space([space.axes[0 if e == d else e] for e in range(1, len(space.axes))])
    return inverse_forms(slab, blocks, residuals)


def is_overresolved(solution: Solution, d: int) -> bool:
    """Whether axis d is so smooth that half the nodes would do, with less rounding and work."""
    axis = solution.space.axes[d]
    strength = solution.problem.obs.axis_strengths(solution.tuning.scales)[d]
    weights = (solution.tuning.roughness or [])[d]
    enough = axis.n_cells >= (2 if axis.kind.boundary == "free" else 8)
    surplus = _SURPLUS if solution.space.layout.cost.work > _CHEAP else _ROUNDING_SURPLUS
    return enough and bool(np.all(np.sum(weights / balanced(axis, strength), axis=0) > surplus))


def carry_over(coarse: Solution, space: Space, missed: dict[int, Mask]) -> Tuning:
    """Take a tuning to finer nodes, easing the penalty in the cells that `missed` something."""
    strengths = coarse.problem.obs.axis_strengths(coarse.tuning.scales)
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


def evened(solution: Solution, space: Space, d: int) -> Tuning:
    """Take a tuning to nodes with a kink on axis d, for which the penalty need no longer dip."""
    tuning = carry_over(solution, space, {})
    roughness = list(tuning.roughness or [])
    roughness[d] = np.maximum(roughness[d], np.quantile(roughness[d], 0.8, axis=1, keepdims=True))
    return replace(tuning, roughness=roughness)


def _parents(old: Axis, new: Axis) -> Index:
    """Return the old cell in which each new one lies."""
    return np.searchsorted(old.nodes, 0.6 * new.nodes[:-1] + 0.4 * new.nodes[1:]) - 1
