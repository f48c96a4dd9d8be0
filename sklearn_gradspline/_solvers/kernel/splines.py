"""A kernel fit and its errors, as sums of products of one spline along each axis.

The posterior mean is a sum of the kernel's partials centred on the points, and each of those is a
product over the axes. So it lies in a `SparseSpace`, once each factor is replaced by its spline.

The error is sampled by Matheron's rule: draw a surface from the prior, fit its noisy observations,
and take the difference. The draws are products too. Along each axis a factor is Σ_k ±√λ_k φ_k, with
random signs on the eigenfunctions of that axis's kernel, so the product has the prior's covariance.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from ..._observations.observations import Observations
from ..._spline.axis import Axis, gauss_points
from ..._spline.kind import AxisKind
from ..._spline.modes import Modes
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index
from ..sparse.evidence import constant_spread
from ..uncertainty import LowRank
from .covariance import half_squares
from .evidence import Iterate

# With this many cells in each of the kernel's lengths, a cubic spline's slope is right to 10⁻⁴.
_CELLS_PER_LENGTH, _FEWEST_CELLS, _MOST_CELLS = 14, 16, 128
# The error is made of this many draws, which gives a standard deviation to about 5%. Each is a sum
# of this many products, since one product alone has long tails.
_DRAWS, _PRODUCTS_PER_DRAW = 256, 4


class KernelSplines:
    """The space that holds the posterior mean of one `Iterate`, for any observed values."""

    def __init__(self, fitted: Iterate, kinds: list[AxisKind]) -> None:
        self._fitted, self._obs = fitted, fitted.obs
        self._factors = [
            _AxisKernel(w, kind) for w, kind in zip(fitted.w.tolist(), kinds, strict=True)
        ]

    @cached_property
    def space(self) -> SparseSpace:
        """The constant, and then one term for each partial at each point."""
        D, n = self._obs.U.shape
        per_axis = zip(self._factors, self._obs.U, np.eye(D), strict=True)
        bases = [Modes(own.axis, own.centred_on(u), unit) for own, u, unit in per_axis]
        # Mode 1 + i is the kernel at point i, and mode 1 + n + i its derivative by that point.
        differentiated = np.repeat(np.eye(len(self._fitted.alpha), D, dtype=int), n, axis=0)
        terms = 1 + np.resize(np.arange(n), len(differentiated))[:, None] + n * differentiated
        return SparseSpace(bases, np.pad(terms, ((1, 0), (0, 0))).astype(np.int16))

    def coefficients(self, alphas: Array) -> Array:
        """Return the (size, ...) coefficients for (partials, n, ...) α."""
        constant = constant_spread(self._obs) ** 2 * alphas[-1].sum(axis=0, keepdims=True)
        return np.concatenate([constant, self._fitted.variance * np.concatenate(alphas)])

    def error(self, noisy_groups: list[bool]) -> LowRank:
        """Return the error that the prior leaves, with the noise of some of the groups."""
        fitted, obs, rng = self._fitted, self._obs, np.random.default_rng(0)
        count = _DRAWS * _PRODUCTS_PER_DRAW
        draws = [own.draws(rng, count) for own in self._factors]
        channels = fitted.evidence.to_channels @ _partials(obs, self._factors, draws)
        sums = np.tile(np.eye(_DRAWS), (_PRODUCTS_PER_DRAW, 1)) * np.sqrt(fitted.variance / count)
        noise = rng.choice([-1.0, 1.0], (fitted.whitening.shape[0], _DRAWS)) / np.sqrt(_DRAWS)
        noise *= fitted.evidence.members @ np.array(noisy_groups, dtype=float)[:, None]
        root = np.vstack(
            [-self.coefficients(fitted.alphas(fitted.whitening @ (channels @ sums) + noise)), sums]
        )
        if obs.has_values:
            root = np.column_stack([root, np.pad(self._error_of_constant(), (0, count))])
        return LowRank(self._with_products(draws), root)

    def _error_of_constant(self) -> Array:
        """Return what the fit misses of a constant that is one standard deviation of its prior."""
        channels = np.zeros(self._obs.targets.shape)
        channels[-1] = spread = constant_spread(self._obs)
        alphas = self._fitted.alphas(self._fitted.whitening @ channels.reshape(-1, 1))
        return self.space.shifted(-self.coefficients(alphas)[:, 0], spread)

    def _with_products(self, draws: list[Array]) -> SparseSpace:
        """Return the space with one more term for each column of the (size, count) draws."""
        own = self.space
        bases = [
            Modes(basis.axis, np.hstack([basis.shapes, more]), basis.direction)
            for basis, more in zip(own.bases, draws, strict=True)
        ]
        numbers: Index = len(own.bases[0]) + np.arange(draws[0].shape[1], dtype=np.int16)
        return SparseSpace(bases, np.vstack([own.terms, np.tile(numbers[:, None], len(bases))]))


def _partials(obs: Observations, factors: list["_AxisKernel"], draws: list[Array]) -> Array:
    """Return the (partials · n, count) partials of the products, at the points."""
    per_axis = list(zip(factors, obs.U, draws, strict=True))
    values = [own.axis.design(u) @ shapes for own, u, shapes in per_axis]
    # The products of the factors before each axis, and of those after it.
    before = np.cumprod([np.ones(values[0].shape), *values], axis=0)
    after = np.cumprod([np.ones(values[0].shape), *values[:0:-1]], axis=0)[::-1]
    slopes = [
        before[d] * (own.axis.design(u, 1) @ shapes) * after[d]
        for d, (own, u, shapes) in enumerate(per_axis)
    ]
    return np.concatenate(slopes + [before[-1]] * obs.has_values)


class _AxisKernel:
    """The factor exp(-w q(u - u')) of one axis, and the splines that stand for it."""

    def __init__(self, w: float, kind: AxisKind) -> None:
        self._w, self._periodic = w, kind.periodic
        # On a ring the kernel is never smoother than one wave.
        roughness = np.sqrt(w + (2 * np.pi) ** 2 * kind.periodic / 4)
        cells = int(np.clip(_CELLS_PER_LENGTH * roughness, _FEWEST_CELLS, _MOST_CELLS))
        self.axis = Axis(np.linspace(0, 1, cells + 1), kind)
        self._points, self._weights = gauss_points(self.axis.nodes, kind.degree + 1)
        design = self.axis.design(self._points).toarray()
        self._mass = (design.T * self._weights) @ design
        #: From values at the points to the coefficients of the nearest spline.
        self._projection = linalg.solve(self._mass, design.T * self._weights, assume_a="pos")

    def centred_on(self, u: Array) -> Array:
        """Return the splines of 1, of the kernel at each u, and of its derivative by each u."""
        q, dq, _ = half_squares(self._points[:, None] - u, self._periodic)
        kernel = np.exp(-self._w * q)
        shapes = self._projection @ np.hstack([kernel, self._w * dq * kernel])
        return np.column_stack([np.ones(self.axis.size), shapes])

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random splines whose covariance is the kernel."""
        q = half_squares(self._points[:, None] - self._points, self._periodic)[0]
        covariance = self._projection @ np.exp(-self._w * q) @ self._projection.T
        values, functions = linalg.eigh(self._mass @ covariance @ self._mass, self._mass)
        signs = rng.choice([-1.0, 1.0], (len(values), count))
        return functions * np.sqrt(np.maximum(values, 0.0)) @ signs
