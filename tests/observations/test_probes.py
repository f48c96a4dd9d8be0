"""Directions and footprints, against the dense twin."""

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import KFold, cross_val_score
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    TransformedCoordinatesRegressor,
)

from ..helpers import assert_close, points, rms, wave
from ..oracle import Line

RNG, N = np.random.default_rng(0), 90
X = RNG.uniform(0.2, 0.8, (N, 2))
WIDTHS, OFFSETS = RNG.uniform(0.05, 0.4, (N, 2)), RNG.uniform(-0.2, 0.2, (N, 5, 2))
NODES = [np.array([0, 0.4, 0.5, 0.62, 1]), np.array([0, 0.42, 0.6, 1])]


def dense_rows(lines, X, nu):
    a, b = (line.rows(x, order) for line, x, order in zip(lines, X.T, nu, strict=True))
    return np.einsum("ia,ib->iab", a, b).reshape(len(X), -1)


def dense_gradient(lines, footprint):
    """Return (n, 2, size)."""
    if footprint is OFFSETS:
        return np.mean([dense_gradient_at(lines, X + o) for o in OFFSETS.swapaxes(0, 1)], axis=0)
    if footprint is None:
        return dense_gradient_at(lines, X)
    low, high = (X - WIDTHS / 2).T, (X + WIDTHS / 2).T
    means = [
        np.array([line.integral(*ends) for ends in zip(low[d], high[d], strict=True)])
        for d, line in enumerate(lines)
    ]
    steps = [line.rows(high[d]) - line.rows(low[d]) for d, line in enumerate(lines)]
    pairs = [
        np.einsum("ia,ib->iab", *pair) for pair in ((steps[0], means[1]), (means[0], steps[1]))
    ]
    return np.stack(pairs, axis=1).reshape(N, 2, -1) / WIDTHS.prod(axis=1)[:, None, None]


def dense_gradient_at(lines, X):
    return np.stack([dense_rows(lines, X, nu) for nu in np.eye(2, dtype=int)], axis=1)


@pytest.mark.parametrize("footprint", [None, WIDTHS, OFFSETS], ids=["point", "box", "samples"])
@pytest.mark.parametrize("m", [None, 1, 3])
@pytest.mark.parametrize("boundary", ["free", "natural", "periodic"])
def test_against_the_dense_twin(footprint, m, boundary):
    rng, lines = np.random.default_rng(1), [Line(x, 3, boundary) for x in NODES]
    directions = None if m is None else rng.normal(size=(N, m, 2))
    design = dense_gradient(lines, footprint)
    design = design if m is None else directions @ design
    mix = np.eye(m or 2) + 0.3 * rng.normal(size=(N, m or 2, m or 2))
    y = (mix @ rng.normal(size=(N, m or 2, 1)))[..., 0]
    white = np.linalg.solve(mix, design).reshape(y.size, -1)

    model = GradientSplineRegressor(nodes=NODES, boundary=boundary, smoothing=0)
    model.fit(X, y, mix @ mix.swapaxes(1, 2), directions=directions, footprint=footprint)
    rows = dense_rows(lines, X[:20], (0, 0)) - dense_rows(lines, X[20:40], (0, 0))
    response = rows @ np.linalg.pinv(white, rcond=1e-11)
    value, std = model.predict_difference(X[20:40], X[:20], return_std=True)
    assert_close(value, response @ np.linalg.solve(mix, y[..., None]).ravel(), 1e-6)
    assert_close(std, np.linalg.norm(response, axis=1), 1e-6)


def test_a_box_undoes_the_blur_of_wide_bins():
    edges = np.linspace(0, 1, 13)
    x, means = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(np.sin(9 * edges)) * 12
    errors = [
        rms(
            GradientSplineRegressor().fit(x, means, 1e-6, footprint=f).predict(x)
            - np.sin(9 * x[:, 0])
        )
        for f in (None, 1 / 12)
    ]
    assert errors[1] < errors[0] / 5


DIRECTIONS = RNG.normal(size=(N, 2))
SLOPES = (
    np.einsum(
        "id,ikd->i", DIRECTIONS, wave((X[:, None] + OFFSETS).reshape(-1, 2))[1].reshape(N, 5, 2)
    )
    / 5
)
SLOPES += RNG.normal(0, 0.01, N)
PLAIN = GradientSplineRegressor(3, smoothing=0)


@pytest.mark.parametrize(
    "model",
    [
        GradientSplineRegressor(),
        NodeSearchCV(PLAIN, {"n_nodes": [2, 3]}, cv=3),
        TransformedCoordinatesRegressor(PLAIN, StandardScaler()),
        TransformedCoordinatesRegressor(PLAIN, FunctionTransformer(np.log1p)),
    ],
)
def test_every_estimator_takes_and_routes_them(model):
    given = {"sample_cov": np.full(N, 1e-4), "directions": DIRECTIONS, "footprint": OFFSETS}
    P = 0.3 + 0.4 * points()
    value, std = model.fit(X, SLOPES, **given).predict_difference(P[:1], P, return_std=True)
    assert np.all(np.abs(value - wave(P)[0] + wave(P)[0][0]) <= 4 * std)
    assert 0 < std.max() < 0.01
    with sklearn.config_context(enable_metadata_routing=True):
        assert cross_val_score(model, X, SLOPES, cv=KFold(3), params=given).min() > 0.99


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"directions": np.ones((N, 2, 3))}, "directions has shape"),
        ({"directions": np.ones((N, 3, 2))}, r"call for \(90, 3\)"),
        ({"footprint": -1}, "footprint has a width"),
        ({"footprint": np.ones((N, 3))}, "footprint has shape"),
    ],
)
def test_bad_probes(given, message):
    with pytest.raises(ValueError, match=message):
        PLAIN.fit(X, X, **given)
