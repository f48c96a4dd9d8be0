"""Find gross errors before the first fit, by Hampel's rule: far from the neighbours' median.

A least-squares fit bends to a gross error, and takes its nodes, its smoothing and its scale from
it. So the first fit leaves such points out. That only sets where the iteration starts: every
point is judged afresh by its leave-one-out residual.
"""

from math import prod

import numpy as np

from .._inputs.neighbours import nearest
from .._observations.observations import Observations
from .._typing import Array, Index, Mask
from .garbled import garbled_pixels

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
# scattered points cannot bend the fit.
_MOST_POINTS = 20_000
# A grid of more pixels than this is screened only as an image, which spares the steep pixels of a
# rim. On a coarser grid the slopes change too much between pixels for all gross errors to be jumps.
_MOST_COARSE_PIXELS = 2000
# Nor is that enough if less than this share of the sites hold a point, since few are then adjacent.
_LEAST_FILL = 0.3


def screen(obs: Observations, channels: slice, threshold: float) -> tuple[Index, Array]:
    """Return the sorted rows that are flagged, and their neighbours' (channels, rows) medians.

    `channels` selects either the slopes or the value. A point is flagged if any of them lies more
    than `threshold` times the local spread from the median. For Gaussian noise that spread is about
    one standard deviation.
    """
    n_channels, of_slopes = len(obs.targets[channels]), channels == obs.kinds[0]
    groups = [group for group in obs.groups if group.measures_slopes == of_slopes]
    n_points = sum(group.count for group in groups) / n_channels
    found: list[tuple[Index, Array]] = [(np.zeros(0, dtype=np.intp), np.zeros((n_channels, 0)))]
    # Slopes along directions that vary cannot be compared between points.
    if of_slopes and obs.probes.directions is not None:
        return found[0]
    is_fine_image = False
    if of_slopes and obs.lattice is not None:
        found.append(garbled_pixels(obs, threshold))
        is_fine_image = n_points > max(_MOST_COARSE_PIXELS, _LEAST_FILL * prod(obs.lattice.shape))
    if n_points <= _MOST_POINTS and not is_fine_image:
        found.append(_far_from_nearest(obs, channels, threshold))
    rows, first = np.unique(np.concatenate([rows for rows, _ in found]), return_index=True)
    return rows, np.hstack([medians for _, medians in found])[:, first]


def _far_from_nearest(obs: Observations, channels: slice, threshold: float) -> tuple[Index, Array]:
    """Return the rows that lie far from the median of the nearest points, and those medians."""
    precisions = obs.precisions(slice(None))[channels]
    complete: Mask = np.all(precisions > 0, axis=0)
    rows = np.flatnonzero(complete)
    count = min(_NEIGHBOURS + _MORE_PER_AXIS * (len(obs.U) - 1), _MOST_NEIGHBOURS)
    if len(rows) <= count:
        return rows[:0], obs.targets[channels, :0]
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
