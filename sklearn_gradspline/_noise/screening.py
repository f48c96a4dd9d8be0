"""Find gross errors before the first fit, by Hampel's rule: far from the neighbours' median.

A least-squares fit bends to a gross error, and takes its nodes, its smoothing and its scale from
it. So the first fit leaves such points out. That only sets where the iteration starts: every
point is judged afresh by its leave-one-out residual.
"""

import numpy as np

from .._inputs.neighbours import nearest
from .._observations.observations import Observations
from .._runtime.robust import robust_std
from .._typing import Array, Index, Mask

# The limits in this file are heuristics.

# On 1-D data, a point is compared with this many neighbours.
_NEIGHBOURS = 10
# Each further axis adds this many neighbours.
_MORE_PER_AXIS = 4
# A point is never compared with more neighbours than this.
_MOST_NEIGHBOURS = 20
# The local spread is this quantile of the neighbours' distances from their median. It is higher
# than the usual 0.5, so that the edge of a feature in a flat region is not flagged.
_SPREAD_QUANTILE = 0.7
# Up to this many points are all screened. Beyond that the search for neighbours is slow, and a few
# scattered points cannot bend the fit. On a grid the spikes are still screened, since many of them
# would pass for cliffs.
_MOST_POINTS = 20_000
# A spike is at most this many pixels wide.
_WIDEST_SPIKE = 2


def screen(obs: Observations, channels: slice, threshold: float) -> tuple[Index, Array]:
    """Return the rows that are flagged, and their neighbours' (channels, rows) medians.

    `channels` selects either the slopes or the value. A point is flagged if any of them lies more
    than `threshold` times the local spread from the median. For Gaussian noise that spread is about
    one standard deviation.
    """
    n_channels, of_slopes = len(obs.targets[channels]), channels == obs.kinds[0]
    none = np.zeros(0, dtype=np.intp), np.zeros((n_channels, 0))
    n_measured = sum(group.count for group in obs.groups if group.measures_slopes == of_slopes)
    # Slopes along directions that vary cannot be compared between points.
    if of_slopes and obs.probes.directions is not None:
        return none
    few = n_measured <= n_channels * _MOST_POINTS
    rows = np.arange(obs.U.shape[1]) if few else _spikes(obs, channels, threshold)
    if not len(rows):
        return none
    precisions = obs.precisions(slice(None))[channels]
    complete: Mask = np.all(precisions > 0, axis=0)
    rows = rows[complete[rows]]
    count = min(_NEIGHBOURS + _MORE_PER_AXIS * (len(obs.U) - 1), _MOST_NEIGHBOURS)
    if np.count_nonzero(complete) <= count or not len(rows):
        return none
    near = nearest(obs.U, obs.periodic, obs.U[:, rows], count + 1, among=complete)
    targets = obs.targets[channels, rows]
    around = np.sort(obs.targets[channels][:, near], axis=2)
    medians = around[..., count // 2]
    distances = np.sort(np.abs(around - medians[..., None]), axis=2)
    spreads = distances[..., round(_SPREAD_QUANTILE * count)]
    # A dozen points give a noisy spread, so it is raised to the median spread and any stated error.
    spreads = np.maximum(spreads, np.median(spreads, axis=1, keepdims=True))
    absolute = obs.per_channel([group.absolute for group in obs.groups])[channels, None]
    spreads = np.maximum(spreads, absolute / np.sqrt(precisions[:, rows]))
    suspect: Mask = np.any(
        (np.abs(targets - medians) > threshold * spreads) & (spreads > 0), axis=0
    )
    return rows[suspect], medians[:, suspect]


def _spikes(obs: Observations, channels: slice, threshold: float) -> Index:
    """Return the rows of a grid that lie at spikes. Points that are not on a grid give none.

    At a spike the measurements jump along a line of pixels, and soon jump back. A jump is a change
    of over `threshold` times the typical one between neighbours.
    """
    found = np.zeros(0, dtype=np.intp)
    if (lattice := obs.lattice) is None:
        return found
    for column in obs.targets[channels]:
        image = lattice.to_image(column).ravel()
        changes = np.diff(image)
        limit = threshold * robust_std(changes)
        jumps = np.flatnonzero(np.abs(changes, out=changes) > limit)
        # A site without a measurement holds 0, so the rim of a steep object is no jump.
        jumps = jumps[(image[jumps] != 0) & (image[jumps + 1] != 0)]
        rises = image[jumps + 1] > image[jumps]
        jumps_back = (np.diff(jumps) <= _WIDEST_SPIKE) & (rises[1:] != rises[:-1])
        # The pixels on either side are included, since they may be lesser gross errors.
        found = np.union1d(found, jumps[:-1][jumps_back, None] + np.arange(_WIDEST_SPIKE + 1))
    return lattice.rows_at(found)
