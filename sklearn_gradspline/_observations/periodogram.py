"""The periodogram of the residual slopes, which shows autocorrelated noise and missed structure.

The standardised residuals are summed in the bins of a regular lattice, and Fourier transformed. The
Fourier coefficient of a gradient field is parallel to its wave vector. So the *transverse* part of
a coefficient is curl, which no surface can explain, and is pure noise. The *longitudinal* part
holds noise and any gradient field that the fit missed. Both powers are averaged in radial bands of
wavenumber.

One-dimensional data have no curl. For them, and for points along a trajectory, the noise is judged
from the wavelengths that are too short for the fit to have absorbed.

Significance is judged by the Wilson-Hilferty approximation: the cube root of χ²/ν is normal, with
mean 1 - 2 / (9ν) and variance 2 / (9ν).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .._inputs.domain import ROUNDING
from .._runtime.sampling import evenly_spaced
from .._typing import Array, Index
from .observations import Observations

# The fewest points from which a spectrum is estimated. Chosen by judgement.
_FEWEST_POINTS = 24
# The lattice needs this many bins along two axes, or else `_FEWEST_POINTS` along one. A heuristic.
_FEWEST_SIDE = 4
# A lattice is thin if it has this many times as many bins along one axis as along any other. A
# heuristic.
_THIN_ASPECT = 8
# About the most bins that the lattice has in all. It bounds the cost of the transform.
_MOST_BINS = 2**16
# With more points than bins, the distinct coordinates are counted among this many, to save time.
_COORDINATE_SAMPLE = 4096
# The lattice overhangs the points by this share of a bin. It is an arbitrary small number, which
# keeps the points of a regular grid off the edges of the bins.
_BIN_OFFSET = 0.0137
# Standardised residuals are clipped at this multiple of their RMS, since a few huge ones would
# correlate all Fourier coefficients. A heuristic.
_CLIP = 4.0
# Successive rows form a trajectory if their mean distance is below this share of the spacing that
# evenly spread points would have. A heuristic.
_TRAJECTORY_STEP = 0.7
# A trajectory has fewer than this many rows per distinct coordinate, unlike a grid. A heuristic.
_MOST_ROWS_PER_COORDINATE = 5
# The number of edges of the radial bands, which are evenly spaced in log wavenumber. Chosen by
# judgement.
_BAND_EDGES = 24
# This many points are summed at once, which bounds the memory.
_POINTS_AT_ONCE = 2**16
# The kurtosis up to which residuals count as stationary. A heuristic: Gaussian ones have 3.
_USUAL_KURTOSIS = 4.0
# The number of low frequencies that a 1-D fit absorbs, per effective degree of freedom. A frequency
# has two degrees of freedom, which gives 0.5, and the rest is a margin.
_ABSORBED_PER_EDF = 0.6
# The threshold of significance, chosen by judgement. For a band it is in standard deviations. For
# the strongest single coefficient it is minus the log of the p-value, after Bonferroni's
# correction.
_SIGNIFICANT = 5.0


@dataclass(frozen=True, eq=False)
class Periodogram:
    """The noise power in radial bands, relative to the variances with which the fit was made."""

    wavenumbers: Array  #: The (bands,) mean wavenumbers, in radians per bin.
    power: Array  #: The (bands,) mean power, which is 1 for white noise of the assumed variance.
    dof: Array  #: The (bands,) degrees of freedom of each mean power.
    bins: Array  #: The (D,) widths of a bin, in the unit box.
    dimensions: int  #: The number of axes of the transform: D, or 1 along a trajectory.
    #: Whether the residuals hold a gradient field that is significantly stronger than the noise.
    structured: bool = False
    missed: float = 0.0  #: An estimate of the χ² that this gradient field holds.
    #: The share of `dof` that counts as evidence of a spectrum. Residuals that gather in a small
    #: part of the domain, as at a front that the fit missed, correlate the Fourier coefficients.
    stationarity: float = 1.0
    #: The mean power over the variance of single residuals, or 1 if it is not significantly more.
    #: It shows noise that is shared within a bin, which raises the power at all wavenumbers alike.
    inflation_in_bins: float = 1.0
    #: Whether the lattice is a thin strip. Few waves fit across it, so a gradient field that the
    #: fit missed leaks into the transverse power, and passes for autocorrelated noise.
    thin: bool = False

    def low_frequency_ratio(self) -> float:
        """Return a lower confidence bound on the ratio of low-frequency power to mean power.

        The bound is the largest over all cut-off frequencies. Above 1, it shows that the noise is
        autocorrelated.
        """
        total = np.cumsum(self.dof)
        ratios = np.cumsum(self.dof * self.power) / total / np.average(self.power, weights=self.dof)
        variance = 2 / (9 * total)
        upper_quantile = (1 - variance + _SIGNIFICANT * np.sqrt(variance)) ** 3
        return float(np.max(ratios / upper_quantile))

    @property
    def white(self) -> bool:
        """Whether the residuals look like independent noise."""
        return not self.structured and self.low_frequency_ratio() < 1


def residual_periodogram(
    obs: Observations, fitted: Array, scales: Array, edf: float
) -> Periodogram | None:
    """Return the periodogram of the residual slopes, or None if the data cannot give one.

    `fitted` holds the (channels, n) fitted observations, `scales` the inverse dispersion of each
    group, and `edf` the fit's effective degrees of freedom. There is no periodogram for few points,
    for correlated points, or for slopes along other directions than the axes.
    """
    D, measured = len(obs.U), obs.noisy(obs.kinds[0])
    rows = np.flatnonzero(measured) if not measured.all() else None
    n = len(measured) if rows is None else len(rows)
    if n < _FEWEST_POINTS or obs.dense or not (obs.probes.directions is None or D == 1):
        return None
    U = obs.U if rows is None else obs.U[:, rows]

    def standardised(part: slice) -> tuple[Array, Array]:
        """Return the (D, k) standardised residuals and inverse errors of some measured points."""
        own = part if rows is None else rows[part]
        inverse_errors = np.sqrt(obs.precisions(own, scales)[:D])
        return (fitted[:D, own] - obs.targets[:D, own]) * inverse_errors, inverse_errors

    # The sizes of the residuals are known well enough from a sample.
    sample, inverse_errors = standardised(evenly_spaced(n, _POINTS_AT_ONCE))
    per_point = np.count_nonzero(inverse_errors) / inverse_errors.shape[1]
    limit = _CLIP * np.sqrt(np.vdot(sample, sample) / np.count_nonzero(inverse_errors))
    if D == 1 or _is_trajectory(U):
        return _along_line(U, standardised(slice(None))[0].clip(-limit, limit), n * per_point, edf)
    sides = _bin_counts(U)
    if np.sort(sides)[-2] < _FEWEST_SIDE and sides.max() < _FEWEST_POINTS:
        return None
    lowest = U.min(axis=1)
    extent = np.maximum(U.max(axis=1) - lowest, ROUNDING)
    images, squares = np.zeros((D, sides.prod())), np.zeros(sides.prod())
    for part in (slice(i, i + _POINTS_AT_ONCE) for i in range(0, n, _POINTS_AT_ONCE)):
        residuals = (sample if n < _POINTS_AT_ONCE else standardised(part)[0]).clip(-limit, limit)
        place = _bin_numbers(U[:, part], lowest, extent, sides)
        images += [np.bincount(place, row, sides.prod()) for row in residuals]
        squares += np.bincount(place, np.einsum("dk,dk->k", residuals, residuals), sides.prod())
    fourier = fft.fftn(images.reshape(D, *sides), axes=range(1, D + 1)).reshape(D, -1)
    fourier /= np.sqrt(n * per_point / D)
    k = np.reshape(np.meshgrid(*map(fft.fftfreq, sides), indexing="ij"), (D, -1))
    widths = extent / sides
    # Standardising scales each component, so a gradient's coefficient is parallel to k with its
    # components scaled in the same way.
    direction = k * (inverse_errors.mean(axis=1) / widths)[:, None]
    longitudinal, transverse = _split_power(fourier, direction)
    transverse *= _edge_correction(np.linalg.norm(k * sides[:, None], axis=0), obs, edf)
    radius = 2 * np.pi * np.linalg.norm(k, axis=0)
    # The first coefficient is the mean, which has no direction.
    result = _average_in_bands(radius[1:], transverse[1:], longitudinal[1:], widths, D)
    stationarity = _stationarity(sample, inverse_errors)
    inflation = _inflation_in_bins(images, squares)
    thin = bool(sides.max() > _THIN_ASPECT * np.sort(sides)[-2])
    return result and replace(
        result, stationarity=stationarity, inflation_in_bins=inflation, thin=thin
    )


def _inflation_in_bins(sums: Array, squares: Array) -> float:
    """Return the mean power over the variance, or 1 unless it is significantly more.

    `sums` are the (D, bins) sums of the residuals, whose squares add up to the total power.
    `squares` holds each bin's sum of squared residuals. For independent noise, a bin's squared sums
    are about that times χ²/D.
    """
    power, variance = np.vdot(sums, sums), squares.sum()
    std = np.sqrt(2 * (squares @ squares) / len(sums))
    return float(power / variance) if power > variance + _SIGNIFICANT * std else 1.0


def _split_power(fourier: Array, direction: Array) -> tuple[Array, Array]:
    """Return the power of (D, N) Fourier coefficients along and across (D, N) directions.

    The transverse power is the mean over its D - 1 components. `direction` is normalised in place.
    """
    direction /= np.maximum(np.linalg.norm(direction, axis=0), 1e-300)
    longitudinal = np.abs(np.sum(direction * fourier, axis=0)) ** 2
    transverse = (np.sum(np.abs(fourier) ** 2, axis=0) - longitudinal) / (len(fourier) - 1)
    return longitudinal, transverse


def _edge_correction(cycles: Array, obs: Observations, edf: float) -> Array:
    """Return factors that make up for the transverse power that the fit has absorbed.

    `cycles` is the number of periods of each Fourier mode across the box. Near an edge that is not
    periodic, a fit can absorb the lowest transverse modes too, since the gradient of a harmonic
    function has neither curl nor divergence. The power that is added amounts to about as many
    degrees of freedom as the fit has such functions. On more axes they are a smaller share of all.
    """
    D, open_share = len(obs.U), np.mean(~np.asarray(obs.periodic))
    resolved = cycles**D < edf
    return 1 + open_share * resolved / np.maximum(cycles, 1.0) / (D - 1) ** 2


def _stationarity(residuals: Array, inverse_errors: Array) -> float:
    """Return 1 for standardised residuals of ordinary kurtosis, and less if a few dominate.

    `inverse_errors` is zero where nothing was measured, and serves only to count the residuals.
    """
    squares = residuals.ravel() ** 2
    kurtosis = (
        np.count_nonzero(inverse_errors) * (squares @ squares) / (squares.sum() ** 2 + 1e-300)
    )
    return float(_USUAL_KURTOSIS / max(kurtosis, _USUAL_KURTOSIS))


def _is_trajectory(U: Array) -> bool:
    """Return whether successive (D, n) points follow a curve in small steps, and form no grid."""
    D, n = U.shape
    extent = np.ptp(U[:, evenly_spaced(n, _MOST_BINS)], axis=1, keepdims=True)
    first = U[:, :_MOST_BINS] / np.maximum(extent, ROUNDING)
    mean_step = np.linalg.norm(np.diff(first), axis=0).mean()
    varied = (len(np.unique(u)) > len(u) / _MOST_ROWS_PER_COORDINATE for u in first if np.ptp(u))
    return bool(mean_step < _TRAJECTORY_STEP * n ** (-1 / D) and all(varied))


def _along_line(U: Array, residuals: Array, count: float, edf: float) -> Periodogram | None:
    """Return the periodogram of (D, n) standardised residuals, taken as a sequence.

    They are in the order of the coordinate if D is 1, and otherwise in that of the rows. `count`
    is the number of them that were measured.
    """
    D, n = U.shape
    order = np.argsort(U[0], kind="stable") if D == 1 else np.arange(n)
    side = min(n, _MOST_BINS)
    sums = [np.bincount(np.arange(n) * side // n, row[order]) for row in residuals]
    power = np.sum(np.abs(fft.fft(sums)) ** 2, axis=0) / count
    k = np.abs(fft.fftfreq(side))
    usable = k * side > _ABSORBED_PER_EDF * edf / np.sqrt(D)
    widths = np.abs(np.diff(U[:, order])).sum(axis=1) / side
    return _average_in_bands(2 * np.pi * k[usable], power[usable], power[usable], widths, 1)


def _bin_counts(U: Array) -> Index:
    """Return the (D,) numbers of bins along the axes, such that a bin has about one point."""
    D, n = U.shape
    sample = U
    if n > _MOST_BINS:
        sample = U[:, np.random.default_rng(0).integers(n, size=_COORDINATE_SAMPLE)]
    n_distinct = np.array([len(np.unique(u)) for u in sample])
    sides = np.ones(D, dtype=int)
    # No axis gets more bins than it has distinct coordinates. The later axes share what is left.
    for done, d in enumerate(np.argsort(n_distinct)):
        bins_left = min(n, _MOST_BINS) / sides.prod()
        sides[d] = min(n_distinct[d], round(bins_left ** (1 / (D - done))))
    return sides


def _bin_numbers(U: Array, lowest: Array, extent: Array, sides: Index) -> Index:
    """Return the (n,) flat index of the bin that holds each of (D, n) points."""
    place = np.zeros(U.shape[1], dtype=np.intp)
    bins_per_unit = (sides - 2 * _BIN_OFFSET) / extent
    for u, start, per_unit, side in zip(U, lowest, bins_per_unit, sides, strict=True):
        place = place * side + ((u - start) * per_unit + _BIN_OFFSET).astype(np.intp)
    return place


def _average_in_bands(
    radius: Array, noise: Array, longitudinal: Array, widths: Array, dimensions: int
) -> Periodogram | None:
    """Average the power in radial bands, and test it for structure that the fit missed.

    `radius`, `noise` and `longitudinal` hold the wavenumber and the two powers of each Fourier
    coefficient. Each coefficient comes with its complex conjugate, so each counts as one degree of
    freedom per component. Returns None if there are too few, or if there is no noise.
    """
    if len(radius) < _FEWEST_POINTS / 2 or not noise.any():
        return None
    edges = np.geomspace(radius.min(), radius.max(), _BAND_EDGES)[1:-1] * (1 + ROUNDING)
    band = np.searchsorted(edges, radius)
    counts = np.bincount(band)
    used = counts > 0
    k, power, signal = (
        np.bincount(band, x)[used] / counts[used] for x in (radius, noise, longitudinal)
    )
    counts = counts[used]
    # Noise alone would give the mean noise power, or the band's own transverse power if that is
    # more.
    expected = np.maximum(noise.mean(), power * (dimensions > 1))
    # Missed structure shows as one strong coefficient. Under noise, the largest of N exponential
    # variables is about log N.
    peak = np.max(longitudinal / expected[np.cumsum(used)[band] - 1]) - np.log(len(longitudinal))
    # Or it shows as a strong band. The cube root of a ratio of two mean powers has about twice the
    # variance of one, 4 / (9ν) = 1 / (2.25ν).
    band_z = np.max((np.cbrt(signal / expected) - 1) * np.sqrt(2.25 * counts))
    structured = bool(max(peak, band_z) > _SIGNIFICANT)
    if dimensions == 1:
        # A narrow feature spreads its power over many bands, so that none stands out. But it is
        # smooth from point to point, and so leaves the shortest wavelengths too little. The
        # cube root of their mean power has the variance 2 / (9ν) = 1 / (4.5ν).
        short = noise[radius > np.median(radius)]
        deficit_z = (1 - np.cbrt(short.mean() / noise.mean())) * np.sqrt(4.5 * len(short))
        structured |= bool(deficit_z > _SIGNIFICANT)
    # A band's χ² counts as missed only as far as it is over two standard deviations above its mean.
    excess_chi2 = np.maximum(counts * (signal / expected - 1) - 2 * np.sqrt(2 * counts), 0.0)
    missed = structured * max(float(excess_chi2.sum()), 2 * float(peak))
    dof = counts * float(len(widths) - (dimensions > 1))
    return Periodogram(k, power, dof, widths, dimensions, structured, missed)
