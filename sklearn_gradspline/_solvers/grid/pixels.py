"""Heights at pixels, their waves, and the spline through them: the set-up of a grid."""

from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import fft, linalg, sparse

from ..._inputs.lattice import Sites
from ..._spline.axis import Axis
from ..._spline.kind import AxisKind
from ..._spline.matrices import Matrix, along, along_each, for_images
from ..._spline.space import Space
from ..._typing import Array

_BANDS = 2  # on each side of the diagonal of the interpolation matrix
# The entries of its inverse fall by a factor of 3.7 with each step from the diagonal.
_INVERSE_BANDS = 26
_ZIGZAG = 1e-3  # damps the one wave that pixels halfway between the knots of a ring cannot fix
_THREADED = 2**17  # pixels from which a transform gains by using every core
_BIN_GROWTH, _WIDEST_BIN = 2**0.5, 1 / 8  # of bins of wavenumber, the latter in π


class Line:
    """One axis of a grid."""

    def __init__(self, sites: Sites) -> None:
        self.sites, n, u = sites, sites.count, sites.positions()
        if sites.periodic:
            self.axis = Axis(np.linspace(0, 1, n + 1), AxisKind(3, "periodic"))
            order = np.minimum(np.arange(n), n - np.arange(n)) * 2
        else:  # not-a-knot ends
            self.axis = Axis(np.r_[0.0, u[2:-2], 1.0], AxisKind(min(3, n - 1), "free"))
            order = np.arange(n)
        #: Of each wave, in radians per pixel.
        self.wavenumbers: Array = np.pi * order / n
        edges = [0, 1]
        while edges[-1] <= order.max():
            edges.append(
                edges[-1] + max(1, round(min((_BIN_GROWTH - 1) * edges[-1], _WIDEST_BIN * n)))
            )
        #: Waves of similar length share a bin.
        self.bins = np.unique(np.searchsorted(edges, order, "right"), return_inverse=True)[1]
        self.members: Array = np.equal.outer(np.arange(self.bins.max() + 1), self.bins) * 1.0
        self.design = self.axis.design(u)
        self.slope_design = self.axis.design(u, 1) * sites.step

    def waves(self, values: Array, axis: int, back: bool = False, reuse: bool = False) -> Array:
        """Transform to orthonormal waves, or back: cosines, or on a ring Hartley's cos + sin."""
        workers = -1 if values.size > _THREADED else 1
        if not self.sites.periodic:
            transform = fft.idct if back else fft.dct
            return transform(values, axis=axis, norm="ortho", overwrite_x=reuse, workers=workers)
        half = np.moveaxis(fft.rfft(values, axis=axis, norm="ortho", workers=workers), axis, 0)
        result = np.empty(values.shape, values.dtype)
        waves = np.moveaxis(result, axis, 0)
        np.subtract(half.real, half.imag, out=waves[: len(half)])
        mirrored = half[len(waves) - len(half) : 0 : -1]
        np.add(mirrored.real, mirrored.imag, out=waves[len(half) :])
        return result

    def coefficients(self, values: Array, axis: int, transposed: bool = False) -> Array:
        """Return the spline through values at the pixels, or apply that map's transpose."""
        if self.sites.periodic:
            factors = self._ring_inverse.conj() if transposed else self._ring_inverse
            moved = fft.irfft(fft.rfft(np.moveaxis(values, axis, -1)) * factors, self.sites.count)
            return np.moveaxis(moved, -1, axis)
        if transposed or values.size < self.sites.count * 64:
            moved = np.moveaxis(values, axis, 0)
            band = self._bands[transposed]
            solved = linalg.solve_banded(
                (_BANDS,) * 2, band, moved.reshape(len(moved), -1), check_finite=False
            )
            return np.moveaxis(solved.reshape(moved.shape), 0, axis)
        return along(self._inverse, values, axis)

    @cached_property
    def _inverse(self) -> Matrix:
        """The band of the interpolation matrix's inverse, outside which its entries are rounding.

        Columns that lie further apart than the band is wide are solved for together.
        """
        n, period = self.sites.count, 2 * _INVERSE_BANDS + 1
        combs = np.arange(n)[:, None] % period == np.arange(period)
        solved = linalg.solve_banded((_BANDS,) * 2, self._bands[0], combs * 1.0)
        rows, shifts = np.indices((n, period))
        columns = rows + shifts - _INVERSE_BANDS
        rows, columns = (x[(columns >= 0) & (columns < n)] for x in (rows, columns))
        entries = solved[rows, columns % period]
        return for_images(sparse.coo_array((entries, (rows, columns)), shape=(n, n)))

    @cached_property
    def _bands(self) -> list[Array]:
        """The interpolation matrix and its transpose, in LAPACK's band storage."""
        entries = self.design.tocoo()
        bands: list[Array] = []
        near = np.abs(entries.row - entries.col) <= _BANDS
        for row, column in ((entries.row, entries.col), (entries.col, entries.row)):
            bands.append(np.zeros((2 * _BANDS + 1, self.sites.count)))
            bands[-1][(_BANDS + row - column)[near], column[near]] = entries.data[near]
        return bands

    @cached_property
    def _ring_inverse(self) -> Array:
        response = fft.rfft(self.design[:, [0]].toarray()[:, 0])
        damping = _ZIGZAG * np.sin(self.wavenumbers[: len(response)] / 2) ** 32
        return response.conj() / (np.abs(response) ** 2 + damping)


class Pixels:
    """All axes of a grid. Images may have further dimensions after the grid's."""

    def __init__(self, sites: tuple[Sites, ...]) -> None:
        self.sites, self.lines = sites, list(map(Line, sites))
        self.space = Space([line.axis for line in self.lines])
        self.shape = self.space.shape

    def waves(self, image: Array, back: bool = False, reuse: bool = False) -> Array:
        """Transform to orthonormal waves, or back. With `reuse`, the image may be overwritten."""
        for d, line in enumerate(self.lines):
            image = line.waves(image, d, back, reuse or d > 0)
        return image

    def coefficients(self, image: Array, transposed: bool = False) -> Array:
        """Return the spline through an image, in its shape, or apply that map's transpose."""
        for d, line in reversed(list(enumerate(self.lines))):
            image = line.coefficients(image, d, transposed)
        return image

    def laplacian(self, weights: Array) -> Array:
        """Return Σ w 4 sin²(k / 2) for each wave, with infinity for the constant."""
        parts = [
            w * 4 * np.sin(x.wavenumbers / 2) ** 2 for w, x in zip(weights, self.lines, strict=True)
        ]
        result = reduce(np.add.outer, parts)
        result.flat[0] = np.inf
        return result

    def bin_sums(self, table: Array) -> Array:
        """Sum an array over the waves in each bin."""
        members = [line.members.astype(table.dtype) for line in self.lines]
        return along_each(members, table).astype(float)

    def from_bins(self, table: Array) -> Array:
        """Give each wave the entry of its bin."""
        for d, line in reversed(list(enumerate(self.lines))):
            table = table.take(line.bins, axis=d)
        return table

    @cached_property
    def bin_counts(self) -> Array:
        """The number of waves in each bin."""
        return reduce(np.multiply.outer, [line.members.sum(axis=1) for line in self.lines])

    @cached_property
    def bin_wavenumbers(self) -> Array:
        """(D, *bins): the RMS wavenumber along each axis."""
        squares = [x.members @ x.wavenumbers**2 / x.members.sum(axis=1) for x in self.lines]
        return np.sqrt(np.meshgrid(*squares, indexing="ij"))


@lru_cache(maxsize=8)
def pixels_at(sites: tuple[Sites, ...]) -> Pixels:
    """Return the set-up of a grid, which is made once for many frames."""
    return Pixels(sites)
