"""From Colvars grids to the arguments of `fit`, and from a model to a grid."""

import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ._grid_file import GridFile, PathLike, grid_points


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
    grid = GridFile.read(grad_path)
    grads, sample_cov = grid.values(len(grid.shape), "a gradient"), None
    if count_path is None:
        grads[~grads.any(axis=1)] = np.nan
    else:
        other = GridFile.read(count_path)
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
    points = grid_points(lower, width, shape.tolist())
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
