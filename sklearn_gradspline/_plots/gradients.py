"""Measured against fitted gradients."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._estimators.validation import check_data, check_points, innermost
from .._inputs.arrays import variances_of
from .._typing import Array
from .panels import axis_names, make_panels


class GradientFitDisplay:
    """For each component, measured against fitted gradients, and a histogram of the pulls.

    Make one with `from_estimator`. If the fit and the errors are right, the pulls follow the unit
    normal curve, or are a little narrower on the points that were fitted.

    Parameters
    ----------
    measured, fitted, std : ndarrays of shape (n, D)
        The gradients, with NaN where not measured, and the errors of the measured ones.
    names : list of D str
        The labels of the axes.

    Attributes
    ----------
    pulls : ndarray of shape (n, D)
        (measured - fitted) / std. NaN where not measured, or exact.
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes, of shape (2, D)
        All panels.
    ax_ : matplotlib Axes
        The first of them.
    """

    def __init__(self, measured: Array, fitted: Array, std: Array, names: list[str]) -> None:
        self.measured, self.fitted, self.std, self.names = measured, fitted, std, names
        self.pulls = (measured - fitted) / np.where(std > 0, std, np.nan)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        sample_cov: ArrayLike | None = None,
        *,
        ax: Any = None,
    ) -> Self:
        """Compare a fitted estimator with measured gradients.

        Parameters
        ----------
        estimator : fitted estimator
            Any of this package's.
        X, y : array-likes of shape (n, D)
            The points and their gradients.
        sample_cov : float or array-like, default=None
            As in `fit`, and rescaled if the fit had ``absolute_sigma=False``. If None, the pulls
            are in units of each component's RMS residual.
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : GradientFitDisplay
        """
        names = axis_names(estimator)
        points = check_points(estimator, X)
        data = check_data(estimator, points, y, sample_cov)
        fitted = estimator.surface_.expected(data)
        if data.cov is None:
            std = np.tile(np.sqrt(np.nanmean((data.grads - fitted) ** 2, axis=0)), (len(points), 1))
        else:
            variances = np.where(np.isnan(data.grads), np.nan, variances_of(data.cov))
            std = np.sqrt(variances) * (
                1
                if getattr(innermost(estimator), "absolute_sigma", True)
                else estimator.noise_scale_
            )
        return cls(data.grads, fitted, std, names).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, or an array of them, default=None
            One for each panel, or a single one to divide.

        Returns
        -------
        display : GradientFitDisplay
        """
        self.axes_ = make_panels(ax, 2, len(self.names), (3.8, 2.8))
        for d, (upper, lower) in enumerate(self.axes_.T):
            fitted, crowded = self.fitted[:, d], len(self.fitted) > 2000
            bars = None if crowded else self.std[:, d]
            upper.errorbar(
                fitted, self.measured[:, d], bars, fmt=".", ms=3, lw=0.5, rasterized=crowded
            )
            upper.axline((fitted.mean(),) * 2, slope=1, color="0.2", linewidth=0.8, zorder=3)
            upper.set(xlabel="fitted", ylabel="measured", title=f"∂S/∂{self.names[d]}")
            self._draw_pulls(lower, self.pulls[np.isfinite(self.pulls[:, d]), d])
        self.ax_ = self.axes_[0, 0]
        self.figure_ = self.ax_.figure
        return self

    @staticmethod
    def _draw_pulls(ax: Any, pulls: Array) -> None:
        ax.set(xlabel="pull", ylabel="density")
        if not len(pulls):
            return
        reach = max(4.0, np.abs(pulls).max())
        bins = int(np.clip(1.5 * np.sqrt(len(pulls)), 9, 61))
        ax.hist(
            pulls,
            bins,
            range=(-reach, reach),
            density=True,
            alpha=0.6,
            label=f"RMS {np.sqrt(np.mean(pulls**2)):.2f}",
        )
        x = np.linspace(-4, 4, 200)
        ax.plot(x, stats.norm.pdf(x), color="0.2", linewidth=0.8, label="unit normal")
        ax.legend(frameon=False, fontsize="small")
