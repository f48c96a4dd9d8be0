"""Data in another form give what the plain form gives, and keep all that was found."""

import pickle

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from sklearn_gradspline import GradientSplineRegressor

from .. import hard
from ..helpers import assert_close, points, sample, variances, wave
from ..landscapes import gradient

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")


def codes(model):
    return [finding.code for finding in model.findings_]


def bent(X):
    return np.cos(3 * X[..., 0] + X[..., 1]) + X[..., 1] ** 2 * X[..., 0]


def windows(rng, n=20):
    t = np.linspace(0, 1, n)
    X = np.c_[t, t**2]
    return X, rng.normal(gradient(bent, X), 0.05)


@pytest.mark.parametrize(("offset", "stated"), [(0, 0.05), (5, 0.05), (0, 0.005)])
def test_the_total_along_a_path_covers(offset, stated):
    pulls = []
    for seed in range(20):
        X, G = windows(np.random.default_rng(seed))
        G[4 + seed % 12] += offset
        model = GradientSplineRegressor().fit(X, G, stated**2)
        step, std = model.predict_difference(X[:1], X[-1:], return_std=True)
        pulls.append((step - bent(X[-1]) + bent(X[0])) / std)
        assert model.outliers_[4 + seed % 12] == bool(offset)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < (1.6 if stated == 0.05 else 2.2)


def test_a_straight_path_is_a_line_and_the_surface_beside_it_is_unsure():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 300)[:, None]
    slopes = rng.normal(np.cos(40 * t) + (t > 0.6), 0.1)
    on_line = GradientSplineRegressor().fit(t, slopes, 0.01)
    X, G = t * [1, 2, 2], slopes * [0.2, 0.3, 0.1]
    on_path = GradientSplineRegressor().fit(X, G, 0.01 / 9)
    assert_close(on_path.predict(X, True), on_line.predict(t, True), 1e-3)
    assert_close(on_path.predict_gradient(X) @ [1, 2, 2], on_line.predict_gradient(t)[:, 0], 1e-3)
    assert on_path.findings_[0].data["point"] == pytest.approx([0.6, 1.2, 1.2], abs=0.01)
    assert on_path.predict([[1, 0, 0]], True)[1] > 30 * on_path.predict(X, True)[1].max()


def test_a_path_is_exported_to_scipy_as_it_is_predicted():
    t = np.linspace(0, 1, 30)[:, None]
    X = t ** [1, 1.5, 2, 3]
    G = np.random.default_rng(0).normal(np.tanh(20 * (t - 0.5)), 0.01, X.shape)
    model = GradientSplineRegressor().fit(X, G, 1e-4)
    assert_close(model.to_scipy()(X), model.predict(X), 1e-5)


def test_a_path_with_a_corner():
    t = np.linspace(0, 1, 12)
    X = np.r_[np.c_[t, t / 5, 0 * t], np.c_[1 + 0 * t, 0.2 + 0 * t, t][1:]]
    model = GradientSplineRegressor().fit(X, wave(X)[1], 1e-8)
    assert_close(model.predict(X), wave(X)[0] - wave(X)[0][0], 1e-4)
    assert_close(model.predict_gradient(X[:11]), wave(X)[1][:11], 1e-3)


def test_replicas_on_a_path_keep_their_common_error():
    rng = np.random.default_rng(0)
    X, G = windows(rng)
    shifts = rng.normal(0, 0.3, 50) * np.ones((*G.shape, 1)) + rng.normal(0, 0.05, (*G.shape, 50))
    model = GradientSplineRegressor(resampling="bootstrap")
    model.fit(X, G, 0.05**2, replicas=G[..., None] + shifts)
    totals = sum(cumulative_trapezoid(shifts[:, d], X[:, d], axis=0)[-1] for d in range(2))
    assert model.predict(X[-1:], True)[1] == pytest.approx(totals.std(), rel=0.1)


@pytest.mark.parametrize("cov", ["none", "variances", "blocks", "whole"])
@pytest.mark.parametrize("mixes", [False, True])
def test_fixed_directions_are_undone(mixes, cov):
    X, G, blocks = sample(n=60, correlation=0.0 if cov == "variances" else 0.4)
    ways = np.array([[1.0, 0.5], [-0.3, 2.0]]) if mixes else np.array([[0, -2.0], [0.5, 0]])
    turned = ways @ blocks @ ways.T

    def in_form(blocks):
        whole = np.einsum("ij,iab->iajb", np.eye(60), blocks).reshape(120, 120)
        return {"none": None, "blocks": blocks, "whole": whole}.get(cov, blocks)

    plain = GradientSplineRegressor().fit(X, G, in_form(blocks))
    given = variances(turned) if cov == "variances" and not mixes else in_form(turned)
    other = GradientSplineRegressor().fit(X, G @ ways.T, given, directions=[ways] * 60)
    exact = not (mixes and cov == "none")  # Unknown noise along mixed directions stays there.
    assert_close(
        other.predict(points(), True), plain.predict(points(), True), 1e-6 if exact else 0.01
    )
    if cov == "none" and exact:
        assert other.noise_scale_ == pytest.approx(np.abs(ways) @ plain.noise_scale_)


@pytest.fixture(scope="module")
def with_idle_axes():
    rng = np.random.default_rng(0)
    X = rng.random((400, 7))
    G = rng.normal(0, 0.05, X.shape)
    G[:, 4] += np.cos(60 * X[:, 4]) + 2 * (X[:, 4] > 0.4)
    with pytest.warns(UserWarning, match="kink at .* on axis 4"):
        return X, G, GradientSplineRegressor(bounds=[(0, 1)] * 7).fit(X, G, 0.05**2)


def test_idle_axes_cost_no_accuracy(with_idle_axes):
    X, G, model = with_idle_axes
    alone = GradientSplineRegressor(bounds=[(0, 1)]).fit(X[:, [4]], G[:, [4]], 0.05**2)
    assert np.std(model.predict(X) - alone.predict(X[:, [4]])) < 1e-9
    assert model.feature_importances_[4] == pytest.approx(1)
    assert model.chi2_ / model.dof_ == pytest.approx(1, abs=0.1)
    slope, std = model.predict_gradient(X[:1], return_std=True)
    assert slope[0, 0] == 0
    assert 0.5 < std[0, 0] / (0.05 / 20) < 4


def test_a_surface_with_idle_axes_answers_every_question(with_idle_axes):
    X, _, model = with_idle_axes
    values, std = model.predict(X[:20], return_std=True)
    assert_close(model.to_scipy()(X[:20]), values)
    assert model.integrate() == pytest.approx(model.predict(points(7, 40_000)).mean(), abs=0.01)
    assert_close(model.sample_y(X[:20], 2000).std(axis=1), std, 0.1)
    assert_close(pickle.loads(pickle.dumps(model)).predict(X[:20], True), (values, std))


@pytest.mark.parametrize("stated", [None, 0.05**2])
@pytest.mark.parametrize(
    "weak",
    [
        lambda X: 0.03 * X[..., 3],
        lambda X: 0.01 * np.sin(15 * X[..., 3]),
        lambda X: 0.3 * (X[..., 2] - 0.5) * (X[..., 3] - 0.5),
    ],
)
def test_a_weak_axis_is_not_idle(weak, stated):
    rng = np.random.default_rng(0)
    X = rng.random((300, 5))
    G = rng.normal(gradient(lambda X: np.sin(3 * X[..., 0]) + weak(X), X), 0.05)
    assert GradientSplineRegressor().fit(X, G, stated).feature_importances_[3] > 0


def test_widening_reaches_the_replicas():
    case = hard.scattered(np.random.default_rng(0), n=200)
    shifts = np.sqrt(case.cov)[..., None] * np.random.default_rng(1).normal(size=(200, 2, 100))

    def fit(factor, cov_factor):
        model = GradientSplineRegressor(resampling="bootstrap")
        replicas = case.grads[..., None] + factor * shifts
        model.fit(case.X, case.grads, cov_factor**2 * case.cov, replicas=replicas)
        return np.median(model.predict_replicas(case.X).std(axis=1))

    # Replicas that are right already must not be widened with the variances.
    assert [fit(1 / 3, 1 / 3), fit(1, 1 / 3)] == pytest.approx([fit(1, 1)] * 2, rel=0.2)
