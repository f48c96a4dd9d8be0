"""What the curl of a slope image shows before any fit: noise levels, bad pixels, sharp edges.

The sum of the steps around four pixels is zero for any surface, so it is noise or misfit.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats

from .._observations.image import Image, Sites
from .._solve.grid.steps import DERIVATIVES, DIFFERENCES, Steps, ahead, differences, make_steps
from .._typing import Array, Mask

_PATCH = 2**16  # pixels that are enough to tell the levels and the rule
_QUARTILE = stats.norm.ppf(0.75)
_NOISELESS = 1e-7  # of the RMS slope: noise is taken to be at least this
_CLEARLY_LESS = 0.93  # of the curl's variance, for slopes to count as central differences
_LONG_WAVES = 1.5  # pixels over which the curl is blurred for that
_RUN = 8  # loops, summed along one axis to bring out the noise of that component
_FEWEST_RUNS = 50
_SAME_LEVEL = 2.0  # in the variance: components that are closer share one level
_FAR = 7.0  # standard deviations of a loop
#: Of the RMS slope: the least miss of a loop that may be due to a bad pixel, or to an edge.
BAD_PIXEL, EDGE = 1e-3, 0.1
_ROUGH_MISFIT = 2.0  # times the usual change of the slope between neighbours
_ALONE = 6.0  # times the scatter of its neighbours: a pixel that lies further off is bad
_STEEP = 3.0  # times the usual change of the slope between neighbours
_LEAST_WEIGHT = 1e-8  # of its own: a step across an edge keeps this much
_DOUBTED = 0.3  # of its own weight: a step with less lies on an edge
_ZERO_SIDE = 4  # pixels: a block of exact zeros this wide is no accident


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


def _spread(values: Array) -> float:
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
    variances = image.variances and [v[cut] if np.ndim(v) else v for v in image.variances]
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
    variances = patch.variances or [np.asarray(1.0)] * len(patch.shape)
    for rule in (DERIVATIVES, DIFFERENCES):
        curl, variance = loops(make_steps(patch, variances, rule), patch.periodic, 0, 1)
        pulls = np.where(np.isfinite(variance), curl / np.sqrt(variance), np.nan)
        for d in (0, 1):
            pulls = ndimage.gaussian_filter1d(pulls, _LONG_WAVES, d, truncate=3.0)
        sizes[rule] = _spread(pulls) ** 2
    chance = _LONG_WAVES * 8 / np.sqrt(np.count_nonzero(np.isfinite(pulls)) or 1)
    clearly = sizes[DIFFERENCES] < (_CLEARLY_LESS - chance) * sizes[DERIVATIVES]
    return DIFFERENCES if clearly else DERIVATIVES


def first_variances(image: Image, rule: float, spacing: Array) -> list[Array]:
    """Return variances of about the right size, from the given ones if there are any."""
    patch = _patch(image)
    shapes = image.variances or list(map(np.asarray, _component_levels(patch, rule, spacing)))
    steps = make_steps(patch, patch.variances or shapes, rule)
    curl, variance = loops(steps, patch.periodic, 0, 1)
    level = 2 * _spread(curl / np.sqrt(variance)) ** 2 / _loop_gains(rule)[0]
    signal = max(np.mean(slope**2) for slope in patch.slopes) or 1.0
    least = _NOISELESS**2 * signal / min(np.min(shape) for shape in shapes)
    level = max(level, float(least))
    return [level * shape for shape in shapes]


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
        seen = np.array([_spread(run) ** 2 for run in runs])
        solved = np.linalg.solve([[along, across], [across, along]], seen)
        levels[[a, b]] += np.maximum(solved, 0.1 * seen / along)
    # A component's noise is no larger than its own roughness, which may show how small it is.
    rough = [_spread(np.diff(slope, 4, d)) ** 2 / 70 for d, slope in enumerate(patch.slopes)]
    levels = (
        np.minimum(levels / (D - 1), 2 * np.array(rough))
        if count >= _FEWEST_RUNS
        else np.array(rough)
    )
    relative = levels / spacing**2
    if not levels.all() or relative.max() < _SAME_LEVEL * relative.min():
        return spacing**2
    return levels


def misfit_pixels(image: Image, steps: Steps, least: float) -> Mask | None:
    """Mark the corners of the loops that miss by far more than noise, if there are any.

    A miss of under `least` times the RMS slope is ignored.
    """
    marked = None
    for a, b in combinations(range(len(image.shape)), 2):
        curl, variance = loops(steps, image.periodic, a, b)
        pulls = curl if steps.even else curl / np.sqrt(variance)
        limit = _FAR * _spread(pulls)
        if max(pulls.max(), -pulls.min()) <= limit:
            continue
        # On a rough surface the rule itself misses by a part of the usual change in slope.
        patch = _patch(image)
        roughness = max(_spread(np.diff(patch.slopes[d], axis=d)) for d in (a, b))
        harmless = max(
            least * np.sqrt(max(np.mean(s[image.filled] ** 2) for s in image.slopes)),
            _ROUGH_MISFIT * roughness,
        )
        far = (np.abs(pulls) > limit) & (np.abs(curl) > harmless)
        for d in (a, b):
            far |= np.roll(far, 1, d)
        marked = far if marked is None else marked | far
    return marked if marked is not None and marked.any() else None


def bad_pixels(image: Image, suspects: Mask, variances: list[Array]) -> Mask:
    """Mark the suspects whose slope lies far from those of all their neighbours."""
    D, where = len(image.shape), np.argwhere(suspects)
    shifts = np.array([s for s in product((-1, 0, 1), repeat=D) if 0 < np.abs(s).sum() <= 2])
    around = where[:, None] + shifts
    inside = np.all(image.periodic | ((around >= 0) & (around < image.shape)), axis=2)
    neighbours, own = tuple(np.moveaxis(around % image.shape, 2, 0)), tuple(where.T)
    bad = np.zeros(image.shape, dtype=bool)
    for d, slope in enumerate(image.slopes):
        known = image.filled if image.known is None else image.known[d]
        # Only opposite pairs count: on a rim, a pixel differs from those on its one side anyway.
        usable = inside & known[neighbours]
        values = np.ma.array(slope[neighbours], mask=~(usable & usable[:, ::-1]))
        centre = np.ma.median(values, axis=1)
        scatter = np.ma.median(np.abs(values - centre[:, None]), axis=1) / _QUARTILE
        noise = np.sqrt(np.broadcast_to(variances[d], image.shape)[own])
        off = np.abs(slope[own] - centre)
        beyond = np.sum(np.abs(values - slope[own][:, None]) < off[:, None] / 2, axis=1) <= 1
        bad[own] |= (
            np.ma.filled((off > _ALONE * np.maximum(scatter, noise)) & beyond, False) & known[own]
        )
    return bad


def across_edges(image: Image, steps: Steps, suspects: Mask) -> Steps:
    """Trust a step less where loops fail and the slope changes fast, as at a rim or a cliff."""
    weights = []
    for d, weight in enumerate(steps.weights):
        exists = np.broadcast_to(weight > 0, image.shape).copy()
        np.moveaxis(exists, d, 0)[-1] &= image.sites[d].periodic
        change = np.sqrt(sum(differences(slope, d, True) ** 2 for slope in image.slopes)) * exists
        doubt = np.maximum(change - _STEEP * _spread(change), 0.0) * (suspects | ahead(suspects, d))
        weights.append(exists * weight * np.maximum(1 / (1 + weight * doubt**2), _LEAST_WEIGHT))
    return replace(steps, weights=weights)


def cut_edges(plain: Steps, doubted: Steps, residuals: list[Array]) -> Steps | None:
    """Trust the doubted steps only as far as the heights follow them. None if little changes.

    A cliff may be far higher than the change in slope that gave it away.
    """
    weights, changed = [], False
    for full, less, residual in zip(plain.weights, doubted.weights, residuals, strict=True):
        least = full * np.maximum(1 / (1 + full * residual**2), _LEAST_WEIGHT)
        weights.append(np.where(less < _DOUBTED * full, np.minimum(less, least), less))
        changed |= bool(np.any(weights[-1] < _DOUBTED**2 * less))
    return replace(doubted, weights=weights) if changed else None


def blank_region(image: Image) -> Mask | None:
    """Mark the exact zeros, if they form a region, as a sensor writes them outside its pupil."""
    coarse = (slice(None, None, _ZERO_SIDE),) * len(image.shape)
    if not np.any(np.all([s[coarse] == 0 for s in image.slopes], axis=0) & image.filled[coarse]):
        return None
    zero = np.all([slope == 0 for slope in image.slopes], axis=0) & image.filled
    if np.array_equal(zero, image.filled):
        return None
    return zero if ndimage.minimum_filter(zero, _ZERO_SIDE - 1).any() else None
