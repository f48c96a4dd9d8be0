"""The default sweep: find the range in which fits are good, and vary the nodes within it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.result import Result
from .._observations.observations import Observations
from .._settings.settings import Setup, explicit_nodes
from .._solvers.banded.node_counts import best_counts
from .._solvers.placement import place_nodes
from .._solvers.plan import Plan
from .._typing import Array
from .candidate import Outcome, Params

# Stability costs a refit for each node, so these bound the whole sweep however many points.
_MOST_WORK = 2e7
_MOST_NODES = 100
# Factors on the best counts, for all axes together and for each alone. They lean upwards, since
# too few nodes bias the surface, and G falls too slowly to suppress such fits.
_TOGETHER = (0.85, 1.0, 1.15, 1.3, 1.5)
_ALONE = (0.9, 1.1, 1.25, 1.4)
_GRADIENT_SAVING = 0.85  # nodes that follow the slope need be fewer
_NEGLIGIBLE = 1e-6  # an instability that is rounding
_EVEN = 0.01  # of the axis: quantiles that are closer to even steps are those steps
_OUTLIER = 10.0  # times the median instability


def default_sweep(setup: Setup, obs: Observations, pilot: Result | None) -> list[Params]:
    """Return the parameters of each candidate. Axes with explicit nodes keep them."""
    plan = setup.plan
    if not plan.automatic:
        raise ValueError(
            "estimator has explicit nodes on every axis, so there is nothing to sweep. Leave "
            "nodes=None on some axis, or pass param_grid."
        )
    if pilot is not None and pilot.pilot and (counts := pilot.pilot.fit.node_counts_to_sweep()):
        return [{"n_nodes": own, "solver": pilot.solver} for own in counts]
    if plan.smoothed and pilot is not None:
        return _around_smoothed(setup, obs, pilot.nodes)
    candidates, distinct = [], [len(np.unique(u)) for u in obs.U]
    for placement in ["uniform"] + ["quantile"] * (not _evenly_spread(obs)):
        placed = replace(plan, placements=[placement] * len(plan.nodes))
        centres = {placement: best_counts(obs, placed, _MOST_WORK, _MOST_NODES)}
        if placement == "uniform":  # the search is serial, so "gradient" goes without its own
            centres["gradient"] = _scaled(
                centres[placement], _GRADIENT_SAVING, plan.automatic, plan
            )
        candidates += [
            {"n_nodes": counts, "placement": name}
            for name, centre in centres.items()
            for counts in _around(centre, plan)
            if counts == centre or _could_be_determined(counts, plan, obs, distinct)
        ]
    return candidates


def without_outliers(outcomes: list[Outcome]) -> list[Outcome]:
    """Fail the candidates that are far less stable than the rest.

    On precise data a fit can swing between the points by many times its error, at no cost in χ²,
    and still change by under a few per cent of the surface's range.
    """
    known = [o.instability for o in outcomes if np.isfinite(o.instability)]
    limit = max(_OUTLIER * np.median(known), _NEGLIGIBLE) if known else np.inf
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
    """Whether there are enough observations, and enough distinct coordinates on each axis."""
    sizes = [kind.size(count) for kind, count in zip(plan.kinds, counts, strict=True)]
    return bool(np.prod(sizes) <= obs.count and np.all(np.subtract(sizes, 1) <= distinct))


def _evenly_spread(obs: Observations) -> bool:
    """Whether quantile nodes would only repeat the uniform ones."""
    even = np.linspace(0, 1, 9)
    return all(
        np.allclose(place_nodes(obs, d, 9, "quantile"), even, atol=_EVEN) for d in range(len(obs.U))
    )


def _scaled(counts: Sequence[int], factor: float, axes: list[int], plan: Plan) -> tuple[int, ...]:
    scaled = np.array(counts)
    scaled[axes] = (np.ceil if factor > 1 else np.round)(scaled[axes] * factor)
    return tuple(np.maximum(scaled, plan.counts()).tolist())


def _around(best: Sequence[int], plan: Plan) -> list[tuple[int, ...]]:
    """Scale the counts of all automatic axes together, and of each alone."""
    moves = [(factor, plan.automatic) for factor in _TOGETHER]
    moves += [(factor, [d]) for factor in _ALONE for d in plan.automatic]
    found = {_scaled(best, factor, axes, plan) for factor, axes in moves}
    return sorted(found, key=lambda counts: (-np.prod(counts), counts))  # the slowest first


def _around_smoothed(setup: Setup, obs: Observations, refined: list[Array]) -> list[Params]:
    """Vary the number of nodes, keeping the density that refinement gave them."""
    plan = setup.plan
    given = explicit_nodes(setup.settings, len(refined))
    best = np.array([len(x) for x in refined])
    while plan.cost(best.tolist(), obs).work > _MOST_WORK or best.max() > _MOST_NODES:
        fewer = best.copy()
        fewer[plan.automatic] = np.maximum(best * 0.9, plan.counts())[plan.automatic]
        if np.array_equal(fewer, best):
            break
        best = fewer

    def spread(nodes: np.ndarray, count: int) -> np.ndarray:
        return np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)

    def nodes(counts: Sequence[int]) -> list[Array | None]:
        return [
            spread(refined[d], count) if d in plan.automatic else given[d]
            for d, count in enumerate(counts)
        ]

    return [{"nodes": nodes(counts)} for counts in _around(best.tolist(), plan)]
