"""Finer control nets. A spline is monotonic wherever its net is."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._typing import Array
from .axis import Axis
from .kind import AxisKind
from .matrices import along_each
from .space import Space

_PIECES = {1: 8, 2: 3}  # of a cell, by the number of axes
_FEWEST_CELLS, _MOST_CELLS = 32, 256  # along a constrained axis, and along any
_NOISE = 1e-12  # an entry of a projection below this is rounding


def net_pieces(space: Space, constrained: Sequence[int]) -> list[int]:
    """Return into how many pieces to divide the cells of each axis."""
    usual = _PIECES.get(len(space.axes), 1)
    return [
        max(usual, _FEWEST_CELLS // axis.n_cells) if d in constrained else usual
        for d, axis in enumerate(space.axes)
    ]


def control_net(axis: Axis, pieces: int) -> tuple[Axis, sparse.csr_array]:
    """Return an axis with every cell divided, and the map to its plain B-spline coefficients.

    A coarse net can fall where the spline rises, and would then forbid a monotonic truth. The gap
    between the two shrinks as the square of the cell width.
    """
    pieces = max(min(pieces, _MOST_CELLS // axis.n_cells), 1) if axis.piece_degree > 1 else 1
    places = np.arange(pieces * axis.n_cells + 1) / pieces
    nodes = np.interp(places, np.arange(axis.n_cells + 1), axis.nodes)
    boundary = "periodic" if axis.kind.periodic else "free"
    fine = Axis(nodes, AxisKind(axis.piece_degree, boundary, kinks=axis.kind.kinks))
    if pieces == 1:
        return fine, axis.expand[: fine.size]
    net = fine.projection(axis)
    return fine, sparse.csr_array(np.where(np.abs(net) > _NOISE, net, 0.0))


def nearly_as_is_but_monotonic(
    space: Space, coefs: Array, signs: Sequence[int]
) -> tuple[Space, Array]:
    """Make (*shape, r) splines monotonic, on a finer space. Those that already are stay so.

    Each becomes the mean of its least monotonic bounds from above and from below. A running
    maximum along one axis keeps the order along the others.
    """
    constrained = [d for d, sign in enumerate(signs) if sign]
    axes, nets = zip(*map(control_net, space.axes, net_pieces(space, constrained)), strict=True)
    net = along_each(nets, coefs)
    for d in constrained:
        rising = signs[d] * net
        above = np.maximum.accumulate(rising, axis=d)
        below = np.flip(np.minimum.accumulate(np.flip(rising, d), axis=d), d)
        net = signs[d] * (above + below) / 2
    return Space(axes), net.reshape(-1, net.shape[-1])
