"""Least-squares heights on a grid, and what their residuals say of the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from ..._spline.matrices import along_each
from ..._spline.space import Space
from ..._typing import Array, Mask
from .curl import first_levels
from .edges import across_edges, cut_edges, edge_pixels
from .image import Image
from .pixels import Pixels, pixels_at
from .poisson import Heights, continued, residuals, solve
from .steps import DIFFERENCES, Steps, differences, make_steps
from .wiener import NoiseResponse, exceeds

_CUTTING_ROUNDS = 3
_RINGING = 9  # pixels across which a spline rings at a jump


@dataclass(eq=False)
class LeastSquares:
    """The heights that best match the steps."""

    image: Image
    factors: Array  #: (D,): on the image's variances, to bring them near the noise.
    steps: Steps
    at_edges: Mask | None = None  #: The pixels near steps that are trusted less, if there are any.

    @classmethod
    def of(cls, image: Image, rule: float, units: Array | None) -> "LeastSquares":
        """Weigh the steps. For `units`, see `first_levels`."""
        factors = first_levels(image, rule, units)
        variances = [factor * v for factor, v in zip(factors, image.variances, strict=True)]
        return cls(image, factors, make_steps(image, variances, rule))

    @property
    def sharp(self) -> bool:
        """Whether the heights may jump anywhere."""
        return self.at_edges is not None

    def with_edges(self) -> "LeastSquares":
        """Let the heights jump where the loops do not close."""
        if (suspects := edge_pixels(self.image, self.steps)) is None:
            return self
        near = ndimage.maximum_filter(suspects, _RINGING)
        fit = replace(self, steps=across_edges(self.image, self.steps, suspects), at_edges=near)
        for _ in range(_CUTTING_ROUNDS):
            if (cut := cut_edges(self.steps, fit.steps, fit.residuals)) is None:
                break
            fit = replace(fit, steps=cut)
        return fit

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

    @cached_property
    def heights(self) -> Heights:
        """The least-squares heights."""
        solved = solve(self.pixels, self.steps)
        return solved if self.image.known is None else continued(self.pixels, self.image, solved)

    def weighed(self, steps: list[Array]) -> list[Array]:
        """Return images of steps in units of their errors."""
        return [step * np.sqrt(w) for step, w in zip(steps, self.steps.weights, strict=True)]

    @property
    def residuals(self) -> list[Array]:
        """The differences of the heights less the steps."""
        return residuals(self.pixels, self.steps, self.heights.image)

    @cached_property
    def curl_power(self) -> Array:
        """The power of the weighted residuals in each bin of waves."""
        return self.spectrum.power(self.weighed(self.residuals))

    @cached_property
    def measured_levels(self) -> Array:
        """The noise in each shell of wavelengths."""
        return self.spectrum.noise_levels(self.curl_power)[0]

    def explained_by(self, heights: Array, levels: Array) -> bool:
        """Whether other heights differ from these by no more than noise of these levels."""
        gap = self.heights.image - heights
        steps = [differences(gap, d, axis.periodic) for d, axis in enumerate(self.image.sites)]
        power, counts = self.spectrum.power(self.weighed(steps)), self.pixels.bin_counts
        found, dof = self.spectrum.by_shell(power, self.spectrum.in_heights, counts)
        return not exceeds(found, levels, dof).any()

    def slopes_of(self, space: Space, coef: Array) -> Iterator[Array]:
        """Yield the images of slopes that a spline would give, in the unit box."""
        sites, widths = self.image.sites, self.image.widths

        def design(d: int, nu: int) -> sparse.csr_array:
            width = 2.0 if nu and self.steps.rule == DIFFERENCES else widths[d]
            u, half, axis = sites[d].positions(), width * sites[d].step / 2, space.axes[d]
            return axis.means(u - half, u + half, nu) if half else axis.design(u, nu)

        for d in range(len(sites)):
            designs = [design(e, int(e == d)) for e in range(len(sites))]
            yield along_each(designs, coef.reshape(space.shape))
