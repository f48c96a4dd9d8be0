"""Read and write the multi-column grid files of Colvars and PLUMED. See docs/files.md."""

import codecs
import os
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ._typing import Array

__all__ = ["read_colvars", "write_colvars"]

PathLike = str | os.PathLike[str]


def read_colvars(grad_path: PathLike, count_path: PathLike | None = None) -> Bunch:
    """Read a grid of free-energy gradients.

    Parameters
    ----------
    grad_path : path
        A ``.grad`` file.
    count_path : path, default=None
        Its ``.count`` or ``.zcount`` file. Without it, a bin whose components are all exactly zero
        is taken to be unsampled.

    Returns
    -------
    grid : Bunch
        X : ndarray of shape (n, D)
            The bin centres, last axis fastest.
        grads : ndarray of shape (n, D)
            The gradients. Without counts, those of unsampled bins are NaN.
        sample_cov : ndarray of shape (n,) or None
            1 / count, which is infinite in unsampled bins. These are relative weights, so fit
            with ``absolute_sigma=False``. None without counts.
        bounds : ndarray of shape (D, 2)
            The outer bin edges.
        boundary : list of D str
            "periodic" or "free".
        shape : tuple of D int
            The number of bins on each axis.
    """
    grid = _GridFile.read(grad_path)
    grads, sample_cov = grid.values(len(grid.shape), "a gradient"), None
    if count_path is None:
        grads[~grads.any(axis=1)] = np.nan
    else:
        other = _GridFile.read(count_path)
        grid.require_same(other)
        counts = other.values(1, "a count")[:, 0]
        other.reject(counts < 0, "the count is negative. Pass the .count or .zcount file")
        other.reject(counts % 1 != 0, "the count is not whole. Pass the .count or .zcount file")
        sample_cov = np.divide(1.0, counts, out=np.full(len(counts), np.inf), where=counts > 0)
    return Bunch(
        X=grid.centres(),
        grads=grads,
        sample_cov=sample_cov,
        bounds=np.column_stack([grid.lower, grid.lower + grid.width * grid.shape]),
        boundary=["periodic" if flag else "free" for flag in grid.periodic],
        shape=grid.shape,
    )


def write_colvars(path: PathLike, model: Any, like: Bunch) -> None:
    """Write a fitted surface as a ``.pmf`` file, on the bin edges and with its minimum at 0.

    The file appears whole or not at all.

    Parameters
    ----------
    path : path
        Where to write.
    model : fitted estimator
        Fit it with ``bounds=like.bounds``, so that it reaches the outer edges.
    like : Bunch
        What `read_colvars` returned.
    """
    try:
        bounds, bins = np.asarray(like["bounds"], dtype=float), np.asarray(like["shape"])
        periodic = np.asarray(like["boundary"]) == "periodic"
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError("like has no grid. Pass the Bunch that read_colvars returned.") from error
    lower, width, shape = bounds[:, 0], np.ptp(bounds, axis=1) / bins, bins + ~periodic
    points = _grid_points(lower, width, shape.tolist())
    values = model.predict(points)
    if not np.isfinite(values).all():
        raise ValueError("model is not finite on the whole grid. Fit it with bounds=like.bounds.")
    lines = [f"# {len(shape)}"]
    for axis in zip(lower - width / 2, width, shape, periodic, strict=True):
        lines.append("# {:.14e} {:.14e} {:d} {:d}".format(*axis[:3], int(axis[3])))
    for i, row in enumerate(np.column_stack([points, values - values.min()]).tolist()):
        lines += [""] * int(i % shape[-1] == 0) + [" ".join(f"{x: .14e}" for x in row)]
    _write_atomically(Path(path), "\n".join(lines) + "\n")


def _write_atomically(path: Path, text: str) -> None:
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path is in {path.parent}, which does not exist. Create it first.")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with temporary.open("x", encoding="ascii", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _grid_points(first: Array, width: Array, shape: Sequence[int]) -> Array:
    return first + width * np.indices(shape).reshape(len(shape), -1).T


def _error(path: PathLike, line: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {problem}.")


def _numbers(path: PathLike, line: int, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split()]
    except ValueError:
        raise _error(path, line, f"{text[:60]!r} is not a row of numbers. Mend it") from None


@dataclass(frozen=True, eq=False)
class _GridFile:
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
    def read(cls, path: PathLike) -> "_GridFile":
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
        return _grid_points(self.lower + self.width / 2, self.width, self.shape)

    def reject(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise _error(self.path, self.rows[int(np.argmax(bad))][0], problem)

    def values(self, count: int, what: str) -> Array:
        """Return the (n, count) numbers after the coordinates, having checked every row."""
        D, n = len(self.shape), prod(self.shape)
        rows = [_numbers(self.path, *row) for row in self.rows]
        self.reject(
            np.array([len(row) != D + count for row in rows]),
            f"expected {D + count} numbers: a point and {what}. Is the file cut off, or another kind",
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
                "the last number looks cut off. Copy the file again, or end the line if it is whole",
            )
        return table[:, D:]

    def require_same(self, other: "_GridFile") -> None:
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
