"""Errors that are themselves noisy, or that miss how the noise varies from place to place."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from .._typing import Array
from .neighbours import Neighbours

#: Neighbours that the searches below may ask for.
MOST_NEIGHBOURS = 96
#: Neighbours over which a stated variance is usually averaged.
POOL = 10
_POOLS = (5, POOL, 24)
_RAGGED = 0.06  # the median log of an error over the pooled one: some 30 blocks give this
# Ragged variances are more often noise than truth, so this gain in log likelihood is enough.
_LIKELY = 3.0
_OWN_SHARES = (0.5, 0.25, 0.1, 0.03)  # that a point's own variance keeps
_TREND_POOLS = (24, 48, MOST_NEIGHBOURS)
_FLOORS = (0.03, 0.1, 0.3, 1.0)  # of the RMS slope: where noise stops falling with the slope
_TREND_PRIOR = 1.0  # imaginary neighbours with the typical noise, which steady a local estimate
_TREND_CAP = 4.0  # in pulls: one bad point must not make its neighbours look noisy
_TAILS = np.array([2.5, 4.0, 8.0, 30.0])  # Student's ν: likelihoods allow for any of these
_MEDIANS, _PEAKS = stats.f.median(1, _TAILS), stats.t.logpdf(0, _TAILS)
# The gain in log likelihood for which other errors are taken: in all, and for each slope.
_DECISIVE, _WORTHWHILE = 6.0, 0.005
_MOST_SLOPES = 20_000  # that a likelihood looks at


def log_likelihood(deviations: Array, errors: Array) -> float:
    """Return the best Student log likelihood of the deviations, over the scale and the tails."""
    known = np.flatnonzero(np.isfinite(deviations))
    known = known[:: 1 + len(known) // _MOST_SLOPES]
    squares = (deviations.flat[known] / errors.flat[known])[:, None] ** 2 + 1e-200
    scale = np.median(squares) / _MEDIANS
    for _ in range(4):  # expectation-maximisation
        scale = np.mean(squares * (_TAILS + 1) / (_TAILS + squares / scale), axis=0)
    spread = (_TAILS + 1) / 2 * np.log1p(squares / (scale * _TAILS)).sum(axis=0)
    best = np.max(len(known) * (_PEAKS - np.log(scale) / 2) - spread)
    return float(best - np.log(errors.flat[known]).sum())


def pooled(
    errors: Array, neighbours: Neighbours, count: int = POOL, own_share: float = 0.1
) -> Array:
    """Return (n, m) errors whose variances lean towards the mean of their neighbours'."""
    kernel = neighbours.kernel(count)
    total, weight = kernel @ np.nan_to_num(errors**2), kernel @ np.isfinite(errors)
    around = np.where(weight > 0, total / np.maximum(weight, 1e-300), errors**2)
    return np.sqrt(own_share * errors**2 + (1 - own_share) * around)


def pooling_helps(deviations: Array, errors: Array, neighbours: Neighbours) -> bool:
    """Whether the errors are ragged, and pooled ones describe the deviations better."""
    options = [pooled(errors, neighbours, count, _OWN_SHARES[1]) for count in _POOLS[:2]]
    if np.nanmedian(np.abs(np.log(errors / options[0]))) < _RAGGED:
        return False
    best = max(log_likelihood(deviations, option) for option in options)
    return best > log_likelihood(deviations, errors) + _LIKELY


def steadier_errors(deviations: Array, errors: Array, neighbours: Neighbours) -> Array | None:
    """Return pooled errors, if they describe the deviations better than the stated ones."""
    if not pooling_helps(deviations, errors, neighbours):
        return None
    options = (pooled(errors, neighbours, k, share) for k in _POOLS for share in _OWN_SHARES)
    return max(options, key=lambda option: log_likelihood(deviations, option))


def local_errors(deviations: Array, errors: Array, neighbours: Neighbours) -> Array | None:
    """Return errors that follow the size of the neighbours' deviations, if those do far better."""
    known = np.isfinite(deviations)
    squares = np.where(known, deviations / errors, 0.0) ** 2
    typical = np.median(squares[known]) / stats.chi2.median(1)

    def option(count: int) -> Array:
        kernel, trend = neighbours.kernel(count), typical
        weight = kernel @ known + _TREND_PRIOR
        for _ in range(3):  # the cap follows the trend
            total = kernel @ np.minimum(squares, _TREND_CAP**2 * trend)
            trend = (total + _TREND_PRIOR * typical) / weight
        return errors * np.sqrt(trend + 1e-200)

    return _best(deviations, errors, (option(k) for k in _TREND_POOLS if k <= neighbours.most))


def proportional_errors(deviations: Array, errors: Array, slopes: Array) -> Array | None:
    """Return errors that grow with the size of the fitted slope, if those do far better."""
    known = np.isfinite(deviations)
    sizes = np.where(known, np.abs(slopes) / errors, 0.0)
    sizes /= np.maximum(
        np.sqrt(np.sum(sizes**2, axis=0) / np.maximum(known.sum(axis=0), 1)), 1e-300
    )

    def option(floor: float) -> Array:
        shape = errors * np.hypot(sizes, floor)
        typical = np.ma.median(np.ma.masked_invalid(np.abs(deviations) / shape), axis=0)
        return shape * np.ma.filled(typical, 1.0) / stats.norm.ppf(0.75) + 1e-150

    return _best(deviations, errors, map(option, _FLOORS))


def _best(deviations: Array, errors: Array, options: Iterator[Array]) -> Array | None:
    count = min(int(np.count_nonzero(np.isfinite(deviations))), _MOST_SLOPES)
    bar = log_likelihood(deviations, errors) + max(_DECISIVE, _WORTHWHILE * count)
    best = None
    for option in options:
        if (likelihood := log_likelihood(deviations, option)) > bar:
            bar, best = likelihood, option
    return best
