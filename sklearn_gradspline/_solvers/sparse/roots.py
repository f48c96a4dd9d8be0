"""The posterior covariance Σ of the standardised coefficients, in the form that a solve leaves.

Ψ is the design that maps those coefficients to the observations in units of their noise, so that
Σ = (I + ΨᵀΨ)⁻¹. Both classes give what a Newton step needs of Σ, and the `root` that `Dense` takes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ..._typing import Array
from .slabs import Slabs


def gram_of_triangle(lower: Array, overwrite: bool = False) -> Array:
    """Return LᵀL for a lower triangular L, in a third of the time of a general product."""
    upper = lapack.dlauum(lower.T, overwrite_c=overwrite)[0]
    result = upper.T + upper
    np.fill_diagonal(result, upper.diagonal())
    return result


@dataclass(frozen=True, eq=False)
class PrimalRoot:
    """Σ = RᵀR, from a solve in the space of the terms."""

    triangle: Array  #: R, (size, size), which is lower triangular.

    def root(self) -> Array:
        """Return R."""
        return self.triangle

    def determined(self) -> Array:
        """Return the (size,) diagonal of I - Σ."""
        return 1 - np.einsum("kt,kt->t", self.triangle, self.triangle)

    def forms(self, vectors: Array) -> Array:
        """Return Vᵀ Σ V for (size, r) vectors V."""
        response = self.triangle @ vectors
        return response.T @ response


@dataclass(frozen=True, eq=False)
class DualRoot:
    """Σ = I - RᵀR with R = T A diag(spreads), from a solve in the space of the k observations.

    R costs more than the solve, so it is formed only for a fit whose errors are needed.
    """

    triangle: Array  #: T, (k, k), which is lower triangular.
    design: Slabs  #: A, (k, size).
    spreads: Array  #: (size,): the prior standard deviations.

    def root(self) -> Array:
        """Return R, (k, size)."""
        scaled = self.design.transposed * self.spreads[:, None]
        return blas.dtrmm(1.0, self.triangle.T, scaled.T, trans_a=True, overwrite_b=True)

    def determined(self) -> Array:
        """Return the (size,) diagonal of I - Σ."""
        forms = self.design.quadratic_forms(gram_of_triangle(self.triangle))
        return np.clip(self.spreads**2 * forms, 0.0, 1.0)  # Only rounding exceeds those limits.

    def forms(self, vectors: Array) -> Array:
        """Return Vᵀ Σ V for (size, r) vectors V."""
        response = self.triangle @ (self.design.transposed.T @ (self.spreads[:, None] * vectors))
        return vectors.T @ vectors - response.T @ response
