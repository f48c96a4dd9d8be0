"""Bad input gets an error that names the argument and the place, and loses nothing."""

import subprocess
import sys

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV
from sklearn_gradspline.exceptions import TooLargeError, UndeterminedFitError

from ..helpers import jackknife, points, sample, variances

X, G, COV = sample(n=60)


def put(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("estimator", [GradientSplineRegressor(), NodeSearchCV()])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[:, 0]}, r"X must be an \(n, D\)"),
        ({"X": put(X, (7, 1), np.nan)}, "X is NaN or infinite at row 7, axis 1"),
        ({"X": put(X, (3, 0), np.inf)}, "X is NaN or infinite at row 3, axis 0"),
        ({"X": 0 * X}, "X has a constant column on axis 0"),
        ({"y": G[:, 0]}, r"y .* has shape \(60,\), but X"),
        ({"y": G[:-1]}, "y .* has shape"),
        ({"y": G * 1j}, "y must be .* real"),
        ({"y": None}, "Pass the .* gradients"),
        ({"grads": G}, "only one"),
        ({"y": put(G, (4, 1), np.inf)}, "y is infinite at row 4, axis 1"),
        ({"y": put(G, np.s_[:, 1], np.nan)}, "no measured derivative along axis 1"),
        ({"sample_cov": np.inf}, "no measured derivative along axis 0"),
        ({"sample_cov": np.ones(5)}, r"sample_cov has shape \(5,\)"),
        (
            {"sample_cov": put(variances(COV), (9, 1), -1)},
            "sample_cov has a negative .* row 9, axis 1",
        ),
        ({"sample_cov": put(COV, (9, 0, 0), np.nan)}, "sample_cov is NaN at row 9"),
        ({"sample_cov": put(COV, 5, [[1, 2], [2, 1]])}, "sample_cov is not positive .* row 5"),
        ({"sample_cov": put(COV, 5, [[1, 0.5], [0, 1]])}, "sample_cov is not symmetric at row 5"),
        ({"sample_cov": put(COV, (5, 0, 1), np.inf)}, "sample_cov .* not finite at row 5"),
        ({"sample_cov": 1.1 * np.eye(120) - 0.1}, "sample_cov is not positive"),
        ({"replicas": np.ones((10, 60, 2))}, "replicas has shape"),
        ({"replicas": G[..., None]}, "J >= 2"),
        ({"replicas": put(jackknife(G, COV, 4), (2, 1, 3), np.nan)}, "replicas .* row 2, axis 1"),
        ({"values": np.ones(3)}, "values has shape"),
        ({"value_var": 1.0}, "value_var was given without values"),
        ({"values": np.ones(60), "value_var": -1.0}, "value_var has a negative"),
    ],
)
def test_bad_data(estimator, change, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(**{"X": X, "y": G, "sample_cov": COV, **change})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"nodes": [None, [0, 0.7, 0.4, 1]]}, "nodes on axis 1 .* Sort"),
        ({"nodes": [[0, 1]] * 3}, "nodes must have 2 entries"),
        ({"nodes": [[0, 0.5], None]}, "X lies outside .* row 1, axis 0"),
        (
            {"nodes": [[0, 0.5], None], "bounds": [(0, 1)] * 2},
            "nodes on axis 0 .* cover the bounds",
        ),
        ({"bounds": [(0, 1), (0, np.nan)]}, "bounds on axis 1"),
        ({"bounds": [(1, 0), (0, 1)]}, "bounds on axis 0"),
        ({"n_nodes": 1}, "n_nodes .* at least 2"),
        ({"n_nodes": (4, 2.5)}, "n_nodes=2.5 on axis 1"),
        ({"n_nodes": (4, 4, 4)}, "n_nodes has 3 entries"),
        ({"degree": 2}, "degree=2"),
        ({"placement": "even"}, "placement='even'"),
        ({"boundary": "clamped"}, "boundary='clamped'"),
        ({"boundary": ("free", "periodic")}, "axis 1, .* period"),
        ({"boundary": "periodic", "bounds": [(0, 1)] * 2, "monotonic_cst": 1}, "monotonic_cst"),
        ({"smoothing": -1}, "smoothing=-1"),
        ({"smoothing": None}, "smoothing=None"),
        ({"resampling": "blocks"}, "resampling"),
        ({"noise": "robust"}, "noise"),
        ({"kinks": [[2.0], []]}, "kinks on axis 0"),
        ({"n_nodes": {3: 12, 4: 5}}, "n_nodes is a dict"),
        ({"n_nodes": {3, 4}}, "n_nodes is a set"),
        ({"extrapolate": True}, "extrapolate"),
        ({"reference_point": [20, 0]}, "reference_point"),
        ({"reference_value": np.nan}, "reference_value"),
        ({"n_nodes": 12, "smoothing": 0}, "120 observations, fewer than the 195 parameters"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        GradientSplineRegressor(**params).fit(X, G, COV)


@pytest.mark.parametrize("shape", ["hole", "line", "grid"])
def test_an_undetermined_fit_is_refused(shape):
    P, grads, cov = sample(n=900)
    P = {
        "hole": np.where((P > 0.35).all(axis=1, keepdims=True), P * [1, 0.3], P),
        "line": P[:, [0, 0]],
        "grid": np.round(P * 3) / 3,
    }[shape]
    with pytest.raises(UndeterminedFitError, match="n_nodes=.*smoothing='auto'"):
        GradientSplineRegressor(8, smoothing=0).fit(P, grads, cov)


def test_an_empty_cell_alone_is_no_obstacle():
    P, grads, cov = sample(n=900)
    keep = np.abs(P - 0.5).max(axis=1) > 0.11
    model = GradientSplineRegressor(6, smoothing=0).fit(P[keep], grads[keep], cov[keep])
    assert model.predict([[0.5, 0.5]], return_std=True)[1] < 0.05


def test_two_points_in_4d():
    with pytest.raises(UndeterminedFitError, match="8 observations"):
        GradientSplineRegressor(10, smoothing=0).fit(*sample(4, 2))


def test_noise_cannot_be_estimated_from_nothing():
    with pytest.raises(UndeterminedFitError, match="noise level"):
        GradientSplineRegressor().fit([[0.0], [1.0]], [1.0, 2.0])


def test_a_failed_fit_leaves_the_model_as_it_was():
    model = GradientSplineRegressor().fit(X, G, COV)
    before = model.predict(X)
    with pytest.raises(ValueError, match="has shape"):
        model.fit(points(3), G)
    np.testing.assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.predict(X, True, True), "one of them"),
        (lambda m: m.predict(points(3)), "X has 3 features"),
        (lambda m: m.predict(X, True, error="sys"), "NodeSearchCV"),
        (lambda m: m.predict(X, True, error="all"), "error='all'"),
        (lambda m: m.predict_difference(X[:2], X[:3]), "X_from has 2 rows"),
        (lambda m: m.predict_replicas(X), "Pass replicas"),
        (lambda m: m.integrate([(0, np.nan), (0, 1)]), "bounds on axis 0"),
        (lambda m: m.score(X, G, sample_weight=-np.ones(60)), "sample_weight"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(GradientSplineRegressor(3, smoothing=0).fit(X, G, COV))


CAPPED = """
import resource, numpy as np
from sklearn_gradspline import GradientSplineRegressor as Model
from sklearn_gradspline.exceptions import TooLargeError
rng = np.random.default_rng(0)
small = Model(4).fit(rng.random((50, 2)), rng.random((50, 2)), 1.0)
many, wide = np.full((10**6, 2), 0.5), rng.random((100, 6))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
large = Model(50, solver="banded")
for work in (lambda: large.fit(wide, wide), lambda: small.predict(many, return_cov=True)):
    try:
        work()
    except TooLargeError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap needs Linux")
def test_oversized_work_is_refused_under_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True)
    fit, covariance = run.stdout.splitlines()
    assert "GiB" in fit
    assert "fewer nodes" in fit
    assert "GiB" in covariance
    assert "return_std" in covariance


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("GRADSPLINE_MAX_GIB", "0.001")
    with pytest.raises(TooLargeError, match="limit of 0.001 GiB"):
        GradientSplineRegressor(40).fit(X, G, COV)
