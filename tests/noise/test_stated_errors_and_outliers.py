"""Outliers in a model whose errors are narrowed again to the stated ones."""

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor
from sklearn_gradspline._noise.outliers import Outliers


def test_an_outlier_keeps_its_variance_when_the_noise_falls():
    before = Outliers(np.array([3, 7]), np.array([[0.05, 0.9]]))
    noise_before, noise_after = 32.0, 1.0
    after = before.for_less_noise(noise_before / noise_after)
    assert noise_after / after.weights[0, 0] == noise_before / before.weights[0, 0]
    assert after.weights[0, 1] == 0.9


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")
@pytest.mark.parametrize("seed", range(20, 26))
def test_an_outlier_on_a_rough_curve_costs_little_more_than_its_removal(seed):
    rng, X = np.random.default_rng(seed), np.linspace(0, 1, 40)[:, None]
    k = rng.uniform(3, 45, 8)
    phases, amplitudes = X * k + rng.uniform(0, 2 * np.pi, 8), 3 / k**1.5
    slopes = np.cos(phases) @ (amplitudes * k) + 0.15 * rng.normal(size=40)
    slopes[3] -= 6

    def error(rows):
        model = GradientSplineRegressor().fit(X[rows], slopes[rows, None], 0.09**2)
        return np.std(model.predict(X) - np.sin(phases) @ amplitudes)

    assert error(np.arange(40)) < 1.5 * error(np.arange(40) != 3)
