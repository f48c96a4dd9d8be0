"""The error of the mean of a time series."""

import numpy as np
from scipy import fft

from .._typing import Array

_FEWEST_SAMPLES = 8  # in which an autocorrelation can be seen at all
_CONSTANT = 1e-12  # of the largest variance: a combination with less does not vary


def inefficiency(series: Array) -> Array:
    """Return how many samples of each column of a (T, m) series count as one independent sample.

    This is Geyer's initial monotone sequence: autocorrelations are summed in pairs for as long as
    the pairs stay positive, and no pair may exceed the one before.
    """
    T = len(series)
    if T < _FEWEST_SAMPLES:
        return np.ones(series.shape[1])
    length = fft.next_fast_len(2 * T, real=True)
    spectrum = np.abs(fft.rfft(series - series.mean(axis=0), length, axis=0)) ** 2
    lagged = fft.irfft(spectrum, length, axis=0)[: T - T % 2]
    pairs = (lagged[::2] + lagged[1::2]) / np.maximum(lagged[0], 1e-300)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0.0), axis=0)
    # Taking off the mean lowers each of the summed lags by about g / T.
    window = np.minimum(4 * np.count_nonzero(pairs, axis=0) - 1, T / 2)
    return np.clip((2 * pairs.sum(axis=0) - 1) / (1 - window / T), 1.0, T)


def covariance_of_mean(series: Array) -> Array:
    """Return the (m, m) covariance of the mean of a (T, m) series.

    The columns are mixed into modes that decay independently, and each gets its own inefficiency.
    """
    T, m = series.shape
    centred = np.where(np.ptp(series, axis=0) > 0, series - series.mean(axis=0), 0.0)
    if not centred.any():
        return np.zeros((m, m))
    scale = np.where(centred.any(axis=0), centred.std(axis=0), 1.0)
    unit = centred / scale
    variances, axes = np.linalg.eigh(unit.T @ unit / (T - 1))
    varying = variances > _CONSTANT * variances[-1]
    variances, axes = variances[varying], axes[:, varying]
    white = unit @ axes / np.sqrt(variances)
    lagged = white[1:].T @ white[:-1]
    modes = np.linalg.eigh(lagged + lagged.T)[1]
    root = (axes * np.sqrt(variances)) @ modes * np.sqrt(inefficiency(white @ modes) / T)
    root *= (scale * centred.any(axis=0))[:, None]
    return root @ root.T
