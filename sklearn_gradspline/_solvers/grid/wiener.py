"""Smoothing on a grid: measure the signal and the noise at each wavelength, and keep the signal.

The residuals of the least-squares heights are the curl of the steps, which is pure noise. All
tables have one entry for each bin of waves. Powers are those of the weighted steps, in which
white noise is about 1 at every wavelength.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from ..._observations.periodogram import Periodogram
from ..._spline.matrices import sums_by_place
from ..._typing import Array, Index
from .pixels import Pixels
from .steps import Steps

_SHELL_WAVES = 45  # the fewest from which a noise level is taken: that gives it to a fifth
_FALSE_SIGNAL = 1e-5  # for one shell or bin
_DIFFERS = 1.25  # times: a smaller difference between noise levels is ignored
_RULE_HOLDS = 2.0  # radians per pixel: the curl of shorter waves may be the error of the rule
_BAND_WIDTH = 0.15  # in the log of the wavenumber, over which the periodogram is pooled
_LEAST_GAIN = 0.35  # of the rule, by which unseen signal is inferred from what was seen


@dataclass(frozen=True, eq=False)
class NoiseResponse:
    """What white noise does on one grid, under one set of weights."""

    pixels: Pixels
    steps: Steps

    @cached_property
    def _shares(self) -> Array:
        """(D, *bins): how much of a wave is told by the steps along each axis."""
        k = self.pixels.bin_wavenumbers
        parts = np.einsum("d,d...->d...", self.steps.usual, np.sin(k / 2) ** 2)
        return parts / np.maximum(parts.sum(axis=0), 1e-300)

    @cached_property
    def fill(self) -> float:
        """The share of the steps that exist."""
        return float(np.mean([np.count_nonzero(w) / np.size(w) for w in self.steps.weights]))

    @cached_property
    def in_heights(self) -> Array:
        """The power of unit noise in the least-squares heights."""
        gains = self.steps.stencil.noise_gain(self.pixels.bin_wavenumbers) ** 2
        return np.sum(self._shares * gains, axis=0)

    @cached_property
    def in_residuals(self) -> Array:
        """The power of unit noise in the residuals, over all axes."""
        gains = self.steps.stencil.noise_gain(self.pixels.bin_wavenumbers) ** 2
        return np.sum((1 - self._shares) * gains, axis=0)

    @cached_property
    def response(self) -> Array:
        """The share of a true wave that the least-squares heights show."""
        gains = self.steps.stencil.signal_gain(self.pixels.bin_wavenumbers)
        return np.sum(self._shares * gains, axis=0)

    @cached_property
    def _telling(self) -> Array:
        """The waves in each bin that can show curl. One that is even across an open axis cannot."""
        k = self.pixels.bin_wavenumbers
        rings = [axis.periodic for axis in self.pixels.sites]
        varies = [(along > 0) | ring for along, ring in zip(k, rings, strict=True)]
        return self.pixels.bin_counts * (np.sum(varies, axis=0) > 1) * np.any(k > 0, axis=0)

    @cached_property
    def shells(self) -> Index:
        """Groups of bins of about one wavelength, each with enough waves to give a noise level."""
        radius = np.sqrt(np.sum(self.pixels.bin_wavenumbers**2, axis=0))
        octave = np.unique(np.floor(np.log2(np.maximum(radius, 1e-9))), return_inverse=True)[1]
        counts = np.bincount(octave.ravel(), self._telling.ravel()) * self.fill
        first = min(int(np.searchsorted(np.cumsum(counts), _SHELL_WAVES)), len(counts) - 1)
        return np.maximum(octave.reshape(radius.shape) - first, 0)

    def shell_at(self, wavenumber: float) -> int:
        """Return the shell in which waves of this length lie."""
        radius = np.sqrt(np.sum(self.pixels.bin_wavenumbers**2, axis=0))
        return int(self.shells.flat[np.argmin(np.abs(radius - wavenumber))])

    def power(self, images: Iterable[Array]) -> Array:
        """Return the mean power of images of weighted steps, summed over the axes."""
        total = np.zeros(self.pixels.bin_counts.shape)
        for image in images:
            # A power needs few digits.
            waves = self.pixels.waves(image.astype(np.float32), reuse=True)
            total += self.pixels.bin_sums(np.square(waves, out=waves))
        return total / (self.pixels.bin_counts * self.fill)

    def by_shell(self, power: Array, expected: Array, counts: Array) -> tuple[Array, Array]:
        """Return each shell's ratio of two powers, and the degrees of freedom behind it."""
        shells = self.shells.ravel()

        def total(table: Array) -> Array:
            return np.bincount(shells, (counts * table).ravel()) + 1e-300

        dof = self.fill * total(expected) ** 2 / total(expected**2)
        return total(power) / total(expected), np.maximum(dof, 1.0)

    def noise_levels(self, power: Array) -> tuple[Array, Array]:
        """Return each shell's noise and degrees of freedom. They are pooled, if they agree."""
        levels, dof = self.by_shell(power, self.in_residuals, self._telling)
        pooled = float(np.average(levels, weights=dof))
        if np.any(exceeds(levels, pooled, dof) | exceeds(pooled, levels, dof)):
            return levels, dof
        return np.full(len(levels), pooled), np.full(len(levels), dof.sum())

    def periodogram(self, power: Array) -> Periodogram:
        """Return the power of the residuals over that of unit noise, from the longest waves on."""
        radius = np.sqrt(np.sum(self.pixels.bin_wavenumbers**2, axis=0))
        seen = (self._telling > 0) & (radius < _RULE_HOLDS)
        ratios = power[seen] / self.in_residuals[seen]
        dof = self.fill * self._telling[seen] * (radius.ndim - 1)
        band = np.unique(np.floor(np.log(radius[seen]) / _BAND_WIDTH), return_inverse=True)[1]
        totals = sums_by_place(band, dof)
        wavenumbers, ratios = (np.bincount(band, dof * x) / totals for x in (radius[seen], ratios))
        bins = np.array([axis.step for axis in self.pixels.sites])
        return Periodogram(wavenumbers, ratios, totals, bins, len(bins))

    def filter(self, power: Array, noise: Array, cautious: Array) -> tuple[Array, Array]:
        """Return the share of each wave to keep, and the power of the signal.

        `power` and `noise` are those in the heights. The filter assumes only the `cautious` noise.
        """
        counts = np.maximum(self.pixels.bin_counts * self.fill, 1.0)
        # James and Stein's factor: with it, shrinking never loses on average, whatever the signal.
        sure = np.maximum(counts - 2, 0.0) / counts
        signal = np.maximum(power - sure * noise, 0.0)
        return signal / np.maximum(signal + sure * cautious, 1e-300), signal

    def from_bends(self, bends: list[Array], noise: Array) -> Array:
        """Return the signal's power, from the differences of the weighted steps along each axis."""
        gains = np.sum(self._shares * 4 * np.sin(self.pixels.bin_wavenumbers / 2) ** 2, axis=0)
        return np.maximum(self.power(bends) / np.where(gains > 0, gains, np.inf) - noise, 0.0)

    def error_power(self, kept: Array, signal: Array, inside: Array, noise: Array) -> Array:
        """Return the power of the error: noise that was kept, and signal that was lost.

        The filter loses part of `signal`. The rule loses part of what is `inside` the data.
        """
        doubt = noise * np.minimum(np.sqrt(0.5 / self.pixels.bin_counts), 1.0) * (kept < 0.5)
        by_rule = (1 - self.response) / np.maximum(self.response, _LEAST_GAIN) * np.sqrt(inside)
        return kept**2 * noise + ((1 - kept) * np.sqrt(signal + doubt) + by_rule) ** 2

    def slope_factors(self, kept: Array, inside: Array, noise: Array, power: Array) -> Array:
        """Return (D,) factors on the errors of slopes, since a spline flattens short waves."""
        k, counts = self.pixels.bin_wavenumbers, self.pixels.bin_counts
        shown = 3 * np.sin(k) / (2 + np.cos(k))  # a cubic spline's slope, for a wave of height 1
        laplacian = np.einsum("d,d...->...", self.steps.usual, np.sin(k / 2) ** 2)
        weights = counts / np.where(laplacian > 0, laplacian, np.inf)
        true = inside / np.maximum(self.response, _LEAST_GAIN) ** 2
        whole = (kept * shown) ** 2 * noise + (k - kept * self.response * shown) ** 2 * true
        sums = [
            (weights * table).reshape(len(k), -1).sum(axis=1) for table in (whole, shown**2 * power)
        ]
        return np.sqrt(np.maximum(sums[0] / (sums[1] + 1e-300), 1.0))

    def edf(self, kept: Array) -> float:
        """Return the effective number of heights."""
        return float(self.fill * np.sum(kept * self.pixels.bin_counts))


def exceeds(level: Array | float, other: Array | float, dof: Array | float) -> np.ndarray:
    """Whether a noise level lies above another by enough to matter, and not by chance."""
    ratio = np.divide(level, np.maximum(other, 1e-300))
    return (ratio > _DIFFERS) & (stats.chi2.sf(ratio * dof, dof) < _FALSE_SIGNAL)
