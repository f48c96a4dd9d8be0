"""The restricted likelihood (REML) of the weights, with its slope and curvature.

    score = Σ_g (τ_g χ²_g - n_g log τ_g) + cᵀ P c + log det H - log det P + hyperprior

is -2 log of the probability of the data, with the surface integrated out. Its parameters θ are
the logs of the noise scales τ, then for each automatic axis the log of the roughness weight at a
few knots. The hyperprior is a random walk from knot to knot, so the weight varies along an axis
only as far as the data call for.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from .._spline.axis import Axis
from .._spline.penalty import Spectrum
from .._typing import Array
from .problem import Problem, Solution, Tuning

import os
_BLEND=float(os.environ.get("BLEND",0.5));_PDEG=int(os.environ.get("PDEG",2))
_KNOTS = int(os.environ.get("KNOTS", 12))
# The standard deviation of the log weight's random walk over a whole axis.
_WALK = float(os.environ.get("WALK", 6.0))
# How far the penalty may lie above and below the data's weight before rounding swamps the other.
_HEAVIEST, _HEAVIEST_FIXED, _LIGHTEST = float(os.environ.get("CAP", 1e6)), 1e10, 1e-11
# Imaginary residuals of zero, by kind of group. They keep exact data exact unless they conflict.
_EXACT_COUNT, _VALUE_COUNT = 20.0, 0.5
from .._spline.penalty import _ORDER

def axis_strengths(problem: Problem, scales: Array) -> Array:
    """Return the total weight of the noisy data on the slope along each axis."""
    obs = problem.obs
    table = scales[:, None] * obs.strengths
    noisy = table[[group.noise != "exact" for group in obs.groups]].sum(axis=0)[: len(obs.U)]
    return np.where(noisy > 0, noisy, noisy.max() or table.sum(axis=0).max())


def balanced(axis: Axis, strength: float) -> Array:
    """Return the cell weights at which the penalty and the data are equally stiff."""
    return strength * np.diff(axis.nodes) ** (2*_ORDER-2) / 30


def fixed_weights(axis: Axis, strength: float, smoothing: float) -> Array:
    """Return the cell weights for a given amount of smoothing."""
    return np.minimum(smoothing * strength, _HEAVIEST_FIXED * balanced(axis, strength))


class Profile:
    """A roughness weight along one axis: piecewise linear in the log, over the cell number."""

    def __init__(self, axis: Axis, strength: float) -> None:
        cells, ring = axis.n_cells, axis.boundary == "periodic"
        self.count = min(cells, _KNOTS)
        unit = np.eye(self.count)
        place = (axis.nodes - axis.nodes[0]) / np.ptp(axis.nodes)
        place = (1 - _BLEND) * place + _BLEND * np.linspace(0, 1, cells + 1)
        k = min(_PDEG, self.count - 1)
        spans = self.count if ring else max(self.count - k, 1)
        splines = BSpline(np.arange(-k, spans + k + 1), unit[np.arange(spans + k) % self.count], k)
        self._hats = splines(spans * (place[:-1] + place[1:]) / 2)
        steps = np.diff(unit, axis=0, **({"append": unit[:1]} if ring else {}))
        self.prior: Array = steps.T @ steps * len(steps) / _WALK**2
        self._cap = _HEAVIEST * balanced(axis, strength)
        self._floor = _LIGHTEST * balanced(axis, strength)

    def parameters(self, weights: Array) -> Array:
        """Return parameters that roughly give these cell weights."""
        logs = np.log(np.clip(weights, self._floor, self._cap))
        return np.linalg.solve(self._hats.T @ self._hats + 0.1 * self.prior, self._hats.T @ logs)

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """Return the cell weights, and their (cells, count) derivatives by θ."""
        wanted = np.exp(self._hats @ theta)
        share = self._cap / (self._cap + wanted)
        return self._floor + share * wanted, (share**2 * wanted)[:, None] * self._hats


class Evidence:
    """The score as a function of θ, for weights near `start`. NaN in `smoothing` is automatic."""

    def __init__(self, problem: Problem, smoothing: Array, start: Tuning) -> None:
        self.problem, self._inflated = problem, start.inflated
        obs, axes = problem.obs, problem.space.axes
        strengths = axis_strengths(problem, start.scales)
        self.profiles = {
            int(d): Profile(axes[d], strengths[d]) for d in np.flatnonzero(np.isnan(smoothing))
        }
        self._fixed = None
        if start.roughness is not None:
            self._fixed = list(map(fixed_weights, axes, strengths, smoothing))
        self.counts = np.array([group.count for group in obs.groups], dtype=float)
        for g, group in enumerate(obs.groups):
            if group.noise == "exact":
                self.counts[g] += _EXACT_COUNT
            elif group.noise == "unknown" and not group.components:
                self.counts[g] += _VALUE_COUNT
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
        return Tuning(np.exp(log_scales), roughness or None, self._inflated), slopes


class Trial:
    """The solution and its score at one θ."""

    def __init__(self, evidence: Evidence, theta: Array) -> None:
        self._evidence, self.theta = evidence, theta
        tuning, self._slopes = evidence.unpack(theta)
        self.solution = solution = Solution(evidence.problem, tuning)
        self._misfits = tuning.scales * solution.chi2
        self.score = float(
            self._misfits.sum()
            - evidence.counts @ np.log(tuning.scales)
            + solution.log_det
            + theta @ evidence.prior @ theta
        )
        if solution.penalty is not None:
            self._spectrum = Spectrum(solution.penalty)
            energy, self._roughness = solution.penalty.energy(solution.coef)
            self.score += energy - self._spectrum.log_det

    def gradient(self) -> Array:
        """Return ∂score/∂θ."""
        solution, evidence = self.solution, self._evidence
        parts = [self._misfits + solution.leverages - evidence.counts]
        if self._slopes and solution.penalty is not None:
            posterior, prior = solution.penalty.traces(solution.inverse), self._spectrum.traces()
            parts += [
                (self._roughness[d] + posterior[d] - prior[d]) @ slopes
                for d, slopes in self._slopes.items()
            ]
        return np.concatenate(parts) + 2 * evidence.prior @ self.theta

    @cached_property
    def forces(self) -> Array:
        """(size, θ): how each parameter pushes on the coefficients. ∂c/∂θ = -H⁻¹ forces."""
        solution = self.solution
        columns: Sequence[Array] = [solution.pulls.T * solution.tuning.scales]
        if (penalty := solution.penalty) is not None:
            columns = [*columns, *(penalty.forces(solution.coef, *s) for s in self._slopes.items())]
        return np.hstack(columns)

    @cached_property
    def curvature(self) -> Array:
        """The average information: an estimate of ∂²score/∂θ² that needs only solves."""
        direct, groups = np.diag(self._misfits), len(self._misfits)
        if self._slopes:
            direct = linalg.block_diag(direct, self._spectrum.inverse_form(self.forces[:, groups:]))
        whitened = self.solution.factor.whiten(self.forces)
        return direct - whitened.T @ whitened + 2 * self._evidence.prior
