"""Name the slip that keeps a field from being a gradient: a sign, a swap, a unit or a turn."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from scipy.optimize import minimize_scalar

from .._inputs.domain import Domain
from .._inputs.measurements import Measurements
from .._inputs.names import Names
from .._observations.observations import Observations, observe
from .._observations.periodogram import residual_periodogram
from .._runtime.findings import Finding, finding
from .._runtime.threads import one_blas_thread
from .._solvers.banded.trial import trial_fit
from .._solvers.protocol import Fit
from .._spline.axis import Axis
from .._spline.kind import AxisKind
from .._spline.space import Space
from .._typing import Array
from .slope_maps import curl_misfit, wrapped_slopes
from .stated_errors import CORRELATED

_MOST_POINTS, _MOST_AXES = 1500, 4  # which keep a few dozen trial fits quick
_OBSERVATIONS_EACH, _MOST_COEFFICIENTS = 4, 260
# A repair must shrink the variance of the residuals by the first factor, or by the second if it
# leaves nothing but noise.
_EXPLAINS, _HELPS = 10.0, 1.3
_LARGEST_FACTOR = 1e4  # between units that are tried
_ALIKE = 4.0
_LEAST_FACTOR = 1.25
# A mistake in the columns leaves at least this share of the slopes' variance in the residuals.
_UNEXPLAINED = 0.003
# A map with more effective degrees of freedom than this is far too rough for the trial fits.
_ROUGH_EDF = 1500
# The trial fits have this much smoothing, which only keeps them determined.
_TRIAL_SMOOTHING = 1e-9


def not_a_gradient(
    fit: Fit, obs: Observations, poor: bool, data: Measurements, domain: Domain, names: Names
) -> list[Finding]:
    """Look for a mistake in y, if the fit is `poor`, or leaves edges or large, smooth residuals."""
    long_waves = fit.periodogram.long_waves() if fit.periodogram else 0.0
    suspicious = poor or ((fit.obs.shared or long_waves > CORRELATED) and _leaves_much(fit))
    message, smooth = None, True
    if obs.lattice is not None and len(obs.U) == 2 and data.directions is None:
        spacing = domain.span * [axis.step for axis in obs.lattice.sites]
        troubled = suspicious or fit.kinks or not fit.resolved or fit.obs.targets is not obs.targets
        if troubled and (wrapped := wrapped_slopes(obs, spacing)):
            return wrapped
        if (suspicious or not fit.resolved) and (by_curl := curl_misfit(obs, spacing)):
            message, smooth = _name_mistake(by_curl, domain, names), fit.edf < _ROUGH_EDF
    # A coarse spline is slower than the curl, but sees through more noise where it can follow.
    if message is None and suspicious and smooth and (misfit := _misfit_of_spline(data, domain)):
        message = _name_mistake(misfit, domain, names)
    return [] if message is None else [finding("not_a_gradient", message)]


def _leaves_much(fit: Fit) -> bool:
    slopes = fit.obs.kinds[0]
    left = np.var((fit.fitted - fit.obs.targets)[slopes], axis=1)
    return bool(np.any(left > _UNEXPLAINED * np.var(fit.obs.targets[slopes], axis=1)))


def _misfit_of_spline(data: Measurements, domain: Domain) -> Callable[[Array], float] | None:
    """Return the function that tries a repair of y on a coarse spline, if the points allow that."""
    D = data.X.shape[1]
    complete = np.flatnonzero(~np.isnan(data.grads).any(axis=1))
    if not 2 <= D <= _MOST_AXES or data.directions is not None or len(complete) < 4**D:
        return None
    rows = np.random.default_rng(0).permutation(complete)[:_MOST_POINTS]
    X, grads = data.X[rows], data.grads[rows]
    size = min(grads.size / _OBSERVATIONS_EACH, _MOST_COEFFICIENTS)
    nodes = np.linspace(0, 1, max(int(size ** (1 / D)) - 2, 3))
    kinds = [AxisKind(3, "periodic" if ring else "free") for ring in domain.periodic]
    space = Space([Axis(nodes, kind) for kind in kinds])
    spread = np.maximum(grads.var(axis=0), 1e-300)

    def misfit(repair: Array) -> float:
        """Return the log of the residuals' variance, relative to that of the slopes.

        It is lowered by a credit if they are only noise.
        """
        variances = np.broadcast_to(spread @ repair**2, grads.shape)
        obs = observe(Measurements(X, grads @ repair, variances), domain)
        fitted = obs.probes.evaluate(space, trial_fit(obs, space, _TRIAL_SMOOTHING))
        waves = residual_periodogram(obs, fitted, np.ones(1), space.size)
        credit = _EXPLAINS / _HELPS if waves is None or waves.long_waves() < 1 else 1.0
        return float(np.log(obs.main_group.chi2(fitted - obs.targets) / credit + 1e-12))

    return misfit


def _name_mistake(misfit: Callable[[Array], float], domain: Domain, names: Names) -> str | None:
    """Try each simple repair of y, and describe one that makes it fit."""
    D = len(domain.span)
    labels = [repr(name) for name in names] if names else [str(d) for d in range(D)]
    with one_blas_thread():
        enough = misfit(np.eye(D)) - np.log(_EXPLAINS)
        least, cause = min((misfit(repair), cause) for repair, cause in _repairs(labels))
        if least > enough:
            alike = domain.span.max() < _ALIKE * domain.span.min()  # only such axes can be turned
            others = [_best_unit(misfit, labels, d) for d in range(D == 2, D)]
            least, cause = min(others + ([_best_turn(misfit)] if D == 2 and alike else []))
    if least > enough:
        return None
    return f"As it stands y cannot be a gradient, so the result is wrong. {cause}"


def _repairs(labels: list[str]) -> Iterator[tuple[Array, str]]:
    """Yield matrices that mend the columns of y, each with what it says was wrong."""
    D = len(labels)
    for d in range(D == 2, D):  # of two components, either flip gives the same misfit
        other = f", or of component {labels[0]}" if D == 2 else ""
        cause = f"It becomes one if you flip the sign of component {labels[d]}{other}."
        yield np.diag(1.0 - 2 * (np.arange(D) == d)), f"{cause} A force is minus the gradient."
    for a, b in combinations(range(D), 2):
        swap = np.eye(D)
        swap[[a, b]] = swap[[b, a]]
        cause = f"It becomes one if components {labels[a]} and {labels[b]} are swapped"
        yield swap, f"{cause}. Put y's columns in the order of X's."
        yield swap * (1.0 - 2 * (np.arange(D) == a)), f"{cause} and one of them changes sign."


def _best_turn(misfit: Callable[[Array], float]) -> tuple[float, str]:
    def turned(angle: float) -> float:
        return misfit(np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]))

    coarse = min(np.linspace(-1.4, 1.4, 8), key=turned)
    best = minimize_scalar(turned, bounds=(coarse - 0.4, coarse + 0.4), options={"xatol": 0.003})
    cause = (
        f"It becomes one if the slopes are rotated by {-np.degrees(best.x):.0f}°, from the first "
        "axis towards the "
        "second, as when a detector is turned against the scan."
    )
    distinct = min(turned(best.x - 0.3), turned(best.x + 0.3)) > best.fun + np.log(_HELPS)
    return best.fun if distinct else np.inf, cause


def _best_unit(misfit: Callable[[Array], float], labels: list[str], d: int) -> tuple[float, str]:
    def scaled(log_factor: float) -> float:
        return misfit(np.diag(np.exp(log_factor * (np.arange(len(labels)) == d))))

    reach = np.log(_LARGEST_FACTOR)
    coarse = min(np.linspace(-reach, reach, 13), key=scaled)
    best = minimize_scalar(scaled, bounds=(coarse - 1.5, coarse + 1.5), options={"xatol": 0.01})
    # If a larger factor does as well, one component alone merely is a gradient.
    distinct = scaled(best.x + np.sign(best.x)) > best.fun + np.log(_HELPS)
    if not (distinct and np.log(_LEAST_FACTOR) < abs(best.x) < reach - 1):
        return np.inf, ""
    cause = (
        f"It becomes one if component {labels[d]} is multiplied by {np.exp(best.x):.3g}, relative "
        "to the rest. Check that each is a derivative by its column of X, in that column's units, "
        "and for a map the spacing of its pixels along each axis."
    )
    return best.fun, cause
