"""The error of the offsets between the facets into which creases cut a map.

Where a crease passes between two pixels, the slopes do not tell where, so the step is wrong by up
to half the jump of the slope. The few steps whose loops happen to close then set the offset of a
whole facet, and that error does not average away along the crease.

Where a cliff runs all round a facet, no slope shows its mean height. That is taken to be about as
large as the cliff's variation, which the residuals of the steps across it do show.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._spline.space import straight_space
from ..._typing import Array, Index, Mask
from ..uncertainty import LowRank
from .edges import sudden_changes
from .image import Image
from .steps import Steps, ahead

# The variance of a step over the squared jump of the slope, for a crease anywhere in the pixel.
_STEP_VARIANCE = 1 / 12
# The offsets share this many columns of the covariance's root. The largest facets get their own.
_COLUMNS = 12


def facet_offsets(
    image: Image, steps: Steps, at_edges: Mask, residuals: Iterable[Array], held: Index | None
) -> LowRank:
    """Return an independent offset for each facet, apart from those with a `held` pixel.

    If no height is known, the offsets are measured from the largest facet.
    """
    labels, variances = _facets(image, steps, at_edges, residuals)
    rank = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    spreads = np.sqrt(variances)
    spreads[rank == 0 if held is None else labels[held]] = 0.0
    spreads *= np.random.default_rng(0).choice([-1.0, 1.0], len(rank))[rank]
    pixels = np.flatnonzero(spreads[labels])
    own = labels[pixels]
    root = sparse.csr_array((spreads[own], (pixels, rank[own] % _COLUMNS)), (len(labels), _COLUMNS))
    return LowRank(straight_space([axis.positions() for axis in image.sites]), root)


def _facets(
    image: Image, steps: Steps, at_edges: Mask, residuals: Iterable[Array]
) -> tuple[Index, Array]:
    """Return each pixel's facet, flattened, and the mean variance of the steps around each."""
    numbers = np.arange(at_edges.size, dtype=np.int32).reshape(image.shape)
    links, cuts, variances = [], [], []
    for d, residual in enumerate(residuals):
        exists, jump = sudden_changes(image, steps, d)
        ends, cut = np.array([numbers, ahead(numbers, d)]), at_edges & (jump > 0)
        links.append(ends[:, exists & ~cut])
        cuts.append(ends[:, cut])
        variances.append(_STEP_VARIANCE * jump[cut] ** 2 + residual[cut] ** 2)
    joined = np.hstack(links)
    graph = sparse.coo_array((np.ones(joined.shape[1], dtype=bool), joined), (numbers.size,) * 2)
    count, labels = csgraph.connected_components(graph, directed=False)

    sides = labels[np.hstack(cuts)]
    between = sides[0] != sides[1]
    squares = np.tile(np.concatenate(variances)[between], 2)
    facets = sides[:, between].ravel()
    borders = np.maximum(np.bincount(facets, minlength=count), 1)
    return labels, np.bincount(facets, squares, count) / borders
