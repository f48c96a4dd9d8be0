"""The chain rule."""

import numpy as np
import pytest
from scipy.integrate import quad
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    PowerTransformer,
    QuantileTransformer,
    StandardScaler,
)

from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV
from sklearn_gradspline import TransformedCoordinatesRegressor as Transformed

from ..helpers import assert_close, jackknife, points, rms, sample, variances, wave

X, G, COV = sample(n=250, correlation=0.6)
P = 0.2 + 0.6 * points()
PLAIN = GradientSplineRegressor(4, smoothing=0)


def everything(model):
    return [
        *model.predict(P, True),
        *model.predict_gradient(P, True),
        *model.predict_hessian(P, True),
        *model.predict_difference(P, P[::-1], True),
        *model.integrate([(0.2, 0.7), (0.3, 0.6)], True),
        model.score(X, G, COV),
    ]


@pytest.mark.parametrize("scaler", [StandardScaler(copy=False), MinMaxScaler(clip=True)])
@pytest.mark.parametrize(
    "inner", [PLAIN, NodeSearchCV(PLAIN, {"n_nodes": [3, 4]}, cv=3, weighting="cv")]
)
@pytest.mark.parametrize("errors", ["blocks", "none", "replicas", "dense"])
def test_a_scaler_changes_nothing(scaler, inner, errors):
    given = {
        "blocks": {"sample_cov": COV},
        "none": {},
        "replicas": {"replicas": jackknife(G, COV, 8)},
        "dense": {"sample_cov": np.diag(variances(COV).ravel()) + 0.001},
    }[errors]
    wrapped = Transformed(inner, scaler).fit(X, G, **given)
    for actual, desired in zip(
        everything(wrapped), everything(inner.fit(X, G, **given)), strict=True
    ):
        assert_close(actual, desired, 1e-5)
    np.testing.assert_allclose(wrapped.reference_point_, [0, 0], atol=1e-12)


def test_a_rotation_against_the_chain_rule_by_hand():
    grads, cov = G.copy(), COV.copy()
    grads[::7, 0] = np.nan
    wrapped = Transformed(PLAIN, make_pipeline(StandardScaler(), PCA())).fit(X, grads, cov)
    to_z = wrapped.transformer_.transform
    J = (to_z(np.eye(2)) - to_z(np.zeros((1, 2)))).T
    back = np.linalg.inv(J)
    cov[::7, 0, 0] = 1e4  # all but dropped
    by_hand = GradientSplineRegressor(4, smoothing=0).fit(to_z(X), G @ back, back.T @ cov @ back)
    assert_close(wrapped.predict(P, True), by_hand.predict(to_z(P), True), 1e-5)
    assert_close(wrapped.predict_gradient(P), by_hand.predict_gradient(to_z(P)) @ J, 1e-5)
    assert_close(wrapped.predict_hessian(P), J.T @ by_hand.predict_hessian(to_z(P)) @ J, 1e-4)
    step = np.array([1e-4, 0])
    slope_error = wrapped.predict_difference(P - step, P + step, True)[1] / 2e-4
    assert_close(wrapped.predict_gradient(P, True)[1][:, 0], slope_error, 1e-5)


def test_a_logarithm_over_six_decades():
    m = np.geomspace(1e-5, 10, 50)[:, None]
    model = Transformed(PLAIN, FunctionTransformer(np.log)).fit(m, 2 * np.log(m) / m, m**-2)
    z = np.log(m[:, 0])
    assert_close(model.predict(m), z**2 - z[0] ** 2)
    assert_close(model.predict_gradient(m)[:, 0] * m[:, 0], 2 * z)
    assert_close(model.predict_hessian(m)[:, 0, 0] * m[:, 0] ** 2, 2 - 2 * z, 1e-5)
    assert model.integrate() == pytest.approx(
        quad(lambda x: np.log(x) ** 2 - z[0] ** 2, 1e-5, 10)[0]
    )


@pytest.mark.parametrize("decades", [16, 60])
def test_a_logarithm_over_very_many_decades(decades):
    m = np.logspace(-decades, 0, 40)[:, None]
    model = Transformed(PLAIN, FunctionTransformer(np.log)).fit(m, 2 * np.log(m) / m, m**-2)
    assert_close(model.predict(m), np.log(m[:, 0]) ** 2 - np.log(m[0, 0]) ** 2, 1e-7)


@pytest.mark.parametrize("boundary", ["free", "periodic"])
def test_polar_coordinates_with_points_on_the_cut(boundary):
    def polar(X):
        return np.c_[np.hypot(*X.T), np.arctan2(X[:, 1], X[:, 0])]

    where = np.indices((21, 21)).reshape(2, -1).T / 10 - 1
    where = where[np.hypot(*where.T) > 0.4]
    inner = GradientSplineRegressor(
        (3, 16), boundary=["free", boundary], bounds=[None, (-np.pi, np.pi)], smoothing=0
    )
    model = Transformed(inner, FunctionTransformer(polar)).fit(where, np.ones(where.shape), 1.0)
    assert rms(model.predict(where) - where.sum(axis=1)) < 1e-3
    assert np.abs(model.predict_gradient(where) - 1).max() < 0.01


def test_the_inner_bounds_and_settings_hold_outside():
    inner = GradientSplineRegressor(4, smoothing=0, bounds=[(-1, 3), (-0.5, 2.5)])
    frozen = FrozenEstimator(FunctionTransformer(lambda X: 2 * X).fit(X))
    model = Transformed(inner, frozen).fit(X, G, COV)
    np.testing.assert_allclose(model.bounds_, [(-0.5, 1.5), (-0.25, 1.25)])
    assert model.integrate() == pytest.approx(model.regressor_.integrate() / 4)
    assert np.isnan(model.set_params(regressor__extrapolate="nan").predict([[2, 0]]))


def bend(X):
    return np.c_[X[:, 0] + 0.3 * X[:, 1] ** 2, np.exp(X[:, 1] + 0.2 * X[:, 0])]


@pytest.mark.parametrize("transformer", [FunctionTransformer(bend), PowerTransformer("box-cox")])
def test_curved_coordinates(transformer):
    inner = GradientSplineRegressor(reference_value=1.0, extrapolate="allow")
    model = Transformed(inner, transformer).fit(X + 0.05, G, COV)
    assert rms(model.predict(X + 0.05) - wave(X)[0]) < 0.01
    assert model.predict(model.reference_point_[None]) == pytest.approx(1.0)
    numeric = [
        (model.predict_gradient(P + h) - model.predict_gradient(P - h)) / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    assert_close(model.predict_hessian(P), np.stack(numeric, axis=-1), 1e-4)


@pytest.mark.parametrize(
    ("transformer", "message"),
    [
        (QuantileTransformer(n_quantiles=50), "has corners"),
        (PCA(1), "keep every component"),
        (FunctionTransformer(lambda X: X[:, [0, 0]]), "not invertible"),
        (FunctionTransformer(lambda X: (X - 0.5) ** 2), "not invertible"),
        (FunctionTransformer(np.log), "not finite at row 0"),
    ],
)
def test_a_transformer_must_be_invertible(transformer, message):
    with pytest.raises(ValueError, match=message):
        Transformed(PLAIN, transformer).fit(X, G, COV)
