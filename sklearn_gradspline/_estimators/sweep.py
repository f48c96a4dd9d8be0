"""The default sweep: find the range in which fits are good, and vary the nodes within it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._observations.domain import Domain
from .._observations.measurements import Measurements
from .._observations.observations import Observations
from .._solver.fit import Plan
from .._spline.placement import place_nodes
from .regressor import GradientSplineRegressor
from .settings import explicit_nodes, make_plan

# Stability costs a refit for each node, so these bound the whole sweep however many points.
_MOST_WORK = 4e7
_MOST_NODES = 100
# Factors on the best counts, for all axes together and for each alone. They lean upwards, since
# too few nodes bias the surface, and G falls too slowly to suppress such fits.
_TOGETHER = (0.85, 1.0, 1.15, 1.3, 1.5)
_ALONE = (0.9, 1.1, 1.25, 1.4)


def default_sweep(
    estimator: GradientSplineRegressor, data: Measurements, domain: Domain, obs: Observations
) -> list[dict[str, Any]]:
    """Return the parameters of each candidate. Axes with explicit nodes keep them."""
    estimator = clone(estimator).set_params(n_nodes="auto")
    plan = make_plan(vars(estimator), domain)
    if not plan.automatic:
        raise ValueError(
            "estimator has explicit nodes on every axis, so there is nothing to sweep. Leave "
            "nodes=None on some axis, or pass param_grid."
        )
    if plan.smoothed:
        return _around_smoothed(estimator, data, obs, plan)
    candidates = []
    for placement in ("uniform", "gradient", "quantile"):
        if placement == "quantile" and _evenly_spread(obs):
            continue
        placed = replace(plan, placements=[placement] * len(plan.nodes))
        best = placed.best_counts(obs, _MOST_WORK, _MOST_NODES)
        for counts in _around(best, plan):
            if plan.cost(counts, obs).size <= obs.count or counts == tuple(best):
                candidates.append({"n_nodes": counts, "placement": placement})
    return candidates


def _evenly_spread(obs: Observations) -> bool:
    """Whether quantile nodes would only repeat the uniform ones."""
    even = np.linspace(0, 1, 9)
    return all(np.allclose(place_nodes(obs, d, 9, "quantile"), even, atol=0.01) for d in range(len(obs.U)))


def _around(best: Sequence[int], plan: Plan) -> list[tuple[int, ...]]:
    """Scale the counts of all automatic axes together, and of each alone."""
    moves = [(factor, plan.automatic) for factor in _TOGETHER]
    moves += [(factor, [d]) for factor in _ALONE for d in plan.automatic]
    found = set()
    for factor, axes in moves:
        scaled = np.array(best)
        scaled[axes] = np.ceil(scaled[axes] * factor) if factor > 1 else np.round(scaled[axes] * factor)
        found.add(tuple(np.maximum(scaled, plan.counts()).tolist()))
    return sorted(found, key=lambda counts: (-np.prod(counts), counts))  # the slowest first


def _around_smoothed(
    estimator: GradientSplineRegressor, data: Measurements, obs: Observations, plan: Plan
) -> list[dict[str, Any]]:
    """Vary the number of nodes, keeping the density that refinement gave them."""
    estimator._fit_quietly(data)
    given = explicit_nodes(vars(estimator), len(plan.nodes))
    refined = estimator.nodes_
    best = np.array([len(x) for x in refined])
    while plan.cost(best.tolist(), obs).work > _MOST_WORK or best.max() > _MOST_NODES:
        fewer = best.copy()
        fewer[plan.automatic] = np.maximum(best * 0.9, plan.counts())[plan.automatic]
        if np.array_equal(fewer, best):
            break
        best = fewer

    def spread(nodes: np.ndarray, count: int) -> np.ndarray:
        return np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)

    return [
        {"nodes": [spread(x, c) if g is None else g for x, c, g in zip(refined, counts, given, strict=True)]}
        for counts in _around(best.tolist(), plan)
    ]
