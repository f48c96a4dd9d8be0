"""Slopes on a regular grid, as images."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..._observations.lattice import Lattice, Sites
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

    @classmethod
    def of(cls, obs: Observations) -> "Image":
        """Scale slopes that lie on a lattice, and their variances, to pixels."""
        lattice = obs.lattice
        assert lattice is not None
        steps = np.array([axis.step for axis in lattice.sites])
        slopes = [lattice.spread(column * h) for column, h in zip(obs.targets, steps, strict=True)]
        weights = [w for group in obs.groups for w in group.precisions(slice(None)).T]
        known = None
        if obs.count < len(steps) * prod(lattice.shape):
            known = [lattice.spread(w > 0) for w in weights]
        variances = [_variances(lattice, w) * h**2 for w, h in zip(weights, steps, strict=True)]
        widths = obs.probes.footprint() / steps
        return cls(lattice.sites, slopes, known, variances, widths)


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
