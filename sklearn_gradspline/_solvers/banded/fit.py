"""The banded solver's `Fit`: a full tensor-product spline on adaptive nodes."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.stats import gmean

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
from ..trapezoid import disagreement_with_paths
from ..uncertainty import LowRank, Uncertainty
from .cell_needs import evened
from .errors import Banded, unreplicated
from .evidence import Iterate
from .few_points import Average, average_over_weights
from .monotonic import make_monotonic
from .node_counts import best_counts
from .perturbation import one_by_one, with_moved_nodes
from .problem import Problem, Solution, Tuning
from .refinement import Step, first_space, fit_on_nodes, next_space, second_space
from .tuning import precision_for, tune

_IMPROVEMENT = 1.0  # in the score: less, and refinement stops
_HARM = 3.0  # in the score: more, and thinning is undone
_PLAIN_WORK = 1.2e9  # in one factorisation: the search for plain node counts tries dozens
# A kink frees the slope and the curvature under a prior that is 100 times too wide. The score
# charges 2 log 100 for each, which says nothing of the data. That more than pays for the choice
# of its place.
_KINK_REBATE = 11.0
_CHEAP_WORK = 3e7  # beyond it, data without noise are not followed any further
_COSTLY_WORK = 3e8
_MOST_KINKS = 6
# A search for a kink costs little beside tuning a space whose factorisation takes this much work,
# in all and for each point.
_KINK_SEARCH_WORK, _KINK_SEARCH_EACH = 1e7, 3e3
_STIFF_NODES = 7
# A fit with fewer effective degrees of freedom than this share of the observations is too stiff to
# swing between them.
_COULD_SWING = 0.3
# The penalty on a fit that swings, for each observation. It exceeds what a fit can gain by meeting
# an observation to the precision of the arithmetic.
_PENALTY_OF_SWINGS = 40.0
# The bins of slopes that prove a kink may be this many times narrower than the points' spacing.
_BINS_PER_SPACING = 4
# On more axes than this, automatic nodes would leave little more than straight lines.
_MOST_AUTOMATIC_AXES = MOST_BANDED_AXES + 2


def refusal(obs: Observations, plan: Plan) -> str | None:
    """Return why the banded solver should not be left to make this fit, or None if it can."""
    if plan.solver == "auto" and plan.automatic and len(obs.U) > _MOST_AUTOMATIC_AXES:
        return "the axes are too many for a full spline"
    return None


def fit_banded(obs: Observations, plan: Plan) -> "BandedFit":
    """Fit on the given nodes, or on the first automatic ones."""
    plan.require_enough(obs)
    if not plan.smoothed:
        return BandedFit(_least_squares(obs, plan), plan, growing=False)
    require_noise_estimate(obs, obs.count - 2 * min(len(obs.U), obs.probes.n_slopes))
    space = first_space(obs, plan) if plan.automatic else plan.build(obs, plan.counts())
    with one_blas_thread(space.layout.cost.small):
        return BandedFit(fit_on_nodes(obs, space, plan.smoothing), plan, plan.automatic)


def _least_squares(obs: Observations, plan: Plan) -> Solution:
    counts: Sequence[int] = plan.counts()
    if plan.automatic:
        counts = best_counts(obs, plan, _PLAIN_WORK, MOST_NODES)
    space = plan.build(obs, counts)
    with one_blas_thread(space.layout.cost.small):
        problem = Problem(obs, space)
        solution = Solution(problem, Tuning(np.ones(len(obs.groups))))
        solution.require_determined()
        if all(group.level == "stated" for group in obs.groups):
            return solution
        require_noise_estimate(obs, obs.count - solution.edf)
        return tune(problem, plan.smoothing).solution


@dataclass(eq=False)
class BandedFit(Fit):
    """Penalised least squares on one space, and how far the search for its nodes has come."""

    solver = "banded"
    adapts_locally = True

    best: Iterate | Solution  #: A bare solution was not tuned on these nodes, and has no score.
    plan: Plan
    thinnable: Sequence[int] = ()  #: The automatic axes that have never needed more nodes.
    growing: bool = True  #: Whether the last refinement paid.
    found_kinks: Sequence[Kink] = ()

    def __post_init__(self) -> None:
        self._likeliest = self.best.solution if isinstance(self.best, Iterate) else self.best
        self.obs, self.space = self._likeliest.obs, self._likeliest.space

    @property
    def solution(self) -> Solution:
        """The solution for the most likely smoothing."""
        return self._likeliest

    @cached_property
    def coef(self) -> Array:
        """The coefficients, constraints included."""
        if not any(self.plan.signs):
            return self.solution.coef
        return make_monotonic(
            self.space, self.solution.precision, self.solution.coef, self.plan.signs
        )

    @cached_property
    def fitted(self) -> Array:
        """What the observations would be without noise, (channels, n)."""
        if self.coef is self.solution.coef:
            return self.solution.fitted
        return self.obs.probes.evaluate(self.space, self.coef)

    @property
    def scales(self) -> Array:
        """The factors on the weights. Stated ones fall below 1 only where rounding demands it."""
        return self._likeliest.tuning.scales

    @property
    def dispersions(self) -> Array:
        """The factors on the variances, apart from what rounding demands of absolute ones."""
        return dispersions(self.obs, self.scales, precision_for(self.plan.smoothed))

    @property
    def criterion(self) -> float:
        """The restricted likelihood, with the price of any kinks."""
        if not isinstance(self.best, Iterate):
            return float(self.scales @ self.best.chi2)
        return self.best.criterion - _KINK_REBATE * len(self.kinks)

    @cached_property
    def penalty(self) -> float:
        """The penalty on nodes of our own choice that let the spline swing between the points."""
        could_swing = bool(self.plan.automatic) and self.edf > _COULD_SWING * self.obs.count
        swings = could_swing and disagreement_with_paths(self)
        return _PENALTY_OF_SWINGS * self.obs.count if swings else 0.0

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        with self._threads():
            return self._likeliest.edf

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
        return one_blas_thread(self.space.layout.cost.small)

    def _tuned(self, problem: Problem, start: Tuning | None, **changes: Any) -> "BandedFit":
        with one_blas_thread(problem.space.layout.cost.small):
            return replace(self, best=tune(problem, self.plan.smoothing, start), **changes)

    def reweighted(self, obs: Observations) -> "BandedFit":
        """Tune again on the same nodes."""
        if not isinstance(self.best, Iterate):
            return fit_banded(obs, self.plan)
        same = obs.weighs_like(self.obs)
        problem = self._likeliest.problem.of(obs) if same else Problem(obs, self.space)
        return self._tuned(problem, self._likeliest.tuning, growing=self.growing or not same)

    def retuned(self, obs: Observations) -> "BandedFit":
        """Tune on the same nodes, starting from smoothing that is the same along each axis."""
        if not (isinstance(self.best, Iterate) and self.plan.chooses_smoothing):
            return self.reweighted(obs)
        return self._tuned(Problem(obs, self.space), None, growing=True)

    @cached_property
    def _next_step(self) -> Step | None:
        """The nodes to try next, or None if they are not this fit's to choose."""
        if not (self.plan.automatic and self.plan.smoothed and isinstance(self.best, Iterate)):
            return None
        if self.noiseless and self.space.layout.cost.work > _CHEAP_WORK:
            return None
        growing_axes = self.plan.automatic if self.growing else []
        return next_space(self._likeliest, growing_axes, self.thinnable)

    @property
    def resolved(self) -> bool:
        """False if more nodes are needed than the budget allows."""
        return self._next_step is None or self._next_step.resolved

    def refined(self) -> "BandedFit | None":
        """Halve the cells that need it, for as long as the criterion falls."""
        step = self._next_step
        if step is None or step.space is self.space:
            return None
        # Nodes would pile up at a kink, step after step, so a proven one is put in first.
        worth_a_search = max(_KINK_SEARCH_WORK, _KINK_SEARCH_EACH * self.obs.U.shape[1])
        if step.grown and step.space.layout.cost.work > worth_a_search:
            kink = self._next_kink(self.obs)
            if kink is not None and kink.proven:
                return self._with_kink(kink, self.obs)
        thinnable = [d for d in self.thinnable if d not in step.grown]
        other = self._tuned(Problem(self.obs, step.space), step.start, thinnable=thinnable)
        if not step.grown:
            return other if other.criterion < self.criterion + _HARM else None
        return replace(other, growing=other.criterion < self.criterion - _IMPROVEMENT)

    def alternatives(self, unscreened: Observations) -> Iterator[Alternative]:
        """Yield a fit with one more kink, and one on far finer nodes if detail seems missing."""
        plan = self.plan
        if not (plan.automatic and plan.chooses_smoothing):
            return
        if kink := self._next_kink(unscreened):
            yield Alternative(
                f"a kink on axis {kink.axis}", partial(self._with_kink, kink), proven=kink.proven
            )
        if self.noiseless or self.periodogram is None or not self.periodogram.structured:
            return
        if (space := second_space(self.obs, plan, self.space)) is not None:
            yield Alternative("far finer nodes", partial(self._restarted, space), finer=True)

    def _with_kink(self, kink: Kink, obs: Observations) -> "BandedFit":
        plan = self.plan.with_kink(kink.axis, kink.position)
        grids = list(self.space.grids)
        grids[kink.axis] = with_kinks(grids[kink.axis], plan.kinds[kink.axis].kinks)
        space = Space(list(map(Axis, grids, plan.kinds_for(obs))))
        start = evened(self._likeliest, space, kink.axis)
        kinks = [*self.kinks, kink]
        return self._tuned(Problem(obs, space), start, plan=plan, found_kinks=kinks, growing=True)

    def _restarted(self, space: Space, obs: Observations) -> "BandedFit":
        """Tune afresh on a space, and refine it before any residual can pass for noise."""
        fit = self._tuned(Problem(obs, space), None, thinnable=self.plan.automatic, growing=True)
        while not fit.costly and (finer := fit.refined()):
            fit = finer
        return fit

    def _next_kink(self, unscreened: Observations) -> Kink | None:
        obs = self.obs
        wanted = self.plan.finds_kinks and self.plan.chooses_smoothing
        if not wanted or len(self.kinks) >= _MOST_KINKS:
            return None
        if obs.probes.directions is not None or obs.dense:
            return None
        found, weights = [], obs.precisions(slice(None), self.scales)
        # A dispersion that was estimated may be the very lack of fit that a kink would remove.
        least_noise = obs.main_group.absolute / float(self.dispersions[0])
        for d in self.plan.automatic:
            if not len(rows := np.flatnonzero(weights[d])):
                continue
            across = self._across(d, rows)
            profile = self._profile(obs, d, rows, across, roughly=len(obs.U) > 1)
            in_full = partial(self._profile, unscreened, d, rows, across)
            # Of n scattered points, about n^(1 - 1/D) lie within one spacing of a plane.
            least_size = len(profile.lines) / len(rows) ** (1 / len(obs.U)) / _BINS_PER_SPACING
            kind = self.space.axes[d].kind
            found.append(find_kink(d, profile, kind, least_noise, least_size, in_full))
        return max(filter(None, found), key=lambda kink: kink.gain, default=None)

    def _profile(
        self, obs: Observations, d: int, rows: Index, across: Array | float, roughly: bool = False
    ) -> SlopeProfile:
        """Return the slopes along axis d at some rows, less the part that lies `across` it."""
        weights = obs.precisions(rows, self.scales)[d]
        return SlopeProfile.of(
            obs.U[d, rows], obs.targets[d, rows] - across, weights, self.obs.signal, roughly
        )

    def _across(self, d: int, rows: Index) -> Array | float:
        """Return the part of the slope along axis d that depends on the other axes.

        It comes from a stiff copy of the fit, since the fit itself bends to the points at a kink.
        """
        space, U = self.space, self.obs.U[:, rows]
        if len(U) == 1:
            return 0.0
        stiff = space.axes[d].with_nodes(np.linspace(0, 1, _STIFF_NODES))
        tensor = along(stiff.projection(space.axes[d]), self.coef.reshape(space.shape), d)
        means = [None if e == d else a.integral(0.0, 1.0)[None] for e, a in enumerate(space.axes)]
        varying = (tensor - along_each(means, tensor)).ravel()
        coarse = Space([*space.axes[:d], stiff, *space.axes[d + 1 :]])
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
            return self.obs.probes.at(rows).variances(self.space, self._likeliest.inverse)

    def respond(self, changes: Array) -> Array:
        """Return the changes of the coefficients for changes of the targets."""
        with self._threads():
            return self.solution.respond(changes)

    @cached_property
    def _average(self) -> Average | None:
        automatic = self.plan.chooses_smoothing and not any(self.plan.signs)
        return average_over_weights(self.solution) if automatic else None

    def noise_factor(self) -> float:
        """Return the mean noise level over the most likely one."""
        return self._average.noise_factor if self._average else 1.0

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the posterior, with the doubt of any constraint."""
        solution, space = self.solution, self.space
        precisions = unreplicated(solution) if beyond_replicas else [(1.0, solution.precision)]
        sources: list[Uncertainty] = [Banded(space, precisions)] if precisions else []
        if self._average:
            sources = [LowRank(space, self._average.root)]
        if self.coef is not solution.coef:
            # Where a constraint binds, it pushes the surface one way, by about its whole effect.
            sources.append(LowRank(space, (self.coef - solution.coef)[:, None]))
        return sources

    def smoothing(self) -> Array:
        """Return the smoothing along each axis, averaged in the log."""
        roughness = self.solution.tuning.roughness
        if roughness is None:
            return np.zeros(len(self.space.axes))
        result, strengths = [], self.obs.axis_strengths(self.scales)
        for weights, strength, grid in zip(roughness, strengths, self.space.grids, strict=True):
            # A fourth-order weight v damps the same waves as a third-order weight v^(2/3).
            local = weights[0] / strength + np.sum((weights[1:] / strength) ** (2 / 3), axis=0)
            result.append(gmean(local, weights=np.diff(grid)) if local.all() else 0.0)
        return np.array(result)

    def findings(self) -> list[Finding]:
        """Say if the automatic nodes ran out of room, or if the surface swings between points."""
        found = disagreement_with_paths(self)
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
            together: list[Refits]
            if any(self.plan.signs):
                together, singly = [], one_by_one(self.solution, d)
            else:
                together, singly = with_moved_nodes(self.solution, d)
            fits = (BandedFit(moved, self.plan) for moved in singly)
            yield chain(together, (Refits.of_one(fit.space, fit.coef) for fit in fits))


@dataclass(eq=False)
class FinishedFit(BandedFit):
    """A fit whose prior is averaged over the uncertainty of its smoothing, as it is reported."""

    searched: BandedFit = field(kw_only=True)  #: The same with the most likely smoothing.

    @cached_property
    def solution(self) -> Solution:
        """The solution for the averaged prior."""
        assert isinstance(self.best, Iterate)
        return self.best.hedged()

    @property
    def resolved(self) -> bool:
        """As the search found it."""
        return self.searched.resolved

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """That of the search, which hardly differs."""
        return self.searched.periodogram
