"""One candidate of a sweep: the job that is sent to a worker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._coordinates.frame import Frame
from .._coordinates.view import SurfaceView
from .._inputs.measurements import Measurements
from .._model.fit import fit_reduced
from .._model.result import Result
from .._observations.scoring import held_out_chi2
from .._runtime.threads import one_blas_thread
from .._settings.settings import Settings, resolve
from .._typing import Index
from .instability import instability

Params = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """How a candidate fared."""

    fitted: Result | None = None
    chi2: float = np.nan
    dof: float = np.nan
    instability: float = np.nan
    cv_chi2: float = np.nan  #: Held-out χ² per observation.
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """What all candidates share."""

    settings: Settings
    data: Measurements
    splits: Sequence[tuple[Index, Index]]
    stability: str | None

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, not once per task, if it looks large.
        return sum(array.nbytes for array in self.data.arrays().values())

    def fit(self, params: Params, data: Measurements, diagnosed: bool = False) -> Result:
        """Fit one candidate. The noise was settled for all of them beforehand."""
        settings = replace(self.settings, **{**params, "noise": "stated"})
        return fit_reduced(data, resolve(settings, data, swept=True), diagnosed)


def try_candidate(params: Params, job: Job) -> Outcome:
    """Fit and judge one candidate. A failure is a result, not an exception."""
    # One thread, in a worker or not: then n_jobs cannot change even the last digit.
    with one_blas_thread():
        try:
            fitted = job.fit(params, job.data)
            if fitted.dof <= 0:
                return Outcome(failure="No degrees of freedom are left. Use fewer nodes.")
            assert fitted.pilot is not None
            unstable = instability(fitted.pilot.fit, job.stability) if job.stability else np.nan
            held_out = _cross_validate({**params, "nodes": fitted.nodes}, job)
        except ValueError as error:
            return Outcome(failure=str(error))
    fitted.surface.space.release_tables()
    light = replace(fitted, pilot=None)
    return Outcome(light, fitted.chi2, fitted.dof, unstable, held_out)


def _cross_validate(params: Params, job: Job) -> float:
    """Return the held-out χ² per observation."""
    if not job.splits:
        return np.nan
    totals = np.zeros(2)
    for train, test in job.splits:
        try:
            surface = job.fit(params, job.data.take(train)).surface
        except ValueError as error:
            raise ValueError(f"On a training fold of cv: {error}") from error
        held_out = job.data.take(test)
        view = SurfaceView(surface, Frame(surface.domain))
        totals += held_out_chi2(held_out, view.expected(held_out))
    return float(totals[0] / totals[1])
