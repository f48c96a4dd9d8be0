"""A smooth surface on many pixels: bin the slopes, and give them to the banded solver."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from math import comb

import numpy as np
from scipy import ndimage

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._observations.probes import Probes
from ..._spline.axis import Axis
from ..._spline.space import Space
from ..._typing import Array, Mask
from ..banded.fit import BandedFit, fit_banded
from ..banded.refinement import fit_on_nodes
from ..banded.trial import trial_fit
from ..plan import Plan
from ..protocol import Fit
from .least_squares import LeastSquares
from .stencils import DERIVATIVE
from .steps import block_sums

# Blocks along each axis at which a surface may prove smooth, by the number of axes.
_TRIAL_BLOCKS = {2: (20, 32, 48, 64), 3: (10, 14)}
_SMALL_SIDE = 72  # pixels
_FINER = 2.0  # times as many blocks are fitted
_ORDER = 6  # of the differences between blocks that measure roughness
# Roughness is in units of the noise. Below the first figure it is not seen at all. Up to the
# second it may be the end of a smooth feature, if it is this many times larger in blocks twice as
# wide. That of a rough surface grows only about fourfold.
_UNSEEN, _FADING, _STEEP = 0.4, 2.0, 15.0
_FEWEST_DIFFERENCES = 20
_PILOT_CELLS = 0.6  # for each of the blocks that showed the surface to be smooth


def _smooth_blocks(grid: LeastSquares, levels: Array) -> int | None:
    """Return the fewest blocks along an axis that hold all of the surface, if it is smooth."""
    trials = _TRIAL_BLOCKS.get(len(grid.image.shape), ())
    if grid.image.periodic.any():  # the banded solver is then far slower
        trials = trials[:1]
    if (
        grid.sharp or grid.steps.stencil != DERIVATIVE
    ):  # they are not the slopes of any smooth spline
        return None
    # Unless the grid is small, a surface that needs a node at every pixel is too much for a band.
    longest = max(grid.image.shape)
    trials = tuple(b for b in trials if 2 * b <= longest or longest <= _SMALL_SIDE)
    roughness = cache(lambda blocks: _roughness(grid, levels, blocks))
    if not trials or not roughness(_TRIAL_BLOCKS[len(grid.image.shape)][-1]) <= _FADING:
        return None
    if roughness(trials[0]) < _UNSEEN:
        return trials[0]
    for blocks in trials:
        least = _STEEP * max(roughness(blocks), _UNSEEN)
        # Blocks that are too few to measure leave the question open.
        if roughness(blocks) <= _FADING and not roughness(blocks // 2) <= least:
            return blocks
    return None


def _complete(grid: LeastSquares) -> Mask:
    return grid.image.filled if grid.image.known is None else np.all(grid.image.known, axis=0)


def _roughness(grid: LeastSquares, levels: Array, blocks: int) -> float:
    """Return by how much the differences between whole blocks exceed noise, or NaN."""
    image = grid.image
    sides = [max(count // blocks, 1) for count in image.shape]
    size = np.prod(sides)
    whole = np.where(block_sums(_complete(grid) * 1.0, sides) == size, 1.0, np.nan)
    level = levels[grid.spectrum.shell_at(np.pi / max(sides))]
    ratios = []
    for d, (slope, variance) in enumerate(zip(image.slopes, grid.variances, strict=True)):
        if len(whole.swapaxes(0, d)) <= _ORDER:
            continue
        noise = (
            block_sums(variance, sides)
            if np.ndim(variance)
            else np.full(whole.shape, size * variance)
        )
        rough = np.diff(block_sums(slope, sides) * whole, _ORDER, d)
        noise = ndimage.uniform_filter1d(noise, 3, d).take(
            _ORDER // 2 + np.arange(rough.shape[d]), d
        )
        ratios.append((rough**2 / (comb(2 * _ORDER, _ORDER) * level * noise))[np.isfinite(rough)])
    if not ratios or min(map(len, ratios)) < _FEWEST_DIFFERENCES:
        return np.nan
    return float(np.mean(np.concatenate(ratios))) - 1


def fit_blocks(grid: LeastSquares, levels: Array, plan: Plan) -> Fit | None:
    """Return a banded fit of block means, if it misses nothing that the pixels show.

    `levels` are those of the noise in each shell of wavelengths.
    """
    if not (count := _smooth_blocks(grid, levels)):
        return None
    blocks = fit_banded(_binned(grid, levels[0], plan, count), plan)
    while finer := blocks.refined():
        blocks = finer
    blocks = blocks.finished()
    heights = blocks.space.on_lattice(blocks.coef, grid.image.lines())
    return blocks if grid.explained_by(heights, levels) else None


def _binned(grid: LeastSquares, level: float, plan: Plan, blocks: int) -> Observations:
    """Return the slope at the centre of each block of pixels.

    That is the block's mean, less what a rough first fit says the averaging has changed.
    """
    image = grid.image
    D, steps = len(image.shape), np.array([[axis.step] for axis in image.sites])
    sides = [max(int(count / (_FINER * blocks)), 1) for count in image.shape]
    weights = _complete(grid) / sum(v / np.max(v) for v in grid.variances)
    totals = block_sums(weights, sides)

    def means(images: Iterable[Array]) -> Array:
        sums = [block_sums(weights * values, sides)[totals > 0] for values in images]
        return np.array(sums) / totals[totals > 0]

    spreads = means(weights * v for v in grid.variances) / totals[totals > 0]
    precisions = steps**2 / (level * spreads)
    group = Group(slice(0, D), precisions.T, precisions.size, "stated", tuple(range(D)))
    probes = Probes(means(np.ix_(*image.lines())))
    obs = Observations(probes, means(image.slopes) / steps, [group], periodic=image.periodic)
    cells = [min(int(_PILOT_CELLS * blocks), count // 2) for count in image.shape]
    space = plan.build(obs, [count + 1 for count in cells])
    pilot = trial_fit(obs, space, (2.0 * max(cells)) ** -4 / 100)
    averaging = means(grid.slopes_of(space, pilot)) - probes.evaluate(space, pilot)
    return replace(obs, targets=obs.targets - averaging)


def on_all_pixels(blocks: Fit, obs: Observations, plan: Plan) -> Fit:
    """Fit every observation, such as values that no block holds, on the blocks' nodes."""
    space = Space(list(map(Axis, blocks.space.grids, plan.kinds_for(obs))))
    return BandedFit(fit_on_nodes(obs, space, plan.smoothing), plan, growing=False).finished()
