"""The user's arrays, checked and brought to one shape each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array, Index, Mask
from .._warn import warn
from ..exceptions import ColumnOrderWarning


@dataclass(frozen=True, eq=False)
class Measurements:
    """Input in the user's units. The arrays may be the user's own: never write to them."""

    X: Array  #: (n, D)
    grads: Array  #: (n, D), NaN where not measured
    #: Variances (n, D), blocks (n, D, D), or everything (n, D, n, D).
    cov: Array | None = None
    replicas: Array | None = None  #: (n, D, J)
    values: Array | None = None  #: (n,), NaN where not measured
    value_var: Array | None = None  #: (n,)
    #: (n, D, D), set when X is a transform of the coordinates x that `grads` refer to:
    #: ``jacobian[m, a, b]`` is ∂X_a/∂x_b.
    jacobian: Array | None = None

    def take(self, rows: Index) -> "Measurements":
        """Keep some of the points."""
        kept = {name: array[rows] for name, array in vars(self).items() if array is not None}
        if self.cov is not None and self.cov.ndim == 4:
            kept["cov"] = kept["cov"][:, :, rows]
        return replace(self, **kept)

    def measured_rows(self) -> Mask:
        """Mark the points at which anything was measured."""
        rows = np.zeros(len(self.X), dtype=bool)
        for column in [*self.grads.T, *([] if self.values is None else [self.values])]:
            rows |= ~np.isnan(column)
        return rows


def as_floats(value: Any, name: str) -> Array:
    """Convert any container to float64, with NaN for masked and missing entries."""
    try:
        if np.iscomplexobj(value if hasattr(value, "dtype") else np.asarray(value)):
            raise TypeError("Complex data not supported")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        if hasattr(value, "iloc"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of real numbers: {error}") from error


def reject_rows(bad: Mask, name: str, problem: str, remedy: str) -> None:
    """Raise for the first marked entry of an (n, ...) array."""
    if bad.any():
        row, *rest = np.unravel_index(np.argmax(bad), bad.shape)
        where = f"row {row}" + (f", axis {rest[0]}" if rest else "")
        raise ValueError(f"{name} {problem} at {where}. {remedy}.")


def variances_of(cov: Array) -> Array:
    """Return the (n, D) variances in any form of `Measurements.cov`."""
    return np.einsum({2: "ia->ia", 3: "iaa->ia", 4: "iaia->ia"}[cov.ndim], cov)


def check_measurements(
    X: Array,
    y: ArrayLike | None,
    sample_cov: ArrayLike | None = None,
    replicas: ArrayLike | None = None,
    values: ArrayLike | None = None,
    value_var: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Measurements:
    """Check everything measured at the points X, whose columns may have `names`."""
    samples = None if replicas is None else _check_replicas(replicas, X.shape)
    if y is not None:
        grads = _check_gradients(y, X.shape)
    elif samples is not None:
        grads = samples.mean(axis=2)
    else:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. "
            "Pass the (n, D) gradients as y or grads, or pass replicas."
        )
    cov = None if sample_cov is None else _shape_covariance(sample_cov, X.shape)

    order, cov_order = _column_order(y, names), _column_order(sample_cov, names)
    if order is not None:
        grads = grads[:, order]
        if samples is not None:
            samples = _follow_gradients(samples, order, [1], "replicas")
    if cov is not None and cov_order is not None:
        cov = cov[:, cov_order]
    elif cov is not None and order is not None:
        axes = {2: [1], 3: [1, 2], 4: [1, 3]}[cov.ndim]
        cov = _follow_gradients(cov, order, axes, "sample_cov")

    if cov is not None:
        grads = _drop_unmeasured(grads, variances_of(cov), "sample_cov")
    reject_rows(np.isinf(grads), "y", "is infinite", "Use NaN for what was not measured")
    if samples is not None:
        finite = np.isfinite(samples)
        expected = finite.any(axis=2) if y is None else ~np.isnan(grads)
        remedy = "Give every replica of each measured component"
        reject_rows(expected & ~finite.all(axis=2), "replicas", "is not finite", remedy)
    return Measurements(X, grads, cov, samples, *_check_values(values, value_var, len(X)))


def _check_gradients(y: ArrayLike, shape: tuple[int, ...]) -> Array:
    grads = as_floats(y, "y")
    if shape[1] == 1 and grads.shape == shape[:1]:
        return grads[:, None]
    if grads.shape != shape:
        raise ValueError(
            f"y (the gradients, grads) has shape {grads.shape}, but X has shape {shape}. "
            "Pass one derivative for each entry of X, with NaN where none was measured."
        )
    return grads


def _check_replicas(replicas: ArrayLike, shape: tuple[int, ...]) -> Array:
    samples = as_floats(replicas, "replicas")
    if shape[1] == 1 and samples.ndim == 2:
        samples = samples[:, None, :]
    if samples.shape[:-1] != shape or samples.shape[-1] < 2:
        raise ValueError(
            f"replicas has shape {np.shape(replicas)}. Pass shape ({shape[0]}, {shape[1]}, J): "
            "points, then axes, then J >= 2 replicas."
        )
    return samples


def _shape_covariance(sample_cov: ArrayLike, shape: tuple[int, ...]) -> Array:
    cov = as_floats(sample_cov, "sample_cov")
    n, D = shape
    if cov.shape in ((), (n,)):
        return np.broadcast_to(cov.reshape(-1, 1), shape)
    if cov.shape in ((n, D), (n, D, D)):
        return cov
    if cov.shape == (n * D, n * D):
        return cov.reshape(n, D, n, D)
    raise ValueError(
        f"sample_cov has shape {cov.shape}. Pass variances as a scalar, ({n},) or {(n, D)}, "
        f"or covariances as {(n, D, D)} or {(n * D, n * D)}."
    )


def _column_order(table: Any, names: Sequence[str] | None) -> list[int] | None:
    """Find each of X's names among a table's columns, if the table uses those names."""
    columns = list(getattr(table, "columns", []))
    if names is None or not columns:
        return None
    if set(columns) == set(names) and len(set(columns)) == len(columns):
        return [columns.index(name) for name in names]
    if any(
        column in names and column != name for column, name in zip(columns, names, strict=False)
    ):
        raise ValueError(
            f"The columns {columns} of y or sample_cov use only some of X's names {list(names)}, "
            "in other places. Give them all of X's names, or put them in X's order."
        )
    return None


def _follow_gradients(array: Array, order: list[int], axes: list[int], name: str) -> Array:
    """Reorder an unnamed array that describes the gradients, as they were reordered."""
    if order == sorted(order):
        return array
    moved = array
    for axis in axes:
        moved = moved.take(order, axis=axis)
    if not np.array_equal(moved, array, equal_nan=True):
        warn(
            f"y's columns were matched to X's by name, and {name}, which has no such names, was "
            f"taken to be in y's order. To leave no doubt, put y and {name} in X's order.",
            ColumnOrderWarning,
        )
    return moved


def _drop_unmeasured(measured: Array, variances: Array, name: str) -> Array:
    """Check the variances, and put NaN in place of whatever has an infinite one."""
    if variances.min() >= 0 and variances.max() < np.inf:
        return measured
    present = ~np.isnan(measured)
    remedy = "Pass variances >= 0, with inf to drop an observation"
    reject_rows(present & (variances < 0), name, "has a negative variance", remedy)
    reject_rows(present & np.isnan(variances), name, "is NaN", remedy)
    return np.where(np.isinf(variances), np.nan, measured)


def _check_values(
    values: ArrayLike | None, value_var: ArrayLike | None, n: int
) -> tuple[Array | None, Array | None]:
    if values is None:
        if value_var is not None:
            raise ValueError("value_var was given without values. Pass both, or neither.")
        return None, None
    heights, variances = as_floats(values, "values"), None
    if heights.shape != (n,):
        raise ValueError(
            f"values has shape {heights.shape}. Pass shape ({n},), with NaN where there is none."
        )
    if value_var is not None:
        variances = as_floats(value_var, "value_var")
        if variances.shape not in ((), (n,)):
            raise ValueError(f"value_var has shape {variances.shape}. Pass a scalar or ({n},).")
        variances = np.broadcast_to(variances, (n,))
        heights = _drop_unmeasured(heights, variances, "value_var")
    reject_rows(np.isinf(heights), "values", "is infinite", "Use NaN where there is no value")
    return heights, variances
