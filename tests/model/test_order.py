"""The rule of acceptance, the layers' manners, and every option with every solver and layout."""

import ast
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler

import sklearn_gradspline
from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    TransformedCoordinatesRegressor,
)
from sklearn_gradspline._model.candidate import WINDOW, Candidate, Pool

from .. import hard
from ..helpers import wave

PACKAGE = Path(sklearn_gradspline.__file__).parent


def candidate(criterion, kinks):
    fit = SimpleNamespace(solver="banded", edf=1.0, kinks=[None] * kinks)
    return Candidate(f"{kinks} kinks", fit, SimpleNamespace(terms={}), None, criterion, 0.0)


def weights_of(*offers):
    pool = Pool()
    for offer in offers:
        pool.offer(candidate(*offer))
    return [row["weight"] for row in pool.table(pool.weighted())]


def test_candidates_are_weighted_by_their_tempered_odds():
    odds = np.array([np.exp(-1), 1]) - 0.03
    assert weights_of((104, 0), (100, 1)) == pytest.approx(odds / odds.sum())


def test_a_candidate_fades_out_at_the_edge_of_the_window():
    assert 0 < weights_of((0, 0), (WINDOW - 0.01, 1))[1] < 1e-3
    assert weights_of((0, 0), (WINDOW + 0.01, 1)) == [1, 0]
    assert weights_of((0, 0), (np.inf, 1)) == [1, 0]


def test_a_duplicate_never_counts_twice():
    assert weights_of((0, 0), (-1, 0)) == [1, 0]
    assert weights_of((0, 0), (-8, 0)) == [0, 1]


def test_nothing_above_the_solvers_names_a_solvers_class():
    folders = [PACKAGE / "_solvers" / name for name in ("banded", "grid", "sparse")]
    trees = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    classes = {
        node.name
        for path, tree in trees.items()
        if path.parent in folders
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    }
    assert {"BandedFit", "GridFit", "SparseFit"} < classes
    imported = [
        (path.name, alias.name)
        for path, tree in trees.items()
        if not path.is_relative_to(PACKAGE / "_solvers")
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and "_solvers" in (node.module or "")
        for alias in node.names
    ]
    assert [pair for pair in imported if pair[1] in classes] == []


STD = 0.05
LAYOUTS = {
    "line": lambda rng: rng.random((40, 1)),
    "scattered": lambda rng: rng.random((80, 2)),
    "grid": lambda rng: hard.even(10, 2),
    "path": lambda rng: np.linspace(0, 1, 30)[:, None] ** [1, 2],
}


def runs(G, rng):
    deviations = rng.normal(0, STD * 30**0.5, (*G.shape, 30))
    return G[..., None] + deviations - deviations.mean(axis=2, keepdims=True)


def turned(X, G, rng):
    turn = np.linalg.qr(rng.normal(size=(X.shape[1],) * 2))[0]
    return {"y": G @ turn.T, "directions": np.tile(turn, (len(X), 1, 1))}


def some_values(X, G, rng):
    values = rng.normal(wave(X)[0], 0.01)
    return {"values": np.where(np.arange(len(X)) % 8, np.nan, values), "value_var": 1e-4}


#: Each gives the regressor's parameters, and the arguments of `fit` that it changes.
OPTIONS = {
    "plain": ({}, lambda X, G, rng: {}),
    "no errors": ({}, lambda X, G, rng: {"sample_cov": None}),
    "weights": ({"absolute_sigma": False}, lambda X, G, rng: {"sample_cov": 7.0}),
    "replicas": (
        {"resampling": "runs"},
        lambda X, G, rng: {"sample_cov": None, "replicas": runs(G, rng)},
    ),
    "values": ({}, some_values),
    "directions": ({}, turned),
    "footprint": ({}, lambda X, G, rng: {"footprint": 0.01}),
    "monotonic": ({"monotonic_cst": 1}, lambda X, G, rng: {}),
    "quintic": ({"degree": 5}, lambda X, G, rng: {}),
    "nodes": ({"n_nodes": 6}, lambda X, G, rng: {}),
    "smoothing": ({"smoothing": 1e-5}, lambda X, G, rng: {}),
    "scaler": ({}, lambda X, G, rng: {}),
    "sweep": ({}, lambda X, G, rng: {}),
}


@pytest.mark.parametrize("solver", ["auto", "banded", "grid", "sparse"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("option", OPTIONS)
def test_an_outlier_is_found_in_every_form_or_the_solver_is_refused(option, layout, solver):
    rng = np.random.default_rng(0)
    X = LAYOUTS[layout](rng)
    truth, exact = wave(X)
    G, bad = rng.normal(exact, STD), int(np.argmin(np.sum((X - X.mean(axis=0)) ** 2, axis=1)))
    G[bad] += 100 * STD
    params, changes = OPTIONS[option]
    model = GradientSplineRegressor(solver=solver, **params)
    if option == "scaler":
        model = TransformedCoordinatesRegressor(model, StandardScaler())
    if option == "sweep":
        model = NodeSearchCV(model, {"n_nodes": [5, 7]}, stability=None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(X, **{"y": G, "sample_cov": STD**2, **changes(X, G, rng)})
        except ValueError as error:
            refusal = str(error)
        else:
            refusal = ""
    if refusal:
        assert solver == "grid" or (solver, option) == ("sparse", "smoothing")
        assert f"solver='{solver}' cannot make this fit: " in refusal
        return
    weights, solvers = model.candidates_["weight"], np.array(model.candidates_["solver"])
    assert weights.sum() == pytest.approx(1)
    assert solver == "auto" or set(solvers[weights > 0]) == {solver}
    assert np.flatnonzero(model.outliers_).tolist() == [bad]
    assert "outliers" in [finding.code for finding in model.findings_]
    assert [str(each.message) for each in caught] == [text for _, text in model.warnings_]
    step, std = model.predict_difference(X[:10], X[-10:], return_std=True)
    assert np.sqrt(np.mean(((step - truth[-10:] + truth[:10]) / std) ** 2)) < 3
    assert np.median(std) < 3 * STD
