"""Recognise points that lie on an evenly spaced grid, as the pixels of an image do.

The positions on the grid are its *sites*, and some may hold no point. A *column* has one entry for
each row of the data, and an *image* has one for each site.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import ndimage

from .._runtime.sampling import drawn
from .._typing import Array, Index, Mask

#: The fewest pixels along each axis for which it pays to treat points as a grid. A heuristic.
FEWEST_SIDE = 8
# A narrower 2-D strip still counts as a grid if it is at least this many pixels long. Taken as
# scattered points, so long a strip may need more spline nodes than are allowed. A heuristic.
_LONG_STRIP = 512
# The most pixels along an axis. It bounds the memory of the tables for the grid solver's errors.
_MOST_SIDE = 16384
# The number of rows from which the spacing is guessed, to save time. It is then checked on all.
_SAMPLE = 2048
# They are checked this many at a time, so that the work stays in the CPU's cache.
_CHUNK = 2**14
# A coordinate within this share of a pixel of a site is on it, since files round their coordinates.
# Chosen by judgement.
_ON_SITE = 2e-3
# The least share of the sites that must hold a point. It bounds the size of an image relative to
# the data, and was chosen by judgement.
_LEAST_FILL = 0.05
# Unit coordinates are rounded to this many decimals, about single precision, to find the distinct
# ones.
_DECIMALS = 7
# A gap below this multiple of the smallest is one pixel wide. It is midway between one and two.
_ONE_STEP = 1.5


@dataclass(frozen=True)
class Sites:
    """Evenly spaced pixels along one axis of the unit box."""

    count: int
    first: float  #: The coordinate of the first pixel.
    step: float  #: The distance between pixels.
    periodic: bool

    def positions(self) -> Array:
        """Return the coordinate of each pixel."""
        return self.first + self.step * np.arange(self.count)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The sites of a grid, and where the rows of a table lie on it."""

    sites: tuple[Sites, ...]
    #: The (n,) flat index of each row's site, or None if the rows are all the sites, in order.
    place: Index | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image."""
        return tuple(axis.count for axis in self.sites)

    def lines(self) -> list[Array]:
        """Return the coordinates along each axis."""
        return [axis.positions() for axis in self.sites]

    def to_image(self, column: Array) -> Array:
        """Return an (n,) column as an image, with 0 at the sites that have no row."""
        if self.place is None:
            return column.reshape(self.shape)
        image = np.zeros(prod(self.shape), column.dtype)
        image[self.place] = column
        return image.reshape(self.shape)

    def local_sums(self, column: Array | Mask, side: int) -> Array:
        """Return the (n,) sums of a column over the block, `side` pixels wide, around each row."""
        image = self.to_image(column.astype(float))
        for d, axis in enumerate(self.sites):
            mode = "wrap" if axis.periodic else "constant"
            image = ndimage.correlate1d(image, np.ones(side), d, mode=mode)
        return self.at_rows(image)

    def blocks_around(self, places: Index, radius: int) -> tuple[Index, Mask]:
        """Return the flat indices of the sites within `radius` along every axis of some places.

        The second result marks those that lie inside the grid. Both have the shape (places, sites).
        """
        around = np.zeros((len(places), 1), dtype=np.intp)
        inside = np.ones(around.shape, dtype=bool)
        for index, axis in zip(np.unravel_index(places, self.shape), self.sites, strict=True):
            moved = index[:, None, None] + np.arange(-radius, radius + 1)
            shape = len(places), around.shape[1] * moved.shape[2]
            around = (around[..., None] * axis.count + moved % axis.count).reshape(shape)
            on_axis = axis.periodic | ((moved >= 0) & (moved < axis.count))
            inside = (inside[..., None] & on_axis).reshape(shape)
        return around, inside

    @property
    def thin(self) -> bool:
        """Whether the grid is a strip, with only a few pixels along some axis."""
        return min(self.shape) < FEWEST_SIDE

    def places_of(self, rows: Index) -> Index:
        """Return the flat indices of the sites of some rows."""
        return rows if self.place is None else self.place[rows]

    def rows_at(self, places: Index) -> Index:
        """Return the sorted rows that lie at the sites with these sorted flat indices."""
        if self.place is None or not len(places):
            return places
        return np.flatnonzero(np.isin(self.place, places))

    def at_rows(self, image: np.ndarray) -> np.ndarray:
        """Return the (n,) entries of an image at the site of each row."""
        return image.ravel() if self.place is None else image.ravel()[self.place]


def find_lattice(U: Array, periodic: Mask) -> Lattice | None:
    """Return the grid on which (D, n) unit points lie, or None if there is no usable one.

    D must be above 1, and no two points may share a site.
    """
    if len(U) == 1:
        return None
    n = U.shape[1]
    sample = U[:, drawn(n, _SAMPLE)]
    sites: list[Sites] = []
    for u, is_periodic in zip(sample, periodic, strict=True):
        if (axis := _guess_sites(u, bool(is_periodic))) is None:
            return None
        sites.append(axis)
    counts = [axis.count for axis in sites]
    if min(counts) < FEWEST_SIDE and (len(counts) > 2 or max(counts) < _LONG_STRIP):
        return None
    total = prod(counts)
    if not n <= total <= n / _LEAST_FILL:
        return None
    place = np.empty(n, dtype=np.intp)
    for rows in (slice(begin, begin + _CHUNK) for begin in range(0, n, _CHUNK)):
        if (found := _places(U[:, rows], sites)) is None:
            return None
        place[rows] = found
    if np.all(place[1:] > place[:-1]):
        return Lattice(tuple(sites), None if n == total else place)
    return Lattice(tuple(sites), place) if np.bincount(place).max() == 1 else None


def _places(U: Array, sites: list[Sites]) -> Array | None:
    """Return the flat index of the site of each of (D, m) points, or None if any lies on none."""
    place = np.zeros(U.shape[1])
    for u, axis in zip(U, sites, strict=True):
        in_pixels = (u - axis.first) * (1 / axis.step)
        index = np.rint(in_pixels)
        if np.abs(in_pixels - index).max() > _ON_SITE:
            return None
        place *= axis.count
        place += index % axis.count if axis.periodic else index
    return place


def _guess_sites(u: Array, periodic: bool) -> Sites | None:
    """Return evenly spaced sites that hold a sample of unit coordinates, or None if none do.

    The spacing is that of the closest distinct coordinates, and the sites extend over all of [0,
    1].
    """
    lines = np.unique(np.round(u, _DECIMALS))
    gaps = np.diff(lines)
    gaps = gaps[gaps > 0.5 / _MOST_SIDE]
    if len(gaps) < (FEWEST_SIDE - 1 if periodic else 1):
        return None
    step = np.mean(gaps[gaps < _ONE_STEP * gaps.min()])
    index = np.r_[0.0, np.cumsum(np.rint(np.diff(lines) / step))]
    step = 1 / np.rint(1 / step) if periodic else np.ptp(u) / index[-1]
    if np.abs((lines - lines[0]) / step - index).max() > 2 * _ON_SITE:
        return None
    sites_before = np.floor(u.min() / step + _ON_SITE)
    first = u.min() - sites_before * step
    count = round(1 / step) if periodic else int((1 - first) / step + _ON_SITE) + 1
    # If the outer sites lie at the ends of the axis but for rounding, put them exactly there.
    tolerance = _ON_SITE * step
    if not periodic and abs(first) < tolerance and abs((count - 1) * step - 1) < tolerance:
        first, step = 0.0, 1 / (count - 1)
    return Sites(count, float(first), float(step), periodic) if count <= _MOST_SIDE else None
