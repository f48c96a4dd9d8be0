"""Find a kink: a position along an axis at which the slope jumps.

This is a change-point search on the slopes as a function of one coordinate.

1. The slopes are averaged in bins of consecutive coordinates. Several bin sizes are tried.
2. A window of eight bins is laid around each of the most abrupt changes in the bin means.
3. In each window two models with four parameters are fitted by weighted least squares: one cubic,
   and two straight lines with a step between them. The *gain* is the cubic's χ² less the step's.
4. The step of largest gain is located between two single coordinates, at the posterior mode.

A kink is *proven* if the evidence is so strong that no fit is needed to confirm it. Coordinates are
scaled to run from 0 to 1. The thresholds are heuristics unless their comments say otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from .._inputs.domain import ROUNDING
from .._runtime.sampling import evenly_spaced
from .._spline.kind import AxisKind
from .._typing import Array, Index
from .kinks import Kink

# With more points than this, a profile may merge nearby coordinates, to save the cost of sorting.
_MANY_COORDINATES = 2**14
# The number of equal intervals of the axis into which the coordinates are then merged.
_MERGED_COORDINATES = 2**12
# A window has this many bins on each side of the step.
_BINS_PER_SIDE = 4
# The number of coordinates in a bin grows by this factor from one pass to the next.
_BIN_GROWTH = 3
# Bins of one size overlap. At most this many of them begin within the length of one bin.
_OVERLAPS = 9
# For each bin size, at most this many windows are tested. The value is a cost trade-off.
_WINDOWS_PER_SIZE = 4
# The cubic's χ² must exceed the step's by this much. The value is tuned on simulated data.
_MIN_GAIN = 12.0
# The cubic's χ² must also be this many times the step's. The value is tuned on simulated data.
_MIN_CHI2_RATIO = 2.5
# The step model fits adequately if its χ², which has four degrees of freedom, is below this.
_ADEQUATE_CHI2 = 16.0
# A step that does not fit adequately, or that is to count as proven, needs this ratio of the
# cubic's χ² to its own.
_STRONG_CHI2_RATIO = 20.0
# A step needs a gain in χ² above this to count as proven.
_PROVEN_GAIN = 40.0
# The median χ² of a straight line through `_BINS_PER_SIDE` bins of pure noise. It is derived: with
# two degrees of freedom the median is 2 log 2.
_MEDIAN_NOISE_CHI2 = 1.4
# The dispersion is estimated from at most this many runs of bins. The value is a cost trade-off.
_MOST_RUNS = 60
# An estimated dispersion below 1 is multiplied by this, up to a result of 1. The median of a few
# runs is noisy, and too low an estimate would produce false kinks.
_LOW_DISPERSION_MARGIN = 4.0
# A window is rejected if the two bins nearest to the step on one side lie more than this share of
# its width apart, since only one bin then shows that side's slope at the step.
_MAX_GAP_SHARE = 0.65
# A step below this share of the RMS slope may be the spline's own approximation error. An error of
# this size is therefore added to each mean slope. Its square also keeps a dispersion above zero.
_MIN_STEP_SHARE = 1e-3
# A step is sharp if the unbinned slopes scatter about it by less than this share of its height.
_MAX_SCATTER_SHARE = 0.25
# A kink within this many of its standard errors of the boundary of a periodic axis is put on it.
# The boundary is a node, and a very thin cell between the two would cost the fit its precision.
_BOUNDARY_MARGIN = 1.0
# When a step is located, each residual is capped at this many step heights, or at this many
# standard deviations if that is more.
_MAX_RESIDUAL = 3.0
# The third difference of the four central bins. It vanishes for a smooth trend, up to a parabola
# through evenly spaced bins, and so measures how abrupt a change is.
_CONTRAST = np.array([1.0, -3.0, 3.0, -1.0])


@dataclass(frozen=True, eq=False)
class SlopeProfile:
    """The weighted mean slope along an axis, at each of its m distinct coordinates."""

    coordinates: Array  #: (m,), in increasing order.
    slopes: Array  #: (m,)
    weights: Array  #: (m,): the inverse variances of `slopes`.

    @classmethod
    def of(
        cls, u: Array, slopes: Array, weights: Array, signal: float, merge: bool = False
    ) -> "SlopeProfile":
        """Average (n,) slopes, with inverse variances `weights`, over equal coordinates `u`.

        `signal` is about the mean square of the slopes. If `merge` is true and the points are very
        many, coordinates in the same narrow interval count as equal, which saves sorting them.
        """
        if merge and len(u) > _MANY_COORDINATES:
            labels = (u.clip(0.0, 1.0) * _MERGED_COORDINATES).astype(np.intp)
            coordinates = np.bincount(labels, u) / np.maximum(np.bincount(labels), 1)
        else:
            coordinates, labels = np.unique(np.round(u / ROUNDING), return_inverse=True)
            coordinates *= ROUNDING
        totals, sums = np.bincount(labels, weights), np.bincount(labels, weights * slopes)
        used = totals > 0
        variances = 1 / totals[used] + _MIN_STEP_SHARE**2 * signal
        return cls(coordinates[used], sums[used] / totals[used], 1 / variances)

    def over_two_periods(self) -> "SlopeProfile":
        """Repeat the profile of a periodic axis, so that a window can span the boundary."""
        coordinates = np.r_[self.coordinates, self.coordinates + 1]
        return SlopeProfile(coordinates, np.tile(self.slopes, 2), np.tile(self.weights, 2))

    @cached_property
    def _cumulative_sums(self) -> Array:
        """The (3, m + 1) cumulative sums of the weights, weighted coordinates and slopes."""
        columns = [self.weights, self.weights * self.coordinates, self.weights * self.slopes]
        running = np.zeros((3, len(self.coordinates) + 1), dtype=np.longdouble)
        np.cumsum(columns, axis=1, dtype=np.longdouble, out=running[:, 1:])
        return running

    def binned(self, size: int, stride: int) -> "SlopeProfile":
        """Return the means over bins of `size` coordinates, which begin `stride` apart."""
        if size == 1:
            return self
        sums = self._cumulative_sums[:, size::stride] - self._cumulative_sums[:, :-size:stride]
        weights, coordinates, slopes = sums.astype(float)
        weights = np.maximum(weights, 1e-300)
        return SlopeProfile(coordinates / weights, slopes / weights, weights)


@dataclass(frozen=True, eq=False)
class _Step:
    """The best step for one size of bin."""

    gain: float  #: The cubic's χ² less the step's.
    proven: bool  #: Whether the gain and the ratio of the two χ² are enough for a proven kink.
    first_after: int  #: The index of the first bin beyond the step.
    sides: Array  #: (2, 2): the intercept and the slope of the straight line on each side.


def find_kink(
    d: int,
    profile: SlopeProfile,
    kind: AxisKind,
    min_dispersion: float = 1.0,
    min_proven_size: float = 1.0,
    full_profile: Callable[[], SlopeProfile] | None = None,
) -> Kink | None:
    """Return the kink of largest gain along axis d, or None if no step is significant.

    Parameters
    ----------
    d : int
        The axis, which is recorded in the result.
    profile : SlopeProfile
        The slopes that are searched.
    kind : AxisKind
        Says whether the axis is periodic, and which kinks are known and so to be skipped.
    min_dispersion : float
        The true variances are at least this many times those that the profile's weights give.
    min_proven_size : float
        A step found in bins of fewer coordinates is not proven, since such bins hold too few
        points to average over the other axes.
    full_profile : callable, optional
        Returns the profile in which a step is located, by default `profile`. It should have no
        merged coordinates, and give outliers their full weight, since a good point beside a kink
        may have been taken for an outlier.
    """
    get_full_profile = cache(full_profile or partial(replace, profile))
    count, known = len(profile.coordinates), np.array(kind.kinks)
    if kind.periodic:
        profile, known = profile.over_two_periods(), np.r_[known, known + 1]
    best, size = None, 1
    while count >= 2 * _BINS_PER_SIDE * size:
        stride = max(size // _OVERLAPS, 1)
        step = _best_step(profile.binned(size, stride), size // stride, known, min_dispersion)
        if step is not None and step.gain > (best.gain if best else 0.0):
            centre = stride * step.first_after
            ends = profile.coordinates[centre - 2 * size : centre + 2 * size][[0, -1]]
            full = get_full_profile().over_two_periods() if kind.periodic else get_full_profile()
            position, spread, sharp = _locate(full, ends, step.sides)
            position = float(position % 1.0)
            if kind.periodic and min(position, 1 - position) < _BOUNDARY_MARGIN * spread:
                position = 0.0
            else:
                position = float(np.clip(position, ROUNDING, 1 - ROUNDING))
            proven = step.proven and sharp and size >= min_proven_size
            best = Kink(d, position, spread, step.gain, proven)
        size *= _BIN_GROWTH
    return best


def _best_step(
    bins: SlopeProfile, spacing: int, known: Array, min_dispersion: float
) -> _Step | None:
    """Return the significant step of largest gain among the most abrupt windows, or None.

    The bins overlap, and those whose indices differ by `spacing` adjoin. `known` holds the
    positions of the kinks that are to be skipped.
    """
    windows = _abrupt_windows(bins, spacing, known)
    if not len(windows):
        return None
    x, slopes = bins.coordinates[windows], bins.slopes[windows]
    root_weights = np.sqrt(bins.weights[windows])
    middle = x[:, _BINS_PER_SIDE - 1 : _BINS_PER_SIDE + 1].mean(axis=1)
    width = np.ptp(x, axis=1)
    t = (x - middle[:, None]) / width[:, None]
    after = np.arange(2 * _BINS_PER_SIDE) >= _BINS_PER_SIDE
    # The design matrices of the two models have the shape (windows, bins, 4).
    cubic = t[..., None] ** np.arange(4)
    step = np.concatenate([cubic[..., :2] * side[:, None] for side in (~after, after)], axis=2)

    cubic_chi2, step_chi2 = _chi2(np.array([cubic, step]), root_weights, slopes)
    # The dispersion is not estimated if no window could pass even at its lowest value.
    low_ratio = cubic_chi2 <= _MIN_CHI2_RATIO * step_chi2
    low_gain = cubic_chi2 <= step_chi2 + _MIN_GAIN * min_dispersion
    if np.all(low_ratio | low_gain):
        return None
    dispersion = _local_dispersion(bins, spacing, windows[0, _BINS_PER_SIDE], min_dispersion)
    cubic_chi2, step_chi2 = cubic_chi2 / dispersion, step_chi2 / dispersion
    min_ratio = np.where(step_chi2 < _ADEQUATE_CHI2, _MIN_CHI2_RATIO, _STRONG_CHI2_RATIO)
    significant = (cubic_chi2 > min_ratio * step_chi2) & (cubic_chi2 > step_chi2 + _MIN_GAIN)
    gains = np.where(significant, cubic_chi2 - step_chi2, 0)
    gaps_beside = np.diff(x)[:, [_BINS_PER_SIDE - 2, _BINS_PER_SIDE]]
    gains[gaps_beside.max(axis=1) > _MAX_GAP_SHARE * width] = 0.0
    # One outlier must not pass for a step. So with either of the two central bins left out, the
    # step must still fit better than a parabola, by half the usual gain.
    for left_out in (_BINS_PER_SIDE - 1, _BINS_PER_SIDE) if gains.any() else ():
        rest = root_weights * (np.arange(2 * _BINS_PER_SIDE) != left_out)
        of_parabola, of_step = _chi2(cubic[..., :3], rest, slopes), _chi2(step, rest, slopes)
        gains[of_parabola < of_step + dispersion * _MIN_GAIN / 2] = 0.0

    for w in np.argsort(-gains)[: np.count_nonzero(gains)]:
        design, target = root_weights[w, :, None] * step[w], root_weights[w] * slopes[w]
        intercepts, tilts = np.linalg.lstsq(design, target, rcond=None)[0].reshape(2, 2).T
        # If the two lines cross within the four central bins, the slope may be continuous, with a
        # jump only in the curvature.
        reach = np.abs(t[w, _BINS_PER_SIDE - 2 : _BINS_PER_SIDE + 2]).max()
        if abs(np.diff(intercepts)) > abs(np.diff(tilts)) * reach:
            sides = np.c_[intercepts - tilts * middle[w] / width[w], tilts / width[w]]
            proven = gains[w] > _PROVEN_GAIN and cubic_chi2[w] > _STRONG_CHI2_RATIO * step_chi2[w]
            return _Step(float(gains[w]), bool(proven), int(windows[w, _BINS_PER_SIDE]), sides)
    return None


def _abrupt_windows(bins: SlopeProfile, spacing: int, known: Array) -> Index:
    """Return the indices of the bins around the most abrupt changes, with a row for each window.

    A window that contains one of the `known` kinks is skipped.
    """
    offsets = spacing * np.arange(2 * _BINS_PER_SIDE)
    count = len(bins.coordinates) - offsets[-1]
    central_offsets = offsets[_BINS_PER_SIDE - 2 : _BINS_PER_SIDE + 2]
    central = [slice(offset, offset + count) for offset in central_offsets]
    jumps = _CONTRAST @ [bins.slopes[own] for own in central]
    abruptness = jumps**2 / (_CONTRAST**2 @ [1 / bins.weights[own] for own in central])
    for kink in known:
        abruptness[(bins.coordinates[:count] < kink) & (kink < bins.coordinates[-count:])] = 0.0
    starts: list[int] = []
    while len(starts) < _WINDOWS_PER_SIZE and abruptness.max() > 0:
        start = int(np.argmax(abruptness))
        starts.append(start)
        abruptness[max(start - spacing + 1, 0) : start + spacing] = 0.0
    return np.array(starts, dtype=np.intp)[:, None] + offsets


def _local_dispersion(
    bins: SlopeProfile, spacing: int, first_after: int, min_dispersion: float
) -> float:
    """Estimate the factor on the bins' variances, from straight lines through short runs of bins.

    The estimate is the median χ² of the runs over that of pure noise. It includes the lack of fit
    that a curved slope causes at this bin size. Runs across the most abrupt change, which lies
    just before the bin `first_after`, are left out, since among few bins they would set the median.
    """
    starts = np.arange(0, len(bins.coordinates) - (_BINS_PER_SIDE - 1) * spacing, spacing)
    ends = starts + (_BINS_PER_SIDE - 1) * spacing
    starts = starts[(ends <= first_after - spacing) | (starts >= first_after)]
    starts = starts[evenly_spaced(len(starts), _MOST_RUNS)]
    runs = starts[:, None] + spacing * np.arange(_BINS_PER_SIDE)
    x = bins.coordinates[runs] - bins.coordinates[runs[:, :1]]
    chi2 = _chi2(x[..., None] ** np.arange(2), np.sqrt(bins.weights[runs]), bins.slopes[runs])
    estimate = float(np.median(chi2)) / _MEDIAN_NOISE_CHI2
    with_margin = min(_LOW_DISPERSION_MARGIN * estimate, 1.0)
    return max(estimate, with_margin, min_dispersion, _MIN_STEP_SHARE**2)


def _chi2(design: Array, root_weights: Array, values: Array) -> Array:
    """Return the (..., windows) χ² of a weighted least-squares fit in each window.

    `design` is (..., windows, bins, parameters), and its columns must span the constant. The
    other two arrays are (windows, bins).
    """
    basis = np.linalg.qr(root_weights[..., None] * design)[0]
    target = root_weights * (values - values.mean(axis=1, keepdims=True))
    return np.sum(target**2, 1) - np.sum(np.einsum("...wka,wk->...wa", basis, target) ** 2, -1)


def _locate(profile: SlopeProfile, ends: Array, sides: Array) -> tuple[float, float, bool]:
    """Return the position of a step, its standard deviation, and whether the step is sharp.

    The step lies between the two coordinates `ends`, and `sides` is as in `_Step`. Each gap
    between adjacent coordinates has a posterior probability of holding the step, which is its
    width times the likelihood. The position is the middle of the most probable gap. The step is
    sharp if it shows in the unbinned slopes, and not only in the means of bins.
    """
    padded_ends = ends + np.array([-ROUNDING, ROUNDING]) / 2
    near = slice(*np.searchsorted(profile.coordinates, padded_ends))
    u, slopes, weights = profile.coordinates[near], profile.slopes[near], profile.weights[near]
    predicted = sides[:, :1] + sides[:, 1:] * u
    # A slope that is far from both lines is an outlier. The cap makes it favour neither side.
    cap = _MAX_RESIDUAL**2 * np.maximum(np.diff(predicted, axis=0) ** 2, 1 / weights)
    before, after = weights * np.minimum((slopes - predicted) ** 2, cap)
    # This is χ² for a step in each gap, less the constant `after.sum()`.
    chi2 = np.cumsum(before - after)[:-1]
    gaps, middles = np.diff(u), (u[:-1] + u[1:]) / 2
    probabilities = gaps * np.exp((chi2.min() - chi2) / 2)
    position = middles[np.argmax(probabilities)]
    # A position that is uniform within a gap has the variance gap² / 12.
    variance = np.average((middles - position) ** 2 + gaps**2 / 12, weights=probabilities)
    best_chi2 = after.sum() + chi2.min()
    jump = np.diff(sides @ [1.0, position])[0]
    sharp = best_chi2 < (_MAX_SCATTER_SHARE * jump) ** 2 * weights.sum()
    return float(position), float(np.sqrt(variance)), bool(sharp)
