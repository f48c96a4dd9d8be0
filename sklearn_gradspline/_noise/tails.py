"""Residuals with heavy tails: bad points, noisy variances, or noise that varies in space."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._inputs.arrays import variances_of
from .._typing import Array, Mask
from .attempt import Attempt
from .neighbours import Neighbours
from .variances import MOST_NEIGHBOURS, local_errors, pooled, steadier_errors

_OUTLIER = 5.0  # standard deviations, or more if there are so many slopes that chance reaches that
_FALSE_ALARM = 1e-3  # the share of clean fits in which any one test may fire
_QUARTILE = stats.norm.ppf(0.75)
_MAD_EFFICIENCY = 0.4  # a scale from the median has this share of the degrees of freedom
_STUDENT = 4.0  # ν of the reweighting
_ROUNDS, _STEADY = 8, 0.9  # at most, or until the scale shrinks by less than this factor
_FEWEST_SLOPES = 12  # with fewer, tails cannot be told from the bulk
_FEWEST_FOR_VARIANCES = 40
_COVERED = 0.5  # χ²/dof below which the errors cover whatever the tails are
_KURTOSIS, _KURTOSIS_SIGMAS = 0.4, 4.5  # an excess that matters, and that is significant
_CLUSTER_POOL, _CLUSTER_CHANCE = 8, 0.01  # neighbours, and how rarely so many are bad by chance
_SUSPECT = 3.0  # standard deviations, for a neighbour in a cluster
_NEIGHBOUR_FLOATS = 3e7  # in the table of neighbours
_SAMPLE = 10**5  # pulls that are enough for a median


@dataclass(frozen=True, eq=False)
class Tails:
    """What explains the tails. `errors` are NaN where there is no noisy slope."""

    outliers: Mask  #: (n,)
    errors: Array  #: (n, m)
    steadied: bool  #: Whether the stated variances were pooled with their neighbours'.
    local: bool  #: Whether the errors follow the local size of the residuals.


def robust_scale(pulls: Array) -> float:
    """Return the standard deviation of the bulk of the pulls."""
    return float(np.nanmedian(np.abs(pulls[:: 1 + len(pulls) // _SAMPLE])) / _QUARTILE)


def outlier_limit(count: int, dof: float = np.inf) -> float:
    """Return the pull beyond which one of so many is no accident, if its scale has `dof`."""
    return max(_OUTLIER, float(stats.t.isf(_FALSE_ALARM / 2 / count, max(dof, 1.0))))


def has_heavy_tails(attempt: Attempt) -> bool:
    """Whether any pull is far out, or they are too peaked to be Gaussian."""
    pulls = attempt.pulls[attempt.noisy]
    if len(pulls) < _FEWEST_SLOPES or attempt.noiseless:
        return False
    squares = pulls**2
    level, largest = squares.mean(), np.sqrt(squares.max())
    if largest > _OUTLIER and largest > _limit(attempt, pulls):
        return True
    if level < _COVERED:
        return False
    excess = np.mean(squares**2) / level**2 - 3
    return bool(excess > max(_KURTOSIS, _KURTOSIS_SIGMAS * np.sqrt(24 / len(pulls))))


def _limit(attempt: Attempt, pulls: Array) -> float:
    """Return the pull of an outlier. Absolute errors are a floor for the scale."""
    by_bulk = robust_scale(pulls) * outlier_limit(len(pulls), _MAD_EFFICIENCY * attempt.choice.dof)
    if attempt.estimated:
        return by_bulk
    doubt = 1 + 3 / np.sqrt(len(pulls))  # how far the bulk's scale strays by chance
    return max(by_bulk if robust_scale(pulls) > doubt else 0.0, outlier_limit(len(pulls)))


def explain_tails(first: Attempt) -> Tails:
    """Fit robustly on the nodes of `first`, and judge every slope by what the others predict."""
    data, enough = first.data, np.count_nonzero(first.noisy) >= _FEWEST_FOR_VARIANCES
    most = int(np.clip(_NEIGHBOUR_FLOATS // len(data.X), 12, MOST_NEIGHBOURS))
    neighbours = Neighbours(first.choice.solution.obs.U, first.domain.periodic, most)
    attempt, errors, steadied = first, first.errors, None
    if enough and not data.cov_from_replicas and _varies(first):
        # A fit by noisy weights passes through the points whose errors came out small.
        attempt, deviations = _robust(first, attempt, pooled(errors, neighbours))
        steadied = steadier_errors(deviations, errors, neighbours)
        errors = errors if steadied is None else steadied
    attempt, deviations = _robust(first, attempt, errors)

    local = local_errors(deviations, errors, neighbours) if enough else None
    if local is not None:
        errors = np.maximum(local, first.floor if first.estimated else errors)
        attempt, deviations = _robust(first, attempt, errors)
    limits = _limit(first, (deviations / errors)[first.noisy]) * errors
    sizes = np.nan_to_num(np.abs(deviations) / np.maximum(limits, _OUTLIER * first.floor))
    clustered = _clustered(sizes.max(axis=1), neighbours)
    if clustered.any():  # a feature of the surface, and no accident: its misfit is its error
        errors = np.where(clustered[:, None], np.fmax(errors, np.abs(deviations)), errors)
    outliers = (sizes.max(axis=1) > 1) & ~clustered
    return Tails(outliers, errors, steadied is not None, local is not None or bool(clustered.any()))


def _varies(attempt: Attempt) -> bool:
    if attempt.data.cov is None:
        return False
    stated = np.where(attempt.noisy, variances_of(attempt.data.cov), np.nan)
    return bool(np.any(np.fmax.reduce(stated) > np.fmin.reduce(stated)))


def _robust(first: Attempt, attempt: Attempt, errors: Array) -> tuple[Attempt, Array]:
    """Reweigh as for Student's t. Return the fit, and deviations that scatter like the noise."""
    previous = None
    for _ in range(_ROUNDS):
        missed, unsure = attempt.held_out()
        scale = robust_scale(missed * np.sqrt(1 - attempt.leverages) / errors)
        noise = np.maximum(max(scale, 1e-6) * errors, first.floor)
        pulls = missed / np.sqrt(noise**2 + unsure)
        far = np.abs(pulls) > _OUTLIER
        if previous and np.array_equal(far, previous[0]) and scale > _STEADY * previous[1]:
            break
        previous = far, scale
        factors = np.maximum((_STUDENT + pulls**2) / (_STUDENT + 1), 1.0)
        factors *= np.maximum(np.abs(pulls) / _OUTLIER, 1.0) ** 2
        attempt = attempt.retune(first.with_errors(noise * np.sqrt(factors)))
    return attempt, pulls * noise


def _clustered(sizes: Array, neighbours: Neighbours) -> Mask:
    """Mark the far points that have more suspect neighbours than chance would give them."""
    suspect, far = sizes > _SUSPECT / _OUTLIER, sizes > 1
    pool = neighbours.nearest[:, :_CLUSTER_POOL]
    chance = stats.binom.sf(suspect[pool].sum(axis=1) - 1, pool.shape[1], suspect.mean())
    core = far & (chance < _CLUSTER_CHANCE)
    # The points of one chance cluster all count each other, hence the allowance of two.
    if stats.binom.sf(core.sum() - 3, far.sum(), _CLUSTER_CHANCE) > _FALSE_ALARM:
        return np.zeros(len(sizes), dtype=bool)
    return core | (far & core[pool].any(axis=1))
