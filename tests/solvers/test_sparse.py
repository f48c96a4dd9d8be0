"""The sparse solver. benchmarks/axes.py sets it beside a Gaussian process."""

import pickle

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import qmc
from sklearn.preprocessing import StandardScaler

from sklearn_gradspline import (
    GradientSplineRegressor,
    NodeSearchCV,
    SurfaceDisplay,
    TransformedCoordinatesRegressor,
    analysis,
)
from sklearn_gradspline._inputs.domain import Domain
from sklearn_gradspline._inputs.measurements import check_measurements
from sklearn_gradspline._observations.observations import observe
from sklearn_gradspline._solvers.plan import Plan
from sklearn_gradspline._solvers.sparse import design, evidence, growth, moments, normals
from sklearn_gradspline._solvers.sparse.prior import Prior
from sklearn_gradspline._solvers.sparse.ridges import ridge
from sklearn_gradspline._spline.axis import Axis
from sklearn_gradspline._spline.kind import AxisKind
from sklearn_gradspline._spline.modes import Modes
from sklearn_gradspline._spline.sparse_space import SparseSpace
from sklearn_gradspline.exceptions import NoiseWarning, ResolutionWarning

from ..helpers import assert_close, jackknife, points
from ..landscapes import gradient
from ..surrogates import angles, borehole, draw, few_matter, judge, oblique, springs

X, G, VARIANCES = draw(few_matter, 6, 80, 0.02)


def regressor(D=6, **params):
    return GradientSplineRegressor(bounds=[(0, 1)] * D, **params)


@pytest.fixture(scope="module")
def model():
    return regressor().fit(X, G, VARIANCES)


@pytest.fixture(scope="module")
def ridged():
    return regressor(10).fit(*draw(oblique, 10, 80, 0.02))


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("kind", ["variances", "blocks", "directions", "values"])
def test_against_a_dense_twin(kind, dual, monkeypatch):
    """The score, the posterior and the score's gradient, by the textbook's formulae."""
    rng, U = np.random.default_rng(0), points(3, 25).T
    cov = np.eye(3) + 0.3 + np.zeros((25, 1, 1)) if kind == "blocks" else rng.uniform(1, 2, (25, 3))
    more = {
        "directions": {"directions": rng.normal(size=(25, 3, 3))},
        "values": {"values": rng.normal(size=25)},
    }
    data = check_measurements(U.T, rng.normal(size=(25, 3)), cov, **more.get(kind, {}))
    obs, nodes = (
        observe(data, Domain(np.tile([0.0, 1.0], (3, 1)), np.zeros(3, bool))),
        np.linspace(0, 1, 6),
    )
    bases = [Modes.of(Axis(nodes, AxisKind(3, "free")), unit) for unit in np.eye(3)]
    space = SparseSpace(
        [*bases, ridge(np.array([0.6, 0.8, 0]), nodes, U)], np.argwhere(np.ones((3, 3, 2, 3)))
    )
    prior = Prior.first_guess(np.ones(3)).with_bases(np.zeros((1, 4)))
    monkeypatch.setattr(evidence, "works_among_observations", lambda *_: dual)
    monkeypatch.setattr(normals, "_FEW_OBSERVATIONS", 0)
    problem, theta = (
        evidence.Evidence(obs, space, prior),
        np.r_[np.zeros(len(obs.groups)), prior.theta],
    )
    best = evidence.Iterate(problem, obs, theta)

    A, y = obs.probes.matrix(space).toarray() * best.posterior.spreads, obs.targets.ravel()
    W = obs.weigh(np.eye(len(y)).reshape(*obs.targets.shape, -1), best.scales).reshape(len(y), -1)
    H = np.eye(space.size) + A.T @ W @ A
    w = np.linalg.solve(H, A.T @ W @ y)
    assert_close(best.coef, best.posterior.spreads * w, 1e-6)
    assert best.criterion == pytest.approx(y @ W @ (y - A @ w) + np.linalg.slogdet(H)[1])
    assert_close(
        design.variances(obs.probes, space, best.posterior.matrix()).ravel(),
        np.diag(A @ np.linalg.solve(H, A.T)),
        1e-5,
    )
    step = 1e-5 * rng.normal(size=len(theta))
    up, down = (evidence.Iterate(problem, obs, theta + s).criterion for s in (step, -step))
    assert best.gradient() @ step == pytest.approx((up - down) / 2, rel=1e-3)

    # So far the scales were 1 and the hyperprior was at its peak, where neither shows a mistake.
    theta = theta + rng.normal(0, 0.5, len(theta))
    slopes = evidence.Iterate(problem, obs, theta).gradient()
    for step in 1e-5 * rng.normal(size=(3, len(theta))):
        up, down = (evidence.Iterate(problem, obs, theta + s).criterion for s in (step, -step))
        assert slopes @ step == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
@pytest.mark.parametrize(
    ("function", "D", "n", "noise", "target"),
    [
        (borehole, 8, 80, 0.01, 0.004),
        (few_matter, 20, 60, 0.05, 0.03),
        (springs, 10, 80, 0.01, 0.015),
        (oblique, 20, 60, 0.05, 0.06),
        (oblique, 30, 50, 0.05, 0.04),
    ],
)
def test_accuracy_and_coverage(function, D, n, noise, target):
    fits = [regressor(D).fit(*draw(function, D, n, noise, seed)) for seed in range(3)]
    error, coverage = np.mean([judge(fit, function) for fit in fits], axis=0)
    assert fits[0].solver_ == "sparse"
    assert error < target
    assert coverage > 0.86


@pytest.mark.parametrize(("bump", "keeps_ridges"), [(0.0, True), (1.0, False)])
def test_many_points_in_few_axes_keep_ridges_only_if_few_terms_then_suffice(bump, keeps_ridges):
    def surface(U):
        return np.sin(U @ [6, 2, 3, 5]) + bump * np.exp(-np.sum((U - 0.45) ** 2, axis=-1) / 0.09)

    X, grads, variances = draw(surface, 4, 3000, 0.03, seed=3)
    domain = Domain(np.tile([0.0, 1.0], (4, 1)), np.zeros(4, bool))
    obs = observe(check_measurements(X, grads, variances), domain)
    plan = Plan([None] * 4, ["uniform"] * 4, [AxisKind(3, "free")] * 4, np.full(4, np.nan), [0] * 4)
    assert (len(growth.first_stage(obs, plan).best.space.bases) > 4) == keeps_ridges


def test_derivatives_integrals_and_draws_agree(ridged):
    P, steps = points(10, 4), 1e-5 * np.eye(10)
    for plain, derivative in (
        (ridged.predict, ridged.predict_gradient),
        (ridged.predict_gradient, ridged.predict_hessian),
    ):
        numerical = np.stack([(plain(P + h) - plain(P - h)) / 2e-5 for h in steps], axis=-1)
        assert_close(derivative(P), numerical, 1e-4)
    cloud = 0.5 * qmc.Sobol(10, seed=1).random(2**13)
    assert ridged.integrate([(0, 0.5)] * 10) == pytest.approx(
        ridged.predict(cloud).mean() / 2**10, rel=2e-3
    )
    std = ridged.predict(P, return_std=True)[1]
    assert ridged.sample_y(P, 1000).std(axis=1) == pytest.approx(std, rel=0.12)
    assert_close(np.diag(ridged.predict(P, return_cov=True)[1]), std**2, 1e-6)
    assert_close(pickle.loads(pickle.dumps(ridged)).predict(P, True)[1], std)


def test_importances_are_sobols_total_indices(model):
    line = np.linspace(0, 1, 201)
    product = np.exp(np.outer(line, line))
    totals = np.array([product.var(axis=0).mean()] * 2 + [np.sin(4 * line).var(), 1 / 48, 0, 0])
    np.testing.assert_allclose(model.feature_importances_, totals / totals.sum(), atol=0.01)
    assert SurfaceDisplay.from_estimator(model, grid_resolution=8).names[1] == "coordinate 3"


def test_every_kind_of_measurement():
    rng, exact = np.random.default_rng(1), gradient(few_matter, X)
    cov = np.sqrt(VARIANCES[..., None] * VARIANCES[:, None]) * (0.5 * np.eye(6) + 0.5)
    tied = exact + (np.linalg.cholesky(cov) @ rng.normal(size=(80, 6, 1)))[..., 0]
    ways = rng.normal(size=(80, 4, 6))
    boxed = np.mean(
        [gradient(few_matter, X + 0.2 * (u - 0.5)) for u in qmc.Sobol(6, seed=0).random(128)],
        axis=0,
    )
    covered = []
    for y, sample_cov, more in (
        (np.where(rng.random(G.shape) < 0.3, np.nan, G), VARIANCES, {}),
        (G, None, {}),
        (tied, cov, {}),
        (G, np.diag(VARIANCES.ravel()) + 1e-6, {}),
        (tied, cov, {"replicas": jackknife(tied, cov, 60)}),
        (G, VARIANCES, {"values": rng.normal(few_matter(X), 0.01)}),
        (rng.normal(np.einsum("iad,id->ia", ways, exact), 0.03), 0.03**2, {"directions": ways}),
        (boxed + G - exact, VARIANCES, {"footprint": 0.2}),
    ):
        error, coverage = judge(regressor().fit(X, y, sample_cov, **more), few_matter)
        assert error < 0.012
        covered.append(coverage)
    assert np.mean(covered) > 0.85


def test_it_shares_the_noise_model():
    spoiled = G + 3 * (np.arange(80) == 7)[:, None]
    with pytest.warns(NoiseWarning, match="1 of 80"):
        assert judge(regressor().fit(X, spoiled, VARIANCES), few_matter)[0] < 0.01


def test_a_sweep_and_a_transformer():
    search = NodeSearchCV().fit(X, G, VARIANCES)
    assert len({str(member.n_nodes) for member in search.estimators_}) > 1
    wrapped = TransformedCoordinatesRegressor(GradientSplineRegressor(), StandardScaler()).fit(
        X, G, VARIANCES
    )
    for fit in (search, wrapped):
        step, std = fit.predict_difference(X[:40], X[40:], return_std=True)
        assert 0.4 < np.std((step - few_matter(X[40:]) + few_matter(X[:40])) / std) < 1.6
        assert np.argmax(fit.feature_importances_) == 2
        std = fit.predict(X[:2], return_std=True)[1]
        assert fit.sample_y(X[:2], 300).std(axis=1) == pytest.approx(std, rel=0.2)


def test_too_few_points_give_wide_errors_and_a_warning():
    """A flat surface would have an error of 1."""
    with pytest.warns(ResolutionWarning, match="too few"):
        models = [regressor(12).fit(*draw(springs, 12, 4, 0.01, seed)) for seed in range(16)]
    assert np.mean(["too few" in str(model.warnings_) for model in models]) >= 0.75
    error, coverage = np.mean([judge(model, springs) for model in models], axis=0)
    assert error < 0.8
    assert 0.85 < coverage < 0.99


def test_a_hundred_axes_and_no_more():
    assert judge(regressor(100).fit(*draw(few_matter, 100, 50, 0.02)), few_matter)[0] < 0.03
    with pytest.raises(ValueError, match="limit is 100"):
        GradientSplineRegressor().fit(*np.ones((2, 5, 101)))


def test_the_solver_can_be_chosen_or_is_refused():
    small = X[:, :2], G[:, :2], VARIANCES[:, :2]
    model = GradientSplineRegressor(solver="sparse").fit(*small)
    assert_close(model.to_scipy()(small[0]), model.predict(small[0]), 1e-4)
    for params, message in (
        ({"solver": "sparse", "smoothing": 0}, "smoothing='auto'"),
        ({"solver": "grid"}, "solver='grid' cannot"),
    ):
        with pytest.raises(ValueError, match=message):
            GradientSplineRegressor(**params).fit(*small)
    with pytest.raises(ValueError, match="only the sparse solver"):
        GradientSplineRegressor(smoothing=1e-4).fit(*draw(springs, 9, 30, 0.1))


def test_analysis_without_a_lattice():
    model = regressor(5, boundary="periodic").fit(*draw(angles, 5, 2000, 0.5))
    line = np.arange(16) / 16
    exact = angles(np.stack(np.meshgrid(*[line] * 5, indexing="ij"), axis=-1))
    free = -logsumexp(-exact, axis=(1, 2, 3, 4))
    profile = analysis.marginal(model, 0, line, kT=1, n_samples=60)
    assert np.all(
        np.abs(profile.value - free + free[np.argmin(profile.value)]) <= 4 * profile.std + 1e-9
    )
    assert profile.std.max() < 0.2
    halves = analysis.basin_difference(
        model, lambda X: X[:, 0] < 0.5, lambda X: X[:, 0] >= 0.5, kT=1, n_samples=60
    )
    sums = [logsumexp(-free[np.arange(9) + k - 16], b=np.r_[0.5, np.ones(7), 0.5]) for k in (0, 8)]
    assert abs(halves.value - sums[0] + sums[1]) < 4 * halves.std < 0.5
    minima = analysis.stationary_points(model, n_samples=40)
    assert angles(minima.X[0]) < exact.min() + 0.1
    assert np.all(
        np.abs(minima.value - angles(minima.X) + angles(minima.X[0]))[1:] < 4.5 * minima.std[1:]
    )
    path = analysis.minimum_path(model, *minima.X[:2], n_samples=40)
    assert abs(path.barrier - angles(path.saddle) + angles(minima.X[0])) < 4 * path.barrier_std
    assert np.linalg.norm(model.predict_gradient([path.saddle])) < 0.1
    batch = analysis.suggest_points(model, 3)
    assert batch.std[-1] < batch.std_now


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
@pytest.mark.parametrize("D", [4, 7])
def test_a_monotonic_constraint_that_binds(D):
    def function(X):
        return np.maximum(X[..., 0].real - 0.5, 0) * (X[..., 0] - 0.5) ** 2 + np.sin(
            X[..., 1:]
        ).sum(-1)

    X, fresh = points(D, 150), np.clip(1.4 * points(D, 20_000, seed=1) - 0.2, 0, 1)
    G = np.random.default_rng(0).normal(gradient(function, X), 0.1)
    free = regressor(D).fit(X, G, 0.01)
    model = regressor(D, monotonic_cst=[1] + [0] * (D - 1)).fit(X, G, 0.01)
    assert free.predict_gradient(fresh)[:, 0].min() < -0.005
    assert model.predict_gradient(fresh)[:, 0].min() > -1e-4
    errors = [np.std(each.predict(fresh) - function(fresh)) for each in (model, free)]
    assert errors[0] < 1.3 * errors[1]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("kind", ["variances", "blocks", "directions", "values"])
def test_moments_give_the_sums_over_the_points(kind, periodic):
    rng, U = np.random.default_rng(0), points(3, 700).T
    cov = (
        np.eye(3) + 0.3 + np.zeros((700, 1, 1)) if kind == "blocks" else rng.uniform(1, 2, (700, 3))
    )
    more = {
        "directions": {"directions": rng.normal(size=(700, 3, 3))},
        "values": {"values": rng.normal(size=700)},
    }
    data = check_measurements(U.T, rng.normal(size=(700, 3)), cov, **more.get(kind, {}))
    rings = np.array([False, periodic, False])
    obs = observe(data, Domain(np.tile([0.0, 1.0], (3, 1)), rings))
    kinds = [AxisKind(3, "periodic" if ring else "free") for ring in rings]
    axes = [Axis(np.linspace(0, 1, 129), kind) for kind in kinds]
    terms = np.argwhere(np.ones((5, 5, 3)))
    space = SparseSpace(list(map(Modes.of, axes, np.eye(3))), terms[terms.sum(axis=1) < 7])
    for group, (A, y) in zip(obs.groups, design.whitened(obs, space), strict=True):
        gram, rhs = moments.normal_equations(obs, group, space)
        assert_close(gram, A.T @ A, 1e-4)
        assert_close(rhs, y @ A, 1e-4)


def space_with_ridges(U):
    nodes = np.linspace(0, 1, 6)
    bases = [Modes.of(Axis(nodes, AxisKind(3, "free")), unit) for unit in np.eye(3)]
    ridges = [ridge(np.array(way), nodes, U) for way in ([0.6, 0.8, 0], [0.6, 0, -0.8])]
    return SparseSpace(bases + ridges, np.argwhere(np.ones((3, 3, 2, 4, 3))))


def test_a_bilinear_form_gives_the_sum_of_the_terms():
    U = points(3, 600).T
    space = space_with_ridges(U)
    coef = np.random.default_rng(0).normal(size=space.size)
    orders = [(0, 0, 0), (1, 0, 0), (0, 1, 1), (0, 0, 2)]
    expected = [space.design(U, nu) @ coef for nu in orders]
    assert_close(space.evaluate(coef, U, orders), np.array(expected), 1e-10)


def test_the_sums_follow_a_few_new_weights(monkeypatch):
    rng, U = np.random.default_rng(0), points(3, 1200).T
    data = check_measurements(U.T, rng.normal(size=(1200, 3)), 1.0, values=rng.normal(size=1200))
    obs = observe(data, Domain(np.tile([0.0, 1.0], (3, 1)), np.zeros(3, bool)))
    space, other = (
        space_with_ridges(U),
        obs.widened(np.where(np.arange(1200) % 9, 1.0, [[1e4]] * 4)),
    )
    before = normals.normals(obs, space)
    monkeypatch.delattr(normals, "normals")  # Summing all the points again would now fail.
    after = normals.reweighted_normals(before, obs, other, space)
    for normal, (A, y) in zip(after, design.whitened(other, space), strict=True):
        assert_close(normal.gram, (A.T @ A)[np.ix_(normal.columns, normal.columns)], 1e-10)
        assert_close(normal.rhs, (y @ A)[normal.columns], 1e-10)


def test_independent_noise_on_three_axes_is_not_called_correlated():
    def ripple(U):
        return np.sin(U @ [7, 5, 6]) + np.exp(-12 * np.sum((U - 0.6) ** 2, axis=-1))

    assert not regressor(3).fit(*draw(ripple, 3, 40_000, 0.02)).findings_


def test_a_parameter_of_one_rank_changes_only_the_terms_with_that_rank():
    ranks, smooth = np.array(list(np.ndindex(5, 4))), Prior.first_guess(np.array([1.0, 3.0]))
    rich = smooth.with_every_rank(np.array([3, 2]))
    np.testing.assert_allclose(rich.log_variances(ranks), smooth.log_variances(ranks))
    moved = rich.at(np.r_[smooth.theta, 0.0, 1.0, 10.0])
    change = moved.log_variances(ranks) - smooth.log_variances(ranks)
    np.testing.assert_allclose(change, (ranks[:, 0] == 3) + 10 * (ranks[:, 1] == 2), atol=1e-9)


def test_repeated_runs_of_points_give_what_the_same_points_give_in_any_order(model):
    rng, D = np.random.default_rng(0), model.n_features_in_
    X = np.tile(rng.random((300, D)), (4, 1))
    X[:, [1, 3]] = np.repeat(rng.random((4, 2)), 300, axis=0)
    order = rng.permutation(len(X))
    np.testing.assert_allclose(model.predict(X)[order], model.predict(X[order]), atol=1e-10)
