"""The best fit among splines that are monotonic along some axes.

A spline is monotonic everywhere if its B-spline coefficients are, which makes this a quadratic
programme: minimise (c - ĉ)ᵀ H (c - ĉ) subject to G c ≥ 0. SciPy has no solver that keeps H banded,
so this is a primal-dual interior-point method, each step of which is one band factorisation.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.sparse.linalg import spsolve

from .._spline.axis import Axis
from .._spline.space import Space
from .._typing import Array
from .banded import Cholesky

_SUBDIVIDE = {1: 8, 2: 3}  # pieces of a cell, by the number of axes
_MOST_CELLS = 256
_NOISE = 1e-12


def make_monotonic(space: Space, precision: Array, coef: Array, signs: Sequence[int]) -> Array:
    """Return the feasible coefficients nearest to `coef`, as measured by `precision`."""
    G = sparse.csr_array(
        sparse.vstack([sign * _differences(space, d) for d, sign in enumerate(signs) if sign])
    )
    if np.all(G @ coef >= 0):
        return coef
    # Start on a tilted plane. Every later step stays feasible, so the result is too.
    ramps = [
        s * _ramp(a) if s else np.zeros(a.size) for s, a in zip(signs, space.axes, strict=True)
    ]
    c = np.ptp(coef) * reduce(np.add.outer, ramps).ravel() + coef.mean()
    slack = G @ c
    dual = (c - coef) @ space.multiply(precision, c - coef) / len(slack) / slack
    for _ in range(200):
        gap = slack @ dual
        force = space.multiply(precision, c - coef)
        if gap < 1e-9 * (1 + (c - coef) @ force):  # in units of χ²
            break
        barrier = space.stencil_of(G.T @ G.multiply((dual / slack)[:, None]))
        try:
            factor = Cholesky(space, precision + barrier)
        except LinAlgError:  # the barrier has outgrown double precision: this is the optimum
            break
        # Mehrotra's predictor, then his corrector.
        aim = np.zeros_like(slack)
        for _ in range(2):
            step = factor.solve(G.T @ (aim / slack) - force)
            d_slack = G @ step
            d_dual = (aim - dual * d_slack) / slack - dual
            length = 1 / max(1.0, np.max(-d_slack / slack) / 0.99, np.max(-d_dual / dual) / 0.99)
            reached = (slack + length * d_slack) @ (dual + length * d_dual)
            aim = max((reached / gap) ** 3, 0.01) * gap / len(slack) - length * d_slack * d_dual
        c, slack, dual = c + length * step, slack + length * d_slack, dual + length * d_dual
    return c


def _differences(space: Space, d: int) -> sparse.csr_array:
    """Map coefficients to the steps of a control net along axis d."""
    most = _SUBDIVIDE.get(len(space.axes), 1)
    factors = [
        _control_net(axis, max(most, 32 // axis.n_cells) if e == d else most)
        for e, axis in enumerate(space.axes)
    ]
    steps = factors[d][1:] - factors[d][:-1]
    factors[d] = sparse.csr_array(steps.multiply(abs(steps) > _NOISE))
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


def _control_net(axis: Axis, pieces: int) -> sparse.csr_array:
    """Map coefficients to the plain B-spline ones of the same spline, with every cell divided.

    A coarse net can fall where the spline rises, and would then forbid a monotonic truth. The gap
    between the two shrinks as the square of the cell width.
    """
    pieces = min(pieces, _MOST_CELLS // axis.n_cells)
    if pieces < 2 or axis.order == 1:
        return axis.expand
    places = np.linspace(0, axis.n_cells, pieces * axis.n_cells + 1)
    nodes = np.interp(places, np.arange(axis.n_cells + 1), axis.nodes)
    net = Axis(nodes, axis.degree, "free").projection(axis)
    return sparse.csr_array(np.where(np.abs(net) > _NOISE, net, 0.0))


def _ramp(axis: Axis) -> Array:
    """Return the coefficients of S(u) = u, from the Greville points of the B-splines."""
    greville = np.convolve(axis.knots[1:-1], np.ones(axis.order) / axis.order, "valid")
    return spsolve(sparse.csc_array(axis.expand.T @ axis.expand), axis.expand.T @ greville)
