"""The spectrum of autocorrelated noise, fitted to a periodogram by Whittle's likelihood.

    f(k) = a (1 + b shape(k ℓ))

The level a is profiled out. The result is averaged over the peak b, the length ℓ and two shapes,
which belong to the correlations exp(-r / ℓ) and exp(-r² / ℓ²). On 1-D data the first is AR(1).
Lengths are in *bins*, the cells of the lattice on which the periodogram was computed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, softmax

from .._observations.periodogram import Periodogram
from .._typing import Array

# -2 log of the prior odds that the noise is autocorrelated. It is tuned on simulated data.
_PENALTY = 10.0

# The remaining limits are heuristics.

# Below this posterior probability of autocorrelation, the noise is taken to be independent.
_NEGLIGIBLE = 0.03
# A smaller variance inflation factor than this changes the errors by about a tenth, and is ignored.
_LEAST_INFLATION = 1.25
# The values of b, which have equal prior probability.
_PEAKS = np.geomspace(0.3, 3e4, 24)
# The number of values of ℓ. They start at half a bin, and are evenly spaced in the log.
_LENGTHS = 24
# The largest ℓ makes k ℓ equal to this for the longest wave in the periodogram, so that the data
# still show the plateau of the spectrum.
_PLATEAU = 1.5
# This share of the mean power is added at every wavenumber, so that the shape of a far tail cannot
# decide the power of the long waves.
_POWER_FLOOR = 0.04
# The Gaussian shape must leave at least this share of the variance as white noise.
_LEAST_WHITE = 0.01


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What a periodogram shows, in units of the variances by which its fit was made."""

    long_run_variance: float  #: The spectral density at zero wavenumber, f(0).
    inflation: float  #: The variance inflation factor, f(0) over the variance.
    lengths: Array  #: (D,): the distances at which the correlation falls to 1/e, in the unit box.
    probability: float  #: The posterior probability that the noise is autocorrelated at all.
    deviance: float  #: The change in -2 log likelihood from independent noise to this spectrum.


def fit_spectrum(
    periodogram: Periodogram | None, dof: float, proven: bool = False
) -> Spectrum | None:
    """Return the spectrum, or None if the noise is white or there is no periodogram.

    `dof` is the residuals' number of degrees of freedom, and only scales the result's `deviance`.
    `proven` says that other evidence has ruled out white noise.
    """
    if periodogram is None:
        return None
    total = periodogram.dof.sum()
    mean = periodogram.power @ periodogram.dof / total
    white = mean * (1 + _POWER_FLOOR)
    lengths = np.geomspace(0.5, max(_PLATEAU / periodogram.wavenumbers[0], 1.0), _LENGTHS)
    levels, deviances = _profile(periodogram, periodogram.power + _POWER_FLOOR * mean, lengths)
    probability = 1.0 if proven else float(expit(_log_odds(periodogram.stationarity * deviances)))
    if probability < _NEGLIGIBLE:
        return None
    posterior = softmax(-deviances / 2)
    long_run = float(np.sum(posterior * levels * (1 + _PEAKS[:, None, None])))
    long_run = white + probability * (long_run - white)
    if long_run < _LEAST_INFLATION * white and not proven:
        return None
    length = np.exp(np.sum(posterior * np.log(lengths)))
    variance = white
    if periodogram.dimensions == 1:
        # On 1-D data this competes with a spline that follows every fluctuation. That one's
        # likelihood has no floor on the power, so this one must have none either.
        variance, deviances = mean, _profile(periodogram, periodogram.power, lengths)[1]
    whittle = total * (1 + np.log(variance) - mean) - 2 * np.logaddexp(0.0, _log_odds(deviances))
    return Spectrum(
        long_run, long_run / mean, length * periodogram.bins, probability, whittle * dof / total
    )


def spectrum_in_bins(periodogram: Periodogram | None, dof: float) -> Spectrum | None:
    """Return the spectrum if the noise is shared within bins, and otherwise None.

    Where points crowd, a bin holds many. Their correlation then gives a nearly flat periodogram,
    which `fit_spectrum` would take for white noise. But it proves that there is autocorrelation.
    """
    if periodogram is None or periodogram.inflation_in_bins < _LEAST_INFLATION:
        return None
    spectrum = fit_spectrum(periodogram, dof, proven=True)
    return spectrum and replace(
        spectrum, inflation=spectrum.inflation * periodogram.inflation_in_bins
    )


def _profile(periodogram: Periodogram, power: Array, lengths: Array) -> tuple[Array, Array]:
    """Return the best level a, and -2 log of the likelihood ratio against white noise.

    Both have the shape (values of b, 2 shapes, values of ℓ).
    """
    weights, total = periodogram.dof, periodogram.dof.sum()
    squares = np.outer(lengths, periodogram.wavenumbers) ** 2
    shapes = np.array([(1 + squares) ** (-(periodogram.dimensions + 1) / 2), np.exp(-squares / 4)])
    spectra = 1 + _PEAKS[:, None, None, None] * shapes
    levels = (power / spectra) @ weights / total
    deviances = total * np.log(levels / (power @ weights / total)) + np.log(spectra) @ weights
    variances = spectra @ weights / total
    deviances[:, 1][variances[:, 1] > 1 / _LEAST_WHITE] = np.inf
    return levels, deviances


def _log_odds(deviances: Array) -> float:
    """Return the log of the posterior odds of autocorrelation."""
    least = deviances.min()
    return float(np.log(np.exp((least - deviances) / 2).mean()) - (least + _PENALTY) / 2)
