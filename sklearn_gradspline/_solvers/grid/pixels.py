"""The transforms on a grid: heights to cosine modes, and heights to an interpolating spline.

The *modes* are the eigenvectors of the grid's Laplacian. Along an ordinary axis they are those of
the orthonormal discrete cosine transform, and along a periodic one those of the Hartley transform
(cos + sin). The rest of the solver says "DCT" for both. Wavenumbers k are in radians per pixel,
from 0 to π.

Modes of similar k along an axis share a *bin*, and a bin of the grid is a product of one bin from
each axis. Spectra are estimated and stored bin by bin.

Nothing here depends on the measurements, so frames on the same grid share it.
"""

from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import fft, linalg, sparse

from ..._inputs.lattice import Sites
from ..._spline.axis import Axis
from ..._spline.kind import AxisKind
from ..._spline.matrices import Matrix, along, along_each, for_repeated_use
from ..._spline.space import Space
from ..._typing import Array, Index

# The number of diagonals on each side of the main one in the cubic interpolation matrix.
_HALF_BANDWIDTH = 2
# The same for its inverse. It is derived: the entries fall by a factor of 3.7 with each diagonal,
# so the rest are rounding error.
_INVERSE_HALF_BANDWIDTH = 26
# From this many lines of pixels on, a product with that inverse replaces a banded solve. A cost
# trade-off.
_MIN_LINES_FOR_INVERSE = 64
# On a periodic axis, pixels halfway between the knots do not determine the spline's alternating
# mode, k = π. This Tikhonov term damps it. Chosen by judgement.
_NYQUIST_DAMPING = 1e-3
# The term is multiplied by this power of sin(k / 2), which confines it to k near π.
_DAMPING_EXPONENT = 32
# A transform of more than this many numbers uses every core. A cost trade-off.
_THREADED_SIZE = 2**17
# On an axis of more pixels, `leakage` changes the noise by under a thousandth, and is ignored.
_LONGEST_LEAKING = 4096
# The ratio of a bin's upper wavenumber to its lower one: half an octave. Chosen by judgement.
_BIN_GROWTH = 2**0.5
# The largest width of a bin, as a share of π. Chosen by judgement.
_WIDEST_BIN = 1 / 8


def _bin_numbers(order: Index) -> Index:
    """Return the bin of each of an axis's n modes, whose wavenumbers are π order / n."""
    edges = [0, 1]
    while edges[-1] <= order.max():
        width = min((_BIN_GROWTH - 1) * edges[-1], _WIDEST_BIN * len(order))
        edges.append(edges[-1] + max(1, round(width)))
    return np.unique(np.searchsorted(edges, order, "right"), return_inverse=True)[1]


class PixelAxis:
    """The modes, bins and interpolating spline along one axis of a grid."""

    def __init__(self, sites: Sites) -> None:
        self.sites, n, u = sites, sites.count, sites.positions()
        if sites.periodic:
            self.axis = Axis(np.linspace(0, 1, n + 1), AxisKind(3, "periodic"))
            order = np.minimum(np.arange(n), n - np.arange(n)) * 2
        else:  # The spline has not-a-knot ends, so it has one coefficient for each pixel.
            self.axis = Axis(np.r_[0.0, u[2:-2], 1.0], AxisKind(min(3, n - 1), "free"))
            order = np.arange(n)
        #: (n,): the wavenumber of each mode.
        self.wavenumbers: Array = np.pi * order / n
        #: (n,): the bin of each mode.
        self.bins = _bin_numbers(order)
        #: (bins, n): 1 where a mode belongs to a bin, and 0 elsewhere.
        self.membership: Array = np.equal.outer(np.arange(self.bins.max() + 1), self.bins) * 1.0
        #: (n, n): the interpolation matrix, from spline coefficients to values at the pixels.
        self.design = self.axis.design(u)

    def transform(
        self, values: Array, axis: int, inverse: bool = False, overwrite: bool = False
    ) -> Array:
        """Return the orthonormal transform along one axis of an array, or its inverse.

        With `overwrite`, the input may be destroyed. The Hartley transform is its own inverse.
        """
        workers = -1 if values.size > _THREADED_SIZE else 1
        if not self.sites.periodic:
            cosine_transform = fft.idct if inverse else fft.dct
            return cosine_transform(
                values, axis=axis, norm="ortho", overwrite_x=overwrite, workers=workers
            )
        half = np.moveaxis(fft.rfft(values, axis=axis, norm="ortho", workers=workers), axis, 0)
        result = np.empty(values.shape, values.dtype)
        hartley = np.moveaxis(result, axis, 0)
        np.subtract(half.real, half.imag, out=hartley[: len(half)])
        mirrored = half[len(hartley) - len(half) : 0 : -1]
        np.add(mirrored.real, mirrored.imag, out=hartley[len(half) :])
        return result

    @cached_property
    def leakage(self) -> Array:
        """The (bins, bins) map from the power of the steps' own modes to the power of their DCT.

        The n - 1 steps between n pixels have sines for modes, and each sine leaks into many
        cosines. A bin is represented by its two middle cosines. On a periodic axis nothing leaks.
        """
        if self.sites.periodic or self.sites.count > _LONGEST_LEAKING:
            return np.eye(len(self.membership))
        modes = np.arange(self.sites.count)
        centres = self.membership @ modes / self.membership.sum(axis=1)
        middles = np.equal.outer([np.floor(centres), np.ceil(centres)], modes)
        cosines = self.transform(middles * 1.0, 2, inverse=True)
        overlaps = fft.dst(cosines[..., :-1], type=1, norm="ortho")
        return np.mean(overlaps**2, axis=0) @ self.membership[:, 1:].T

    def coefficients(self, values: Array, axis: int, transposed: bool = False) -> Array:
        """Return the coefficients of the spline through values at the pixels, along one axis.

        With `transposed`, apply the transpose of that linear map.
        """
        if self.sites.periodic:
            factors = self._periodic_inverse.conj() if transposed else self._periodic_inverse
            moved = fft.irfft(fft.rfft(np.moveaxis(values, axis, -1)) * factors, self.sites.count)
            return np.moveaxis(moved, -1, axis)
        if transposed or values.size < self.sites.count * _MIN_LINES_FOR_INVERSE:
            moved = np.moveaxis(values, axis, 0)
            band = self._bands[transposed]
            solved = linalg.solve_banded(
                (_HALF_BANDWIDTH,) * 2, band, moved.reshape(len(moved), -1), check_finite=False
            )
            return np.moveaxis(solved.reshape(moved.shape), 0, axis)
        return along(self._inverse, values, axis)

    @cached_property
    def _inverse(self) -> Matrix:
        """The inverse of the interpolation matrix, without the entries that are rounding error.

        Columns that lie further apart than the band is wide do not overlap, so one right-hand side
        with a comb of ones gives them all.
        """
        n, period = self.sites.count, 2 * _INVERSE_HALF_BANDWIDTH + 1
        combs = np.arange(n)[:, None] % period == np.arange(period)
        solved = linalg.solve_banded((_HALF_BANDWIDTH,) * 2, self._bands[0], combs * 1.0)
        rows, shifts = np.indices((n, period))
        columns = rows + shifts - _INVERSE_HALF_BANDWIDTH
        rows, columns = (x[(columns >= 0) & (columns < n)] for x in (rows, columns))
        entries = solved[rows, columns % period]
        return for_repeated_use(sparse.coo_array((entries, (rows, columns)), shape=(n, n)))

    @cached_property
    def _bands(self) -> list[Array]:
        """The interpolation matrix and its transpose, in LAPACK's band storage."""
        entries = self.design.tocoo()
        bands: list[Array] = []
        near = np.abs(entries.row - entries.col) <= _HALF_BANDWIDTH
        for row, column in ((entries.row, entries.col), (entries.col, entries.row)):
            bands.append(np.zeros((2 * _HALF_BANDWIDTH + 1, self.sites.count)))
            bands[-1][(_HALF_BANDWIDTH + row - column)[near], column[near]] = entries.data[near]
        return bands

    @cached_property
    def _periodic_inverse(self) -> Array:
        """The Fourier multipliers that invert the circulant interpolation of a periodic axis."""
        response = fft.rfft(self.design[:, [0]].toarray()[:, 0])
        damping = (
            _NYQUIST_DAMPING * np.sin(self.wavenumbers[: len(response)] / 2) ** _DAMPING_EXPONENT
        )
        return response.conj() / (np.abs(response) ** 2 + damping)


class Pixels:
    """The transforms along all axes. An image may have further dimensions after the grid's."""

    def __init__(self, sites: tuple[Sites, ...]) -> None:
        self.sites = sites
        self.axes = list(map(PixelAxis, sites))
        self.space = Space([each.axis for each in self.axes])
        self.shape = self.space.shape

    def transform(self, image: Array, inverse: bool = False, overwrite: bool = False) -> Array:
        """Return the DCT of an image, or its inverse. `overwrite` may destroy the input."""
        for d, axis in enumerate(self.axes):
            image = axis.transform(image, d, inverse, overwrite or d > 0)
        return image

    def coefficients(self, image: Array, transposed: bool = False) -> Array:
        """Return the coefficients of the spline through an image, in the image's shape.

        With `transposed`, apply the transpose of that linear map.
        """
        for d, axis in reversed(list(enumerate(self.axes))):
            image = axis.coefficients(image, d, transposed)
        return image

    def laplacian(self, weights: Array) -> Array:
        """Return each mode's eigenvalue Σ w 4 sin²(k / 2) of the Laplacian, for (D,) weights w.

        The constant mode gets infinity in place of 0, so that division gives the pseudo-inverse.
        """
        parts = [
            w * 4 * np.sin(axis.wavenumbers / 2) ** 2
            for w, axis in zip(weights, self.axes, strict=True)
        ]
        result = reduce(np.add.outer, parts)
        result.flat[0] = np.inf
        return result

    def bin_sums(self, table: Array) -> Array:
        """Sum an array with one entry for each mode over the modes in each bin."""
        membership = [axis.membership.astype(table.dtype) for axis in self.axes]
        return along_each(membership, table).astype(float)

    def from_bins(self, table: Array) -> Array:
        """Expand an array with one entry for each bin to one entry for each mode."""
        for d, axis in reversed(list(enumerate(self.axes))):
            table = table.take(axis.bins, axis=d)
        return table

    @cached_property
    def bin_counts(self) -> Array:
        """The number of modes in each bin."""
        return reduce(np.multiply.outer, [axis.membership.sum(axis=1) for axis in self.axes])

    @cached_property
    def bin_wavenumbers(self) -> Array:
        """The (D, *bins) RMS wavenumber of each bin along each axis."""
        squares = [
            axis.membership @ axis.wavenumbers**2 / axis.membership.sum(axis=1)
            for axis in self.axes
        ]
        return np.sqrt(np.meshgrid(*squares, indexing="ij"))


@lru_cache(maxsize=8)
def pixels_at(sites: tuple[Sites, ...]) -> Pixels:
    """Return the transforms of a grid. They are cached, so that many frames share them."""
    return Pixels(sites)
