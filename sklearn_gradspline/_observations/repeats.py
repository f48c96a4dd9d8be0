"""Raw samples, many at a point, in the order in which they were made."""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs.arrays import variances_of
from .._inputs.autocorrelation import covariance_of_mean
from .._inputs.measurements import Measurements
from .._typing import Array, Index
from .precision import typical

_FEWEST_SAMPLES = 10  # at a point, for it to tell its own error


@dataclass(frozen=True, eq=False)
class Repeats:
    """The measurements, with each time series replaced by its mean."""

    means: Measurements
    point: Index  #: Which row of `means` each row went into.
    absolute: bool  #: Whether the errors of `means` are.
    n_series: int  #: How many points had many samples.
    inefficiency: float  #: How many samples in a row count as one independent sample.


def average_repeats(data: Measurements, absolute: bool) -> Repeats | None:
    """Average the points that have many samples, with their autocorrelation. Other rows stay."""
    plain = set(data.arrays()) <= {"X", "grads", "cov", "values", "value_var"}
    if not plain or data.correlated_points or not (series := _time_series(data)):
        return None
    first = np.arange(len(data.X))
    for rows in series:
        first[rows] = rows[0]
    kept, point = np.unique(first, return_inverse=True)
    relative = data.cov is not None and not absolute  # such weights have no scale beside a mean's
    if len(kept) < 2 or (relative and len(kept) > 2 * len(series)):
        return None
    means, stated = data.take(kept), data.cov if absolute else None
    grads, cov, inefficiency = _reduce(data.grads, stated, series, kept)
    if not np.isfinite(inefficiency):
        return None
    means = replace(means, grads=grads, cov=cov)
    if data.values is not None and data.has_values:
        given = None if data.value_var is None else data.value_var[:, None]
        values, variances, varies = _reduce(data.values[:, None], given, series, kept)
        known = np.isfinite(varies) or given is not None
        means = replace(means, values=values[:, 0], value_var=variances[:, 0, 0] if known else None)
    # Single rows take their errors from the series, which are a fair guide only if they are many.
    settled = stated is not None or sum(map(len, series)) > len(kept)
    return Repeats(means, point, settled, len(series), inefficiency)


def _time_series(data: Measurements) -> list[Index]:
    """Return the complete rows of each point that has many."""
    X = data.X
    if not _recurs(X):
        return []
    _, point, counts = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    order, ends = np.argsort(point.ravel(), kind="stable"), np.cumsum(counts)
    return [order[ends[k] - counts[k] : ends[k]] for k in np.flatnonzero(counts >= _FEWEST_SAMPLES)]


def _recurs(X: Array, sample: int = 20_000) -> bool:
    """Whether points are repeated often. Among many rows, a sample tells."""
    fewest = _FEWEST_SAMPLES
    if len(X) > sample:
        picked = np.zeros(len(X), dtype=bool)
        picked[np.random.default_rng(0).integers(len(X), size=sample)] = True
        X, fewest = X.take(np.flatnonzero(picked), axis=0), 2
    # A random mix of the coordinates gives distinct points distinct sums.
    mixer = np.random.default_rng(0).uniform(1, 2, (X.shape[1],))
    parts = (m * (x - x[0]) / max(np.ptp(x), 1e-300) for m, x in zip(mixer, X.T, strict=True))
    keys = np.sort(sum(parts))
    return bool(np.any(keys[fewest - 1 :] == keys[: max(len(keys) - fewest + 1, 0)]))


def _reduce(
    samples: Array, stated: Array | None, series: list[Index], kept: Index
) -> tuple[Array, Array, float]:
    """Return the kept rows' means and (m, m) covariances, and how many samples count as one."""
    m = samples.shape[1]
    means, cov = samples[kept], np.zeros((len(kept), m, m))
    spreads, ratios = np.full((len(series), m), np.nan), []
    places = np.searchsorted(kept, [rows[0] for rows in series])
    for spread, place, rows in zip(spreads, places, series, strict=True):
        for columns in _measured_together(samples[rows]):
            values = samples[np.ix_(rows, columns)]
            complete = ~np.isnan(values).any(axis=1)
            values, T = values[complete], np.count_nonzero(complete)
            block = covariance_of_mean(values)
            means[place, columns], spread[columns] = values.mean(axis=0), values.var(axis=0)
            varies = np.diag(block) > 0
            ratios += list(np.diag(block)[varies] * T / spread[columns][varies])
            if stated is not None:  # the stated errors are a floor
                floor = variances_of(stated)[np.ix_(rows[complete], columns)].mean(axis=0) / T
                block += np.diag(np.maximum(floor - np.diag(block), 0.0))
            cov[place][np.ix_(columns, columns)] = block
    single = np.setdiff1d(np.arange(len(kept)), places)
    if stated is None:
        cov[single] = np.diag([typical(np.nan_to_num(column)) for column in spreads.T])
    elif stated.ndim == 3:
        cov[single] = stated[kept[single]]
    else:
        cov[single[:, None], range(m), range(m)] = stated[kept[single]]
    return means, cov, float(np.mean(ratios)) if ratios else np.nan


def _measured_together(samples: Array) -> list[Index]:
    """Group the columns that are missing in the same rows, leaving out the empty ones."""
    patterns, which = np.unique(np.isnan(samples), axis=1, return_inverse=True)
    filled = np.flatnonzero(~patterns.all(axis=0))
    return [np.flatnonzero(which.ravel() == pattern) for pattern in filled]
