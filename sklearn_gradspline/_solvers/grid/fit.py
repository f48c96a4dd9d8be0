"""The grid solver's `Fit`: a height at every pixel."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..._inputs.domain import ROUNDING
from ..._inputs.lattice import Lattice
from ..._observations.observations import Observations
from ..._observations.periodogram import Periodogram
from ..._runtime.findings import Finding, finding
from ..._typing import Array, Index
from ..kinks import Kink
from ..plan import Plan
from ..protocol import Fit
from ..uncertainty import Uncertainty
from .binning import fit_blocks, on_all_pixels
from .errors import uncertainty
from .fried import Corners, of_squares
from .image import Image, slope_images
from .kink_lines import kinks_along
from .known_heights import KnownHeights
from .least_squares import LeastSquares
from .leverages import Surroundings
from .scan_lines import LineOffsets, line_offsets
from .smoothed import Smoothed
from .stencil_choice import choose_stencil
from .stencils import CENTRAL, FRIED, STENCILS, Stencil
from .ties import Ties

# A known height is set against a prediction with this many times the usual variance of a height,
# since the constant of that prediction is uncertain too.
_WITH_CONSTANT = 2.0
# Nothing predicts the slopes that pad a difference, so they may vary by this times the signal.
_UNKNOWN = 1e6
_EDGES = (
    "In places the slopes do not add up around a loop, as at a steep rim, a cliff or a crease. "
    "Steps across such edges were trusted less. A jump in height that no slope shows stays unknown."
)
_NOT_CONVERGED = (
    "The iteration for the heights did not converge, so they may be wrong. Weights that span many "
    "decades, or a maze-like mask, cause that. Mask the worst pixels, or bin the slopes."
)
_STENCIL_MEANINGS = {
    "forward": "forward differences, as from numpy.diff",
    "backward": "backward differences, each from the pixel before",
    "fried": "forward differences in Fried's geometry, each the mean across a square of pixels",
}


def fit_grid(obs: Observations, plan: Plan) -> "GridFit":
    """Fit slopes that lie on a lattice."""
    image = Image.of(obs)
    stencil = choose_stencil(image) if plan.stencil == "auto" else STENCILS[plan.stencil]
    grid = _least_squares(obs, image, stencil)
    return GridFit(obs, plan, grid.with_edges() if plan.finds_kinks else grid)


def _least_squares(obs: Observations, image: Image, stencil: Stencil) -> LeastSquares:
    units = np.mean(np.atleast_2d(obs.factors), axis=0) * [axis.step for axis in image.sites]
    image = of_squares(image) if stencil == FRIED else image
    return LeastSquares.of(image, stencil, units if obs.main_group.level == "unknown" else None)


@dataclass(eq=False)
class GridFit(Fit):
    """Least-squares heights, smoothed wave by wave. Known heights only set their constant."""

    solver = "grid"
    has_full_likelihood = False
    least_weight = 0.25  # A pixel's height hangs on its own slopes.

    obs: Observations
    plan: Plan
    grid: LeastSquares
    #: A fit of the same slopes with the same weights, whose surface this one shares.
    twin: "GridFit | None" = None

    def __post_init__(self) -> None:
        self.space = self.grid.pixels.space

    @property
    def lattice(self) -> Lattice:
        """The grid on which the observations lie."""
        assert self.obs.lattice is not None
        return self.obs.lattice

    @property
    def resolved(self) -> bool:
        """False if the heights jump anywhere."""
        return not self.grid.sharp

    @property
    def costly(self) -> bool:
        """Whether another fit needs a factorisation."""
        return self.grid.sharp

    # The noise

    @cached_property
    def _curl(self) -> Periodogram:
        return self.grid.spectrum.periodogram(self.grid.curl_power)

    @cached_property
    def _level(self) -> float:
        """The noise level, relative to the grid's variances."""
        measured = max(float(np.average(self._curl.power, weights=self._curl.dof)), ROUNDING)
        stated = 1 / float(self.grid.factors[0])
        by_kind = {"stated": stated, "at least": max(measured, stated)}
        return by_kind.get(self.obs.main_group.level, measured)

    @cached_property
    def levels(self) -> Array:
        """The noise in each shell of wavelengths. The noise model has the say on the longest."""
        measured = self.grid.measured_levels
        if self.obs.shared:
            return self._level * np.minimum(measured / measured[0], 1.0)
        if self.obs.main_group.absolute or measured[0] > self._level:
            return np.full(len(measured), self._level)
        return measured

    @property
    def _slope_scales(self) -> Array:
        firsts = [group.channels.start for group in self.obs.groups if group.measures_slopes]
        return 1 / (self._level * self.grid.factors[firsts])

    @property
    def scales(self) -> Array:
        """The factors on the weights."""
        return np.r_[self._slope_scales, self.known.scales if self.known else []]

    @property
    def criterion(self) -> float:
        """The likelihood of what the heights leave of the data: the curl, and any values."""
        curl = self.periodogram
        of_curl = curl.dof @ curl.power - curl.dof.sum() * np.log(self._slope_scales).mean()
        return float(of_curl + (self.known.criterion if self.known else 0.0))

    @cached_property
    def periodogram(self) -> Periodogram:
        """The power of the curl at each wavelength."""
        return replace(self._curl, power=np.maximum(self._curl.power / self._level, ROUNDING))

    def reduced_chi2(self) -> float:
        """Return that of the longest waves of the curl. Short ones hold the stencil's error too."""
        return float(self.grid.measured_levels[0] * self.grid.factors[0])

    @cached_property
    def _line_offsets(self) -> list[LineOffsets]:
        return line_offsets(self.grid) if self.plan.tests_noise else []

    # The surface

    @cached_property
    def smoothed(self) -> Smoothed:
        """The heights at the pixels."""
        if self.grid.steps.stencil == FRIED:
            return Smoothed(Corners.around(self.grid, self._level), self.levels)
        return Smoothed(self.grid, self.levels)

    @cached_property
    def known(self) -> KnownHeights | None:
        """The measured values, if there are any."""
        return KnownHeights(self.obs, self.smoothed) if self.obs.has_values else None

    @cached_property
    def coef(self) -> Array:
        """The spline through the heights."""
        if self.twin is not None:
            return self.twin.coef
        return self._spline(self.known.heights if self.known else self.smoothed.heights())

    def _spline(self, heights: Array) -> Array:
        return self.grid.pixels.coefficients(heights).ravel()

    @property
    def edf(self) -> float:
        """The effective number of heights."""
        return self.smoothed.edf()

    def smoothing(self) -> Array:
        """Return the smoothing that would damp the same waves."""
        return self.smoothed.smoothing()

    @cached_property
    def kinks(self) -> list[Kink]:
        """The lines across which the slope jumps."""
        wanted = self.plan.finds_kinks and self.grid.steps.stencil.centred
        per_axis = enumerate(self.plan.kinds if wanted else [])
        noise_and_signal = self._level, self.obs.signal
        return [
            k for d, kind in per_axis for k in kinks_along(self.grid, d, kind, *noise_and_signal)
        ]

    # Its residuals

    @cached_property
    def fitted(self) -> Array:
        """The slopes of the spline at the rows, and its heights where those were measured."""
        if self.twin is not None:
            return self.twin.fitted
        result = np.zeros(self.obs.targets.shape)
        images = self.grid.slopes_of(self.space, self.coef)
        for d in range(len(self.obs.U)):
            result[d] = self.lattice.at_rows(next(images))
            if (at_edges := self.grid.at_edges) is not None:
                # Where the heights jump, only the neighbours' slopes tell.
                medians = ndimage.median_filter(self.grid.image.slopes[d], 3)
                medians /= self.lattice.sites[d].step
                np.copyto(
                    result[d], self.lattice.at_rows(medians), where=self.lattice.at_rows(at_edges)
                )
            if (padding := self.grid.padding(d)) is not None:
                np.copyto(result[d], self.obs.targets[d], where=self.lattice.at_rows(padding))
        if self.known:
            result[-1, self.known.rows] = self.known.heights.take(self.known.places)
        return result

    def _surroundings(self, rows: Index) -> Surroundings:
        precisions = self.obs.precisions(rows, self.scales)[self.obs.kinds[0]]
        own = np.divide(1, precisions, out=np.zeros(precisions.shape), where=precisions > 0)
        return Surroundings(self.grid.image, self.lattice.places_of(rows), own)

    def fitted_variances(self, rows: Index) -> Array:
        """Estimate them. The values have none, since they are predicted by the slopes alone."""
        result = np.zeros((len(self.obs.targets), len(rows)))
        usual_leverage = self.edf / self.obs.count
        result[self.obs.kinds[0]] = self._surroundings(rows).fitted_variances(usual_leverage)
        return result

    def approximation_variances(self, rows: Index) -> Array:
        """Return the errors of the stencil, and those of the heights that the slopes predict."""
        slopes, result = self.obs.kinds[0], np.empty((len(self.obs.targets), len(rows)))
        residuals = self.fitted[slopes, rows] - self.obs.targets[slopes, rows]
        surroundings = self._surroundings(rows)
        result[slopes] = surroundings.approximation_variances(residuals)
        if self.grid.steps.stencil == CENTRAL:
            result[slopes] += surroundings.one_sided_variances()
        for d in range(len(self.obs.U)):
            if (padding := self.grid.padding(d)) is not None:
                result[d, self.lattice.at_rows(padding)[rows]] = _UNKNOWN * self.obs.signal
        if self.known:
            result[-1] = self.known.allowance(_WITH_CONSTANT)
        return result

    # Other fits

    def reweighted(self, obs: Observations) -> "GridFit":
        """Solve again."""
        if obs.weighs_like(self.obs):
            return GridFit(obs, self.plan, self.grid, twin=self)
        image = Image.of(obs)
        if obs.targets is self.obs.targets and (grid := self.grid.rescaled(image)):
            return GridFit(obs, self.plan, grid)
        grid = _least_squares(obs, image, self.grid.steps.stencil)
        return GridFit(obs, self.plan, grid.with_edges(self.grid) if self.grid.sharp else grid)

    def finished(self) -> Fit:
        """Return a fit on a few nodes if those miss nothing, or else tie any known heights in."""
        auto = self.plan.solver == "auto"
        if auto and (spline := fit_blocks(self.grid, self.levels, self.plan)):
            if self.obs.has_values or self.obs.deviations is not None:
                spline = on_all_pixels(spline, self.obs, self.plan)
            return BinnedFit(self.obs, self.plan, self.grid, searched=self, spline=spline)
        if self.obs.has_values:
            return TiedFit(self.obs, self.plan, self.grid, searched=self)
        return self

    # Its errors

    @property
    def _ties(self) -> Ties | None:
        return None

    def _responses(self, changes: Array) -> Iterator[Array]:
        """Yield the changes of the smoothed heights, for (D, n, J) changes of the slopes."""
        by_frame = np.ascontiguousarray(np.moveaxis(changes, 2, 0))
        frames = (slope_images(self.lattice, frame) for frame in by_frame)
        return map(self.smoothed.heights, self.smoothed.grid.waves_for(frames))

    def respond(self, changes: Array) -> Array:
        """Return the changes of the coefficients for changes of the slopes."""
        result, ties = np.empty((changes.shape[2], self.space.size)), self._ties
        for row, heights in zip(result, self._responses(changes), strict=True):
            pulled = 0.0 if ties is None else ties.correction(-heights.take(ties.places))
            row[:] = self._spline(heights + pulled)
        return result.T

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the errors of the waves."""
        sources = uncertainty(self.smoothed, self._ties, with_noise=not beyond_replicas)
        if isinstance(self.smoothed.grid, Corners):
            sources += self.smoothed.grid.unseen()
        return sources + self._errors_of_lines(beyond_replicas)

    def _errors_of_lines(self, beyond_replicas: bool) -> list[Uncertainty]:
        """Return the error from offsets of whole lines, unless replicas or values hold it."""
        tilt_is_known = self.known is not None and self.known.span_a_plane
        if beyond_replicas or tilt_is_known:
            return []
        return [offsets.uncertainty() for offsets in self._line_offsets]

    def findings(self) -> list[Finding]:
        """Say how the slopes were taken, where the heights jump, and what else the curl shows."""
        found = [finding("edges", _EDGES)] if self.grid.sharp else []
        name = self.grid.steps.stencil.name
        if self.plan.stencil == "auto" and name in _STENCIL_MEANINGS:
            message = (
                f"The slopes add up best as {_STENCIL_MEANINGS[name]}, and were integrated as "
                "such. As derivatives they would move the surface by half a pixel. "
                f"Set stencil={name!r} to confirm that, or stencil='derivative' to overrule it."
            )
            found.insert(0, finding("stencil", message, stencil=name))
        found += [offsets.finding() for offsets in self._line_offsets]
        tied = self._ties is None or self._ties.equations.converged
        if not (self.smoothed.grid.heights.converged and tied):
            found.append(finding("unresolved", _NOT_CONVERGED))
        return found


@dataclass(eq=False)
class TiedFit(GridFit):
    """A grid fit that has been pulled to the known heights."""

    searched: GridFit = field(kw_only=True)

    @cached_property
    def smoothed(self) -> Smoothed:
        """The heights that the slopes alone give."""
        return self.searched.smoothed

    @cached_property
    def known(self) -> KnownHeights:
        """The measured values."""
        assert self.searched.known is not None
        return self.searched.known

    @cached_property
    def _ties(self) -> Ties:
        return self.known.ties()

    @cached_property
    def _heights(self) -> Array:
        return self.known.heights + self._ties.correction(self.known.residuals)

    @cached_property
    def coef(self) -> Array:
        """The spline through the corrected heights."""
        return self._spline(self._heights)

    @cached_property
    def fitted(self) -> Array:
        """The slopes as they were fitted alone, and the corrected heights."""
        result = self.searched.fitted.copy()
        result[-1, self.known.rows] = self._heights.take(self.known.places)
        return result


@dataclass(eq=False)
class BinnedFit(GridFit):
    """A grid fit whose surface is a banded fit on a few nodes."""

    solver = "banded"

    searched: GridFit = field(kw_only=True)
    spline: Fit = field(kw_only=True)

    def __post_init__(self) -> None:
        self.space = self.spline.space

    @cached_property
    def known(self) -> KnownHeights | None:
        """The measured values, if there are any."""
        return self.searched.known

    @cached_property
    def coef(self) -> Array:
        """The banded fit's coefficients."""
        return self.spline.coef

    @cached_property
    def fitted(self) -> Array:
        """The banded fit's slopes and heights."""
        result = np.zeros(self.obs.targets.shape)
        for row, image in zip(result, self.grid.slopes_of(self.space, self.coef), strict=False):
            row[:] = self.lattice.at_rows(image)
        if self.obs.has_values:
            result[-1] = self.lattice.at_rows(
                self.space.on_lattice(self.coef, self.lattice.lines())
            )
        return result

    @property
    def edf(self) -> float:
        """The banded fit's effective degrees of freedom."""
        return self.spline.edf

    def respond(self, changes: Array) -> Array:
        """Return the banded fit's response."""
        return self.spline.respond(changes)

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the banded fit's."""
        return self.spline.uncertainty(beyond_replicas) + self._errors_of_lines(beyond_replicas)

    def smoothing(self) -> Array:
        """Return the banded fit's."""
        return self.spline.smoothing()
