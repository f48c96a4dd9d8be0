"""Smooth the least-squares heights by a Wiener filter, and estimate the error that is left.

The filter acts on the modes of the heights' discrete cosine transform (DCT). A *power* is a mean
square per mode, on a scale on which white noise of the assumed variance has about 1. Powers and
gains have one entry for each bin of similar modes. The dispersion, which is the noise's power on
that scale, has one entry for each radial band of wavenumbers. `wiener.py` has the formulae.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from ..._typing import Array
from .least_squares import LeastSquares
from .steps import differences, next_along

# The blur of a footprint is undone by dividing each mode by its transfer function, which is taken
# as at least this. So noise is amplified at most twofold. Chosen by judgement.
_MIN_FOOTPRINT_RESPONSE = 0.5
# The side, in pixels, of the window whose mean precision sets the local smoothing. A heuristic.
_NOISE_WINDOW = 5


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The least-squares heights, with each DCT mode multiplied by its Wiener gain."""

    grid: LeastSquares
    band_dispersions: Array  #: (bands,): the dispersions from which the errors are computed.
    #: The image of the share of the smoothing that is undone, or None for none (see `spots.py`).
    spots: Array | None = None

    @cached_property
    def effective_weights(self) -> list[Array]:
        """The weights of the height increments, averaged locally as they act on long modes."""
        return _effective_weights(self.grid)

    @cached_property
    def _power_and_noise(self) -> tuple[Array, Array]:
        """The power of the heights in each bin, and the part of it that is noise."""
        response = self.grid.noise_response
        dispersions = _dispersions_in_heights(self.grid, self.effective_weights)
        noise = dispersions[response.radial_bands] * response.noise_in_heights
        return _power_of_heights(self.grid), noise

    @cached_property
    def _filter(self) -> tuple[Array, Array]:
        """The Wiener gain and the power of the signal, in each bin."""
        response = self.grid.noise_response
        # The gain is set for a pixel of typical weight. Its noise is no larger than was stated, nor
        # than the residuals show.
        dispersions = np.minimum(self.grid.measured_dispersions, self.band_dispersions)
        filter_noise = dispersions[response.radial_bands] * response.noise_in_heights
        return response.filter(*self._power_and_noise, filter_noise)

    @property
    def _gain(self) -> Array:
        """The Wiener gain in each bin."""
        return self._filter[0]

    def heights(self, dct: Array | None = None) -> Array:
        """Return the image of smoothed heights, or apply the same filter to another `dct`.

        If the variances differ between pixels, the filtered and the unfiltered heights are blended,
        so that precise regions are smoothed less. They are blended at any spots too.
        """
        grid = self.grid
        dct = grid.heights.dct if dct is None else dct
        gain, shares = self._gain, None if self.spots is None else 1 - self.spots
        if any(map(np.ndim, grid.variances)):
            power, noise = self._power_and_noise
            gain = grid.noise_response.filter(power, noise, noise)[0]
            shares = self._smoothing_shares * (1.0 if shares is None else shares)
        filtered = _filtered(grid, dct, gain)
        if shares is None:
            return filtered
        unfiltered = _filtered(grid, dct, np.ones(gain.shape))
        return unfiltered + shares * (filtered - unfiltered)

    @cached_property
    def _smoothing_shares(self) -> Array:
        """The share of the smoothing at each pixel: its local variance over the mean, up to 1."""
        has_data = self.grid.image.has_data
        variances = np.broadcast_to(sum(v / np.max(v) for v in self.grid.variances), has_data.shape)
        local = ndimage.uniform_filter(1 / variances, _NOISE_WINDOW, mode="nearest").clip(1e-300)
        local = 1 / local  # This is the harmonic mean of the variances in the window.
        return np.minimum(local / local[has_data].mean(), 1.0)

    def edf(self) -> float:
        """Return the effective degrees of freedom."""
        return self.grid.noise_response.edf(self._gain)

    def smoothing(self) -> Array:
        """Return the (D,) weights of a roughness penalty with about the same cut-off."""
        return (np.pi * _passed_modes(self.grid, self._gain)) ** -4.0

    def passed_modes(self, exponent: float) -> Array:
        """Return the (D,) numbers of modes along each axis that pass the filter, roughly.

        A mode counts by its gain raised to `exponent`, so a large one counts only gains near 1.
        """
        return _passed_modes(self.grid, self._gain**exponent)

    @cached_property
    def _measured_signal(self) -> Array:
        """The signal's power in each bin, without what gaps and cliffs add to it."""
        return _signal_where_measured(self.grid, self._filter[1], self._power_and_noise[1])

    def error_power(self, with_noise: bool = True) -> tuple[Array, Array]:
        """Return the error's power in each bin, and the (D,) factors on the errors of slopes.

        The error is the squared bias, plus, if `with_noise`, the noise that passes the filter.
        """
        response, (gain, signal) = self.grid.noise_response, self._filter
        noise = self.band_dispersions[response.radial_bands] * response.noise_in_heights
        error = response.error_power(gain, signal, self._measured_signal, noise)
        slope_factors = response.slope_factors(gain, self._measured_signal, noise, error)
        return (error if with_noise else np.maximum(error - gain**2 * noise, 0.0)), slope_factors


def _power_of_heights(grid: LeastSquares) -> Array:
    """Return the power in the least-squares heights, for each bin."""
    squares = grid.pixels.laplacian(grid.steps.mean_weights)
    squares.flat[0] = 0.0
    squares *= grid.heights.dct
    squares *= grid.heights.dct
    return grid.pixels.bin_sums(squares) / (grid.pixels.bin_counts * grid.noise_response.coverage)


def _dispersions_in_heights(grid: LeastSquares, effective_weights: list[Array]) -> Array:
    """Return the (bands,) dispersions of the noise in the heights.

    If the variances differ between pixels, each standardised residual is scaled up where its
    effective weight is below the mean. Noisy regions then count in full, despite their low weight.
    """
    if grid.has_edges or not any(map(np.ndim, grid.variances)):
        return grid.measured_dispersions
    residuals = grid.standardised(grid.residuals())
    parts = zip(residuals, effective_weights, grid.steps.mean_weights, strict=True)
    scaled = [residual * np.sqrt(mean / np.where(w > 0, w, mean)) for residual, w, mean in parts]
    return grid.noise_response.band_dispersions(grid.noise_response.power(scaled))[0]


def _effective_weights(grid: LeastSquares) -> list[Array]:
    """Return the geometric mean of the weights within one pixel of each height increment.

    As with the conductances of a resistor network, that approximates how weights that vary from
    pixel to pixel act on long modes. Weights that were lowered at edges are returned as they are.
    """
    if grid.has_edges or not any(map(np.ndim, grid.variances)):
        return grid.steps.weights
    averaged = []
    for weights in grid.steps.weights:
        logs = np.log(np.where(weights > 0, weights, 1.0))
        total, count = (ndimage.uniform_filter(x, 3) for x in (logs, (weights > 0) * 1.0))
        averaged.append(np.exp(total / np.where(weights > 0, count, np.inf)) * (weights > 0))
    return averaged


def _filtered(grid: LeastSquares, dct: Array, gain: Array) -> Array:
    """Return the heights for a DCT times each bin's gain, with any footprint deconvolved."""
    filtered = grid.pixels.from_bins(gain)
    filtered.flat[0] = 1.0  # The mean height is not shrunk.
    filtered *= dct
    if grid.image.widths.any():
        per_axis = zip(grid.pixels.axes, grid.image.widths, strict=True)
        blurs = [np.sinc(axis.wavenumbers * width / (2 * np.pi)) for axis, width in per_axis]
        filtered /= np.maximum(reduce(np.multiply.outer, blurs), _MIN_FOOTPRINT_RESPONSE)
    return grid.pixels.transform(filtered, inverse=True, overwrite=True)


def _signal_where_measured(grid: LeastSquares, signal: Array, noise: Array) -> Array:
    """Return the signal's power in each bin, without what gaps and cliffs add to it.

    The DCT of the heights also holds the interpolation across gaps and the jumps at cliffs.
    Weighted differences between neighbouring increments hold neither, so they give a bound.
    """
    if grid.steps.uniform:
        return signal
    second_differences, mean_weights = [], grid.steps.mean_weights
    per_axis = zip(grid.steps.increments, grid.steps.weights, strict=True)
    for d, (increments, weights) in enumerate(per_axis):
        pair_weights = np.minimum(np.minimum(weights, next_along(weights, d)), mean_weights[d])
        second_differences.append(differences(increments, d, True) * np.sqrt(pair_weights))
    bound = grid.noise_response.signal_from_second_differences(second_differences, noise)
    return np.minimum(signal, bound)


def _passed_modes(grid: LeastSquares, gain: Array) -> Array:
    """Return the (D,) numbers of modes along each axis below the filter's cut-off.

    The cut-off is taken as twice the mean wavenumber, weighted by the gain.
    """
    counts = gain * grid.pixels.bin_counts + 1e-300
    mean = np.array([np.sum(counts * k) for k in grid.pixels.bin_wavenumbers]) / counts.sum()
    return np.maximum(2 * mean / np.pi * grid.image.shape, 1.0)
