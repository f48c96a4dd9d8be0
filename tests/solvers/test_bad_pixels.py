"""Bad pixels of a slope map are left out, and real features that resemble them are kept."""

import numpy as np
import pytest

from sklearn_gradspline import GradientSplineRegressor

from .. import hard
from ..helpers import rms

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")

SIDE = 96
Y, X = np.indices((SIDE, SIDE))
WHOLE = np.ones((SIDE, SIDE), bool)


def fit(slopes, mask=WHOLE, **params):
    return GradientSplineRegressor(**params).fit(np.argwhere(mask) * 1.0, slopes[:, mask].T)


def error(model, height, mask=WHOLE):
    return rms(model.predict(np.argwhere(mask) * 1.0) - height[mask])


def codes(model):
    return [each.code for each in model.findings_]


@pytest.mark.parametrize("mask", [WHOLE, hard.pupil(SIDE)], ids=["whole", "pupil"])
@pytest.mark.parametrize(
    "bad",
    [Y == 20, X == 70, (Y == 20) | (Y == 21), (abs(Y - 20.5) < 2) & (abs(X - 40.5) < 2)],
    ids=["row", "column", "two rows", "blob"],
)
def test_garbled_pixels_cost_little_more_than_a_mask_over_them(bad, mask):
    rng = np.random.default_rng(0)
    height, exact = hard.hill(SIDE)
    slopes = rng.normal(exact, 0.1)
    model = fit(np.where(bad, rng.normal(0, 100, slopes.shape), slopes), mask)
    np.testing.assert_array_equal(model.outliers_, bad[mask])
    assert error(model, height, mask) < 1.5 * error(fit(slopes, mask & ~bad), height, mask)


@pytest.mark.parametrize("seed", range(3))
def test_a_grain_of_dust_and_a_thin_wall_keep_their_heights(seed):
    grain = 6 * np.exp(-((Y - 30.3) ** 2 + (X - 25.6) ** 2) / 3)
    wall = 3 * np.tanh((X - 70.3) / 1.2)
    of_grain = -2 / 3 * np.array([Y - 30.3, X - 25.6]) * grain
    of_wall = np.array([0 * wall, (9 - wall**2) / 3.6])
    height, exact = hard.hill(SIDE)
    slopes = np.random.default_rng(seed).normal(exact + of_grain + of_wall, 0.02)
    left = fit(slopes).predict(np.argwhere(WHOLE) * 1.0).reshape(SIDE, SIDE) - height
    assert left[30, 26] - left[30, 36] == pytest.approx(grain[30, 26], rel=0.15)
    assert np.mean(left[:, 80] - left[:, 60]) == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize("solver", ["auto", "grid"])
@pytest.mark.parametrize("peak", [0.4, 2.0])
def test_one_grain_on_a_large_smooth_map_is_not_smoothed_away(peak, solver):
    whole = np.ones((200, 200), bool)
    offsets = np.indices(whole.shape) - np.array([30.3, 25.6])[:, None, None]
    grain = peak * np.exp(-np.sum(offsets**2, axis=0) / 3)
    height, exact = hard.hill(200)
    slopes = np.random.default_rng(0).normal(exact - 2 / 3 * offsets * grain, 0.03)
    change = fit(slopes, whole, solver=solver).predict_difference([[30, 36]], [[30, 26]])
    assert change[0] - height[30, 26] + height[30, 36] == pytest.approx(grain[30, 26], rel=0.15)


def test_the_crest_of_a_wall_that_is_barely_resolved_is_kept():
    offsets = np.array([Y - 45.2, X - 50.4])
    across = (np.hypot(*offsets) - 22) / 0.6
    height, exact = hard.hill(SIDE)
    height = height + 2 * np.tanh(across)
    exact = exact + offsets / np.hypot(*offsets) * 2 / 0.6 * (1 - np.tanh(across) ** 2)
    for seed in range(3):
        slopes = np.random.default_rng(seed).normal(exact, 0.1)
        assert error(fit(slopes), height) < 1.3 * error(fit(slopes, noise="stated"), height)


@pytest.mark.parametrize("wavelength", [8, 12, 20])
def test_a_precise_ripple_in_a_pupil_loses_no_pixel_at_the_rim(wavelength):
    inside = np.hypot(Y - 45.2, X - 50.4) < 40
    phase = 2 * np.pi * (0.6 * Y + 0.8 * X)[inside] / wavelength
    exact = np.outer(np.cos(phase), [0.6, 0.8])
    slopes = np.random.default_rng(0).normal(exact, 0.01)
    model = GradientSplineRegressor().fit(np.argwhere(inside), slopes, 0.01**2)
    assert not model.outliers_.any()


@pytest.mark.parametrize("angle", [0.5, 1.1, 1.5])
def test_a_garbled_row_that_crosses_a_wall(angle):
    rng, normal = np.random.default_rng(0), np.array([np.sin(angle), np.cos(angle)])
    across = np.tanh((normal[0] * (Y - 45.2) + normal[1] * (X - 50.4)) / 1.2)
    height, exact = hard.hill(SIDE)
    slopes = rng.normal(exact + normal[:, None, None] * 4 / 1.2 * (1 - across**2), 0.1)
    reference = error(fit(slopes), height + 4 * across)
    slopes[:, 30] = rng.normal(0, 100, (2, SIDE))
    assert error(fit(slopes), height + 4 * across) < 2 * reference


@pytest.mark.parametrize("components", [slice(None), slice(1)], ids=["both", "one"])
def test_scattered_dead_pixels_do_not_flatten_the_map(components):
    rng = np.random.default_rng(0)
    height, exact = hard.hill(SIDE)
    slopes, dead = rng.normal(exact, 0.3), rng.random((SIDE, SIDE)) < 0.05
    reference = error(fit(slopes, ~dead), height)
    slopes[components, dead] = 0.0
    model = fit(slopes)
    assert "dead_pixels" in codes(model)
    np.testing.assert_array_equal(model.outliers_, dead.ravel())
    assert error(model, height) < 1.2 * reference
    assert error(fit(slopes, noise="stated"), height) > 2 * reference


@pytest.mark.parametrize("noise", [0.0, 0.05, 0.5])
@pytest.mark.parametrize("step", [0.02, 0.3])
def test_zeros_from_rounding_are_no_dead_pixels(step, noise):
    rng = np.random.default_rng(0)
    for exact in (hard.hill(SIDE)[1], hard.wavefront(rng, SIDE)[1]):
        slopes = step * np.round(rng.normal(exact, noise) / step)
        assert np.count_nonzero(slopes == 0) > 50
        assert "dead_pixels" not in codes(fit(slopes))


def test_the_exact_zeros_of_a_symmetric_surface_are_no_dead_pixels():
    waves = np.round(np.sin(np.pi * np.array([Y, X]) / 8), 12)
    assert np.count_nonzero(~waves.any(axis=0)) > 100
    assert not fit(waves).outliers_.any()


def test_a_tapered_cliff_does_not_make_the_fit_smooth_away_the_rest():
    on = (np.abs(X - SIDE / 2) < SIDE / 5) & (Y > SIDE / 4)
    height = 8 * np.sin(X / 8) * np.cos(Y / 8) + 0.6 * on * (Y - SIDE / 4 - 0.5)
    exact = [0.6 * on - np.sin(X / 8) * np.sin(Y / 8), np.cos(X / 8) * np.cos(Y / 8)]
    for seed in range(3):
        slopes = np.random.default_rng(seed).normal(exact, 0.15)
        assert error(fit(slopes), height) < 1.1 * rms(hard.cosine_transform(slopes) - height)


@pytest.mark.parametrize("shape", [(70, 70), (110, 110), (22, 22, 22)])
def test_the_foot_of_an_exact_bump_is_no_ring_of_outliers(shape):
    points = (np.argwhere(np.ones(shape)) + 0.5) / shape[0] - 0.5
    inside = np.maximum(1 - np.sum(points**2, axis=1) / 0.33**2, 0)
    model = GradientSplineRegressor().fit(points, -points * inside[:, None])
    assert not model.outliers_.any()
