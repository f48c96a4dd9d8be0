"""The data sets."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from sklearn_gradspline import datasets

from ..real_data import LEGS


@pytest.mark.parametrize(
    ("mock", "n", "error", "formula"),
    [
        (1, 400, 0.02, lambda x, y: (y + 10) * (2 + np.tanh(4 * (x - 4))) * (2 * x + 3)),
        (
            2,
            1600,
            0.07,
            lambda x, y: (4 * y**2 + 2 * y + 3) * (1.5 + np.tanh(4 * (x - 4))) * (6 * x + 3),
        ),
        (
            3,
            400,
            0.02,
            lambda x, y: (2.6 * y**2 + 2.9 * y + 5) * (4 + np.tanh(3 * (x - 5))) * (3 * x + 2),
        ),
    ],
)
def test_mocks_are_the_papers(mock, n, error, formula):
    data = datasets.make_crossover(mock, 0)
    x, y = data.X.T
    exact = np.c_[formula(x + 1e-30j, y), formula(x, y + 1e-30j)].imag * 1e30
    assert data.replicas.shape == (n, 2, 10)
    np.testing.assert_allclose(data.values, formula(x, y))
    np.testing.assert_allclose(np.einsum("iaa->ia", data.sample_cov), (error * exact) ** 2)
    assert np.std(data.grads / exact) == pytest.approx(error, rel=0.1)
    assert np.mean(9 * data.replicas.var(axis=2) / exact**2) == pytest.approx(error**2, rel=0.1)


@pytest.mark.parametrize("name", LEGS)
def test_alchemical_columns_reproduce_their_trapezoid(name):
    leg = datasets.load_alchemical(name)
    assert trapezoid(leg.grads, leg.X, axis=0).sum() == pytest.approx(leg.f_ti[-1])
