"""The normal equations AᵀWA c = AᵀWy of a sparse space, for each group of observations.

A *sparse space* is a list of `size` terms, each a product of one function of each coordinate. A
*group* is a set of observations that share a noise level; the *main* one holds the slopes. A
*channel* is one of the quantities that are measured at each point: a slope, or the value.

A is the design matrix of the terms, W holds a group's weights and y its measured values. The sums
are formed in one of three ways: from the whole design if it is small, from polynomial moments
(`moments.py`) if that is cheapest, and otherwise for a few points at a time.

The last way multiplies *blocks*. A block holds the indices of the terms that depend on one
coordinate, and their derivatives along it. The *mix* gives the weight of each block in each
measured channel. `design.py` makes both.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import blas

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._spline.products import Block
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Index, Mask
from .design import chunks, pair_counts, whitened
from .moments import normal_equations, work_by_moments

# If the observations times the groups are at most this many, one product of the whole design is
# faster than many small ones. A cost trade-off.
_FEW_OBSERVATIONS = 3000
# The sums are updated, and not formed anew, if at most this share of the points has changed. An
# update takes two passes over those points. A cost trade-off.
_MOST_CHANGED = 0.3


@dataclass(frozen=True, eq=False)
class Normal:
    """One group's normal equations, restricted to k terms that include all that affect it."""

    columns: Index  #: (k,): the sorted indices of those terms.
    gram: Array  #: (k, k): AᵀWA.
    rhs: Array  #: (k,): AᵀWy.
    squares: float  #: yᵀWy.


def work_by_points(obs: Observations, space: SparseSpace) -> float:
    """Return the number of multiplications in summing one triangle of AᵀWA point by point."""
    return obs.U.shape[1] * pairs_per_point(obs, space) * space.size**2 / 2


def pairs_per_point(obs: Observations, space: SparseSpace) -> float:
    """Return the multiplications that one point adds to AᵀWA, in units of size² / 2.

    Correlated slopes double them. The result is never zero, so that callers may divide by it.
    """
    correlated = obs.main_group.weights.ndim > 2
    return min(pair_counts(obs.probes, space)) * (1 + correlated) + 1e-3


def _uses_moments(obs: Observations, space: SparseSpace) -> bool:
    """Return whether it is cheaper first to sum the weights times polynomials of the points."""
    return work_by_moments(obs, space) < work_by_points(obs, space)


def _is_small(obs: Observations) -> bool:
    """Return whether to form the whole design at once, as correlated points always require."""
    return obs.dense or obs.count * len(obs.groups) <= _FEW_OBSERVATIONS


def normals(obs: Observations, space: SparseSpace) -> list[Normal]:
    """Return the normal equations of each group."""
    every = np.arange(space.size)
    if _is_small(obs):
        return [Normal(every, A.T @ A, y @ A, float(y @ y)) for A, y in whitened(obs, space)]
    if _uses_moments(obs, space):
        sums = (normal_equations(obs, group, space) for group in obs.groups)
        pairs = zip(sums, obs.groups, strict=True)
        return [Normal(every, gram, rhs, group.chi2(obs.targets)) for (gram, rhs), group in pairs]
    return _by_points(obs, space)


def reweighted_normals(
    old: list[Normal], before: Observations, after: Observations, space: SparseSpace
) -> list[Normal]:
    """Return the normal equations of `after`, given the `old` ones of `before`.

    If few points differ in their weights or targets, only those are summed again.
    """
    # Sums from moments are approximate, so exact rows cannot be taken out of them.
    if _is_small(after) or _uses_moments(before, space):
        return normals(after, space)
    rows = np.flatnonzero(_changed_points(before, after))
    if len(rows) > _MOST_CHANGED * after.U.shape[1]:
        return normals(after, space)
    if not len(rows):
        return old
    removed, added = (_by_points(obs.at(rows), space) for obs in (before, after))
    return [
        replace(_exchanged(whole, out, back), squares=group.chi2(after.targets))
        for whole, out, back, group in zip(old, removed, added, after.groups, strict=True)
    ]


def _changed_points(before: Observations, after: Observations) -> Mask:
    """Mark the (n,) points whose targets or weights differ."""
    changed = np.any(before.targets != after.targets, axis=0)
    for old, new in zip(before.groups, after.groups, strict=True):
        changed |= np.any((old.weights != new.weights).reshape(len(changed), -1), axis=1)
    return changed


def _exchanged(whole: Normal, removed: Normal, added: Normal) -> Normal:
    """Return `whole` - `removed` + `added`. The caller must update `squares`."""
    columns = reduce(np.union1d, (whole.columns, removed.columns, added.columns))
    gram, rhs = np.zeros((len(columns),) * 2), np.zeros(len(columns))
    for sign, part in (1.0, whole), (-1.0, removed), (1.0, added):
        places = np.searchsorted(columns, part.columns)
        _add_block(gram, places, places, sign * part.gram)
        rhs[places] += sign * part.rhs
    return Normal(columns, gram, rhs, whole.squares)


def _add_block(matrix: Array, rows: Index, columns: Index, block: Array) -> None:
    """Add a block to some distinct rows and columns of a matrix. Whole rows are much faster."""
    if np.array_equal(columns, np.arange(matrix.shape[1])):
        matrix[rows] += block
    else:
        matrix[np.ix_(rows, columns)] += block


def _by_points(obs: Observations, space: SparseSpace) -> list[Normal]:
    """Return the normal equations of each group, summed over a few points at a time."""
    sums = [_Sum(space.size) for _ in obs.groups]
    for rows, blocks, mix in chunks(obs.probes, space, pairs=True):
        for total, group in zip(sums, obs.groups, strict=True):
            targets = obs.targets[group.channels, rows]
            total.add(group.at(rows), blocks, mix[:, group.channels], targets)
    return [s.normal(g.chi2(obs.targets)) for s, g in zip(sums, obs.groups, strict=True)]


class _Sum:
    """An accumulator for one group's normal equations.

    It holds a matrix M with M + Mᵀ = AᵀWA, as the products of pairs of blocks.
    """

    def __init__(self, size: int) -> None:
        self._rhs = np.zeros(size)
        #: A key is (e, f) for block e times block f, or (e,) for block e times a sum of blocks. A
        #: value holds the terms of the rows, the terms of the columns, and the summed product.
        self._products: dict[tuple[int, ...], tuple[Index, Index, Array]] = {}

    def add(self, group: Group, blocks: list[Block], mix: Array, targets: Array) -> None:
        """Add m points, with their (m or 1, channels, blocks) mix and (channels, m) targets."""
        reached: Mask = mix.any(axis=0)
        mix = np.broadcast_to(mix, (targets.shape[1], *reached.shape))
        for e in np.flatnonzero(reached.any(axis=0)).tolist():
            weighted_mix = group.weigh(mix[..., e].T)
            columns, values = blocks[e]
            self._rhs[columns] += values @ np.einsum("ai,ai->i", weighted_mix, targets)
            # A block's partners are itself and the earlier blocks to which W couples it.
            partners = np.flatnonzero(
                reached[weighted_mix.any(axis=1), : e + 1].any(axis=0)
            ).tolist()
            weights = {f: np.einsum("ai,ia->i", weighted_mix, mix[..., f]) for f in partners}
            self._add_products(e, blocks, weights)

    def _add_products(self, e: int, blocks: list[Block], weights: dict[int, Array]) -> None:
        """Add block e times each of its partners f, with the (m,) weights `weights[f]`."""
        size = len(self._rhs)
        if sum(len(blocks[f][0]) / (1 + (f == e)) for f in weights) > size:
            # The partners overlap so much that one product with their sum is less work.
            partners = np.zeros((size, blocks[e][1].shape[1]))
            for f, weight in weights.items():
                partners[blocks[f][0]] += blocks[f][1] * (weight / (1 + (f == e)))
            self._add_product((e,), blocks[e], (np.arange(size), partners))
            return
        for f, weight in weights.items():
            columns, values = blocks[f]
            if f == e:
                self._add_square(e, columns, values * np.sqrt(np.maximum(weight, 0.0)))
            else:
                self._add_product((e, f), blocks[e], (columns, values * weight))

    def _total(self, key: tuple[int, ...], left: Index, right: Index) -> Array:
        """Return the running sum under `key`, which starts as zeros for these rows and columns."""
        if key not in self._products:
            self._products[key] = left, right, np.zeros((len(left), len(right)), order="F")
        return self._products[key][2]

    def _add_product(self, key: tuple[int, ...], left: Block, right: Block) -> None:
        """Add left · rightᵀ to the running sum under `key`, in place."""
        if (total := self._total(key, left[0], right[0])).size:
            blas.dgemm(1.0, left[1].T, right[1].T, 1.0, total, trans_a=True, overwrite_c=True)

    def _add_square(self, e: int, columns: Index, root: Array) -> None:
        """Add the upper triangle of root · rootᵀ."""
        if (total := self._total((e, e), columns, columns)).size:
            blas.dsyrk(1.0, root.T, 1.0, total, trans=True, overwrite_c=True)

    def normal(self, squares: float) -> Normal:
        """Assemble the products into the normal equations. `squares` is yᵀWy."""
        sides = [side for part in self._products.values() for side in part[:2]]
        columns = np.unique(np.concatenate([[0], *sides]))
        half = np.zeros((len(columns),) * 2)
        for key, (left, right, product) in self._products.items():
            rows, across = np.searchsorted(columns, left), np.searchsorted(columns, right)
            _add_block(half, rows, across, product)
            if key == (key[0], key[0]):
                # A triangle holds the whole diagonal, which adding the transpose would double.
                half[rows, rows] -= product.diagonal() / 2
        return Normal(columns, half + half.T, self._rhs[columns], squares)
