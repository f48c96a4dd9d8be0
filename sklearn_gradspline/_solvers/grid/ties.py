"""Correct the heights on a grid towards known ones, and reduce their covariance to match.

A *tie* is the term that a known height adds to the diagonal of the Poisson equation. With r the
residual of each of the k known heights against the fit of the slopes, the correction δ minimises

    Σ w (Δδ)² + Σ precision (δ - r)²,

where w is the weight of the step between two neighbouring pixels. `known_heights.py` sets this up.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from ..._spline.space import Space
from ..._typing import Array, Index, Mask
from ..uncertainty import LowRank
from .long_waves import LongWaves
from .poisson import Poisson
from .steps import fill_gaps, linked_pixels
from .waves import Waves

# Up to this many known heights are solved for by kriging, without iteration. Each needs two images
# of memory, so this is a cost trade-off.
_MAX_KRIGED = 8
# The number of distances at which the covariance of two heights is tabulated for interpolation.
_TABLE_SIZE = 40


@dataclass(frozen=True, eq=False)
class Ties:
    """The equations of the correction δ."""

    places: Index  #: (k,): the flat pixel indices of the known heights.
    precisions: Array  #: (k,): one over their variances.
    equations: Poisson
    #: The (D,) weight of a step along each axis, or None if the weights vary between pixels.
    equal_weights: Array | None

    def correction(self, residuals: Array) -> Array:
        """Return the image δ for (k,) residuals r."""
        if self.equal_weights is not None and len(self.places) <= _MAX_KRIGED:
            return self._by_kriging(residuals, self.equal_weights)
        shape = self.equations.pixels.shape
        rhs, guess = np.zeros((2, *shape))
        rhs.flat[self.places] = self.precisions * residuals
        # The starting guess follows each residual by its tie's share of the diagonal, and is smooth
        # between them.
        tied = np.zeros(shape, dtype=bool)
        tied.flat[self.places] = True
        diagonal = self.equations.matrix.diagonal()[self.places]
        guess.flat[self.places] = self.precisions / diagonal * residuals
        if self.equal_weights is not None and _is_whole_border(tied):
            guess = _harmonic(guess, self.equal_weights)
        else:
            guess = fill_gaps(guess, tied)
        # One Jacobi step at the ties adds the pull of their neighbours. For an exact border, that
        # leaves nothing to iterate on.
        left_over = (rhs.ravel() - self.equations.matrix @ guess.ravel())[self.places]
        guess.flat[self.places] += left_over / diagonal
        change = self.equations.solve(rhs, guess)
        linked = linked_pixels(self.equations.weights) | tied
        return change if linked.all() else fill_gaps(change, linked)

    def _by_kriging(self, residuals: Array, weights: Array) -> Array:
        """Return δ by ordinary kriging, for (D,) equal weights.

        δ is a constant plus a multiple of the Laplacian's Green's function at each known height.
        Those functions are formed in the cosine transform (DCT), where the Laplacian is diagonal.
        """
        pixels, count = self.equations.pixels, len(self.places)
        # The DCT of a unit impulse is an outer product of one transform for each axis.
        factors = []
        indices = np.unravel_index(self.places, pixels.shape)
        for axis, index in zip(pixels.axes, indices, strict=True):
            factors.append(axis.transform(1.0 * (index[:, None] == np.arange(axis.sites.count)), 1))
        per_height = zip(*factors, strict=True)
        impulses = np.array([reduce(np.multiply.outer, each).ravel() for each in per_height])
        greens = impulses / pixels.laplacian(weights).ravel()
        covariance = greens @ impulses.T + np.diag(1 / self.precisions)
        # The last row and column make the multiples sum to 0, and give the constant.
        system = np.pad(covariance, (0, 1), constant_values=1.0)
        system[count, count] = 0.0
        solution = np.linalg.solve(system, np.r_[residuals, 0.0])
        dct = (solution[:count] @ greens).reshape(pixels.shape)
        return pixels.transform(dct, inverse=True) + solution[count]

    def condition(self, short: Waves, long: LongWaves) -> tuple[Waves, LongWaves]:
        """Condition the short- and long-wavelength errors on the known heights, approximately.

        For the long wavelengths, the short ones act as further noise on the known heights, which
        all those in one cell of the coarse mesh share. Both parts are also scaled down near a known
        height, where a pixel's error is no larger than that of the difference between the two.
        """
        shape = self.equations.pixels.shape
        distances = np.r_[0.0, np.geomspace(1, max(shape), _TABLE_SIZE)]
        covariances = short.covariance_at(distances)
        index = np.unravel_index(self.places, shape)
        cells = [i * count // side for i, count, side in zip(index, long.cells, shape, strict=True)]
        cell = np.ravel_multi_index(cells, long.cells)
        n_in_cell = np.bincount(cell)[cell]
        weights = 1 / (1 / self.precisions + n_in_cell * covariances[0])

        # At a single known height, the long wavelengths are left as uncertain as the short ones.
        # With many in one cell they are left far less so.
        variances, unexplained = np.zeros((2, *shape))
        variances.flat[self.places] = 1 / self.precisions
        unexplained.flat[self.places] = (1 + n_in_cell**-0.5) * covariances[0]
        distance, nearest = ndimage.distance_transform_edt(variances == 0, return_indices=True)
        # The nearest known height removes this share of the variance at its own pixel, and less
        # elsewhere in proportion to the correlation.
        shares = (unexplained / (unexplained + variances + 1e-300))[tuple(nearest)]
        correlations = covariances / covariances[0]
        left = np.sqrt(1 - shares * np.interp(distance, distances, correlations)).astype(np.float32)
        short = replace(short, shares_left=left)
        return short, replace(long, ties=(self.places, weights), shares_left=left)

    def error_of_constant(self, space: Space) -> LowRank:
        """Return the error of the surface's constant that the known heights' own noise causes."""
        return LowRank(space, np.full((space.size, 1), self.precisions.sum() ** -0.5))


def _is_whole_border(tied: Mask) -> bool:
    """Return whether the marked pixels are the whole border of an image, and no others."""
    inner = tied[(slice(1, -1),) * tied.ndim]
    return inner.size > 0 and not inner.any() and np.count_nonzero(tied) == tied.size - inner.size


def _harmonic(border: Array, weights: Array) -> Array:
    """Solve Laplace's equation inside an image's border, for (D,) weights, by a sine transform."""
    inside = (slice(1, -1),) * border.ndim
    transformed_rhs, eigenvalues = np.zeros(border[inside].shape), []
    for d, (weight, count) in enumerate(zip(weights, border.shape, strict=True)):
        # The right-hand side is zero but on the faces, so its transform is a sum of outer products.
        for end in (0, -1):
            face = fft.dstn(border[(*inside[:d], end, *inside[d + 1 :])], 1)
            across = fft.dst(np.eye(1, count - 2, end % (count - 2))[0], 1)
            np.moveaxis(transformed_rhs, d, 0)[:] += np.multiply.outer(weight * across, face)
        eigenvalues.append(weight * (2 - 2 * np.cos(np.pi * np.arange(1, count - 1) / (count - 1))))
    result = border.copy()
    result[inside] = fft.idstn(transformed_rhs / reduce(np.add.outer, eigenvalues), 1)
    return result
