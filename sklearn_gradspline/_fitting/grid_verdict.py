"""What a grid has shown of the data: fitted attributes, notes and warnings."""

from dataclasses import replace

import numpy as np

from .._checks.diagnosis import NOT_A_GRADIENT, describe_chi2, far_too_large, is_poor
from .._noise import wording
from .._noise.curl import correlation_lengths
from .._noise.pieces import pieces_of_image
from .._solve.grid.poisson import mean_weights
from .._surface.support import Support
from ..exceptions import PoorFitWarning, ResolutionWarning
from .grid import GridFit, pixel_spacing
from .result import Fitted, NoiseFound


def judged(grid: GridFit, fitted: Fitted) -> Fitted:
    """Add all that to a fit of the grid, by either solver."""
    image, found, stated = grid.image, noise_found(grid), grid.stated_level
    sources, notes = list(fitted.surface.uncertainty), list(grid.notes)
    lines = [axis.positions() for axis in image.sites]
    masked = grid.setup.tests_noise and image.known is not None
    if masked and (pieces := pieces_of_image(image.filled, lines, image.periodic)):
        sources.append(pieces.uncertainty(float(np.ptp(grid.heights.image[image.filled]))))
        notes.append(pieces.describe(grid.setup.domain))
    if found.correlation.any():
        notes.append(wording.correlated(found.correlation))
    elif stated is not None and grid.levels[0] > stated and not grid.sharp:
        ratio, dof = grid.levels[0] / stated, grid.measured_levels[1][0]
        notes.append(wording.widened(ratio * dof, dof, np.sqrt(ratio)))
    surface = replace(fitted.surface, uncertainty=sources, support=_support(grid))
    return replace(fitted, surface=surface, noise=found, doubts=_doubts(grid), notes=notes)


def noise_found(grid: GridFit) -> NoiseFound:
    """Return what was learned of the noise. `outliers` has one entry for each pixel."""
    spacing, given = pixel_spacing(grid.image, grid.setup), grid.image.variances
    units = spacing**2 if given is None else [np.ravel(v)[0] for v in given]
    scale = np.sqrt(grid.levels[0] * np.array([np.ravel(v)[0] for v in grid.variances]) / units)
    lengths = np.zeros(len(spacing))
    if grid.correlated and not grid.sharp:
        lengths = correlation_lengths(np.array(grid.weighed(grid.residuals))) * spacing
    bad = np.zeros(grid.image.shape, dtype=bool) if grid.bad is None else grid.bad
    return NoiseFound(scale, bad.ravel(), lengths)


def _doubts(grid: GridFit) -> list[Warning]:
    doubts: list[Warning] = []
    if not grid.heights.converged:
        message = (
            "The iteration for the heights did not converge, so they may be wrong. Weights that "
            "span many decades, or a maze-like mask, cause that. Mask the worst pixels, or bin the "
            "slopes."
        )
        doubts.append(ResolutionWarning(message))
    levels, dof = grid.measured_levels
    chi2 = levels[0] / (grid.stated_level or grid.overall_level) * dof[0]
    if not grid.setup.tests_noise and not grid.noiseless and is_poor(chi2, dof[0]):
        message = (
            f"At long wavelengths {describe_chi2(chi2, dof[0])}, so the error bars are too small. "
            f"Set noise='auto'. {NOT_A_GRADIENT}"
        )
        doubts.append(PoorFitWarning(message))
    if grid.stated_level is not None and np.ptp(levels) == 0:
        doubts += far_too_large(chi2, dof[0])
    return doubts


def _support(grid: GridFit) -> Support:
    image = grid.image
    filled = np.flatnonzero(image.filled)
    index = np.unravel_index(filled[Support.thinned(len(filled))], image.shape)
    U = np.array([axis.positions()[i] for axis, i in zip(image.sites, index, strict=True)])
    steps = np.array([axis.step for axis in image.sites])
    return Support(U, image.periodic, grid.levels[0] / mean_weights(grid.steps) / steps**2)
