"""The error of the mean of an autocorrelated time series.

The mean of T samples of variance σ² has the variance g σ² / T. The *statistical inefficiency* g = 1
+ 2 Σ ρ(t), summed over the autocorrelations at lags t ≥ 1, is the number of successive samples that
are worth one independent sample.
"""

import numpy as np
from scipy import fft

from .._typing import Array

# The fewest samples from which an autocorrelation is estimated. A shorter series is taken as
# independent. Chosen by judgement.
_FEWEST_SAMPLES = 8
# Up to this many lags are summed one by one, before all are found by a Fourier transform. A cost
# trade-off.
_DIRECT_LAGS = 24
# A principal component whose variance is below this share of the largest is constant but for
# rounding.
_ZERO_VARIANCE = 1e-12


def inefficiency(series: Array) -> Array:
    """Return the (m,) statistical inefficiencies, from 1 to T, of the columns of a (T, m) series.

    This is Geyer's initial monotone sequence estimator: autocorrelations are summed in pairs for as
    long as the pairs stay positive, and no pair may exceed the one before.
    """
    T = len(series)
    if T < _FEWEST_SAMPLES:
        return np.ones(series.shape[1])
    autocovariance = _leading_autocovariances(series - series.mean(axis=0))
    pairs = (autocovariance[::2] + autocovariance[1::2]) / np.maximum(autocovariance[0], 1e-300)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0.0), axis=0)
    # Subtracting the sample mean lowers each autocorrelation by about g / T. Correct for that over
    # the window of positive and negative lags that were summed.
    window = np.minimum(4 * np.count_nonzero(pairs, axis=0) - 1, T / 2)
    return np.clip((2 * pairs.sum(axis=0) - 1) / (1 - window / T), 1.0, T)


def _leading_autocovariances(centred: Array) -> Array:
    """Return the (lags, m) sums of lagged products, for an even number of lags from 0.

    They reach at least the first pair whose sum is not positive, in each column that has one.
    """
    T, sums = len(centred), []
    ended = np.zeros(centred.shape[1], dtype=bool)
    for lag in range(min(_DIRECT_LAGS, T)):
        sums.append(np.einsum("ti,ti->i", centred[lag:], centred[: T - lag]))
        if lag % 2:
            ended |= sums[-2] + sums[-1] <= 0
            if ended.all():
                return np.array(sums)
    length = fft.next_fast_len(2 * T, real=True)
    spectrum = np.abs(fft.rfft(centred, length, axis=0)) ** 2
    return fft.irfft(spectrum, length, axis=0)[: T - T % 2]


def covariance_of_mean(series: Array) -> Array:
    """Return the (m, m) covariance of the mean of a (T, m) series.

    The columns are whitened, and rotated to the eigenvectors of their symmetrised lag-1 covariance,
    as in time-lagged independent component analysis. These modes decay about independently, so each
    gets its own inefficiency.
    """
    T, m = series.shape
    centred = np.where(np.ptp(series, axis=0) > 0, series - series.mean(axis=0), 0.0)
    if not centred.any():
        return np.zeros((m, m))
    scale = np.where(centred.any(axis=0), centred.std(axis=0), 1.0)
    standardised = centred / scale
    variances, axes = np.linalg.eigh(standardised.T @ standardised / (T - 1))
    varying = variances > _ZERO_VARIANCE * variances[-1]
    variances, axes = variances[varying], axes[:, varying]
    white = standardised @ axes / np.sqrt(variances)
    lagged = white[1:].T @ white[:-1]
    modes = np.linalg.eigh(lagged + lagged.T)[1]
    root = (axes * np.sqrt(variances)) @ modes * np.sqrt(inefficiency(white @ modes) / T)
    root *= (scale * centred.any(axis=0))[:, None]
    return root @ root.T
