"""The candidates of a sweep."""

from typing import Any, Self

import numpy as np

from .._estimators.search import NodeSearchCV
from .panels import as_text, axis_names, make_panels


class NodeSearchDisplay:
    """χ²/dof, instability and weight of each node set, with the rejected ones marked.

    Make one with `from_estimator`.

    Parameters
    ----------
    cv_results : dict
        As `NodeSearchCV.cv_results_`.
    max_instability : float or None
        The limit to draw.

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes, of shape (3, 1)
        All panels.
    ax_ : matplotlib Axes
        The first of them.
    """

    def __init__(self, cv_results: dict[str, Any], max_instability: float | None) -> None:
        self.cv_results, self.max_instability = cv_results, max_instability

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the results of a sweep.

        Parameters
        ----------
        estimator : fitted NodeSearchCV
            Or a `TransformedCoordinatesRegressor` around one.
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : NodeSearchDisplay
        """
        axis_names(estimator)
        search = getattr(estimator, "regressor_", estimator)
        if not isinstance(search, NodeSearchCV):
            raise ValueError("estimator has no sweep to show. Pass a fitted NodeSearchCV.")
        return cls(search.cv_results_, search.max_instability if search.stability else None).plot(
            ax
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : NodeSearchDisplay
        """
        results, kept = self.cv_results, self.cv_results["stable"]
        failed = np.array([reason is not None for reason in results["failure"]])
        x = np.arange(len(kept))
        self.axes_ = make_panels(ax, 3, 1, (float(np.clip(0.19 * len(x), 5, 14)), 2.0))
        quality, instability, weight = self.axes_[:, 0]
        for panel, values in (
            (quality, results["chi2"] / results["dof"]),
            (instability, results["instability"]),
        ):
            panel.plot(x[kept], values[kept], "o", ms=4, label="kept")
            panel.plot(x[~kept], values[~kept], "x", color="C3", label="rejected")
            positive = values[np.isfinite(values) & (values > 0)]
            if len(positive) and (panel is instability or positive.max() > 10 * positive.min()):
                panel.set_yscale("log")
        if self.max_instability is not None and np.isfinite(self.max_instability):
            instability.axhline(self.max_instability, color="C3", linestyle="--", linewidth=0.8)
        weight.bar(x, results["weight"])
        for panel, label in zip(self.axes_[:, 0], ("χ²/dof", "instability", "weight"), strict=True):
            for i, position in enumerate(x[failed]):
                panel.axvspan(
                    position - 0.5,
                    position + 0.5,
                    color="0.9",
                    lw=0,
                    zorder=0,
                    label=None if i else "failed",
                )
            panel.set(xlim=(-0.6, len(x) - 0.4), xticks=[], ylabel=label)
        step = len(x) // 75 + 1
        weight.set_xticks(
            x[::step], [_label(p) for p in results["params"][::step]], rotation=90, fontsize="small"
        )
        weight.set_xlabel("node set")
        quality.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        self.ax_, self.figure_ = quality, quality.figure
        return self


def _label(params: dict[str, Any]) -> str:
    words = []
    for name, value in params.items():
        if name == "nodes" and value is not None:
            value = ["·" if nodes is None else np.size(nodes) for nodes in value]
        words.append("×".join(map(str, np.ravel(np.array(value, dtype=object)))))
    return as_text(" ".join(words))
