"""The candidates of a sweep for which the user gave no grid.

They vary the node counts around a centre: the counts of least AIC for fits without smoothing, or
those that refinement reached for smoothed fits. An axis is *automatic* if its nodes were not given.
The factors and thresholds are heuristics.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.result import Result
from .._observations.observations import Observations
from .._settings.settings import Setup, explicit_nodes
from .._solvers.banded.node_counts import best_counts
from .._solvers.placement import place_nodes
from .._solvers.plan import Plan
from .._solvers.protocol import Fit
from .._spline.matrices import along_each
from .._spline.space import Space
from .._typing import Array
from .candidate import Outcome, Params

# The most floating-point operations in one factorisation at the centre. The instability costs a
# refit for each node, so this and `_MOST_NODES` bound the cost of a sweep on any number of points.
_MOST_WORK = 2e7
# The most nodes on one axis at the centre. Like `_MOST_WORK`, it is a cost trade-off.
_MOST_NODES = 100
# A smoothed centre keeps more nodes than that if fewer would miss detail of the first fit. Detail
# counts if its χ² is this many times the fit's degrees of freedom. It is tuned on simulated data.
_DETAIL_CHI2_PER_EDF = 20.0
# On exact data any χ² is large, so detail must also exceed this share of the RMS slope.
# The value is a heuristic.
_LEAST_DETAIL = 0.01
# While a smoothed centre exceeds its limits, its counts are multiplied by this.
_SHRINK = 0.9
# The factors on the central counts of all automatic axes together. Most are above 1, since too few
# nodes bias the surface, and the weight G = dof / χ² falls too slowly to suppress such fits.
_JOINT_FACTORS = (0.85, 1.0, 1.15, 1.3, 1.5)
# The factors on the central count of each automatic axis alone.
_SINGLE_AXIS_FACTORS = (0.9, 1.1, 1.25, 1.4)
# The centre for placement="gradient" is this factor times that for "uniform", since fewer nodes are
# needed if they are closer where the surface is steep.
_GRADIENT_FACTOR = 0.85
# Quantile nodes count as uniform if each is within this share of the axis from its uniform
# position.
_UNIFORM_TOLERANCE = 0.01
# That comparison is made with this many nodes.
_COMPARED_NODES = 9
# A candidate is left out if its instability is over this many times the median.
_OUTLIER_FACTOR = 10.0
# An instability below this is due to rounding, and never leaves a candidate out.
_NEGLIGIBLE_INSTABILITY = 1e-6


def default_sweep(setup: Setup, obs: Observations, pilot: Result | None) -> list[Params]:
    """Return the parameters of each candidate. Axes with explicit nodes keep them.

    `pilot` is the sweep's first fit, if it made one. Its solver may propose the node counts itself.
    """
    plan = setup.plan
    if not plan.automatic:
        raise ValueError(
            "estimator has explicit nodes on every axis, so there is nothing to sweep. Leave "
            "nodes=None on some axis, or pass param_grid."
        )
    if pilot is not None and pilot.pilot is not None:
        if counts := pilot.pilot.fit.node_counts_to_sweep():
            return [{"n_nodes": own, "solver": pilot.solver} for own in counts]
        if plan.smoothed:
            return _around_smoothed(setup, obs, pilot.nodes, pilot.pilot.fit)
    candidates, distinct = [], [len(np.unique(u)) for u in obs.U]
    for placement in ["uniform"] if _evenly_spread(obs) else ["uniform", "quantile"]:
        placed = replace(plan, placements=[placement] * len(plan.nodes))
        centres = {placement: best_counts(obs, placed, _MOST_WORK, _MOST_NODES)}
        # The search for a centre is not parallel, so "gradient" reuses the one for "uniform".
        if placement == "uniform":
            centres["gradient"] = _scaled(
                centres[placement], _GRADIENT_FACTOR, plan.automatic, plan
            )
        candidates += [
            {"n_nodes": counts, "placement": name}
            for name, centre in centres.items()
            for counts in _around(centre, plan)
            if counts == centre or _could_be_determined(counts, plan, obs, distinct)
        ]
    return candidates


def without_outliers(outcomes: list[Outcome]) -> list[Outcome]:
    """Return the outcomes, with those that are far less stable than the rest marked as failed.

    On precise data a fit can oscillate between the points by many times its error, at no cost in
    χ², and still pass the usual limit of a few per cent of the surface's range.
    """
    known = [o.instability for o in outcomes if np.isfinite(o.instability)]
    limit = max(_OUTLIER_FACTOR * np.median(known), _NEGLIGIBLE_INSTABILITY) if known else np.inf
    reason = "Left out of the default sweep: its instability, {:.2g}, is far above the others'."
    return [
        Outcome(chi2=o.chi2, dof=o.dof, failure=reason.format(o.instability))
        if o.instability > limit
        else o
        for o in outcomes
    ]


def _could_be_determined(
    counts: Sequence[int], plan: Plan, obs: Observations, distinct: Sequence[int]
) -> bool:
    """Return whether the observations, and the `distinct` coordinates per axis, are enough."""
    sizes = [kind.size(count) for kind, count in zip(plan.kinds, counts, strict=True)]
    return bool(np.prod(sizes) <= obs.count and np.all(np.subtract(sizes, 1) <= distinct))


def _evenly_spread(obs: Observations) -> bool:
    """Return whether quantile nodes would only repeat the uniform ones."""
    uniform = np.linspace(0, 1, _COMPARED_NODES)
    quantiles = (place_nodes(obs, d, _COMPARED_NODES, "quantile") for d in range(len(obs.U)))
    return all(np.allclose(nodes, uniform, atol=_UNIFORM_TOLERANCE) for nodes in quantiles)


def _scaled(counts: Sequence[int], factor: float, axes: list[int], plan: Plan) -> tuple[int, ...]:
    """Return the counts with those of `axes` multiplied by `factor`, but no fewer than allowed."""
    scaled = np.array(counts)
    scaled[axes] = (np.ceil if factor > 1 else np.round)(scaled[axes] * factor)
    return tuple(np.maximum(scaled, plan.counts()).tolist())


def _around(best: Sequence[int], plan: Plan) -> list[tuple[int, ...]]:
    """Return the distinct counts from scaling all automatic axes together, and each alone."""
    moves = [(factor, plan.automatic) for factor in _JOINT_FACTORS]
    moves += [(factor, [d]) for factor in _SINGLE_AXIS_FACTORS for d in plan.automatic]
    found = {_scaled(best, factor, axes, plan) for factor, axes in moves}
    # The largest come first, so that no slow fit is left running alone at the end.
    return sorted(found, key=lambda counts: (-np.prod(counts), counts))


def _around_smoothed(
    setup: Setup, obs: Observations, refined: list[Array], first: Fit
) -> list[Params]:
    """Return candidates that vary the number of nodes, with the relative spacing of `refined`.

    Those are the nodes of the `first` fit, in the user's coordinates.
    """
    plan = setup.plan
    given = explicit_nodes(setup.settings, len(refined))

    def nodes(counts: Sequence[int]) -> list[Array | None]:
        return [
            _resampled(refined[d], count) if d in plan.automatic else given[d]
            for d, count in enumerate(counts)
        ]

    return [
        {"nodes": nodes(counts)} for counts in _around(_smoothed_centre(plan, obs, first), plan)
    ]


def _smoothed_centre(plan: Plan, obs: Observations, first: Fit) -> list[int]:
    """Return the node counts of the first fit, reduced until a sweep can afford them."""
    counts = [len(nodes) for nodes in first.space.grids]
    while True:
        fewer = np.array(counts)
        fewer[plan.automatic] = np.maximum(fewer * _SHRINK, plan.counts())[plan.automatic]
        if np.array_equal(fewer, counts):
            return counts
        is_affordable = plan.cost(counts, obs).work <= _MOST_WORK
        if is_affordable and (max(counts) <= _MOST_NODES or _misses_detail(first, fewer.tolist())):
            return counts
        counts = fewer.tolist()


def _misses_detail(fit: Fit, counts: Sequence[int]) -> bool:
    """Return whether a spline with these node counts is too coarse to follow a fit."""
    fine, obs = fit.space, fit.obs
    per_axis = zip(fine.axes, counts, strict=True)
    coarse = Space([axis.with_nodes(_resampled(axis.nodes, count)) for axis, count in per_axis])
    projections = [own.projection(other) for own, other in zip(coarse.axes, fine.axes, strict=True)]
    coef = along_each(projections, fit.coef.reshape(fine.shape)).ravel()
    missed = obs.probes.evaluate(coarse, coef) - fit.fitted
    chi2 = np.vdot(missed, obs.weigh(missed[..., None], fit.scales))
    is_large = np.mean(missed[obs.kinds[0]] ** 2) > _LEAST_DETAIL**2 * obs.mean_square_slope
    return bool(is_large and chi2 > _DETAIL_CHI2_PER_EDF * fit.edf)


def _resampled(nodes: Array, count: int) -> Array:
    """Return so many nodes, with the same ends and the same relative spacing."""
    return np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)
