"""The sparse solver's `Fit`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._runtime.findings import Finding
from ..._spline.axis import Axis
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index
from ..levels import dispersions, level_counts
from ..placement import NODE_MOVE
from ..plan import Plan, require_noise_estimate
from ..protocol import Fit, Refits, Truncation
from ..trapezoid import disagreement_with_paths
from ..uncertainty import LowRank, Uncertainty
from .design import dense, evaluate, project, variances
from .evidence import PRECISION, Evidence, Iterate
from .growth import (
    Stage,
    first_stage,
    grown,
    most_terms,
    retuned,
    samples,
)
from .left_out import LeftOut
from .monotonic import make_monotonic
from .normals import normals
from .prior import ranks_of
from .vagueness import too_few_points

_GROWTH = 2  # in the number of terms, from one stage to the next
_IMPROVEMENT = 0.1  # in the score for each effective degree of freedom: less, and growth stops
_SHRINKS = 0.12  # the same for each observation, in a fit that has too few terms
_IDLE = 0.02  # the data's share in a term that may make room for another
_CHEAP_WORK = 5e9  # in a pass over the data: a costlier stage must promise more
_COSTLY_WORK = 5e10
_POOLED_OBSERVATIONS = 30_000  # with more, a sample tells the ratios of the components' noise
_SATURATED = 0.8  # degrees of freedom for each term: with more, the data wanted more terms
# An observation that is left with this share of its weight may have misled the choice of terms. It
# has, if the log of a noise variance then changes by this much, or the edf by this share.
_MISLED, _MOVED_NOISE, _MOVED_EDF = 0.01, 0.7, 0.2
# The ratios are found from this many points, and are kept until their logs change by this much.
_SCALE_POINTS, _MOVED_RATIOS = 5000, 0.4
_MOST_STAGES = 8
# A fit whose terms are nearly all determined grows if the budget allows this many times as many.
_WORTHWHILE = 1.2
# With more work than this in the exact variances of the fitted values, they are estimated from this
# many draws, and are worked out exactly only where the leverage exceeds this.
_EXACT_WORK, _DRAWS, _HIGH_LEVERAGE = 2e10, 48, 0.2
# A sweep tries these multiples of the fewest nodes that hold the surface.
_SWEEP_FACTORS = (0.7, 1.0, 1.4, 2.0)


def fit_sparse(obs: Observations, plan: Plan) -> "SparseFit":
    """Grow the terms on ever larger samples of the points, until all are in."""
    require_noise_estimate(obs, obs.count - min(len(obs.U), obs.probes.n_slopes))
    stage = first_stage(obs, plan)
    fit = SparseFit(stage, plan, stage.best.obs, stage.best.obs, stage.best.scales)
    pools = obs.count > _POOLED_OBSERVATIONS and obs.main_group.level == "unknown"
    for sample in samples(obs, stage.best.obs):
        stage, ratios = fit.stage, fit.scales
        weighted, scales = sample, ratios
        if pools:
            ratios = _scales_from_residuals(fit, sample)
            weighted, scales = _pooled(sample, ratios)
        size = _next_size(stage, obs)
        fit = SparseFit(grown(stage, weighted, plan, size, scales), plan, sample, obs, ratios)
        if sample is obs and fit.costly and size < _WORTHWHILE * stage.best.space.size:
            # The terms have been chosen on a sample, and the budget allows no more.
            return replace(fit, growing=False)
        fit = _with_enough_terms(fit, tries_once=sample is not obs)
    return fit


def _with_enough_terms(fit: "SparseFit", tries_once: bool) -> "SparseFit":
    """Refine until the terms suffice. Before that the residuals would mislead the noise model."""
    while (tries_once or not fit.resolved) and (finer := fit.refined()):
        fit, tries_once = finer, False
    return fit


def _scales_from_residuals(fit: "SparseFit", obs: Observations) -> Array:
    """Return the factors on the weights of some observations that a fit's residuals call for."""
    if obs is fit.obs:
        sample, fitted = obs, fit.fitted
    else:
        sample = obs.thinned(_SCALE_POINTS)
        fitted = sample.probes.evaluate(fit.space, fit.coef)
    residuals = fitted - sample.targets
    scales = []
    for group, scale in zip(sample.groups, fit.scales, strict=True):
        scales.append((group.count + 1) / (group.chi2(residuals) + 1 / scale))
    return np.array(scales)


def _pooled(obs: Observations, scales: Array) -> tuple[Observations, Array]:
    """Give all slopes one noise level, in these ratios. Each level costs a pass of its own."""
    m = sum(group.measures_slopes for group in obs.groups)
    weights = obs.precisions(slice(None), scales)[: obs.probes.n_slopes].T
    channels = tuple(range(weights.shape[1]))
    slopes = Group(obs.kinds[0], weights, int(np.count_nonzero(weights)), "relative", channels)
    return replace(obs, groups=[slopes, *obs.groups[m:]]), np.r_[1.0, scales[m:]]


def _next_size(stage: Stage, obs: Observations) -> int:
    return min(_GROWTH * stage.best.space.size, most_terms(obs, stage.best))


@dataclass(eq=False)
class SparseFit(Fit):
    """The terms that the data call for, each shrunk by its prior."""

    solver = "sparse"

    stage: Stage
    plan: Plan
    obs: Observations
    first: Observations  #: All points, as they were weighed when the terms were first chosen.
    ratios: Array  #: (groups,): the scales at which the stage has pooled the slopes, if it has.
    stages_left: int = _MOST_STAGES
    growing: bool = True  #: Whether the last stage paid.

    def __post_init__(self) -> None:
        self._best = self.stage.best
        self.space = self._best.space

    @property
    def resolved(self) -> bool:
        """False if the data determine nearly every term, and so would have used more."""
        return self.edf < _SATURATED * self.space.size

    @cached_property
    def coef(self) -> Array:
        """The coefficient of each term, constraints included."""
        return self._constrained(self._best)

    def _constrained(self, solved: Iterate) -> Array:
        if not any(self.plan.signs):
            return solved.coef
        return make_monotonic(solved.space, solved.posterior, solved.coef, self.plan.signs)

    @property
    def _pooled_groups(self) -> int:
        """How many groups of `obs` share the first noise level of the stage."""
        return len(self.ratios) - len(self._best.scales) + 1

    @property
    def scales(self) -> Array:
        """The factors on the weights."""
        own, pooled = self._best.scales, self._pooled_groups
        return own if pooled == 1 else np.r_[own[0] * self.ratios[:pooled], own[1:]]

    @property
    def costly(self) -> bool:
        """Whether another fit takes seconds."""
        return self.obs.count * self.space.size**2 > _COSTLY_WORK

    @property
    def penalised_chi2(self) -> float:
        """χ² plus the squares of the standardised coefficients."""
        solved = self._best.solved
        return float(solved.chi2.sum() + solved.w @ solved.w)

    @property
    def _on_all_points(self) -> bool:
        return self.obs.U.shape[1] == self.first.U.shape[1]

    @property
    def dispersions(self) -> Array:
        """The factors on the variances, apart from what rounding demands of absolute ones."""
        return dispersions(self.obs, self.scales, PRECISION)

    @property
    def criterion(self) -> float:
        """The marginal likelihood."""
        pooled = self._pooled_groups
        counts = level_counts(self.obs)[:pooled] * (pooled > 1)
        return self.stage.criterion - float(counts @ np.log(self.ratios[:pooled]))

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self._best.solved.edf.sum())

    def reweighted(self, obs: Observations) -> "SparseFit":
        """Tune again on the same terms, or start afresh if a gross error has had a say in them."""
        best, weighted, scales, ratios = self._best, obs, self.scales, self.scales
        if self._pooled_groups > 1:
            ratios = self._ratios_for(obs)
            weighted, scales = _pooled(obs, ratios)
            if ratios is self.ratios:
                scales = best.scales
        stage = retuned(best.evidence.reweighted(weighted), weighted, scales, best.prior)
        growing = self.growing if obs.weighs_like(self.obs) else not self.costly
        fit = replace(self, stage=stage, obs=obs, ratios=ratios, growing=growing)
        return fit_sparse(obs, self.plan) if not self.costly and self._was_misled(fit) else fit

    def _ratios_for(self, obs: Observations) -> Array:
        """Return the ratios at which to pool other weights: the present ones, if they will do.

        As long as they are kept, only the points whose weights change need to be summed again.
        """
        wanted = _scales_from_residuals(self, obs)
        change = np.log(wanted / self.scales)[: self._pooled_groups]
        return self.ratios if np.std(change) < _MOVED_RATIOS else wanted

    def _was_misled(self, other: "SparseFit") -> bool:
        """Return whether another fit has left points out, and differs much from this one for it."""
        before, after = (own.precisions(slice(None)) for own in (self.first, other.obs))
        usual = np.median((after / (before + 1e-300))[before > 0])
        if not np.any(after < _MISLED * usual * before):
            return False
        noise_moved = np.abs(np.log(other.scales * usual / self.scales)).max() > _MOVED_NOISE
        return bool(noise_moved or abs(other.edf - self.edf) > _MOVED_EDF * self.edf)

    def refined(self) -> "SparseFit | None":
        """Choose the terms again, if the present prior wants others that the data could see."""
        size = _next_size(self.stage, self.first)
        if not (self.growing and self.stages_left) or self.noiseless or not self._lacks(size):
            return None
        stage = grown(self.stage, self._best.obs, self.plan, size, self._best.scales)
        gain = self._best.criterion - stage.best.criterion
        if gain < 0:
            return None
        if self.obs.count * size**2 > _CHEAP_WORK and not self.resolved:
            # Every further term is significant, so the stage is judged by how the residuals shrink.
            paid = gain > _SHRINKS * self.obs.count
        else:
            paid = gain > _IMPROVEMENT * self.edf
        paid &= size > self.space.size or not self._on_all_points or not self.costly
        return replace(self, stage=stage, stages_left=self.stages_left - 1, growing=paid)

    @cached_property
    def _left_out(self) -> LeftOut:
        """The best terms that are not in the fit."""
        return LeftOut.of(self._best, self.obs, self.scales)

    def _lacks(self, size: int) -> bool:
        """Whether another stage may pay: for more terms, a new parameter, or a turn of a ridge."""
        best, turns = self._best, self.stage.turns
        if not self.resolved and size > _WORTHWHILE * self.space.size:
            return True
        room = size - np.count_nonzero(best.determined > _IDLE)
        # A term whose signal-to-noise ratio, squared, is r lowers the score by r - log(1 + r) on
        # average. Only the degrees of freedom that the fit has left can show it.
        ratios = self._left_out.ratios[:room] * (1 - self.edf / self.obs.count)
        promise = np.sum(ratios - np.log1p(ratios)) + (turns.gain if turns else 0.0)
        work = self.obs.count * size**2
        bar = _IMPROVEMENT * self.edf * np.clip(work / _CHEAP_WORK, 1, 10)
        return bool(promise + self.stage.screening.gain > bar)

    def fitted_variances(self, rows: Index) -> Array:
        """Return the (channels, rows) variances of the fitted observations."""
        if (known := self._best.fitted_variances()) is not None:
            return known[:, rows]
        missing = rows[np.isnan(self._variances[0, rows])]
        if len(missing):
            self._variances[:, missing] = self._new_variances(missing)
        return self._variances[:, rows]

    @cached_property
    def _variances(self) -> Array:
        """The variances of the fitted observations that have been worked out, and NaN elsewhere."""
        return np.full(self.obs.targets.shape, np.nan)

    def _new_variances(self, rows: Index) -> Array:
        if len(rows) * len(self.obs.targets) * self.space.size**2 < _EXACT_WORK:
            return self._exact_variances(rows)
        draws = self._best.posterior.draw(np.random.default_rng(0), _DRAWS)
        result = np.mean(evaluate(self.obs.probes.at(rows), self._best.space, draws) ** 2, axis=2)
        high = np.any(result * self.obs.precisions(rows, self.scales) > _HIGH_LEVERAGE, axis=0)
        if high.any():
            result[:, high] = self._exact_variances(rows[high])
        return result

    def _exact_variances(self, rows: Index) -> Array:
        probes, space, posterior = self.obs.probes.at(rows), self._best.space, self._best.posterior
        if len(probes) > space.size:
            return variances(probes, space, posterior.matrix())
        design = dense(probes, space).reshape(len(probes), -1)
        return posterior.variance_of(design).reshape(probes.n_channels, -1)

    def respond(self, changes: Array) -> Array:
        """Return the changes of the coefficients for changes of the targets."""
        forces = self.obs.weigh(changes, self.scales)
        rows = np.flatnonzero(forces.any(axis=(0, 2)))
        pulls = project(self.obs.probes.at(rows), self._best.space, forces[:, rows])
        return self._best.posterior.respond(pulls)

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the posterior, the terms that were left out, and the doubt of any ridges."""
        sources = [self._beyond_replicas() if beyond_replicas else self._best.posterior]
        if len(self._left_out.terms):
            sources.append(self._left_out.uncertainty(self.edf))
        if self.coef is not self._best.coef:
            # Where a constraint binds, it pushes the surface one way, by about its whole effect.
            sources.append(LowRank(self.space, (self.coef - self._best.coef)[:, None]))
        return sources + ([self.stage.turns.uncertainty()] if self.stage.turns else [])

    def truncation(self) -> Truncation:
        """Describe the terms that were left out."""
        return self._left_out.truncation(self.obs)

    def _beyond_replicas(self) -> Uncertainty:
        """Return the errors from the prior and from measured values."""
        posterior, space = self._best.posterior, self._best.space
        parts = np.eye(space.size)
        for group, scale in zip(self.obs.groups, self.scales, strict=True):
            if not group.measures_slopes:
                (normal,) = normals(replace(self.obs, groups=[group]), space)
                parts += scale * normal.gram * np.outer(posterior.spreads, posterior.spreads)
        values, vectors = np.linalg.eigh(parts)
        return LowRank(space, posterior.bias(vectors * np.sqrt(np.maximum(values, 1.0))))

    def _reached(self) -> Index:
        """Return the highest rank along each axis that the data fix."""
        best = self._best
        ranks = ranks_of(best.space.bases, best.space.terms[best.determined > 0.5])
        return ranks.max(axis=0, initial=0)[: len(self.obs.U)]

    def smoothing(self) -> Array:
        """Return the smoothing that damps the first wave that the data do not fix."""
        return (np.pi * (1.0 + self._reached())) ** -4

    def node_counts_to_sweep(self) -> list[tuple[int, ...]]:
        """Return counts around the fewest even nodes that hold the surface, the largest first."""
        fewest = (self._reached() + 2.0) * np.where(self.obs.periodic, 4, 1.5)
        counts = {tuple(np.ceil(factor * fewest).astype(int).tolist()) for factor in _SWEEP_FACTORS}
        return sorted(counts, reverse=True)

    def perturbed(self) -> Iterator[Iterator[Refits]]:
        """Yield one refit with the same prior, in which all inner nodes have moved at once."""
        best, bases = self._best, []
        for basis in best.space.bases:
            nodes = basis.axis.nodes
            moved = nodes + NODE_MOVE * np.r_[0, np.diff(nodes)[1:] * ~basis.axis.kinked[1:], 0]
            bases.append(Modes.of(Axis(moved, basis.axis.kind), basis.direction, basis.origin))
        space = SparseSpace(bases, best.space.terms)
        refit = Iterate(Evidence(best.obs, space, best.prior), best.obs, best.theta)
        yield iter([Refits.of_one(space, self._constrained(refit))])

    def findings(self) -> list[Finding]:
        """Say if the points are too few to show the surface."""
        return too_few_points(self) + disagreement_with_paths(self)
