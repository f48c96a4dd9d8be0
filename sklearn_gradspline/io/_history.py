"""What the separate stretches of a run say of its errors and its convergence."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import ConvergenceWarning

_FEWEST_STRETCHES, _FEWEST_DOF = 4, 20  # to tell the size of the errors
_FEWEST_REPLICAS = 8  # stretches, to tell how bins are correlated too
_MOST_REPLICATED = 10_000  # bins: replicas need the banded solver, which is slow on more
_DRIFT, _DRIFT_P_VALUE = 2.0, 1e-3  # the variance between halves over that within, and its odds


@dataclass(frozen=True, eq=False)
class Scatter:
    """How the stretches differ."""

    variances: Array  #: (D,): of a bin's mean, times its count.
    replicas: Array | None  #: (n, D, J), of the jackknife.
    drift: float  #: Near 1 if the two halves of the run agree.


def scatter_of(counts: Array, sums: Array, late: np.ndarray) -> Scatter | None:
    """Compare J stretches: their (J, n) counts and (J, n, D) sums. `late` marks the second half."""
    J, dof = len(counts), _within(counts, sums)[1]
    if J < _FEWEST_STRETCHES or dof < _FEWEST_DOF:
        return None
    variances = _within(counts, sums)[0] / dof
    if not variances.all():
        return None
    replicas, total = None, np.maximum(counts.sum(axis=0), 1e-300)[:, None]
    if J >= _FEWEST_REPLICAS and counts.shape[1] <= _MOST_REPLICATED:
        mean = sums.sum(axis=0) / total
        pulls = (sums - counts[..., None] * mean) / total
        # A bin that few stretches visit shows less scatter than it has.
        shares = np.sum((counts / total[:, 0]) ** 2, axis=0)[:, None]
        pulls /= np.sqrt(np.maximum(1 - shares, 1 / J) * (J - 1) / J)
        replicas = np.moveaxis(mean - pulls, 0, -1)
    return Scatter(variances, replicas, _drift(counts, sums, late))


def _within(counts: Array, sums: Array) -> tuple[Array, int]:
    """Return the (D,) weighted squares of the stretches about each bin's mean, and their dof."""
    mean = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)[:, None]
    visited = counts > 0
    squares = (sums - counts[..., None] * mean)[visited] ** 2 / counts[visited][:, None]
    return squares.sum(axis=0), int(visited.sum() - visited.any(axis=0).sum())


def _drift(counts: Array, sums: Array, late: np.ndarray) -> float:
    (early_squares, early_dof), (late_squares, late_dof) = (
        _within(counts[h], sums[h]) for h in (~late, late)
    )
    halves = [np.array([x[~late].sum(axis=0), x[late].sum(axis=0)]) for x in (counts, sums)]
    between, dof = _within(*halves)
    inside, inside_dof = early_squares + late_squares, early_dof + late_dof
    if not (dof and inside_dof and inside.all()):
        return np.nan
    drift = float(np.mean(between / dof / (inside / inside_dof)))
    # Neighbouring bins drift together, so they count for far fewer than their number.
    if (
        drift > _DRIFT
        and stats.f.sf(drift, max(dof / 5, 1), max(inside_dof / 5, 1)) < _DRIFT_P_VALUE
    ):
        message = (
            f"The run has not converged: its two halves differ {drift**0.5:.2g} times as much as "
            "the scatter within each allows. The errors hold that scatter, but no bias. Run longer."
        )
        warn(ConvergenceWarning(message))
    return drift
