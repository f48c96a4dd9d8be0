"""A fit by the banded solver, with the noise model around it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks.diagnosis import diagnose, doubts_about_errors, doubts_about_nodes
from .._checks.mistakes import name_mistake
from .._inputs.arrays import variances_of
from .._inputs.measurements import Measurements
from .._noise.attempt import Attempt
from .._noise.few_points import average_over_weights
from .._noise.kinks import position_uncertainty
from .._noise.misfit import misfit_uncertainty
from .._noise.model import NoiseModel, first_attempt, model_noise
from .._noise.paths import as_steps
from .._noise.pieces import find_pieces
from .._noise.replica_kind import check_replicas
from .._observations.scoring import held_out_chi2
from .._runtime.threads import one_blas_thread
from .._select.choose import MOST_AXES
from .._select.leftovers import residuals_are_correlated
from .._surface.uncertainty import LowRank, Uncertainty
from .._typing import Array
from ..exceptions import PoorFitWarning
from .assemble import banded_surface, nodes_and_kinks, posterior
from .result import Fitted, NoiseFound
from .settings import Setup


def fit_scattered(data: Measurements, setup: Setup, judge: bool = True) -> Fitted:
    """Fit measurements that lie anywhere. `judge` adds the warnings."""
    settings, domain = setup.settings, setup.domain
    first = first_attempt(data, settings.absolute_sigma, domain, setup.allowed)
    if setup.tests_noise and (steps := as_steps(first, settings.resampling)) is not None:
        return _fit_steps(steps, first, setup)
    with one_blas_thread(first.choice.solution.space.layout.cost.small):
        mistake = _mistake(first, setup) if setup.tests_noise else None
    model = model_noise(first, setup.tests_noise and not mistake, setup.finds_kinks)
    with one_blas_thread(model.attempt.choice.solution.space.layout.cost.small):
        return _finish(data, setup, model, judge)


def _fit_steps(steps: Measurements, first: Attempt, setup: Setup) -> Fitted:
    """Fit the steps along a path. Their errors already allow for the misfit of the slopes."""
    settings = replace(setup.settings, noise="stated", kinks=None, absolute_sigma=True)
    fitted = fit_scattered(steps, replace(setup, settings=settings), judge=False)
    return replace(fitted, noise=replace(fitted.noise, scale=first.choice.noise_scale()))


def _mistake(first: Attempt, setup: Setup) -> str | None:
    """Look for a slip in y, which the noise model would only paper over."""
    if not 1 < len(first.domain.bounds) <= MOST_AXES or not residuals_are_correlated(
        first.choice.solution
    ):
        return None
    return name_mistake(first.data, first.domain, setup.settings.names)


def _finish(data: Measurements, setup: Setup, model: NoiseModel, judge: bool) -> Fitted:
    attempt, choice = model.attempt, model.attempt.choice
    coef, uncertainty, dof, scale = choice.coef, posterior(choice), choice.dof, choice.noise_scale()
    chi2, space = choice.chi2_given, choice.solution.space
    averaged = (
        setup.tests_noise and np.isnan(setup.allowed.smoothing).all() and not any(choice.signs)
    )
    if averaged and (average := average_over_weights(choice)):
        uncertainty, scale = [LowRank(space, average.root)], scale * average.noise_factor
    if model.sharp_feature:
        uncertainty.append(misfit_uncertainty(attempt))
    used = _with_scale(attempt.data, scale)
    if model.reweighed:
        scale, chi2 = _against_given(data.without(model.outliers), used, attempt, coef)

    notes = model.summary()
    unexplained = _unexplained(model, setup, coef, notes)
    surface = banded_surface(choice, setup, coef, [*uncertainty, *unexplained])
    findings: list[Warning] = []
    if judge or setup.tests_noise:
        factor = _replica_factor(data, used, model, setup, notes, findings)
        surface = replace(surface, replicas=_spread_times(surface.replicas, factor))
        used = replace(used, replicas=_spread_times(used.replicas, factor))
        findings += _judge(model, setup, bool(findings)) if judge else []
    return Fitted(
        surface,
        setup.reference,
        *nodes_and_kinks(setup, space),
        chi2,
        dof,
        choice.smoothing(),
        NoiseFound(scale, model.outliers, model.correlation * setup.domain.span),
        findings,
        notes,
        used,
        unexplained,
        choice,
    )


def _judge(model: NoiseModel, setup: Setup, explained: bool) -> Sequence[Warning]:
    attempt = model.attempt
    if model.outgrown and attempt.choice.resolved:  # wider errors make it look resolved
        attempt = replace(attempt, choice=replace(attempt.choice, resolved=False))
    if explained:
        return doubts_about_nodes(attempt.choice)
    if not (model.reweighed or model.sharp_feature):
        return diagnose(attempt.choice, attempt.data, setup.domain, setup.settings.names)
    findings = doubts_about_nodes(attempt.choice)
    return findings if model.correlation.any() else findings + doubts_about_errors(attempt.choice)


def _unexplained(
    model: NoiseModel, setup: Setup, coef: Array, notes: list[str]
) -> list[Uncertainty]:
    """Return the uncertainty that no slope can reduce: of kinks' places, and of separate pieces."""
    sources: list[Uncertainty] = [position_uncertainty(model.attempt, k) for k in model.kinks]
    obs, space = model.attempt.choice.solution.obs, model.attempt.choice.solution.space
    if setup.tests_noise and not obs.has_values and obs.probes.offsets is None:
        U = obs.U[:, obs.measured_points() | model.outliers]
        if pieces := find_pieces(U, setup.domain.periodic):
            sample = U[:, :: 1 + U.shape[1] // 2000]
            heights = space.evaluate(coef, sample, [(0,) * len(U)])
            step = float(max(np.ptp(heights), np.sqrt(obs.signal) / 2))
            sources.append(pieces.uncertainty(step))
            notes.append(pieces.describe(setup.domain))
    return sources


def _with_scale(data: Measurements, scale: Array) -> Measurements:
    """Return the measurements with the errors that the fit used, as absolute ones."""
    if data.cov is None:
        return replace(data, cov=np.broadcast_to(scale**2, data.grads.shape))
    return data if scale[0] == 1 else replace(data, cov=data.cov * scale[0] ** 2)


def _against_given(
    given: Measurements, used: Measurements, attempt: Attempt, coef: Array
) -> tuple[Array, float]:
    """Return the (m,) RMS factor between the errors used and those given, and χ² by the latter."""
    assert used.cov is not None
    solution, noisy = attempt.choice.solution, attempt.noisy
    variances = np.where(noisy, variances_of(used.cov), 0.0)
    base = np.where(noisy, 1.0 if given.cov is None else variances_of(given.cov), 0.0)
    ratios = np.divide(
        variances.sum(0), base.sum(0), out=np.ones(noisy.shape[1]), where=base.any(0)
    )
    slopes = solution.obs.probes.evaluate(solution.space, coef)[: noisy.shape[1]].T
    chi2 = held_out_chi2(used if given.cov is None else given, slopes / solution.obs.factors)[0]
    return np.sqrt(ratios), chi2


def _replica_factor(
    given: Measurements,
    used: Measurements,
    model: NoiseModel,
    setup: Setup,
    notes: list[str],
    findings: list[Warning],
) -> float:
    """Return the factor on the spread of the replicas, and note the reason for it."""
    if given.replicas is None:
        return 1.0
    stated = not given.cov_from_replicas and setup.settings.absolute_sigma
    choice = model.attempt.choice
    mismatch = check_replicas(choice, setup.settings.resampling, stated)
    if mismatch is None:
        return 1.0
    if not (setup.tests_noise and (mismatch.confirmed or mismatch.ratio < 1)) or not mismatch.ratio:
        findings.append(PoorFitWarning(mismatch.message))
        return 1.0
    notes.append(f"{mismatch.message} Their spread was rescaled.")
    return mismatch.ratio**-0.5


def _spread_times(replicas: Array | None, factor: float) -> Array | None:
    if replicas is None or factor == 1:
        return replicas
    mean = replicas.mean(axis=-1, keepdims=True)
    return mean + factor * (replicas - mean)
