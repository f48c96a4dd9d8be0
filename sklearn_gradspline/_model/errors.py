"""The errors that a candidate used, set against those that the user gave."""

import numpy as np

from .._noise.dispersion import NEGLIGIBLE_DISPERSION
from .._noise.model import NoiseModel
from .._observations.observations import Observations
from .._solvers.protocol import Fit
from .._typing import Array


def reported_dispersions(fit: Fit, noise: NoiseModel, obs: Observations) -> Array:
    """Return the (groups,) dispersions on which the error bars rest."""
    dispersions = fit.dispersions * fit.noise_factor() ** 2
    absolute = np.array([group.absolute for group in obs.groups])
    if noise.dispersion.reported or not obs.main_group.absolute:
        absolute &= dispersions < NEGLIGIBLE_DISPERSION
    return np.where(absolute, 1.0, dispersions)


def chi2_and_dof(fit: Fit, noise: NoiseModel, obs: Observations) -> tuple[float, float]:
    """Return χ² of what was kept, by the errors as given or else as estimated, and its dof."""
    channels, rows = noise.outliers.left_out(obs)
    fitted = fit.fitted
    if len(rows):
        fitted = fitted.copy()
        fitted[channels, rows] = obs.targets[channels, rows]
    chi2 = 0.0
    dispersions = reported_dispersions(fit, noise, obs)
    for given, used, phi in zip(obs.groups, fit.obs.groups, dispersions, strict=True):
        group, scale = (used, 1 / phi) if given.level in ("unknown", "exact") else (given, 1.0)
        chi2 += scale * group.chi2_between(fitted, obs.targets)
    left_out = np.count_nonzero(obs.precisions(rows)[channels, range(len(rows))])
    return chi2, obs.count - left_out - fit.edf


def noise_scales(fit: Fit, noise: NoiseModel, obs: Observations) -> Array:
    """Return the (m,) RMS factor on the errors of good slopes, or else their estimated noise."""
    factors, mean = noise.factors(obs, with_outliers=False), np.ones(len(obs.targets))
    if factors is not None:
        precisions = obs.precisions(slice(None))
        variances = np.divide(1, precisions, out=np.zeros(precisions.shape), where=precisions > 0)
        totals = variances.sum(axis=1)
        np.divide(np.sum(factors * variances, axis=1), totals, out=mean, where=totals > 0)
    return np.sqrt(_channel_dispersions(fit, noise, obs) * mean)[: obs.probes.n_slopes]


def variance_factors(fit: Fit, noise: NoiseModel, obs: Observations) -> Array:
    """Return the (channels, n or 1) factors on the given variances, or else the estimated ones."""
    dispersions, factors = _channel_dispersions(fit, noise, obs)[:, None], noise.factors(obs)
    return dispersions if factors is None else dispersions * factors


def _channel_dispersions(fit: Fit, noise: NoiseModel, obs: Observations) -> Array:
    """Return each channel's dispersion. Without errors, it is a variance in the user's units."""
    m, result = obs.probes.n_slopes, obs.per_channel(reported_dispersions(fit, noise, obs))
    for group in obs.groups:
        if group.level == "unknown":  # Its weights are a placeholder, in the unit box.
            channel, row = group.channels.start, np.argmax(group.weights[:, 0] > 0)
            units = np.broadcast_to(obs.factors, (obs.U.shape[1], m))
            unit = units[row, channel] if channel < m else 1.0
            result[channel] /= group.weights[row, 0] * unit**2
    return result
