"""Carry the replicas through a candidate's fit, with any widening that its noise model found."""

import numpy as np

from .._inputs.replicas import deviations as centred
from .._inputs.replicas import spread_times
from .._observations.observations import Observations
from .._solvers.uncertainty import LowRank, typical_variance
from .._typing import Array
from .candidate import Candidate
from .errors import noise_scales

# A widening of the variances by less than this factor leaves the replicas as they are.
_MATTERS = 1.1


def widened_replicas(
    candidate: Candidate, deviations: Array, obs: Observations, resampling: str
) -> Array:
    """Return the (size, J) changes of the coefficients for the replicas' (m, n, J) deviations.

    The replicas may already hold what the noise model found, as they do hold correlated noise. So
    they are widened only by what they lack of it.
    """
    fit, noise = candidate.fit, candidate.noise
    responses = fit.respond(deviations)
    widening = noise.autocorrelation.inflation
    if obs.main_group.absolute:
        widening = float(np.mean(noise_scales(fit, noise, obs) ** 2))
    if widening < _MATTERS:
        return responses
    whole, rest = (typical_variance(fit.uncertainty(beyond), obs) for beyond in (False, True))
    shown = typical_variance([LowRank(fit.space, centred(responses, resampling))], obs)
    return spread_times(responses, float(np.clip((whole - rest) / shown, 1.0, widening)) ** 0.5)
