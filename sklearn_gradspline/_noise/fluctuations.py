"""Propose that rapid fluctuations in 1-D data are autocorrelated noise, and not signal.

In one dimension there is no curl to tell the two apart. Either model can mimic the other, so their
likelihoods depend on the shapes of spectra that no model gets right. The advantage of the noise
model in the *criterion*, -2 log of the posterior probability, is therefore bounded, and a prior
says what is plausible for noise. The *long-run variance* of noise is its spectral density at zero
frequency. All the constants here are tuned on simulated time series and rough profiles.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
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

# A fit with at most this many effective degrees of freedom counts as smooth: it follows no rapid
# fluctuations.
_SMOOTH_EDF = 12
# Before its prior is applied, the noise model's criterion lies at most this far below that of the
# signal model.
_MOST_LEAD = 30.0
# With the prior, it lies at most this far below, so that the signal model keeps some weight in the
# average. Following noise makes the heights about a tenth worse, but smoothing signal away can do
# far more harm.
_FINAL_LEAD = 10.0
# For slopes without absolute errors, as from one trajectory, autocorrelation is common. The
# criterion is then lowered by this much, which cancels the prior's penalty in `spectrum.py`.
_PENALTY_REDUCTION = 10.0
# Noise beyond the stated errors seldom exceeds this share of the slopes' mean square. Each doubling
# beyond it adds `_MOST_LEAD` to the criterion.
_USUAL_SHARE = 0.3
# Residuals are consistent with the stated errors if their χ²/n is up to this, and not at all from
# twice this on.
_CONSISTENT_CHI2 = 1.5
# A χ²/dof below this shows that the signal model follows most of the stated noise.
_OVERFITTED_CHI2 = 0.5
# The signal model agrees with the stated errors if the log of its χ²/dof is within about this of 0.
_AGREEMENT_WIDTH = 0.5
# Fluctuations that extend over all the data, and are no single feature, have a kurtosis below this.
_MOST_KURTOSIS = 6.0
# A peak in the spectrum counts as periodic signal only if the data span at least this many periods.
_FEWEST_PERIODS = 12
# Such a peak also holds at least this share of the variance.
_PEAK_SHARE = 0.25
# Such a peak also has more than this many times the median power of the octave below it, as noise
# hardly ever has.
_PEAK_RATIO = 40.0
# Fluctuations have no white part if the white noise has less than this share of their variance.
_NEGLIGIBLE_WHITE_SHARE = 1e-4
# Fluctuations with no white part may be noise only if they change sign at least this often.
_FEWEST_SIGN_CHANGES = 12
# Where the data cannot tell the two models apart, the noise model's criterion is higher by this.
_TIE = 1.0


def autocorrelated_proposals(
    loo: LeaveOneOut, noise: "NoiseModel", solve: Solve
) -> Iterator[Proposal]:
    """Yield smoother fits, which treat the fluctuations that `loo.fit` follows as noise."""
    fit, obs, slopes = loo.fit, loo.obs, loo.obs.kinds[0]
    precisions = obs.precisions(slice(None))[slopes]
    known, count = precisions > 0, np.count_nonzero(precisions)
    fluctuates = fit.edf > _SMOOTH_EDF or fit_spectrum(fit.periodogram, 1.0) is not None
    if count < 2 * _SMOOTH_EDF or not fluctuates:
        return
    description = "autocorrelated noise"
    reduction = 0.0 if obs.main_group.absolute else _PENALTY_REDUCTION
    bounds = (reduction - _MOST_LEAD, np.inf)
    tie = (reduction + _TIE, reduction + _TIE)

    # This is the long-run variance if all fluctuations about a smooth fit are noise.
    spread = np.var(fit.obs.targets[slopes][known]) * typical(precisions[known])
    start = _with_long_run_variance(spread * count / _SMOOTH_EDF**2 + ROUNDING, loo, noise)
    smooth = (fit.reweighted if fit.kinks else solve)(start.weighted(obs))
    fluctuations = ((smooth.fitted - obs.targets)[slopes] * np.sqrt(precisions))[known]
    everywhere = np.mean(fluctuations**4) < _MOST_KURTOSIS * np.mean(fluctuations**2) ** 2
    u = np.broadcast_to(obs.U, known.shape)[known]
    fluctuations = fluctuations[np.argsort(u, kind="stable")]
    noise_like = everywhere and not _has_spectral_peak(fluctuations)
    dispersion = float(fit.dispersions[0])
    no_white_part = dispersion < _NEGLIGIBLE_WHITE_SHARE * np.var(fluctuations)
    if obs.main_group.level == "unknown" and no_white_part:
        # Noise with no white part, as from every step of a simulation, is as likely as signal.
        if noise_like and _sign_changes(fluctuations) >= _FEWEST_SIGN_CHANGES:
            yield Proposal(description, start, lambda: smooth, deviance_range=tie)
        return
    if noise_like and fit_spectrum(smooth.periodogram, 1.0) is not None:
        # Absolute errors tell the two models apart if only the noise model's residuals match them.
        matches = np.mean(fluctuations**2) < _CONSISTENT_CHI2
        is_told = obs.main_group.absolute and matches and fit.reduced_chi2() < _OVERFITTED_CHI2
        lead = np.inf if is_told else _FINAL_LEAD
        yield Proposal(description, start, lambda: smooth, deviance_range=bounds, most_lead=lead)

    # No smooth fit can follow a sharp feature, so faint fluctuations beside one are sought in local
    # windows, most of which do not hold the feature.
    weighted = fit.obs.precisions(slice(None))[slopes][known]
    plateau = faint_plateau(u, fit.obs.targets[slopes][known], weighted, fit.reduced_chi2())
    if plateau is not None:
        start = _with_long_run_variance(plateau, loo, noise, keep_variances=True)
        refit = partial(fit.reweighted, start.weighted(obs))
        yield Proposal(f"faint {description}", start, refit, iterates=False, deviance_range=tie)


def _has_spectral_peak(fluctuations: Array) -> bool:
    """Return whether one frequency holds much of the variance, and far more than lower ones do.

    That is periodic signal. The spectrum of autocorrelated noise falls from zero frequency on, and
    has no such peak.
    """
    power = np.abs(fft.rfft(fluctuations)) ** 2
    peak = int(np.argmax(power))
    in_peak = power[max(peak - 1, 0) : peak + 2].sum()
    if peak < _FEWEST_PERIODS or in_peak < _PEAK_SHARE * power.sum():
        return False
    return bool(in_peak > _PEAK_RATIO * np.median(power[peak // 2 : peak - 1]))


def _sign_changes(values: Array) -> int:
    return int(np.count_nonzero(np.diff(values > 0)))


def _with_long_run_variance(
    long_run_variance: float, loo: LeaveOneOut, noise: "NoiseModel", keep_variances: bool = False
) -> "NoiseModel":
    """Return the model with this long-run variance, over the stated one, for every slope."""
    obs = loo.obs
    long_run = np.ones((len(obs.targets), 1))
    long_run[obs.kinds[0]] = long_run_variance
    log_reduced = np.log(loo.fit.reduced_chi2() + 1e-300)
    agreement = float(np.exp(-((log_reduced / _AGREEMENT_WIDTH) ** 2)))
    term = replace(
        noise.autocorrelation, estimated=True, long_run=long_run, agreement_as_signal=agreement
    )
    return replace(noise.restarted(noise.outliers, keep_variances), autocorrelation=term)


def autocorrelation_penalty(loo: LeaveOneOut, noise: "NoiseModel") -> float:
    """Return -2 log of the prior odds of noise as large as the residuals of the fit in `loo`."""
    fit, obs, slopes = loo.fit, loo.obs, loo.obs.kinds[0]
    precisions = obs.precisions(slice(None))[slopes]
    kept = noise.outliers.channel_weights(obs, np.arange(obs.U.shape[1])) > 0.5
    chi2 = np.sum(precisions * ((fit.fitted - obs.targets) * kept)[slopes] ** 2)
    share = chi2 / (np.sum(precisions * fit.fitted[slopes] ** 2) + 1e-300)
    of_share = _MOST_LEAD * np.log2(max(share / _USUAL_SHARE, 1.0))
    if not obs.main_group.absolute:
        return float(of_share - _PENALTY_REDUCTION)
    # If fitting the fluctuations as signal leaves residuals of just the stated size, then under the
    # noise model that would be a coincidence.
    of_coincidence = 2 * _MOST_LEAD * noise.autocorrelation.agreement_as_signal
    mean_chi2 = chi2 / np.count_nonzero(precisions)
    inconsistency = np.clip(np.log2(mean_chi2 / _CONSISTENT_CHI2 + 1e-300), 0, 1)
    return float(inconsistency * (of_share + of_coincidence))
