"""A surface's record of where the data were and how noisy they were.

It serves to tell whether a prediction has data nearby.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._inputs.neighbours import neighbour_tree
from .._runtime.sampling import in_order
from .._typing import Array, Mask

# At most this many points are kept, which bounds the size of a model. They are judged enough to
# show any gap that a smooth surface could not bridge.
_MOST_POINTS = 20_000
# A place has data nearby if it is within this multiple of the median distance from a point to its
# (3 D + 1)-th neighbour. Random points leave a larger hole less than once in a hundred times.
_RADIUS_FACTOR = 1.5


@dataclass(frozen=True, eq=False)
class Support:
    """A sample of the measured points, in the unit box."""

    U: Array  #: (D, k)
    periodic: Mask  #: (D,)
    variances: Array  #: (D,): the typical variance of one measured slope along each axis.
    #: How far from its point a measurement that averages over a region extends, in the unit box.
    footprint: float = 0.0

    @staticmethod
    def thinned(count: int) -> np.ndarray:
        """Return the sorted indices of the points to keep, out of `count`."""
        return in_order(count, _MOST_POINTS)

    @cached_property
    def _tree(self) -> KDTree:
        return neighbour_tree(np.unique(self.U, axis=1), self.periodic)

    @cached_property
    def _radii(self) -> Array:
        """The radius that each distinct point covers, which is larger where points are sparse."""
        # A point's nearest neighbour is itself, so this rank gives its (3 D + 1)-th other one.
        rank = min(3 * len(self.U) + 2, self._tree.n)
        distances = self._tree.query(self._tree.data, [rank])[0][:, 0]
        usual_radius = _RADIUS_FACTOR * np.median(distances)
        return np.maximum(distances * (distances > usual_radius), usual_radius) + self.footprint

    def covers(self, U: Array) -> Mask:
        """Return an (m,) mask of the (D, m) points within their nearest data point's radius."""
        distances, nearest = self._tree.query(U.T)
        return distances <= self._radii[nearest]
