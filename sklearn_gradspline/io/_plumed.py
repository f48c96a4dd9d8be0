"""Parse the headers of PLUMED's files.

A header names the columns in a line ``#! FIELDS name ...``, and gives settings in lines
``#! SET key value``. PLUMED writes it again whenever a run is restarted, so a file is a sequence of
*segments*, each with a header and the rows below it.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from .._runtime.warn import warn
from ..exceptions import PoorFitWarning
from ._cells import Cells
from ._text import PathLike, line_error

#: Matches the line that names the columns, and captures the names.
FIELDS = re.compile(r"^#!\s*FIELDS(.*)$", re.MULTILINE)
#: Matches a line with a setting, and captures its key and its value.
SETTING = re.compile(r"^#!\s*SET[ \t]+(\S+)[ \t]+(\S+)", re.MULTILINE)
# Matches the start of a line that is neither blank nor a comment.
_ROW = re.compile(r"^[ \t]*[^#\s]", re.MULTILINE)


class Segment(NamedTuple):
    """The rows of data under one header, and that header's settings."""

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
    """Return the segments that have rows. A restart that wrote nothing has none.

    Rows above the first header, as in a file whose start was cut off, get that header's settings.
    """
    texts = FIELDS.split(cells.text)[::2]
    settings = [dict(SETTING.findall(text)) for text in texts[1:]]
    segments, start = [], 0
    for text, own in zip(texts, [settings[0], *settings], strict=True):
        if count := len(_ROW.findall(text)):
            segments.append(Segment(slice(start, start + count), own))
        start += count
    return segments


def warn_of_unknown(path: PathLike, kind: str, names: Iterable[str]) -> None:
    """Warn of `names` that the caller does not know, if there are any.

    They may change the meaning of the rest of the file. `kind` is "setting" or "column".
    """
    if unknown := sorted(set(names)):
        message = (
            f"{path} has the {kind} {', '.join(unknown)}, which this reader does not know and has "
            "ignored. Check that the rest of the file means the same without that, and then "
            "remove it."
        )
        warn(PoorFitWarning(message))
