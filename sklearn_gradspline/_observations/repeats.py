"""Average raw samples, of which there are many at one point.

The rows that share a point are taken as a time series, in the order of the rows. Each series is
replaced by its mean, with a covariance that allows for autocorrelation. The *statistical
inefficiency* of a series is the number of successive samples that are worth one independent sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs.arrays import variances_of
from .._inputs.autocorrelation import covariance_of_mean
from .._inputs.measurements import Measurements
from .._runtime.sampling import in_order
from .._typing import Array, Index
from .precision import typical

# The fewest samples at a point from which its error is estimated. Chosen by judgement.
_FEWEST_SAMPLES = 10
# The most rows that are sorted in the cheap pre-test for repeated points. It bounds the cost.
_MOST_SORTED = 20_000


@dataclass(frozen=True, eq=False)
class Repeats:
    """The measurements, with each time series replaced by its mean."""

    means: Measurements
    point: Index  #: Which row of `means` each row went into.
    absolute: bool  #: Whether the errors of `means` are absolute, and not only relative.
    n_series: int  #: How many points had enough samples to be averaged.
    inefficiency: float  #: The mean statistical inefficiency of the series.


def average_repeats(data: Measurements, absolute: bool) -> Repeats | None:
    """Return the data with each time series averaged, or None if there is none to average.

    Rows at points with few samples are kept as they are. `absolute` says whether any given errors
    are absolute. Data with replicas, directions, footprints or correlated points are not averaged.
    """
    plain = set(data.arrays()) <= {"X", "grads", "cov", "values", "value_var"}
    if not plain or data.correlated_points or not (series := _time_series(data)):
        return None
    first = np.arange(len(data.X))
    for rows in series:
        first[rows] = rows[0]
    kept, point = np.unique(first, return_inverse=True)
    # Relative errors cannot be put on the scale of a mean's error, and are discarded. That is
    # accepted only if at least half of the kept rows are means.
    relative = data.cov is not None and not absolute
    if len(kept) < 2 or (relative and len(kept) > 2 * len(series)):
        return None
    means, stated = data.take(kept), data.cov if absolute else None
    grads, cov, inefficiency = _average_series(data.grads, stated, series, kept)
    if not np.isfinite(inefficiency):
        return None
    means = replace(means, grads=grads, cov=cov)
    if data.values is not None and data.has_values:
        given = None if data.value_var is None else data.value_var[:, None]
        values, variances, value_inefficiency = _average_series(
            data.values[:, None], given, series, kept
        )
        # The inefficiency is NaN if no series of values varies, which leaves their error unknown.
        known = np.isfinite(value_inefficiency) or given is not None
        means = replace(means, values=values[:, 0], value_var=variances[:, 0, 0] if known else None)
    # Single rows take their errors from the series, which are a fair guide only if they are many.
    errors_are_absolute = stated is not None or sum(map(len, series)) > len(kept)
    return Repeats(means, point, errors_are_absolute, len(series), inefficiency)


def _time_series(data: Measurements) -> list[Index]:
    """Return the row numbers, in order, of each point that has at least `_FEWEST_SAMPLES` rows."""
    X = data.X
    if not _recurs(X):
        return []
    _, point, counts = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    order, ends = np.argsort(point.ravel(), kind="stable"), np.cumsum(counts)
    return [order[ends[k] - counts[k] : ends[k]] for k in np.flatnonzero(counts >= _FEWEST_SAMPLES)]


def _recurs(X: Array) -> bool:
    """Return whether some point seems to have enough rows for a time series.

    This is a cheap pre-test. Of many rows it takes a random sample, in which one repeat suffices.
    """
    fewest = _FEWEST_SAMPLES
    if len(X) > _MOST_SORTED:
        X, fewest = X[in_order(len(X), _MOST_SORTED)], 2
    # A random linear combination of the coordinates gives distinct points distinct keys.
    mixer = np.random.default_rng(0).uniform(1, 2, (X.shape[1],))
    parts = (m * (x - x[0]) / max(np.ptp(x), 1e-300) for m, x in zip(mixer, X.T, strict=True))
    keys = np.sort(sum(parts))
    return bool(np.any(keys[fewest - 1 :] == keys[: max(len(keys) - fewest + 1, 0)]))


def _average_series(
    samples: Array, stated: Array | None, series: list[Index], kept: Index
) -> tuple[Array, Array, float]:
    """Return the (k, m) means and (k, m, m) covariances of the k kept rows, and the inefficiency.

    `samples` has the shape (n, m), and `stated` is its absolute covariance, if any. `kept` lists
    the first row of each series and all single rows. A single row keeps its stated covariance, or
    gets the typical variance of one sample. The inefficiency is the mean over all series and
    columns that vary, or NaN if none does.
    """
    m = samples.shape[1]
    means, cov = samples[kept], np.zeros((len(kept), m, m))
    sample_variances, inefficiencies = np.full((len(series), m), np.nan), []
    places = np.searchsorted(kept, [rows[0] for rows in series])
    for variance, place, rows in zip(sample_variances, places, series, strict=True):
        for columns in _measured_together(samples[rows]):
            values = samples[np.ix_(rows, columns)]
            complete = ~np.isnan(values).any(axis=1)
            values, T = values[complete], np.count_nonzero(complete)
            block = covariance_of_mean(values)
            means[place, columns], variance[columns] = values.mean(axis=0), values.var(axis=0)
            varies = np.diag(block) > 0
            inefficiencies += list(np.diag(block)[varies] * T / variance[columns][varies])
            if stated is not None:
                # The variance of a mean is no less than the stated errors imply.
                floor = variances_of(stated)[np.ix_(rows[complete], columns)].mean(axis=0) / T
                block += np.diag(np.maximum(floor - np.diag(block), 0.0))
            cov[place][np.ix_(columns, columns)] = block
    single = np.setdiff1d(np.arange(len(kept)), places)
    if stated is None:
        cov[single] = np.diag([typical(np.nan_to_num(column)) for column in sample_variances.T])
    elif stated.ndim == 3:
        cov[single] = stated[kept[single]]
    else:
        cov[single[:, None], range(m), range(m)] = stated[kept[single]]
    return means, cov, float(np.mean(inefficiencies)) if inefficiencies else np.nan


def _measured_together(samples: Array) -> list[Index]:
    """Group the columns that are missing in the same rows, leaving out the empty ones."""
    patterns, which = np.unique(np.isnan(samples), axis=1, return_inverse=True)
    filled = np.flatnonzero(~patterns.all(axis=0))
    return [np.flatnonzero(which.ravel() == pattern) for pattern in filled]
