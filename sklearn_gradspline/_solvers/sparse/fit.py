"""The sparse solver's `Fit`, and the function that makes a first one.

The surface is a sum of *terms*, each a product of one smooth function (a *mode*) of each
coordinate. A *stage* is one choice of terms, with the prior and the noise tuned on it. The fit
grows in stages: see `growth.py`.

The observations fall into groups, and a group's *scale* is the factor on its weights. If no errors
were given, each component of the gradient is a group of its own. On large data those groups are
*pooled* into one with fixed relative weights, because every group needs its own normal equations.

The *criterion* is -2 log of the marginal likelihood, and *edf* stands for the effective degrees of
freedom. The *work* of a stage is its observations times the square of its number of terms.
"""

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
from ..levels import dispersions, likelihood_counts
from ..placement import NODE_MOVE
from ..plan import Plan, require_noise_estimate
from ..protocol import Fit, Refits, Truncation
from ..trapezoid import oscillation_findings
from ..uncertainty import LowRank, Uncertainty
from .design import dense, evaluate, pair_counts, project, variances
from .evidence import MOST_SQUARED_SNR, Evidence, Iterate
from .growth import (
    Stage,
    first_stage,
    grown,
    highest_determined_ranks,
    most_terms,
    retuned,
    samples,
)
from .left_out import LeftOut
from .monotonic import make_monotonic
from .normals import normals
from .vagueness import too_few_points

# The number of terms is multiplied by at most this from one stage to the next. A cost trade-off.
_TERM_GROWTH = 2
# A fit is refined by at most this many further stages. A cost trade-off.
_MOST_STAGES = 8
# A stage counts as larger than the last if it has this many times as many terms. A heuristic.
_LEAST_GROWTH = 1.2
# Growth stops once a stage lowers the criterion by less than this for each edf. A heuristic.
_LEAST_FALL_PER_EDF = 0.1
# If a fit has too few terms and its next stage is not cheap, growth stops once a stage lowers the
# criterion by less than this for each observation. A heuristic.
_LEAST_FALL_PER_OBSERVATION = 0.12
# If the data remove less than this share of a term's prior variance, its place counts as free for
# another term. A heuristic.
_REPLACEABLE = 0.02

# A stage with up to this much work is cheap. Beyond that, the fall of the criterion that must be
# predicted for it grows in proportion to the work. A cost trade-off.
_CHEAP_WORK = 5e9
# That required fall is at most this multiple of a cheap stage's. A cost trade-off.
_MOST_COST_FACTOR = 10
# A fit with more work than this takes seconds, and is repeated less often. A cost trade-off.
_COSTLY_WORK = 5e10

# With more observations than this, the groups of slopes are pooled. A cost trade-off.
_POOLED_OBSERVATIONS = 30_000
# The relative weights for pooling are estimated from about this many points. A cost trade-off.
_SCALE_POINTS = 5000
# Those weights are kept until the changes of their logs have this standard deviation over the
# groups. A cost trade-off.
_MOVED_RATIOS = 0.4

# An observation that keeps less than this share of its weight is an outlier that may have biased
# the choice of terms. A heuristic.
_OUTLIER_WEIGHT = 0.01
# The terms are chosen afresh if down-weighting such outliers changes the log of a noise variance by
# more than this, which is a factor of about 2. A heuristic.
_MOVED_NOISE = 0.7
# They are also chosen afresh if it changes the edf by more than this share. A heuristic.
_MOVED_EDF = 0.2

# If the exact variances of the fitted observations take more multiplications than this, they are
# estimated from posterior draws. A cost trade-off.
_EXACT_WORK = 2e10
# That estimate uses this many draws, which gives a variance to about 20%. A cost trade-off.
_DRAWS = 48
# The variances of a point whose estimated leverage exceeds this are computed exactly all the same.
# A heuristic.
_HIGH_LEVERAGE = 0.2
# Variances by blocks take this many times as long as `pair_counts` says, since they cannot use the
# symmetry of the covariance. It was measured.
_BLOCK_COST = 2.5

# A sweep tries these multiples of the fewest nodes that can represent the surface. A heuristic.
_SWEEP_FACTORS = (0.7, 1.0, 1.4, 2.0)
# That fewest count allows this many nodes for each period along a periodic axis. A heuristic.
_NODES_PER_PERIOD = 4
# Along any other axis it allows this many nodes for each polynomial degree. A heuristic.
_NODES_PER_DEGREE = 1.5


def fit_sparse(obs: Observations, plan: Plan) -> "SparseFit":
    """Fit ever more terms to ever larger samples of the points, ending with all of them."""
    require_noise_estimate(obs, obs.count - min(len(obs.U), obs.probes.n_slopes))
    stage = first_stage(obs, plan)
    fit = SparseFit(stage, plan, stage.best.obs, stage.best.obs, stage.best.scales)
    pools = obs.count > _POOLED_OBSERVATIONS and obs.main_group.level == "unknown"
    for sample in samples(obs, stage.best.obs):
        stage, pooling_scales = fit.stage, fit.scales
        weighted, scales = sample, pooling_scales
        if pools:
            pooling_scales = _scales_from_residuals(fit, sample)
            weighted, scales = _pooled(sample, pooling_scales)
        size = _next_size(stage, obs)
        fit = SparseFit(
            grown(stage, weighted, plan, size, scales), plan, sample, obs, pooling_scales
        )
        if sample is obs and fit.costly and size < _LEAST_GROWTH * stage.best.space.size:
            # The terms have been chosen on a sample, and the cost limits allow hardly any more.
            return replace(fit, growing=False)
        fit = _with_enough_terms(fit, tries_once=sample is not obs)
    return fit


def _with_enough_terms(fit: "SparseFit", tries_once: bool) -> "SparseFit":
    """Refine a fit until it is resolved or cannot grow, and try at least once if `tries_once`.

    The residuals of a fit with too few terms hold signal, which the noise model would misread.
    """
    while (tries_once or not fit.resolved) and (finer := fit.refined()):
        fit, tries_once = finer, False
    return fit


def _scales_from_residuals(fit: "SparseFit", obs: Observations) -> Array:
    """Return the (groups,) scales of `obs`, estimated as count / χ² from a fit's residuals.

    The fit's own scale enters as one more observation, which keeps the result finite.
    """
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
    """Merge all groups of slopes into one, whose weights are theirs times their `scales`.

    Returns the merged observations and their scales, of which the first is 1.
    """
    n_merged = sum(group.measures_slopes for group in obs.groups)
    weights = obs.precisions(slice(None), scales)[: obs.probes.n_slopes].T
    channels = tuple(range(weights.shape[1]))
    slopes = Group(obs.kinds[0], weights, int(np.count_nonzero(weights)), "relative", channels)
    return replace(obs, groups=[slopes, *obs.groups[n_merged:]]), np.r_[1.0, scales[n_merged:]]


def _next_size(stage: Stage, obs: Observations) -> int:
    """Return the most terms that the stage after this one may have."""
    return min(_TERM_GROWTH * stage.best.space.size, most_terms(obs, stage.best))


@dataclass(eq=False)
class SparseFit(Fit):
    """A sum of selected terms, each shrunk towards zero by its tuned Gaussian prior."""

    solver = "sparse"

    stage: Stage
    plan: Plan
    obs: Observations  #: These are never pooled, though the stage's own observations may be.
    #: All points, with the weights that they had when the terms were first chosen.
    first_obs: Observations
    #: (groups,): the scales with which the stage's groups of slopes were pooled, if they were.
    pooling_scales: Array
    stages_left: int = _MOST_STAGES
    growing: bool = True  #: Whether the last stage improved the fit enough to try another.

    def __post_init__(self) -> None:
        self._best = self.stage.best
        self.space = self._best.space

    @property
    def resolved(self) -> bool:
        """False if the data determine nearly every term, so that more may be needed."""
        return not self.stage.saturated

    @cached_property
    def coef(self) -> Array:
        """The (size,) coefficients of the terms, after any monotonicity constraints."""
        return self._constrained(self._best)

    def _constrained(self, solved: Iterate) -> Array:
        """Return a solution's coefficients, made monotonic along the axes that require it."""
        if not any(self.plan.signs):
            return solved.coef
        return make_monotonic(solved.space, solved.posterior, solved.coef, self.plan.signs)

    @property
    def _pooled_groups(self) -> int:
        """The number of groups of `obs` that make up the stage's first group: 1 unless pooled."""
        return len(self.pooling_scales) - len(self._best.scales) + 1

    @property
    def scales(self) -> Array:
        """The (groups,) factors on the weights of `obs`."""
        tuned, pooled = self._best.scales, self._pooled_groups
        return tuned if pooled == 1 else np.r_[tuned[0] * self.pooling_scales[:pooled], tuned[1:]]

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
        return self.obs.U.shape[1] == self.first_obs.U.shape[1]

    @property
    def dispersions(self) -> Array:
        """The (groups,) factors on the variances, without any that only guards against rounding."""
        return dispersions(self.obs, self.scales, MOST_SQUARED_SNR)

    @property
    def criterion(self) -> float:
        """-2 log of the marginal likelihood, plus the penalty for any ridge directions."""
        # Pooling moved some scales into the weights, so the stage lacks their terms -n log(scale).
        pooled = self._pooled_groups
        counts = likelihood_counts(self.obs)[:pooled] * (pooled > 1)
        return self.stage.criterion - float(counts @ np.log(self.pooling_scales[:pooled]))

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self._best.solved.edf.sum())

    def reweighted(self, obs: Observations) -> "SparseFit":
        """Tune the same terms for other weights, or start anew if outliers biased their choice."""
        best, weighted, scales, pooling_scales = self._best, obs, self.scales, self.scales
        if self._pooled_groups > 1:
            pooling_scales = self._pooling_scales_for(obs)
            weighted, scales = _pooled(obs, pooling_scales)
            if pooling_scales is self.pooling_scales:
                scales = best.scales
        stage = retuned(best.evidence.reweighted(weighted), weighted, scales, best.prior)
        growing = self.growing if obs.weighs_like(self.obs) else not self.costly
        fit = replace(self, stage=stage, obs=obs, pooling_scales=pooling_scales, growing=growing)
        return (
            fit_sparse(obs, self.plan)
            if not self.costly and self._was_biased_by_outliers(fit)
            else fit
        )

    def _pooling_scales_for(self, obs: Observations) -> Array:
        """Return the scales with which to pool `obs`: the present ones, if they are near enough.

        As long as they are kept, the normal equations need only be summed again over the points
        whose weights change.
        """
        wanted = _scales_from_residuals(self, obs)
        change = np.log(wanted / self.scales)[: self._pooled_groups]
        return self.pooling_scales if np.std(change) < _MOVED_RATIOS else wanted

    def _was_biased_by_outliers(self, other: "SparseFit") -> bool:
        """Return whether `other` down-weights some outliers, and differs much from this fit."""
        before, after = (obs.precisions(slice(None)) for obs in (self.first_obs, other.obs))
        usual_factor = np.median((after / (before + 1e-300))[before > 0])
        if not np.any(after < _OUTLIER_WEIGHT * usual_factor * before):
            return False
        noise_change = np.abs(np.log(other.scales * usual_factor / self.scales)).max()
        edf_change = abs(other.edf - self.edf)
        return bool(noise_change > _MOVED_NOISE or edf_change > _MOVED_EDF * self.edf)

    def refined(self) -> "SparseFit | None":
        """Return the fit of the next stage, or None if it is not worth making or is no better."""
        size = _next_size(self.stage, self.first_obs)
        may_grow = self.growing and self.stages_left
        if not may_grow or self.noiseless or not self._worth_growing(size):
            return None
        stage = grown(self.stage, self._best.obs, self.plan, size, self._best.scales)
        fall = self._best.criterion - stage.best.criterion
        if fall < 0:
            return None
        if self.obs.count * size**2 > _CHEAP_WORK and not self.resolved:
            # Every further term is significant, so the stage is judged by how the residuals shrink.
            growing = fall > _LEAST_FALL_PER_OBSERVATION * self.obs.count
        else:
            growing = fall > _LEAST_FALL_PER_EDF * self.edf
        # A costly fit of all points that has reached its largest size is not repeated.
        growing &= size > self.space.size or not self._on_all_points or not self.costly
        return replace(self, stage=stage, stages_left=self.stages_left - 1, growing=growing)

    @cached_property
    def _left_out(self) -> LeftOut:
        """The terms outside the fit that have the largest signal-to-noise ratios."""
        return LeftOut.of(self._best, self.obs, self.scales)

    def _worth_growing(self, size: int) -> bool:
        """Return whether a stage of `size` terms is predicted to lower the criterion enough.

        The fall may come from new terms, from new parameters of the prior, or from an update of the
        ridges' directions.
        """
        best, update = self._best, self.stage.ridge_update
        if not self.resolved and size > _LEAST_GROWTH * self.space.size:
            return True
        room = size - np.count_nonzero(best.determined > _REPLACEABLE)
        # A term whose squared signal-to-noise ratio is r lowers the criterion by r - log(1 + r) on
        # average. Only the residual degrees of freedom can show the term, so r is reduced to their
        # share of the observations.
        ratios = self._left_out.ratios[:room] * (1 - self.edf / self.obs.count)
        from_ridges = update.predicted_fall if update else 0.0
        predicted_fall = np.sum(ratios - np.log1p(ratios)) + from_ridges
        cost_factor = np.clip(self.obs.count * size**2 / _CHEAP_WORK, 1, _MOST_COST_FACTOR)
        required_fall = _LEAST_FALL_PER_EDF * self.edf * cost_factor
        return bool(predicted_fall + self.stage.screening.predicted_fall > required_fall)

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
        """A (channels, n) cache for `fitted_variances`, with NaN for what is not yet computed."""
        return np.full(self.obs.targets.shape, np.nan)

    def _new_variances(self, rows: Index) -> Array:
        """Compute `fitted_variances` exactly if that is cheap, and otherwise mostly from draws."""
        if len(rows) * len(self.obs.targets) * self.space.size**2 < _EXACT_WORK:
            return self._exact_variances(rows)
        draws = self._best.posterior.draw(np.random.default_rng(0), _DRAWS)
        result = np.mean(evaluate(self.obs.probes.at(rows), self._best.space, draws) ** 2, axis=2)
        high = np.any(result * self.obs.precisions(rows, self.scales) > _HIGH_LEVERAGE, axis=0)
        if high.any():
            result[:, high] = self._exact_variances(rows[high])
        return result

    def _exact_variances(self, rows: Index) -> Array:
        """Compute `fitted_variances`, from a root of the covariance or else from its blocks."""
        probes, space, posterior = self.obs.probes.at(rows), self._best.space, self._best.posterior
        by_blocks, by_channels = pair_counts(probes, space)
        if len(probes) > space.size and _BLOCK_COST * by_blocks < by_channels:
            return variances(probes, space, posterior.matrix())
        result = np.empty((probes.n_channels, len(rows)))
        for batch in space.row_chunks(len(rows), probes.n_channels * space.size):
            design = dense(probes.at(batch), space).reshape(-1, space.size)
            result[:, batch] = posterior.variance_of(design).reshape(probes.n_channels, -1)
        return result

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of `coef` for (k, n, J) changes of the first k channels."""
        obs = self.obs
        if not obs.dense:  # Among independent points, only those that change matter.
            rows = np.flatnonzero(changes.any(axis=(0, 2)))
            obs, changes = obs.at(rows), changes[:, rows]
        rhs = project(obs.probes, self._best.space, obs.weigh(changes, self.scales))
        return self._best.posterior.respond(rhs)

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the independent sources of error of the surface.

        They are the posterior, the terms that were left out, the shift that any constraints caused,
        and the uncertainty of any ridges' directions. With `beyond_replicas`, the posterior lacks
        the part that is due to the noise of the slopes.
        """
        sources = [self._beyond_replicas() if beyond_replicas else self._best.posterior]
        if len(self._left_out.terms):
            sources.append(self._left_out.uncertainty(self.edf))
        if self.coef is not self._best.coef:
            # An active constraint biases the surface in one direction, by about the whole shift.
            sources.append(LowRank(self.space, (self.coef - self._best.coef)[:, None]))
        update = self.stage.ridge_update
        return sources + ([update.uncertainty()] if update else [])

    def truncation(self) -> Truncation:
        """Return the share of the residual variance that is expected from the left-out terms."""
        return self._left_out.truncation(self.obs)

    def _beyond_replicas(self) -> Uncertainty:
        """Return the smoothing bias plus the error from the noise of measured values.

        In standardised coefficients that is Σ (I + G) Σ, where Σ is the posterior covariance and G
        is the part of the normal matrix that comes from the values.
        """
        posterior, space = self._best.posterior, self._best.space
        middle = np.eye(space.size)
        for group, scale in zip(self.obs.groups, self.scales, strict=True):
            if not group.measures_slopes:
                (normal,) = normals(replace(self.obs, groups=[group]), space)
                middle += scale * normal.gram * np.outer(posterior.spreads, posterior.spreads)
        values, vectors = np.linalg.eigh(middle)
        return LowRank(space, posterior.bias(vectors * np.sqrt(np.maximum(values, 1.0))))

    def _resolved_ranks(self) -> Index:
        """Return the (D,) highest degree, or number of periods, that the data fix on each axis."""
        return highest_determined_ranks(self._best, self._best.space.bases)[: len(self.obs.U)]

    def smoothing(self) -> Array:
        """Return the (D,) smoothing that would damp the first mode that the data do not fix."""
        return (np.pi * (1.0 + self._resolved_ranks())) ** -4

    def node_counts_to_sweep(self) -> list[tuple[int, ...]]:
        """Return node counts near the fewest that can represent the surface, the largest first."""
        nodes_per_rank = np.where(self.obs.periodic, _NODES_PER_PERIOD, _NODES_PER_DEGREE)
        fewest = (self._resolved_ranks() + 2.0) * nodes_per_rank
        counts = {tuple(np.ceil(factor * fewest).astype(int).tolist()) for factor in _SWEEP_FACTORS}
        return sorted(counts, reverse=True)

    def perturbed(self) -> Iterator[Iterator[Refits]]:
        """Yield one refit with the same prior, in which all inner nodes have moved at once."""
        best, bases = self._best, []
        for basis in best.space.bases:
            nodes = basis.axis.nodes
            # A node moves by a share of the cell to its right. The ends and the kinks stay put.
            cell_widths = np.r_[0, np.diff(nodes)[1:] * ~basis.axis.kinked[1:], 0]
            moved = nodes + NODE_MOVE * cell_widths
            bases.append(Modes.of(Axis(moved, basis.axis.kind), basis.direction, basis.origin))
        space = SparseSpace(bases, best.space.terms)
        refit = Iterate(Evidence(best.obs, space, best.prior), best.obs, best.theta)
        yield iter([Refits.of_one(space, self._constrained(refit))])

    def findings(self) -> list[Finding]:
        """Return any findings that the points are too few, or that path integrals disagree."""
        return too_few_points(self) + oscillation_findings(self)
