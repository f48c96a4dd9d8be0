"""Leave-one-out residuals, from which the noise model is estimated.

For a linear fit with leverage h at an observation y and fitted value ŷ, leaving y out gives

    residual = (y - ŷ) / (1 - h),        variance of the prediction = Var(ŷ) / (1 - h),

with the smoothing and the dispersions fixed. Each *channel*, which is one component of the slope or
the value, is left out on its own.
"""

from dataclasses import dataclass

import numpy as np

from .._observations.observations import Observations
from .._runtime.sampling import sample_by_place
from .._solvers.protocol import Fit
from .._typing import Array, Index, Mask

# Larger data are sampled down to about this many points, as a cost trade-off. That gives every
# parameter of the noise to within a few per cent.
_SAMPLE_POINTS = 6000
# The grid solver's sample has about this many pixels. Fewer are enough, since its noise level and
# spectrum come from the curl of all pixels.
_SAMPLE_PIXELS = 2500
# A point outside the sample is included if its squared standardised residual exceeds this heuristic
# limit, which is about 3.5 standard deviations.
_LARGE_CHI2 = 12.0
#: The median of χ² with one degree of freedom.
MEDIAN_CHI2 = 0.455
# 1 - h is at least this, since a smaller value would be lost in rounding.
_LEAST_ONE_LESS_LEVERAGE = 1e-7


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """The residuals at a sample of the points, and at all that fit badly.

    Arrays have the shape (channels, rows). What was not measured, or is exact, has a residual of
    0 and an infinite variance.
    """

    fit: Fit
    obs: Observations  #: The observations as given, before the noise model weighted them.
    rows: Index  #: The sorted numbers of the points that are included.
    sampled: Mask  #: (rows,): whether a point was picked regardless of its residual.
    residuals: Array  #: Each measurement less its prediction from the other observations.
    #: The same for the targets that were fitted, in which pseudo-observations replace far outliers.
    working_residuals: Array
    prediction_variances: Array  #: The variances of those predictions.
    variances: Array  #: The noise variances by which the observations were weighted in the fit.

    @property
    def known(self) -> Mask:
        """Whether each observation was measured, and is not exact."""
        return np.isfinite(self.variances)

    @property
    def leverages(self) -> Array:
        """The share of each fitted value that comes from its own observation."""
        return self.prediction_variances / (self.prediction_variances + self.variances)

    def chi2_ratio(self, other: "LeaveOneOut") -> float:
        """Return the leave-one-out χ² of the sample over `other`'s, both by `other`'s weights."""
        scale = (other.variances + other.prediction_variances)[:, other.sampled]
        own, theirs = (np.sum(x.residuals[:, x.sampled] ** 2 / scale) for x in (self, other))
        return float(own / (theirs + 1e-300))


def leave_one_out(fit: Fit, obs: Observations, also: Index) -> LeaveOneOut:
    """Return the leave-one-out residuals of `obs`, from a fit of them with any other weights.

    The rows `also` are included even if they are not sampled and their residuals are small.
    """
    n = obs.U.shape[1]
    if n <= _SAMPLE_POINTS:
        rows, sampled = np.arange(n), np.ones(n, dtype=bool)
    else:
        sampled = sample_by_place(
            obs.U, _SAMPLE_POINTS if fit.has_full_likelihood else _SAMPLE_PIXELS
        )
        wanted = sampled | _large_residuals(fit, obs, np.flatnonzero(sampled))
        wanted[also] = True
        rows = np.flatnonzero(wanted)
    precisions = fit.obs.precisions(rows, fit.scales)
    known = precisions > 0
    fitted_variances = np.maximum(fit.fitted_variances(rows), 0.0)
    # A leverage above 1 is a rounding error, and 1 - h is then known no better than that excess.
    one_less_leverage = np.abs(1 - fitted_variances * precisions).clip(_LEAST_ONE_LESS_LEVERAGE)
    working_targets = fit.obs.targets[:, rows]
    working_residuals = known * (working_targets - fit.fitted[:, rows]) / one_less_leverage
    return LeaveOneOut(
        fit,
        obs,
        rows,
        sampled[rows],
        residuals=working_residuals + known * (obs.targets[:, rows] - working_targets),
        working_residuals=working_residuals,
        prediction_variances=fitted_variances / one_less_leverage
        + fit.approximation_variances(rows),
        variances=np.divide(1, precisions, out=np.full(known.shape, np.inf), where=known),
    )


def _large_residuals(fit: Fit, obs: Observations, sample: Index) -> Mask:
    """Mark the points that have a large standardised residual in any channel."""
    marked = np.zeros(obs.U.shape[1], dtype=bool)
    for scale, group in zip(fit.scales, fit.obs.groups, strict=True):
        own = zip(fit.fitted[group.channels], obs.targets[group.channels], strict=True)
        for (fitted, target), weights in zip(own, group.diagonal().T, strict=True):
            squares = fitted - target
            squares *= squares
            squares *= weights
            # If the typical residual exceeds the fitted noise, the limit is raised in proportion.
            typical = squares[sample][weights[sample] > 0]
            robust_scale = np.median(typical) / MEDIAN_CHI2 if len(typical) else 0.0
            marked |= squares > _LARGE_CHI2 * max(robust_scale, 1 / scale)
            del squares  # It would stay in memory beside the next channel's.
    return marked
