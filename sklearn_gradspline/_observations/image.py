"""Slopes on a regular grid, as images."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from .._inputs.arrays import variances_of
from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._runtime.memory import require_memory
from .._typing import Array, Index, Mask

#: Pixels along an axis: with fewer nothing is gained, and with more the errors' tables are huge.
FEWEST_SIDE, MOST_SIDE = 8, 16384
_SAMPLE = 2048  # rows from which the spacing is guessed
_ON_SITE = 2e-3  # of a pixel: coordinates that were rounded in a file are still on the grid
_LEAST_FILL = 0.05  # of the sites
_INDEPENDENT = 0.3  # the correlation between components that may be ignored
_FLOATS_PER_SLOPE = 22  # held at the peak of a fit


@dataclass(frozen=True)
class Sites:
    """Evenly spaced pixels along one axis of the unit box."""

    count: int
    first: float
    step: float
    periodic: bool

    def positions(self) -> Array:
        """Return the coordinate of each pixel."""
        return self.first + self.step * np.arange(self.count)


@dataclass(frozen=True, eq=False)
class Image:
    """Slopes as changes of height per pixel. Each list has one image for each axis."""

    sites: tuple[Sites, ...]
    slopes: list[Array]  #: 0 where not measured.
    #: Where each was measured, or None if all were everywhere.
    known: list[Mask] | None
    #: Images or numbers. None if no errors were given.
    variances: list[Array] | None
    widths: Array  #: (D,): each slope is the mean over a box of so many pixels.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image."""
        return tuple(axis.count for axis in self.sites)

    @property
    def periodic(self) -> Mask:
        """Mark the axes that are rings."""
        return np.array([axis.periodic for axis in self.sites])

    @cached_property
    def filled(self) -> Mask:
        """Mark the pixels at which anything was measured."""
        return np.ones(self.shape, bool) if self.known is None else np.any(self.known, axis=0)

    def without(self, pixels: Mask) -> "Image":
        """Blank some pixels."""
        known = [there & ~pixels for there in self.known or [self.filled] * len(self.sites)]
        return replace(self, known=known, slopes=[slope * ~pixels for slope in self.slopes])


def require_image_memory(shape: tuple[int, ...]) -> None:
    """Refuse a grid that is over the memory limit."""
    floats = _FLOATS_PER_SLOPE * len(shape) * prod(shape)
    require_memory(floats, f"A grid of shape {shape}", "Bin the slopes, or fit a part of them")


def make_image(
    sites: tuple[Sites, ...],
    domain: Domain,
    grads: list[Array],
    cov: list[Array] | None,
    widths: Array,
) -> Image:
    """Scale images of gradients, NaN where not measured, and their variances to pixels."""
    spacing = domain.span * [axis.step for axis in sites]
    slopes = [image * h for image, h in zip(grads, spacing, strict=True)]
    known = None
    if any(np.isnan(slope.sum()) for slope in slopes):
        known = [~np.isnan(slope) for slope in slopes]
        slopes = [np.where(there, slope, 0.0) for there, slope in zip(known, slopes, strict=True)]
    variances = None
    if cov is not None:
        variances = [
            _one_if_even(v * h**2, known and known[d])
            for d, (v, h) in enumerate(zip(cov, spacing, strict=True))
        ]
    return Image(sites, slopes, known, variances, widths / spacing)


def _one_if_even(variances: Array, known: Mask | None) -> Array:
    """Return one number if it serves all pixels, or else an image that is finite everywhere."""
    if not np.ndim(variances):
        return variances
    used = variances if known is None else variances[known]
    if not used.size or used.min() == used.max():
        return np.asarray(used.max(initial=0.0))
    return variances if known is None else np.where(known, variances, used.max())


def as_image(data: Measurements, domain: Domain) -> tuple[Image, Index | slice] | None:
    """Recognise plain slopes on a grid. Also return each row's flat place in it."""
    D = data.X.shape[1]
    special = (data.replicas, data.directions, data.offsets)
    if D == 1 or data.has_values or any(array is not None for array in special):
        return None
    if data.widths is not None and np.any(data.widths != data.widths[0]):
        return None
    if (found := _find_sites(data.X, domain)) is None or not _independent(data):
        return None
    sites, place = found
    shape = tuple(axis.count for axis in sites)
    require_image_memory(shape)

    def spread(column: Array) -> Array:
        if column.strides == (0,):  # one number, broadcast
            return np.asarray(column[0])
        if place is None:
            return column.reshape(shape)
        image = np.full(prod(shape), np.nan)
        image[place] = column
        return image.reshape(shape)

    cov = None if data.cov is None else list(map(spread, variances_of(data.cov).T))
    widths = np.zeros(D) if data.widths is None else data.widths[0]
    grads = [
        spread(np.array(column) if column.strides == (0,) else column) for column in data.grads.T
    ]
    return make_image(sites, domain, grads, cov, widths), slice(None) if place is None else place


def _independent(data: Measurements) -> bool:
    if data.cov is None or data.cov.ndim == 2:
        return True
    if data.correlated_points:
        return False
    blocks = np.nan_to_num(data.cov[:: 1 + len(data.cov) // _SAMPLE], posinf=1.0)
    std = np.sqrt(np.abs(variances_of(blocks)))
    bounds = (_INDEPENDENT + np.eye(std.shape[1])) * std[:, :, None] * std[:, None]
    return bool(np.mean(np.abs(blocks) > bounds) < _LEAST_FILL)


def _find_sites(X: Array, domain: Domain) -> tuple[tuple[Sites, ...], Index | None] | None:
    n = len(X)
    sample = X if n <= _SAMPLE else X[np.random.default_rng(0).integers(n, size=_SAMPLE)]
    sites: list[Sites] = []
    for d, u in enumerate(domain.to_unit(sample)):
        if (axis := _guess_sites(u, bool(domain.periodic[d]))) is None:
            return None
        sites.append(axis)
    total = prod(axis.count for axis in sites)
    if not n <= total <= n / _LEAST_FILL:
        return None
    place = np.zeros(n)
    for d, axis in enumerate(sites):
        spacing = axis.step * domain.span[d]
        exact = X[:, d] * (1 / spacing)
        exact -= domain.bounds[d, 0] / spacing + axis.first / axis.step
        index = np.rint(exact)
        exact -= index
        if max(exact.max(), -exact.min()) > _ON_SITE:
            return None
        place *= axis.count
        place += index % axis.count if axis.periodic else index
    if np.all(place[1:] > place[:-1]):
        return tuple(sites), None if n == total else place.astype(np.intp)
    flat = place.astype(np.intp)
    return (tuple(sites), flat) if np.bincount(flat).max() == 1 else None


def _guess_sites(u: Array, periodic: bool) -> Sites | None:
    """Return the coarsest even sites that hold a sample of coordinates and fill the axis."""
    lines = np.unique(np.round(u, 7))
    gaps = np.diff(lines)
    gaps = gaps[gaps > 0.5 / MOST_SIDE]
    if len(gaps) < FEWEST_SIDE - 1:
        return None
    step = np.mean(gaps[gaps < 1.5 * gaps.min()])
    index = np.r_[0.0, np.cumsum(np.rint(np.diff(lines) / step))]
    step = 1 / np.rint(1 / step) if periodic else np.ptp(u) / index[-1]
    if np.abs((lines - lines[0]) / step - index).max() > 2 * _ON_SITE:
        return None
    before = np.floor(u.min() / step + _ON_SITE)
    first = u.min() - before * step
    count = round(1 / step) if periodic else int((1 - first) / step + _ON_SITE) + 1
    if (
        not periodic
        and abs(first) < _ON_SITE * step
        and abs((count - 1) * step - 1) < _ON_SITE * step
    ):
        first, step = 0.0, 1 / (count - 1)
    return Sites(count, float(first), float(step), periodic) if count <= MOST_SIDE else None
