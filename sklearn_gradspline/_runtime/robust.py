"""Statistics that gross errors do not affect."""

import numpy as np
from scipy import stats

from .._typing import Array, Mask
from .sampling import evenly_spaced

# The number of values from which a standard deviation is estimated. A cost trade-off.
_SAMPLE_SIZE = 2**14
# The median absolute value of a standard normal variable.
_NORMAL_MAD = stats.norm.ppf(0.75)


def robust_std(values: Array) -> float:
    """Return the standard deviation about 0, estimated from the median absolute value.

    Entries that are 0 or not finite are ignored. If no others are left, the result is 0.
    """
    sample = values.ravel()[evenly_spaced(values.size, _SAMPLE_SIZE)]
    sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    if not len(sample):
        return 0.0
    # The upper median needs only one partition, and so takes a fraction of the time of `np.median`.
    middle = len(sample) // 2
    return float(np.partition(sample, middle)[middle] / _NORMAL_MAD)


def quantiles_where(values: Array, counted: Mask, quantile: float) -> Array:
    """Return a quantile of the `counted` entries in each row of (..., m, k) values, or 0 if none.

    `counted` has the shape (m, k). `numpy.nanquantile` would loop over the rows in Python.
    """
    ordered = np.sort(np.where(counted, values, np.inf), axis=-1)
    counts, rows = np.count_nonzero(counted, axis=1), np.arange(len(counted))
    ordered[..., counts == 0, :] = 0.0
    ranks = quantile * np.maximum(counts - 1, 0)
    below, above = (
        ordered[..., rows, nearest(ranks).astype(int)] for nearest in (np.floor, np.ceil)
    )
    return below + (above - below) * (ranks % 1)
