"""Test the residuals against the errors that the fit assumed.

The default fit has a *noise model*, which widens and reweights the errors as the residuals require.
These findings cover what that has not corrected, for instance because `noise="stated"` turned it
off.

A *group* is a set of observations whose weights the fit multiplies by one *scale*. The *main group*
holds the noisy slopes. Its errors are *absolute* if their size was given, and not only their
ratios. Slopes of zero variance form a group of their own, and get a huge but finite weight, which
falls if they turn out to scatter. The *periodogram* is the power of the residuals by spatial
wavelength. It is *structured* if it shows a part of the surface that the fit missed.
"""

import numpy as np
from scipy import stats

from .._noise.dispersion import NOT_A_GRADIENT_ADVICE
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._solvers.protocol import LEAST_NOISE, Fit

#: Residuals count as autocorrelated if the power above some wavelength is, beyond chance, this many
#: times the mean power. A heuristic.
CORRELATED = 2.0
# Above this χ²/dof, the stated errors count as far too small. A heuristic.
_POOR_FIT_CHI2 = 2.0
# The significance level that such a χ² must also reach. Chosen by judgement.
_P_VALUE = 1e-4
# Below this χ²/dof, the stated errors are over three times too large. That is tested at the square
# of `_P_VALUE`, since a cautious error bar does little harm. A heuristic.
_TOO_GOOD_CHI2 = 0.1
# Below this χ²/dof, the data are taken to have no noise at all, as in a trial on a known function.
# A heuristic.
_NOISELESS_CHI2 = 1e-5
# Slopes that were stated to be exact are reported if their scale is less than this many
# times that of the noisy ones. Their errors are then over about a third as large. A heuristic.
_MIN_EXACT_WEIGHT_RATIO = 10


def check_stated_errors(
    fit: Fit, obs: Observations, chi2: float, dof: float, tests_noise: bool
) -> list[Finding]:
    """Return a finding for the first way in which the residuals contradict the errors, if any.

    `tests_noise` says whether the noise model was active. It corrects errors that are too small or
    autocorrelated, so those two are reported only without it.
    """
    absolute = obs.main_group.absolute
    replicated = obs.deviations is not None  # The user gave replicas.
    if not tests_noise and absolute and is_poor(chi2, dof):
        message = (
            f"{_describe(chi2, dof)}, so the error bars are too small. If the errors in "
            "sample_cov are too small, set absolute_sigma=False. If the spline is too stiff, use "
            f"more nodes and boundary='free'. {NOT_A_GRADIENT_ADVICE}"
        )
        return [finding("poor_fit", message, chi2=chi2, dof=dof)]
    if not (tests_noise or absolute or replicated) and _noisy_and_correlated(fit):
        message = (
            "The residuals of neighbouring points are strongly correlated, so they are not "
            "independent noise and the error bars are too small. Use more nodes; or, if the errors "
            f"are correlated, pass replicas or a full sample_cov. {NOT_A_GRADIENT_ADVICE}"
        )
        return [finding("poor_fit", message)]
    if fit.obs.autocorrelated:
        return []  # The weights allow for autocorrelation, so the tests below do not apply.
    exact = [group.level == "exact" and group.measures_slopes for group in obs.groups[1:]]
    if np.any(fit.scales[1:][exact] < _MIN_EXACT_WEIGHT_RATIO * fit.scales[0]):
        message = (
            "sample_cov is zero or singular, which makes some observations exact, but they scatter "
            "like the rest, so the error bars may be too small. If it was estimated from few "
            "samples, pass those as replicas instead."
        )
        return [finding("poor_fit", message)]
    # Only white residuals can show that the errors are too large. Smooth ones come from data
    # without noise, as in a trial on a known function.
    white = fit.periodogram is None or fit.periodogram.white
    return _far_too_large(chi2, dof) if absolute and white and not replicated else []


def is_poor(chi2: float, dof: float) -> bool:
    """Return whether χ²/dof is far too large, and not by chance."""
    too_large = dof > 0 and chi2 > _POOR_FIT_CHI2 * dof
    return bool(too_large and stats.chi2.sf(chi2, max(dof, 1.0)) < _P_VALUE)


def _noisy_and_correlated(fit: Fit) -> bool:
    """Return whether the residuals are large enough to be noise, and are not white."""
    variances, periodogram = 1 / (fit.scales * fit.obs.mean_weights), fit.periodogram
    noisy = np.any(variances > LEAST_NOISE**2 * fit.obs.mean_square_slope)
    if periodogram is None or not noisy:
        return False
    return periodogram.structured or periodogram.low_frequency_ratio() > CORRELATED


def _far_too_large(chi2: float, dof: float) -> list[Finding]:
    """Return a finding if χ²/dof is far too small, and not by chance."""
    too_small = _NOISELESS_CHI2 * dof < chi2 < _TOO_GOOD_CHI2 * dof
    if not (too_small and stats.chi2.cdf(chi2, dof) < _P_VALUE**2):
        return []
    factor = (dof / chi2) ** 0.5
    message = (
        f"{_describe(chi2, dof)}, so the stated errors are about {factor:.2g} times too large, and "
        "the surface may be too smooth. sample_cov takes variances of the means: not standard "
        "errors, nor variances of single samples. If it holds relative weights, set "
        "absolute_sigma=False. If the points share their noise, pass replicas or a full sample_cov."
    )
    return [finding("errors_too_large", message, factor=factor)]


def _describe(chi2: float, dof: float) -> str:
    return f"χ²/dof is {chi2 / dof:.3g} (χ² = {chi2:.4g}, dof = {dof:.4g})"
