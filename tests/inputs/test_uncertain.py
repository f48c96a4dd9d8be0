"""pyerrors' Obs and gvars as y."""

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor

from .. import hard
from ..helpers import assert_close, points, sample

X, G, COV = sample(n=40, correlation=0.6)
MODEL = GradientSplineRegressor(3, smoothing=0)


def answers(*data):
    return MODEL.fit(X, *data).predict(points(), return_std=True)


def test_gvars_keep_their_correlations():
    gvar = pytest.importorskip("gvar")
    y = np.array([gvar.gvar(g, cov) for g, cov in zip(G, COV, strict=True)])
    assert_close(answers(y), answers(G, COV))
    shared = y + gvar.gvar(0, 0.3)
    assert_close(answers(shared), answers(G, gvar.evalcov(shared.ravel())))
    with pytest.raises(ValueError, match="carries its own errors"):
        answers(y, COV)


@pytest.mark.parametrize(("ensembles", "T"), [(8, 2000), (1, 2000), (1, 60)])
def test_obs_keep_autocorrelations_and_correlations(ensembles, T):
    """The difference from end to end is a linear sum of the Obs, which pyerrors can do itself."""
    pe, rng, x = pytest.importorskip("pyerrors"), np.random.default_rng(0), hard.even(8)
    noise = hard.autoregressive(rng, (T, 8), 4 if T > 100 else 0.1)
    noise += (ensembles == 1) * hard.autoregressive(rng, (T, 1), 4 if T > 100 else 0.1)
    y = [pe.Obs([1 + noise[:, i]], [f"e{i % ensembles}"]) for i in range(8)]
    model = GradientSplineRegressor(2, boundary="natural", smoothing=0).fit(x, y)
    assert not hasattr(y[0], "e_dvalue")
    mean = np.mean(y)
    mean.gamma_method()
    value, std = model.predict([[1.0]], return_std=True)
    assert std[0] == pytest.approx(mean.dvalue, rel=0.25)
    assert abs(value[0] - mean.value) < std[0]
