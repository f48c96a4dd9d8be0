"""A slightly widened fit, taken back to the stated errors without a new solve."""

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor
from sklearn_gradspline._solvers import as_stated

from ..surrogates import draw, few_matter


@pytest.mark.parametrize("solver", ["banded", "sparse"])
def test_rescaling_agrees_with_tuning_again(solver, monkeypatch):
    X, grads, variances = draw(lambda U: few_matter(U[..., [0, 1, 1, 0]]), 2, 300, 0.05)
    fits = []
    for limit in (np.inf, 0.0):
        monkeypatch.setattr(as_stated, "_WORTH_TUNING", limit)
        fits.append(GradientSplineRegressor(solver=solver).fit(X, grads, variances / 1.15))
    assert any(text.endswith("errors as stated") for text in fits[0].candidates_["description"])
    criteria = [fit.candidates_["criterion"] for fit in fits]
    assert not np.array_equal(*criteria)
    np.testing.assert_allclose(*criteria, atol=1)
    (value, std), (expected, expected_std) = (fit.predict(X, return_std=True) for fit in fits)
    assert np.abs(value - expected).max() < 0.15 * expected_std.mean()
    assert std.mean() == pytest.approx(expected_std.mean(), rel=0.03)
