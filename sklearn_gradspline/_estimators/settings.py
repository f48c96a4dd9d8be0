"""The regressor's parameters, checked and spread over the axes."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._observations.domain import Domain
from .._observations.measurements import Measurements, as_floats, reject_rows
from .._solver.plan import Plan
from .._spline.axis import fewest_nodes
from .._spline.placement import PLACEMENTS
from .._typing import Array

Params = Mapping[str, Any]


def check_option(value: Any, name: str, options: Sequence[Any]) -> Any:
    """Return `value` if it is one of the options."""
    if np.ndim(value) != 0 or value not in options:
        raise ValueError(f"{name}={value!r} is not valid. Use one of {list(options)}.")
    return value


def _entries(value: Any) -> list[Any] | None:
    """Return the items of a sequence, or None for a single value."""
    single = isinstance(value, str) or getattr(value, "ndim", 1) == 0
    return None if single or not hasattr(value, "__len__") else list(value)


def _per_axis(
    params: Params, name: str, D: int, valid: Callable[[Any], bool], use: str
) -> list[Any]:
    entries = _entries(params[name])
    if entries is None:
        entries = [np.asarray(params[name]).item()] * D
    if len(entries) != D:
        raise ValueError(
            f"{name} has {len(entries)} entries, but X has {D} axes. Give one value, or {D}."
        )
    for axis, entry in enumerate(entries):
        if _entries(entry) is not None or not valid(entry):
            raise ValueError(f"{name}={entry!r} on axis {axis} is not valid. Use {use}.")
    return entries


def _options(params: Params, name: str, D: int, options: Sequence[Any]) -> list[Any]:
    return _per_axis(params, name, D, lambda entry: entry in options, f"one of {list(options)}")


def _boundaries(params: Params, D: int) -> list[str]:
    return _options(params, "boundary", D, ("free", "natural", "periodic"))


def _rows(value: Any, name: str, D: int, what: str) -> list[Array | None]:
    """Split a parameter that holds an array, or None, for each axis."""
    rows = [None] * D if value is None else _entries(value)
    if D == 1 and rows and all(isinstance(row, Real) for row in rows):
        rows = [rows]
    if rows is None or len(rows) != D:
        raise ValueError(f"{name} must have {D} entries, one for each axis of X: {what} or None.")
    return [
        None if row is None else as_floats(row, f"{name} on axis {d}") for d, row in enumerate(rows)
    ]


def explicit_nodes(params: Params, D: int) -> list[Array | None]:
    """Return the nodes that were given for each axis."""
    nodes = _rows(params["nodes"], "nodes", D, "an increasing array")
    for axis, x in enumerate(nodes):
        if x is not None and not (
            x.ndim == 1 and len(x) >= 2 and np.isfinite(x).all() and np.all(np.diff(x) > 0)
        ):
            raise ValueError(
                f"nodes on axis {axis} must be two or more finite, strictly increasing numbers, "
                f"but are {x}. Sort them and remove repeats."
            )
    return nodes


def check_box(bounds: Any, default: Array) -> Array:
    """Return a (D, 2) box, taking the rows that are None from `default`."""
    box = default.copy()
    for axis, row in enumerate(_rows(bounds, "bounds", len(box), "(lower, upper)")):
        if row is None:
            continue
        if row.shape != (2,) or not np.isfinite(row).all() or row[0] >= row[1]:
            raise ValueError(
                f"bounds on axis {axis} are {row}. Give finite (lower, upper) with lower < upper."
            )
        box[axis] = row
    return box


def data_range(X: Array) -> Array:
    """Return the (D, 2) extremes of the points."""
    return np.array([(x.min(), x.max()) for x in X.T])


def resolve_domain(params: Params, X: Array) -> Domain:
    """Take each axis's ends from `bounds`, or else from `nodes`, or else from the data."""
    D = X.shape[1]
    periodic = np.array(_boundaries(params, D)) == "periodic"
    ends = np.array([[np.nan] * 2 if x is None else x[[0, -1]] for x in explicit_nodes(params, D)])
    given, extent = check_box(params["bounds"], ends), data_range(X)
    for axis in np.flatnonzero(np.isnan(given[:, 0])):
        if periodic[axis]:
            raise ValueError(
                f"boundary is 'periodic' on axis {axis}, but the data cannot tell its period. "
                "Give it in bounds, such as (-np.pi, np.pi), or through nodes."
            )
        if extent[axis, 0] == extent[axis, 1]:
            raise ValueError(
                f"X has a constant column on axis {axis} (n_samples={len(X)}), so the surface has "
                "no extent there. Drop that column from X and y, or add points."
            )
    domain = Domain(np.where(np.isnan(given), extent, given), periodic)
    if domain.outside(extent.T).any():
        remedy = "Widen bounds or nodes to cover the data, or drop that point"
        reject_rows(domain.outside(X), "X", "lies outside the bounds or nodes", remedy)
    return domain


def make_plan(params: Params, domain: Domain) -> Plan:
    """Check everything that shapes the fit."""
    D = len(domain.bounds)
    check_option(params["absolute_sigma"], "absolute_sigma", (True, False))
    check_option(params["resampling"], "resampling", ("jackknife", "bootstrap"))
    check_option(params["extrapolate"], "extrapolate", ("warn", "allow", "nan", "raise"))
    boundaries = _boundaries(params, D)
    degrees = [int(degree) for degree in _options(params, "degree", D, (3, 4, 5))]
    counts = _per_axis(
        params,
        "n_nodes",
        D,
        lambda n: n == "auto" or isinstance(n, Integral),
        "an integer or 'auto'",
    )
    smoothing = _per_axis(
        params,
        "smoothing",
        D,
        lambda s: s == "auto" or (isinstance(s, Real) and 0 <= float(s) < np.inf),
        "a finite number >= 0 or 'auto'",
    )
    signs = [int(sign or 0) for sign in _options(params, "monotonic_cst", D, (-1, 0, 1, None))]

    nodes: list[Array | int | None] = []
    for axis, x in enumerate(explicit_nodes(params, D)):
        if signs[axis] and domain.periodic[axis]:
            raise ValueError(f"monotonic_cst cannot hold on the periodic axis {axis}. Set it to 0.")
        count = counts[axis] if x is None else len(x)
        if count != "auto" and count < (fewest := fewest_nodes(degrees[axis], boundaries[axis])):
            raise ValueError(
                f"{'n_nodes' if x is None else 'nodes'} gives {count} nodes on axis {axis}. "
                f"Use at least {fewest}."
            )
        automatic = None if count == "auto" else int(count)
        nodes.append(automatic if x is None else _unit_nodes(x, domain, axis))
    amounts = np.array([np.nan if s == "auto" else s for s in smoothing], dtype=float)
    return Plan(
        nodes, _options(params, "placement", D, PLACEMENTS), degrees, boundaries, amounts, signs
    )


def _unit_nodes(nodes: Array, domain: Domain, axis: int) -> Array:
    bounds, slack = domain.bounds[axis], domain.slack()[axis]
    overhang = (nodes[[0, -1]] - bounds) * [-1, 1]
    if overhang.min() < -slack or (domain.periodic[axis] and overhang.max() > slack):
        raise ValueError(
            f"nodes on axis {axis} run from {nodes[0]} to {nodes[-1]}, but bounds are {bounds}. "
            "Make the nodes cover the bounds, and match them on a periodic axis."
        )
    unit = (nodes - bounds[0]) / domain.span[axis]
    unit[[0, -1]] = np.where(np.abs(overhang) <= slack, [0.0, 1.0], unit[[0, -1]])
    return unit


def resolve_reference(params: Params, domain: Domain, data: Measurements) -> tuple[Array, float]:
    """Return the reference point and value."""
    value = as_floats(params["reference_value"], "reference_value")
    if value.ndim or not np.isfinite(value):
        raise ValueError(f"reference_value is {value}. Give one finite number.")
    if params["reference_point"] is None:
        return domain.nearest_to_corner(data.X, data.measured_rows()), float(value)
    point = np.array(as_floats(params["reference_point"], "reference_point"), ndmin=1)
    D = len(domain.bounds)
    if point.shape != (D,) or not np.isfinite(point).all() or domain.outside(point[None]).any():
        raise ValueError(
            f"reference_point is {point}. Give {D} finite coordinates within the bounds "
            f"{domain.bounds.tolist()}, or widen the bounds."
        )
    return point, float(value)
