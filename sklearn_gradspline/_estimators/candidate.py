"""One candidate of a sweep: the job that is sent to a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._observations.measurements import Measurements
from .._resources import one_blas_thread
from .._typing import Index
from .instability import instability
from .regressor import GradientSplineRegressor
from .scoring import held_out_chi2


@dataclass(frozen=True)
class Outcome:
    """How a candidate fared."""

    model: GradientSplineRegressor | None = None
    chi2: float = np.nan
    dof: float = np.nan
    instability: float = np.nan
    cv_chi2: float = np.nan  #: Held-out χ² per observation.
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """What all candidates share."""

    estimator: GradientSplineRegressor
    data: Measurements
    splits: Sequence[tuple[Index, Index]]
    stability: str | None

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, not once per task, if it looks large.
        return sum(array.nbytes for array in vars(self.data).values() if array is not None)


def try_candidate(params: dict[str, Any], job: Job) -> Outcome:
    """Fit and judge one candidate. A failure is a result, not an exception."""
    model = clone(job.estimator).set_params(**params)
    # One thread, in a worker or not: then n_jobs cannot change even the last digit.
    with one_blas_thread():
        try:
            fit = model._fit_quietly(job.data)
            if model.dof_ <= 0:
                return Outcome(failure="No degrees of freedom are left. Use fewer nodes.")
            unstable = np.nan if job.stability is None else instability(fit, job.stability)
            return Outcome(model, model.chi2_, model.dof_, unstable, _cross_validate(model, job))
        except ValueError as error:
            return Outcome(failure=str(error))


def _cross_validate(model: GradientSplineRegressor, job: Job) -> float:
    """Return the held-out χ² per observation, on the nodes of the full fit."""
    if not job.splits:
        return np.nan
    totals = np.zeros(2)
    for train, test in job.splits:
        fold, held_out = clone(model).set_params(nodes=model.nodes_), job.data.take(test)
        try:
            fold._fit_quietly(job.data.take(train))
        except ValueError as error:
            raise ValueError(f"On a training fold of cv: {error}") from error
        slopes = fold._slopes(held_out.X)
        if held_out.jacobian is not None:
            slopes = np.einsum("iab,ia->ib", held_out.jacobian, slopes)
        totals += held_out_chi2(held_out, slopes)
    return float(totals[0] / totals[1])
