"""The displays draw what the estimators predict."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from sklearn_gradspline import (
    GradientFitDisplay,
    GradientSplineRegressor,
    NodeSearchCV,
    NodeSearchDisplay,
    SurfaceDisplay,
    TransformedCoordinatesRegressor,
    analysis,
)

from .. import hard
from ..helpers import sample, variances
from ..landscapes import LANDSCAPES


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


def test_names_are_text_and_periodic_points_are_wrapped():
    X, G, cov = sample(n=60)
    frame = pd.DataFrame(X + np.array([0, 7]), columns=["$_a_$", "b"])
    model = GradientSplineRegressor(boundary=["free", "periodic"], bounds=[None, (0, 7)]).fit(
        frame, G, cov
    )
    display = SurfaceDisplay.from_estimator(model, frame, features=["b", "$_a_$"])
    display.figure_.canvas.draw()
    np.testing.assert_allclose(display.points[2:], X[2:, ::-1])


def test_what_the_noise_model_found_is_marked():
    case = hard.kinked(np.random.default_rng(0))
    case.grads[4] += 1
    display = GradientFitDisplay.from_estimator(
        hard.attempt(case).model, case.X, case.grads, case.cov
    )
    (marks,) = (line for line in display.ax_.lines if line.get_label().startswith("outliers"))
    assert marks.get_ydata() == pytest.approx(case.grads[4])
    assert display.ax_.texts[0].get_text().startswith("kink at")


def test_stationary_points_paths_and_profiles():
    torus = LANDSCAPES["torus"]
    model = torus.fit(0)
    found, path = analysis.stationary_points(model), analysis.minimum_path(model, *torus.points[:2])
    panel = SurfaceDisplay.from_estimator(model, stationary=found, path=path).ax_
    assert np.nanmax(np.abs(np.diff(panel.lines[0].get_xydata(), axis=0))) < 0.1
    assert sum(len(marks.get_offsets()) for marks in panel.collections[-3:]) == len(found.X)
    for profile in (path, analysis.marginal(model, 1, kT=1)):
        drawn = SurfaceDisplay.from_profile(profile).ax_.lines[0]
        np.testing.assert_array_equal(drawn.get_ydata(), profile.value)
