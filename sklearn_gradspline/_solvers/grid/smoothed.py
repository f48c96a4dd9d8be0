"""From least-squares heights to a surface: keep what is signal of each wave."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from ..._typing import Array
from .least_squares import LeastSquares
from .steps import ahead, differences

_LEAST_SINC = 0.5  # a footprint is undone no further than this
_LOCAL = 5  # pixels over which the noise is averaged, to tell how much to smooth there


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Least-squares heights, with each wave shrunk by Wiener's factor."""

    grid: LeastSquares
    levels: Array  #: The noise in each shell of wavelengths that the errors rest on.

    @cached_property
    def felt(self) -> list[Array]:
        """The weights of the steps as long waves feel them."""
        return felt_weights(self.grid)

    @cached_property
    def _seen(self) -> tuple[Array, Array]:
        """The power in the heights, and that of the noise among it, for each bin."""
        spectrum, noise = self.grid.spectrum, _noise_in_heights(self.grid, self.felt)
        return _power(self.grid), noise[spectrum.shells] * spectrum.in_heights

    @cached_property
    def _filter(self) -> tuple[Array, Array]:
        """The share of each wave that is kept, and the power of the signal."""
        spectrum = self.grid.spectrum
        # The typical pixel, by weight, has no more noise than was stated or its residuals show.
        typical = np.minimum(self.grid.measured_levels, self.levels)[spectrum.shells]
        return spectrum.filter(*self._seen, typical * spectrum.in_heights)

    def heights(self, waves: Array | None = None) -> Array:
        """Return the smoothed heights, or what the same smoothing makes of other waves."""
        grid = self.grid
        waves = grid.heights.waves if waves is None else waves
        if not any(map(np.ndim, grid.variances)):
            return _filtered(grid, waves, self._filter[0])
        kept = grid.spectrum.filter(*self._seen, self._seen[1])[0]
        plain = _filtered(grid, waves, np.ones(kept.shape))
        return plain + self._noisiness * (_filtered(grid, waves, kept) - plain)

    @cached_property
    def _noisiness(self) -> Array:
        """The share of the smoothing to apply at each pixel: less where the data are better."""
        filled = self.grid.image.filled
        variances = np.broadcast_to(sum(v / np.max(v) for v in self.grid.variances), filled.shape)
        local = 1 / ndimage.uniform_filter(1 / variances, _LOCAL, mode="nearest").clip(1e-300)
        return np.minimum(local / local[filled].mean(), 1.0)

    def edf(self) -> float:
        """Return the effective number of heights."""
        return self.grid.spectrum.edf(self._filter[0])

    def smoothing(self) -> Array:
        """Return the (D,) weights of a penalty that would damp the same waves."""
        return (np.pi * _kept_waves(self.grid, self._filter[0])) ** -4.0

    def kept_waves(self, power: float) -> Array:
        """Return about how many waves along each axis pass the filter, raised to some power."""
        return _kept_waves(self.grid, self._filter[0] ** power)

    @cached_property
    def _inside(self) -> Array:
        return _signal_inside(self.grid, self._filter[1], self._seen[1])

    def error_power(self, with_noise: bool = True) -> tuple[Array, Array]:
        """Return the error's power in each bin, and the (D,) factors on the errors of slopes.

        It is the signal that was lost, plus the noise that was kept if that is wanted.
        """
        spectrum, (kept, signal) = self.grid.spectrum, self._filter
        noise = self.levels[spectrum.shells] * spectrum.in_heights
        error = spectrum.error_power(kept, signal, self._inside, noise)
        on_slopes = spectrum.slope_factors(kept, self._inside, noise, error)
        return (error if with_noise else np.maximum(error - kept**2 * noise, 0.0)), on_slopes


def _power(grid: LeastSquares) -> Array:
    """Return the power in the least-squares heights, for each bin."""
    energy = grid.pixels.laplacian(grid.steps.usual)
    energy.flat[0] = 0.0
    energy *= grid.heights.waves
    energy *= grid.heights.waves
    return grid.pixels.bin_sums(energy) / (grid.pixels.bin_counts * grid.spectrum.fill)


def _noise_in_heights(grid: LeastSquares, felt: list[Array]) -> Array:
    """Return each shell's noise: as large as the worse pixels make it, whatever they weigh."""
    if grid.sharp or not any(map(np.ndim, grid.variances)):
        return grid.measured_levels
    parts = zip(grid.weighed(grid.residuals()), felt, grid.steps.usual, strict=True)
    scaled = [pulls * np.sqrt(mean / np.where(w > 0, w, mean)) for pulls, w, mean in parts]
    return grid.spectrum.noise_levels(grid.spectrum.power(scaled))[0]


def felt_weights(grid: LeastSquares) -> list[Array]:
    """Return the weights that waves feel: as in a resistor network, a local geometric mean."""
    if grid.sharp or not any(map(np.ndim, grid.variances)):
        return grid.steps.weights
    felt = []
    for weights in grid.steps.weights:
        logs = np.log(np.where(weights > 0, weights, 1.0))
        total, count = (ndimage.uniform_filter(x, 3) for x in (logs, (weights > 0) * 1.0))
        felt.append(np.exp(total / np.where(weights > 0, count, np.inf)) * (weights > 0))
    return felt


def _filtered(grid: LeastSquares, whole: Array, kept: Array) -> Array:
    """Return the heights with a share of each wave, and with any footprint undone."""
    waves = grid.pixels.from_bins(kept)
    waves.flat[0] = 1.0
    waves *= whole
    if grid.image.widths.any():
        lines = zip(grid.pixels.lines, grid.image.widths, strict=True)
        blurs = [np.sinc(line.wavenumbers * width / (2 * np.pi)) for line, width in lines]
        waves /= np.maximum(reduce(np.multiply.outer, blurs), _LEAST_SINC)
    return grid.pixels.waves(waves, back=True, reuse=True)


def _signal_inside(grid: LeastSquares, signal: Array, noise: Array) -> Array:
    """Return the signal's power where it was measured. Gaps and cliffs add to the heights'."""
    if grid.steps.even:
        return signal
    bends, usual = [], grid.steps.usual
    for d, (rises, weights) in enumerate(zip(grid.steps.rises, grid.steps.weights, strict=True)):
        both = np.minimum(np.minimum(weights, ahead(weights, d)), usual[d])
        bends.append(differences(rises, d, True) * np.sqrt(both))
    return np.minimum(signal, grid.spectrum.from_bends(bends, noise))


def _kept_waves(grid: LeastSquares, kept: Array) -> Array:
    """Return about how many waves are kept along each axis."""
    counts = kept * grid.pixels.bin_counts + 1e-300
    mean = np.array([np.sum(counts * k) for k in grid.pixels.bin_wavenumbers]) / counts.sum()
    return np.maximum(2 * mean / np.pi * grid.image.shape, 1.0)
