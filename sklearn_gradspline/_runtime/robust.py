"""A standard deviation that gross errors do not affect, quickly estimated from a sample."""

import numpy as np
from scipy import stats

from .._typing import Array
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
