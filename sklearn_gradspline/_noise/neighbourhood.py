"""Compare a point's residual with those of its nearest neighbours.

An outlier has a large residual on its own, whereas lack of fit affects the neighbours too. A
*crease* is a line across which the gradient jumps. A *channel* is one component of the slope, or
the value, and `loo` holds the leave-one-out residuals.
"""

import numpy as np

from .._inputs.neighbours import nearest, pooling_weights
from .._observations.observations import Observations
from .._solvers.protocol import resolution
from .._typing import Array, Index, Mask
from .leave_one_out import LeaveOneOut

# The limits in this file are heuristics.

# A point is compared with this many neighbours for each axis.
_NEIGHBOURS_PER_AXIS = 4
# It is never compared with more neighbours than this.
_MOST_NEIGHBOURS = 12
# A local mean is taken over this many points for each axis, and two more. On a grid, those are the
# point itself, its adjacent points, and one that gets no weight.
_POOLED_PER_AXIS = 2
# Large residuals count as a cluster if more than one neighbour in this many has one.
_CLUSTER_ONE_IN = 3
# A neighbour's slope is like a point's own if they differ by less than this share of the point's
# residual.
_ALIKE_SHARE = 0.25
# A point lies beside no crease if it departs from its neighbours' linear trend by this many times
# their scatter about it. One in twenty of the points beside simulated creases does.
_TREND_DEVIATIONS = 5.0
# A point with two alike neighbours lies on their side of a crease. The lack of fit there is taken
# to be this many times its residual.
_CREASE_FACTOR = 1.5


def nearby_residuals(
    loo: LeaveOneOut, channels: slice, variances: Array, places: Index, left_out: Index
) -> Array:
    """Return the (places,) size of the larger residuals around some points.

    It is the upper tercile of the neighbours' absolute residuals, in standard deviations of the
    point's own noise, and more beside a crease. `places` are the points' positions in `loo.rows`,
    and `variances` are the (channels, rows) variances without outlier weights. The rows that are
    `left_out` do not count as neighbours.
    """
    fit, obs = loo.fit, loo.obs
    usable, rows = obs.noisy(channels), loo.rows[places]
    usable[left_out] = False
    count = min(_NEIGHBOURS_PER_AXIS * len(obs.U), _MOST_NEIGHBOURS, int(usable.sum()) - 1)
    if count < 1:
        return np.zeros(len(places))
    near = nearest(obs.U, obs.periodic, obs.U[:, rows], count + 1, among=usable)
    is_other = near != rows[:, None]

    residuals = fit.fitted[channels, near] - obs.targets[channels, near]
    residuals *= obs.precisions(near.ravel())[channels].reshape(residuals.shape) > 0
    noise = variances[channels][:, places, None] + resolution(fit.obs)
    standardised = np.max(np.abs(residuals) / np.sqrt(noise), axis=0) * is_other
    sizes = np.sort(standardised, axis=1)[:, -1 - count // _CLUSTER_ONE_IN]
    # The test for a crease needs more than one component.
    if len(noise) == 1:
        return sizes

    own_sizes = np.linalg.norm(loo.residuals[channels][:, places] / np.sqrt(noise[..., 0]), axis=0)
    gaps = (obs.targets[channels, near] - obs.targets[channels, rows, None]) / np.sqrt(noise)
    steps = obs.U[:, near] - obs.U[:, rows, None]
    steps -= np.round(steps) * np.reshape(obs.periodic, (-1, 1, 1))
    relative_gaps = np.linalg.norm(gaps, axis=0) / (own_sizes[:, None] + 1e-150)
    matched = np.flatnonzero(_count_alike(steps, np.where(is_other, relative_gaps, np.inf)) >= 2)
    departs = _departs_from_trend(steps[:, matched], gaps[:, matched], is_other[matched])
    at_crease = matched[~departs]
    sizes[at_crease] = np.maximum(sizes, _CREASE_FACTOR * own_sizes)[at_crease]
    return sizes


def _count_alike(steps: Array, gaps: Array) -> Index:
    """Count the neighbours that have a point's own slope, with no other slope on the way to them.

    `steps` are the (D, rows, neighbours) differences in position, and `gaps` the (rows, neighbours)
    differences in slope, over each point's own residual. On a steep smooth slope a gross error may
    match points further on, but then those in between have intermediate slopes. Neighbour k lies
    between a point and neighbour j if it is inside the sphere that has those two as its diameter,
    as in the Gabriel graph.
    """
    products = np.einsum("dij,dik->ijk", steps, steps)
    between = products > np.sum(steps**2, axis=0)[:, None]
    alike = gaps < _ALIKE_SHARE
    intermediate = ~alike & (gaps < 1)
    blocked = np.any(between & intermediate[:, None], axis=2)
    return np.count_nonzero(alike & ~blocked, axis=1)


def _departs_from_trend(steps: Array, gaps: Array, is_other: Mask) -> Mask:
    """Mark the points whose slope is far from a linear trend that their neighbours follow closely.

    Slopes on the two sides of a crease follow no such trend. `steps` and `gaps` are the (D or
    channels, rows, neighbours) differences in position and in standardised slope from each point.
    """
    # The first column is the intercept. The point's own row is all zeros, so it is left out.
    design = np.stack([is_other, *steps], axis=2)
    slopes = np.moveaxis(gaps * is_other, 0, 2)
    coefficients = np.linalg.pinv(design) @ slopes
    squares = np.sum((slopes - design @ coefficients) ** 2, axis=(1, 2))
    squared_departures = np.sum(coefficients[:, 0] ** 2, axis=1)
    # On many axes the neighbours leave no degrees of freedom, and then no point departs.
    dof = is_other.sum(axis=1) - design.shape[2]
    return dof * squared_departures > _TREND_DEVIATIONS**2 * squares


def local_variances(loo: LeaveOneOut, channels: slice) -> Array:
    """Return the (channels,) mean squares of the standardised residuals about their local means."""
    standardised = loo.working_residuals / np.sqrt(loo.variances + loo.prediction_variances)
    residuals, known = standardised[channels, loo.sampled], loo.known[channels, loo.sampled]
    U = loo.obs.U[:, loo.rows[loo.sampled]]
    near, weights = pooling_weights(U, loo.obs.periodic, U, _POOLED_PER_AXIS * len(U) + 2, power=2)
    weights = weights * known[:, near]
    local_means = np.sum(weights * residuals[:, near], axis=2) / (weights.sum(axis=2) + 1e-300)
    return np.sum(known * (residuals - local_means) ** 2, axis=1) / np.maximum(known.sum(axis=1), 1)


def local_maxima(obs: Observations, rows: Index, sizes: Array) -> Index:
    """Return the positions in `rows` at which `sizes` is positive, and no neighbour's is larger."""
    places, U = np.flatnonzero(sizes), obs.U[:, rows]
    count = min(_NEIGHBOURS_PER_AXIS * len(U), _MOST_NEIGHBOURS, len(rows) - 1)
    near = nearest(U, obs.periodic, U[:, places], count + 1)
    return places[sizes[places] >= sizes[near].max(axis=1)]


def local_ranges(obs: Observations, rows: Index) -> Array:
    """Return the (channels, rows) range of the measurements at each row and its neighbours."""
    count = min(_NEIGHBOURS_PER_AXIS * len(obs.U), _MOST_NEIGHBOURS, obs.U.shape[1] - 1)
    near = nearest(obs.U, obs.periodic, obs.U[:, rows], count + 1)
    return np.ptp(obs.targets[:, near], axis=2)
