"""Robust statistics against numpy."""

import numpy as np
import pytest

from sklearn_gradspline._runtime.robust import quantiles_where


@pytest.mark.parametrize("quantile", [0.0, 0.5, 0.6, 1.0])
def test_quantiles_of_some_entries_against_numpy(quantile):
    rng = np.random.default_rng(0)
    values, counted = rng.normal(size=(2, 30, 9)), rng.random((30, 9)) < 0.6
    counted[0], counted[1:, 0] = False, True
    found = quantiles_where(values, counted, quantile)
    expected = np.nanquantile(np.where(counted, values, np.nan)[:, 1:], quantile, axis=-1)
    np.testing.assert_allclose(found[:, 1:], expected)
    assert not found[:, 0].any()
