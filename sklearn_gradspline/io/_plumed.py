"""The headers of PLUMED's files, which name the columns and give settings that hold for all rows.

PLUMED writes the header again whenever a run is restarted, so a file is a sequence of segments.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from .._runtime.warn import warn
from ..exceptions import PoorFitWarning
from ._cells import Cells
from ._text import PathLike, line_error

FIELDS = re.compile(r"^#!\s*FIELDS(.*)$", re.MULTILINE)
SETTING = re.compile(r"^#!\s*SET\s+(\S+)\s+(\S+)", re.MULTILINE)
_ROW = re.compile(r"^[ \t]*[^#\s]", re.MULTILINE)


class Segment(NamedTuple):
    """The rows under one header."""

    rows: slice
    settings: dict[str, str]


def fields_of_series(cells: Cells) -> list[str]:
    """Return the names of the columns of a time series, of which the first is the time."""
    headers = {tuple(match[1].split()) for match in FIELDS.finditer(cells.text)}
    fields = list(min(headers, default=()))
    if len(headers) != 1 or len(fields) != cells.width or fields[0] != "time":
        problem = (
            "expected PLUMED's '#! FIELDS time ...', with one name for each column, alike after "
            "each restart. Pass the file as PLUMED wrote it"
        )
        raise line_error(cells.path, 1, problem)
    return fields


def segments_of(cells: Cells) -> list[Segment]:
    """Return the segments that have rows. A restart that wrote nothing has none."""
    segments, start = [], 0
    for text in FIELDS.split(cells.text)[2::2]:
        if count := len(_ROW.findall(text)):
            segments.append(Segment(slice(start, start + count), dict(SETTING.findall(text))))
        start += count
    return segments


def warn_of_unknown(path: PathLike, kind: str, names: Iterable[str]) -> None:
    """Name the settings or columns whose meaning is unknown. They may change that of the rest."""
    if unknown := sorted(set(names)):
        message = (
            f"{path} has the {kind} {', '.join(unknown)}, which this reader does not know and has "
            "ignored. Check that the rest of the file means the same without that, and then "
            "remove it."
        )
        warn(PoorFitWarning(message))
