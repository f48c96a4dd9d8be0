"""The least-squares heights on a grid, and the noise that their residuals show.

A *step* links two neighbouring pixels, and has a height increment s, integrated from the slopes,
and a weight w. The heights h minimise Σ w (Δh - s)², which is a weighted Poisson equation
(`poisson.py`). With uniform weights, one discrete cosine transform (DCT) solves it.

The residuals Δh - s are the part of the increments that has a curl, so they measure the noise. The
*dispersion* is its variance over the assumed one, in each radial band of wavenumbers (`wiener.py`).
An *edge* is a cliff, steep rim or crease, at which the increments are unreliable (`edges.py`).
"""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from ..._inputs.domain import ROUNDING
from ..._inputs.lattice import Sites
from ..._spline.axis import Axis
from ..._spline.matrices import Matrix, along_each, for_repeated_use
from ..._spline.space import Space
from ..._typing import Array, Mask
from .curl import initial_variance_factors
from .edges import along_long_edges, cut_edges, downweight_edges, edge_pixels, weights_fell
from .gaps import extend_into_gaps
from .image import Image
from .pixels import Pixels, pixels_at
from .poisson import Poisson, right_hand_side
from .rims import Rim, rounded_rim
from .stencils import BACKWARD, CENTRAL, FRIED, Stencil
from .steps import Steps, differences, fill_gaps, last, linked_pixels, make_steps
from .wiener import NoiseResponse

# How often, at most, the steps across edges are reweighted by their residuals. Each round solves
# for the heights again, so this is a cost trade-off.
_MAX_REWEIGHTINGS = 3
# The width, in pixels, of the zone around a jump in which an interpolating spline oscillates. A
# heuristic.
_RINGING_WIDTH = 9


@dataclass(frozen=True, eq=False)
class Heights:
    """The least-squares heights, continued smoothly into the gaps."""

    pixels: Pixels
    dct: Array  #: The DCT coefficients of the heights, in the shape of an image.
    converged: bool = True  #: False if the iteration that found them did not converge.
    at_pixels: Array | None = None  #: The image of the heights, if it has been computed already.

    @property
    def image(self) -> Array:
        """The heights at the pixels."""
        if self.at_pixels is not None:
            return self.at_pixels
        return self.pixels.transform(self.dct, inverse=True)


@dataclass(eq=False)
class LeastSquares:
    """The weighted least-squares problem for the heights. It is solved on first use."""

    image: Image
    factors: Array  #: (D,): factors that bring the image's variances near those of the noise.
    steps: Steps
    near_edges: Mask | None = None  #: The pixels near edges, or None if no edge was found.
    on_long_edges: Mask | None = None  #: Those on or beside a long edge, or None likewise.
    rim: Rim | None = None  #: The steps at a rounded rim, which have a rule of their own.
    #: Heights under other weights, from which the iteration starts.
    start: Array | None = None

    @classmethod
    def of(cls, image: Image, stencil: Stencil, units: Array | None) -> "LeastSquares":
        """Set up the problem for an image. For `units`, see `initial_variance_factors`."""
        factors = initial_variance_factors(image, stencil, units)
        variances = [factor * v for factor, v in zip(factors, image.variances, strict=True)]
        return cls(image, factors, make_steps(image, variances, stencil))

    @property
    def has_edges(self) -> bool:
        """Whether any edge was found, across which the heights may jump."""
        return self.near_edges is not None

    @property
    def has_long_edges(self) -> bool:
        """Whether any edge is too long to come from a few bad pixels."""
        return self.on_long_edges is not None and bool(self.on_long_edges.any())

    def with_edges(self) -> "LeastSquares":
        """Return the problem with lower weights across edges, or this one if there are none.

        The weights are found by iteratively reweighted least squares.
        """
        if (on_edges := edge_pixels(self.image, self.steps)) is None:
            return self
        rim = rounded_rim(self.image, self.steps)
        steps = rim.applied(self.image, self.steps) if rim else self.steps
        downweighted = downweight_edges(self.image, steps, on_edges)
        near_edges = ndimage.maximum_filter(on_edges, _RINGING_WIDTH)
        long = along_long_edges(on_edges)
        fit = replace(self, steps=downweighted, near_edges=near_edges, on_long_edges=long, rim=rim)
        # These are each step's largest absolute residual in any reweighting so far.
        peaks = [np.zeros(on_edges.shape, np.float32) for _ in downweighted.weights]
        for _ in range(_MAX_REWEIGHTINGS):
            pairs = zip(peaks, fit.residuals(), strict=True)
            peaks = [
                np.maximum(peak, np.abs(residual), dtype=np.float32) for peak, residual in pairs
            ]
            cut = cut_edges(self.image, self.steps, downweighted, peaks, near_edges)
            if not weights_fell(cut, fit.steps):
                break
            fit = replace(fit, steps=cut, start=fit.heights.at_pixels)
        return fit

    def trust_in_pixels(self) -> Array | float:
        """Return the image of the largest share of its weight that any step at a pixel has kept.

        It is small at a bad pixel, all of whose steps cross edges. Without edges it is 1.
        """
        if self.near_edges is None:
            return 1.0
        shares = [
            np.maximum(weights, np.roll(weights, 1, d)) * self.variances[d]
            for d, weights in enumerate(self.steps.weights)
        ]
        largest = np.max(shares, axis=0)
        return np.where(self.near_edges & (largest > 0), np.minimum(largest, 1.0), 1.0)

    def rescaled(self, image: Image) -> "LeastSquares | None":
        """Reuse this solution for the same slopes with the variances of another image.

        Return None unless all the variances differ from the present ones by one common factor.
        """
        pairs = list(zip(image.variances, self.image.variances, strict=True))
        if any(np.ndim(new) != np.ndim(old) for new, old in pairs):
            return None
        ratios = np.concatenate([np.ravel(new / old) for new, old in pairs])
        if np.ptp(ratios) > ROUNDING * ratios[0]:
            return None
        other = copy(self)  # A shallow copy keeps the cached solution.
        other.image = replace(self.image, variances=image.variances)
        other.factors = self.factors / ratios[0]
        return other

    @cached_property
    def variances(self) -> list[Array]:
        """The slopes' variances that gave the weights. Dispersions are relative to these."""
        return [factor * v for factor, v in zip(self.factors, self.image.variances, strict=True)]

    @property
    def pixels(self) -> Pixels:
        """The transforms of the grid."""
        return pixels_at(self.image.sites)

    @cached_property
    def noise_response(self) -> NoiseResponse:
        """How noise passes into the heights and the residuals under these weights."""
        return NoiseResponse(self.pixels, self.steps)

    def equations(self) -> Poisson:
        """Return the normal equations. They are not cached, since their preconditioner is large."""
        return Poisson(self.pixels, self.steps.weight_images(self.image.periodic))

    @cached_property
    def heights(self) -> Heights:
        """The least-squares heights."""
        if self.steps.uniform:
            return Heights(self.pixels, self._dct_for_equal_weights(self.steps.increments))
        equations = self.equations()
        image = self._heights_for(self.image, self.steps.increments, equations, self.start)
        return Heights(self.pixels, self.pixels.transform(image), equations.converged, image)

    def dcts_for(self, frames: Iterable[list[Array]]) -> Iterator[Array]:
        """Yield the DCT of the heights for each frame of D slope images, under these weights."""
        equations = None if self.steps.uniform else self.equations()
        for slopes in frames:
            image = replace(self.image, slopes=slopes)
            increments = self._increments_of(image)
            if equations is None:
                yield self._dct_for_equal_weights(increments)
            else:
                yield self.pixels.transform(self._heights_for(image, increments, equations))

    def _increments_of(self, image: Image) -> list[Array]:
        """Return the height increments along each axis for another image of slopes."""
        steps = make_steps(image, self.variances, self.steps.stencil)
        return (self.rim.applied(image, steps) if self.rim else steps).increments

    def _dct_for_equal_weights(self, increments: list[Array]) -> Array:
        """Return the DCT of the heights, if every step has the mean weight of its axis."""
        mean_weights = self.steps.mean_weights
        dct = self.pixels.transform(right_hand_side(increments, mean_weights), overwrite=True)
        dct /= self.pixels.laplacian(mean_weights)
        return dct

    def _heights_for(
        self, image: Image, increments: list[Array], equations: Poisson, start: Array | None = None
    ) -> Array:
        """Return the image of heights under unequal weights, from `start` or from equal weights."""
        weights = self.steps.weights
        start = self._guess(image, increments) if start is None else start
        heights = equations.solve(right_hand_side(increments, weights), start)
        if image.measured is None:
            return heights
        return extend_into_gaps(image, heights, image.has_data | linked_pixels(weights))

    def _guess(self, image: Image, increments: list[Array]) -> Array:
        """Return the image of heights under equal weights, with increments for any gaps filled in.

        The solver changes the gaps as little as it can, so they keep that interpolation.
        """
        if image.measured is not None:
            pairs = zip(increments, self.steps.weights, strict=True)
            increments = [fill_gaps(increment, weights > 0) for increment, weights in pairs]
            for d, increment in enumerate(increments):
                increment[last(d)] *= image.sites[d].periodic
        return self.pixels.transform(self._dct_for_equal_weights(increments), inverse=True)

    def standardised(self, images: Iterable[Array]) -> Iterator[Array]:
        """Yield one image of increments for each axis, times √weight. They are scaled in place."""
        for image, weights in zip(images, self.steps.weights, strict=True):
            image *= np.sqrt(weights)
            yield image

    def residuals(self) -> Iterator[Array]:
        """Yield the image of Δh - s along each axis."""
        heights = self.heights.image
        for d, increments in enumerate(self.steps.increments):
            residual = differences(heights, d, self.image.sites[d].periodic)
            residual -= increments
            yield residual

    @cached_property
    def curl_power(self) -> Array:
        """The power of the standardised residuals, in each bin of DCT modes."""
        return self.noise_response.power(self.standardised(self.residuals()))

    @cached_property
    def measured_dispersions(self) -> Array:
        """The (bands,) dispersions that the residuals show."""
        return np.maximum(self.noise_response.band_dispersions(self.curl_power)[0], ROUNDING)

    def padding(self, d: int) -> Mask | None:
        """Mark the slopes along axis d that enter no step. Return None for a centred stencil.

        An image of differences has such entries, since n pixels have only n - 1 differences.
        """
        stencil = self.steps.stencil
        if not stencil.side:
            return None if stencil.centred else ~self.image.has_data
        unused = self.steps.weight_images(self.image.periodic)[d] == 0
        return np.roll(unused, 1, d) if stencil.side > 0 else unused

    def slopes_of(self, space: Space, coef: Array) -> Iterator[Array]:
        """Yield the D images of a spline's slopes in the unit box, as the stencil takes them."""
        for d in range(len(space.axes)):
            per_axis = zip(space.axes, self.image.sites, self.image.widths, strict=True)
            designs = [
                _design(axis, sites, width, self.steps.stencil, int(e == d))
                for e, (axis, sites, width) in enumerate(per_axis)
            ]
            yield along_each(designs, coef.reshape(space.shape))

    def residual_slopes(self, space: Space, coef: Array) -> Iterator[Array]:
        """Yield the D images of the slopes less a spline's, over their errors, and 0 in gaps."""
        images = self.slopes_of(space, coef)
        for d, sites in enumerate(self.image.sites):
            image = next(images)
            image *= -sites.step
            image += self.image.slopes[d]
            image /= np.sqrt(self.variances[d])
            image *= self.image.measured_along(d)
            image = image.astype(np.float32)  # That is enough for a power, and saves memory.
            yield image


@lru_cache(maxsize=16)
def _design(axis: Axis, sites: Sites, width: float, stencil: Stencil, nu: int) -> Matrix:
    """Return the (pixels, coefficients) design matrix along one axis.

    `nu` is 1 along the slope's own axis, and 0 along the others. Each slope is a mean over `width`
    pixels. A finite difference is written as the mean of the derivative over its interval.
    """
    u = sites.positions()
    if nu and stencil == CENTRAL:
        width = 2.0
    if stencil == FRIED and not nu:
        return for_repeated_use((axis.design(u) + axis.design(u + sites.step)) / 2)
    if nu and not stencil.centred:
        u, width = u + (-sites.step if stencil == BACKWARD else sites.step) / 2, 1.0
    half = width * sites.step / 2
    return for_repeated_use(axis.means(u - half, u + half, nu) if half else axis.design(u, nu))
