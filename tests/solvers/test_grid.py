"""The grid solver. benchmarks/grids.py has the large sizes and the times."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from sklearn_gradspline import GradientSplineRegressor, integrate_grid
from sklearn_gradspline._inputs.lattice import Sites
from sklearn_gradspline._solvers.grid import aggregation, binning, poisson
from sklearn_gradspline._solvers.grid import fit as grid_fit
from sklearn_gradspline._solvers.grid.image import Image
from sklearn_gradspline._solvers.grid.leverages import Neighbourhoods
from sklearn_gradspline._solvers.grid.pixels import pixels_at
from sklearn_gradspline.exceptions import NoiseWarning, PoorFitWarning, ResolutionWarning

from .. import hard
from ..helpers import assert_close, rms

SIDE = 96
HEIGHT, EXACT = hard.wavefront(np.random.default_rng(0), SIDE)
SLOPES = np.random.default_rng(1).normal(EXACT, 0.3)
WHOLE, PUPIL = np.ones((SIDE, SIDE), bool), hard.pupil(SIDE)
SLIT = WHOLE.copy()
SLIT[47:48, :80] = False
UNEVEN = 0.09 * np.exp(hard.blurred_noise(np.random.default_rng(2), (SIDE, SIDE), 8))
LAYOUTS = {
    "whole": (WHOLE, 0.09),
    "pupil": (PUPIL, 0.09),
    "slit": (SLIT, 0.09),
    "weights": (WHOLE, UNEVEN),
}


def fit(slopes=SLOPES, mask=WHOLE, cov=0.09, **params):
    X = np.argwhere(mask) * 1.0
    return GradientSplineRegressor(**params).fit(X, slopes[:, mask].T, cov), X


@pytest.mark.parametrize("layout", LAYOUTS)
def test_never_worse_than_least_squares_on_the_trapezoid_rule(layout):
    mask, variances = LAYOUTS[layout]
    errors = np.zeros(2)
    for seed in range(4):
        slopes = np.random.default_rng(seed).normal(EXACT, np.sqrt(variances))
        heights = integrate_grid(slopes, mask=mask, sample_cov=variances)
        errors += [
            rms(h - HEIGHT[mask]) for h in (heights[mask], hard.southwell(slopes, mask, variances))
        ]
    assert errors[0] < errors[1]
    np.testing.assert_array_equal(np.isnan(heights), ~mask)
    assert abs(np.nanmean(heights)) < 1e-12


@pytest.mark.filterwarnings("ignore:The errors were too small")  # One draw's χ² is 3.5σ high.
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_map_of_errors_against_the_scatter_of_many_fits(layout):
    (mask, variances), rng = LAYOUTS[layout], np.random.default_rng(4)
    variances = 4 * variances

    def one(**more):
        height, exact = hard.wavefront(rng, SIDE)
        slopes = rng.normal(exact, np.sqrt(variances))
        return height - height[mask].mean(), integrate_grid(
            slopes, mask=mask, sample_cov=variances, **more
        )

    std = one(return_std=True)[1][1]
    squares = np.mean([np.subtract(*one()) ** 2 for _ in range(120)], axis=0)
    local = [ndimage.uniform_filter(np.nan_to_num(image), 9)[mask] for image in (squares, std**2)]
    ratios = np.sqrt(np.divide(*local))
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)
    assert np.all(np.abs(np.percentile(ratios, [2, 98]) - 1) < 0.17)


@pytest.mark.parametrize("mask", [WHOLE, PUPIL], ids=["whole", "pupil"])
def test_every_way_to_an_error_agrees(mask):
    model, X = fit(mask=mask)
    assert len(model.nodes_[0]) > SIDE - 5
    rows = np.random.default_rng(0).permutation(len(X))[:40]
    value, cov = model.predict(X[rows], return_cov=True)
    for asked, picked in ((X, rows), (X[rows], slice(None))):
        assert_close(model.predict(asked, True)[1][picked], np.sqrt(np.diag(cov)), 1e-4)
    pairs = model.predict_difference(X[rows[:20]], X[rows[20:]], return_std=True)[1]
    assert_close(pairs**2, np.diag(cov)[:20] + np.diag(cov)[20:] - 2 * np.diag(cov, 20), 1e-4)
    assert np.std(model.sample_y(X[rows], 400), axis=1) == pytest.approx(
        np.sqrt(np.diag(cov)), rel=0.15
    )
    assert_close(model.to_scipy()(X[rows]), value)
    slope, std = model.predict_gradient(X, return_std=True)
    assert 0.88 < np.mean(np.abs(slope - EXACT[:, mask].T) < 1.96 * std) < 0.995
    centres = (np.argwhere(np.ones((20, 20))) + 0.5) / 2 + [40, 5]
    by_midpoints = 100 * np.sqrt(model.predict(centres, return_cov=True)[1].mean())
    std = model.integrate([(40, 50), (5, 15)], return_std=True)[1]
    assert std == pytest.approx(by_midpoints, rel=0.02)


def test_the_order_of_the_rows_and_the_units_do_not_matter():
    model, X = fit(mask=PUPIL)
    order, units = np.random.default_rng(0).permutation(len(X)), np.array([1e-3, 7.0])
    grads = SLOPES[:, PUPIL].T / units
    moved = GradientSplineRegressor().fit(
        (X * units + 5)[order], grads[order], np.tile(0.09 / units**2, (len(X), 1))
    )
    assert_close(moved.predict(X * units + 5, True), model.predict(X, True), 1e-5)


def test_a_small_grid_agrees_with_the_banded_solver_on_the_same_space():
    height = hard.blurred_noise(np.random.default_rng(0), (48, 48), 1.5)
    k = np.arange(48.0)
    truth = RectBivariateSpline(k, k, height, kx=5, ky=5)
    slopes = np.array([truth(k, k, dx=1), truth(k, k, dy=1)])
    slopes = np.random.default_rng(1).normal(slopes, 0.02)
    grid, X = fit(slopes, np.ones((48, 48), bool), 0.02**2, solver="grid")
    assert len(grid.nodes_[0]) == 46
    banded = GradientSplineRegressor(nodes=grid.nodes_).fit(X, slopes.reshape(2, -1).T, 0.02**2)
    (a, error_a), (b, error_b) = (
        m.predict_difference(X[1000:1001], X, True) for m in (grid, banded)
    )
    assert rms(a - b) < 0.7 * np.mean(error_b)
    # The grid's errors add what its rule of integration may lose of the shortest waves.
    assert 0.95 < np.mean(error_a) / np.mean(error_b) < 1.25


@pytest.mark.parametrize("spread", [1.0, 2.0])
@pytest.mark.filterwarnings("ignore:Outliers were left out. 1 of")  # about one such map in sixty
def test_weights_that_change_from_pixel_to_pixel(spread):
    ratios, pulls, whole = [], [], np.ones((96, 96), bool)
    for rng in map(np.random.default_rng, range(6)):
        height, exact = hard.wavefront(rng, 96)
        variances = 0.09 * rng.lognormal(0, spread, height.shape)
        slopes = rng.normal(exact, np.sqrt(variances))
        ours, std = integrate_grid(slopes, sample_cov=variances, return_std=True)
        peer = hard.southwell(slopes, whole, variances)
        ratios.append(np.std(ours - height) / np.std(peer - height.ravel()))
        pulls.append((ours - height + height.mean()) / std)
    assert np.mean(ratios) < 1.03
    assert 0.9 < np.mean(np.abs(pulls) < 1.96) < 0.99


def test_a_smooth_surface_keeps_the_lead_of_few_nodes_under_very_unequal_errors():
    rng, (height, exact) = np.random.default_rng(0), hard.hill(96)
    variances, whole = 0.04 * np.exp(3 * rng.normal(size=height.shape)), np.ones((96, 96), bool)
    slopes = rng.normal(exact, np.sqrt(variances))
    heights = integrate_grid(slopes, sample_cov=variances)
    peer = hard.southwell(slopes, whole, variances)
    assert rms(heights - height) < 0.5 * rms(peer - height.ravel())


def test_a_large_smooth_surface_keeps_the_lead_of_few_nodes():
    height, exact = hard.hill(300)
    slopes = np.random.default_rng(0).normal(exact, 1.0)
    model, X = fit(slopes, np.ones(height.shape, bool), None)
    assert len(model.nodes_[0]) < 40
    assert rms(model.predict(X) - height.ravel()) < 0.8 * rms(
        hard.cosine_transform(slopes) - height
    )
    assert model.noise_scale_ == pytest.approx([1, 1], rel=0.02)


@pytest.mark.parametrize("periodic", [True, (True, False, True)])
def test_periodic_volumes(periodic):
    rng = np.random.default_rng(0)
    height = ndimage.gaussian_filter(rng.normal(size=(24, 20, 28)), 1.3, mode="wrap")
    k = np.meshgrid(*(2j * np.pi * np.fft.fftfreq(n) for n in height.shape), indexing="ij")
    spacing = np.array([1, 2, 0.5])
    slopes = [
        np.fft.ifftn(f * np.fft.fftn(height)).real / h for f, h in zip(k, spacing, strict=True)
    ]
    heights, std = integrate_grid(
        rng.normal(slopes, 0.005), spacing, periodic=periodic, return_std=True
    )
    assert rms(heights - height) < 0.07 * height.std()
    assert 0.88 < np.mean(np.abs(heights - height + height.mean()) < 1.96 * std) < 0.995


def test_central_differences_are_recognised():
    slopes = np.random.default_rng(0).normal(np.gradient(HEIGHT), 0.01)
    assert rms(integrate_grid(slopes) - HEIGHT) < 0.75 * rms(hard.cosine_transform(slopes) - HEIGHT)


def test_a_rim_and_a_cliff():
    height, slopes, mask = hard.dome(64)
    with pytest.warns(NoiseWarning, match="do not add up"):
        assert rms((integrate_grid(slopes, mask=mask) - height)[mask]) < rms(
            hard.southwell(slopes, mask) - height[mask]
        )
    height, exact = hard.cliff(SIDE)
    slopes = np.random.default_rng(0).normal(exact, 0.01)
    with pytest.warns(NoiseWarning, match="do not add up"):
        assert rms(integrate_grid(slopes) - height) < 0.1 * rms(
            hard.cosine_transform(slopes) - height
        )


def test_hot_pixels():
    slopes, hot = SLOPES.copy(), ([10, 50, 70], [20, 3, 90])
    slopes[0][hot] += 200
    with pytest.warns(NoiseWarning, match="3 of 9216"):
        model, X = fit(slopes)
    np.testing.assert_array_equal(X[model.outliers_].T, hot)
    assert rms(model.predict(X) - fit()[0].predict(X)) < 0.03


@pytest.mark.parametrize("side", [100, 160])
@pytest.mark.parametrize("masked", [False, True])
def test_many_hot_pixels_cost_little_accuracy(side, masked):
    rng = np.random.default_rng(side)
    height, exact = hard.wavefront(rng, side)
    mask = hard.pupil(side) if masked else np.ones((side, side), bool)
    slopes, hot = rng.normal(exact, 0.3), rng.random((side, side)) < 0.02
    with pytest.warns(NoiseWarning, match="Outliers were left out"):
        model, X = fit(slopes + hot * rng.normal(0, 1e4, slopes.shape), mask)
    np.testing.assert_array_equal(model.outliers_, hot[mask])
    errors = [rms(each.predict(X) - height[mask]) for each in (model, fit(slopes, mask)[0])]
    assert errors[0] < 1.2 * errors[1]


def test_zeros_outside_a_pupil():
    with pytest.warns(PoorFitWarning, match="exactly zero.* left out"):
        heights = integrate_grid(SLOPES * PUPIL)
    assert rms((heights - integrate_grid(SLOPES, mask=PUPIL))[PUPIL]) < 1e-9


@pytest.mark.parametrize("most_factored", [0, np.inf])
def test_an_iteration_that_does_not_converge_says_so(monkeypatch, most_factored):
    monkeypatch.setattr(poisson, "_QUICK_ITERATIONS", 1)
    monkeypatch.setattr(poisson, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(aggregation, "_MOST_FACTORED", most_factored)
    with pytest.warns(Warning) as caught:  # noqa: PT030
        integrate_grid(SLOPES, mask=SLIT)
    assert any(
        w.category is ResolutionWarning and "did not converge" in str(w.message) for w in caught
    )


def test_both_preconditioners_give_the_same_heights(monkeypatch):
    iterated = integrate_grid(SLOPES, mask=PUPIL)
    monkeypatch.setattr(poisson, "_QUICK_ITERATIONS", 1)
    assert rms((integrate_grid(SLOPES, mask=PUPIL) - iterated)[PUPIL]) < 0.01


def test_frames_share_their_set_up():
    integrate_grid(SLOPES)
    before = pixels_at.cache_info().misses
    integrate_grid(-SLOPES)
    assert pixels_at.cache_info().misses == before


def test_ways_to_mask_and_small_images():
    expected = integrate_grid(SLOPES, mask=PUPIL)
    for given in (np.where(PUPIL, SLOPES, np.nan), [np.ma.array(s, mask=~PUPIL) for s in SLOPES]):
        np.testing.assert_array_equal(integrate_grid(given), expected)
    x = np.linspace(0, 1, 30)
    assert rms(integrate_grid(2 * x, x[1]) - x**2) < 1e-6
    assert rms(integrate_grid(np.ones((2, 3, 4))) - np.indices((3, 4)).sum(axis=0)) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: integrate_grid(np.moveaxis(SLOPES, 0, -1)), "np.moveaxis"),
        (lambda: integrate_grid(SLOPES, spacing=[1, 0]), "spacing"),
        (lambda: integrate_grid(SLOPES, mask=PUPIL[1:]), "mask must"),
        (lambda: integrate_grid(SLOPES, mask=~WHOLE), "no measured slope"),
        (lambda: integrate_grid(SLOPES, sample_cov=np.ones(5)), "sample_cov has shape"),
        (lambda: integrate_grid(SLOPES, sample_cov=-1), "negative variance"),
        (lambda: GradientSplineRegressor().fit(*np.ones((2, 128, 128))), "integrate_grid"),
        (
            lambda: GradientSplineRegressor().fit(np.indices((9, 9)), SLOPES[:, :9, :9]),
            "integrate_grid",
        ),
    ],
)
def test_bad_images(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.PoorFitWarning")
def test_a_footprint_is_deconvolved():
    def height(y, x):
        return np.sin(0.9 * y + 0.3) * np.cos(0.8 * x)

    y, x = np.indices((64, 64)) * 1.0
    blur = np.sinc(0.9 * 2 / (2 * np.pi)) * np.sinc(0.8 * 2 / (2 * np.pi))
    slopes = blur * np.imag([height(y + 1e-20j, x), height(y, x + 1e-20j)]) * 1e20
    X, grads = (
        np.c_[y.ravel(), x.ravel()],
        np.random.default_rng(0).normal(slopes.reshape(2, -1).T, 0.01),
    )
    model = GradientSplineRegressor(solver="grid", noise="stated").fit(
        X, grads, 1e-4, footprint=2.0
    )
    assert rms(model.predict(X) - height(*X.T)) < 0.03  # 0.12 without


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cliffs", [False, True])
def test_steep_objects(seed, cliffs):
    """Lumps inside a round outline, which may hide one another behind a cliff."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((96, 96)) - 47.5

    def height(y, x):
        parts = [np.sqrt(46.0**2 - x**2 - y**2 + 0j)]
        for a, b in np.random.default_rng(seed).uniform(-20, 20, (3, 2)):
            squares = (y - a) ** 2 + (x - b) ** 2
            parts.append(
                np.where(squares.real < 100, 2 + np.sqrt(101 - squares + 0j), 0)
                if cliffs
                else 12 * np.exp(-squares / 30)
            )
        return sum(parts)

    mask, h = x**2 + y**2 < 45.5**2, 1e-6
    slopes = np.real([height(y + h, x) - height(y - h, x), height(y, x + h) - height(y, x - h)]) / (
        2 * h
    )
    slopes, truth = rng.normal(slopes, 0.02), height(y, x).real[mask]
    assert rms(integrate_grid(slopes, mask=mask)[mask] - truth) < (2 if cliffs else 1.1) * rms(
        hard.southwell(slopes, mask) - truth
    )


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")
def test_the_error_holds_the_offset_across_a_slanted_crease():
    X, covered = np.indices((48, 48)).reshape(2, -1).T * 1.0, []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0.2, 1.3)
        way = np.array([np.cos(angle), np.sin(angle)])
        across = (X - rng.uniform(20, 28, 2)) @ way
        grads = rng.normal(np.sign(across)[:, None] * way, 0.003)
        model = GradientSplineRegressor(solver="grid").fit(X, grads, 0.003**2)
        a, b = (rng.choice(np.flatnonzero(side * across > 3), 20) for side in (1, -1))
        step, std = model.predict_difference(X[a], X[b], return_std=True)
        covered.append(np.abs(step - np.abs(across[b]) + np.abs(across[a])) < 1.96 * std)
        assert std.max() < 1  # less than the jump of the slope over half a pixel
    assert np.mean(covered) > 0.85


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")
def test_the_filter_and_its_error_against_wieners_for_a_known_spectrum():
    """Each long wave has half the power of its noise, so the best filter keeps a third of it.

    The error that is left has a third of the noise's power, and most of that is lost signal.
    """
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE)] * 2, indexing="ij"))
    size = np.hypot(*k)
    noise = np.divide(1, size**2, out=np.zeros(size.shape), where=(size > 0) & (size < 2))
    least = np.mean(4 * np.sin(k[0] / 2) ** 2 * noise / 3)  # for the step to the next pixel
    params = {"solver": "grid", "boundary": "periodic", "bounds": [(0, SIDE)] * 2}
    found = []
    for rng in map(np.random.default_rng, range(4)):
        waves = np.fft.fft2(rng.normal(size=size.shape)) * np.sqrt(noise / 2)
        slopes = rng.normal(np.fft.ifft2(1j * k * waves).real, 1.0)
        model, X = fit(slopes, WHOLE, 1.0, stencil="derivative", **params)
        errors = model.predict(X).reshape(size.shape) - np.fft.ifft2(waves).real
        std = model.predict_difference(X[:50], X[SIDE : SIDE + 50], return_std=True)[1]
        found.append([np.mean(np.diff(errors, axis=0) ** 2), np.mean(std**2)])
    actual, claimed = np.mean(found, axis=0)
    assert actual < 1.25 * least
    # The claim also allows for signal that the noise may hide, so it is somewhat the larger.
    assert actual < claimed < 1.6 * actual


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.PoorFitWarning")
@pytest.mark.parametrize("mask", [WHOLE, PUPIL], ids=["whole", "pupil"])
def test_precise_slopes_spend_one_degree_of_freedom_on_each_height(mask):
    """Of the two slopes at each pixel, that leaves one to the residuals."""
    model, X = fit(np.random.default_rng(0).normal(EXACT, 0.05), mask, 0.05**2, noise="stated")
    assert model.dof_ == pytest.approx(len(X), rel=0.15)


def test_a_pixels_allowance_does_not_depend_on_which_others_are_examined():
    # On a large map, most of the pixels that are examined are precise ones with large residuals.
    image = Image(
        (Sites(SIDE, 0.0, 1.0, False),) * 2, list(SLOPES), None, [UNEVEN] * 2, np.zeros(2)
    )

    def allowances(places):
        variances = np.tile(UNEVEN.take(places), (2, 1))
        examined = Neighbourhoods(image, places, variances)
        return examined.approximation_variances(0 * variances)

    precise = np.flatnonzero(np.quantile(UNEVEN, 0.05) > UNEVEN)
    np.testing.assert_allclose(allowances(precise), allowances(np.arange(SIDE**2))[:, precise])


def test_sharp_features_in_central_differences_are_no_outliers_but_a_hot_pixel_is():
    rng = np.random.default_rng(0)
    height = 40 * hard.blurred_noise(rng, (200, 200), 3)
    height[[40, 150], [120, 60]] += 20  # Two towers, each one pixel wide.
    slopes = rng.normal(np.gradient(height), 0.3)
    slopes[0, 100, 100] += 30
    with pytest.warns(NoiseWarning, match="Outliers were left out"):
        model, X = fit(slopes, np.ones(height.shape, bool), stencil="central")
    assert X[model.outliers_].tolist() == [[100, 100]]


@pytest.mark.filterwarnings("ignore:The errors were too small")
def test_two_dispersions_that_are_averaged_share_one_fit_of_the_blocks(monkeypatch):
    calls = []
    monkeypatch.setattr(
        grid_fit, "fit_blocks", lambda *a: calls.append(a) or binning.fit_blocks(*a)
    )
    height, exact = hard.hill(SIDE)
    model, X = fit(np.random.default_rng(0).normal(exact, 0.0104), cov=0.01**2)
    assert np.count_nonzero(model.candidates_["weight"]) == 2
    assert model.solver_ == "banded"
    assert len(calls) == 1
    assert rms(model.predict(X) - height.ravel()) < 0.01
