"""The surface with its error."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.validation import check_points, names_of
from .._inputs.arrays import as_floats, check_count, check_option
from .._inputs.names import axis_numbers, in_axis_order
from .._surface.ensemble import ERRORS
from .._typing import Array
from .panels import axis_names, make_panels


class SurfaceDisplay:
    """The surface and its standard error: a band in 1-D, maps in 2-D, and slices above.

    Make one with `from_estimator`.

    Parameters
    ----------
    grid : list of one or two ndarrays
        The coordinates along the plotted axes.
    values, std : ndarrays of shape (slices, len(grid[0])) or (slices, len(grid[0]), len(grid[1]))
        The surface and its error.
    names : list of str
        The labels of the plotted axes.
    titles : list of str
        Where each slice lies.
    points : ndarray of shape (n, len(grid)), default=None
        Measured points to mark.

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes
        All panels.
    ax_ : matplotlib Axes
        The first of them.
    """

    def __init__(
        self,
        grid: list[Array],
        values: Array,
        std: Array,
        names: list[str],
        titles: list[str],
        points: Array | None = None,
    ) -> None:
        self.grid, self.values, self.std = grid, values, std
        self.names, self.titles, self.points = names, titles, points

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike | None = None,
        *,
        features: Sequence[int | str] | None = None,
        at: ArrayLike | None = None,
        grid_resolution: int = 100,
        error: str = "total",
        ax: Any = None,
    ) -> Self:
        """Plot a fitted surface over its bounds.

        Parameters
        ----------
        estimator : fitted estimator
            Any of this package's.
        X : array-like of shape (n, D), default=None
            Measured points to mark.
        features : one or two ints or names, default=None
            The axes to plot. None is the first two.
        at : array-like of shape (D,) or (slices, D), default=None
            Points for the slices to pass through. None is three along the first axis not plotted,
            at the middle of any others.
        grid_resolution : int, default=100
            The number of points along a plotted axis.
        error : {"total", "stat", "sys"}, default="total"
            As in `predict`.
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : SurfaceDisplay
        """
        names = axis_names(estimator)
        view = estimator.surface_.with_extrapolation("nan")
        D, bounds = len(names), estimator.bounds_
        check_count(grid_resolution, "grid_resolution", 2)
        at = at if hasattr(at, "columns") else in_axis_order(at, names_of(estimator), "at")
        wanted = range(min(D, 2)) if features is None else features
        shown = axis_numbers(wanted, names_of(estimator), D, "features")
        if len(shown) > 2:
            raise ValueError(f"features is {features}. Give one or two axes, or their names.")
        hidden = [d for d in range(D) if d not in shown]
        if at is None:
            anchors = np.tile(bounds.mean(axis=1), (3 if hidden else 1, 1))
            if hidden:
                anchors[:, hidden[0]] = bounds[hidden[0]] @ np.array([[5, 3, 1], [1, 3, 5]]) / 6
        elif (anchors := np.atleast_2d(as_floats(at, "at"))).shape[1:] != (D,):
            raise ValueError(
                f"at has shape {np.shape(at)}. Give one or more points of {D} coordinates."
            )

        grid = [np.linspace(bounds[d, 0], bounds[d, 1], grid_resolution) for d in shown]
        mesh = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1)
        cloud = np.array([np.broadcast_to(anchor, (*mesh.shape[:-1], D)) for anchor in anchors])
        cloud[..., shown] = mesh
        results = view.values(cloud.reshape(-1, D), check_option(error, "error", ERRORS))
        values, std = (result.reshape(cloud.shape[:-1]) for result in results)
        titles = [", ".join(f"{names[d]} = {anchor[d]:.3g}" for d in hidden) for anchor in anchors]
        points = None if X is None else view.frame.outer.wrap(check_points(estimator, X))[:, shown]
        return cls(grid, values, std, [names[d] for d in shown], titles, points).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : SurfaceDisplay
        """
        if len(self.grid) == 1:
            self.axes_ = make_panels(ax, 1, 1, (5.0, 3.5))
            self._draw_bands(self.axes_[0, 0])
        else:
            slices = len(self.values)
            self.axes_ = make_panels(ax, *((1, 2) if slices == 1 else (2, slices)), (4.2, 3.3))
            for row, fields, label, colours in zip(
                self.axes_.reshape(2, -1),
                (self.values, self.std),
                ("surface", "standard error"),
                ("viridis", "YlOrRd"),
                strict=True,
            ):
                self._draw_maps(row, fields, label, colours)
        self.ax_ = self.axes_[0, 0]
        self.figure_ = self.ax_.figure
        return self

    def _draw_bands(self, ax: Any) -> None:
        for values, std, title in zip(self.values, self.std, self.titles, strict=True):
            (line,) = ax.plot(
                self.grid[0], values, linewidth=1, label=title or "fit ± standard error"
            )
            ax.fill_between(
                self.grid[0], values - std, values + std, color=line.get_color(), alpha=0.3, lw=0
            )
        if self.points is not None:
            floor = np.full(len(self.points), 0.02)
            ax.plot(self.points[:, 0], floor, "|", color="0.3", transform=ax.get_xaxis_transform())
        ax.set(xlabel=self.names[0], ylabel="surface")
        ax.legend(frameon=False)

    def _draw_maps(self, axes: np.ndarray, fields: Array, label: str, colours: str) -> None:
        from matplotlib.ticker import MaxNLocator

        levels = MaxNLocator(16).tick_values(float(np.nanmin(fields)), float(np.nanmax(fields)))
        for ax, field, title in zip(axes, fields, self.titles, strict=True):
            filled = ax.contourf(*self.grid, field.T, levels=levels, cmap=colours)
            ax.set(xlabel=self.names[0], ylabel=self.names[1], title=title)
            if self.points is not None and label != "surface":
                ax.plot(
                    *self.points.T,
                    ".",
                    color="0.25",
                    markersize=1.5,
                    scalex=False,
                    scaley=False,
                    rasterized=True,
                )
        axes[0].figure.colorbar(filled, ax=list(axes), label=label)
