"""Detect input errors in a two-dimensional slope map from its curl.

The curl, ∂g₁/∂x₀ - ∂g₀/∂x₁, is taken on each square of four pixels. It vanishes for any gradient
field, so these tests need no fit, and work however rough the surface is. `spacing` is the (2,)
distance between pixels, in the user's units.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from .._inputs.lattice import Lattice
from .._observations.observations import Observations
from .._runtime.findings import Finding, finding
from .._typing import Array, Mask

# The curl is averaged over ever larger blocks, for as long as this many of them are left. A
# heuristic.
_MIN_BLOCKS = 100
# A jump between neighbours counts as a phase wrap if it exceeds this share of the whole range of
# the slopes. A heuristic.
_WRAP_SHARE = 0.8
# The fewest such jumps that are reported. A heuristic.
_MIN_WRAPS = 8
# They must also be this many times as frequent as jumps of about half the range, which noise would
# cause too. A heuristic.
_WRAPS_PER_HALF_JUMP = 5.0
# Undoing the wraps must lower the squared curl there by this factor. The slopes of an array of
# lenses jump by their whole range too, but have no curl. A heuristic.
_MIN_CURL_REDUCTION = 100.0
# That is not required if the range is 2π to within this share. A heuristic.
_TWO_PI_TOLERANCE = 0.02
# Wrapped slopes pass through their whole range, so at least this share of them must lie in its
# middle half. A heuristic.
_MIN_MIDDLE_SHARE = 0.05


def _images(obs: Observations, lattice: Lattice) -> tuple[list[Array], Mask]:
    """Return the two images of slopes in the user's units, and where both were measured."""
    slopes = obs.targets[:2] / np.atleast_2d(obs.factors).T
    measured = np.all(obs.precisions(slice(None))[:2] > 0, axis=0)
    return list(map(lattice.to_image, slopes)), lattice.to_image(measured)


def _across_squares(image: Array, axis: int) -> Array:
    """Return the change along an axis across each square of four pixels."""
    change = np.diff(image, axis=axis).swapaxes(0, axis)
    return (change[:, 1:] + change[:, :-1]).swapaxes(0, axis) / 2


def _complete_squares(measured: Mask) -> Mask:
    """Mark the squares whose four corners were all measured."""
    return measured[1:, 1:] & measured[1:, :-1] & measured[:-1, 1:] & measured[:-1, :-1]


def _halved(images: Array) -> Array:
    """Smooth the last two dimensions by a binomial kernel, and keep every other entry."""
    for _ in range(2):
        pairs = images[..., 1:] + images[..., :-1]
        images = (pairs[..., :-2:2] + 2 * pairs[..., 1:-1:2] + pairs[..., 2::2]).swapaxes(-1, -2)
    return images


def curl_misfit(obs: Observations, spacing: Array) -> Callable[[Array], float] | None:
    """Return a function that measures how well a repair of y's columns removes the curl.

    A repair is a (2, 2) matrix R that replaces y by y R. The curl is the difference of two mixed
    derivatives. Its mean square is divided by the sum of theirs, so that shrinking a column gains
    nothing. The function returns the log of that ratio over the ratio without repair, at the size
    of block where this is lowest. So it gives 0 for the identity.

    Return None if there are too few pixels.
    """
    assert obs.lattice is not None
    slopes, measured = _images(obs, obs.lattice)
    complete = _complete_squares(measured)
    # Entry 2 a + b is the derivative of column b along axis a.
    parts = (
        np.array([_across_squares(s, a) / spacing[a] for a in (0, 1) for s in slopes]) * complete
    )
    # Any repair's curl is linear in the parts, so their (4, 4) products at each size suffice.
    missing, products = 1.0 * ~complete, []
    while min(missing.shape) >= 4:
        parts, missing = _halved(parts), _halved(missing)
        if np.count_nonzero(usable := missing == 0) < _MIN_BLOCKS:
            break
        products.append(parts[:, usable] @ parts[:, usable].T)
    if not products:
        return None

    def curl_ratios(repair: Array) -> Array:
        first, second = np.r_[repair[:, 1], 0, 0], np.r_[0, 0, repair[:, 0]]
        curl, one, other = (x @ np.array(products) @ x for x in (first - second, first, second))
        return np.maximum(curl / (one + other + 1e-300), 1e-12)

    unrepaired = curl_ratios(np.eye(2))
    return lambda repair: float(np.log(curl_ratios(repair) / unrepaired).min())


def _count_jumps(slopes: list[Array], measured: Mask, period: float) -> tuple[int, int]:
    """Return how often neighbouring slopes differ by about a whole period, and by about half."""
    pairs = measured[1:] & measured[:-1], measured[:, 1:] & measured[:, :-1]
    wraps = half_jumps = 0
    for slope, (axis, both) in product(slopes, enumerate(pairs)):
        sizes = np.abs(np.diff(slope, axis=axis)[both])
        wraps += int(np.count_nonzero(sizes > _WRAP_SHARE * period))
        half_jumps += int(np.count_nonzero(np.abs(sizes - period / 2) < (1 - _WRAP_SHARE) * period))
    return wraps, half_jumps


def wrapped_slopes(obs: Observations, spacing: Array) -> list[Finding]:
    """Return a finding if the slopes jump by their whole range, as wrapped phases do."""
    assert obs.lattice is not None
    slopes, measured = _images(obs, obs.lattice)
    complete = _complete_squares(measured)
    if not complete.any():
        return []
    period = max(float(np.ptp(slope[measured])) for slope in slopes)
    wraps, half_jumps = _count_jumps(slopes, measured, period)
    if wraps < max(_MIN_WRAPS, _WRAPS_PER_HALF_JUMP * half_jumps):
        return []

    def squared_curl(undone: bool) -> Array:
        """Return the squared curl of the complete squares, with the wraps `undone` or not."""
        changes = np.diff(slopes[1], axis=0), np.diff(slopes[0], axis=1)
        down, across = (c - undone * period * np.rint(c / period) for c in changes)
        curl = (down[:, 1:] + down[:, :-1]) / spacing[0] - (across[1:] + across[:-1]) / spacing[1]
        return curl[complete] ** 2

    before, after = squared_curl(False), squared_curl(True)
    improved = before > 2 * after
    explained = (
        improved.any() and before[improved].mean() > _MIN_CURL_REDUCTION * after[improved].mean()
    )
    # The slopes of two flat facets also jump by their whole range, but take only its two ends.
    lowest = min(slope[measured].min() for slope in slopes)
    middle_share = max(
        np.mean(np.abs(s[measured] - lowest - period / 2) < period / 4) for s in slopes
    )
    is_phase = abs(period / (2 * np.pi) - 1) < _TWO_PI_TOLERANCE
    if middle_share < _MIN_MIDDLE_SHARE or not (is_phase or explained):
        return []
    message = (
        f"Between neighbouring pixels the slopes jump {wraps} times by their whole range, "
        f"{period:.3g}. They look like phases that have wrapped, so the result is wrong. Unwrap "
        "each image first, as with skimage.restoration.unwrap_phase."
    )
    return [finding("wrapped", message, period=period)]
