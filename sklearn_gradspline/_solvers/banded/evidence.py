"""The restricted likelihood (REML) of the weights, with its slope and curvature.

    score = Σ_g (τ_g χ²_g - n_g log τ_g) + cᵀ P c + log det H - log det P + hyperprior

is -2 log of the probability of the data, with the surface integrated out. Its parameters θ are
the logs of the noise scales τ, then for each automatic axis the log of the roughness weight at a
few knots. The hyperprior is a random walk from knot to knot, so the weight varies along an axis
only as far as the data call for.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from ..._runtime.threads import one_blas_thread
from ..._spline.axis import Axis
from ..._spline.penalty import n_orders
from ..._typing import Array
from ..levels import level_counts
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
    widths = np.diff(axis.nodes)
    return strength * np.array([widths**4 / 30, widths**6 / 100])[: n_orders(axis)]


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


class Profile:
    """The roughness weights along one axis: w(u) for third order, and ℓ² w(u) for fourth.

    log w is a quadratic spline, whose knots lean half-way towards where the nodes are dense.
    """

    def __init__(self, axis: Axis, strength: float) -> None:
        cells, ring = axis.n_cells, axis.kind.periodic
        count = min(cells, _KNOTS)
        unit, k = np.eye(count), min(2, count - 1)
        spans = count if ring else count - k
        splines = BSpline(np.arange(-k, spans + k + 1), unit[np.arange(spans + k) % count], k)
        edges = (
            (axis.nodes - axis.nodes[0]) / np.ptp(axis.nodes) + np.linspace(0, 1, cells + 1)
        ) / 2
        steps = np.diff(np.vstack([unit, unit[:1]]) if ring else unit, axis=0)
        #: (orders, cells, θ): the log weights are ``basis @ θ + offset``.
        self.basis: Array = splines(spans * (edges[:-1] + edges[1:]) / 2)[None]
        self.prior: Array = steps.T @ steps * len(steps) / _WALK**2
        self._offset = np.array([[0.0], [2 * np.log(_LENGTH)]])[: n_orders(axis)]
        if n_orders(axis) == 2:
            self.basis = np.array([np.c_[self.basis[0], np.full(cells, order)] for order in (0, 1)])
            self.prior = linalg.block_diag(self.prior, 1 / _LENGTH_SPREAD**2)
        self.count = len(self.prior)
        self._cap = _HEAVIEST * balanced(axis, strength)
        self._floor = _LIGHTEST * balanced(axis, strength)

    def parameters(self, weights: Array) -> Array:
        """Return parameters that roughly give these weights."""
        logs = (np.log(np.clip(weights, self._floor, self._cap)) - self._offset).ravel()
        basis = self.basis.reshape(len(logs), -1)
        return np.linalg.solve(basis.T @ basis + 0.1 * self.prior, basis.T @ logs)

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
            self._fixed = list(map(fixed_weights, axes, strengths, smoothing))
        self.counts = level_counts(obs)
        roughness = start.roughness or []
        self.start = np.concatenate(
            [np.log(start.scales), *(p.parameters(roughness[d]) for d, p in self.profiles.items())]
        )
        priors = [profile.prior for profile in self.profiles.values()]
        self.prior = linalg.block_diag(np.zeros((len(obs.groups),) * 2), *priors)

    def unpack(self, theta: Array) -> tuple[Tuning, dict[int, Array]]:
        """Return the weights at θ, and the derivatives of each automatic axis's weights."""
        sizes = [len(self.counts), *(profile.count for profile in self.profiles.values())]
        log_scales, *parts = np.split(theta, np.cumsum(sizes)[:-1])
        roughness, slopes = list(self._fixed or []), {}
        for (d, profile), part in zip(self.profiles.items(), parts, strict=True):
            roughness[d], slopes[d] = profile.weights(part)
        return Tuning(np.exp(log_scales), roughness or None), slopes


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
            energy, self._roughness = solution.penalty.energy(solution.coef)
            self.criterion += energy - self._prior.log_det

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""
        solution, evidence = self.solution, self._evidence
        parts = [self._misfits + solution.group_edf - evidence.counts]
        if self._slopes and solution.penalty is not None:
            posterior, prior = solution.penalty.traces(solution.inverse), self._prior.traces()
            parts += [
                (self._roughness[d] + posterior[d] - prior[d]) @ slopes
                for d, slopes in self._slopes.items()
            ]
        return np.concatenate(parts) + 2 * evidence.prior @ self.theta

    @cached_property
    def forces(self) -> Array:
        """(size, θ): how each parameter pushes on the coefficients. ∂c/∂θ = -H⁻¹ forces."""
        solution = self.solution
        columns: Sequence[Array] = [solution.imbalances.T * solution.tuning.scales]
        if (penalty := solution.penalty) is not None:
            columns = [*columns, *(penalty.forces(solution.coef, *s) for s in self._slopes.items())]
        return np.hstack(columns)

    @cached_property
    def curvature(self) -> Array:
        """The average information: an estimate of ∂²score/∂θ² that needs only solves."""
        direct, groups = np.diag(self._misfits), len(self._misfits)
        if self._slopes:
            direct = linalg.block_diag(direct, self._prior.inverse_form(self.forces[:, groups:]))
        whitened = self.solution.factor.whiten(self.forces)
        return direct - whitened.T @ whitened + 2 * self._evidence.prior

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
