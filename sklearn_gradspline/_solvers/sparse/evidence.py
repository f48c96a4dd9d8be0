"""The marginal likelihood of a sparse fit, as a function of its noise scales and its prior.

The surface is a sum of `size` terms whose coefficients have independent Gaussian priors. The
observations fall into groups g, and the n_g weights of a group are multiplied by its *scale* τ_g,
which is one over its dispersion. Let w be the coefficients over their prior standard deviations
(their *spreads*), and let Ψ be the design matrix that maps w to the observations in units of their
noise. With the coefficients integrated out, -2 log of the posterior density of the parameters is

    criterion = Σ_g (τ_g χ²_g - n_g log τ_g) + wᵀw + log det (I + ΨᵀΨ) + hyperprior,

where w is at its posterior mean. The parameters θ are the log τ_g, followed by those of the
`Prior`.

The system that is factorised is I + ΨᵀΨ, which has a row for each term. If the observations are
much fewer than the terms, it is the *dual* system I + ΨΨᵀ, which has the same determinant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import exprel

from ..._observations.observations import Observations
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array
from ...exceptions import UndeterminedFitError
from ..levels import likelihood_counts, scale_limits
from ..leverages import variances_from_leverages
from ..newton import descend
from .design import whitened
from .errors import Dense
from .normals import Normal, normals, reweighted_normals
from .prior import Prior, ranks_of
from .roots import DualRoot, PrimalRoot
from .slabs import Slabs

#: The squared signal-to-noise ratio of an observation is capped at this, so that rounding does not
#: spoil the dense factorisations. Chosen by judgement.
MOST_SQUARED_SNR = 1e10
# The prior standard deviation of the constant term is this multiple of the RMS slope in the unit
# box. It is meant to be vague, and was chosen by judgement.
_CONSTANT_SPREAD = 100.0
# The log of a term's prior variance may lie this far above that of a typical linear term, and twice
# as far below. This only keeps the variances within floating-point range.
_LOG_VARIANCE_RANGE = 60.0
# This share of a matrix's diagonal, times the square root of its order, is added to the diagonal.
# It keeps the matrix positive definite under rounding where terms are redundant. A heuristic.
_JITTER = 1e-14
# This is added to squares of standardised coefficients, so that their logs are finite.
_TINY = 1e-12
# With fewer observations than this for each term, the dual system is the cheaper one. A cost
# trade-off.
_DUAL_SHARE = 0.55


@dataclass(frozen=True, eq=False)
class Solved:
    """The posterior of the standardised coefficients, and each group's statistics."""

    w: Array  #: (size,): the posterior mean.
    covariance: PrimalRoot | DualRoot  #: The posterior covariance.
    log_det: float  #: log det (I + ΨᵀΨ).
    chi2: Array  #: (groups,): τ_g χ²_g.
    scores: Array  #: (size, groups): Ψᵀ times each group's whitened residuals.
    edf: Array  #: (groups,): the effective degrees of freedom.
    #: The leverage of each whitened observation. Only the dual system gives these.
    leverages: Array | None = None


class Evidence:
    """The parts of the criterion that do not depend on θ, for given observations and terms.

    `sums` are the groups' normal equations, if they are known already.
    """

    def __init__(
        self, obs: Observations, space: SparseSpace, prior: Prior, sums: list[Normal] | None = None
    ) -> None:
        self.obs, self.space, self.prior = obs, space, prior
        self.features = prior.features(ranks_of(space.bases, space.terms))
        self.dual = works_among_observations(obs, space.size)
        if self.dual:
            designs, targets = zip(*whitened(obs, space), strict=True)
            self._design = Slabs(np.vstack(designs), obs.U.shape[1])
            self._targets = np.concatenate(targets)
            self._group = np.repeat(np.arange(len(targets)), list(map(len, targets)))
        else:
            self._normals = sums or normals(obs, space)

    def reweighted(self, obs: Observations) -> "Evidence":
        """Return the evidence for other weights at the same points."""
        if obs.weighs_like(self.obs):
            return self
        sums = None if self.dual else reweighted_normals(self._normals, self.obs, obs, self.space)
        return Evidence(obs, self.space, self.prior, sums)

    def tuned(
        self, obs: Observations, scales: Array, prior: Prior, tolerance: float, steps: int
    ) -> "Iterate":
        """Minimise the criterion by at most `steps` Newton steps, from `scales` and `prior`.

        `obs` must have the weights of `self.obs`, but may differ in which scales are free. The
        steps end once the criterion is expected to fall by less than `tolerance`.
        """
        limits = scale_limits(obs, scales, MOST_SQUARED_SNR)
        free = np.array([group.level != "stated" for group in obs.groups])
        scales = np.where(free, np.minimum(scales, limits), limits)
        padding = (0, len(self.prior.theta))
        return descend(
            lambda theta: Iterate(self, obs, theta),
            np.r_[np.log(scales), prior.theta],
            np.pad(free, padding, constant_values=True),
            np.pad(np.log(limits), padding, constant_values=np.inf),
            tolerance,
            steps,
        )

    def solve(self, scales: Array, spreads: Array) -> Solved:
        """Return the posterior for (groups,) scales and (size,) prior standard deviations."""
        return (self._among_observations if self.dual else self._among_terms)(scales, spreads)

    def _among_terms(self, scales: Array, spreads: Array) -> Solved:
        """Solve by factorising I + ΨᵀΨ, which is built from the groups' normal equations."""
        size = len(spreads)
        precision, scores = np.zeros((size, size)), np.zeros((size, len(scales)))
        for g, (scale, normal) in enumerate(zip(scales, self._normals, strict=True)):
            if len(normal.columns) == size:
                linalg.blas.daxpy(normal.gram.ravel(), precision.ravel(), a=scale)
            else:
                precision[np.ix_(normal.columns, normal.columns)] += scale * normal.gram
            scores[normal.columns, g] = normal.rhs
        precision *= spreads
        precision *= spreads[:, None]
        root, log_det = _inverse_root(precision)
        w = root.T @ (root @ (spreads * (scores @ scales)))

        # Subtracting AᵀWA c turns each group's AᵀWy into AᵀW times its residuals. A single group's
        # degrees of freedom follow from the trace of RᵀR, without the whole covariance.
        chi2, edf = np.zeros((2, len(scales)))
        covariance = Dense(self.space, spreads, root, False).matrix() if len(scales) > 1 else None
        for g, normal in enumerate(self._normals):
            coef = (spreads * w)[normal.columns]
            scores[normal.columns, g] -= normal.gram @ coef
            chi2[g] = max(normal.squares - coef @ (normal.rhs + scores[normal.columns, g]), 0.0)
            if covariance is not None:
                block = _submatrix_index(normal.columns, size)
                edf[g] = scales[g] * np.vdot(covariance[block], normal.gram)
        if covariance is None:
            edf[0] = size - np.einsum("ij,ij", root, root)
        scores = scores * scales * spreads[:, None]
        return Solved(w, PrimalRoot(root), log_det, scales * chi2, scores, edf)

    def _among_observations(self, scales: Array, spreads: Array) -> Solved:
        """Solve by factorising the dual system I + ΨΨᵀ."""
        weights = np.sqrt(scales)[self._group]
        of_prior = self._design.covariance(spreads**2)
        of_prior *= weights
        of_prior *= weights[:, None]
        inverse, log_det = _inverse_root(of_prior)
        residuals = inverse.T @ (inverse @ (weights * self._targets))
        member = self._group[:, None] == np.arange(len(scales))
        scores = self._design.transposed @ ((weights * residuals)[:, None] * member)
        scores *= spreads[:, None]
        leverages = 1 - np.einsum("ij,ij->j", inverse, inverse)
        covariance = DualRoot(inverse * weights, self._design, spreads)
        chi2, edf = residuals**2 @ member, leverages @ member
        return Solved(scores.sum(axis=1), covariance, log_det, chi2, scores, edf, leverages)


def constant_spread(obs: Observations) -> float:
    """Return the prior's standard deviation of the constant, or 0 if no values fix it."""
    return float(_CONSTANT_SPREAD * np.sqrt(obs.mean_square_slope) * obs.has_values)


def works_among_observations(obs: Observations, size: int) -> bool:
    """Return whether `size` terms should be fitted by the dual system. Replicas never use it."""
    return obs.count < _DUAL_SHARE * size and obs.deviations is None


def _submatrix_index(columns: np.ndarray, size: int) -> tuple[np.ndarray | slice, ...]:
    """Return the index of these rows and columns of a matrix. It makes no copy if they are all."""
    return (slice(None),) if len(columns) == size else np.ix_(columns, columns)


def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """Return the lower-triangular R with RᵀR = (I + M)⁻¹, and log det (I + M).

    Only the lower triangle of M is read, and M is overwritten.
    """
    np.fill_diagonal(matrix, 1 + matrix.diagonal() * (1 + _JITTER * len(matrix) ** 0.5))
    factor, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        raise UndeterminedFitError(
            "The fit is lost in rounding. Give larger errors in sample_cov, or drop axes that "
            "repeat others."
        )
    log_det = 2 * float(np.log(factor.diagonal()).sum())
    return linalg.lapack.dtrtri(factor, overwrite_c=True)[0].T, log_det


class Iterate:
    """The posterior and the criterion at one θ, with the derivatives that a Newton step needs."""

    def __init__(self, evidence: Evidence, obs: Observations, theta: Array) -> None:
        self.evidence, self.obs, self.space, self.theta = evidence, obs, evidence.space, theta
        log_scales, prior_theta = np.split(theta, [len(obs.groups)])
        self.scales, self.prior = np.exp(log_scales), evidence.prior.at(prior_theta)
        logs = np.clip(
            evidence.features @ prior_theta, -2 * _LOG_VARIANCE_RANGE, _LOG_VARIANCE_RANGE
        )
        spreads = np.exp((self.prior.unit + logs) / 2)
        spreads[0] = constant_spread(obs)
        self.solved = solved = evidence.solve(self.scales, spreads)
        self._spreads, self.coef = spreads, spreads * solved.w
        means, self._hyperprior_precision = self.prior.hyperprior()
        offsets = prior_theta - means
        self._hyperprior_half_gradient = self._hyperprior_precision * offsets
        self.criterion = float(
            solved.chi2.sum()
            - likelihood_counts(obs) @ log_scales
            + solved.w @ solved.w
            + solved.log_det
            + self._hyperprior_half_gradient @ offsets
        )

    @cached_property
    def posterior(self) -> Dense:
        """The posterior covariance of the coefficients."""
        return Dense(self.space, self._spreads, self.solved.covariance.root(), self.evidence.dual)

    @cached_property
    def determined(self) -> Array:
        """The (size,) shares of each term's prior variance that the data remove, from 0 to 1."""
        return self.solved.covariance.determined()

    def gradient(self) -> Array:
        """Return ∂criterion/∂θ."""
        solved = self.solved
        by_prior = (
            self.determined - solved.w**2
        ) @ self.evidence.features + 2 * self._hyperprior_half_gradient
        return np.r_[solved.chi2 + solved.edf - likelihood_counts(self.obs), by_prior]

    def step_curvature(self) -> Array:
        """Return the estimate of ∂²criterion/∂θ² by which to take a Newton step.

        It is a mean of the average information and the expected information, with the latter
        computed as if the terms were independent. The average information alone vanishes where
        prior variances are far too large, and the steps would then overshoot.

        Each term is weighted so that its part is the logarithmic mean of the two. A long step then
        ends at the minimum, as `secant_factors` in `_solvers/newton.py` explains.
        """
        solved, groups = self.solved, len(self.scales)
        observed = solved.w**2 + _TINY
        expected = np.maximum(self.determined, 0.0) + _TINY
        logarithmic_mean = observed * exprel(np.log(expected / observed))
        over_arithmetic_mean = 2 * logarithmic_mean / (observed + expected)
        features = self.evidence.features * np.sqrt(over_arithmetic_mean)[:, None]

        # The average information needs VᵀV and Vᵀ Σ V, where Σ is the posterior covariance of w and
        # V has one column for each parameter.
        vectors = np.hstack([solved.scores, features * solved.w[:, None]])
        gram, quadratic = vectors.T @ vectors, solved.covariance.forms(vectors)

        # The sum of both kinds of information is built up, and halved at the end.
        total, of_prior = -quadratic, slice(groups, None)
        residual_dof = np.maximum(likelihood_counts(self.obs) - solved.edf, 0.0)
        total[:groups, :groups] += np.diag(solved.chi2 + residual_dof)
        expected_information = (features.T * self.determined**2) @ features
        total[of_prior, of_prior] += gram[of_prior, of_prior] + expected_information
        total[of_prior, of_prior] += np.diag(4 * self._hyperprior_precision)
        return total / 2

    def fitted_variances(self) -> Array | None:
        """Return the (channels, n) variances of the fitted observations, from their leverages.

        The result is None if the solution gave no leverages, or if they do not determine these.
        """
        if self.solved.leverages is None:
            return None
        return variances_from_leverages(self.solved.leverages, self.obs, self.scales)
