"""The space in which the fits of several candidates are averaged."""

import numpy as np
import pytest

from sklearn_gradspline._spline.axis import Axis
from sklearn_gradspline._spline.kind import AxisKind
from sklearn_gradspline._spline.space import Space


@pytest.mark.parametrize("boundary", ["free", "periodic"])
@pytest.mark.parametrize("own_kinks", [(), (0.4,)])
def test_a_kink_that_is_off_a_node_by_rounding_leaves_no_empty_cell(boundary, own_kinks):
    kink = float(np.nextafter(0.4, 1))
    own = Space([Axis(np.array([0, 0.2, 0.4, 0.7, 1]), AxisKind(3, boundary, kinks=own_kinks))])
    other = Space([Axis(np.array([0, 0.3, kink, 0.8, 1]), AxisKind(3, boundary, kinks=(kink,)))])
    joined, U = own.joined(other), np.linspace(0, 1, 37)[None]
    for space in (own, other):
        coef = np.random.default_rng(0).normal(size=space.size)
        embedded = joined.evaluate(joined.embed(space, coef), U, [(0,)])
        np.testing.assert_allclose(embedded, space.evaluate(coef, U, [(0,)]), atol=1e-9)
