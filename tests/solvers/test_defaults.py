"""Accuracy and coverage of the defaults. benchmarks/accuracy.py does the same on more seeds."""

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor
from sklearn_gradspline.exceptions import GradSplineWarning, NoiseWarning

from .. import hard, real_data
from ..helpers import points, rms, sample, wave
from ..surfaces import SURFACES, trial


@pytest.mark.parametrize(("mock", "target"), [(1, 0.32), (2, 0.68), (3, 0.4)])
def test_mocks(mock, target):
    error, coverage = np.mean([trial(f"mock {mock}", seed) for seed in range(12)], axis=0)
    assert error <= target
    assert 0.88 <= coverage <= 0.99


# A gap can swallow the whole of the sharp step, and then nothing can know that it was there.
@pytest.mark.parametrize(
    ("name", "gap"),
    [(n, g) for n in SURFACES for g in (False, True) if (n, g) != ("sharp step", True)],
)
def test_coverage(name, gap):
    seeds = {1: 24, 2: 5, 3: 2}[SURFACES[name].D]
    assert 0.86 <= np.mean([trial(name, seed, gap)[1] for seed in range(seeds)]) < 1


@pytest.mark.parametrize("given", ["nothing", "relative", "replicas"])
def test_coverage_without_stated_errors(given):
    pulls, P, Q = [], points(), points(seed=1)
    for seed in range(30):
        X, _, _ = sample(seed=seed)
        samples = np.random.default_rng(seed).normal(wave(X)[1][..., None], 0.3, (*X.shape, 10))
        replicas = (samples.sum(axis=2, keepdims=True) - samples) / 9
        extra = {
            "nothing": {},
            "relative": {"sample_cov": 50.0},
            "replicas": {"replicas": replicas},
        }
        model = GradientSplineRegressor(absolute_sigma=given != "relative")
        change, std = model.fit(X, samples.mean(axis=2), **extra[given]).predict_difference(
            P, Q, True
        )
        pulls.append((change - wave(Q)[0] + wave(P)[0]) / std)
    assert 0.90 <= np.mean(np.abs(pulls) < 1.96) <= 0.99


def test_errors_grow_in_a_gap():
    data = SURFACES["torus"].draw(0)
    keep = np.linalg.norm(data.X - 0.5, axis=1) > 0.25
    errors = [
        GradientSplineRegressor(**SURFACES["torus"].params)
        .fit(data.X[rows], data.grads[rows], data.sample_cov[rows])
        .predict([[0.5, 0.5]], return_std=True)[1]
        for rows in (slice(None), keep)
    ]
    assert errors[1] > 2 * errors[0]


def test_nodes_gather_at_a_sharp_feature():
    x = np.linspace(0, 1, 3000)[:, None]
    step = np.tanh(300 * (x - 0.41))
    slopes = np.random.default_rng(0).normal(3 * (1 - step**2), 0.1)
    model = GradientSplineRegressor().fit(x, slopes)
    assert rms(model.predict(x) - step[:, 0] / 100) < 1e-3
    assert np.mean(np.abs(model.nodes_[0] - 0.41) < 0.05) > 0.25


def test_fine_ripples_are_not_taken_for_noise():
    x = np.linspace(0, 1, 700)[:, None]
    model = GradientSplineRegressor().fit(x, np.random.default_rng(0).normal(np.cos(300 * x), 0.2))
    assert model.noise_scale_[0] == pytest.approx(0.2, rel=0.15)


def test_a_ripple_with_three_points_to_a_wave_is_not_taken_for_noise():
    """A flat surface would have an error of 0.7."""
    rng, k = np.random.default_rng(0), np.array([80.0, 60.0])
    X = rng.random((2600, 2))
    grads = rng.normal(np.cos(X @ k)[:, None] * k, 5)
    model = GradientSplineRegressor().fit(X, grads, np.full(X.shape, 25.0))
    assert np.std(model.predict(X) - np.sin(X @ k)) < 0.2


def test_points_on_a_logarithmic_grid():
    x = np.geomspace(1e-4, 1, 60)[:, None]
    model = GradientSplineRegressor().fit(
        x, np.random.default_rng(0).normal(1, 0.01, x.shape) / x, (0.01 / x) ** 2
    )
    change, std = model.predict_difference(x[:1], x[-1:], return_std=True)
    assert abs(change - np.log(1e4)) < 3 * std < 0.1


def test_very_many_explicit_nodes():
    X, G, C = sample(1, 2000)
    value, std = GradientSplineRegressor(1500).fit(X, G, C).predict([[1.0]], return_std=True)
    assert abs(value - wave(np.ones((1, 1)))[0]) < 3 * std < 0.02


def test_alchemical_legs():
    ours, std, mbar, trapezoid = np.array([real_data.alchemical(n) for n in real_data.LEGS]).T
    assert np.abs(ours - mbar).sum() <= 0.6 * np.abs(trapezoid - mbar).sum()
    assert np.all(np.abs(ours - mbar) < 2 * std)
    assert np.all(std < 0.3)


@real_data.needed
def test_dialanine():
    with pytest.warns(NoiseWarning, match="errors were widened"):
        assert real_data.dialanine()[1] <= 0.9


@real_data.needed
@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
@pytest.mark.parametrize(("share", "target"), [(1.0, 0.15), (0.05, 0.5)])
def test_eabf(share, target):
    assert real_data.eabf(share)[1] <= target


@real_data.needed
@pytest.mark.parametrize("name", ["mirror_slopes", "shack_hartmann"])
def test_optics_leave_only_noise(name):
    """Residuals, held out or not, are as small as the claimed noise, and not correlated."""
    X, slopes = real_data.slopes(name)
    model = GradientSplineRegressor().fit(X, slopes)
    pulls = (model.predict_gradient(X) - slopes) / model.noise_scale_
    assert 0.6 < pulls.std() < 1.1
    assert np.corrcoef(pulls[1:, 0], pulls[:-1, 0])[0, 1] < 0.3
    held = np.arange(len(X)) % 5 == 2
    model.set_params(bounds=model.bounds_).fit(X[~held], slopes[~held])
    fitted, std = model.predict_gradient(X[held], return_std=True)
    assert 0.6 < np.std((fitted - slopes[held]) / np.hypot(std, model.noise_scale_)) < 1.6


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")
@pytest.mark.parametrize(("count", "width"), [(50, 1.0), (150, 1.4), (150, 2.2)])
def test_a_narrow_valley_on_a_line_is_not_taken_for_noise(count, width):
    """The first nodes cannot follow it, and no single wavelength of its residuals stands out."""
    x, depth, errors = (np.arange(count) + 0.5) / count, 4 * width / count, []
    for rng in map(np.random.default_rng, range(8)):
        t = (x - rng.uniform(0.3, 0.7)) * count / width
        height = np.sin(4 * x) / 6 - depth * np.exp(-(t**2) / 2)
        slopes = rng.normal(np.cos(4 * x) * 2 / 3 + 4 * t * np.exp(-(t**2) / 2), 0.01)
        model = GradientSplineRegressor().fit(x[:, None], slopes, 0.005**2)
        errors.append(np.std(model.predict(x[:, None]) - height) / depth)
    assert np.quantile(errors, 0.7) < 0.03  # A fit that misses the valley is off by over 0.1.


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_kink_on_the_boundary_of_a_periodic_axis_keeps_its_precision(seed):
    x = (np.arange(275) + 0.5) / 275
    height = 1 + np.abs(np.sin(np.pi * x)) + np.sin(2 * np.pi * x) / 2
    exact = np.pi * (np.cos(np.pi * x) + np.cos(2 * np.pi * x))
    values = np.where(np.arange(275) % 100 == 50, height, np.nan)
    model = GradientSplineRegressor(boundary="periodic", bounds=[(0, 1)])
    slopes = np.random.default_rng(seed).normal(exact, 0.1)
    model.fit(x[:, None], slopes, 0.1**2, values=values, value_var=0.01**2)
    assert model.chi2_ / model.dof_ == pytest.approx(1, abs=0.3)
    assert np.abs(model.predict(x[:, None]) - height).max() < 0.015


def test_a_rough_strip_is_not_taken_for_shared_noise():
    """Its curl cannot tell what coarse nodes miss from noise. A trend alone is off by 0.04."""
    X = np.indices((3, 200)).reshape(2, -1).T / 200
    for rng in map(np.random.default_rng, range(4, 8)):
        k = rng.normal(size=(2, 30)) * np.geomspace(10, 60, 30)
        phases = X @ k + rng.uniform(0, 7, 30)
        amplitudes = 1 / np.linalg.norm(k, axis=0) / 4
        grads = rng.normal(np.cos(phases) @ (amplitudes * k).T, 0.05)
        model = GradientSplineRegressor().fit(X, grads, np.full(X.shape, 0.05**2))
        assert np.std(model.predict(X) - np.sin(phases) @ amplitudes) < 0.004


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
def test_a_sharp_step_on_a_grid_does_not_put_all_weight_on_one_component():
    X = np.indices((80, 80)).reshape(2, -1).T / 79
    way = np.array([-0.17, 1.0])
    across = (X @ way - 0.43) / 0.045
    grads = 3 * way / np.cosh(across)[:, None] ** 2 + np.cos(X.sum(axis=1))[:, None]
    truth = 3 * 0.045 * np.tanh(across) + np.sin(X.sum(axis=1))
    assert np.std(GradientSplineRegressor().fit(X, grads).predict(X) - truth) < 1e-4


@pytest.mark.parametrize("slant", [0.2, 0.5, 0.5 + 1e-12, 0.5 + 2e-12, 0.5 + 3e-12])
def test_rounding_leaves_no_step_across_a_slanted_kink_in_exact_slopes(slant):
    def height(X):
        return 1.5 * np.sqrt((X @ [slant, 1] - 0.4013) ** 2) + 0.3 * np.cos(X @ [2.0, 4.0])

    strip = np.indices((7, 300)).reshape(2, -1).T / 300
    assert hard.attempt(hard.observed(height, strip, 0.0, None)).rms < 0.005


def test_a_slanted_kink_that_three_rows_cross_in_one_gap_has_its_error_bar():
    X = np.indices((3, 200)).reshape(2, -1).T / 200
    across = X @ [0.1, 1] - 0.5019
    heights = np.abs(across) + 0.3 * np.cos(X @ [2.0, 4.0])
    slopes = np.outer(np.sign(across), [0.1, 1]) - np.outer(np.sin(X @ [2.0, 4.0]), [0.6, 1.2])
    with pytest.warns(GradSplineWarning, match="kink"):
        model = GradientSplineRegressor().fit(X, slopes)
    step, std = model.predict_difference(X[:1], X[-1:], return_std=True)
    assert abs(step - heights[-1] + heights[0]) < 2 * std
