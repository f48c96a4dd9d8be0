"""Average the posterior over the noise level and the smoothing, when the points are few.

With few observations, REML often estimates no noise at all, which gives a surface through every
point and too small an error. So both are integrated out on a grid, with weak priors:

- σ, the ratio of the noise to the RMS slope;
- the *stiffness*, a factor on the roughness penalty. The penalty is the same everywhere, since a
  few points cannot show how it varies.

The coefficients c are expanded in modes that diagonalise both the data's Aᵀ W A and the penalty P,
so each point of the grid costs only sums over the modes. All the constants are heuristics.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._spline.penalty import Penalty
from ..._typing import Array
from .prior import factorise_prior
from .problem import Problem, Solution, Tuning

# The average is taken only for at most this many observations.
_MOST_OBSERVATIONS = 100
# It is taken only if the residuals have fewer degrees of freedom than this.
_FEW_DOF = 15
# It is taken only for at most this many coefficients, since it needs dense algebra.
_MOST_COEFFICIENTS = 400
# The data count as exact, and no average is taken, if the estimate of σ is below this.
_EXACT_NOISE = 1e-4
# That estimate is trusted only if the residuals have more degrees of freedom than this.
_EXACT_DOF = 1.5
# The grid of σ.
_NOISE_GRID = np.geomspace(1e-4, 10, 60)
# For small σ, the prior density of log σ is proportional to σ to this power.
_NOISE_PRIOR_POWER = 0.5
# Above about this σ, that density falls again.
_NOISE_PRIOR_SCALE = 0.3
# A stiffness of 1 expects the roughness of a sine of this wavenumber, which is about one period
# across the unit box.
_TYPICAL_WAVENUMBER = 6.0
# The log of the stiffness has a normal prior about 0, with this standard deviation.
_LOG_STIFFNESS_STD = 2.5
# The grid of the stiffness. It reaches the roughest surface that `_MOST_OBSERVATIONS` can show.
_STIFFNESS_GRID = np.exp(np.arange(-24, 9.1, 1.5))
# ℓ², the ratio of the penalty's fourth-order weight to its third-order one. With this value the
# third derivative varies only over about the whole box.
_FOURTH_ORDER_RATIO = 2.0
# The mean at a grid point with a smaller posterior probability than this is ignored.
_NEGLIGIBLE_PROBABILITY = 1e-6
# Eigenvalues of Aᵀ W A below this share of the largest are rounding errors.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Average:
    """The errors of a fit, averaged over the noise level and the stiffness."""

    root: Array  #: F, (size, r), for the covariance F Fᵀ of the coefficients.
    noise_factor: float  #: The posterior RMS of σ over its REML estimate.


def average_over_weights(solution: Solution) -> Average | None:
    """Return the errors averaged over the noise level and the stiffness, or None if not needed.

    The average is taken only for a smoothed fit of a few slopes, without values or replicas, whose
    noise level was estimated.
    """
    obs, space = solution.obs, solution.space
    if obs.count > _MOST_OBSERVATIONS:
        return None
    dof = obs.count - solution.edf
    estimated = all(group.level in ("unknown", "relative") for group in obs.groups)
    small = dof < _FEW_DOF and space.size <= _MOST_COEFFICIENTS
    if not (estimated and small) or obs.has_values or obs.deviations is not None:
        return None
    tuning = solution.tuning
    noise = np.sqrt(np.mean(1 / (tuning.scales * obs.mean_weights)) / obs.mean_square_slope)
    if tuning.roughness is None or (noise < _EXACT_NOISE and dof > _EXACT_DOF):
        return None

    # The reference tuning has σ = 1 and a stiffness of 1.
    scales = tuning.scales * noise**2
    weight = np.array([[1.0], [_FOURTH_ORDER_RATIO]]) / (
        obs.mean_square_slope * _TYPICAL_WAVENUMBER**4
    )
    reference = Tuning(scales, [weight[: len(w)] * np.ones_like(w) for w in tuning.roughness])
    modes, means, precisions, probabilities = _posteriors_on_grid(solution.problem, reference)

    # The covariance is the second moment of that mixture of Gaussians about the reported fit.
    likely = probabilities > _NEGLIGIBLE_PROBABILITY
    within = modes * np.sqrt(np.tensordot(probabilities, 1 / precisions, 2))
    between = (means[likely] @ modes.T - solution.coef).T * np.sqrt(probabilities[likely])
    root = np.transpose(np.linalg.qr(np.hstack([within, between]).T, mode="r"))
    return Average(root, np.sqrt(probabilities.sum(axis=0) @ _NOISE_GRID**2) / noise)


def _posteriors_on_grid(problem: Problem, reference: Tuning) -> tuple[Array, Array, Array, Array]:
    """Return the posterior at each point of the grid, relative to the `reference` tuning.

    Returns
    -------
    modes : ndarray of shape (size, modes)
        The coefficients of each mode.
    means, precisions : ndarray of shape (stiffnesses, noise levels, modes)
        The Gaussian posterior of each mode's amplitude.
    probabilities : ndarray of shape (stiffnesses, noise levels)
        The posterior probability of each point of the grid.
    """
    obs, space = problem.obs, problem.space
    squares = reference.scales @ [normal.squares for normal in problem.normals]
    gram, rhs, penalty = problem.equations(reference)
    assert penalty is not None
    modes, singular_values, projections = _modes(space.dense_of(gram), rhs, penalty)
    information, mode_rhs = singular_values**2, singular_values * projections
    # The stiffness multiplies the roughness, and not the share of P that is a prior on the slope.
    slope_prior = space.dense_of(penalty.slope_stencil())
    slope_share = np.minimum(np.sum(modes * (slope_prior @ modes), 0), 1.0)
    prior_precisions = (_STIFFNESS_GRID[:, None] * (1 - slope_share) + slope_share)[:, None]

    noise_precision = _NOISE_GRID[:, None] ** -2.0
    precisions = prior_precisions + noise_precision * information
    means = noise_precision * mode_rhs / precisions
    # -2 log of the posterior probability is the penalised χ², plus the log determinants, plus the
    # terms of the priors on σ and on the stiffness.
    # That χ² is summed from positive terms, since a difference would lose it at small σ.
    outside_the_space = max(squares - projections @ projections, 0.0)
    left_by_the_prior = (prior_precisions / precisions) @ projections**2
    criteria = noise_precision[:, 0] * (outside_the_space + left_by_the_prior)
    criteria += np.log(precisions / prior_precisions).sum(axis=2)
    criteria += 2 * (obs.count - _NOISE_PRIOR_POWER) * np.log(_NOISE_GRID)
    criteria += 2 * (_NOISE_PRIOR_POWER + 1) * np.log1p((_NOISE_GRID / _NOISE_PRIOR_SCALE) ** 2)
    criteria += (np.log(_STIFFNESS_GRID[:, None]) / _LOG_STIFFNESS_STD) ** 2
    probabilities = np.exp((criteria.min() - criteria) / 2)
    probabilities /= probabilities.sum()
    return modes, means, precisions, probabilities


def _modes(gram: Array, rhs: Array, penalty: Penalty) -> tuple[Array, Array, Array]:
    """Solve G v = s² P v for the dense `gram` G = Aᵀ W A, and project the data on the solutions.

    The s² span more decades than `eigh` resolves. So the s are found as the singular values of a
    root of G times a root of P⁻¹.

    Returns
    -------
    modes : ndarray of shape (size, modes)
        The v, with vᵀ P v = 1.
    singular_values : ndarray of shape (modes,)
        The s, which are 0 for modes that the data do not see.
    projections : ndarray of shape (modes,)
        The whitened data's component along each mode, vᵀ `rhs` / s, or 0 if s is.
    """
    eigenvalues, vectors = linalg.eigh(gram, check_finite=False)
    seen = eigenvalues > _ROUNDING * eigenvalues[-1]
    roots, vectors = np.sqrt(eigenvalues[seen]), vectors[:, seen]
    prior_root = factorise_prior(penalty).root()
    left, singular_values, right = linalg.svd((vectors * roots).T @ prior_root, check_finite=False)
    projections = left.T @ (rhs @ vectors / roots)
    unseen = (0, len(right) - len(singular_values))
    return prior_root @ right.T, np.pad(singular_values, unseen), np.pad(projections, unseen)
