"""Questions to ask of a surface. benchmarks/analysis.py measures their coverage on many seeds."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import FunctionTransformer

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    TransformedCoordinatesRegressor,
    analysis,
)
from sklearn_gradspline.exceptions import PoorFitWarning, UnsampledWarning

from .. import hard
from ..helpers import assert_close
from ..landscapes import LANDSCAPES, gradient

BROWN, TORUS, WELL = (LANDSCAPES[name] for name in ("Müller–Brown", "torus", "double well"))


@cache
def fitted(name):
    return LANDSCAPES[name].fit(0)


@pytest.mark.parametrize("name", LANDSCAPES)
def test_every_answer_is_within_its_errors(name):
    pulls = np.concatenate(list(LANDSCAPES[name].pulls(1).values()))
    assert np.abs(pulls).max() < 4
    assert np.sqrt(np.mean(pulls**2)) > 0.2


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.UnsampledWarning")
def test_coverage_in_one_dimension():
    runs = [WELL.pulls(seed) for seed in range(50)]
    for kind in runs[0]:
        assert np.mean(np.abs([run[kind] for run in runs]) < 1.96) >= 0.86, kind
    assert np.std([run["barriers"] for run in runs]) == pytest.approx(1, abs=0.25)


def test_the_five_points_of_muller_and_brown():
    found = analysis.stationary_points(fitted("Müller–Brown"))
    known = [(-0.558, 1.442), (0.623, 0.028), (-0.050, 0.467), (0.212, 0.293), (-0.822, 0.624)]
    assert np.all(np.abs(found.X - known) < 3.5 * found.X_std)
    assert found.index.tolist() == [0, 0, 0, 1, 1]
    assert found.confidence.min() > 0.95


def test_ripples_of_noise_get_little_confidence():
    x = hard.even(200)
    case = hard.observed(
        lambda X: 30 * hard.ramp(X[..., 0] - 0.6) ** 3,
        x,
        np.random.default_rng(0).normal(0, 1, x.shape),
        1,
    )
    found = analysis.stationary_points(hard.attempt(case).model)
    assert len(found.X) > 1
    assert found.confidence.max() < 0.8


def test_a_surface_with_no_stationary_point():
    found = analysis.stationary_points(
        GradientSplineRegressor().fit(hard.even(9), np.ones(9), 0.01)
    )
    assert found.X.shape == found.X_std.shape == (0, 1)


def with_gap(centre, radius):
    X, grads, cov = TORUS.sample(0)
    keep = np.linalg.norm(X - centre, axis=1) > radius
    return GradientSplineRegressor(bounds=TORUS.bounds, **TORUS.params).fit(
        X[keep], grads[keep], cov
    )


def test_a_gap_is_announced():
    model = with_gap(TORUS.points[2], 1.3)
    found = analysis.stationary_points(model)
    assert found.confidence[np.argmin(np.linalg.norm(found.X - TORUS.points[2], axis=1))] == 0
    with pytest.warns(UnsampledWarning, match="crosses a gap"):
        analysis.minimum_path(model, *TORUS.points[:2])
    with pytest.warns(UnsampledWarning, match="dominated"):
        analysis.marginal(model, 0, kT=0.1)


def test_the_lowest_route_crosses_the_seam():
    path = analysis.minimum_path(fitted("torus"), *TORUS.points[:2])
    assert np.abs(np.diff(path.X[:, 0])).max() > 6
    np.testing.assert_array_equal(path.X[[0, -1]], TORUS.points[:2])
    assert np.abs(fitted("torus").predict_gradient([path.saddle])).max() < 1e-6


def test_regions_may_cross_the_seam_or_be_functions():
    model, other = fitted("torus"), [(-2, 1), (-np.pi, np.pi)]
    regions = [
        [(1, 2 * np.pi - 2), (-9, 9)],
        [(1, -2), (0, 2 * np.pi)],
        lambda X: np.abs(X[:, 0] + 0.5) > 1.5,
    ]
    values = [analysis.basin_difference(model, other, region, kT=1).value for region in regions]
    assert np.ptp(values) < 0.01


def test_propagate_against_the_exact_linear_error(capsys):
    model, P = fitted("double well"), [[-1.0], [0.5]]
    result = analysis.propagate(model, lambda s: s.predict(P), 1500, verbose=1)
    assert result.samples.shape == (2, 1500)
    assert_close(result.std, model.predict(P, True)[1], 0.06)
    assert "1500/1500" in capsys.readouterr().err
    with pytest.warns(PoorFitWarning, match="not finite"), np.errstate(invalid="ignore"):
        analysis.propagate(model, lambda s: np.sqrt(s.predict(P) - result.value))


def test_a_sweep_a_wrapper_and_a_saved_model_give_the_same_answers():
    X, grads, cov = WELL.sample(0)
    inner = GradientSplineRegressor()
    models = [
        NodeSearchCV(inner, {"n_nodes": [12, 16]}),
        TransformedCoordinatesRegressor(inner, FunctionTransformer(np.arcsinh)),
    ]
    plain = analysis.stationary_points(fitted("double well"))
    for model in models:
        found = analysis.stationary_points(model.fit(X, grads, cov))
        assert np.all(np.abs(found.X - plain.X) < plain.X_std)
        assert_close(found.X_std, plain.X_std, 0.3)
        np.testing.assert_equal(
            dict(analysis.stationary_points(pickle.loads(pickle.dumps(model)))), dict(found)
        )
        assert analysis.minimum_path(model, *found.X[:2]).barrier == pytest.approx(found.value[2])
        batch = analysis.suggest_points(model, 3)
        assert np.all(np.diff([batch.std_now, *batch.std]) < 0)
        assert batch.std[-1] > batch.std_now / 2


def test_axes_by_name():
    X, grads, cov = TORUS.sample(0)
    model = GradientSplineRegressor(bounds=TORUS.bounds, **TORUS.params).fit(
        pd.DataFrame(X, columns=["a", "b"]), grads, cov
    )
    assert_close(
        analysis.marginal(model, "b", kT=1).value, analysis.marginal(fitted("torus"), 1, kT=1).value
    )


def test_suggestions_come_near_the_best_allocation():
    """For ∫ g dx the least variance of N measurements is (∫ σ dx)² / N."""
    x = hard.even(21)
    std = 0.2 + 3 * x**4
    case = hard.observed(
        lambda X: np.sin(12 * X[..., 0]), x, np.random.default_rng(0).normal(0, std), std**2
    )
    batch = analysis.suggest_points(
        hard.attempt(case).model, 100, candidates=x, sample_cov=std**2, target=[[0], [1]]
    )
    counts = 1 + np.sum(x == batch.X.T, axis=1)
    weights = np.r_[0.5, np.ones(19), 0.5] / 20
    reached = np.sqrt(np.sum((weights * std[:, 0]) ** 2 / counts))
    assert reached < 1.1 * (weights @ std[:, 0]) / np.sqrt(121)
    assert batch.std[-1] == pytest.approx(reached, rel=0.1)


def test_twenty_suggested_points_beat_forty_random_ones():
    rng, (X, grads, cov) = np.random.default_rng(1), BROWN.sample(0)
    keep = (np.linalg.norm(X - [-0.4, 0.9], axis=1) > 0.7) & (np.arange(len(X)) < 500)

    def refitted(new):
        more = rng.normal(gradient(BROWN.function, new), BROWN.noise)
        return GradientSplineRegressor(bounds=BROWN.bounds).fit(
            np.r_[X[keep], new], np.r_[grads[keep], more], cov
        )

    def error(model):
        cov = model.predict(X[500:], return_cov=True)[1]
        return np.sqrt(np.mean(np.diag(cov)) - cov.mean())

    chosen = analysis.suggest_points(refitted(X[:0]), 20).X
    assert error(refitted(chosen)) < error(
        refitted(rng.uniform(*np.transpose(BROWN.bounds), (40, 2)))
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: analysis.marginal(m, 0, kT=0), "kT is 0"),
        (lambda m: analysis.marginal(m, 2, kT=1), "keep holds 2"),
        (lambda m: analysis.marginal(m, [False, True], kT=1), "keep holds False"),
        (lambda m: analysis.marginal(m, 0, [9.0], kT=1), "X is empty, or lies outside"),
        (lambda m: analysis.minimum_path(m, [9, 0], [0, 0]), "start is .* outside the bounds"),
        (lambda m: analysis.minimum_path(m, [0, 0], [0]), "end is"),
        (
            lambda m: analysis.basin_difference(m, [(5, 6), (0, 1)], m.bounds_, kT=1),
            "region_from is empty",
        ),
        (
            lambda m: analysis.basin_difference(m, m.bounds_, lambda X: X[:, 0] > 9, kT=1),
            "region_to is empty",
        ),
        (lambda m: analysis.basin_difference(m, m.bounds_, lambda X: X, kT=1), "one boolean"),
        (lambda m: analysis.suggest_points(m, 0), "n_points"),
        (lambda m: analysis.suggest_points(m, 1, target=[[0, 0]]), "target must be a pair"),
        (lambda m: analysis.propagate(m, 3), "func is a int"),
        (lambda m: analysis.stationary_points("model"), "model is a str"),
        (lambda m: m.sample_y([[0, 0]], 0), "n_samples"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted("Müller–Brown"))
