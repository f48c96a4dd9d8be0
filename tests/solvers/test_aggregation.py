"""The preconditioner by aggregation, against a dense solution of the same equations."""

import numpy as np
import pytest

from sklearn_gradspline._inputs.lattice import Sites
from sklearn_gradspline._solvers.conjugate_gradients import conjugate_gradients
from sklearn_gradspline._solvers.grid.aggregation import Aggregation
from sklearn_gradspline._solvers.grid.pixels import pixels_at
from sklearn_gradspline._solvers.grid.poisson import Poisson, right_hand_side, weighted_laplacian


def cut_weights(rng, shape, periodic=False):
    """Return weights over four decades, and a million times lower around a ball in the middle."""
    offsets = np.indices(shape).T / np.array(shape) - 0.5
    inside = np.linalg.norm(offsets, axis=-1).T < 0.3
    weights = []
    for d in range(len(shape)):
        crosses = inside != np.roll(inside, -1, d)
        weights.append(10 ** rng.uniform(4, 8, shape) * np.where(crosses, 1e-6, 1.0))
        np.moveaxis(weights[d], d, 0)[-1] *= periodic
    return weights


def random_rhs(rng, weights):
    return right_hand_side([rng.normal(size=w.shape) for w in weights], weights)


@pytest.mark.parametrize("shape", [(30, 40), (200, 200), (20, 20, 20)])
@pytest.mark.parametrize("periodic", [False, True])
def test_iterations_are_few_at_any_size(shape, periodic):
    rng = np.random.default_rng(0)
    weights = cut_weights(rng, shape, periodic)
    aggregation = Aggregation(weighted_laplacian(weights, [periodic] * len(shape)), shape, 3)
    rhs = random_rhs(rng, weights).reshape(-1, 1)
    solution, _ = conjugate_gradients(
        lambda column: aggregation.matrix @ column,
        rhs.copy(),
        lambda column: aggregation.precondition(column[:, 0])[:, None],
        most_steps=40,
        relative=0.0,
    )
    assert np.linalg.norm(aggregation.matrix @ solution - rhs) < 1e-6 * np.linalg.norm(rhs)


def test_first_and_later_solves_match_the_dense_solution():
    rng, shape = np.random.default_rng(1), (36, 41)
    weights, ties = cut_weights(rng, shape), np.zeros(shape)
    ties[0, 0] = ties[18, 20] = 1e6
    sites = tuple(Sites(count, 0.0, 1 / (count - 1), False) for count in shape)
    equations = Poisson(pixels_at(sites), weights, ties)
    inverse = np.linalg.inv(equations.matrix.toarray())
    for _ in range(6):  # The later ones use a factorisation of all pixels.
        rhs = random_rhs(rng, weights)
        np.testing.assert_allclose(equations.solve(rhs).ravel(), inverse @ rhs.ravel(), atol=2e-3)
    assert equations.converged
