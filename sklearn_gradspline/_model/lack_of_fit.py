"""What the fit may have missed, as a part of its error.

A residual that no stated error explains is either noise or signal that the fit did not resolve.
The posterior holds the first reading. Where nothing shows that it is right, the error bar holds the
second too, in two forms: further errors at single observations, and variation everywhere on scales
that are too fine for the fit.
"""

import numpy as np
from scipy import stats

from .._noise.leave_one_out import LeaveOneOut
from .._noise.neighbourhood import local_ranges
from .._solvers.microscale import microscale
from .._solvers.uncertainty import Uncertainty
from .._spline.functionals import orders_along
from .._typing import Array, Mask
from .candidate import Candidate

# The posterior accounts for a leave-one-out residual of up to this many standard deviations.
_EXPECTED = 3.0
# What lies beyond is multiplied by this, since the lack of fit at neighbouring points adds up. It
# is tuned for coverage on simulated kinks.
_COHERENT = 1.5
# That excess counts once it is this share of the residuals' variance. It is worth a word from ten
# times this share on, if it also reaches this share of the RMS slope somewhere.
_MATTERS = 0.02
# Gaussian noise alone may earn that word in this share of all fits.
_FALSE_ALARMS = 0.002
# A fit that passes through a point cannot show its noise. That noise may be as large as this share
# of the point's leave-one-out residual,
_HIDDEN = 0.6
# which counts in full at a leverage of 1, and not at all below this one.
_HIDING_LEVERAGE = 0.8
# The error of integration is this many times the residual, times its share of the local range. It
# is tuned on transitions that take one to three steps.
_UNRESOLVED = 3.0
# Fewer values than this do not show how far they scatter.
_FEWEST_VALUES = 10
# Without values, the length of the unresolved detail is taken as this share of the surface's. It is
# tuned on fits that ran into their budget of terms.
_SHORTER = 0.4
# The length of the surface is measured at this many points.
_LENGTH_POINTS = 6000


def lack_of_fit(best: Candidate) -> tuple[list[Uncertainty], bool]:
    """Return the sources of uncertainty, and whether they are worth a word."""
    fit, loo = best.fit, best.loo
    if loo is None or not fit.has_full_likelihood:
        return [], False
    good = loo.known & (loo.variances < 2 * best.noise.inlier_variances(loo))
    excess, notable = _excess_variances(loo, good)
    further = excess + _hidden_variances(loo, good)
    sources = []
    if further.any():
        channels, places = np.nonzero(further)
        sources = fit.response_to_errors(channels, loo.rows[places], np.sqrt(further[further > 0]))
    return sources + _unresolved(loo, good & loo.sampled), notable


def _excess_variances(loo: LeaveOneOut, good: Mask) -> tuple[Array, bool]:
    """Return what each residual has beyond the expected, and whether that is worth a word."""
    variances = np.where(good, loo.variances, 0.0)
    expected = _EXPECTED**2 * (variances + loo.prediction_variances)
    excess = good * np.maximum(loo.residuals**2 - expected, 0.0)
    share = np.sum(excess[good] / variances[good]) / loo.obs.count
    large = share > 10 * _MATTERS and excess.max() > _MATTERS**2 * loo.fit.obs.signal
    by_chance = stats.norm.isf(_FALSE_ALARMS / 2 / loo.obs.count) / _EXPECTED
    notable = large and np.any(good & (loo.residuals**2 > by_chance**2 * expected))
    return _COHERENT**2 * excess * max(1 - _MATTERS / (share + 1e-300), 0.0), bool(notable)


def _hidden_variances(loo: LeaveOneOut, good: Mask) -> Array:
    """Return the errors that the posterior cannot show, because the fit passes through a point.

    They are a share of the point's leave-one-out residual. Without stated errors, that share may be
    noise. With them, it is the error of integrating between the points, which is small where the
    residual is small beside the local range of the slopes, so that the points resolve them.
    """
    hiding = good * np.clip((loo.leverages - _HIDING_LEVERAGE) / (1 - _HIDING_LEVERAGE), 0.0, 1.0)
    if not hiding.any():
        return hiding
    shares = np.full(hiding.shape, _HIDDEN)
    absolute = loo.obs.per_channel([group.absolute for group in loo.obs.groups]) > 0
    if absolute.any():
        ranges = local_ranges(loo.fit.obs, loo.rows) + 1e-300
        shares[absolute] = np.minimum(_UNRESOLVED * np.abs(loo.residuals) / ranges, _HIDDEN)[
            absolute
        ]
    possible = (shares * loo.residuals) ** 2 - np.where(good, loo.variances, np.inf)
    return hiding * np.maximum(possible, 0.0)


def _unresolved(loo: LeaveOneOut, good: Mask) -> list[Uncertainty]:
    """Return the micro-scale variation that the unexplained residuals allow.

    A slope error s that persists over a length ℓ is a height error of about s ℓ.
    """
    fit, obs = loo.fit, loo.obs
    if fit.periodogram is not None and (fit.resolved or not fit.periodogram.structured):
        return []  # The residuals have as much curl as gradient, which shows that they are noise.
    unexplained = _unexplained_variances(loo, good)
    along_axes = unexplained[: obs.probes.n_slopes] @ obs.probes.shares.mean(axis=0)
    if not along_axes.any():
        return []
    truncation = fit.truncation()
    # What is left has shorter waves than the surface as a whole, and than the fit can hold.
    length = _length_of_surface(loo)
    variance = truncation.share * min(_SHORTER * length, truncation.length) ** 2 * along_axes.sum()
    if obs.has_values and np.count_nonzero(good[-1]) >= _FEWEST_VALUES:
        # The values show the error of a predicted height directly, unless they are noisy.
        variance = min(unexplained[-1], min(length, truncation.length) ** 2 * along_axes.sum())
    return [microscale(variance, along_axes, obs.periodic)] if variance > 0 else []


def _length_of_surface(loo: LeaveOneOut) -> float:
    """Return the standard deviation of the fitted heights over the RMS gradient."""
    fit, rows = loo.fit, loo.rows[loo.sampled][:_LENGTH_POINTS]
    U, D = fit.obs.U[:, rows], len(fit.obs.U)
    *slopes, heights = fit.space.evaluate(fit.coef, U, [orders_along(D, d) for d in range(D + 1)])
    return float(np.sqrt(heights.var() / (np.mean(np.square(slopes), axis=1).sum() + 1e-300)))


def _unexplained_variances(loo: LeaveOneOut, good: Mask) -> Array:
    """Return each channel's mean variance, as it was fitted, beyond any absolute errors."""
    precisions = loo.obs.precisions(loo.rows)
    absolute = loo.obs.per_channel([group.absolute for group in loo.obs.groups])[:, None]
    stated = np.divide(absolute, precisions, out=np.zeros(precisions.shape), where=good)
    beyond = np.where(good, loo.variances - stated, 0.0)
    beyond[beyond < _MATTERS * stated] = 0.0
    return beyond.sum(axis=1) / np.maximum(good.sum(axis=1), 1)
