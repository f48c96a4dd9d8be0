"""The one header of a table: its columns' names and units, and any periods."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ._cells import COMMENT, Cells, is_number, split
from ._columns import names_a_role, pairs_by_name
from ._numbers import looks_numeric
from ._plumed import SETTING
from ._text import line_error
from ._units import is_unit, unit_in

_XVG_LABEL = re.compile(r'@\s*(?:([xy])axis\s+label|s(\d+)\s+legend)\s+"(.*)"')
_MOST_LINES = 4  # above the data, among which the names are sought
_LOOKED_AT = 50  # rows that show whether a first row of 0, 1 is data


@dataclass(frozen=True, eq=False)
class Header:
    """What stands above the data."""

    line: int
    names: list[str] | None = None
    units: list[str] | None = None  #: One for each name, or ''.
    remark: bool = False  #: Whether the names stand in a comment, which may be something else.


def find_header(cells: Cells) -> tuple[Cells, Header]:
    """Return the cells below the header, and the header."""
    if (labelled := _xvg_header(cells)) is not None:
        return cells, labelled
    found = list(_candidates(cells)) or list(_after_row_names(cells))
    if not found:
        return _numbered(cells)
    header, units = found[0], [""] * cells.width
    filled = [name for name in header.names or [] if name]
    if len(found) > 1 and 2 * sum(map(is_unit, filled)) >= len(filled):
        header, units = found[1], [unit_in(name) or name for name in header.names or []]
    own = [unit_in(name) or unit for name, unit in zip(header.names or [], units, strict=True)]
    return cells, replace(header, units=own)


def settings_of(cells: Cells) -> dict[str, str]:
    """Return PLUMED's ``#! SET`` lines."""
    return {match[1]: match[2] for _, line in cells.above if (match := SETTING.match(line))}


def period_of(cells: Cells, name: str) -> tuple[float, float] | None:
    """Return the ends of a coordinate that PLUMED's header marks as periodic."""
    settings = settings_of(cells)
    if f"min_{name}" not in settings or settings.get(f"periodic_{name}") == "false":
        return None
    ends = []
    for text in (settings[f"min_{name}"], settings.get(f"max_{name}", "")):
        factor = re.sub(r"\*?pi$", "", text.lower())
        number = factor + "1" * (factor in ("", "+", "-") and factor != text)
        if not looks_numeric(number):
            raise line_error(
                cells.path, 1, f"{name} ends at {text!r}. Give a number, or a multiple of pi"
            )
        ends.append(float(number) * (np.pi if factor != text.lower() else 1.0))
    return ends[0], ends[1]


def xvg_labels(cells: Cells) -> dict[str, str]:
    """Return the labels of Grace's axes, 'x' and 'y', and its legends by their number."""
    return {m[1] or m[2]: m[3] for _, line in cells.above if (m := _XVG_LABEL.match(line))}


def _xvg_header(cells: Cells) -> Header | None:
    labels = xvg_labels(cells)
    if "0" not in labels and "y" in labels and cells.width <= 3:  # a set, and perhaps its errors
        labels |= {"0": labels["y"], "1": "error"}
    if "0" not in labels:
        return None
    names = [labels.get("x", "x"), *(labels.get(str(k), "") for k in range(cells.width - 1))]
    return Header(cells.first - 1, names, list(map(unit_in, names)))


def _candidates(cells: Cells) -> Iterator[Header]:
    """Yield the lines that have a name for each column: plain ones first, the nearest first."""
    plain = [(i, line) for i, line in cells.above if not COMMENT.match(line)]
    remarks = [
        (i, line)
        for i, line in cells.above
        if line.lstrip().startswith(("#", "%", "!")) and not SETTING.match(line)
    ]
    for i, line in plain[::-1][:_MOST_LINES] + remarks[::-1][:_MOST_LINES]:
        bare = re.sub(r"^\s*[#%!]+\s*(FIELDS\s)?", "", line).strip(" ")
        spaced = re.split(r"\s{2,}|\t", bare.strip()), re.split(r"\s+(?![(\[])", bare.strip())
        for names in (split(bare, cells.delimiter), *spaced):
            if len(names) >= cells.width and not any(names[cells.width :]):
                yield Header(
                    i, names[: cells.width], remark=(i, line) in remarks and "FIELDS" not in line
                )
                break


def _after_row_names(cells: Cells) -> Iterator[Header]:
    """Yield a header that names every column but the first, as R's write.table writes it."""
    plain = [(i, line) for i, line in cells.above if not COMMENT.match(line)]
    if not plain or len(names := split(plain[-1][1], cells.delimiter)) != cells.width - 1:
        return
    number, line = plain[-1]
    firsts = [row[0] for _, row in islice(cells.rows(), _LOOKED_AT)]
    first_line = next(islice(io.StringIO(cells.text), cells.first - 1, None))
    quoted = line.lstrip().startswith('"') and first_line.lstrip().startswith('"')
    labels = all(cell.isdigit() or not is_number(cell) for cell in firsts)
    if quoted or (labels and len(set(firsts)) == len(firsts) and names_a_role(names)):
        yield Header(number, ["", *names])
    elif pairs_by_name(names):
        problem = f"{len(names)} names stand above {cells.width} columns. Give each column a name"
        raise line_error(cells.path, number, problem)


def _numbered(cells: Cells) -> tuple[Cells, Header]:
    """Recognise the numbers 0, 1, ... that pandas writes for names."""
    (line, first), *rest = islice(cells.rows(), _LOOKED_AT)
    numbers, rows = [cell for cell in first if cell], [row for _, row in rest]
    if len(numbers) < 2 or numbers != list(map(str, range(len(numbers)))) or len(rows) < 2:
        return cells, Header(line)
    if all(cell.isdigit() for row in rows for cell in row):
        return cells, Header(line)
    if first == ["0", "1"] and all(is_number(row[0]) for row in rows):
        steps = np.diff([0.0, *(float(row[0].replace(",", ".")) for row in rows)])
        if np.all(steps > 0) and np.allclose(steps[0], steps[1], rtol=0.01):
            return cells, Header(line)
        if np.all(steps > 0):
            raise line_error(
                cells.path,
                line,
                "0, 1 may be names or data. Put a line of names above it, or in its place",
            )
    below = replace(
        cells, first=rest[0][0], above=[*cells.above, (line, cells.delimiter.join(first))]
    )
    return below, Header(line, first, [""] * cells.width)
