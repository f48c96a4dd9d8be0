"""Slopes on a grid: choose between the two solvers.

A rough surface needs a height at every pixel, which only the grid solver can afford. A smooth one
is more accurate on a few adaptive nodes, and loses nothing if its pixels are binned first.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._checks.mistakes import name_mistake
from .._inputs.measurements import Measurements
from .._noise.images import blank_region
from .._observations.image import Image
from .._typing import Mask
from ..exceptions import PoorFitWarning
from .binned import fit_binned, smooth_blocks
from .grid import GridFit
from .grid_surface import fit_pixels
from .result import Fitted
from .scattered import fit_scattered
from .settings import Setup

# Pixels that the banded solver takes as they are: always, or if the surface is smooth.
_TINY, _SMALL = 2_000, 70_000
_AGREES = 0.02  # of the RMS height: how near the least-squares heights a spline must then stay
_SUSPICIOUS = 8.0  # times the overall noise, at the longest waves: a slip in y gives more


def takes_images(setup: Setup) -> bool:
    """Whether the settings leave the library free to use the grid solver."""
    allowed = setup.allowed
    plain = all(k.degree == 3 and k.boundary != "natural" and not k.kinks for k in allowed.kinds)
    automatic = len(allowed.automatic) == len(allowed.kinds) and np.isnan(allowed.smoothing).all()
    return bool(plain and automatic and not any(allowed.signs))


def fit_image(
    image: Image, setup: Setup, as_rows: Callable[[], Measurements], at_rows: Callable[[Mask], Mask]
) -> Fitted:
    """Fit an image. `as_rows` gives the same data as a table, and `at_rows` picks its pixels."""
    if (zeros := blank_region(image)) is None:
        return _fit(GridFit.of(image, setup), setup, as_rows, at_rows)
    # Among noisy slopes an exact zero is no measurement. Among exact ones it may be.
    grid = GridFit.of(image.without(zeros), setup)
    dropped = bool(grid and setup.tests_noise and not grid.noiseless)
    if dropped:
        fitted = _fit(grid, setup, lambda: as_rows().without(at_rows(zeros)), at_rows)
    else:
        fitted = _fit(GridFit.of(image, setup), setup, as_rows, at_rows)
    return replace(fitted, doubts=[_zeros_warning(zeros, image, dropped), *fitted.doubts])


def _fit(
    grid: GridFit | None,
    setup: Setup,
    as_rows: Callable[[], Measurements],
    at_rows: Callable[[Mask], Mask],
) -> Fitted:
    if grid is None:
        return fit_scattered(as_rows(), setup)
    count = np.count_nonzero(grid.image.filled)
    blocks = None if grid.sharp else smooth_blocks(grid)
    if count <= _TINY or (count <= _SMALL and blocks):
        fitted = fit_scattered(as_rows(), setup)
        # At a rim or a cliff a spline can meet every slope, and go anywhere in between.
        if not grid.sharp or _agrees(fitted, grid):
            return fitted
    fitted = (fit_binned(grid, blocks) if blocks else None) or fit_pixels(grid)
    fitted = replace(fitted, noise=replace(fitted.noise, outliers=at_rows(fitted.noise.outliers)))
    suspicious = (
        not grid.noiseless and grid.measured_levels[0][0] > _SUSPICIOUS * grid.overall_level
    )
    if suspicious and (mistake := name_mistake(as_rows(), setup.domain, setup.settings.names)):
        return replace(fitted, doubts=[PoorFitWarning(mistake)], notes=[])
    return fitted


def _agrees(fitted: Fitted, grid: GridFit) -> bool:
    surface, filled = fitted.surface, grid.image.filled
    heights = surface.space.on_lattice(
        surface.coef, [axis.positions() for axis in grid.image.sites]
    )
    plain = grid.heights.image[filled]
    return not fitted.doubts and np.std(heights[filled] - plain) < _AGREES * np.std(plain)


def _zeros_warning(zeros: Mask, image: Image, dropped: bool) -> Warning:
    share = np.count_nonzero(zeros) / np.count_nonzero(image.filled)
    action = "They were left out" if dropped else "They were fitted as a flat region"
    return PoorFitWarning(
        f"In a region that holds {share:.0%} of the points, all slopes are exactly zero, as a "
        f"sensor writes them outside its pupil. {action}. If nothing was measured there, put NaN "
        "in their place, or pass a mask to integrate_grid."
    )
