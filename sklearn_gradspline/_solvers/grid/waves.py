"""The uncertainty of heights on a grid. Nothing is worked out until an error is asked for.

On a whole grid with equal weights, the waves are independent. Under a mask or unequal weights,
long waves are solved for on a coarse mesh, and short ones are scaled by the local weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from ..._spline.functionals import Derivative, Difference, Functional
from ..._spline.matrices import along_each
from ..._spline.space import Space
from ..._typing import Array, Orders
from ..uncertainty import split_anchor
from .local_scale import local_scale
from .on_sites import OnSites
from .pixels import Pixels, pixels_at

_MOST_WORK = 3e10  # points times pixels: beyond it, variances are interpolated between pixels
_BATCH_FLOATS = 2**23
_FEW = 8  # results, for which going through whole images is as fast

#: One derivative at (D, m) points, with its (m,) or (1,) weights.
_Term = tuple[Array, Orders, Array]


@dataclass(frozen=True, eq=False)
class Waves(OnSites):
    """Independent waves, times a local scale."""

    kind = "waves"

    axis_weights: Array  #: (D,): the usual weight of a step.
    power: Array  #: For each bin of waves: its variance, times the weighted Laplacian.
    slope_factors: Array  #: (D,): on the error of a derivative along each axis.
    #: The weight at each pixel relative to the usual one, and the RMS step that a gap may hide.
    relative_weights: Array | None = None
    hidden_step: float = 0.0
    #: At each pixel, the share of the error that known heights nearby leave.
    shares_left: Array | None = None

    @property
    def pixels(self) -> Pixels:
        """The set-up of the grid."""
        return pixels_at(self.sites)

    @property
    def space(self) -> Space:  # type: ignore[override]
        """The splines through the pixels."""
        return self.pixels.space

    @cached_property
    def _variances(self) -> Array:
        return self.pixels.from_bins(self.power) / self.pixels.laplacian(self.axis_weights)

    @cached_property
    def _scale(self) -> Array:
        scale: Array = np.ones((1,) * len(self.sites))
        if self.relative_weights is not None:
            weights = self.relative_weights
            scale = local_scale(self.pixels, self._variances, weights, self.hidden_step)
        return scale if self.shares_left is None else scale * self.shares_left

    def covariance_at(self, distances: Array) -> Array:
        """Approximate the covariance of heights so many pixels apart, at the usual weights."""
        radii = np.sqrt(np.sum(self.pixels.bin_wavenumbers**2, axis=0)).ravel()
        parts = self.pixels.bin_sums(self._variances).ravel() / self.space.size
        return np.exp(-(np.multiply.outer(distances, radii) ** 2) / (2 * len(self.sites))) @ parts

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        if isinstance(functional, Derivative) and not functional.mass:
            factors = np.prod(self.slope_factors ** np.sign(functional.orders), axis=1)
            functional = replace(functional, weights=functional.weights * factors[:, None])
        anchor, points = split_anchor(functional)
        terms = _terms(functional if points is None else points)
        if terms is None or len(functional) <= _FEW:
            batches = self._batches(len(functional))
            return np.concatenate([np.sum(self._root(functional[b]) ** 2, axis=0) for b in batches])
        if points is not None and len(terms) == 1:
            variance = self._at_points(points, terms[0])
        else:
            variance = np.zeros(len(functional))
            for a, b in combinations_with_replacement(terms, 2):
                variance += (1 if a is b else 2) * self._between(a, b)
        if anchor is None or points is None:
            return variance
        root = anchor.factor * self._root(anchor.start)
        cross = points.apply(self.space, self._coloured(root)[:, 0])
        result = variance + np.sum(root**2) - 2 * cross
        result[np.abs(result) < 1e-9 * variance] = 0.0  # at the anchor itself
        return result

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        batches = self._batches(len(functional))
        if len(batches) <= _FEW:
            root = np.hstack([self._root(functional[rows]) for rows in batches])
            return root.T @ root
        splines = (self._coloured(self._root(functional[rows])) for rows in batches)
        return np.hstack([functional.apply(self.space, coef) for coef in splines])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""
        return self._coloured(rng.standard_normal((self.space.size, count)))

    def scaled(self, factor: float) -> "Waves":
        """Multiply the covariance by a factor."""
        return replace(self, power=factor * self.power, hidden_step=self.hidden_step * factor**0.5)

    def _batches(self, m: int) -> list[slice]:
        step = max(_BATCH_FLOATS // self.space.size, 1)
        return [slice(begin, begin + step) for begin in range(0, m, step)]

    def _coloured(self, white: Array) -> Array:
        """Map (size, r) white waves to coefficients."""
        waves = white.reshape(*self.space.shape, -1) * np.sqrt(self._variances)[..., None]
        heights = self.pixels.waves(waves, back=True) * self._scale[..., None]
        return self.pixels.coefficients(heights).reshape(white.shape)

    def _root(self, functional: Functional) -> Array:
        """Return each result's (size, m) response to white waves."""
        rows = functional.matrix(self.space).T.toarray().reshape(*self.space.shape, -1)
        heights = self.pixels.coefficients(rows, transposed=True) * self._scale[..., None]
        waves = self.pixels.waves(heights) * np.sqrt(self._variances)[..., None]
        return waves.reshape(self.space.size, -1)

    def _wave_values(self, d: int, u: Array, nu: int) -> Array:
        """Return the (m, waves) derivatives at u of the spline through each wave of axis d."""
        line = self.pixels.lines[d]
        return line.waves(line.coefficients(line.axis.design(u, nu).toarray(), 1, True), 1)

    def _interpolated(self, image: Array, U: Array) -> Array:
        if image.size == 1:
            return image.ravel()
        places = [(u - axis.first) / axis.step for u, axis in zip(U, self.sites, strict=True)]
        return ndimage.map_coordinates(image, places, order=1, mode="nearest")

    def _at_points(self, points: Derivative, term: _Term) -> Array:
        U, orders, weights = term
        if points.lattice is None and len(points) * self.space.size <= _MOST_WORK:
            return self._between(term, term)
        lines = points.lattice[0] if points.lattice else [axis.positions() for axis in self.sites]
        squares = (self._wave_values(d, u, orders[d]) ** 2 for d, u in enumerate(lines))
        table = along_each(squares, self._variances)
        variance = (
            table.ravel()[points.lattice[1]] if points.lattice else self._interpolated(table, U)
        )
        return variance * (weights * self._interpolated(self._scale, U)) ** 2

    def _between(self, a: _Term, b: _Term) -> Array:
        """Return the covariance of each result of one term with the same result of another."""
        m, shape = a[0].shape[1], self.space.shape
        step = max(_BATCH_FLOATS // max(self.space.size // shape[0], *shape), 1)
        result = np.empty(m)
        for rows in (slice(begin, begin + step) for begin in range(0, m, step)):
            factors = []
            for d in range(len(shape)):
                values = self._wave_values(d, a[0][d, rows], a[1][d])
                factors.append(
                    values * (values if a is b else self._wave_values(d, b[0][d, rows], b[1][d]))
                )
            table = np.tensordot(factors[0], self._variances, 1)
            result[rows] = reduce(
                lambda t, f: np.einsum("ik...,ik->i...", t, f), factors[1:], table
            )
        for U, _, weights in (a, b):
            result *= weights * self._interpolated(self._scale, U)
        return result


def _terms(functional: Functional) -> list[_Term] | None:
    """Write a functional as a sum of derivatives at points, if it is one."""
    if isinstance(functional, Derivative):
        return [
            (functional.U, *term)
            for term in zip(functional.orders, functional.weights, strict=True)
        ]
    if not isinstance(functional, Difference) or len(functional.start) != len(functional):
        return None
    start, end = _terms(functional.start), _terms(functional.end)
    if start is None or end is None:
        return None
    return end + [(U, orders, -functional.factor * weights) for U, orders, weights in start]
