"""How much a fit changes when one node moves: the paper's 𝒟, its equations 12 and 13."""

from collections.abc import Callable

import numpy as np

from .._solvers.protocol import Fit
from .._spline.functionals import Derivative
from .._spline.space import Space
from .._typing import Array
from ..exceptions import UndeterminedFitError

KINDS = ("scaled", "paper")
# The change of the surface is measured at no more than this many of the points.
_MOST_POINTS = 2000
# If there are more nodes than this, as on many axes, the paper's 𝒟 is taken on a sample of them.
_MOST_NODES = 10**6

#: Gives the values to compare, for a spline's space and coefficients.
_Values = Callable[[Space, Array], Array]


def instability(fit: Fit, kind: str) -> float:
    """Return 𝒟 of a finished fit, or infinity if moving a node leaves it undetermined."""
    values = _at_nodes if kind == "paper" else _at_points(fit)
    original = values(fit.space, fit.coef)
    scale = np.abs(original) if kind == "paper" else original.std()

    def relative(moved: Array) -> float:
        size = np.abs(moved - original) if kind == "paper" else np.std(moved - original)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.mean(np.where(size > 0, size / scale, 0.0)))

    try:
        terms = [[relative(values(*refit)) for refit in refits] for refits in fit.perturbed()]
    except UndeterminedFitError:
        return np.inf
    return float(sum(map(np.mean, terms)))


def _at_nodes(space: Space, coef: Array) -> Array:
    """Return the surface at its nodes, measured from the first one, which is left out."""
    counts = [len(nodes) for nodes in space.grids]
    if np.prod(counts, dtype=float) <= _MOST_NODES:
        values = space.on_lattice(coef, space.grids).ravel()
    else:
        picks = np.random.default_rng(0).integers(counts, size=(_MOST_POINTS, len(counts)))
        picks = np.unique(np.vstack([0 * picks[0], picks]), axis=0)
        U = np.array([nodes[pick] for nodes, pick in zip(space.grids, picks.T, strict=True)])
        values = Derivative.along(U).apply(space, coef)
    return values[1:] - values[0]


def _at_points(fit: Fit) -> _Values:
    """Return the function that gives a surface at the measured points."""
    U = fit.obs.U[:, fit.obs.measured_points()]
    if U.shape[1] > _MOST_POINTS:  # This sample does not depend on the order of the rows.
        U = U[:, np.lexsort(U)[np.linspace(0, U.shape[1] - 1, _MOST_POINTS).astype(int)]]
    return Derivative.along(U).apply
