"""Where the nodes go along an axis."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d

from .._inputs.domain import ROUNDING
from .._observations.observations import Observations
from .._typing import Array, Mask

PLACEMENTS = ("uniform", "quantile", "gradient")
#: The paper's ε: how far a node moves in the test of stability, as a share of a cell.
NODE_MOVE = 0.1
_BINS, _BLUR = 64, 2.5  # for the local mean of the slope, which is blurred over so many bins


def halved(nodes: Array, which: Mask | slice = slice(None)) -> Array:
    """Add a node in the middle of some cells, or of all."""
    return np.union1d(nodes, (nodes[:-1] + nodes[1:])[which] / 2)


def thinned(nodes: Array) -> Array:
    """Drop every other node, keeping the ends."""
    return np.r_[nodes[: max(len(nodes) - 2, 1) : 2], nodes[-1]]


def place_nodes(obs: Observations, d: int, count: int, placement: str) -> Array:
    """Return `count` increasing nodes from 0 to 1 on axis d."""
    levels = np.linspace(0.0, 1.0, count)
    if placement == "uniform":
        return levels
    measured = obs.measured_points()
    u, slope = obs.U[d, measured], obs.slopes_along(d)[measured]
    if placement == "quantile":
        # Quantiles of the distinct coordinates: repeated ones must not make nodes coincide.
        inner = np.sort(u[(u > ROUNDING) & (u < 1 - ROUNDING)])
        return np.quantile(np.r_[0.0, inner[np.diff(inner, prepend=0.0) > ROUNDING], 1.0], levels)

    # Half of the nodes spread evenly, and half in proportion to the local mean of |∂S/∂u|.
    position = np.clip(u, 0.0, 1.0) * _BINS
    left = np.minimum(position.astype(int), _BINS - 1)
    share = position - left

    def smooth(weights: Array) -> Array:
        binned = np.bincount(left, weights * (1 - share), _BINS + 1)
        return gaussian_filter1d(binned + np.bincount(left + 1, weights * share, _BINS + 1), _BLUR)

    number = smooth(np.sign(np.abs(slope)))  # an unmeasured slope is stored as 0
    steepness = smooth(np.abs(slope)) / (number + 1e-3 * number.mean() + 1e-300)
    cumulative = cumulative_trapezoid(steepness + (steepness.mean() or 1.0), initial=0.0)
    return np.interp(levels, cumulative / cumulative[-1], np.linspace(0.0, 1.0, _BINS + 1))
