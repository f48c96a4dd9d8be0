"""Slopes on a regular grid, as images."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..._inputs.lattice import Lattice, Sites
from ..._observations.observations import Observations
from ..._observations.precision import typical
from ..._runtime.limits import require_memory
from ..._typing import Array, Mask

# A fit holds about this many numbers for each slope at its peak. The figure was measured.
_FLOATS_PER_SLOPE = 22


@dataclass(frozen=True, eq=False)
class Image:
    """Slopes as changes of height per pixel. Each list has one image for each axis."""

    sites: tuple[Sites, ...]
    slopes: list[Array]  #: 0 where not measured.
    #: Where each was measured, or None if all were everywhere.
    known: list[Mask] | None
    variances: list[Array]  #: Images or numbers, up to the noise level.
    widths: Array  #: (D,): each slope is the mean over a box of so many pixels.
    #: The pixels that the user gave, with or without slopes. None if those are all.
    given: Mask | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image."""
        return tuple(axis.count for axis in self.sites)

    @property
    def periodic(self) -> Mask:
        """Mark the axes that are rings."""
        return np.array([axis.periodic for axis in self.sites])

    def lines(self) -> list[Array]:
        """Return the coordinates of the pixels along each axis."""
        return [axis.positions() for axis in self.sites]

    @cached_property
    def filled(self) -> Mask:
        """Mark the pixels at which anything was measured."""
        return np.ones(self.shape, bool) if self.known is None else np.any(self.known, axis=0)

    @property
    def present(self) -> Mask:
        """Mark the pixels that belong to the surface."""
        return np.ones(self.shape, bool) if self.given is None else self.given

    def known_along(self, d: int) -> Mask:
        """Mark the pixels at which the slope along axis d was measured."""
        return self.filled if self.known is None else self.known[d]

    @classmethod
    def of(cls, obs: Observations) -> "Image":
        """Scale slopes that lie on a lattice, and their variances, to pixels."""
        lattice = obs.lattice
        assert lattice is not None
        steps = np.array([axis.step for axis in lattice.sites])
        slopes = slope_images(lattice, obs.targets)
        groups = [group for group in obs.groups if group.measures_slopes]
        weights = [w for group in groups for w in group.precisions(slice(None)).T]
        known = None
        if sum(group.count for group in groups) < len(steps) * prod(lattice.shape):
            known = [lattice.spread(w > 0) for w in weights]
        variances = [_variances(lattice, w) * h**2 for w, h in zip(weights, steps, strict=True)]
        widths = obs.probes.footprint() / steps
        given = None if lattice.place is None else lattice.spread(np.ones(len(lattice.place), bool))
        return cls(lattice.sites, slopes, known, variances, widths, given)


def slope_images(lattice: Lattice, channels: Array) -> list[Array]:
    """Return the changes of height per pixel, for the first D of some (channels, n) slopes."""
    per_axis = zip(channels, lattice.sites, strict=False)
    return [lattice.spread(column * axis.step) for column, axis in per_axis]


def _variances(lattice: Lattice, weights: Array) -> Array:
    """Return one number if it serves all pixels, or else an image that is finite everywhere."""
    used = weights[weights > 0] if weights.strides[0] else weights[:1]
    if used.min() == used.max():
        return np.asarray(1 / used[0])
    image = lattice.spread(weights)
    return 1 / np.where(image > 0, image, typical(used))


def require_image_memory(shape: tuple[int, ...]) -> None:
    """Refuse a grid that is over the memory limit."""
    floats = _FLOATS_PER_SLOPE * len(shape) * prod(shape)
    require_memory(floats, f"A grid of shape {shape}", "Bin the slopes, or fit a part of them")
