"""Refinement indicators: which cells of a smoothed fit to halve, and which axes to thin.

A *cell* is the interval between two adjacent nodes of one axis. Its *indicator* is the estimated
fall of the penalised χ² from halving it, over a threshold, so a cell is halved if that exceeds 1.
The estimate is a score test. With all cells of the axis halved, let H be the matrix of the normal
equations and r their residual at the present surface. Solving them would lower the penalised χ² by
rᵀ H⁻¹ r. That is approximated with the diagonal blocks of H, one for each *slab*: the coefficients
that share one basis function of the axis.

This module also transfers tuned penalty weights to new nodes. *Work* is the number of
floating-point operations in one factorisation. All the constants are heuristics.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._observations.observations import Observations
from ..._spline.axis import Axis
from ..._spline.matrices import Matrix, dense_or_sparse_rows, solver_for
from ..._spline.space import Space
from ..._typing import Array, Index, Mask
from ..placement import halved
from .assembly import normals, weighted_sum
from .cholesky import inverse_forms
from .evidence import balanced_weights
from .problem import Solution, Tuning, penalty_for

# A cell is halved only if that is expected to lower the penalised χ² by at least this much.
_MIN_GAIN = 0.08
# The fall must also be at least this share of the effective degrees of freedom per cell.
_MIN_GAIN_PER_EDF = 0.015
# Above this work, the threshold on the fall rises in proportion to the work.
_CHEAP_WORK = 2e6
# The threshold rises by at most this factor.
_MAX_COST_FACTOR = 10
#: A cell that is narrower than this share of its axis is never halved.
NARROWEST = 1e-5
# A cell is halved only if it spans at least this many steps between distinct coordinates of the
# data. The value is below 1 because cells just under one step wide leave a mode that the data
# hardly determine, and so must be allowed one more halving.
_FEWEST_STEPS = 0.6
# A cell shows lack of fit if the sum of its squared standardised scores exceeds this many times
# what noise would give, plus `_LACK_OF_FIT_MARGIN`.
_LACK_OF_FIT_FACTOR = 3.0
# The margin of that test, in units of χ².
_LACK_OF_FIT_MARGIN = 30.0
# The indicator of a cell that shows lack of fit is at least this, so that the cell is halved.
_LACK_OF_FIT_INDICATOR = 2.0
# A basis function whose diagonal entry of Aᵀ W A is below this share of the largest has no data.
_NO_DATA_SHARE = 1e-14
# A fit is resolved if halving would lower χ² by less than this per effective degree of freedom.
_RESOLVED_GAIN = 1.0
# A fit is poor if its χ² per residual degree of freedom is above this.
_POOR_REDUCED_CHI2 = 1.1
# This replaces `_RESOLVED_GAIN` for a poor fit.
_RESOLVED_GAIN_IF_POOR = 0.2
# A fit is also resolved if halving would lower χ² by less than this share of yᵀ W y.
_RESOLVED_SHARE = 1e-8
# Above `_CHEAP_WORK`, an axis is thinned to save time if the penalty outweighs the data by this
# factor in every cell.
_THIN_FOR_COST = 1e3
# In a cheaper fit an axis is thinned only at this factor, to limit rounding errors.
_THIN_FOR_ROUNDING = 2e5
# An axis with free ends is thinned only if it has at least this many cells.
_FEWEST_CELLS_IF_FREE = 2
# An axis with natural or periodic ends is thinned only if it has at least this many cells.
_FEWEST_CELLS_OTHERWISE = 8
# When a kink is added, the penalty weights along its axis are raised to at least this quantile.
_KINK_WEIGHT_QUANTILE = 0.8


def rate_cells(coarse: Solution, d: int) -> tuple[Array, Mask]:
    """Return the (cells,) indicators of axis d, and a mask of the cells that show lack of fit.

    A heavy penalty can hide a narrow feature from the score test. So a second test ignores the
    penalty, and marks the cells in which the score Aᵀ W (y - ŷ) is far larger than noise would
    make it. A cell that may not be halved has the indicator 0.
    """
    old, tuning = coarse.space.axes[d], coarse.tuning
    new, coarse_part, shares = _halved_axis(old)
    space = Space([new if e == d else axis for e, axis in enumerate(coarse.space.axes)])
    obs = coarse.obs
    sums = normals(replace(obs, targets=obs.targets - coarse.fitted), space, slabs_of=d)
    gram, score = weighted_sum(sums, tuning.scales)
    penalty = penalty_for(obs, space, carry_over(coarse, space, {}))
    assert penalty is not None
    # In the coarse space the score is cancelled by the gradient of the penalty. That part is
    # removed, which leaves the residual of the finer normal equations.
    slab_scores = _by_slab(score.reshape(space.shape), d)
    residuals = slab_scores - coarse_part(slab_scores)
    gain = shares @ _slab_gains(space, d, gram + penalty.stencil(slabs_of=d), residuals)

    def per_cell(per_function: np.ndarray) -> Array:
        return shares @ _by_slab(per_function.reshape(space.shape), d).sum(axis=1)

    # Under pure noise, the variance of each score is its diagonal entry of Aᵀ W A.
    on_diagonal = [a.diagonal_pairs if e != d else range(a.size) for e, a in enumerate(space.axes)]
    diagonal = gram[np.ix_(*on_diagonal)].ravel()
    has_data = diagonal > _NO_DATA_SHARE * diagonal.max()
    squared_scores = has_data * score**2 / np.where(has_data, diagonal, 1.0)
    dispersion = max(1.0, float(tuning.scales @ coarse.chi2) / coarse.obs.count)
    limit = dispersion * (_LACK_OF_FIT_FACTOR * per_cell(has_data) + _LACK_OF_FIT_MARGIN)
    lack_of_fit = per_cell(squared_scores) > limit

    indicators = gain / _gain_threshold(coarse, old.n_cells)
    indicators = np.where(lack_of_fit, np.maximum(indicators, _LACK_OF_FIT_INDICATOR), indicators)
    return indicators * _divisible(coarse.obs, d, old.nodes), lack_of_fit


@lru_cache(maxsize=8)
def _halved_axis(old: Axis) -> tuple[Axis, Callable[[Array], Array], Matrix]:
    """Return the axis with its cells halved, and `_coarse_part` for the two axes.

    The third result has the shape (old cells, new functions). It holds the share of each new basis
    function that lies in each old cell.
    """
    new = old.with_nodes(halved(old.nodes))
    values, members = new.local((new.nodes[:-1] + new.nodes[1:]) / 2)
    values = np.abs(values)
    values /= np.bincount(members.ravel(), values.ravel())[members]
    shares = dense_or_sparse_rows(
        values.reshape(old.n_cells, -1), members.reshape(old.n_cells, -1), new.size
    )
    return new, _coarse_part(new, old), shares


def _coarse_part(new: Axis, old: Axis) -> Callable[[Array], Array]:
    """Return the function that takes (new functions, m) scores to the part that `old` can fit.

    It is the transpose of projecting onto `old` and back. That matrix is dense, so it is applied as
    a product of banded factors.
    """
    fine, coarse = new.designs_with(old)
    overlap = fine.T @ coarse
    solve_fine, solve_coarse = solver_for(fine.T @ fine), solver_for(coarse.T @ coarse)
    return lambda scores: overlap @ solve_coarse(overlap.T @ solve_fine(scores))


def _divisible(obs: Observations, d: int, nodes: Array) -> Mask:
    """Return a mask of the cells between `nodes`, on axis d, that may be halved.

    A spline with far more cells than the data have coordinates can match every slope and still be
    undetermined in between. So a cell must span `_FEWEST_STEPS` steps between distinct coordinates.
    """
    coordinates = obs.distinct_coordinates[d]
    steps = np.diff(np.interp(nodes, coordinates, np.arange(len(coordinates))))
    return (np.diff(nodes) > NARROWEST) & (steps >= _FEWEST_STEPS)


def _gain_threshold(solution: Solution, cells: int) -> float:
    """Return the fall in χ² for which a cell is halved, on an axis with this many cells."""
    cost_factor = np.clip(solution.space.layout.cost.work / _CHEAP_WORK, 1, _MAX_COST_FACTOR)
    return float(cost_factor * max(_MIN_GAIN, _MIN_GAIN_PER_EDF * solution.edf / cells))


def is_resolved(solution: Solution, indicators: dict[int, Array]) -> bool:
    """Return whether finer nodes would change the fit little, beside its errors or its size.

    `indicators` holds those of `rate_cells`, by axis, for the axes that have a cell to halve.
    """
    gain = sum(own.sum() * _gain_threshold(solution, len(own)) for own in indicators.values())
    total = solution.tuning.scales @ [normal.squares for normal in solution.problem.normals]
    # Detail that is far finer than the nodes looks like noise, and one halving gains little from
    # it. It does raise χ² above the stated errors, so a poor fit is held to a stricter limit.
    dof = solution.obs.count - solution.edf
    absolute = [group.absolute for group in solution.obs.groups]
    chi2 = np.where(absolute, 1.0, solution.tuning.scales) @ solution.chi2
    allowed = _RESOLVED_GAIN_IF_POOR if chi2 > _POOR_REDUCED_CHI2 * dof else _RESOLVED_GAIN
    return bool(gain < allowed * solution.edf or gain < _RESOLVED_SHARE * total)


def _by_slab(tensor: np.ndarray, d: int) -> np.ndarray:
    """Return the tensor as a matrix, with a row for each index along axis d."""
    return tensor.swapaxes(0, d).reshape(tensor.shape[d], -1)


def _slab_gains(space: Space, d: int, precision: Array, residuals: Array) -> Array:
    """Return rᵀ H⁻¹ r for each slab of axis d, given H's diagonal blocks and a row r for each."""
    blocks = precision.swapaxes(0, d)
    if len(space.axes) == 1:
        return residuals[:, 0] ** 2 / blocks
    slab = Space([space.axes[0 if e == d else e] for e in range(1, len(space.axes))])
    return inverse_forms(slab, blocks, residuals)


def is_overresolved(solution: Solution, d: int) -> bool:
    """Return whether axis d is so heavily smoothed that half of its nodes would do."""
    axis = solution.space.axes[d]
    information = solution.problem.obs.axis_information(solution.tuning.scales)[d]
    weights = (solution.tuning.roughness or [])[d]
    fewest = _FEWEST_CELLS_IF_FREE if axis.kind.boundary == "free" else _FEWEST_CELLS_OTHERWISE
    limit = _THIN_FOR_COST if solution.space.layout.cost.work > _CHEAP_WORK else _THIN_FOR_ROUNDING
    if axis.n_cells < fewest:
        return False
    penalty_over_data = np.sum(weights / balanced_weights(axis, information), axis=0)
    return bool(np.all(penalty_over_data > limit))


def carry_over(coarse: Solution, space: Space, lack_of_fit: dict[int, Mask]) -> Tuning:
    """Transfer the tuning of `coarse` to another space, as the start for tuning there.

    Each new cell takes the penalty weights of the old cell in which it lies. `lack_of_fit` marks
    old cells, by axis, in which they are capped at `balanced_weights`, so that the fit can follow
    what it had smoothed away.
    """
    information = coarse.problem.obs.axis_information(coarse.tuning.scales)
    roughness = []
    per_axis = zip(space.axes, coarse.tuning.roughness or [], strict=True)
    for d, (axis, weights) in enumerate(per_axis):
        parent = _parent_cells(coarse.space.axes[d], axis)
        roughness.append(weights[:, parent])
        if d in lack_of_fit:
            capped = np.minimum(weights[:, parent], balanced_weights(axis, information[d]))
            roughness[d] = np.where(lack_of_fit[d][parent], capped, weights[:, parent])
    return replace(coarse.tuning, roughness=roughness)


def carry_over_to_kink(solution: Solution, space: Space, d: int) -> Tuning:
    """Transfer a tuning to a space that has a new kink on axis d.

    Without the kink, the penalty had to be weak near it. That dip in the weights is filled in.
    """
    tuning = carry_over(solution, space, {})
    roughness = list(tuning.roughness or [])
    floor = np.quantile(roughness[d], _KINK_WEIGHT_QUANTILE, axis=1, keepdims=True)
    roughness[d] = np.maximum(roughness[d], floor)
    return replace(tuning, roughness=roughness)


def _parent_cells(old: Axis, new: Axis) -> Index:
    """Return the index of the old cell in which each new one lies."""
    # The point that is looked up is off centre, since after thinning the centre may be an old node.
    return np.searchsorted(old.nodes, 0.6 * new.nodes[:-1] + 0.4 * new.nodes[1:]) - 1
