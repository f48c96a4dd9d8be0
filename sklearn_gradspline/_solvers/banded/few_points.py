"""With few points the noise and the smoothing are both uncertain: average over them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._spline.penalty import Penalty
from ..._typing import Array
from .prior import factorise_prior
from .problem import Solution, Tuning

_FEW, _FEW_DOF = 30, 15  # observations, and degrees of freedom to tell the noise from
_MOST_COEFFICIENTS = 400
_EXACT, _EXACT_DOF = 1e-4, 1.5  # noise over signal, with so many degrees of freedom to show it
# Noise over signal. Its prior rises as the square root in the log, and falls above this ratio.
_NOISE_RANGE, _RISE, _USUAL_NOISE = np.geomspace(1e-4, 10, 60), 0.5, 0.3
# The prior for the roughness is log-normal about that of one wave across the domain.
_WAVE, _STIFFNESS_SPREAD = 6.0, 2.5
_STIFFNESS = np.exp(np.arange(-12, 9.1, 1.5))
_FOURTH_ORDER = 2.0  # ℓ²: the third derivative changes slowly, over about the whole domain
# A pair of stiffness and noise level with a smaller probability than this is ignored.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Average:
    """The covariance F Fᵀ of the coefficients, and the noise, averaged over both."""

    root: Array
    noise_factor: float  #: On the most likely noise level.


def average_over_weights(solution: Solution) -> Average | None:
    """Integrate over the scale of the noise and the overall stiffness, if the points are few.

    The most likely noise is often zero, with a surface through every point and no error at all.
    The average gives that corner the little weight that it deserves. The roughness is taken to be
    the same everywhere, since a few points cannot tell how it varies.
    """
    obs, space = solution.obs, solution.space
    if obs.count > _FEW:
        return None
    dof = obs.count - solution.edf
    estimated = all(group.level in ("unknown", "relative") for group in obs.groups)
    small = dof < _FEW_DOF and space.size <= _MOST_COEFFICIENTS
    if not (estimated and small) or obs.has_values or obs.deviations is not None:
        return None
    tuning = solution.tuning
    noise = np.sqrt(np.mean(1 / (tuning.scales * obs.mean_weights)) / obs.signal)
    if tuning.roughness is None or (noise < _EXACT and dof > _EXACT_DOF):
        return None
    unit = tuning.scales * noise**2  # the scales at which the noise equals the signal
    squares = unit @ [normal.squares for normal in solution.problem.normals]
    precision = _NOISE_RANGE[:, None] ** -2.0

    weight = np.array([[1.0], [_FOURTH_ORDER]]) / (obs.signal * _WAVE**4)
    usual = Tuning(unit, [weight[: len(w)] * np.ones_like(w) for w in tuning.roughness])
    gram, rhs, penalty = solution.problem.equations(usual)
    assert penalty is not None
    strengths, modes = _modes(space.dense_of(gram), penalty, obs.count)
    forces = np.where(strengths > 0, rhs @ modes, 0.0)
    # The stiffness multiplies the roughness, and not the wide prior on the slope.
    of_slope = np.minimum(np.sum(modes * (space.dense_of(penalty.slope_stencil()) @ modes), 0), 1.0)
    priors = (_STIFFNESS[:, None] * (1 - of_slope) + of_slope)[:, None]

    # These run over the stiffness, the noise level, and the modes.
    precisions = priors + precision * strengths
    means = precision * forces / precisions
    scores = np.maximum(precision[:, 0] * (squares - means @ forces), 0.0)
    scores += np.log(precisions / priors).sum(axis=2)
    scores += 2 * (obs.count - _RISE) * np.log(_NOISE_RANGE)
    scores += 2 * (_RISE + 1) * np.log1p((_NOISE_RANGE / _USUAL_NOISE) ** 2)
    scores += (np.log(_STIFFNESS[:, None]) / _STIFFNESS_SPREAD) ** 2
    chances = np.exp((scores.min() - scores) / 2)
    chances /= chances.sum()

    # The second moment of that mixture of Gaussians, about the fit as it is reported.
    likely = chances > _NEGLIGIBLE
    within = modes * np.sqrt(np.tensordot(chances, 1 / precisions, 2))
    between = (means[likely] @ modes.T - solution.coef).T * np.sqrt(chances[likely])
    root = np.transpose(np.linalg.qr(np.hstack([within, between]).T, mode="r"))
    return Average(root, np.sqrt(chances.sum(axis=0) @ _NOISE_RANGE**2) / noise)


def _modes(gram: Array, penalty: Penalty, rank: int) -> tuple[Array, Array]:
    """Solve G v = λ P v. P spans too many decades to be handed to `eigh`, so use its own modes."""
    prior = factorise_prior(penalty).root()
    strengths, rotation = linalg.eigh(prior.T @ gram @ prior, check_finite=False)
    strengths[:-rank] = 0.0  # the data do not see these modes, so the rest is rounding
    return np.maximum(strengths, 0.0), prior @ rotation
