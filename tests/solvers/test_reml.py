"""The banded solver's criterion against the density of a dense Gaussian, built from SciPy alone."""

from functools import reduce

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.interpolate import BSpline

from sklearn_gradspline._inputs.domain import Domain
from sklearn_gradspline._inputs.measurements import check_measurements
from sklearn_gradspline._observations.observations import observe
from sklearn_gradspline._solvers.banded.evidence import Evidence, Iterate
from sklearn_gradspline._solvers.banded.problem import Problem
from sklearn_gradspline._solvers.banded.tuning import first_guess
from sklearn_gradspline._spline.axis import Axis
from sklearn_gradspline._spline.kind import AxisKind
from sklearn_gradspline._spline.space import Space

from ..helpers import sample, uneven, variances

MU = 0.05  # the weight of the slope in the penalty's mass matrix


def basis(nodes):
    knots = np.r_[[0] * 3, nodes, [1] * 3]
    return BSpline(knots, np.eye(len(nodes) + 2), 3)


def integrals(nodes, nu, weights=1.0):
    t, w = np.polynomial.legendre.leggauss(4)
    widths = np.diff(nodes)
    rows = basis(nodes)(nodes[:-1, None] + widths[:, None] * (t + 1) / 2, nu)
    return np.einsum("c,q,cqi,cqj->ij", weights * widths / 2, w, rows, rows)


def roughness(nodes, weights, epsilon):
    """Return ∫ w φ‴φ‴ + ∫ v φ⁗φ⁗ + ε ∫ φ′φ′, with φ⁗ from the change of φ‴ between cells."""
    total = integrals(nodes, 3, weights[0]) + epsilon * integrals(nodes, 1)
    if len(weights) == 2:
        middles = (nodes[1:] + nodes[:-1]) / 2
        changes = np.diff(basis(nodes)(middles, 3), axis=0)
        total += changes.T * (weights[1, :-1] / np.diff(middles)) @ changes
    return total


def dense_criterion(X, G, variance, grids, solution):
    """Return -2 log p(y), less the constants that the solver leaves out."""
    D, tuning = len(grids), solution.tuning
    masses = [integrals(x, 0) + MU * integrals(x, 1) for x in grids]
    own = [
        roughness(x, w, solution.penalty.epsilon)
        for x, w in zip(grids, tuning.roughness, strict=True)
    ]
    P = sum(reduce(np.kron, [*masses[:d], own[d], *masses[d + 1 :]]) for d in range(D))
    designs = [
        reduce(linalg.khatri_rao, [basis(x)(X[:, e], int(e == d)).T for e, x in enumerate(grids)]).T
        for d in range(D)
    ]
    # No slope sees the constant, so one coefficient may be tied to zero.
    A, P = np.vstack(designs)[:, 1:], P[1:, 1:]
    noise = variance.T.ravel()
    root = linalg.solve_triangular(np.linalg.cholesky(P), A.T, lower=True)
    cov = root.T @ root + np.diag(noise / tuning.scales[0])
    density = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(cov)))
    return -2 * density.logpdf(G.T.ravel()) - np.sum(np.log(2 * np.pi * noise))


@pytest.mark.parametrize("fourth_order", [0, 1])
@pytest.mark.parametrize("counts", [(6,), (100,), (5, 4), (9, 7), (4, 3, 3)])
def test_the_criterion_and_its_gradient(counts, fourth_order):
    D, rng = len(counts), np.random.default_rng(0)
    X, G, cov = sample(D, n=40)
    data = check_measurements(X, G, variances(cov))
    obs = observe(data, Domain(np.tile([0.0, 1.0], (D, 1)), np.zeros(D, bool)), False)
    grids = [uneven(count, seed) for seed, count in enumerate(counts)]
    space = Space([Axis(x, AxisKind(3, "free", fourth_order)) for x in grids])
    problem, automatic = Problem(obs, space), np.full(D, np.nan)
    evidence = Evidence(problem, automatic, first_guess(problem, automatic))
    for _ in range(2):
        theta = evidence.start + rng.normal(0, 0.5, len(evidence.start))
        found = Iterate(evidence, theta)
        expected = dense_criterion(X, G, variances(cov), grids, found.solution)
        assert found.criterion - theta @ evidence.prior @ theta == pytest.approx(expected, abs=0.01)
    step = 1e-3 * rng.normal(size=len(theta))
    up, down = (Iterate(evidence, theta + s).criterion for s in (step, -step))
    assert found.gradient() @ step == pytest.approx((up - down) / 2, rel=0.01)
