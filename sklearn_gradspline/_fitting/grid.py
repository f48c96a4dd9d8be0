"""A fit by the grid solver."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from .._checks.diagnosis import NOT_A_GRADIENT, describe_chi2, far_too_large, is_poor
from .._noise import images, wording
from .._noise.curl import correlation_lengths
from .._noise.model import too_large_for_errors
from .._noise.pieces import pieces_of_image
from .._observations.image import Image
from .._select.spectrum import Spectrum, exceeds
from .._solve.grid.pixels import Pixels, pixels_at
from .._solve.grid.poisson import Heights, continued, mean_weights, residuals, solve
from .._solve.grid.steps import Steps, ahead, differences, make_steps
from .._spline.space import Space, along_each
from .._surface.coarse_errors import LongWaves
from .._surface.grid_errors import Waves
from .._surface.support import Support
from .._surface.surface import Surface
from .._surface.uncertainty import Uncertainty
from .._typing import Array, Mask
from ..exceptions import PoorFitWarning, ResolutionWarning
from .assemble import zero_at_reference
from .result import Fitted, NoiseFound
from .settings import Setup

_LEAST_LINKED = 0.7  # steps for each slope: with fewer, the pixels are better taken as scattered
_CUTTING_ROUNDS = 3
_MOST_HATS = 1100  # on the coarse mesh of the errors
_NOISELESS = 1e-4  # of the RMS step: estimated noise below this is the rule's own error
_MATTERS = 1.4  # times the overall noise, at the longest waves: then neighbours share it
_LEAST_SINC = 0.5  # a footprint is undone no further than this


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
        rule, spacing = images.step_rule(image), _spacing(image, setup)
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

    def _weighed(self, steps: list[Array]) -> list[Array]:
        return [step * np.sqrt(w) for step, w in zip(steps, self.steps.weights, strict=True)]

    @cached_property
    def residuals(self) -> list[Array]:
        """The differences of the heights less the steps."""
        return residuals(self.pixels, self.steps, self.heights.image)

    @cached_property
    def measured_levels(self) -> tuple[Array, Array]:
        """The noise in each shell of wavelengths, over `variances`, and its degrees of freedom."""
        return self.spectrum.noise_levels(self._weighed(self.residuals))

    @cached_property
    def _stated_level(self) -> float | None:
        """The absolute variances that were given, over `variances`."""
        if self.image.variances is None or not self.setup.settings.absolute_sigma:
            return None
        return float(np.ravel(self.image.variances[0])[0] / np.ravel(self.variances[0])[0])

    @cached_property
    def levels(self) -> Array:
        """The noise in each shell that the errors rest on, over `variances`."""
        (measured, dof), stated = self.measured_levels, self._stated_level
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
        sample = [rises.ravel()[:: 1 + rises.size // 4099] for rises in self.steps.rises]
        return bool(variance < _NOISELESS**2 * max(np.mean(rises**2) for rises in sample))

    @property
    def correlated(self) -> bool:
        """Whether long waves hold far more noise than the rest."""
        levels, dof = self.measured_levels
        above = exceeds(levels[0], _MATTERS * self.overall_level, dof[0])
        return bool(above and not self.noiseless and self.levels[0] == levels[0])

    @cached_property
    def _power(self) -> tuple[Array, Array]:
        """The power in the heights, and the part of it that is noise, for each bin."""
        usual = mean_weights(self.steps)
        energy = self.pixels.laplacian(usual)
        energy.flat[0] = 0.0
        energy *= self.heights.waves
        energy *= self.heights.waves
        power = self.pixels.bin_sums(energy) / (self.pixels.bin_counts * self.spectrum.fill)
        levels = self.measured_levels[0]
        if not self.steps.even and (self.sharp or any(map(np.ndim, self.variances))):
            # Heights are as noisy as the worse pixels make them, whatever weight those have.
            parts = zip(self.residuals, self.steps.weights, usual, strict=True)
            plain = [residual * (w > 0) * np.sqrt(mean) for residual, w, mean in parts]
            levels = (
                levels
                if self.sharp
                else np.minimum(self.spectrum.noise_levels(plain)[0], 2 * levels)
            )
        return power, levels[self.spectrum.shells] * self.spectrum.in_heights

    def explained_by(self, heights: Array) -> bool:
        """Whether other heights differ from the least-squares ones by no more than noise."""
        gap = self.heights.image - heights
        steps = [differences(gap, d, axis.periodic) for d, axis in enumerate(self.image.sites)]
        power = self.spectrum.power(self._weighed(steps))
        levels, dof = self.spectrum.by_shell(power, self.spectrum.in_heights)
        return not exceeds(levels, self.levels, dof).any()

    def finish(self) -> Fitted:
        """Keep what is signal of each wave, and make the surface."""
        spectrum, pixels, setup = self.spectrum, self.pixels, self.setup
        cautious = np.minimum(self.measured_levels[0], self.levels)[spectrum.shells]
        kept, signal = spectrum.filter(*self._power, cautious * spectrum.in_heights)
        kept.flat[0] = 1.0
        factors = pixels.from_bins(kept)
        factors *= self.heights.waves
        if self.image.widths.any():
            blurs = [
                np.sinc(x.wavenumbers * w / (2 * np.pi))
                for x, w in zip(pixels.lines, self.image.widths, strict=True)
            ]
            factors /= np.maximum(reduce(np.multiply.outer, blurs), _LEAST_SINC)
        coef = pixels.coefficients(pixels.waves(factors, back=True)).ravel()
        coef = zero_at_reference(setup, pixels.space, coef)

        noise = self.levels[spectrum.shells] * spectrum.in_heights
        inside = self._signal_inside(signal)
        power = spectrum.error_power(kept, signal, inside, noise)
        errors = self._uncertainty(power, kept, spectrum.slope_factors(kept, inside, noise, power))
        surface = Surface(
            setup.domain, pixels.space, coef, setup.reference_value, setup.reference, errors
        )
        chi2, count = self.chi2(surface)
        dof = count - spectrum.n_parameters(kept)
        nodes = [setup.domain.from_unit(grid, d) for d, grid in enumerate(pixels.space.grids)]
        none = [np.zeros(0) for _ in nodes]
        fitted = Fitted(
            surface, setup.reference, nodes, none, chi2, dof, self._smoothing(kept), self.found()
        )
        return self.judged(fitted)

    def judged(self, fitted: Fitted) -> Fitted:
        """Add what the grid has shown of the data to a fit of them."""
        sources, notes = list(fitted.surface.uncertainty), list(self.notes)
        lines = [axis.positions() for axis in self.image.sites]
        masked = self.setup.tests_noise and self.image.known is not None
        if masked and (pieces := pieces_of_image(self.image.filled, lines, self.image.periodic)):
            sources.append(pieces.uncertainty(np.ptp(self.heights.image[self.image.filled])))
            notes.append(pieces.describe(self.setup.domain))
        doubts, found = self._doubts(), self.found()
        if found.correlation.any() and not self.sharp:
            notes.append(wording.correlated(found.correlation))
        elif (
            self._stated_level is not None
            and self.levels[0] > self._stated_level
            and not self.sharp
        ):
            ratio, dof = self.levels[0] / self._stated_level, self.measured_levels[1][0]
            notes.append(wording.widened(ratio * dof, dof, np.sqrt(ratio)))
        surface = replace(fitted.surface, uncertainty=sources, support=self._support())
        return replace(fitted, surface=surface, noise=found, doubts=doubts, notes=notes)

    def _doubts(self) -> list[Warning]:
        doubts: list[Warning] = []
        if not self.heights.converged:
            message = (
                "The iteration for the heights did not converge, so they may be wrong. Weights "
                "that span many decades, or a maze-like mask, cause that. Mask the worst pixels, "
                "or bin the slopes."
            )
            doubts.append(ResolutionWarning(message))
        levels, dof = self.measured_levels
        assumed = self._stated_level or self.overall_level
        if (
            not self.setup.tests_noise
            and not self.noiseless
            and is_poor(levels[0] / assumed * dof[0], dof[0])
        ):
            message = (
                f"At long wavelengths {describe_chi2(levels[0] / assumed * dof[0], dof[0])}, so "
                f"the error bars are too small. Set noise='auto'. {NOT_A_GRADIENT}"
            )
            doubts.append(PoorFitWarning(message))
        if self._stated_level is not None and np.ptp(levels) == 0:
            doubts += far_too_large(levels[0] / self._stated_level * dof[0], dof[0])
        return doubts

    def found(self) -> NoiseFound:
        """Return what was learned of the noise. `outliers` has one entry for each pixel."""
        spacing, given = _spacing(self.image, self.setup), self.image.variances
        units = spacing**2 if given is None else [np.ravel(v)[0] for v in given]
        scale = np.sqrt(self.levels[0] * np.array([np.ravel(v)[0] for v in self.variances]) / units)
        lengths = np.zeros(len(spacing))
        if self.correlated and not self.sharp:
            lengths = correlation_lengths(np.array(self._weighed(self.residuals))) * spacing
        bad = np.zeros(self.image.shape, dtype=bool) if self.bad is None else self.bad
        return NoiseFound(scale, bad.ravel(), lengths)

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

    def _signal_inside(self, signal: Array) -> Array:
        """Return the signal's power where it was measured. Gaps and cliffs add to the heights'."""
        if self.steps.even:
            return signal
        bends = []
        for d, (rises, weights) in enumerate(
            zip(self.steps.rises, self.steps.weights, strict=True)
        ):
            both = np.minimum(np.minimum(weights, ahead(weights, d)), mean_weights(self.steps)[d])
            bends.append(differences(rises, d, True) * np.sqrt(both))
        return np.minimum(signal, self.spectrum.from_bends(bends, self._power[1]))

    def _uncertainty(self, power: Array, kept: Array, on_slopes: Array) -> list[Uncertainty]:
        sites, usual = self.image.sites, mean_weights(self.steps)
        if self.steps.even:
            return [Waves(sites, usual, power, on_slopes)]
        cells = self._coarse_cells(kept)
        sizes = np.array(self.image.shape) / cells
        k = np.einsum("d,d...->d...", sizes, self.pixels.bin_wavenumbers)
        coarse_share = np.prod(np.sinc(k / (2 * np.pi)) ** 2 * (k < 2 * np.pi), axis=0)
        short = np.maximum(power - self.levels[0] * coarse_share, 0.0)
        # A pixel is held by the steps on both its sides.
        relative = np.zeros(self.image.shape)
        links = np.zeros(self.image.shape)
        for d, w in enumerate(self.steps.weights):
            relative += (w + np.roll(w, 1, d)) / usual[d]
            links += (w > 0) * 1.0 + np.roll(w > 0, 1, d)
        relative /= np.maximum(links, 1.0)
        rises = [rise[w > 0] for rise, w in zip(self.steps.rises, self.steps.weights, strict=True)]
        hidden = float(np.sqrt(np.mean([np.var(rise) for rise in rises])))
        weights = [w / self.levels[0] for w in self.steps.weights]
        return [
            Waves(sites, usual, short, on_slopes, relative.astype(np.float32), hidden),
            LongWaves(sites, weights, cells),
        ]

    def _kept_waves(self, kept: Array) -> Array:
        """Return about how many waves are kept along each axis."""
        counts = kept * self.pixels.bin_counts
        mean = np.array([np.sum(counts * k) for k in self.pixels.bin_wavenumbers]) / counts.sum()
        return np.maximum(2 * mean / np.pi * self.image.shape, 1.0)

    def _coarse_cells(self, kept: Array) -> tuple[int, ...]:
        """Return a mesh that is cheap, and too coarse for the smoothing to matter on it."""
        wanted = np.minimum(self._kept_waves(kept**4), self.image.shape) / 3
        wanted /= max(np.prod(wanted + 1) / _MOST_HATS, 1.0) ** (1 / len(wanted))
        return tuple(max(2 * round(count / 2), 2) for count in wanted)

    def _smoothing(self, kept: Array) -> Array:
        """Return the penalty that would damp the same waves."""
        return (np.pi * self._kept_waves(kept)) ** -4.0

    def _support(self) -> Support:
        image = self.image
        places = Support.thinned(int(np.prod(image.shape))) if image.known is None else None
        if places is None:
            filled = np.flatnonzero(image.filled)
            places = filled[Support.thinned(len(filled))]
        index = np.unravel_index(places, image.shape)
        U = np.array([axis.positions()[i] for axis, i in zip(image.sites, index, strict=True)])
        steps = np.array([axis.step for axis in image.sites])
        return Support(U, image.periodic, self.levels[0] / mean_weights(self.steps) / steps**2)


def _spacing(image: Image, setup: Setup) -> Array:
    return setup.domain.span * [axis.step for axis in image.sites]


def _suits(image: Image) -> bool:
    """Whether every slope has a finite weight, and most have neighbours."""
    if image.variances is not None and not all(np.min(v) > 0 for v in image.variances):
        return False
    if np.any(image.widths > 2.0):
        return False
    return all(
        np.count_nonzero(known & np.roll(known, 1, d))
        > _LEAST_LINKED * np.count_nonzero(image.filled)
        for d, known in enumerate(image.known or [])
    )
