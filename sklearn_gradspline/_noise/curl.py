"""Noise that neighbours share, in two or more dimensions.

No surface can absorb the curl of the noise, so the residuals keep part of it at every wavelength.
What matters for the surface is the power at long ones. It is compared with what the same fit
leaves of white noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, stats

from .._typing import Array, Mask
from .attempt import Attempt

_FEWEST_POINTS = 60
_MOST_BINS = 2**18
_OFF_GRID = 0.0137  # of a bin: keeps the points of a regular grid off its edges
_FEWEST_MODES = 24
# Of N modes, the lowest N / (3 T) lie in the flat part of a spectrum whose peak is T times its
# mean. Their power is this share of the peak.
_FLAT_PART, _FLAT_SHARE = 3.0, 0.85
_SIMULATIONS = 6
_CHANCE = 1e-4
_MATTERS = 1.4  # times the power of white noise
_SUSPECT_SIGMAS = 2.5  # in the correlation between adjacent bins, for the full test to be run


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """Correlated noise acts on a smooth surface like white noise of these (n, m) errors."""

    errors: Array
    lengths: Array  #: (D,), in the unit box


def shared_noise(attempt: Attempt, again: bool = False) -> SharedNoise | None:
    """Look for correlated noise. If it is known to be there, `again` only measures it."""
    solution, rows = attempt.choice.solution, attempt.noisy.any(axis=1)
    if np.count_nonzero(rows) < _FEWEST_POINTS or attempt.noiseless:
        return None
    to_images, sides = _binning(solution.obs.U[:, rows])
    pulls = np.nan_to_num(attempt.residuals / attempt.assumed)[rows]
    images = to_images(pulls)
    if not again and not _adjacent_bins_agree(images):
        return None

    whites = [white[rows] for white in _white_pulls(attempt)]
    order = _by_wavelength(sides)
    power = np.cumsum(_power(images)[order])
    white = np.cumsum(np.mean([_power(to_images(w))[order] for w in whites], axis=0))
    level = np.sum(pulls**2) / np.mean([np.sum(w**2) for w in whites])
    ratio = _MATTERS
    for _ in range(5):
        modes = int(np.clip(len(order) / (_FLAT_PART * ratio), _FEWEST_MODES, len(order)))
        ratio = max(power[modes - 1] / white[modes - 1] / level, 1.0)
    dof = min(white[modes - 1] / white[-1] * attempt.choice.dof, modes * pulls.shape[1])
    significant = stats.f.sf(ratio, dof, _SIMULATIONS * dof) < _CHANCE
    if not again and not (significant and ratio > _MATTERS):
        return None
    errors = attempt.assumed * np.sqrt(level * (1 + (ratio - 1) / _FLAT_SHARE))
    return SharedNoise(errors, correlation_lengths(images) / sides)


def _white_pulls(attempt: Attempt) -> list[Array]:
    """Return the (n, m) pulls that the fit leaves of a few draws of independent noise."""
    solution = attempt.choice.solution
    unit = np.nan_to_num(attempt.assumed * solution.obs.factors).T
    noise = np.random.default_rng(0).standard_normal((*unit.shape, _SIMULATIONS)) * unit[..., None]
    pulls = []
    for draw, change in zip(np.moveaxis(noise, 2, 0), solution.respond(noise).T, strict=True):
        left = draw - solution.obs.probes.evaluate(solution.space, change)[: len(unit)]
        pulls.append((left / np.where(unit > 0, unit, np.inf)).T)
    return pulls


def _binning(U: Array) -> tuple[Callable[[Array], Array], np.ndarray]:
    """Return a map from (n, m) pulls to (m, *sides) images, with about one point in a bin."""
    D, n = U.shape
    lines = np.array([len(np.unique(u[:: 1 + n // _MOST_BINS])) for u in U])
    sides = np.ones(D, dtype=int)
    for done, d in enumerate(np.argsort(lines)):  # no more bins than there are distinct lines
        sides[d] = min(lines[d], round((min(n, _MOST_BINS) / sides.prod()) ** (1 / (D - done))))
    unit = (U - U.min(axis=1, keepdims=True)) / np.maximum(np.ptp(U, axis=1, keepdims=True), 1e-300)
    place = (unit * (sides[:, None] - 2 * _OFF_GRID) + _OFF_GRID).astype(int)
    bins = np.ravel_multi_index(tuple(place), sides.tolist())

    def to_images(pulls: Array) -> Array:
        sums = [np.bincount(bins, column, sides.prod()) for column in pulls.T]
        return np.reshape(sums, (-1, *sides))

    return to_images, sides


def _power(images: Array) -> Array:
    return np.sum(fft.dctn(images, axes=range(1, images.ndim), norm="ortho") ** 2, axis=0).ravel()


def _by_wavelength(sides: np.ndarray) -> np.ndarray:
    squares = reduce(np.add.outer, [np.arange(side) ** 2 for side in sides])
    return np.argsort(squares.ravel(), kind="stable")


def _lagged(images: Array, axis: int, lag: int) -> Array:
    moved = np.moveaxis(images, axis + 1, 0)
    return moved[lag:] * moved[:-lag]


def _agreeing_axes(images: Array) -> Mask:
    products = [_lagged(images, d, 1) for d in range(images.ndim - 1)]
    return np.array([p.sum() > _SUSPECT_SIGMAS * np.linalg.norm(p) for p in products])


def _adjacent_bins_agree(images: Array) -> bool:
    """Whether the residuals look correlated, over one bin or over a few."""
    for _ in range(2):
        if _agreeing_axes(images).any():
            return True
        for axis in range(1, images.ndim):
            images = np.add.reduceat(images, np.arange(0, images.shape[axis], 3), axis)
    return False


def correlation_lengths(images: Array) -> Array:
    """Return, in bins, where the correlation of (m, *sides) images falls to 1/e.

    An axis along which neighbours do not agree gets 0, unless none does.
    """
    lengths = np.zeros(images.ndim - 1)
    agreeing = _agreeing_axes(images)
    for d in np.flatnonzero(agreeing if agreeing.any() else np.array(images.shape[1:]) > 1):
        previous, variance = 1.0, np.mean(images**2)
        for lag in range(1, images.shape[d + 1]):
            correlation = _lagged(images, int(d), lag).mean() / variance
            share = (previous - 1 / np.e) / max(previous - correlation, 1e-9)
            lengths[d], previous = lag - 1 + min(share, 1), correlation
            if correlation < 1 / np.e:
                break
    return lengths
