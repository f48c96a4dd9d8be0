"""How much a fit changes when one node moves: the paper's 𝒟."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._observations.measurements import check_measurements
from .._resources import one_blas_thread
from .._solver.assembly import Assembler
from .._solver.problem import Problem, Solution
from .._solver.result import Fit
from .._spline.axis import Axis
from .._spline.space import Space
from .._typing import Array
from ..exceptions import UndeterminedFitError
from .regressor import GradientSplineRegressor
from .settings import check_option

KINDS = ("scaled", "paper")
_MOST_POINTS = 2000


def node_instability(
    estimator: GradientSplineRegressor,
    X: ArrayLike,
    y: ArrayLike,
    sample_cov: ArrayLike | None = None,
    *,
    kind: str = "scaled",
) -> float:
    """Measure how much a fit depends on the exact position of its nodes.

    Each of an axis's K nodes is moved in turn by (length of the axis) / (10 K), and the surface is
    fitted again with the same smoothing. The relative changes are averaged over the nodes, and
    summed over the axes. A few per cent or less is stable.

    Parameters
    ----------
    estimator : GradientSplineRegressor
        It is cloned and fitted.
    X : array-like of shape (n, D)
        The points.
    y : array-like of shape (n, D)
        The gradients.
    sample_cov : float or array-like, default=None
        As in `GradientSplineRegressor.fit`.
    kind : {"scaled", "paper"}, default="scaled"
        "scaled" is the RMS change of the surface at the data points, constant removed, over its
        standard deviation there. "paper" is the mean relative change of the node values, measured
        from the first node, which is left out. It blows up where a node value is near zero.

    Returns
    -------
    instability : float
        Infinite if moving a node leaves the fit undetermined.
    """
    check_option(kind, "kind", KINDS)
    model = clone(check_regressor(estimator))
    data = check_measurements(
        model._check_points(X, "X", True), y, sample_cov, names=model._names()
    )
    return instability(model._fit_quietly(data), kind)


def check_regressor(estimator: object) -> GradientSplineRegressor:
    """Return `estimator` if it has nodes to vary."""
    if not isinstance(estimator, GradientSplineRegressor):
        raise ValueError(
            f"estimator is a {type(estimator).__name__}. Pass a GradientSplineRegressor, and put "
            "any TransformedCoordinatesRegressor around the whole."
        )
    return estimator


def instability(fit: Fit, kind: str) -> float:
    """Return 𝒟 of a finished fit."""
    obs, space = fit.solution.obs, fit.solution.space
    U = obs.U[:, obs.measured_points()]
    if U.shape[1] > _MOST_POINTS:  # a sample that does not depend on the order of the rows
        U = U[:, np.lexsort(U)[np.linspace(0, U.shape[1] - 1, _MOST_POINTS).astype(int)]]

    original = _profile(space, U, 0, kind)(space, fit.coef)
    scale = np.abs(original) if kind == "paper" else original.std()
    total = 0.0
    with one_blas_thread(space.layout.cost.small):
        for d in range(len(space.axes)):
            profile = _profile(space, U, d, kind)
            try:
                changes = np.array([profile(*refit) - original for refit in _refits(fit, d)])
            except UndeterminedFitError:
                return np.inf
            sizes = np.abs(changes) if kind == "paper" else changes.std(axis=1)
            with np.errstate(divide="ignore"):
                total += np.mean(np.divide(sizes, scale, out=np.zeros_like(sizes), where=sizes > 0))
    return float(total)


def _profile(space: Space, U: Array, d: int, kind: str) -> Callable[[Space, Array], Array]:
    """Return the function that gives the values to compare, for splines that differ on axis d."""

    def at_nodes(other: Space, coef: Array) -> Array:
        values = other.node_values(coef).ravel()
        return values[1:] - values[0]

    across = Space(space.axes[:d] + space.axes[d + 1 :])
    fixed = across.design(np.delete(U, d, axis=0), (0,) * len(across.axes))
    lines, line = np.unique(U[d], return_inverse=True)  # on a grid there are few

    def at_points(other: Space, coef: Array) -> Array:
        slabs = np.moveaxis(coef.reshape(other.shape), d, 0).reshape(other.shape[d], -1)
        table = other.axes[d].design(lines) @ slabs
        values = (fixed.data * table.take(entries)).reshape(len(line), -1) @ ones
        return values - values.mean()

    ones = np.ones(fixed.nnz // len(line))
    entries = np.repeat(line, len(ones)) * across.size + fixed.indices
    return at_nodes if kind == "paper" else at_points


def _refits(fit: Fit, d: int) -> Iterator[tuple[Space, Array]]:
    """Fit again with each node of axis d moved. One pass over the data serves them all."""
    obs, space = fit.solution.obs, fit.solution.space
    variants = _moved_nodes(space.axes[d])
    nodes = space.grids[d]
    assembler = Assembler(
        obs, space, (d, np.unique(np.clip([nodes, *variants], nodes[0], nodes[-1])))
    )
    for moved in variants:
        other = space.with_nodes(d, moved)
        solution = Solution(Problem(obs, other, assembler), fit.solution.tuning)
        yield other, replace(fit, solution=solution).coef


def _moved_nodes(axis: Axis) -> list[Array]:
    nodes = axis.nodes
    step = (nodes[-1] - nodes[0]) / (10 * len(nodes))
    room = np.diff(nodes, append=np.inf)
    shifts = np.diag(np.where(step < room * (1 - 1e-6), step, room / 2))  # never pass the next node
    if axis.boundary == "periodic":  # the two ends are one node
        shifts[0, -1] = shifts[0, 0]
        shifts = shifts[:-1]
    return list(nodes + shifts)
