"""Match arguments that carry labels, such as dicts and DataFrames, to the columns of X.

`names` holds X's column names, or None if it has none. `what` names the argument in messages.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

Names = Sequence[str] | None


def order_by_name(labels: Sequence[Any], names: Names, what: str) -> list[int] | None:
    """Return the position of each of X's names among the labels, or None if the two sets differ.

    Raises a ValueError if only some labels are X's names, and one of those is out of place.
    """
    labels = list(labels)
    if names is None or not labels:
        return None
    if set(labels) == set(names) and len(set(labels)) == len(labels):
        return [labels.index(name) for name in names]
    if any(label in names and label != name for label, name in zip(labels, names, strict=False)):
        raise ValueError(
            f"The labels {labels} of {what} use only some of X's names {list(names)}, in other "
            "places. Give them all of X's names, or put them in X's order."
        )
    return None


def in_axis_order(value: Any, names: Names, what: str, missing: Any = ...) -> Any:
    """Turn a dict, Series or DataFrame with an entry for each axis into a list in X's order.

    A set is refused, and anything else is returned as it is. `missing` stands in for an axis that a
    dict leaves out. With its default, the Ellipsis, a dict must name every axis.
    """
    if isinstance(value, set | frozenset):
        raise ValueError(f"{what} is a set, which has no order. Give a list, in X's order.")
    if isinstance(value, Mapping):
        return _from_mapping(value, names, what, missing)
    if not hasattr(value, "iloc"):
        return value
    if value.ndim == 2 and names is not None and set(value.columns) == set(names):
        value = value.T  # Each column is an axis, as in X.agg(["min", "max"]).
    entries = list(value.to_numpy())
    order = order_by_name(value.index, names, what)
    return entries if order is None else [entries[i] for i in order]


def _from_mapping(value: Mapping[Any, Any], names: Names, what: str, missing: Any) -> list[Any]:
    """Return a dict's entries in the order of X's names, with `missing` for any that is absent."""
    if names is None:
        raise ValueError(
            f"{what} is a dict, but X has no column names for its keys to match. Give a list with "
            "one entry for each axis, or fit on a DataFrame."
        )
    unknown = [key for key in value if key not in names]
    absent = [name for name in names if name not in value and missing is ...]
    if unknown or absent:
        raise ValueError(f"{what} has the keys {list(value)}. Use X's column names, {list(names)}.")
    return [value.get(name, missing) for name in names]


def axis_numbers(wanted: Any, names: Names, D: int, what: str) -> list[int]:
    """Return the numbers of one or several axes, each given by number or by name."""
    single = isinstance(wanted, str) or not hasattr(wanted, "__iter__")
    numbers = []
    for entry in [wanted] if single else wanted:
        if isinstance(entry, str) and entry in (names or []):
            numbers.append(list(names or []).index(entry))
        elif isinstance(entry, Integral) and not isinstance(entry, bool) and 0 <= int(entry) < D:
            numbers.append(int(entry))
        else:
            known = f", or names among {list(names)}" if names else ""
            raise ValueError(f"{what} holds {entry!r}. Give axes from 0 to {D - 1}{known}.")
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"{what} is {wanted!r}. Give at least one axis, and none twice.")
    return numbers
