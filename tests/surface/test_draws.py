"""Draws of the whole surface."""

import numpy as np
import pytest
from sklearn.preprocessing import FunctionTransformer

from sklearn_gradspline import GradientSplineRegressor as Model
from sklearn_gradspline import NodeSearchCV, TransformedCoordinatesRegressor
from sklearn_gradspline._surface import ensemble

from .. import hard
from ..helpers import assert_close, jackknife, points, sample, wave

X, G, COV = sample(n=60)
P = points(m=12)
REPLICAS = {"replicas": jackknife(G, COV, 8)}
PLAIN_SWEEP = NodeSearchCV(Model(smoothing=0), {"n_nodes": [2, 3, 4]}, stability=None)
SMOOTHED_SWEEP = NodeSearchCV(Model(smoothing=1e-4), {"n_nodes": [4, 7]}, stability=None)


def assert_scatter_as_stated(model, P):
    value, cov = model.predict(P, return_cov=True)
    draws = model.sample_y(P, 6000)
    assert_close(np.atleast_2d(np.cov(draws)), cov, 0.07)
    assert np.all(np.abs(draws.mean(axis=1) - value) < 0.06 * np.sqrt(np.diag(cov)))


@pytest.mark.parametrize(
    "extra",
    [{}, REPLICAS, {"values": wave(X)[0], "value_var": 0.01}],
    ids=["cov", "replicas", "values"],
)
@pytest.mark.parametrize(
    "model",
    [
        Model(),
        PLAIN_SWEEP,
        SMOOTHED_SWEEP,
        TransformedCoordinatesRegressor(Model(), FunctionTransformer(np.log1p)),
    ],
    ids=["one", "plain sweep", "smoothed sweep", "transformed"],
)
def test_draws_scatter_as_the_covariance_says(model, extra):
    assert_scatter_as_stated(model.fit(X, G, COV, **extra), P)


def test_a_sweep_too_large_for_exact_responses(monkeypatch):
    monkeypatch.setattr(ensemble, "_EXACT_FLOATS", 1e5)
    X, G, cov = sample(n=200)
    assert_scatter_as_stated(PLAIN_SWEEP.fit(X, G, cov), P[:1])


def test_draws_hold_the_place_of_a_kink():
    assert_scatter_as_stated(
        hard.attempt(hard.kinked(np.random.default_rng(0))).model, points(1, 12)
    )


def test_a_draw_is_one_surface_whatever_the_points():
    model, many = Model().fit(X, G, COV), points(m=200_000)
    assert_close(model.sample_y(many, 3)[:5], model.sample_y(many[:5], 3))
    assert not np.allclose(model.sample_y(P, random_state=1), model.sample_y(P))


def plateau(seed):
    x = hard.even(120)
    noise = np.random.default_rng(seed).normal(0, 0.3, x.shape)
    return hard.observed(lambda X: 10 * hard.ramp(X[..., 0] - 0.8) ** 3, x, noise, 0.09)


@pytest.mark.parametrize("params", [{}, {"n_nodes": 30, "smoothing": 0}])
def test_monotonic_draws_and_coverage(params):
    results = [hard.attempt(plateau(seed), seed, monotonic_cst=1, **params) for seed in range(25)]
    assert np.mean([result.coverage for result in results]) > 0.9
    assert np.diff(results[0].model.sample_y(hard.even(2000), 50), axis=0).min() > -1e-12
