"""The metadata file of Grossfield's WHAM, and its time series."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._inputs.arrays import check_option, check_positive
from .._inputs.domain import periods_of
from .._typing import Array
from ._cells import read_series
from ._numbers import looks_numeric, to_numbers
from ._pull import after, coordinate_columns
from ._text import PathLike, line_error, load
from ._umbrella import from_umbrella
from ._window_checks import shortest

_FIELDS = range(2, 7)  # after the path: from a centre and a spring to 2-D with both options
_HEAD = 2**16  # characters that show whether a file is metadata
_HELD = 25.0  # widths of its bias, within which a coordinate stays


def read_wham(
    metadata_path: PathLike,
    *,
    kT: float,
    period: Any = None,
    start: float = 0.0,
    spring: str = "half",
) -> Bunch:
    """Read umbrella windows from a metadata file of Grossfield's WHAM, in 1-D or 2-D.

    Parameters
    ----------
    metadata_path : path
        Each line has the path of a time series, D centres and D spring constants. A correlation
        time may follow, which is not needed, and a temperature, which must be the same for all.
    kT : float
        The thermal energy, in the units of the spring constants.
    period : float, or a sequence of D, default=None
        The period of each axis, or None for an open one.
    start : float, default=0.0
        Samples before this time are dropped.
    spring : {"half", "whole"}, default="half"
        Whether the bias is ½ k (x - c)², or k (x - c)² as in AMBER.

    Returns
    -------
    data : Bunch
        As from `from_umbrella`.
    """
    kT, entries = check_positive(kT, "kT"), _entries(metadata_path)
    factor = 1 + (check_option(spring, "spring", ("half", "whole")) == "whole")
    lines, names, fields = zip(*entries, strict=True)
    for line, own in zip(lines, fields, strict=True):
        if len(own) not in _FIELDS or len(own) != len(fields[0]):
            problem = "expected a file, D centres and D spring constants, alike on every line"
            raise line_error(metadata_path, line, f"{problem}. Mend it")

    def blame(row: int, k: int, why: str) -> ValueError:
        return line_error(metadata_path, lines[row], f"field {k + 2} {why}")

    table = to_numbers([list(column) for column in zip(*fields, strict=True)], blame)
    series = [_read_series(metadata_path, *pair, start) for pair in zip(lines, names, strict=True)]
    D = _dimension(table, series, kT, period)
    if table.shape[1] == 2 * D + 2 and np.ptp(table[:, -1]) > 0:
        line = lines[np.argmax(table[:, -1] != table[0, -1])]
        raise line_error(metadata_path, line, "the temperature differs. Pass windows of only one")
    for line, name, columns in zip(lines, names, series, strict=True):
        if columns.shape[1] < D:
            raise line_error(metadata_path, line, f"{name} needs the time and {D} coordinates")
    samples = [columns[:, :D] for columns in series]
    return from_umbrella(samples, table[:, :D], factor * table[:, D : 2 * D], kT=kT, period=period)


def looks_like_metadata(path: PathLike) -> bool:
    """Whether every line is the name of a file and a few numbers."""
    entries = _entries(path, strict=False)
    shaped = all(len(own) in _FIELDS and not looks_numeric(name) for _, name, own in entries)
    numeric = shaped and all(looks_numeric(field) for _, _, own in entries for field in own)
    return bool(entries) and numeric and not any(mark in entries[0][1] for mark in ",;")


def _entries(path: PathLike, strict: bool = True) -> list[tuple[int, str, list[str]]]:
    """Return each window's line number, file and other fields."""
    entries = []
    text = load(path).text
    if not strict and len(text) > _HEAD:
        text = text[:_HEAD].rpartition("\n")[0]
    for line, row in enumerate(text.split("\n"), 1):
        if len(row) > _HEAD:
            raise line_error(path, line, "this line is far too long. Pass WHAM's metadata file")
        lexer = shlex.shlex(row, posix=True)
        lexer.whitespace_split, lexer.escape, lexer.quotes = True, "", '"'
        try:
            words = list(lexer)
        except ValueError:
            words = row.split()
        if words:
            entries.append((line, words[0], words[1:]))
        if words and not strict and looks_numeric(words[0]):
            break
    if strict and not entries:
        raise line_error(path, 1, "there are no windows. Pass WHAM's metadata file")
    return entries


def _read_series(metadata_path: PathLike, line: int, name: str, start: float) -> Array:
    """Return up to two coordinates."""
    places = [Path(metadata_path).parent / name.replace("\\", "/"), Path(name)]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        problem = f"there is no time series {str(places[0])!r}. Give paths from this file's folder"
        raise line_error(metadata_path, line, problem)
    cells = read_series(path)
    if not (columns := coordinate_columns(cells)[:2]):
        raise line_error(path, cells.first, "expected the time, and then the coordinates")
    return after(cells, columns, start)[:, 1:]


def _dimension(table: Array, series: list[Array], kT: float, period: Any) -> int:
    """Four fields are 2-D, or 1-D with both options. Only in 2-D does a spring hold column 2."""
    if table.shape[1] != 4:
        return 1 if table.shape[1] < 4 else 2
    if any(columns.shape[1] < 2 for columns in series):
        return 1
    if np.size(period) == 2 or (np.ptp(table[:, 1]) > 0 and np.ptp(table[:, 0]) == 0):
        return 2
    ring, held = periods_of(period, 1)[0], []
    for (_, centre, _, spring), columns in zip(table, series, strict=True):
        shifts = shortest(columns[:, 1] - centre, ring)
        held.append(spring * np.mean(shifts**2) < _HELD**2 * kT)
    return 2 if np.mean(held) > 0.5 else 1
