"""What the displays share."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import SurfaceEstimator
from .._estimators.validation import labels_of


def make_panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return (rows, columns) axes: new ones of `size` inches, those given, or one divided up."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the 'plot' extra, or matplotlib."
        ) from error
    if ax is None:
        inches = (size[0] * columns, size[1] * rows)
        return plt.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)[1]
    given = np.array(ax, dtype=object, ndmin=1)
    if given.size == rows * columns:
        return given.reshape(rows, columns)
    if given.size > 1:
        raise ValueError(f"ax holds {given.size} axes. Pass {rows} × {columns}, or one to divide.")
    outer = given.flat[0]
    outer.set_axis_off()
    cells = outer.get_subplotspec().subgridspec(rows, columns)
    return np.array([outer.figure.add_subplot(cell) for cell in cells]).reshape(rows, columns)


def axis_names(estimator: Any) -> list[str]:
    """Check that the estimator is a fitted one of ours, and return labels for its axes."""
    if not isinstance(estimator, SurfaceEstimator):
        raise ValueError(
            f"estimator is a {type(estimator).__name__}. Pass a fitted sklearn_gradspline "
            "estimator, such as a grid search's best_estimator_."
        )
    check_is_fitted(estimator)
    names = labels_of(estimator)
    if names is None:
        return [f"$x_{{{d}}}$" for d in range(estimator.n_features_in_)]
    return [as_text(name) for name in names]


def as_text(label: str) -> str:
    """Keep matplotlib from reading the user's text as mathematics."""
    return label.replace("$", r"\$")
