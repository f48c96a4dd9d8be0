"""Detect scattered dead pixels, whose slopes read exactly zero.

Such a zero may lie within the noise of the true slope, so no test of a single pixel can find it.
Yet together they flatten the map by their share. What gives them away is that they are far more
common than the readings next to zero, even where the surface is steep. True zeros lie where it is
level.
"""

import numpy as np
from scipy import ndimage, stats

from .._inputs.lattice import Lattice
from .._runtime.sampling import evenly_spaced
from .._typing import Array, Index, Mask

#: Fewer zeros than this prove nothing. If they are far off, they are found as outliers.
FEWEST_DEAD = 5
# A larger group of adjacent zeros may be flat ground, or a line of symmetry. A heuristic.
_LARGEST_GROUP = 8
# The pixels are sorted into classes of steepness at these quantiles. A heuristic.
_CLASS_QUANTILES = (0.1, 0.25, 0.5, 0.75)
# Those quantiles are taken from so many pixels. A cost trade-off.
_SAMPLE = 4096
# Zeros are dead only if they are over this many times as common as each reading next to zero. Most
# of those that are left out are then dead indeed. Chosen by judgement.
_LEAST_EXCESS = 3.0
# The chance that so many zeros exceed that limit by accident must be below this. A convention.
_FALSE_ALARM = 0.01
# A slope below this many quantisation steps counts as one step. It is midway between one and two.
_ONE_STEP = 1.5


def dead_slopes(lattice: Lattice, grads: Array) -> Mask:
    """Mark the (n, m) slopes that dead pixels gave, in all components at once or in one alone."""
    dead = np.zeros(grads.shape, dtype=bool)
    each_alone = [slice(a, a + 1) for a in range(grads.shape[1])]
    for components in (slice(None), *each_alone):
        dead[_dead_rows(lattice, grads[:, components]), components] = True
    return dead


def _dead_rows(lattice: Lattice, slopes: Array) -> Index:
    """Return the rows at which all of the (n, k) slopes are dead."""
    zero = np.logical_and.reduce([column == 0 for column in slopes.T])
    rows = _scattered(lattice, zero)
    if len(rows) < FEWEST_DEAD:
        return rows[:0]
    steepness = _steepness_around(lattice, slopes)
    measured = np.flatnonzero(~np.isnan(slopes).any(axis=1))
    sample = steepness[measured[evenly_spaced(len(measured), _SAMPLE)]]
    limits = np.quantile(sample, _CLASS_QUANTILES)
    classes = np.searchsorted(limits, steepness[rows])
    rival_classes = np.searchsorted(limits, steepness[within_one_step(slopes) & ~zero])
    zeros, rivals = (np.bincount(c, minlength=len(limits) + 1) for c in (classes, rival_classes))

    # The steepest class must have too many zeros, and each flatter one counts while that goes on.
    odds = _LEAST_EXCESS / (3 ** slopes.shape[1] - 1)
    in_excess = np.logical_and.accumulate((zeros > odds * rivals)[::-1])[::-1]
    n_zeros, n_rivals = zeros[in_excess].sum(), rivals[in_excess].sum()
    chance = stats.binom.sf(n_zeros - 1, n_zeros + n_rivals, odds / (1 + odds))
    return rows[in_excess[classes]] if chance < _FALSE_ALARM else rows[:0]


def _scattered(lattice: Lattice, marked: Mask) -> Index:
    """Return those of the marked rows that lie alone, or in small groups."""
    rows = np.flatnonzero(marked)
    if len(rows) < FEWEST_DEAD:
        return rows
    labels, _ = ndimage.label(lattice.to_image(marked), np.ones((3,) * len(lattice.shape)))
    groups = labels.take(lattice.places_of(rows))
    return rows[np.bincount(groups)[groups] <= _LARGEST_GROUP]


def _steepness_around(lattice: Lattice, slopes: Array) -> Array:
    """Return the (n,) squared length of the sum of the slopes that are adjacent to each pixel."""
    result = np.zeros(len(slopes))
    for column in np.nan_to_num(slopes.T):
        result += (lattice.local_sums(column, 3) - column) ** 2
    return result


def within_one_step(slopes: Array) -> Mask:
    """Mark the rows whose (n, k) slopes all lie within one quantisation step of zero.

    The step of each component is taken to be its smallest size above zero. So slopes that are not
    quantised have hardly any such rows, apart from the zeros.
    """
    sizes = np.abs(slopes.T)
    steps = np.min(sizes, axis=1, keepdims=True, initial=np.inf, where=sizes > 0)
    return np.logical_and.reduce(sizes < _ONE_STEP * steps)
