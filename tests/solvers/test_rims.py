"""The steep rims of rounded objects, against their closed forms."""

import numpy as np
import pytest

from sklearn_gradspline import integrate_grid
from sklearn_gradspline._inputs.lattice import Sites
from sklearn_gradspline._solvers.grid import least_squares
from sklearn_gradspline._solvers.grid.image import Image
from sklearn_gradspline._solvers.grid.stencils import DERIVATIVE
from tests import hard
from tests.objects import solid

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gradspline.exceptions.GradSplineWarning")


def ball(shape, radius):
    """Return the heights, the slopes and the mask of a hemisphere."""
    offsets = np.array(
        [index - n / 2 + 0.3 for index, n in zip(np.indices(shape), shape, strict=True)]
    )
    room = radius**2 - np.sum(offsets**2, axis=0)
    height = np.sqrt(np.abs(room))
    return height, -offsets / height, room > 0


@pytest.mark.parametrize(("shape", "radius"), [((64, 64), 28.4), ((50, 90), 31.7)])
@pytest.mark.parametrize("scale", [1.0, -0.01])
def test_a_hemisphere_is_right_up_to_its_rim(shape, radius, scale):
    height, slopes, mask = ball(shape, radius)
    ours = integrate_grid(scale * slopes, mask=mask)[mask] / scale
    assert np.std(ours - height[mask]) < 0.1 * np.std(hard.southwell(slopes, mask) - height[mask])


def test_a_wall_along_the_mask_is_no_rounded_rim(monkeypatch):
    offsets = np.indices((96, 96)) - 47.7
    r = np.hypot(*offsets)
    slopes, mask = 20 * offsets / r / np.cosh((r - 43) / 0.5) ** 2, r < 44
    slopes += 0.02 * np.random.default_rng(0).normal(size=slopes.shape)
    heights = integrate_grid(slopes, mask=mask)
    monkeypatch.setattr(least_squares, "rounded_rim", lambda image, steps: None)
    np.testing.assert_array_equal(heights, integrate_grid(slopes, mask=mask))


def test_a_hot_pixel_on_the_rim_stays_local():
    height, slopes, mask = ball((64, 64), 28.4)
    slopes[0, np.argmax(mask[:, 20]), 20] += 500
    assert np.std(integrate_grid(slopes, mask=mask)[mask] - height[mask]) < 0.1


def test_a_replica_is_integrated_at_the_rim_as_the_mean_is():
    _, slopes, mask = ball((64, 64), 28.4)
    sites, variances = (Sites(64, 0.0, 1 / 63, False),) * 2, [np.asarray(1.0)] * 2
    image = Image(sites, list(slopes * mask), [mask, mask], variances, np.zeros(2))
    grid = least_squares.LeastSquares.of(image, DERIVATIVE, None).with_edges()
    replica = grid.pixels.transform(next(grid.dcts_for([image.slopes])), inverse=True)
    assert grid.rim is not None
    assert np.std((replica - grid.heights.image)[mask]) < 0.01


def test_one_step_whose_slopes_agree_does_not_bridge_a_cliff():
    height, slopes, mask = solid(0, 400)
    assert np.std((integrate_grid(slopes, mask=mask) - height)[mask]) < 0.7  # A bridge gives 1.7.
