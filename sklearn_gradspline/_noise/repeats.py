"""Raw samples, many at each point, in the order in which they were made."""

from dataclasses import dataclass

import numpy as np

from .._inputs.autocorrelation import covariance_of_mean
from .._inputs.measurements import Measurements
from .._typing import Index

_USUAL_SAMPLES, _FEWEST_SAMPLES = 10, 3  # at a point, for each to tell its own error
_NOTABLE = 2.0  # samples that count as one


@dataclass(frozen=True, eq=False)
class Repeats:
    """The mean at each distinct point, with its covariance."""

    means: Measurements
    point: Index  #: Which mean each row went into.
    notes: list[str]


def average_repeats(data: Measurements) -> Repeats | None:
    """Average the samples at each point, if all there is to the data is many plain samples."""
    if set(data.arrays()) != {"X", "grads"}:
        return None
    like_first = data.X[data.X[:, 0] == data.X[0, 0]]
    if np.count_nonzero(np.all(like_first == data.X[0], axis=1)) < _FEWEST_SAMPLES:
        return None
    X, point, counts = np.unique(data.X, axis=0, return_inverse=True, return_counts=True)
    if len(X) < 2 or np.median(counts) < _USUAL_SAMPLES:
        return None
    m = data.grads.shape[1]
    means, cov, ratios = np.full((len(X), m), np.nan), np.zeros((len(X), m, m)), []
    groups = np.split(data.grads[np.argsort(point.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    for i, samples in enumerate(groups):
        measured = np.flatnonzero(~np.isnan(samples).all(axis=0))
        series = samples[:, measured]
        series = series[~np.isnan(series).any(axis=1)]
        if len(series) < _FEWEST_SAMPLES:
            return None
        means[i, measured] = series.mean(axis=0)
        cov[i][np.ix_(measured, measured)] = block = covariance_of_mean(series)
        varies = np.diag(block) > 0
        ratios += list(np.diag(block)[varies] * len(series) / series.var(axis=0)[varies])
    if not ratios:
        return None
    note = (
        f"The rows are repeated samples at {len(X)} points, and about {np.mean(ratios):.2g} in a "
        "row count as one. They were averaged, with errors that allow for that."
    )
    notes = [note] if np.mean(ratios) > _NOTABLE else []
    return Repeats(Measurements(X, means, cov), point.ravel(), notes)
