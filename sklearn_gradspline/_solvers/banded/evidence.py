"""The REML criterion for the noise levels and the smoothing, with its gradient and Hessian.

    criterion = Σ_g (τ_g χ²_g - n_g log τ_g) + cᵀ P c + log det H - log det P + hyperprior

is -2 log of the probability of the data, with the spline's coefficients c integrated out. Group g
has n_g observations, whose weights are multiplied by the noise scale τ_g. P is the roughness
penalty of `_spline/penalty.py`, and H = Σ_g τ_g Aᵀ W_g A + P, for the design matrix A.

The parameters θ are the logs of the τ, then for each axis with automatic smoothing the log of the
roughness weight at a few knots. The hyperprior is a random walk from knot to knot, so the weight
varies along an axis only as far as the data call for.

The `information` of an axis is the data's total weight on the slope along it. Roughness weights
have the shape (orders, cells), with a row for the third derivative and perhaps one for the fourth.
The constants are heuristics unless their comments say otherwise.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import BSpline

from ..._runtime.threads import one_blas_thread
from ..._spline.axis import Axis
from ..._spline.penalty import n_orders
from ..._typing import Array
from ..levels import likelihood_counts
from ..newton import secant_factors
from .prior import factorise_prior
from .problem import Problem, Solution, Tuning

# The log weight along an axis has at most this many spline coefficients.
_KNOTS = 12
# The standard deviation of the log weight's random walk over a whole axis.
_WALK_STD = 6.0
# The prior median of ℓ, as a share of the axis. The fourth-order weight is ℓ² times the third's.
_PRIOR_LENGTH = 0.05
# The prior standard deviation of log ℓ².
_LOG_LENGTH_STD = 3.0
# When θ is fitted to given log weights, the hyperprior is a regulariser with this weight.
_START_REGULARISATION = 0.1
# The curvature for a step gets this share of the Hessian of the penalty at fixed coefficients. It
# is tuned for the fewest evaluations on simulated problems in one to three axes.
_ROUGHNESS_DAMPING = 0.1
# The curvature along log ℓ² is also raised by this share. It is tuned on the same problems.
_LENGTH_DAMPING = 0.1
# `Iterate.corrected_solution` caps the posterior variance of a log weight at this.
_MAX_LOG_WEIGHT_VARIANCE = 2.0
# It also adds this to each eigenvalue of the posterior precision of θ, which may be singular.
_PRECISION_RIDGE = 1e-2
# A tuned weight is at most this many times the balanced one, so that the data's part of H is not
# lost in rounding.
_HEAVIEST = 1e6
# The same limit for a weight that comes from a given amount of smoothing.
_HEAVIEST_FIXED = 1e10
# A weight that was tuned on other nodes stays below `_HEAVIEST_FIXED` by this factor.
_TRANSFER_MARGIN = 100
# A tuned weight is at least this many times the balanced one, so that the penalty's part of H is
# not lost in rounding.
_LIGHTEST = 1e-11


def balanced_weights(axis: Axis, information: float) -> Array:
    """Return the (orders, cells) weights at which the penalty and the data count equally in H.

    For a cubic B-spline on cells of width h, ∫ φ′² / ∫ φ‴² is h⁴ / 30, and the same ratio for the
    fourth order is about h⁶ / 100.
    """
    return information * np.array([axis.widths**4 / 30, axis.widths**6 / 100])[: n_orders(axis)]


def fixed_weights(axis: Axis, information: float, smoothing: float) -> Array:
    """Return the (orders, cells) weights for a given `smoothing`. The fourth order gets none."""
    cap = _HEAVIEST_FIXED * balanced_weights(axis, information)
    weights = np.minimum(smoothing * information, cap)
    weights[1:] = 0.0
    return weights


def within_limits(problem: Problem, smoothing: Array, tuning: Tuning) -> Tuning:
    """Return a tuning from other nodes, with its weights capped so that H can be factorised.

    Axes whose `smoothing` is given, and not NaN, get their fixed weights.
    """
    axis_information = problem.obs.axis_information(tuning.scales)
    axes = problem.space.axes
    per_axis = zip(axes, axis_information, smoothing, tuning.roughness or [], strict=True)
    roughness = []
    for axis, information, amount, weights in per_axis:
        if np.isnan(amount):
            cap = _HEAVIEST_FIXED * balanced_weights(axis, information) / _TRANSFER_MARGIN
            roughness.append(np.minimum(weights, cap))
        else:
            roughness.append(fixed_weights(axis, information, amount))
    return replace(tuning, roughness=roughness)


@lru_cache(maxsize=32)
def _log_weight_model(axis: Axis) -> tuple[Array, Array, Array]:
    """Return the `basis` and `prior` of `WeightModel`, and the map from log weights back to θ."""
    cells, periodic = axis.n_cells, axis.kind.periodic
    count = min(cells, _KNOTS)
    identity, degree = np.eye(count), min(2, count - 1)
    spans = count if periodic else count - degree
    knots = np.arange(-degree, spans + degree + 1.0)
    splines = BSpline.construct_fast(knots, identity[np.arange(spans + degree) % count], degree)
    # The spline's argument is the mean of a node's position and its rank, both scaled to [0, 1].
    positions = (axis.nodes - axis.nodes[0]) / (axis.nodes[-1] - axis.nodes[0])
    edges = (positions + np.arange(cells + 1) / cells) / 2
    steps = np.diff(np.vstack([identity, identity[:1]]) if periodic else identity, axis=0)

    # With two orders, the last parameter is log ℓ², which only the fourth order has.
    orders = n_orders(axis)
    basis = np.zeros((orders, cells, count + orders - 1))
    basis[:, :, :count] = splines(spans * (edges[:-1] + edges[1:]) / 2)
    basis[1:, :, count:] = 1.0
    prior = np.eye(count + orders - 1)
    prior /= _LOG_LENGTH_STD**2
    prior[:count, :count] = steps.T @ steps * len(steps) / _WALK_STD**2
    flat = basis.reshape(orders * cells, -1)
    return basis, prior, np.linalg.solve(flat.T @ flat + _START_REGULARISATION * prior, flat.T)


class WeightModel:
    """The roughness weights along one axis: w(u) for third order, and ℓ² w(u) for fourth.

    log w is a quadratic spline. Its knots lie half-way between an even spacing and the spacing of
    the axis's nodes. The log weights are ``basis @ θ + offset``, for this axis's `count` entries of
    θ and a `basis` of shape (orders, cells, count). `prior` is the precision of their hyperprior.
    """

    def __init__(self, axis: Axis, information: float) -> None:
        self.basis, self.prior, self._to_parameters = _log_weight_model(axis)
        self.count = len(self.prior)
        self.has_length = n_orders(axis) == 2  #: Whether the last parameter is log ℓ².
        self._offset = np.array([[0.0], [2 * np.log(_PRIOR_LENGTH)]])[: n_orders(axis)]
        balanced = balanced_weights(axis, information)
        self._floor, self._cap = _LIGHTEST * balanced, _HEAVIEST * balanced

    def parameters(self, weights: Array) -> Array:
        """Return parameters that roughly give these weights."""
        logs = np.log(weights.clip(self._floor, self._cap)) - self._offset
        return self._to_parameters @ logs.ravel()

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """Return the (orders, cells) weights, and their (orders · cells, θ) derivatives."""
        unbounded = np.exp(self.basis @ theta + self._offset)
        # The weights approach their cap smoothly, so that the criterion stays differentiable.
        share = self._cap / (self._cap + unbounded)
        derivatives = (share**2 * unbounded)[..., None] * self.basis
        return self._floor + share * unbounded, derivatives.reshape(-1, self.count)


class Evidence:
    """The parametrisation θ of a problem's noise scales and roughness weights, and its hyperprior.

    `smoothing` has an entry for each axis, which is NaN if it is to be tuned. The tuning `start`
    gives the first θ, and sets the limits of the weights. `Iterate` evaluates the criterion.
    """

    def __init__(self, problem: Problem, smoothing: Array, start: Tuning) -> None:
        self.problem = problem
        obs, axes = problem.obs, problem.space.axes
        axis_information = problem.obs.axis_information(start.scales)
        self.weight_models = {
            int(d): WeightModel(axes[d], axis_information[d])
            for d in np.flatnonzero(np.isnan(smoothing))
        }
        self._fixed = None
        if start.roughness is not None:
            per_axis = zip(axes, axis_information, smoothing, start.roughness, strict=True)
            self._fixed = [
                weights if np.isnan(amount) else fixed_weights(axis, information, amount)
                for axis, information, amount, weights in per_axis
            ]
        self.counts = likelihood_counts(obs)
        roughness = start.roughness or []
        of_weights = [model.parameters(roughness[d]) for d, model in self.weight_models.items()]
        self.start = np.concatenate([np.log(start.scales), *of_weights])
        self.prior = np.zeros((len(self.start),) * 2)  #: The hyperprior is θᵀ prior θ.
        self.slices: dict[int, slice] = {}  #: Each automatic axis's entries of θ.
        end = len(obs.groups)
        for d, model in self.weight_models.items():
            self.slices[d] = own = slice(end, end + model.count)
            self.prior[own, own] = model.prior
            end = own.stop

    def unpack(self, theta: Array) -> tuple[Tuning, dict[int, Array]]:
        """Return the tuning at θ, and the derivatives of the weights by θ, by automatic axis."""
        roughness, derivatives = list(self._fixed or []), {}
        for d, model in self.weight_models.items():
            roughness[d], derivatives[d] = model.weights(theta[self.slices[d]])
        return Tuning(np.exp(theta[: len(self.counts)]), roughness or None), derivatives


class Iterate:
    """The solution and the criterion at one θ."""

    def __init__(self, evidence: Evidence, theta: Array) -> None:
        self._evidence, self.theta = evidence, theta
        tuning, self._weight_derivatives = evidence.unpack(theta)
        self.solution = solution = Solution(evidence.problem, tuning)
        self._scaled_chi2 = tuning.scales * solution.chi2
        self.criterion = float(
            self._scaled_chi2.sum()
            - evidence.counts @ np.log(tuning.scales)
            + solution.log_det
            + theta @ evidence.prior @ theta
        )
        if solution.penalty is not None:
            self._prior = factorise_prior(solution.penalty)
            self._roughness = solution.penalty.at(solution.coef)
            self.criterion += self._roughness.total - self._prior.log_det

    @property
    def penalised_chi2(self) -> float:
        """Σ τ χ² + cᵀ P c. It is defined only if there is a penalty."""
        return float(self._scaled_chi2.sum() + self._roughness.total)

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """The observed and the expected sum of squares that each entry of θ weights.

        Their difference is the gradient of the criterion, apart from the hyperprior.
        """
        solution = self.solution
        observed, expected = [self._scaled_chi2], [self._evidence.counts - solution.group_edf]
        if self._weight_derivatives and solution.penalty is not None:
            posterior, prior = solution.penalty.traces(solution.inverse), self._prior.traces()
            for d, derivatives in self._weight_derivatives.items():
                observed.append(self._roughness.by_weight[d] @ derivatives)
                expected.append((prior[d] - posterior[d]) @ derivatives)
        return np.concatenate(observed), np.concatenate(expected)

    def gradient(self) -> Array:
        """Return the gradient of the criterion with respect to θ."""
        observed, expected = self._squares
        return observed - expected + 2 * self._evidence.prior @ self.theta

    def step_curvature(self) -> Array:
        """Return `curvature`, rescaled by `secant_factors` and damped for a step that may be long.

        The average information is nearly zero along steps that raise some weights and lower others,
        such as a trade of the third order for the fourth. But each weight is exponential in θ, so
        the raised ones soon dominate, and an undamped step overshoots.
        """
        evidence, penalty = self._evidence, self.solution.penalty
        of_prior = 2 * evidence.prior
        of_data = (self.curvature - of_prior) * secant_factors(*self._squares)
        for d, derivatives in self._weight_derivatives.items():
            assert penalty is not None
            block = of_data[evidence.slices[d], evidence.slices[d]]
            if evidence.weight_models[d].has_length:
                block[-1, -1] *= 1 + _LENGTH_DAMPING
            # This is the Hessian of cᵀ P c at fixed c, by which expectation-maximisation steps.
            per_weight = self._roughness.by_weight[d] / penalty.weights[d]
            block += _ROUGHNESS_DAMPING * (derivatives.T * per_weight) @ derivatives
        return of_data + of_prior

    @cached_property
    def _residual_derivatives(self) -> Array:
        """The (size, θ) derivatives F of H c - Aᵀ W y by θ, at fixed c. Then ∂c/∂θ = -H⁻¹ F."""
        solution = self.solution
        of_noise = solution.normal_residuals.T * solution.tuning.scales
        of_roughness = [
            self._roughness.product_derivatives(*each) for each in self._weight_derivatives.items()
        ]
        return np.concatenate([of_noise, *of_roughness], axis=1)

    @cached_property
    def curvature(self) -> Array:
        """The average information: an estimate of the Hessian that needs only solves."""
        derivatives, groups = self._residual_derivatives, len(self._scaled_chi2)
        whitened = self.solution.factor.whiten(derivatives)
        total = 2 * self._evidence.prior - whitened.T @ whitened
        total[:groups, :groups] += np.diag(self._scaled_chi2)
        if self._weight_derivatives:
            total[groups:, groups:] += self._prior.inverse_form(derivatives[:, groups:])
        return total

    def corrected_solution(self) -> Solution:
        """Return the solution with the prior's variance averaged over the uncertainty of θ.

        The variance 1 / w is log-normal, so its mean exceeds its most likely value. That matters
        in gaps, where the data say little about how rough the surface is.
        """
        evidence, tuning = self._evidence, self.solution.tuning
        if not evidence.weight_models or tuning.roughness is None:
            return self.solution
        begin = len(tuning.scales)
        with one_blas_thread(self.solution.space.layout.cost.small):
            # Half the Hessian is the posterior precision of θ, and root @ root.T is its inverse.
            values, vectors = np.linalg.eigh(self.curvature[begin:, begin:] / 2)
            root = vectors / np.sqrt(np.maximum(values, 0.0) + _PRECISION_RIDGE)
            roughness = list(tuning.roughness)
            for d, model in evidence.weight_models.items():
                variance = np.sum((model.basis @ root[: model.count]) ** 2, axis=-1)
                variance = np.minimum(variance, _MAX_LOG_WEIGHT_VARIANCE)
                roughness[d] = roughness[d] * np.exp(-variance / 2)
                root = root[model.count :]
            corrected = Solution(evidence.problem, replace(tuning, roughness=roughness))
        # Beside a kink in exact data, the lighter penalty may be lost in rounding.
        return corrected if corrected.converged else self.solution
