"""Observations that a variance switches off: an infinite one, or one that stands for that."""

import numpy as np

from .._typing import Array, Mask
from .arrays import reject_rows

# An error this many times every better measurement, and its error, tells nothing.
_USELESS = 300.0
# Real noise does not leave half of its values below this share of their errors.
_PLACEHOLDER = 0.01
# The least share of the data that must be left, if the masked values could pass for noise.
_LEAST_KEPT = 0.05


def drop_masked(measured: Array, variances: Array, name: str) -> Array:
    """Check (n, m) variances, and put NaN in place of each measurement that they mask."""
    if not any(variances.strides):  # one number, broadcast
        least = most = variances.flat[0]
    else:
        least, most = variances.min(), variances.max()
    if least >= 0 and most < np.inf and most <= _USELESS**2 * least:
        return measured
    present = ~np.isnan(measured)
    remedy = "Pass variances >= 0, with inf to drop an observation"
    reject_rows(present & (variances < 0), name, "has a negative variance", remedy)
    reject_rows(present & np.isnan(variances), name, "is NaN", remedy)
    masked = np.isinf(variances)
    for a, noisy in enumerate((present & ~masked & (variances > 0)).T):
        masked[noisy, a] = _useless(np.abs(measured[noisy, a]), np.sqrt(variances[noisy, a]))
    return np.where(masked, np.nan, measured)


def _useless(sizes: Array, errors: Array) -> Mask:
    """Mark the errors that lie far above all the better measurements of one component."""
    if not len(errors) or errors.max() < _USELESS * errors.min():
        return np.zeros(len(errors), dtype=bool)
    order = np.argsort(errors)
    reach = np.maximum.accumulate((sizes + errors)[order])
    for last in np.flatnonzero(errors[order[1:]] > _USELESS * reach[:-1]):
        better, worse = order[: last + 1], order[last + 1 :]
        # Zeros that a symmetry fixes, given with tiny errors, must not switch off the real data.
        placeholders = np.median(sizes[worse] / errors[worse]) < _PLACEHOLDER
        real_data = np.count_nonzero(sizes[better] > errors[better]) > _LEAST_KEPT * len(order)
        absurd = errors[worse[0]] > _USELESS**2 * reach[last]
        if placeholders or (real_data and absurd):
            return errors >= errors[worse[0]]
    return np.zeros(len(errors), dtype=bool)
