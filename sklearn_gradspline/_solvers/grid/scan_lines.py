"""Offsets of whole scan lines: an error in the slope along a line that all its pixels share.

The curl shows them as power in the waves that are constant along the lines. The heights cannot
follow offsets that change quickly from line to line. But they do follow the mean, as a tilt, and
any slow change near the ends of the lines. For an offset cos(κ y) in the slope along x, on lines
from -L/2 to L/2, least squares gives

    h = cos(κ y) sinh(κ x) / (κ cosh(κ L / 2)).
"""

from dataclasses import dataclass

import numpy as np

from ..._runtime.findings import Finding, finding
from ..._spline.space import straight_space
from ..uncertainty import LowRank
from .least_squares import LeastSquares
from .wiener import exceeds

# The constant waves are compared with those in so many bins beside them.
_COMPARED_BINS = 3
# The waves in so many of the first bins across the lines are partly gradients, and are left out.
_LONG_BINS = 2
# Offsets count once the constant waves have this many times the power of the others. Less adds
# under a tenth to the error.
_MATTERS = 3.0
# Offsets below this share of the RMS slope may be the stencil's own error.
_FINEST = 1e-3
# The error holds so many cosines of the offsets, on a mesh with so many nodes along each axis.
_COSINES, _NODES = 12, 49


@dataclass(frozen=True, eq=False)
class LineOffsets:
    """Independent offsets of the slope along each line of a plane."""

    grid: LeastSquares
    axis: int  #: That along which the lines run.
    variance: float  #: Of an offset, as a change of height per pixel.

    def uncertainty(self) -> LowRank:
        """Return what the heights follow of the offsets."""
        image, d = self.grid.image, self.axis
        used = [np.flatnonzero(image.filled.any(axis=1 - e)) for e in (0, 1)]
        lines = [
            np.linspace(line[own[0]], line[own[-1]], _NODES)
            for line, own in zip(image.lines(), used, strict=True)
        ]
        length, count = np.ptp(used[d]) + 1, np.ptp(used[1 - d]) + 1
        x = np.linspace(-length / 2, length / 2, _NODES)[:, None, None]
        y = np.linspace(0, count, _NODES)[:, None]
        kappa = np.pi * np.arange(1, _COSINES) / count
        rising, falling = (np.exp(kappa * (sign * x - length / 2)) for sign in (1, -1))
        waves = (
            np.sqrt(2)
            * np.cos(kappa * y)
            * (rising - falling)
            / kappa
            / (1 + np.exp(-kappa * length))
        )
        tilt = np.broadcast_to(x, (_NODES, _NODES, 1))
        root = np.sqrt(self.variance / count) * np.concatenate([tilt, waves], axis=2)
        return LowRank(straight_space(lines), root.swapaxes(0, d).reshape(_NODES**2, -1))

    def finding(self) -> Finding:
        """Say along which axis the lines run."""
        message = (
            f"The slopes along axis {self.axis} share an offset on each whole line, as when a "
            "scanner drifts between lines. That was added to the errors. It mostly tilts the "
            "surface, so a few known heights would remove it."
        )
        return finding("line_offsets", message, axis=self.axis)


def line_offsets(grid: LeastSquares) -> list[LineOffsets]:
    """Return the offsets that the curl of a plane shows, along each axis that has any."""
    found = []
    counts, spectrum = grid.pixels.bin_counts, grid.spectrum
    if counts.ndim != 2 or min(counts.shape) <= _COMPARED_BINS + 1 or grid.sharp:
        return []
    ratios = grid.curl_power / np.maximum(spectrum.in_residuals, 1e-300)
    for d, axis in enumerate(grid.image.sites):
        own, number = (table.swapaxes(0, d)[:, _LONG_BINS:] for table in (ratios, counts))
        beside = slice(1, 1 + _COMPARED_BINS)
        constant = float(np.average(own[0], weights=number[0]))
        usual = float(np.average(own[beside], weights=number[beside]))
        dof = spectrum.fill * number[0].sum() / 2
        # Offsets are white across the lines, whereas a grating's error is at one wavelength.
        white = np.median(own[0]) > _MATTERS / 2 * usual
        significant = white and constant > _MATTERS * usual and exceeds(constant, usual, dof)
        # Around a ring an offset is pure curl, which the heights do not follow.
        if significant and not axis.periodic:
            variance = (constant - usual) / (grid.steps.usual[d] * axis.count * spectrum.fill)
            if variance > _FINEST**2 * np.mean(grid.image.slopes[d] ** 2):
                found.append(LineOffsets(grid, d, float(variance)))
    return found
