"""The questions that a report asks of a surface."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import qmc
from sklearn.utils import Bunch

from .. import analysis
from .._settings.settings import is_hair_thin
from .._typing import Array
from .subject import Subject

_SURE = 0.9  # the confidence from which a minimum is listed
_DEEP = 2.0  # errors by which a barrier must rise above a listed minimum
_MOST_MINIMA, _MOST_BARRIERS, _SUGGESTED = 10, 2, 6
_MOST_AXES = 3  # in which minima are sought
_MOST_COEFFICIENTS = 100_000  # of a surface that is drawn many times
_DRAW_FLOATS, _DRAWS = 2e5, (32, 100)  # as many draws as hold so many coefficients, within limits


@dataclass(eq=False)
class Survey:
    """The answers. Minima are numbered from 1, lowest first."""

    difference: dict[str, Any] | None = None  #: From one end of a line or a path to the other.
    along: Bunch | None = None  #: The profile along a path.
    importances: Array | None = None
    minima: Bunch | None = None
    paths: dict[int, Bunch] = field(default_factory=dict)  #: From the first minimum to another.
    profiles: list[Bunch] = field(default_factory=list)
    suggested: Bunch | None = None
    skipped: str | None = None

    def as_lists(self) -> dict[str, Any]:
        """Return what summary.json holds of it."""
        table = self.minima or {}
        minima = [
            dict(zip(table, row, strict=True))
            for row in zip(*(c.tolist() for c in table.values()), strict=True)
        ]
        barriers = [
            {
                "to": to,
                "barrier": path.barrier,
                "std": path.barrier_std,
                "saddle": path.saddle.tolist(),
            }
            for to, path in self.paths.items()
        ]
        batch = self.suggested and {
            key: np.asarray(value).tolist() for key, value in self.suggested.items()
        }
        return {
            **({"difference": self.difference} if self.difference else {}),
            "importances": None if self.importances is None else self.importances.tolist(),
            "minima": minima,
            "barriers": barriers,
            "measure_next": batch,
            "skipped": self.skipped,
        }


def survey(subject: Subject) -> Survey:
    """Ask the questions that make sense for these data."""
    model, D, seen = subject.model, len(subject.names), Survey()
    if subject.path is not None:
        _follow(subject, subject.path, seen)
        if D > 1:
            return seen
    if D > 2:
        seen.importances = model.feature_importances_
    surface = model.surface_.model
    if D > _MOST_AXES or is_hair_thin(surface.domain).any() or surface.size > _MOST_COEFFICIENTS:
        seen.skipped = (
            "For minima, paths and new points on a surface this large, use the analysis module."
        )
        return seen
    gridded = getattr(subject.best, "solver_", None) == "grid"
    if subject.kT is not None or not gridded or surface.domain.periodic.any():  # no map of heights
        _basins(subject, seen, int(np.clip(_DRAW_FLOATS / surface.size, *_DRAWS)))
    if seen.suggested is None and not gridded and surface.support is not None:
        points = subject.points[:: 1 + len(subject.points) // 60]
        spread = model.surface_.frame.outer.points(qmc.Halton(D, seed=0).random(60).T)
        candidates = np.vstack(
            [points, spread[model.surface_.sampled(spread) & model.surface_.inside(spread)]]
        )
        seen.suggested = analysis.suggest_points(model, _SUGGESTED, candidates=candidates)
    return seen


def _follow(subject: Subject, path: Array, seen: Survey) -> None:
    model = subject.model
    value, std = model.predict_difference(path[:1], path, return_std=True)
    seen.difference = {
        "from": path[0].tolist(),
        "to": path[-1].tolist(),
        "value": float(value[-1]),
        "std": float(std[-1]),
    }
    for part in ("stat", "sys") if subject.is_sweep else ():
        seen.difference[part] = float(
            model.predict_difference(path[:1], path[-1:], True, error=part)[1][0]
        )
    if path.shape[1] > 1:
        seen.along = Bunch(X=path, value=value, std=std)
        path = np.vstack([path, (path[1:] + path[:-1]) / 2])
    if model.surface_.model.support is not None:
        seen.suggested = analysis.suggest_points(
            model,
            _SUGGESTED,
            candidates=path,
            target=[seen.difference["from"], seen.difference["to"]],
        )


def _basins(subject: Subject, seen: Survey, draws: int) -> None:
    model, D = subject.model, len(subject.names)
    points = analysis.stationary_points(model, n_samples=draws)
    sure = (points.index == 0) & (points.confidence >= _SURE)
    # A dimple in a wide basin can be in every draw, and still be no deeper than the noise.
    rims = np.flatnonzero(points.index == 1)
    box = model.surface_.frame.outer
    rows: list[int] = []
    for row in np.flatnonzero(sure)[: 3 * _MOST_MINIMA]:
        gaps = np.linalg.norm(box.shortest(points.X[rims] - points.X[row]) / box.span, axis=1)
        rim = points.X[rims[np.argsort(gaps)[:1]]]
        if rows and len(rim):
            rise, std = model.predict_difference(points.X[[row]], rim, return_std=True)
            if abs(rise[0]) < _DEEP * std[0]:
                continue
        rows.append(row)
    rows = rows[:_MOST_MINIMA]
    seen.minima = Bunch(**{key: column[rows] for key, column in points.items()})
    if rows:
        first = seen.minima.X[:1]
        seen.minima.value, seen.minima.std = model.predict_difference(
            first, seen.minima.X, return_std=True
        )
    for k, row in enumerate(rows[1 : 1 + _MOST_BARRIERS], 2):
        seen.paths[k] = analysis.minimum_path(
            model, points.X[rows[0]], points.X[row], n_samples=draws
        )
    if subject.kT is not None and D > 1:
        lines = np.linspace(model.bounds_[:, 0], model.bounds_[:, 1], 61 if D == 2 else 31).T
        seen.profiles = [
            analysis.marginal(model, d, lines[d], kT=subject.kT, n_samples=draws) for d in range(D)
        ]


def lowest_point(subject: Subject, seen: Survey) -> Array:
    """Return the lowest sure minimum, or else the lowest measured point."""
    if seen.minima is not None and len(seen.minima.X):
        return seen.minima.X[0]
    return subject.points[np.argmin(subject.model.predict(subject.points))]
