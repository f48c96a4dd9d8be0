"""The grid solver's `Fit`: a height at every pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from scipy import ndimage

from ..._inputs.domain import ROUNDING
from ..._observations.lattice import Lattice
from ..._observations.observations import Observations
from ..._observations.periodogram import Periodogram
from ..._observations.precision import typical
from ..._runtime.findings import Finding, finding
from ..._typing import Array, Index, Mask
from ..kink_search import SlopeProfile, find_kink
from ..kinks import Kink
from ..plan import Plan
from ..protocol import Fit
from ..uncertainty import Uncertainty
from .binning import fit_blocks
from .curl import step_rule
from .image import Image
from .least_squares import LeastSquares
from .smoothed import Smoothed
from .steps import differences

_MOST_KINKS = 6  # along one axis
_STANDS_OUT = 6.0  # times the usual third difference of the slope, for a kink to be sought
_AROUND = (-3, -2, 2, 3)  # pixels from a row, at which the slope's second difference is taken
_RULE_ERROR = 0.1  # of that
# Noise alone gives a second difference six times its variance, and the largest of several squares
# is about this many times the variance.
_BEND_OF_NOISE = 40.0
# Residuals within this many standard deviations need no further look.
_LARGE = 3.0
_EDGES = (
    "In places the slopes do not add up around a loop, as at a steep rim, a cliff or a crease. "
    "Steps across such edges were trusted less. A jump in height that no slope shows stays unknown."
)


def fit_grid(obs: Observations, plan: Plan) -> "GridFit":
    """Fit slopes that lie on a lattice."""
    image = Image.of(obs)
    grid = _least_squares(obs, image, step_rule(image))
    return GridFit(obs, plan, grid.with_edges() if plan.finds_kinks else grid)


def _least_squares(obs: Observations, image: Image, rule: float) -> LeastSquares:
    units = np.mean(np.atleast_2d(obs.factors), axis=0) * [axis.step for axis in image.sites]
    return LeastSquares.of(image, rule, units if obs.main_group.level == "unknown" else None)


@dataclass(eq=False)
class GridFit(Fit):
    """Least-squares heights, smoothed wave by wave."""

    solver = "grid"
    has_full_likelihood = False
    least_weight = 0.25  # a pixel's height hangs on its own slopes

    obs: Observations
    plan: Plan
    grid: LeastSquares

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

    @cached_property
    def _smoothed(self) -> Smoothed:
        return Smoothed(self.grid, self.levels)

    @cached_property
    def coef(self) -> Array:
        """The spline through the heights."""
        return self._smoothed.coef()

    @property
    def scales(self) -> Array:
        """The factors on the weights."""
        firsts = [group.channels.start for group in self.obs.groups]
        return 1 / (self._level * self.grid.factors[firsts])

    @property
    def criterion(self) -> float:
        """The likelihood of the curl, which is all that the heights leave of the data."""
        curl = self.periodogram
        return float(curl.dof @ curl.power - curl.dof.sum() * np.log(self.scales).mean())

    @property
    def edf(self) -> float:
        """The effective number of heights."""
        return self._smoothed.edf()

    @cached_property
    def periodogram(self) -> Periodogram:
        """The power of the curl at each wavelength."""
        return replace(self._curl, power=np.maximum(self._curl.power / self._level, ROUNDING))

    @cached_property
    def fitted(self) -> Array:
        """The slopes of the spline, at the rows."""
        result = np.empty(self.obs.targets.shape)
        for d, (row, image) in enumerate(
            zip(result, self.grid.slopes_of(self.space, self.coef), strict=True)
        ):
            if (
                self.grid.at_edges is not None
            ):  # where the heights jump, only the neighbours' slopes tell
                measured = self.grid.image.slopes[d] / self.lattice.sites[d].step
                image = np.where(self.grid.at_edges, ndimage.median_filter(measured, 3), image)
            row[:] = self.lattice.at_rows(image)
        return result

    def _around(self, rows: Index, d: int, shifts: Sequence[int]) -> tuple[Index, Mask]:
        """Return the flat places of pixels along axis d from each row, and if all hold data."""
        sites, image = self.lattice.sites, self.grid.image
        index = np.rint(
            [(u - s.first) / s.step for u, s in zip(self.obs.U[:, rows], sites, strict=True)]
        )
        moved = index[..., None].astype(int) + np.outer(np.arange(len(sites)) == d, shifts)[:, None]
        places = np.ravel_multi_index(tuple(moved), image.shape, "wrap")
        inside = sites[d].periodic | ((moved[d] >= 0) & (moved[d] < sites[d].count))
        return places, np.all(inside & image.filled.take(places), axis=1)

    def _own_and_nearby(self, rows: Index) -> tuple[Array, Array]:
        """Return the variances at some rows, and the mean of their neighbours' along each slope."""
        precisions = self.obs.precisions(rows, self.scales)
        own = np.divide(1, precisions, out=np.zeros(precisions.shape), where=precisions > 0)
        nearby = own.copy()
        for d, variances in enumerate(self.grid.image.variances):
            if np.ndim(variances):
                trio = variances.take(self._around(rows, d, (-1, 0, 1))[0])
                nearby[d] *= (trio[:, 0] + trio[:, 2]) / (2 * trio[:, 1])
        return own, nearby

    def fitted_variances(self, rows: Index) -> Array:
        """Estimate them: a pixel has the usual say in its fit, or less if it is the noisier."""
        (own, nearby), hat = self._own_and_nearby(rows), self.edf / self.obs.count
        return own * hat / (hat + (1 - hat) * np.maximum(own / (nearby + 1e-300), 1.0))

    def approximation_variances(self, rows: Index) -> Array:
        """Return what noisier neighbours add, and what the rule misses at a row's bends."""
        bends, complete = self._bends(rows, _AROUND)
        inner = complete[np.tile(np.abs(_AROUND) <= 2, len(self.obs.U))].all(axis=0)
        # An outlier at one place spoils at most two of them. At a rim the rule is far rougher.
        ordered, (own, nearby) = np.sort(np.square(bends), axis=0), self._own_and_nearby(rows)
        usual = np.array([[typical(variances)] for variances in own])  # which sets the smoothing
        at_rim = np.maximum(ordered[-2:].mean(axis=0) - _BEND_OF_NOISE * usual, 0.0)
        of_rule = np.where(inner, _RULE_ERROR**2 * ordered[-3], at_rim)
        total = of_rule + np.maximum(np.maximum(nearby, usual / 2) - own, 0.0)
        # A residual beyond the pixel's own departure from its neighbours is the spline's ringing.
        residuals = np.abs(self.fitted[:, rows] - self.obs.targets[:, rows])
        if (large := np.flatnonzero(np.any(residuals**2 > _LARGE**2 * (own + total), axis=0))).size:
            departures = np.abs(self._bends(rows[large], (-1, 0, 1))[0]).max(axis=0)
            total[:, large] += np.maximum(residuals[:, large] - 2 * departures, 0.0) ** 2
        return total

    def _bends(self, rows: Index, shifts: Sequence[int]) -> tuple[Array, Mask]:
        """Return the slopes' second differences at some pixels from each row, along each axis.

        Their shape is (D × shifts, D, rows), and they are 0 unless their three pixels hold data.
        The (D × shifts, rows) marks say where that is so.
        """
        slopes, sites = self.grid.image.slopes, self.lattice.sites
        bends, complete = [], []
        for d, shift in product(range(len(sites)), shifts):
            places, whole = self._around(rows, d, (shift - 1, shift, shift + 1))
            per_slope = zip(slopes, sites, strict=True)
            bends.append(
                [whole * np.diff(s.take(places), 2)[:, 0] / site.step for s, site in per_slope]
            )
            complete.append(whole)
        return np.array(bends), np.array(complete)

    def reweighted(self, obs: Observations) -> "GridFit":
        """Solve again."""
        if obs.weighs_like(self.obs):
            return replace(self, obs=obs)
        grid = _least_squares(obs, Image.of(obs), self.grid.steps.rule)
        return replace(self, obs=obs, grid=grid.with_edges() if self.grid.sharp else grid)

    def finished(self) -> Fit:
        """Return a fit on a few adaptive nodes, if those miss nothing that the pixels show."""
        blocks = (
            fit_blocks(self.grid, self.levels, self.plan) if self.plan.solver == "auto" else None
        )
        return self if blocks is None else BinnedFit(self.obs, self.plan, self.grid, blocks)

    @cached_property
    def kinks(self) -> list[Kink]:
        """The lines across which the slope jumps. The heights follow them as they are."""
        found: list[Kink] = []
        for d, kind in enumerate(self.plan.kinds if self.plan.finds_kinks else []):
            profile = self._profile(d)
            jerks = np.abs(np.diff(profile.slopes, 3))
            if not len(jerks) or jerks.max() < _STANDS_OUT * np.median(jerks):
                continue
            while len(kind.kinks) < _MOST_KINKS and (kink := find_kink(d, profile, kind)):
                if not kink.proven:
                    break
                found.append(kink)
                kind = replace(kind, kinks=(*kind.kinks, kink.position))
        return found

    def _profile(self, d: int) -> SlopeProfile:
        """Return the slope along axis d, summed from its mean change between neighbours."""
        image, step = self.grid.image, self.lattice.sites[d].step
        others = tuple(e for e in range(len(image.shape)) if e != d)
        weights = self.grid.steps.weights[d]
        if np.ndim(weights):
            totals = weights.sum(axis=others)
            changes = (weights * differences(image.slopes[d], d, True)).sum(axis=others)
            changes /= np.maximum(totals, 1e-300)
            slopes = np.r_[0.0, np.cumsum(changes - image.sites[d].periodic * changes.mean())[:-1]]
            totals = np.maximum(totals, np.roll(totals, 1))
        else:
            slopes = image.slopes[d].mean(axis=others)
            totals = np.full(len(slopes), weights * prod(image.shape) / len(slopes))
        lines, seen = self.lattice.lines()[d], totals > 0
        precisions = totals[seen] * step**2 / self._level
        return SlopeProfile.of(lines[seen], slopes[seen] / step, precisions, self.obs.signal)

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the errors of the waves."""
        return self._smoothed.uncertainty()

    def smoothing(self) -> Array:
        """Return the smoothing that would damp the same waves."""
        return self._smoothed.smoothing()

    def findings(self) -> list[Finding]:
        """Say if the heights jump anywhere, or if the iteration did not converge."""
        found = [finding("edges", _EDGES)] if self.grid.sharp else []
        if not self.grid.heights.converged:
            message = (
                "The iteration for the heights did not converge, so they may be wrong. Weights "
                "that span many decades, or a maze-like mask, cause that. Mask the worst pixels, "
                "or bin the slopes."
            )
            found.append(finding("unresolved", message))
        return found


@dataclass(eq=False)
class BinnedFit(GridFit):
    """A grid fit whose surface is a banded fit of block means."""

    solver = "banded"

    blocks: Fit

    def __post_init__(self) -> None:
        self.space = self.blocks.space

    @cached_property
    def coef(self) -> Array:
        """The banded fit's coefficients."""
        return self.blocks.coef

    @property
    def edf(self) -> float:
        """The banded fit's effective degrees of freedom."""
        return self.blocks.edf

    def uncertainty(self, beyond_replicas: bool = False) -> list[Uncertainty]:
        """Return the banded fit's."""
        return self.blocks.uncertainty()

    def smoothing(self) -> Array:
        """Return the banded fit's."""
        return self.blocks.smoothing()
