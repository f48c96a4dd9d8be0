"""Umbrella windows as linear measurements of the surface.

In a window, p ∝ exp(-(S + U) / kT). Integrating by parts gives, for any vector field ψ,

    ⟨ψ · ∇S⟩ = kT ⟨∇ · ψ⟩ - ⟨ψ · ∇U⟩.

A constant ψ gives the mean force. The gradients of higher Hermite polynomials, in the window's own
standardised coordinates, add its width and its skew, with errors that are nearly independent.
Those fields do not vanish at a hard edge, nor close up on a ring. So where samples reach either,
the local fields of `from_biased` take their place.
"""

from collections.abc import Iterable
from functools import partial, reduce
from itertools import product
from math import factorial, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import HermiteE
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import Bunch

from .._inputs.arrays import as_floats, check_positive, reject_rows
from .._inputs.autocorrelation import inefficiency
from .._inputs.domain import periodic_bounds, periods_of, ring_params
from .._runtime.limits import require_memory
from .._spline.matrices import rows_matrix
from .._typing import Array
from ._biased import check_runs, first_share, measure
from ._convergence import DriftTest
from ._window_checks import check_windows, count_unsettled, shortest

# By the number of axes: the highest degree of the polynomials, and the points along each axis onto
# which a window's samples are gathered.
_DEGREES, _SIDES = {1: 3, 2: 2, 3: 2}, {1: 32, 2: 10, 3: 6}
_INDEPENDENT_EACH = 8  # samples for each degree: a higher moment of fewer is far from Gaussian
_STRAYED = 25.0  # widths of the bias, RMS, from the centre: that is 300 kT of bias energy
_RIM, _CROWD = 0.1, 12  # so many samples within this share of a window's width mark a hard edge
# A full covariance of more measurements than this would make the fit slow.
_MOST_DENSE = 4000


def from_umbrella(
    samples: Iterable[ArrayLike],
    centers: ArrayLike,
    spring_constants: ArrayLike,
    *,
    kT: float,
    period: Any = None,
) -> Bunch:
    """Turn the time series of umbrella windows into measurements of the free energy.

    Parameters
    ----------
    samples : sequence of n array-likes of shape (T_i,) or (T_i, D)
        The equilibrated coordinates in each window, in the order of time. D is at most 3.
    centers : array-like of shape (n,) or (n, D)
        The centres c of the biases ½ k (x - c)².
    spring_constants : float or array-like of shape (n,), (D,) or (n, D)
        k, in the units of `kT` over those of x².
    kT : float
        The thermal energy. The surface comes out in its units.
    period : float, or a sequence of D, default=None
        The period of each axis, or None for an open one.

    Returns
    -------
    data : Bunch
        X : ndarray of shape (n, D)
            The mean of each window.
        grads, sample_cov : ndarrays of shape (n, m)
            Its mean force, then averages of the gradient that its shape gives, and their variances.
        params, fit_params : dict
            For the regressor and for its `fit`, which needs them to read `grads`.
        shortened : callable
            ``shortened(share)`` returns the same for the first share of each window.

        Where samples crowd at a hard edge, or reach the far side of a ring, the rows are patches
        as from `from_biased`, and not windows. If the two halves of the windows disagree, a
        `ConvergenceWarning` says so, and `sample_cov` is a full matrix that holds the difference.
    """
    kT, series = check_positive(kT, "kT"), check_runs(samples, "samples")
    n, D = len(series), series[0].shape[1]
    middles, springs = (
        _per_window(centers, n, D, "centers"),
        _per_window(spring_constants, n, D, "spring_constants"),
    )
    reject_rows(springs < 0, "spring_constants", "is negative", "Give k >= 0")
    periods = periods_of(period, D)
    orders = [a for a in product(range(_DEGREES[D] + 1), repeat=D) if 0 < sum(a) <= _DEGREES[D]]
    orders.sort(key=lambda a: (sum(a), a[::-1]))
    require_memory(4 * n * len(orders) * _SIDES[D] ** D * D, f"{n} windows", "Use fewer")

    series = [x[count_unsettled(x, periods) :] for x in series]
    shifts = [shortest(x - centre, periods) for x, centre in zip(series, middles, strict=True)]
    for i, (own, centre, k) in enumerate(zip(shifts, middles, springs, strict=True)):
        if not np.ptp(own, axis=0).all():
            raise ValueError(
                f"samples[{i}] do not vary along every axis. Pass the raw time series."
            )
        if np.any(k * np.mean(own**2, axis=0) > _STRAYED**2 * kT):
            raise ValueError(
                f"samples[{i}] lie far from their centre {centre}, for a spring constant of {k}. "
                "Give period if the coordinate is an angle, and check the units of "
                "spring_constants: per degree² or per radian², and those of kT."
            )
    check_windows(series, middles, springs, kT, periods)
    bounds = periodic_bounds(middles, periods)
    if _reaches_an_edge(series, shifts, periods):
        return measure(
            series, [k * own for k, own in zip(springs, shifts, strict=True)], kT, bounds
        )
    windows = [
        _window(i, own, k, kT, orders)
        for i, (own, k) in enumerate(zip(shifts, springs, strict=True))
    ]
    rows = _Window(*map(np.array, zip(*windows, strict=True)))

    X = middles + rows.mean
    for d, ends in enumerate(bounds):
        X[:, d] = X[:, d] if ends is None else ends[0] + (X[:, d] - ends[0]) % periods[d]
    data = Bunch(
        X=X,
        grads=rows.measured,
        sample_cov=rows.variances,
        params={**ring_params(bounds), "unsampled": "warn"},
        fit_params={"directions": rows.directions, "footprint": rows.offsets},
        shortened=partial(_shortened, series, middles, springs, kT, period),
    )
    data.sample_cov = _with_drift(data, rows)
    return data


class _Window(NamedTuple):
    """The m measurements of one window."""

    mean: Array  #: (D,): the mean shift from the centre.
    measured: Array  #: (m,)
    variances: Array  #: (m,)
    directions: Array  #: (m, K, D)
    offsets: Array  #: (K, D)
    differences: Array  #: (m,): the second half's measurements less the first's.
    steady_variances: Array  #: (m,): from the scatter within the halves alone.


def _shortened(
    series: list[Array], centres: Array, springs: Array, kT: float, period: Any, share: float
) -> Bunch:
    return from_umbrella(first_share(series, share), centres, springs, kT=kT, period=period)


def _with_drift(data: Bunch, rows: _Window) -> Array:
    """Return the covariance, with what the halves of the windows disagree by if that is real."""
    test = DriftTest(data, rows.steady_variances.ravel())
    drift = test.drift(rows.differences.ravel(), 4 * rows.steady_variances.ravel())
    drift.report("the two halves of its windows")
    if not drift.significant:
        return rows.variances
    if rows.variances.size > _MOST_DENSE:
        return rows.variances * drift.ratio**2
    return np.diag(rows.variances.ravel()) + np.outer(drift.error, drift.error)


def _window(i: int, shifts: Array, k: Array, kT: float, orders: list[tuple[int, ...]]) -> _Window:
    """Measure window i, from its (T, D) shifts from the centre."""
    (T, D), mean = shifts.shape, shifts.mean(axis=0)
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(shifts.T, ddof=0)))
    except np.linalg.LinAlgError:
        root = np.zeros((D, D))
    if np.any(np.diag(root) <= 1e-9 * np.abs(shifts).max(axis=0)):
        raise ValueError(
            f"samples[{i}] lie along a line. Drop the coordinate that repeats another."
        )
    z = np.linalg.solve(root, (shifts - mean).T).T
    slowest = inefficiency(z).max()
    offsets, deposit = _gather(shifts - mean)
    measured, variances, directions, differences, steady = [], [], [], [], []
    for order in orders:
        field = np.column_stack([_hermite(z, order, d, 1) for d in range(D)]) @ root.T
        divergence = sum(_hermite(z, order, d, 2) for d in range(D))
        usable = sum(order) == 1 or _INDEPENDENT_EACH * sum(order) * slowest <= T
        measured.append(np.mean(kT * divergence - (field * shifts) @ k) if usable else np.nan)
        # If the window were Gaussian, each sample would miss the identity by kT |α| He_α.
        miss, unit = _hermite(z, order, 0, 0), kT * sum(order)
        first, second = np.array_split(miss, 2)
        within = np.r_[first - first.mean(), second - second.mean()]
        of_mean = np.maximum([miss.var(), within.var()], prod(map(factorial, order))) / T
        of_mean *= unit**2 * inefficiency(np.column_stack([miss, within]))
        variances.append(of_mean[0])
        steady.append(of_mean[1])
        differences.append(-unit * (second.mean() - first.mean()))
        directions.append(len(offsets) * (deposit @ field) / T)
    return _Window(
        mean=mean,
        measured=np.array(measured),
        variances=np.array(variances),
        directions=np.array(directions),
        offsets=offsets,
        differences=np.array(differences),
        steady_variances=np.array(steady),
    )


def _hermite(z: Array, order: tuple[int, ...], axis: int, nu: int) -> Array:
    """Return the nu-th derivative along one axis of Π He_α(z)."""
    factors = (HermiteE.basis(a).deriv(nu * (d == axis))(z[:, d]) for d, a in enumerate(order))
    return reduce(np.multiply, factors)


def _gather(points: Array) -> tuple[Array, sparse.sparray]:
    """Return a small (K, D) lattice, and (K, T) weights that keep every quadratic's value."""
    (T, D), side = points.shape, _SIDES[points.shape[1]]
    lines, weights, columns = [], np.ones((T, 1)), np.zeros((T, 1), dtype=np.intp)
    for x in points.T:
        lines.append(np.linspace(x.min(), x.max(), side))
        place = (x - x.min()) / np.ptp(x) * (side - 1)
        nearest = np.clip(np.rint(place), 1, side - 2).astype(np.intp)
        t = place - nearest
        lagrange = np.column_stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2])
        weights = (weights[:, :, None] * lagrange[:, None]).reshape(T, -1)
        columns = (side * columns[:, :, None] + nearest[:, None, None] + [-1, 0, 1]).reshape(T, -1)
    lattice = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, D)
    return lattice, rows_matrix(weights, columns, len(lattice)).T


def _reaches_an_edge(series: list[Array], shifts: list[Array], periods: Array) -> bool:
    """Whether samples crowd at the end of an open axis, or at the far side of a ring."""
    lowest, highest = (f([f(x, axis=0) for x in series], axis=0) for f in (np.min, np.max))
    for x, own in zip(series, shifts, strict=True):
        room = np.where(
            np.isnan(periods), np.minimum(x - lowest, highest - x), periods / 2 - np.abs(own)
        )
        for gaps, width in zip(room.T, own.std(axis=0), strict=True):
            if len(np.unique(gaps[gaps < _RIM * width])) >= max(_CROWD, _RIM * np.sqrt(len(x))):
                return True
    return False


def _per_window(value: ArrayLike, n: int, D: int, name: str) -> Array:
    array, shared = as_floats(value, name), name != "centers"
    if array.shape == (n,) and (D == 1 or (shared and n != D)):
        array = array[:, None]
    elif array.shape != (n, D) and not (shared and array.shape in ((), (D,))):
        raise ValueError(f"{name} has shape {array.shape}. For these samples, give {(n, D)}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite. Give a number for every window.")
    return np.broadcast_to(array, (n, D))
