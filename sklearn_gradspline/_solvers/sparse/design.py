"""The design matrix A of a sparse space, a few points and one coordinate at a time.

Only the terms that hold a coordinate have a slope along it. So A is kept as one narrow block for
each coordinate, and a *mix* says how much of each block a channel measures.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._observations.groups import Group
from ..._observations.observations import Observations
from ..._observations.probes import Probes
from ..._spline.functionals import orders_along
from ..._spline.modes import Modes
from ..._spline.sparse_space import Block, SparseSpace
from ..._typing import Array, Index, Mask
from .moments import normal_equations, work_by_moments

_FEW_OBSERVATIONS = 3000
_FEWEST_ROWS, _CHUNK_FLOATS = 256, 2**17  # fewer points at a time would starve BLAS


@dataclass(frozen=True, eq=False)
class Normal:
    """One group's AᵀWA, AᵀWy and yᵀWy, on the terms that it sees."""

    columns: Index
    gram: Array
    rhs: Array
    squares: float


def mix_of(probes: Probes, space: SparseSpace) -> Array:
    """Return the (n or 1, channels, blocks) weights. With values, the last block is S itself."""
    mix = space.directions.T[None]
    if probes.directions is not None:
        own = probes.directions
        mix = (own if own.ndim == 3 else own.mean(axis=2)) @ space.directions.T
    if probes.has_values:
        mix = np.pad(mix, ((0, 0), (0, 1), (0, 1)))
        mix[:, -1, -1] = 1.0
    return mix


def _chunks(
    probes: Probes, space: SparseSpace, pairs: bool = False
) -> Iterator[tuple[slice, list[Block], Array]]:
    """Yield some points, their blocks, and the mix. For `pairs` of blocks, fewer may be better."""
    E, n = len(space.bases), probes.U.shape[1]
    blocks: list[Block]
    if not probes.at_points:
        seen = [np.flatnonzero(modes) for modes in space.terms.T if probes.directions is None]
        seen += [np.arange(space.size)] * (probes.n_channels - len(seen))
        for rows in probes.chunks(space):
            design = (
                probes.at(rows).matrix(space).toarray().reshape(probes.n_channels, -1, space.size)
            )
            blocks = [(own, channel.T[own]) for own, channel in zip(seen, design, strict=True)]
            yield rows, blocks, np.eye(probes.n_channels)[None]
        return
    partials = [orders_along(E, e) for e in range(E + probes.has_values)]
    step = max(_CHUNK_FLOATS // space.size, _FEWEST_ROWS)
    premixed = pairs and np.argmin(pair_counts(probes, space))
    for rows in (slice(begin, begin + step) for begin in range(0, n, step)):
        blocks = list(space.blocks(probes.U[:, rows], partials))
        mix = mix_of(probes.at(rows), space)
        if premixed:
            blocks = [(np.arange(space.size), own) for own in _mixed(blocks, mix, space.size)]
            mix = np.eye(probes.n_channels)[None]
        yield rows, blocks, mix


def pair_counts(probes: Probes, space: SparseSpace) -> tuple[float, float]:
    """Count the products in AᵀA for one point, over size²: by blocks, and by whole channels."""
    shares = np.r_[np.mean(space.terms > 0, axis=0), [1.0] * probes.has_values]
    reached: Mask = mix_of(probes.at(slice(_FEWEST_ROWS)), space).any(axis=0)
    return float(shares @ (reached.T @ reached) @ shares), probes.n_channels


def _mixed(blocks: list[Block], mix: Array, size: int) -> Array:
    """Return the (channels, size, m) design."""
    design = np.zeros((mix.shape[1], size, blocks[0][1].shape[1]))
    for e, (columns, values) in enumerate(blocks):
        for channel in np.flatnonzero(mix[..., e].any(axis=0)):
            design[channel, columns] += mix[:, channel, e] * values
    return design


def dense(probes: Probes, space: SparseSpace) -> Array:
    """Return the whole (channels, n, size) design."""
    parts = [_mixed(blocks, mix, space.size) for _, blocks, mix in _chunks(probes, space)]
    return np.concatenate(parts, axis=2).swapaxes(1, 2)


def whitened(obs: Observations, space: SparseSpace) -> list[tuple[Array, Array]]:
    """Return each group's √W A and √W y, without the rows that were not measured."""
    design, parts = dense(obs.probes, space), []
    for group in obs.groups:
        own = group.whiten(design[group.channels]).reshape(-1, space.size)
        targets = group.whiten(obs.targets[group.channels]).ravel()
        kept = own.any(axis=1) | (targets != 0)
        parts.append((own[kept], targets[kept]))
    return parts


def work_by_points(obs: Observations, space: SparseSpace) -> float:
    """Return the multiplications in summing AᵀWA point by point, which has its symmetry to use."""
    pairs = min(pair_counts(obs.probes, space)) * (1 if obs.main_group.weights.ndim == 2 else 2)
    return obs.U.shape[1] * (pairs + 1e-3) * space.size**2 / 2


def normals(obs: Observations, space: SparseSpace) -> list[Normal]:
    """Sum the normal equations of each group."""
    few = obs.count * len(obs.groups) <= _FEW_OBSERVATIONS  # one product then beats many small ones
    if obs.dense or few:
        every = np.arange(space.size)
        return [Normal(every, A.T @ A, y @ A, float(y @ y)) for A, y in whitened(obs, space)]
    if work_by_moments(obs, space) < work_by_points(obs, space):
        return [
            Normal(
                np.arange(space.size), *normal_equations(obs, group, space), group.chi2(obs.targets)
            )
            for group in obs.groups
        ]
    sums = [_Sum(space.size) for _ in obs.groups]
    for rows, blocks, mix in _chunks(obs.probes, space, pairs=True):
        for total, group in zip(sums, obs.groups, strict=True):
            targets = obs.targets[group.channels, rows]
            total.add(group.at(rows), blocks, mix[:, group.channels], targets)
    return [s.normal(g.chi2(obs.targets)) for s, g in zip(sums, obs.groups, strict=True)]


class _Sum:
    """One group's normal equations, as the products of each pair of blocks."""

    def __init__(self, size: int) -> None:
        self._rhs = np.zeros(size)
        self._products: dict[tuple[int, int], tuple[Index, Index, Array]] = {}

    def add(self, group: Group, blocks: list[Block], mix: Array, targets: Array) -> None:
        """Add some points."""
        reached: Mask = mix.any(axis=0)
        mix = np.broadcast_to(mix, (targets.shape[1], *reached.shape))
        for e in np.flatnonzero(reached.any(axis=0)).tolist():
            forces = group.weigh(mix[..., e].T)
            left, a = blocks[e]
            self._rhs[left] += a @ np.einsum("ai,ai->i", forces, targets)
            partners = e + np.flatnonzero(reached[forces.any(axis=1), e:].any(axis=0))
            for f in partners.tolist():
                weights, (right, b) = np.einsum("ai,ia->i", forces, mix[..., f]), blocks[f]
                if e == f:  # BLAS halves the work of B Bᵀ. The transpose is added later.
                    root = a * np.sqrt(np.maximum(weights, 0.0) / 2)
                    product = root @ root.T
                else:
                    product = (a * weights) @ b.T
                if (e, f) in self._products:
                    product += self._products[e, f][2]
                self._products[e, f] = left, right, product

    def normal(self, squares: float) -> Normal:
        """Put the products in their places."""
        parts = self._products.values()
        columns = np.unique(np.concatenate([[0], *(side for part in parts for side in part[:2])]))
        gram = np.zeros((len(columns),) * 2)
        for left, right, product in parts:
            gram[np.ix_(np.searchsorted(columns, left), np.searchsorted(columns, right))] += product
        return Normal(columns, gram + gram.T, self._rhs[columns], squares)


def project(probes: Probes, space: SparseSpace, forces: Array) -> Array:
    """Return Aᵀ F, (size, J), for (channels, n, J) forces."""
    total = np.zeros((space.size, forces.shape[2]))
    for rows, blocks, mix in _chunks(probes, space):
        pulls = mix.swapaxes(1, 2) @ forces[:, rows].swapaxes(0, 1)
        for e, (columns, values) in enumerate(blocks):
            total[columns] += values @ pulls[:, e]
    return total


def evaluate(probes: Probes, space: SparseSpace, coefs: Array) -> Array:
    """Return A C, (channels, n, J), for (size, J) coefficients."""
    result = np.empty((probes.n_channels, probes.U.shape[1], coefs.shape[1]))
    for rows, blocks, mix in _chunks(probes, space):
        parts = np.array([values.T @ coefs[columns] for columns, values in blocks])
        result[:, rows] = (mix @ parts.swapaxes(0, 1)).swapaxes(0, 1)
    return result


def variances(probes: Probes, space: SparseSpace, covariance: Array) -> Array:
    """Return the (channels, n) variances of the results, for a covariance of the terms."""
    result = np.zeros((probes.n_channels, probes.U.shape[1]))
    parts: dict[tuple[int, int], Array] = {}
    for rows, blocks, mix in _chunks(probes, space, pairs=True):
        reached: Mask = mix.any(axis=0)
        for e, f in np.argwhere(np.triu(reached.T @ reached)):
            (left, a), (right, b) = blocks[e], blocks[f]
            if (e, f) not in parts:
                parts[e, f] = covariance[np.ix_(left, right)] * (1 + (e != f))
            result[:, rows] += (mix[..., e] * mix[..., f]).T * np.einsum(
                "ti,ti->i", a, parts[e, f] @ b
            )
    return result


def strengths_of(obs: Observations, scales: Array, bases: Sequence[Modes]) -> Array:
    """Return the data's weight on the slope along each coordinate, and last on S itself."""
    along_axes = obs.axis_strengths(scales)
    on_values = scales @ obs.strengths[:, -1]
    return np.r_[[basis.direction**2 @ along_axes for basis in bases], on_values]
