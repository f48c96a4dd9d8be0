"""`TransformedCoordinatesRegressor`, which fits in other coordinates than those of the data.

A `Chart` holds the map to the new coordinates, and converts the measurements by the chain rule. A
`TransformedFrame` converts the predictions back.
"""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._coordinates.chart import Chart, as_given
from .._coordinates.transformed_frame import TransformedFrame, outer_bounds
from .._coordinates.view import SurfaceView
from .._inputs.measurements import Measurements
from .._inputs.names import Names
from .base import SurfaceEstimator
from .fitted import COPIED_ATTRIBUTES
from .regressor import GradientSplineRegressor, fit_regressor
from .search import NodeSearchCV, fit_search
from .validation import fitting, innermost_regressor, names_of


class TransformedCoordinatesRegressor(SurfaceEstimator):
    """Fit in transformed coordinates, and predict in the original ones.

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
        The domain that the regressor's `bounds` or `nodes` set, in the original coordinates, if it
        is a box there. Otherwise the range of the data.
    reference_point_ : ndarray of shape (D,)
        The reference point, in the original coordinates.
    noise_scale_ : ndarray of shape (D,)
        As in `GradientSplineRegressor`, for the components in the original coordinates.
    outliers_ : ndarray of shape (n,)
        As in `GradientSplineRegressor`. Kinks and correlation lengths are in `regressor_`.
    chi2_, dof_, findings_, candidates_, warnings_
        Those of `regressor_`.
    feature_importances_ : ndarray of shape (D,)
        As in `GradientSplineRegressor`, for the original coordinates.
    n_features_in_ : int
        The number of axes, D.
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

    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(self, regressor: GradientSplineRegressor | NodeSearchCV, transformer: Any) -> None:
        self.regressor = regressor
        self.transformer = transformer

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
        directions: ArrayLike | None = None,
        footprint: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the transformer, and then the regressor in the new coordinates.

        Parameters
        ----------
        X, y, sample_cov, grads, replicas, values, value_var, directions, footprint
            As in `GradientSplineRegressor.fit`.
        groups : array-like of shape (n,), default=None
            Group labels for the `cv` splitter of a `NodeSearchCV`, such as `GroupKFold`.

        Returns
        -------
        self : object
            The fitted estimator. If the fit fails, the estimator is left as it was.
        """
        measured = {"replicas": replicas, "values": values, "value_var": value_var}
        measured |= {"directions": directions, "footprint": footprint}
        with fitting(self, X, y, sample_cov, grads, **measured) as data:
            self._fit(data, groups)
        return self

    def _fit(self, data: Measurements, groups: ArrayLike | None) -> None:
        """Fit clones of the transformer and the regressor, and set the fitted attributes."""
        if not isinstance(self.regressor, GradientSplineRegressor | NodeSearchCV):
            raise ValueError(
                f"regressor is a {type(self.regressor).__name__}. Pass a GradientSplineRegressor "
                "or a NodeSearchCV, and chain transformers in a Pipeline."
            )
        extent, names = data.extent(), names_of(self)
        for axis in np.flatnonzero(extent[:, 0] == extent[:, 1]):
            raise ValueError(
                f"X has a constant column on axis {axis} (n_samples={len(data.X)}). Drop it."
            )
        self.transformer_ = clone(self.transformer).fit(as_given(data.X, names), None)
        chart = Chart(self.transformer_, extent, names)
        inner: Any = clone(self.regressor)
        if isinstance(inner, NodeSearchCV):
            fit_search(inner, chart.carry(data), _names_out(self.transformer_, names), groups)
        else:
            fit_regressor(inner, chart.carry(data), _names_out(self.transformer_, names))

        self.regressor_, model = inner, inner.surface_.model
        domain_given = any(
            getattr(innermost_regressor(self), name, None) is not None
            for name in ("bounds", "nodes")
        )
        self.bounds_ = outer_bounds(chart, model.domain) if domain_given else extent
        chart = Chart(self.transformer_, self.bounds_.copy(), names)
        self.surface_ = SurfaceView(model, TransformedFrame(model.domain, chart))
        self.reference_point_ = chart.preimage(inner.reference_point_[None], data.X)[0]
        # The chart carries the directions of the slopes, so the components are still the user's.
        self.noise_scale_, self.outliers_ = inner.noise_scale_, inner.outliers_
        for name in COPIED_ATTRIBUTES:
            setattr(self, name, getattr(inner, name))


def _names_out(transformer: Any, names: Names) -> Names:
    """Return the names of the new coordinates, or None if X has no column names.

    They are the keys of any parameter of the regressor that is given as a dict, such as `bounds`.
    """
    try:
        return None if names is None else list(transformer.get_feature_names_out(names))
    except (AttributeError, ValueError):
        # The transformer does not name its output, so each column keeps its name.
        return names
