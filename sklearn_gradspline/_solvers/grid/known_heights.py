"""Known heights on a grid.

The slopes are fitted alone first. That gives heights ĥ up to a constant, against which each known
height is tested. The correction δ then minimises

    Σ w (Δδ)² + Σ (ĥ + δ - known)² / variance,

which is what least squares on the slopes and the heights together would add.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._spline.space import Space
from ..._typing import Array, Index
from ..uncertainty import LowRank
from .edges import sudden_changes
from .long_waves import LongWaves
from .poisson import Poisson
from .smoothed import Smoothed
from .steps import ahead, filled_in, last, linked_pixels
from .waves import Waves

# An exact height counts as having this share of the variance that the slopes leave a height.
_EXACT = 1e-6
# Heights without stated errors may have this share of it as noise, which no residual would show.
_UNSEEN = 0.25
# By kind of group, the residuals must exceed this many times that variance before any of them is
# put down to noise of the heights. The errors of the slopes' fit do not average away.
_SLACK = {"unknown": 2.0, "at least": 4.0, "exact": 25.0}
# A cliff may hide where the slope jumps by this share of its RMS. It is tuned on simulated objects.
_CLIFF = 0.3
# Up to this many known heights are solved for directly. Each needs two images of memory.
_FEW = 8
# Known heights fix a tilt if their standard deviation in every direction is this share of the box.
_FIXES_TILT = 0.15
# A step from the last slope to a known height beyond it has this share of the usual weight.
_BEYOND_THE_RIM = 0.25


@dataclass(frozen=True, eq=False)
class KnownHeights:
    """The measured values, set against the heights that the slopes give."""

    obs: Observations
    smoothed: Smoothed

    @cached_property
    def groups(self) -> list[Group]:
        """The groups that hold values."""
        return [group for group in self.obs.groups if not group.measures_slopes]

    @cached_property
    def rows(self) -> Index:
        """The rows that have a value."""
        return np.flatnonzero(sum(group.weights[:, 0] for group in self.groups))

    @cached_property
    def places(self) -> Index:
        """Their flat places in an image."""
        assert self.obs.lattice is not None
        return self.obs.lattice.places_of(self.rows)

    @property
    def span_a_plane(self) -> bool:
        """Whether the known heights lie far enough apart, along every axis, to fix a tilt."""
        spreads = np.linalg.eigvalsh(np.cov(self.obs.U[:, self.rows], bias=True))
        return bool(spreads.min() > _FIXES_TILT**2)

    @cached_property
    def heights(self) -> Array:
        """The image that the slopes give, with each connected piece moved to its median value."""
        heights, image = self.smoothed.heights(), self.smoothed.grid.image
        gaps = self.obs.targets[-1, self.rows] - heights.take(self.places)
        if image.known is None:
            return heights + np.median(gaps)
        labels, count = ndimage.label(image.filled)
        labels = np.where(image.filled, labels, ndimage.maximum_filter(labels, 3))
        own, shifts = labels.take(self.places), np.full(count + 1, np.median(gaps))
        shifts[np.unique(own)] = ndimage.median(gaps, own, np.unique(own))
        return heights + filled_in(shifts[labels], labels > 0)

    @cached_property
    def residuals(self) -> Array:
        """The values less those heights."""
        return self.obs.targets[-1, self.rows] - self.heights.take(self.places)

    @cached_property
    def prediction_variance(self) -> float:
        """The usual variance of those heights."""
        grid = self.smoothed.grid
        waves = Waves(grid.image.sites, grid.steps.usual, *self.smoothed.error_power())
        return float(waves.covariance_at(np.zeros(1))[0])

    def allowance(self, slack: float) -> float:
        """Return the squared residual that the slopes' fit may cause: so many times its variance.

        A cliff that no slope shows may be about as high as the whole surface.
        """
        grid = self.smoothed.grid
        of_cliffs = float(self.heights[grid.image.filled].var()) if grid.sharp else 0.0
        return slack * self.prediction_variance + of_cliffs

    @cached_property
    def scales(self) -> Array:
        """The factor on the weights of each of `groups`."""
        return np.array([1 / self._dispersion(group) for group in self.groups])

    def _dispersion(self, group: Group) -> float:
        """Return the factor on a group's variances that the residuals call for."""
        if group.level == "stated":
            return 1.0
        weights, count = group.weights[self.rows, 0], len(self.rows)
        squares = self.residuals**2 * count / max(count - 1, 1)
        excess = weights @ (squares - self.allowance(_SLACK[group.level])) / group.count
        share = _UNSEEN if group.level == "unknown" and count > 1 else _EXACT
        return max(
            excess, 1.0 if group.absolute else share * self.prediction_variance * weights.max()
        )

    @cached_property
    def precisions(self) -> Array:
        """One over the variance of each value."""
        parts = zip(self.scales, self.groups, strict=True)
        total = np.sum([scale * group.weights[self.rows, 0] for scale, group in parts], axis=0)
        return np.minimum(total, 1 / (_EXACT * self.prediction_variance))

    @property
    def criterion(self) -> float:
        """-2 log of the likelihood of the residuals, without the logs of the given variances."""
        variances = 1 / self.precisions + self.allowance(_SLACK["at least"])
        given = sum(group.weights[self.rows, 0] for group in self.groups)
        return float(np.sum(self.residuals**2 / variances + np.log(variances * given)))

    def ties(self) -> "Ties":
        """Return the equations of the correction."""
        grid = self.smoothed.grid
        weights = grid.steps.weight_images(grid.image.periodic)
        weights = [w / self.smoothed.levels[0] for w in weights]
        for d, w in enumerate(weights if grid.sharp else []):
            # The heights give way wherever a cliff may hide.
            usual = np.sqrt(sum(np.mean(s[grid.image.filled] ** 2) for s in grid.image.slopes))
            jumps = sudden_changes(grid.image, grid.steps, d)[1] > _CLIFF * usual
            w[jumps] = np.minimum(w[jumps], 1 / self.allowance(1.0))
        equal = grid.steps.usual / self.smoothed.levels[0] if grid.steps.even else None
        ties = np.zeros(grid.image.shape)
        ties.flat[self.places] = self.precisions
        linked = linked_pixels(weights)
        if (outside := (ties > 0) & ~linked).any():
            for d, w in enumerate(weights):
                rim = (outside & ahead(linked, d)) | (linked & ahead(outside, d))
                rim[last(d)] &= grid.image.sites[d].periodic
                w[rim] = _BEYOND_THE_RIM * np.median(w[w > 0])
        return Ties(self.places, self.precisions, Poisson(grid.pixels, weights, ties), equal)


@dataclass(frozen=True, eq=False)
class Ties:
    """How known heights pull on the rest."""

    places: Index
    precisions: Array
    equations: Poisson
    equal_weights: Array | None  #: (D,), if all steps along an axis weigh alike.

    def correction(self, residuals: Array) -> Array:
        """Return the image δ, for the known heights less those of the slopes' fit."""
        if self.equal_weights is not None and len(self.places) <= _FEW:
            return self._by_kriging(residuals, self.equal_weights)
        shape = self.equations.pixels.shape
        pulls, guess = np.zeros((2, *shape))
        pulls.flat[self.places] = self.precisions * residuals
        # The start meets the values that outweigh their neighbours, and is smooth between them.
        held = np.zeros(shape, dtype=bool)
        held.flat[self.places] = True
        shares = self.precisions / self.equations.matrix.diagonal()[self.places]
        guess.flat[self.places] = shares * residuals
        change = self.equations.solve(pulls, filled_in(guess, held))
        linked = linked_pixels(self.equations.weights) | held
        return change if linked.all() else filled_in(change, linked)

    def _by_kriging(self, residuals: Array, weights: Array) -> Array:
        """Return δ as a constant plus the Laplacian's Green's function at each known height."""
        pixels, count = self.equations.pixels, len(self.places)
        per_axis = zip(pixels.lines, np.unravel_index(self.places, pixels.shape), strict=True)
        factors = [
            line.waves(1.0 * (i[:, None] == np.arange(line.sites.count)), 1) for line, i in per_axis
        ]
        spikes = np.array(
            [reduce(np.multiply.outer, own).ravel() for own in zip(*factors, strict=True)]
        )
        greens = spikes / pixels.laplacian(weights).ravel()
        system = np.pad(
            greens @ spikes.T + np.diag(1 / self.precisions), (0, 1), constant_values=1.0
        )
        system[count, count] = 0.0
        solution = np.linalg.solve(system, np.r_[residuals, 0.0])
        waves = (solution[:count] @ greens).reshape(pixels.shape)
        return pixels.waves(waves, back=True) + solution[count]

    def condition(self, short: Waves, long: LongWaves) -> tuple[Waves, LongWaves]:
        """Return what the known heights leave of the short and the long waves of the error.

        To the long waves, the short ones are further noise on the known heights, which all in one
        cell of the mesh share. Near a known height, the error of a pixel is no larger than that of
        the difference between the two.
        """
        shape = self.equations.pixels.shape
        distances = np.r_[0.0, np.geomspace(1, max(shape), 40)]
        covariances = short.covariance_at(distances)
        index = np.unravel_index(self.places, shape)
        cells = [i * count // side for i, count, side in zip(index, long.cells, shape, strict=True)]
        cell = np.ravel_multi_index(cells, long.cells)
        crowds = np.bincount(cell)[cell]
        weights = 1 / (1 / self.precisions + crowds * covariances[0])

        # Beside a lone height the long waves are left as uncertain as the short ones, and in a
        # crowd far less so.
        variances, unexplained = np.zeros((2, *shape))
        variances.flat[self.places] = 1 / self.precisions
        unexplained.flat[self.places] = (1 + crowds**-0.5) * covariances[0]
        distance, nearest = ndimage.distance_transform_edt(variances == 0, return_indices=True)
        shares = (unexplained / (unexplained + variances + 1e-300))[tuple(nearest)]
        left = np.sqrt(1 - shares * np.interp(distance, distances, covariances / covariances[0]))
        left = left.astype(np.float32)
        return replace(short, shares_left=left), replace(
            long, ties=(self.places, weights), shares_left=left
        )

    def error_of_level(self, space: Space) -> LowRank:
        """Return the error that the noise of the known heights alone gives the whole surface."""
        return LowRank(space, np.full((space.size, 1), self.precisions.sum() ** -0.5))
