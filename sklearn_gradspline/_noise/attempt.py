"""One fit under one view of the noise, with what its residuals say."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._inputs.arrays import scale_covariance, variances_of
from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._observations.observations import observe
from .._runtime.threads import one_blas_thread
from .._select.allowed import MOST_NODES, Allowed
from .._select.choice import Choice
from .._select.choose import choose
from .._select.weights import improve
from .._solve.banded.problem import Problem, Solution
from .._typing import Array, Index, Mask

# Estimated noise below this share of the slopes is the spline's own approximation, not noise.
_NOISELESS = 1e-4
_MOST_LEVERAGE = 1 - 1e-6  # any nearer to 1, and 1 - h is rounding
_NEGLIGIBLE_LEVERAGE = 0.01  # on average: then it is not worth a pass over the data


@dataclass(frozen=True, eq=False)
class Attempt:
    """Arrays are (n, m), in the user's units, and NaN where a slope is missing or exact."""

    data: Measurements
    absolute: bool  #: Whether the errors in `data` are absolute ones.
    domain: Domain
    allowed: Allowed
    choice: Choice

    @classmethod
    def of(cls, data: Measurements, absolute: bool, domain: Domain, allowed: Allowed) -> "Attempt":
        """Fit from scratch."""
        with one_blas_thread(not data.correlated_points):
            obs = observe(data, domain, absolute)
        return cls(data, absolute, domain, allowed, choose(obs, allowed))

    def refit(self, data: Measurements, absolute: bool | None = None) -> "Attempt":
        """Fit other data from scratch."""
        absolute = self.absolute if absolute is None else absolute
        return Attempt.of(data, absolute, self.domain, self.allowed)

    def retune(self, data: Measurements) -> "Attempt":
        """Fit the same points with other errors, on the same nodes. The errors are relative."""
        space, tuning = self.choice.solution.space, self.choice.solution.tuning
        problem = Problem(observe(data, self.domain, absolute_sigma=False), space)
        same_groups = len(problem.obs.groups) == len(tuning.scales)
        scales = tuning.scales if same_groups else np.ones(len(problem.obs.groups))
        start = replace(tuning, scales=np.r_[1.0, scales[1:]], inflated=False)
        if max(space.shape) > MOST_NODES:  # too many to tune
            choice = Choice(Solution(problem, start), ())
        else:
            trial = improve(problem, self.allowed.smoothing, start)
            choice = Choice(trial.solution, (), score=trial.score)
        return replace(self, data=data, absolute=False, choice=choice)

    @property
    def estimated(self) -> bool:
        """Whether the level of the noise comes from the residuals."""
        return self.data.cov is None or not self.absolute

    @cached_property
    def noisy(self) -> Mask:
        """Mark the slopes that were measured with noise."""
        noisy = np.zeros(self.data.grads.shape, dtype=bool)
        for group in self.choice.solution.obs.groups:
            if group.measures_slopes and group.noise != "exact":
                noisy[:, group.channels] = group.diagonal() > 0
        return noisy

    @cached_property
    def assumed(self) -> Array:
        """The errors by which the fit weighed the slopes."""
        solution, variances = self.choice.solution, np.full(self.noisy.shape, np.nan)
        given = None if self.data.cov is None else variances_of(self.data.cov)
        factors = np.atleast_2d(solution.obs.factors)
        for group, scale in zip(solution.obs.groups, solution.tuning.scales, strict=True):
            if group.measures_slopes and group.noise != "exact":
                # A component that is far more precise than another was given less weight.
                with np.errstate(divide="ignore"):
                    least = 1 / (group.diagonal() * factors[:, group.channels] ** 2)
                stated = group.unit if given is None else np.maximum(given, least)
                variances[:, group.channels] = stated / scale
        return np.sqrt(np.where(self.noisy, variances, np.nan))

    @cached_property
    def floor(self) -> Array:
        """(m,): errors below this are not to be told from none, if they were estimated."""
        if not self.estimated:
            return np.zeros(self.noisy.shape[1])
        obs = self.choice.solution.obs
        return _NOISELESS * np.sqrt(obs.signal) / np.median(np.atleast_2d(obs.factors), axis=0)

    @property
    def noiseless(self) -> bool:
        """Whether the surface meets nearly all of the data to within the floor."""
        return not np.any(np.nanmean(self.residuals**2 / (self.floor**2 + 1e-300)) > 1)

    @cached_property
    def errors(self) -> Array:
        """The errors that the error bars rest on."""
        return np.maximum(self.assumed / np.sqrt(self.choice.inflation), self.floor)

    @cached_property
    def residuals(self) -> Array:
        """Measured less fitted."""
        solution = self.choice.solution
        slopes = solution.residuals[: self.noisy.shape[1]].T
        return np.where(self.noisy, -slopes / solution.obs.factors, np.nan)

    @cached_property
    def leverages(self) -> Array:
        """How far each fitted slope follows its own measurement, from 0 to 1."""
        solution = self.choice.solution
        average = solution.n_parameters / solution.obs.count
        if average < _NEGLIGIBLE_LEVERAGE:
            return np.where(self.noisy, average, np.nan)
        with one_blas_thread():
            variances = solution.obs.probes.variances(solution.space, solution.inverse)
        shares = variances[: self.noisy.shape[1]].T / (solution.obs.factors * self.assumed) ** 2
        return np.clip(shares, 0.0, _MOST_LEVERAGE)

    def held_out(self) -> tuple[Array, Array]:
        """Return each slope's residual had it been left out, and that prediction's variance."""
        free = 1 - self.leverages
        return self.residuals / free, self.assumed**2 * self.leverages / free

    def misses(self, whole: "Attempt", rows: Index) -> Array:
        """Return by how many standard deviations this fit misses points that only `whole` saw."""
        obs, solution = whole.choice.solution.obs, self.choice.solution
        probes, slopes = obs.probes.at(rows), slice(whole.noisy.shape[1])
        missed = obs.targets[slopes, rows] - probes.evaluate(solution.space, solution.coef)[slopes]
        unsure = probes.variances(solution.space, solution.inverse)[slopes]
        change = np.nanmedian(np.maximum(self.assumed, self.floor) / whole.errors)
        errors = change * (whole.errors * obs.factors)[rows].T
        return np.nanmax(np.abs(missed) / np.sqrt(errors**2 + unsure), axis=0)

    @cached_property
    def pulls(self) -> Array:
        """The residuals over their own standard deviation, if `errors` are right."""
        return self.residuals / (self.errors * np.sqrt(1 - self.leverages))

    def with_errors(self, errors: Array) -> Measurements:
        """Return the data with other errors, keeping correlations. NaN leaves an error as it is."""
        if self.data.cov is None:
            return replace(self.data, cov=np.where(np.isnan(errors), np.inf, errors**2))
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = errors / np.sqrt(variances_of(self.data.cov))
        factors = np.where(np.isfinite(factors) & (factors > 0), factors, 1.0)
        return replace(self.data, cov=scale_covariance(self.data.cov, factors))
