"""What the curl of a slope image shows before any fit: the rule that suits it, and its noise.

The sum of the steps around four pixels is zero for any surface, so it is noise or misfit.
"""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats

from ..._observations.lattice import Sites
from ..._typing import Array, Mask
from .image import Image
from .steps import DERIVATIVES, DIFFERENCES, Steps, ahead, differences, make_steps

_PATCH = 2**16  # pixels that are enough to tell the levels and the rule
_QUARTILE = stats.norm.ppf(0.75)
_NOISELESS = 1e-7  # of the RMS slope: noise is taken to be at least this
_CLEARLY_LESS = 0.93  # of the curl's variance, for slopes to count as central differences
_LONG_WAVES = 1.5  # pixels over which the curl is blurred for that
_RUN = 8  # loops, summed along one axis to bring out the noise of that component
_FEWEST_RUNS = 50
_SAME_LEVEL = 2.0  # in the variance: components that are closer share one level


def loops(steps: Steps, periodic: Mask, a: int, b: int) -> tuple[Array, Array]:
    """Return the curl in one plane, and its variance by the weights, infinite if it is unknown."""
    curl = differences(steps.rises[b], a, True)
    curl -= differences(steps.rises[a], b, True)
    with np.errstate(divide="ignore"):
        one, other = 1 / steps.weights[a], 1 / steps.weights[b]
    if not steps.even:
        return curl, one + ahead(one, b) + other + ahead(other, a)
    for d in (a, b):
        np.moveaxis(curl, d, 0)[-1] *= periodic[d]
    return curl, 2 * (one + other)


def robust_spread(values: Array) -> float:
    """Return the standard deviation by the median, of the entries that are finite and not 0."""
    sample = values.ravel()[:: 1 + values.size // _PATCH]
    sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    return float(np.median(sample) / _QUARTILE) if len(sample) else 0.0


def _patch(image: Image) -> Image:
    """Return a part of the image around one of its filled pixels, with open edges."""
    side = int(_PATCH ** (1 / len(image.shape)))
    centre = np.array(image.shape) // 2
    if image.known is not None:
        filled = np.flatnonzero(image.filled.ravel()[::7])
        centre = np.array(np.unravel_index(7 * filled[len(filled) // 3], image.shape))
    starts = np.clip(centre - side // 2, 0, np.maximum(np.array(image.shape) - side, 0))
    cut = tuple(slice(start, start + side) for start in starts)
    slopes = [slope[cut] for slope in image.slopes]
    known = (
        [np.ones(slopes[0].shape, bool)] * len(cut)
        if image.known is None
        else [k[cut] for k in image.known]
    )
    sites = tuple(Sites(count, 0.0, 1.0, False) for count in slopes[0].shape)
    variances = [v[cut] if np.ndim(v) else v for v in image.variances]
    return Image(sites, slopes, known, variances, image.widths)


@cache
def _loop_gains(rule: float) -> tuple[float, Array]:
    """Return the variance that unit noise in one component gives a loop, and a run of them.

    The run lies along that component's axis, or across it.
    """
    kernel = np.array([-rule, 0.5 + rule, 0.5 + rule, -rule])
    run = np.convolve(kernel, np.ones(_RUN))
    return 2 * kernel @ kernel, 2 * np.array([run @ run, kernel @ kernel])


def step_rule(image: Image) -> float:
    """Tell true derivatives from central differences, by which rule leaves less curl.

    Only long waves count. No rule is right for the shortest, and both pass the same noise.
    """
    patch, sizes = _patch(image), {}
    for rule in (DERIVATIVES, DIFFERENCES):
        curl, variance = loops(make_steps(patch, patch.variances, rule), patch.periodic, 0, 1)
        pulls = np.where(np.isfinite(variance), curl / np.sqrt(variance), np.nan)
        for d in (0, 1):
            pulls = ndimage.gaussian_filter1d(pulls, _LONG_WAVES, d, truncate=3.0)
        sizes[rule] = robust_spread(pulls) ** 2
    chance = _LONG_WAVES * 8 / np.sqrt(np.count_nonzero(np.isfinite(pulls)) or 1)
    clearly = sizes[DIFFERENCES] < (_CLEARLY_LESS - chance) * sizes[DERIVATIVES]
    return DIFFERENCES if clearly else DERIVATIVES


def first_levels(image: Image, rule: float, units: Array | None) -> Array:
    """Return (D,) factors that bring the variances to about the size of the noise.

    If `units` are given, the components may differ. Those are a pixel's slopes in the user's units.
    """
    patch, ratios = _patch(image), np.ones(len(image.shape))
    if units is not None:
        ratios = _component_levels(patch, rule, units) / [np.median(v) for v in patch.variances]
    variances: list[Array] = [ratio * v for ratio, v in zip(ratios, patch.variances, strict=True)]
    curl, variance = loops(make_steps(patch, variances, rule), patch.periodic, 0, 1)
    level = 2 * robust_spread(curl / np.sqrt(variance)) ** 2 / _loop_gains(rule)[0]
    signal = max(np.mean(slope**2) for slope in patch.slopes) or 1.0
    least = _NOISELESS**2 * signal / min(np.min(v) for v in variances)
    return max(level, float(least)) * ratios


def _component_levels(patch: Image, rule: float, spacing: Array) -> Array:
    """Return the relative variance of each component: equal in the user's units, if it may be."""
    D = len(spacing)
    steps = make_steps(patch, [np.asarray(1.0)] * D, rule)
    along, across = _loop_gains(rule)[1]
    levels, count = np.zeros(D), np.inf
    for a, b in combinations(range(D), 2):
        curl, variance = loops(steps, patch.periodic, a, b)
        curl[np.isinf(variance)] = np.nan
        runs = [sliding_window_view(curl, _RUN, d).sum(axis=-1) for d in (a, b)]
        count = min(count, *(np.count_nonzero(np.isfinite(run)) / _RUN for run in runs))
        seen = np.array([robust_spread(run) ** 2 for run in runs])
        solved = np.linalg.solve([[along, across], [across, along]], seen)
        levels[[a, b]] += np.maximum(solved, 0.1 * seen / along)
    # A component's noise is no larger than its own roughness, which may show how small it is.
    rough = [robust_spread(np.diff(slope, 4, d)) ** 2 / 70 for d, slope in enumerate(patch.slopes)]
    levels = (
        np.minimum(levels / (D - 1), 2 * np.array(rough))
        if count >= _FEWEST_RUNS
        else np.array(rough)
    )
    relative = levels / spacing**2
    if not levels.all() or relative.max() < _SAME_LEVEL * relative.min():
        return spacing**2
    return levels
