"""Parse one multi-column grid file, naming the line of anything wrong."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from .._typing import Array

PathLike = str | os.PathLike[str]


def grid_points(first: Array, width: Array, shape: Sequence[int]) -> Array:
    """Return the (n, D) points of a regular grid, last axis fastest."""
    return first + width * np.indices(shape).reshape(len(shape), -1).T


def _error(path: PathLike, line: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {problem}.")


def _numbers(path: PathLike, line: int, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split()]
    except ValueError:
        raise _error(path, line, f"{text[:60]!r} is not a row of numbers. Mend it") from None


@dataclass(frozen=True, eq=False)
class GridFile:
    """The header and the unparsed rows of one file, each with its line number."""

    path: PathLike
    header_lines: list[int]
    lower: Array
    width: Array
    shape: tuple[int, ...]
    periodic: list[bool]
    rows: list[tuple[int, str]]
    terminated: bool  #: Whether the last row is followed by any white space.

    @classmethod
    def read(cls, path: PathLike) -> "GridFile":
        raw = Path(path).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        lines = [(i, line.strip()) for i, line in enumerate(text.splitlines(), 1) if line.strip()]

        def header(position: int, size: int, form: str) -> list[float]:
            line, content = (
                lines[position] if position < len(lines) else (len(text.splitlines()) + 1, "")
            )
            numbers = _numbers(path, line, content[1:]) if content.startswith("#") else []
            if len(numbers) != size or not np.isfinite(numbers).all():
                raise _error(path, line, f"expected '# {form}'. Pass a whole Colvars grid file")
            return numbers

        (D,) = header(0, 1, "number of axes")
        if D < 1 or D % 1:
            raise _error(path, lines[0][0], f"{D:g} is not a number of axes. Mend the header")
        axes = np.array([header(1 + d, 4, "lower width n_bins periodic") for d in range(int(D))])
        numbers, rows = [line for line, _ in lines[: int(D) + 1]], lines[int(D) + 1 :]
        for line, (_, width, bins, flag) in zip(numbers[1:], axes, strict=True):
            if width <= 0 or bins < 1 or bins % 1 or flag not in (0, 1):
                raise _error(
                    path, line, "expected width > 0, whole n_bins > 0, and periodic 0 or 1"
                )
        shape, periodic = tuple(map(int, axes[:, 2])), [bool(flag) for flag in axes[:, 3]]
        rows = [row for row in rows if not row[1].startswith("#")]
        return cls(path, numbers, axes[:, 0], axes[:, 1], shape, periodic, rows, text[-1].isspace())

    def centres(self) -> Array:
        return grid_points(self.lower + self.width / 2, self.width, self.shape)

    def reject(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise _error(self.path, self.rows[int(np.argmax(bad))][0], problem)

    def values(self, count: int, what: str) -> Array:
        """Return the (n, count) numbers after the coordinates, having checked every row."""
        D, n = len(self.shape), prod(self.shape)
        rows = [_numbers(self.path, *row) for row in self.rows]
        self.reject(
            np.array([len(row) != D + count for row in rows]),
            f"expected {D + count} numbers, a point and {what}. Pass a whole file of that kind",
        )
        self.reject(np.arange(len(rows)) >= n, f"the header has only {n} bins. Pass a single grid")
        if len(rows) < n:
            line = self.rows[-1][0] if rows else self.header_lines[-1]
            raise _error(
                self.path, line, f"the file is cut off after {len(rows)} of {n} bins. Copy it again"
            )
        table = np.array(rows)
        self.reject(
            ~np.isfinite(table).all(axis=1), "a number is not finite. Mend or regenerate it"
        )
        self.reject(
            np.any(np.abs(table[:, :D] - self.centres()) > self.width / 4, axis=1),
            "the point is not the next bin centre of the header's grid. Put the last axis fastest",
        )
        if not self.terminated and _looks_cut([text.split()[-1] for _, text in self.rows]):
            raise _error(
                self.path,
                self.rows[-1][0],
                "the last number looks cut off. Copy the file again, or end its last line",
            )
        return table[:, D:]

    def require_same(self, other: "GridFile") -> None:
        same = [len(self.shape) == len(other.shape)]
        if same[0]:
            drift = np.abs(self.lower - other.lower) + np.abs(self.width - other.width) * self.shape
            same += list(
                (drift < 1e-3 * self.width)
                & np.equal(self.shape, other.shape)
                & np.equal(self.periodic, other.periodic)
            )
        if not all(same):
            problem = f"this is not the grid of {self.path}. Pass the counts from the same run"
            raise _error(other.path, other.header_lines[same.index(False)], problem)


def _looks_cut(words: list[str]) -> bool:
    """Whether the last number lacks digits that every number above it was printed with."""
    tails = [len(word.partition(".")[2]) for word in words]
    return len(set(tails[:-1])) == 1 and len(tails) > 3 and tails[-1] < tails[0]
