"""The Wiener filter of the heights on a grid, and the spectra of signal and noise that it needs.

The residuals of the least-squares heights are the curl of the height increments, which is pure
noise. They give the noise at each wavelength, and the heights give signal plus noise. Each mode of
the heights is then multiplied by the Wiener gain, signal / (signal + noise).

Terms:

- A *mode* is a basis function of the discrete cosine transform, with wavenumbers k in radians per
  pixel. A *step* links two neighbouring pixels, and has a height increment and a weight.
- A *bin* holds modes of similar k along every axis (see `pixels.py`). Unless another shape is
  stated, an array here has one entry for each bin.
- A *radial band* holds the bins in one octave of |k|.
- A *power* is a mean square per mode, on the scale of the standardised increments. White noise of
  the assumed variance, or *unit noise*, has a power of about 1 at every wavelength.
- The *dispersion* is the noise's power over that of unit noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from ..._observations.periodogram import Periodogram
from ..._spline.matrices import along, sums_by_place
from ..._typing import Array, Index
from .pixels import Pixels
from .steps import Steps

# The fewest modes from which a dispersion is estimated. It is derived: the relative standard error
# √(2 / 45) is a fifth.
_MIN_MODES_IN_BAND = 45
# The significance level at which two dispersions differ, for one band or bin. Chosen by judgement.
_P_VALUE = 1e-5
# A ratio of two dispersions below this is ignored, even if it is significant. A heuristic.
_MIN_DISPERSION_RATIO = 1.25
# The periodogram ends at this |k|, in radians per pixel. At shorter wavelengths the curl may be the
# truncation error of the stencil. A heuristic.
_MAX_WAVENUMBER = 2.0
# The periodogram is pooled over intervals of this width in log |k|. Chosen by judgement.
_POOLING_WIDTH = 0.15
# The true signal is inferred by dividing the observed one by the stencil's response, which is taken
# as at least this, so that the quotient stays bounded. A heuristic.
_MIN_RESPONSE = 0.35
# A bin whose Wiener gain is below this is mostly noise, so its signal is poorly determined. At this
# gain, signal and noise are about equal.
_LOW_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class NoiseResponse:
    """How noise and signal pass into the heights and residuals, for one grid and its weights."""

    pixels: Pixels
    steps: Steps

    @cached_property
    def _axis_shares(self) -> Array:
        """The (D, *bins) share of the information on a mode that the steps along each axis give."""
        k = self.pixels.bin_wavenumbers
        parts = np.einsum("d,d...->d...", self.steps.mean_weights, np.sin(k / 2) ** 2)
        return parts / np.maximum(parts.sum(axis=0), 1e-300)

    @cached_property
    def coverage(self) -> float:
        """The share of the steps of a complete grid that exist. It is below 1 under a mask."""
        if self.steps.uniform:
            return 1.0
        existing = [np.count_nonzero(w) / w.size for w in self.steps.weights]
        complete = [1.0 if axis.periodic else 1 - 1 / axis.count for axis in self.pixels.sites]
        return float(np.mean(np.divide(existing, complete)))

    @cached_property
    def noise_in_heights(self) -> Array:
        """The power of unit noise in the least-squares heights."""
        gains = self.steps.stencil.noise_gain(self.pixels.bin_wavenumbers) ** 2
        return np.sum(self._axis_shares * gains, axis=0)

    @cached_property
    def noise_in_residuals(self) -> Array:
        """The power of unit noise in the DCT of the residuals, summed over the axes.

        Without the leakage, the noise of a volume of 14³ pixels would seem a fifth too small.
        """
        gains = self.steps.stencil.noise_gain(self.pixels.bin_wavenumbers) ** 2
        return self._after_leakage((1 - self._axis_shares) * gains)

    def _after_leakage(self, powers: Array) -> Array:
        """Return the summed power in the DCT, for (D, *bins) powers of the steps' own modes."""
        parts = [along(self.pixels.axes[d].leakage, part, d) for d, part in enumerate(powers)]
        return np.sum(parts, axis=0)

    @cached_property
    def signal_response(self) -> Array:
        """The amplitude of a mode in the least-squares heights, over its true amplitude."""
        gains = self.steps.stencil.signal_gain(self.pixels.bin_wavenumbers)
        return np.sum(self._axis_shares * gains, axis=0)

    @cached_property
    def _curl_modes(self) -> Array:
        """The number of modes in each bin that can have a curl.

        A mode must vary along at least two axes for that. A periodic axis always counts as one of
        them, since a constant slope along it is not the gradient of any surface.
        """
        k = self.pixels.bin_wavenumbers
        periodic = [axis.periodic for axis in self.pixels.sites]
        varies = [(along > 0) | wraps for along, wraps in zip(k, periodic, strict=True)]
        return self.pixels.bin_counts * (np.sum(varies, axis=0) > 1) * np.any(k > 0, axis=0)

    @cached_property
    def _radius(self) -> Array:
        """The length |k| of each bin's wave vector."""
        return np.sqrt(np.sum(self.pixels.bin_wavenumbers**2, axis=0))

    @cached_property
    def radial_bands(self) -> Index:
        """The number of each bin's radial band, from 0 for the longest wavelengths.

        The first octaves are merged until they hold enough modes to estimate a dispersion.
        """
        log_radius = np.floor(np.log2(np.maximum(self._radius, 1e-9)))
        octave = np.unique(log_radius, return_inverse=True)[1]
        counts = np.bincount(octave.ravel(), self._curl_modes.ravel()) * self.coverage
        first = min(int(np.searchsorted(np.cumsum(counts), _MIN_MODES_IN_BAND)), len(counts) - 1)
        return np.maximum(octave.reshape(self._radius.shape) - first, 0)

    def band_at(self, wavenumber: float) -> int:
        """Return the radial band of the bin whose |k| is nearest to a wavenumber."""
        return int(self.radial_bands.flat[np.argmin(np.abs(self._radius - wavenumber))])

    def power(self, images: Iterable[Array]) -> Array:
        """Return the power in each bin, summed over images of standardised increments."""
        total = np.zeros(self.pixels.bin_counts.shape)
        for image in images:
            # Single precision is enough for a power, and is faster.
            dct = self.pixels.transform(image.astype(np.float32), overwrite=True)
            total += self.pixels.bin_sums(np.square(dct, out=dct))
        return total / (self.pixels.bin_counts * self.coverage)

    def ratio_by_band(self, power: Array, expected: Array, counts: Array) -> tuple[Array, Array]:
        """Return the (bands,) ratios of a power to an expected one, and their degrees of freedom.

        `counts` are the numbers of modes in each bin. The degrees of freedom are Satterthwaite's.
        """
        radial_bands = self.radial_bands.ravel()

        def total(table: Array) -> Array:
            return np.bincount(radial_bands, (counts * table).ravel()) + 1e-300

        dof = self.coverage * total(expected) ** 2 / total(expected**2)
        return total(power) / total(expected), np.maximum(dof, 1.0)

    def band_dispersions(self, power: Array) -> tuple[Array, Array]:
        """Return the (bands,) dispersions and degrees of freedom, from the residuals' power.

        If no band differs significantly from the mean, all get the pooled estimate.
        """
        estimates, dof = self.ratio_by_band(power, self.noise_in_residuals, self._curl_modes)
        pooled = float(np.average(estimates, weights=dof))
        if np.any(exceeds(estimates, pooled, dof) | exceeds(pooled, estimates, dof)):
            return estimates, dof
        return np.full(len(estimates), pooled), np.full(len(estimates), dof.sum())

    def periodogram(self, power: Array) -> Periodogram:
        """Return the residuals' power over that of unit noise, in order of rising |k|."""
        used = (self._curl_modes > 0) & (self._radius < _MAX_WAVENUMBER)
        radius = self._radius[used]
        ratios = power[used] / self.noise_in_residuals[used]
        D = len(self.pixels.sites)
        # Of the D components of each mode, the fit takes up one. Leakage moves some of the rest.
        components = self._after_leakage(1 - self._axis_shares)
        dof = self.coverage * self._curl_modes[used] * components[used]
        interval = np.unique(np.floor(np.log(radius) / _POOLING_WIDTH), return_inverse=True)[1]
        pooled_dof = sums_by_place(interval, dof)
        wavenumbers, ratios = (
            np.bincount(interval, dof * x) / pooled_dof for x in (radius, ratios)
        )
        spacing = np.array([axis.step for axis in self.pixels.sites])
        return Periodogram(wavenumbers, ratios, pooled_dof, spacing, D)

    def filter(self, power: Array, noise: Array, filter_noise: Array) -> tuple[Array, Array]:
        """Return the Wiener gain and the power of the signal.

        `power` is that of the heights, and the signal is what it holds beyond `noise`. The gain
        weighs that signal against `filter_noise`, which may be set lower so as to smooth less.
        """
        counts = np.maximum(self.pixels.bin_counts * self.coverage, 1.0)
        # With the James-Stein factor (n - 2) / n, shrinking a bin of n modes does not raise the
        # expected squared error, whatever the signal.
        james_stein = np.maximum(counts - 2, 0.0) / counts
        signal = np.maximum(power - james_stein * noise, 0.0)
        return signal / np.maximum(signal + james_stein * filter_noise, 1e-300), signal

    def signal_from_second_differences(self, images: list[Array], noise: Array) -> Array:
        """Return the signal's power, estimated from the second differences of the heights.

        `images` holds, for each axis, the differences of the standardised increments along it.
        """
        k = self.pixels.bin_wavenumbers
        of_differencing = np.sum(self._axis_shares * 4 * np.sin(k / 2) ** 2, axis=0)
        power = self.power(images) / np.where(of_differencing > 0, of_differencing, np.inf)
        return np.maximum(power - noise, 0.0)

    def error_power(
        self, gain: Array, signal: Array, measured_signal: Array, noise: Array
    ) -> Array:
        """Return the power of the error: the noise that passes the filter, plus the squared bias.

        The filter removes a part of `signal`. The stencil misses a part of `measured_signal`, which
        is the signal's power without what gaps and cliffs add to it.
        """
        # The power of n modes is uncertain, so a signal of about noise / √(2 n) may go unnoticed.
        relative_error = np.minimum(np.sqrt(0.5 / self.pixels.bin_counts), 1.0)
        undetected = noise * relative_error * (gain < _LOW_GAIN)
        filter_bias = (1 - gain) * np.sqrt(signal + undetected)
        missed = (1 - self.signal_response) / np.maximum(self.signal_response, _MIN_RESPONSE)
        stencil_bias = missed * np.sqrt(measured_signal)
        return gain**2 * noise + (filter_bias + stencil_bias) ** 2

    def slope_factors(
        self, gain: Array, measured_signal: Array, noise: Array, error_power: Array
    ) -> Array:
        """Return (D,) factors, at least 1, on the standard errors of the slopes along each axis.

        A cubic spline understates the slope of a short mode. So the true error of its slopes is
        larger than the error of the heights, `error_power`, implies.
        """
        k, counts = self.pixels.bin_wavenumbers, self.pixels.bin_counts
        # For a mode of amplitude 1, the true slope is k, and the spline's slope at a pixel is this.
        spline_slope = 3 * np.sin(k) / (2 + np.cos(k))
        laplacian = np.einsum("d,d...->...", self.steps.mean_weights, np.sin(k / 2) ** 2)
        weights = counts / np.where(laplacian > 0, laplacian, np.inf)

        def total(table: Array) -> Array:
            return (weights * table).reshape(len(k), -1).sum(axis=1)

        true_signal = measured_signal / np.maximum(self.signal_response, _MIN_RESPONSE) ** 2
        bias = k - gain * self.signal_response * spline_slope
        actual = total((gain * spline_slope) ** 2 * noise + bias**2 * true_signal)
        implied = total(spline_slope**2 * error_power)
        return np.sqrt(np.maximum(actual / (implied + 1e-300), 1.0))

    def edf(self, gain: Array) -> float:
        """Return the effective degrees of freedom: the sum of the Wiener gains over the modes."""
        return float(self.coverage * np.sum(gain * self.pixels.bin_counts))


def exceeds(dispersion: Array | float, other: Array | float, dof: Array | float) -> np.ndarray:
    """Return whether a dispersion exceeds another both materially and by a χ² test."""
    ratio = np.divide(dispersion, np.maximum(other, 1e-300))
    return (ratio > _MIN_DISPERSION_RATIO) & (stats.chi2.sf(ratio * dof, dof) < _P_VALUE)
