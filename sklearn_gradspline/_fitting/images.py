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
from .._solve.grid.steps import block_sums
from .._typing import Array, Mask
from ..exceptions import PoorFitWarning
from .grid import GridFit
from .result import Fitted
from .scattered import fit_scattered
from .settings import Setup

_TINY, _SMALL = (
    2_000,
    20_000,
)  # pixels that the banded solver takes whatever their detail, or if smooth
_DETAIL_SMALL, _DETAIL_LARGE = (
    1000,
    450,
)  # waves clear of the noise, up to which a surface is smooth
_RING_COST = 2.0  # each periodic axis widens the band this much
_BINS = 1600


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
    zeros, doubts, dropped = blank_region(image), [], None
    grid = GridFit.of(image if zeros is None else image.without(zeros), setup)
    if zeros is not None:
        # Among noisy slopes an exact zero is no measurement. Among exact ones it may be.
        dropped = (
            zeros if grid and setup.tests_noise and not grid.noiseless and not grid.sharp else None
        )
        grid = grid if dropped is not None else GridFit.of(image, setup)
        doubts.append(_zeros_warning(zeros, image, dropped is not None))

    def rows() -> Measurements:
        return as_rows() if dropped is None else as_rows().without(at_rows(dropped))

    count = np.count_nonzero(image.filled)
    ring_cost = _RING_COST ** np.count_nonzero(image.periodic)
    if grid is None or (
        not grid.sharp
        and count <= _SMALL
        and (count <= _TINY or grid.detail * ring_cost <= _DETAIL_SMALL)
    ):
        fitted = fit_scattered(rows(), setup)
        if grid is None or not fitted.doubts or not grid.sharp:
            return replace(fitted, doubts=[*doubts, *fitted.doubts])
    smooth = not grid.sharp and grid.detail * ring_cost <= _DETAIL_LARGE
    fitted = (_fit_binned(grid) if smooth else None) or grid.finish()
    if grid.correlated or fitted.doubts:
        if mistake := name_mistake(rows(), setup.domain, setup.settings.names):
            return replace(
                fitted,
                doubts=[*doubts, PoorFitWarning(mistake)],
                notes=[],
                noise=replace(fitted.noise, outliers=at_rows(fitted.noise.outliers)),
            )
    noise = replace(fitted.noise, outliers=at_rows(fitted.noise.outliers))
    return replace(fitted, noise=noise, doubts=[*doubts, *fitted.doubts])


def _zeros_warning(zeros: Mask, image: Image, dropped: bool) -> Warning:
    share = np.count_nonzero(zeros) / np.count_nonzero(image.filled)
    action = "They were left out" if dropped else "They were fitted as a flat region"
    return PoorFitWarning(
        f"In a region that holds {share:.0%} of the points, all slopes are exactly zero, as a "
        f"sensor writes them outside its pupil. {action}. If nothing was measured there, put NaN "
        "in their place, or pass a mask to integrate_grid."
    )


def _fit_binned(grid: GridFit) -> Fitted | None:
    """Fit block means with the banded solver. None if that misses something that pixels show."""
    settings = replace(grid.setup.settings, noise="stated", kinks=None, absolute_sigma=True)
    fitted = fit_scattered(_binned(grid), replace(grid.setup, settings=settings), judge=False)
    surface, lines = fitted.surface, [axis.positions() for axis in grid.image.sites]
    if not grid.explained_by(surface.space.on_lattice(surface.coef, lines)):
        return None
    assert fitted.choice is not None
    chi2, count = grid.chi2(surface)
    return grid.judged(replace(fitted, chi2=chi2, dof=count - fitted.choice.solution.n_parameters))


def _binned(grid: GridFit) -> Measurements:
    """Return the mean slopes in blocks of pixels, each over a box of the same centre and spread."""
    image, domain = grid.image, grid.setup.domain
    D = len(image.shape)
    per_axis = (_BINS * image.filled.size / np.count_nonzero(image.filled)) ** (1 / D)
    sides = [int(np.ceil(count / per_axis)) for count in image.shape]
    complete = image.filled if image.known is None else np.all(image.known, axis=0)
    weights = complete / sum(v / np.max(v) for v in grid.variances)
    totals = block_sums(weights, sides)

    def mean(values: Array) -> Array:
        return block_sums(weights * values, sides)[totals > 0] / totals[totals > 0]

    X, widths, grads, variances = (np.empty((np.count_nonzero(totals), D)) for _ in range(4))
    for d, axis in enumerate(image.sites):
        spacing = axis.step * domain.span[d]
        index = np.expand_dims(np.arange(axis.count), [e for e in range(D) if e != d])
        centre = mean(index)
        X[:, d] = domain.from_unit(axis.first + axis.step * centre, d)
        spread = np.maximum(mean(index**2) - centre**2, 0.0)
        widths[:, d] = spacing * np.sqrt(12 * spread + image.widths[d] ** 2)
        grads[:, d] = mean(image.slopes[d]) / spacing
        variances[:, d] = mean(weights * grid.variances[d]) / totals[totals > 0] / spacing**2
    return Measurements(X, grads, grid.levels[0] * variances, widths=widths)
