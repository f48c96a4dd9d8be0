"""A weighted set of surfaces that were fitted to the same data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._observations.groups import Group
from .._resources import one_blas_thread
from .._typing import Array
from .functionals import Functional
from .surface import Surface

ERRORS = ("total", "stat", "sys")

# Up to this many numbers, the members' responses to every observation are kept.
_EXACT_FLOATS = 6e7
_RANDOM_PROBES = 128


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The weighted mean of the members, with its errors.

    The systematic variance is the weighted variance of the members. The statistical one is

        Var(mean) = Σ w Var(S_τ) - Σ w Var(S_τ - mean).

    The members know the first term. The second is found by probing them all with the same noise:
    the replicas, or each whitened observation in turn, or for large data some random draws.
    What smoothing leaves uncertain stays in the first term, as common to all members.
    """

    members: Sequence[Surface]
    weights: Array
    #: The (D, n) unit points and the weights of the noisy gradients. None if there are replicas.
    noise: tuple[Array, Group] | None

    def value(self, functional: Functional) -> Array:
        """Return the (m,) weighted mean."""
        return self._mean(member.value(functional) for member in self.members)

    def replica_values(self, functional: Functional) -> Array:
        """Return the (m, J) weighted mean for each replica."""
        return self._mean(member.replica_values(functional) for member in self.members)

    def variance(self, functional: Functional, error: str) -> Array:
        """Return the (m,) variances of one of `ERRORS`."""
        total = np.zeros(len(functional))
        if error != "stat":
            total += self._mean(gap**2 for gap in self._gaps(functional))
        if error != "sys":
            own = self._mean(member.variance(functional) for member in self.members)
            for rows in self.members[0].space.row_chunks(len(own), 8 * self._probes[0].shape[1]):
                mean, squares = self._probe(functional[rows], "ir,ir->i")
                together = np.einsum("ir,ir->i", mean, mean)
                # Random probes can overshoot the correction, but not by this much.
                total[rows] += np.maximum(own[rows] - squares + together, together / 2)
        return total

    def covariance(self, functional: Functional, error: str) -> Array:
        """Return the (m, m) covariance of one of `ERRORS`."""
        total = np.zeros((len(functional),) * 2)
        if error != "stat":
            total += self._mean(np.outer(gap, gap) for gap in self._gaps(functional))
        if error == "sys":
            return total
        own = self._mean(member.covariance(functional) for member in self.members)
        if self._exact:
            mean, squares = self._probe(functional, "ir,jr->ij")
            return total + own - squares + mean @ mean.T
        # A random correction could make this indefinite, so keep the members' correlations.
        scale = np.sqrt(self.variance(functional, "stat") / np.maximum(np.diag(own), 1e-300))
        return total + own * np.outer(scale, scale)

    def _mean(self, arrays: Iterator[Array]) -> Array:
        total = self.weights[0] * next(arrays)
        for weight, array in zip(self.weights[1:], arrays, strict=True):
            total += weight * array
        return total

    def _gaps(self, functional: Functional) -> Iterator[Array]:
        mean = self.value(functional)
        return (member.value(functional) - mean for member in self.members)

    def _probe(self, functional: Functional, square: str) -> tuple[Array, Array]:
        """Return the weighted means of the members' (m, r) responses and of their squares."""
        mean: Array = np.zeros(())
        squares: Array = np.zeros(())
        for weight, member, probes in zip(self.weights, self.members, self._probes, strict=True):
            response = member.response(functional, probes)
            squares = squares + weight * np.einsum(
                square, response, response, optimize="j" in square
            )
            response *= weight
            response += mean
            mean = response
        return mean, squares

    @property
    def _exact(self) -> bool:
        if self.noise is None:
            return True
        U = self.noise[0]
        sizes = sum(member.space.size for member in self.members)
        return U.size * (sizes + U.size) <= _EXACT_FLOATS or U.size <= _RANDOM_PROBES

    @cached_property
    def _probes(self) -> list[Array]:
        """How each member's coefficients respond to the same r draws of noise, (size, r)."""
        if self.noise is None:
            return [member.replica_root for member in self.members]
        U, group = self.noise
        if self._exact:
            draws = np.eye(U.size).reshape(*U.shape, -1)
        else:  # this generator's stream is frozen, so saved models keep their errors
            count = int(np.clip(_EXACT_FLOATS / 2 // U.size, 16, _RANDOM_PROBES))
            signs = np.random.RandomState(0).randint(2, size=(*U.shape, count), dtype=np.int8)
            draws = (2 * signs - 1) / np.sqrt(count)
        forces = group.root().weigh(draws)
        slopes = [tuple(row) for row in np.eye(len(U), dtype=int)]
        with one_blas_thread():
            return [
                member.factors[0].solve(member.space.project(U, slopes, forces))
                * member.precisions[0][0]
                for member in self.members
            ]
