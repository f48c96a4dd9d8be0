"""Heights in Fried's geometry, as of a Shack-Hartmann sensor.

The slopes at pixel (i, j) belong to the square whose corners are the heights (i, j) to (i + 1,
j + 1). Each is the mean of two parallel differences, so neither shows the square's *twist*,

    t = h₁₁ - h₁₀ - h₀₁ + h₀₀,

and a chequerboard of heights, the *waffle* mode, shows in no slope at all. For one square,

    (mean difference - slope)² = mean of (difference - slope)² - t² / 4.

So the normal equations are those of plain steps, less a term in the twist. A Gaussian prior on the
twist puts a part of that term back, and keeps the waves near the waffle from growing without bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._spline.space import straight_space
from ..._typing import Array
from ..uncertainty import LowRank, Uncertainty
from .image import Image
from .least_squares import LeastSquares
from .poisson import Poisson
from .steps import Steps, last
from .waves import Waves
from .wiener import NoiseResponse

# Central differences of the slopes show about this share of the variance of a rough twist.
_SEEN_TWIST = 0.5
# The waffle is given this share of the RMS of all nearly chequered waves together. That is far more
# than any one of them has, since a mirror that is steered by such a sensor builds the waffle up.
_WAFFLE_SHARE = 0.3
# The prior's weight on the twist is at least this share of what plain steps would give it.
_LEAST_PRIOR = 1e-6


def of_squares(image: Image) -> Image:
    """Return the image without the slopes whose squares are incomplete, or lie beyond the grid."""
    known = image.known_along(0) & image.known_along(1)
    for d, axis in enumerate(image.sites):
        known[last(d)] &= axis.periodic
    return replace(image, slopes=[slope * known for slope in image.slopes], known=[known, known])


def _at_corners(squares: Array, axis: int) -> Array:
    """Add up the two squares on either side of each step that runs across an axis."""
    return squares + np.roll(squares, 1, axis)


@dataclass(frozen=True, eq=False)
class _Response(NoiseResponse):
    """What white noise does to the heights at the corners."""

    prior_share: float = field(kw_only=True)

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """What the slopes and the prior tell of each wave, over what plain steps would."""
        sines, usual = np.sin(self.pixels.bin_wavenumbers / 2) ** 2, self.steps.usual
        plain = np.maximum(np.tensordot(usual, sines, 1), 1e-300)
        twist = usual.sum() * sines.prod(axis=0) / plain
        return 1 - twist, self.prior_share * twist

    @cached_property
    def in_heights(self) -> Array:
        """The power of unit noise in the heights."""
        of_slopes, of_prior = self.parts
        return of_slopes / (of_slopes + of_prior) ** 2

    @cached_property
    def response(self) -> Array:
        """1, since what the prior takes from the signal is a source of uncertainty of its own."""
        return np.ones(self.pixels.bin_counts.shape)


@dataclass(eq=False)
class Corners(LeastSquares):
    """The heights at the corners. The noise is judged by the fit at the centres of the squares."""

    centres: LeastSquares = field(kw_only=True)
    level: float = field(kw_only=True)  #: Of the noise.

    @classmethod
    def around(cls, centres: LeastSquares, level: float) -> "Corners":
        """Turn the slopes of the squares into steps between their corners."""
        blank = cls(centres.image, centres.factors, centres.steps, centres=centres, level=level)
        weights: list[Array] = [
            _at_corners(w, 1 - d) / 2 for d, w in enumerate(blank._square_weights)
        ]
        steps = Steps([], weights, centres.steps.stencil)
        fit = replace(blank, steps=steps)
        return replace(fit, steps=replace(steps, rises=fit._rises_of(centres.image)))

    @cached_property
    def _square_weights(self) -> list[Array]:
        return [self.image.filled / variances for variances in self.variances]

    def _rises_of(self, image: Image) -> list[Array]:
        per_axis = enumerate(
            zip(image.slopes, self._square_weights, self.steps.weights, strict=True)
        )
        return [
            _at_corners(slope * own, 1 - d) / np.where(weights > 0, 2 * weights, 1.0)
            for d, (slope, own, weights) in per_axis
        ]

    @cached_property
    def _prior_share(self) -> float:
        """The prior's weight on the twist, over what plain steps would give it."""
        known, (down, across) = self.image.filled, self.image.slopes
        squares = []
        for d, slope in enumerate((across, down)):
            both = np.roll(known, 1, d) & np.roll(known, -1, d)
            squares.append(((np.roll(slope, -1, d) - np.roll(slope, 1, d))[both] / 2) ** 2)
        variance = np.mean(np.concatenate(squares)) / _SEEN_TWIST + 1e-300
        plain = self.steps.usual.sum() / 4
        return float(np.clip(self.level / variance / plain, _LEAST_PRIOR, 1.0))

    @cached_property
    def spectrum(self) -> _Response:
        """What white noise does here."""
        return _Response(self.pixels, self.steps, prior_share=self._prior_share)

    def equations(self) -> Poisson:
        """Return the equations of plain steps, less what they would wrongly know of the twist."""
        relieved = (1 - self._prior_share) / 4
        differences = [
            sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
            for n in self.image.shape
        ]
        twist = sparse.kron(*differences, format="csr")
        matrix = (
            twist.T @ sparse.diags_array(relieved * np.ravel(sum(self._square_weights))) @ twist
        )
        sines = [4 * np.sin(line.wavenumbers / 2) ** 2 for line in self.pixels.lines]
        spectrum = relieved * self.steps.usual.sum() * np.outer(*sines)
        return Poisson(self.pixels, self.steps.weights, relief=(matrix, spectrum))

    def residuals(self, heights: Array | None = None) -> Iterator[Array]:
        """Yield those of the fit at the centres."""
        for residual, weights in zip(
            self.centres.residuals(), self.centres.steps.weights, strict=True
        ):
            yield residual * (weights > 0)

    @cached_property
    def measured_levels(self) -> Array:
        """The noise in each shell of wavelengths."""
        return self.centres.measured_levels

    def unseen(self) -> list[Uncertainty]:
        """Return the waves near the waffle that only the prior holds, and the waffle itself.

        Nothing tells the size of the waffle, so it is set by the chequered waves that were seen.
        """
        of_slopes, of_prior = self.spectrum.parts
        power = self.level * of_prior / (of_slopes + of_prior) ** 2
        near_waffle = Waves(self.image.sites, self.steps.usual, power, np.ones(2))
        chequered = np.diff(np.diff(self.heights.image, 2, 0), 2, 1) / 16
        size = _WAFFLE_SHARE * np.sqrt(np.mean(chequered[self.image.filled[1:-1, 1:-1]] ** 2))
        signs = 1.0 - 2 * (np.indices(self.image.shape).sum(axis=0) % 2)
        return [
            near_waffle,
            LowRank(straight_space(self.image.lines()), size * signs.reshape(-1, 1)),
        ]
