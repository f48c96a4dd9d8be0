"""Detect scattered dead pixels, whose slopes read exactly zero.

Such a zero may lie within the noise of the true slope, so no test of a single pixel can find it.
Yet together they flatten the map by their share. Two things give them away. They are far more
common than any neighbouring reading. And they fall where the surface is as steep as anywhere,
whereas true zeros lie where it is level.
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
# Zeros are dead only if they are over this many times as common as each neighbouring reading. Most
# of those that are left out are then dead indeed. Chosen by judgement.
_LEAST_EXCESS = 3.0
# The chance that so many zeros exceed that limit by accident must be below this. A convention.
_FALSE_ALARM = 0.01
# A slope below this many quantisation steps counts as one step. It is midway between one and two.
_ONE_STEP = 1.5
# The median steepness around dead pixels is at least this share of that around all pixels. It
# would be 1 but for chance, and is near 0 at stationary points.
_LEAST_STEEPNESS = 0.5
# The steepness is measured around at most this many pixels. A cost trade-off.
_SAMPLE = 2000


def dead_slopes(lattice: Lattice, grads: Array) -> Mask:
    """Mark the (n, m) slopes that dead pixels gave, in all components at once or in one alone."""
    dead = np.zeros(grads.shape, dtype=bool)
    each = range(grads.shape[1])
    for components in (slice(None), *(slice(a, a + 1) for a in each)):
        dead[:, components] |= _dead_rows(lattice, grads[:, components])[:, None]
    return dead


def _dead_rows(lattice: Lattice, slopes: Array) -> Mask:
    """Mark the rows at which all of the (n, k) slopes are dead."""
    none = np.zeros(len(slopes), dtype=bool)
    zero = np.logical_and.reduce([column == 0 for column in slopes.T])
    if np.count_nonzero(zero) < FEWEST_DEAD:
        return none
    labels, _ = ndimage.label(lattice.to_image(zero), np.ones((3,) * len(lattice.shape)))
    groups = lattice.at_rows(labels)[zero]
    scattered = zero.copy()
    scattered[zero] = np.bincount(groups)[groups] <= _LARGEST_GROUP
    if np.count_nonzero(scattered) < FEWEST_DEAD or not _are_too_common(slopes, zero, scattered):
        return none
    usable = ~zero & ~np.isnan(slopes).any(axis=1)
    at_zeros, elsewhere = (
        _median_steepness(lattice, slopes, usable, np.flatnonzero(rows))
        for rows in (scattered, usable)
    )
    return scattered if at_zeros > _LEAST_STEEPNESS * elsewhere else none


def _are_too_common(slopes: Array, zero: Mask, scattered: Mask) -> bool:
    """Return whether the scattered zeros outnumber what quantisation of the slopes would give.

    They are compared with the readings one step from zero. The step of each component is taken to
    be its smallest size above zero, so unquantised slopes have hardly any such readings.
    """
    within_one_step = ~zero
    for sizes in map(np.abs, slopes.T):
        within_one_step &= sizes < _ONE_STEP * np.min(sizes, initial=np.inf, where=sizes > 0)
    n_readings = 3 ** slopes.shape[1] - 1
    n_zeros = np.count_nonzero(scattered)
    n_both = n_zeros + np.count_nonzero(within_one_step)
    share_at_limit = _LEAST_EXCESS / (_LEAST_EXCESS + n_readings)
    return bool(stats.binom.sf(n_zeros - 1, n_both, share_at_limit) < _FALSE_ALARM)


def _median_steepness(lattice: Lattice, slopes: Array, usable: Mask, rows: Index) -> float:
    """Return the median size of the mean slope of the `usable` pixels adjacent to some rows."""
    if not len(rows):
        return np.inf
    places = lattice.places_of(rows[evenly_spaced(len(rows), _SAMPLE)])
    around, inside = lattice.blocks_around(places, radius=1)
    counted = inside & (around != places[:, None]) & lattice.to_image(usable).take(around)
    counts = np.maximum(counted.sum(axis=1), 1)
    sums = [np.sum(lattice.to_image(s).take(around), axis=1, where=counted) for s in slopes.T]
    return float(np.median(np.linalg.norm(sums, axis=0) / counts))
