"""Penalised least squares on one spline space, for given noise scales and roughness weights.

The coefficients c minimise Σ_g τ_g χ²_g + cᵀ P c. Group g of the observations y has the weights W_g
and the noise scale τ_g, and P is the roughness penalty. With A the design matrix, c solves

    H c = Σ_g τ_g Aᵀ W_g y,        H = Σ_g τ_g Aᵀ W_g A + P.

Symmetric matrices are held as *stencils*: see `_spline/space.py`. The constants are heuristics.
"""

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
from ..conjugate_gradients import conjugate_gradients
from .assembly import Normal, normals, weighted_sum
from .cholesky import Cholesky

# H counts as singular if, scaled to a unit diagonal, it has an eigenvalue below this. Such an
# eigenvalue is lost in the rounding errors of Aᵀ W A.
_SINGULAR = 1e-12
# The number of steps of inverse iteration by which the smallest eigenvalue is estimated.
_INVERSE_ITERATIONS = 3
# The prior standard deviation of the slope is this many times the RMS measured slope, or the noise
# if that is larger.
_SLOPE_RANGE = 100.0
# This share of the data's total weight is added to the precision of that prior, which could
# otherwise be lost in rounding.
_LEAST_PRIOR = 1e-18
# These shares of the diagonal are added in turn to an H that rounding has made indefinite. None
# marks the last attempt.
_JITTERS = (1e-14, 1e-12, None)
# If a squared pivot is below this share of its diagonal entry, the solution has lost digits, and
# is corrected by iteration.
_SMALL_PIVOT = 1e-4
# One correction is enough if it is below this share of the coefficients' range.
_SMALL_CORRECTION = 1e-5
# Otherwise conjugate gradients shrink the residual by this factor, in at most this many steps.
_RESIDUAL_REDUCTION, _MOST_CORRECTIONS = 1e-3, 10
# χ² from the normal equations is a difference of large numbers. It is computed from the residuals
# instead if Σ τ yᵀ W y exceeds this.
_HUGE_SQUARES = 1e10
# The same is done if a group's yᵀ W y is more than this many times its χ².
_MAX_CANCELLATION = 1e9


@dataclass(frozen=True, eq=False)
class Tuning:
    """The noise scales τ and the weights of P, in Σ_g τ_g χ²_g + cᵀ P c."""

    scales: Array  #: τ, (groups,)
    #: The (orders, cells) weights of the roughness along each axis. None for no penalty at all.
    roughness: list[Array] | None = None


class Problem:
    """Observations, a spline space, and each group's normal equations, which `sums` may supply."""

    def __init__(self, obs: Observations, space: Space, sums: list[Normal] | None = None) -> None:
        space.layout.cost.require()
        self.obs, self.space = obs, space
        self.normals = sums or normals(obs, space)

    def of(self, obs: Observations) -> "Problem":
        """Return the problem for observations that differ only in the `level` of their groups.

        The normal equations are shared, and not assembled again.
        """
        other = copy(self)
        other.obs = obs
        return other

    def equations(self, tuning: Tuning) -> tuple[Array, Array, Penalty | None]:
        """Return the stencil of Σ τ Aᵀ W A, the right-hand side, and P. H is the first plus P."""
        gram, rhs = weighted_sum(self.normals, tuning.scales)
        return gram, rhs, penalty_for(self.obs, self.space, tuning)


def penalty_for(obs: Observations, space: Space, tuning: Tuning) -> Penalty | None:
    """Return P, or None if there is no penalty."""
    if tuning.roughness is None:
        return None
    total = tuning.scales @ obs.information.sum(axis=1)
    variance = 1 / (tuning.scales * obs.mean_weights).min()
    # ε is the precision of a wide prior on the slope, which keeps H regular where data are missing.
    epsilon = 1 / (_SLOPE_RANGE**2 * max(obs.mean_square_slope, variance)) + _LEAST_PRIOR * total
    return Penalty(space, list(map(axis_penalty, space.axes)), tuning.roughness, epsilon)


class Solution:
    """The coefficients `coef` that solve a problem for one tuning, with H factorised.

    `precision` is the stencil of H. Raises `UndeterminedFitError` if H cannot be factorised.
    """

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self.problem, self.tuning = problem, tuning
        self.obs, self.space = obs, space = problem.obs, problem.space
        gram, rhs, self.penalty = problem.equations(tuning)
        self.precision = gram
        if self.penalty is not None:
            self.precision = self.penalty.stencil()
            self.precision += gram
        entries, diagonal = space.diagonal_entries, space.diagonal(self.precision)
        # Gradients leave the additive constant free, so one coefficient is pinned to zero. That
        # changes neither the differences of the surface nor their errors. Pinning the best
        # determined coefficient loses the fewest digits.
        self._pin = 1.0
        if not obs.has_values:
            self._pin = diagonal.max()
            self.precision.flat[entries[diagonal.argmax()]] += self._pin
        # With a penalty H is positive definite in exact arithmetic, so a failure is due to
        # rounding.
        for jitter in _JITTERS if self.penalty else (None,):
            try:
                self.factor = Cholesky.of(space, self.precision)
                break
            except LinAlgError:
                if jitter is None:
                    raise self._undetermined(diagonal == diagonal.min()) from None
                self.precision.flat[entries] += jitter * diagonal
        self.coef = self.factor.solve(rhs)
        self.converged = True  #: False if digits of `coef` were lost and could not be recovered.
        if self.penalty is not None and self.factor.least_pivot(diagonal) < _SMALL_PIVOT:
            change, self.converged = self._correction(gram, rhs, self.penalty)
            self.coef += change

    def _correction(self, gram: Array, rhs: Array, penalty: Penalty) -> tuple[Array, bool]:
        """Return the change of `coef` that recovers the digits lost in P, and whether it converged.

        One step of iterative refinement usually does. But where the weights of P span many decades,
        as beside a kink in exact data, rounding can outweigh all that ties one part of the surface
        to the rest. The factor of H is then no more than a preconditioner.
        """

        def multiply(coef: Array) -> Array:
            return self.space.multiply(gram, coef) + penalty.at(coef).product()

        residual = rhs - multiply(self.coef)
        step = self.factor.solve(residual)
        if np.ptp(step) <= _SMALL_CORRECTION * np.ptp(self.coef):
            return step, True
        steps, converged = conjugate_gradients(
            lambda column: multiply(column[:, 0])[:, None],
            residual[:, None],
            self.factor.solve,
            _MOST_CORRECTIONS,
            _RESIDUAL_REDUCTION,
        )
        return steps[:, 0], bool(converged[0])

    @property
    def log_det(self) -> float:
        """The log determinant of H, without the pinned constant if the data leave that free."""
        return self.factor.log_det - np.log(self._pin)

    @cached_property
    def inverse(self) -> Array:
        """The stencil of H⁻¹."""
        return self.factor.inverse()

    @cached_property
    def group_edf(self) -> Array:
        """The (groups,) effective degrees of freedom of each group, τ tr(H⁻¹ Aᵀ W A)."""
        if self.penalty is None and len(self.obs.groups) == 1:
            return np.array([self.space.size - (not self.obs.has_values)], dtype=float)
        traces = [np.vdot(self.inverse, normal.gram) for normal in self.problem.normals]
        return self.tuning.scales * traces

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Without a penalty, the number of free coefficients."""
        if self.penalty is None:
            return self.space.size - (not self.obs.has_values)
        return min(float(self.group_edf.sum()), self.obs.count)

    @cached_property
    def normal_residuals(self) -> Array:
        """Aᵀ W (A c - y) for each group, (groups, size)."""
        normals = self.problem.normals
        return np.array([self.space.multiply(n.gram, self.coef) - n.rhs for n in normals])

    @cached_property
    def chi2(self) -> Array:
        """Each group's χ² before scaling, to an accuracy that is enough for choosing weights."""
        normals = self.problem.normals
        squares = np.array([normal.squares for normal in normals])
        chi2 = (self.normal_residuals - [normal.rhs for normal in normals]) @ self.coef + squares
        huge = self.tuning.scales @ squares > _HUGE_SQUARES
        cancelled = huge or np.any(_MAX_CANCELLATION * chi2 < squares)
        return self._exact_chi2() if cancelled else chi2

    def _exact_chi2(self) -> Array:
        """Return each group's χ² before scaling, from a pass over the data."""
        groups, targets = self.obs.groups, self.obs.targets
        return np.array([group.chi2_between(self.fitted, targets) for group in groups])

    @cached_property
    def fitted(self) -> Array:
        """The (channels, n) fitted values of the observations."""
        return self.obs.probes.evaluate(self.space, self.coef)

    def respond(self, changes: Array) -> Array:
        """Return the (size, J) changes of the coefficients for (k, n, J) changes of the targets."""
        weighted = self.obs.weigh(changes, self.tuning.scales)
        return self.factor.solve(self.obs.probes.project(self.space, weighted))

    def require_determined(self) -> None:
        """Raise `UndeterminedFitError` if H is singular to working precision.

        The factorisation of a singular matrix often succeeds because of rounding, so this estimates
        the smallest eigenvalue of H, scaled to a unit diagonal, by inverse iteration.
        """
        diagonal = self.space.diagonal(self.precision)
        if diagonal.min() < _SINGULAR**2 * diagonal.max():
            raise self._undetermined(diagonal == diagonal.min())
        root = np.sqrt(diagonal)
        # The starting vector is irregular like a random one, but needs no generator.
        mode = np.cos(np.arange(self.space.size) ** 2.0)
        for _ in range(_INVERSE_ITERATIONS):
            mode = root * self.factor.solve(root * mode / np.linalg.norm(mode))
        if not np.linalg.norm(mode) < 1 / _SINGULAR:
            raise self._undetermined(np.abs(mode))

    def _undetermined(self, weakness: np.ndarray) -> UndeterminedFitError:
        """Return the error to raise, naming the position at which the (size,) `weakness` peaks."""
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
