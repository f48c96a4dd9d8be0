"""The log determinant of the penalty, and its derivatives.

P spans too many decades for a Cholesky factorisation, so both routes work on its square root.
"""

from functools import partial, reduce

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgeqrf

from ..._spline.matrices import along_each, as_dense, stacked_rows
from ..._spline.penalty import Penalty
from ..._typing import Array, Index
from .cholesky import Cholesky

#: Coefficients on a line from which a banded QR factorisation is faster than a dense one.
LONG_AXIS = 90
_PANEL = 32  # columns that are triangulated at once


def factorise_prior(penalty: Penalty) -> "PriorModes | LinePrior":
    """Return P, factorised in the faster way."""
    return LinePrior(penalty) if len(penalty.parts) == 1 else PriorModes(penalty)


class PriorModes:
    """P, diagonalised axis by axis. The constant is left out throughout."""

    def __init__(self, penalty: Penalty) -> None:
        self._parts = penalty.parts
        modes = [
            part.modes(w, penalty.epsilon)
            for part, w in zip(penalty.parts, penalty.weights, strict=True)
        ]
        self._vectors = [vectors for _, vectors in modes]
        eigenvalues = reduce(np.add.outer, [values for values, _ in modes]).copy()
        eigenvalues.flat[-1] = np.inf
        self._variances = 1 / eigenvalues
        size = eigenvalues.size
        self.log_det = float(np.log(eigenvalues.flat[:-1]).sum()) + sum(
            size / part.axis.size * part.log_det_base for part in penalty.parts
        )

    def traces(self) -> list[Array]:
        """Return the derivatives of log det P by the weights."""
        result = []
        for d, (part, vectors) in enumerate(zip(self._parts, self._vectors, strict=True)):
            variances = self._variances.swapaxes(0, d).reshape(len(vectors), -1).sum(axis=1)
            result.append(part.per_weight((part.root @ vectors) ** 2 @ variances))
        return result

    def root(self) -> Array:
        """Return a dense F, (size, size - 1), for which F Fᵀ is the covariance of the prior."""
        modes = reduce(np.kron, self._vectors) * np.sqrt(self._variances).ravel()
        return modes[:, :-1]

    def inverse_form(self, forces: Array) -> Array:
        """Return Fᵀ P⁻¹ F for (size, m) forces."""
        tensor = forces.reshape(*self._variances.shape, -1)
        tensor = along_each([vectors.T for vectors in self._vectors], tensor)
        whitened = (tensor * np.sqrt(self._variances)[..., None]).reshape(forces.shape)
        return whitened.T @ whitened


class LinePrior:
    """P = Rᵀ R on one axis, from a QR factorisation of √P. One coefficient pins the constant."""

    def __init__(self, penalty: Penalty) -> None:
        (self._part,), (weights,), space = penalty.parts, penalty.weights, penalty.space
        self._size, part = space.size, self._part
        scales, slack = np.sqrt(weights[part.owners])[:, None], np.sqrt(penalty.epsilon)
        pin, width = slack * np.sqrt(space.size), space.layout.cost.bandwidth
        if space.size > LONG_AXIS and width < _PANEL:
            (rough, near), (slopes, members) = part.root_rows, part.slope_rows
            pinned = np.array([[pin]]), np.zeros((1, 1), dtype=np.intp)
            values, columns = stacked_rows(
                [(scales * rough, near), (slack * slopes, members), pinned]
            )
            band = _triangulate(values, space.layout.position[columns], space.size, width)
            self._whiten, pivots = Cholesky(space, band).whiten, band[:, 0]
        else:
            pinned_row = pin * np.eye(1, space.size)
            rows = [scales * as_dense(part.root), slack * part.slope_triangle, pinned_row]
            triangle = _triangle(np.concatenate(rows))
            self._whiten, pivots = partial(dtrsm, 1.0, triangle, trans_a=1), triangle.diagonal()
        self.log_det = 2 * float(np.log(np.abs(pivots)).sum() - np.log(pin))

    def traces(self) -> list[Array]:
        """Return the derivatives of log det P by the weights."""
        whitened = self._whiten(as_dense(self._part.root_transposed))
        return [self._part.per_weight(np.einsum("ij,ij->j", whitened, whitened))]

    def root(self) -> Array:
        """Return a dense F, (size, size), for which F Fᵀ is the covariance of the prior."""
        return self._whiten(np.eye(self._size)).T

    def inverse_form(self, forces: Array) -> Array:
        """Return Fᵀ P⁻¹ F for (size, m) forces."""
        whitened = self._whiten(forces)
        return whitened.T @ whitened


def _triangle(rows: Array) -> Array:
    """Return a square array whose upper triangle is R, in the QR factorisation of the rows."""
    heaviest_first = np.argsort(-np.abs(rows).max(axis=1))  # This order keeps QR accurate.
    return np.asfortranarray(dgeqrf(rows[heaviest_first])[0][: rows.shape[1]])


def _triangulate(values: Array, columns: Index, size: int, width: int) -> Array:
    """Return the (size, width + 1) band of R, for sparse rows that span at most that band."""
    columns = np.where(values != 0, columns, -1)
    columns = np.where(columns < 0, columns.max(axis=1, keepdims=True), columns)
    panel = columns.min(axis=1) // _PANEL
    band, carried = np.empty((size, width + 1)), np.zeros((width, width))
    for number, start in enumerate(range(0, size, _PANEL)):
        rows, count = np.flatnonzero(panel == number), min(_PANEL, size - start)
        block = np.zeros((max(len(rows), _PANEL) + width, _PANEL + width))
        np.add.at(block, (np.arange(len(rows))[:, None], columns[rows] - start), values[rows])
        block[-width:, :width] = carried
        triangle = _triangle(block)
        own = np.arange(count)[:, None]
        band[start : start + count] = triangle[own, own + np.arange(width + 1)]
        carried = np.triu(triangle[_PANEL:, _PANEL:])
    return band * np.sign(band[:, :1])
