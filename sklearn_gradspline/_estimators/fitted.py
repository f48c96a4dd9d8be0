"""The attributes in which all three estimators say what their fit found."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.measurements import Measurements
from .._model.result import NoiseFound
from .._runtime.findings import Finding, as_warnings
from .._runtime.warn import warn_all

#: The columns of `candidates_`, and the type of each.
COLUMNS = {"description": str, "solver": str, "criterion": float, "edf": float, "weight": float}
#: The attributes that a wrapper takes over from the estimator inside it.
SHARED = ("chi2_", "dof_", "findings_", "candidates_", "warnings_", "errors_given_")


def candidates_table(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Turn rows into a dict of columns: lists of text, and arrays of numbers."""
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in COLUMNS}
    return {k: v if COLUMNS[k] is str else np.array(v, dtype=float) for k, v in columns.items()}


def store_noise(estimator: Any, noise: NoiseFound) -> None:
    """Set the attributes that describe the noise."""
    estimator.noise_scale_ = noise.scale
    estimator.outliers_ = noise.outliers
    estimator.noise_correlation_ = noise.correlation


def store_findings(estimator: Any, findings: Sequence[Finding], errors_given: bool) -> None:
    """Set `findings_`, and the record of the warnings that they make."""
    estimator.findings_ = list(findings)
    estimator.warnings_ = [(type(each).__name__, str(each)) for each in as_warnings(findings)]
    estimator.errors_given_ = errors_given


def report_findings(estimator: Any, findings: Sequence[Finding], data: Measurements) -> None:
    """Store what the check of the input and the fit have found, and issue the warnings."""
    errors_given = data.cov is not None or data.replicas is not None
    store_findings(estimator, [*data.findings, *findings], errors_given)
    warn_all(as_warnings(estimator.findings_))
