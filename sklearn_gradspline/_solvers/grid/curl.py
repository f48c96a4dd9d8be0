"""Estimate the noise of a slope map from its discrete curl, before any fit is made.

The discrete curl is the sum of the height increments around a square of four pixels. It is zero for
any surface, so what is found there is noise or lack of fit. The estimates here use medians on a
patch of the map, which makes them cheap and robust to outliers.
"""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._inputs.lattice import Sites
from ..._runtime.robust import robust_std
from ..._typing import Array, Mask
from .image import Image
from .stencils import Stencil
from .steps import Steps, differences, make_steps, next_along

# The default size of a patch, in pixels, which is enough to tell the stencil. A cost trade-off.
_PATCH_PIXELS = 2**16
# The number of values from which a standard deviation is estimated. A cost trade-off.
_SAMPLE_SIZE = 2**14
# The centre of a patch is chosen among every so many pixels, which saves time on a large map.
_SEARCH_STRIDE = 7
# The smallest standard deviation of the noise, as a share of the RMS slope. It keeps the weights of
# noiseless data finite. Chosen by judgement.
_MIN_RELATIVE_NOISE = 1e-7
# The curl is summed over runs of this many squares along an axis. The other component's noise
# mostly cancels in such a sum, which separates the two. A heuristic.
_RUN_LENGTH = 8
# With fewer disjoint runs than this, the curl is not used to separate the components. A heuristic.
_MIN_RUNS = 50
# A component's variance is taken as at least this share of what it would be if it caused all of the
# variance of its runs. That keeps the estimate positive. A heuristic.
_MIN_SHARE_OF_RUN = 0.1
# The variance of a fourth difference of unit white noise. It is derived: 1 + 16 + 36 + 16 + 1.
_FOURTH_DIFFERENCE_VARIANCE = 70
# Components whose variances differ by less than this factor are given one variance. A heuristic.
_SAME_VARIANCE_RATIO = 2.0


def discrete_curl(steps: Steps, periodic: Mask, a: int, b: int) -> tuple[Array, Array]:
    """Return the image of the curl in the plane of axes a and b, and its variance.

    The variance is the sum of one over the weights of the four steps, so it is infinite where a
    step is missing. For uniform weights it is one number, and the curl is set to 0 beyond the end
    of an axis that is not periodic.
    """
    curl = differences(steps.increments[b], a, True)
    curl -= differences(steps.increments[a], b, True)
    with np.errstate(divide="ignore"):
        variance_a, variance_b = 1 / steps.weights[a], 1 / steps.weights[b]
    if not steps.uniform:
        return curl, variance_a + next_along(variance_a, b) + variance_b + next_along(variance_b, a)
    for d in (a, b):
        np.moveaxis(curl, d, 0)[-1] *= periodic[d]
    return curl, 2 * (variance_a + variance_b)


def patch_of(image: Image, size: int = _PATCH_PIXELS) -> Image:
    """Return a box of about `size` pixels around one that has data. No axis of it is periodic."""
    sides = np.zeros(len(image.shape), dtype=int)
    for done, d in enumerate(np.argsort(image.shape)):  # A short axis leaves more to the others.
        sides[d] = min(image.shape[d], size ** (1 / (len(sides) - done)) + 0.5)
        size //= sides[d]
    centre = np.array(image.shape) // 2
    if image.measured is not None:
        with_data = np.flatnonzero(image.has_data.ravel()[::_SEARCH_STRIDE])
        flat_centre = _SEARCH_STRIDE * with_data[len(with_data) // 3]
        centre = np.array(np.unravel_index(flat_centre, image.shape))
    starts = np.clip(centre - sides // 2, 0, image.shape - sides)
    box = tuple(map(slice, starts, starts + sides))
    slopes = [slope[box] for slope in image.slopes]
    measured = [image.measured_along(d)[box] for d in range(len(box))]
    sites = tuple(Sites(count, 0.0, 1.0, False) for count in slopes[0].shape)
    variances = [v[box] if np.ndim(v) else v for v in image.variances]
    return Image(sites, slopes, measured, variances, image.widths, image.present[box])


@cache
def _curl_noise_gains(stencil: Stencil) -> tuple[float, Array]:
    """Return the variance that unit noise in one component gives the curl, and a run of it.

    The second result has the shape (2,): for a run along that component's axis, and across it.
    """
    kernel = stencil.kernel
    run = np.convolve(kernel, np.ones(_RUN_LENGTH))
    return float(2 * kernel @ kernel), 2 * np.array([run @ run, kernel @ kernel])


def initial_variance_factors(image: Image, stencil: Stencil, units: Array | None) -> Array:
    """Return (D,) factors that bring `image.variances` to about the variances of the noise.

    If `units` is None, the factors are all equal. Otherwise the ratios between the components are
    estimated too, and `units` holds the (D,) changes of height per pixel that correspond to a
    slope of 1 in the user's units.
    """
    patch, ratios = patch_of(image, _SAMPLE_SIZE), np.ones(len(image.shape))
    if units is not None:
        too_thin = min(patch.shape) < _RUN_LENGTH  # A strip cannot separate the components.
        relative = units**2 if too_thin else _component_variances(patch, stencil, units)
        ratios = relative / [np.median(v) for v in patch.variances]
    variances: list[Array] = [ratio * v for ratio, v in zip(ratios, patch.variances, strict=True)]
    curl, variance = discrete_curl(make_steps(patch, variances, stencil), patch.periodic, 0, 1)
    common_factor = 2 * robust_std(curl / np.sqrt(variance)) ** 2 / _curl_noise_gains(stencil)[0]
    mean_square_slope = max(np.mean(slope**2) for slope in patch.slopes) or 1.0
    floor = _MIN_RELATIVE_NOISE**2 * mean_square_slope / min(np.min(v) for v in variances)
    return max(common_factor, float(floor)) * ratios


def _component_variances(patch: Image, stencil: Stencil, units: Array) -> Array:
    """Return the (D,) noise variances of the components, up to a common factor.

    They are taken as equal in the user's units, unless the data clearly contradict that.
    """
    D = len(units)
    steps = make_steps(patch, [np.asarray(1.0)] * D, stencil)
    along, across = _curl_noise_gains(stencil)[1]
    summed, n_runs = np.zeros(D), np.inf
    for a, b in combinations(range(D), 2):
        curl, variance = discrete_curl(steps, patch.periodic, a, b)
        curl[np.isinf(variance)] = np.nan
        runs = [sliding_window_view(curl, _RUN_LENGTH, d).sum(axis=-1) for d in (a, b)]
        n_runs = min(n_runs, *(np.count_nonzero(np.isfinite(run)) / _RUN_LENGTH for run in runs))
        of_runs = np.array([robust_std(run) ** 2 for run in runs])
        solved = np.linalg.solve([[along, across], [across, along]], of_runs)
        summed[[a, b]] += np.maximum(solved, _MIN_SHARE_OF_RUN * of_runs / along)

    # A component's fourth differences hold its noise plus some signal, so they bound the noise from
    # above. That bound is sharper than the curl for a component with little noise.
    fourth = [robust_std(np.diff(slope, 4, d)) ** 2 for d, slope in enumerate(patch.slopes)]
    bounds = np.array(fourth) / _FOURTH_DIFFERENCE_VARIANCE
    # Each component lies in D - 1 planes.
    variances = np.minimum(summed / (D - 1), 2 * bounds) if n_runs >= _MIN_RUNS else bounds
    in_user_units = variances / units**2
    if not variances.all() or in_user_units.max() < _SAME_VARIANCE_RATIO * in_user_units.min():
        return units**2
    return variances
