"""Follow stationary points by Newton's method, on many surfaces at once."""

from dataclasses import dataclass

import numpy as np

from .._surface.draws import Draws
from .._typing import Array, Index, Mask

_MOST_STEPS = 25
_RIDGE = 1e-12  # of the Hessian: keeps a flat direction solvable
_LONGEST_STEP = 0.4  # of the distance that a point may travel


@dataclass(frozen=True, eq=False)
class Found:
    """Where each search ended, in the unit box and not wrapped."""

    U: Array  #: (D, m)
    converged: Mask  #: (m,)
    index: Index  #: (m,): the number of directions in which the surface curves down.


def newton(
    surfaces: Draws, which: Index, start: Array, reach: Array, tolerance: float, periodic: Mask
) -> Found:
    """Search surface ``which[i]`` within ``reach[i]`` of (D, m) starts, to a share of that."""
    U, D = start.copy(), len(start)
    converged, index = np.zeros(len(which), dtype=bool), np.zeros(len(which), dtype=int)
    active = np.arange(len(which))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        gradient, hessian = surfaces.slopes_and_curvatures(U[:, active], which[active])
        size = np.abs(hessian).max(axis=(1, 2), keepdims=True) + 1e-150
        step = -np.linalg.solve(hessian + _RIDGE * size * np.eye(D), gradient[..., None])[..., 0].T
        length = np.linalg.norm(step, axis=0) / reach[active]
        U[:, active] += step / np.maximum(length / _LONGEST_STEP, 1.0)
        here = U[:, active]
        near = np.linalg.norm(here - start[:, active], axis=0) <= reach[active]
        near &= np.all(periodic[:, None] | ((here >= 0) & (here <= 1)), axis=0)
        done = near & (length < tolerance)
        converged[active[done]] = True
        index[active[done]] = np.count_nonzero(np.linalg.eigvalsh(hessian[done]) < 0, axis=1)
        active = active[near & ~done]
    return Found(U, converged, index)
