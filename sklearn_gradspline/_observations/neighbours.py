"""Nearest points in the unit box, around periodic axes too."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .._typing import Array, Index, Mask

# A tree of more points than this takes longer to build than a look at which of them are near.
_MANY_POINTS = 10_000
# That look is through cells that hold this many times the neighbours wanted, on at most three axes.
_CELL_SHARE, _MOST_AXES = 4, 3


def neighbour_tree(U: Array, periodic: Mask) -> KDTree:
    """Return a tree of (D, n) unit points, in which distances wrap around the periodic axes."""
    if not np.any(periodic):
        return KDTree(U.T)
    wrapped = np.where(periodic, U.T % 1.0 % 1.0, U.T)  # the first remainder can round up to 1
    return KDTree(wrapped, boxsize=np.asarray(periodic, dtype=float))


def nearest(U: Array, periodic: Mask, places: Array, count: int) -> Index:
    """Return the (m, count) numbers of the (D, n) points that are nearest to (D, m) places."""
    (D, n), ranks = U.shape, range(1, count + 1)
    if n > _MANY_POINTS and D <= _MOST_AXES:
        cells = max(int((n / (_CELL_SHARE * count)) ** (1 / D)), 1)
        wanted = np.zeros((cells,) * D, dtype=bool)
        wanted.flat[_cell_numbers(places, cells)] = True
        around = ndimage.maximum_filter(wanted, 3, mode="wrap")
        rows = np.flatnonzero(around.take(_cell_numbers(U, cells)))
        if count <= len(rows) < n / 2:
            distances, near = neighbour_tree(U[:, rows], periodic).query(places.T, ranks)
            if distances.max() < 1 / cells:  # No point that was left aside can be nearer.
                return rows[near]
    return neighbour_tree(U, periodic).query(places.T, ranks)[1]


def _cell_numbers(U: Array, cells: int) -> Index:
    numbers = np.zeros(U.shape[1], dtype=np.intp)
    for u in U:
        numbers *= cells
        numbers += np.floor(u * cells).astype(np.intp) % cells
    return numbers


def sample_by_place(U: Array, count: int) -> Mask:
    """Pick about so many of the (D, n) points, so that the order of the rows does not matter."""
    key = np.random.default_rng(0).uniform(3000, 9000, len(U)) @ U
    key -= np.floor(key)
    picked = key < count / len(key)
    fair = count / 2 < np.count_nonzero(picked) < 2 * count  # unless the places are few
    return picked if fair else np.random.default_rng(0).random(len(key)) < count / len(key)
