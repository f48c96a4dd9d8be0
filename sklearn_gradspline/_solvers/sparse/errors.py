"""The posterior covariance of the coefficients of a sparse fit, stored as a dense factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import blas

from ..._observations.observations import Observations
from ..._spline.functionals import Functional
from ..._spline.space import Space
from ..._typing import Array, State
from ..uncertainty import Posterior
from .roots import gram_of_triangle


@dataclass(frozen=True, eq=False)
class Dense(Posterior):
    """The posterior covariance of the `size` coefficients.

    A *standardised* coefficient is one that is divided by its prior standard deviation. The
    covariance of those is RᵀR if the fit was solved in the space of the terms. It is I - RᵀR if the
    fit was solved in the space of the k observations, which is the `dual` form.
    """

    space: Space
    spreads: Array  #: (size,): the prior standard deviation of each coefficient.
    root: Array  #: R, (k, size). It is square and lower triangular unless `dual`.
    dual: bool

    def _times(self, vectors: Array) -> Array:
        """Multiply (size, r) vectors by the covariance of the standardised coefficients."""
        product = self.root.T @ (self.root @ vectors)
        return vectors - product if self.dual else product

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of m linear functionals of the surface."""
        result = np.empty(len(functional))
        for chunk in self.space.row_chunks(len(functional)):
            result[chunk] = self.variance_of(functional[chunk].matrix(self.space).toarray())
        return result

    def variance_of(self, design: Array) -> Array:
        """Return the (m,) variances of an (m, size) design matrix times the coefficients."""
        rows = design * self.spreads
        if self.dual:
            explained = rows @ self.root.T
            return np.einsum("it,it->i", rows, rows) - np.einsum("ik,ik->i", explained, explained)
        response = blas.dtrmm(1.0, self.root.T, rows.T, trans_a=True, overwrite_b=True)
        return np.einsum("ki,ki->i", response, response)

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of m linear functionals of the surface."""
        rows = functional.matrix(self.space).toarray() * self.spreads
        response = rows @ self.root.T
        return rows @ rows.T - response @ response.T if self.dual else response @ response.T

    def matrix(self) -> Array:
        """Return the (size, size) covariance of the coefficients."""
        scaled = self.root * self.spreads
        if self.dual:
            return np.diag(self.spreads**2) - scaled.T @ scaled
        return gram_of_triangle(scaled, overwrite=True)

    @cached_property
    def _square_root_core(self) -> Array:
        """The (k, k) matrix C for which I - Rᵀ C R is the square root of I - RᵀR."""
        values, vectors = np.linalg.eigh(self.root @ self.root.T)
        return vectors / (1 + np.sqrt(np.maximum(1 - values, 0.0))) @ vectors.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) draws of the coefficients' errors, which have mean zero."""
        white = rng.standard_normal((len(self.spreads), count))
        if not self.dual:
            return self.spreads[:, None] * (self.root.T @ white)
        return self.spreads[:, None] * (
            white - self.root.T @ (self._square_root_core @ (self.root @ white))
        )

    def scaled(self, factor: float) -> "Dense":
        """Multiply the covariance by a factor."""
        return replace(self, spreads=self.spreads * np.sqrt(factor))

    def state(self) -> State:
        """Return the arrays and tags that are saved with a model."""
        return {"kind": "dense", "spreads": self.spreads, "root": self.root, "dual": self.dual}

    @classmethod
    def from_state(cls, state: State, space: Space) -> Self:
        """Rebuild the covariance from its `state`."""
        return cls(space, state["spreads"], state["root"], state["dual"])

    def respond(self, forces: Array) -> Array:
        """Return the (size, r) changes of the coefficients for r changes of the vector Aᵀ W y.

        That vector is the right-hand side of the normal equations, with the design A, the weights W
        and the targets y.
        """
        return self.spreads[:, None] * self._times(self.spreads[:, None] * forces)

    def bias(self, white: Array) -> Array:
        """Return the true less the fitted coefficients, (size, r), for data without noise.

        `white` holds the (size, r) standardised coefficients of r true surfaces.
        """
        return self.spreads[:, None] * self._times(white)

    def draw_bias(self, rng: np.random.Generator, count: int, obs: Observations) -> Array:
        """Return (size, count) draws of the smoothing bias, for surfaces drawn from the prior."""
        return self.bias(rng.standard_normal((len(self.spreads), count)))
