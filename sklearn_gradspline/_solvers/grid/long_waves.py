"""The long waves in the error of heights on a grid, solved for exactly on a coarse mesh."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse import csgraph

from ..._inputs.lattice import Sites
from ..._spline.axis import Axis
from ..._spline.functionals import Functional
from ..._spline.kind import AxisKind
from ..._spline.matrices import padded_rows, rows_matrix
from ..._spline.space import Space
from ..._typing import Array, Index, Mask
from ..uncertainty import split_anchor
from .on_sites import OnSites
from .poisson import weighted_laplacian

_MOST_FUNCTIONS = 4000  # if a mask cuts the hats into more parts, they are left whole
_LOOSE = 1e-9  # of the diagonal, for hats whose few pixels make them linearly dependent


@dataclass(frozen=True, eq=False)
class LongWaves(OnSites):
    """The covariance P (Pᵀ A P)⁻¹ Pᵀ, for A the weighted Laplacian and P coarse hat functions.

    A hat that a mask cuts in two becomes two functions, so that a slit stays a slit.
    """

    kind = "long waves"

    weights: list[Array]  #: Of the steps along each axis.
    cells: tuple[int, ...]  #: Of the mesh. On a ring their number is even.
    #: The flat places of any known heights, and the weights with which they hold the long waves.
    ties: tuple[Index, Array] | None = None
    shares_left: Array | None = None  #: As in `Waves`.

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        """Straight lines between the pixels."""
        axes = []
        for axis in self.sites:
            nodes = axis.first + axis.step * np.arange(axis.count + axis.periodic)
            axes.append(Axis(nodes, AxisKind(1, "periodic" if axis.periodic else "free")))
        return Space(axes)

    @cached_property
    def _parts(self) -> tuple[sparse.csr_array, Array, Array]:
        """P, the coarse covariance, and its root."""
        matrix = sparse.csr_array(
            weighted_laplacian(self.weights, [a.periodic for a in self.sites])
        )
        linked = matrix.diagonal().reshape(self.space.shape) > 0
        hats = self._hats(linked, cut=True)
        hats = hats if hats.shape[1] <= _MOST_FUNCTIONS else self._hats(linked, cut=False)
        coarse = (hats.T @ matrix @ hats).toarray()
        usual = np.median(np.diag(coarse))
        pieces = csgraph.connected_components(hats.T @ hats, directed=False)[1]
        masses = hats.sum(axis=0)
        shares = masses / np.bincount(pieces, masses)[pieces]
        if not linked.all():  # A gap moves with the nearest data.
            nearest = ndimage.distance_transform_edt(~linked, None, False, return_indices=True)
            hats = hats[np.ravel_multi_index(tuple(nearest), linked.shape).ravel()]
        stiff = coarse + np.diag(_LOOSE * (np.diag(coarse) + usual))
        if self.ties is not None:
            places, weights = self.ties
            stiff += (hats[places].T @ sparse.diags_array(weights) @ hats[places]).toarray()
            shares[np.isin(pieces, pieces[hats[places].indices])] = 0.0
        # Any other piece is measured from its own mean. Its offset is another source's concern.
        same = pieces[:, None] == pieces
        stiff += usual * same * np.outer(shares, shares) * np.bincount(pieces)[pieces]
        upper = linalg.cholesky(stiff, check_finite=False)
        root = linalg.solve_triangular(upper, np.eye(len(upper)), check_finite=False)
        members = sparse.csr_array((shares, (pieces, np.arange(len(pieces)))))
        root -= (members @ root)[pieces]
        if self.shares_left is not None:
            hats = sparse.diags_array(self.shares_left.ravel().astype(float)) @ hats
        return hats, root @ root.T, root

    def _hats(self, linked: Mask, cut: bool) -> sparse.csr_array:
        """Return P. Every other hat along each axis has a support that touches no other's."""
        per_axis = [_alternate_hats(*pair) for pair in zip(self.sites, self.cells, strict=True)]
        values, columns, total = [], [], 0
        for kinds in product(*per_axis):
            height = reduce(np.multiply.outer, [kind[0] for kind in kinds]) * linked
            number: Index = np.zeros((), dtype=np.intp)
            for (_, index), cells in zip(kinds, self.cells, strict=True):
                number = np.add.outer(number * (cells + 1), index)
            if cut:
                number = _parts_of(height > 0, self.sites)
            used = np.bincount(number[height > 0], minlength=number.max() + 1) > 0
            values.append(height.ravel())
            columns.append(total + np.maximum(np.cumsum(used) - 1, 0)[number].ravel() * used.any())
            total += int(used.sum())
        hats = rows_matrix(
            np.column_stack(values), np.minimum(np.column_stack(columns), total - 1), total
        )
        hats.eliminate_zeros()
        return hats

    def _rows(self, functional: Functional) -> sparse.csr_array:
        matrix = functional.matrix(self.space)
        matrix.data[np.abs(matrix.data) < 1e-9 * np.abs(matrix.data).max(initial=0.0)] = 0.0
        matrix.eliminate_zeros()
        return matrix @ self._parts[0]

    def variance(self, functional: Functional) -> Array:
        """Return the (m,) variances of the results."""
        anchor, points = split_anchor(functional)
        if points is None and len(functional) == 1:
            return self.covariance(functional)[0]
        covariance, own = self._parts[1], functional if points is None else points
        start = np.zeros(len(covariance))
        if anchor is not None:
            start = anchor.factor * self._rows(anchor.start).toarray()[0]
        cross, result = covariance @ start, np.empty(len(functional))
        for rows in self.space.row_chunks(len(functional), 32):
            matrix = self._rows(own[rows])
            result[rows] = start @ cross - 2 * (matrix @ cross)
            values, columns = padded_rows(matrix)
            for a in range(values.shape[1]):
                entries = covariance[columns[:, a, None], columns]
                result[rows] += values[:, a] * np.einsum("ij,ij->i", entries, values)
        result[np.abs(result) < 1e-9 * (start @ cross)] = 0.0  # at the anchor itself
        return result

    def covariance(self, functional: Functional) -> Array:
        """Return the (m, m) covariance of the results."""
        response = self._rows(functional) @ self._parts[2]
        return response @ response.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (size, count) random coefficients."""
        hats, _, root = self._parts
        return hats @ (root @ rng.standard_normal((len(root), count)))

    def scaled(self, factor: float) -> "LongWaves":
        """Multiply the covariance by a factor."""
        ties = self.ties and (self.ties[0], self.ties[1] / factor)
        return replace(self, weights=[weights / factor for weights in self.weights], ties=ties)


def _alternate_hats(sites: Sites, cells: int) -> list[tuple[Array, Index]]:
    """Return the height and the number of the even hats at each pixel, and of the odd ones."""
    peaks = np.rint(np.linspace(0, sites.count - (not sites.periodic), cells + 1))
    place = np.interp(np.arange(sites.count), peaks, np.arange(cells + 1))
    result = []
    for parity in (0, 1):
        nearest = 2 * np.rint((place - parity) / 2) + parity
        number = nearest % cells if sites.periodic else np.clip(nearest, 0, cells)
        result.append((1 - np.abs(place - nearest), number.astype(np.intp)))
    return result


def _parts_of(support: Mask, sites: tuple[Sites, ...]) -> Index:
    """Label the connected parts of a support, around the rings too."""
    labels, count = ndimage.label(support)
    pairs = [np.zeros((2, 0), dtype=int)]
    pairs += [
        np.moveaxis(labels, d, 0)[[0, -1]].reshape(2, -1) for d, a in enumerate(sites) if a.periodic
    ]
    seams = np.hstack(pairs)
    seams = seams[:, seams.all(axis=0)]
    graph = sparse.coo_array((np.ones(seams.shape[1]), tuple(seams)), shape=(count + 1,) * 2)
    return csgraph.connected_components(graph, directed=False)[1][labels]
