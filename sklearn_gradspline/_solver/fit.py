"""One fit, from start to finish: choose the space, then tune the weights."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._observations.observations import Observations
from .._resources import one_blas_thread
from ..exceptions import UndeterminedFitError
from .evidence import Trial
from .plan import Plan
from .problem import Problem, Solution, Tuning
from .refinement import MOST_NODES, MOST_WORK, fit_on_nodes, refine
from .residuals import residuals_are_correlated
from .result import Fit
from .selection import best_counts
from .tuning import tune

_MOST_AXES = 6


def fit(obs: Observations, plan: Plan) -> Fit:
    """Fit the observations."""
    if not plan.smoothed:
        return Fit(_fit_plain(obs, plan), plan.signs)
    too_many_axes = len(plan.automatic) > _MOST_AXES
    if too_many_axes:  # even one cubic piece has 4^D coefficients, but a straight one has 2^D
        plan = plan.straightened()
    plan.require_enough(obs)
    _require_noise_estimate(obs, obs.count - 2 * len(obs.U))
    if too_many_axes or not plan.automatic:
        solution = fit_on_nodes(obs, plan.build(obs, plan.counts()), plan.smoothing)
        return Fit(solution, plan.signs, resolved=not too_many_axes)

    def attempt(counts: Sequence[int]) -> tuple[Trial, bool]:
        return refine(obs, plan.build(obs, counts), plan.automatic, plan.smoothing)

    counts = _finest(obs, plan, np.clip(obs.count / 20, 250, 700), (32, 24, 16, 12, 8, 6, 4, 3, 2))
    trial, resolved = attempt(counts)
    if np.isnan(plan.smoothing).all() and residuals_are_correlated(trial.solution):
        # Ripples much finer than the first nodes pass for noise. Start again from finer ones.
        fine = _finest(obs, plan, min(obs.count / 2, 1e4), range(MOST_NODES // 2, 1, -1))
        reached = np.prod(trial.solution.space.layout.cost.counts)
        if np.prod(fine) > max(2 * np.prod(counts), reached):
            trial, resolved = min((trial, resolved), attempt(fine), key=lambda a: a[0].score)
    return Fit(trial.hedged(), plan.signs, resolved)


def _fit_plain(obs: Observations, plan: Plan) -> Solution:
    plan.require_enough(obs)
    counts = best_counts(obs, plan, MOST_WORK / 25, MOST_NODES) if plan.automatic else plan.counts()
    space = plan.build(obs, counts)
    with one_blas_thread(space.layout.cost.small):
        problem = Problem(obs, space)
        solution = Solution(problem, Tuning(np.ones(len(obs.groups))))
        solution.require_determined()
    if all(group.noise == "stated" for group in obs.groups):
        return solution
    _require_noise_estimate(obs, obs.count - solution.n_parameters)
    return tune(problem, plan.smoothing).solution


def _require_noise_estimate(obs: Observations, dof: float) -> None:
    if dof < 1 and obs.groups[0].noise in ("unknown", "relative"):
        raise UndeterminedFitError(
            f"The noise level is undetermined: y holds only {obs.count} observations. Pass "
            "sample_cov with absolute_sigma=True, use fewer nodes, or add data."
        )


def _finest(obs: Observations, plan: Plan, size: float, choices: Iterable[int]) -> list[int]:
    """Return node counts for the first choice of cells per automatic axis that is cheap enough."""
    for cells in choices:
        cost = plan.cost(plan.counts(cells), obs)
        if cost.size <= size and cost.small:
            return plan.counts(cells)
    return plan.counts(1)
