"""Choose among the problems that the settings allow: first the space, then the weights."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._observations.observations import Observations
from .._runtime.threads import one_blas_thread
from .._solve.banded.problem import Problem, Solution, Tuning
from ..exceptions import UndeterminedFitError
from .allowed import MOST_NODES, Allowed
from .choice import Choice
from .leftovers import residuals_are_correlated
from .node_counts import best_counts
from .refinement import MOST_WORK, fit_on_nodes, refine
from .weights import tune

#: Beyond this, even one cubic piece has too many coefficients, 4^D. A straight one has 2^D.
MOST_AXES = 6
# Refinement starts from one coefficient for so many observations, within these limits.
_OBSERVATIONS_EACH, _FIRST_SIZES = 20, (250, 700)
_FIRST_CELLS = (32, 24, 16, 12, 8, 6, 4, 3, 2)
_MOST_SECOND_SIZE = 1e4  # coefficients in a second, finer start
_FINER = 1.2  # than the nodes reached: a second start that is less so is not worth making
_PLAIN_WORK = MOST_WORK / 25  # the search for plain node counts tries dozens of spaces


def choose(obs: Observations, allowed: Allowed) -> Choice:
    """Fit the observations."""
    if not allowed.smoothed:
        return Choice(_fit_plain(obs, allowed), allowed.signs)
    too_many_axes = len(allowed.automatic) > MOST_AXES
    if too_many_axes:
        allowed = allowed.straightened(allowed.automatic)
    allowed.require_enough(obs)
    _require_noise_estimate(obs, obs.count - 2 * min(len(obs.U), obs.probes.n_slopes))
    if too_many_axes or not allowed.automatic:
        fit = fit_on_nodes(obs, allowed.build(obs, allowed.counts()), allowed.smoothing)
        if isinstance(fit, Solution):
            return Choice(fit, allowed.signs, not too_many_axes)
        return Choice(fit.hedged(), allowed.signs, not too_many_axes, fit.score)

    size = np.clip(obs.count / _OBSERVATIONS_EACH, *_FIRST_SIZES)
    return _refined(obs, allowed, _finest(obs, allowed, size, _FIRST_CELLS))


def with_finer_start(choice: Choice, allowed: Allowed) -> Choice:
    """Start again from finer nodes, if ripples much finer than the first ones passed for noise."""
    free = allowed.automatic and np.isnan(allowed.smoothing).all()
    if not free or not choice.tuned or len(allowed.automatic) > MOST_AXES:
        return choice
    if not residuals_are_correlated(choice.solution):
        return choice
    obs = choice.solution.obs
    size = min(obs.count / 2, _MOST_SECOND_SIZE)
    fine = _finest(obs, allowed, size, range(MOST_NODES // 2, 1, -1))
    if np.prod(fine) <= _FINER * np.prod(choice.solution.space.layout.cost.counts):
        return choice
    return min(choice, _refined(obs, allowed, fine), key=lambda candidate: candidate.score)


def _refined(obs: Observations, allowed: Allowed, counts: Sequence[int]) -> Choice:
    space = allowed.build(obs, counts)
    trial, resolved = refine(obs, space, allowed.automatic, allowed.smoothing, allowed.most_nodes)
    return Choice(trial.hedged(), allowed.signs, resolved, trial.score)


def _fit_plain(obs: Observations, allowed: Allowed) -> Solution:
    allowed.require_enough(obs)
    counts: Sequence[int] = allowed.counts()
    if allowed.automatic:
        counts = best_counts(obs, allowed, _PLAIN_WORK, MOST_NODES)
    space = allowed.build(obs, counts)
    with one_blas_thread(space.layout.cost.small):
        problem = Problem(obs, space)
        solution = Solution(problem, Tuning(np.ones(len(obs.groups))))
        solution.require_determined()
    if all(group.noise == "stated" for group in obs.groups):
        return solution
    _require_noise_estimate(obs, obs.count - solution.n_parameters)
    return tune(problem, allowed.smoothing).solution


def _require_noise_estimate(obs: Observations, dof: float) -> None:
    if dof < 1 and obs.main_group.noise in ("unknown", "relative"):
        raise UndeterminedFitError(
            f"The noise level is undetermined: y holds only {obs.count} observations. Pass "
            "sample_cov with absolute_sigma=True, use fewer nodes, or add data."
        )


def _finest(obs: Observations, allowed: Allowed, size: float, choices: Iterable[int]) -> list[int]:
    """Return node counts for the first choice of cells per automatic axis that is cheap enough."""
    for cells in choices:
        cost = allowed.cost(allowed.counts(cells), obs)
        if cost.size <= size and cost.small:
            return allowed.counts(cells)
    return allowed.counts(1)
