"""Penalised least squares on one spline space, for given weights."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from ..._observations.observations import Observations
from ..._spline.penalty import Penalty, axis_penalty
from ..._spline.space import Space
from ..._typing import Array
from ...exceptions import UndeterminedFitError
from .assembly import Normal, normals, weighted_sum
from .cholesky import Cholesky

# With a unit diagonal, a smallest eigenvalue under this is lost in the rounding of AᵀWA.
_SINGULAR = 1e-12
# The prior lets a slope be this many times the steepest that was measured.
_SLOPE_RANGE = 100.0
# The least weight of that prior, as a share of the data's: any less is lost in their rounding.
_LEAST_PRIOR = 1e-18
# Shares of the diagonal to add, in turn, to a matrix that rounding has made indefinite.
_NUDGES = (1e-14, 1e-12, None)
# A squared pivot below this share of its diagonal entry has cost the solution digits.
_SMALL_PIVOT = 1e-4
# χ² from the normal equations has lost its digits if yᵀWy is over this, or this many times χ².
_HUGE_SQUARES, _CANCELLED = 1e10, 1e9


@dataclass(frozen=True, eq=False)
class Tuning:
    """The weights in  Σ_g scales[g] χ²_g + cᵀ P c."""

    scales: Array  #: (groups,)
    #: The weight of the roughness in each cell of each axis. None for no penalty at all.
    roughness: list[Array] | None = None


class Problem:
    """Observations, a space, and the normal equations that join them."""

    def __init__(self, obs: Observations, space: Space, sums: list[Normal] | None = None) -> None:
        space.layout.cost.require()
        self.obs, self.space = obs, space
        self.normals = sums or normals(obs, space)

    def of(self, obs: Observations) -> "Problem":
        """Return the problem for observations that differ only in what is known of their levels."""
        other = copy(self)
        other.obs = obs
        return other

    def equations(self, tuning: Tuning) -> tuple[Array, Array, Penalty | None]:
        """Return the stencil of Σ scale AᵀWA, the right-hand side, and P. H is the first plus P."""
        gram, rhs = weighted_sum(self.normals, tuning.scales)
        return gram, rhs, penalty_for(self.obs, self.space, tuning)


def penalty_for(obs: Observations, space: Space, tuning: Tuning) -> Penalty | None:
    """Return P, or None if there is no penalty."""
    if tuning.roughness is None:
        return None
    total = tuning.scales @ obs.strengths.sum(axis=1)
    variance = 1 / (tuning.scales * obs.mean_weights).min()
    epsilon = 1 / (_SLOPE_RANGE**2 * max(obs.signal, variance)) + _LEAST_PRIOR * total
    return Penalty(space, list(map(axis_penalty, space.axes)), tuning.roughness, epsilon)


class Solution:
    """The minimum, with H factorised. Raises `UndeterminedFitError` if H is singular."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self.problem, self.tuning = problem, tuning
        self.obs, self.space = obs, space = problem.obs, problem.space
        gram, rhs, self.penalty = problem.equations(tuning)
        self.precision = gram
        if self.penalty is not None:
            self.precision = self.penalty.stencil()
            self.precision += gram
        entries, diagonal = space.diagonal_entries, space.diagonal(self.precision)
        # Gradients leave the constant open. Tying down one coefficient changes no difference, nor
        # the error of one, and the best measured coefficient costs the fewest digits.
        self._pin = 1.0
        if not obs.has_values:
            self._pin = diagonal.max()
            self.precision.flat[entries[diagonal.argmax()]] += self._pin
        # With a penalty H is positive definite in theory, so a failure is rounding: nudge it.
        for nudge in _NUDGES if self.penalty else (None,):
            try:
                self.factor = Cholesky.of(space, self.precision)
                break
            except LinAlgError:
                if nudge is None:
                    raise self._undetermined(diagonal == diagonal.min()) from None
                self.precision.flat[entries] += nudge * diagonal
        self.coef = self.factor.solve(rhs)
        if self.penalty is not None and self.factor.least_pivot(diagonal) < _SMALL_PIVOT:
            # One step of iterative refinement wins back the digits that the stencil of P has lost.
            pushed = space.multiply(gram, self.coef) + self.penalty.at(self.coef).product()
            self.coef += self.factor.solve(rhs - pushed)

    @property
    def log_det(self) -> float:
        """The log determinant of H, with the constant left out if the data leave it open."""
        return self.factor.log_det - np.log(self._pin)

    @cached_property
    def inverse(self) -> Array:
        """The stencil of H⁻¹."""
        return self.factor.inverse()

    @cached_property
    def group_edf(self) -> Array:
        """The effective number of parameters that each group determines."""
        if self.penalty is None and len(self.obs.groups) == 1:
            return np.array([self.space.size - (not self.obs.has_values)], dtype=float)
        traces = [np.vdot(self.inverse, normal.gram) for normal in self.problem.normals]
        return self.tuning.scales * traces

    @property
    def edf(self) -> float:
        """The number of free parameters, which is an effective one under a penalty."""
        if self.penalty is None:
            return self.space.size - (not self.obs.has_values)
        return min(float(self.group_edf.sum()), self.obs.count)

    @cached_property
    def imbalances(self) -> Array:
        """Aᵀ W (A c - y) for each group, (groups, size)."""
        normals = self.problem.normals
        return np.array([self.space.multiply(n.gram, self.coef) - n.rhs for n in normals])

    @cached_property
    def chi2(self) -> Array:
        """Each group's χ² before scaling, to an accuracy that is enough for choosing weights."""
        normals = self.problem.normals
        squares = np.array([normal.squares for normal in normals])
        chi2 = (self.imbalances - [normal.rhs for normal in normals]) @ self.coef + squares
        cancels = self.tuning.scales @ squares > _HUGE_SQUARES or np.any(
            _CANCELLED * chi2 < squares
        )
        return self._exact_chi2() if cancels else chi2

    def _exact_chi2(self) -> Array:
        """Return each group's χ² before scaling, from a pass over the data."""
        residuals = self.fitted - self.obs.targets
        return np.array([group.chi2(residuals) for group in self.obs.groups])

    @cached_property
    def fitted(self) -> Array:
        """What the observations would be without noise, (channels, n)."""
        return self.obs.probes.evaluate(self.space, self.coef)

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of the coefficients for (k, n, J) changes of the targets."""
        forces = self.obs.weigh(changes, self.tuning.scales)
        return self.factor.solve(self.obs.probes.project(self.space, forces))

    def require_determined(self) -> None:
        """Judge by conditioning: a singular matrix often survives its factorisation."""
        diagonal = self.space.diagonal(self.precision)
        if diagonal.min() < _SINGULAR**2 * diagonal.max():
            raise self._undetermined(diagonal == diagonal.min())
        root, mode = np.sqrt(diagonal), np.cos(np.arange(self.space.size) ** 2.0)
        for _ in range(3):  # inverse iteration
            mode = root * self.factor.solve(root * mode / np.linalg.norm(mode))
        if not np.linalg.norm(mode) < 1 / _SINGULAR:
            raise self._undetermined(np.abs(mode))

    def _undetermined(self, weakness: np.ndarray) -> UndeterminedFitError:
        index = np.unravel_index(np.argmax(weakness), self.space.shape)
        where = ", ".join(
            f"{i / max(size - 1, 1):.0%} along axis {d}"
            for d, (i, size) in enumerate(zip(index, self.space.shape, strict=True))
        )
        return UndeterminedFitError(
            f"The fit is undetermined: the points in X do not fix the spline with "
            f"n_nodes={list(self.space.layout.cost.counts)}, least of all near {where}. Use "
            "fewer nodes, move nodes to where the data are, or set smoothing='auto'."
        )
