"""The displays draw what the estimators predict."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.decomposition import PCA

from sklearn_gradspline import (
    GradientFitDisplay,
    GradientSplineRegressor,
    NodeSearchCV,
    NodeSearchDisplay,
    SurfaceDisplay,
    TransformedCoordinatesRegressor,
)

from ..helpers import sample, variances


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("D", "panels"), [(1, (1, 1)), (2, (1, 2)), (3, (2, 3))])
@pytest.mark.parametrize("own_axes", [False, True])
def test_surface(D, panels, own_axes):
    X, G, cov = sample(D)
    model = GradientSplineRegressor(4).fit(X, G, cov)
    ax = plt.subplots()[1] if own_axes else None
    display = SurfaceDisplay.from_estimator(model, X, grid_resolution=9, ax=ax)
    display.figure_.canvas.draw()
    assert display.axes_.shape == panels
    corner = (len(display.values) // 2, -1, 0)[: D + 1]
    expected = np.ravel(model.predict([[1, 0, 0.5][:D]], return_std=True))
    np.testing.assert_allclose([display.values[corner], display.std[corner]], expected)


def test_a_rotated_domain_is_blank_outside():
    model = TransformedCoordinatesRegressor(GradientSplineRegressor(4), PCA())
    X, G, cov = sample()
    band = np.abs(X[:, 0] - X[:, 1]) < 0.3
    values = SurfaceDisplay.from_estimator(model.fit(X[band], G[band], cov[band])).values[0]
    assert np.isnan(values[0, -1])
    assert np.isfinite(values[50, 50])


def test_pulls():
    X, G, cov = sample()
    G[::7, 0] = np.nan
    model = GradientSplineRegressor(absolute_sigma=False).fit(X, G, 100 * cov)
    display = GradientFitDisplay.from_estimator(model, X, G, 100 * cov)
    display.figure_.canvas.draw()
    expected = (G - model.predict_gradient(X)) / np.sqrt(variances(cov))
    np.testing.assert_allclose(display.pulls, expected, rtol=0.1)


def test_sweep_marks_rejected_and_failed_sets():
    search = NodeSearchCV(
        GradientSplineRegressor(smoothing=0), {"n_nodes": [3, 4, 9, 40]}, max_instability=1e-3
    )
    display = NodeSearchDisplay.from_estimator(search.fit(*sample(n=150)))
    display.figure_.canvas.draw()
    marks = {line.get_label(): list(line.get_xdata()) for line in display.ax_.lines}
    assert marks == {"kept": [0, 1], "rejected": [2, 3]}
    assert [bar.get_height() for bar in display.axes_[2, 0].containers[0]][:2] == list(
        search.weights_
    )
    with pytest.raises(ValueError, match="NodeSearchCV"):
        NodeSearchDisplay.from_estimator(search.best_estimator_)
