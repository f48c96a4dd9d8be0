"""Step 6: average the remaining candidate models into one surface, and assemble its error.

With candidates k of posterior probability p_k, coefficients c_k and covariance C_k, the mean c
weights each by p_k over its typical variance. Its covariance is that of Bayesian model averaging,

    Σ p_k C_k + Σ p_k (c_k - c) (c_k - c)ᵀ,

plus terms for the positions of kinks, for lack of fit, and for the unknown offsets between
*pieces*, the connected components of the data that no slope links. Each term is an `Uncertainty`.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._checks.replicas import Mismatch, check_replicas
from .._inputs.measurements import Measurements
from .._inputs.replicas import scale_deviations
from .._noise.model import NoiseModel
from .._observations.observations import Observations
from .._observations.pieces import Pieces, find_pieces
from .._runtime.sampling import evenly_spaced
from .._settings.settings import Setup
from .._solvers.kinks import position_uncertainty
from .._solvers.protocol import Fit
from .._solvers.uncertainty import LowRank, Uncertainty, typical_variance
from .._spline.functionals import Derivative
from .._spline.space import Space, multilinear_space
from .._typing import Array
from .candidate import Candidate
from .errors import chi2_and_dof
from .lack_of_fit import lack_of_fit
from .replicas import widened_replicas
from .search import Candidates

# The range of the surface is estimated at about this many points, which bounds the cost.
_RANGE_POINTS = 2000
# The unknown offset between two separate pieces has a standard deviation of this many times the
# range of the surface. It is chosen by judgement.
_OFFSET_IN_RANGES = 2.0
# An estimated dispersion counts as having at least this many degrees of freedom. Its posterior mean
# is finite only above 2, and the margin is chosen by judgement.
_FEWEST_DOF = 4.0


@dataclass(frozen=True, eq=False)
class Average:
    """The weighted mean of the candidates, and what was found on the way to its error."""

    space: Space
    coef: Array
    replicas: Array | None  #: (size, J): each replica's coefficients less `coef`.
    statistical: list[Uncertainty]  #: The candidates' own errors, scaled by their probabilities.
    #: The errors that other nodes would not change: the candidates' spread, the lack of fit, the
    #: positions of kinks, and the offsets between pieces.
    systematic: list[Uncertainty]

    fit: Fit  #: The best candidate's fit. `noise`, `chi2` and `dof` are that candidate's too.
    noise: NoiseModel
    chi2: float
    dof: float

    autocorrelation_probability: float  #: The total weight of candidates with autocorrelated noise.
    lacks_fit: bool  #: Whether the lack of fit is large enough to report.
    pieces: Pieces | None  #: None unless the data lie in separate pieces.
    mismatch: Mismatch | None  #: Any disagreement between the replicas' spread and the residuals.


def average(candidates: Candidates, data: Measurements, obs: Observations, setup: Setup) -> Average:
    """Return the weighted mean of the candidates' fits, with its sources of uncertainty."""
    probabilities = np.array([weight for weight, _ in candidates.weighted])
    best, *others = (each for _, each in candidates.weighted)
    best = replace(best, fit=best.fit.finished())
    members = [best, *(replace(each, fit=each.fit.finished_beside(best.fit)) for each in others)]
    fits = [each.fit for each in members]
    space = reduce(lambda a, b: a if a is b else a.joined(b), [fit.space for fit in fits])
    sources = [_reported_uncertainty(each, obs) for each in members]

    # Dividing each probability by the candidate's variance gives the mean with the least expected
    # squared error, measured in units of each candidate's own error bar.
    mean_weights = probabilities.copy()
    if len(fits) > 1 and best.fit.has_full_likelihood:
        mean_weights /= [typical_variance(own, obs) for own in sources]
    coef, systematic = _mean_and_spread(
        fits, space, mean_weights / mean_weights.sum(), probabilities
    )

    statistical: list[Uncertainty] = []
    for probability, fit, own in zip(probabilities, fits, sources, strict=True):
        statistical += [each if probability == 1 else each.scaled(probability) for each in own]
        of_kinks = (position_uncertainty(fit.space, fit.coef, kink) for kink in fit.kinks)
        systematic += [each.scaled(probability) for each in of_kinks]
    of_lack_of_fit, lacks_fit = lack_of_fit(best)
    systematic += of_lack_of_fit
    pieces = _separate_pieces(obs) if setup.tests_noise else None
    if pieces:
        systematic.append(_offsets_between(pieces, space, coef, obs))

    replicas, mismatch = None, None
    if obs.deviations is not None:
        stated = setup.settings.absolute_sigma and not data.cov_from_replicas
        resampling = setup.settings.resampling
        mismatch = check_replicas(best.fit, obs, resampling, stated, may_rescale=setup.tests_noise)
        deviations = scale_deviations(obs.deviations, mismatch.factor if mismatch else 1.0)
        responses = [
            space.embed(each.fit.space, widened_replicas(each, deviations, obs, resampling))
            for each in members
        ]
        replicas = np.tensordot(probabilities, responses, 1)

    chi2, dof = chi2_and_dof(best.fit, best.noise, obs)
    return Average(
        space=space,
        coef=coef,
        replicas=replicas,
        statistical=statistical,
        systematic=systematic,
        fit=best.fit,
        noise=best.noise,
        chi2=chi2,
        dof=dof,
        autocorrelation_probability=sum(
            weight for weight, each in candidates.weighted if each.noise.autocorrelation.active
        ),
        lacks_fit=lacks_fit,
        pieces=pieces,
        mismatch=mismatch,
    )


def _mean_and_spread(
    fits: list[Fit], space: Space, mean_weights: Array, probabilities: Array
) -> tuple[Array, list[Uncertainty]]:
    """Return the (size,) weighted mean of the fits in `space`, and their spread about it.

    The spread is weighted by `probabilities`. It is an empty list if all fits are the same.
    """
    if all(fit.coef is fits[0].coef for fit in fits):
        return space.embed(fits[0].space, fits[0].coef), []
    coefs = np.column_stack([space.embed(fit.space, fit.coef) for fit in fits])
    coef = coefs @ mean_weights
    return coef, [LowRank(space, (coefs - coef[:, None]) * np.sqrt(probabilities))]


def _reported_uncertainty(candidate: Candidate, obs: Observations) -> list[Uncertainty]:
    """Return a candidate's uncertainty, on the scale on which its errors are to be reported."""
    fit = candidate.fit
    sources = fit.uncertainty(beyond_replicas=obs.deviations is not None)
    dispersion = candidate.noise.dispersion
    if dispersion.reported and dispersion.hypothesis(fit):
        # The posterior mean of an estimated variance exceeds the estimate, as in Student's t.
        dof = max(obs.count - fit.edf, _FEWEST_DOF)
        return [source.scaled(dof / (dof - 2)) for source in sources]
    if dispersion.reported or not obs.main_group.absolute:
        return sources
    # The errors stay as they were stated, even if the smoothing was chosen on a wider scale.
    return [source.scaled(1 / fit.dispersions[0]) for source in sources]


def _separate_pieces(obs: Observations) -> Pieces | None:
    """Return the connected components of the slopes, or None if the data tie them together."""
    count = sum(group.count for group in obs.groups if group.measures_slopes)
    whole_grid = obs.lattice is not None and count == np.prod(obs.lattice.shape) * len(obs.U)
    if obs.probes.offsets is not None or whole_grid:
        return None
    pieces = find_pieces(obs)
    if pieces is None or not obs.has_values:
        return pieces
    of_values = [group.weights[:, 0] > 0 for group in obs.groups if not group.measures_slopes]
    return pieces.anchored_at(obs.U[:, np.any(of_values, axis=0)])


def _offsets_between(pieces: Pieces, space: Space, coef: Array, obs: Observations) -> LowRank:
    """Return the uncertainty due to an independent, unknown offset of each piece."""
    points = obs.U[:, evenly_spaced(obs.U.shape[1], _RANGE_POINTS)]
    heights = Derivative.along(points).apply(space, coef)
    step = _OFFSET_IN_RANGES * max(float(np.ptp(heights)), obs.mean_square_slope**0.5 / 2)
    return LowRank(multilinear_space(pieces.lines), pieces.indicators() * (step / np.sqrt(2)))
