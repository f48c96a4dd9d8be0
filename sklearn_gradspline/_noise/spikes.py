"""One bad point with few neighbours. A flexible spline bends to it, so its residual is small."""

import numpy as np

from .._typing import Array
from .attempt import Attempt
from .tails import outlier_limit

_STENCIL = 5  # points, through which a cubic is the null hypothesis
_FEWEST_POINTS = 7
# A spike is this many times the roughness that is left without it. A step in the slope gives 2.6.
_ISOLATED = 3.5
_SUSPECT = 4.5  # standard deviations, for which a refit is worth trying
_UNEXPECTED = 2.0  # standard deviations, even by a spline that has been loosened to meet the point
# Off a line, a lone point may be all that shows of a steep corner. It is bad only if it misses by
_GLARING = 3.0  # this many times the limit,
_SIMPLER = 0.9  # and the rest need at most this share of the parameters, as a real peak does not.


def without_spike(attempt: Attempt) -> tuple[int, Attempt] | None:
    """Return a point that the rest contradict, and the fit without it."""
    data, obs = attempt.data, attempt.choice.solution.obs
    count = int(np.count_nonzero(attempt.noisy.any(axis=1)))
    if obs.probes.directions is not None or obs.dense or count < _FEWEST_POINTS:
        return None
    on_line = len(obs.U) == 1
    row = _suspect_on_line(attempt) if on_line else _suspect_in_space(attempt)
    if row is None:
        return None
    rest = attempt.refit(data.without(np.arange(len(data.X)) == row))
    limit = outlier_limit(count, rest.choice.dof if rest.estimated else np.inf)
    excess = rest.misses(attempt, np.array([row]))[0] / limit
    share = rest.choice.solution.n_parameters / attempt.choice.solution.n_parameters
    bad = excess > 1 if on_line else excess > _GLARING and share < _SIMPLER
    return (row, rest) if bad else None


def _suspect_in_space(attempt: Attempt) -> int | None:
    """Return a point for whose sake alone the spline may have been loosened."""
    if attempt.noiseless or not attempt.choice.tuned:
        return None
    missed, unsure = attempt.held_out()
    pulls = np.abs(missed) / np.sqrt(attempt.errors**2 + unsure)
    followed = (np.abs(missed) > _SUSPECT * attempt.errors) & (unsure > attempt.errors**2)
    sizes = np.where(followed, pulls, 0.0).max(axis=1)
    row = int(np.argmax(sizes))
    if sizes[row] < _UNEXPECTED:
        return None
    quick = attempt.retune(attempt.data.without(np.arange(len(sizes)) == row))
    return row if quick.misses(attempt, np.array([row]))[0] > _SUSPECT else None


def _suspect_on_line(attempt: Attempt) -> int | None:
    """Return a point that stands out. It is never an end, where a surface may well be steep."""
    obs, rows = attempt.choice.solution.obs, np.flatnonzero(attempt.noisy[:, 0])
    rows = rows[np.argsort(obs.U[0, rows], kind="stable")]
    u, slopes = obs.U[0, rows], obs.targets[0, rows]
    errors = (attempt.errors * obs.factors)[rows, 0]
    place = _roughest(u, slopes, errors, attempt.estimated) if np.all(np.diff(u) > 0) else None
    return None if place is None else int(rows[place])


def _roughest(u: Array, slopes: Array, errors: Array, relative: bool) -> int | None:
    """Return the inner point whose removal would leave the fourth differences around it flat."""
    windows = np.arange(len(u) - _STENCIL + 1)[:, None] + np.arange(_STENCIL)
    gaps = u[windows][:, :, None] - u[windows][:, None] + np.eye(_STENCIL)
    rules = 1 / gaps.prod(axis=2)
    rules /= np.linalg.norm(rules * errors[windows], axis=1, keepdims=True)
    rough = np.sum(rules * slopes[windows], axis=1)
    overlap = np.bincount(windows.ravel(), (rules * rough[:, None]).ravel())
    norm = np.bincount(windows.ravel(), (rules**2).ravel())
    place = int(np.argmax(overlap**2 / norm))
    height = overlap[place] / norm[place]
    left = rough - height * np.sum(rules * (windows == place), axis=1)
    around = np.abs(windows[:, _STENCIL // 2] - place) <= _STENCIL // 2 + 1
    size, remains = abs(height) * np.sqrt(norm[place]), np.linalg.norm(left[around])
    significant = relative or abs(height) > _SUSPECT * errors[place]
    inner = 0 < place < len(u) - 1
    return place if inner and significant and size > _ISOLATED * remains else None
