"""Saved models. The files in saved/ were written by their format's release: never remake them."""

import io
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.preprocessing import StandardScaler

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    TransformedCoordinatesRegressor,
)
from sklearn_gradspline._estimators.saving import FORMAT_VERSION

from ..helpers import assert_close, jackknife, points, sample, variances, wave

SAVED = Path(__file__).parent / "saved"
NAMES = ["default", "replicas", "periodic", "dense", "search", "search_replicas", "transformed"]


def make(name):
    """Fit one small model of each kind that the format has to hold."""
    X, G, cov = sample(n=40, correlation=0.5)
    plain = GradientSplineRegressor(3, smoothing=0)
    model, extra = {
        "default": (GradientSplineRegressor(reference_value=2.0), {}),
        "replicas": (
            GradientSplineRegressor(
                (5, 4), degree=(4, 5), boundary="natural", resampling="bootstrap"
            ),
            {"replicas": jackknife(G, cov, 4), "values": wave(X)[0], "value_var": 0.01},
        ),
        "periodic": (
            GradientSplineRegressor((8, 3), boundary=("periodic", "free"), bounds=[(0, 2), (0, 1)]),
            {},
        ),
        "dense": (plain, {"sample_cov": np.diag(variances(cov).ravel()) + 0.01}),
        "search": (NodeSearchCV(plain, {"n_nodes": [2, 3, 30]}), {}),
        "search_replicas": (
            NodeSearchCV(plain, {"n_nodes": [2, 3]}),
            {"replicas": jackknife(G, cov, 4)},
        ),
        "transformed": (
            TransformedCoordinatesRegressor(
                NodeSearchCV(plain, {"n_nodes": [2, 3]}), StandardScaler()
            ),
            {},
        ),
    }[name]
    return model.fit(X, G, **{"sample_cov": cov, **extra})


def answers(model):
    P = points(m=10)
    results = [
        model.predict(P, True),
        model.predict_gradient(P, True),
        model.integrate(return_std=True),
    ]
    results.append(np.array(model.predict(points(m=600), True))[:, :5])
    return np.hstack([np.reshape(result, (2, -1)) for result in results])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_round_trip(name, mmap_mode, tmp_path):
    model = make(name)
    expected = answers(model)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode=mmap_mode)
    assert set(vars(loaded)) == set(vars(model))
    np.testing.assert_allclose(answers(loaded), expected, rtol=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_names_no_private_class(name):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    modules, model = set(), make(name)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_cov="errors")
        loaded = Recorder(io.BytesIO(pickle.dumps(model))).load()
        assert loaded.get_metadata_routing().fit.requests["sample_cov"] == "errors"
    ours = {m for m in modules if not m.startswith(("numpy", "sklearn.preprocessing"))}
    assert ours == {"sklearn_gradspline"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_still_loads(name, version):
    folder = SAVED / f"format{version}"
    model = pickle.loads((folder / f"{name}.pkl").read_bytes())
    for actual, desired in zip(answers(model), np.load(folder / "answers.npz")[name], strict=True):
        assert_close(actual, desired, 1e-7)
    assert set(vars(model)) == set(vars(make(name)))


def test_a_newer_format_is_refused():
    state = {**make("dense").__getstate__(), "format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="newer .* Upgrade"):
        GradientSplineRegressor().__setstate__(state)
