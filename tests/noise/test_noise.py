"""What noise="auto" finds. benchmarks/noise.py measures the same on more seeds."""

import warnings

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import erf

from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV
from sklearn_gradspline._noise.neighbourhood import _count_alike, _departs_from_trend
from sklearn_gradspline._noise.plateau import faint_plateau
from sklearn_gradspline.exceptions import NoiseWarning, PoorFitWarning

from .. import hard, real_data
from ..hard import CASES, attempt, even, observed, scattered
from ..helpers import jackknife, sample, wave
from ..landscapes import gradient


def make(name, seed=0):
    return CASES[name][0](np.random.default_rng(seed))


def bowl(X):
    return wave(X.reshape(-1, 2))[0].reshape(X.shape[:-1]) + np.sum(X**3, axis=-1)


def small(seed=0, **kind):
    return scattered(np.random.default_rng(seed), bowl, 200, **kind)


def said(result, words):
    (warning,) = result.warnings
    return isinstance(warning, NoiseWarning) and words in str(warning)


def test_clean_data_are_left_alone():
    for seed in range(5):
        auto, stated = attempt(small(seed)), attempt(small(seed), noise="stated", kinks=None)
        assert not auto.warnings
        assert auto.rms == pytest.approx(stated.rms, rel=0.01)


@pytest.mark.parametrize("count", [2, 20])
def test_outliers_are_left_out(count):
    case = small(outliers=count)
    result = attempt(case)
    assert set() < set(case.glaring) <= set(np.flatnonzero(result.model.outliers_)) <= set(case.bad)
    assert said(result, f"{result.model.outliers_.sum()} of 200")
    kept = ~result.model.outliers_
    slopes = result.model.predict_gradient(case.X)
    assert result.model.chi2_ == pytest.approx(
        np.sum(((slopes - case.grads) ** 2 / case.cov)[kept]), rel=0.01
    )
    assert result.rms < 1.3 * attempt(small()).rms


@pytest.mark.parametrize("params", [{"noise": "stated"}, {"smoothing": 0, "n_nodes": 4}])
def test_the_noise_model_can_be_turned_off(params):
    result = attempt(small(outliers=5), **params)
    assert not result.model.outliers_.any()
    assert [type(warning) for warning in result.warnings] == [PoorFitWarning]


@pytest.mark.parametrize(("place", "widest"), [(1, 0.5), (6, 0.04), (14, 0.5)])
def test_one_bad_window_on_a_line(place, widest):
    """Inside the line the window is left out, and the error stays near 0.1 / √15.

    Beside an end it may be a feature, so the error must hold the 5.2 / 15 that it adds.
    """
    pulls = []
    for rng in map(np.random.default_rng, [place, *range(7, 14)]):
        case = observed(hard.well, even(16), rng.normal(0, 0.1, (16, 1)), 0.01)
        case.grads[place] += 5.2
        model = attempt(case).model
        assert np.flatnonzero(model.outliers_).tolist() in ([[6]] if place == 6 else [[], [place]])
        change, std = model.predict_difference([[0]], [[1]], return_std=True)
        assert std < widest
        pulls.append((change - case.truth[-1] + case.truth[0]) / std)
    assert np.abs(pulls).max() < 3
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_moderate_outliers_are_told_from_heavy_tails_on_three_axes():
    """Under Student's t with ν = 5, three components of 9 never come by chance."""
    found = []
    for rng in map(np.random.default_rng, range(4)):
        X, noise = rng.random((100, 3)), rng.standard_t(5, (100, 3))
        noise[:5] = 9 * np.sign(noise[:5])
        case = observed(lambda X: np.sum(X**2, axis=-1), X, 0.1 * noise, None)
        found.append(attempt(case).model.outliers_)
    assert np.mean(found, axis=0)[:5].mean() >= 0.75
    assert not np.any(found, axis=0)[5:].any()


@pytest.mark.parametrize("seed", [0, 14, 18])
def test_a_bad_point_that_the_spline_bends_to_in_a_plane(seed):
    case = scattered(np.random.default_rng(seed), n=100, outliers=1)
    assert np.flatnonzero(attempt(case).model.outliers_).tolist() == case.bad.tolist()


def test_a_bad_point_leaves_no_kink_or_flagged_neighbour_behind():
    case = make("2% outliers", 9)
    model = attempt(case).model
    assert set(np.flatnonzero(model.outliers_)) == set(case.bad)
    assert not any(map(len, model.kinks_))


def test_a_narrow_peak_that_several_points_support_stays():
    noise = np.random.default_rng(0).normal(0, 0.01, (41, 1))
    result = attempt(
        observed(lambda X: 0.015 * erf((X[..., 0] - 0.43) / 0.03), even(41), noise, 1e-4)
    )
    assert not result.warnings
    assert result.rms < 0.002


def test_noisy_variances_are_pooled():
    results = [attempt(small(seed, blocks=3)) for seed in range(3)]
    assert all(said(result, "pooled") for result in results)
    assert np.mean([r.rms for r in results]) < 1.25 * np.mean(
        [attempt(small(s)).rms for s in range(3)]
    )


def test_errors_are_widened_and_never_narrowed():
    right, tight, loose = (attempt(small(stated=factor)) for factor in (1, 0.5, 2))
    assert said(tight, "widened")
    assert tight.model.noise_scale_ == pytest.approx([2, 2], rel=0.1)
    assert tight.model.chi2_ == pytest.approx(4 * right.model.chi2_, rel=0.02)
    errors = [r.model.predict([[0.8, 0.8]], return_std=True)[1][0] for r in (right, tight, loose)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    assert errors[2] > 1.7 * errors[0]


def test_noise_that_grows_with_the_slope():
    results = [attempt(make("no errors", seed)) for seed in range(4)]
    assert all(said(result, "grows with the slope") for result in results)
    assert min(result.coverage for result in results) > 0.85
    assert 0.92 < np.mean([result.coverage for result in results]) < 0.995
    # The same data with their true errors set the standard.
    told = [attempt(make("clean", seed)).rms for seed in range(4)]
    assert np.mean([result.rms for result in results]) < 1.08 * np.mean(told)


def test_a_variance_function_gives_the_errors_of_the_true_variances():
    x, ends, ratios = even(400), [[0.1], [0.9]], []
    std = 0.02 * 10**x
    for rng in map(np.random.default_rng, range(6)):
        case = observed(lambda X: X[..., 0] ** 2, x, rng.normal(0, std), None)
        models = attempt(case).model, GradientSplineRegressor().fit(x, case.grads, std**2)
        ratios.append(np.divide(*(model.predict_gradient(ends, True)[1][:, 0] for model in models)))
    assert np.median(ratios, axis=0) == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize(
    ("name", "seeds", "least"),
    [
        ("8 points, no errors", 50, 0.9),
        ("15 points, no errors", 60, 0.88),
        ("first-order transition", 30, 0.9),
    ],
)
def test_coverage(name, seeds, least):
    assert least <= np.mean([attempt(make(name, s), s).coverage for s in range(seeds)]) < 0.995


@pytest.mark.parametrize("seed", range(4))
def test_the_error_from_few_points_does_not_hang_on_rounding(seed):
    case, stds = make("8 points, no errors", seed), []
    for nudge in (0.0, 1e-13, 3e-12):
        case.grads *= 1 + nudge * np.arange(8)[:, None]
        stds.append(attempt(case).model.predict_difference([[0]], [[1]], return_std=True)[1][0])
    assert stds == pytest.approx([stds[0]] * 3, rel=0.02)


@pytest.mark.parametrize("n", [24, 28, 44])
def test_a_rough_line_without_errors_is_not_taken_to_have_no_noise(n):
    x, pulls = even(n), []
    for rng in map(np.random.default_rng, range(25)):
        case = observed(
            lambda X: np.sin(n * X[..., 0] / 2) / n, x, rng.normal(0, 0.05, x.shape), None
        )
        model = GradientSplineRegressor(noise="stated").fit(x, case.grads)
        assert model.noise_scale_[0] > 0.005
        steps, stds = model.predict_difference(x[:-8], x[8:], return_std=True)
        pulls.append((steps - case.truth[8:] + case.truth[:-8]) / stds)
    assert 0.9 < np.mean(np.abs(pulls) < 1.96) < 1


def test_a_given_kink_within_rounding_of_a_given_node():
    x = np.linspace(0, 1, 50)[:, None]
    model = GradientSplineRegressor(nodes=[np.arange(11) * 0.1], kinks=[[0.3]])
    model.fit(x, np.random.default_rng(0).normal(x > 0.3, 0.01), 1e-4)
    assert len(model.nodes_[0]) == 11
    assert model.predict([[1.0]]) == pytest.approx(0.7, abs=0.01)


def test_noise_shared_on_a_line():
    results = [attempt(hard.dragged(np.random.default_rng(s), s % 2, 600, 8), s) for s in range(14)]
    assert np.mean([result.coverage for result in results]) > 0.88
    # The mean of n samples that forget in τ steps has the variance 2 τ σ² / n.
    errors = [result.model.predict([[1]], return_std=True)[1][0] for result in results]
    assert 0.9 < np.median(errors) / np.sqrt(2 * 8 * 2**2 / 600) < 1.35
    assert np.median([r.model.noise_correlation_[0] for r in results]) == pytest.approx(
        8 / 600, rel=0.3
    )


def test_a_long_time_series_without_errors_is_not_taken_for_structure():
    results = [attempt(make("time series, no errors", seed), seed) for seed in range(5)]
    assert all(said(result, "correlated") for result in results)
    assert np.median([result.coverage for result in results]) > 0.9
    errors = [result.model.predict([[1]], return_std=True)[1][0] for result in results]
    assert np.median(errors) == pytest.approx(np.sqrt(2 * 20 * 2**2 / 2000), rel=0.15)


def test_a_short_line_on_which_shared_noise_could_be_structure_warns():
    cases = [hard.dragged(np.random.default_rng(seed), False, 60, 4) for seed in range(8)]
    results = list(map(attempt, cases))
    assert any("cannot tell" in str(result.warnings) for result in results)
    assert sum(bool(result.warnings) for result in results) >= 5


def test_noise_shared_in_a_plane():
    results = [attempt(make("noise shared over 1.5 bins", seed)) for seed in range(4)]
    assert all(said(result, "correlated") for result in results)
    lengths = np.mean([result.model.noise_correlation_ for result in results], axis=0)
    scales = np.mean([result.model.noise_scale_ for result in results], axis=0)
    assert lengths == pytest.approx([3 / 39] * 2, rel=0.15)
    assert scales == pytest.approx([np.sqrt(4 * np.pi) * 1.5] * 2, rel=0.15)
    assert np.mean([result.coverage for result in results]) > 0.88


@pytest.mark.parametrize("shared", [False, True])
def test_noise_shared_only_where_points_crowd(shared):
    reported, pulls = [], []
    for rng in map(np.random.default_rng, range(6)):
        sites = rng.random((150, 3))
        X = np.repeat(sites, 6, axis=0) + rng.normal(0, 0.002, (900, 3))
        of_sites = np.repeat(rng.normal(size=sites.shape), 6, axis=0)
        noise = 0.6 * rng.normal(size=X.shape) + 0.8 * (
            of_sites if shared else rng.normal(size=X.shape)
        )
        order = rng.permutation(len(X))
        X, noise = X[order], noise[order]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoiseWarning)
            model = GradientSplineRegressor().fit(X, np.cos(3 * X) + 0.1 * noise, 0.01)
        reported.append(any(each.code == "correlated_noise" for each in model.findings_))
        steps, stds = model.predict_difference(sites[:75], sites[75:], return_std=True)
        truth = np.sin(3 * sites).sum(axis=1) / 3
        pulls.append((steps - truth[75:] + truth[:75]) / stds)
    assert reported == [shared] * 6
    assert np.mean(np.abs(pulls) < 1.96) > 0.85  # Taken as independent, shared noise gives 0.72.


def test_a_kink_between_the_lines_of_a_coarse_grid():
    X = even(9, 2)
    for rng in map(np.random.default_rng, range(4)):
        case = observed(
            lambda X: np.sqrt((X[..., 0] - 0.52) ** 2) + np.sin(X.sum(axis=-1)),
            X,
            rng.normal(0, 0.02, X.shape),
            None,
        )
        result = attempt(case)
        assert result.model.kinks_[0] == pytest.approx([0.52], abs=1 / 16)
        assert result.coverage > 0.9


def test_a_kink_is_found_and_costs_no_accuracy():
    ratios = []
    for seed in range(8):
        case = make("first-order transition", seed)
        result = attempt(case)
        assert result.model.kinks_[0] == pytest.approx([case.at], abs=0.6 / 29)
        trapezoid = cumulative_trapezoid(case.grads[:, 0], case.X[:, 0], initial=0)
        ratios.append([result.rms, np.std(trapezoid - case.truth)])
    assert np.divide(*np.mean(ratios, axis=0)) < 1.1


def test_a_kink_across_a_plane():
    case = hard.creased(np.random.default_rng(1), bend=0, n=400)
    kinks = attempt(case).model.kinks_
    assert kinks[0] == pytest.approx([case.at], abs=0.01)
    assert not len(kinks[1])


@pytest.mark.parametrize("boundary", ["free", "natural", "periodic"])
@pytest.mark.parametrize("degree", [3, 4, 5])
def test_given_kinks_are_exact(boundary, degree):
    x = (np.arange(100)[:, None] + 0.5) / 100
    model = GradientSplineRegressor(
        7, degree=degree, boundary=boundary, bounds=[(0, 1)], smoothing=0, kinks=[[0.21, 0.71]]
    )
    model.fit(x, np.where((x > 0.21) & (x < 0.71), 2.0, -2.0), 1.0)
    truth = -2 * np.abs((x[:, 0] - 0.21) % 1 - 0.5)
    np.testing.assert_allclose(model.predict(x), truth - truth[0], atol=1e-9)
    np.testing.assert_allclose(model.to_scipy()(x), truth - truth[0], atol=1e-9)


def test_a_curved_kink_widens_the_errors_and_keeps_the_fit():
    cases = [hard.creased(np.random.default_rng(seed), n=500) for seed in range(3)]
    auto, stated = (
        np.mean([(r.rms, r.coverage) for r in (attempt(case, noise=noise) for case in cases)], 0)
        for noise in ("auto", "stated")
    )
    assert auto[0] < 1.35 * stated[0]
    assert auto[1] > max(stated[1], 0.9)


@pytest.mark.parametrize("jitter", [0, 0.008])
def test_separate_pieces(jitter):
    case = make("two segments")
    case.X += np.random.default_rng(0).uniform(-jitter, jitter, case.X.shape)
    result = attempt(case)
    assert said(result, "2 separate pieces")
    std = result.model.predict_difference([[-0.3, 0]], [[-0.2, 0], [0.3, 0]], return_std=True)[1]
    assert std[0] < 0.05 < 1 < std[1]


def test_raw_samples_are_averaged_with_their_autocorrelation():
    rng, x = np.random.default_rng(0), np.repeat(even(12), 2000, axis=0)
    noise = hard.autoregressive(rng, (2000, 12), 10).T.reshape(-1, 1) * (0.2 + 3 * x)
    with pytest.warns(NoiseWarning, match="repeated samples at 12 points"):
        model = GradientSplineRegressor().fit(x, gradient(hard.well, x) + noise)
    exact = GradientSplineRegressor().fit(
        even(12), gradient(hard.well, even(12)), (0.2 + 3 * even(12)) ** 2 / 100
    )
    assert model.predict([[1]], True)[1] == pytest.approx(exact.predict([[1]], True)[1], rel=0.2)
    assert model.outliers_.shape == (24000,)


def test_an_oblique_path_with_a_constant_column():
    """The last steps are long, and the slope across them changes fast."""
    t = np.linspace(0, 1, 14)
    X = np.c_[t, t**6, np.full(14, 0.3)]

    def function(X):
        return np.sin(5 * X[..., 0]) + np.tanh(6 * X[..., 1]) * X[..., 0] + X[..., 2]

    noise = np.random.default_rng(0).normal(0, 0.05, X.shape)
    case = observed(function, X, noise, 0.05**2)
    change, std = attempt(case).model.predict_difference(X[:1], X[-1:], return_std=True)
    assert abs(change - case.truth[-1] + case.truth[0]) < 2 * std < 0.4


@real_data.needed
def test_a_real_path_along_which_several_coordinates_move():
    change, std, mbar = real_data.cb7()
    assert abs(change - mbar) < 0.36
    assert std < 0.72


X, G, COV = sample(n=150)
REPLICAS = jackknife(G, COV, 40)
SPREAD = REPLICAS - G[..., None]


def end_error(model):
    return model.predict([[1, 1]], return_std=True)[1][0]


@pytest.mark.parametrize(
    ("factor", "words"),
    [(6.2, "resampling='bootstrap'"), (39, "resampling='runs'"), (1 / 6, "unbinned")],
)
def test_replicas_of_the_wrong_kind(factor, words):
    wrong = G[..., None] + factor * SPREAD
    with pytest.warns(NoiseWarning, match=words):
        mended = GradientSplineRegressor().fit(X, G, COV, replicas=wrong)
    right = GradientSplineRegressor().fit(X, G, COV, replicas=REPLICAS)
    assert end_error(mended) == pytest.approx(end_error(right), rel=0.1)
    for model in (
        GradientSplineRegressor(),
        NodeSearchCV(GradientSplineRegressor(smoothing=0), {"n_nodes": [3, 4]}),
    ):
        with pytest.warns(PoorFitWarning, match=words):
            model.fit(X, replicas=wrong)


def test_independent_runs_as_replicas():
    runs = GradientSplineRegressor(resampling="runs").fit(X, replicas=G[..., None] - 39 * SPREAD)
    assert end_error(runs) == pytest.approx(
        end_error(GradientSplineRegressor().fit(X, replicas=REPLICAS))
    )


def test_a_sweep_of_smoothed_fits_shares_one_noise_model():
    case = small(outliers=4)
    with pytest.warns(NoiseWarning, match="of 200"):
        search = NodeSearchCV(GradientSplineRegressor(), {"n_nodes": [6, 8]}).fit(
            case.X, case.grads, case.cov
        )
    assert set(np.flatnonzero(search.outliers_)) == set(case.glaring)
    assert np.std(search.predict(case.X) - case.truth) < 1.5 * attempt(small()).rms


def spiked(X):
    return np.sin(3 * X[..., 0]) - 0.03 * np.exp(-(((X[..., 0] - 0.55) / 0.01) ** 2))


def test_faint_shared_noise_beside_a_sharp_feature_is_in_the_error():
    coverages = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        shared = gaussian_filter1d(rng.normal(size=900), 5.0)
        noise = 0.03 * shared / shared.std() + rng.normal(0, 0.01, 900)
        coverages.append(attempt(observed(spiked, even(900, 1), noise[:, None], None)).coverage)
    assert np.mean(coverages) > 0.6  # Taken as signal alone, the wiggles give 14%.


def test_white_noise_and_rough_signal_have_no_faint_plateau():
    u, ones = np.linspace(0, 1, 800), np.ones(800)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        white = rng.normal(0, 0.01, 800)
        rough = rng.normal(size=60) @ np.sin(np.outer(np.geomspace(6, 600, 60), u + 1))
        shared = gaussian_filter1d(rng.normal(0, 0.1, 800), 3.0)
        assert faint_plateau(u, np.cos(3 * u) + white, ones, 1e-4) is None
        assert faint_plateau(u, rough + white, ones, 1e-4) is None
        found = faint_plateau(u, np.cos(3 * u) + shared + white, ones, 1e-4)
        assert found == pytest.approx(0.1**2, rel=0.6)


def test_a_rough_line_that_passes_for_noise_is_still_followed():
    X, lengths = even(1000, 1), np.geomspace(0.006, 1, 60)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        phases = rng.uniform(0, 7, 60)

        def rough(X, phases=phases):
            return np.sin(2 * np.pi * X / lengths + phases) @ lengths / 30 + 2 * X[..., 0] ** 2

        case = observed(rough, X, rng.normal(0, 0.05, X.shape), None)
        trapezoid = cumulative_trapezoid(case.grads[:, 0], X[:, 0], initial=0)
        assert attempt(case).rms < 2 * np.std(trapezoid - case.truth)


def test_a_point_that_was_screened_out_beside_a_kink_still_places_it():
    # The lone point beyond the kink has only neighbours from the near side, so it stands out.
    X = np.r_[np.linspace(0, 0.5, 150), 0.502, np.linspace(0.55, 1, 60)][:, None]
    case = observed(lambda X: np.sin(X[..., 0]) + np.maximum(X[..., 0] - 0.501, 0), X, 0 * X, None)
    model = attempt(case).model
    assert model.kinks_[0] == pytest.approx([0.501], abs=1e-3)
    assert not model.outliers_.any()


@pytest.mark.parametrize(("between", "count"), [(0.5, 0), (1.5, 2)])
def test_matching_slopes_further_on_count_only_beside_a_crease(between, count):
    """Points 2 and 3 have the slope of point 0, and point 1 lies on the way to them.

    On a smooth ramp its slope is intermediate. Across a crease it is further off than the fit.
    """
    steps = np.array([[[0.05, 0.1, 0.1]], [[0.0, -0.02, 0.02]]])
    assert _count_alike(steps, np.array([[between, 0.1, 0.1]])).tolist() == [count]


def test_a_gross_error_on_a_ramp_departs_from_the_trend_and_a_point_at_a_crease_does_not():
    """Either way, the two neighbours furthest to the left have the point's own slope."""
    x = np.array([-0.1, -0.1, 0.02, 0.05, 0.05, 0.1, 0.1, 0.1])
    y = np.array([-0.02, 0.02, 0.1, -0.05, 0.05, -0.1, 0.0, 0.1])
    steps, is_other = np.array([[x], [y]]), np.ones((1, 8), dtype=bool)
    noise = np.random.default_rng(0).normal(size=(2, 1, 8))
    assert _departs_from_trend(steps, noise + 300 * (x + 0.1), is_other).all()
    assert not _departs_from_trend(steps, noise + 30 * (x > 0), is_other).any()


def test_a_lone_point_between_a_gap_and_a_kink_shows_the_kink():
    def height(X):
        return 0.6 * np.sqrt((X[..., 0] - 0.502) ** 2) + 0.1 * np.sin(8 * X[..., 0])

    x = np.r_[np.linspace(0, 0.38, 16), 0.494, np.linspace(0.51, 1, 18)][:, None]
    for rng in map(np.random.default_rng, range(4)):
        result = attempt(observed(height, x, rng.normal(0, 0.02, x.shape), 0.02**2))
        assert not result.model.outliers_.any()
        assert result.rms < 0.01


@pytest.mark.parametrize("cov", [None, 0.03**2])
def test_a_few_points_between_a_kink_and_a_gap_are_kept(cov):
    def height(X):
        return 2 * np.sqrt((X[..., 0] - 0.5825) ** 2) + 0.3 * np.sin(5 * X[..., 0])

    for rng in map(np.random.default_rng, range(8)):
        beyond = rng.uniform(0.585, 0.6, 3)
        x = np.r_[beyond, 0.58, rng.uniform(0, 0.58, 44), rng.uniform(0.7, 1, 8)][:, None]
        result = attempt(observed(height, x, rng.normal(0, 0.03, x.shape), cov))
        assert not result.model.outliers_.any()
        assert result.rms < 0.02


def test_a_well_with_a_point_at_its_very_bottom_is_kept():
    x = even(51)
    for rng in map(np.random.default_rng, range(4)):
        case = observed(
            lambda X: np.sin(4 * X[..., 0]) / 6 - 0.08 * np.exp(-1250 * (X[..., 0] - 0.6) ** 2),
            x,
            rng.normal(0, 0.01, x.shape),
            None,
        )
        assert attempt(case).rms < 0.005  # Without the well it is 0.014.


def test_a_bad_point_near_the_end_of_a_short_line_is_not_blamed_on_the_end():
    x, found = even(21), []
    for rng in map(np.random.default_rng, range(8)):
        noise = rng.normal(0, 0.012, x.shape)
        noise[18] += 1
        case = observed(lambda X: np.sin(8 * X[..., 0]) / 8, x, noise, 0.012**2)
        found.append(np.flatnonzero(attempt(case).model.outliers_).tolist())
    assert found == [[18]] * 8


def test_outliers_among_repeated_points_do_not_pass_for_a_step():
    for rng in map(np.random.default_rng, range(10)):
        x = rng.choice(rng.random(500), (900, 1))
        noise, bad = rng.normal(0, 0.1, x.shape), rng.random(900) < 0.08
        noise[bad] *= 80
        outliers = attempt(
            observed(lambda X: np.sin(5 * X[..., 0]), x, noise, None)
        ).model.outliers_
        assert outliers[bad].mean() > 0.85


def test_a_bad_point_on_a_rough_line_does_not_pass_for_a_kink():
    """Each of these lines is first given a kink at its bad point, which costs it 0.02."""
    x = np.linspace(0, 1, 32)[:, None]
    for rng in map(np.random.default_rng, [8, 13, 53]):
        k = rng.uniform(5, 30, 6)
        amplitudes, phases = rng.normal(size=6) / np.sqrt(k), rng.uniform(0, 7, 6)
        grads = rng.normal(np.cos(x * k + phases) @ amplitudes[:, None], 0.02)
        grads[rng.integers(2, 30)] += rng.uniform(0.5, 2)
        with warnings.catch_warnings(action="ignore", category=NoiseWarning):
            model = GradientSplineRegressor().fit(x, grads, np.full(x.shape, 0.02**2))
        assert np.std(model.predict(x) - np.sin(x * k + phases) @ (amplitudes / k)) < 0.012


def test_shared_noise_without_errors_keeps_the_level_of_each_component():
    rng, X = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1).T / 39
    noise = gaussian_filter(rng.normal(size=(40, 40, 2)), [1, 1, 0]).reshape(-1, 2)
    with pytest.warns(NoiseWarning, match="correlated"):
        model = GradientSplineRegressor(solver="banded").fit(X, gradient(bowl, X) + noise * [1, 2])
    assert model.noise_scale_[1] / model.noise_scale_[0] == pytest.approx(2, rel=0.2)


def test_a_narrow_peak_with_a_gross_error_on_it_stays():
    def step(X):
        return 0.02 * np.tanh((X[..., 0] - 0.505) / 0.0065) + np.sin(6 * X[..., 0]) / 8

    x, errors = even(350), []
    for seed in range(14):
        rng = np.random.default_rng(seed)
        noise = rng.normal(0, 0.07, x.shape)
        noise[[45, 173 + seed % 7, 284, 314]] += rng.uniform(3, 10, (4, 1))
        errors.append(attempt(observed(step, x, noise, 0.07**2)).rms)
    assert max(errors) < 0.012  # Without the peak it is 0.02.


def test_fluctuations_of_just_the_stated_size_are_not_followed():
    """Fitted as signal, they would leave residuals far below the stated errors."""
    x = even(1500)
    for rng in map(np.random.default_rng, range(3)):
        memory = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=2000))[500:, None]
        case = observed(lambda X: np.sin(6 * X[..., 0]), x, 2 * memory, 2.0**2)
        slopes = attempt(case).model.predict_gradient(x)
        assert np.std(slopes - 6 * np.cos(6 * x)) < 0.6 * np.std(2 * memory)
