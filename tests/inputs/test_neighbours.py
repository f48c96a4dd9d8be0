"""The search for nearest points, which first sets aside those that are far."""

import numpy as np
import pytest

from sklearn_gradspline._inputs.domain import Domain
from sklearn_gradspline._inputs.neighbours import nearest


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("crowded", [False, True])
def test_against_all_distances(periodic, crowded):
    U = np.random.default_rng(0).random((2, 30_000)) ** (6 if crowded else 1)
    places = np.array([[0.0, 0.5, 0.999, 0.9], [0.001, 0.5, 0.3, 0.95]])
    gaps = np.abs(U[:, None] - places[..., None])
    gaps[0] = np.minimum(gaps[0], 1 - gaps[0]) if periodic else gaps[0]
    expected = np.argsort(np.hypot(*gaps), axis=1)[:, :9]
    np.testing.assert_array_equal(nearest(U, np.array([periodic, False]), places, 9), expected)


@pytest.mark.parametrize("share", [1.0, 0.5, 2e-4])
def test_the_eligible_point_nearest_to_the_corner(share):
    rng, bounds = np.random.default_rng(0), np.array([[-3.0, 5.0], [10.0, 11.0]])
    U, eligible = rng.random((30_000, 2)), rng.random(30_000) < share
    X = bounds[:, 0] + U * [8, 1]
    found = Domain(bounds, np.zeros(2, dtype=bool)).nearest_to_corner(X, eligible)
    np.testing.assert_array_equal(found, X[eligible][np.hypot(*U[eligible].T).argmin()])
