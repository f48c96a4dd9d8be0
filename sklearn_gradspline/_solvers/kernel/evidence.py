"""The likelihood of the noise levels and the kernel, with the surface integrated out.

Let B map the partials at the points to the observations, in units of their noise, and let y be the
observations in the same units. With A = I + B K Bᵀ,

    score = yᵀ A⁻¹ y + log det A - Σ_g n_g log τ_g + hyperprior.

Its parameters θ are the logs of the noise scales τ, of the variance σ², and of each axis's w.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..._observations.observations import Observations
from ..._typing import Array
from ...exceptions import UndeterminedFitError
from ..levels import level_counts, level_limits
from ..leverages import variances_from_leverages
from ..newton import descend, secant_factors
from ..sparse.evidence import PRECISION, constant_spread
from .covariance import Covariance, Separations
from .maps import to_channels, whitening

# The descent starts from this sum of the w: the surface turns about once across the box.
_FIRST_ROUGHNESS = 25.0
# The standard deviation of each log w about their mean, and of that mean about its start. An axis
# that the surface does not depend on costs little beside what it gains.
_SPREAD_OF_AXES, _SPREAD_OF_MEAN = 2.5, 3.0
#: No w is larger. Its length is a fortieth of the axis, which so few points could never resolve.
MOST_W = 1600.0
# Shares of each prior variance to add to the noise, in turn, until rounding lets A be factorised.
_NUDGES = (1e-13, 1e-11, 1e-8)
_TOLERANCE, _MOST_STEPS = 1.0, 15  # of a descent


def first_theta(obs: Observations, scales: Array) -> Array:
    """Return a start with these noise scales. The mean square slope along an axis is σ² w."""
    squares = np.array([np.mean(obs.slopes_along(d) ** 2) for d in range(len(obs.U))])
    squares = np.maximum(squares, 1e-4 * obs.signal)
    variance = squares.sum() / _FIRST_ROUGHNESS
    return np.log(np.concatenate([scales, [variance], squares / variance]))


class Evidence:
    """The score as a function of θ."""

    def __init__(self, obs: Observations) -> None:
        self.obs = obs
        self.separations = Separations.of(obs.U, obs.periodic, obs.has_values)
        self.to_channels = to_channels(obs)
        self.whitening, self.members = whitening(obs)

        D = len(obs.U)
        centring = np.eye(D) - 1 / D
        self.stiffness = centring / _SPREAD_OF_AXES**2 + 1 / (D * _SPREAD_OF_MEAN) ** 2
        self.usual_log_w = np.log(_FIRST_ROUGHNESS / D)

    def within_limits(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the nearest θ that is allowed, which of its entries are free, and their limits."""
        obs, groups = self.obs, len(self.obs.groups)
        limits = level_limits(obs, np.exp(theta[:groups]), PRECISION)
        upper = np.log(np.concatenate([limits, [np.inf], np.full(len(obs.U), MOST_W)]))
        free = np.ones(len(theta), dtype=bool)
        free[:groups] = [group.level != "stated" for group in obs.groups]
        return np.where(free, np.minimum(theta, upper), upper), free, upper

    def tuned(self, start: Array) -> "Iterate":
        """Descend from a start."""
        theta, free, upper = self.within_limits(start)
        return descend(lambda at: Iterate(self, at), theta, free, upper, _TOLERANCE, _MOST_STEPS)


class Iterate:
    """The solution and its score at one θ."""

    def __init__(self, evidence: Evidence, theta: Array) -> None:
        self.evidence, self.obs, self.theta = evidence, evidence.obs, theta
        log_scales, (log_variance,), log_w = np.split(theta, np.add(len(self.obs.groups), [0, 1]))
        self.scales, self.variance, self.w = np.exp(log_scales), np.exp(log_variance), np.exp(log_w)
        self._covariance = Covariance(evidence.separations, self.variance, self.w)
        #: From the channels to the observations in units of their noise.
        self.whitening = (
            sparse.diags_array(evidence.members @ self.scales**0.5) @ evidence.whitening
        )
        self._B = sparse.csr_array(self.whitening @ evidence.to_channels)

        self._factor = self._factorised()
        self._y = self.whitening @ self.obs.targets.ravel()
        self._residuals = self._solve(self._y)
        #: (partials, n): the posterior mean is K α.
        self.alpha = (self._B.T @ self._residuals).reshape(-1, self.obs.U.shape[1])
        self._tension = evidence.stiffness @ (log_w - evidence.usual_log_w)
        self.criterion = float(
            self._y @ self._residuals
            + 2 * np.log(self._factor.diagonal()).sum()
            - level_counts(self.obs) @ log_scales
            + self._tension @ (log_w - evidence.usual_log_w)
        )

    def _factorised(self) -> Array:
        """Return the upper Cholesky factor of A."""
        for nudge in _NUDGES:
            matrix = _between(self._B, self._prior())
            np.fill_diagonal(matrix, 1 + matrix.diagonal() * (1 + nudge))
            factor, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                return factor
        raise UndeterminedFitError("The fit is lost in rounding. Give larger errors in sample_cov.")

    def _prior(self) -> Array:
        """Return the covariance of the partials. Values have a vague constant in common."""
        matrix, n = self._covariance.matrix(), self.obs.U.shape[1]
        matrix[-n:, -n:] += constant_spread(self.obs) ** 2
        return matrix

    def _solve(self, vectors: Array) -> Array:
        return linalg.cho_solve((self._factor, False), vectors, check_finite=False)

    def alphas(self, whitened: Array) -> Array:
        """Return the (partials, n, J) α for other (observations, J) data, in units of the noise."""
        return (self._B.T @ self._solve(whitened)).reshape(*self.alpha.shape, -1)

    @cached_property
    def _inverse(self) -> Array:
        upper = linalg.lapack.dpotri(self._factor)[0]
        return upper.T + np.triu(upper, 1)

    @cached_property
    def edf(self) -> Array:
        """The (groups,) effective degrees of freedom."""
        return (1 - self._inverse.diagonal()) @ self.evidence.members

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """The sum of squares that each noise scale and σ² weights, and what is expected of it."""
        chi2 = self._residuals**2 @ self.evidence.members
        of_surface = self._residuals @ self._forces[:, len(chi2)]
        expected = np.r_[level_counts(self.obs) - self.edf, self.edf.sum() - self.obs.has_values]
        return np.r_[chi2, of_surface], expected

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""
        observed, expected = self._squares
        of_levels = observed - expected
        of_levels[-1] *= -1  # σ² is a variance, where the scales are weights.
        traces = self._covariance.derivative_traces(_between(self._B.T, self._inverse))
        of_w = traces - self._residuals @ self._forces[:, -len(self.w) :] + 2 * self._tension
        return np.r_[of_levels, of_w]

    @cached_property
    def _forces(self) -> Array:
        """(observations, θ): ∂A/∂θ times the residuals, in the units of the present noise."""
        of_noise = -self._residuals[:, None] * self.evidence.members
        constant = np.zeros(self.alpha.shape)
        constant[-1] = constant_spread(self.obs) ** 2 * self.alpha[-1].sum()
        of_variance = self._y - self._residuals - self._B @ constant.ravel()
        of_w = self._covariance.derivatives_times(self.alpha).reshape(len(self.w), -1)
        return np.column_stack([of_noise, of_variance, self._B @ of_w.T])

    def step_curvature(self) -> Array:
        """Return the average information, rescaled for a step that may be long."""
        total, D = self._forces.T @ self._solve(self._forces), len(self.w)
        total *= secant_factors(*(np.r_[part, np.ones(D)] for part in self._squares))
        total[-D:, -D:] += 2 * self.evidence.stiffness
        return total

    def fitted(self) -> Array:
        """Return the posterior mean of the channels, (channels, n)."""
        partials = self._prior() @ self.alpha.ravel()
        return (self.evidence.to_channels @ partials).reshape(self.obs.targets.shape)

    def fitted_variances(self) -> Array:
        """Return the posterior variance of the channels, (channels, n)."""
        known = variances_from_leverages(1 - self._inverse.diagonal(), self.obs, self.scales)
        if known is not None:
            return known
        prior = _between(self.evidence.to_channels, self._prior())
        seen = linalg.solve_triangular(self._factor, self.whitening @ prior, trans="T")
        return (prior.diagonal() - np.einsum("ki,ki->i", seen, seen)).reshape(
            self.obs.targets.shape
        )


def _between(outer: sparse.sparray, symmetric: Array) -> Array:
    """Return outer · symmetric · outerᵀ as a new array."""
    diagonal = outer.diagonal()
    if outer.shape == symmetric.shape and np.count_nonzero(diagonal) == outer.count_nonzero():
        result = symmetric * diagonal
        result *= diagonal[:, None]
        return result
    return outer @ np.ascontiguousarray((outer @ symmetric).T)
