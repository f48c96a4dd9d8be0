"""The likelihood of the noise levels and the prior, with the terms integrated out.

With Ψ the design in units of the noise and of each term's prior spread, and w the coefficients in
those units,

    score = Σ_g (τ_g χ²_g - n_g log τ_g) + wᵀw + log det (I + ΨᵀΨ) + hyperprior.

It is worked out among the terms, or among the observations if those are fewer.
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
from ..levels import level_counts, level_limits
from ..leverages import variances_from_leverages
from ..newton import descend
from .design import whitened
from .errors import Dense
from .normals import Normal, normals, reweighted_normals
from .prior import Prior, ranks_of

#: The largest (signal / noise)² that the dense algebra carries.
PRECISION = 1e10
# The constant's spread over the RMS slope; and how far a log variance may stray.
_CONSTANT, _RANGE = 100.0, 60.0
_NUDGE = 1e-14  # of the diagonal, against rounding where terms are redundant
_TINY = 1e-12  # of a squared coefficient, so that its log is finite
_DUAL_SHARE = 0.55  # observations for each term, below which it is cheaper to work among them


@dataclass(frozen=True, eq=False)
class Solved:
    """The posterior of w, and each group's part in it."""

    w: Array
    root: Array  #: As in `Dense`.
    log_det: float
    chi2: Array  #: (groups,), scaled.
    pulls: Array  #: (size, groups): Ψᵀ times the residuals.
    edf: Array  #: (groups,)
    leverages: Array | None = None  #: Of the whitened observations, if the work was among them.


class Evidence:
    """The score as a function of θ: the logs of the noise scales, then the prior's parameters."""

    def __init__(
        self, obs: Observations, space: SparseSpace, prior: Prior, sums: list[Normal] | None = None
    ) -> None:
        self.obs, self.space, self.prior = obs, space, prior
        self.features = prior.features(ranks_of(space.bases, space.terms))
        self.dual = works_among_observations(obs, space.size)
        if self.dual:
            designs, targets = zip(*whitened(obs, space), strict=True)
            self._design, self._targets = np.vstack(designs), np.concatenate(targets)
            self._group = np.repeat(np.arange(len(targets)), list(map(len, targets)))
        else:
            self._normals = sums or normals(obs, space)

    def reweighted(self, obs: Observations) -> "Evidence":
        """Return the score for other weights at the same points."""
        if obs.weighs_like(self.obs):
            return self
        sums = None if self.dual else reweighted_normals(self._normals, self.obs, obs, self.space)
        return Evidence(obs, self.space, self.prior, sums)

    def tuned(
        self, obs: Observations, scales: Array, prior: Prior, tolerance: float, steps: int
    ) -> "Iterate":
        """Descend from a start. `obs` may differ from the first in what is known of its levels."""
        limits = level_limits(obs, scales, PRECISION)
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
        """Fit with these noise scales and prior spreads."""
        return (self._among_observations if self.dual else self._among_terms)(scales, spreads)

    def _among_terms(self, scales: Array, spreads: Array) -> Solved:
        size = len(spreads)
        precision, pulls = np.zeros((size, size)), np.zeros((size, len(scales)))
        for g, (scale, normal) in enumerate(zip(scales, self._normals, strict=True)):
            if len(normal.columns) == size:
                linalg.blas.daxpy(normal.gram.ravel(), precision.ravel(), a=scale)
            else:
                precision[np.ix_(normal.columns, normal.columns)] += scale * normal.gram
            pulls[normal.columns, g] = normal.rhs
        precision *= spreads
        precision *= spreads[:, None]
        root, log_det = _inverse_root(precision)
        w = root.T @ (root @ (spreads * (pulls @ scales)))
        chi2, edf = np.zeros((2, len(scales)))
        covariance = Dense(self.space, spreads, root, False).matrix() if len(scales) > 1 else None
        for g, normal in enumerate(self._normals):
            coef = (spreads * w)[normal.columns]
            pulls[normal.columns, g] -= normal.gram @ coef
            chi2[g] = max(normal.squares - coef @ (normal.rhs + pulls[normal.columns, g]), 0.0)
            if covariance is not None:
                edf[g] = scales[g] * np.vdot(covariance[_square(normal.columns, size)], normal.gram)
        if covariance is None:
            edf[0] = size - np.einsum("ij,ij", root, root)
        return Solved(w, root, log_det, scales * chi2, pulls * scales * spreads[:, None], edf)

    def _among_observations(self, scales: Array, spreads: Array) -> Solved:
        weights = np.sqrt(scales)[self._group]
        design = self._design * spreads
        design *= weights[:, None]
        inverse, log_det = _inverse_root(linalg.blas.dsyrk(1.0, design.T, trans=True).T)
        residuals = inverse.T @ (inverse @ (weights * self._targets))
        member = self._group[:, None] == np.arange(len(scales))
        pulls = design.T @ (residuals[:, None] * member)
        leverages = 1 - np.einsum("ij,ij->j", inverse, inverse)
        root = linalg.blas.dtrmm(1.0, inverse.T, design.T, side=1, overwrite_b=True).T
        chi2, edf = residuals**2 @ member, leverages @ member
        return Solved(pulls.sum(axis=1), root, log_det, chi2, pulls, edf, leverages)


def constant_spread(obs: Observations) -> float:
    """Return the prior's standard deviation of the constant, or 0 if no values fix it."""
    return float(_CONSTANT * np.sqrt(obs.signal) * obs.has_values)


def works_among_observations(obs: Observations, size: int) -> bool:
    """Whether so many terms are better fitted in the space of the observations."""
    return obs.count < _DUAL_SHARE * size and obs.deviations is None


def _square(columns: np.ndarray, size: int) -> tuple[np.ndarray | slice, ...]:
    return (slice(None),) if len(columns) == size else np.ix_(columns, columns)


def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """Return the lower-triangular R with RᵀR = (I + M)⁻¹, and log det (I + M).

    Only the lower triangle of M is read, and M is overwritten.
    """
    np.fill_diagonal(matrix, 1 + matrix.diagonal() * (1 + _NUDGE * len(matrix) ** 0.5))
    factor, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        raise UndeterminedFitError(
            "The fit is lost in rounding. Give larger errors in sample_cov, or drop axes that "
            "repeat others."
        )
    log_det = 2 * float(np.log(factor.diagonal()).sum())
    return linalg.lapack.dtrtri(factor, overwrite_c=True)[0].T, log_det


class Iterate:
    """The solution and its score at one θ."""

    def __init__(self, evidence: Evidence, obs: Observations, theta: Array) -> None:
        self.evidence, self.obs, self.space, self.theta = evidence, obs, evidence.space, theta
        log_scales, own = np.split(theta, [len(obs.groups)])
        self.scales, self.prior = np.exp(log_scales), evidence.prior.at(own)
        logs = np.clip(evidence.features @ own, -2 * _RANGE, _RANGE)
        spreads = np.exp((self.prior.unit + logs) / 2)
        spreads[0] = constant_spread(obs)
        self.solved = solved = evidence.solve(self.scales, spreads)
        self.posterior = Dense(self.space, spreads, solved.root, evidence.dual)
        self.coef = spreads * solved.w
        means, self._stiffness = self.prior.hyperprior()
        self._tension = self._stiffness * (own - means)
        self.criterion = float(
            solved.chi2.sum()
            - level_counts(obs) @ log_scales
            + solved.w @ solved.w
            + solved.log_det
            + self._tension @ (own - means)
        )

    @cached_property
    def determined(self) -> Array:
        """How far the data, and not the prior, fix each term: from 0 to 1."""
        squares = np.einsum("kt,kt->t", self.solved.root, self.solved.root)
        return squares if self.evidence.dual else 1 - squares

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""
        solved = self.solved
        by_prior = (self.determined - solved.w**2) @ self.evidence.features + 2 * self._tension
        return np.r_[solved.chi2 + solved.edf - level_counts(self.obs), by_prior]

    def step_curvature(self) -> Array:
        """Return the mean of the average and the expected information, as for separate terms.

        Alone, the first vanishes where variances are far too large, and steps would overshoot.
        The mean is the logarithmic one, for which a long step lands, as `secant_factors` explains.
        """
        solved, groups = self.solved, len(self.scales)
        observed, expected = solved.w**2 + _TINY, np.maximum(self.determined, 0.0) + _TINY
        over_arithmetic = 2 * observed * exprel(np.log(expected / observed)) / (observed + expected)
        features = self.evidence.features * np.sqrt(over_arithmetic)[:, None]
        forces = np.hstack([solved.pulls, features * solved.w[:, None]])
        response, plain = solved.root @ forces, forces.T @ forces
        posterior = plain - response.T @ response if self.evidence.dual else response.T @ response
        total, own = -posterior, slice(groups, None)
        residual_dof = np.maximum(level_counts(self.obs) - solved.edf, 0.0)
        total[:groups, :groups] += np.diag(solved.chi2 + residual_dof)
        total[own, own] += plain[own, own] + (features.T * self.determined**2) @ features
        total[own, own] += np.diag(4 * self._stiffness)
        return total / 2

    def fitted_variances(self) -> Array | None:
        """Return the (channels, n) variances of the fitted observations, if they come for free."""
        if self.solved.leverages is None:
            return None
        return variances_from_leverages(self.solved.leverages, self.obs, self.scales)
