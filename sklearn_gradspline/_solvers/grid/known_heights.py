"""Known heights on a grid.

The slopes are fitted alone first. That gives heights ĥ up to a constant, against which each known
height is tested. The correction δ then minimises

    Σ w (Δδ)² + Σ (ĥ + δ - known)² / variance,

which is what least squares on the slopes and the heights together would add.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._typing import Array, Index
from .edges import sudden_changes
from .poisson import Poisson
from .smoothed import Smoothed
from .steps import ahead, filled_in, last, linked_pixels
from .ties import Ties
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

    def ties(self) -> Ties:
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
