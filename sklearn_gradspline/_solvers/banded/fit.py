"""The banded solver's `Fit`: a full tensor-product spline on adaptive nodes.

`fit_banded` makes the first fit. The caller then improves it through `refined`, which halves cells
or thins axes, and `alternatives`, which proposes a kink or a restart on far finer nodes.

An axis is *automatic* if the solver chooses its nodes. A *kink* is a node at which the slope may
jump. The *criterion* is -2 log of the restricted likelihood (see `evidence`), so lower is better.
*Work* is the number of floating-point operations in one factorisation. The limits on work are cost
trade-offs, and the other constants are heuristics.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from math import prod
from typing import Any

import numpy as np

from ..._observations.observations import Observations
from ..._observations.periodogram import Periodogram
from ..._runtime.findings import Finding, finding
from ..._runtime.threads import one_blas_thread
from ..._spline.axis import Axis, with_kinks
from ..._spline.functionals import orders_along
from ..._spline.matrices import along, along_each
from ..._spline.space import Space
from ..._typing import Array, Index
from ..kink_search import SlopeProfile, find_kink
from ..kinks import Kink
from ..levels import dispersions
from ..plan import MOST_BANDED_AXES, MOST_NODES, Plan, require_noise_estimate
from ..protocol import Alternative, Fit, Refits
from ..trapezoid import oscillation_findings
from ..uncertainty import LowRank, Uncertainty
from .errors import Banded, unreplicated
from .evidence import Iterate
from .few_points import Average, average_over_weights
from .indicators import carry_over_to_kink
from .monotonic import make_monotonic
from .node_counts import best_counts
from .perturbation import one_by_one, with_moved_nodes
from .problem import Problem, Solution, Tuning
from .refinement import Step, first_space, fit_on_nodes, next_space, second_space
from .tuning import precision_for, restart_guess, tune

# Cells are halved again only if the last halving lowered the criterion by more than this.
_MIN_IMPROVEMENT = 1.0
# Thinning an axis is rejected if it raises the criterion by this much or more.
_MAX_THINNING_LOSS = 3.0
# The most work for automatic nodes without smoothing, where dozens of node counts are tried.
_UNSMOOTHED_WORK = 1.2e9
# This is subtracted from the criterion for each kink that was found. A kink frees the slope and the
# curvature, under a prior that is 100 times too wide. That adds 2 log 100 to the criterion for each
# of the two, whatever the data, which is more than the choice of the kink's position should cost.
_KINK_CORRECTION = 11.0
# A fit of data without noise is not refined further once its work exceeds this.
_NOISELESS_WORK = 3e7
# A fit with more work than this takes seconds to tune: see `Fit.costly`.
_COSTLY_WORK = 3e8
# The most kinks that are searched for, on all axes together.
_MOST_KINKS = 6
# Refinement searches for a kink before it tunes a space with more work than this, beside which the
# search costs little.
_KINK_SEARCH_WORK = 1e7
# The search takes longer on more points, so the work must also exceed this much per point.
_KINK_SEARCH_WORK_PER_POINT = 3e3
# The number of nodes along the searched axis, in the coarse copy of the fit in `_cross_slopes`.
_COARSE_NODES = 7
# A fit with fewer effective degrees of freedom than this share of the observations is too smooth to
# oscillate between them, and is not tested for that.
_OSCILLATION_EDF_SHARE = 0.3
# This is added to the criterion, per observation, if the fit oscillates between the points. It
# exceeds what a fit can gain by matching an observation to the precision of the arithmetic.
_OSCILLATION_PENALTY = 40.0
# The bins of slopes that prove a kink may be up to this many times narrower than the points'
# spacing.
_BINS_PER_SPACING = 4
# On more axes than this, affordable automatic nodes would give little more than straight lines.
_MOST_AUTOMATIC_AXES = MOST_BANDED_AXES + 2

# If absolute errors seem to need their variances multiplied by more than this, the residuals may
# be detail that the nodes cannot follow. Errors are seldom four times too small. A heuristic.
_SUSPECT_DISPERSION = 16.0
# Residuals gather in one place if `Periodogram.stationarity` is below this, which means a kurtosis
# above 8. The value is a heuristic.
_LEAST_STATIONARITY = 0.5


def refusal(obs: Observations, plan: Plan) -> str | None:
    """Return the reason why the banded solver declines this fit, or None if it accepts it."""
    if plan.solver == "auto" and plan.automatic and len(obs.U) > _MOST_AUTOMATIC_AXES:
        return "the axes are too many for a full spline"
    return None


def fit_banded(obs: Observations, plan: Plan) -> "BandedFit":
    """Return the first fit: on the given nodes, or on the initial automatic ones."""
    plan.require_enough(obs)
    if not plan.smoothed:
        return BandedFit(_least_squares(obs, plan), plan, growing=False)
    # The penalty leaves the slope and the curvature along each axis almost free.
    require_noise_estimate(obs, obs.count - 2 * min(len(obs.U), obs.probes.n_slopes))
    space = first_space(obs, plan) if plan.automatic else plan.build(obs, plan.counts())
    with one_blas_thread(space.layout.cost.small):
        return BandedFit(fit_on_nodes(obs, space, plan.smoothing), plan, plan.automatic)


def _least_squares(obs: Observations, plan: Plan) -> Solution:
    """Return the fit without a penalty. Automatic node counts are chosen by Akaike's criterion."""
    counts: Sequence[int] = plan.counts()
    if plan.automatic:
        counts = best_counts(obs, plan, _UNSMOOTHED_WORK, MOST_NODES)
    space = plan.build(obs, counts)
    with one_blas_thread(space.layout.cost.small):
        problem = Problem(obs, space)
        solution = Solution(problem, Tuning(np.ones(len(obs.groups))))
        solution.require_determined()
        if all(group.level == "stated" for group in obs.groups):
            return solution
        require_noise_estimate(obs, obs.count - solution.edf)
        return tune(problem, plan.smoothing).solution


def _share_near_plane(obs: Observations, d: int, count: int) -> float:
    """Return the share of `count` points that lie within one spacing of a plane across axis d.

    Of n scattered points, about n^(1 - 1/D) do. On a thin grid, a plane has room for fewer.
    """
    room = prod(len(lines) for e, lines in enumerate(obs.distinct_coordinates) if e != d)
    return float(min(count ** (-1 / len(obs.U)), room / count))


@dataclass(eq=False)
class BandedFit(Fit):
    """Penalised least squares on one space, with the state of the search for its nodes."""

    solver = "banded"
    adapts_locally = True

    #: The result of tuning, or a plain `Solution` if nothing was tuned on these nodes. That has no
    #: REML criterion.
    best: Iterate | Solution
    plan: Plan
    thinnable: Sequence[int] = ()  #: The automatic axes that have never needed more nodes.
    growing: bool = True  #: Whether cells may still be halved, since the last halving helped.
    found_kinks: Sequence[Kink] = ()
    #: Whether it comes from a restart with its present kinks. Another would end at the same fit.
    restarted: bool = False

    def __post_init__(self) -> None:
        self._reml_solution = self.best.solution if isinstance(self.best, Iterate) else self.best
        self.obs, self.space = self._reml_solution.obs, self._reml_solution.space

    @property
    def solution(self) -> Solution:
        """The unconstrained solution at the REML estimate of the smoothing."""
        return self._reml_solution

    @cached_property
    def coef(self) -> Array:
        """The (size,) coefficients, which satisfy any monotonicity constraints."""
        if not any(self.plan.signs):
            return self.solution.coef
        return make_monotonic(
            self.space, self.solution.precision, self.solution.coef, self.plan.signs
        )

    @cached_property
    def fitted(self) -> Array:
        """The (channels, n) fitted values of the observations."""
        if self.coef is self.solution.coef:
            return self.solution.fitted
        return self.obs.probes.evaluate(self.space, self.coef)

    @property
    def scales(self) -> Array:
        """The (groups,) factors on the weights. For stated errors, 1 unless rounding needs less."""
        return self._reml_solution.tuning.scales

    @property
    def dispersions(self) -> Array:
        """The (groups,) factors on the variances, without any that only guard against rounding."""
        return dispersions(self.obs, self.scales, precision_for(self.plan.smoothed))

    @property
    def criterion(self) -> float:
        """The REML criterion, corrected for the kinks found, or χ² if nothing was tuned."""
        if not isinstance(self.best, Iterate):
            return float(self.scales @ self.best.chi2)
        return self.best.criterion - _KINK_CORRECTION * len(self.kinks)

    @cached_property
    def penalty(self) -> float:
        """The term added to the criterion if automatic nodes let the fit oscillate, or else 0."""
        flexible = bool(self.plan.automatic) and self.edf > _OSCILLATION_EDF_SHARE * self.obs.count
        return _OSCILLATION_PENALTY * self.obs.count if flexible and self._oscillation else 0.0

    @cached_property
    def _oscillation(self) -> list[Finding]:
        """The finding that the fit oscillates between the points, or an empty list."""
        return oscillation_findings(self)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        with self._threads():
            return self._reml_solution.edf

    @property
    def kinks(self) -> Sequence[Kink]:
        """The kinks that were found."""
        return self.found_kinks

    @property
    def costly(self) -> bool:
        """Whether another fit takes seconds."""
        return self.space.layout.cost.work > _COSTLY_WORK

    @property
    def penalised_chi2(self) -> float | None:
        """χ² plus the roughness, if the smoothing is tuned."""
        if self.plan.chooses_smoothing and isinstance(self.best, Iterate):
            return self.best.penalised_chi2
        return None

    def _threads(self) -> AbstractContextManager[None]:
        """Return a context that limits BLAS to one thread if the fit is small."""
        return one_blas_thread(self.space.layout.cost.small)

    def _tuned(self, problem: Problem, start: Tuning | None, **changes: Any) -> "BandedFit":
        """Return a copy of this fit, tuned for `problem` from `start`, with fields changed."""
        with one_blas_thread(problem.space.layout.cost.small):
            return replace(self, best=tune(problem, self.plan.smoothing, start), **changes)

    def reweighted(self, obs: Observations) -> "BandedFit":
        """Return the fit tuned again on the same nodes, or a new first fit if it was not tuned."""
        if not isinstance(self.best, Iterate):
            return fit_banded(obs, self.plan)
        same = obs.weighs_like(self.obs)
        problem = self._reml_solution.problem.of(obs) if same else Problem(obs, self.space)
        return self._tuned(problem, self._reml_solution.tuning, growing=self.growing or not same)

    def retuned(self, obs: Observations) -> "BandedFit":
        """Return the fit tuned on the same nodes, starting afresh from `first_guess`."""
        if not (isinstance(self.best, Iterate) and self.plan.chooses_smoothing):
            return self.reweighted(obs)
        return self._tuned(Problem(obs, self.space), None, growing=True)

    @cached_property
    def _next_step(self) -> Step | None:
        """The nodes to try next, or None if this fit is not to be refined."""
        if not (self.plan.automatic and self.plan.smoothed and isinstance(self.best, Iterate)):
            return None
        if self.noiseless and self.space.layout.cost.work > _NOISELESS_WORK:
            return None
        growing_axes = self.plan.automatic if self.growing else []
        return next_space(self._reml_solution, growing_axes, self.thinnable)

    @property
    def resolved(self) -> bool:
        """False if more nodes are needed than the budget allows."""
        return self._next_step is None or self._next_step.resolved

    def refined(self) -> "BandedFit | None":
        """Return the fit with cells halved, axes thinned or a kink added, or None if it is done."""
        step = self._next_step
        if step is None or step.space is self.space:
            return None
        # Refinement would keep halving the cells at a kink, so a proven kink is added first.
        search_work = max(_KINK_SEARCH_WORK, _KINK_SEARCH_WORK_PER_POINT * self.obs.U.shape[1])
        if step.grown and step.space.layout.cost.work > search_work:
            kink = self._next_kink(self.obs)
            if kink is not None and kink.proven:
                return self._with_kink(kink, self.obs)
        thinnable = [d for d in self.thinnable if d not in step.grown]
        other = self._tuned(Problem(self.obs, step.space), step.start, thinnable=thinnable)
        if not step.grown:
            return other if other.criterion < self.criterion + _MAX_THINNING_LOSS else None
        return replace(other, growing=other.criterion < self.criterion - _MIN_IMPROVEMENT)

    def alternatives(self, unscreened: Observations) -> Iterator[Alternative]:
        """Yield a fit with one more kink, and one on far finer nodes if detail seems missing."""
        plan = self.plan
        if not (plan.automatic and plan.chooses_smoothing):
            return
        if kink := self._next_kink(unscreened):
            yield Alternative(
                f"a kink on axis {kink.axis}", partial(self._with_kink, kink), proven=kink.proven
            )
        if self.noiseless or self.restarted or not self._may_lack_detail:
            return
        if (space := second_space(self.obs, plan, self.space)) is not None:
            yield Alternative("far finer nodes", partial(self._restarted, space), finer=True)

    @property
    def _may_lack_detail(self) -> bool:
        """Whether the residuals show structure, or are far larger than absolute errors allow.

        Autocorrelated residuals may be structure too, if they gather in one place or if the domain
        is too thin for their curl to tell.
        """
        if (periodogram := self.periodogram) is not None:
            ambiguous = periodogram.thin or periodogram.stationarity < _LEAST_STATIONARITY
            if periodogram.structured or (self.obs.autocorrelated and ambiguous):
                return True
        far_wider = self.obs.main_group.absolute and self.dispersions[0] > _SUSPECT_DISPERSION
        return bool(far_wider and not self.costly)

    def _with_kink(self, kink: Kink, obs: Observations) -> "BandedFit":
        """Return the fit of `obs` on the present nodes, with one more kink."""
        plan = self.plan.with_kink(kink.axis, kink.position)
        grids = list(self.space.grids)
        grids[kink.axis] = with_kinks(grids[kink.axis], plan.kinds[kink.axis].kinks)
        space = Space(list(map(Axis, grids, plan.kinds_for(obs))))
        start = carry_over_to_kink(self._reml_solution, space, kink.axis)
        problem, kinks = Problem(obs, space), [*self.kinks, kink]
        return self._tuned(
            problem, start, plan=plan, found_kinks=kinks, growing=True, restarted=False
        )

    def _restarted(self, space: Space, obs: Observations) -> "BandedFit":
        """Tune afresh on a space, and refine it before its residuals can be taken for noise."""
        problem = Problem(obs, space)
        start = restart_guess(problem, self.plan.smoothing)
        fit = self._tuned(
            problem, start, thinnable=self.plan.automatic, growing=True, restarted=True
        )
        while not fit.costly and (finer := fit.refined()):
            fit = finer
        return fit

    def _next_kink(self, unscreened: Observations) -> Kink | None:
        """Return the best further kink on any automatic axis, or None.

        `unscreened` has any outliers at their full weight, since good points beside a kink may be
        among them.
        """
        obs = self.obs
        wanted = self.plan.finds_kinks and self.plan.chooses_smoothing
        if not wanted or len(self.kinks) >= _MOST_KINKS:
            return None
        if obs.probes.directions is not None or obs.dense:
            return None
        found, weights = [], obs.precisions(slice(None), self.scales)
        # The estimated dispersion may be lack of fit that a kink would remove. So the noise may be
        # as small as the stated errors, or zero if there are none.
        min_dispersion = obs.main_group.absolute / float(self.dispersions[0])
        for d in self.plan.automatic:
            if not len(rows := np.flatnonzero(weights[d])):
                continue
            cross_slopes = self._cross_slopes(d, rows)
            profile = self._profile(obs, d, rows, cross_slopes, merge=len(obs.U) > 1)
            full_profile = partial(self._profile, unscreened, d, rows, cross_slopes)
            per_spacing = len(profile.coordinates) * _share_near_plane(obs, d, len(rows))
            min_proven_size = per_spacing / _BINS_PER_SPACING
            kind = self.space.axes[d].kind
            kink = find_kink(d, profile, kind, min_dispersion, min_proven_size, full_profile)
            if kink is None and unscreened is not obs and len(obs.U) == 1:
                # On a line, the one point that shows a side of a kink may pass for an outlier.
                # Such a kink is never proven, since that point may as well be a real outlier.
                kink = find_kink(d, full_profile(), kind, min_dispersion, min_proven_size=np.inf)
            found.append(kink)
        return max(filter(None, found), key=lambda kink: kink.gain, default=None)

    def _profile(
        self,
        obs: Observations,
        d: int,
        rows: Index,
        cross_slopes: Array | float,
        merge: bool = False,
    ) -> SlopeProfile:
        """Return the profile of the slopes along axis d at `rows`, less `cross_slopes`."""
        weights = obs.precisions(rows, self.scales)[d]
        return SlopeProfile.of(
            obs.U[d, rows],
            obs.targets[d, rows] - cross_slopes,
            weights,
            self.obs.mean_square_slope,
            merge,
        )

    def _cross_slopes(self, d: int, rows: Index) -> Array | float:
        """Return the part of the slope along axis d that depends on the other axes, at `rows`.

        It is the slope less its mean over the other axes. It is taken from a copy of the fit with
        few nodes on axis d, since near a kink the fit itself follows single points.
        """
        space, U = self.space, self.obs.U[:, rows]
        if len(U) == 1:
            return 0.0
        coarse_axis = space.axes[d].with_nodes(np.linspace(0, 1, _COARSE_NODES))
        tensor = along(coarse_axis.projection(space.axes[d]), self.coef.reshape(space.shape), d)
        means = [None if e == d else a.integral(0.0, 1.0)[None] for e, a in enumerate(space.axes)]
        varying = (tensor - along_each(means, tensor)).ravel()
        coarse = Space([*space.axes[:d], coarse_axis, *space.axes[d + 1 :]])
        return coarse.evaluate(varying, U, [orders_along(len(U), d)])[0]

    def finished(self) -> "BandedFit":
        """Return the fit that allows for the uncertainty of the smoothing."""
        if not isinstance(self.best, Iterate):
            return self
        return FinishedFit(
            self.best, self.plan, self.thinnable, self.growing, self.kinks, searched=self
        )

    def fitted_variances(self, rows: Index) -> Array:
        """Return the (channels, rows) variances of the fitted observations."""
        with self._threads():
            return self.obs.probes.at(rows).variances(self.space, self._reml_solution.inverse)

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of the coefficients for (k, n, J) changes of the targets."""
        with self._threads():
            return self.solution.respond(changes)

    @cached_property
    def _average(self) -> Average | None:
        """The errors averaged over the noise level and smoothing, or None unless points are few."""
        automatic = self.plan.chooses_smoothing and not any(self.plan.signs)
        return average_over_weights(self.solution) if automatic else None

    def noise_factor(self) -> float:
        """Return the ratio of the posterior RMS noise level to its REML estimate."""
        return self._average.noise_factor if self._average else 1.0

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the posterior covariance, and the shift by any constraint as a further error."""
        solution, space = self.solution, self.space
        precisions = unreplicated(solution) if beyond_replicas else [(1.0, solution.precision)]
        sources: list[Uncertainty] = [Banded(space, precisions)] if precisions else []
        if self._average:
            sources = [LowRank(space, self._average.root)]
        if self.coef is not solution.coef:
            # An active constraint biases the surface by about the whole shift that it causes.
            sources.append(LowRank(space, (self.coef - solution.coef)[:, None]))
        return sources

    def smoothing(self) -> Array:
        """Return the (D,) smoothing, as its geometric mean along each axis."""
        roughness = self.solution.tuning.roughness
        if roughness is None:
            return np.zeros(len(self.space.axes))
        result, axis_information = [], self.obs.axis_information(self.scales)
        per_axis = zip(roughness, axis_information, self.space.grids, strict=True)
        for weights, information, grid in per_axis:
            # A fourth-order weight v has the same cut-off as a third-order weight v^(2/3).
            local = weights[0] / information + np.sum(
                (weights[1:] / information) ** (2 / 3), axis=0
            )
            shares = np.diff(grid) / (grid[-1] - grid[0])
            result.append(np.exp(shares @ np.log(local)) if local.all() else 0.0)
        return np.array(result)

    def findings(self) -> list[Finding]:
        """Report if refinement was stopped by its cost, or if the fit oscillates between points."""
        found = list(self._oscillation)
        if not self.resolved:
            counts = list(self.space.layout.cost.counts)
            message = (
                f"The automatic nodes stopped at {counts} for reasons of cost, and the data may "
                "hold finer detail, which the errors leave out. Set n_nodes or nodes yourself, or "
                "fit a smaller region or fewer axes."
            )
            found.insert(0, finding("unresolved", message, n_nodes=counts))
        return found

    def perturbed(self) -> Iterator[Iterator[Refits]]:
        """Yield, for each axis, the refits with one of its nodes moved."""
        for d in range(len(self.space.axes)):
            # Constraints are imposed on one `Solution` at a time, which rules out a joint solve.
            together: list[Refits]
            if any(self.plan.signs):
                together, singly = [], one_by_one(self.solution, d)
            else:
                together, singly = with_moved_nodes(self.solution, d)
            fits = (BandedFit(moved, self.plan) for moved in singly)
            yield chain(together, (Refits.of_one(fit.space, fit.coef) for fit in fits))


@dataclass(eq=False)
class FinishedFit(BandedFit):
    """The fit as it is reported, with its prior averaged over the uncertainty of the smoothing."""

    searched: BandedFit = field(kw_only=True)  #: The fit at the REML estimate of the smoothing.

    @cached_property
    def solution(self) -> Solution:
        """The solution for the averaged prior."""
        assert isinstance(self.best, Iterate)
        return self.best.corrected_solution()

    @property
    def resolved(self) -> bool:
        """Whether the nodes of `searched` are fine enough."""
        return self.searched.resolved

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """The residual periodogram of `searched`, which hardly differs from this fit's."""
        return self.searched.periodogram
