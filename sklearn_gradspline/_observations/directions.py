"""Slopes along fixed directions, turned back into slopes along the axes."""

from dataclasses import replace

import numpy as np

from .._inputs.arrays import variances_of
from .._inputs.measurements import Measurements
from .._typing import Array

# Entries of the directions, and correlations, that differ by less than this differ by rounding. A
# transformer's Jacobian comes from finite differences, which lose several digits.
_ROUNDING = 1e-9
# Directions with a larger condition number are too nearly dependent to be inverted.
_MOST_CONDITION = 1e4


def along_axes(data: Measurements) -> Measurements | None:
    """Return the gradients, if every point has the same D independent directions.

    Directions that mix the axes are undone only if the errors are known and no slope is missing.
    Otherwise the mixture of their errors could not be worked out.
    """
    D = data.X.shape[1]
    if data.directions is None or data.directions.shape[1:] != (D, D):
        return None
    first = data.directions[0]
    lengths = np.linalg.norm(first, axis=1, keepdims=True)
    if not lengths.all() or np.any(np.abs(data.directions - first) > _ROUNDING * lengths):
        return None
    if np.linalg.cond(first / lengths) > _MOST_CONDITION:
        return None
    if np.count_nonzero(first) == D:
        return _reordered(data, first)
    if data.cov is None or np.isnan(data.grads).any():
        return None
    inverse = np.linalg.inv(first)
    return replace(
        data,
        grads=data.grads @ inverse.T,
        cov=_mixed_covariance(data.cov, inverse),
        replicas=None if data.replicas is None else inverse @ data.replicas,
        directions=None,
    )


def _reordered(data: Measurements, directions: Array) -> Measurements:
    """Undo directions that only reorder and rescale the axes. What is missing stays so."""
    order = np.argmax(directions != 0, axis=0)
    factors = 1 / directions[order, range(len(order))]
    cov = data.cov
    if cov is not None and cov.ndim == 2:
        cov = cov[:, order] * factors**2
    elif cov is not None:
        # The components run along the second dimension and along the last.
        cov = cov[:, order][..., order] * factors
        cov = cov * factors.reshape(-1, *[1] * (cov.ndim - 2))
    replicas = None if data.replicas is None else data.replicas[:, order] * factors[:, None]
    grads = data.grads[:, order] * factors
    return replace(data, grads=grads, cov=cov, replicas=replicas, directions=None)


def _mixed_covariance(cov: Array, matrix: Array) -> Array:
    """Return the covariance of ``matrix @ slopes``, as variances if nothing is correlated."""
    if cov.ndim == 4:
        return np.einsum("da,iajb,eb->idje", matrix, cov, matrix, optimize=True)
    blocks = (matrix * cov[:, None] if cov.ndim == 2 else matrix @ cov) @ matrix.T
    variances = variances_of(blocks)
    limits = (_ROUNDING + 2 * np.eye(len(matrix))) * np.sqrt(
        variances[:, :, None] * variances[:, None]
    )
    return variances if np.all(np.abs(blocks) <= limits) else blocks
