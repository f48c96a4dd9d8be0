"""The path baseline, the jackknife and the data sets."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.signal import lfilter

from sklearn_gradspline import block_jackknife, datasets, integrate_paths

from .helpers import jackknife, points
from .real_data import LEGS


def grid(D):
    X = np.stack(np.meshgrid(*[[0, 0.3, 0.5, 1.0]] * D), axis=-1).reshape(-1, D)
    return np.random.default_rng(0).permutation(X)


@pytest.mark.parametrize("D", [1, 2, 3])
def test_paths_are_exact_for_a_quadratic(D):
    X = grid(D)
    result = integrate_paths(X, 2 * X.sum(axis=1, keepdims=True) + np.zeros(D))
    np.testing.assert_allclose(result.value, X.sum(axis=1) ** 2, atol=1e-14)
    np.testing.assert_allclose(result.sys, 0, atol=1e-14)


def test_paths_differ_by_the_enclosed_curl_and_carry_replicas():
    X = grid(2)
    grads = X[:, ::-1] * [-1, 1]
    replicas = jackknife(grads, np.tile(np.eye(2), (16, 1, 1)), 5)
    result = integrate_paths(X, grads, replicas)
    np.testing.assert_allclose(result.sys, 2 * X.prod(axis=1), atol=1e-14)
    refits = [integrate_paths(X, replicas[..., j]).value for j in range(5)]
    np.testing.assert_allclose(result.stat, 2 * np.std(refits, axis=0))


def test_paths_need_a_grid():
    with pytest.raises(ValueError, match="X is not a full rectangular grid"):
        integrate_paths(points(), points())


def test_jackknife_with_blocks_of_one_is_the_textbook_error():
    series = points(3, 40)
    result = block_jackknife([series], 40)
    np.testing.assert_allclose(result.sample_cov[0], np.cov(series.T) / 40)
    np.testing.assert_allclose(result.replicas[0, :, 0], series[1:].mean(axis=0))


def test_jackknife_allows_for_autocorrelation():
    rng = np.random.default_rng(0)
    series = [lfilter([0.1], [1, -0.9], rng.normal(size=4000 + i)) for i in range(300)]
    result = block_jackknife(series, 20)
    assert result.replicas.shape == (300, 1, 20)
    assert np.mean(result.sample_cov) == pytest.approx(1 / 4140, rel=0.1)


@pytest.mark.parametrize(
    ("series", "n_blocks", "message"),
    [
        ([points()], 1, "n_blocks"),
        ([points(), points(m=3)], 5, r"series\[1\] has 3 samples"),
        ([points(), points(3)], 5, "same D"),
        ([[1, 2, np.nan, 4]], 2, "row 2"),
        ([], 2, "empty"),
    ],
)
def test_bad_series(series, n_blocks, message):
    with pytest.raises(ValueError, match=message):
        block_jackknife(series, n_blocks)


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
