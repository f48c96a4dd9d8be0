"""Slope maps as instruments give them: stencils, known heights, frames, and their faults."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import lsqr

from sklearn_gradspline import GradientSplineRegressor, NodeSearchCV, integrate_grid
from sklearn_gradspline.exceptions import InputWarning

from .. import hard
from ..helpers import assert_close, rms
from ..objects import solid

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")

SIDE = 64
WHOLE, PUPIL = np.ones((SIDE, SIDE), bool), hard.pupil(SIDE)
X = np.argwhere(WHOLE) * 1.0


def rough(seed, noise=0.0):
    rng = np.random.default_rng(seed)
    height, exact = hard.wavefront(rng, SIDE)
    return height, rng.normal(exact, noise)


def differences(height, stencil):
    if stencil == "central":
        return np.array(np.gradient(height))
    down, across = np.diff(height, axis=0), np.diff(height, axis=1)
    if stencil == "fried":
        means = (down[:, 1:] + down[:, :-1]) / 2, (across[1:] + across[:-1]) / 2
        return np.array([np.pad(mean, (0, 1)) for mean in means])
    padding = (0, 1) if stencil == "forward" else (1, 0)
    return np.array([np.pad(down, (padding, (0, 0))), np.pad(across, ((0, 0), padding))])


def fit(slopes, cov=None, params=None, **more):
    return GradientSplineRegressor(**params or {}).fit(X, slopes.reshape(2, -1).T, cov, **more)


def codes(model):
    return [each.code for each in model.findings_]


def pulls(heights, std, truth, mask=WHOLE, centred=True):
    return ((heights - truth + centred * truth[mask].mean()) / std)[mask]


def covered(pulls):
    return np.mean(np.abs(pulls) < 1.96)


@pytest.mark.parametrize("stencil", ["forward", "backward", "fried"])
@pytest.mark.parametrize("mask", [WHOLE, PUPIL], ids=["whole", "pupil"])
def test_the_curl_tells_the_stencil_and_the_errors_cover(stencil, mask):
    found = []
    for seed in range(10):
        height = rough(seed)[0]
        slopes = np.random.default_rng(seed).normal(differences(height, stencil), 0.01)
        with pytest.warns(InputWarning, match=f"stencil='{stencil}'"):
            heights, std = integrate_grid(slopes, mask=mask, return_std=True)
        assert rms((heights - height)[mask]) < 0.03
        found.append(pulls(heights, std, height, mask))
    # The error allows for a waffle, which these surfaces hardly have.
    assert 0.9 < covered(found) <= (1.0 if stencil == "fried" else 0.99)


@pytest.mark.parametrize("noise", [0.0, 0.03, 1.0])
def test_derivatives_are_not_taken_for_differences(noise):
    smooth = hard.hill(SIDE)[1]
    for seed in range(5):
        for exact in (rough(seed)[1], smooth / smooth.std()):
            slopes = np.random.default_rng(seed).normal(exact, noise)
            assert "stencil" not in codes(fit(slopes, params={"solver": "grid"}))


def test_the_images_of_numpy_diff_give_the_heights_back():
    height = rough(0)[0]
    assert rms(integrate_grid([np.diff(height, axis=d) / 2 for d in (0, 1)], 2) - height) < 1e-4
    volume = hard.blurred_noise(np.random.default_rng(0), (12, 14, 10), 1.0)
    assert rms(integrate_grid([np.diff(volume, axis=d) for d in range(3)]) - volume) < 1e-4


def test_frieds_geometry_against_plain_least_squares_and_its_waffle():
    height = rough(0)[0]
    slopes = np.random.default_rng(0).normal(differences(height, "fried"), 0.05)
    step = sparse.eye_array(SIDE - 1, SIDE, k=1) - sparse.eye_array(SIDE - 1, SIDE)
    design = sparse.vstack([sparse.kron(step, abs(step) / 2), sparse.kron(abs(step) / 2, step)])
    plain = lsqr(design, slopes[:, :-1, :-1].ravel(), atol=1e-10, btol=1e-10)[0]
    model = fit(slopes, 0.05**2, {"stencil": "fried"})
    assert rms(model.predict(X) - height.ravel()) < rms(plain - height.ravel())
    # Far apart, pixels of unlike colour on the chequerboard differ by the waffle too.
    like, unlike = (
        model.predict_difference([[20, 20]], [[40, end]], return_std=True)[1] for end in (40, 41)
    )
    assert unlike > 1.1 * like


def test_a_garbled_line_of_lenslets_does_not_spoil_frieds_geometry():
    rng, height = np.random.default_rng(0), rough(0)[0]
    garbled = rng.normal(differences(height, "fried"), 0.05)
    garbled[:, 30] += rng.normal(0, 50, (2, SIDE))
    options = ({"stencil": "fried", **more} for more in ({}, {"noise": "stated", "kinks": None}))
    ours, plain = (rms(fit(garbled, 0.05**2, each).predict(X) - height.ravel()) for each in options)
    assert ours < 0.1 * plain


@pytest.mark.parametrize("params", [{"solver": "banded"}, {"n_nodes": 9}])
def test_a_stencil_is_refused_where_it_would_be_ignored(params):
    with pytest.raises(ValueError, match="stencil='forward'"):
        fit(rough(0)[1], params={"stencil": "forward", **params})
    with pytest.raises(ValueError, match="stencil='forward'"):
        NodeSearchCV(GradientSplineRegressor(stencil="forward")).fit(
            X, rough(0)[1].reshape(2, -1).T
        )


BORDER = ~np.pad(WHOLE[2:, 2:], 1)
PROBES = np.isin(np.arange(SIDE**2), [650, 2000, 3500]).reshape(SIDE, SIDE)


@pytest.mark.parametrize(
    ("known", "sigma", "mask"),
    [
        (PROBES, 0.02, WHOLE),
        (PROBES, 1.0, WHOLE),
        (BORDER, 0.0, WHOLE),
        (BORDER, 0.0, ~BORDER),
        (PROBES, 0.0, PUPIL),
    ],
    ids=["probes", "poor probes", "border", "border without slopes", "pupil"],
)
def test_known_heights_fix_the_level_and_the_errors_cover(known, sigma, mask):
    found, at_known = [], []
    for seed in range(30):
        height, slopes = rough(seed, 0.3)
        values = np.where(known, np.random.default_rng(seed).normal(height + 7, sigma), np.nan)
        heights, std = integrate_grid(
            slopes, mask=mask, sample_cov=0.09, values=values, value_var=sigma**2, return_std=True
        )
        assert np.all(np.abs(heights - values)[known] < 4 * sigma + 2e-3)
        at_known.append(std[known].max())
        found.append(pulls(heights, std, height + 7, mask & ~known, centred=False))
    assert np.median(at_known) < sigma + 3e-3
    assert 0.91 < covered(found) < 0.99


def test_a_fixed_border_against_least_squares_on_slopes_and_heights():
    height, slopes = rough(0, 0.3)
    step = sparse.eye_array(SIDE - 1, SIDE, k=1) - sparse.eye_array(SIDE - 1, SIDE)
    unit = sparse.eye_array(SIDE)
    design = sparse.csc_array(sparse.vstack([sparse.kron(step, unit), sparse.kron(unit, step)]))
    rises = (
        np.r_[
            (slopes[0, 1:] + slopes[0, :-1]).ravel(), (slopes[1, :, 1:] + slopes[1, :, :-1]).ravel()
        ]
        / 2
    )
    inner = lsqr(design[:, ~BORDER.ravel()], rises - design @ (height * BORDER).ravel())[0]
    heights = integrate_grid(slopes, values=np.where(BORDER, height, np.nan), value_var=0)
    error, plain = (np.mean((h - height[~BORDER]) ** 2) for h in (heights[~BORDER], inner))
    assert error < plain


def test_known_heights_on_a_smooth_map_keep_the_lead_of_few_nodes():
    height, exact = hard.hill(SIDE)
    slopes = np.random.default_rng(0).normal(exact, exact.std() / 2)
    tied = fit(slopes, values=np.where(PROBES, height, np.nan).ravel(), value_var=0)
    assert tied.solver_ == "banded"
    assert_close(tied.predict(X[PROBES.ravel()]), height[PROBES], 1e-3)
    assert rms(tied.predict(X) - height.ravel()) < 1.2 * rms(
        fit(slopes).predict(X) - height.ravel()
    )


def test_a_wrong_known_height_is_left_out_and_a_wrong_sign_is_named():
    height, slopes = rough(0, 0.1)
    rows = np.random.default_rng(0).permutation(SIDE**2)[:20]
    values = np.full(SIDE**2, np.nan)
    values[rows] = height.flat[rows]
    for variance in (0.01**2, 0.0, None):
        assert "values_disagree" in codes(fit(-slopes, values=values, value_var=variance))
    values[rows[0]] += 30
    model = fit(slopes, values=values, value_var=0.01**2)
    assert np.flatnonzero(model.outliers_).tolist() == [rows[0]]
    assert np.abs(model.predict(X) - height.ravel()).max() < 1


def test_known_heights_join_the_pieces_in_which_they_lie():
    height, slopes = rough(0, 0.1)
    height[32:] += 50
    mask = WHOLE.copy()
    mask[30:34] = False
    for known in (PROBES & mask, PROBES & mask & (np.indices(mask.shape)[0] < 30)):
        values = np.where(known, height, np.nan)
        heights, std = integrate_grid(
            slopes, mask=mask, values=values, value_var=0, return_std=True
        )
        assert rms((heights - height)[:30]) < 0.2
        joined = known[34:].any()
        assert (np.abs(heights - height)[34:].max() < 1) if joined else (std[34:].min() > 10)
        assert std[:30].max() < 0.5


@pytest.mark.parametrize("given", [True, False], ids=["with errors", "frames alone"])
def test_repeated_frames_show_an_error_that_no_curl_does(given):
    found = []
    for seed in range(8):
        (height, exact), rng = rough(seed), np.random.default_rng(seed)
        frames = rng.normal(exact.reshape(2, -1).T[..., None], 0.5, (SIDE**2, 2, 16))
        frames += rng.normal(0, 0.1, (1, 2, 16))  # Each frame has a tilt of its own.
        model = GradientSplineRegressor(resampling="runs")
        model.fit(X, None, 0.26 / 16 if given else None, replicas=frames)
        assert model.solver_ == "grid"
        a, b = rng.permutation(SIDE**2)[:400].reshape(2, -1)
        step, std = model.predict_difference(X[a], X[b], return_std=True)
        found.append((step - height.flat[b] + height.flat[a]) / std)
    assert 0.88 < covered(found) < 0.995


@pytest.mark.parametrize("fill", [-9999.0, 65535.0, 3.4e38])
def test_a_fill_value_is_left_out_and_named(fill):
    slopes, dead = rough(0, 0.1)[1], np.random.default_rng(0).random(WHOLE.shape) < 0.01
    with pytest.warns(InputWarning, match=f"{fill:g}".replace("+", r"\+")):
        heights = integrate_grid(np.where(dead, fill, slopes))
    np.testing.assert_allclose(heights, integrate_grid(slopes, mask=~dead), atol=1e-6)


def test_zeros_within_a_mask_or_from_rounding_are_data():
    assert np.isfinite(integrate_grid(rough(0, 0.1)[1] * PUPIL, mask=WHOLE)).all()
    exact = hard.hill(SIDE)[1]
    rounded = np.round(3 * exact / exact.max())
    assert np.mean(~rounded.any(axis=0)) > 0.05
    assert np.isfinite(integrate_grid(rounded)).all()


@pytest.mark.parametrize("period", [2 * np.pi, 3.0])
def test_wrapped_slopes_are_named_and_an_array_of_lenses_is_not(period):
    exact = hard.hill(SIDE)[1]
    slopes = np.random.default_rng(0).normal(exact / exact.max() * period, 0.02)
    assert "wrapped" in codes(fit((slopes + period / 2) % period - period / 2))
    lenses = np.random.default_rng(0).normal(np.indices(WHOLE.shape) % 16 - 7.5, 0.02)
    assert "wrapped" not in codes(fit(lenses))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda g: g * [[[1]], [[1.6]]], "multiplied by 0.6"),
        (lambda g: g * [[[1]], [[-1]]], "flip the sign"),
        (lambda g: g[::-1], "swapped"),
    ],
)
def test_a_mistake_is_named_on_a_rough_map(mistake, words):
    (found,) = (f for f in fit(mistake(rough(0, 0.1)[1])).findings_ if f.code == "not_a_gradient")
    assert words in found.message


@pytest.mark.parametrize("axis", [0, 1])
def test_offsets_of_scan_lines_are_in_the_error(axis):
    found, named = [], []
    for seed in range(30):
        height, slopes = rough(seed, 0.2)
        named.append("line_offsets" in codes(fit(slopes)) if seed < 10 else False)
        slopes[axis] += np.expand_dims(np.random.default_rng(seed).normal(0, 0.4, SIDE), axis)
        found.append(pulls(*integrate_grid(slopes, return_std=True), height))
    assert not any(named)
    assert 0.88 < covered(found) < 0.995


@pytest.mark.parametrize("shape", [(2, 600), (3, 300), (700, 3), (5, 600)])
def test_a_thin_strip_is_no_worse_than_southwell(shape):
    y, x = np.indices(shape)
    height = 5 * np.sin(y / 3 + 1) * np.sin(x / 3 + 1) + 0.01 * (x + y) ** 2
    exact = [
        5 / 3 * np.cos(a / 3 + 1) * np.sin(b / 3 + 1) + 0.02 * (x + y) for a, b in ((y, x), (x, y))
    ]
    errors = np.zeros(2)
    for seed in range(3):
        slopes = np.random.default_rng(seed).normal(exact, 0.05)
        plain = hard.southwell(slopes, np.ones(shape, bool))
        errors += rms(integrate_grid(slopes) - height), rms(plain - height.ravel())
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")
def test_the_rim_of_a_part_is_no_ring_of_outliers():
    _, slopes, mask = solid(3)
    model = GradientSplineRegressor().fit(np.argwhere(mask) * 1.0, np.array(slopes)[:, mask].T)
    assert model.outliers_.sum() < 50  # The rims of the two parts have over 100 pixels.


def test_solid_objects_beat_southwell_in_any_frame():
    ratios = []
    for seed in range(6):
        height, slopes, mask = solid(seed, 100)
        heights = integrate_grid(slopes, mask=mask)
        ratios.append(
            rms(heights[mask] - height[mask]) / rms(hard.southwell(slopes, mask) - height[mask])
        )
    assert np.median(ratios) < 0.7
    framed = integrate_grid([np.pad(slope, 40) for slope in slopes], mask=np.pad(mask, 40))
    np.testing.assert_array_equal(framed[40:-40, 40:-40], heights)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"values": np.ones(5)}, "values has shape"),
        ({"values": X[:, 0].reshape(SIDE, SIDE), "value_var": np.ones(3)}, "value_var has shape"),
        ({"values": X[:, 0].reshape(SIDE, SIDE), "value_var": -1}, "negative"),
        ({"value_var": 1.0}, "without values"),
        ({"stencil": "hudgin"}, "stencil"),
    ],
)
def test_bad_input(more, message):
    with pytest.raises(ValueError, match=message):
        integrate_grid(rough(0)[1], **more)


@pytest.mark.parametrize("cov", [None, 0.01])
def test_slopes_along_turned_directions_stay_on_the_grid(cov):
    slopes, turn = np.where(PUPIL, rough(0, 0.1)[1], np.nan), np.array([[0.8, 0.6], [-0.6, 0.8]])
    turned = fit(np.tensordot(turn, slopes, 1), cov, directions=np.tile(turn, (len(X), 1, 1)))
    assert turned.solver_ == "grid"
    inside = X[PUPIL.ravel()]
    assert_close(turned.predict(inside, True), fit(slopes, cov).predict(inside, True), 1e-6)


@pytest.mark.parametrize("stencil", ["forward", "backward", "fried"])
def test_a_padding_of_zeros_tells_the_stencil_of_a_noisy_map(stencil):
    exact = differences(hard.hill(SIDE)[0], stencil)
    slopes = np.random.default_rng(0).normal(exact, 0.05 * exact.std()) * (exact != 0)
    assert [each.data for each in fit(slopes).findings_] == [{"stencil": stencil}]


def test_flat_ground_and_heights_of_unknown_noise():
    assert not integrate_grid(np.zeros((2, SIDE, SIDE))).any()
    height, slopes = rough(0, 0.1)
    values = np.random.default_rng(0).normal(height, 0.05)
    assert (
        covered(
            pulls(*integrate_grid(slopes, values=values, return_std=True), height, centred=False)
        )
        > 0.85
    )


def test_a_known_height_on_each_side_settles_a_cliff():
    y, x = np.indices(WHOLE.shape) - 31.7
    room = 15.0**2 - y**2 - x**2
    on_top = room > 0
    cap = np.sqrt(np.abs(room) + 9)
    height = on_top * (cap + 5) + y
    exact = np.array([1 - on_top * y / cap, -(on_top * x) / cap])
    slopes = np.random.default_rng(0).normal(exact, 0.01)
    known = np.isin(np.arange(SIDE**2), [130, 2080]).reshape(WHOLE.shape)
    tied = integrate_grid(slopes, values=np.where(known, height, np.nan), value_var=0)
    assert rms(integrate_grid(slopes) - height) > 2
    assert np.abs(tied - height)[np.abs(room) > 90].max() < 0.2  # apart from the rim itself


def test_outliers_do_not_pass_for_a_stencil():
    exact = hard.hill(SIDE)[1]
    for rng in map(np.random.default_rng, range(4)):
        sizes = 0.02 * exact.std() * np.where(rng.random(WHOLE.shape) < rng.uniform(0, 0.08), 60, 1)
        slopes = np.where(rng.random(exact.shape) < 0.05, np.nan, rng.normal(exact, sizes))
        assert "stencil" not in codes(fit(slopes))


def test_the_one_sided_ends_of_numpy_gradient_are_no_outliers():
    rng = np.random.default_rng(0)
    volume = 100 * ndimage.gaussian_filter(rng.normal(size=(64, 64, 64)), 1.5)
    grads = rng.normal(np.gradient(volume), 0.3).reshape(3, -1).T
    assert not GradientSplineRegressor().fit(np.argwhere(volume < np.inf), grads).outliers_.any()


@pytest.mark.parametrize("noise", [0.03, 0.3])
def test_a_border_beyond_the_slopes_is_not_blamed_for_their_extrapolation(noise):
    for seed in range(3):
        height, slopes = rough(seed, noise)
        slopes[:, BORDER] = np.nan
        values = np.where(BORDER, height, np.nan).ravel()
        assert codes(fit(slopes, values=values, value_var=1e-4)) == []
        noisy = np.random.default_rng(seed).normal(values, 5.0)
        assert "errors_widened" in codes(fit(slopes, values=noisy, value_var=1e-4))


@pytest.mark.parametrize("tilt", [-1.1, 1.1])
@pytest.mark.parametrize("place", [0.36, 0.39, 0.42])
def test_a_slanted_step_on_a_strip_is_not_taken_for_shared_noise(tilt, place):
    points = (np.argwhere(np.ones((8, 160))) + 0.5) / 160
    across = (points @ [tilt, 1.0] - place) / 0.035
    height = points[:, 1] ** 2 / 2 - 3 * 0.035 * np.tanh(across)
    exact = np.outer(-3 / np.cosh(across) ** 2, [tilt, 1.0])
    exact[:, 1] += points[:, 1]
    slopes = np.random.default_rng(0).normal(exact, 0.012)
    model = GradientSplineRegressor().fit(points, slopes, 0.012**2)
    assert rms(model.predict(points) - height) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_region_is_not_taken_for_an_edge(seed):
    X = np.indices((64, 64)).reshape(2, -1).T / 63
    std = 0.05 * np.exp(1.2 * np.cos(4 * X[:, :1] + 3 * X[:, 1:]))
    slopes = np.cos(3 * X) + std * np.random.default_rng(seed).normal(size=X.shape)
    model = GradientSplineRegressor().fit(X, slopes)
    assert "edges" not in {each.code for each in model.findings_}


@pytest.mark.parametrize("tilt", [0.5, 2.0])
def test_a_slanted_step_on_a_strip_too_short_for_the_grid_solver(tilt):
    X = np.indices((4, 400)).reshape(2, -1).T / 400
    t = (X @ [tilt, 1] - 0.3) / 0.015
    heights = 0.015 * np.tanh(t) + np.sin(3 * X[:, 1]) / 3
    slopes = np.outer(np.cosh(t) ** -2, [tilt, 1]) + np.cos(3 * X[:, 1:]) * [0, 1]
    model = GradientSplineRegressor().fit(X, np.random.default_rng(0).normal(slopes, 0.02), 4e-4)
    assert np.std(model.predict(X) - heights) < 5e-4
    assert not model.noise_correlation_.any()


@pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.NoiseWarning")
@pytest.mark.parametrize("side", [34, 38, 46])
def test_an_exact_square_bump_has_no_curl_but_at_its_rim(side):
    X = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5

    def bump(X):
        return np.prod(np.cos(np.pi / 2 * np.clip(X / 0.25, -1, 1)) ** 2, axis=1)

    grads = np.transpose([(bump(X + h) - bump(X - h)) / 2e-7 for h in 1e-7 * np.eye(2)])
    model = GradientSplineRegressor(solver="grid").fit(X, grads)
    assert np.std(model.predict(X) - bump(X)) < 5e-3


@pytest.mark.parametrize("side", [40, 60, 90])
@pytest.mark.parametrize("radius", [0.25, 0.3, 0.35, 0.4])
def test_an_exact_bump_on_flat_ground_is_read_as_derivatives(side, radius):
    X = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5
    inside = np.maximum(1 - np.sum(X**2, axis=1) / radius**2, 0)
    model = GradientSplineRegressor().fit(X, -2 * X * inside[:, None] / radius**2)
    assert np.std(model.predict(X) - inside**2 / 2) < 2e-3


@pytest.mark.parametrize("shape", [(16, 16), (8, 100), (12, 12, 12)])
def test_the_curl_of_a_small_grid_gives_the_noise_without_bias(shape):
    points = np.argwhere(np.ones(shape)) * 1.0
    noise = np.random.default_rng(0).normal(size=(20, *points.shape))
    model = GradientSplineRegressor(solver="grid", stencil="derivative")
    variances = [model.fit(points, slopes).noise_scale_ ** 2 for slopes in noise]
    assert np.mean(variances) == pytest.approx(1, abs=0.07)


def test_a_slow_drift_of_the_noise_does_not_smooth_a_rough_map_away():
    for seed in range(12):
        height, slopes = rough(seed, noise=0.3)
        drift = ndimage.gaussian_filter(
            np.random.default_rng(seed).normal(size=slopes.shape), (0, 5, 5)
        )
        slopes += 0.1 * drift / drift.std()
        by_default, by_pixels = fit(slopes), fit(slopes, params={"solver": "grid"})
        errors = [np.std(model.predict(X) - height.ravel()) for model in (by_default, by_pixels)]
        assert errors[0] < 1.2 * errors[1]


@pytest.mark.parametrize("seed", range(4))
def test_the_rim_of_a_volume_does_not_pass_for_a_quiet_region(seed):
    points = np.argwhere(np.ones((16, 16, 16))) / 16
    exact = np.outer(np.cos(points @ [2.0, 3.0, 1.0]), [2.0, 3.0, 1.0])
    model = GradientSplineRegressor().fit(points, np.random.default_rng(seed).normal(exact, 0.1))
    assert not model.findings_


def test_a_strip_that_is_all_rim_is_fitted():
    points = np.argwhere(np.ones((2, 1500))) / 100
    exact = np.outer(np.cos(points @ [2.0, 3.0]), [2.0, 3.0])
    rng = np.random.default_rng(0)
    std = rng.uniform(0.05, 0.2, points.shape)
    model = GradientSplineRegressor(solver="grid").fit(points, rng.normal(exact, std), std**2)
    assert np.std(model.predict(points) - np.sin(points @ [2.0, 3.0])) < 0.05
