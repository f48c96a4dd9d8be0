"""Gradients from a delimited text table."""

import re
from collections.abc import Sequence, Set
from itertools import filterfalse
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._inputs.domain import ring_params
from .._runtime.warn import warn
from .._typing import Array
from ..exceptions import InputWarning, PoorFitWarning
from ._cells import Cells
from ._columns import ColumnError, Roles, assign_roles, find_columns, names_a_role
from ._error_columns import as_standard_errors
from ._header import Header, find_header, period_of, settings_of
from ._plumed import warn_of_unknown
from ._summary_rows import count_points, without_labelled_summaries
from ._text import PathLike, line_error, load
from ._units import as_ratio, conversion, without_unit
from ._workbook import Sheet, is_workbook, read_sheet

_NO_GRADIENT = re.compile(r"\bforces?\b|\bpmf\b", re.IGNORECASE)
# What stands in brackets after the name of a column of errors, and is no unit.
_NO_UNIT = re.compile(r"%|sigma|σ|\bci\b|\bk\s*=|^\d", re.IGNORECASE)
_GRID_SETTING = re.compile(r"(min|max|nbins|periodic)_.+|normalisation")


def read_table(
    path: PathLike,
    x: Any = None,
    grad: Any = None,
    err: Any = None,
    force: Any = None,
    sheet: str | None = None,
) -> Bunch:
    """Read points, gradients and their errors from a text table or an ``.xlsx`` workbook.

    The delimiter, the decimal mark, the encoding and any lines above the header are found
    from the file, which may be packed or an ``.xvg``. An empty gradient was not measured. A file
    may hold 512 MiB of text and 2,000 columns.

    Parameters
    ----------
    path : path
        The table.
    x, grad : str, int, or a sequence of D of them, default=None
        The columns of the coordinates and of the gradients: names in any letter case, or numbers
        from 0. None tells them from the header, if it leaves no doubt.
    err : str, int, or a sequence of D of them, default=None
        The columns of the standard errors. None means that there are none, unless the other
        columns are told from the header too, or the cells hold them, as ``0.5936(12)`` does.
    force : str, int, or a sequence of D of them, default=None
        In place of `grad`: columns that hold minus the gradient.
    sheet : str, default=None
        A workbook's sheet, if several hold numbers.

    Returns
    -------
    data : Bunch
        X, grads : ndarrays of shape (n, D)
            The points, and the gradients there.
        sample_cov : ndarray of shape (n, D) or None
            The squares of the errors.
        params, fit_params : dict
            For the regressor and for its `fit`. Empty, unless the header gives a period.
        names : list of D str
            The names of the coordinates.
        columns : dict
            The columns that were taken as ``x``, ``grad`` and ``err``.
        units : dict
            The unit of each column that was read and has one.
        unused : list of str
            The columns that were not read.
    """
    if grad is not None and force is not None:
        raise ValueError("grad and force name the same thing, with opposite signs. Pass only one.")
    cells, header, book = _open(path, sheet)
    header, roles = _choose(cells, header, x, grad if force is None else force, err)
    cells = without_labelled_summaries(cells)
    labels = [name or f"x{k}" for k, name in enumerate(header.names or [""] * cells.width)]
    used, D = [column for role in roles[:3] for column in role], len(roles.axes)
    book.require_computed(used)
    table, inside = cells.numbers(used, [repr(labels[k]) for k in used])
    count = count_points(cells, table[:, : 2 * D])
    table, inside = table[:count], None if inside is None else inside[:count]
    X, grads, errors = np.split(table, [D, 2 * D], axis=1)
    cells.require(
        np.isfinite(X), "a coordinate is empty or not finite. Fill it in, or remove the row"
    )
    cells.require(~np.isinf(grads), "a gradient is infinite. Leave the cell empty")
    units = header.units or [""] * cells.width
    if errors.size:
        titles = [
            f"{label} {unit}".strip() if unit not in label else label
            for label, unit in zip(labels, units, strict=True)
        ]
        errors = _standard_errors(path, errors, grads, roles, titles, book.in_per_cent)
    if inside is not None and not np.isnan(inside[:, D : 2 * D]).all():
        if errors.size:
            raise line_error(
                path,
                header.line,
                "there are errors in the cells, and in a column too. Keep one kind",
            )
        errors = inside[:, D : 2 * D]
    on_slopes, on_errors = _conversions(cells, header, roles)
    sample_cov = None
    if errors.size:
        cells.require(~(errors < 0), "an error is negative. Check that err names the errors")
        cells.require(
            ~np.isnan(errors) | np.isnan(grads), "a gradient has no error. Give one, or empty both"
        )
        sample_cov = np.where(np.isnan(errors), np.inf, (errors * on_errors) ** 2)
    columns = {
        key: [labels[k] for k in role]
        for key, role in zip(("x", "grad", "err"), roles[:3], strict=True)
    }
    unused = [label for k, label in enumerate(labels) if k not in used]
    _warn_of_guesses(path, columns, roles.sure, unused if sample_cov is None and x is None else [])
    rings = [period_of(cells, name) for name in columns["x"]]
    return Bunch(
        X=X.copy(),
        grads=grads * on_slopes * (1 if force is None else -1),
        sample_cov=sample_cov,
        params=ring_params(rings) if any(rings) else {},
        fit_params={},
        names=columns["x"],
        columns=columns,
        units={labels[k]: units[k] for k in used if units[k]},
        unused=unused,
    )


def read_points(path: PathLike, names: Sequence[str]) -> Array:
    """Read (n, D) points: the columns with these names, or else all D columns in order."""
    cells, header, book = _open(path, None)
    given = [without_unit(name) for name in header.names or []]
    wanted, columns = [without_unit(name) for name in names], list(range(len(names)))
    if cells.width != len(names) or {n.casefold() for n in wanted} & {n.casefold() for n in given}:
        try:
            columns = find_columns(wanted, given, cells.width, "the model's coordinates")
        except ColumnError as error:
            raise line_error(path, header.line, str(error)) from None
    book.require_computed(columns)
    points, _ = cells.numbers(columns, list(map(repr, names)))
    cells.require(np.isfinite(points), "a coordinate is empty or not finite. Fill it in")
    return points


def _open(path: PathLike, name: str | None) -> tuple[Cells, Header, Sheet]:
    """Read a table. A text file counts as a sheet without formats or formulas."""
    file = load(path)
    sheet = read_sheet(file, name) if is_workbook(file) else Sheet(path, file.text)
    return *find_header(Cells.of(path, sheet.text)), sheet


def _choose(cells: Cells, header: Header, x: Any, grad: Any, err: Any) -> tuple[Header, Roles]:
    """Give the columns their roles. A comment that names nothing known is no header."""
    by_name = any(
        not str(w).replace(",", "").isdigit()
        for own in (x, grad, err)
        if own is not None
        for w in np.ravel(own)
    )
    if header.remark and not by_name and not names_a_role(header.names or []):
        header = Header(header.line)
    if header.names is None and grad is None:
        for line, text in cells.above:
            if match := _NO_GRADIENT.search(text):
                problem = (
                    f"{match[0]!r} is mentioned, and the columns have no names. Give their numbers "
                    "with x, and grad or force (--x, and --grad or --force). A force is minus the "
                    "gradient"
                )
                raise line_error(cells.path, line, problem)
    _check_plumed_grid(cells, header, named=grad is not None)
    try:
        return header, assign_roles(header.names, cells.width, x, grad, err)
    except ColumnError as error:
        raise line_error(cells.path, header.line, str(error)) from None


def _check_plumed_grid(cells: Cells, header: Header, named: bool) -> None:
    """Name unknown settings, and refuse the grid of a bias unless its derivative was `named`."""
    warn_of_unknown(cells.path, "setting", filterfalse(_GRID_SETTING.fullmatch, settings_of(cells)))
    names = header.names or []
    biases = [name for name in names if name.endswith(".bias")]
    if biases and not named and any(name.startswith("der_") for name in names):
        problem = (
            f"this grid holds the bias {biases[0]}, which is roughly minus the free energy. Pass "
            "the run's HILLS file. To integrate the bias itself, name its derivative with grad "
            "(--grad)"
        )
        raise line_error(cells.path, header.line, problem)


def _standard_errors(
    path: PathLike,
    errors: Array,
    grads: Array,
    roles: Roles,
    titles: list[str],
    in_per_cent: Set[int],
) -> Array:
    """Return (n, D) standard errors, from one column of errors or from D."""
    converted = []
    for d, slope in enumerate(roles.slopes):
        own = d % len(roles.errors)
        column = roles.errors[own]
        relative = column in in_per_cent and slope not in in_per_cent
        # The name of the coordinate may have digits of its own, which are no confidence level.
        title = titles[column].removesuffix(f"_{titles[roles.axes[d]]}")
        names = title, titles[slope] + "%" * (slope in in_per_cent)
        converted.append(as_standard_errors(path, errors[:, own], grads[:, d], *names, relative))
    return np.column_stack(converted)


def _conversions(cells: Cells, header: Header, roles: Roles) -> tuple[Array, Array]:
    """Return the factors that make the gradients, and their errors, per unit of the coordinates."""
    units = header.units or [""] * cells.width
    axes, slopes = ([units[k] for k in role] for role in roles[:2])
    errors = [units[k] for k in np.resize(roles.errors, len(axes))] if roles.errors else slopes
    errors = [
        own if own and not _NO_UNIT.search(own) else slope
        for own, slope in zip(errors, slopes, strict=True)
    ]
    wholes = [as_ratio(unit)[0].casefold() for unit in slopes + errors]
    per_length = {as_ratio(unit)[0].casefold() for unit in slopes if as_ratio(unit)[1]}
    if len(per_length) > 1 or (all(wholes) and wholes[: len(axes)] != wholes[len(axes) :]):
        raise line_error(
            cells.path,
            header.line,
            f"the units {sorted({*slopes, *errors})} differ. Convert the gradients and errors to "
            "one",
        )
    on_slopes, on_errors = (
        np.array([conversion(as_ratio(u)[1], a) for u, a in zip(own, axes, strict=True)])
        for own in (slopes, errors)
    )
    for d in np.flatnonzero(on_slopes != 1):
        message = (
            f"In {cells.path} a coordinate is in {axes[d]}, and its gradient in {slopes[d]}. The "
            f"gradient was multiplied by {on_slopes[d]:.6g} to match."
        )
        warn(InputWarning(message))
    return on_slopes, on_errors


def _warn_of_guesses(
    path: PathLike, columns: dict[str, list[str]], sure: bool, unused: list[str]
) -> None:
    if not sure:
        message = (
            f"In {path}, {columns['grad'][0]!r} was taken for the gradient along "
            f"{columns['x'][0]!r} by its place alone. Confirm that with grad (--grad), or name "
            "it with force (--force) if it is minus the gradient."
        )
        warn(PoorFitWarning(message))
    if variances := [name for name in unused if name.lower().startswith("var")]:
        message = (
            f"In {path}, {variances} may be variances of samples or of means, and went unused. "
            "Give standard errors instead."
        )
        warn(InputWarning(message))
