"""The pull files of GROMACS."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch

from .._inputs.arrays import check_positive
from .._inputs.domain import periodic_bounds, periods_of
from .._runtime.warn import warn
from .._typing import Array, Mask
from ..exceptions import PoorFitWarning
from ._biased import check_runs, measure
from ._cells import Cells, read_series
from ._header import xvg_labels
from ._text import HEAD, PathLike, as_paths, line_error, plain_name
from ._window_checks import about_mean, check_windows, count_unsettled, shortest

# Under a spring, the *response* -cov(x, f) / kT is about 1 for a distance, and less if the surface
# is the stiffer. For an angle it is 57 times that, as x is in degrees and f is per radian. Above
# the first figure a coordinate is an angle, and below the second it may be a distance.
_ANGLE_RESPONSE, _DISTANCE_RESPONSE = 7.5, 3.0
# No window on a distance is wider than the first figure, in nm, and none on an angle is narrower
# than the second, in degrees. The widths are standard deviations.
_ANGLE_WIDTH, _DISTANCE_WIDTH = 1.5, 0.3
# A force is that of a spring if a linear fit leaves less than this share of its spread.
_HARMONIC = 1e-3
# A spring whose centre travels this many widths of its own bias was dragged.
_DRAGGED = 0.5
# A step of more degrees than this crosses the seam of a dihedral angle.
_SEAM = 300
# The correlation of position and bias gradient in a window that stands still is above this.
_LEAST_CORRELATION = 0.1


class _Window(NamedTuple):
    """The rows of a pullx and a pullf file at the times that both have."""

    path: PathLike  #: Of the forces.
    times: Array
    positions: Array  #: (T, D)
    forces: Array  #: (T, D)
    has_angle: bool | None  #: What the header says, or None if there is none.


def read_pull(
    pullx: PathLike | Sequence[PathLike],
    pullf: PathLike | Sequence[PathLike],
    *,
    kT: float,
    period: Any = None,
    start: float = 0.0,
    angles: Sequence[int] | None = None,
) -> Bunch:
    """Read windows from GROMACS' pull files, in up to three coordinates.

    Position and force together give the bias, so no metadata are needed. Averaged output and
    constraints are refused. A spring that was dragged gets a warning.

    Parameters
    ----------
    pullx, pullf : path, or a list of them
        The positions and the forces of each window, in the same order.
    kT : float
        The thermal energy in kJ/mol.
    period : float, or a sequence of D, default=None
        The period of each axis, or None for an open one. Angles stay in degrees.
    start : float, default=0.0
        Samples before this time are dropped.
    angles : sequence of int, default=None
        The coordinates that are angles, counted from 1 as GROMACS does. The files say only whether
        any is. None tells them from the windows' widths and forces, if those leave no doubt.

    Returns
    -------
    data : Bunch
        As from `from_biased`, with the coordinates' ``names`` and ``units``.
    """
    kT, positions, forces = (
        check_positive(kT, "kT"),
        as_paths(pullx, "pullx"),
        as_paths(pullf, "pullf"),
    )
    if len(positions) != len(forces):
        raise ValueError(
            f"pullx holds {len(positions)} files and pullf {len(forces)}. Give one of each for "
            "every window."
        )
    windows = [_read_window(x, f, start) for x, f in zip(positions, forces, strict=True)]
    D = check_runs([window.positions for window in windows], "pullx")[0].shape[1]
    periods = periods_of(period, D)
    windows = [_settled(window, periods) for window in windows]
    is_angle = _tell_angles(windows, periods, kT) if angles is None else _as_mask(angles, D)
    runs = [window.positions for window in windows]
    biases = [-window.forces * np.where(is_angle, np.pi / 180, 1.0) for window in windows]
    for window in windows:
        _check_window(window, is_angle, periods, alone=len(windows) == 1)
    _check_springs(windows, biases, kT, periods)
    names = [f"coordinate {d + 1}" for d in range(D)]
    units = {name: "deg" if angle else "nm" for name, angle in zip(names, is_angle, strict=True)}
    data = measure(runs, biases, kT, periodic_bounds(np.vstack(runs), periods))
    return Bunch(**data, names=names, units=units)


def _settled(window: _Window, periods: Array) -> _Window:
    """Drop the samples that are still on their way from the starting structure."""
    first = count_unsettled(window.positions, periods)
    times, positions, forces = (x[first:] for x in (window.times, window.positions, window.forces))
    return window._replace(times=times, positions=positions, forces=forces)


def _as_mask(angles: Sequence[int], D: int) -> Mask:
    numbers = np.ravel(angles)
    if numbers.dtype == bool or not np.isin(numbers, np.arange(1, D + 1)).all():
        raise ValueError(f"angles is {angles!r}. Give numbers of coordinates, from 1 to {D}.")
    return np.isin(np.arange(1, D + 1), numbers)


def _tell_angles(windows: list[_Window], periods: Array, kT: float) -> Mask:
    """Mark the coordinates that are angles, or refuse if the files leave that open."""
    labels, D = {window.has_angle for window in windows} - {None}, len(periods)
    if len(labels) > 1:
        raise ValueError("pullx mixes files with and without an angle. Pass those of one system.")
    if labels == {False} or (labels and D == 1):
        return np.full(D, labels.pop())
    shifts = [about_mean(window.positions, periods) for window in windows]
    widths = np.median([x.std(axis=0) for x in shifts], axis=0)
    pairs = zip(shifts, windows, strict=True)
    responses = np.median([-np.mean(x * window.forces, axis=0) for x, window in pairs], axis=0) / kT
    soft = responses < _DISTANCE_RESPONSE
    angles = (responses > _ANGLE_RESPONSE) | ((widths > _ANGLE_WIDTH) & (bool(labels) | ~soft))
    distances = (widths < _DISTANCE_WIDTH) | soft
    if not np.all(angles | distances) or (labels and not angles.any()):
        raise ValueError(
            f"{windows[0].path} does not say which coordinates are angles, and the windows do not "
            "show it. Give their numbers, from 1, with angles (--angles), or an empty list (none)."
        )
    return angles


def _check_window(window: _Window, is_angle: Mask, periods: Array, alone: bool) -> None:
    """Refuse an angle without its period, and forces that belong to another window."""
    steps = np.abs(np.diff(window.positions, axis=0)).max(axis=0)
    if np.any(is_angle & np.isnan(periods) & (steps > _SEAM)):
        raise ValueError(
            f"The angle of {window.path} crosses ±180°. Give period=360 (--period 360)."
        )
    x, f = about_mean(window.positions, periods), window.forces
    unrelated = -np.mean(x * f, axis=0) < _LEAST_CORRELATION * x.std(axis=0) * f.std(axis=0)
    if not alone and f.std(axis=0).all() and unrelated.any() and _is_stationary(x):
        raise ValueError(
            f"The forces in {window.path} do not follow its positions. Give pullx and pullf in the "
            "same order."
        )


def _is_stationary(shifts: Array) -> bool:
    """Return whether a window stays where it is, as one that is pulled along does not."""
    first, second = np.array_split(shifts, 2)
    return bool(np.all(np.abs(first.mean(axis=0) - second.mean(axis=0)) < shifts.std(axis=0) / 2))


def _check_springs(windows: list[_Window], biases: list[Array], kT: float, periods: Array) -> None:
    """Warn of springs that were dragged. If all stood still, let the windows check kT."""
    fits = [_springs(*pair, periods) for pair in zip(windows, biases, strict=True)]
    springs, travels = np.swapaxes(fits, 0, 1)
    dragged = np.any(travels**2 * springs > _DRAGGED**2 * kT, axis=1)
    if dragged.any():
        message = (
            f"The spring of {windows[np.argmax(dragged)].path} moves, so that is a steered pull "
            "and no window in equilibrium. Its work against friction becomes part of the surface, "
            "and is not in the errors. Run windows with a pull rate of 0, and pass only those."
        )
        warn(PoorFitWarning(message))
    elif not np.isnan(springs).any():
        runs = [window.positions for window in windows]
        centres = [x[0] - bias[0] / k for x, bias, k in zip(runs, biases, springs, strict=True)]
        check_windows(runs, np.array(centres), springs, kT, periods)


def _springs(window: _Window, bias: Array, periods: Array) -> Array:
    """Return each coordinate's spring constant and the travel of its centre, or NaN if no spring.

    A spring whose centre moves at a steady rate has the gradient k (x - c₀ - rate · t).
    """
    steps = shortest(np.diff(window.positions, axis=0, prepend=window.positions[:1]), periods)
    progress = (window.times - window.times[0]) / np.ptp(window.times)
    found = np.full((2, len(periods)), np.nan)
    readings = about_mean(window.positions, periods), np.cumsum(steps, axis=0)
    for x, d in product(readings, range(len(periods))):
        design = np.column_stack([x[:, d], progress, np.ones(len(x))])
        coefficients = np.linalg.lstsq(design, bias[:, d], rcond=None)[0]
        spring, slope, _ = coefficients
        if spring > 0 and np.std(design @ coefficients - bias[:, d]) < _HARMONIC * bias[:, d].std():
            found[:, d] = spring, -slope / spring
    return found


def pull_kind(text: str) -> str | None:
    """Return 'x' or 'f' for a text that starts as a pull file does."""
    match = re.search(r'@\s*title\s+"Pull (?:Average )?(COM|force)"', text[:HEAD])
    return match and {"COM": "x", "force": "f"}[match[1]]


def pull_kind_by_name(path: PathLike) -> str | None:
    """Return 'x' or 'f' for a file that has the name of a pull file, and perhaps no header."""
    match = re.search(r"pull([xf])(?![a-z]).*\.xvg$", plain_name(path).lower())
    return match and match[1]


def coordinate_columns(cells: Cells) -> list[int]:
    """Return the columns after the time, without a pull file's components and references."""
    labels = xvg_labels(cells)
    legends = [labels.get(str(k), "") for k in range(cells.width - 1)]
    plain = [k for k, legend in enumerate(legends, 1) if legend.strip().isdigit()]
    return plain or list(range(1, cells.width))


def after(cells: Cells, columns: list[int], start: float) -> Array:
    """Return the time and some columns, from `start` on. The default, 0, drops nothing."""
    if not np.isfinite(start):
        raise ValueError(f"start is {start}. Give a time.")
    table, _ = cells.numbers([0, *columns], [str(k) for k in (0, *columns)])
    cells.require(
        np.isfinite(table[:, :2]), "the time or the coordinate is not finite. Remove the line"
    )
    if start > table[:, 0].max():
        raise ValueError(
            f"start is {start:g}, but {cells.path} ends at {table[:, 0].max():g}. Give an earlier "
            "time."
        )
    return table[table[:, 0] >= start] if start else table


def _read_window(pullx: PathLike, pullf: PathLike, start: float) -> _Window:
    tables, has_angle = [], None
    for path, kind in ((pullx, "x"), (pullf, "f")):
        cells = read_series(path)
        if (pull_kind(cells.text) or pull_kind_by_name(path)) not in (kind, None):
            raise line_error(path, 1, f"this is not a pull{kind} file. Swap pullx and pullf")
        if "Pull Average" in cells.text[:HEAD]:
            raise line_error(
                path,
                1,
                "averages hide the width of a window. Run with pull-xout-average and "
                "pull-fout-average off",
            )
        # The rows are reversed, so that a restart overrules the times that it repeats.
        table = after(cells, coordinate_columns(cells), start)[::-1]
        tables.append(table[np.unique(table[:, 0], return_index=True)[1]])
        if kind == "x" and "y" in xvg_labels(cells):
            has_angle = "deg" in xvg_labels(cells)["y"]
    x, f = tables
    if x.shape[1] != f.shape[1]:
        raise ValueError(
            f"{pullx} has {x.shape[1] - 1} coordinates and {pullf} has {f.shape[1] - 1}. Pass the "
            "files of one run, with their legends."
        )
    times, in_x, in_f = np.intersect1d(x[:, 0], f[:, 0], return_indices=True)
    return _Window(pullf, times, x[in_x, 1:], f[in_f, 1:], has_angle)
