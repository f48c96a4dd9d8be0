"""Detect a fit that matches the slopes at the points but oscillates between them.

For two neighbouring points, let a and b be their measured slopes times the step from one to the
other. The trapezoid rule gives the height increment (a + b) / 2. On a smooth surface the true
increment differs from that by less than about |b - a|, plus noise. The fitted increment may differ
from it by

    tolerance = _TOLERANCE_FACTOR (|b - a| + |a + b| / 2 + _NOISE_STDS σ),

where σ is the standard deviation of a + b. The constants are heuristics.
"""

import numpy as np
from scipy.spatial import KDTree

from .._runtime.findings import Finding, finding
from .._runtime.sampling import drawn, evenly_spaced
from .._spline.functionals import Derivative
from .._typing import Array, Index, Mask
from .protocol import Fit

# At most this many points are compared with their two nearest neighbours, to bound the cost.
_MOST_POINTS = 2000
# With more points than this, neighbours are sought only in a slab of them, to bound the cost.
_MOST_CANDIDATES = 50_000
# The tolerance is this many times the discrepancy that a smooth surface could have.
_TOLERANCE_FACTOR = 3.0
# That discrepancy includes this many standard deviations of the noise.
_NOISE_STDS = 2.0
# An excess over the tolerance is ignored below this share of the surface's standard deviation.
_NEGLIGIBLE_EXCESS = 0.03


def oscillation_findings(fit: Fit) -> list[Finding]:
    """Return a list of one finding if the fit contradicts the trapezoid rule, or an empty list.

    The test applies only to whole gradients that were measured at points, along the axes.
    """
    obs = fit.obs
    D = len(obs.U)
    if obs.probes.directions is not None or not obs.probes.at_points:
        return []
    complete = _slab(obs.U[0], obs.measured_points())
    complete = complete[np.all(obs.precisions(complete, fit.scales)[:D] > 0, axis=0)]
    if len(complete) < 3:
        return []
    start = complete[evenly_spaced(len(complete), _MOST_POINTS)]
    # The nearest point is the point itself, so its neighbours are the second and third nearest.
    neighbours = KDTree(obs.U[:, complete].T).query(obs.U[:, start].T, [2, 3])[1]
    end = complete[neighbours].T.ravel()
    start = np.tile(start, 2)

    step, slopes = obs.U[:, end] - obs.U[:, start], obs.targets[:D]
    first, last = (np.sum(step * slopes[:, rows], axis=0) for rows in (start, end))
    variances = 1 / obs.precisions(start, fit.scales)[:D] + 1 / obs.precisions(end, fit.scales)[:D]
    noise = np.sqrt(np.sum(step**2 * variances, axis=0))
    before, after = (
        Derivative.along(obs.U[:, rows]).apply(fit.space, fit.coef) for rows in (start, end)
    )
    gap = np.abs(after - before - (first + last) / 2)
    plausible_gap = np.abs(last - first) + np.abs(first + last) / 2 + _NOISE_STDS * noise
    tolerance = _TOLERANCE_FACTOR * plausible_gap
    excess = np.maximum(gap - tolerance, 0.0).max()
    if excess <= _NEGLIGIBLE_EXCESS * np.std(before) or excess <= np.mean(tolerance):
        return []
    message = (
        f"Between neighbouring points the surface changes by up to {gap.max():.3g} more than the "
        "trapezoid rule gives from their slopes, so it swings where no data constrain it. Use "
        "fewer nodes, or more smoothing."
    )
    return [finding("poor_fit", message, largest_gap=float(gap.max()))]


def _slab(coordinate: Array, measured: Mask) -> Index:
    """Return the measured rows or, if they are very many, about `_MOST_POINTS` of them.

    Those are the rows of lowest `coordinate`. Unlike a random sample, such a slab keeps the nearest
    neighbours of its points.
    """
    count = np.count_nonzero(measured)
    if count > _MOST_CANDIDATES:
        sample = drawn(len(measured), _MOST_CANDIDATES)
        edge = np.quantile(coordinate[sample][measured[sample]], _MOST_POINTS / count)
        measured = measured & (coordinate <= edge)
    return np.flatnonzero(measured)
