"""The grid solver's input: slopes on a regular grid, arranged as images.

An image is an array with one entry for each pixel, on any number D of axes. Slopes are converted
from the unit box to changes of height per pixel.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..._inputs.lattice import Lattice, Sites
from ..._observations.observations import Observations
from ..._observations.precision import typical
from ..._runtime.limits import require_memory
from ..._runtime.robust import quantiles_where
from ..._typing import Array, Index, Mask

# The peak memory of a fit, in floats for each slope. The figure was measured.
_FLOATS_PER_SLOPE = 22


@dataclass(frozen=True, eq=False)
class Image:
    """The slopes and variances of a grid. Each list has one entry for each axis."""

    sites: tuple[Sites, ...]  #: The count, spacing and periodicity of the pixels along each axis.
    slopes: list[Array]  #: Changes of height per pixel, and 0 where none was measured.
    #: Masks of the pixels at which each slope was measured, or None if no slope is missing.
    measured: list[Mask] | None
    #: The variances of the slopes, up to a factor. Each is an image, or one number for all pixels.
    variances: list[Array]
    widths: Array  #: (D,): each slope is the mean over a box of so many pixels.
    #: The pixels that the user gave, with or without slopes, or None if all were given.
    given: Mask | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image."""
        return tuple(axis.count for axis in self.sites)

    @property
    def periodic(self) -> Mask:
        """The (D,) mask of the periodic axes."""
        return np.array([axis.periodic for axis in self.sites])

    def lines(self) -> list[Array]:
        """Return the coordinates of the pixels along each axis."""
        return [axis.positions() for axis in self.sites]

    @cached_property
    def has_data(self) -> Mask:
        """The mask of the pixels at which at least one slope was measured."""
        return np.ones(self.shape, bool) if self.measured is None else np.any(self.measured, axis=0)

    @property
    def present(self) -> Mask:
        """The mask of the pixels that the user gave, with or without slopes."""
        return np.ones(self.shape, bool) if self.given is None else self.given

    def measured_along(self, d: int) -> Mask:
        """Mark the pixels at which the slope along axis d was measured."""
        return self.has_data if self.measured is None else self.measured[d]

    def _blocks(self, d: int, places: Index) -> tuple[Array, Mask]:
        """Return the (places, 3^D) slopes along axis d around flat indices, and which are measured.

        Beyond the end of an axis, the last pixel is repeated.
        """
        D = len(self.shape)
        centres = np.array(np.unravel_index(places, self.shape))[..., None]
        shifts = np.indices((3,) * D).reshape(D, 1, -1) - 1
        around = np.ravel_multi_index(tuple(centres + shifts), self.shape, mode="clip")
        return self.slopes[d].take(around), self.measured_along(d).take(around)

    def local_medians(self, d: int, places: Index) -> Array:
        """Return the median of the slopes along axis d around some flat indices.

        It is taken over the measured pixels in a block of three a side, and is 0 if there are none.
        """
        return quantiles_where(*self._blocks(d, places), 0.5)

    def bias_of_medians(self, d: int, places: Index) -> Array:
        """Return about how far `local_medians` is off on a ramp.

        A whole block has no bias. One with a gap is off by about the spread of its slopes.
        """
        slopes, measured = self._blocks(d, places)
        has_gap, result = ~measured.all(axis=1), np.zeros(len(places))
        slopes, measured = slopes[has_gap], measured[has_gap]
        distances = np.abs(slopes - quantiles_where(slopes, measured, 0.5)[:, None])
        result[has_gap] = quantiles_where(distances, measured, 0.5)
        return result

    def bends_beside(self, d: int, places: Index) -> Array:
        """Return how sharply the slopes along axis d bend on both sides of some flat indices.

        A bend is the absolute second difference along a line of three pixels that runs past the
        place. Of two opposite lines the lesser counts, so a lone bad pixel has no effect.
        """
        D = len(self.shape)
        slopes, measured = (x.reshape(len(places), *[3] * D) for x in self._blocks(d, places))
        result = np.zeros(len(places))
        for axis in range(1, D + 1):
            bends = np.abs(np.diff(slopes, 2, axis)).squeeze(axis) * measured.all(axis)
            lines = bends.reshape(len(places), 3 ** (D - 1))
            lesser = np.minimum(lines, lines[:, ::-1])[:, : lines.shape[1] // 2]
            result = np.maximum(result, lesser.max(axis=1))
        return result

    @classmethod
    def of(cls, obs: Observations) -> "Image":
        """Scale slopes that lie on a lattice, and their variances, to pixels."""
        lattice = obs.lattice
        assert lattice is not None
        spacing = np.array([axis.step for axis in lattice.sites])
        slopes = slope_images(lattice, obs.targets)
        groups = [group for group in obs.groups if group.measures_slopes]
        weights = [w for group in groups for w in group.precisions(slice(None)).T]
        measured = None
        if sum(group.count for group in groups) < len(spacing) * prod(lattice.shape):
            measured = [lattice.to_image(w > 0) for w in weights]
        variances = [_variances(lattice, w) * h**2 for w, h in zip(weights, spacing, strict=True)]
        widths = obs.probes.footprint() / spacing
        given = (
            None if lattice.place is None else lattice.to_image(np.ones(len(lattice.place), bool))
        )
        return cls(lattice.sites, slopes, measured, variances, widths, given)


def slope_images(lattice: Lattice, channels: Array) -> list[Array]:
    """Return D images of the change of height per pixel.

    `channels` has the shape (channels, n). Its first D rows are slopes in the unit box.
    """
    per_axis = zip(channels, lattice.sites, strict=False)
    return [lattice.to_image(column * axis.step) for column, axis in per_axis]


def _variances(lattice: Lattice, weights: Array) -> Array:
    """Return 1 / weights: one number if the positive weights are all equal, or else an image.

    Pixels without weight get a typical variance, so that the image is finite everywhere.
    """
    # A stride of 0 means that one number was broadcast to all rows.
    used = weights[weights > 0] if weights.strides[0] else weights[:1]
    if used.min() == used.max():
        return np.asarray(1 / used[0])
    image = lattice.to_image(weights)
    return 1 / np.where(image > 0, image, typical(used))


def require_image_memory(shape: tuple[int, ...]) -> None:
    """Refuse a grid that is over the memory limit."""
    floats = _FLOATS_PER_SLOPE * len(shape) * prod(shape)
    require_memory(floats, f"A grid of shape {shape}", "Bin the slopes, or fit a part of them")
