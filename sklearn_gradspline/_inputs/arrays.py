"""Conversions and checks that every argument goes through."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._typing import Array, Mask


def as_floats(value: Any, name: str) -> Array:
    """Convert any container to float64, with NaN for masked and missing entries."""
    try:
        if np.iscomplexobj(value if hasattr(value, "dtype") else np.asarray(value)):
            raise TypeError("Complex data not supported")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        if hasattr(value, "iloc"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of real numbers: {error}") from error


def reject_rows(bad: Mask, name: str, problem: str, remedy: str) -> None:
    """Raise a ValueError that names the first marked entry of an (n, ...) mask, if there is one."""
    if bad.any():
        row, *rest = np.unravel_index(np.argmax(bad), bad.shape)
        where = f"row {row}" + (f", axis {rest[0]}" if rest else "")
        raise ValueError(f"{name} {problem} at {where}. {remedy}.")


def check_option(value: Any, name: str, options: Sequence[Any]) -> Any:
    """Return `value`, or raise a ValueError if it is not one of the options."""
    if np.ndim(value) != 0 or value not in options:
        raise ValueError(f"{name}={value!r} is not valid. Use one of {list(options)}.")
    return value


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Give an integer of at least {least}.")
    return int(value)


def check_positive(value: Any, name: str) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} is {value!r}. Give a finite, positive number.")
    return float(value)


def check_seed(random_state: Any) -> np.random.Generator:
    """Return a generator for None, an integer, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_state is {random_state!r}. Give an integer >= 0, a generator or None."
        ) from error


def variances_of(cov: Array) -> Array:
    """Return the (n, m) variances of a covariance of shape (n, m), (n, m, m) or (n, m, n, m)."""
    return np.einsum({2: "ia->ia", 3: "iaa->ia", 4: "iaia->ia"}[cov.ndim], cov)


def scale_covariance(cov: Array, factors: Array, out: Array | None = None) -> Array:
    """Multiply the standard deviations in any form of covariance by (n, m) factors."""
    if cov.ndim == 2:
        return np.multiply(cov, factors**2, out=out)
    if cov.ndim == 3:
        return np.multiply(cov, factors[:, :, None] * factors[:, None, :], out=out)
    return np.multiply(cov, np.multiply.outer(factors, factors), out=out)


def any_in_row(flags: Mask) -> Mask:
    """Return ``flags.any(axis=1)``, which numpy is slow to do for a few long columns."""
    result = np.zeros(len(flags), dtype=bool)
    for column in flags.T:
        result |= column
    return result
