"""The sources of uncertainty of smoothed heights on a grid."""

import numpy as np

from ..._typing import Array
from ..uncertainty import Uncertainty
from .facets import facet_offsets
from .long_waves import LongWaves
from .smoothed import Smoothed
from .ties import Ties
from .waves import Waves

# The coarse mesh on which long waves are solved for has at most this many hat functions.
_MOST_HATS = 1100
# It has one cell for so many of the waves that pass the filter whole.
_WAVES_PER_CELL = 3


def uncertainty(smoothed: Smoothed, ties: Ties | None, with_noise: bool) -> list[Uncertainty]:
    """Return the signal that was lost, and if it is wanted the noise that was kept."""
    grid, level = smoothed.grid, smoothed.levels[0]
    sites, usual = grid.image.sites, grid.steps.usual
    power, on_slopes = smoothed.error_power(with_noise)
    sources: list[Uncertainty] = []
    if grid.at_edges is not None:
        held = None if ties is None else ties.places
        sources.append(facet_offsets(grid.image, grid.steps, grid.at_edges, grid.residuals(), held))
    if grid.steps.even and ties is None:
        return [Waves(sites, usual, power, on_slopes), *sources]

    cells = _coarse_cells(smoothed)
    if with_noise:  # The long waves are taken over by the mesh.
        k = np.einsum(
            "d,d...->d...", np.divide(grid.image.shape, cells), grid.pixels.bin_wavenumbers
        )
        on_mesh = np.prod(np.sinc(k / (2 * np.pi)) ** 2 * (k < 2 * np.pi), axis=0)
        power = np.maximum(power - level * on_mesh, 0.0)
    short = Waves(sites, usual, power, on_slopes, *_local_weights(smoothed))
    felt = smoothed.felt if not grid.steps.even else grid.steps.weight_images(grid.image.periodic)
    long = LongWaves(sites, [weights / level for weights in felt], cells)
    if ties is not None:
        short, long = ties.condition(short, long)
    if with_noise:
        return [short, long, *sources]
    return [short, *sources, *([] if ties is None else [ties.error_of_level(short.space)])]


def _local_weights(smoothed: Smoothed) -> tuple[Array | None, float]:
    """Return each pixel's weight over the usual one, and the RMS step that a gap may hide."""
    steps, shape = smoothed.grid.steps, smoothed.grid.image.shape
    if steps.even:
        return None, 0.0
    relative, links = np.zeros(shape, np.float32), np.zeros(shape, np.int8)
    for d, (weights, usual) in enumerate(zip(steps.weights, steps.usual, strict=True)):
        own = (weights / usual).astype(np.float32)
        exists = (weights > 0).view(np.int8)
        # A pixel is held by the steps on both its sides.
        relative += own + np.roll(own, 1, d)
        links += exists + np.roll(exists, 1, d)
    spreads = [np.var(rises[w > 0]) for rises, w in zip(steps.rises, steps.weights, strict=True)]
    return relative / np.maximum(links, 1), float(np.sqrt(np.mean(spreads)))


def _coarse_cells(smoothed: Smoothed) -> tuple[int, ...]:
    """Return a mesh that is cheap, and too coarse for the smoothing to matter on it."""
    shape = np.array(smoothed.grid.image.shape)
    wanted = np.minimum(smoothed.kept_waves(4), shape) / _WAVES_PER_CELL
    wanted /= max(np.prod(wanted + 1) / _MOST_HATS, 1.0) ** (1 / len(wanted))
    even = np.maximum(2 * np.rint(wanted / 2), 2)
    return tuple(np.minimum(even, shape - 1).astype(int).tolist())
