"""The rows of a text table. NumPy parses a clean one, and any other is taken cell by cell."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile

import numpy as np

from .._runtime.limits import require_memory
from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import InputWarning
from ._numbers import is_missing, looks_numeric, split_error, to_numbers
from ._text import PathLike, line_error, load

MOST_COLUMNS = 2000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE, _TAIL = 60, 2**17  # lines, within so many last characters, that show the delimiter
_ONE_COLUMN = 0.45  # the merit of not splitting at all, as a share of that of splitting
_FLOATS_PER_CELL = 16  # held for a cell that is taken as text
_LINE = re.compile(r".*\n?")
COMMENT = re.compile(r"\s*\"?(#(?!N/A|NUM|DIV|VALUE)|@|%|!|//)")
_END_OF_SET = re.compile(r"\s*&\s*$")

Line = tuple[int, str]


@dataclass(frozen=True, eq=False)
class Cells:
    """A table's text, and how it is laid out. Lines are counted from 1."""

    path: PathLike
    text: str
    delimiter: str
    width: int
    first: int  #: The first line of data.
    above: list[Line]
    skipped: frozenset[int] = frozenset()  #: Lines among the data that are no points.

    @classmethod
    def of(cls, path: PathLike, text: str) -> "Cells":
        """Find the delimiter, the width, and where the data begin."""
        tail = list(_filled(text[text.rfind("\n", 0, max(len(text) - _TAIL, 0)) + 1 :]))
        sample = [line for _, line in tail if not COMMENT.match(line)][-_SAMPLE:]
        delimiter = _delimiter(sample)
        widths = Counter(len(row) for line in sample if _may_be_data(row := split(line, delimiter)))
        if not widths:
            raise line_error(path, 1, "there are no rows of numbers. Pass a delimited text table")
        if (width := widths.most_common(1)[0][0]) > MOST_COLUMNS:
            raise line_error(path, 1, f"over {MOST_COLUMNS} columns. Give each point a row")
        body = ((i, split(line, delimiter)) for i, line in _filled(text) if not COMMENT.match(line))
        window = list(islice(body, 3))
        while len(window) > 1 and not _starts_data([row for _, row in window], width):
            window = [*window[1:], *islice(body, 1)]
        first = window[0][0]
        above = list(takewhile(lambda line: line[0] < first, _filled(text)))
        return cls(path, text, delimiter, width, first, above)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row of data with its line. Skip a header that joined files repeat."""
        headers, ended = {line.strip() for _, line in self.above}, None
        for i, line in _filled(self.text):
            if (
                i < self.first
                or i in self.skipped
                or COMMENT.match(line)
                or line.strip() in headers
            ):
                continue
            if _END_OF_SET.match(line):
                ended = i
                continue
            if ended:
                problem = "'&' starts a second set of data. Put the sets side by side, or keep one"
                raise line_error(self.path, ended, problem)
            row = split(line, self.delimiter)
            if len(row) < self.width or any(row[self.width :]):
                problem = (
                    f"{len(row)} cells, where other rows have {self.width}. Mend or remove the line"
                )
                raise line_error(self.path, i, problem)
            yield i, row

    @cached_property
    def _clean(self) -> Array | None:
        """All cells, if each is a plain number."""
        body = self.text.rstrip("&\n ").encode()
        if b"#" in body and re.search(rb"#(N/A|NUM|DIV|VALUE)", body):
            return None
        delimiter = None if self.delimiter == " " else self.delimiter
        with suppress(ValueError):
            table = np.loadtxt(
                io.BytesIO(body),
                delimiter=delimiter,
                skiprows=self.first - 1,
                ndmin=2,
                encoding="utf-8",
            )
            return table if table.shape[1] == self.width else None
        return None

    @property
    def is_numeric(self) -> bool:
        """Whether every cell is a plain number."""
        return self._clean is not None

    def numbers(self, columns: list[int], labels: list[str]) -> tuple[Array, Array | None]:
        """Return (n, k) numbers, with NaN for empty cells, and any errors written beside them."""
        if self._clean is not None:
            return self._clean[:, columns], None
        cells = self.text.count("\n") * len(columns)
        require_memory(
            _FLOATS_PER_CELL * cells,
            f"Reading {self.path} cell by cell",
            "Save it as plain numbers",
        )
        texts = list(
            map(list, zip(*([row[c] for c in columns] for _, row in self.rows()), strict=True))
        )

        def blame(row: int, k: int, why: str) -> ValueError:
            return line_error(
                self.path, self.line_of(row), f"column {labels[k % len(labels)]} {why}"
            )

        if not any(mark in self.text for mark in ("(", "±", "+-", "+/-")):
            return to_numbers(texts, blame), None
        parts = [list(map(split_error, column)) for column in texts]
        both = to_numbers(
            [[pair[side] for pair in column] for side in (0, 1) for column in parts], blame
        )
        values, errors = np.split(both, 2, axis=1)
        return values, None if np.isnan(errors).all() else errors

    def line_of(self, row: int) -> int:
        """Return the line on which a row stands."""
        return next(islice(self.rows(), row, None))[0]

    def require(self, good: np.ndarray, problem: str) -> None:
        """Raise for the first row that is not all good."""
        if not good.all():
            row = int(np.argmin(good.reshape(len(good), -1).all(axis=1)))
            raise line_error(self.path, self.line_of(row), problem)


def read_series(path: PathLike) -> Cells:
    """Read what a simulation writes. A last line with no end may have been cut, and is dropped."""
    text = load(path).text
    whole, _, last = text.rpartition("\n")
    before = whole[-_TAIL:].rpartition("\n")[2]
    if _shape(last) and _shape(before) and not COMMENT.match(last) and not _END_OF_SET.match(last):
        cells = Cells.of(path, whole + "\n")
        own, usual = (split(line, cells.delimiter) for line in (last, before))
        if (
            len(own) < len(usual)
            or not looks_numeric(own[-1])
            or _shape(own[-1]) < _shape(usual[-1])
        ):
            warn(
                InputWarning(
                    f"The last line of {path} is cut short, as by a stopped job, and was dropped."
                )
            )
            return cells
    return Cells.of(path, text)


def _shape(cell: str) -> int:
    """Count the characters from the decimal point on, or 1 if there is text without one."""
    return len(cell.strip().partition(".")[2]) + bool(cell.strip())


def _filled(text: str) -> Iterator[Line]:
    lines = enumerate((match[0].rstrip("\n") for match in _LINE.finditer(text)), 1)
    return ((i, line) for i, line in lines if line.strip(' \t,;|"\xa0'))


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without any remark at its end."""
    if "#" in line:
        line = re.sub(r"(?<=[\d.])\s+# [^\"]*$", "", line)
    if delimiter == " ":
        line = re.sub(r" ?(±|\+/-|\+-(?= )) ?", r"\1", " ".join(line.split()))
    if '"' in line:
        with suppress(csv.Error):
            return [
                c.strip()
                for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
    return [cell.strip() for cell in line.split(delimiter)]


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with or without its error."""
    return looks_numeric(cell) or looks_numeric(split_error(cell)[0])


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that makes the most numbers, in rows of one length."""

    def merit(delimiter: str) -> float:
        rows = [row for line in lines if _may_be_data(row := split(line, delimiter))]
        if not rows:
            return 0.0
        width = Counter(map(len, rows)).most_common(1)[0][0]
        cells = [cell for row in rows if len(row) == width for cell in row]
        clean = sum(is_number(cell) or is_missing(cell) for cell in cells) / width
        return clean * (1.0 if width > 1 else _ONE_COLUMN)

    return max(_DELIMITERS, key=merit)


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)


def _may_be_data(row: list[str]) -> bool:
    """Whether a row has a point and a slope, beside however much text."""
    return _is_data(row) or sum(map(is_number, row)) >= 2


def _starts_data(rows: list[list[str]], width: int) -> bool:
    """Whether the first row is data, and no title. A damaged one is, so that it is reported."""
    numbers, usual = (sum(map(is_number, row)) for row in (rows[0], rows[-1]))
    if not _is_data(rows[-1]) and _may_be_data(rows[-1]) and len(rows[-1]) == width:
        # In a table that is mostly text, only a row like the others can be told from a title.
        return len(rows[0]) == width and numbers >= max(usual - 1, 2)
    whole = len(rows[0]) == width and numbers == sum(not is_missing(cell) for cell in rows[0])
    return (
        (_is_data(rows[0]) or (_may_be_data(rows[0]) and len(rows[0]) == width))
        and (_is_data(rows[1]) or rows[1] == ["&"])
        and (whole or numbers >= max(usual - 1, 2))
    )
