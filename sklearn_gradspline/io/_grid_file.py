"""Parse one multi-column grid file, naming the line of anything wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .._typing import Array
from ._text import PathLike, line_error, read_lines

_SAME_GRID = 1e-3  # of a bin: how far the edges of two grids may differ

Line = tuple[int, str]


def grid_points(first: Array, width: Array, shape: Sequence[int]) -> Array:
    """Return the (n, D) points of a regular grid, last axis fastest."""
    return first + width * np.indices(shape).reshape(len(shape), -1).T


def _numbers(path: PathLike, line: int, text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace("nan(ind)", "nan").split()]
    except ValueError:
        raise line_error(path, line, f"{text[:60]!r} is not a row of numbers. Mend it") from None


@dataclass(frozen=True, eq=False)
class GridFile:
    """The header and the unparsed rows of one frame, each with its line number."""

    path: PathLike
    header_lines: list[int]
    lower: Array
    width: Array
    shape: tuple[int, ...]
    periodic: list[bool]
    rows: list[Line]
    terminated: bool  #: Whether the last row is followed by any white space.

    def centres(self) -> Array:
        """Return the (n, D) bin centres."""
        return grid_points(self.lower + self.width / 2, self.width, self.shape)

    def reject(self, bad: np.ndarray, problem: str) -> None:
        """Raise for the first marked row."""
        if bad.any():
            raise line_error(self.path, self.rows[int(np.argmax(bad))][0], problem)

    def values(self, count: int, what: str) -> Array:
        """Return the (n, count) numbers after the coordinates, having checked every row."""
        D, n = len(self.shape), prod(self.shape)
        rows = [_numbers(self.path, *row) for row in self.rows]
        self.reject(
            np.array([len(row) != D + count for row in rows]),
            f"expected {D + count} numbers, a point and {what}. Pass a whole file of that kind",
        )
        self.reject(np.arange(len(rows)) >= n, f"the header has only {n} bins. Mend the file")
        if len(rows) < n:
            line = self.rows[-1][0] if rows else self.header_lines[-1]
            problem = f"the file is cut off after {len(rows)} of {n} bins. Copy it again"
            raise line_error(self.path, line, problem)
        table = np.array(rows)
        self.reject(
            ~np.all(np.abs(table[:, :D] - self.centres()) <= self.width / 4, axis=1),
            "the point is not the next bin centre of the header's grid. Put the last axis fastest",
        )
        if not self.terminated and _looks_cut([text.split()[-1] for _, text in self.rows]):
            problem = "the last number looks cut off. Copy the file again, or end its last line"
            raise line_error(self.path, self.rows[-1][0], problem)
        return table[:, D:]

    def require_same(self, other: "GridFile") -> None:
        """Refuse a frame or a count file on another grid."""
        same = [len(self.shape) == len(other.shape)]
        if same[0]:
            drift = np.abs(self.lower - other.lower) + np.abs(self.width - other.width) * self.shape
            alike = np.equal(self.shape, other.shape) & np.equal(self.periodic, other.periodic)
            same += list((drift < _SAME_GRID * self.width) & alike)
        if not all(same):
            problem = f"this is not the grid of {self.path}. Pass files from the same run"
            raise line_error(other.path, other.header_lines[same.index(False)], problem)


def read_frames(path: PathLike) -> list[GridFile]:
    """Split a file into its grids. A history has several."""
    text = read_lines(path)
    lines = [(i, line.strip()) for i, line in enumerate(text, 1) if line.strip()]
    starts = [k for k, (_, line) in enumerate(lines) if is_first_header_line(line)]
    if not starts or not all(line.startswith("#") for _, line in lines[: starts[0]]):
        problem = "expected '# number of axes'. Pass a whole Colvars grid file"
        raise line_error(path, lines[0][0] if lines else 1, problem)
    closed = text[-1] != text[-1].rstrip() or not text[-1]
    frames = [
        _frame(path, lines[start:end], closed or end is not None)
        for start, end in zip(starts, [*starts[1:], None], strict=True)
    ]
    for frame in frames[1:]:
        frames[0].require_same(frame)
    return frames


def is_first_header_line(line: str) -> bool:
    """Whether a line is '# D'."""
    return line.startswith("#") and line[1:].strip().isdecimal() and len(line[1:].strip()) < 3


def _frame(path: PathLike, lines: list[Line], terminated: bool) -> GridFile:
    D = int(lines[0][1][1:])
    if D < 1:
        raise line_error(path, lines[0][0], "0 is not a number of axes. Mend the header")
    axes = np.empty((D, 4))
    for d in range(D):
        line, content = lines[1 + d] if 1 + d < len(lines) else (lines[-1][0] + 1, "")
        numbers = _numbers(path, line, content[1:]) if content.startswith("#") else []
        if len(numbers) != 4 or not np.isfinite(numbers).all():
            problem = "expected '# lower width n_bins periodic'. Pass a whole Colvars grid file"
            raise line_error(path, line, problem)
        _, width, bins, flag = axes[d] = numbers
        if width <= 0 or bins < 1 or bins % 1 or flag not in (0, 1):
            raise line_error(
                path, line, "expected width > 0, whole n_bins > 0, and periodic 0 or 1"
            )
    shape, periodic = tuple(map(int, axes[:, 2])), [bool(flag) for flag in axes[:, 3]]
    rows = [row for row in lines[D + 1 :] if not row[1].startswith("#")]
    numbered = [line for line, _ in lines[: D + 1]]
    return GridFile(path, numbered, axes[:, 0], axes[:, 1], shape, periodic, rows, terminated)


def _looks_cut(words: list[str]) -> bool:
    """Whether the last number lacks digits that every number above it was printed with."""
    tails = [len(word.partition(".")[2]) for word in words if "nan" not in word.lower()]
    return len(set(tails[:-1])) == 1 and len(tails) > 3 and tails[-1] < tails[0]
