"""Gradients from a delimited text table."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from sklearn.utils import Bunch

from .._typing import Array
from ._cells import Cells, read_cells
from ._columns import ColumnError, assign_roles, find_columns
from ._text import PathLike, line_error

T = TypeVar("T")


def read_table(path: PathLike, x: Any = None, grad: Any = None, err: Any = None) -> Bunch:
    """Read points, gradients and their errors from a text table.

    The delimiter, the decimal mark, the encoding and any lines above the header are found
    from the file, which may be gzipped or an ``.xvg``. An empty gradient was not measured.

    Parameters
    ----------
    path : path
        The table.
    x, grad : str, int, or a sequence of D of them, default=None
        The columns of the coordinates and of the gradients: names in any letter case, or numbers
        from 0. None tells them from the header, if it leaves no doubt.
    err : str, int, or a sequence of D of them, default=None
        The columns of the standard errors. None means that there are none, unless the other
        columns are told from the header too.

    Returns
    -------
    data : Bunch
        X, grads : ndarrays of shape (n, D)
        sample_cov : ndarray of shape (n, D) or None
            The squares of the errors.
        params, fit_params : dict
            For the regressor and for its `fit`. Both are empty.
        names : list of D str
            The names of the coordinates.
        columns : dict
            The columns that were taken as ``x``, ``grad`` and ``err``.
    """
    cells = read_cells(path)
    labels, roles = _with_a_header(
        cells, lambda names: assign_roles(names, cells.width, x, grad, err)
    )
    used = [column for role in roles for column in role]
    table = cells.numbers(used, [repr(labels[k]) for k in used])
    X, grads, errors = np.split(table, [len(roles[0]), 2 * len(roles[0])], axis=1)
    cells.require(
        np.isfinite(X), "a coordinate is empty or not finite. Fill it in, or remove the row"
    )
    cells.require(~np.isinf(grads), "a gradient is infinite. Leave the cell empty")
    sample_cov = None
    if errors.size:
        errors = np.broadcast_to(errors, X.shape)
        cells.require(~(errors < 0), "an error is negative. Check that err names the errors")
        cells.require(
            ~np.isnan(errors) | np.isnan(grads), "a gradient has no error. Give one, or empty both"
        )
        sample_cov = np.where(np.isnan(errors), np.inf, errors**2)
    columns = {
        key: [labels[k] for k in role]
        for key, role in zip(("x", "grad", "err"), roles, strict=True)
    }
    return Bunch(
        X=X.copy(),
        grads=grads.copy(),
        sample_cov=sample_cov,
        params={},
        fit_params={},
        names=columns["x"],
        columns=columns,
    )


def read_points(path: PathLike, names: Sequence[str]) -> Array:
    """Read (n, D) points: the columns with these names, or else all D columns in order."""
    cells = read_cells(path)

    def pick(header: Sequence[str] | None) -> list[int]:
        known = {name.casefold() for name in names} & {name.casefold() for name in header or []}
        if cells.width == len(names) and not known:
            return list(range(len(names)))
        return find_columns(list(names), header, cells.width, "the model's coordinates")

    labels, columns = _with_a_header(cells, pick)
    points = cells.numbers(columns, [repr(labels[k]) for k in columns])
    cells.require(np.isfinite(points), "a coordinate is empty or not finite. Fill it in")
    return points


def _with_a_header(
    cells: Cells, choose: Callable[[Sequence[str] | None], T]
) -> tuple[list[str], T]:
    """Choose columns by the nearest line above the data that allows it. Return their labels too."""
    failure = None
    options: list[tuple[int, Any]] = list(cells.headers) or [(cells.lines[0], None)]
    for line, header in options:
        try:
            return [name or f"x{k}" for k, name in enumerate(header or [""] * cells.width)], choose(
                header
            )
        except ColumnError as error:
            failure = failure or line_error(cells.path, line, str(error))
    assert failure is not None
    raise failure
