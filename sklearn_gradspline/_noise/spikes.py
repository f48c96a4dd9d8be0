"""One bad point on a line. A flexible spline bends to it, so its residual cannot give it away."""

import numpy as np

from .._typing import Array
from .attempt import Attempt
from .tails import outlier_limit

_STENCIL = 5  # points, through which a cubic is the null hypothesis
_FEWEST_POINTS = 7
# A spike is this many times the roughness that is left without it. A step in the slope gives 2.6.
_ISOLATED = 3.5
_SUSPECT = 4.5  # standard deviations, for which a refit is worth trying


def without_spike(attempt: Attempt) -> tuple[int, Attempt] | None:
    """Return a point that the rest contradict, and the fit without it.

    An end point is never one, since a surface may well be steep there.
    """
    data, obs = attempt.data, attempt.choice.solution.obs
    rows = np.flatnonzero(attempt.noisy[:, 0])
    if obs.probes.directions is not None or obs.dense or len(rows) < _FEWEST_POINTS:
        return None
    rows = rows[np.argsort(obs.U[0, rows], kind="stable")]
    u, slopes = obs.U[0, rows], obs.targets[0, rows]
    errors = (attempt.errors * obs.factors)[rows, 0]
    place = _suspect(u, slopes, errors, attempt.estimated) if np.all(np.diff(u) > 0) else None
    if place is None:
        return None

    row, beside = rows[place], rows[place - 1]
    rest = attempt.refit(data.without(np.arange(len(data.X)) == row))
    solution, probe = rest.choice.solution, obs.probes.at(np.array([row]))
    missed = abs(slopes[place] - probe.evaluate(solution.space, solution.coef)[0, 0])
    error = errors[place] * max(rest.assumed[beside, 0], rest.floor[0]) / attempt.errors[beside, 0]
    unsure = probe.variances(solution.space, solution.inverse)[0, 0]
    limit = outlier_limit(len(rows), rest.choice.dof if rest.estimated else np.inf)
    return (int(row), rest) if missed > limit * np.sqrt(error**2 + unsure) else None


def _suspect(u: Array, slopes: Array, errors: Array, relative: bool) -> int | None:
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
