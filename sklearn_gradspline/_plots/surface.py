"""The surface with its error."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._estimators.validation import check_points, names_of
from .._inputs.arrays import as_floats, check_count, check_option
from .._inputs.names import axis_numbers, in_axis_order
from .._surface.ensemble import ERRORS
from .._typing import Array
from .panels import as_text, axis_names, make_panels

_MOST_NUMBERED = 10  # minima, lowest first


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
    stationary : Bunch, default=None
        Stationary points to mark, with the columns of ``X`` that are plotted.
    path : ndarray of shape (m, len(grid)), default=None
        A route to draw.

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
        stationary: Bunch | None = None,
        path: Array | None = None,
    ) -> None:
        self.stationary, self.path = stationary, path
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
        stationary: Bunch | None = None,
        path: Bunch | None = None,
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
        stationary : Bunch, default=None
            From `analysis.stationary_points`. Points with low confidence are drawn faintly.
        path : Bunch, default=None
            From `analysis.minimum_path`.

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
        if stationary is not None:
            stationary = Bunch(**{**stationary, "X": stationary.X[:, shown]})
        route = None if path is None else path.X[:, shown]
        labels = [names[d] for d in shown]
        return cls(grid, values, std, labels, titles, points, stationary, route).plot(ax)

    @classmethod
    def from_profile(
        cls, profile: Bunch, names: Sequence[str] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot the surface along a path, or a marginal, with its error.

        Parameters
        ----------
        profile : Bunch
            From `analysis.minimum_path`, or from `analysis.marginal` over one axis or on a lattice
            of two.
        names : sequence of str, default=None
            The labels of a marginal's axes.
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : SurfaceDisplay
        """
        if "distance" in profile:
            label = "share of the way along the path"
            return cls(
                [profile.distance], profile.value[None], profile.std[None], [label], [""]
            ).plot(ax)
        if "keep" not in profile:
            raise ValueError("profile must come from analysis.minimum_path or analysis.marginal.")
        grid = [np.unique(x) for x in profile.X.T]
        shape = (1, *map(len, grid))
        if len(grid) > 2 or np.prod(shape) != len(profile.X):
            raise ValueError(
                "profile must keep one axis, or two on a lattice. Leave its X at None."
            )
        order = np.lexsort(profile.X.T[::-1])
        labels = (
            [f"$x_{{{d}}}$" for d in profile.keep] if names is None else list(map(as_text, names))
        )
        values, std = profile.value[order].reshape(shape), profile.std[order].reshape(shape)
        return cls(grid, values, std, labels, [""]).plot(ax)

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
        for panel in self.axes_.reshape(len(self.grid), -1)[0]:
            self._draw_path(panel)
            self._draw_stationary(panel)
        self.ax_ = self.axes_[0, 0]
        self.figure_ = self.ax_.figure
        return self

    def _on_surface(self, X: Array) -> Array:
        """Return where points go in a panel. On a curve, that is at its height."""
        if len(self.grid) == 2:
            return X
        return np.column_stack([X, np.interp(X[:, 0], self.grid[0], self.values[0])])

    def _draw_path(self, ax: Any) -> None:
        if self.path is None:
            return
        jumps = np.abs(np.diff(self.path, axis=0)) > [np.ptp(line) / 2 for line in self.grid]
        seams = 1 + np.flatnonzero(jumps.any(axis=1))
        route = np.insert(self._on_surface(self.path), seams, np.nan, axis=0)
        ax.plot(
            *route.T, color="C3" if len(self.grid) == 1 else "white", linewidth=1.5, label="path"
        )
        if len(self.grid) == 1:
            ax.legend(frameon=False)

    def _draw_stationary(self, ax: Any) -> None:
        if self.stationary is None:
            return
        places, kinds = self._on_surface(self.stationary.X), np.minimum(self.stationary.index, 2)
        for kind, marker in enumerate("oX^"):
            if (rows := kinds == kind).any():
                alpha = 0.15 + 0.85 * self.stationary.confidence[rows]
                style = {
                    "facecolors": "white",
                    "edgecolors": "black",
                    "zorder": 3,
                    "clip_on": False,
                }
                ax.scatter(*places[rows].T, marker=marker, alpha=alpha, **style)
        for number, place in enumerate(places[kinds == 0][:_MOST_NUMBERED], 1):
            # A backing keeps the number legible on any colour, and beyond the edge of the map.
            backing = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8}
            ax.annotate(str(number), place, (6, 6), textcoords="offset points", bbox=backing)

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
