"""Residuals with heavy tails: bad points, noisy variances, or noise that varies in space."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._inputs.arrays import variances_of
from .._typing import Array, Mask
from . import wording
from .attempt import Attempt
from .neighbours import Neighbours
from .variances import (
    MOST_NEIGHBOURS,
    POOL,
    local_errors,
    pooled,
    pooling_helps,
    proportional_errors,
    steadier_errors,
)

_OUTLIER = 5.0  # standard deviations, or more if there are so many slopes that chance reaches that
_FALSE_ALARM = 1e-3  # the share of clean fits in which any one test may fire
_QUARTILE = stats.norm.ppf(0.75)
_BULK = 4.0  # standard deviations
_FEWEST_REPLICAS = 5  # errors from fewer are too noisy to judge a point by
_MAD_EFFICIENCY = 0.6  # the scale of the bulk has this share of the degrees of freedom
_STUDENT = 4.0  # ν of the reweighting
_ROUNDS, _STEADY = 8, 0.9  # at most, or until the scale shrinks by less than this factor
_FEWEST_SLOPES = 12  # with fewer, tails cannot be told from the bulk
_FEWEST_FOR_VARIANCES = 20
_TAILS_SUFFICE = 3000  # slopes, among which noisy variances show in the tails of the pulls
_COVERED = 0.5  # χ²/dof below which the errors cover whatever the tails are
_KURTOSIS, _KURTOSIS_SIGMAS = 0.4, 4.5  # an excess that matters, and that is significant
_CLUSTER_POOL, _CLUSTER_CHANCE = 8, 0.05  # neighbours, and how rarely so many are bad by chance
_SUSPECT = 3.0  # standard deviations, for a neighbour in a cluster
_ROUNDED_OFF = 1.5  # times the local change of the fitted slope: what a rounded kink can miss by
_NEIGHBOUR_FLOATS = 3e7  # in the table of neighbours
_SAMPLE = 10**5  # pulls that are enough for a median


@dataclass(frozen=True, eq=False)
class Tails:
    """What explains the tails. `errors` are NaN where there is no noisy slope."""

    outliers: Mask  #: (n,)
    errors: Array  #: (n, m)
    notes: list[str]  #: How the errors were mended, if they were.
    #: Whether the tails are the misfit at a feature that is sharper than the points can show.
    sharp_feature: bool


def robust_scale(pulls: Array) -> float:
    """Return the standard deviation of the bulk of the pulls."""
    sizes = np.abs(pulls[:: 1 + len(pulls) // _SAMPLE])
    scale = np.nanmedian(sizes) / _QUARTILE
    for _ in range(2):  # the median alone is too small if the noise varies from point to point
        scale = np.sqrt(np.mean(sizes[sizes <= _BULK * scale] ** 2))
    return float(scale)


def outlier_limit(count: int, dof: float = np.inf) -> float:
    """Return the pull beyond which one of so many is no accident, if its scale has `dof`."""
    return max(_OUTLIER, float(stats.t.isf(_FALSE_ALARM / 2 / count, max(dof, 1.0))))


def has_heavy_tails(attempt: Attempt) -> bool:
    """Whether any pull is far out, or they are too peaked to be Gaussian."""
    pulls = attempt.pulls[attempt.noisy]
    if len(pulls) < _FEWEST_SLOPES or attempt.noiseless:
        return False
    replicas = attempt.data.replicas
    few = replicas is not None and replicas.shape[2] < _FEWEST_REPLICAS
    if few and attempt.data.cov_from_replicas:
        return False
    squares = pulls**2
    level, largest = squares.mean(), np.sqrt(squares.max())
    if largest > _OUTLIER and largest > _limit(attempt, pulls):
        return True
    if level < _COVERED:
        return False
    # Components whose errors are overstated by different factors would look peaked together.
    by_component = np.nan_to_num(attempt.pulls**2)
    levels = by_component.sum(axis=0) / np.maximum(attempt.noisy.sum(axis=0), 1)
    excess = np.mean((by_component / np.maximum(levels, 1e-300))[attempt.noisy] ** 2) - 3
    return bool(excess > max(_KURTOSIS, _KURTOSIS_SIGMAS * np.sqrt(24 / len(pulls))))


def has_noisy_variances(attempt: Attempt) -> bool:
    """Whether the stated variances jump about in a way that the residuals do not follow."""
    count = np.count_nonzero(attempt.noisy)
    if not _FEWEST_FOR_VARIANCES <= count <= _TAILS_SUFFICE or not _varies(attempt):
        return False
    neighbours = Neighbours(attempt.choice.solution.obs.U, attempt.domain.periodic, POOL)
    # This fit leans towards the points with small errors, which only hides the fault.
    return pooling_helps(attempt.pulls * attempt.errors, attempt.errors, neighbours)


def _limit(attempt: Attempt, pulls: Array) -> float:
    """Return the pull of an outlier. Absolute errors are a floor for the scale."""
    by_bulk = robust_scale(pulls) * outlier_limit(len(pulls), _MAD_EFFICIENCY * attempt.choice.dof)
    if attempt.estimated:
        return by_bulk
    doubt = 1 + 3 / np.sqrt(len(pulls))  # how far the bulk's scale strays by chance
    return max(by_bulk if robust_scale(pulls) > doubt else 0.0, outlier_limit(len(pulls)))


def explain_tails(first: Attempt, as_given: bool) -> Tails:
    """Fit robustly on the nodes of `first`, and judge every slope by what the others predict.

    Errors are mended only if they are still `as_given`.
    """
    mend = as_given and np.count_nonzero(first.noisy) >= _FEWEST_FOR_VARIANCES
    most = int(np.clip(_NEIGHBOUR_FLOATS // len(first.data.X), 12, MOST_NEIGHBOURS))
    neighbours = Neighbours(first.choice.solution.obs.U, first.domain.periodic, most)
    attempt, errors, notes = first, first.errors, []
    deviations: Array

    def adopt(better: Array | None, note: str) -> None:
        nonlocal attempt, deviations, errors
        if better is not None:
            errors = np.maximum(better, first.floor)
            attempt, deviations = _robust(first, attempt, errors)
            notes.append(note)

    if mend and _varies(first):
        # A fit by noisy weights passes through the points whose errors came out small.
        attempt, deviations = _robust(first, attempt, pooled(errors, neighbours))
        adopt(steadier_errors(deviations, errors, neighbours), wording.STEADIED)
    if not notes:
        attempt, deviations = _robust(first, attempt, errors)
    if mend and first.estimated:
        slopes = first.data.grads - attempt.residuals
        adopt(proportional_errors(deviations, errors, slopes), wording.PROPORTIONAL)

    def sizes() -> Array:
        """Return each point's largest deviation, in units of that of an outlier."""
        limits = _limit(first, (deviations / errors)[first.noisy]) * errors
        limits = np.maximum(limits, _OUTLIER * first.floor)
        return np.nan_to_num(np.abs(deviations) / limits).max(axis=1)

    sharp = _within_local_change(attempt, deviations, neighbours)
    if _are_clustered(sizes(), sharp, neighbours):
        return Tails((sizes() > 1) & ~sharp, errors, notes, sharp_feature=True)
    if mend and (local := local_errors(deviations, errors, neighbours)) is not None:
        adopt(local if first.estimated else np.maximum(local, errors), wording.LOCAL)
    return Tails(sizes() > 1, errors, notes, sharp_feature=False)


def _varies(attempt: Attempt) -> bool:
    if attempt.data.cov is None or attempt.data.cov_from_replicas:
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


def _within_local_change(attempt: Attempt, deviations: Array, neighbours: Neighbours) -> Mask:
    """Mark the points that miss the fit by less than its slope changes among their neighbours."""
    around = (attempt.data.grads - attempt.residuals)[neighbours.nearest[:, :_CLUSTER_POOL]]
    change = np.fmax.reduce(around, axis=1) - np.fmin.reduce(around, axis=1)
    return np.nansum(deviations**2, axis=1) < _ROUNDED_OFF**2 * np.nansum(change**2, axis=1)


def _are_clustered(sizes: Array, sharp: Mask, neighbours: Neighbours) -> bool:
    """Whether the far points are mostly at sharp places, and beside others more than by chance."""
    suspect, far = sizes > _SUSPECT / _OUTLIER, sizes > 1
    pool = neighbours.nearest[:, :_CLUSTER_POOL]
    chance = stats.binom.sf(suspect[pool].sum(axis=1) - 1, pool.shape[1], suspect.mean())
    core = np.count_nonzero(suspect & sharp & (chance < _CLUSTER_CHANCE))
    # The points of one chance cluster all count each other, hence the allowance of two.
    rare = stats.binom.sf(core - 3, suspect.sum(), _CLUSTER_CHANCE) < _FALSE_ALARM
    return bool(rare and 2 * np.count_nonzero(far & sharp) > np.count_nonzero(far))
