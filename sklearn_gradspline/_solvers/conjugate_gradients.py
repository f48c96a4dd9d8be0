"""Preconditioned conjugate gradients, for several right-hand sides at once.

SciPy's `cg` takes one column at a time, which would leave BLAS idle. It also stops by the plain
norm of the residual, whereas the norm of the preconditioner measures what is left to gain in χ².
"""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Mask

# A column whose residual starts below this share of the largest one's is at its solution already,
# up to rounding.
_NEGLIGIBLE = 1e-3


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    residuals: Array,
    precondition: Callable[[Array], Array],
    most_steps: int,
    relative: float,
    absolute: float = 0.0,
) -> tuple[Array, Mask]:
    """Solve A X = R for (n, J) residuals, which are overwritten. Mark the columns that converged.

    A column has once the norm √(rᵀ M r), for the preconditioner M, has fallen by the `relative`
    factor or is below the `absolute` limit.
    """
    solutions, directions = np.zeros(residuals.shape), precondition(residuals)
    norms = np.einsum("ij,ij->j", residuals, directions)
    enough = relative**2 * np.maximum(norms, _NEGLIGIBLE**2 * norms.max()) + absolute**2
    for _ in range(most_steps):
        if not (active := norms > enough).any():
            break
        products = multiply(directions)
        curvatures = np.einsum("ij,ij->j", directions, products)
        lengths = np.zeros(len(norms))
        np.divide(norms, curvatures, lengths, where=active & (curvatures > 0))
        products *= lengths
        residuals -= products
        solutions += np.multiply(lengths, directions, out=products)
        preconditioned = precondition(residuals)
        old, norms = norms, np.einsum("ij,ij->j", residuals, preconditioned)
        directions *= norms / np.maximum(old, 1e-300)
        directions += preconditioned
    return solutions, norms <= enough
