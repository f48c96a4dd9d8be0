"""The sorting of points into the cells of a grid."""

import numpy as np
import pytest

from sklearn_gradspline._spline import cells


@pytest.mark.parametrize("n", [50, 20_000], ids=["by search", "by table"])
def test_each_point_gets_the_piece_of_its_own_uneven_cell(n):
    rng = np.random.default_rng(n)
    grid = np.cumsum(rng.uniform(0.1, 1.0, 40))
    u = np.r_[grid, rng.uniform(grid[0] - 1, grid[-1] + 1, n)]
    cell_numbers = np.arange(len(grid) - 1.0)
    found = cells.evaluate([grid], u[None], [cell_numbers])[0]
    np.testing.assert_array_equal(found, np.sum(u[:, None] >= grid[1:-1], axis=1))
