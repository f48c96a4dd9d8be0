"""What the curl of a slope map says of a mistake, however rough the surface is."""

from collections.abc import Callable

import numpy as np

from .._inputs.lattice import Lattice
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._typing import Array, Mask

# The curl is averaged over ever larger blocks, for as long as this many of them are left.
_FEWEST_BLOCKS = 100
# A jump between neighbours is a wrap if it is this share of the whole range of the slopes.
_WHOLE_RANGE = 0.8
# There must be this many of those, and this many times as many as jumps of about half the range.
_FEWEST_WRAPS, _RARER = 8, 5.0
# Undoing the wraps must lower the squared curl there by this factor, unless the range is 2π to
# within this share. The slopes of an array of lenses jump by their whole range too, with no curl.
_EXPLAINS, _NEAR_TWO_PI = 100.0, 0.02
# Wrapped slopes pass through their range: at least this share lie in its middle half.
_FILLED_RANGE = 0.05


def _images(obs: Observations, lattice: Lattice) -> tuple[list[Array], Mask]:
    """Return the two images of slopes in the user's units, and where both were measured."""
    slopes = obs.targets[:2] / np.atleast_2d(obs.factors).T
    known = np.all(obs.precisions(slice(None))[:2] > 0, axis=0)
    return list(map(lattice.spread, slopes)), lattice.spread(known)


def _across_loops(image: Array, axis: int) -> Array:
    """Return the change along an axis across each square of four pixels."""
    change = np.diff(image, axis=axis).swapaxes(0, axis)
    return (change[:, 1:] + change[:, :-1]).swapaxes(0, axis) / 2


def _whole_loops(known: Mask) -> Mask:
    return known[1:, 1:] & known[1:, :-1] & known[:-1, 1:] & known[:-1, :-1]


def _halved(images: Array) -> Array:
    """Smooth the last two dimensions by a binomial kernel, and keep every other entry."""
    for _ in range(2):
        pairs = images[..., 1:] + images[..., :-1]
        images = (pairs[..., :-2:2] + 2 * pairs[..., 1:-1:2] + pairs[..., 2::2]).swapaxes(-1, -2)
    return images


def curl_misfit(obs: Observations, spacing: Array) -> Callable[[Array], float] | None:
    """Return how well a (2, 2) repair of y's columns removes the curl of a plane, as a log.

    The curl is the difference of two mixed derivatives. Its variance is set against the sum of
    theirs, so that shrinking a column gains nothing. The result is 0 for no repair, and otherwise
    that at the size of block where the repair does the most. None if there are too few pixels.
    """
    assert obs.lattice is not None
    slopes, known = _images(obs, obs.lattice)
    whole = _whole_loops(known)
    # Entry 2 a + b is the derivative of column b along axis a.
    parts = np.array([_across_loops(s, a) / spacing[a] for a in (0, 1) for s in slopes]) * whole
    missing, products = 1.0 * ~whole, []
    while min(missing.shape) >= 4:
        parts, missing = _halved(parts), _halved(missing)
        if np.count_nonzero(usable := missing == 0) < _FEWEST_BLOCKS:
            break
        products.append(parts[:, usable] @ parts[:, usable].T)
    if not products:
        return None

    def shares(repair: Array) -> Array:
        first, second = np.r_[repair[:, 1], 0, 0], np.r_[0, 0, repair[:, 0]]
        curl, one, other = (x @ np.array(products) @ x for x in (first - second, first, second))
        return np.maximum(curl / (one + other + 1e-300), 1e-12)

    plain = shares(np.eye(2))
    return lambda repair: float(np.log(shares(repair) / plain).min())


def wrapped_slopes(obs: Observations, spacing: Array) -> list[Finding]:
    """Look for slopes of a plane that jump by their whole range, as wrapped phases do."""
    assert obs.lattice is not None
    slopes, known = _images(obs, obs.lattice)
    whole = _whole_loops(known)
    if not whole.any():
        return []
    period = max(float(np.ptp(slope[known])) for slope in slopes)
    changes = [[np.diff(slope, axis=a) for slope in slopes] for a in (0, 1)]
    pairs = known[1:] & known[:-1], known[:, 1:] & known[:, :-1]
    sizes = np.concatenate(
        [np.abs(c[both]) for own, both in zip(changes, pairs, strict=True) for c in own]
    )
    wraps = np.count_nonzero(sizes > _WHOLE_RANGE * period)
    halves = np.count_nonzero(np.abs(sizes - period / 2) < (1 - _WHOLE_RANGE) * period)
    if wraps < max(_FEWEST_WRAPS, _RARER * halves):
        return []

    def squared_curl(undone: bool) -> Array:
        down, across = (
            c - undone * period * np.rint(c / period) for c in (changes[0][1], changes[1][0])
        )
        curl = (down[:, 1:] + down[:, :-1]) / spacing[0] - (across[1:] + across[:-1]) / spacing[1]
        return curl[whole] ** 2

    before, after = squared_curl(False), squared_curl(True)
    mended = before > 2 * after
    explained = mended.any() and before[mended].mean() > _EXPLAINS * after[mended].mean()
    # The slopes of two flat facets take only the two ends of their range.
    lowest = min(slope[known].min() for slope in slopes)
    inner = max(np.mean(np.abs(s[known] - lowest - period / 2) < period / 4) for s in slopes)
    is_phase = abs(period / (2 * np.pi) - 1) < _NEAR_TWO_PI
    if inner < _FILLED_RANGE or not (is_phase or explained):
        return []
    message = (
        f"Between neighbouring pixels the slopes jump {wraps} times by their whole range, "
        f"{period:.3g}. They look like phases that have wrapped, so the result is wrong. Unwrap "
        "each image first, as with skimage.restoration.unwrap_phase."
    )
    return [finding("wrapped", message, period=period)]
