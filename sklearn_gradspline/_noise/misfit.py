"""The error that a surface inherits from the points that it cannot fit."""

import numpy as np

from .._surface.uncertainty import LowRank
from .attempt import Attempt

_MOST_COLUMNS, _BATCH = 256, 32
_EXPECTED = 2.0  # standard deviations of a held-out residual, which the usual error covers


def misfit_uncertainty(attempt: Attempt) -> LowRank:
    """Treat each slope's excess held-out residual as the size of a further, independent error."""
    solution = attempt.choice.solution
    missed, _ = attempt.held_out()
    excess = np.nan_to_num(missed**2 - _EXPECTED**2 * attempt.errors**2)
    sizes = (np.sqrt(np.maximum(excess, 0.0)) * solution.obs.factors).T
    channels, points = np.nonzero(sizes)
    # With more such slopes than columns, several share one, with random signs.
    rng, count = np.random.default_rng(0), min(max(len(points), 1), _MOST_COLUMNS)
    columns = rng.permutation(len(points)) % count
    signs = rng.choice([-1.0, 1.0], len(points))
    root = np.empty((solution.space.size, count))
    for first in range(0, count, _BATCH):
        batch = (first <= columns) & (columns < first + _BATCH)
        changes = np.zeros((*sizes.shape, min(_BATCH, count - first)))
        where = channels[batch], points[batch]
        changes[(*where, columns[batch] - first)] = signs[batch] * sizes[where]
        root[:, first : first + _BATCH] = solution.respond(changes)
    return LowRank(solution.space, root)
