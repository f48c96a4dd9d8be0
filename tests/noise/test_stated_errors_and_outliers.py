"""Outliers in a model whose errors are narrowed again to the stated ones."""

import numpy as np

from sklearn_gradspline._noise.outliers import Outliers


def test_an_outlier_keeps_its_variance_when_the_noise_falls():
    before = Outliers(np.array([3, 7]), np.array([[0.05, 0.9]]))
    noise_before, noise_after = 32.0, 1.0
    after = before.for_less_noise(noise_before / noise_after)
    assert noise_after / after.weights[0, 0] == noise_before / before.weights[0, 0]
    assert after.weights[0, 1] == 0.9
