"""What the three estimators share: one `fit` signature, and every prediction."""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted, validate_data

from .._observations.measurements import Measurements, check_measurements, reject_rows
from .._resources import require_memory
from .._surface.ensemble import ERRORS, Ensemble
from .._surface.functionals import Derivative, Difference, Functional, Integral
from .._surface.surface import Surface
from .._typing import Array, Mask
from .._warn import warn
from ..exceptions import ExtrapolationWarning, ScaledInputWarning
from .saving import from_plain, to_plain
from .scoring import gradient_r2
from .settings import check_box, check_option

Prediction = Array | tuple[Array, Array]


class SurfaceEstimator(RegressorMixin, BaseEstimator, ABC):
    """Base class. A subclass fits a surface, and this class asks it questions."""

    __metadata_request__fit: ClassVar = {
        **dict.fromkeys(["sample_cov", "replicas", "values", "value_var"], True),
        "grads": UNUSED,
    }
    __metadata_request__score: ClassVar = {"sample_cov": True}

    bounds_: Array
    noise_scale_: Array
    _model: Surface | Ensemble

    @abstractmethod
    def _fit(self, data: Measurements) -> None:
        """Fit checked measurements, and set the fitted attributes."""

    @abstractmethod
    def _setting(self, name: str) -> Any:
        """Return a parameter of the regressor that does the fitting."""

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_cov: ArrayLike | None = None,
        *,
        grads: ArrayLike | None = None,
        replicas: ArrayLike | None = None,
        values: ArrayLike | None = None,
        value_var: ArrayLike | None = None,
    ) -> Self:
        """Fit the surface to measured gradients.

        Parameters
        ----------
        X : array-like of shape (n, D)
            The points.
        y : array-like of shape (n, D), or (n,) if D is 1, default=None
            The gradients, with NaN for a component that was not measured. Columns that carry X's
            names are matched by name. If None, the mean of `replicas`.
        sample_cov : float or array-like, default=None
            Variances as a scalar, (n,) or (n, D); covariances at each point, (n, D, D); or the
            whole covariance of ``y.ravel()``, (n·D, n·D). An infinite variance drops an
            observation, and zero makes it exact. If None, it comes from `replicas`, or else one
            noise level is estimated for each component.
        grads : array-like of shape (n, D), default=None
            Another name for `y`. It is not routed.
        replicas : array-like of shape (n, D, J), default=None
            Jackknife or bootstrap replicas of the gradients. The statistical errors then come from
            them, which keeps correlations between points.
        values : array-like of shape (n,), default=None
            Measurements of the surface itself, NaN where there is none. They fix the constant in
            place of the reference.
        value_var : float or array-like of shape (n,), default=None
            Their variances. If None, one noise level is estimated, and a single value is exact.

        Returns
        -------
        self : object
            The fitted estimator. If the fit fails, the estimator is left as it was.
        """
        before = dict(vars(self))
        try:
            if grads is not None and y is not None:
                raise ValueError("y and grads are the same argument. Pass only one of them.")
            points = self._check_points(X, "X", reset=True)
            gradients = y if grads is None else grads
            data = check_measurements(
                points, gradients, sample_cov, replicas, values, value_var, self._names()
            )
            self._check_scaling(points)
            self._fit(data)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False, error: str = "total"
    ) -> Prediction:
        """Evaluate the surface.

        Parameters
        ----------
        X : array-like of shape (n, D)
            The points.
        return_std : bool, default=False
            Also return the standard error, which is zero at the reference point.
        return_cov : bool, default=False
            Return the covariance instead of the standard error.
        error : {"total", "stat", "sys"}, default="total"
            Which error to return. Only a `NodeSearchCV` has a systematic one.

        Returns
        -------
        surface : ndarray of shape (n,)
        std : ndarray of shape (n,)
            If `return_std`.
        cov : ndarray of shape (n, n)
            If `return_cov`.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both True. Ask for one of them.")
        points = self._check_points(X, "X")
        n = len(points)
        if return_cov:
            size = max(member.space.size for member in self._members())
            remedy = "Use return_std=True or fewer points"
            require_memory(4 * n * (n + size), f"return_cov=True on {n} points", remedy)
        functional, lost = self._values_at(points)
        if not return_cov:
            return self._answer([functional], lost, np.array(0), return_std, error)
        cov = self._model.covariance(functional, *self._error_kind(error))
        cov[lost], cov[:, lost] = np.nan, np.nan
        return np.where(lost, np.nan, self._model.value(functional)), cov

    def predict_gradient(
        self, X: ArrayLike, return_std: bool = False, error: str = "total"
    ) -> Prediction:
        """Evaluate the gradient of the surface.

        Parameters
        ----------
        X : array-like of shape (n, D)
            The points.
        return_std : bool, default=False
            Also return the standard error of each component.
        error : {"total", "stat", "sys"}, default="total"
            As in `predict`.

        Returns
        -------
        gradient : ndarray of shape (n, D)
        std : ndarray of shape (n, D)
            If `return_std`.
        """
        points = self._check_points(X, "X")
        D = points.shape[1]
        functionals = self._derivatives(points, [(d,) for d in range(D)])
        return self._answer(
            functionals, self._values_at(points)[1], np.arange(D), return_std, error
        )

    def predict_hessian(
        self, X: ArrayLike, return_std: bool = False, error: str = "total"
    ) -> Prediction:
        """Evaluate the second derivatives of the surface.

        Parameters
        ----------
        X : array-like of shape (n, D)
            The points.
        return_std : bool, default=False
            Also return the standard error of each entry.
        error : {"total", "stat", "sys"}, default="total"
            As in `predict`.

        Returns
        -------
        hessian : ndarray of shape (n, D, D)
        std : ndarray of shape (n, D, D)
            If `return_std`.
        """
        points = self._check_points(X, "X")
        D = points.shape[1]
        pairs: list[tuple[int, ...]] = list(combinations_with_replacement(range(D), 2))
        layout = np.array(
            [[pairs.index((min(a, b), max(a, b))) for b in range(D)] for a in range(D)]
        )
        lost = self._values_at(points)[1]
        return self._answer(self._derivatives(points, pairs), lost, layout, return_std, error)

    def predict_difference(
        self, X_from: ArrayLike, X_to: ArrayLike, return_std: bool = False, error: str = "total"
    ) -> Prediction:
        """Evaluate S(to) - S(from). Neither it nor its error depends on the reference.

        Parameters
        ----------
        X_from, X_to : array-like of shape (n, D)
            The two ends. Either may be a single row, (1, D), that is used for every pair.
        return_std : bool, default=False
            Also return the standard error.
        error : {"total", "stat", "sys"}, default="total"
            As in `predict`.

        Returns
        -------
        difference : ndarray of shape (n,)
        std : ndarray of shape (n,)
            If `return_std`.
        """
        first, second = self._check_points(X_from, "X_from"), self._check_points(X_to, "X_to")
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise ValueError(
                f"X_from has {len(first)} rows and X_to has {len(second)}. Give them the same "
                "number, or give one of them a single row."
            )
        first, second = np.broadcast_arrays(first, second)
        start, lost_start = self._values_at(first, "X_from")
        end, lost_end = self._values_at(second, "X_to")
        lost = lost_start | lost_end
        return self._answer([Difference(start, end)], lost, np.array(0), return_std, error)

    def integrate(
        self, bounds: ArrayLike | None = None, return_std: bool = False, error: str = "total"
    ) -> float | tuple[float, float]:
        """Integrate the surface over a box.

        Parameters
        ----------
        bounds : array-like of shape (D, 2), default=None
            The box. None is the whole domain.
        return_std : bool, default=False
            Also return the standard error.
        error : {"total", "stat", "sys"}, default="total"
            As in `predict`.

        Returns
        -------
        integral : float
        std : float
            If `return_std`.
        """
        check_is_fitted(self)
        functional, extremes = self._integral(check_box(bounds, self.bounds_))
        lost = np.array([self._lost(extremes, "bounds").any()])
        result = self._answer([functional], lost, np.array(0), return_std, error)
        return (result[0].item(), result[1].item()) if return_std else result[0].item()

    def predict_replicas(self, X: ArrayLike) -> Array:
        """Evaluate the surface of each replica, to carry errors into any derived quantity.

        The spread of the replicas holds the noise of the gradients. It leaves out what smoothing
        leaves uncertain, and a sweep's systematic error.

        Parameters
        ----------
        X : array-like of shape (n, D)
            The points.

        Returns
        -------
        replicas : ndarray of shape (n, J)
        """
        functional, lost = self._values_at(self._check_points(X, "X"))
        return np.where(lost[:, None], np.nan, self._model.replica_values(functional))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_cov: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return R² of the gradients.

        Held-out points often lie just outside the bounds, so `extrapolate` does not apply here.

        Parameters
        ----------
        X : array-like of shape (n, D)
            The points.
        y : array-like of shape (n, D)
            The measured gradients.
        sample_cov : float or array-like, default=None
            As in `fit`. The score is then 1 - χ² / χ² of the best constant gradient. If None, it
            is the mean of the components' R².
        sample_weight : array-like of shape (n,), default=None
            Extra weights for the points.

        Returns
        -------
        score : float
        """
        data = check_measurements(self._check_points(X, "X"), y, sample_cov, names=self._names())
        return gradient_r2(data, self._slopes(data.X), sample_weight)

    def _slopes(self, X: Array) -> Array:
        """Return the (n, D) gradient at checked points, inside the bounds or not."""
        functionals = self._derivatives(X, [(d,) for d in range(X.shape[1])])
        return np.column_stack([self._model.value(functional) for functional in functionals])

    def _within_bounds(self, X: Array, error: str) -> Prediction:
        """Return the surface and its error at checked points, with NaN outside the bounds."""
        points = self._coordinates(X)
        lost = np.any(self._members()[0].domain.outside(points), axis=1)
        return self._answer([Derivative.along(points)], lost, np.array(0), True, error)

    def _derivatives(self, X: Array, which: list[tuple[int, ...]]) -> list[Derivative]:
        """Return the derivative along each tuple of the user's axes."""
        return [Derivative.along(X, *axes) for axes in which]

    def _coordinates(self, X: Array) -> Array:
        """Map the user's points to those of the surface."""
        return X

    def _integral(self, box: Array) -> tuple[Functional, Array]:
        """Return the integral over a box, and points that show how far the box reaches."""
        return Integral(box), box.T

    def _values_at(self, X: Array, name: str = "X") -> tuple[Derivative, Mask]:
        points = self._coordinates(X)
        return Derivative.along(points), self._lost(points, name)

    def _members(self) -> list[Surface]:
        return list(self._model.members) if isinstance(self._model, Ensemble) else [self._model]

    def _lost(self, points: Array, name: str) -> Mask:
        """Apply `extrapolate`, and mark the points whose results are to be NaN."""
        mode = self._setting("extrapolate")
        domain = self._members()[0].domain
        outside = domain.outside(points)
        if mode == "nan":
            return np.any(outside, axis=1)
        if mode != "allow" and outside.any():
            row, axis = np.argwhere(outside)[0]
            message = (
                f"{name} reaches outside the fitted bounds: first at row {row}, axis {axis}, where "
                f"{points[row, axis]:.6g} is not within {domain.bounds[axis].tolist()}. The end "
                "pieces continue as polynomials there, and their errors are too small. Fit with "
                "wider bounds, or set extrapolate='allow' or 'nan'."
            )
            if mode == "raise":
                raise ValueError(message)
            warn(message, ExtrapolationWarning)
        return np.zeros(len(points), dtype=bool)

    def _error_kind(self, error: str) -> tuple[str, ...]:
        """Check `error`, and return the arguments that select it."""
        check_option(error, "error", ERRORS)
        if isinstance(self._model, Ensemble):
            return (error,)
        if error == "sys":
            raise ValueError("error='sys' needs several node sets. Use NodeSearchCV for that.")
        return ()

    def _answer(
        self,
        functionals: list[Any],
        lost: Mask,
        layout: np.ndarray,
        return_std: bool,
        error: str,
    ) -> Prediction:
        """Evaluate functionals, and arrange them in each row as `layout` numbers them."""

        def arrange(columns: list[Array]) -> Array:
            table = np.stack(columns, axis=1)
            table[lost] = np.nan
            return table[:, layout] if layout.ndim else table[:, 0]

        kind = self._error_kind(error)
        result = arrange([self._model.value(functional) for functional in functionals])
        if not return_std:
            return result
        return result, np.sqrt(arrange([self._model.variance(f, *kind) for f in functionals]))

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _check_points(self, X: ArrayLike, name: str, reset: bool = False) -> Array:
        if not reset:
            check_is_fitted(self)
        try:
            filled = (
                np.ma.filled(X.astype(float), np.nan) if isinstance(X, np.ma.MaskedArray) else X
            )
            points = validate_data(
                self, filled, reset=reset, dtype=np.float64, ensure_all_finite=False
            )
        except ValueError as error:
            raise ValueError(f"{name} must be an (n, D) array of coordinates. {error}") from error
        reject_rows(~np.isfinite(points), name, "is NaN or infinite", "Drop or correct that point")
        return points

    def _check_scaling(self, X: Array) -> None:
        def standard(x: Array) -> bool:
            return abs(x.mean()) < 1e-6 and min(abs(x.std() - 1), abs(x.std(ddof=1) - 1)) < 1e-6

        if len(X) > 2 and all(standard(x) for x in X.T):
            warn(
                "Every column of X has mean 0 and standard deviation 1. A scaler in a Pipeline "
                "rescales X but not the gradients, which gives a wrong surface with a good score. "
                "Drop the scaler, since units do not matter here, or use "
                "TransformedCoordinatesRegressor.",
                ScaledInputWarning,
            )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from_plain(self, state)
