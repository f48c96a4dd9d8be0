"""The design matrix A of a sparse space, a few points and one coordinate at a time.

Only the terms that hold a coordinate have a slope along it. So A is kept as one narrow block for
each coordinate, and a *mix* says how much of each block a channel measures.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._observations.observations import Observations
from ..._observations.probes import Probes
from ..._spline.functionals import orders_along
from ..._spline.modes import Modes
from ..._spline.products import Block
from ..._spline.sparse_space import SparseSpace
from ..._typing import Array, Mask

_FEWEST_ROWS, _CHUNK_FLOATS = 256, 2**17  # fewer points at a time would starve BLAS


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


def chunks(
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
    step = max(_CHUNK_FLOATS // space.size, _FEWEST_ROWS * (1 + pairs))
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
    # A block meets half of itself and the sum of its earlier partners, which has at most all terms.
    partners = np.tril(reached.T @ reached, -1) @ shares + shares / 2
    return float(2 * shares @ np.minimum(partners, 1.0)), probes.n_channels


def _mixed(blocks: list[Block], mix: Array, size: int) -> Array:
    """Return the (channels, size, m) design."""
    design = np.zeros((mix.shape[1], size, blocks[0][1].shape[1]))
    for e, (columns, values) in enumerate(blocks):
        for channel in np.flatnonzero(mix[..., e].any(axis=0)):
            design[channel, columns] += mix[:, channel, e] * values
    return design


def dense(probes: Probes, space: SparseSpace) -> Array:
    """Return the whole (channels, n, size) design."""
    parts = [_mixed(blocks, mix, space.size) for _, blocks, mix in chunks(probes, space)]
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


def project(probes: Probes, space: SparseSpace, forces: Array) -> Array:
    """Return Aᵀ F, (size, J), for (channels, n, J) forces."""
    total = np.zeros((space.size, forces.shape[2]))
    for rows, blocks, mix in chunks(probes, space):
        pulls = mix.swapaxes(1, 2) @ forces[:, rows].swapaxes(0, 1)
        for e, (columns, values) in enumerate(blocks):
            total[columns] += values @ pulls[:, e]
    return total


def evaluate(probes: Probes, space: SparseSpace, coefs: Array) -> Array:
    """Return A C, (channels, n, J), for (size, J) coefficients."""
    result = np.empty((probes.n_channels, probes.U.shape[1], coefs.shape[1]))
    for rows, blocks, mix in chunks(probes, space):
        parts = np.array([values.T @ coefs[columns] for columns, values in blocks])
        result[:, rows] = (mix @ parts.swapaxes(0, 1)).swapaxes(0, 1)
    return result


def variances(probes: Probes, space: SparseSpace, covariance: Array) -> Array:
    """Return the (channels, n) variances of the results, for a covariance of the terms."""
    result = np.zeros((probes.n_channels, probes.U.shape[1]))
    parts: dict[tuple[int, int], Array] = {}
    for rows, blocks, mix in chunks(probes, space, pairs=True):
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
