"""Find corners in a map. Its derivative converges on either side of one, and hides it."""

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from .jacobian import Map

_MOST_SEGMENTS = 400
_STRAIGHT = 1e-3  # bend over length: a smooth map gets there as a segment shrinks
_ROUNDING = 1e-9  # of the coordinates: a segment that is shorter has reached a corner or a cut
_CUT = 1e-3  # of its first length: a segment whose image stays longer straddles a cut
_MOST_HALVINGS = 200


def share_with_corners(function: Map, X: Array) -> float:
    """Return the share of the segments between neighbouring points on which the map has a corner.

    Each segment is halved again and again, keeping the half that bends most.
    """
    points = np.unique(X, axis=0)
    unit = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    first = np.unique(np.linspace(0, len(points) - 1, _MOST_SEGMENTS).astype(int))
    second = KDTree(unit).query(unit[first], [min(3, len(points))])[1][:, 0]
    start, end = points[first], points[second]
    scale = np.maximum(np.ptp(function(points), axis=0), 1e-300)
    original, corners = None, 0
    for _ in range(_MOST_HALVINGS):
        samples = start[:, None] + np.linspace(0, 1, 5)[:, None] * (end - start)[:, None]
        images = function(samples.reshape(-1, X.shape[1])).reshape(samples.shape) / scale
        with np.errstate(invalid="ignore"):
            bends = np.abs(np.diff(images, 2, axis=1)).max(axis=2)
            length = np.ptp(images, axis=1).max(axis=1)
        original = length if original is None else original
        bent = bends.max(axis=1) > _STRAIGHT * length
        short = np.all(np.abs(end - start) <= _ROUNDING * np.abs(start), axis=1)
        short |= length < _ROUNDING * np.abs(images).max(axis=(1, 2))
        corners += int(np.count_nonzero(bent & short & (length < _CUT * original)))
        rows = np.flatnonzero(bent & ~short)
        if not len(rows):
            break
        worst = bends[rows].argmax(axis=1)
        start, end, original = samples[rows, worst], samples[rows, worst + 2], original[rows]
    return corners / len(first)
