"""The best sparse fit among those that are monotonic along some axes.

The terms have no control net that would vouch for the whole box. So the constraint is imposed by
cutting planes: search for the places where the slope has the wrong sign, require the right sign
there, solve that quadratic programme, and search again. With G the slopes at those places and Σ the
posterior covariance, the solution is ĉ + Σ Gᵀ λ, and λ ≥ 0 solves a least-squares problem.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.optimize import nnls
from scipy.stats import qmc

from ..._spline.functionals import orders_along
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array
from .errors import Dense

# The search starts from this many points in the box, and as many on its faces and corners.
_SEARCHED = 1024
# In each round, this many of the worst are moved downhill in so many steps, and become constraints.
_CUTS, _DESCENT_STEPS = 40, 12
_MOST_ROUNDS = 40
# The slope at a constraint must exceed this share of its standard error. The margin makes the
# rounds end, since it keeps the slope from dipping below zero just beside the constraint.
_MARGIN = 0.05
# This share of the diagonal keeps constraints at nearly the same place apart.
_JITTER = 1e-9


def make_monotonic(
    space: SparseSpace, posterior: Dense, coef: Array, signs: Sequence[int]
) -> Array:
    """Return the coefficients nearest to `coef` whose slopes were nowhere found to be wrong."""
    inside = qmc.Sobol(len(signs), seed=0).random(_SEARCHED).T
    starts = np.hstack([inside, np.clip(4 * inside - 1.5, 0.0, 1.0)])
    constraints, best = np.zeros((0, space.size)), coef
    for _ in range(_MOST_ROUNDS):
        cuts = [_violations(space, best, starts, d, sign) for d, sign in enumerate(signs) if sign]
        if not any(map(len, cuts)):
            break
        constraints = np.vstack([constraints, *cuts])
        responses = posterior.respond(constraints.T)
        covariance = constraints @ responses
        errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlation = covariance / np.outer(errors, errors) + _JITTER * np.eye(len(errors))
        root = linalg.cholesky(correlation, lower=True)
        shortfalls = linalg.solve_triangular(
            root, _MARGIN - constraints @ coef / errors, lower=True
        )
        multipliers = nnls(root.T, shortfalls, maxiter=30 * len(errors))[0] / errors
        best = coef + responses @ multipliers
    return best


def _violations(space: SparseSpace, coef: Array, starts: Array, d: int, sign: int) -> Array:
    """Return the rows of G at the places where the slope along axis d is most wrong, if any is."""
    D = len(starts)

    def slopes(U: Array) -> Array:
        return sign * space.evaluate(coef, U, [orders_along(D, d)])[0]

    U = starts[:, np.argsort(slopes(starts))[:_CUTS]]
    values, lengths = slopes(U), np.full(_CUTS, 0.1)
    for _ in range(_DESCENT_STEPS):
        gradients = sign * space.evaluate(coef, U, [orders_along(D, d, e) for e in range(D)])
        gradients *= ~(((U <= 0) & (gradients > 0)) | ((U >= 1) & (gradients < 0)))
        trial = np.clip(
            U - lengths * gradients / (np.linalg.norm(gradients, axis=0) + 1e-300), 0, 1
        )
        lower = (found := slopes(trial)) < values
        U, values = np.where(lower, trial, U), np.minimum(found, values)
        lengths *= np.where(lower, 1.5, 0.3)
    wrong = np.unique(U[:, values < 0].round(4), axis=1)
    if not wrong.size:
        return np.zeros((0, space.size))
    return sign * space.design(wrong, orders_along(D, d)).toarray()
