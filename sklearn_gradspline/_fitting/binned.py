"""A smooth surface on many pixels: bin the slopes, and give them to the banded solver."""

from dataclasses import replace
from functools import cache
from math import comb

import numpy as np
from scipy import ndimage

from .._inputs.measurements import Measurements
from .._observations.observations import observe
from .._select.weights import first_guess
from .._solve.banded.problem import Problem, Solution
from .._solve.grid.steps import DIFFERENCES, block_sums
from .._typing import Array, Mask
from .grid import GridFit
from .grid_verdict import judged
from .result import Fitted
from .scattered import fit_scattered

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


def smooth_blocks(grid: GridFit) -> int | None:
    """Return the fewest blocks along an axis that hold all of the surface, if it is smooth."""
    trials = _TRIAL_BLOCKS.get(len(grid.image.shape), ())
    if grid.image.periodic.any() or grid.correlated:  # the banded solver is then far slower
        trials = trials[:1]
    if grid.steps.rule == DIFFERENCES:  # they are not the slopes of any smooth spline
        return None
    # Unless the grid is small, a surface that needs a node at every pixel is too much for a band.
    longest = max(grid.image.shape)
    trials = tuple(b for b in trials if 2 * b <= longest or longest <= _SMALL_SIDE)
    roughness = cache(lambda blocks: _roughness(grid, blocks))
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


def _complete(grid: GridFit) -> Mask:
    return grid.image.filled if grid.image.known is None else np.all(grid.image.known, axis=0)


def _roughness(grid: GridFit, blocks: int) -> float:
    """Return by how much the differences between whole blocks exceed noise, or NaN."""
    image = grid.image
    sides = [max(count // blocks, 1) for count in image.shape]
    size = np.prod(sides)
    whole = np.where(block_sums(_complete(grid) * 1.0, sides) == size, 1.0, np.nan)
    level = grid.levels[grid.spectrum.shell_at(np.pi / max(sides))]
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


def fit_binned(grid: GridFit, blocks: int) -> Fitted | None:
    """Fit block means with the banded solver. None if that misses something that pixels show."""
    settings = replace(grid.setup.settings, noise="stated", kinks=None, absolute_sigma=True)
    fitted = fit_scattered(
        _binned(grid, blocks), replace(grid.setup, settings=settings), judge=False
    )
    surface, lines = fitted.surface, [axis.positions() for axis in grid.image.sites]
    if not grid.explained_by(surface.space.on_lattice(surface.coef, lines)):
        return None
    assert fitted.choice is not None
    chi2, count = grid.chi2(surface)
    return judged(grid, replace(fitted, chi2=chi2, dof=count - fitted.choice.solution.n_parameters))


def _binned(grid: GridFit, blocks: int) -> Measurements:
    """Return the slope at the centre of each block of pixels.

    That is the block's mean, less what a rough first fit says the averaging has changed.
    """
    image, domain, allowed = grid.image, grid.setup.domain, grid.setup.allowed
    D = len(image.shape)
    sides = [max(int(count / (_FINER * blocks)), 1) for count in image.shape]
    weights = _complete(grid) / sum(v / np.max(v) for v in grid.variances)
    totals = block_sums(weights, sides)

    def mean(values: Array) -> Array:
        return block_sums(weights * values, sides)[totals > 0] / totals[totals > 0]

    spacing = domain.span * [axis.step for axis in image.sites]
    lines = np.ix_(*(axis.positions() for axis in image.sites))
    X = domain.points(np.array([mean(u) for u in lines]))
    grads = np.column_stack([mean(slope) for slope in image.slopes]) / spacing
    spreads = np.column_stack([mean(weights * v) / totals[totals > 0] for v in grid.variances])
    data = Measurements(X, grads, grid.levels[0] * spreads / spacing**2)

    obs = observe(data, domain)
    cells = [min(int(_PILOT_CELLS * blocks), count // 2) for count in image.shape]
    problem = Problem(obs, allowed.build(obs, [count + 1 for count in cells]))
    pilot = Solution(problem, first_guess(problem, np.full(D, (2.0 * max(cells)) ** -4 / 100)))
    averaged = np.column_stack([mean(slope) for slope in grid.slopes_of(pilot.space, pilot.coef)])
    at_centres = obs.probes.evaluate(pilot.space, pilot.coef).T / domain.span
    return replace(data, grads=grads + at_centres - averaged / spacing)
