"""Recognise the files on the command line, and read them."""

from argparse import Namespace
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from sklearn.utils import Bunch

from .._inputs.domain import periodic_bounds, periods_of
from ..io import read_colvars, read_table, read_wham
from ..io._colvars import kind_of
from ..io._grid_file import is_first_header_line
from ..io._text import read_lines
from ..io._wham import looks_like_metadata

Kind = Literal["a table", "Colvars files", "WHAM metadata"]

_OPTIONS = {
    "a table": {"x", "grad", "err", "period"},
    "Colvars files": set(),
    "WHAM metadata": {"period"},
}


@dataclass(frozen=True, eq=False)
class Input:
    """What was read."""

    kind: Kind
    data: Bunch
    names: list[str]
    description: str


def read_input(options: Namespace) -> Input:
    """Read all files, which must be of one kind."""
    kinds = {_kind(path) for path in options.inputs}
    if len(kinds) > 1:
        raise ValueError(f"INPUT mixes {' and '.join(sorted(kinds))}. Pass files of one kind.")
    (kind,) = kinds
    for name in sorted({"x", "grad", "err", "period"} - _OPTIONS[kind]):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} does not apply to {kind}. Leave it out.")
    read = {"a table": _tables, "Colvars files": _colvars, "WHAM metadata": _wham}[kind]
    data, description = read(options)
    names = data.get("names") or [f"x{d}" for d in range(data.X.shape[1])]
    return Input(kind, data, names, description)


def _kind(path: str) -> Kind:
    lines = [line.strip() for line in read_lines(path)[:50] if line.strip()]
    header = any(
        is_first_header_line(line) and below.startswith("#") and len(below[1:].split()) == 4
        for line, below in pairwise(lines)
    )
    if header or (kind_of(path) == "pmf"):
        return "Colvars files"
    return "WHAM metadata" if looks_like_metadata(path) else "a table"


def _period(text: str | None) -> list[float] | float | None:
    if text is None:
        return None
    words = {"": 0.0, "none": 0.0, "pi": np.pi, "2pi": 2 * np.pi}
    try:
        periods = [
            words[w] if w in words else float(w) for w in text.lower().replace(" ", "").split(",")
        ]
    except ValueError:
        raise ValueError(
            f"--period is {text!r}. Give numbers, such as 360 or 360,0 or 2pi."
        ) from None
    return periods[0] if len(periods) == 1 else periods


def _tables(options: Namespace) -> tuple[Bunch, str]:
    tables = [read_table(path, options.x, options.grad, options.err) for path in options.inputs]
    data = tables[0]
    for path, table in zip(options.inputs, tables, strict=True):
        if str(table.columns).casefold() != str(data.columns).casefold():
            raise ValueError(f"{path} has the columns {table.columns}, unlike the first table.")
    for key in ("X", "grads", "sample_cov"):
        data[key] = None if data[key] is None else np.concatenate([table[key] for table in tables])
    bounds = periodic_bounds(data.X, periods_of(_period(options.period), data.X.shape[1]))
    if any(bounds):
        data.params = {"bounds": bounds, "boundary": ["periodic" if b else "free" for b in bounds]}
    x, grad, err = (", ".join(data.columns[key]) for key in ("x", "grad", "err"))
    errors = f"errors {err}" if err else "no errors, so the noise is estimated"
    return data, f"{len(data.X)} rows, with coordinates {x}; gradients {grad}; {errors}"


def _colvars(options: Namespace) -> tuple[Bunch, str]:
    counts = [path for path in options.inputs if kind_of(path) in ("count", "zcount")]
    grids = [path for path in options.inputs if path not in counts] or counts
    data = read_colvars(grids, counts or None, frame=options.frame)
    sampled = np.isfinite(data.grads).any(axis=1)
    if data.sample_cov is not None:
        sampled &= np.isfinite(data.sample_cov.reshape(len(sampled), -1)).any(axis=1)
    weights = (
        f"counts from {', '.join(map(str, data.count_paths))}" if data.count_paths else "no counts"
    )
    bins = " x ".join(map(str, data.shape))
    return (
        data,
        f"{bins} bins ({', '.join(data.boundary)}), {sampled.sum()} of them sampled; {weights}",
    )


def _wham(options: Namespace) -> tuple[Bunch, str]:
    if len(options.inputs) > 1:
        raise ValueError("INPUT holds several WHAM metadata files. Join them into one.")
    if options.kT is None:
        raise ValueError("WHAM metadata needs --kT, in the units of the spring constants.")
    data = read_wham(options.inputs[0], kT=options.kT, period=_period(options.period))
    return data, f"{len(data.X)} umbrella windows ({', '.join(data.params['boundary'])})"
