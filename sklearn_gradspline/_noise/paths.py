"""Points that lie along one curve, as the windows of an alchemical path do."""

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.distance import pdist, squareform

from .._typing import Array, Index

_FEWEST_POINTS, _MOST_POINTS = 5, 1000
_STRAIGHT = 0.9  # the cosine of a turn that hardly is one
_MOSTLY = 0.6  # of the turns: scattered points that happen to form a chain zigzag


def path_order(U: Array) -> Index | None:
    """Return the order of (D, n) unit points along their curve, or None if they fill a region."""
    D, n = U.shape
    if D == 1 or not _FEWEST_POINTS <= n <= _MOST_POINTS:
        return None
    tree = csgraph.minimum_spanning_tree(squareform(pdist(U.T) + 1e-6))
    degrees = np.diff((tree + tree.T).indptr)
    if degrees.max() > 2:
        return None
    ends = np.flatnonzero(degrees == 1)
    start = ends[np.lexsort(U[:, ends])[0]]
    order = csgraph.depth_first_order(tree, start, directed=False, return_predecessors=False)
    steps = np.diff(U[:, order])
    lengths = np.linalg.norm(steps, axis=0)
    if not lengths.all():
        return None
    turns = np.sum(steps[:, 1:] * steps[:, :-1], axis=0) / (lengths[1:] * lengths[:-1])
    return order if np.mean(turns > _STRAIGHT) >= _MOSTLY else None
