"""Variation of the surface on scales that a fit does not resolve, as a source of uncertainty.

Geostatistics calls it micro-scale variation, and keeps it apart from measurement error: no number
of points averages it away. Here it is a sum of one random cubic spline along each axis, with
independent coefficients. That has nearly the same variance everywhere, on any number of axes.
"""

import numpy as np
from scipy import sparse

from .._spline.axis import Axis
from .._spline.kind import AxisKind
from .._spline.modes import Modes
from .._spline.sparse_space import SparseSpace
from .._typing import Array, Mask
from .uncertainty import LowRank

# A uniform cubic spline with independent standard normal coefficients has this mean variance, and
# its slope has this one, in units of the cells.
_VARIANCE, _SLOPE_VARIANCE = 151 / 315, 2 / 3
# The cells along an axis are at least so many that distant points are independent, and at most so
# many that the error stays quick to evaluate.
_FEWEST_CELLS, _MOST_CELLS = 12, 64


def microscale(variance: float, slope_variances: Array, periodic: Mask) -> LowRank:
    """Return variation of this variance, with about these (D,) variances of its slopes."""
    D = len(slope_variances)
    of_coefficients = variance / (D * _VARIANCE)
    cells = np.sqrt(slope_variances / (_SLOPE_VARIANCE * of_coefficients))
    cells = np.clip(cells, _FEWEST_CELLS, _MOST_CELLS).astype(int)
    bases, terms = [], [np.zeros((1, D), dtype=np.int16)]
    for unit, count, ring in zip(np.eye(D), cells, periodic, strict=True):
        axis = Axis(np.linspace(0, 1, count + 1), AxisKind(3, "periodic" if ring else "free"))
        bases.append(Modes(axis, np.column_stack([np.ones(axis.size), np.eye(axis.size)]), unit))
        terms.append(np.outer(1 + np.arange(axis.size), unit).astype(np.int16))
    space = SparseSpace(bases, np.vstack(terms))
    spreads = np.r_[0.0, np.full(space.size - 1, np.sqrt(of_coefficients))]
    return LowRank(space, sparse.diags_array(spreads).tocsr())
