"""Each point's nearest neighbours, for whatever is judged locally."""

import numpy as np
from scipy import sparse

from .._spline.axis import rows_matrix
from .._surface.support import neighbour_tree
from .._typing import Array, Index, Mask


class Neighbours:
    """The nearest other points to each of (D, n) unit points."""

    def __init__(self, U: Array, periodic: Mask, most: int) -> None:
        n = U.shape[1]
        count = min(most, n - 1)
        distances, nearest = neighbour_tree(U, periodic).query(U.T, count + 1)
        # A point is its own nearest, unless another lies on top of it.
        order = np.argsort(nearest == np.arange(n)[:, None], axis=1, kind="stable")[:, :count]
        self.nearest: Index = np.take_along_axis(nearest, order, axis=1)
        self._distances: Array = np.take_along_axis(distances, order, axis=1)

    @property
    def most(self) -> int:
        """How many neighbours each point has."""
        return self.nearest.shape[1]

    def kernel(self, count: int) -> sparse.csr_array:
        """Return the (n, n) weights of so many neighbours.

        They fall to zero at the last one, so that neither ties in distance nor the order of the
        rows matter.
        """
        distances = self._distances[:, :count]
        reach = np.maximum(distances[:, -1:], 1e-300) * (1 + 1e-6)
        return rows_matrix(1 - (distances / reach) ** 4, self.nearest[:, :count], len(distances))
