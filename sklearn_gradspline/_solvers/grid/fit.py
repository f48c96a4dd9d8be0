"""The grid solver's `Fit`: a height at every pixel, and the cubic spline through them.

The slopes are integrated to least-squares heights (`least_squares.py`). Their residuals, the
discrete curl, give the noise (`noise.py`), and a Wiener filter then smooths the heights
(`smoothed.py`). The method is described in docs/method.md.

`GridFit` serves while the noise model is estimated. Its `finished` method may then return one of
two variants, which differ only in their final surface: `TiedFit` is corrected towards known
heights, and `BinnedFit` is a banded fit of a surface that has proved smooth.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._inputs.lattice import Lattice
from ..._observations.observations import Observations
from ..._observations.periodogram import Periodogram
from ..._runtime.findings import Finding
from ..._typing import Array, Index, Mask
from ..kinks import Kink
from ..plan import Plan
from ..protocol import Fit
from ..uncertainty import Uncertainty
from .binning import fit_blocks, on_all_pixels
from .errors import uncertainty
from .findings import edges_finding, not_converged_finding, stencil_findings
from .fried import Corners, complete_squares
from .image import Image, slope_images
from .kink_lines import kinks_along
from .known_heights import KnownHeights
from .least_squares import LeastSquares
from .leverages import Neighbourhoods
from .noise import CurlNoise
from .scan_lines import LineOffsets, line_offsets
from .smoothed import Smoothed
from .spots import spot_shares
from .stencil_choice import choose_stencil
from .stencils import CENTRAL, FRIED, STENCILS, Stencil
from .ties import Ties

# A known height is compared with a prediction that has this many times the typical variance of a
# height, since the constant of that prediction is uncertain too.
_PREDICTION_MARGIN = 2.0
# Nothing predicts the entries that pad an image of differences, or the slopes that diverge at a
# rounded rim. They get this multiple of the mean squared slope, so that none counts as an outlier.
_UNPREDICTABLE_VARIANCE = 1e6
# The fitted slope on a long edge has an error of this many mean square slopes. A rim may be that
# much steeper than the pixels beside it, and is no outlier. It is tuned on simulated objects.
_EDGE_VARIANCE = 3.0
# A filter that keeps less than this share of the modes may remove small features. A heuristic.
_HEAVY_SMOOTHING = 0.6


def fit_grid(obs: Observations, plan: Plan) -> "GridFit":
    """Fit slopes that lie on a lattice."""
    image = Image.of(obs)
    stencil = choose_stencil(image) if plan.stencil == "auto" else STENCILS[plan.stencil]
    grid = _least_squares(obs, image, stencil)
    return GridFit(obs, plan, grid.with_edges() if plan.finds_kinks else grid)


def _least_squares(obs: Observations, image: Image, stencil: Stencil) -> LeastSquares:
    """Set up the least-squares problem. Without any errors, each component gets its own noise."""
    # These are the changes of height per pixel for a slope of 1 in the user's units.
    units = np.mean(np.atleast_2d(obs.factors), axis=0) * [axis.step for axis in image.sites]
    image = complete_squares(image) if stencil == FRIED else image
    return LeastSquares.of(image, stencil, units if obs.main_group.level == "unknown" else None)


@dataclass(eq=False)
class GridFit(Fit):
    """Least-squares heights under a Wiener filter. Known heights set only their constant."""

    solver = "grid"
    has_full_likelihood = False
    # An outlier keeps its weight, and only its slope is replaced. A pixel with little weight would
    # have a poorly determined height, and would slow the iteration.
    least_weight = 1.0

    obs: Observations
    plan: Plan
    grid: LeastSquares
    #: An earlier fit of the same slopes with the same weights, whose surface this one reuses.
    same_surface: "GridFit | None" = None
    spots: Array | None = None  #: Where a finished fit is not smoothed (see `Smoothed`).

    def __post_init__(self) -> None:
        self.space = self.grid.pixels.space

    @property
    def lattice(self) -> Lattice:
        """The grid on which the observations lie."""
        assert self.obs.lattice is not None
        return self.obs.lattice

    @property
    def resolved(self) -> bool:
        """False if the map has edges, across which the heights may jump."""
        return not self.grid.has_edges

    @property
    def costly(self) -> bool:
        """Whether another fit needs the slower iteration that edges call for."""
        return self.grid.has_edges

    # The noise

    @cached_property
    def noise(self) -> CurlNoise:
        """The noise of the slopes, as the curl shows it."""
        return CurlNoise(self.obs, self.grid)

    @property
    def scales(self) -> Array:
        """The (groups,) factors on the weights: those of the slopes, and then of any values."""
        return np.r_[self.noise.scales, self.known_heights.scales if self.known_heights else []]

    @property
    def criterion(self) -> float:
        """-2 log of the likelihood of the curl, and of the residuals of any known heights."""
        of_heights = self.known_heights.criterion if self.known_heights else 0.0
        return float(self.noise.criterion + of_heights)

    @cached_property
    def periodogram(self) -> Periodogram:
        """The power of the curl at each wavelength."""
        return self.noise.periodogram

    def reduced_chi2(self) -> float:
        """Return χ²/dof of the curl at long wavelengths, where the stencil's error is least."""
        return float(self.grid.measured_dispersions[0] * self.grid.factors[0])

    @cached_property
    def _line_offsets(self) -> list[LineOffsets]:
        """The offsets of whole scan lines that the curl shows, if the noise is tested."""
        return line_offsets(self.grid) if self.plan.tests_noise else []

    # The surface

    @cached_property
    def smoothed(self) -> Smoothed:
        """The filtered heights at the pixels."""
        grid = self.grid
        if grid.steps.stencil == FRIED:
            grid = Corners.around(grid, self.noise.dispersion)
        return Smoothed(grid, self.noise.band_dispersions, self.spots)

    @cached_property
    def known_heights(self) -> KnownHeights | None:
        """The heights that were measured directly, or None if there are none."""
        return KnownHeights(self.obs, self.smoothed) if self.obs.has_values else None

    @cached_property
    def coef(self) -> Array:
        """The (size,) coefficients of the spline through the heights."""
        if self.same_surface is not None:
            return self.same_surface.coef
        known = self.known_heights
        return self._spline(known.heights if known else self.smoothed.heights())

    def _spline(self, heights: Array) -> Array:
        """Return the (size,) coefficients of the spline through an image of heights."""
        return self.grid.pixels.coefficients(heights).ravel()

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the Wiener filter."""
        return self.smoothed.edf()

    def smoothing(self) -> Array:
        """Return the (D,) weights of a roughness penalty that would smooth about as much."""
        return self.smoothed.smoothing()

    @cached_property
    def kinks(self) -> list[Kink]:
        """The lines across which the slope jumps."""
        if not (self.plan.finds_kinks and self.grid.steps.stencil.centred):
            return []
        found = []
        for d, kind in enumerate(self.plan.kinds):
            found += kinks_along(
                self.grid, d, kind, self.noise.dispersion, self.obs.mean_square_slope
            )
        return found

    # Its residuals

    @cached_property
    def fitted(self) -> Array:
        """The (channels, n) slopes of the spline, and its heights where those were measured.

        Entries that only pad an image of differences are returned as they were given.
        """
        if self.same_surface is not None:
            return self.same_surface.fitted
        result = np.zeros(self.obs.targets.shape)
        images = self.grid.slopes_of(self.space, self.coef)
        for d in range(len(self.obs.U)):
            result[d] = self.lattice.at_rows(next(images))
            if (near_edges := self.grid.near_edges) is not None:
                # The spline oscillates near a jump, so the median of the slopes nearby is used.
                near = np.flatnonzero(self.lattice.at_rows(near_edges))
                medians = self.grid.image.local_medians(d, self.lattice.places_of(near))
                result[d, near] = medians / self.lattice.sites[d].step
            if (padding := self.grid.padding(d)) is not None:
                np.copyto(result[d], self.obs.targets[d], where=self.lattice.at_rows(padding))
        if known := self.known_heights:
            result[-1, known.rows] = known.heights.take(known.places)
        return result

    def _neighbourhoods(self, rows: Index) -> Neighbourhoods:
        """Return the pixels of some rows, with the variances of their slopes."""
        precisions = self.obs.precisions(rows, self.scales)[self.obs.kinds[0]]
        variances = np.divide(1, precisions, out=np.zeros(precisions.shape), where=precisions > 0)
        return Neighbourhoods(self.grid.image, self.lattice.places_of(rows), variances)

    def fitted_variances(self, rows: Index) -> Array:
        """Approximate the (channels, rows) variances of `fitted`, from the leverage EDF / n.

        They are 0 where an observation has no leverage: a value is predicted from the slopes alone,
        and a median does not follow an outlier.
        """
        result = np.zeros((len(self.obs.targets), len(rows)))
        of_spline = self._neighbourhoods(rows).fitted_variances(self.edf / self.obs.count)
        result[self.obs.kinds[0]] = np.where(self._is_median(rows), 0.0, of_spline)
        return result

    def _is_median(self, rows: Index) -> Mask:
        """Mark the rows near edges, at which `fitted` is the median of the slopes nearby."""
        if self.grid.near_edges is None:
            return np.zeros(len(rows), dtype=bool)
        return self.grid.near_edges.take(self.lattice.places_of(rows))

    def is_extrapolated(self, rows: Index) -> Mask:
        """Mark the rows at the rim of the data."""
        return self._neighbourhoods(rows).on_rim()

    def approximation_variances(self, rows: Index) -> Array:
        """Return the (channels, rows) variances of the errors that `fitted` has beyond noise.

        For a slope, that is mostly the stencil's error. For a value, it is the error of the height
        that the slopes predict.
        """
        slopes, result = self.obs.kinds[0], np.empty((len(self.obs.targets), len(rows)))
        residuals = self.fitted[slopes, rows] - self.obs.targets[slopes, rows]
        neighbourhoods = self._neighbourhoods(rows)
        result[slopes] = neighbourhoods.approximation_variances(residuals)
        if (is_median := self._is_median(rows)).any():
            result[slopes, is_median] += self._neighbourhoods(rows[is_median]).median_variances()
        if (on_edges := self.grid.on_long_edges) is not None:
            of_edges = _EDGE_VARIANCE * self.obs.mean_square_slope
            result[slopes] += of_edges * on_edges.take(neighbourhoods.places)
        unpredictable = _UNPREDICTABLE_VARIANCE * self.obs.mean_square_slope
        if rim := self.grid.rim:
            result[slopes] += unpredictable * rim.holds(neighbourhoods.places)
        if self.grid.steps.stencil == CENTRAL:
            result[slopes] += neighbourhoods.one_sided_variances()
        if self.grid.steps.stencil.centred:
            result[slopes] += neighbourhoods.curl_free_variances(residuals)
        for d in range(len(self.obs.U)):
            if (padding := self.grid.padding(d)) is not None:
                result[d, self.lattice.at_rows(padding)[rows]] = unpredictable
        if known := self.known_heights:
            extrapolation = np.zeros(self.obs.U.shape[1])
            extrapolation[known.rows] = known.extrapolation_variances
            result[-1] = known.allowance(_PREDICTION_MARGIN) + extrapolation[rows]
        return result

    # Other fits

    def reweighted(self, obs: Observations) -> "GridFit":
        """Fit the same pixels with other weights, and reuse the solution where that is exact."""
        if obs.weighs_like(self.obs):
            return GridFit(obs, self.plan, self.grid, same_surface=self)
        image = Image.of(obs)
        if obs.targets is self.obs.targets and (grid := self.grid.rescaled(image)):
            return GridFit(obs, self.plan, grid)
        grid = _least_squares(obs, image, self.grid.steps.stencil)
        # The iteration hardly changes the heights in gaps, so they would keep an outlier's trace.
        if obs.targets is self.obs.targets or image.measured is None:
            grid = replace(grid, start=self.grid.heights.at_pixels)
        # A pixel that was replaced as an outlier may have hidden an edge.
        may_have_edges = self.grid.has_edges or obs.targets is not self.obs.targets
        if self.plan.finds_kinks and may_have_edges:
            grid = grid.with_edges()
        return GridFit(obs, self.plan, grid)

    def finished(self) -> Fit:
        """Return a banded fit if the surface is smooth, or else correct it to any known heights."""
        auto = self.plan.solver == "auto"
        return self._finished_with(fit_blocks(self.noise, self.plan) if auto else None)

    def finished_beside(self, best: Fit) -> Fit:
        """Reuse the banded fit of `best`, or its lack of one, if only the dispersion differs.

        That fit may take seconds, and estimates a dispersion of its own.
        """
        if not (isinstance(best, GridFit) and best.grid is self.grid):
            return self.finished()
        return self._finished_with(best.spline if isinstance(best, BinnedFit) else None)

    def _finished_with(self, spline: Fit | None) -> Fit:
        """Return the finished fit, given the banded fit of a smooth surface or None."""
        if spline is not None:
            if self.obs.has_values or self.obs.deviations is not None:
                spline = on_all_pixels(spline, self.obs, self.plan)
            return BinnedFit(self.obs, self.plan, self.grid, searched=self, spline=spline)
        fit = self._with_spots()
        return TiedFit(self.obs, self.plan, self.grid, searched=fit) if self.obs.has_values else fit

    def _with_spots(self) -> "GridFit":
        """Return the fit that keeps any small features which the filter has removed.

        That waits for the finished fit, since a surface that follows a bad pixel would hide it.
        """
        grid = self.grid
        smooths_much = self.edf < _HEAVY_SMOOTHING * np.count_nonzero(grid.image.has_data)
        if not smooths_much or grid.has_long_edges or grid.steps.stencil == FRIED:
            return self
        spots = spot_shares(grid, self.space, self.coef)
        return self if spots is None else GridFit(self.obs, self.plan, grid, spots=spots)

    # Its errors

    @property
    def _ties(self) -> Ties | None:
        """The equations of the correction towards known heights. Only a `TiedFit` has them."""
        return None

    def _responses(self, changes: Array) -> Iterator[Array]:
        """Yield the changes of the smoothed heights, for (D, n, J) changes of the slopes."""
        by_frame = np.ascontiguousarray(np.moveaxis(changes, 2, 0))
        frames = (slope_images(self.lattice, frame) for frame in by_frame)
        return map(self.smoothed.heights, self.smoothed.grid.dcts_for(frames))

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of `coef` for (D, n, J) changes of the slopes."""
        result, ties = np.empty((changes.shape[2], self.space.size)), self._ties
        for row, heights in zip(result, self._responses(changes), strict=True):
            correction = 0.0 if ties is None else ties.correction(-heights.take(ties.places))
            row[:] = self._spline(heights + correction)
        return result.T

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the uncertainty of the surface, or only what replicas of the slopes leave out."""
        sources = uncertainty(self.smoothed, self._ties, with_noise=not beyond_replicas)
        if isinstance(self.smoothed.grid, Corners):
            sources += self.smoothed.grid.waffle_uncertainty()
        return sources + self._errors_of_lines(beyond_replicas)

    def _errors_of_lines(self, beyond_replicas: bool) -> list[Uncertainty]:
        """Return the error from offsets of scan lines, unless replicas or values cover it."""
        tilt_is_known = self.known_heights is not None and self.known_heights.determine_tilt
        if beyond_replicas or tilt_is_known:
            return []
        return [offsets.uncertainty() for offsets in self._line_offsets]

    def findings(self) -> list[Finding]:
        """Report a stencil that was inferred, edges, line offsets and a failure to converge."""
        found = stencil_findings(self.grid.steps.stencil) if self.plan.stencil == "auto" else []
        if self.grid.has_edges:
            found.append(edges_finding())
        found += [offsets.finding() for offsets in self._line_offsets]
        ties_converged = self._ties is None or self._ties.equations.converged
        if not (self.smoothed.grid.heights.converged and ties_converged):
            found.append(not_converged_finding())
        return found


@dataclass(eq=False)
class TiedFit(GridFit):
    """A finished grid fit whose heights are corrected towards the known ones."""

    searched: GridFit = field(kw_only=True)  #: The fit with which the model search ended.

    @cached_property
    def smoothed(self) -> Smoothed:
        """The heights that the slopes alone give."""
        return self.searched.smoothed

    @cached_property
    def known_heights(self) -> KnownHeights:
        """The heights that were measured directly."""
        assert self.searched.known_heights is not None
        return self.searched.known_heights

    @cached_property
    def _ties(self) -> Ties:
        return self.known_heights.ties()

    @cached_property
    def _heights(self) -> Array:
        """The image of the corrected heights."""
        return self.known_heights.heights + self._ties.correction(self.known_heights.residuals)

    @cached_property
    def coef(self) -> Array:
        """The (size,) coefficients of the spline through the corrected heights."""
        return self._spline(self._heights)

    @cached_property
    def fitted(self) -> Array:
        """The slopes as they were fitted alone, and the corrected heights."""
        result = self.searched.fitted.copy()
        result[-1, self.known_heights.rows] = self._heights.take(self.known_heights.places)
        return result


@dataclass(eq=False)
class BinnedFit(GridFit):
    """A finished grid fit whose surface is a banded fit on a few nodes (see `binning.py`).

    The noise, the criterion and the findings are still those of the pixels.
    """

    solver = "banded"

    searched: GridFit = field(kw_only=True)  #: The fit with which the model search ended.
    spline: Fit = field(kw_only=True)  #: The banded fit.

    def __post_init__(self) -> None:
        super().__post_init__()
        self.space = self.spline.space

    @cached_property
    def known_heights(self) -> KnownHeights | None:
        """The heights that were measured directly, or None if there are none."""
        return self.searched.known_heights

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
            heights = self.space.on_lattice(self.coef, self.lattice.lines())
            result[-1] = self.lattice.at_rows(heights)
        return result

    @property
    def edf(self) -> float:
        """The banded fit's effective degrees of freedom."""
        return self.spline.edf

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of the banded fit's coefficients for changes of the data."""
        return self.spline.respond(changes)

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the banded fit's uncertainty, plus that from any offsets of scan lines."""
        return self.spline.uncertainty(beyond_replicas) + self._errors_of_lines(beyond_replicas)

    def smoothing(self) -> Array:
        """Return the banded fit's (D,) smoothing."""
        return self.spline.smoothing()
