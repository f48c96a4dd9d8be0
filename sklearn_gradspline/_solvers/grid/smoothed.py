"""From least-squares heights to a surface: keep what is signal of each wave, and give it errors."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from ..._typing import Array
from ..uncertainty import Uncertainty
from .facets import facet_offsets
from .least_squares import LeastSquares
from .long_waves import LongWaves
from .poisson import mean_weights
from .steps import ahead, differences
from .waves import Waves

_MOST_HATS = 1100  # on the coarse mesh of the errors
_WAVES_PER_CELL = 3  # that pass the filter whole, for each cell of that mesh
_LEAST_SINC = 0.5  # a footprint is undone no further than this
_LOCAL = 5  # pixels over which the noise is averaged, to tell how much to smooth there


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Least-squares heights, with each wave shrunk by Wiener's factor."""

    grid: LeastSquares
    levels: Array  #: The noise in each shell of wavelengths that the errors rest on.

    @cached_property
    def _seen(self) -> tuple[Array, Array]:
        """The power in the heights, and that of the noise among it, for each bin."""
        spectrum = self.grid.spectrum
        return _power(self.grid), _noise_in_heights(self.grid)[
            spectrum.shells
        ] * spectrum.in_heights

    @cached_property
    def _filter(self) -> tuple[Array, Array]:
        """The share of each wave that is kept, and the power of the signal."""
        spectrum = self.grid.spectrum
        # The typical pixel, by weight, has no more noise than was stated or its residuals show.
        typical = np.minimum(self.grid.measured_levels, self.levels)[spectrum.shells]
        return spectrum.filter(*self._seen, typical * spectrum.in_heights)

    def coef(self) -> Array:
        """Return the spline through the smoothed heights."""
        grid = self.grid
        if not any(map(np.ndim, grid.variances)):
            return grid.pixels.coefficients(_filtered(grid, self._filter[0])).ravel()
        kept = grid.spectrum.filter(*self._seen, self._seen[1])[0]
        plain = _filtered(grid, np.ones(kept.shape))
        heights = plain + _noisiness(grid) * (_filtered(grid, kept) - plain)
        return grid.pixels.coefficients(heights).ravel()

    def edf(self) -> float:
        """Return the effective number of heights."""
        return self.grid.spectrum.edf(self._filter[0])

    def smoothing(self) -> Array:
        """Return the (D,) weights of a penalty that would damp the same waves."""
        return (np.pi * _kept_waves(self.grid, self._filter[0])) ** -4.0

    def uncertainty(self) -> list[Uncertainty]:
        """Return the noise that was kept, plus the signal that was lost."""
        spectrum, (kept, signal) = self.grid.spectrum, self._filter
        noise = self.levels[spectrum.shells] * spectrum.in_heights
        inside = _signal_inside(self.grid, signal, self._seen[1])
        error = spectrum.error_power(kept, signal, inside, noise)
        on_slopes = spectrum.slope_factors(kept, inside, noise, error)
        sources = _uncertainty(self.grid, error, kept, on_slopes, self.levels[0])
        if self.grid.at_edges is not None:
            sources.append(facet_offsets(self.grid.image, self.grid.steps, self.grid.at_edges))
        return sources


def _power(grid: LeastSquares) -> Array:
    """Return the power in the least-squares heights, for each bin."""
    energy = grid.pixels.laplacian(mean_weights(grid.steps))
    energy.flat[0] = 0.0
    energy *= grid.heights.waves
    energy *= grid.heights.waves
    return grid.pixels.bin_sums(energy) / (grid.pixels.bin_counts * grid.spectrum.fill)


def _noise_in_heights(grid: LeastSquares) -> Array:
    """Return each shell's noise: as large as the worse pixels make it, whatever they weigh."""
    if grid.sharp or not any(map(np.ndim, grid.variances)):
        return grid.measured_levels
    parts = zip(grid.weighed(grid.residuals), _felt(grid), mean_weights(grid.steps), strict=True)
    scaled = [pulls * np.sqrt(mean / np.where(w > 0, w, mean)) for pulls, w, mean in parts]
    return grid.spectrum.noise_levels(grid.spectrum.power(scaled))[0]


def _felt(grid: LeastSquares) -> list[Array]:
    """Return the weights that waves feel: as in a resistor network, a local geometric mean."""
    if grid.sharp or not any(map(np.ndim, grid.variances)):
        return grid.steps.weights
    felt = []
    for weights in grid.steps.weights:
        logs = np.log(np.where(weights > 0, weights, 1.0))
        total, count = (ndimage.uniform_filter(x, 3) for x in (logs, (weights > 0) * 1.0))
        felt.append(np.exp(total / np.where(weights > 0, count, np.inf)) * (weights > 0))
    return felt


def _filtered(grid: LeastSquares, kept: Array) -> Array:
    """Return the heights with a share of each wave, and with any footprint undone."""
    waves = grid.pixels.from_bins(kept)
    waves.flat[0] = 1.0
    waves *= grid.heights.waves
    if grid.image.widths.any():
        lines = zip(grid.pixels.lines, grid.image.widths, strict=True)
        blurs = [np.sinc(line.wavenumbers * width / (2 * np.pi)) for line, width in lines]
        waves /= np.maximum(reduce(np.multiply.outer, blurs), _LEAST_SINC)
    return grid.pixels.waves(waves, back=True)


def _noisiness(grid: LeastSquares) -> Array:
    """Return the share of the smoothing to apply at each pixel: less where the data are better."""
    filled = grid.image.filled
    variances = np.broadcast_to(sum(v / np.max(v) for v in grid.variances), filled.shape)
    local = 1 / ndimage.uniform_filter(1 / variances, _LOCAL, mode="nearest").clip(1e-300)
    return np.minimum(local / local[filled].mean(), 1.0)


def _signal_inside(grid: LeastSquares, signal: Array, noise: Array) -> Array:
    """Return the signal's power where it was measured. Gaps and cliffs add to the heights'."""
    if grid.steps.even:
        return signal
    bends, usual = [], mean_weights(grid.steps)
    for d, (rises, weights) in enumerate(zip(grid.steps.rises, grid.steps.weights, strict=True)):
        both = np.minimum(np.minimum(weights, ahead(weights, d)), usual[d])
        bends.append(differences(rises, d, True) * np.sqrt(both))
    return np.minimum(signal, grid.spectrum.from_bends(bends, noise))


def _uncertainty(
    grid: LeastSquares, power: Array, kept: Array, on_slopes: Array, level: float
) -> list[Uncertainty]:
    steps, shape = grid.steps, grid.image.shape
    sites, usual = grid.image.sites, mean_weights(steps)
    if steps.even:
        return [Waves(sites, usual, power, on_slopes)]
    cells = _coarse_cells(grid, kept)
    k = np.einsum("d,d...->d...", np.divide(shape, cells), grid.pixels.bin_wavenumbers)
    on_mesh = np.prod(np.sinc(k / (2 * np.pi)) ** 2 * (k < 2 * np.pi), axis=0)
    short = np.maximum(power - level * on_mesh, 0.0)

    relative, links = np.zeros(shape), np.zeros(shape)
    for d, weights in enumerate(steps.weights):  # a pixel is held by the steps on both its sides
        relative += (weights + np.roll(weights, 1, d)) / usual[d]
        links += (weights > 0) * 1.0 + np.roll(weights > 0, 1, d)
    relative /= np.maximum(links, 1.0)
    spreads = [np.var(rises[w > 0]) for rises, w in zip(steps.rises, steps.weights, strict=True)]
    hidden = float(np.sqrt(np.mean(spreads)))
    return [
        Waves(sites, usual, short, on_slopes, relative.astype(np.float32), hidden),
        LongWaves(sites, [weights / level for weights in _felt(grid)], cells),
    ]


def _kept_waves(grid: LeastSquares, kept: Array) -> Array:
    """Return about how many waves are kept along each axis."""
    counts = kept * grid.pixels.bin_counts + 1e-300
    mean = np.array([np.sum(counts * k) for k in grid.pixels.bin_wavenumbers]) / counts.sum()
    return np.maximum(2 * mean / np.pi * grid.image.shape, 1.0)


def _coarse_cells(grid: LeastSquares, kept: Array) -> tuple[int, ...]:
    """Return a mesh that is cheap, and too coarse for the smoothing to matter on it."""
    wanted = np.minimum(_kept_waves(grid, kept**4), grid.image.shape) / _WAVES_PER_CELL
    wanted /= max(np.prod(wanted + 1) / _MOST_HATS, 1.0) ** (1 / len(wanted))
    return tuple(max(2 * round(count / 2), 2) for count in wanted)
