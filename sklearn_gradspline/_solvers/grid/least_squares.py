"""Least-squares heights on a grid, and what their residuals say of the noise."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from ..._inputs.domain import ROUNDING
from ..._spline.matrices import along_each
from ..._spline.space import Space
from ..._typing import Array, Mask
from .curl import first_levels
from .edges import across_edges, cut_edges, cuts_deeper, edge_pixels
from .gaps import continued
from .image import Image
from .pixels import Pixels, pixels_at
from .poisson import Poisson, sources
from .stencils import BACKWARD, CENTRAL, FRIED, Stencil
from .steps import Steps, differences, filled_in, last, linked_pixels, make_steps
from .wiener import NoiseResponse, exceeds

# The steps across edges are weighed again by their residuals at most this many times.
_CUTTING_ROUNDS = 3
# A spline rings across this many pixels at a jump.
_RINGING = 9


@dataclass(frozen=True, eq=False)
class Heights:
    """The least-squares heights, continued smoothly into the gaps."""

    pixels: Pixels
    waves: Array
    converged: bool = True
    at_pixels: Array | None = None  #: The image, if it was worked out on the way.

    @property
    def image(self) -> Array:
        """The heights at the pixels."""
        return (
            self.pixels.waves(self.waves, back=True) if self.at_pixels is None else self.at_pixels
        )


@dataclass(eq=False)
class LeastSquares:
    """The heights that best match the steps."""

    image: Image
    factors: Array  #: (D,): on the image's variances, to bring them near the noise.
    steps: Steps
    at_edges: Mask | None = None  #: The pixels near steps that are trusted less, if there are any.
    jumps: list[Array] | None = None  #: The largest residual that each step has had so far.

    @classmethod
    def of(cls, image: Image, stencil: Stencil, units: Array | None) -> "LeastSquares":
        """Weigh the steps. For `units`, see `first_levels`."""
        factors = first_levels(image, stencil, units)
        variances = [factor * v for factor, v in zip(factors, image.variances, strict=True)]
        return cls(image, factors, make_steps(image, variances, stencil))

    @property
    def sharp(self) -> bool:
        """Whether the heights may jump anywhere."""
        return self.at_edges is not None

    def with_edges(self, earlier: "LeastSquares | None" = None) -> "LeastSquares":
        """Let the heights jump where the loops do not close, or as they did in an earlier fit."""
        if (suspects := edge_pixels(self.image, self.steps)) is None:
            return self
        doubted = across_edges(self.image, self.steps, suspects)
        fit = replace(self, steps=doubted, at_edges=ndimage.maximum_filter(suspects, _RINGING))
        if earlier is not None and earlier.jumps is not None:
            cut = cut_edges(self.steps, doubted, earlier.jumps)
            return replace(fit, steps=cut, jumps=earlier.jumps)
        jumps = [np.zeros(suspects.shape, np.float32) for _ in doubted.weights]
        for _ in range(_CUTTING_ROUNDS):
            pairs = zip(jumps, fit.rough_residuals(), strict=True)
            jumps = [
                np.maximum(jump, np.abs(residual), dtype=np.float32) for jump, residual in pairs
            ]
            if not cuts_deeper(cut := cut_edges(self.steps, doubted, jumps), fit.steps):
                break
            fit = replace(fit, steps=cut, jumps=jumps)
        return fit

    def rescaled(self, image: Image) -> "LeastSquares | None":
        """Return the same solution for the same slopes, if all variances changed by one factor."""
        pairs = list(zip(image.variances, self.image.variances, strict=True))
        if any(np.ndim(new) != np.ndim(old) for new, old in pairs):
            return None
        ratios = np.concatenate([np.ravel(new / old) for new, old in pairs])
        if np.ptp(ratios) > ROUNDING * ratios[0]:
            return None
        other = copy(self)  # That keeps all that has been worked out.
        other.image = replace(self.image, variances=image.variances)
        other.factors = self.factors / ratios[0]
        return other

    @cached_property
    def variances(self) -> list[Array]:
        """Those from which the weights of the steps came. Noise levels are relative to them."""
        return [factor * v for factor, v in zip(self.factors, self.image.variances, strict=True)]

    @property
    def pixels(self) -> Pixels:
        """The set-up of the grid."""
        return pixels_at(self.image.sites)

    @cached_property
    def spectrum(self) -> NoiseResponse:
        """What white noise does here."""
        return NoiseResponse(self.pixels, self.steps)

    def equations(self) -> Poisson:
        """Return the equations of the heights. They are not kept, since a factor is large."""
        return Poisson(self.pixels, self.steps.weight_images(self.image.periodic))

    @cached_property
    def heights(self) -> Heights:
        """The least-squares heights."""
        if self.steps.even:
            return Heights(self.pixels, self._waves_for_equal_weights(self.steps.rises))
        equations = self.equations()
        image = self._heights_for(self.image, self.steps.rises, equations)
        return Heights(self.pixels, self.pixels.waves(image), equations.converged, image)

    def waves_for(self, frames: Iterable[list[Array]]) -> Iterator[Array]:
        """Yield the waves of the heights that other images of slopes give under these weights."""
        equations = None if self.steps.even else self.equations()
        for slopes in frames:
            image = replace(self.image, slopes=slopes)
            rises = self._rises_of(image)
            if equations is None:
                yield self._waves_for_equal_weights(rises)
            else:
                yield self.pixels.waves(self._heights_for(image, rises, equations))

    def _rises_of(self, image: Image) -> list[Array]:
        return make_steps(image, self.variances, self.steps.stencil).rises

    def _waves_for_equal_weights(self, rises: list[Array]) -> Array:
        usual = self.steps.usual
        waves = self.pixels.waves(sources(rises, usual), reuse=True)
        waves /= self.pixels.laplacian(usual)
        return waves

    def _heights_for(self, image: Image, rises: list[Array], equations: Poisson) -> Array:
        """Solve under unequal weights."""
        weights = self.steps.weights
        if image.known is None and not self.sharp:
            guess = self.pixels.waves(self._waves_for_equal_weights(rises), back=True)
            return equations.solve(sources(rises, weights), guess)
        # The solution changes the gaps as little as it can, so they keep this continuation.
        whole = [filled_in(rise, w > 0) for rise, w in zip(rises, weights, strict=True)]
        for d, rise in enumerate(whole):
            rise[last(d)] *= image.sites[d].periodic
        guess = self.pixels.waves(self._waves_for_equal_weights(whole), back=True)
        heights = equations.solve(sources(rises, weights), guess)
        if image.known is None:
            return heights
        return continued(image, heights, image.filled | linked_pixels(weights))

    def weighed(self, steps: Iterable[Array]) -> Iterator[Array]:
        """Yield images of steps in units of their errors. The images are overwritten."""
        for step, weights in zip(steps, self.steps.weights, strict=True):
            step *= np.sqrt(weights)
            yield step

    def residuals(self, heights: Array | None = None) -> Iterator[Array]:
        """Yield the differences of the heights less the steps, along each axis."""
        heights = self.heights.image if heights is None else heights
        for d, rises in enumerate(self.steps.rises):
            residual = differences(heights, d, self.image.sites[d].periodic)
            residual -= rises
            yield residual

    def rough_residuals(self) -> Iterator[Array]:
        """Yield the residuals where there are steps, which may save filling the gaps."""
        equations = self.equations()
        if not equations.direct:
            return self.residuals()
        return self.residuals(equations.solve_linked(sources(self.steps.rises, self.steps.weights)))

    @cached_property
    def curl_power(self) -> Array:
        """The power of the weighted residuals in each bin of waves."""
        return self.spectrum.power(self.weighed(self.residuals()))

    @cached_property
    def measured_levels(self) -> Array:
        """The noise in each shell of wavelengths."""
        return np.maximum(self.spectrum.noise_levels(self.curl_power)[0], ROUNDING)

    def explained_by(self, heights: Array, levels: Array) -> bool:
        """Whether other heights differ from these by no more than noise of these levels."""
        gap = self.heights.image - heights
        steps = (differences(gap, d, axis.periodic) for d, axis in enumerate(self.image.sites))
        power, counts = self.spectrum.power(self.weighed(steps)), self.pixels.bin_counts
        found, dof = self.spectrum.by_shell(power, self.spectrum.in_heights, counts)
        return not exceeds(found, levels, dof).any()

    def padding(self, d: int) -> Mask | None:
        """Mark the slopes along axis d that the stencil cannot use, if there are any."""
        stencil = self.steps.stencil
        if not stencil.lean:
            return None if stencil.centred else ~self.image.filled
        unused = self.steps.weight_images(self.image.periodic)[d] == 0
        return np.roll(unused, 1, d) if stencil.lean > 0 else unused

    def slopes_of(self, space: Space, coef: Array) -> Iterator[Array]:
        """Yield the images of slopes that a spline would give, in the unit box."""
        D = len(self.image.sites)
        for d in range(D):
            designs = [self._design(space, e, int(e == d)) for e in range(D)]
            yield along_each(designs, coef.reshape(space.shape))

    def _design(self, space: Space, d: int, nu: int) -> sparse.csr_array:
        """Return the map along axis d to what the stencil measures: a slope if `nu` is 1."""
        sites, axis, stencil = self.image.sites[d], space.axes[d], self.steps.stencil
        u, width = sites.positions(), self.image.widths[d]
        if nu and stencil == CENTRAL:
            width = 2.0
        if stencil == FRIED and not nu:
            return (axis.design(u) + axis.design(u + sites.step)) / 2
        if nu and not stencil.centred:
            u, width = u + (-sites.step if stencil == BACKWARD else sites.step) / 2, 1.0
        half = width * sites.step / 2
        return axis.means(u - half, u + half, nu) if half else axis.design(u, nu)
