"""A fit in other coordinates, with the chain rule applied both ways."""

from dataclasses import replace
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from sklearn.base import clone

from .._observations.measurements import Measurements, as_floats, reject_rows
from .._spline.axis import gauss_points
from .._surface.functionals import Derivative, Functional, Integral, Quadrature
from .._typing import Array
from .base import SurfaceEstimator
from .jacobian import differentiate
from .regressor import GradientSplineRegressor
from .search import NodeSearchCV
from .settings import data_range

_QUADRATURE_POINTS = 2e5


class TransformedCoordinatesRegressor(SurfaceEstimator):
    """Fit in transformed coordinates, and answer in the original ones.

    A scaler in a plain `Pipeline` changes X but not the gradients, and the surface comes out
    wrong. This class carries gradients, covariances and replicas into the new coordinates, and
    derivatives back out. `integrate` is exact if each axis is only scaled and shifted, and uses
    Gauss quadrature otherwise.

    Parameters
    ----------
    regressor : GradientSplineRegressor or NodeSearchCV
        The estimator. Its parameters, such as `bounds`, `nodes`, `monotonic_cst` and
        `reference_point`, refer to the transformed coordinates.
    transformer : scikit-learn transformer
        A smooth, invertible map from D columns to D, or a pipeline of such maps. It needs no
        `inverse_transform`.

    Attributes
    ----------
    regressor_ : GradientSplineRegressor or NodeSearchCV
        The fitted clone, which works in the transformed coordinates.
    transformer_ : scikit-learn transformer
        The fitted clone.
    bounds_ : ndarray of shape (D, 2)
        The range of the data, in the original coordinates.
    reference_point_ : ndarray of shape (D,)
        The reference point, in the original coordinates.
    noise_scale_ : ndarray of shape (D,)
        As in `GradientSplineRegressor`, for the components in the original coordinates.
    n_features_in_ : int
        D.
    feature_names_in_ : ndarray of shape (D,)
        The names of X's columns, if it had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.preprocessing import FunctionTransformer
    >>> from sklearn_gradspline import GradientSplineRegressor, TransformedCoordinatesRegressor
    >>> mass = np.geomspace(1e-3, 10, 30)[:, None]
    >>> model = TransformedCoordinatesRegressor(
    ...     GradientSplineRegressor(), FunctionTransformer(np.log)
    ... ).fit(mass, 1 / mass, (0.01 / mass) ** 2)
    >>> model.predict_difference([[0.01]], [[1.0]]).round(3)  # log 100
    array([4.605])
    """

    def __init__(self, regressor: GradientSplineRegressor | NodeSearchCV, transformer: Any) -> None:
        self.regressor = regressor
        self.transformer = transformer

    def _fit(self, data: Measurements) -> None:
        if not isinstance(self.regressor, GradientSplineRegressor | NodeSearchCV):
            raise ValueError(
                f"regressor is a {type(self.regressor).__name__}. Pass a GradientSplineRegressor "
                "or a NodeSearchCV, and chain transformers in a Pipeline."
            )
        self.bounds_ = data_range(data.X)
        for axis in np.flatnonzero(self.bounds_[:, 0] == self.bounds_[:, 1]):
            raise ValueError(
                f"X has a constant column on axis {axis} (n_samples={len(data.X)}). Drop it."
            )
        self.transformer_ = clone(self.transformer).fit(self._as_given(data.X))
        Z, jacobian = self._coordinates(data.X), self._jacobian(data.X)
        _require_invertible(jacobian)
        self.regressor_ = clone(self.regressor)
        self.regressor_._fit(replace(data, X=Z, jacobian=jacobian))
        self._model, self.noise_scale_ = self.regressor_._model, self.regressor_.noise_scale_
        self.reference_point_ = self._preimage(self.regressor_.reference_point_, data.X, Z)

    def _as_given(self, X: Array) -> Any:
        """Copy the points for a transformer, which may work in place or pick columns by name."""
        if self._names() is None:
            return X.copy()
        try:
            import pandas as pd
        except ImportError:  # the names came from another kind of table
            return X.copy()
        return pd.DataFrame(X, columns=self._names(), copy=True)

    def _transform(self, X: Array) -> Array:
        with np.errstate(all="ignore"):
            Z = as_floats(self.transformer_.transform(self._as_given(X)), "transformer's output")
        if Z.shape != X.shape:
            raise ValueError(
                f"transformer turns shape {X.shape} into {Z.shape}. It must be invertible: keep "
                "every component, and add none."
            )
        return Z

    def _coordinates(self, X: Array) -> Array:
        Z = self._transform(X)
        reject_rows(~np.isfinite(Z), "transformer", "is not finite", "Keep X within its domain")
        return Z

    def _jacobian(self, X: Array) -> Array:
        """Return ∂z_a/∂x_b, (n, a, b)."""
        return differentiate(self._transform, X, self.bounds_)

    def _preimage(self, z: Array, X: Array, Z: Array) -> Array:
        """Solve transform(x) = z by Newton's method, from the nearest data point."""
        x = X[[np.argmin(np.sum(((Z - z) / np.ptp(Z, axis=0)) ** 2, axis=1))]]
        for _ in range(8):
            x = x + np.linalg.solve(self._jacobian(x)[0], z - self._transform(x)[0])
        return x[0]

    def _derivatives(self, X: Array, which: list[tuple[int, ...]]) -> list[Derivative]:
        """∂_b S = J_ab ∂_a S, and ∂_b ∂_c S = J_ab J_ec ∂_a ∂_e S + (∂_c J_ab) ∂_a S."""
        Z, J, axes = self._coordinates(X), self._jacobian(X), range(X.shape[1])
        if len(which[0]) == 1:
            return [_combine(Z, {(a,): J[:, a, b] for a in axes}) for (b,) in which]
        bend = differentiate(self._jacobian, X, self.bounds_)
        return [
            _combine(
                Z,
                {(a,): bend[:, a, b, c] for a in axes}
                | {
                    (a, e): (J[:, a, b] * J[:, e, c] + J[:, e, b] * J[:, a, c]) / (1 + (a == e))
                    for a, e in combinations_with_replacement(axes, 2)
                },
            )
            for b, c in which
        ]

    def _integral(self, box: Array) -> tuple[Functional, Array]:
        D = len(box)
        panels = int(np.clip(_QUADRATURE_POINTS ** (1 / D) / 4, 1, 4096))
        # Panels crowd towards the ends, where a logarithm bends most.
        edges = (1 - np.cos(np.linspace(0, np.pi, panels + 1))) / 2
        t, weights = gauss_points(edges, 4)
        unit = np.stack(np.meshgrid(*[t] * D, indexing="ij"), axis=-1).reshape(-1, D)
        Z = self._coordinates(box[:, 0] + unit * np.ptp(box, axis=1))
        corners = self._coordinates(box.T)
        extent = corners[1] - corners[0]
        if np.all(np.abs(Z - corners[0] - unit * extent) < 1e-11 * np.abs(extent)):
            factor = np.prod(np.ptp(box, axis=1) / np.abs(extent))
            return Integral(np.sort(corners.T), float(factor)), corners
        weights = reduce(np.multiply.outer, [weights] * D).ravel() * np.prod(np.ptp(box, axis=1))
        return Quadrature(Derivative.along(Z), weights), data_range(Z).T

    def _check_scaling(self, X: Array) -> None:
        """Do not warn: whoever uses this class has taken care of the chain rule."""

    def _setting(self, name: str) -> Any:
        return self.regressor_._setting(name)


def _combine(Z: Array, terms: dict[tuple[int, ...], Array]) -> Derivative:
    """Return the sum of weights × derivatives along the given axes, without the zero terms."""
    kept = {axes: weights for axes, weights in terms.items() if weights.any()} or terms
    orders = [Derivative.along(Z, *axes).orders[0] for axes in kept]
    return Derivative(Z, orders, np.array(list(kept.values())))


def _require_invertible(jacobian: Array) -> None:
    remedy = "Use a smooth, invertible transformer"
    reject_rows(~np.isfinite(jacobian).all(axis=(1, 2)), "transformer", "has no derivative", remedy)
    for axis in (1, 2):  # take out the units of both sets of coordinates
        jacobian = jacobian / np.maximum(np.abs(jacobian).max(axis=axis, keepdims=True), 1e-300)
    volume = np.linalg.det(jacobian)
    folded = volume * np.sign(np.sign(volume).sum() + 0.5) < 1e-9
    reject_rows(folded, "transformer", "is not invertible", remedy)
