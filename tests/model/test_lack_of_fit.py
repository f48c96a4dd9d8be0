"""What a fit cannot follow is in its error bar, and what it left out does not set its scale."""

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor

from .. import hard
from ..helpers import points
from ..landscapes import gradient

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")


def test_the_points_on_a_front_are_no_outliers():
    def front(X):
        return np.tanh(((X - 0.5) @ [1, 0.6]) / 0.025) + X[..., 0] ** 2

    cases = [hard.observed(front, points(2, 250, seed), 0.0, None) for seed in range(6)]
    results = list(map(hard.attempt, cases))
    assert np.mean([result.model.outliers_.sum() for result in results]) < 2
    assert np.mean([result.coverage for result in results]) > 0.8


def test_a_patch_of_bad_points_is_no_front():
    case = hard.scattered(np.random.default_rng(0))
    patch = np.argsort(np.linalg.norm(case.X - [0.25, 0.5], axis=1))[:30:3]
    case.grads[patch] += [400, 0]
    assert set(np.flatnonzero(hard.attempt(case).model.outliers_)) == set(patch)


@pytest.mark.parametrize("seed", [13, 25])
def test_gross_errors_that_grow_along_a_steep_band_are_no_front(seed):
    result = hard.attempt(hard.scattered(np.random.default_rng(seed), outliers=60))
    assert result.model.outliers_.sum() > 50
    assert result.rms < 1


def test_a_transition_within_two_steps():
    x, pulls = np.linspace(0, 1, 21)[:, None], []
    for at in np.linspace(0.5, 0.55, 12, endpoint=False):
        exact = np.log(np.cosh((1 - at) / 0.012) / np.cosh(at / 0.012)) * 0.012 + 0.5
        model = GradientSplineRegressor().fit(x, np.tanh((x - at) / 0.012) + x, 1e-7)
        step, std = model.predict([[1.0]], return_std=True)
        pulls.append((step - exact) / std)
    assert 0.3 < np.sqrt(np.mean(np.square(pulls))) < 1.6


@pytest.mark.parametrize("D", [2, 5])
@pytest.mark.parametrize("factor", [1e3, 2.0**31])
def test_a_diverged_run_costs_no_more_than_a_missing_one(factor, D):
    def function(X):
        return np.exp(X @ 0.6 ** np.arange(D))

    X = points(D, 50)
    G = np.random.default_rng(0).normal(gradient(function, X), 0.01)
    errors = []
    for bad in (factor * G[9], np.nan):
        model = GradientSplineRegressor().fit(X, np.where(np.arange(50)[:, None] == 9, bad, G))
        errors.append(np.std(model.predict(X) - function(X)))
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.parametrize("with_values", [False, True])
def test_detail_that_the_terms_cannot_hold(with_values):
    """The ripples are signal, but no 200 points on six axes could show them."""
    X, fresh, pulls = points(6, 200), points(6, 400, seed=1), []
    for seed in range(3):
        waves = np.random.default_rng(seed).normal(0, 6, (6, 30))

        def function(X, waves=waves):
            return np.sum(X**2, axis=-1) + 0.01 * np.sin(X @ waves).sum(axis=-1)

        model = GradientSplineRegressor(bounds=[(0, 1)] * 6)
        model.fit(X, gradient(function, X), values=function(X) if with_values else None)
        step, std = model.predict_difference(fresh[:200], fresh[200:], return_std=True)
        pulls.append((step - function(fresh[200:]) + function(fresh[:200])) / std)
    assert 0.75 < np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_stated_noise_that_exceeds_the_slope_of_a_trajectory():
    coverage = []
    for seed in range(10):
        noise = 2 * hard.autoregressive(np.random.default_rng(seed), (700, 1), 8)
        case = hard.observed(lambda X: np.sin(3 * X[..., 0]) / 3, hard.even(700), noise, 4.0)
        coverage.append(hard.attempt(case, seed).coverage)
    assert np.mean(coverage) > 0.87
