"""Deterministic ways to subsample n rows. Each gives the same rows on every call.

- `evenly_spaced` takes every k-th row, without a copy. Use it to estimate a scale, or for a plot.
- `drawn` takes random rows with replacement, at a cost that does not grow with n. Use it to
  recognise a layout.
- `chosen` takes random rows without replacement. Use it where no row may count twice.
- `in_order` gives the same rows as `chosen`, sorted, which is faster for reading a large array.
- `sample_by_place` selects points by a hash of their coordinates. Use it where the fitted surface
  depends on the sample, since it alone does not depend on the order of the rows.
"""

from functools import lru_cache

import numpy as np

from .._typing import Array, Index, Mask

# The hash is the fractional part of a linear combination of the coordinates, with factors from this
# range. They are arbitrary, but large enough to separate neighbouring pixels of a large image.
_HASH_FACTORS = (3000, 9000)


def evenly_spaced(n: int, most: int) -> slice:
    """Return the slice that takes at most `most` of n rows, at equal steps."""
    return slice(None, None, 1 + n // most)


def drawn(n: int, most: int) -> Index | slice:
    """Return an index of `most` random rows of n, with replacement, or of all if n <= `most`."""
    return slice(None) if n <= most else np.random.default_rng(0).integers(n, size=most)


def chosen(n: int, most: int) -> Index:
    """Return the indices of at most `most` distinct rows of n, in a random order."""
    return np.random.default_rng(0).choice(n, min(n, most), replace=False)


@lru_cache(maxsize=4)
def in_order(n: int, most: int) -> Index:
    """Return the rows of `chosen`, sorted. They are cached for later frames, and so read-only."""
    rows = np.arange(n) if n <= most else np.sort(chosen(n, most))
    rows.flags.writeable = False
    return rows


def sample_by_place(U: Array, count: int) -> Mask:
    """Mark about `count` of the (D, n) points in the unit box."""
    hashes = np.random.default_rng(0).uniform(*_HASH_FACTORS, len(U)) @ U
    # No hash is negative, so the cast rounds down, in half the memory that `np.floor` takes.
    hashes -= hashes.astype(np.int32)
    share = count / len(hashes)
    picked = hashes < share
    if count / 2 < np.count_nonzero(picked) < 2 * count:
        return picked
    # The count is far off if the points repeat a few places, since the hash selects all the rows at
    # a place or none. Then sample by row, which does depend on their order.
    return np.random.default_rng(0).random(len(hashes)) < share
