"""Split a text table into its header and its rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ._numbers import is_missing, looks_numeric, to_numbers
from ._text import PathLike, line_error, read_lines

MOST_COLUMNS = 2000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 60  # lines from which the delimiter is told
_ONE_COLUMN = 0.45  # the merit of not splitting at all, as a share of that of splitting
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|NUM|DIV|VALUE)|@|%|!|//|&\s*$)")
_XVG_LABEL = re.compile(r'@\s*(?:xaxis\s+label|s(\d+)\s+legend)\s+"(.*)"')
_MOST_HEADER_LINES = 4  # above the data, among which the names are sought


@dataclass(frozen=True, eq=False)
class Cells:
    """The data rows of a table, all of one length."""

    path: PathLike
    rows: list[list[str]]
    lines: list[int]  #: Of each row, counted from 1.
    #: Lines that could name the columns, with their numbers, nearest to the data first.
    headers: list[tuple[int, list[str]]]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0])

    def numbers(self, columns: list[int], labels: list[str]) -> Array:
        """Return (n, k) numbers, with NaN for empty cells."""
        texts = [[row[c] for row in self.rows] for c in columns]
        return to_numbers(
            texts,
            lambda row, k, why: line_error(self.path, self.lines[row], f"column {labels[k]} {why}"),
        )

    def require(self, good: np.ndarray, problem: str) -> None:
        """Raise for the first row that is not all good."""
        if not good.all():
            row = int(np.argmin(good.reshape(len(good), -1).all(axis=1)))
            raise line_error(self.path, self.lines[row], problem)


def read_cells(path: PathLike) -> Cells:
    """Find the delimiter, the first row of data, and what could be the header."""
    lines = [(i, line) for i, line in enumerate(read_lines(path), 1) if line.strip(' \t,;|"\xa0')]
    body = [(i, line) for i, line in lines if not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in body[-_SAMPLE:]])
    rows = [(i, _split(path, i, line, delimiter)) for i, line in body]
    widths = Counter(len(row) for _, row in rows[-_SAMPLE:] if _is_data(row))
    if not widths:
        line = body[-1][0] if body else 1
        raise line_error(path, line, "there are no rows of numbers. Pass a delimited text table")
    width = widths.most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise line_error(path, rows[-1][0], f"over {MOST_COLUMNS} columns. Give each point a row")
    starts = (k for k, (_, row) in enumerate(rows) if _starts_data(row, width, rows[k + 1 : k + 3]))
    first = next(starts, next(k for k, (_, row) in enumerate(rows) if _is_data(row)))
    above = [(i, line) for i, line in lines if i < rows[first][0]]
    headers = list(_headers(path, above, delimiter, width))
    names = [header for _, header in headers]
    data = [(i, row) for i, row in rows[first:] if row not in names]  # files joined end to end
    for i, row in data:
        if len(row) < width or any(row[width:]):
            problem = f"{len(row)} cells, where other rows have {width}. Mend or remove the line"
            raise line_error(path, i, problem)
    return Cells(path, [row[:width] for _, row in data], [i for i, _ in data], headers)


def _split(path: PathLike, number: int, line: str, delimiter: str) -> list[str]:
    if "#" in line and not _COMMENT.match(line):
        line = re.sub(r"(?<=[\d.])\s+# [^\"]*$", "", line)  # a remark at the end of a row
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise line_error(path, number, f"{error}. Mend the line") from error


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that makes the most numbers, in rows of one length."""

    def merit(delimiter: str) -> float:
        rows = [row for line in lines if _is_data(row := _split("", 0, line[:100_000], delimiter))]
        if not rows:
            return 0.0
        width = Counter(map(len, rows)).most_common(1)[0][0]
        cells = [cell for row in rows if len(row) == width for cell in row]
        clean = sum(looks_numeric(cell) or is_missing(cell) for cell in cells) / width
        return clean * (1.0 if width > 1 else _ONE_COLUMN)

    merits = [merit(delimiter) for delimiter in _DELIMITERS]
    return _DELIMITERS[merits.index(max(merits))]


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(looks_numeric, filled)) >= len(filled)


def _starts_data(row: list[str], width: int, following: list[tuple[int, list[str]]]) -> bool:
    """Whether a row is the first of the data, and neither a title nor numbered column names."""
    if not _is_data(row):
        return False
    numbers = sum(map(looks_numeric, row))
    if not following:
        return True
    if [cell for cell in row if cell] == [str(k) for k in range(numbers)] and numbers > 1:
        return all(cell.isdigit() for _, other in following for cell in other)
    usual = sum(map(looks_numeric, following[-1][1]))
    whole = len(row) == width and numbers == sum(not is_missing(cell) for cell in row)
    # A damaged first row is still data, so that it is reported and not skipped.
    return _is_data(following[0][1]) and (whole or numbers >= max(usual - 1, 2))


def _headers(
    path: PathLike, above: list[tuple[int, str]], delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    labels = [(i, match) for i, line in above if (match := _XVG_LABEL.match(line))]
    named = {int(match[1] or -1) + 1: match[2] for _, match in labels}
    if len(named) > 1:
        yield labels[-1][0], [named.get(k, "") for k in range(width)]
    plain = [(i, line) for i, line in above if not _COMMENT.match(line)]
    remarks = [(i, line) for i, line in above if line.lstrip().startswith(("#", "%", "!"))]
    for i, line in plain[: -_MOST_HEADER_LINES - 1 : -1] + remarks[: -_MOST_HEADER_LINES - 1 : -1]:
        line = re.sub(r"^\s*[#%!]+\s*(FIELDS\s)?", "", line)
        spaced = re.split(r"\s{2,}|\t", line.strip()), re.split(r"\s+(?![(\[])", line.strip())
        for names in (_split(path, i, line, delimiter), *spaced):
            if len(names) == width or (len(names) > width and not any(names[width:])):
                yield i, names[:width]
                break
