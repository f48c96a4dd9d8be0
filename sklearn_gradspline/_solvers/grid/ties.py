"""How known heights pull on the rest of a grid, and what they leave of its error."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from ..._spline.space import Space
from ..._typing import Array, Index, Mask
from ..uncertainty import LowRank
from .long_waves import LongWaves
from .poisson import Poisson
from .steps import filled_in, linked_pixels
from .waves import Waves

# Up to this many known heights are solved for directly. Each needs two images of memory.
_FEW = 8


@dataclass(frozen=True, eq=False)
class Ties:
    """The equations of the correction δ that `known_heights.py` defines."""

    places: Index
    precisions: Array
    equations: Poisson
    equal_weights: Array | None  #: (D,), if all steps along an axis weigh alike.

    def correction(self, residuals: Array) -> Array:
        """Return the image δ, for the known heights less those of the slopes' fit."""
        if self.equal_weights is not None and len(self.places) <= _FEW:
            return self._by_kriging(residuals, self.equal_weights)
        shape = self.equations.pixels.shape
        pulls, guess = np.zeros((2, *shape))
        pulls.flat[self.places] = self.precisions * residuals
        # The start meets the values that outweigh their neighbours, and is smooth between them.
        held = np.zeros(shape, dtype=bool)
        held.flat[self.places] = True
        shares = self.precisions / self.equations.matrix.diagonal()[self.places]
        guess.flat[self.places] = shares * residuals
        if self.equal_weights is not None and _holds_the_border(held):
            guess = _harmonic(guess, self.equal_weights)
        else:
            guess = filled_in(guess, held)
        change = self.equations.solve(pulls, guess)
        linked = linked_pixels(self.equations.weights) | held
        return change if linked.all() else filled_in(change, linked)

    def _by_kriging(self, residuals: Array, weights: Array) -> Array:
        """Return δ as a constant plus the Laplacian's Green's function at each known height."""
        pixels, count = self.equations.pixels, len(self.places)
        per_axis = zip(pixels.lines, np.unravel_index(self.places, pixels.shape), strict=True)
        factors = [
            line.waves(1.0 * (i[:, None] == np.arange(line.sites.count)), 1) for line, i in per_axis
        ]
        spikes = np.array(
            [reduce(np.multiply.outer, own).ravel() for own in zip(*factors, strict=True)]
        )
        greens = spikes / pixels.laplacian(weights).ravel()
        system = np.pad(
            greens @ spikes.T + np.diag(1 / self.precisions), (0, 1), constant_values=1.0
        )
        system[count, count] = 0.0
        solution = np.linalg.solve(system, np.r_[residuals, 0.0])
        waves = (solution[:count] @ greens).reshape(pixels.shape)
        return pixels.waves(waves, back=True) + solution[count]

    def condition(self, short: Waves, long: LongWaves) -> tuple[Waves, LongWaves]:
        """Return what the known heights leave of the short and the long waves of the error.

        To the long waves, the short ones are further noise on the known heights, which all in one
        cell of the mesh share. Near a known height, the error of a pixel is no larger than that of
        the difference between the two.
        """
        shape = self.equations.pixels.shape
        distances = np.r_[0.0, np.geomspace(1, max(shape), 40)]
        covariances = short.covariance_at(distances)
        index = np.unravel_index(self.places, shape)
        cells = [i * count // side for i, count, side in zip(index, long.cells, shape, strict=True)]
        cell = np.ravel_multi_index(cells, long.cells)
        crowds = np.bincount(cell)[cell]
        weights = 1 / (1 / self.precisions + crowds * covariances[0])

        # Beside a lone height the long waves are left as uncertain as the short ones, and in a
        # crowd far less so.
        variances, unexplained = np.zeros((2, *shape))
        variances.flat[self.places] = 1 / self.precisions
        unexplained.flat[self.places] = (1 + crowds**-0.5) * covariances[0]
        distance, nearest = ndimage.distance_transform_edt(variances == 0, return_indices=True)
        shares = (unexplained / (unexplained + variances + 1e-300))[tuple(nearest)]
        left = np.sqrt(1 - shares * np.interp(distance, distances, covariances / covariances[0]))
        left = left.astype(np.float32)
        return replace(short, shares_left=left), replace(
            long, ties=(self.places, weights), shares_left=left
        )

    def error_of_level(self, space: Space) -> LowRank:
        """Return the error that the noise of the known heights alone gives the whole surface."""
        return LowRank(space, np.full((space.size, 1), self.precisions.sum() ** -0.5))


def _holds_the_border(held: Mask) -> bool:
    """Return whether the marked pixels are the whole border of an image, and no others."""
    inner = held[(slice(1, -1),) * held.ndim]
    return inner.size > 0 and not inner.any() and np.count_nonzero(held) == held.size - inner.size


def _harmonic(border: Array, weights: Array) -> Array:
    """Solve Laplace's equation inside an image's border, for (D,) weights, by a sine transform."""
    inside = (slice(1, -1),) * border.ndim
    pulls, eigenvalues = np.zeros(border[inside].shape), []
    for d, (weight, count) in enumerate(zip(weights, border.shape, strict=True)):
        for end in (0, -1):
            face = border[(*inside[:d], end, *inside[d + 1 :])]
            np.moveaxis(pulls, d, 0)[end] += weight * face
        eigenvalues.append(weight * (2 - 2 * np.cos(np.pi * np.arange(1, count - 1) / (count - 1))))
    result = border.copy()
    result[inside] = fft.idstn(fft.dstn(pulls, 1) / reduce(np.add.outer, eigenvalues), 1)
    return result
