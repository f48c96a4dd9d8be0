"""The noise model.

Each observation's variance is

    stated × dispersion × variance function × inflation by autocorrelation / outlier weight.

The solver tunes the dispersion together with the smoothing. The other factors are estimated
afresh from each fit's leave-one-out residuals, so nothing that was found earlier needs undoing.

A *channel* is one component of the slope, or the value. `obs` are the observations with their
stated weights, and `loo` holds a fit's leave-one-out residuals.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np

from .._observations.groups import Group, Level
from .._observations.observations import Observations
from .._solvers.protocol import Fit
from .._typing import Array
from .autocorrelation import Autocorrelation
from .dispersion import Dispersion
from .leave_one_out import LeaveOneOut
from .outliers import Outliers
from .term import NoiseTerm
from .variance_function import VarianceFunction

# The fit is repeated if the RMS change in the log variances, outlier weights aside, exceeds this.
# It is a trade-off between cost and accuracy.
_LOG_VARIANCE_TOLERANCE = 0.12


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The terms of the noise model, in the order in which they are updated."""

    outliers: Outliers
    variance_function: VarianceFunction
    autocorrelation: Autocorrelation
    dispersion: Dispersion

    @classmethod
    def initial(
        cls, obs: Observations, tests_noise: bool, tunes_smoothing: bool, least_weight: float
    ) -> "NoiseModel":
        """Return the model for the first fit.

        `least_weight` is the smallest outlier weight that the solver accepts. Unless the fit
        `tests_noise`, only the dispersion is estimated, and only if the fit `tunes_smoothing`.
        """
        return cls(
            Outliers.screened(obs, least_weight) if tests_noise and not obs.dense else Outliers(),
            VarianceFunction(),
            Autocorrelation(estimated=len(obs.U) > 1),
            Dispersion(may_widen=tests_noise or tunes_smoothing, reported=tests_noise),
        )

    @property
    def terms(self) -> dict[str, NoiseTerm]:
        """The terms by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def factors(self, obs: Observations, with_outliers: bool = True) -> Array | None:
        """Return the (channels, n or 1) factors on the variances, apart from the dispersion."""
        terms = [term for term in self.terms.values() if with_outliers or term is not self.outliers]
        parts = [part for term in terms if (part := term.factors(obs)) is not None]
        return reduce(np.multiply, parts) if parts else None

    def weighted(self, obs: Observations) -> Observations:
        """Return the observations as the solver is to fit them."""
        obs = self.outliers.with_pseudo_observations(obs)
        if (factors := self.factors(obs)) is not None:
            obs = obs.widened(factors)
        obs = obs.with_levels(list(map(self._level, obs.groups)))
        return replace(obs, autocorrelated=self.autocorrelation.active)

    def _level(self, group: Group) -> Level:
        """Return what the solver may assume of a group's dispersion."""
        if self.autocorrelation.active and group.measures_slopes and group.level != "exact":
            # The residuals would give the variance of the noise, and not its long-run variance.
            return "stated"
        return "at least" if group.level == "stated" and self.dispersion.may_widen else group.level

    def inlier_variances(self, loo: LeaveOneOut) -> Array:
        """Return the (channels, rows) variance that each observation has if it is no outlier."""
        variances = loo.variances * self.outliers.working_weights(loo.obs, loo.rows)
        variances[loo.obs.kinds[0]] /= self.autocorrelation.inflation
        return variances

    def updated(self, loo: LeaveOneOut) -> "NoiseModel":
        """Estimate every term from a fit that was weighted by this model."""
        now = self
        for name, term in self.terms.items():
            now = replace(now, **{name: term.updated(loo, self, now)})  # type: ignore[arg-type]
        return now

    def deviance(self, fit: Fit, obs: Observations, update: "NoiseModel") -> float:
        """Return -2 log of the marginal likelihood of a fit that was weighted by this model.

        `update` is the model as it was estimated from that fit.
        """
        total = fit.criterion + sum(term.deviance for term in update.terms.values())
        if (factors := self.factors(obs)) is None:
            return total
        # A solver's criterion leaves out the normalisation of the weights that it was given.
        return total + float(np.sum(np.log(factors) * (obs.precisions(slice(None)) > 0)))

    def penalty(self, fit: Fit, loo: LeaveOneOut | None) -> float:
        """Return -2 log of the prior odds of the terms' hypotheses."""
        return sum(term.penalty(fit, loo, self) for term in self.terms.values())

    def close_to(self, other: "NoiseModel", loo: LeaveOneOut) -> bool:
        """Return whether another model would give about the fit that this one gave."""
        if self.autocorrelation.active != other.autocorrelation.active:
            return False
        if not self.outliers.close_to(other.outliers, loo):
            return False
        own, theirs = (model.factors(loo.obs, with_outliers=False) for model in (self, other))
        change = np.log((1.0 if own is None else own) / (1.0 if theirs is None else theirs))
        return bool(np.sqrt(np.mean(np.square(change))) < _LOG_VARIANCE_TOLERANCE)

    def restarted(self, outliers: Outliers, keep_variances: bool = False) -> "NoiseModel":
        """Return the model with these outliers and no autocorrelation.

        The variance function is dropped too, unless `keep_variances`.
        """
        variances = self.variance_function if keep_variances else VarianceFunction()
        independent = Autocorrelation(estimated=self.autocorrelation.estimated)
        return NoiseModel(outliers, variances, independent, self.dispersion)

    def without_outliers(self) -> "NoiseModel":
        """Return the model in which every point has its whole weight."""
        return replace(self, outliers=Outliers())

    def for_finer_fit(self, loo: LeaveOneOut | None) -> "NoiseModel":
        """Return the model from which to start a fit on much finer nodes.

        Residuals that the finer spline might follow must not be treated as noise. So the
        autocorrelation is dropped, and points that were only partly down-weighted are judged again.
        """
        if loo is None:
            return self
        return self.restarted(self.outliers.for_finer_fit(loo), keep_variances=True)
