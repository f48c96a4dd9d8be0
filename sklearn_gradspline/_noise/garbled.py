"""Find the garbled pixels of a slope map: single ones, lines and small blobs.

A pixel *departs* from its surroundings if its slopes lie far from their medians in a block around
it. At a wall, a scratch or a steep rim, the departures are the gradient of that feature, so they
have little curl. Garbled readings point anywhere, so they have as much curl as divergence.

Only the pixels at a *jump*, a large change from one pixel to the next, are examined. A *place* is
the flat index of a pixel.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import ceil, prod

import numpy as np
from scipy import ndimage

from .._inputs.lattice import Lattice
from .._observations.observations import Observations
from .._runtime.robust import quantiles_where, robust_std
from .._typing import Array, Index, Mask

# A block holds at least this many pixels. On two axes, a blob four pixels wide is then too small a
# part of it to move its median.
_BLOCK_PIXELS = 49
# The local spread is this quantile of the distances from the median, over that of a standard normal
# variable. As much of a block as lies beyond it may be garbled.
_SPREAD_QUANTILE = 0.6
_NORMAL_QUANTILE = 0.84
# Beside a gross error, a pixel departs from this share of the threshold on. A heuristic.
_LESSER_SHARE = 0.5
# A gross departure is a lone spike if it is this many times any beside it. The steep pixels of a
# wall are more alike. It is tuned on simulated objects.
_SPIKE_RATIO = 1.5
# In n garbled pixels the curl has half of the power, and seldom less by over this much / √n. It is
# about 2.5 standard deviations, as simulated.
_CURL_SHARE_MARGIN = 1.2
# A group with less curl than this is a feature, however small it is. A heuristic.
_LEAST_CURL_SHARE = 0.15
# A group of this many departing pixels can be told from a rim that it touches. The steep pixels of
# a rim come in smaller groups, whose own curl is large by chance. A heuristic.
_LARGE_GROUP = 40
# Such groups are sought among the departures above each of these multiples of the threshold. The
# levels are close enough that one of them lies between a line and a wall of a tenth of its size.
_LEVELS = (2.0, 8.0, 32.0)
# So many blocks are sorted at a time, which bounds the memory.
_CHUNK = 2**13


def garbled_pixels(obs: Observations, threshold: float) -> tuple[Index, Array]:
    """Return the rows of a grid that are garbled, and the (D, rows) slopes of their neighbours.

    `threshold` is the least size of a gross error, in standard deviations.
    """
    slope_map = _SlopeMap.of(obs)
    lattice, at_jumps = slope_map.lattice, slope_map.at_jumps(threshold)
    none = np.zeros(0, dtype=np.intp), np.zeros((len(slope_map.slopes), 0))
    if not len(at_jumps):
        return none
    chunks = np.array_split(at_jumps, ceil(len(at_jumps) / _CHUNK))
    medians, spreads = np.concatenate([slope_map.medians_and_spreads(c) for c in chunks], axis=2)
    departures = slope_map.slopes_at(at_jumps) - medians
    each_size = np.abs(departures) / np.where(spreads > 0, threshold * spreads, np.inf)
    sizes = each_size.max(axis=0)
    if not np.any(sizes > 1):
        return none

    per_pixel = departures * [[axis.step] for axis in lattice.sites]
    found = _Departures(lattice, at_jumps, per_pixel, sizes)
    is_garbled = found.are_garbled()

    places = at_jumps[is_garbled]
    predicted = slope_map.from_adjacent(places, otherwise=medians[:, is_garbled])
    # The border of an image of differences is padding in one component, and data in the others.
    on_border = ~lattice.blocks_around(places, radius=1)[1].all(axis=1)
    may_be_data = on_border & (each_size[:, is_garbled] < _LESSER_SHARE)
    predicted = np.where(may_be_data, slope_map.slopes_at(places), predicted)
    rows = lattice.rows_at(places)
    return rows, predicted[:, np.searchsorted(places, lattice.places_of(rows))]


@dataclass(frozen=True, eq=False)
class _SlopeMap:
    """Slopes on a grid, as one flat image for each component."""

    obs: Observations
    lattice: Lattice
    slopes: list[Array]

    @classmethod
    def of(cls, obs: Observations) -> "_SlopeMap":
        """Arrange the slopes of observations that lie on a grid."""
        assert obs.lattice is not None
        slopes = [obs.lattice.to_image(column).ravel() for column in obs.targets[obs.kinds[0]]]
        return cls(obs, obs.lattice, slopes)

    @cached_property
    def _precisions(self) -> list[Array]:
        """The inverse variances of each component, with 0 where it was not measured."""
        columns = self.obs.precisions(slice(None))[self.obs.kinds[0]]
        return [self.lattice.to_image(column).ravel() for column in columns]

    @cached_property
    def _is_complete(self) -> Mask:
        """Whether all of a pixel's slopes were measured."""
        return np.logical_and.reduce([image > 0 for image in self._precisions])

    @cached_property
    def _typical_noise(self) -> Array:
        """The (D, 1) standard deviation of each component, as its changes between pixels show."""
        return np.array([[robust_std(np.diff(image))] for image in self.slopes]) / np.sqrt(2)

    def _stated_errors(self, places: Index) -> Array:
        """Return the (D, places) standard errors of complete pixels, or 0 if none were stated."""
        absolute = self.obs.per_channel([group.absolute for group in self.obs.groups])
        precisions = np.array([image[places] for image in self._precisions])
        return absolute[self.obs.kinds[0], None] / np.sqrt(precisions)

    def slopes_at(self, places: Index) -> Array:
        """Return the (D, *places.shape) slopes."""
        return np.array([image[places] for image in self.slopes])

    def at_jumps(self, threshold: float) -> Index:
        """Return the sorted places at either end of a jump, between two complete pixels.

        A jump exceeds `threshold` times both the typical change and the stated errors.
        """
        shape = self.lattice.shape
        marked, buffer = np.zeros(prod(shape), dtype=bool), np.empty(prod(shape))
        for (a, image), d in product(enumerate(self.slopes), range(len(shape))):
            stride = prod(shape[d + 1 :])
            changes = np.subtract(image[stride:], image[:-stride], out=buffer[:-stride])
            limit = threshold * robust_std(changes)
            starts = np.flatnonzero(np.abs(changes, out=changes) > limit)
            starts = starts[starts // stride % shape[d] < shape[d] - 1]
            if not len(starts):
                continue
            starts = starts[self._is_complete[starts] & self._is_complete[starts + stride]]
            errors = np.maximum(*(self._stated_errors(starts + step)[a] for step in (0, stride)))
            starts = starts[changes[starts] > threshold * errors]
            marked[starts] = marked[starts + stride] = True
        return np.flatnonzero(marked)

    def medians_and_spreads(self, places: Index) -> Array:
        """Return the medians of the slopes in a block around each place, and their spreads.

        The shape is (2, D, places). A spread is at least the typical noise, and any stated error.
        """
        side = _BLOCK_PIXELS ** (1 / len(self.lattice.shape))
        around, counted = self.lattice.blocks_around(places, radius=ceil((side - 1) / 2))
        counted &= self._is_complete[around]
        slopes = self.slopes_at(around)
        medians = quantiles_where(slopes, counted, 0.5)
        distances = np.abs(slopes - medians[..., None])
        spreads = quantiles_where(distances, counted, _SPREAD_QUANTILE) / _NORMAL_QUANTILE
        least = np.maximum(self._typical_noise, self._stated_errors(places))
        return np.array([medians, np.maximum(spreads, least)])

    def from_adjacent(self, garbled: Index, otherwise: Array) -> Array:
        """Return the (D, garbled) median slopes of the good pixels that touch each garbled one.

        A pixel that touches none gets its column of `otherwise`.
        """
        around, counted = self.lattice.blocks_around(garbled, radius=1)
        counted &= self._is_complete[around] & ~np.isin(around, garbled)
        medians = quantiles_where(self.slopes_at(around), counted, 0.5)
        return np.where(counted.any(axis=1), medians, otherwise)


@dataclass(frozen=True, eq=False)
class _Departures:
    """How m pixels depart from their surroundings."""

    lattice: Lattice
    places: Index  #: (m,), sorted.
    vectors: Array  #: (D, m): the slopes less their medians, as changes of height per pixel.
    sizes: Array  #: (m,): the departures as multiples of the threshold. One above 1 is *gross*.

    @cached_property
    def _lengths(self) -> Array:
        """The (m,) lengths of the vectors."""
        return np.linalg.norm(self.vectors, axis=0)

    def at(self, kept: Mask) -> "_Departures":
        """Return the departures of some of the pixels."""
        return _Departures(self.lattice, self.places[kept], self.vectors[:, kept], self.sizes[kept])

    def are_garbled(self) -> Mask:
        """Mark the lone spikes, and the departures in incoherent groups."""
        # A garbled line joins any wall or rim that it crosses. So large groups are sought first,
        # without the lesser departures, and are then set aside.
        garbled = np.zeros(len(self.sizes), dtype=bool)
        for level in _LEVELS:
            above = self.sizes > level
            if np.count_nonzero(above) >= _LARGE_GROUP:
                garbled[above] |= self.at(above)._are_incoherent(fewest=_LARGE_GROUP)
        if not garbled.all():
            rest = self.at(~garbled)
            departs = rest.sizes > _LESSER_SHARE
            garbled[~garbled] = rest._are_lone_spikes() | (rest._are_incoherent() & departs)
        return garbled

    def _are_lone_spikes(self) -> Mask:
        """Mark the gross departures that far exceed all that touch them."""
        image = np.zeros(prod(self.lattice.shape))
        image[self.places] = self._lengths
        around, counted = self.lattice.blocks_around(self.places, radius=1)
        counted &= around != self.places[:, None]
        largest = np.max(image[around] * counted, axis=1)
        return (self.sizes > 1) & (self._lengths > _SPIKE_RATIO * largest)

    def _are_incoherent(self, fewest: int = 1) -> Mask:
        """Mark the groups that hold a gross departure, and have as much curl as chance would give.

        A group consists of at least `fewest` pixels that touch.
        """
        image = np.zeros(self.lattice.shape, dtype=bool)
        image.put(self.places, True)
        labels, _ = ndimage.label(image, np.ones((3,) * image.ndim))
        group = labels.take(self.places) - 1
        owners, curl, divergence = self._power_in_cells()
        of_curl, of_both = (np.bincount(group[owners], p) for p in (curl, curl + divergence))
        effective_count = np.bincount(group, np.minimum(self.sizes, 1.0) ** 2).clip(1.0)
        least = np.maximum(0.5 - _CURL_SHARE_MARGIN / np.sqrt(effective_count), _LEAST_CURL_SHARE)
        incoherent = of_curl > least * of_both
        has_gross = np.bincount(group, self.sizes > 1) > 0
        return (incoherent & has_gross & (np.bincount(group) >= fewest))[group]

    def _power_in_cells(self) -> tuple[Index, Array, Array]:
        """Return a pixel at a corner of each cell, and the squared curl and divergence there.

        A cell has 2^D adjacent pixels as corners, and those with no departure are skipped. Gross
        departures are all given one length, since the sampled slopes of a steep rim vary much in
        size, and little in direction.
        """
        D = len(self.vectors)
        vectors = self.vectors * np.minimum(self.sizes, 1.0) / (self._lengths + 1e-300)
        corners = np.indices((2,) * D).reshape(D, 1, -1)
        pixels = np.array(np.unravel_index(self.places, self.lattice.shape))[..., None]
        cells = np.ravel_multi_index(tuple(pixels + corners), np.add(self.lattice.shape, 1))
        _, first, cell = np.unique(cells.ravel(), return_index=True, return_inverse=True)

        def derivative(a: int, b: int) -> Array:
            """Return the derivative of component a along axis b in each cell, up to a factor."""
            signed = np.outer(vectors[a], 2 * corners[b] - 1)
            return np.bincount(cell, signed.ravel()).astype(float)

        planes = combinations(range(D), 2)
        curl = np.sum([(derivative(a, b) - derivative(b, a)) ** 2 for a, b in planes], axis=0)
        divergence = np.sum([derivative(a, a) for a in range(D)], axis=0) ** 2
        # Each component enters the curl of D - 1 planes.
        return first // 2**D, curl / (D - 1), divergence
