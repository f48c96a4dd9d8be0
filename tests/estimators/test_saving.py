"""Saved models. The files in saved/ were written by their format's release: never remake them."""

import io
import pickle
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Bunch

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    TransformedCoordinatesRegressor,
)
from sklearn_gradspline._estimators.saving import FORMAT_VERSION

from .. import hard
from ..helpers import assert_close, jackknife, points, sample, variances, wave

SAVED = Path(__file__).parents[1] / "saved"
NAMES = ["default", "replicas", "periodic", "dense", "search", "search_replicas", "transformed"]
NEW_IN_2 = ["kink", "few", "pieces", "grid", "masked_grid", "search_probes"]
NEW_IN_3 = ["terms", "ridges"]
NEW_IN_4 = ["path", "idle", "microscale"]
NEW_IN_5 = ["known_heights"]
ALL = NAMES + NEW_IN_2 + NEW_IN_3 + NEW_IN_4 + NEW_IN_5
FIXTURES = [(1, name) for name in NAMES] + [(2, name) for name in NAMES + NEW_IN_2]
FIXTURES += [(3, name) for name in ["default", "search", "transformed", *NEW_IN_3]]
FIXTURES += [(4, name) for name in ["default", "search", "transformed", *NEW_IN_4]]
FIXTURES += [(5, name) for name in ["search", *NEW_IN_5]]
FIXTURES += [(6, name) for name in ["dense", "search"]]


def make_newer(name):
    """Fit one small model with each kind of uncertainty that format 2 added."""
    rng = np.random.default_rng(0)
    if name == "search_probes":
        X, G, cov = sample(n=40)
        search = NodeSearchCV(GradientSplineRegressor(smoothing=0), {"n_nodes": [2, 3]})
        swapped = np.tile(np.eye(2)[::-1], (40, 1, 1))
        return search.fit(X, G[:, ::-1], cov[:, ::-1, ::-1], directions=swapped, footprint=0.01)
    if name.endswith("grid"):
        X, slopes = hard.even(48, 2), rng.normal(hard.wavefront(rng, 48)[1], 0.3).reshape(2, -1).T
        slopes[(np.abs(X - 0.5) < 0.1).all(axis=1) & (name != "grid")] = np.nan
        case = Bunch(X=X, grads=slopes, cov=0.09, truth=X[:, 0])
    elif name == "kink":
        X = np.array(list(product(np.linspace(0, 1, 20), np.linspace(0, 1, 5))))
        slopes = rng.normal(2 * X + np.outer(X[:, 0] > 0.45, [1, 0]), 0.01)
        case = Bunch(X=X, grads=slopes, cov=1e-4, truth=X[:, 0])
    else:
        X = hard.even(3 if name == "few" else 24, 2)
        X = X[(np.abs(X[:, 0] - 0.5) > 0.1) | (name == "few")]
        case = Bunch(X=X, grads=rng.normal(wave(X)[1], 0.3), cov=None, truth=X[:, 0])
    n_nodes = 4 if name in ("few", "pieces") else "auto"
    return hard.attempt(case, n_nodes=n_nodes, bounds=[(0, 1)] * 2).model


def make_reduced(name):
    """Fit one small model with each kind of space that format 4 added. Each has a finding."""
    rng, params = np.random.default_rng(0), {}
    X = np.linspace(0, 1, 16)[:, None] ** [1, 2] if name == "path" else points(4, 100, seed=1)
    G = wave(X)[1] if name == "path" else np.cos(3 * X) * [1, 0, 0, 0]
    if name == "microscale":
        X = points(3, 40, seed=1)
        G, params = 2 * X, {"solver": "sparse", "n_nodes": 2}
    G = rng.normal(G, 0.05) + 50 * (np.arange(len(G)) == 7)[:, None]
    case = Bunch(X=X, grads=G, cov=None if params else 0.05**2, truth=X[:, 0])
    return hard.attempt(case, bounds=[(0, 1)] * X.shape[1], **params).model


def make(name):
    """Fit one small model of each kind that the format has to hold."""
    if name in NEW_IN_5:
        X, rng = hard.even(16, 2), np.random.default_rng(0)
        height, slopes = hard.wavefront(rng, 16)
        values = np.where(np.arange(256) % 100 == 20, height.ravel() / 16, np.nan)
        model = GradientSplineRegressor(bounds=[(0, 1)] * 2, solver="grid", stencil="derivative")
        return model.fit(
            X, rng.normal(slopes, 0.3).reshape(2, -1).T, 0.09, values=values, value_var=1e-4
        )
    if name in NEW_IN_4:
        return make_reduced(name)
    if name in NEW_IN_3:
        count, noise, n_nodes = (6, 0.01, 10) if name == "terms" else (300, 0.3, 3)
        X = points(m=count, seed=1)
        slopes = np.random.default_rng(0).normal(wave(3 * X)[1] if count > 6 else X**2, noise)
        case = Bunch(X=X, grads=slopes, cov=noise**2, truth=X[:, 0])
        return hard.attempt(case, solver="sparse", n_nodes=n_nodes, bounds=[(0, 1)] * 2).model
    if name in NEW_IN_2:
        return make_newer(name)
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
    D = model.n_features_in_
    P = points(D, m=10)
    results = [
        model.predict(P, True),
        model.predict_gradient(P, True),
        model.integrate(return_std=True),
    ]
    results.append(np.array(model.predict(points(D, m=600), True))[:, :5])
    return np.hstack([np.reshape(result, (2, -1)) for result in results])


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_round_trip(name, mmap_mode, tmp_path):
    model = make(name)
    expected = answers(model)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode=mmap_mode)
    assert set(vars(loaded)) == set(vars(model))
    np.testing.assert_allclose(answers(loaded), expected, rtol=1e-10)


@pytest.mark.parametrize("name", ALL)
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
@pytest.mark.parametrize(("version", "name"), FIXTURES)
def test_every_format_still_loads(name, version):
    folder = SAVED / f"format{version}"
    model = pickle.loads((folder / f"{name}.pkl").read_bytes())
    for actual, desired in zip(answers(model), np.load(folder / "answers.npz")[name], strict=True):
        assert_close(actual, desired, 1e-7)
    assert set(vars(model)) == set(vars(make(name)))
    assert repr(clone(model)) == repr(model)
    assert np.isfinite(model.sample_y(points(model.n_features_in_, m=3), 2)).all()
    assert f"χ² = {model.chi2_:.5g}" in model.summary()
    assert model.candidates_["weight"].sum() == pytest.approx(float(version >= 4))
    assert [each.code for each in model.findings_] == ["outliers"] * (name in NEW_IN_4)


def test_the_present_format_has_fixtures():
    assert FIXTURES[-1][0] == FORMAT_VERSION
    models = [pickle.loads((SAVED / "format2" / f"{n}.pkl").read_bytes()) for n in NEW_IN_2[:-1]]
    kinds = {s["kind"] for m in models for s in m.__getstate__()["surface"]["uncertainty"]}
    assert kinds == {"banded", "low rank", "sparse", "waves", "long waves"}
    assert len(models[0].kinks_[0]) == 1
    newer = [pickle.loads((SAVED / "format3" / f"{n}.pkl").read_bytes()) for n in NEW_IN_3]
    states = [model.__getstate__()["surface"] for model in newer]
    assert [(len(s["modes"]), s["uncertainty"][0]["dual"]) for s in states] == [
        (2, True),
        (3, False),
    ]


def test_a_newer_format_is_refused():
    state = {**make("dense").__getstate__(), "format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="newer .* Upgrade"):
        GradientSplineRegressor().__setstate__(state)
