"""Fit a smooth surface on many pixels by the banded solver, from block means of the slopes.

If a spline on a few dozen nodes an axis can represent the surface, it is a better estimate than a
height for each pixel. The steps are:

1. Find the fewest blocks along an axis at which the slopes look smooth. The *roughness* is the
   variance of high-order differences between block sums, over that of noise alone, less 1.
2. Average the slopes over somewhat smaller blocks, and fit those means by the banded solver.
3. Accept that fit if it leaves nothing but noise of the slopes at the pixels, and misses no spot.

`band_dispersions` holds the noise's variance over the assumed one, in each radial band of
wavenumbers, from the longest wavelengths on.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, reduce
from math import comb

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._observations.probes import Probes
from ..._runtime.robust import robust_std
from ..._spline.axis import Axis
from ..._spline.space import Space
from ..._typing import Array, Mask
from ..banded.fit import BandedFit, fit_banded
from ..banded.refinement import fit_on_nodes
from ..banded.trial import trial_fit
from ..plan import Plan
from ..protocol import Fit
from .least_squares import LeastSquares
from .noise import CurlNoise
from .spots import spot_shares
from .stencils import DERIVATIVE
from .steps import block_sums
from .wiener import exceeds

# The numbers of blocks along each axis that are tried, by the number of axes. The banded solver's
# time grows quickly with them, so this is a cost trade-off.
_TRIAL_BLOCKS = {2: (20, 32, 48, 64), 3: (10, 14)}
# On a grid of up to this many pixels a side, a block may be a single pixel. On a larger one, a
# spline with a node at every pixel is too costly for the banded solver.
_SMALL_SIDE = 72
# The fit uses this many times as many blocks along each axis as proved smooth. A heuristic.
_OVERSAMPLING = 2.0
# The order of the differences between blocks that measure roughness. A heuristic.
_DIFFERENCE_ORDER = 6
# A roughness below this cannot be told from noise. A heuristic.
_NEGLIGIBLE_ROUGHNESS = 0.4
# A roughness up to this may be the tail of a smooth feature's spectrum. A heuristic.
_MAX_ROUGHNESS = 2.0
# It counts as such a tail if it is this many times larger in blocks twice as wide. That of a rough
# surface grows only about fourfold. A heuristic.
_MIN_ROUGHNESS_GROWTH = 15.0
# The fewest differences along each axis from which a roughness is estimated. A heuristic.
_MIN_DIFFERENCES = 20
# The pilot fit's number of cells along an axis, for each block that proved smooth. A heuristic.
_PILOT_CELLS_PER_BLOCK = 0.6
# The block means count as independent, each as noisy as the longest waves are. If those have this
# many times the noise at the size of a block, the spline would smooth far too much. A heuristic.
_MAX_LONG_WAVE_EXCESS = 4.0
# Near an edge, the spline may differ from the least-squares heights by this many times their
# typical difference. Noise seldom gives more. A convention.
_MAX_LOCAL_DIFFERENCE = 4.0


def _smooth_blocks(grid: LeastSquares, band_dispersions: Array) -> int | None:
    """Return the fewest blocks along an axis that resolve the surface, or None if it is rough."""
    if grid.has_long_edges or grid.steps.stencil != DERIVATIVE:
        return None  # Such slopes are not the derivatives of any smooth spline.
    if grid.has_edges and (len(grid.image.shape) > 2 or grid.image.periodic.any()):
        return None  # Short edges often spoil the fit too, and here a trial would take seconds.
    all_trials = _TRIAL_BLOCKS.get(len(grid.image.shape), ())
    # The banded solver is far slower on a periodic axis, so only the coarsest is tried there.
    trials = all_trials[:1] if grid.image.periodic.any() else all_trials
    longest = max(grid.image.shape)
    trials = tuple(b for b in trials if 2 * b <= longest or longest <= _SMALL_SIDE)
    roughness = cache(lambda blocks: _roughness(grid, band_dispersions, blocks))
    if not trials or not roughness(all_trials[-1]) <= _MAX_ROUGHNESS:
        return None
    if roughness(trials[0]) < _NEGLIGIBLE_ROUGHNESS:
        return trials[0]
    for blocks in trials:
        required = _MIN_ROUGHNESS_GROWTH * max(roughness(blocks), _NEGLIGIBLE_ROUGHNESS)
        # If the wider blocks are too few to measure, their roughness is NaN, which passes.
        if roughness(blocks) <= _MAX_ROUGHNESS and not roughness(blocks // 2) <= required:
            return blocks
    return None


def _complete(grid: LeastSquares) -> Mask:
    """Mark the pixels at which the slopes along all axes were measured."""
    return (
        grid.image.has_data if grid.image.measured is None else np.all(grid.image.measured, axis=0)
    )


def _complete_counts(grid: LeastSquares, sides: list[int]) -> Array:
    """Return the number of complete pixels in each block of shape `sides`."""
    if grid.image.measured is not None:
        return block_sums(_complete(grid) * 1.0, sides)
    per_axis = zip(grid.image.shape, sides, strict=True)
    return reduce(np.multiply.outer, [block_sums(np.ones(n), [side]) for n, side in per_axis])


def _roughness(grid: LeastSquares, band_dispersions: Array, blocks: int) -> float:
    """Return the roughness at so many blocks an axis, or NaN if too few blocks are complete."""
    image, order = grid.image, _DIFFERENCE_ORDER
    sides = [max(count // blocks, 1) for count in image.shape]
    size = np.prod(sides)
    one_or_nan = np.where(_complete_counts(grid, sides) == size, 1.0, np.nan)
    dispersion = band_dispersions[grid.noise_response.band_at(np.pi / max(sides))]
    ratios = []
    for d, (slope, variance) in enumerate(zip(image.slopes, grid.variances, strict=True)):
        if one_or_nan.shape[d] <= order:
            continue
        if np.ndim(variance):
            block_variances = block_sums(variance, sides)
        else:
            block_variances = np.full(one_or_nan.shape, size * variance)
        differences = np.diff(block_sums(slope, sides) * one_or_nan, order, d)
        windows = sliding_window_view(block_variances, order + 1, axis=d)
        of_noise = dispersion * (windows @ [comb(order, k) ** 2 for k in range(order + 1)])
        ratios.append((differences**2 / of_noise)[np.isfinite(differences)])
    if not ratios or min(map(len, ratios)) < _MIN_DIFFERENCES:
        return np.nan
    return float(np.mean(np.concatenate(ratios))) - 1


def fit_blocks(noise: CurlNoise, plan: Plan) -> Fit | None:
    """Return a banded fit of block means, or None if it would miss what the pixels show."""
    grid, band_dispersions = noise.grid, noise.band_dispersions
    if not (count := _smooth_blocks(grid, band_dispersions)):
        return None
    band_of_blocks = grid.noise_response.band_at(np.pi * count / max(grid.image.shape))
    excess = band_dispersions[0] / grid.measured_dispersions[band_of_blocks]
    if noise.obs.autocorrelated and excess > _MAX_LONG_WAVE_EXCESS:
        return None
    spline = fit_banded(_binned(grid, band_dispersions[0], plan, count), plan)
    while finer := spline.refined():
        spline = finer
    spline = spline.finished()
    if not (_leaves_only_noise(grid, spline, band_dispersions) and _follows_edges(grid, spline)):
        return None
    return spline if spot_shares(grid, spline.space, spline.coef) is None else None


def _leaves_only_noise(grid: LeastSquares, spline: Fit, band_dispersions: Array) -> bool:
    """Return whether the spline's residual slopes have no more power than noise in any band.

    The slopes are tested and not the heights, since their standardised noise stays white under any
    mask and weights.
    """
    image, response, D = grid.image, grid.noise_response, len(grid.image.shape)
    residuals = grid.residual_slopes(spline.space, spline.coef)
    measured_share = np.mean([np.mean(image.measured_along(d)) for d in range(D)])
    power = response.power(residuals) * response.coverage / measured_share
    total, dof = response.ratio_by_band(power, np.ones(power.shape), grid.pixels.bin_counts)
    # Of the D components of each mode, all but one are curl, which no surface could explain.
    of_curl = (D - 1) * np.maximum(band_dispersions, grid.measured_dispersions)
    return not exceeds(total - of_curl, band_dispersions, dof / D).any()


def _follows_edges(grid: LeastSquares, spline: Fit) -> bool:
    """Return whether the spline is as close to the least-squares heights at edges as elsewhere.

    A short edge may be a real feature. It has too little power to show in a band, and too much curl
    to count as a spot.
    """
    if grid.near_edges is None:
        return True
    heights = spline.space.on_lattice(spline.coef, grid.image.lines())
    differences = (grid.heights.image - heights)[grid.image.has_data]
    differences -= np.median(differences)
    at_edges = differences[grid.near_edges[grid.image.has_data]]
    return bool(np.all(np.abs(at_edges) <= _MAX_LOCAL_DIFFERENCE * robust_std(differences)))


def _binned(grid: LeastSquares, dispersion: float, plan: Plan, blocks: int) -> Observations:
    """Return one observation of the gradient at the weighted centre of each block of pixels.

    It is the block's weighted mean slope, less the bias of averaging, which a pilot fit estimates.
    """
    image = grid.image
    D, spacing = len(image.shape), np.array([[axis.step] for axis in image.sites])
    sides = [max(int(count / (_OVERSAMPLING * blocks)), 1) for count in image.shape]
    weights = _complete(grid) / sum(v / np.max(v) for v in grid.variances)
    totals = block_sums(weights, sides)

    def means(images: Iterable[Array]) -> Array:
        sums = [block_sums(weights * values, sides)[totals > 0] for values in images]
        return np.array(sums) / totals[totals > 0]

    variances_of_means = means(weights * v for v in grid.variances) / totals[totals > 0]
    precisions = spacing**2 / (dispersion * variances_of_means)
    # The dispersion may rise, so that the spline does not follow points whose errors are too small.
    group = Group(slice(0, D), precisions.T, precisions.size, "at least", tuple(range(D)))
    probes = Probes(means(np.ix_(*image.lines())))
    obs = Observations(probes, means(image.slopes) / spacing, [group], periodic=image.periodic)
    cells = [min(int(_PILOT_CELLS_PER_BLOCK * blocks), count // 2) for count in image.shape]
    space = plan.build(obs, [count + 1 for count in cells])
    # This smoothing is a hundredth of that which would cut off at about the width of a cell.
    pilot = trial_fit(obs, space, (2.0 * max(cells)) ** -4 / 100)
    bias = means(grid.slopes_of(space, pilot)) - probes.evaluate(space, pilot)
    return replace(obs, targets=obs.targets - bias)


def on_all_pixels(blocks: Fit, obs: Observations, plan: Plan) -> Fit:
    """Fit the original observations on the nodes of a fit of blocks.

    This is needed for values and for replicas, which the block means do not carry.
    """
    space = Space(list(map(Axis, blocks.space.grids, plan.kinds_for(obs))))
    return BandedFit(fit_on_nodes(obs, space, plan.smoothing), plan, growing=False).finished()
