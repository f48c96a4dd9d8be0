"""Heights in Fried's geometry, as of a Shack-Hartmann sensor.

The slopes at pixel (i, j) belong to the square whose corners are the heights (i, j) to (i + 1, j +
1). Each is the mean of two parallel differences, so neither shows the square's *twist*,

    t = h₁₁ - h₁₀ - h₀₁ + h₀₀,

and a chequerboard of heights, the *waffle* mode, shows in no slope at all. For one square,

    (mean difference - slope)² = mean of (difference - slope)² - t² / 4.

So the normal equations are the ordinary ones, in which each difference is matched to an increment
of its own (`poisson.py`), less a term in the twist. A Gaussian prior on the twist puts a part of
that term back. That keeps the noise in the cosine modes near the waffle bounded.

A *step* links two neighbouring heights. Powers, bins and dispersions are as in `wiener.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._spline.space import multilinear_space
from ..._typing import Array
from ..uncertainty import LowRank, Uncertainty
from .image import Image
from .least_squares import LeastSquares
from .poisson import Poisson
from .steps import Steps, last
from .waves import Waves
from .wiener import NoiseResponse

# Central differences of the slopes show about this share of the variance of the twist of a rough
# surface. A heuristic.
_VISIBLE_TWIST_SHARE = 0.5
# The waffle's standard deviation, as a share of the RMS of all nearly chequered modes together.
# That is far more than any one of them has, since a mirror that is steered by such a sensor builds
# the waffle up. A heuristic.
_WAFFLE_SHARE = 0.3
# The smallest weight of the prior on the twist, as a share of the twist's weight in the ordinary
# equations. It keeps the waffle determined. Chosen by judgement.
_MIN_PRIOR_SHARE = 1e-6


def complete_squares(image: Image) -> Image:
    """Return the image without the slopes whose squares are incomplete, or lie beyond the grid."""
    complete = image.measured_along(0) & image.measured_along(1)
    for d, axis in enumerate(image.sites):
        complete[last(d)] &= axis.periodic
    return replace(
        image, slopes=[slope * complete for slope in image.slopes], measured=[complete, complete]
    )


def _at_corners(squares: Array, axis: int) -> Array:
    """Return, for each side between two squares that are adjacent along an axis, their sum."""
    return squares + np.roll(squares, 1, axis)


@dataclass(frozen=True, eq=False)
class _Response(NoiseResponse):
    """How noise passes into the heights at the corners."""

    #: The prior's weight on the twist, over the twist's weight in the ordinary equations.
    prior_share: float = field(kw_only=True)

    @cached_property
    def precisions(self) -> tuple[Array, Array]:
        """The precision of each bin from the slopes, and from the prior, over the ordinary one."""
        sines, mean_weights = np.sin(self.pixels.bin_wavenumbers / 2) ** 2, self.steps.mean_weights
        ordinary = np.maximum(np.tensordot(mean_weights, sines, 1), 1e-300)
        twist = mean_weights.sum() * sines.prod(axis=0) / ordinary
        return 1 - twist, self.prior_share * twist

    @cached_property
    def noise_in_heights(self) -> Array:
        """The power of unit noise in the heights."""
        of_slopes, of_prior = self.precisions
        return of_slopes / (of_slopes + of_prior) ** 2

    @cached_property
    def signal_response(self) -> Array:
        """All ones, since the bias from the prior is a source of uncertainty of its own."""
        return np.ones(self.pixels.bin_counts.shape)


@dataclass(eq=False)
class Corners(LeastSquares):
    """The least-squares heights at the corners of the squares.

    The noise is estimated from the ordinary fit of heights at the squares' centres.
    """

    centres: LeastSquares = field(kw_only=True)  #: The fit at the centres of the squares.
    #: The noise's variance over `variances`.
    dispersion: float = field(kw_only=True)

    @classmethod
    def around(cls, centres: LeastSquares, dispersion: float) -> "Corners":
        """Set up the problem at the corners, from the fit at the centres."""
        # The weights need the variances, and the increments need the weights, so the object is
        # completed in stages.
        blank = cls(
            centres.image, centres.factors, centres.steps, centres=centres, dispersion=dispersion
        )
        weights: list[Array] = [
            _at_corners(w, 1 - d) / 2 for d, w in enumerate(blank._square_weights)
        ]
        steps = Steps([], weights, centres.steps.stencil)
        fit = replace(blank, steps=steps)
        return replace(fit, steps=replace(steps, increments=fit._increments_of(centres.image)))

    @cached_property
    def _square_weights(self) -> list[Array]:
        """The weight of each square's slope along each axis, or 0 if it has none."""
        trust = self.image.has_data * self.centres.trust_in_pixels()
        return [trust / variances for variances in self.variances]

    def _increments_of(self, image: Image) -> list[Array]:
        """Return the increments: the weighted mean slope of the two squares beside each step."""
        per_axis = enumerate(
            zip(image.slopes, self._square_weights, self.steps.weights, strict=True)
        )
        return [
            _at_corners(slope * square_weights, 1 - d) / np.where(weights > 0, 2 * weights, 1.0)
            for d, (slope, square_weights, weights) in per_axis
        ]

    @cached_property
    def _prior_share(self) -> float:
        """The prior's weight on the twist, over the twist's weight in the ordinary equations."""
        has_data, (down, across) = self.image.has_data, self.image.slopes
        # The twist is the mixed derivative, so each slope's change along the other axis shows it.
        squares = []
        for d, slope in enumerate((across, down)):
            both = np.roll(has_data, 1, d) & np.roll(has_data, -1, d)
            squares.append(((np.roll(slope, -1, d) - np.roll(slope, 1, d))[both] / 2) ** 2)
        twist_variance = np.mean(np.concatenate(squares)) / _VISIBLE_TWIST_SHARE + 1e-300
        ordinary = self.steps.mean_weights.sum() / 4
        return float(np.clip(self.dispersion / twist_variance / ordinary, _MIN_PRIOR_SHARE, 1.0))

    @cached_property
    def noise_response(self) -> _Response:
        """How noise passes into the heights at the corners."""
        return _Response(self.pixels, self.steps, prior_share=self._prior_share)

    def equations(self) -> Poisson:
        """Return the ordinary equations, less the weight on the twist that the prior lacks."""
        removed = (1 - self._prior_share) / 4
        differences = [
            sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
            for n in self.image.shape
        ]
        twist = sparse.kron(*differences, format="csr")
        twist_weights = sparse.diags_array(removed * np.ravel(sum(self._square_weights)))
        matrix = twist.T @ twist_weights @ twist
        sines = [4 * np.sin(axis.wavenumbers / 2) ** 2 for axis in self.pixels.axes]
        eigenvalues = removed * self.steps.mean_weights.sum() * np.outer(*sines)
        return Poisson(self.pixels, self.steps.weights, subtracted=(matrix, eigenvalues))

    def residuals(self) -> Iterator[Array]:
        """Yield the residuals of the fit at the centres."""
        for residual, weights in zip(
            self.centres.residuals(), self.centres.steps.weights, strict=True
        ):
            yield residual * (weights > 0)

    @cached_property
    def measured_dispersions(self) -> Array:
        """The (bands,) dispersions that the fit at the centres shows."""
        return self.centres.measured_dispersions

    def waffle_uncertainty(self) -> list[Uncertainty]:
        """Return the uncertainty of the modes that only the prior determines, and of the waffle.

        No slope shows the size of the waffle, so it is set from the nearly chequered modes of the
        fitted heights.
        """
        of_slopes, of_prior = self.noise_response.precisions
        power = self.dispersion * of_prior / (of_slopes + of_prior) ** 2
        near_waffle = Waves(self.image.sites, self.steps.mean_weights, power, np.ones(2))
        chequered = np.diff(np.diff(self.heights.image, 2, 0), 2, 1) / 16
        size = _WAFFLE_SHARE * np.sqrt(np.mean(chequered[self.image.has_data[1:-1, 1:-1]] ** 2))
        signs = 1.0 - 2 * (np.indices(self.image.shape).sum(axis=0) % 2)
        return [
            near_waffle,
            LowRank(multilinear_space(self.image.lines()), size * signs.reshape(-1, 1)),
        ]
