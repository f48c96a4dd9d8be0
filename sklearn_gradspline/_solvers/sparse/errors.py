"""The covariance of a sparse fit."""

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


@dataclass(frozen=True, eq=False)
class Dense(Posterior):
    """In units of the terms' prior `spreads`, the covariance is RᵀR, or I - RᵀR if `dual`."""

    space: Space
    spreads: Array  #: (size,)
    root: Array  #: R, (k, size). It is lower triangular unless `dual`.
    dual: bool

    def _times(self, vectors: Array) -> Array:
        product = self.root.T @ (self.root @ vectors)
        return vectors - product if self.dual else product

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        result = np.empty(len(functional))
        for chunk in self.space.row_chunks(len(functional)):
            result[chunk] = self.variance_of(functional[chunk].matrix(self.space).toarray())
        return result

    def variance_of(self, design: Array) -> Array:
        """Return the variance of each row of an (m, size) design."""
        rows = design * self.spreads
        if self.dual:
            seen = rows @ self.root.T
            return np.einsum("it,it->i", rows, rows) - np.einsum("ik,ik->i", seen, seen)
        response = blas.dtrmm(1.0, self.root.T, rows.T, trans_a=True, overwrite_b=True)
        return np.einsum("ki,ki->i", response, response)

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        rows = functional.matrix(self.space).toarray() * self.spreads
        response = rows @ self.root.T
        return rows @ rows.T - response @ response.T if self.dual else response @ response.T

    def matrix(self) -> Array:
        """Return the covariance of the coefficients."""
        scaled = self.root * self.spreads
        return np.diag(self.spreads**2) - scaled.T @ scaled if self.dual else scaled.T @ scaled

    @cached_property
    def _shrinkage(self) -> Array:
        """The C for which I - Rᵀ C R is the square root of I - RᵀR."""
        values, vectors = np.linalg.eigh(self.root @ self.root.T)
        return vectors / (1 + np.sqrt(np.maximum(1 - values, 0.0))) @ vectors.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""
        white = rng.standard_normal((len(self.spreads), count))
        if not self.dual:
            return self.spreads[:, None] * (self.root.T @ white)
        return self.spreads[:, None] * (
            white - self.root.T @ (self._shrinkage @ (self.root @ white))
        )

    def scaled(self, factor: float) -> "Dense":
        """Multiply the covariance by a factor."""
        return replace(self, spreads=self.spreads * np.sqrt(factor))

    def state(self) -> State:
        """Return the spreads and the root."""
        return {"kind": "dense", "spreads": self.spreads, "root": self.root, "dual": self.dual}

    @classmethod
    def from_state(cls, state: State, space: Space) -> Self:
        """Rebuild a source from its `state`."""
        return cls(space, state["spreads"], state["root"], state["dual"])

    def respond(self, forces: Array) -> Array:
        """Return the (size, r) changes of the coefficients, for changes of Aᵀ W y."""
        return self.spreads[:, None] * self._times(self.spreads[:, None] * forces)

    def bias(self, white: Array) -> Array:
        """Return what the fit misses of surfaces with these (size, r) standardised coefficients."""
        return self.spreads[:, None] * self._times(white)

    def draw_bias(self, rng: np.random.Generator, count: int, obs: Observations) -> Array:
        """Return (size, count) draws of what is left uncertain beyond the noise of `obs`."""
        return self.bias(rng.standard_normal((len(self.spreads), count)))
