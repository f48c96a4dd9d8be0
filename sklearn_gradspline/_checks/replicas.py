"""Replicas that are not of the kind that `resampling` says."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._inputs.replicas import RESAMPLINGS, deviations, variance_factor
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._solvers.protocol import Fit
from .._typing import Array

_MISMATCH = 3.0  # in the variance
_P_VALUE = 1e-4
_MOST_REFITS = 32
_SAMPLE = 20_000
_NOISELESS = 1e-5  # χ²/dof of data without noise


@dataclass(frozen=True)
class Mismatch:
    """The replicas do not scatter as they should."""

    finding: Finding
    factor: (
        float  #: That by which their spread is to be multiplied. It is 1 if they are left alone.
    )


def check_replicas(
    fit: Fit, obs: Observations, resampling: str, stated: bool, may_mend: bool
) -> Mismatch | None:
    """Find a mismatch, and mend it if the replicas are too narrow or two witnesses agree."""
    if (ratio := _variance_ratio(fit, obs, resampling, stated)) is None:
        return None
    assert obs.deviations is not None
    message = _describe(max(ratio, 1e-300), obs.deviations.shape[2], resampling, stated)
    if may_mend and ratio > 0 and (stated or ratio < 1):
        message, factor = f"{message} Their spread was rescaled.", float(ratio**-0.5)
        return Mismatch(finding("replicas_rescaled", message, factor=factor), factor)
    return Mismatch(finding("replicas_disagree", message, variance_ratio=float(ratio)), 1.0)


def _variance_ratio(fit: Fit, obs: Observations, resampling: str, stated: bool) -> float | None:
    """Return the replicas' variance over what it should be, or None if they agree well enough.

    They are compared with the residuals, and with the weights if those were `stated`.
    Noise that all points share moves a replica's whole surface, and shows in no residual. So
    replicas are too large only if their own residuals are, and too small only if their whole
    variance is.
    """
    group = fit.obs.main_group
    if obs.deviations is None or group.level == "exact" or obs.count - fit.edf < 1:
        return None
    # A sample of the points is enough for the replicas' whole variance.
    rows = slice(None, None, 1 if obs.dense else 1 + obs.U.shape[1] // _SAMPLE)
    some = group if obs.dense else group.at(rows)
    changes = deviations(obs.deviations[:, rows], resampling)
    dof = max(group.count * (1 - fit.edf / obs.count), 1.0)
    seen = fit.reduced_chi2()
    count = max(some.count, 1) if rows.step > 1 else group.count
    whole = sum(some.chi2(change) for change in np.moveaxis(changes, 2, 0)) / count
    if stated and seen > 1 / _MISMATCH and whole < 1 / _MISMATCH:
        return whole
    if (
        not stated
        and _MISMATCH * whole < seen
        and stats.chi2.sf(seen * dof / whole, dof) < _P_VALUE
    ):
        return whole / seen
    if whole < _MISMATCH * max(seen, stated):
        return None
    left = _residual_chi2(fit, deviations(obs.deviations, resampling)) / dof
    if stated and left > _MISMATCH * max(seen, 1.0):
        return left
    far = not stated and left > _MISMATCH * seen > _NOISELESS
    if far and stats.chi2.cdf(seen * dof / left, dof) < _P_VALUE:
        return left / seen
    return None


def _residual_chi2(fit: Fit, changes: Array) -> float:
    """Return the summed χ² that a fit leaves of (m, n, J) changes of the slopes."""
    some, total = changes[..., :_MOST_REFITS], 0.0
    for change, coef in zip(np.moveaxis(some, 2, 0), fit.respond(some).T, strict=True):
        fitted = fit.obs.probes.evaluate(fit.space, coef)[: len(change)]
        total += fit.obs.main_group.chi2(change - fitted)
    return total * changes.shape[2] / some.shape[2]


def _describe(ratio: float, J: int, resampling: str, confirmed: bool) -> str:
    """Say how far off the replicas are, and which kind they look like."""
    used = variance_factor(resampling, J)
    gaps = {kind: abs(np.log(used / variance_factor(kind, J) / ratio)) for kind in RESAMPLINGS}
    kind = min(gaps, key=gaps.__getitem__)
    cause = "Check resampling, and that they are replicas of the means."
    if kind != resampling and gaps[kind] < np.log(_MISMATCH):
        cause = f"They look like replicas for resampling={kind!r}, not {resampling!r}."
    if ratio < 1:
        cause += (
            " An unbinned jackknife or bootstrap of autocorrelated samples does this too: resample "
            "longer blocks, as block_jackknife does."
        )
    size = f"{max(ratio, 1 / ratio) ** 0.5:.2g} times too {'large' if ratio > 1 else 'small'}"
    witness = "sample_cov and the residuals" if confirmed else "the residuals"
    return f"By {witness}, the replicas give errors {size}. {cause}"
