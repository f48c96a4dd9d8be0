"""Wiggles on a line, which may be signal or autocorrelated noise. No curl tells the two apart.

Either reading can mimic the other, so their likelihoods rest on the shapes of spectra that no model
gets right. The lead of noise over signal is therefore bounded, and a prior says what is plausible
for noise. All the figures here are tuned on simulated time series and rough profiles.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from .._inputs.domain import ROUNDING
from .._observations.precision import typical
from .._typing import Array
from .leave_one_out import LeaveOneOut
from .plateau import faint_plateau
from .spectrum import fit_spectrum
from .term import Proposal, Solve

if TYPE_CHECKING:
    from .model import NoiseModel

# A fit with at most this many effective degrees of freedom holds no wiggles.
_STIFF = 12
# The most by which noise can lead signal, in the criterion, before its prior is applied.
_MOST_LEAD = 30.0
# With the prior, it leads by at most this, so that the signal keeps a place in the average.
# To follow noise costs the heights a few per cent, but to smooth signal away can cost far more.
_FINAL_LEAD = 10.0
# For slopes without errors, as from one trajectory, autocorrelation is no exception. This takes
# back the penalty that the spectrum's own prior charges.
_USUAL_WITHOUT_ERRORS = 10.0
# Noise that stated errors do not vouch for seldom exceeds this share of the slopes' mean square.
# Each doubling beyond it costs `_MOST_LEAD`.
_USUAL_SHARE = 0.3
# Stated errors vouch for residuals whose χ²/n is up to this, and not at all from twice this.
_VOUCHED = 1.5
# The wiggly fit agrees with the stated errors if the log of its χ²/dof is within about this.
_AGREES = 0.5
# Wiggles that run all along the line, and are no single feature, have a kurtosis below this.
_KURTOSIS = 6.0
# A ripple fits the line at least this many times, and has at least this share of the variance. It
# has this many times the median power of the octave of longer waves, as noise hardly ever has.
_LONGEST_RIPPLE, _RIPPLE_SHARE, _TOWERS = 12, 0.25, 40.0
# Wiggles are smooth if the white noise beside them has less than this share of their variance.
_SMOOTH = 1e-4
# Smooth wiggles may be noise if they change sign at least this often.
_FEWEST_SIGN_CHANGES = 12
# Where the data cannot tell the two readings apart, noise trails by this much in the criterion.
_TIE = 1.0


def as_noise(loo: LeaveOneOut, noise: "NoiseModel", solve: Solve) -> Iterator[Proposal]:
    """Yield stiffer fits, which leave the wiggles of the fit in `loo` to the noise."""
    fit, obs, slopes = loo.fit, loo.obs, loo.obs.kinds[0]
    precisions = obs.precisions(slice(None))[slopes]
    known, count = precisions > 0, np.count_nonzero(precisions)
    wiggly = fit.edf > _STIFF or fit_spectrum(fit.periodogram, 1.0) is not None
    if count < 2 * _STIFF or not wiggly:
        return
    description = "autocorrelated noise"
    rebate = 0.0 if obs.main_group.absolute else _USUAL_WITHOUT_ERRORS
    bounds, tie = (rebate - _MOST_LEAD, np.inf), (rebate + _TIE, rebate + _TIE)

    # This is the long-run variance if all wiggles beyond a stiff fit are noise.
    spread = np.var(fit.obs.targets[slopes][known]) * typical(precisions[known])
    start = _starting_from(spread * count / _STIFF**2 + ROUNDING, loo, noise)
    stiff = (fit.reweighted if fit.kinks else solve)(start.weighted(obs))
    wiggles = ((stiff.fitted - obs.targets)[slopes] * np.sqrt(precisions))[known]
    everywhere = np.mean(wiggles**4) < _KURTOSIS * np.mean(wiggles**2) ** 2
    u = np.broadcast_to(obs.U, known.shape)[known]
    wiggles = wiggles[np.argsort(u, kind="stable")]
    noise_like = everywhere and not _holds_a_ripple(wiggles)
    dispersion = float(fit.dispersions[0])
    if obs.main_group.level == "unknown" and dispersion < _SMOOTH * np.var(wiggles):
        # Noise with no white part, as from every step of a simulation, is as likely as signal.
        if noise_like and _sign_changes(wiggles) >= _FEWEST_SIGN_CHANGES:
            yield Proposal(description, start, stiff, deviance_range=tie)
        return
    if noise_like and fit_spectrum(stiff.periodogram, 1.0) is not None:
        yield Proposal(description, start, stiff, deviance_range=bounds, most_lead=_FINAL_LEAD)

    # Beside a strong feature no stiff fit will do, but the feature's windows are a minority.
    weighted = fit.obs.precisions(slice(None))[slopes][known]
    plateau = faint_plateau(u, fit.obs.targets[slopes][known], weighted, fit.reduced_chi2())
    if plateau is not None:
        start = _starting_from(plateau, loo, noise, keep_variances=True)
        refit = fit.reweighted(start.weighted(obs))
        yield Proposal(f"faint {description}", start, refit, iterates=False, deviance_range=tie)


def _holds_a_ripple(wiggles: Array) -> bool:
    """Return whether one wave carries much of the variance, and towers over the longer waves.

    The spectrum of autocorrelated noise falls from the longest waves on, and has no such peak.
    """
    power = np.abs(fft.rfft(wiggles)) ** 2
    peak = int(np.argmax(power))
    in_peak = power[max(peak - 1, 0) : peak + 2].sum()
    if peak < _LONGEST_RIPPLE or in_peak < _RIPPLE_SHARE * power.sum():
        return False
    return bool(in_peak > _TOWERS * np.median(power[peak // 2 : peak - 1]))


def _sign_changes(values: Array) -> int:
    return int(np.count_nonzero(np.diff(values > 0)))


def _starting_from(
    long_run_variance: float, loo: LeaveOneOut, noise: "NoiseModel", keep_variances: bool = False
) -> "NoiseModel":
    """Return the model with this long-run variance, over the stated one, for every slope."""
    obs = loo.obs
    long_run = np.ones((len(obs.targets), 1))
    long_run[obs.kinds[0]] = long_run_variance
    log_reduced = np.log(loo.fit.reduced_chi2() + 1e-300)
    agreement = float(np.exp(-((log_reduced / _AGREES) ** 2)))
    term = replace(
        noise.autocorrelation, estimated=True, long_run=long_run, signal_agrees=agreement
    )
    return replace(noise.restarted(noise.outliers, keep_variances), autocorrelation=term)


def penalty_of_noise(loo: LeaveOneOut, noise: "NoiseModel") -> float:
    """Return -2 log of the prior odds of noise as large as the residuals of the fit in `loo`."""
    fit, obs, slopes = loo.fit, loo.obs, loo.obs.kinds[0]
    precisions = obs.precisions(slice(None))[slopes]
    kept = noise.outliers.channel_weights(obs, np.arange(obs.U.shape[1])) > 0.5
    chi2 = np.sum(precisions * ((fit.fitted - obs.targets) * kept)[slopes] ** 2)
    share = chi2 / (np.sum(precisions * fit.fitted[slopes] ** 2) + 1e-300)
    of_share = _MOST_LEAD * np.log2(max(share / _USUAL_SHARE, 1.0))
    if not obs.main_group.absolute:
        return float(of_share - _USUAL_WITHOUT_ERRORS)
    # If the wiggles as signal leave just the stated errors, then as noise that is a coincidence.
    of_coincidence = 2 * _MOST_LEAD * noise.autocorrelation.signal_agrees
    unvouched = np.clip(np.log2(chi2 / np.count_nonzero(precisions) / _VOUCHED + 1e-300), 0, 1)
    return float(unvouched * (of_share + of_coincidence))
