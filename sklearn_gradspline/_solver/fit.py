"""One fit, from start to finish: choose the space, tune, constrain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import gmean

from .._observations.observations import Observations
from .._resources import one_blas_thread
from .._spline.axis import DENSE, Axis, fewest_nodes
from .._spline.layout import Cost
from .._spline.placement import place_nodes
from .._spline.space import Space
from .._typing import Array
from ..exceptions import UndeterminedFitError
from .evidence import Trial, axis_strengths
from .monotonic import make_monotonic
from .problem import Problem, Solution, Tuning
from .refinement import MOST_NODES, MOST_WORK, fit_on_nodes, refine
from .residuals import residuals_are_correlated
from .selection import best_counts
from .tuning import nominal_scales, tune

_MOST_AXES = 6
_FEW = 20_000


@dataclass(frozen=True, eq=False)
class Plan:
    """What the user asked for, with one entry per axis."""

    #: Nodes in unit coordinates, or their number, or None to choose them.
    nodes: Sequence[Array | int | None]
    placements: Sequence[str]
    degrees: Sequence[int]
    boundaries: Sequence[str]
    smoothing: Array  #: NaN to choose it.
    signs: Sequence[int]

    @property
    def automatic(self) -> list[int]:
        """The axes whose nodes are to be chosen."""
        return [d for d, nodes in enumerate(self.nodes) if nodes is None]

    @property
    def smoothed(self) -> bool:
        """Whether there is a penalty."""
        return bool(np.any(self.smoothing != 0))

    def counts(self, cells: int = 0) -> list[int]:
        """Return the node counts, giving automatic axes this many cells or as few as they allow."""
        return [
            max(cells + 1, fewest_nodes(degree, boundary))
            if nodes is None
            else (nodes if isinstance(nodes, int) else len(nodes))
            for nodes, degree, boundary in zip(
                self.nodes, self.degrees, self.boundaries, strict=True
            )
        ]

    def _spread(self, obs: Observations) -> int:
        """Return how much wider than the splines' own the band must be.

        One more allows a fourth-order penalty. That nearly doubles the work, and pays only where
        the points are few enough for the surface between them to matter.
        """
        if obs.dense:
            return DENSE
        return int(np.isnan(self.smoothing).any() and len(obs.U) <= 3 and obs.count <= _FEW)

    def cost(self, counts: Sequence[int], obs: Observations) -> Cost:
        """Return the cost of the space with these node counts."""
        return Cost.of(counts, self.degrees, self.boundaries, self._spread(obs))

    def build(self, obs: Observations, counts: Sequence[int]) -> Space:
        """Return the space with these node counts."""
        axes = []
        for d, nodes in enumerate(self.nodes):
            if not isinstance(nodes, np.ndarray):
                nodes = place_nodes(obs, d, counts[d], self.placements[d])
            axes.append(Axis(nodes, self.degrees[d], self.boundaries[d], self._spread(obs)))
        return Space(axes)

    def best_counts(self, obs: Observations, most_work: float, most_nodes: int) -> Sequence[int]:
        """Return the node counts that suit a fit without a penalty."""
        self.require_enough(obs)
        return best_counts(
            obs, lambda c: self.build(obs, c), self.counts(), self.automatic, most_work, most_nodes
        )

    def require_enough(self, obs: Observations) -> None:
        """Refuse a fit that has too few observations, or is too large, before any work."""
        cost = self.cost(self.counts(), obs)
        parameters = cost.size - (not obs.has_values)
        if not self.smoothed and obs.count < parameters:
            raise UndeterminedFitError(
                f"The fit is undetermined: y holds {obs.count} observations, fewer than the "
                f"{parameters} parameters of n_nodes={list(cost.counts)}. Use fewer nodes, add "
                "data, or set smoothing='auto'."
            )
        cost.require()


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit."""

    solution: Solution
    signs: Sequence[int]
    #: False if the automatic nodes ran out of room while the fit was still improving.
    resolved: bool = True

    @cached_property
    def coef(self) -> Array:
        """The coefficients, constraints included."""
        s = self.solution
        return (
            make_monotonic(s.space, s.precision, s.coef, self.signs) if any(self.signs) else s.coef
        )

    @cached_property
    def _nominal(self) -> Array:
        return nominal_scales(self.solution.problem, self.solution.penalty is not None)

    @property
    def inflation(self) -> float:
        """The factor on the stated variances with which the smoothing was chosen."""
        tuning = self.solution.tuning
        return self._nominal[0] / tuning.scales[0] if tuning.inflated else 1.0

    @cached_property
    def chi2(self) -> tuple[float, float]:
        """χ² by the given errors, and by the errors that the result's rest on."""
        s = self.solution
        noise = np.array([group.noise for group in s.obs.groups])
        used = np.where(noise == "stated", self._nominal, s.tuning.scales)
        chi2 = s.exact_chi2(self.coef)
        return float(np.where(noise == "relative", 1.0, used) @ chi2), float(used @ chi2)

    def noise_scale(self) -> Array:
        """Return the estimated factor on each component's standard deviation."""
        obs = self.solution.obs
        result = np.ones(len(obs.U))
        for group, scale in zip(obs.groups, self.solution.tuning.scales, strict=True):
            if group.noise in ("relative", "unknown"):
                result[list(group.components)] = np.sqrt(group.unit / scale)
        return result

    def smoothing(self) -> Array:
        """Return the smoothing along each axis, averaged in the log."""
        s = self.solution
        if s.tuning.roughness is None:
            return np.zeros(len(s.space.axes))
        result = []
        strengths = axis_strengths(s.problem, s.tuning.scales)
        for weights, strength, grid in zip(
            s.tuning.roughness, strengths, s.space.grids, strict=True
        ):
            # A fourth-order weight v damps the same waves as a third-order weight v^(2/3).
            local = weights[0] / strength + np.sum((weights[1:] / strength) ** (2 / 3), axis=0)
            result.append(gmean(local, weights=np.diff(grid)) if local.all() else 0.0)
        return np.array(result)


def fit(obs: Observations, plan: Plan) -> Fit:
    """Fit the observations."""
    if not plan.smoothed:
        return Fit(_fit_plain(obs, plan), plan.signs)
    too_many_axes = len(plan.automatic) > _MOST_AXES
    if too_many_axes:  # even one cubic piece has 4^D coefficients, but a straight one has 2^D
        straight = [d in plan.automatic and b == "free" for d, b in enumerate(plan.boundaries)]
        plan = replace(
            plan,
            boundaries=[
                "natural" if s else b for s, b in zip(straight, plan.boundaries, strict=True)
            ],
            degrees=[3 if s else k for s, k in zip(straight, plan.degrees, strict=True)],
        )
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
        if np.prod(fine) > max(
            2 * np.prod(counts), np.prod(trial.solution.space.layout.cost.counts)
        ):
            trial, resolved = min((trial, resolved), attempt(fine), key=lambda a: a[0].score)
    return Fit(trial.hedged(), plan.signs, resolved)


def _fit_plain(obs: Observations, plan: Plan) -> Solution:
    plan.require_enough(obs)
    counts = plan.best_counts(obs, MOST_WORK / 25, MOST_NODES) if plan.automatic else plan.counts()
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
