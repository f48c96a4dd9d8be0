"""Read one HILLS file, as stretches that were each written by one walker without a break."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array, Index
from ._biased import MOST_AXES
from ._cells import Cells, read_series
from ._header import period_of
from ._numbers import looks_numeric
from ._plumed import FIELDS, Segment, fields_of_series, segments_of, warn_of_unknown
from ._text import HEAD, PathLike, line_error

_KERNELS = ("gaussian", "stretched-gaussian")
_OWN_BIAS = "Pass the samples and the bias's gradients to from_biased"


@dataclass(frozen=True)
class Coordinates:
    """What all the files of a run must agree on."""

    names: list[str]
    rings: list[tuple[float, float] | None]  #: The ends of each periodic coordinate.
    interval: tuple[float, float] | None  #: Outside PLUMED's INTERVAL, the bias gives no force.


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive hills of one file, within which neither the time nor the clock goes back.

    A new stretch begins at a restart from an earlier time, or where two files were joined.
    """

    path: PathLike
    file: int  #: The number of the file among those that were given.
    times: Array
    clock: Array | None  #: Wall time in whole seconds. Only walkers that share files write it.
    centres: Array  #: (n, D)
    widths: Array  #: (n, D)
    heights: Array  #: As deposited, which for tempered hills is less than the file says.
    gammas: Array  #: The bias factor γ, or 1 for hills that are not tempered.
    stretched: Array  #: 1 for a stretched Gaussian, and otherwise 0.
    segments: Index  #: The number of the header above each hill.

    @cached_property
    def pace(self) -> float:
        """The usual time from one hill to the next."""
        steps = np.diff(np.unique(self.times))
        return float(np.median(steps)) if len(steps) else 1.0


def is_hills(text: str) -> bool:
    """Return whether a text starts as a HILLS file does."""
    match = FIELDS.search(text[:HEAD])
    return match is not None and "height" in match[1].split() and "sigma_" in match[1]


def read_stretches(path: PathLike, file: int) -> tuple[Coordinates, list[Stretch]]:
    """Read the file that has this number among those given."""
    cells = read_series(path)
    fields, segments = fields_of_series(cells), segments_of(cells)
    _require_plain_gaussians(path, fields, segments)
    names = [name for name in fields if f"sigma_{name}" in fields]
    sigmas, D = [f"sigma_{name}" for name in names], len(names)
    if "height" not in fields or not 0 < D <= MOST_AXES or fields[1 : 1 + D] != names:
        problem = (
            f"expected hills in 1 to {MOST_AXES} coordinates, each with its sigma, and a height"
        )
        raise line_error(path, 1, f"{problem}. Pass a HILLS file")
    known = ["time", *names, *sigmas, "height", "biasf", "clock"]
    warn_of_unknown(path, "column", set(fields) - set(known))
    coordinates = _coordinates(cells, names, segments)

    present = [name for name in known if name in fields]
    table, _ = cells.numbers(list(map(fields.index, present)), present)
    cells.require(np.isfinite(table), "a number is missing. Remove the line")
    cells.require(
        table[:, 1 + D : 2 + 2 * D] > 0,
        "a width or a height is not positive. Pass the hills of plain metadynamics",
    )
    column = dict(zip(present, table.T, strict=True))
    times, clock = column["time"], column.get("clock")
    gammas = np.maximum(column.get("biasf", np.ones(len(table))), 1.0)
    heights = column["height"] * np.where(gammas > 1, 1 - 1 / gammas, 1.0)
    numbers, stretched = np.zeros(len(table), dtype=np.intp), np.zeros(len(table))
    for number, (rows, settings) in enumerate(segments):
        numbers[rows], stretched[rows] = number, settings.get("kerneltype") == _KERNELS[1]

    stretches = [
        Stretch(
            path=path,
            file=file,
            times=times[rows],
            clock=None if clock is None else np.maximum.accumulate(clock[rows]),
            centres=table[rows, 1 : 1 + D],
            widths=table[rows, 1 + D : 1 + 2 * D],
            heights=heights[rows],
            gammas=gammas[rows],
            stretched=stretched[rows],
            segments=numbers[rows],
        )
        for rows in _unbroken(times, clock, numbers)
    ]
    return coordinates, stretches


def _unbroken(times: Array, clock: Array | None, segments: Index) -> list[Index]:
    """Return the rows of each stretch. Walkers under MPI write equal times under one header."""
    steps, new_header = np.diff(times), np.diff(segments) > 0
    breaks = (steps < 0) | (new_header & (steps == 0))
    if clock is not None:
        breaks |= new_header & (np.diff(clock) < 0)
    return np.split(np.arange(len(times)), np.flatnonzero(breaks) + 1)


def _require_plain_gaussians(path: PathLike, fields: list[str], segments: list[Segment]) -> None:
    """Refuse a file whose bias is not the sum of Gaussians along the axes."""
    for _, settings in segments:
        kernel = settings.get("kerneltype", _KERNELS[0])
        if "logweight" in fields or settings.get("action", "").startswith("OPES"):
            problem = "these are the kernels of OPES, whose bias is not their sum"
        elif kernel not in _KERNELS:
            problem = f"these hills are of the kind {kernel!r}"
        elif settings.get("multivariate", "false") != "false":
            problem = "these hills are multivariate, as ADAPTIVE makes them"
        else:
            continue
        raise line_error(path, 1, f"{problem}. {_OWN_BIAS}")


def _coordinates(cells: Cells, names: list[str], segments: list[Segment]) -> Coordinates:
    """Return the periods and the interval, which no restart may have changed."""
    limits = [f"{end}_{name}" for name in names for end in ("min", "max")]
    limits += ["lower_int", "upper_int"]
    given = {key for _, settings in segments for key in settings}
    warn_of_unknown(cells.path, "setting", given - {*limits, "multivariate", "kerneltype"})
    first = segments[0].settings
    for rows, settings in segments:
        for key in (key for key in limits if not _alike(settings.get(key), first.get(key))):
            problem = f"{key} changes from here on. Pass the hills of one run. Or else: {_OWN_BIAS}"
            raise line_error(cells.path, cells.line_of(rows.start), problem)

    interval = None
    if "lower_int" in first or "upper_int" in first:
        ends = [first.get(key, "") for key in ("lower_int", "upper_int")]
        if len(names) > 1 or not all(map(looks_numeric, ends)) or float(ends[0]) >= float(ends[1]):
            problem = "expected lower_int < upper_int, on one coordinate. Mend the header"
            raise line_error(cells.path, 1, problem)
        interval = float(ends[0]), float(ends[1])
    return Coordinates(names, [period_of(cells, name) for name in names], interval)


def _alike(first: str | None, second: str | None) -> bool:
    """Return whether two settings are the same, with however many digits they were written."""
    if first and second and looks_numeric(first) and looks_numeric(second):
        return float(first) == float(second)
    return first == second
