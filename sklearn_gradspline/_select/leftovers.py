"""A check that what a fit leaves over is noise."""

import numpy as np

from .._solve.banded.problem import Solution
from .._typing import Array, Index

_POINTS_PER_BIN = 4
_OFF_GRID = 0.0137  # of a bin: keeps the points of a regular grid off its edges
_SIGNIFICANT = 5.0  # standard deviations


def residuals_are_correlated(solution: Solution, least_level: float = 1.0) -> bool:
    """Whether neighbouring residuals agree far more than independent noise would.

    χ² cannot show this when the noise level was itself taken from the residuals. Here each
    component's pulls are multiplied in pairs within small bins. The sum has to be both significant,
    if their signs were random, and large: a correlation of about a third.
    Pulls whose mean square is below `least_level` count as that large.
    """
    obs = solution.obs
    if obs.dense:
        return False
    D = len(obs.U)
    measured = obs.measured_points()
    side = int((np.count_nonzero(measured) / _POINTS_PER_BIN) ** (1 / D)) + 1
    bins = np.ravel_multi_index(
        tuple((obs.U * side + _OFF_GRID).astype(int)), [side] * D, mode="clip"
    )
    residuals = solution.residuals
    for scale, group in zip(solution.tuning.scales, obs.groups, strict=True):
        for weights, r in zip(group.diagonal().T, residuals[group.channels], strict=True):
            if group.noise != "exact" and _agree(bins, np.sqrt(scale * weights) * r, least_level):
                return True
    return False


def _agree(bins: Index, pulls: Array, least_level: float) -> bool:
    squares = pulls**2
    count, first, second, fourth = (
        np.bincount(bins, x) for x in (squares > 0, pulls, squares, squares**2)
    )
    share = 1 / np.maximum(count, 1)
    products = share @ (first**2 - second)
    chance = np.sqrt(2 * share**2 @ np.abs(second**2 - fourth))
    level = max(second.sum() / max(count.sum(), 1), least_level)
    return bool(products > max(_SIGNIFICANT * chance, level * np.count_nonzero(count)))
