"""Least squares on a grid, and what its residuals say of the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._noise import images, wording
from .._noise.model import too_large_for_errors
from .._observations.image import Image
from .._select.spectrum import Spectrum, exceeds
from .._solve.grid.pixels import Pixels, pixels_at
from .._solve.grid.poisson import Heights, continued, mean_weights, residuals, solve
from .._solve.grid.steps import Steps, differences, make_steps
from .._spline.space import Space, along_each
from .._surface.surface import Surface
from .._typing import Array, Mask
from .settings import Setup

_LEAST_LINKED = 0.7  # steps for each slope: with fewer, the pixels are better taken as scattered
_CUTTING_ROUNDS = 3
_SAMPLE = 4099  # steps that tell their size: a prime, so that it does not follow the rows
_NOISELESS = 1e-4  # of the RMS step: estimated noise below this is the rule's own error
_MATTERS = 1.4  # times the overall noise, at the longest waves: then neighbours share it
_WIDEST_FOOTPRINT = 2.0  # pixels: a wider one erases waves that the grid holds


@dataclass(eq=False)
class GridFit:
    """Least-squares heights on a grid, and what their residuals say of the noise."""

    image: Image  #: Without the bad pixels.
    setup: Setup
    variances: list[Array]  #: From which the weights of the steps came.
    steps: Steps
    bad: Mask | None
    sharp: bool  #: Whether there are edges that no smooth surface could follow.
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, image: Image, setup: Setup) -> "GridFit | None":
        """Weigh the steps, or return None if the grid solver does not suit these data."""
        if not _suits(image):
            return None
        rule, spacing = images.step_rule(image), pixel_spacing(image, setup)
        variances = images.first_variances(image, rule, spacing)
        steps = make_steps(image, variances, rule)
        suspects, bad = images.misfit_pixels(image, steps, images.BAD_PIXEL), None
        if suspects is not None and setup.tests_noise:
            bad = images.bad_pixels(image, suspects, variances)
            if bad.any():
                image = image.without(bad)
                variances = images.first_variances(image, rule, spacing)
                steps = make_steps(image, variances, rule)
        if suspects is not None:
            suspects = images.misfit_pixels(image, steps, images.EDGE)
        if suspects is None or not setup.tests_noise:
            return cls(image, setup, variances, steps, bad, suspects is not None)
        doubted = images.across_edges(image, steps, suspects)
        fit = cls(image, setup, variances, doubted, bad, True, [wording.EDGES])
        for _ in range(_CUTTING_ROUNDS):
            if (cut := images.cut_edges(steps, fit.steps, fit.residuals)) is None:
                break
            fit = replace(fit, steps=cut)
        return fit

    @property
    def pixels(self) -> Pixels:
        """The set-up of the grid."""
        return pixels_at(self.image.sites)

    @cached_property
    def spectrum(self) -> Spectrum:
        """What white noise does here."""
        return Spectrum(self.pixels, self.steps)

    @cached_property
    def heights(self) -> Heights:
        """The least-squares heights."""
        solved = solve(self.pixels, self.steps)
        return solved if self.image.known is None else continued(self.pixels, self.image, solved)

    def weighed(self, steps: list[Array]) -> list[Array]:
        """Return images of steps in units of their errors."""
        return [step * np.sqrt(w) for step, w in zip(steps, self.steps.weights, strict=True)]

    @cached_property
    def residuals(self) -> list[Array]:
        """The differences of the heights less the steps."""
        return residuals(self.pixels, self.steps, self.heights.image)

    @cached_property
    def measured_levels(self) -> tuple[Array, Array]:
        """The noise in each shell of wavelengths, over `variances`, and its degrees of freedom."""
        return self.spectrum.noise_levels(self.weighed(self.residuals))

    @cached_property
    def stated_level(self) -> float | None:
        """The absolute variances that were given, over `variances`."""
        if self.image.variances is None or not self.setup.settings.absolute_sigma:
            return None
        return float(np.ravel(self.image.variances[0])[0] / np.ravel(self.variances[0])[0])

    @cached_property
    def levels(self) -> Array:
        """The noise in each shell that the errors rest on, over `variances`."""
        (measured, dof), stated = self.measured_levels, self.stated_level
        if stated is None:
            return measured if self.setup.tests_noise else np.full(len(dof), self.overall_level)
        wider = [
            too_large_for_errors(m / stated * n, n) for m, n in zip(measured, dof, strict=True)
        ]
        return np.where(np.array(wider) & self.setup.tests_noise, measured, stated)

    @property
    def overall_level(self) -> float:
        """The mean noise over all wavelengths."""
        return float(np.average(self.measured_levels[0], weights=self.measured_levels[1]))

    @property
    def noiseless(self) -> bool:
        """Whether all that is left over is the error of the rule."""
        variance = self.measured_levels[0][0] / mean_weights(self.steps).min()
        sample = [rises.ravel()[:: 1 + rises.size // _SAMPLE] for rises in self.steps.rises]
        return bool(variance < _NOISELESS**2 * max(np.mean(rises**2) for rises in sample))

    @property
    def correlated(self) -> bool:
        """Whether long waves hold far more noise than the rest."""
        levels, dof = self.measured_levels
        above = exceeds(levels[0], _MATTERS * self.overall_level, dof[0])
        return bool(above and not self.noiseless and self.levels[0] == levels[0])

    def explained_by(self, heights: Array) -> bool:
        """Whether other heights differ from the least-squares ones by no more than noise."""
        gap = self.heights.image - heights
        steps = [differences(gap, d, axis.periodic) for d, axis in enumerate(self.image.sites)]
        power = self.spectrum.power(self.weighed(steps))
        levels, dof = self.spectrum.by_shell(power, self.spectrum.in_heights)
        return not exceeds(levels, self.levels, dof).any()

    def slopes_of(self, space: Space, coef: Array) -> Iterator[Array]:
        """Yield the images that a spline would give without noise."""
        sites, widths = self.image.sites, self.image.widths

        def design(d: int, nu: int) -> sparse.csr_array:
            u, half = sites[d].positions(), widths[d] * sites[d].step / 2
            axis = space.axes[d]
            return (axis.means(u - half, u + half, nu) if half else axis.design(u, nu)) * sites[
                d
            ].step ** nu

        for d in range(len(sites)):
            designs = [design(e, int(e == d)) for e in range(len(sites))]
            yield along_each(designs, coef.reshape(space.shape))

    def chi2(self, surface: Surface) -> tuple[float, int]:
        """Return χ² of the slopes at the pixels, and their number."""
        image, chi2, count = self.image, 0.0, 0
        variances = image.variances or [self.levels[0] * v for v in self.variances]
        for d, squares in enumerate(self.slopes_of(surface.space, surface.coef)):
            squares -= image.slopes[d]
            np.square(squares, out=squares)
            if image.known is not None:
                squares *= image.known[d]
            chi2 += (
                np.sum(squares / variances[d])
                if np.ndim(variances[d])
                else squares.sum() / variances[d]
            )
            count += squares.size if image.known is None else int(image.known[d].sum())
        return float(chi2), count


def pixel_spacing(image: Image, setup: Setup) -> Array:
    """Return the (D,) distances between pixels, in the user's units."""
    return setup.domain.span * [axis.step for axis in image.sites]


def _suits(image: Image) -> bool:
    """Whether every slope has a finite weight, and most have neighbours."""
    if image.variances is not None and not all(np.min(v) > 0 for v in image.variances):
        return False
    if np.any(image.widths > _WIDEST_FOOTPRINT):
        return False
    return all(
        np.count_nonzero(known & np.roll(known, 1, d))
        > _LEAST_LINKED * np.count_nonzero(image.filled)
        for d, known in enumerate(image.known or [])
    )
