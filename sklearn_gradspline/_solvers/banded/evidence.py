"""The restricted likelihood (REML) of the weights, with its slope and curvature.

    score = Σ_g (τ_g χ²_g - n_g log τ_g) + cᵀ P c + log det H - log det P + hyperprior

is -2 log of the probability of the data, with the surface integrated out. Its parameters θ are
the logs of the noise scales τ, then for each automatic axis the log of the roughness weight at a
few knots. The hyperprior is a random walk from knot to knot, so the weight varies along an axis
only as far as the data call for.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import BSpline

from ..._runtime.threads import one_blas_thread
from ..._spline.axis import Axis
from ..._spline.penalty import n_orders
from ..._typing import Array
from ..levels import level_counts
from ..newton import secant_factors
from .prior import factorise_prior
from .problem import Problem, Solution, Tuning

_KNOTS = 12
# The standard deviation of the log weight's random walk over a whole axis.
_WALK = 6.0
# The prior for ℓ, as a share of the axis, and the standard deviation of log ℓ².
_LENGTH, _LENGTH_SPREAD = 0.05, 3.0
# The most variance of a log weight that `Iterate.hedged` allows for.
_DOUBT = 2.0
# How far the penalty may lie above and below the data's weight before rounding swamps the other.
_HEAVIEST, _HEAVIEST_FIXED, _LIGHTEST = 1e6, 1e10, 1e-11


def balanced(axis: Axis, strength: float) -> Array:
    """Return the (orders, cells) weights at which each penalty is as stiff as the data."""
    return strength * np.array([axis.widths**4 / 30, axis.widths**6 / 100])[: n_orders(axis)]


def fixed_weights(axis: Axis, strength: float, smoothing: float) -> Array:
    """Return the weights for a given amount of smoothing, which is of third order alone."""
    weights = np.minimum(smoothing * strength, _HEAVIEST_FIXED * balanced(axis, strength))
    weights[1:] = 0.0
    return weights


def within_limits(problem: Problem, smoothing: Array, tuning: Tuning) -> Tuning:
    """Make weights that were tuned on other nodes safe to use on these."""
    strengths = problem.obs.axis_strengths(tuning.scales)
    per_axis = zip(problem.space.axes, strengths, smoothing, tuning.roughness or [], strict=True)
    roughness = [
        np.minimum(weights, _HEAVIEST_FIXED * balanced(axis, strength) / 100)
        if np.isnan(amount)
        else fixed_weights(axis, strength, amount)
        for axis, strength, amount, weights in per_axis
    ]
    return replace(tuning, roughness=roughness)


@lru_cache(maxsize=32)
def _log_weight_model(axis: Axis) -> tuple[Array, Array, Array]:
    """Return the basis and the prior of `Profile`, and the map from log weights back to θ."""
    cells, ring = axis.n_cells, axis.kind.periodic
    count = min(cells, _KNOTS)
    unit, k = np.eye(count), min(2, count - 1)
    spans = count if ring else count - k
    knots = np.arange(-k, spans + k + 1.0)
    splines = BSpline.construct_fast(knots, unit[np.arange(spans + k) % count], k)
    by_place = (axis.nodes - axis.nodes[0]) / (axis.nodes[-1] - axis.nodes[0])
    edges = (by_place + np.arange(cells + 1) / cells) / 2
    steps = np.diff(np.vstack([unit, unit[:1]]) if ring else unit, axis=0)

    # With two orders, the last parameter is log ℓ², which only the fourth order has.
    orders = n_orders(axis)
    basis, prior = np.zeros((orders, cells, count + orders - 1)), np.eye(count + orders - 1)
    basis[:, :, :count], basis[1:, :, count:] = splines(spans * (edges[:-1] + edges[1:]) / 2), 1.0
    prior /= _LENGTH_SPREAD**2
    prior[:count, :count] = steps.T @ steps * len(steps) / _WALK**2
    flat = basis.reshape(orders * cells, -1)
    return basis, prior, np.linalg.solve(flat.T @ flat + 0.1 * prior, flat.T)


class Profile:
    """The roughness weights along one axis: w(u) for third order, and ℓ² w(u) for fourth.

    log w is a quadratic spline, whose knots lean half-way towards where the nodes are dense. The
    log weights are ``basis @ θ + offset``, with a `basis` of shape (orders, cells, θ).
    """

    def __init__(self, axis: Axis, strength: float) -> None:
        self.basis, self.prior, self._to_parameters = _log_weight_model(axis)
        self.count = len(self.prior)
        self._offset = np.array([[0.0], [2 * np.log(_LENGTH)]])[: n_orders(axis)]
        usual = balanced(axis, strength)
        self._floor, self._cap = _LIGHTEST * usual, _HEAVIEST * usual

    def parameters(self, weights: Array) -> Array:
        """Return parameters that roughly give these weights."""
        logs = np.log(weights.clip(self._floor, self._cap)) - self._offset
        return self._to_parameters @ logs.ravel()

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """Return the (orders, cells) weights, and their (orders · cells, θ) derivatives."""
        wanted = np.exp(self.basis @ theta + self._offset)
        share = self._cap / (self._cap + wanted)
        slopes = (share**2 * wanted)[..., None] * self.basis
        return self._floor + share * wanted, slopes.reshape(-1, self.count)


class Evidence:
    """The score as a function of θ, for weights near `start`. NaN in `smoothing` is automatic."""

    def __init__(self, problem: Problem, smoothing: Array, start: Tuning) -> None:
        self.problem = problem
        obs, axes = problem.obs, problem.space.axes
        strengths = problem.obs.axis_strengths(start.scales)
        self.profiles = {
            int(d): Profile(axes[d], strengths[d]) for d in np.flatnonzero(np.isnan(smoothing))
        }
        self._fixed = None
        if start.roughness is not None:
            per_axis = zip(axes, strengths, smoothing, start.roughness, strict=True)
            self._fixed = [w if np.isnan(s) else fixed_weights(a, k, s) for a, k, s, w in per_axis]
        self.counts = level_counts(obs)
        roughness = start.roughness or []
        self.start = np.concatenate(
            [np.log(start.scales), *(p.parameters(roughness[d]) for d, p in self.profiles.items())]
        )
        self.prior = np.zeros((len(self.start),) * 2)
        self.places: dict[int, slice] = {}  #: Of each automatic axis's parameters in θ.
        end = len(obs.groups)
        for d, profile in self.profiles.items():
            self.places[d] = place = slice(end, end + profile.count)
            self.prior[place, place], end = profile.prior, place.stop

    def unpack(self, theta: Array) -> tuple[Tuning, dict[int, Array]]:
        """Return the weights at θ, and the derivatives of each automatic axis's weights."""
        roughness, slopes = list(self._fixed or []), {}
        for d, profile in self.profiles.items():
            roughness[d], slopes[d] = profile.weights(theta[self.places[d]])
        return Tuning(np.exp(theta[: len(self.counts)]), roughness or None), slopes


class Iterate:
    """The solution and its score at one θ."""

    def __init__(self, evidence: Evidence, theta: Array) -> None:
        self._evidence, self.theta = evidence, theta
        tuning, self._slopes = evidence.unpack(theta)
        self.solution = solution = Solution(evidence.problem, tuning)
        self._misfits = tuning.scales * solution.chi2
        self.criterion = float(
            self._misfits.sum()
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
        """χ² plus the roughness. There must be a penalty."""
        return float(self._misfits.sum() + self._roughness.total)

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """The sum of squares that each parameter weights, and what the model expects of it."""
        solution = self.solution
        observed, expected = [self._misfits], [self._evidence.counts - solution.group_edf]
        if self._slopes and solution.penalty is not None:
            posterior, prior = solution.penalty.traces(solution.inverse), self._prior.traces()
            for d, slopes in self._slopes.items():
                observed.append(self._roughness.by_weight[d] @ slopes)
                expected.append((prior[d] - posterior[d]) @ slopes)
        return np.concatenate(observed), np.concatenate(expected)

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""
        observed, expected = self._squares
        return observed - expected + 2 * self._evidence.prior @ self.theta

    def step_curvature(self) -> Array:
        """Return the curvature, rescaled for a step that may be long."""
        of_prior = 2 * self._evidence.prior
        return (self.curvature - of_prior) * secant_factors(*self._squares) + of_prior

    @cached_property
    def forces(self) -> Array:
        """(size, θ): how each parameter pushes on the coefficients. ∂c/∂θ = -H⁻¹ forces."""
        solution = self.solution
        of_noise = solution.imbalances.T * solution.tuning.scales
        of_roughness = [self._roughness.forces(*each) for each in self._slopes.items()]
        return np.concatenate([of_noise, *of_roughness], axis=1)

    @cached_property
    def curvature(self) -> Array:
        """The average information: an estimate of ∂²score/∂θ² that needs only solves."""
        whitened, groups = self.solution.factor.whiten(self.forces), len(self._misfits)
        total = 2 * self._evidence.prior - whitened.T @ whitened
        total[:groups, :groups] += np.diag(self._misfits)
        if self._slopes:
            total[groups:, groups:] += self._prior.inverse_form(self.forces[:, groups:])
        return total

    def hedged(self) -> Solution:
        """Return the solution with the prior's variance averaged over the uncertainty of θ.

        The variance 1 / w is log-normal, so its mean exceeds its most likely value. That matters
        in gaps, where the data say little about how rough the surface is.
        """
        evidence, tuning = self._evidence, self.solution.tuning
        if not evidence.profiles or tuning.roughness is None:
            return self.solution
        begin = len(tuning.scales)
        with one_blas_thread(self.solution.space.layout.cost.small):
            values, vectors = np.linalg.eigh(self.curvature[begin:, begin:] / 2)
            root, roughness = (
                vectors / np.sqrt(np.maximum(values, 0.0) + 1e-2),
                list(tuning.roughness),
            )
            for d, profile in evidence.profiles.items():
                variance = np.sum((profile.basis @ root[: profile.count]) ** 2, axis=-1)
                roughness[d] = roughness[d] * np.exp(-np.minimum(variance, _DOUBT) / 2)
                root = root[profile.count :]
            return Solution(evidence.problem, replace(tuning, roughness=roughness))
