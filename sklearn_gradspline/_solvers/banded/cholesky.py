"""The Cholesky factorisation H = L Lᵀ of a band matrix: solves, and the band of the inverse.

H is given as a *stencil*: a tensor of its entries for the pairs of basis functions that overlap.
The space's `layout` orders the `size` coefficients so that H is banded. Solves with many right-hand
sides go through L in *panels*, dense blocks of adjacent columns, so that they are matrix products.
"""

from collections.abc import Iterable
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpbsv, dpbtrf, dpbtrs, dtrtri

from ..._spline.space import Space
from ..._typing import Array

# The number of columns in a panel, as a share of the bandwidth. This and the two limits below are
# heuristics that affect only speed and rounding.
_PANEL_SHARE = 0.125
# A panel has at least this many columns, so that the overhead of each call stays small.
_FEWEST_COLUMNS = 32
# A panel has at most this many columns, since its dense blocks also hold zeros outside the band.
_MOST_COLUMNS = 192
# A factor with at most this many entries (16 MiB) caches its panels, trading memory for time.
_KEPT_FLOATS = 2**21


class _Panel(NamedTuple):
    """A few columns of L, as dense matrices."""

    own: slice  #: The rows of the triangle L₁₁.
    below: slice  #: The rows of the block L₂₁ under it.
    inverse: Array  #: L₁₁⁻¹
    block: Array  #: L₂₁


class Cholesky:
    """The factor L of H = L Lᵀ, held as a (size, bandwidth + 1) array in the band order."""

    def __init__(self, space: Space, band: Array) -> None:
        self._layout = space.layout
        self._size, self._width = space.size, space.layout.cost.bandwidth
        self._band = band  #: Row j holds column j of L, from the diagonal down.
        columns = min(max(_PANEL_SHARE * self._width, _FEWEST_COLUMNS), _MOST_COLUMNS)
        # The panels are made equal, since a thin last one would cost almost as much as a whole one.
        self._step = ceil(self._size / max(round(self._size / columns), 1))
        self.log_det = 2 * float(np.log(band[:, 0]).sum())

    @classmethod
    def of(cls, space: Space, stencil: Array) -> "Cholesky":
        """Factorise a positive definite stencil. Raises `LinAlgError` for any other."""
        band = np.zeros((space.size, space.layout.cost.bandwidth + 1))
        band.reshape(-1)[space.layout.entries] = stencil
        lower, failure = dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failure:
            raise LinAlgError("The matrix is not positive definite.")
        return cls(space, lower.T)

    def least_pivot(self, diagonal: Array) -> float:
        """Return the smallest ratio of a squared pivot to its entry of H's (size,) `diagonal`.

        A small ratio means that the elimination lost digits to cancellation.
        """
        return float((self._band[self._layout.position, 0] ** 2 / diagonal).min())

    def _panels(self, backwards: bool = False) -> Iterable[_Panel]:
        """Return the panels of L, from the first or from the last.

        For many right-hand sides, products with them are faster than LAPACK's band solver, which is
        limited by memory bandwidth.
        """
        if self._band.size <= _KEPT_FLOATS:
            return reversed(self._kept_panels) if backwards else self._kept_panels
        starts = range(0, self._size, self._step)
        return map(self._panel, reversed(starts) if backwards else starts)

    @cached_property
    def _kept_panels(self) -> list[_Panel]:
        return list(map(self._panel, range(0, self._size, self._step)))

    def _panel(self, start: int) -> _Panel:
        """Return the panel that begins at column `start`."""
        count = min(self._step, self._size - start)
        padded = np.zeros((count, count + self._width + 1))
        padded[:, : self._width + 1] = self._band[start : start + count]
        columns = _shear(padded).T[: self._size - start]
        own, below = slice(start, start + count), slice(start + count, start + len(columns))
        return _Panel(own, below, dtrtri(columns[:count], lower=1)[0], columns[count:])

    def _to_band_order(self, rhs: Array) -> Array:
        """Return a copy of `rhs` with its rows in the band order."""
        x = np.empty(rhs.shape)
        x[self._layout.position] = rhs
        return x

    def whiten(self, rhs: Array) -> Array:
        """Return L⁻¹ B for (size, m) B, in the band order. Its Gram matrix is Bᵀ H⁻¹ B."""
        x = self._to_band_order(rhs)
        for own, below, inverse, block in self._panels():
            x[own] = inverse @ x[own]
            x[below] -= block @ x[own]
        return x

    def solve(self, rhs: Array) -> Array:
        """Return H⁻¹ B for (size,) or (size, m) B."""
        if rhs.ndim == 1:
            x = dpbtrs(self._band.T, self._to_band_order(rhs), lower=1, overwrite_b=1)[0]
            return x[self._layout.position]
        return self.colour(self.whiten(rhs))

    def colour(self, white: Array) -> Array:
        """Return L⁻ᵀ Z for (size, m) Z. If Z is white noise, that has the covariance H⁻¹."""
        x = white.copy()
        for own, below, inverse, block in self._panels(backwards=True):
            x[own] = inverse.T @ (x[own] - block.T @ x[below])
        return x[self._layout.position]

    def inverse(self) -> Array:
        """Return the stencil of Z = H⁻¹, without forming the rest of Z.

        This is Takahashi's recurrence, a panel at a time from the end. With G = L₂₁ L₁₁⁻¹,

            Z₂₁ = -Z₂₂ G,        Z₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ - Gᵀ Z₂₁.
        """
        band = np.empty_like(self._band)
        # Z₂₂ is the square of this buffer that begins at `corner`. It moves up the diagonal, and is
        # copied back to the far end when it runs out of room.
        side = min(self._size, 2 * (self._width + self._step))
        storage = np.zeros(side * (side + 1))
        buffer, corner = storage[: side**2].reshape(side, side), side
        # Row i of this view is row i of the buffer from its diagonal on, as band storage needs.
        diagonals = storage.reshape(side, side + 1)[:, : self._width + 1]
        for own, _, inverse, block in self._panels(backwards=True):
            count, reach = len(inverse), len(block)
            if corner < count:
                window = buffer[corner : corner + reach, corner : corner + reach]
                corner = side - reach
                buffer[corner:, corner:] = window
            first, rest = slice(corner - count, corner), slice(corner, corner + reach)
            minus_g = block @ -inverse
            z21 = buffer[rest, rest] @ minus_g
            z11 = inverse.T @ inverse + minus_g.T @ z21
            buffer[first, first] = (z11 + z11.T) / 2
            buffer[rest, first], buffer[first, rest] = z21, z21.T
            band[own], corner = diagonals[first], first.start
        return band.take(self._layout.entries)


def inverse_forms(space: Space, stencils: Array, vectors: Array) -> Array:
    """Return vᵀ H⁻¹ v for each of many small stencils H and (count, size) `vectors` v.

    The result is 0 where H is not positive definite to working precision.
    """
    layout, count = space.layout, len(vectors)
    bands = np.zeros((count, space.size * (layout.cost.bandwidth + 1)))
    bands[:, layout.entries] = stencils
    ordered = np.empty(vectors.shape)
    ordered[:, layout.position] = vectors
    forms = np.zeros(count)
    for i, (band, vector) in enumerate(zip(bands, ordered, strict=True)):
        _, solution, failure = dpbsv(band.reshape(space.size, -1).T, vector, 1, overwrite_ab=1)
        forms[i] = 0.0 if failure else vector @ solution
    return forms


def _shear(padded: Array) -> Array:
    """View an (r, c + 1) array as (r, c), with row i moved i places to the right."""
    rows = len(padded)
    return padded.reshape(-1)[: padded.size - rows].reshape(rows, -1)
