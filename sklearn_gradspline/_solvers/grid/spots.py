"""Find the small, sharp features that smoothing would remove, such as dust on a mirror.

A few such *spots* add little to the spectrum of a large, smooth map. So the Wiener filter removes
them along with the noise, and so does a spline on few nodes. Where there is only noise, the part
that is removed is about as large as the curl nearby. At a spot it is far larger.
"""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from ..._spline.space import Space
from ..._typing import Array
from .least_squares import LeastSquares
from .steps import differences

# The side, in pixels, of the window in which the power is measured. A heuristic.
_WINDOW = 5
# At a spot, the power that is removed is this many times that of the curl there. For a bad pixel,
# or any other noise, the ratio is about 1. It is tuned on simulated maps.
_OVER_CURL = 4.0
# The power of the residual slopes there is this many times its median over the map. Noise seldom
# reaches that, even if it is shared between neighbours. It is tuned on the same maps.
_OVER_TYPICAL = 6.0
# The mask of the spots is widened and blurred over so many pixels, so that it leaves no step. A
# heuristic.
_MARGIN = 5


def spot_shares(grid: LeastSquares, space: Space, coef: Array) -> Array | None:
    """Return an image that is 1 at the spots that a spline misses, and falls to 0 around them.

    Return None if there are none.
    """
    image = grid.image
    boundaries = ["wrap" if periodic else "reflect" for periodic in image.periodic]

    def local_power(parts: Iterable[Array]) -> Array:
        return ndimage.uniform_filter(sum(part**2 for part in parts), _WINDOW, mode=boundaries)

    misfit = local_power(grid.residual_slopes(space, coef))
    at_spots = misfit > _OVER_TYPICAL * np.median(misfit[image.has_data])
    if at_spots.any():
        removed = grid.heights.image - space.on_lattice(coef, image.lines())
        increments = (differences(removed, d, wraps) for d, wraps in enumerate(image.periodic))
        of_curl = local_power(grid.standardised(grid.residuals()))
        at_spots &= local_power(grid.standardised(increments)) > _OVER_CURL * of_curl
    if not at_spots.any():
        return None
    widened = ndimage.maximum_filter(at_spots, _MARGIN, mode=boundaries)
    return ndimage.uniform_filter(widened, _MARGIN, output=float, mode=boundaries)
