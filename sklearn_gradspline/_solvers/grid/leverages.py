"""Approximate the variances that leave-one-out residuals need, for slopes on a grid.

The grid solver has no hat matrix. So the leverage of a slope, and the error that a fitted slope has
beyond noise, are both approximated from the pixels around it. The noise model uses them to tell
outliers from slopes that the stencil cannot follow.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.precision import typical
from ..._runtime.robust import robust_std
from ..._runtime.sampling import evenly_spaced
from ..._typing import Array, Index, Mask
from .image import Image

# Second differences of the slopes are examined up to this many pixels from a point, either way. A
# heuristic.
_REACH = 3
# The error of a fitted slope is about this share of the second differences nearby. A heuristic.
_STENCIL_ERROR = 0.1
# At the outermost pixels it is larger, since the spline is continued beyond them without curvature.
# There it is about this share of the first differences nearby. It is tuned on simulated maps.
_RIM_ERROR = 0.25
# Where the slopes bend within one pixel, the error of a fitted slope is about this share of the
# bend. It is tuned on simulated bumps without noise.
_BEND_ERROR = 0.25
# An outlier's second difference is about this many times its residual. It is derived: 2 / (1 - h),
# for a leverage h of a third.
_CURVATURE_PER_RESIDUAL = 3.0
# The largest of several squared second differences of pure noise, in units of its variance. Each
# has the mean 6, and the allowance for taking the largest is a heuristic.
_NOISE_IN_SECOND_DIFFERENCES = 40.0
# Only residuals beyond this many standard deviations are examined for oscillation of the spline. It
# is the conventional three-sigma limit.
_LARGE_RESIDUAL = 3.0
# A second difference of the slopes is ordinary up to this many times the standard deviation that
# the map's roughness gives it. A convention.
_ORDINARY_BEND = 5.0
# That standard deviation is estimated from so many lines of the map. A cost trade-off.
_SAMPLE_LINES = 8
# The median of nine slopes has about this share of the variance of one.
_MEDIAN_VARIANCE = 0.2


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Some pixels of a slope map, seen among their neighbours. Results have the shape (D, m)."""

    image: Image
    places: Index  #: (m,): the flat indices of the pixels.
    variances: Array  #: (D, m): the variances of their slopes, and 0 where none was measured.

    def _around(self, d: int, reach: int) -> tuple[Index, Mask]:
        """Return the flat indices of the pixels within `reach` along axis d, and which hold data.

        Both have the shape (2 reach + 1, m).
        """
        count, stride = self.image.shape[d], int(np.prod(self.image.shape[d + 1 :]))
        centre = self.places // stride % count
        moved = centre + np.arange(-reach, reach + 1)[:, None]
        beyond = (moved < 0) | (moved >= count)
        inside = self.image.sites[d].periodic | ~beyond
        moved[beyond] %= count
        line = self.places + (moved - centre) * stride
        if self.image.measured is None:
            return line, inside
        return line, inside & self.image.has_data.take(line)

    def _subset(self, which: Index) -> "Neighbourhoods":
        """Return some of these pixels."""
        return Neighbourhoods(self.image, self.places[which], self.variances[:, which])

    def on_rim(self) -> Mask:
        """Return the (m,) mask of the pixels that lack a neighbour along some axis."""
        surrounded = [self._around(d, 1)[1] for d in range(len(self.image.shape))]
        return ~np.all(surrounded, axis=(0, 1))

    def _neighbour_variances(self) -> Array:
        """Return the mean variance of the two neighbours along each slope's own axis."""
        result = self.variances.copy()
        for d, variances in enumerate(self.image.variances):
            if np.ndim(variances):
                before, at, after = variances.take(self._around(d, 1)[0])
                result[d] *= (before + after) / (2 * at)
        return result

    def _typical_variances(self) -> Array:
        """Return the (D, 1) typical variance of a slope in the whole map.

        These pixels are no fair sample of it, since precise ones are often picked for their large
        standardised residuals.
        """
        result = np.array([[typical(variances)] for variances in self.variances])
        for d, variances in enumerate(self.image.variances):
            measured = self.places[self.variances[d] > 0]
            if np.ndim(variances) and len(measured):
                result[d] *= typical(variances) / typical(variances.take(measured))
        return result

    def fitted_variances(self, mean_leverage: float) -> Array:
        """Approximate the variances of the fitted slopes, as leverage times variance.

        The leverage is the mean one, EDF / n, and less where a pixel's variance exceeds its
        neighbours'.
        """
        ratio = np.maximum(self.variances / (self._neighbour_variances() + 1e-300), 1.0)
        return self.variances * mean_leverage / (mean_leverage + (1 - mean_leverage) * ratio)

    def approximation_variances(self, residuals: Array) -> Array:
        """Return the variances of the errors that the fitted slopes have beyond their own noise.

        They are the stencil's truncation error, the spline's error at the rim of the data, the
        noise of noisier neighbours, and the spline's error near a jump or a sharp bend.
        """
        curvatures = self._second_differences(_REACH)
        # Second differences that contain the pixel's own slope are left out. Otherwise an outlier
        # would raise its own variance, and go unnoticed.
        away = np.abs(np.arange(-_REACH, _REACH + 1)) >= 2
        # One outlier nearby affects at most two of the rest, so the third largest is robust.
        total = _STENCIL_ERROR**2 * _third_largest(np.concatenate(curvatures[:, away]) ** 2)

        on_rim = np.flatnonzero(self.on_rim())
        total[:, on_rim] += _RIM_ERROR**2 * self._subset(on_rim).squared_changes()

        typical_variance = self._typical_variances()
        of_neighbours = np.maximum(self._neighbour_variances(), typical_variance / 2)
        total += np.maximum(of_neighbours - self.variances, 0.0)

        # A residual that exceeds the pixel's own departure from its neighbours comes from
        # oscillation of the spline, and not from the data.
        is_large = np.any(residuals**2 > _LARGE_RESIDUAL**2 * (self.variances + total), axis=0)
        large = np.flatnonzero(is_large)
        own_curvatures = curvatures[:, ~away][..., large]
        departures = np.abs(own_curvatures).max(axis=(0, 1))
        total[:, large] += np.maximum(np.abs(residuals[:, large]) - 2 * departures, 0.0) ** 2

        # The crest of a thin wall looks like an outlier along both axes, but goes on to both sides.
        of_noise = _NOISE_IN_SECOND_DIFFERENCES * typical_variance
        total[:, large] += _STENCIL_ERROR**2 * self._unusual_bends(large, of_noise)

        bends = _bends_at(own_curvatures, residuals[:, large])
        total[:, large] += _BEND_ERROR**2 * np.maximum(bends**2 - of_noise, 0.0)
        return total

    def squared_changes(self) -> Array:
        """Return the largest squared change of slope from a pixel's neighbour to the pixel beyond.

        The largest in any component counts for all, since least squares spreads an error over them.
        """
        neighbours, beyond = [1, 3], [0, 4]
        largest = np.zeros(len(self.places))
        for d in range(len(self.image.shape)):
            line, has_data = self._around(d, 2)
            slopes = np.array([slope.take(line) for slope in self.image.slopes])
            changes = slopes[:, beyond] - slopes[:, neighbours]
            changes *= has_data[beyond] & has_data[neighbours]
            largest = np.maximum(largest, np.max(changes**2, axis=(0, 1)))
        return largest / np.array([[sites.step**2] for sites in self.image.sites])

    def _unusual_bends(self, which: Index, of_noise: Array) -> Array:
        """Return the squared bends beside some pixels, less what the map's roughness explains.

        `of_noise` is the (D, 1) square of a second difference that noise alone could give.
        """
        result = np.empty((len(self.image.shape), len(which)))
        for d, (slope, sites) in enumerate(zip(self.image.slopes, self.image.sites, strict=True)):
            some_lines = slope[evenly_spaced(len(slope), _SAMPLE_LINES)] / sites.step
            roughness = robust_std(np.diff(some_lines, 2)) ** 2 - of_noise[d]
            bends = self.image.bends_beside(d, self.places[which]) / sites.step
            result[d] = np.maximum(bends**2 - _ORDINARY_BEND**2 * roughness.clip(0.0), 0.0)
        return result

    def median_variances(self) -> Array:
        """Return the variances of the medians of the slopes nearby, as predictions of these slopes.

        A median has some of the noise, and a bias beside a gap.
        """
        result = _MEDIAN_VARIANCE * self.variances
        for d, sites in enumerate(self.image.sites):
            result[d] += (self.image.bias_of_medians(d, self.places) / sites.step) ** 2
        return result

    def one_sided_variances(self) -> Array:
        """Return the variances that central differences have at the ends of an axis.

        They are one-sided there, so they belong half a pixel inwards. Their error is about the
        typical change of the slope from one pixel to the next.
        """
        result = np.zeros(self.variances.shape)
        index = np.unravel_index(self.places, self.image.shape)
        for d, (slope, sites) in enumerate(zip(self.image.slopes, self.image.sites, strict=True)):
            if not sites.periodic:
                changes = slope.take([0, -1], d) - slope.take([1, -2], d)
                result[d, index[d] % (sites.count - 1) == 0] = np.mean(changes**2) / sites.step**2
        return result

    def curl_free_variances(self, residuals: Array) -> Array:
        """Return the squared part of each large residual that no curl confirms.

        An error e in a slope gives a curl of ±e at two neighbours, if that curl is taken by central
        differences. Where it is less, the slopes are the central differences of some surface. The
        rest of the residual then comes from the integration, as at a sharp ridge.
        """
        result = np.zeros(residuals.shape)
        for d, sites in enumerate(self.image.sites):
            large = np.flatnonzero(residuals[d] ** 2 > _LARGE_RESIDUAL**2 * self.variances[d])
            errors = self._subset(large)._curl_beside(d) / sites.step
            result[d, large] = np.fmax(np.abs(residuals[d, large]) - errors, 0.0) ** 2
        return result

    def _curl_beside(self, d: int) -> Array:
        """Return the (m,) largest central curl that holds each slope along axis d, or NaN."""
        largest = np.full(len(self.places), np.nan)
        for e in set(range(len(self.image.shape))) - {d}:
            line, has_data = self._around(e, 1)
            for side in (0, 2):
                beside = replace(self, places=line[side])
                curl = beside._central_difference(d, e) - beside._central_difference(e, d)
                largest = np.fmax(largest, np.where(has_data[side], np.abs(curl), np.nan))
        return largest

    def _central_difference(self, d: int, along: int) -> Array:
        """Return the (m,) change of slope d between the two neighbours along an axis, or NaN."""
        line, has_data = self._around(along, 1)
        before, _, after = self.image.slopes[d].take(line)
        return np.where(has_data.all(axis=0), after - before, np.nan)

    def _second_differences(self, reach: int) -> Array:
        """Return the slopes' second differences along each axis, up to `reach` pixels away.

        Their shape is (axes, 2 reach + 1, slopes, m), and they are 0 unless all three of their
        pixels hold data.
        """
        D, sites = len(self.image.shape), self.image.sites
        result = np.empty((D, 2 * reach + 1, D, len(self.places)))
        for d in range(D):
            line, has_data = self._around(d, reach + 1)
            complete = has_data[:-2] & has_data[1:-1] & has_data[2:]
            for e, slope in enumerate(self.image.slopes):
                result[d, :, e] = np.diff(slope.take(line), 2, axis=0) * complete / sites[e].step
        return result


def _bends_at(curvatures: Array, residuals: Array) -> Array:
    """Return how sharply the (D, m) slopes bend at their own pixels, as at the foot of a bump.

    `curvatures` holds the (axes, 3, D, m) second differences that contain each slope. An outlier e
    adds (e, -2 e, e) to them, so their sum shows only a bend. But so would a second outlier nearby.
    Unlike that, a bend also makes the middle one larger than the residual explains.
    """
    middle = curvatures[:, 1]
    in_sum = np.sign(middle) * curvatures.sum(axis=1)
    in_middle = np.abs(middle) - _CURVATURE_PER_RESIDUAL * np.abs(residuals)
    return np.minimum(in_sum, in_middle).max(axis=0).clip(0.0)


def _third_largest(values: Array) -> Array:
    """Return the third largest along the first dimension. Sorting is slower."""
    top: list[Array] = [np.zeros(values.shape[1:]) for _ in range(3)]
    for value in values:
        for k in (2, 1, 0):
            top[k], value = np.maximum(top[k], value), np.minimum(top[k], value)
    return top[0]
