"""Points that lie along one curve, as the windows of an alchemical path do.

Where several coordinates move at once, a surface may swing freely beside the path, and that doubt
leaks into differences along it. But those depend only on the slope along the path. So each step
from one window to the next becomes a measurement in its own right.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline
from scipy.sparse import csgraph
from scipy.spatial.distance import pdist, squareform

from .._inputs.measurements import Measurements
from .._spline.axis import gauss_points
from .._typing import Array, Index
from .attempt import Attempt

_FEWEST_POINTS, _MOST_POINTS = 5, 1000
_STRAIGHT = 0.9  # the cosine of a turn that hardly is one
_MOSTLY = 0.6  # of the turns: scattered points that happen to form a chain zigzag
_MOST_STEPS = 200  # with more, the path is sampled finely enough for a plain fit
_CORNER = 0.7  # the cosine of a turn at which the slopes may have a kink
_MOVES = 1e-6  # of an axis
_LEAK = 1.3  # times the error of the steps' sum: a plain fit with less has lost nothing
_STEP_POINTS = 12  # Gauss points along a step
_LOOSE = 0.25  # of a component's spread: how closely the surface still follows single slopes


def path_order(U: Array) -> Index | None:
    """Return the order of (D, n) unit points along their curve, or None if they fill a region."""
    D, n = U.shape
    if D == 1 or not _FEWEST_POINTS <= n <= _MOST_POINTS:
        return None
    tree = csgraph.minimum_spanning_tree(squareform(pdist(U.T) + 1e-6))
    degrees = np.diff((tree + tree.T).indptr)
    if degrees.max() > 2:
        return None
    ends = np.flatnonzero(degrees == 1)
    start = ends[np.lexsort(U[:, ends])[0]]
    order = csgraph.depth_first_order(tree, start, directed=False, return_predecessors=False)
    steps = np.diff(U[:, order])
    lengths = np.linalg.norm(steps, axis=0)
    if not lengths.all():
        return None
    turns = np.sum(steps[:, 1:] * steps[:, :-1], axis=0) / (lengths[1:] * lengths[:-1])
    return order if np.mean(turns > _STRAIGHT) >= _MOSTLY else None


def as_steps(first: Attempt) -> Measurements | None:
    """Return the data as steps along their path, if a plain fit does worse than that."""
    data, obs = first.data, first.choice.solution.obs
    plain = obs.probes.directions is None and obs.probes.at_points and not obs.has_values
    if not plain or len(data.X) > _MOST_STEPS or (order := path_order(obs.U)) is None:
        return None
    moving = np.abs(np.diff(obs.U[:, order])).T > _MOVES
    used = moving.any(axis=0)
    if moving.sum(axis=1).max() < 2 or np.isnan(data.grads[:, used]).any():
        return None
    n, D = data.X.shape
    moves = np.zeros((n, D))
    moves[order[:-1]] = first.domain.shortest(np.diff(data.X[order], axis=0))
    cubic, trapezoid = (np.zeros((n, n, D)) for _ in range(2))
    for weights, rule in zip((cubic, trapezoid), _mean_rules(obs.U[:, order]), strict=True):
        weights[np.ix_(order[:-1], order)] = rule[..., None] * moves[order[:-1], None]
    cubic, trapezoid = cubic.reshape(n, -1), trapezoid.reshape(n, -1)
    slopes = np.nan_to_num(data.grads)
    cov = cubic @ _full_covariance(first) @ cubic.T
    cov += np.diag(((cubic - trapezoid) @ slopes.ravel()) ** 2)
    if _end_to_end_variance(first, order) < _LEAK**2 * cov.sum():
        return None

    t, weights = gauss_points(np.array([0.0, 1.0]), _STEP_POINTS)
    offsets = moves[:, None] * np.r_[0.0, t][:, None]
    directions = np.zeros((n, D + 1, *offsets.shape[1:]))
    directions[:, :D, 0] = np.eye(D) * offsets.shape[1]
    directions[:, D, 1:] = moves[:, None] * weights[:, None] * offsets.shape[1]
    whole = np.zeros((n, D + 1, n, D + 1))
    loose = np.nan_to_num(first.errors) ** 2 + _LOOSE**2 * slopes.var(axis=0)
    np.einsum("iaia->ia", whole)[:, :D] = loose
    whole[:, D, :, D] = cov
    steps = np.where(moves.any(axis=1), cubic @ slopes.ravel(), np.nan)
    measured = np.column_stack([np.where(used, data.grads, np.nan), steps])
    replicas = None
    if data.replicas is not None:
        stepped = cubic @ np.nan_to_num(data.replicas).reshape(n * D, -1)
        replicas = np.concatenate([data.replicas, stepped[:, None]], axis=1)
    return Measurements(data.X, measured, whole, replicas, directions=directions, offsets=offsets)


def _mean_rules(U: Array) -> tuple[Array, Array]:
    """Return (n - 1, n) weights for the mean over each step: by cubics, and by straight lines."""
    n, steps = U.shape[1], np.diff(U)
    lengths = np.linalg.norm(steps, axis=0)
    turns = np.sum(steps[:, 1:] * steps[:, :-1], axis=0) / (lengths[1:] * lengths[:-1])
    cubic = np.zeros((n - 1, n))
    for a, b in pairwise([0, *(1 + np.flatnonzero(turns < _CORNER)), n - 1]):
        arc = np.r_[0.0, np.cumsum(lengths[a:b])]
        integrals = CubicSpline(arc, np.eye(len(arc)), bc_type="natural").antiderivative()(arc)
        cubic[a:b, a : b + 1] = np.diff(integrals, axis=0) / lengths[a:b, None]
    return cubic, (np.eye(n - 1, n) + np.eye(n - 1, n, 1)) / 2


def _full_covariance(attempt: Attempt) -> Array:
    cov = attempt.with_errors(attempt.errors).cov
    assert cov is not None
    cov = np.nan_to_num(cov, posinf=0.0)
    if cov.ndim == 4:
        return cov.reshape(attempt.noisy.size, -1)
    return np.diag(cov.ravel()) if cov.ndim == 2 else linalg.block_diag(*cov)


def _end_to_end_variance(attempt: Attempt, order: Index) -> float:
    solution = attempt.choice.solution
    U = solution.obs.U[:, order[[0, -1]]]
    row = np.diff(solution.space.design(U, (0,) * len(U)).toarray(), axis=0)[0]
    return float(row @ solution.factor.solve(row))
