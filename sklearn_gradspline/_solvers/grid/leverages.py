"""How well the other pixels predict each slope. On a grid that is estimated, not worked out."""

from dataclasses import dataclass

import numpy as np

from ..._observations.precision import typical
from ..._typing import Array, Index, Mask
from .image import Image

# The slopes' second differences are taken up to this many pixels from a point, either way.
_REACH = 3
# The stencil misses about this share of such a second difference.
_STENCIL_ERROR = 0.1
# Noise alone gives a second difference six times its variance, and the largest of several squares
# is about this many times the variance.
_BEND_OF_NOISE = 40.0
# Residuals within this many standard deviations need no further look.
_LARGE = 3.0


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Some pixels, with the variances of their slopes. Arrays have the shape (D, pixels)."""

    image: Image
    places: Index  #: (pixels,), flat.
    own: Array  #: 0 where nothing was measured.

    def _around(self, d: int, reach: int) -> tuple[Index, Mask]:
        """Return the (2 reach + 1, pixels) places in line along axis d, and which hold data."""
        count, stride = self.image.shape[d], int(np.prod(self.image.shape[d + 1 :]))
        own = self.places // stride % count
        moved = own + np.arange(-reach, reach + 1)[:, None]
        beyond = (moved < 0) | (moved >= count)
        inside = self.image.sites[d].periodic | ~beyond
        moved[beyond] %= count
        line = self.places + (moved - own) * stride
        return line, inside if self.image.known is None else inside & self.image.filled.take(line)

    def nearby(self) -> Array:
        """Return the mean variance of the two neighbours along each slope's own axis."""
        nearby = self.own.copy()
        for d, variances in enumerate(self.image.variances):
            if np.ndim(variances):
                before, at, after = variances.take(self._around(d, 1)[0])
                nearby[d] *= (before + after) / (2 * at)
        return nearby

    def fitted_variances(self, usual_leverage: float) -> Array:
        """Approximate the variances of the fitted slopes.

        The leverage is the usual one, and less where a pixel's variance exceeds its neighbours'.
        """
        noisier = np.maximum(self.own / (self.nearby() + 1e-300), 1.0)
        return self.own * usual_leverage / (usual_leverage + (1 - usual_leverage) * noisier)

    def approximation_variances(self, residuals: Array) -> Array:
        """Return what noisier neighbours add, and what the stencil misses where the slopes bend."""
        bends, complete = self._bends(_REACH)
        # Second differences that hold the pixel's own slope would let an outlier excuse itself.
        away = np.abs(np.arange(-_REACH, _REACH + 1)) >= 2
        inner = complete[:, [_REACH - 2, _REACH + 2]].all(axis=(0, 1))
        third, second, largest = _largest_three(np.concatenate(bends[:, away]) ** 2)
        # An outlier at one place spoils at most two of them. At a rim the stencil is far rougher.
        usual = np.array([[typical(variances)] for variances in self.own])
        at_rim = np.maximum((largest + second) / 2 - _BEND_OF_NOISE * usual, 0.0)
        total = np.where(inner, _STENCIL_ERROR**2 * third, at_rim)
        total += np.maximum(np.maximum(self.nearby(), usual / 2) - self.own, 0.0)
        # A residual beyond the pixel's own departure from its neighbours is the spline's ringing.
        large = np.flatnonzero(np.any(residuals**2 > _LARGE**2 * (self.own + total), axis=0))
        departures = np.abs(bends[:, ~away][..., large]).max(axis=(0, 1))
        total[:, large] += np.maximum(np.abs(residuals[:, large]) - 2 * departures, 0.0) ** 2
        return total

    def one_sided_variances(self) -> Array:
        """Return the error of central differences at the ends of an axis, where they are one-sided.

        Such a slope belongs half a pixel inwards, so it is off by about the slope's usual change.
        """
        result = np.zeros(self.own.shape)
        index = np.unravel_index(self.places, self.image.shape)
        for d, (slope, sites) in enumerate(zip(self.image.slopes, self.image.sites, strict=True)):
            if not sites.periodic:
                changes = slope.take([0, -1], d) - slope.take([1, -2], d)
                result[d, index[d] % (sites.count - 1) == 0] = np.mean(changes**2) / sites.step**2
        return result

    def _bends(self, reach: int) -> tuple[Array, Mask]:
        """Return the slopes' second differences along each axis, up to `reach` pixels away.

        Their shape is (axes, 2 reach + 1, slopes, pixels), and they are 0 unless their three pixels
        hold data. The (axes, 2 reach + 1, pixels) marks say where that is so.
        """
        D, sites = len(self.image.shape), self.image.sites
        bends = np.empty((D, 2 * reach + 1, D, len(self.places)))
        complete = np.empty((D, 2 * reach + 1, len(self.places)), dtype=bool)
        for d in range(D):
            line, known = self._around(d, reach + 1)
            complete[d] = known[:-2] & known[1:-1] & known[2:]
            for e, slope in enumerate(self.image.slopes):
                bends[d, :, e] = np.diff(slope.take(line), 2, axis=0) * complete[d] / sites[e].step
        return bends, complete


def _largest_three(values: Array) -> list[Array]:
    """Return the three largest along the first dimension, in rising order. Sorting is slower."""
    top: list[Array] = [np.zeros(values.shape[1:]) for _ in range(3)]
    for value in values:
        for k in (2, 1, 0):
            top[k], value = np.maximum(top[k], value), np.minimum(top[k], value)
    return top
